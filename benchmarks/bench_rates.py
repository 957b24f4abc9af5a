"""Growth rates and critical points from the reduced model: their accuracy and their speed."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from bench_several import pitchfork_errors, random_points
from common import Row, Setup, factorizations, instrumented

import hpcrom


def least_seconds(works: list[Callable[[], object]], repeats: int = 5) -> list[float]:
    """The best time of each work. They take turns, so that no cache holds the last one's data."""
    seconds = np.full(len(works), np.inf)
    for _ in range(repeats):
        for i, work in enumerate(works):
            start = time.perf_counter()
            work()
            seconds[i] = min(seconds[i], time.perf_counter() - start)
    return list(seconds)


def rate_errors(folder: Path, points: list[dict[str, float]]) -> Row:
    """For each branch, the error of the leading rate over the span of its full-order real part."""
    checks = hpcrom.validate(folder, points)
    row: Row = {}
    for branch in sorted({check["branch"] for check in checks}):
        own = [check for check in checks if check["branch"] == branch]
        span = np.ptp([check["full_growth_rates"][0][0] for check in own])
        errors = np.array([check["rate_error"] for check in own])
        estimates = np.array([check["growth_rate_errors"][0] for check in own])
        row[branch] = {
            "answers": len(own),
            "max_error_over_span": errors.max() / span,
            "max_error_over_estimate": (errors / estimates).max(),
            "other_stability": sum(check["stable"] != check["full_stable"] for check in own),
        }
    return row


def critical_seconds(folder: Path, points: list[dict[str, float]]) -> list[float]:
    """The best of three for each line. A model keeps its lines, so each pass loads it anew."""
    passes = []
    for _ in range(3):
        model = hpcrom.load(folder)
        lines = [dict(list(point.items())[1:]) for point in points]
        works = [partial(model.critical, line) for line in lines]
        passes.append(least_seconds(works, repeats=1))
    return list(np.min(passes, axis=0))


def five_parameters(folder: Path, run: Row, count: int) -> Row:
    model = hpcrom.load(folder)
    points = random_points(model, count)
    seconds = critical_seconds(folder, points)
    return {
        "work": "jet-five",
        "factorizations": factorizations(run),
        "rates": run["rates"],
        "leading_rate": rate_errors(folder, points),
        "max_pitchfork_error": max(pitchfork_errors(folder, model, count)),
        "median_critical_seconds": statistics.median(seconds),
        "max_critical_seconds": max(seconds),
    }


def one_parameter(folder: Path, count: int) -> Row:
    model = hpcrom.load(folder)
    points = random_points(model, count)
    queries = [(point, answer.branch) for point in points for answer in model.solve_all(point)]
    row: Row = {"work": "jet", "leading_rate": rate_errors(folder, points[:20])}
    for name, rates in (("query", False), ("query_with_rates", True)):
        seconds = least_seconds([partial(model.solve, *query, rates=rates) for query in queries])
        row[f"mean_{name}_seconds"] = statistics.mean(seconds)
        row[f"max_{name}_seconds"] = max(seconds)
    return row


def hopf_points(folder: Path) -> Row:
    """Holds the reduced rates against each Hopf point that the full model has located."""
    model = hpcrom.load(folder)
    found = []
    for point in model.bifurcations:
        if point["kind"] == "hopf":
            answer = model.solve(point["parameters"], point["branch"], rates=True)
            rates = np.array(answer.growth_rates) @ [1, 1j]
            exact = 2j * np.pi * point["frequency"]
            nearest = rates[np.abs(rates - exact).argmin()]
            found.append(point | {"frequency_error": abs(nearest.imag / exact.imag - 1)})
    return {"work": "cavity", "hopf_points": found}


def measure(setup: Setup) -> list[Row]:
    count = 3 if setup.quick else 50
    coarse = ["mesh.refine=0.5"] if setup.quick else []
    five, jet, cavity = (setup.work / f"rates-{name}" for name in ("five", "jet", "cavity"))
    run = instrumented(five, 2, "jet-five", setup.small_five)
    instrumented(jet, 2, "jet", coarse)
    instrumented(cavity, 2, "cavity", [*coarse, "branches.one-roll.range=[10e3, 28e3]"])
    return [five_parameters(five, run, count), one_parameter(jet, 2 * count), hopf_points(cavity)]
