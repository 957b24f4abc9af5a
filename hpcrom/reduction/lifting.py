"""Lifting: how a basis of snapshots meets boundary values that change with the parameters.

The prescribed data are the boundary values, and any source in a constraint. They are linear in the
coefficients theta(mu), and have a few independent coordinates, d = theta E. A mode is a combination
of snapshots, so its own d is the same combination of theirs. Let V be an orthonormal basis, let the
columns of D be the d of its modes, and let

    D = Y [S, 0] Z^T

be the singular value decomposition. Then the first columns of V Z are the lifts, with the
prescribed amplitudes G theta = S^-1 Y^T d. The others have d = 0, and their amplitudes are the
unknowns.
"""

from dataclasses import dataclass

import numpy as np

from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.study.domain import Array

_GRAM_ROUND_OFF = 1e-13
"""A Gram matrix keeps no eigenvalue below this share of its largest."""
_UNREACHED = 1e-10
"""A direction of the data in which the snapshots vary by less than this share gets no lift."""


@dataclass(frozen=True)
class LiftedBasis:
    """Orthonormal modes, of which the first are the lifts.

    Attributes:
        modes: (coordinates, modes).
        combination: (given modes, modes): each as a combination of the modes before lifting.
        lift: G, (lifts, coefficients), from theta to the amplitudes of the lifts.
    """

    modes: Array
    combination: Array
    lift: Array


def data_coordinates(comm: Comm, data: Array, theta: Array) -> Array:
    """Collective. Returns E, (coefficients, lifts), for the prescribed vector theta @ data.

    `data` is (coefficients, owned), and `theta` has a row for each snapshot. Over these rows the
    coordinates theta E are orthonormal, so a basis needs that many modes to meet the data.
    """
    sizes = np.sqrt(allreduce(comm, np.einsum("qn,qn->q", data, data)))
    data = data / np.where(sizes > 0, sizes, 1)[:, None]
    values, vectors = np.linalg.eigh(allreduce(comm, data @ data.T))
    independent = values > _GRAM_ROUND_OFF * values.max()
    # theta @ mapping are the coordinates of the data in an orthonormal basis.
    mapping = sizes[:, None] * vectors[:, independent] * np.sqrt(values[independent])
    _, spread, right = np.linalg.svd(theta @ mapping, full_matrices=False)
    reached = spread > _UNREACHED * spread[:1]
    lifting = mapping @ right[reached].T / spread[reached]
    # The SVD's round-off is relative to its largest value, and the division magnifies it where the
    # data differ greatly in size. One pass of Cholesky QR makes the coordinates orthonormal again.
    coordinates = theta @ lifting
    return np.linalg.solve(np.linalg.cholesky(coordinates.T @ coordinates), lifting.T).T


def lift_basis(modes: Array, imposed: Array, lifting: Array) -> LiftedBasis:
    """Orthonormalizes the `modes`, (coordinates, modes), and rotates the lifts to the front.

    `imposed`, (lifts, modes), holds the d of each mode, and `lifting` is E.
    """
    orthonormal, triangle = np.linalg.qr(modes)
    inverse = np.linalg.inv(triangle)
    y, s, z_transposed = np.linalg.svd(imposed @ inverse)
    lift = (y[:, : len(s)] / s).T @ lifting.T
    return LiftedBasis(orthonormal @ z_transposed.T, inverse @ z_transposed.T, lift)
