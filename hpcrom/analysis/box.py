"""The box of parameters that a user asks an analysis for, and what the model holds in it.

A *span* is a `Parameter` whose range has been narrowed. That of a fixed parameter is one number.
A box has a span for each parameter.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from hpcrom.errors import InputError, OutOfRangeError, unknown
from hpcrom.rom.answers import GROWTH_RATE
from hpcrom.rom.model import Model, by_name
from hpcrom.rom.ranges import in_words
from hpcrom.rom.stability.regions import Region
from hpcrom.study.domain import Array, Domain, Parameter

_RANDOM_POINTS = 20_500
"""So many points of a box are tried for unsettled stability that has no simple shape."""


def asked_ranges(domain: Domain, over: Mapping[str, Any] | None) -> list[Any]:
    """What `over` says of each parameter, in their order, or else its trained range."""
    trained = {p.name: (p.low, p.high) for p in domain.parameters}
    return domain.ordered(trained if over is None else {**trained, **by_name(domain, over)})


def is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def narrowed(parameter: Parameter, asked: Any) -> Parameter:
    """The span for what was `asked`: a pair of ends, or one number that fixes the parameter."""
    is_sequence = isinstance(asked, tuple | list) or np.ndim(asked) == 1
    ends = list(asked) if is_sequence else [asked, asked]
    if len(ends) != 2 or not all(map(is_finite_number, ends)):
        raise InputError(f"{parameter.name} needs a number or a range, not {asked!r:.60}")
    low, high = map(float, ends)
    if low > high:
        raise InputError(f"the range of {parameter.name} runs backwards, {low:g} to {high:g}")
    for value in (low, high):
        if not parameter.low <= value <= parameter.high:
            raise OutOfRangeError(
                f"{parameter.name}={value:.12g} lies outside the trained range, "
                f"{parameter.low:.12g} to {parameter.high:.12g}"
            )
    return replace(parameter, low=low, high=high)


def spaced(span: Parameter, shares: Array) -> Array:
    """The values at these shares of a span, on its own scale, with no round-off past its ends."""
    return np.asarray(np.clip(span.from_scaled(shares), span.low, span.high))


def corners(box: Sequence[Parameter]) -> Array:
    """The lowest and the highest corner, as (2, parameters)."""
    return np.array([(span.low, span.high) for span in box]).T


def quantities_and_rate(model: Model) -> list[str]:
    """The names of all that an analysis can follow: the model's quantities, and "growth_rate"."""
    return list(dict.fromkeys([*model.quantities, GROWTH_RATE]))


def regions_of(model: Model, branch: str | None) -> dict[str, Region]:
    """By name, where one branch exists and is stable or, with None, where each does."""
    regions = {name: model.queries.region(name) for name in model.branches}
    if branch is None:
        return regions
    if branch not in regions:
        raise unknown("branch", branch, regions)
    return {branch: regions[branch]}


def require_stability(regions: Mapping[str, Region], advice: str = "") -> None:
    """Raises InputError, with this advice, unless the stability of these branches was examined."""
    if not all(region.knows_stability for region in regions.values()):
        raise InputError(f"this model does not know which states are stable{advice}")


def unsettled_warnings(
    model: Model, branch: str, box: Sequence[Parameter], on_slices: bool
) -> list[str]:
    """For a result that has only the stable states: a warning if the branch's stability is
    unsettled somewhere in the box. `on_slices` says that the analysis has met such a stretch."""
    low, high = model.data.domain.to_scaled(corners(box))
    if on_slices or _is_unsettled_within(model.queries.region(branch), low, high):
        return [f"part of {branch} is left out, since its stability is not known"]
    return []


def _is_unsettled_within(region: Region, low: Array, high: Array) -> bool:
    """Whether the stability is unsettled anywhere between these corners, in scaled coordinates."""
    if region.unsettled is not None:
        for first, last in region.unsettled:
            if ((first < high) & (last > low)).all():
                return True
    if len(region.patterns) == 1:
        return False
    # It is also unsettled where two traced slices disagree, which has no simple shape.
    scaled = low + (high - low) * np.random.default_rng(0).random((_RANDOM_POINTS, len(low)))
    return bool((region.is_unsettled(scaled) & region.contains(scaled)).any())


def nothing_held(
    model: Model,
    branch: str | None,
    *,
    stable: bool,
    unsettled: bool,
    advice: str = "",
    noun: str = "state",
) -> InputError:
    """The error for a box in which there is no state or, with `stable`, no stable one.

    `unsettled` says that there are states whose stability is not known.
    """
    if not stable:
        held = f"no {noun} there"
        if branch and len(model.parameters) == 1:
            held += f"; it covers {next(iter(model.parameters))} {in_words(model.ranges(branch))}"
    elif unsettled:
        held = f"no {noun} known to be stable there{advice}"
    else:
        held = f"no stable {noun} there{advice}"
    subject = f"branch {branch}" if branch else "the model"
    return OutOfRangeError(f"with these values of the parameters, {subject} has {held}")
