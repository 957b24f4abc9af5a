"""Calibrates the estimate of each reduced eigenproblem, and cuts its bases as far as they allow.

The error of the leading rate should stay below

    allowed = RATE_TOLERANCE (span / 5 + |Re rate|),

where the span is the range of the leading real part over the branch. So a rate is most accurate
where it is near zero, and decides the stability. What takes `world` is collective, and so are the
methods of `Calibration`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpcrom.parallel.groups import Comm
from hpcrom.parallel.sharing import share_by_cost, share_rows
from hpcrom.reduction.costs import eigenvalue_costs
from hpcrom.reduction.stability.spectra import ExaminedState
from hpcrom.rom.data import ModelData
from hpcrom.rom.query.queries import States
from hpcrom.rom.query.sheet_queries import queries_of
from hpcrom.rom.stability.eigenproblem import Eigenpairs, Eigenproblem
from hpcrom.study.domain import Array, Indices

RATE_TOLERANCE = 5e-4
_SHARE_OF_SPAN = 0.2
_LEAST_SPAN = 1e-4
"""A span counts as at least this share of the eigenproblem's shift."""

_SHORTER = (0.6, 0.8)
"""The estimate is calibrated on bases that are cut to these shares, whose errors are measurable."""
_MEASURABLE = 5.0
"""An error counts if it is so many times that of the full-order rate."""
_LOST = 1e-2
"""A basis that misses a rate by this share of the shift has lost its mode."""
_FEWEST_RATIOS = 8
_QUANTILE = 0.9
_USUAL_FACTOR = 3.0
_FACTORS = (1e-2, 1e2)
"""The factor is that quantile of the ratios of error and estimate, within these bounds."""
_MARGIN = 2.0
"""The floor is so many times the largest error that the estimate has not foreseen."""
_ROUND_OFF = 1e-9
"""No rate is more accurate than this share of the shift."""
_STATE_CHANGE = 1e-6
_STATES_TRIED = 6
"""The sensitivity comes from random changes of this relative size, at so many states."""

_POINTS_FOR_SIZE = 40
_SIZE_STEP = 2
_LEADING_CHANGE = 0.2
_OTHER_CHANGE = 2e-3
"""A shorter basis may change the leading rate by the first share of what is allowed, and each other
rate by what is allowed, plus its own error, plus the second share of itself."""


@dataclass(frozen=True)
class ReducedStates:
    """Answers of a model at some points, with a row for each in every array.

    Attributes:
        rows: the numbers of these points among those that were asked for.
        states: x, padded with zeros to the largest basis.
        errors: the estimate of each one's relative error.
    """

    rows: Indices
    branches: Indices
    points: Array
    clusters: Indices
    states: Array
    errors: Array

    @classmethod
    def solve(
        cls, world: Comm, data: ModelData, branches: Indices, scaled: Array
    ) -> "ReducedStates":
        """Solves at these scaled points of these branches, and keeps those that converge."""
        queries = queries_of(data)
        points = data.domain.from_scaled(scaled)
        width = max(own.operator.size for own in data.clusters)

        def work(some: Indices) -> tuple[Indices, Array, Array]:
            clusters = np.full(len(some), -1)
            padded = np.zeros((len(some), width))
            errors = np.empty(len(some))
            for number in np.unique(branches[some]).tolist():
                own = np.flatnonzero(branches[some] == number)
                states = States()
                choice = queries.choose(data.branches[number].name, None, "branch", "newton")
                answers = queries.many(points[some[own]], choice, states=states)
                clusters[own] = np.where(answers.converged, answers.cluster, -1)
                errors[own] = answers.error_estimate
                for rows, _, x in states:
                    padded[own[rows]] = 0
                    padded[own[rows], : x.shape[1]] = x
            return clusters, padded, errors

        costs = np.ones(len(data.branches))
        clusters, padded, errors = share_rows(world, branches, costs, work)
        found = cls(np.arange(len(points)), branches, points, clusters, padded, errors)
        return found[clusters >= 0]

    def __getitem__(self, rows: np.ndarray) -> "ReducedStates":
        return ReducedStates(*(array[rows] for array in vars(self).values()))

    @np.errstate(all="ignore")
    def rates(self, data: ModelData, problems: dict[int, Eigenproblem]) -> Eigenpairs:
        """Returns the rates that an answer would have, with these eigenproblems of the clusters."""
        count = next(iter(problems.values())).count
        rates = np.empty((len(self.rows), count), complex)
        errors = np.empty(rates.shape)
        for k, branch, rows in self._groups():
            operator = data.clusters[k].operator
            points = self.points[rows]
            mu = {name: points[:, i, None] for i, name in enumerate(data.domain.names)}
            x = self.states[rows, : operator.size]
            neutral = data.branches[branch].neutral
            pairs = problems[k].solve(operator.coefficients(points), x, mu, neutral)
            rates[rows], errors[rows], _ = pairs.leading(count)
        return Eigenpairs(rates, errors)

    def shared_rates(
        self, world: Comm, data: ModelData, problems: dict[int, Eigenproblem]
    ) -> Eigenpairs:
        """Returns the `rates`, with a part of the points for each rank."""

        def work(rows: Indices) -> tuple[np.ndarray, Array]:
            pairs = self[rows].rates(data, problems)
            return pairs.rates, pairs.errors

        costs = eigenvalue_costs(problems.values())
        return Eigenpairs(*share_rows(world, self.clusters, costs, work))

    def _groups(self) -> Iterator[tuple[int, int, Indices]]:
        for k, branch in np.unique(
            np.column_stack([self.clusters, self.branches]), axis=0
        ).tolist():
            yield k, branch, np.flatnonzero((self.clusters == k) & (self.branches == branch))


