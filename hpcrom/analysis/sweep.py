"""The branches over a range or a grid of parameters."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from hpcrom._json import Json
from hpcrom.analysis.box import (
    asked_ranges,
    narrowed,
    nothing_held,
    regions_of,
    require_stability,
    spaced,
    unsettled_warnings,
)
from hpcrom.analysis.branch_slice import BranchSlice, Solve, runs
from hpcrom.analysis.sheet_slice import slice_through
from hpcrom.errors import InputError
from hpcrom.rom.answers import Solutions
from hpcrom.rom.model import Model, one_thread
from hpcrom.study.domain import Array, Parameter

MAX_POINTS = 1_000_000
_ALONG = 101
"""The values in the range of the parameter that the curves follow."""
_ACROSS = 3
"""The values in the range of any other."""
_MOST_VARIED = 6
_RETREATS = np.array([1e-7, 1e-5, 1e-4, 1e-3, 1e-2])
"""Distances from an edge, in steps of the grid. The first at which a solve converges is taken."""
_NEAR_AN_END = np.array([1, 4, 9, 16]) / 25
"""Further distances from an end, which a square root needs to look like one."""


@dataclass(frozen=True)
class Sweep:
    """Each of `curves` is an unbroken piece of one branch, in rising order of parameter `along`.

    Points that did not converge stay in their curve, with their status and NaN for outputs.
    `warnings` name the branches of which a part was left out for want of known stability.
    """

    along: str
    curves: list[Solutions]
    warnings: list[str] = field(default_factory=list)
    _box: list[Parameter] = field(default_factory=list, repr=False, compare=False)

    def to_dict(self) -> Json:
        """As JSON values. A curve has the keys of a `Solution`, with a list for each number."""
        curves = [_columns(curve) for curve in self.curves]
        return {"along": self.along, "curves": curves, "warnings": list(self.warnings)}


@one_thread()
@np.errstate(all="ignore")
def sweep(
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    branch: str | None = None,
    stable: bool = False,
    rates: bool = False,
    criterion: str | None = None,
    scope: str | None = None,
    solver: str | None = None,
) -> Sweep:
    """Every branch, or one, on a grid; with `stable`, only the states known to be stable.

    `over` gives a parameter one number, a list or array of values, or a range as a tuple
    (low, high). The default is its trained range. The curves follow the first parameter that
    varies: its range gets 101 values, and more where a branch ends or changes stability.
    Any other range gets 3. Of more than six parameters, those after the second default to their
    middle. With `rates`, the curves have their `growth_rates`.
    """
    domain = model.data.domain
    regions = regions_of(model, branch)
    if stable:
        require_stability(regions)
    asked = asked_ranges(domain, over)
    if len(domain) > _MOST_VARIED:
        for i, parameter in enumerate(domain.parameters[2:], 2):
            if parameter.name not in (over or {}):
                asked[i] = parameter.from_scaled(0.5)
    box = []
    listed = []
    for parameter, wish in zip(domain.parameters, asked, strict=True):
        span, values = _span_and_values(parameter, wish)
        box.append(span)
        listed.append(values)
    axis = next((i for i, span in enumerate(box) if span.low < span.high), 0)
    grid = []
    for i, values in enumerate(listed):
        shares = np.linspace(0, 1, _ALONG if i == axis else _ACROSS)
        grid.append(np.unique(spaced(box[i], shares)) if values is None else values)
    count = math.prod(map(len, grid))
    if count > MAX_POINTS:
        raise InputError(f"the grid has {count:,} points; a sweep takes at most {MAX_POINTS:,}")

    curves: list[Solutions] = []
    warnings: list[str] = []
    for name in regions:
        solve = partial(
            model.solve_many, branch=name, criterion=criterion, scope=scope, solver=solver
        )
        unsettled = False
        for point in itertools.product(*grid[:axis], [box[axis].low], *grid[axis + 1 :]):
            branch_slice = slice_through(model, name, np.array(point), axis, box[axis])
            values = grid[axis]
            if listed[axis] is None:
                values = np.union1d(values, _values_at_edges(branch_slice, solve))
            for piece in _pieces(branch_slice, values, stable):
                curves += _curves(branch_slice.points(piece), partial(solve, rates=rates), stable)
            unsettled |= branch_slice.has_unsettled_stretch()
        if stable:
            warnings += unsettled_warnings(model, name, box, unsettled)
    if not curves:
        raise nothing_held(model, branch, stable=stable, unsettled=bool(warnings))
    return Sweep(box[axis].name, curves, warnings, box)


def box_of(result: Sweep) -> list[Parameter]:
    """Each parameter, with the range that the sweep has covered."""
    return result._box


def by_stability(curve: Solutions) -> list[tuple[int, int, bool | None]]:
    """The first row, the end and the stability of each run of rows that share theirs."""
    kinds = _stabilities(curve)
    firsts = [i for i, kind in enumerate(kinds) if not i or kind is not kinds[i - 1]]
    return [(first, end, kinds[first]) for first, end in itertools.pairwise([*firsts, len(kinds)])]


def _stabilities(curve: Solutions) -> list[bool | None]:
    """For each row, whether it is stable, or None if that is not known."""
    if curve.stable is None:
        return [None for _ in range(len(curve))]
    pairs = zip(curve.stable.tolist(), curve.stability_known.tolist(), strict=True)
    return [stable if known else None for stable, known in pairs]


def _span_and_values(parameter: Parameter, wish: Any) -> tuple[Parameter, Array | None]:
    """The span of the values, and the values themselves unless only a range was given."""
    if isinstance(wish, tuple) and len(wish) == 2:
        span = narrowed(parameter, wish)
        return span, None if span.low < span.high else np.array([span.low])
    try:
        values = np.atleast_1d(np.asarray(wish, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(
            f"{parameter.name} needs a number, a list of numbers or a range, not {wish!r:.60}"
        )
    return narrowed(parameter, (values.min(), values.max())), np.unique(values)


def _values_at_edges(branch_slice: BranchSlice, solve: Solve) -> list[float]:
    """Values beside each end and each change of stability, as near to it as solves converge.

    An end is approached from inside, and a change of stability from both sides. An answer so near
    to a crossing that its own stability is in doubt is passed over.
    """
    span = branch_slice.span
    approaches = []  # The edge, the direction away from it, and whether it is an end.
    for low, high in branch_slice.intervals(stable=False):
        approaches += [(low, 1, True), (high, -1, True)]
    intervals = []
    if branch_slice.region.knows_stability:
        intervals += branch_slice.intervals(stable=True)
    if branch_slice.region.may_be_unsettled:
        intervals += branch_slice.settled().intervals(stable=False)
    for change in itertools.chain(*intervals):
        known = [edge for edge, _, _ in approaches]
        if not np.isclose(change, known, rtol=0, atol=1e-9 * (span.high - span.low)).any():
            approaches += [(change, 1, False), (change, -1, False)]

    distances = np.append(_RETREATS, _NEAR_AN_END)
    found: list[float] = []
    for edge, direction, is_end in approaches:
        if span.low < edge < span.high:
            values = spaced(span, span.to_scaled(edge) + direction * distances / (_ALONG - 1))
            answers = solve(branch_slice.points(values))
            sure = answers.stability_known | branch_slice.presence(values).unsettled
            good = answers.converged & sure
            found += values[good][:1].tolist()
            if is_end:
                found += values[good & (distances >= _NEAR_AN_END[0])].tolist()
    return found


def _pieces(branch_slice: BranchSlice, values: Array, stable: bool) -> list[Array]:
    """The values on the branch, split at every gap, also at one that lies between two of them."""
    tested = np.union1d(values, branch_slice.test_values())
    wanted = np.isin(tested, values)
    held = branch_slice.may_answer(tested, stable)
    pieces = [tested[first:end][wanted[first:end]] for first, end in runs(held)]
    return [piece for piece in pieces if len(piece)]


def _curves(points: Array, solve: Solve, stable: bool) -> list[Solutions]:
    """The answers on one piece, without those that are outside or, with `stable`, not stable.

    There are such answers only right at an edge of a sheet, so this is mostly one curve.
    """
    answers = solve(points)
    kept = answers.exists
    if stable and answers.stable is not None:
        kept &= answers.stable | ~answers.converged
    if kept.all():
        return [answers]
    return [solve(points[first:end]) for first, end in runs(kept)]


def _columns(curve: Solutions) -> Json:
    """The curve as JSON values, with a list for each number of a `Solution`."""

    def plain(values: Array) -> list[float | None]:
        return [value if math.isfinite(value) else None for value in values.tolist()]

    def by_output(arrays: dict[str, Array] | None) -> Json | None:
        return None if arrays is None else {name: plain(values) for name, values in arrays.items()}

    columns: Json = {
        "parameters": {name: values.tolist() for name, values in curve.parameters.items()},
        "branch": curve.branch,
        "cluster": curve.cluster.tolist(),
        "converged": curve.converged.tolist(),
        "iterations": curve.iterations.tolist(),
        "outputs": by_output(curve.outputs),
        "stable": _stabilities(curve),
        "error_estimate": plain(curve.error_estimate),
        "output_errors": by_output(curve.output_errors),
        "status": curve.status.tolist(),
        "period": None if curve.period is None else plain(curve.period),
        "minima": by_output(curve.minima),
        "maxima": by_output(curve.maxima),
    }
    if curve.growth_rates is not None:
        answers = [answer.to_dict() for answer in curve]
        for key in ("growth_rates", "growth_rate_errors"):
            columns[key] = [answer[key] for answer in answers]
    return columns
