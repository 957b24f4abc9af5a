"""The operator T = (J + s M)^-1 M, whose eigenvalues are 1 / (s - rate). All is collective.

With it come the coordinates in which its eigenvectors are measured, and the neutral modes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.eigen.adjoint import dual
from hpcrom.solvers.linear.interface import MODE, LinearMap
from hpcrom.solvers.scales import beyond, noise_of
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array


class Resolvent(NamedTuple):
    """T = (J + s M)^-1 M and (J + s M)^-T M. They take complex states only if s is complex."""

    forward: LinearMap
    transposed: LinearMap


def balancing_of(
    system: NonlinearSystem, state: Array, mu: Array, resolvent: LinearMap
) -> Balancing:
    """Balances the dynamic fields. If there are several, their sizes tell which are coupled."""
    unknowns = system.unknowns
    inside = unknowns.free & unknowns.dynamic
    sizes = None
    if np.count_nonzero(unknowns.sums(inside.astype(float))) > 1:
        sizes = beyond(noise_of(system, state, mu), unknowns.norms(state))
    return Balancing.of(unknowns, inside, resolvent, sizes=sizes)


def neutral_modes(
    system: NonlinearSystem, state: Array, mu: Array, balancing: Balancing
) -> tuple[list[Array], list[Array]]:
    """Returns the null vectors J^-1 p and J^-T g of each neutral term p g^T, with length 1."""
    pushes, gradients = system.neutral_terms(state, mu)
    if not len(pushes):
        return [], []
    right = system.solver.solve(pushes, tolerance=MODE)
    left = system.solver.solve(gradients, transpose=True, tolerance=MODE)
    return list(unit(right, balancing)), list(unit(left, dual(balancing)))


def unit(states: np.ndarray, balancing: Balancing) -> np.ndarray:
    """Returns the rows scaled to length 1 in these coordinates."""
    squares = (np.abs(states[:, balancing.inside] * balancing.factors) ** 2).sum(axis=1)
    return np.asarray(states / np.sqrt(allreduce(balancing.unknowns.comm, squares))[:, None])


def real_resolvent(system: NonlinearSystem, mu: Array, tolerance: float = MODE) -> Resolvent:
    """Returns the operators of the present factorization, with solves to this tolerance."""
    solver = system.solver
    solver.expect_many_solves()

    def apply(v: np.ndarray, *, transpose: bool) -> np.ndarray:
        return solver.solve(system.mass_action(mu, v), transpose=transpose, tolerance=tolerance)

    return Resolvent(partial(apply, transpose=False), partial(apply, transpose=True))


@contextmanager
def shifted_resolvent(
    system: NonlinearSystem, state: Array, mu: Array, shift: complex
) -> Iterator[Resolvent]:
    """Factorizes J + s M, and gives its operators."""

    def mass(v: np.ndarray) -> np.ndarray:
        return np.asarray(system.mass_action(mu, v.real) + 1j * system.mass_action(mu, v.imag))

    if shift.imag:
        with system.solver.complex_shift(state, mu, shift) as solve:
            yield Resolvent(
                lambda v: solve(mass(v)), lambda v: solve(mass(v).conj(), adjoint=True).conj()
            )
    else:
        system.solver.factorize(state, mu, shift.real)
        yield real_resolvent(system, mu)


def apply_to_complex(operator: LinearMap, states: np.ndarray, shift: complex) -> np.ndarray:
    """Applies an operator of this shift to rows of complex states, by their parts if it is real."""
    if shift.imag:
        return operator(states)
    real, imaginary = np.split(operator(np.vstack([states.real, states.imag])), 2)
    return np.asarray(real + 1j * imaginary)
