"""The jet's diagram, with its pitchfork and stability, on one core: ours beside pyoomph's.

Both have the paper's mesh and the same elements. Our time is given for the whole run, and for the
stages that trace and sample the branches. pyoomph's is that of its solves alone. It gets as few
points as let a spline through them, in the square root of the distance from the pitchfork, give uy
to `ACCURACY` of its largest value.
"""

import statistics

import numpy as np
from common import Row, Setup, instrumented, peer, ratio, require
from scipy.interpolate import make_interp_spline

import hpcrom
from hpcrom.mesh.files.loading import load_mesh
from hpcrom.study.loader import load_study

ACCURACY = 1e-5


def measure(setup: Setup) -> list[Row]:
    settings = [f"mesh.refine={0.5 if setup.quick else 2.71}", "validation.points=[]"]
    mesh, folder = load_mesh(load_study("jet-paper", settings)), setup.work / "diagram"
    node = mesh.points[np.linalg.norm(mesh.points - [1, 3], axis=1).argmin()].tolist()
    settings.append(f"outputs.uy.at={node}")
    ours = [instrumented(folder, 1, "jet-paper", settings) for _ in range(setup.long_repeats)]
    model, dense = hpcrom.load(folder), np.linspace(0, 1, 400)
    critical = model.bifurcations[0]["parameters"]["Re"]

    def uy(positions: np.ndarray) -> np.ndarray:
        return model.solve_many(critical + (100 - critical) * positions**2, "lower").outputs["uy"]

    def miss(positions: np.ndarray, values: np.ndarray) -> float:
        spline = make_interp_spline(np.append(0, positions), np.append(0, values), 5)
        return float(np.abs(spline(dense) - uy(dense)).max() / np.abs(values).max())

    grids = (np.linspace(0, 1, count + 1)[1:] for count in range(6, 200))
    positions = next(grid for grid in grids if miss(grid, uy(grid)) <= ACCURACY)
    given = {"symmetric": np.linspace(5, 100, len(positions)), "positions": positions}
    runs = [
        peer(setup, "pyoomph", points=mesh.points, cells=mesh.cells, probe=node, **given)
        for _ in range(setup.long_repeats)
    ]
    differences = {
        "pitchfork_difference": abs(float(runs[-1]["critical"]) - critical),
        "uy_difference": miss(positions, runs[-1]["uy"]),
    }
    require(max(differences.values()) < 1e-3, f"the diagrams differ: {differences}")
    baseline = statistics.median(float(run["seconds"]) for run in runs)
    whole = statistics.median(run["wall"] for run in ours)
    traced = statistics.median(
        run["seconds"]["snapshots"] + run["seconds"].get("coarse_mesh", 0) for run in ours
    )
    sizes = {"unknowns": model.describe()["unknowns"], "baseline_points": 2 * len(positions)}
    return [
        ratio("diagram and model, against pyoomph", whole, baseline, 10, **sizes, **differences),
        ratio("diagram alone, against pyoomph", traced, baseline, 10),
    ]
