"""Shapes as parameters: `jet-shape` on two meshes, and the cylinder against meshes made anew."""

import sys
import time
from pathlib import Path

import numpy as np
from common import HERE, Row, Setup, instrumented, read_run, require

import hpcrom

sys.path.append(str(HERE.parent / "tests"))
from accuracy import checked, derivative_errors, random_points, share_estimated_well, worst
from shapes import CYLINDERS, remeshed_cylinder

CYLINDER = HERE.parent / "examples/cylinder/shape.toml"
REFERENCE = {4.5: (47.818, 0.181506), 6.0: (36.135, None), 7.0: (31.967, 0.183771)}
"""By the channel's height, for width 1: the pitchfork, and ux at Re = 25. From fixed meshes."""


def built(folder: Path, study: str, overrides: list[str]) -> Row:
    """The figures of a run on two ranks; it is made if there is none."""
    if not (folder / "instruments.json").exists():
        (folder / "wall").write_text(str(instrumented(folder, 2, study, overrides)["wall"]))
    summary, model = read_run(folder), hpcrom.load(folder)
    checks = checked(folder, random_points(model, 50))
    queries = [(p, s.branch) for p in random_points(model, 600, 1) for s in model.solve_all(p)]
    seconds = []
    for point, branch in queries:
        start = time.perf_counter()
        require(model.solve(point, branch).converged, f"no answer at {point}")
        seconds.append(time.perf_counter() - start)
    points = random_points(model, 10, 2)
    slopes = [derivative_errors(folder, p, s.branch) for p in points for s in model.solve_all(p)]
    entries, gradients = (np.concatenate([part[k] for part in slopes]) for k in range(2))
    return {
        **{key: summary[key] for key in ("name", "unknowns", "snapshots", "rounds", "warnings")},
        "wall": float((folder / "wall").read_text()),
        "peak_megabytes": max(summary["peak_megabytes"].values()),
        "modes": [cluster["modes"] for cluster in summary["clusters"]],
        "model_megabytes": (folder / "model.h5").stat().st_size / 1e6,
        "answers": len(checks),
        "error": worst(checks),
        "good_estimates": share_estimated_well(checks),
        "query_mean": np.mean(seconds),
        "query_90_99_100": np.quantile(seconds, [0.9, 0.99, 1]).tolist(),
        "gradient_median_max": np.quantile(gradients, [0.5, 1]).tolist(),
        "derivative_median_max": np.quantile(entries, [0.5, 1]).tolist(),
    }


def jet(setup: Setup, refine: float) -> Row:
    folder, overrides = setup.work / f"jet-shape-{refine}", [f"mesh.refine={refine}"]
    overrides += ["tolerance=1e-2", "sampling={lines=2}", "clustering.count=3"] * setup.quick
    row, model = built(folder, "jet-shape", overrides), hpcrom.load(folder)
    for height, (pitchfork, ux) in REFERENCE.items():
        shape = {"height": height, "width": 1}
        found = model.critical(shape)[0]["parameters"]["Re"]
        speed = model.solve(shape | {"Re": 25}).outputs["ux"]
        row[f"height {height}"] = [found, found / pitchfork - 1, speed, ux and speed / ux - 1]
    return row


def cylinder(setup: Setup) -> Row:
    folder = setup.work / "cylinder-shape"
    overrides = ["elements.order=2", "tolerance=1e-3"] * setup.quick
    row, model = built(folder, str(CYLINDER), overrides), hpcrom.load(folder)
    for shape in CYLINDERS:
        drags = model.solve(shape).outputs["drag"], remeshed_cylinder(setup.work, **shape)["drag"]
        row[str(shape)] = [*drags, drags[0] / drags[1] - 1]
    return row


def measure(setup: Setup) -> list[Row]:
    meshes = (0.35,) if setup.quick else (0.7, 1.4)
    return [cylinder(setup), *(jet(setup, refine) for refine in meshes)]
