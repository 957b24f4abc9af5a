"""Chooses the number of clusters by how well their bases hold snapshots that they have not seen.

With many parameters, each small cluster needs nearly as many modes as the whole domain, and has
only a share of the snapshots to make them of. Few clusters are then far more accurate.
"""

import numpy as np
from scipy.spatial.distance import cdist

from hpcrom.parallel.groups import Comm, share
from hpcrom.reduction.bases import snapshot_weights
from hpcrom.reduction.clustering import Partition, widen
from hpcrom.reduction.pod import pod
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study

_FOLD = 5
"""One snapshot in so many is held out."""
_AS_GOOD = 2.0
"""An error within this factor of the least is as good, and more clusters make faster queries."""


def accurate_count(
    world: Comm, snapshots: SnapshotSet, found: dict[int, Partition], study: Study
) -> int:
    """Collective. The largest K whose held-out error meets `basis.tolerance`, or else is least."""
    counts = [count for count in found if count.bit_count() == 1]  # Powers of two will do.
    errors = share(world, counts, lambda k: _held_out_error(snapshots, found[k].labels, study))
    allowed = max(study.basis.tolerance, _AS_GOOD * min(errors))
    return max(count for count, error in zip(counts, errors, strict=True) if error <= allowed)


def _held_out_error(snapshots: SnapshotSet, labels: Indices, study: Study) -> float:
    """The root mean square of |u - V V^T u| / |u| over the snapshots u that are held out.

    V is the POD, without those, of the cluster that a query would take: that of the nearest point.
    """
    states = snapshots.coordinates.in_product(study.basis)
    states = states * snapshot_weights(snapshots, study.basis)
    held_out = np.arange(len(labels)) % _FOLD == 0
    distances = cdist(snapshots.places[held_out], snapshots.places[~held_out]).round(9)
    distances[snapshots.branches[held_out, None] != snapshots.branches[~held_out]] = np.inf
    chosen = labels[~held_out][distances.argmin(axis=1)]
    misses: list[Array] = []
    for k in range(labels.max() + 1):
        members = widen(labels == k, snapshots, study.clustering.overlap)
        kept = members[~held_out[members]]
        modes = pod(states[:, kept]).modes[:, : study.basis.max_size]
        tested = states[:, held_out][:, chosen == k]
        misses.append(tested - modes @ (modes.T @ tested))
    return float(np.linalg.norm(np.hstack(misses)) / (np.linalg.norm(states[:, held_out]) or 1))
