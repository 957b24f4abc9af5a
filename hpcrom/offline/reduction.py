"""From a projection to a cluster of the online model, on any leading part of its modes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcrom.offline.bases import LocalBasis
from hpcrom.online.data import Cluster
from hpcrom.online.system import System
from hpcrom.parallel.records import Store
from hpcrom.study.domain import Array


@dataclass(frozen=True)
class Projection:
    """The small arrays of a record of `project`. `readings` are the estimate, then each output."""

    basis: LocalBasis
    recipes: Array
    equations: Array
    readings: list[Array]
    recovery: Array
    measured: Array

    @classmethod
    def read(cls, store: Store, key: str, basis: LocalBasis, outputs: int) -> Projection:
        names = ["estimate", *(f"output-{i}" for i in range(outputs))]
        arrays = store.read(key, "recipes", "equations", "recovery", "measured", *names).vectors
        readings = [arrays[name] for name in names]
        return cls(
            basis,
            arrays["recipes"],
            arrays["equations"],
            readings,
            arrays["recovery"],
            arrays["measured"],
        )

    @property
    def size(self) -> int:
        return int(self.recipes.shape[1])


def reduce(
    projection: Projection,
    size: int,
    coordinates: Array,
    imposed: Array,
    lifting: Array,
    theta: Array,
) -> Cluster:
    """Turn the first `size` modes into lifts, which carry the boundary values, and the rest.

    `coordinates` are the L2 coordinates of all snapshots, `imposed` those of their boundary values,
    and `lifting` gives the latter from theta. `theta` is that of the basis's reference.
    """
    members, recipes = projection.basis.members, projection.recipes[:, :size]
    frame, triangle = np.linalg.qr(coordinates[:, members] @ recipes)
    unmix = np.linalg.inv(triangle)
    left, values, right = np.linalg.svd(imposed[members].T @ recipes @ unmix)
    lifts = len(values)
    lift = (left[:, :lifts] / values).T @ lifting.T
    mixing = np.zeros((1 + projection.size, 1 + size))
    mixing[0, 0], mixing[1 : 1 + size, 1:] = 1, unmix @ right.T

    def turned(tensor: Array) -> Array:
        return np.asarray(mixing.T @ tensor @ mixing)

    tests = mixing[1:, 1 + lifts :]
    equations = np.einsum("ri,qrjk->qijk", tests, turned(projection.equations))
    readings = [_fewest(turned(rows)) for rows in projection.readings]
    ends = np.cumsum([0, *(rows.shape[1] for rows in readings)])
    inside = (frame @ right.T).T @ coordinates
    outside = np.linalg.norm(coordinates - frame @ right.T @ inside, axis=0)
    reference = np.append(1, inside[:, projection.basis.reference])
    jacobian = System(equations, lift, size - lifts).jacobians(theta[None], reference[None])[0]
    equations = np.einsum("ir,qrjk->qijk", np.linalg.inv(jacobian), equations)
    return Cluster(
        System(np.concatenate([equations, *readings], axis=1), lift, size - lifts),
        np.column_stack([ends[:-1], ends[1:]]),
        np.column_stack([np.ones(len(outside)), inside.T, outside]),
        projection.basis.singular_values,
        mixing[1 : 1 + size],
        turned(projection.recovery),
    )


def _fewest(rows: Array) -> Array:
    """Linear rows with the same 2-norm, no more of them than there are modes."""
    size = rows.shape[2] - 1
    if rows.shape[1] <= max(size, 1) or np.count_nonzero(rows) > np.count_nonzero(
        rows[0, :, 0, 1:]
    ):
        return rows
    fewer = np.zeros_like(rows[:, : max(size, 1)])
    fewer[0, :size, 0, 1:] = np.linalg.qr(rows[0, :, 0, 1:], mode="r")
    return fewer
