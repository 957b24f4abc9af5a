"""Shapes as parameters: `jet-shape` and the cylinder, against meshes made for each shape."""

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
HEIGHTS = (4.5, 6.0, 7.0)
"""Of the jet's channel, where it is held against fixed meshes. The orifice has width 1."""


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


def readings(model: hpcrom.Model, shape: dict[str, float]) -> list[float]:
    """The jet's pitchfork, and ux at Re = 25."""
    pitchfork = model.critical(shape)[0]["parameters"]["Re"]
    return [pitchfork, model.solve(shape | {"Re": 25}).outputs["ux"]]


def fixed_jet(setup: Setup, height: float) -> Row:
    """`jet` between walls this far apart, on a mesh as fine as the paper's."""
    folder, low, high = setup.work / f"jet-height-{height}", 3 - height / 2, 3 + height / 2
    overrides = [
        f"mesh.refine={0.35 if setup.quick else 2.71}",
        f"mesh.y.edges=[{low}, 2.5, 3, 3.5, {high}]",
        f'boundary.walls.where="x == 0 or y == {low} or y == {high}"',
        "parameters.Re=[20, 50]",
        "branches.symmetric.start=20",
    ]
    run = instrumented(folder, 2, "jet", overrides)
    row = {key: run[key] for key in ("name", "unknowns")}
    return row | {f"height {height}": readings(hpcrom.load(folder), {})}


def jet(setup: Setup, refine: float) -> Row:
    folder, overrides = setup.work / f"jet-shape-{refine}", [f"mesh.refine={refine}"]
    overrides += ["tolerance=1e-3", "sampling={}", "clustering.count=8"] * setup.quick
    row, model = built(folder, "jet-shape", overrides), hpcrom.load(folder)
    for height in HEIGHTS:
        row[f"height {height}"] = readings(model, {"height": height, "width": 1})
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
    moving = [cylinder(setup), *(jet(setup, refine) for refine in meshes)]
    return moving + [fixed_jet(setup, height) for height in HEIGHTS]
