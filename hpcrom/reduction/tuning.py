"""Choices made from the error estimate and the online cost: K, the criterion, and the sizes.

All of this is work on one rank.
"""

import numpy as np

from hpcrom.reduction.assembly import Reduction, assemble_model
from hpcrom.reduction.bases import choose_bases
from hpcrom.reduction.clustering import Partition
from hpcrom.reduction.estimates import Estimates, TrialPoints, estimate_errors
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.data import ModelData
from hpcrom.rom.selection import CRITERIA
from hpcrom.study.schema import Study

_OVERHEAD_MODES = 25
"""A query is mostly overhead up to some 25 modes, and its cost grows as their cube from there."""


def cheapest_count(snapshots: SnapshotSet, found: dict[int, Partition], study: Study) -> int:
    """The smallest K whose mean online cost, by the bases' sizes, is within 10% of the least."""
    settings, costs = study.basis.model_copy(update={"max_size": 999}), {}
    no_lifts, overlap = np.empty((len(snapshots.points), 0)), study.clustering.overlap
    for count, partition in found.items():
        bases = choose_bases(snapshots, partition.labels, settings, overlap, no_lifts)
        sizes = np.array([basis.size for basis in bases])[partition.labels % len(bases)]
        costs[count] = float(np.mean(1 + (sizes / _OVERHEAD_MODES) ** 3))
    return next(count for count, cost in costs.items() if cost <= 1.1 * min(costs.values()))


def criterion_scores(
    reduction: Reduction, data: ModelData, trials: TrialPoints
) -> dict[str, float]:
    """For each criterion the root mean square estimate; a failed solve counts as 1."""
    errors = {
        c: np.minimum(estimate_errors(reduction, data, trials, c).errors, 1) for c in CRITERIA
    }
    return {name: float(np.sqrt(np.mean(e**2))) if len(e) else 0.0 for name, e in errors.items()}


def best_criterion(scores: dict[str, float], dimension: int) -> str:
    """The first that is about as good as the best. For one parameter that favours midrange."""
    enough = (3.0 if dimension == 1 else 1.05) * min(scores.values()) + 1e-12
    return next(name for name, score in scores.items() if score <= enough)


def smallest_sizes(
    reduction: Reduction, trials: TrialPoints, criterion: str, whole: Estimates, goal: float
) -> list[int]:
    """By bisection, the fewest modes with which each cluster meets the goal.

    Where the `whole` bases miss it, the estimate may grow by a fifth.
    """
    allowed, clusters = np.maximum(goal, 1.2 * whole.errors), whole.clusters
    enough = np.array([basis.size for basis in reduction.bases])
    too_few = np.minimum([basis.least for basis in reduction.bases], enough) - 1
    too_few = np.where(np.isin(np.arange(len(enough)), clusters), too_few, enough - 1)
    while (enough - too_few > 1).any():
        sizes = (enough + too_few + 1) // 2
        data = assemble_model(reduction, criterion, sizes.tolist())
        errors = estimate_errors(reduction, data, trials).errors
        fails = np.isin(np.arange(len(sizes)), clusters[errors > allowed])
        too_few = np.where(fails, np.minimum(sizes, enough - 1), too_few)
        enough = np.where(fails, enough, sizes)
    return list(enough.tolist())
