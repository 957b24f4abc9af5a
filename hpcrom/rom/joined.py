"""One model from those of the steady states and of each family of orbits."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcrom._files import digest
from hpcrom.rom.data import Branch, Cluster, CriticalStates, ModelData, Snapshots


def joined(parts: list[ModelData]) -> ModelData:
    """The first is that of the steady states. No cluster knows another part's states."""
    if len(parts) == 1:
        return parts[0]
    solved = sum(len(part.snapshots.points) for part in parts)
    singular = sum(len(part.critical.scaled) for part in parts)
    branches: list[Branch] = []
    clusters: list[Cluster] = []
    snapshots: list[Snapshots] = []
    critical: list[CriticalStates] = []
    for family, part in enumerate(parts):
        first_branch, first_cluster = len(branches), len(clusters)
        # A cluster's table has a row for each snapshot, and then one for each critical state.
        own = part.snapshots
        rows = sum(len(s.points) for s in snapshots) + np.arange(len(own.points))
        later = solved + sum(len(c.scaled) for c in critical) + np.arange(len(part.critical.scaled))
        for branch in part.branches:
            selectors = {
                name: replace(selector, clusters=selector.clusters + first_cluster)
                for name, selector in branch.selectors.items()
            }
            branches.append(replace(branch, selectors=selectors, family=family or None))
        for cluster in part.clusters:
            table = np.zeros((solved + singular, cluster.coordinates.shape[1]))
            table[np.append(rows, later)] = cluster.coordinates
            clusters.append(replace(cluster, coordinates=table))
        snapshots.append(
            replace(
                own, branches=own.branches + first_branch, clusters=own.clusters + first_cluster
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
    """Each column, one table after the other."""
    return {name: np.concatenate([vars(t)[name] for t in tables]) for name in vars(tables[0])}
