"""Bratu's problem on the square by pyMOR: POD, and empirical interpolation of the exponential.

The elements are hpcrom's, biquadratic, assembled here from those of an interval. The restricted
operator is two small dense products, which is the best case for pyMOR.
"""

from collections.abc import Callable

import numpy as np
from pymor.algorithms.ei import deim
from pymor.algorithms.pod import pod
from pymor.algorithms.projection import project
from pymor.operators.ei import EmpiricalInterpolatedOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.solvers.newton import NewtonSolver
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu


class Source(Operator):
    """u -> -lambda tests exp(values u). `values` evaluates at the quadrature points."""

    linear = False

    def __init__(self, tests, values):
        self.tests, self.values, self.parameters_own = tests, values, {"lam": 1}
        self.source, self.range = (
            NumpyVectorSpace(values.shape[1]),
            NumpyVectorSpace(tests.shape[0]),
        )

    def apply(self, U, mu=None):
        heat = np.exp(self.values @ U.to_numpy())
        return self.range.make_array(-mu["lam"] * (self.tests @ heat))

    def jacobian(self, U, mu=None):
        heat = np.exp(self.values @ U.to_numpy()[:, 0])
        return NumpyMatrixOperator(-mu["lam"] * (self.tests * heat) @ self.values)

    def restricted(self, dofs):
        tests = self.tests[dofs]
        points = np.unique(tests.indices)
        values = self.values[points]
        needed = np.unique(values.indices)
        return Source(tests[:, points].toarray(), values[:, needed].toarray()), needed


class Bratu:
    """The unknowns are the inner nodes of a grid of (2 cells + 1)^2, row by row."""

    def __init__(self, cells: int) -> None:
        s, w = np.polynomial.legendre.leggauss(4)
        shapes = np.column_stack([s * (s - 1) / 2, 1 - s**2, s * (s + 1) / 2])
        slopes = np.column_stack([s - 0.5, -2 * s, s + 0.5]) * 2 * cells
        tables = np.zeros((2, 4 * cells, 2 * cells + 1))
        for cell in range(cells):
            tables[:, 4 * cell : 4 * cell + 4, 2 * cell : 2 * cell + 3] = shapes, slopes
        b, d = map(sparse.csr_array, tables[:, :, 1:-1])
        weights = sparse.diags_array(np.tile(w, cells) / (2 * cells))
        m, k = b.T @ weights @ b, d.T @ weights @ d
        self.mass, self.stiffness = sparse.kron(m, m), sparse.kron(m, k) + sparse.kron(k, m)
        tests = sparse.csr_array(sparse.kron(b.T @ weights, b.T @ weights))
        self.source = Source(tests, sparse.csr_array(sparse.kron(b, b)))

    def lower_sheet(self, lam: float) -> np.ndarray:
        """By Newton's method, which rises to it from zero."""
        u, tests, values = np.zeros(self.mass.shape[0]), self.source.tests, self.source.values
        for _ in range(30):
            heat = lam * np.exp(values @ u)
            jacobian = sparse.csc_array(self.stiffness - (tests * heat) @ values)
            u -= (step := splu(jacobian).solve(self.stiffness @ u - tests @ heat))
            if np.abs(step).max() < 1e-9:
                return u
        raise SystemExit(f"error: no solution at lambda = {lam}")

    def reduced(
        self, lams: np.ndarray, snapshots: np.ndarray, size: int, step: float
    ) -> tuple[Callable[[float], np.ndarray], np.ndarray]:
        """A query, and the modes. Newton's method starts from a spline and ends at this step."""
        states = self.source.source.from_numpy(snapshots)
        modes = pod(
            states, NumpyMatrixOperator(self.mass.tocsr()), modes=size, rtol=0, method="qr_svd"
        )[0]
        sources = self.source.apply(states, Mu(lam=1.0))
        dofs, collateral, _ = deim(
            sources, modes=size + 2, rtol=0, pod_options={"method": "qr_svd"}
        )
        interpolated = EmpiricalInterpolatedOperator(self.source, dofs, collateral, False)
        operator = project(NumpyMatrixOperator(self.stiffness.tocsr()) + interpolated, modes, modes)
        guess = CubicSpline(lams, snapshots.T @ (self.mass @ modes.to_numpy()))
        newton, zero = NewtonSolver(rtol=step, relax=1.0), operator.range.zeros()

        def query(lam: float) -> np.ndarray:
            start = operator.source.make_array(guess(lam))
            return newton.solve(operator, zero, Mu(lam=lam), start).to_numpy()[:, 0]

        return query, modes.to_numpy()
