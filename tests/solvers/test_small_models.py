"""The fast ways for a small model, against the products of the assembler, one state at a time."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from ranks import on_ranks

from hpcrom.equations.build import build_problem
from hpcrom.errors import ConvergenceError
from hpcrom.fom.sparse_jacobians import SparseLinearization
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.linear.interface import MODE
from hpcrom.solvers.linear.superlu import SuperLuSolver
from hpcrom.study.loader import load_study, study_from

ROOT = Path(__file__).parents[2]
WALL = {"velocity": [0, 0]}
CHANNEL = {
    "mesh": {"x": {"edges": [0, 2], "cells": 3}, "y": {"edges": [0, 1], "cells": 2}},
    "parameters": {"G": [0.5, 3]},
    "fluid": {"viscosity": 0.1, "force": ["G", 0]},
    "boundary": {"left": {"periodic": "right"}, "bottom": WALL, "top": WALL},
}
MOVING = CHANNEL | {
    "mesh": CHANNEL["mesh"] | {"map": ["x", "y * (1 + G * x / 10)"]},
    "boundary": {"walls": WALL | {"where": "1"}},
}
STUDIES = {
    "general": lambda: load_study(ROOT / "benchmarks/problems/reactor.toml", ["mesh.x.cells=5"]),
    "conserved": lambda: load_study(ROOT / "examples/epidemic/epidemic.toml", ["mesh.refine=0.2"]),
    "periodic": lambda: study_from(CHANNEL, Path()),
    "moving": lambda: study_from(MOVING, Path()),
}


def small(name):
    """The system, a point, and twenty states and directions."""
    system = FullOrderSystem(build_problem(STUDIES[name](), MPI.COMM_WORLD))
    rows = np.array([system.unknowns.generic(seed) for seed in range(40)])
    return system, system.domain.middle, 1 + 0.05 * rows[:20], rows[20:]


def close(found, expected):
    return np.abs(found - expected).max() <= 1e-9 * np.abs(expected).max()


def rows_agree(name):
    system, mu, states, directions = small(name)
    together = [
        system.residuals(states, mu),
        system.residuals(states, mu, mu),
        system.linearized(states, mu)(directions),
    ]
    for term in system.model.general:
        term.is_small = False
    alone = [
        [system.residual(u, mu) for u in states],
        [system.parameter_derivative(u, mu, mu) for u in states],
        [system.jacobian_action(u, mu, v) for u, v in zip(states, directions, strict=True)],
    ]
    return all(map(close, together, np.array(alone)))


@pytest.mark.parametrize("name", STUDIES)
def test_rows_of_states_give_what_each_gives_alone(name):
    assert rows_agree(name)


def all_rows_agree():
    agree = [rows_agree(name) for name in STUDIES]  # No rank may stop early.
    return MPI.COMM_WORLD.allreduce(all(agree), MPI.LAND)


def test_rows_of_states_on_two_ranks():
    assert on_ranks(2, all_rows_agree)


@pytest.mark.parametrize("name", STUDIES)
def test_the_sparse_jacobians_and_their_solver_match_dense_algebra(name):
    system, mu, states, (v, rate, *_) = small(name)
    units = np.eye(len(v))
    jacobian = np.array([system.jacobian_action(states[3], mu, unit) for unit in units]).T
    mass = system.mass_action(mu, units).T
    linearized = system.linearized(states, mu)
    solver = system.another_solver()
    assert isinstance(linearized, SparseLinearization) and isinstance(solver, SuperLuSolver)
    assert close(linearized.at(3, v, rate), jacobian @ v + mass @ rate)

    solver.factorize(states[3], mu, 2.0)
    matrix = jacobian + 2 * mass
    assert close(solver.multiply(v), matrix @ v)
    for tolerance in (0.0, MODE):
        for right in (v, states[:2]):
            assert close(solver.solve(right, tolerance=tolerance) @ matrix.T, right)
            assert close(solver.solve(right, transpose=True, tolerance=tolerance) @ matrix, right)
        assert solver.solve(states[:0], tolerance=tolerance).shape == (0, len(v))
        with pytest.raises(ConvergenceError, match="not finite"):
            solver.solve(np.nan * v, tolerance=tolerance)

    matrix = jacobian + (2 + 3j) * mass
    with solver.complex_shift(states[3], mu, 2 + 3j) as solve:
        assert close(matrix @ solve(v), v)
        assert close(matrix.conj().T @ solve(v + 1j * rate, adjoint=True), v + 1j * rate)
    with pytest.raises(ConvergenceError, match="not finite"):
        solver.factorize(np.nan * v, mu)
