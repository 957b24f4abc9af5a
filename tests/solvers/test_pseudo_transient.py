"""Pseudo-transient steps find the cavity's states that Newton's method from rest does not."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import LinearOperator, eigs, splu

from hpcrom.equations.build import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.solvers.nonlinear.pseudo_transient import pseudo_transient
from hpcrom.study.loader import load_study

# Gr, then u_x(0.7, 0.7) and the L2 norm from a separate code on finer meshes.
ONE_ROLL = 12e3, -43.387, 104.456
TWO_ROLLS = 32e3, -103.30, 207.356
THREE_ROLLS = 97e3, -377.25, 561.375


@cache
def cavity(columns, rows, order):
    sizes = [f"mesh.x.cells={columns // 2}", f"mesh.y.cells={rows // 2}", f"elements.order={order}"]
    return FullOrderSystem(build_problem(load_study("cavity", sizes), MPI.COMM_SELF))


def follow(system, state, *values):
    for value in values:
        state = newton(system, state, np.array([value]), 1e-9)
    return state


def matches(system, state, reference, tolerance):
    values = system.outputs(state, np.array(reference[:1]))
    return [values["ux"], values["norm"]] == pytest.approx(reference[1:], rel=tolerance)


def test_newton_from_rest_gives_one_roll():
    system = cavity(16, 6, 4)
    state = follow(system, np.zeros(system.model.space.owned), 4e3, 8e3, 12e3)
    assert matches(system, state, ONE_ROLL, 2e-3)


@pytest.mark.parametrize(
    ("mesh", "tolerance"), [((12, 4, 4), 5e-2), ((16, 6, 4), 2e-3), ((16, 6, 6), 1e-4)]
)
def test_stream_function_guesses_reach_two_and_three_rolls(mesh, tolerance):
    system = cavity(*mesh)
    for name, reference in (("two-roll", TWO_ROLLS), ("three-roll", THREE_ROLLS)):
        branch = load_study("cavity", []).branches.named[name]
        point = np.array([branch.start])
        system.solver.meter.counts.clear()
        state = pseudo_transient(system, system.interpolate(branch.guess, point), point, 1e-9)
        assert system.solver.meter.counts.total() <= 20
        assert matches(system, follow(system, state, reference[0]), reference, tolerance)


def leading_mode(system, state, mu):
    """By ARPACK, with a shift inside the unstable half-plane."""
    system.solver.factorize(state, mu)
    jacobian, inertia = (
        csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.size)
        for matrix in (system.solver.matrix, system.model.inertia(mu))
    )
    lu = splu((jacobian + 200 * inertia).tocsc())
    operator = LinearOperator(jacobian.shape, lambda vector: lu.solve(inertia @ vector))
    values, vectors = eigs(operator, 8, v0=system.unknowns.random(0), tol=1e-8)
    rates = 200 - 1 / values
    oscillating = np.flatnonzero(rates.imag > 1)
    leading = oscillating[rates[oscillating].real.argmax()]
    assert rates[leading].real > 0
    return vectors[:, leading]


def escapes(grashof, share, phases, reference):
    """For each phase, whether a push of the one-roll state leads to the reference's branch."""
    system, mu = cavity(16, 6, 4), np.array([grashof])
    norm, weights = system.unknowns.norm, system.unknowns.dynamic_weights
    state = follow(system, np.zeros(len(weights)), *np.geomspace(3e3, grashof, 14))
    assert not matches(system, follow(system, state, reference[0]), reference, 1e-2)
    mode = leading_mode(system, state, mu)
    mode *= np.exp(-0.5j * np.angle(mode @ (weights * mode)))  # ARPACK's phase is arbitrary.
    for phase in np.arange(phases) * np.pi / phases:
        push = (np.exp(1j * phase) * mode).real
        end = pseudo_transient(system, state + share * norm(state) / norm(push) * push, mu, 1e-9)
        yield matches(system, follow(system, end, reference[0]), reference, 2e-3)


@pytest.mark.slow
def test_a_push_by_a_quarter_finds_two_rolls_at_some_phase():
    assert any(escapes(35e3, 0.25, 8, TWO_ROLLS))


@pytest.mark.slow
def test_a_push_by_a_half_finds_two_rolls_at_every_phase():
    assert all(escapes(35e3, 0.5, 4, TWO_ROLLS))


def test_a_push_by_a_quarter_finds_three_rolls_at_every_phase():
    assert all(escapes(97e3, 0.25, 4, THREE_ROLLS))
