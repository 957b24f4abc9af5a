"""Choices made from the error estimate and the online cost: K, the criterion, and the sizes.

The ranks share the clusters.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from hpcrom.parallel.groups import Comm, share
from hpcrom.reduction.assembly import Reduction
from hpcrom.reduction.bases import snapshot_weights
from hpcrom.reduction.clustering import Partition, widen
from hpcrom.reduction.estimates import ClusterTrial, Estimates, TrialPoints
from hpcrom.reduction.pod import size_for
from hpcrom.reduction.records import Projection
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.query.guess import Interpolations
from hpcrom.rom.query.selection import CRITERIA
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study

_OVERHEAD_MODES = 25
"""A query is mostly overhead up to some 25 modes, and its cost grows as their cube from there."""
_FEW_MORE = 1.15
"""By this factor a basis may be larger, if that saves clusters."""
_SIZE_STEP = 0.04
"""Bisection ends within this share of a basis's size."""


def cheapest_count(
    world: Comm, snapshots: SnapshotSet, found: dict[int, Partition], study: Study
) -> int:
    """Collective. The smallest K whose mean online cost is within 10% of the least.

    With several parameters each cluster takes many snapshots of its own. So there it is the
    smallest K whose mean size is near the least that any K gives, as bisection finds it.
    """
    several, overlap = len(snapshots.domain) > 1, study.clustering.overlap
    basis = study.basis
    states = snapshots.coordinates.in_product(basis) * snapshot_weights(snapshots, basis)

    def sizes(count: int) -> Indices:
        def size(k: int) -> int:
            members = widen(found[count].labels == k, snapshots, overlap)
            values = np.linalg.svd(states[:, members], compute_uv=False)
            return size_for(values, basis.tolerance, basis.rule)

        return np.array(share(world, range(count), size))

    if several:
        too_few, enough = 0, max(found)
        allowed = max(_FEW_MORE * sizes(enough).mean(), _OVERHEAD_MODES)
        while enough - too_few > 1:
            count = (enough + too_few + 1) // 2
            if sizes(count).mean() <= allowed:
                enough = count
            else:
                too_few = count
        return enough
    costs = {k: np.mean(1 + (sizes(k)[found[k].labels] / _OVERHEAD_MODES) ** 3) for k in found}
    return next(count for count, cost in costs.items() if cost <= 1.1 * min(costs.values()))


class Tuning:
    """Methods are collective. `load` gives a cluster's projection, on any rank."""

    def __init__(
        self,
        world: Comm,
        reduction: Reduction,
        load: Callable[[int], Projection],
        trials: TrialPoints,
    ) -> None:
        self.world, self.reduction, self.trials = world, reduction, trials
        interpolations = Interpolations()
        self._trial = cache(lambda k: ClusterTrial(reduction, k, load(k), interpolations))

    def by_criterion(self) -> dict[str, Estimates]:
        """With whole bases. A point is solved once in each cluster that some criterion picks."""
        bases, trials = self.reduction.bases, self.trials
        chosen = np.array([self._chosen(criterion) for criterion in CRITERIA])

        def work(k: int) -> Array:
            return self._trial(k).estimates(trials.only((chosen == k).any(axis=0)), bases[k].size)

        table = np.full((len(bases), 2, len(trials.scaled)), np.inf)
        points = np.arange(len(trials.scaled))
        for k, found in enumerate(share(self.world, range(len(bases)), work)):
            table[k][:, (chosen == k).any(axis=0)] = found
        public, errors = table[chosen, 0, points], table[chosen, 1, points]
        return {c: Estimates(public[i], errors[i], chosen[i]) for i, c in enumerate(CRITERIA)}

    def smallest_sizes(self, whole: Estimates, goal: float) -> tuple[list[int], Estimates]:
        """By bisection, the fewest modes with which each cluster meets the goal; and their errors.

        Where the `whole` bases miss it, the estimate may grow by a fifth.
        """
        found = np.array([whole.public, whole.errors])

        def work(k: int) -> tuple[int, Array]:
            basis, mine = self.reduction.bases[k], whole.clusters == k
            allowed, best = np.maximum(goal, 1.2 * whole.errors[mine]), found[:, mine]
            enough, too_few = basis.size, min(basis.least, basis.size) - 1
            while np.isfinite(allowed).any() and enough - too_few > max(1, _SIZE_STEP * enough):
                size = (enough + too_few + 1) // 2
                estimates = self._trial(k).estimates(self.trials.only(mine), size)
                if (estimates[1] > allowed).any():
                    too_few = size
                else:
                    enough, best = size, estimates
            return enough, best

        results = share(self.world, range(len(self.reduction.bases)), work)
        for k, (_, estimates) in enumerate(results):
            found[:, whole.clusters == k] = estimates
        return [size for size, _ in results], Estimates(found[0], found[1], whole.clusters)

    def _chosen(self, criterion: str) -> Indices:
        common, trials = self.reduction.common, self.trials
        clusters = np.zeros(len(trials.scaled), np.int64)
        for number, branch in enumerate(common.branches):
            selector = branch.selector(common.defaults["scope"], criterion)
            mine = trials.branches == number
            clusters[mine] = selector((trials.places if selector.charted else trials.scaled)[mine])
        return clusters


def score(estimates: Estimates) -> float:
    """The root mean square estimate; a failed solve counts as 1."""
    errors = np.minimum(estimates.errors, 1)
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else 0.0


def best_criterion(scores: dict[str, float], dimension: int) -> str:
    """The first that is about as good as the best. For one parameter that favours midrange."""
    enough = (3.0 if dimension == 1 else 1.05) * min(scores.values()) + 1e-12
    return next(name for name, score in scores.items() if score <= enough)
