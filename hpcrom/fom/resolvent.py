"""The shift-and-invert operator T = (J + s M)^-1 M, for a real or a complex shift s.

A disturbance that grows as exp(rate t) is an eigenvector of T, with the value 1 / (s - rate).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from hpcrom.fom.linear import Factorization
from hpcrom.fom.terms import multiply
from hpcrom.study.domain import Array

Operator = Callable[[np.ndarray], np.ndarray]


@contextmanager
def resolvent(lu: Factorization, state: Array, theta: Array, shift: complex) -> Iterator[Operator]:
    """Collective. T, as a map of real states for a real shift, and else of complex ones."""
    model = lu.model
    if not shift.imag:
        lu.at(state, theta, shift.real)
        yield lambda vector: lu.solve(multiply(model.inertia, vector))
        return
    lu.label = None
    model.assemble(lu.matrix, state, theta, shift.real)
    solver = lu.sibling(_real_form(lu.matrix, model.inertia, shift.imag))

    def apply(vector: np.ndarray) -> np.ndarray:
        parts = multiply(model.inertia, np.array([vector.real, vector.imag]))
        return solver.solve(parts.T.ravel()).view(complex)

    try:
        solver.factorize()
        yield apply
    finally:
        solver.destroy()


def _real_form(real: PETSc.Mat, mass: PETSc.Mat, frequency: float) -> PETSc.Mat:
    """real + i frequency mass, with each entry a + ib as the block [[a, -b], [b, a]]."""
    (owned, size), _ = real.getSizes()
    first, second = (
        sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=(owned, size))
        for matrix in (real, mass)
    )
    turn = np.array([[0, -frequency], [frequency, 0]])
    blocks = (sparse.kron(first, sparse.eye(2), "csr") + sparse.kron(second, turn, "csr")).tocsr()
    blocks.sort_indices()
    csr = blocks.indptr.astype(PETSc.IntType), blocks.indices.astype(PETSc.IntType), blocks.data
    return PETSc.Mat().createAIJ(((2 * owned, 2 * size),) * 2, csr=csr, comm=real.comm)
