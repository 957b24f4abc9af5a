"""The built-in studies on two ranks: time, memory and error. And the analysis commands on `jet`."""

import sys
import time
from pathlib import Path

import numpy as np
from common import HERE, Row, Setup, instrumented
from scipy import stats

import hpcrom

sys.path.append(str(HERE.parent / "tests"))
from accuracy import checked, derivative_errors, hard_points, random_points, worst

POINTS = {
    "jet": 20,
    "jet-paper": 0,
    "jet-paper-sem": 0,
    "cavity": 0,
    "cavity-paper": 0,
    "jet-discover": 50,
    "cavity-discover": 50,
    "jet-two-parameters": 50,
}
"""How many random points are checked. With none, the run's own checks count."""


def measure(setup: Setup) -> list[Row]:
    rows = [case(setup, study) for study in list(POINTS)[: 1 if setup.quick else None]]
    return [*rows, analysis(setup.work / "studies/jet")]


def case(setup: Setup, study: str) -> Row:
    folder = setup.work / "studies" / study
    run = instrumented(folder, 2, study, ["mesh.refine=0.35"] * setup.quick)
    model, checks = hpcrom.load(folder), run["validation"]["points"]
    points = random_points(model, POINTS[study])
    if study == "jet":
        points += [p for branch in model.branches for p in hard_points(model, branch, 0.01)]
    if points:
        checks = checked(folder, points)
    ratios = [c["error_estimate"] / c["error"] for c in checks if c["error"] > 1e-9]
    return {
        "work": study,
        **{key: run[key] for key in ("unknowns", "snapshots", "wall", "warnings")},
        "peak_megabytes": max(run["peak_megabytes"].values()),
        "modes": [cluster["modes"] for cluster in run["clusters"]],
        "points": len(points),
        "answers": len(checks),
        "error": worst(checks),
        "estimates_counted": len(ratios),
        "estimate_over_error": [min(ratios, default=None), max(ratios, default=None)],
    }


def analysis(folder: Path) -> Row:
    model = hpcrom.load(folder)
    points = [{"Re": value} for value in np.linspace(8, 93, 9).tolist()]
    queries = [(point, answer.branch) for point in points for answer in model.solve_all(point)]
    slopes = np.concatenate([derivative_errors(folder, *query)[0] for query in queries])

    law, start = stats.norm(36, 3), time.process_time()
    spread = hpcrom.uq(model, {"Re": law}, samples=1_000_000)
    seconds = time.process_time() - start
    pitchfork = model.bifurcations[0]["parameters"]["Re"]

    searches = [{"target": {"uy": uy}} for uy in (-0.001, -0.005, -0.01, -0.0147)]
    misses = []
    for search in [*searches, {"minimize": "uy"}]:
        for found in hpcrom.optimize(model, **search).solutions:
            (check,) = checked(folder, [found.parameters], found.branch)
            misses.append(abs(check["full_outputs"]["uy"] - found.outputs["uy"]))
    return {
        "work": "analysis of jet",
        "derivative_error": slopes.max(),
        "lower_exists": spread.branches["lower"].exists.value,
        "normal_tail": law.sf(pitchfork),
        "uq_cpu_seconds": seconds,
        "optimize_errors": misses,
    }
