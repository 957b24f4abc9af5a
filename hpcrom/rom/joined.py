"""One model from those of the steady states and of each family of orbits, which are trained apart.

The branches, clusters, snapshots and critical states of the parts follow each other, and so are
numbered anew. A cluster's `coordinates` have a row for each snapshot of the model, and then one for
each critical state. No cluster knows the states of another part, so those rows are zero.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcrom._files import digest
from hpcrom.rom.data import Branch, Cluster, CriticalStates, ModelData, Snapshots


def joined(parts: list[ModelData]) -> ModelData:
    """The first part holds the steady states, and gives all that the parts share.

    The branches of each later part get its number in the list as their `family`.
    """
    if len(parts) == 1:
        return parts[0]
    snapshot_starts = np.cumsum([0, *(len(part.snapshots.points) for part in parts)])
    critical_starts = np.cumsum([snapshot_starts[-1], *(len(p.critical.scaled) for p in parts)])
    branches: list[Branch] = []
    clusters: list[Cluster] = []
    snapshots: list[Snapshots] = []
    critical: list[CriticalStates] = []
    for i, part in enumerate(parts):
        first_branch = len(branches)
        first_cluster = len(clusters)
        for branch in part.branches:
            selectors = {
                name: replace(selector, clusters=selector.clusters + first_cluster)
                for name, selector in branch.selectors.items()
            }
            branches.append(replace(branch, selectors=selectors, family=i or None))
        rows = np.append(
            np.arange(snapshot_starts[i], snapshot_starts[i + 1]),
            np.arange(critical_starts[i], critical_starts[i + 1]),
        )
        for cluster in part.clusters:
            coordinates = np.zeros((critical_starts[-1], cluster.coordinates.shape[1]))
            coordinates[rows] = cluster.coordinates
            clusters.append(replace(cluster, coordinates=coordinates))
        snapshots.append(
            replace(
                part.snapshots,
                branches=part.snapshots.branches + first_branch,
                clusters=part.snapshots.clusters + first_cluster,
            )
        )
        critical.append(replace(part.critical, branches=part.critical.branches + first_branch))
    return replace(
        parts[0],
        identity=digest([part.identity for part in parts]),
        branches=branches,
        clusters=clusters,
        snapshots=Snapshots(**_stacked(snapshots)),
        critical=CriticalStates(**_stacked(critical)),
    )


def _stacked(tables: list[Snapshots] | list[CriticalStates]) -> dict[str, Any]:
    """Each attribute by name, with the rows of one table after those of the other."""
    return {name: np.concatenate([vars(t)[name] for t in tables]) for name in vars(tables[0])}
