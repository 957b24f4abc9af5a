"""The two flows that oscillate: their runs, their accuracy, and a query against time marching."""

import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import HERE, Row, Setup, factorizations, instrumented, medians, ratio, require
from time_stepping import march

import hpcrom
from hpcrom.fom.problem import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.study.loader import load_study
from hpcrom.workflows.folder import RunFolder

STREET = HERE.parent / "examples/cylinder/vortex-street.toml"
# The study, where it is marched, the output that is watched, and the steps in a period.
CASES = [("cavity-orbit", 26_400, "ux", 100), (STREET, 100, "lift", 400)]
LISTED = {"cavity-orbit": [26_900, 28_000, 30_000], STREET: [100]}
SETTLED, DISTURBANCE = 1e-3, 0.05


def measure(setup: Setup) -> list[Row]:
    return [case(setup, *arguments) for arguments in CASES]


def case(setup: Setup, study: str | Path, value: float, output: str, steps: int) -> Row:
    folder, overrides = setup.work / Path(study).stem, ["tolerance=1e-2"] * setup.quick
    run = instrumented(folder, 2, str(study), overrides)
    model, chance = hpcrom.load(folder), np.random.default_rng(0)
    (name,), ((low, high),) = model.parameters, model.ranges("orbit")
    points = [{name: x} for x in chance.uniform(low, high, 2000).tolist()]
    (seconds,), (good,) = medians(
        setup.repeats, lambda: sum(model.solve(point, "orbit").converged for point in points)
    )
    require(good == len(points), "some queries failed")
    checks = hpcrom.validate(folder, points[: 2 if setup.quick else 8], "orbit")

    answer = model.solve({name: value}, "orbit")
    system = FullOrderSystem(build_problem(load_study(Path(study), overrides), MPI.COMM_SELF))
    start, mu = disturbed(system, RunFolder(folder), value), np.array([value])
    began = time.perf_counter()
    marched = march(system, start, mu, output, answer.period, steps, SETTLED)
    marching = time.perf_counter() - began
    swing = answer.maxima[output] - answer.minima[output]
    differences = [
        marched.period / answer.period - 1,
        (marched.minimum - answer.minima[output]) / swing,
        (marched.maximum - answer.maxima[output]) / swing,
    ]
    require(np.abs(differences).max() < 2e-2, f"marching reached another orbit: {differences}")
    return ratio(
        f"one query of an orbit, {model.name}",
        seconds / len(points),
        marching,
        marching / 1e-3,
        periods=marched.periods,
        differences=differences,
        wall_seconds=run["wall"],
        peak_megabytes=max(run["peak_megabytes"].values()),
        factorizations=factorizations(run),
        errors=[(check["error"], check["error_estimate"]) for check in checks],
        period_errors=[check["period"] / check["full_period"] - 1 for check in checks],
        run_error=run["validation"]["max_error"],
        answers=[model.solve({name: x}, "orbit").to_dict() for x in LISTED[study]],
        **{key: run[key] for key in ("snapshots", "clusters", "bifurcations", "warnings")},
    )


def disturbed(system: FullOrderSystem, folder: RunFolder, value: float) -> np.ndarray:
    """The nearest steady snapshot, plus the flow that a random force drives."""
    outcome, unknowns, mu = folder.read_outcome(), system.unknowns, np.array([value])
    steady = [s for s in outcome.samples if s.branch in outcome.diagram.families[None]]
    nearest = min(steady, key=lambda sample: abs(sample.point[0] - value))
    (state,) = folder.store.scatter(system.model.space.ordering, nearest.key, "state")
    system.solver.factorize(state, mu)
    push = system.solver.solve(system.mass_action(mu, unknowns.signs(1)))
    return state + DISTURBANCE * unknowns.norm(state) / unknowns.norm(push) * push
