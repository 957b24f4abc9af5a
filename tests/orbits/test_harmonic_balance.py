"""The equations of an orbit on full-order models: their derivatives, and their linear solver."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from hpcrom.equations.build import build_problem
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.orbits.harmonic_solver import Pool
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.study.loader import load_study, study_from

WALL = {"velocity": [0, 0]}
CHANNEL = {
    "mesh": {"x": {"edges": [0, 2], "cells": 3}, "y": {"edges": [0, 1], "cells": 4}},
    "parameters": {"G": [0.5, 3]},
    "fluid": {"viscosity": 0.1, "force": ["G * (1 + sin(pi * x))", 0]},
    "boundary": {"left": {"periodic": "right"}, "bottom": WALL, "top": WALL},
}
EPIDEMIC = Path(__file__).parents[2] / "examples/epidemic/epidemic.toml"
MU = np.array([1.0])


def orbit_of(study, method="lu"):
    """A system of five harmonics, and two smooth vectors of it."""
    steady = FullOrderSystem(build_problem(study, MPI.COMM_SELF), method=method)
    steady.solver.factorize(steady.rest(MU) + 1, MU, 1.0)
    loads = np.array([steady.unknowns.signs(seed) for seed in range(22)])
    rows = steady.solver.solve(steady.mass_action(MU, loads))
    system = OrbitSystem(steady, 5, rows[1:3] * steady.unknowns.dynamic_weights, Pool(steady))
    state, v = system.join(rows[:11], 3.0), system.join(rows[11:], 0.7)
    system.expect(system.unknowns.variation(state))
    return system, state, v


def test_derivatives_match_differences():
    system, state, v = orbit_of(study_from(CHANNEL, Path()))
    # The equations are quadratic, so central differences are exact.
    ahead, here, behind = (system.residual(state + s * v, MU) for s in (1, 0, -1))
    assert system.jacobian_action(state, MU, v) == pytest.approx((ahead - behind) / 2, abs=1e-12)
    bend = system.second_derivative(state, MU, v, v)
    assert bend == pytest.approx(ahead - 2 * here + behind, abs=1e-12)
    assert not system.third_derivative(state, MU, v, v, v).any()
    change = system.residual(state, MU + 1) - here
    assert system.parameter_derivative(state, MU, MU) == pytest.approx(change, abs=1e-12)
    assert system.mixed_derivative(state, MU, MU, v) == pytest.approx(0, abs=1e-12)
    assert system.phase(system.aligned(v)) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(
    "study, method",
    [
        (lambda: study_from(CHANNEL, Path()), "lu"),
        (lambda: study_from(CHANNEL, Path()), "single-lu"),
        (lambda: load_study(EPIDEMIC, []), "lu"),
    ],
    ids=["periodic", "krylov", "conserved"],
)
def test_gmres_solves_and_the_preconditioner_has_its_transpose(study, method):
    system, state, v = orbit_of(study(), method)
    solver, load = system.solver, system.unknowns.signs(40) * system.unknowns.weights
    solver.factorize(state, MU)
    right = solver.multiply(v)
    assert solver.length(solver.solve(right, tolerance=1e-6) - v) < 1e-4 * solver.length(v)
    right *= 1 + 0.1 * system.unknowns.signs(41)
    adjoint = solver.precondition(load, transpose=True)
    assert adjoint @ right == pytest.approx(load @ solver.precondition(right), rel=1e-4)
