"""Judges the eigenproblems at trial points, and says where they need more spectra.

Every rank does this alike. They share the reduced solves, so making a `RateTrial` and its
`finish` are collective.
"""

from dataclasses import replace

import numpy as np

from hpcrom.formats.summary import RateSummary
from hpcrom.parallel.groups import Comm
from hpcrom.parallel.sharing import share_by_cost
from hpcrom.reduction.costs import eigenvalue_costs
from hpcrom.reduction.stability.spectra import ExaminedState
from hpcrom.reduction.stability.tuning import (
    Calibration,
    ReducedStates,
    allowed_errors,
    shortest_size,
)
from hpcrom.rom.data import ModelData
from hpcrom.rom.stability.eigenproblem import Eigenpairs, Eigenproblem
from hpcrom.study.domain import Array, Indices, Mask

_PER_CLUSTER = 2
_MOST_DECADES = 3
"""A round takes at most the first number of spectra for a cluster, and one more for each whole
decade by which that misses, up to the second number. Each round saved is a wait saved. With one
parameter it takes half of that sum."""
_APART = 0.04
"""Two spectra of one round and branch lie this far apart for each parameter, if there is room."""
_DIGITS = 4
"""A smaller distance is rounded to so many digits, so that round-off does not decide."""
_SAME_POINT = 1e-6
FAR_ABOVE = 10.0
"""An estimate is warned of if it is so many times what is allowed."""


