"""Validation without equations: each of some snapshots is predicted from the others."""

import numpy as np

from hpcrom.errors import InputError
from hpcrom.reduction.imported.scattered import hull_region
from hpcrom.rom.data import ModelData
from hpcrom.rom.query.guess import plain_guess
from hpcrom.workflows.summary import HeldOut

_HELD_OUT = 40
"""For each branch, at most. Each costs a new interpolant."""


def leave_one_out(data: ModelData) -> list[HeldOut]:
    """The error at snapshots that are left out of the interpolation, though not of the bases."""
    snapshots, floors, checks = data.snapshots, data.floors, []
    scaled = data.domain.to_scaled(snapshots.points)
    for number, branch in enumerate(data.branches):
        mine = np.flatnonzero(snapshots.branches == number)
        for i in mine[:: int(np.ceil(len(mine) / _HELD_OUT))]:
            rest, k = mine[mine != i], int(snapshots.clusters[i])
            try:
                region = hull_region(branch.name, scaled[rest])
            except InputError:
                continue
            if region.contains(scaled[[i]])[0]:
                table, point = data.clusters[k].coordinates, data.domain.named(snapshots.points[i])
                guess = plain_guess(region, scaled[rest], table[rest], floors.state)
                miss = np.append(guess(scaled[[i]])[0][0, :-1], 0) - table[i]
                error = np.linalg.norm(miss) / max(np.linalg.norm(table[i, 1:]), floors.norm)
                checks.append(HeldOut(point, branch.name, k, float(error)))
    return checks
