"""Choices that weigh the error against the online cost: K, the criterion, and the bases' sizes.

K is the number of clusters, and the criterion is the rule by which a query picks one. The functions
that take `world` are collective, and its ranks share the work.
"""

import numpy as np
from scipy.spatial.distance import cdist

from hpcrom.parallel.groups import Comm, share
from hpcrom.parallel.sharing import share_by_cost, share_rows
from hpcrom.reduction.assembly import Reduction, assemble_cluster
from hpcrom.reduction.bases import snapshot_weights
from hpcrom.reduction.clustering import Partition, widen
from hpcrom.reduction.costs import solve_costs, tensor_costs
from hpcrom.reduction.estimates import ClusterTrial, Estimates, TrialPoints
from hpcrom.reduction.pod import pod, size_for
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.data import ModelData
from hpcrom.rom.query.guess import Interpolations
from hpcrom.rom.selection import CRITERIA
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study

# The number of clusters.
_OVERHEAD_MODES = 25
"""A query is mostly overhead up to some 25 modes, and its cost grows as their cube from there."""
_DEARER = 1.1
"""With one parameter, a query may cost this many times the least, if that saves clusters."""
_LARGER = 1.15
"""With several, a basis may be this many times as large as the least, if that saves clusters."""
_HELD_OUT_STRIDE = 5
"""In cross-validation, one snapshot in so many is held out."""
_AS_ACCURATE = 2.0
"""A held-out error within this factor of the least is as good, and more clusters are faster."""

# The criterion. The first in CRITERIA wins whose score is within such a factor of the best.
_AS_GOOD_FOR_ONE_PARAMETER = 3.0
_AS_GOOD_FOR_SEVERAL = 1.05
_ROUND_OFF = 1e-12

# The sizes.
_SIZE_STEP = 0.04
"""Bisection ends within this share of a basis's size."""
_ALLOWED_GROWTH = 1.2
"""Where a whole basis misses the goal, a shorter one may have so many times its error."""


def cheapest_count(
    world: Comm, snapshots: SnapshotSet, partitions: dict[int, Partition], study: Study
) -> int:
    """Returns the smallest K whose mean online cost is near the least, of these `partitions`.

    With several parameters each cluster takes many snapshots of its own. So there it is the
    smallest K whose mean size is near that of the largest K, as bisection finds it.
    """
    states = _weighted_states(snapshots, study)

    def sizes(count: int) -> Indices:
        """Returns how many modes each of so many clusters needs for the basis's tolerance."""

        def size(k: int) -> int:
            members = widen(partitions[count].labels == k, snapshots, study.clustering.overlap)
            values = np.linalg.svd(states[:, members], compute_uv=False)
            return size_for(values, study.basis.tolerance, study.basis.rule)

        return np.array(share(world, range(count), size))

    if len(snapshots.domain) == 1:
        costs = {}
        for count, partition in partitions.items():
            modes = sizes(count)[partition.labels]  # Those of a query at each snapshot.
            costs[count] = np.mean(1 + (modes / _OVERHEAD_MODES) ** 3)
        return next(count for count in costs if costs[count] <= _DEARER * min(costs.values()))

    too_few = 0
    enough = max(partitions)
    allowed = max(_LARGER * sizes(enough).mean(), _OVERHEAD_MODES)
    while enough - too_few > 1:
        count = (enough + too_few + 1) // 2
        if sizes(count).mean() <= allowed:
            enough = count
        else:
            too_few = count
    return enough


def accurate_count(
    world: Comm, snapshots: SnapshotSet, partitions: dict[int, Partition], study: Study
) -> int:
    """Returns the largest K whose held-out error meets `basis.tolerance`, or is near the least.

    With many parameters, each small cluster needs nearly as many modes as the whole domain, and has
    only a share of the snapshots to make them of. Few clusters are then far more accurate.
    """
    counts = [count for count in partitions if count.bit_count() == 1]  # Powers of two will do.
    errors = share(world, counts, lambda k: _held_out_error(snapshots, partitions[k].labels, study))
    allowed = max(study.basis.tolerance, _AS_ACCURATE * min(errors))
    return max(count for count, error in zip(counts, errors, strict=True) if error <= allowed)


def _held_out_error(snapshots: SnapshotSet, labels: Indices, study: Study) -> float:
    """Returns the root mean square of |u - V V^T u| / |u| over the snapshots u that are held out.

    V is the POD, without those, of the cluster that a query would take: that of the nearest point.
    """
    states = _weighted_states(snapshots, study)
    held_out = np.arange(len(labels)) % _HELD_OUT_STRIDE == 0
    distances = cdist(snapshots.places[held_out], snapshots.places[~held_out]).round(9)
    distances[snapshots.branches[held_out, None] != snapshots.branches[~held_out]] = np.inf
    chosen = labels[~held_out][distances.argmin(axis=1)]
    errors: list[Array] = []
    for k in range(labels.max() + 1):
        members = widen(labels == k, snapshots, study.clustering.overlap)
        kept = members[~held_out[members]]
        modes = pod(states[:, kept]).modes[:, : study.basis.max_size]
        tested = states[:, held_out][:, chosen == k]
        errors.append(tested - modes @ (modes.T @ tested))
    return float(np.linalg.norm(np.hstack(errors)) / (np.linalg.norm(states[:, held_out]) or 1))


