"""Problems with several parameters and no `tolerance`: their errors, and how well those are known.

Each model is validated at 100 random points, and at 20 corners of its box or else at all.
"""

import sys
import time

import numpy as np
from common import HERE, Row, Setup, instrumented, require

import hpcrom

sys.path.append(str(HERE.parent / "tests"))
from accuracy import checked, corners, worst

PROBLEMS = ("sharp-corner", "blocks", "inclusions", "plume", "fin", "filter")
LARGEST_ERROR = 3e-4
LEAST_SHARE = 0.98
"""Of the points, at which an error is at most ten times its estimate."""


def measure(setup: Setup) -> list[Row]:
    return [case(setup, name) for name in PROBLEMS[: 1 if setup.quick else None]]


def case(setup: Setup, name: str) -> Row:
    folder = setup.work / "errors" / name
    run = instrumented(folder, 2, str(HERE / "problems" / f"{name}.toml"), [])
    model = hpcrom.load(folder)
    domain = model.data.domain
    # Uniform on each parameter's own scale, so that every decade of a contrast gets its share.
    scaled = np.random.default_rng(0).random((10 if setup.quick else 100, len(domain)))
    points = [*map(domain.named, domain.from_scaled(scaled)), *corners(model, 20)]
    checks = checked(folder, points)
    state = judged([c["error"] for c in checks], [c["error_estimate"] for c in checks])
    outputs = {}
    for output in model.outputs:
        size = max(abs(check["full_outputs"][output]) for check in checks)
        errors = [abs(c["outputs"][output] - c["full_outputs"][output]) / size for c in checks]
        outputs[output] = judged(errors, [c["output_errors"][output] / size for c in checks])
    require(worst(checks) < LARGEST_ERROR, f"{name} has an error of {worst(checks):.1e}")
    for row in (state, *outputs.values()):
        require(row["within_ten_estimates"] >= LEAST_SHARE, f"{name} misjudges its errors: {row}")
    return {
        "work": name,
        **{key: run[key] for key in ("unknowns", "snapshots", "rounds", "wall", "warnings")},
        "modes": [cluster["modes"] for cluster in run["clusters"]],
        "printed_error": run["error"],
        "query_seconds": query_seconds(model, points),
        "state": state,
        "outputs": outputs,
    }


def judged(errors: list[float], estimates: list[float]) -> Row:
    ratios = np.array(estimates) / np.maximum(errors, np.finfo(float).eps)
    return {
        "largest_error": max(errors),
        "within_ten_estimates": float(np.mean(np.array(errors) <= 10 * np.array(estimates))),
        "estimate_over_error": np.percentile(ratios, [0, 50, 100]).tolist(),
    }


def query_seconds(model: hpcrom.Model, points: list[dict[str, float]]) -> float:
    """The mean of the second pass, as the first prepares each cluster."""
    for _ in range(2):
        start = time.perf_counter()
        for point in points:
            model.solve(point)
    return (time.perf_counter() - start) / len(points)