def allowed_errors(trials: ReducedStates, pairs: Eigenpairs, shifts: Array) -> Array:
    """Returns the module's `allowed` at each trial point. `shifts` are those of the clusters."""
    growth = np.nan_to_num(pairs.rates[:, 0].real)
    spans = _LEAST_SPAN * shifts[trials.clusters]
    for branch in np.unique(trials.branches).tolist():
        own = trials.branches == branch
        spans[own] = np.maximum(spans[own], np.ptp(growth[own]))
    return np.asarray(RATE_TOLERANCE * (_SHARE_OF_SPAN * spans + np.abs(growth)))


class Calibration:
    """Holds eigenproblems against the full-order spectra, at the model's own states."""

    def __init__(self, world: Comm, data: ModelData, examined: list[ExaminedState]) -> None:
        self._world = world
        self._data = data
        regular = [state for state in examined if state.regular and len(state.rates)]
        branches = np.array([state.branch for state in regular], np.int64)
        scaled = np.reshape([state.scaled for state in regular], (-1, len(data.domain)))
        self.states = ReducedStates.solve(world, data, branches, scaled)
        for atlas in data.atlases:
            # Beside a cut, a sheet's name may stand for another state than the spectrum's.
            beside_cut = atlas.irregular[branches, atlas.nearest_sites(scaled)]
            self.states = self.states[~beside_cut[self.states.rows]]
        self._exact = np.array([regular[i].rates[0] for i in self.states.rows])
        self._errors = np.array([regular[i].spectrum.errors[0] for i in self.states.rows])

    def misses(self, problems: dict[int, Eigenproblem]) -> tuple[Array, Array]:
        """Returns the error of the full-order leading rate's nearest reduced one, and its estimate.

        Both are NaN at a state that has no reduced rate.
        """
        pairs = self.states.shared_rates(self._world, self._data, problems)
        distances = np.abs(pairs.rates - self._exact[:, None])
        nearest = np.nan_to_num(distances, nan=np.inf).argmin(axis=1)
        points = np.arange(len(nearest))
        return distances[points, nearest], pairs.errors[points, nearest]

    def with_factor(self, problems: dict[int, Eigenproblem]) -> dict[int, Eigenproblem]:
        """Returns the eigenproblems, whose factors are still 1, with one factor for all."""
        ratios: list[float] = []
        whole, _ = self.misses(problems)
        for share in _SHORTER if len(self._exact) else ():
            shorter = {
                k: own.leading(max(round(share * own.size), 1)) for k, own in problems.items()
            }
            misses, estimates = self.misses(shorter)
            # What the whole basis misses too comes from the state, or from the full-order rate.
            measurable = (misses > _MEASURABLE * np.fmax(self._errors, whole)) & (estimates > 0)
            shifts = np.array([problems[k].shift for k in self.states.clusters])
            measurable &= (misses < _LOST * shifts) & (misses > _ROUND_OFF * shifts)
            ratios += (misses[measurable] / estimates[measurable]).tolist()
        factor = _USUAL_FACTOR
        if len(ratios) >= _FEWEST_RATIOS:
            factor = float(np.clip(np.quantile(ratios, _QUANTILE), *_FACTORS))
        return {k: replace(own, factor=factor) for k, own in problems.items()}

    def with_floors(
        self, problems: dict[int, Eigenproblem], trials: ReducedStates
    ) -> dict[int, Eigenproblem]:
        """Returns the eigenproblems with their floors, and their sensitivities at the `trials`."""
        unseen = np.zeros(0)
        if len(self._exact):
            misses, estimates = self.misses(problems)
            unseen = _MARGIN * np.nan_to_num(misses - estimates - _MEASURABLE * self._errors)

        def sensitivity(k: int) -> float:
            return self._sensitivity(k, problems[k], trials[trials.clusters == k])

        costs = eigenvalue_costs(problems.values()).tolist()
        sensitivities = share_by_cost(self._world, costs, sensitivity)
        return {
            k: replace(
                own,
                floor=float(unseen[self.states.clusters == k].max(initial=_ROUND_OFF * own.shift)),
                sensitivity=sensitivities[k],
            )
            for k, own in problems.items()
        }

    def _sensitivity(self, k: int, problem: Eigenproblem, trials: ReducedStates) -> float:
        """Returns the median change of the leading rate, for a random unit change of the state."""
        cluster = self._data.clusters[k]
        if not len(trials.rows) or not cluster.operator.equations:
            return 0.0
        trials = trials[np.linspace(0, len(trials.rows) - 1, _STATES_TRIED).astype(int)]
        n = cluster.operator.size
        first = n - cluster.operator.equations
        sizes = np.linalg.norm(trials.states[:, 1:], axis=1) + self._data.floors.state
        moves = np.zeros_like(trials.states)
        moves[:, first:n] = np.random.default_rng(0).normal(size=(_STATES_TRIED, n - first))
        moves *= (_STATE_CHANGE * sizes / np.linalg.norm(moves, axis=1))[:, None]
        before = trials.rates(self._data, {k: problem}).rates[:, 0]
        moved = replace(trials, states=trials.states + moves)
        changes = np.abs(moved.rates(self._data, {k: problem}).rates[:, 0] - before)
        lengths = np.linalg.norm(moves[:, :n] @ cluster.norm.T, axis=1)
        valid = np.isfinite(changes) & (lengths > 0)
        return float(np.median(changes[valid] / lengths[valid])) if valid.any() else 0.0