def _weighted_states(snapshots: SnapshotSet, study: Study) -> Array:
    """Returns the snapshots as the study's POD sees them, (coordinates, snapshots)."""
    return snapshots.coordinates.in_product(study.basis) * snapshot_weights(snapshots, study.basis)


class Tuning:
    """Solves the reduced model at the trial points. Methods are collective.

    `whole` is the reduction's model with all modes.
    """

    def __init__(
        self, world: Comm, reduction: Reduction, whole: ModelData, trials: TrialPoints
    ) -> None:
        self.world = world
        self.reduction = reduction
        self.trials = trials
        self._whole = whole
        interpolations = Interpolations()
        self._trial = [
            ClusterTrial(reduction, k, interpolations) for k in range(len(whole.clusters))
        ]

    def by_criterion(self) -> dict[str, Estimates]:
        """Returns the estimates with whole bases, for each way of picking a cluster.

        A point is solved once in each cluster that some criterion picks for it.
        """
        bases = self.reduction.bases
        points = np.arange(len(self.trials.scaled))
        chosen = np.array([self._clusters(criterion) for criterion in CRITERIA])
        served = np.array([(chosen == k).any(axis=0) for k in range(len(bases))])
        pair_clusters, pair_points = np.nonzero(served)

        def work(pairs: Indices) -> tuple[Array, Array]:
            table = np.empty((2, len(pairs)))
            for k in np.unique(pair_clusters[pairs]).tolist():
                own = pair_clusters[pairs] == k
                trials = self.trials.only(np.isin(points, pair_points[pairs[own]]))
                table[:, own] = self._trial[k].estimates(trials, self._whole.clusters[k])
            return table[0], table[1]

        public = np.full((len(bases), len(points)), np.inf)
        errors = np.full((len(bases), len(points)), np.inf)
        costs = solve_costs(self._whole)
        public[served], errors[served] = share_rows(self.world, pair_clusters, costs, work)
        return {
            criterion: Estimates(public[clusters, points], errors[clusters, points], clusters)
            for criterion, clusters in zip(CRITERIA, chosen, strict=True)
        }

    def smallest_sizes(self, whole: Estimates, goal: float) -> tuple[list[int], Estimates]:
        """Returns the fewest modes with which each cluster meets the goal, and their estimates.

        `whole` are the estimates with whole bases.
        """
        table = np.array([whole.public, whole.errors])

        def bisect(k: int) -> tuple[int, Array]:
            """Returns the size of cluster k, and its columns of the table with that size."""
            basis = self.reduction.bases[k]
            served = whole.clusters == k
            allowed = np.maximum(goal, _ALLOWED_GROWTH * whole.errors[served])
            best = table[:, served]
            enough = basis.size
            too_few = min(basis.least, basis.size) - 1
            # A cluster that has solved no trial point gives no ground for a cut.
            while np.isfinite(allowed).any() and enough - too_few > max(1, _SIZE_STEP * enough):
                size = (enough + too_few + 1) // 2
                cluster = assemble_cluster(self.reduction, k, size)
                estimates = self._trial[k].estimates(self.trials.only(served), cluster)
                _, errors = estimates
                if (errors > allowed).any():
                    too_few = size
                else:
                    enough = size
                    best = estimates
            return enough, best

        sizes = []
        results = share_by_cost(self.world, tensor_costs(self.reduction.bases), bisect)
        for k, (size, estimates) in enumerate(results):
            sizes.append(size)
            table[:, whole.clusters == k] = estimates
        return sizes, Estimates(table[0], table[1], whole.clusters)

    def _clusters(self, criterion: str) -> Indices:
        """Returns the cluster that this criterion picks for each trial point."""
        common = self.reduction.common
        trials = self.trials
        clusters = np.zeros(len(trials.scaled), np.int64)
        for number, branch in enumerate(common.branches):
            selector = branch.selector(common.defaults["scope"], criterion)
            points = trials.places if selector.charted else trials.scaled
            on_branch = trials.branches == number
            clusters[on_branch] = selector(points[on_branch])
        return clusters


def score(estimates: Estimates) -> float:
    """Returns the root mean square of the estimates, where a failed solve counts as 1."""
    errors = np.minimum(estimates.errors, 1)
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else 0.0


def best_criterion(scores: dict[str, float], dimension: int) -> str:
    """Returns the first that is about as good as the best. For one parameter, mostly midrange."""
    factor = _AS_GOOD_FOR_ONE_PARAMETER if dimension == 1 else _AS_GOOD_FOR_SEVERAL
    enough = factor * min(scores.values()) + _ROUND_OFF
    return next(name for name, score in scores.items() if score <= enough)
