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
    """The small arrays of a record of `project`.

    Attributes:
        readings: the rows of the estimate, then of each output.
        estimates, variations: for each field, the rows of its error and of |u - offset|.
    """

    basis: LocalBasis
    recipes: Array
    equations: Array
    readings: list[Array]
    recovery: Array
    norm: Array
    estimates: Array
    variations: list[Array]
    measured: Array

    @classmethod
    def read(
        cls, store: Store, key: str, basis: LocalBasis, outputs: int, primal: list[bool]
    ) -> Projection:
        """`primal` says of each field whether it counts in the public error."""
        results = [f"output-{i}" for i in range(outputs)]
        variations = [f"variation-{i}" for i in range(len(primal))]
        plain = "recipes", "equations", "recovery", "norm", "estimates", "measured"
        arrays = store.read(key, *plain, *results, *variations).vectors
        return cls(
            basis,
            readings=[arrays["estimates"][primal].sum(axis=0), *(arrays[n] for n in results)],
            variations=[arrays[name] for name in variations],
            **{name: arrays[name] for name in plain},
        )

    def field_norms(self, field: int, theta: Array, amplitudes: Array) -> tuple[Array, Array]:
        """The estimated error of one field and its |u - offset|, from the leading amplitudes."""
        n, none = amplitudes.shape[1], np.empty((0, theta.shape[1]))
        error, variation = (
            np.linalg.norm(System(rows[:, :, :n, :n], none, 0).read(theta, amplitudes), axis=1)
            for rows in (self.estimates[field], self.variations[field])
        )
        return error, variation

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

    `coordinates` are the L2 coordinates of all snapshots, then of the critical states. `imposed`
    are those of the snapshots' boundary values, and `lifting` gives the latter from theta.
    `theta` is that of the basis's reference.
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
        mixing[: 1 + size],
        turned(projection.recovery),
        np.linalg.qr(projection.norm @ mixing, mode="r"),
    )


def _fewest(rows: Array) -> Array:
    """Linear rows with the same 2-norm, no more of them than it takes."""
    size = rows.shape[2]
    if rows.shape[1] == 1 or np.count_nonzero(rows) > np.count_nonzero(rows[0, :, 0]):
        return rows
    first = 0 if rows[0, :, 0, 0].any() or size == 1 else 1
    triangle = np.linalg.qr(rows[0, :, 0, first:], mode="r")
    fewer = np.zeros_like(rows[:, : len(triangle)])
    fewer[0, :, 0, first:] = triangle
    return fewer
