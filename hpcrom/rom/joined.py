"""One model from those of the steady states and of each family of orbits."""

from dataclasses import replace

import numpy as np

from hpcrom._files import digest
from hpcrom.rom.data import CriticalStates, ModelData, Snapshots


def joined(parts: list[ModelData]) -> ModelData:
    """The first is that of the steady states. No cluster knows another part's states."""
    if len(parts) == 1:
        return parts[0]
    counts = [
        [len(p.branches), len(p.clusters), len(p.snapshots.points), len(p.critical.scaled)]
        for p in parts
    ]
    *starts, (_, _, solved, singular) = np.cumsum([[0] * 4, *counts], axis=0).tolist()
    branches, clusters, snapshots, critical = [], [], [], []
    for family, (part, (branch, k, first, fork)) in enumerate(zip(parts, starts, strict=True)):
        for own in part.branches:
            selectors = {
                name: replace(s, clusters=s.clusters + k) for name, s in own.selectors.items()
            }
            branches.append(replace(own, selectors=selectors, family=family or None))
        rows = first + np.arange(len(part.snapshots.points))
        states = np.append(rows, solved + fork + np.arange(len(part.critical.scaled)))
        for cluster in part.clusters:
            table, calibration = np.zeros((solved + singular, cluster.coordinates.shape[1])), None
            table[states] = cluster.coordinates
            if cluster.calibration is not None:
                calibration = np.full((solved, 2), np.inf)
                calibration[rows] = cluster.calibration
            clusters.append(replace(cluster, coordinates=table, calibration=calibration))
        own_snapshots = part.snapshots
        numbers = {
            "branches": own_snapshots.branches + branch,
            "clusters": own_snapshots.clusters + k,
        }
        snapshots.append((vars(own_snapshots) | numbers).values())
        critical.append(
            (vars(part.critical) | {"branches": part.critical.branches + branch}).values()
        )
    return replace(
        parts[0],
        identity=digest([part.identity for part in parts]),
        branches=branches,
        clusters=clusters,
        snapshots=Snapshots(*map(np.concatenate, zip(*snapshots, strict=True))),
        critical=CriticalStates(*map(np.concatenate, zip(*critical, strict=True))),
    )
