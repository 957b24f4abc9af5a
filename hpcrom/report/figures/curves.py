"""Samples the reduced branches along the first parameter, for drawing.

The *quantities* that can be drawn are the model's outputs or, if it has none, the state's norm.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations, compress

import numpy as np

from hpcrom.analysis.sheet_slice import slice_through
from hpcrom.errors import ConvergenceError, InputError, OutOfRangeError, unknown
from hpcrom.rom.answers import Solutions, reduced_state
from hpcrom.rom.data import Bifurcation, Branch
from hpcrom.rom.model import Model
from hpcrom.study.domain import Array, Indices, Mask

STATE_NORM = "L2 norm of the state"
_SAMPLES = 240
"""The solves on each curve."""
_SAME_PLACE = 1e-9
"""Scaled coordinates that differ by less are equal."""
_SMOOTH = 0.15
"""Up to this `_roughness`, one output is as good as another."""
_ROUGH = 0.3
"""Above this `_roughness`, an output is taken for round-off, unless all are."""
_ROUND_OFF = 1e-13
"""An output that varies by less than this share of itself is a constant."""
_PREFERENCE_FOR_NORMS = 0.6
"""A norm folds signs over, so that a crossing looks like a bounce. So it scores less."""


@dataclass(frozen=True)
class PlottedCurve:
    """One interval of a branch without a gap. Values are NaN where a solve failed.

    Attributes:
        along: (points,), increasing values of the first parameter.
        values: (points, quantities).
        estimates, clusters: (points,), the error estimate and the cluster of each answer.
        stable: (points - 1,), for the piece between each two points; None if not known anywhere.
        unsettled: (points - 1,), the pieces on which `stable` is false only for want of knowing.
        extremes: of orbits, the minima and the maxima, (2, points, quantities). Their `values` are
            means.
    """

    branch: str
    along: Array
    values: Array
    estimates: Array
    clusters: Indices
    stable: Mask | None
    unsettled: Mask
    extremes: Array | None = None

    @property
    def highest(self) -> Array:
        """The values of steady states, or the maxima of orbits."""
        return self.values if self.extremes is None else self.extremes[1]


@dataclass(frozen=True)
class ModelSlice:
    """All branches along the first parameter, with the others held as in `fixed`."""

    model: Model
    fixed: dict[str, float]
    curves: list[PlottedCurve]

    @property
    def quantities(self) -> list[str]:
        return self.model.outputs or [STATE_NORM]

    @property
    def point(self) -> Array:
        """The point, (parameters,), at which the slice starts."""
        return np.array([self.model.data.domain.parameters[0].low, *self.fixed.values()])

    def holds(self, points: Array) -> Mask:
        """Which of these points, (points, parameters), lie on the slice."""
        domain = self.model.data.domain
        own = domain.to_scaled(self.point)
        distances = np.abs(domain.to_scaled(points) - own)[:, 1:]
        return np.asarray((distances < _SAME_PLACE).all(axis=1))

    def bifurcations(self) -> list[Bifurcation]:
        """Those on the slice."""
        if not self.fixed or self.model.interpolates:
            return self.model.data.bifurcations
        found, _ = bifurcations_along(self.model, self.point, 0)
        return found

    def value(self, branch: str, place: float, quantity: int) -> float:
        """The `highest` value on a branch, at the answer nearest to this first parameter."""
        rows = [
            np.column_stack([curve.along, curve.highest[:, quantity]])
            for curve in self.curves
            if curve.branch == branch
        ]
        table = np.vstack([np.empty((0, 2)), *rows])
        table = table[np.isfinite(table[:, 1])]
        return float(table[np.abs(table[:, 0] - place).argmin(), 1]) if len(table) else np.nan


def slice_of(model: Model, at: Mapping[str, float] | None = None) -> ModelSlice:
    """The slice on which the parameters after the first have the values `at`.

    Any that are left out take those of a slice on which snapshots were solved.
    """
    fixed = _fixed_values(model, at or {})
    result = ModelSlice(model, fixed, [])
    first = model.data.domain.names[0]
    critical = [found.parameters[first] for found in result.bifurcations()]
    for branch in model.data.branches:
        for interval in model.ranges(branch.name, fixed):
            result.curves.append(_curve(result, branch, interval, critical))
    return result


def bifurcations_along(model: Model, point: Array, axis: int) -> tuple[list[Bifurcation], bool]:
    """The critical points on the line through a point along `axis`, and whether that is all.

    If the model cannot list them all, a picture makes do with those that the run has located there.
    """
    try:
        return model.queries.critical(point.tolist(), axis), True
    except ConvergenceError:
        domain = model.data.domain
        offsets = domain.to_scaled(critical_points(model)) - domain.to_scaled(point)
        on_line = (np.abs(np.delete(offsets, axis, axis=1)) < _SAME_PLACE).all(axis=1)
        return list(compress(model.data.bifurcations, on_line)), False


def critical_points(model: Model) -> Array:
    """The parameters of all bifurcations that the run has located: (points, parameters)."""
    domain = model.data.domain
    rows = [domain.ordered(b.parameters) for b in model.data.bifurcations]
    return np.array(rows, dtype=float).reshape(-1, len(domain))


def snapshot_values(model: Model) -> Array:
    """The full-order values of the quantities: (snapshots, quantities)."""
    return model.data.snapshots.outputs if model.outputs else _snapshot_norms(model)[:, None]


def telling_quantity(view: ModelSlice, asked: str | None = None) -> int:
    """The number of the one asked for, or else of the one that keeps the branches most apart."""
    if asked is not None:
        if asked not in view.model.outputs:
            raise unknown("output", asked, view.model.outputs)
        return view.model.outputs.index(asked)
    if len(view.quantities) == 1:
        return 0
    values = snapshot_values(view.model)
    spread = np.fmax.reduce(values) - np.fmin.reduce(values)
    largest = np.fmax.reduce(np.abs(values))
    outputs = view.model.data.outputs
    preference = np.array([_PREFERENCE_FOR_NORMS if output.norm else 1 for output in outputs])
    swings = [np.ptp(curve.extremes, axis=0) for curve in view.curves if curve.extremes is not None]
    if swings:  # With orbits it is the one that shows the oscillation best.
        swing = np.fmax.reduce(np.vstack(swings), initial=0)
        shares = swing / (swing + spread + 1e-3 * largest + 1e-300)
        return int((shares * preference).round(1).argmax())

    roughness = _roughness(view.model)
    eligible = spread > _ROUND_OFF * largest
    eligible &= roughness <= max(_ROUGH, roughness[eligible].min(initial=np.inf))
    # Where no branches coexist, the first smooth one wins.
    scores = 1e-3 / np.maximum(roughness / _SMOOTH, 1)
    for first, second in combinations(view.curves, 2):
        shared = (first.along >= second.along[0]) & (first.along <= second.along[-1])
        if shared.sum() > 1:
            for i in np.flatnonzero(eligible):
                other = np.interp(first.along[shared], second.along, second.values[:, i])
                gaps = np.nan_to_num(np.abs(first.values[shared, i] - other))
                # The root favours some room between all pairs over much between a few.
                scores[i] += np.sqrt(gaps.mean() / spread[i])
    return int(np.where(eligible, scores * preference, -1).argmax())


def _roughness(model: Model) -> Array:
    """Of each output: how far snapshots lie off their neighbours' chord, over how far they move.

    It is near 1 for what symmetry makes zero, since that is round-off. No output is compared with
    another: each has a unit and an offset of its own.
    """
    data = model.data
    snapshots = data.snapshots
    kinks, moves = np.zeros((2, len(model.outputs)))
    for number, branch in enumerate(data.branches):
        own = (snapshots.branches == number) & (snapshots.slices >= 0)
        for on_slice in np.unique(snapshots.slices[own]):
            mine = own & (snapshots.slices == on_slice)
            places = branch.region.chart(data.domain.to_scaled(snapshots.points[mine]))
            places, order = np.unique(places, return_index=True)
            steps = np.diff(snapshots.outputs[mine][order], axis=0)
            widths = np.diff(places)[:, None]
            offsets = steps[:-1] * widths[1:] - steps[1:] * widths[:-1]
            kinks += np.nansum(np.abs(offsets) / (widths[1:] + widths[:-1]), axis=0)
            moves += np.nansum(np.abs(steps), axis=0)
    return np.asarray(kinks / np.where(moves > 0, moves, 1))


def _snapshot_norms(model: Model) -> Array:
    """The L2 norm of each snapshot, taken in its own cluster, whose basis holds it best."""
    labels = model.data.snapshots.clusters
    norms = np.zeros(len(labels))
    for k, cluster in enumerate(model.data.clusters):
        rows = np.flatnonzero(labels == k)
        norms[rows] = np.linalg.norm(cluster.coordinates[rows, :-1] @ cluster.norm.T, axis=1)
    return norms


def _fixed_values(model: Model, at: Mapping[str, float]) -> dict[str, float]:
    """Checks `at`, and completes it from the most central slice that has the most branches."""
    first, *others = model.data.domain.parameters
    for name, value in at.items():
        if name not in model.parameters:
            raise unknown("parameter", name, model.parameters)
        if name == first.name:
            raise InputError(f"{name} runs along the diagram; only other parameters can be held")
        low, high = model.parameters[name]
        if not low <= value <= high:
            raise OutOfRangeError(
                f"{name}={value:.8g} lies outside the trained range, {low:g} to {high:g}"
            )
    if not others:
        return {}
    slices = np.vstack([branch.region.slices for branch in model.data.branches])
    branches = (np.linalg.norm(slices[:, None] - slices, axis=2) < _SAME_PLACE).sum(axis=1)
    scores = 10 * branches - np.linalg.norm(slices - 0.5, axis=1)
    best = slices[scores.argmax()] if len(slices) else np.full(len(others), 0.5)
    return {
        parameter.name: float(at.get(parameter.name, parameter.from_scaled(scaled)))
        for parameter, scaled in zip(others, best, strict=True)
    }


def _curve(
    view: ModelSlice, branch: Branch, interval: tuple[float, float], critical: list[float]
) -> PlottedCurve:
    """Solves on one interval of a branch, and also at the `critical` values that lie in it."""
    model = view.model
    branch_slice = slice_through(model, branch.name, view.point, 0)
    samples = branch_slice.samples(*interval, _SAMPLES)
    unsettled = model.queries.intervals(branch.name, view.point.tolist(), unsettled=True)
    along = np.concatenate([samples, interval, critical, *unsettled])
    along = np.unique(along[(along >= interval[0]) & (along <= interval[1])])
    points = branch_slice.points(along)
    answers = model.solve_many(points, branch.name)

    values = _table(answers.outputs) if model.outputs else _state_norms(model, answers)
    values[~np.isfinite(values)] = np.nan
    extremes = None
    if answers.minima and answers.maxima:
        extremes = np.array([_table(answers.minima), _table(answers.maxima)])
    between = branch_slice.presence((along[1:] + along[:-1]) / 2)
    return PlottedCurve(
        branch=branch.name,
        along=along,
        values=values,
        estimates=answers.error_estimate,
        clusters=answers.cluster,
        stable=None if answers.stable is None else between.stable,
        unsettled=between.unsettled & branch.region.knows_stability,
        extremes=extremes,
    )


def _table(columns: dict[str, Array]) -> Array:
    return np.column_stack(list(columns.values()))


def _state_norms(model: Model, answers: Solutions) -> Array:
    """The L2 norms, (points, 1). A batch keeps no states, so each point is solved again."""
    norms = np.full((len(answers), 1), np.nan)
    for i in np.flatnonzero(answers.converged).tolist():
        answer = model.solve(answers[i].parameters, answers.branch)
        if answer.converged:
            _, _, x = reduced_state(answer)
            norms[i] = np.linalg.norm(model.data.clusters[answer.cluster].norm @ x)
    return norms
