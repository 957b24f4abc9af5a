"""Lines through a box of parameters, and the stretches of them that a branch covers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from hpcrom.errors import InputError, OutOfRangeError, unknown
from hpcrom.rom.model import Model
from hpcrom.rom.ranges import in_words
from hpcrom.rom.stability.regions import SLACK, Region
from hpcrom.study.domain import Array, Domain, Mask, Parameter

_PROBES = 1025
_SECTIONS, _ROUNDS = 128, 7


def given(domain: Domain, over: Mapping[str, Any] | None) -> list[Any]:
    """What `over` says of each parameter, or else its trained range."""
    if over is not None and not isinstance(over, Mapping):
        raise InputError(f"give the parameters by name: {', '.join(domain.names)}")
    return domain.ordered({p.name: (p.low, p.high) for p in domain.parameters} | dict(over or {}))


def finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def narrowed(parameter: Parameter, span: Any) -> Parameter:
    """The parameter with the range `span`: a pair, or one number that fixes it."""
    pair = list(span) if isinstance(span, tuple | list) or np.ndim(span) == 1 else [span, span]
    if len(pair) != 2 or not all(map(finite, pair)):
        raise InputError(f"{parameter.name} needs a number or a range, not {span!r:.60}")
    low, high = map(float, pair)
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
    """`from_scaled`, with no round-off past the ends."""
    return np.asarray(np.clip(span.from_scaled(shares), span.low, span.high))


def regions_of(model: Model, branch: str | None) -> dict[str, Region]:
    """Of one branch, or of all."""
    regions = {known.name: known.region for known in model.data.branches}
    if branch is not None and branch not in regions:
        raise unknown("branch", branch, regions)
    return regions if branch is None else {branch: regions[branch]}


def require_stability(regions: Mapping[str, Region], advice: str = "") -> None:
    if not all(region.knows_stability for region in regions.values()):
        raise InputError(f"this model does not know which states are stable{advice}")


def unsettled(model: Model, branch: str | None, box: Sequence[Parameter]) -> list[str]:
    """The branches, of one or of all, whose stability is unsettled somewhere in the box."""
    low, high = model.data.domain.to_scaled(np.array([(span.low, span.high) for span in box]).T)
    return [
        name
        for name, region in regions_of(model, branch).items()
        if _is_unsettled_within(region, low, high)
    ]


def _is_unsettled_within(region: Region, low: Array, high: Array) -> bool:
    boxes = np.empty((0, 2)) if region.unsettled is None else region.unsettled
    if any(((first < high) & (last > low)).all() for first, last in boxes):
        return True
    if len(region.patterns) == 1:
        return False
    # Where two slices disagree has no simple shape.
    scaled = low + (high - low) * np.random.default_rng(0).random((20 * _PROBES, len(low)))
    return bool((region.is_unsettled(scaled) & region.contains(scaled)).any())


def left_out(names: list[str]) -> list[str]:
    """The warnings of a result that has only the states known to be stable."""
    return [f"part of {name} is left out, since its stability is not known" for name in names]


def nothing_held(
    model: Model,
    branch: str | None,
    box: Sequence[Parameter],
    stable: bool,
    advice: str = "",
    noun: str = "state",
) -> InputError:
    """The error for a box in which there is no state to look at."""
    subject = f"branch {branch}" if branch else "the model"
    kind = f"{noun} known to be stable" if unsettled(model, branch, box) else f"stable {noun}"
    held = f"no {kind} there{advice}" if stable else f"no {noun} there"
    if branch and not stable and len(model.parameters) == 1:
        held += f"; it covers {next(iter(model.parameters))} {in_words(model.ranges(branch))}"
    return OutOfRangeError(f"with these values of the parameters, {subject} has {held}")


def runs(mask: Mask) -> list[tuple[int, int]]:
    """The first and the end of each run of true values."""
    edges = np.flatnonzero(np.diff(mask.astype(np.int8), prepend=0, append=0)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


@dataclass(frozen=True)
class Line:
    """A branch, along parameter number `axis` over `span`, with the others as in `point`."""

    domain: Domain
    region: Region
    point: Array
    axis: int
    span: Parameter
    only_settled: bool = False

    def points(self, values: Array) -> Array:
        points = np.tile(self.point, (len(values), 1))
        points[:, self.axis] = values
        return points

    def settled(self) -> Line:
        """The same, with gaps where stability is unsettled."""
        return replace(self, only_settled=True)

    def holds(self, values: Array, stable: bool) -> Mask:
        """Where the branch exists, and is known to be stable if that is asked for."""
        scaled = self.domain.to_scaled(self.points(values))
        held = self.region.contains(scaled) & (self.region.stable(scaled) if stable else True)
        return held & ~self.region.is_unsettled(scaled) if self.only_settled else held

    def probes(self) -> Array:
        """Values so close that the branch ends or changes stability at most once between two."""
        region, span = self.region, self.span
        cuts = [region.borders(self.axis)]
        if self.axis == 0:
            fixed = self.domain.to_scaled(self.point[None])[:, 1:]
            cuts += region.extent(fixed)
            cuts += [np.nan_to_num(region.marks(fixed)[0])]
        marks = np.unique(np.concatenate(cuts).clip(0, 1))
        between = self.domain.parameters[self.axis].from_scaled((marks[1:] + marks[:-1]) / 2)
        even = spaced(span, np.linspace(0, 1, _PROBES))
        return np.union1d(even, between.clip(span.low, span.high))

    def stretches(self, stable: bool) -> list[tuple[float, float]]:
        """The first and the last value of each stretch on which `holds` is true."""
        probes, found = self.probes(), []
        for first, end in runs(self.holds(probes, stable)):
            low, high = probes[first], probes[end - 1]
            if first > 0:
                low = min(self._edge(low, probes[first - 1], stable), self.span.high)
            if end < len(probes):
                high = max(self._edge(high, probes[end], stable), self.span.low)
            found.append((float(low), float(max(low, high))))
        return found

    def _edge(self, inside: float, outside: float, stable: bool) -> float:
        parameter = self.domain.parameters[self.axis]
        inward = math.copysign(SLACK, inside - outside)
        for _ in range(_ROUNDS):
            values = np.linspace(inside, outside, _SECTIONS + 1)
            first = int(self.holds(values[1:], stable).argmin())
            inside, outside = values[first], values[first + 1]
        # A step back, so that round-off cannot carry the value over the edge.
        return float(inside + inward * parameter.slope(parameter.to_scaled(inside)))
