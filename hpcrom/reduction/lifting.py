"""Lifting: how a basis of snapshots meets boundary values that change with the parameters.

What the data prescribe, the boundary values and any source in a constraint, is linear in theta. It
has a few independent coordinates, d = theta E. A mode is a combination of snapshots, so its own d
is the same combination of theirs. Let V be an orthonormal basis, D the d of its modes, and

    D = Y [S, 0] Z^T

their singular value decomposition. Then the first columns of V Z are the lifts, with the prescribed
amplitudes G theta = S^-1 Y^T d. The others have d = 0, and their amplitudes are the unknowns.
"""

from dataclasses import dataclass

import numpy as np

from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.study.domain import Array


@dataclass(frozen=True)
class LiftedBasis:
    """Orthonormal modes, of which the first are the lifts.

    Attributes:
        modes: (coordinates, modes).
        combination: (given modes, modes), which makes them of the given ones.
        lift: G, (lifts, coefficients), from theta to the amplitudes of the lifts.
    """

    modes: Array
    combination: Array
    lift: Array


def data_coordinates(comm: Comm, data: Array, theta: Array) -> Array:
    """Collective. E, (coefficients, lifts), for the prescribed vector theta @ data.

    `data` is (coefficients, owned), and `theta` has a row for each snapshot. Over these rows the
    coordinates theta E are orthonormal, so a basis needs that many modes to meet the data.
    """
    sizes = np.sqrt(allreduce(comm, np.einsum("qn,qn->q", data, data)))
    data = data / np.where(sizes > 0, sizes, 1)[:, None]
    values, vectors = np.linalg.eigh(allreduce(comm, data @ data.T))
    independent = values > 1e-13 * values.max()  # A Gram matrix keeps no more digits.
    mapping = sizes[:, None] * vectors[:, independent] * np.sqrt(values[independent])
    _, spread, right = np.linalg.svd(theta @ mapping, full_matrices=False)
    reached = spread > 1e-10 * spread[:1]
    return np.asarray(mapping @ right[reached].T / spread[reached])


def lift_basis(modes: Array, imposed: Array, lifting: Array) -> LiftedBasis:
    """Of `modes`, (coordinates, modes), whose d are `imposed`, (lifts, modes). `lifting` is E."""
    orthonormal, triangle = np.linalg.qr(modes)
    inverse = np.linalg.inv(triangle)
    y, s, z_transposed = np.linalg.svd(imposed @ inverse)
    lift = (y[:, : len(s)] / s).T @ lifting.T
    return LiftedBasis(orthonormal @ z_transposed.T, inverse @ z_transposed.T, lift)
