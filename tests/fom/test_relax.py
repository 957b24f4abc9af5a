"""Pseudo-transient steps find the cavity's states that Newton's method from rest does not."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import LinearOperator, eigs, splu

from hpcrom.solvers.marching import relax
from hpcrom.solvers.newton import solve
from hpcrom.fom.problem import build_problem
from hpcrom.study.loader import load_study

# Gr, then u_x(0.7, 0.7) and the L2 norm from a separate code on finer meshes.
ONE_ROLL = 12e3, -43.387, 104.456
TWO_ROLLS = 32e3, -103.30, 207.356
THREE_ROLLS = 97e3, -377.25, 561.375


@cache
def cavity(columns, rows, order):
    sizes = [f"mesh.x.cells={columns // 2}", f"mesh.y.cells={rows // 2}", f"elements.order={order}"]
    return build_problem(load_study("cavity", sizes), MPI.COMM_SELF)


def follow(problem, state, *values):
    for value in values:
        state = solve(problem.lu, state, problem.model.theta(np.array([value])), 1e-9)
    return state


def matches(problem, state, reference, tolerance):
    values = problem.measure(state, np.array(reference[:1]))
    return [values["ux"], values["norm"]] == pytest.approx(reference[1:], rel=tolerance)


def test_newton_from_rest_gives_one_roll():
    problem = cavity(16, 6, 4)
    state = follow(problem, np.zeros(problem.model.space.owned), 4e3, 8e3, 12e3)
    assert matches(problem, state, ONE_ROLL, 2e-3)


@pytest.mark.parametrize(
    ("mesh", "tolerance"), [((12, 4, 4), 5e-2), ((16, 6, 4), 2e-3), ((16, 6, 6), 1e-4)]
)
def test_stream_function_guesses_reach_two_and_three_rolls(mesh, tolerance):
    problem = cavity(*mesh)
    for name, reference in (("two-roll", TWO_ROLLS), ("three-roll", THREE_ROLLS)):
        branch = problem.study.branches.described[name]
        point = np.array([branch.start])
        problem.lu.counts.clear()
        state = relax(
            problem.lu, problem.interpolate(branch.guess, point), problem.model.theta(point), 1e-9
        )
        assert problem.lu.counts.total() <= 20
        assert matches(problem, follow(problem, state, reference[0]), reference, tolerance)


def leading_mode(problem, state, theta):
    """By ARPACK, with a shift inside the unstable half-plane."""
    problem.model.assemble(problem.lu.matrix, state, theta)
    jacobian, inertia = (
        csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.size)
        for matrix in (problem.lu.matrix, problem.model.inertia)
    )
    lu = splu((jacobian + 200 * inertia).tocsc())
    operator = LinearOperator(jacobian.shape, lambda vector: lu.solve(inertia @ vector))
    values, vectors = eigs(operator, 8, v0=problem.model.noise(0), tol=1e-8)
    rates = 200 - 1 / values
    oscillating = np.flatnonzero(rates.imag > 1)
    leading = oscillating[rates[oscillating].real.argmax()]
    assert rates[leading].real > 0
    return vectors[:, leading]


def escapes(grashof, share, phases, reference):
    """For each phase, whether a push of the one-roll state leads to the reference's branch."""
    problem = cavity(16, 6, 4)
    model, theta = problem.model, problem.model.theta(np.array([grashof]))
    state = follow(problem, np.zeros(model.space.owned), *np.geomspace(3e3, grashof, 14))
    assert not matches(problem, follow(problem, state, reference[0]), reference, 1e-2)
    mode = leading_mode(problem, state, theta)
    mode *= np.exp(-0.5j * np.angle(mode @ (model.weights * mode)))  # ARPACK's phase is arbitrary.
    for phase in np.arange(phases) * np.pi / phases:
        push = (np.exp(1j * phase) * mode).real
        end = relax(
            problem.lu, state + share * model.norm(state) / model.norm(push) * push, theta, 1e-9
        )
        yield matches(problem, follow(problem, end, reference[0]), reference, 2e-3)


def test_a_push_by_a_quarter_finds_two_rolls_at_some_phase():
    assert any(escapes(35e3, 0.25, 8, TWO_ROLLS))


def test_a_push_by_a_half_finds_two_rolls_at_every_phase():
    assert all(escapes(35e3, 0.5, 4, TWO_ROLLS))


def test_a_push_by_a_quarter_finds_three_rolls_at_every_phase():
    assert all(escapes(97e3, 0.25, 4, THREE_ROLLS))
