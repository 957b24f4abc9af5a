"""The iterative solver on the duct at Re = 30, from 25,000 to a million unknowns, on two ranks."""

import json
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import Row, Setup, megabytes, on_ranks

from hpcrom.equations.build import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.linear.interface import MODE
from hpcrom.solvers.linear.krylov import KrylovSolver
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import load_study

GUESS = {"velocity": ["exp(-4 * (y - 1.5)**2 - x / 5) * z * (4 - z) / 4", 0, 0]}


def solved(refine: str) -> Row:
    """Collective. Newton's method from a rough jet, then one solve with a new J."""
    comm, mu = MPI.COMM_WORLD, np.array([30.0])
    study = load_study(Path("duct"), [f"mesh.refine={refine}"])
    problem = build_problem(study, comm)
    system = FullOrderSystem(problem, method="multigrid", settings=study.solver)
    solver, start = system.solver, time.perf_counter()
    assert isinstance(solver, KrylovSolver)
    state = newton(system, system.interpolate(GUESS, mu), mu, study.solver.tolerance)
    row = {
        "unknowns": problem.model.space.size,
        "newton_seconds": time.perf_counter() - start,
        "newton_iterations": solver.iterations,
        "newton_megabytes": comm.allreduce(megabytes("VmHWM")),
        "residual": system.relative_residual(state, mu),
        "outputs": system.outputs(state, mu),
    }
    solver.factorize(state, mu)
    before, start = solver.iterations, time.perf_counter()
    solver.solve(system.parameter_derivative(state, mu, np.ones(1)), tolerance=MODE)
    seconds = time.perf_counter() - start
    return row | {
        "iterations": solver.iterations - before,
        "seconds": seconds,
        "preconditioners": dict(solver.meter.counts),
    }


def measure(setup: Setup) -> list[Row]:
    return [on_ranks(2, __file__, refine) for refine in ((0.5,) if setup.quick else (1, 2, 3.6))]


if __name__ == "__main__":
    result = solved(sys.argv[1])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
