"""The studies of five and ten parameters: their cost, accuracy, size and speed."""

import statistics
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import HERE, Row, Setup, factorizations, instrumented, ratio, require

import hpcrom
from hpcrom.continuation.stepping.natural import homotopy_from_rest
from hpcrom.equations.build import build_problem
from hpcrom.solvers.eigen.growth_rates import growth_rates
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.workflows.folder import RunFolder
from hpcrom.workflows.stored_mesh import read_stored_mesh

NEAR = 0.1
"""In Re. Points this near to the pitchfork are left out."""


def random_points(model: hpcrom.Model, count: int) -> list[dict[str, float]]:
    rng = np.random.default_rng(0)
    return [{n: rng.uniform(*span) for n, span in model.parameters.items()} for _ in range(count)]


def pitchfork(model: hpcrom.Model, point: dict[str, float]) -> float:
    first, *_ = model.critical({name: value for name, value in point.items() if name != "Re"})
    return float(first["parameters"]["Re"])


def pitchfork_errors(folder: Path, model: hpcrom.Model, count: int) -> list[float]:
    """Against the root of the full-order growth rate, from states on both sides of it."""
    outcome = RunFolder(folder).read_outcome()
    mesh = read_stored_mesh(RunFolder(folder).store, MPI.COMM_SELF)
    system, errors = FullOrderSystem(build_problem(outcome.study, MPI.COMM_SELF, mesh)), []
    for point in random_points(model, count):
        rates = []
        for offset in (-NEAR, NEAR):
            mu = np.array(list((point | {"Re": pitchfork(model, point) + offset}).values()))
            state = homotopy_from_rest(system, mu)
            system.solver.factorize(state, mu)
            rates.append(growth_rates(system, state, mu, 2, wide=False).modes[0].rate.real)
        errors.append(abs(NEAR * (rates[0] + rates[1]) / (rates[1] - rates[0])))
    return errors


def query_seconds(model: hpcrom.Model, queries: list[tuple[dict[str, float], str]]) -> list[float]:
    """Each at another point, and so mostly in another cluster than the last. The best of five."""
    seconds = np.full(len(queries), np.inf)
    for _ in range(5):
        for i, query in enumerate(queries):
            start = time.perf_counter()
            model.solve(*query)
            seconds[i] = min(seconds[i], time.perf_counter() - start)
    return list(seconds)


def quality(name: str, folder: Path, run: Row, quick: bool) -> Row:
    model = hpcrom.load(folder)
    points = [
        p
        for p in random_points(model, 5 if quick else 100)
        if abs(p["Re"] - pitchfork(model, p)) > NEAR
    ]
    checks = hpcrom.validate(folder, points)
    errors = [check["error"] for check in checks if check["error"] is not None]
    seconds = query_seconds(model, [(check["parameters"], check["branch"]) for check in checks])
    return {
        "work": name,
        "seconds_on_two_ranks": run["wall"],
        "lines": len(RunFolder(folder).read_outcome().diagram.slices),
        "snapshots": run["snapshots"],
        "rounds": run["rounds"],
        "factorizations": factorizations(run),
        "modes": [cluster["modes"] for cluster in run["clusters"]],
        "megabytes": (folder / "model.h5").stat().st_size / 1e6,
        "answers": len(checks),
        "failures": len(checks) - len(errors),
        "median_error": statistics.median(errors),
        "max_error": max(errors),
        "max_pitchfork_error": max(pitchfork_errors(folder, model, 2 if quick else 20)),
        "mean_query_seconds": statistics.mean(seconds),
        "max_query_seconds": max(seconds),
        "stages": run["seconds"],
        "warnings": run["warnings"],
    }


def measure(setup: Setup) -> list[Row]:
    runs: dict[int, list[Row]] = {1: [], 2: []}
    for _ in range(setup.long_repeats):
        for ranks, done in runs.items():
            done.append(
                instrumented(setup.work / f"five-{ranks}", ranks, "jet-five", setup.small_five)
            )
    require(runs[1][-1]["snapshots"] == runs[2][-1]["snapshots"], "the ranks change the sampling")
    one, two = (statistics.median(run["wall"] for run in done) for done in runs.values())
    rows = [
        ratio("jet-five, two ranks", two, one, 1.7),
        quality("jet-five", setup.work / "five-2", runs[2][-1], setup.quick),
    ]
    if not setup.quick:
        run = instrumented(setup.work / "ten", 2, str(HERE / "jet-ten.toml"), [])
        rows.append(quality("jet-ten", setup.work / "ten", run, setup.quick))
    return rows
