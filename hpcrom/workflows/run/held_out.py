"""Validation without equations: each of some snapshots is predicted from the others."""

import math

import numpy as np

from hpcrom.errors import InputError
from hpcrom.formats.summary import HeldOut
from hpcrom.reduction.imported.scattered import hull_region
from hpcrom.rom.data import ModelData
from hpcrom.rom.query.guess import plain_guess
from hpcrom.study.domain import Indices

_MOST_HELD_OUT = 40
"""The most for each branch. Each costs a new interpolant."""


def leave_one_out(data: ModelData) -> list[HeldOut]:
    """Returns the error at snapshots that are left out of the interpolation, but not the bases."""
    snapshots = data.snapshots
    checks = []
    for number, branch in enumerate(data.branches):
        on_branch = np.flatnonzero(snapshots.branches == number)
        stride = math.ceil(len(on_branch) / _MOST_HELD_OUT)
        for i in on_branch[::stride].tolist():
            error = _interpolation_error(data, branch.name, i, on_branch[on_branch != i])
            if error is not None:
                point = data.domain.named(snapshots.points[i])
                checks.append(HeldOut(point, branch.name, int(snapshots.clusters[i]), error))
    return checks


def _interpolation_error(data: ModelData, branch: str, i: int, others: Indices) -> float | None:
    """Returns the relative error with which the `others` interpolate snapshot i.

    It is None if the snapshot lies outside their convex hull, where the model gives no answer.
    """
    scaled = data.domain.to_scaled(data.snapshots.points)
    try:
        region = hull_region(branch, scaled[others])
    except InputError:
        return None
    if not region.contains(scaled[[i]])[0]:
        return None
    # A row holds a 1, a snapshot's amplitudes, and last the norm of what the basis misses of it.
    table = data.clusters[data.snapshots.clusters[i]].coordinates
    interpolant = plain_guess(region, scaled[others], table[others], data.floors.state)
    amplitudes = interpolant(scaled[[i]])[0][0, :-1]
    difference = np.append(amplitudes, 0) - table[i]
    return float(np.linalg.norm(difference) / max(np.linalg.norm(table[i, 1:]), data.floors.norm))
