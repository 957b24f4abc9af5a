"""Samples the reduced branches along the first parameter, for drawing."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hpcrom.errors import InputError, OutOfRangeError, unknown
from hpcrom.rom.answers import reduced_state
from hpcrom.rom.data import Bifurcation
from hpcrom.rom.model import Model
from hpcrom.rom.ranges import covered_intervals
from hpcrom.rom.stability import crossings
from hpcrom.study.domain import Array, Indices, Mask

STATE_NORM = "L2 norm of the state"
_SAMPLES = 240
_SAME_PLACE = 1e-9
_SMOOTH, _ROUGH, _ROUND_OFF = 0.15, 0.3, 1e-13


@dataclass(frozen=True)
class PlottedCurve:
    """One stretch of a branch without a gap. Values are NaN where a solve failed.

    Attributes:
        lead: (points,), increasing values of the first parameter.
        values: (points, quantities).
        stable: (points - 1,), for the piece between each two points; None if not known anywhere.
        unsettled: (points - 1,), the pieces on which `stable` is false only for want of knowing.
        extremes: of orbits, (2, points, quantities); their `values` are means.
    """

    branch: str
    lead: Array
    values: Array
    estimates: Array
    clusters: Indices
    stable: Mask | None
    unsettled: Mask
    extremes: Array | None = None

    @property
    def highest(self) -> Array:
        return self.values if self.extremes is None else self.extremes[1]


@dataclass(frozen=True)
class Section:
    """All branches along the first parameter, with the others held as in `fixed`."""

    model: Model
    fixed: dict[str, float]
    curves: list[PlottedCurve]

    @property
    def quantities(self) -> list[str]:
        return self.model.outputs or [STATE_NORM]

    def holds(self, points: Array) -> Mask:
        """Which of these points, (points, parameters), lie in the section."""
        domain = self.model.data.domain
        own = domain.to_scaled(_points(np.array([domain.parameters[0].low]), self.fixed))
        return np.asarray((np.abs(domain.to_scaled(points) - own)[:, 1:] < _SAME_PLACE).all(axis=1))

    def bifurcations(self) -> list[Bifurcation]:
        if not self.fixed or self.model.interpolates:
            return self.model.data.bifurcations
        return crossings.along(self.model.data, self.model.surfaces, self.fixed)

    def value(self, branch: str, lead: float, quantity: int) -> float:
        """On the branch, at its nearest point that has an answer; of an orbit, the greatest."""
        rows = [
            np.column_stack([curve.lead, curve.highest[:, quantity]])
            for curve in self.curves
            if curve.branch == branch
        ]
        table = np.vstack([np.empty((0, 2)), *rows])
        table = table[np.isfinite(table[:, 1])]
        return float(table[np.abs(table[:, 0] - lead).argmin(), 1]) if len(table) else np.nan


def section(model: Model, at: Mapping[str, float] | None = None) -> Section:
    """`at` gives values to parameters after the first; the rest come from a line of snapshots."""
    fixed = _others(model, at or {})
    result = Section(model, fixed, [])
    lead = model.data.domain.names[0]
    critical = [b.parameters[lead] for b in result.bifurcations()]
    for number, name in enumerate(model.branches):
        for stretch in model.ranges(name, fixed):
            result.curves.append(_curve(model, number, stretch, fixed, critical))
    return result


def critical_points(model: Model) -> Array:
    domain = model.data.domain
    rows = [domain.ordered(b.parameters) for b in model.data.bifurcations]
    return np.array(rows, dtype=float).reshape(-1, len(domain))


def snapshot_values(model: Model) -> Array:
    """The full-order values of the quantities: (snapshots, quantities)."""
    return model.data.snapshots.outputs if model.outputs else _snapshot_norms(model)[:, None]


def telling_quantity(cut: Section, asked: str | None = None) -> int:
    """The number of the one asked for, or else of the one that keeps the branches most apart."""
    if asked is not None:
        if asked not in cut.model.outputs:
            raise unknown("output", asked, cut.model.outputs)
        return cut.model.outputs.index(asked)
    if len(cut.quantities) == 1:
        return 0
    values, roughness = snapshot_values(cut.model), _roughness(cut.model)
    spread = np.fmax.reduce(values) - np.fmin.reduce(values)
    # A norm folds signs over, so that a crossing looks like a bounce.
    preference = np.array([0.6 if output.norm else 1 for output in cut.model.data.outputs])
    swings = [np.ptp(curve.extremes, axis=0) for curve in cut.curves if curve.extremes is not None]
    if swings:  # Then it is the one that shows the oscillation best.
        swing = np.fmax.reduce(np.vstack(swings), initial=0)
        shares = swing / (swing + spread + 1e-3 * np.fmax.reduce(np.abs(values)) + 1e-300)
        return int((shares * preference).round(1).argmax())
    real = spread > _ROUND_OFF * np.fmax.reduce(np.abs(values))
    real &= roughness <= max(_ROUGH, roughness[real].min(initial=np.inf))
    # Where no branches coexist, the first smooth one wins.
    scores = 1e-3 / np.maximum(roughness / _SMOOTH, 1)
    for first, second in combinations(cut.curves, 2):
        shared = (first.lead >= second.lead[0]) & (first.lead <= second.lead[-1])
        if shared.sum() > 1:
            for i in np.flatnonzero(real):
                other = np.interp(first.lead[shared], second.lead, second.values[:, i])
                gaps = np.nan_to_num(np.abs(first.values[shared, i] - other))
                # The root favours some room between all pairs over much between a few.
                scores[i] += np.sqrt(gaps.mean() / spread[i])
    return int(np.where(real, scores * preference, -1).argmax())


def _roughness(model: Model) -> Array:
    """Of each output: how far snapshots lie off their neighbours' chord, over how far they move.

    It is near 1 for what symmetry makes zero, since that is round-off. No output is compared with
    another: each has a unit and an offset of its own.
    """
    data, snapshots = model.data, model.data.snapshots
    kinks, moves = np.zeros((2, len(model.outputs)))
    for number, branch in enumerate(data.branches):
        own = (snapshots.branches == number) & (snapshots.slices >= 0)
        for line in np.unique(snapshots.slices[own]):
            mine = own & (snapshots.slices == line)
            places = branch.region.chart(data.domain.to_scaled(snapshots.points[mine]))
            places, order = np.unique(places, return_index=True)
            steps = np.diff(snapshots.outputs[mine][order], axis=0)
            widths = np.diff(places)[:, None]
            offsets = steps[:-1] * widths[1:] - steps[1:] * widths[:-1]
            kinks += np.nansum(np.abs(offsets) / (widths[1:] + widths[:-1]), axis=0)
            moves += np.nansum(np.abs(steps), axis=0)
    return np.asarray(kinks / np.where(moves > 0, moves, 1))


def _snapshot_norms(model: Model) -> Array:
    """Each in its own cluster, whose basis holds it best."""
    labels = model.data.snapshots.clusters
    norms = np.zeros(len(labels))
    for k, cluster in enumerate(model.data.clusters):
        rows = np.flatnonzero(labels == k)
        norms[rows] = np.linalg.norm(cluster.coordinates[rows, :-1] @ cluster.norm.T, axis=1)
    return norms


def _others(model: Model, at: Mapping[str, float]) -> dict[str, float]:
    domain = model.data.domain
    lead, *rest = domain.parameters
    for name, value in at.items():
        if name not in model.parameters:
            raise unknown("parameter", name, model.parameters)
        if name == lead.name:
            raise InputError(f"{name} runs along the diagram; only other parameters can be held")
        low, high = model.parameters[name]
        if not low <= value <= high:
            raise OutOfRangeError(
                f"{name}={value:.8g} lies outside the trained range, {low:g} to {high:g}"
            )
    if not rest:
        return {}
    lines = np.vstack([branch.region.slices for branch in model.data.branches])
    distances = np.linalg.norm(lines[:, None] - lines, axis=2)
    scores = 10 * (distances < _SAME_PLACE).sum(axis=1) - np.linalg.norm(lines - 0.5, axis=1)
    line = lines[scores.argmax()] if len(lines) else np.full(len(rest), 0.5)
    return {
        p.name: float(at.get(p.name, p.from_scaled(u))) for p, u in zip(rest, line, strict=True)
    }


def _points(lead: Array, fixed: dict[str, float]) -> Array:
    return np.column_stack([lead, np.tile(list(fixed.values()), (len(lead), 1))])


def _curve(
    model: Model,
    number: int,
    stretch: tuple[float, float],
    fixed: dict[str, float],
    critical: list[float],
) -> PlottedCurve:
    domain, branch = model.data.domain, model.data.branches[number]
    ends = domain.to_scaled(_points(np.array(stretch), fixed))
    # Even steps in the chart crowd where the state goes as a square root.
    first, last = branch.region.chart(ends)
    positions = np.linspace(first, last, _SAMPLES)[1:-1]
    scaled = branch.region.unchart(positions, ends[:1, 1:].repeat(len(positions), axis=0))
    spans = covered_intervals(model.data, branch.name, fixed, unsettled=True)
    lead = np.concatenate([domain.from_scaled(scaled)[:, 0], stretch, critical, *spans])
    lead = np.unique(lead[(lead >= stretch[0]) & (lead <= stretch[1])])
    points = _points(lead, fixed)
    answers = model.solve_many(points, branch.name)
    if model.outputs:
        values = np.column_stack(list(answers.outputs.values()))
    else:
        values = np.full((len(lead), 1), np.nan)
        for i in np.flatnonzero(answers.converged):
            answer = model.solve(domain.named(points[i]), branch.name)
            if answer.converged:
                _, _, x = reduced_state(answer)
                values[i] = np.linalg.norm(model.data.clusters[answer.cluster].norm @ x)
    values[~np.isfinite(values)] = np.nan
    middles = domain.to_scaled((points[1:] + points[:-1]) / 2)
    stable = None if answers.stable is None else branch.region.stable(middles)
    estimates, unsettled = answers.error_estimate, branch.region.is_unsettled(middles)
    extremes = None
    if answers.minima and answers.maxima:
        extremes = np.array(
            [np.column_stack([*end.values()]) for end in (answers.minima, answers.maxima)]
        )
    return PlottedCurve(
        branch.name, lead, values, estimates, answers.cluster, stable, unsettled, extremes
    )
