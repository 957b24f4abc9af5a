"""Whole runs with `solver.linear = "iterative"` against those with "direct". Two run at once."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import Row, Setup, require

import hpcrom

STUDIES = {"jet": 0.5, "duct": 0.6, "boussinesq": 1.0}
"""Each with its `mesh.refine`."""


def compared(setup: Setup, name: str, refine: float) -> Row:
    summaries, models = [], []
    for linear in ("direct", "iterative"):
        folder = setup.work / f"{name}-{linear}"
        command = [sys.executable, "-m", "hpcrom", "run", name, "-o", folder, "--overwrite"]
        command += [f"--set=mesh.refine={refine}", f"--set=solver.linear={linear}", "--json"]
        summaries.append(json.loads(subprocess.check_output(command)))
        models.append(hpcrom.load(folder))
    points = [[(p["kind"], p["branch"]) for p in model.bifurcations] for model in models]
    require(points[0] == points[1], f"{name}: the critical points are {points}")
    require(models[0].branches == models[1].branches, f"{name}: the branches differ")
    places = np.array([[[*p["parameters"].values()] for p in m.bifurcations] for m in models])
    grid = models[0].data.domain.from_scaled(np.linspace(0, 1, 201)[:, None])
    outputs: dict[str, list[np.ndarray]] = {}
    for branch in models[0].branches:
        direct, iterative = (model.solve_many(grid, branch) for model in models)
        for part in ("status", "stable"):
            same = list(getattr(direct, part)) == list(getattr(iterative, part))
            require(same, f"{name}: {part} differs on {branch}")
        for output, values in direct.outputs.items():
            outputs.setdefault(output, []).append(np.array([values, iterative.outputs[output]]))
    pairs = [np.hstack(parts) for parts in outputs.values()]
    return {
        "work": name,
        "unknowns": summaries[0]["unknowns"],
        "outputs": max(np.nanmax(np.abs(a - b)) / np.nanmax(np.abs(a)) for a, b in pairs),
        "critical_points": float(np.abs(places[1] / places[0] - 1).max(initial=0)),
        "fallbacks": summaries[1]["other_factorizations"].get("fallback", 0),
        "seconds": [sum(summary["seconds"].values()) for summary in summaries],
    }


def measure(setup: Setup) -> list[Row]:
    studies = {"logistic": 0.5} if setup.quick else STUDIES
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda name: compared(setup, name, studies[name]), studies))