class RateTrial:
    """One set of eigenproblems, with the spectra so far, at the `trials`.

    Attributes:
        ratios: at each trial point, the leading rate's estimate over what is allowed.
        contradicted: where the rates surely deny the stability that continuation has found.
    """

    def __init__(
        self,
        world: Comm,
        data: ModelData,
        trials: ReducedStates,
        examined: list[ExaminedState],
        problems: list[Eigenproblem],
    ) -> None:
        self._world = world
        self._data = _with_neutral_modes(data, examined)
        self._trials = trials
        self._scaled = data.domain.to_scaled(trials.points)
        self._examined = examined
        self._calibration = Calibration(world, self._data, examined)
        self._problems = self._calibration.with_factor(dict(enumerate(problems)))
        pairs, self.ratios = self._judged(self._problems)
        self.contradicted = self._contradicted(pairs)

    def finish(self, rounds: int) -> tuple[ModelData, RateSummary, list[float], list[str]]:
        """Cuts the bases. Returns the model with them, and the rest as in `WithRates`."""
        data = self._data
        trials = self._trials

        def size(k: int) -> int:
            own = trials.clusters == k
            return shortest_size(data, k, self._problems[k], trials[own], self._allowed[own])

        costs = eigenvalue_costs(self._problems.values()).tolist()
        sizes = share_by_cost(self._world, costs, size)
        problems = {k: own.leading(sizes[k]) for k, own in self._problems.items()}
        problems = self._calibration.with_floors(problems, trials)
        pairs, ratios = self._judged(problems)
        missed = []
        for i in np.flatnonzero(self._contradicted(pairs)).tolist():
            state = self._spectrum_at(i)
            if state is not None and (state.rates[0].real > 0) == (pairs.rates[i, 0].real > 0):
                missed.append(float(self._scaled[i, 0]))

        estimates = pairs.errors[:, 0]
        largest = None if np.isnan(estimates).any() else float(estimates.max(initial=0))
        summary = RateSummary(
            spectra=len({state.spectrum.key for state in self._examined}),
            rounds=rounds,
            modes=[problem.size for problem in problems.values()],
            max_error_estimate=largest,
        )
        clusters = [replace(own, eigenproblem=problems[k]) for k, own in enumerate(data.clusters)]
        return replace(data, clusters=clusters), summary, missed, self._warnings(pairs, ratios)

    def _judged(self, problems: dict[int, Eigenproblem]) -> tuple[Eigenpairs, Array]:
        """Returns the rates at the trial points, and each leading estimate over what is allowed."""
        pairs = self._trials.shared_rates(self._world, self._data, problems)
        shifts = np.array([problem.shift for problem in problems.values()])
        self._allowed = allowed_errors(self._trials, pairs, shifts)
        return pairs, np.nan_to_num(pairs.errors[:, 0] / self._allowed, nan=np.inf, posinf=np.inf)

    def _contradicted(self, pairs: Eigenpairs) -> Mask:
        """Tells where the rates surely deny the stability that continuation has found."""
        contradicted = np.zeros(len(self._scaled), bool)
        if self._data.atlases:
            return contradicted
        margins = np.maximum(pairs.errors, self._allowed[:, None])
        stable, known = Eigenpairs(pairs.rates, margins).stability()
        for number, branch in enumerate(self._data.branches):
            own = (self._trials.branches == number) & known
            region = branch.region
            scaled = self._scaled[own]
            contradicted[own] = region.settled(scaled) & (region.stable(scaled) != stable[own])
        return contradicted

    def worst(self, ratios: Array) -> Indices:
        """Returns the trial points with the largest ratios above 1, a few in each cluster."""
        trials = self._trials
        # One digit, so that mirror images come in the same order on any number of ranks.
        decades = np.log10(np.clip(ratios, 1e-30, 1e30)).round(1)
        # A spectrum is sure to settle a contradiction or a missing rate, however large its ratio.
        finite = np.where(np.isfinite(ratios), decades, 0)
        dimension = self._scaled.shape[1]
        chosen: list[int] = []
        for i in np.argsort(-decades, kind="stable")[: np.count_nonzero(ratios > 1)].tolist():
            in_cluster = trials.clusters == trials.clusters[i]
            more = int(np.clip(finite[in_cluster].max(), 0, _MOST_DECADES))
            most = _PER_CLUSTER + more
            if dimension == 1:  # Along a line, half as many spectra gain as much.
                more //= 2
                most //= 2
            apart = _APART * dimension
            if more:
                extent = np.linalg.norm(np.ptp(self._scaled[in_cluster & (ratios > 1)], axis=0))
                apart = min(apart, round(float(extent) / most, _DIGITS))
            rivals = [j for j in chosen if trials.branches[j] == trials.branches[i]]
            distances = np.linalg.norm(self._scaled[rivals] - self._scaled[i], axis=1)
            crowded = (distances <= apart).any()
            full = np.count_nonzero(in_cluster[chosen]) >= most
            if not (crowded or full or self._spectrum_at(i)):
                chosen.append(i)
        return np.array(chosen, np.int64)

    def _spectrum_at(self, i: int) -> ExaminedState | None:
        """Returns the full-order spectrum at a trial point, if there is one."""
        for state in reversed(self._examined):
            near = np.abs(state.scaled - self._scaled[i]).max() < _SAME_POINT
            if near and state.branch == self._trials.branches[i]:
                return state
        return None

    def _warnings(self, pairs: Eigenpairs, ratios: Array) -> list[str]:
        """Names the worst trial point of each branch whose leading rate is far too uncertain.

        An estimate is too high where two rates merge, so a full-order spectrum there overrules it.
        """
        trials = self._trials
        doubtful = ratios > FAR_ABOVE
        for i in np.flatnonzero(doubtful).tolist():
            state = self._spectrum_at(i)
            if state is not None and len(state.rates):
                error = abs(pairs.rates[i, 0] - state.rates[0])
                doubtful[i] = not error <= FAR_ABOVE * self._allowed[i]

        warnings = []
        for number, branch in enumerate(self._data.branches):
            own = np.flatnonzero((trials.branches == number) & doubtful)
            if len(own):
                i = own[ratios[own].argmax()]
                error = pairs.errors[i, 0]
                size = (
                    "is not known" if np.isnan(error) else f"has an estimated error of {error:.1e}"
                )
                where = self._data.domain.describe(trials.points[i])
                warnings.append(f"the leading growth rate on {branch.name} {size} at {where}")
        return warnings


def _with_neutral_modes(data: ModelData, examined: list[ExaminedState]) -> ModelData:
    """Gives each branch the number of neutral modes that most of its regular spectra have."""
    branches = []
    for number, branch in enumerate(data.branches):
        counts = [x.spectrum.neutral for x in examined if x.branch == number and x.regular]
        branches.append(replace(branch, neutral=int(np.bincount(counts or [0]).argmax())))
    return replace(data, branches=branches)
