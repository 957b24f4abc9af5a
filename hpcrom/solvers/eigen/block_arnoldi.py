"""Arnoldi's method on a block of vectors, for eigenvectors that are roughly known already.

A direct solver applies T to ten vectors in the time of two or three. Each step adds the images of
the last block to the orthonormal basis V, and the Ritz pairs are those of H = V^T T V.
"""

from typing import NamedTuple

import numpy as np

from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array

_DEPENDENT = 1e-13
"""What Gram-Schmidt leaves of a vector below this share is round-off."""


class RitzPairs(NamedTuple):
    """Approximate eigenpairs T x = theta x, by falling |theta|.

    Attributes:
        values: theta, complex.
        residuals: |T x - theta x| / |theta| for each unit vector x.
        coordinates: those of each x in the basis, as rows.
    """

    values: np.ndarray
    residuals: Array
    coordinates: np.ndarray


class BlockArnoldi:
    """The block Krylov space of a real operator T on states. All methods are collective.

    Lengths and angles are those of the `balancing`.
    """

    def __init__(self, balancing: Balancing, apply: LinearMap, starts: Array, steps: int) -> None:
        """`starts` are the coordinates of the first block, as rows. There is room for `steps`."""
        self._balancing = balancing
        self._apply = apply
        self._comm = balancing.unknowns.comm
        self._basis = np.empty(((steps + 1) * len(starts), starts.shape[1]))
        self._images: list[Array] = []  # T V, as whole states.
        self._hessenberg = np.zeros((len(self._basis), len(self._basis)))
        self._size = 0
        self._append(starts)

    def step(self) -> None:
        """Applies T to the vectors that have no image yet, and adds their images to the basis."""
        first = len(self._images)
        block = self._basis[first : self._size]
        if len(block):
            images = self._apply(np.array([self._balancing.state(x) for x in block]))
            self._images += list(images)
            coordinates = np.array([self._balancing.coordinates(image) for image in images])
            self._hessenberg[:, first : first + len(block)] = self._append(coordinates)

    def ritz(self) -> RitzPairs:
        """Returns the Ritz pairs in the span of those vectors that have an image."""
        m = len(self._images)
        values, vectors = np.linalg.eig(self._hessenberg[:m, :m])
        residuals = np.linalg.norm(self._hessenberg[m:, :m] @ vectors, axis=0)
        order = np.argsort(-np.abs(values), kind="stable")
        order = order[values[order] != 0]
        values = values[order] + 0j
        return RitzPairs(values, residuals[order] / np.abs(values), vectors.T[order] + 0j)

    def images(self, coordinates: np.ndarray) -> np.ndarray:
        """Returns T x, as rows of complex states, for these rows of a Ritz vector's coordinates.

        Unlike x, they hold the fields that have no time derivative.
        """
        images = np.array(self._images)
        return np.asarray(coordinates.real @ images + 1j * (coordinates.imag @ images))

    def _append(self, vectors: Array) -> Array:
        """Extends the basis by these rows, and returns their coordinates in it as columns.

        This is block Gram-Schmidt, twice. Each pass takes the old basis off the whole block, and
        then makes the block orthonormal within itself.
        """
        old = self._basis[: self._size]
        lengths = np.sqrt(allreduce(self._comm, np.einsum("kn,kn->k", vectors, vectors)))
        along_old = np.zeros((len(old), len(vectors)))
        along_new = np.diag(lengths)
        block: Array = vectors * reciprocal(lengths)[:, None]
        for _ in range(2):
            products = allreduce(self._comm, old @ block.T)
            block -= products.T @ old
            along_old += products @ along_new
            block, triangle = self._orthonormalized(block)
            along_new = triangle @ along_new
        self._basis[self._size : self._size + len(block)] = block
        self._size += len(block)
        unused = np.zeros((len(self._basis) - self._size, len(vectors)))
        return np.vstack([along_old, along_new, unused])

    def _orthonormalized(self, block: Array) -> tuple[Array, Array]:
        """Returns Q and R with block = R^T Q, by Gram-Schmidt. It overwrites the block.

        No row is longer than 1, and one that is only round-off gives no row of Q.
        """
        triangle = np.zeros((len(block), len(block)))
        count = 0
        for vector, column in zip(block, triangle.T, strict=True):
            column[:count] = allreduce(self._comm, block[:count] @ vector)
            vector -= column[:count] @ block[:count]
            remainder = float(np.sqrt(allreduce(self._comm, vector @ vector)))
            if remainder > _DEPENDENT:
                block[count] = vector / remainder
                column[count] = remainder
                count += 1
        return block[:count], triangle[:count]
