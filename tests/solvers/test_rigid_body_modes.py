"""GAMG needs the rotations of an elastic body, or its iterations grow with the mesh."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from hpcrom.equations.build import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.study.loader import load_study

BEAM = Path(__file__).parents[2] / "examples" / "beam" / "beam.toml"


@pytest.mark.parametrize(
    ("method", "options"),
    [("multigrid", "{ksp_max_it=22}"), ("petsc", "{pc_type='gamg', ksp_max_it=150}")],
)
def test_a_slender_beam_takes_few_cycles(method, options):
    """Without the rotations these take 41 cycles, and over 2,000."""
    study = load_study(BEAM, ["mesh.refine=2", f"solver.petsc={options}"])
    system = FullOrderSystem(
        build_problem(study, MPI.COMM_SELF), None, method, settings=study.solver, spare=False
    )
    mu, model = np.array([0.5]), system.model
    bent = system.interpolate({"displacement": ["-2 * x * y", "x**2"]}, mu)
    system.solver.factorize(system.rest(mu), mu)
    load = system.solver.multiply(bent)
    for transpose in (False, True):
        found = system.solver.solve(load, transpose=transpose, tolerance=1e-8) * model.free
        assert np.abs(found - bent).max() < 1e-4 * np.abs(bent).max()
