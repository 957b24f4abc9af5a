"""Where the Jacobian is singular between two points, from a factorization at one of them.

Let J be the Jacobian that is factorized, and J1 that at another point. The matrix J + s (J1 - J) is
singular where 1 / s is an eigenvalue of the pencil

    P = J^-1 (J - J1).

So each real eigenvalue above 1 stands for one singular point between the two, and for one change in
the sign of the determinant. Everything here is collective.

A point is x = (u, lam), the state and the continuation parameter. A vector of shape (owned,) is
this rank's part of a state. The eigenvalue iterations run in *balanced* coordinates, in which each
field of the state is rescaled so that P couples the fields evenly.
"""

import numpy as np

from hpcrom.continuation.stepping.slice_system import SliceSystem
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.eigen.arnoldi import Arnoldi
from hpcrom.solvers.eigen.krylov_schur import rightmost
from hpcrom.solvers.linear.interface import MODE
from hpcrom.study.domain import Array

_SEED = 3
"""The seed of the random start vectors. Any will do."""
_MAX_ARNOLDI_STEPS = 30
"""If so many steps have not ruled out an eigenvalue above 1, it is cheaper to compute them."""
_RISK = 1e-3
"""A mode goes unseen only if the random start held less than this part of its expected share."""
_COUNTED = 4
"""So many eigenvalues are computed to count the singular points in one step."""
_COLD_TOLERANCE = 1e-3
"""From a random start the eigenvalues only aim a secant, or are compared with 1."""
_COLD_SUBSPACE = 12
"""The Krylov vectors from a random start, besides two for each eigenvalue."""
_WARM_TOLERANCE = 1e-4
_WARM_SUBSPACE = 5
"""From a known mode the bracket is short, and the wanted eigenvalue stands far out."""
_REAL = 1e-3
"""Round-off may split a double eigenvalue into a complex pair, by up to this share of it."""
_POWER_STEPS = 3
"""They give the second eigenvalue to its order of magnitude, which is all that is needed."""


class Pencil:
    """P, for the present factorization and the `other` point x = (u, lam)."""

    def __init__(self, system: SliceSystem, other: Array) -> None:
        self._slice = system
        self._unknowns = system.unknowns
        self._state = other[:-1]
        self._mu = system.mu(other[-1])

    def __call__(self, v: Array) -> Array:
        """P v."""
        solver = self._slice.solver
        there = self._slice.system.jacobian_action(self._state, self._mu, v)
        return solver.solve(solver.multiply(v) - there, tolerance=MODE)

    def singular_points(self) -> int:
        """The number of real eigenvalues above 1, among the _COUNTED rightmost ones.

        If those hold all above 1, that is how often J + s (J1 - J) is singular for 0 < s < 1.
        """
        if self._has_none_above_one():
            return 0
        values, _ = self.eigenpairs(_COUNTED)
        return int(np.count_nonzero(values > 1))

    def eigenpairs(self, count: int, start: Array | None = None) -> tuple[Array, Array]:
        """The positive real ones among the `count` rightmost eigenvalues, and their vectors.

        The vectors are rows, (found, owned). `start` is close to the first, if it is given, and
        then only that one should be asked for.
        """
        unknowns = self._unknowns
        if start is None:
            tolerance = _COLD_TOLERANCE
            subspace = _COLD_SUBSPACE + 2 * count
            start = self._slice.solver.solve(unknowns.random(_SEED) * unknowns.free, tolerance=MODE)
        else:
            tolerance = _WARM_TOLERANCE
            subspace = _WARM_SUBSPACE
        balancing = self._balancing()
        values, vectors = rightmost(balancing, self, self(start), count, tolerance, subspace)
        real = np.abs(values.imag) < _REAL * values.real
        modes = [balancing.state(x.real + x.imag) for x in vectors[real]]
        return values[real].real, np.array(modes)

    def second_eigenvalue(self, mode: Array) -> float:
        """Roughly the eigenvalue of largest modulus apart from that of the eigenvector `mode`.

        It comes from a few steps of the power method, in which `mode` is projected out.
        """
        balancing = self._balancing()

        def dot(a: Array, b: Array) -> float:
            return float(allreduce(self._unknowns.comm, a @ b))

        deflated = balancing.coordinates(mode)
        x = balancing.random(_SEED)
        value = 0.0
        for _ in range(_POWER_STEPS):
            image = balancing.coordinates(self(balancing.state(x)))
            image -= dot(image, deflated) / dot(deflated, deflated) * deflated
            value = float(np.copysign(dot(image, image) ** 0.5, dot(image, x)))
            x = image / (value or 1)
        return value

    def _balancing(self) -> Balancing:
        """Coordinates in which the units of the fields do not skew P."""
        return Balancing.of(self._unknowns, self._unknowns.carried, self)

    def _has_none_above_one(self) -> bool:
        """Whether a few steps of Arnoldi's method rule out any real eigenvalue above 1.

        Converging the rightmost ones would take ten times as many steps, since they lie in a
        cluster. Instead, the Hessenberg matrix tells by what factor the steps would have amplified
        a mode with a given eigenvalue. If that gain is large and no such mode has shown, there is
        none. Right of all Ritz values the gain only grows, so it is taken at 1.

        A random start of n entries holds about 1 / sqrt(n) of each mode, so the gain must exceed
        sqrt(n) / _RISK. An invariant Krylov space is proof too. False means only that such an
        eigenvalue has not been ruled out.
        """
        comm = self._unknowns.comm
        balancing = self._balancing()
        size = int(allreduce(comm, len(balancing.factors)))

        def balanced(x: Array) -> Array:
            return balancing.coordinates(self(balancing.state(x)))

        arnoldi = Arnoldi(balanced, balancing.random(_SEED), comm, min(_MAX_ARNOLDI_STEPS, size))
        while arnoldi.size < arnoldi.limit:
            arnoldi.extend(2)
            values, residuals, _ = arnoldi.ritz()
            if (values.real - residuals).max() >= 1:
                break
            if values.real.max() < 1:
                with np.errstate(all="ignore"):
                    gain = arnoldi.christoffel().gain(np.ones(1), last=True)[0]
                if arnoldi.invariant or gain > size**0.5 / _RISK:
                    return True
        return False
