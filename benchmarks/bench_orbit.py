"""The two flows that oscillate: their runs, their accuracy, and a query against time marching."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import HERE, Row, Setup, factorizations, instrumented, medians, ratio, require
from time_stepping import disturbed, marched_stably

import hpcrom
from hpcrom.equations.build import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.study.loader import load_study

STREET = HERE.parent / "examples/cylinder/vortex-street.toml"
# The study, where it is marched, and the output that is watched.
CASES = [("cavity-orbit", 26_400, "ux"), (STREET, 100, "lift")]
LISTED = {"cavity-orbit": [26_900, 28_000, 30_000], STREET: [100]}
PUBLISHED = {"strouhal": (0.295, 0.305), "drag": (3.22, 3.24), "lift": (0.99, 1.01)}
"""For DFG 2D-2, by Schäfer and Turek (1996). The forces are the greatest in a period."""


def measure(setup: Setup) -> list[Row]:
    return [case(setup, *arguments) for arguments in CASES]


def case(setup: Setup, study: str | Path, value: float, output: str) -> Row:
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
    if study == STREET:
        found = {"strouhal": 0.1 / answer.period} | answer.maxima
        near = (0.98 * low < found[key] < 1.02 * high for key, (low, high) in PUBLISHED.items())
        require(all(near), f"the vortex street is not the published one: {found}")
    system = FullOrderSystem(build_problem(load_study(Path(study), overrides), MPI.COMM_SELF))
    start = disturbed(system, folder, mu := np.array([value]))
    marched, marching, steps = marched_stably(system, start, mu, output, answer.period)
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
        steps_per_period=steps,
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