def shortest_size(
    data: ModelData, k: int, problem: Eigenproblem, trials: ReducedStates, allowed: Array
) -> int:
    """Returns the fewest vectors with which the eigenproblem of cluster k keeps its rates.

    `trials` are its trial points, and `allowed` the error that the leading rate may have at each.
    """
    if not len(trials.rows):
        return problem.size
    some = np.unique(np.linspace(0, len(allowed) - 1, _POINTS_FOR_SIZE).astype(int))
    trials = trials[some]
    allowed = allowed[some]
    whole = trials.rates(data, {k: problem}).resolved()
    limits = _OTHER_CHANGE * np.abs(whole.rates) + allowed[:, None] + whole.errors
    limits[:, 0] = _LEADING_CHANGE * allowed

    def serves(size: int) -> bool:
        pairs = trials.rates(data, {k: problem.leading(size)})
        changes = np.abs(pairs.rates[:, None] - whole.rates[:, :, None])
        kept = (changes <= limits[:, :, None]).any(axis=2) | np.isnan(whole.rates)
        # The last rates may trade places with the next ones, which an answer does not give.
        kept[:, 1:] |= (whole.rates.real - limits <= pairs.rates[:, -1:].real)[:, 1:]
        sure = pairs.errors[:, 0] <= np.fmax(allowed, whole.errors[:, 0])
        return bool(kept.all() and (sure | np.isnan(whole.rates[:, 0])).all())

    enough = problem.size
    too_few = 0
    while enough - too_few > _SIZE_STEP:
        size = (enough + too_few + 1) // 2
        if serves(size):
            enough = size
        else:
            too_few = size
    return enough
