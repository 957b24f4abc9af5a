"""Joins reduced models that were trained apart: that of the steady states, and those of orbits.

A family is a set of branches of periodic orbits that share a phase condition, and each family has a
model of its own. A model's snapshots are full-order solutions, and its critical states are the
solutions at bifurcations. A cluster is a group of snapshots with its own reduced basis. A branch's
selectors are the rules that choose a cluster, by its number, for given parameters.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcrom._files import digest
from hpcrom.rom.data import Branch, Cluster, CriticalStates, ModelData, Snapshots


def joined(parts: list[ModelData]) -> ModelData:
    """Return one model with the branches, clusters, snapshots and critical states of all parts.

    These are concatenated in the order of the parts, and the numbers that refer to branches and
    clusters are shifted to match. The first part holds the steady states. It supplies all other
    attributes except the identity, which is a hash of those of the parts. The branches of part
    i >= 1 get i as their `family`. A single part is returned as it is.

    A cluster's `coordinates` express the model's states in its basis, with a row for each snapshot
    and then one for each critical state. They are enlarged to the states of the joined model, with
    zero rows for those of the other parts.
    """
    if len(parts) == 1:
        return parts[0]
    snapshot_starts = np.cumsum([0, *(len(part.snapshots.points) for part in parts)])
    critical_starts = np.cumsum([snapshot_starts[-1], *(len(p.critical.scaled) for p in parts)])
    branches: list[Branch] = []
    clusters: list[Cluster] = []
    snapshots: list[Snapshots] = []
    critical: list[CriticalStates] = []
    atlases = []
    for i, part in enumerate(parts):
        first_branch = len(branches)
        first_cluster = len(clusters)
        for branch in part.branches:
            selectors = {
                name: replace(selector, clusters=selector.clusters + first_cluster)
                for name, selector in branch.selectors.items()
            }
            branches.append(replace(branch, selectors=selectors, family=i or None))
        for atlas in part.atlases:
            nodes = replace(atlas.nodes, clusters=atlas.nodes.clusters + first_cluster)
            atlases.append(replace(atlas, branches=atlas.branches + first_branch, nodes=nodes))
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
        atlases=atlases,
        snapshots=Snapshots(**_stacked(snapshots)),
        critical=CriticalStates(**_stacked(critical)),
    )


def _stacked(tables: list[Snapshots] | list[CriticalStates]) -> dict[str, Any]:
    """Concatenate each array attribute over the tables, and return the results by name."""
    return {name: np.concatenate([vars(t)[name] for t in tables]) for name in vars(tables[0])}
