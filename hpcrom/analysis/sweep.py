"""The branches over a range or a grid of parameters."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from hpcrom._json import Json
from hpcrom.analysis import lines
from hpcrom.analysis.lines import Line
from hpcrom.errors import InputError
from hpcrom.rom.answers import Solutions
from hpcrom.rom.model import Model, one_thread
from hpcrom.rom.stability.critical import SingularPoints
from hpcrom.study.domain import Array, Parameter

MAX_POINTS = 1_000_000
_ALONG, _ACROSS = 101, 3
_MOST_VARIED = 6
# In steps of the grid from an end. A square root needs the last four to look like one.
_INWARD = np.array([1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 1 / 25, 4 / 25, 9 / 25, 16 / 25])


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
    criterion: str | None = None,
    scope: str | None = None,
    solver: str | None = None,
) -> Sweep:
    """Every branch, or one, on a grid; with `stable`, only the states known to be stable.

    `over` gives a parameter one number, a list or array of values, or a range as a tuple
    (low, high). The default is its trained range. The curves follow the first parameter that
    varies: its range gets 101 values, and more where a branch ends or changes stability.
    Any other range gets 3. Of more than six parameters, those after the second default to their
    middle.
    """
    domain, regions = model.data.domain, lines.regions_of(model, branch)
    if stable:
        lines.require_stability(regions)
    wishes = lines.given(domain, over)
    if len(domain) > _MOST_VARIED:
        for i, parameter in enumerate(domain.parameters[2:], 2):
            wishes[i] = wishes[i] if parameter.name in (over or {}) else parameter.from_scaled(0.5)
    asked = list(map(_asked, domain.parameters, wishes))
    axis = next((i for i, (span, _) in enumerate(asked) if span.low < span.high), 0)
    grid = [
        np.unique(lines.spaced(span, np.linspace(0, 1, _ALONG if i == axis else _ACROSS)))
        if values is None
        else values
        for i, (span, values) in enumerate(asked)
    ]
    if (count := math.prod(map(len, grid))) > MAX_POINTS:
        raise InputError(f"the grid has {count:,} points; a sweep takes at most {MAX_POINTS:,}")
    span, listed = asked[axis]
    curves: list[Solutions] = []
    for name, region in regions.items():
        solve = partial(
            model.solve_many, branch=name, criterion=criterion, scope=scope, solver=solver
        )
        singular = model.queries.singular[model.data.number(name)]
        for point in itertools.product(*grid[:axis], [span.low], *grid[axis + 1 :]):
            line = Line(domain, region, np.array(point), axis, span)
            values = np.union1d(grid[axis], _landmarks(line, solve) if listed is None else [])
            pieces = _pieces(line, singular, values, stable)
            curves += [solve(line.points(piece)) for piece in pieces]
    box = [span for span, _ in asked]
    if not curves:
        raise lines.nothing_held(model, branch, box, stable)
    return Sweep(
        span.name, curves, lines.left_out(lines.unsettled(model, branch, box)) * stable, box
    )


def box_of(result: Sweep) -> list[Parameter]:
    """Each parameter, with the range that the sweep has covered."""
    return result._box


def by_stability(curve: Solutions) -> list[tuple[int, int, bool | None]]:
    """The first row, the end and the stability of each run of rows that share theirs."""
    kinds = _stabilities(curve)
    firsts = [i for i, kind in enumerate(kinds) if not i or kind is not kinds[i - 1]]
    return [(first, end, kinds[first]) for first, end in itertools.pairwise([*firsts, len(kinds)])]


def _stabilities(curve: Solutions) -> list[bool | None]:
    if curve.stable is None:
        return [None] * len(curve)
    pairs = zip(curve.stable.tolist(), curve.stability_known.tolist(), strict=True)
    return [stable if known else None for stable, known in pairs]


def _asked(parameter: Parameter, wish: Any) -> tuple[Parameter, Array | None]:
    """The span of the values, and the values themselves unless only a range was given."""
    if isinstance(wish, tuple) and len(wish) == 2:
        span = lines.narrowed(parameter, wish)
        return span, None if span.low < span.high else np.array([span.low])
    try:
        values = np.atleast_1d(np.asarray(wish, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(
            f"{parameter.name} needs a number, a list of numbers or a range, not {wish!r:.60}"
        )
    return lines.narrowed(parameter, (values.min(), values.max())), np.unique(values)


def _landmarks(line: Line, solve: Callable[[Array], Solutions]) -> list[float]:
    """Values where the branch ends or changes stability, as near as solves converge."""
    span, found = line.span, []
    ends = list(itertools.chain(*line.stretches(stable=False)))
    changes = line.stretches(stable=True) if line.region.knows_stability else []
    if line.region.may_be_unsettled:
        changes += line.settled().stretches(stable=False)
    starts = [(end, sign, True) for end, sign in zip(ends, itertools.cycle((1, -1)))]
    for change in itertools.chain(*changes):
        taken = [start[0] for start in starts]
        if not np.isclose(change, taken, rtol=0, atol=1e-9 * (span.high - span.low)).any():
            starts += [(change, 1, False), (change, -1, False)]
    for edge, sign, is_end in starts:
        if span.low < edge < span.high:
            values = lines.spaced(span, span.to_scaled(edge) + sign * _INWARD / (_ALONG - 1))
            good = solve(line.points(values)).converged
            found += values[good][:1].tolist() + values[good & is_end & (_INWARD > 1e-2)].tolist()
    return found


def _pieces(line: Line, singular: SingularPoints, values: Array, stable: bool) -> list[Array]:
    """The values on the branch, split at every gap, also at one that lies between two of them."""
    probes = np.union1d(values, line.probes())
    wanted = np.isin(probes, values)
    # As in a query, the printed value of an end counts as the end.
    points = line.points(probes)
    held = line.region.contains(singular.locate(points)[0])
    if stable:
        held &= line.region.stable(line.domain.to_scaled(points))
    pieces = [probes[a:b][wanted[a:b]] for a, b in lines.runs(held)]
    return [piece for piece in pieces if len(piece)]


def _columns(curve: Solutions) -> Json:
    def plain(values: Array) -> list[float | None]:
        return [value if math.isfinite(value) else None for value in values.tolist()]

    def by_output(arrays: dict[str, Array] | None) -> Json | None:
        return None if arrays is None else {name: plain(values) for name, values in arrays.items()}

    return {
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
