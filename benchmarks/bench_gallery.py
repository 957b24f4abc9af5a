"""The gallery's studies with general terms: the size, error and estimate of each one's model."""

import sys
from itertools import compress

import numpy as np
from common import HERE, Row, Setup, instrumented

import hpcrom

sys.path.append(str(HERE.parent / "tests"))
from accuracy import checked, random_points, worst

STUDIES = (
    "bratu/interval",
    "bratu/square",
    "chafee-infante/interval",
    "chafee-infante/square",
    "brusselator/brusselator",
    "swift-hohenberg/swift-hohenberg",
    "beam/beam",
    "carreau/carreau",
    "pipe/pipe",
)
ROUND_OFF = 1e-12
"""An error below this, as that of u = 0, says nothing of its estimate."""


def measure(setup: Setup) -> list[Row]:
    return [case(setup, study) for study in STUDIES[: 1 if setup.quick else None]]


def case(setup: Setup, study: str) -> Row:
    folder = setup.work / "gallery" / study
    run = instrumented(folder, 1, str(HERE.parent / "examples" / f"{study}.toml"), [])
    model = hpcrom.load(folder)
    points = random_points(model, 50)
    held = np.any(
        [model.solve_many([[*p.values()] for p in points], b).exists for b in model.branches],
        axis=0,
    )
    checks = checked(folder, list(compress(points, held)))
    ratios = [c["error_estimate"] / c["error"] for c in checks if c["error"] > ROUND_OFF]
    return {
        "work": study,
        **{key: run[key] for key in ("unknowns", "snapshots", "clusters", "warnings")},
        "error": worst(checks),
        "good_estimates": [sum(0.1 < ratio < 10 for ratio in ratios), len(ratios)],
        "estimate_over_error": [min(ratios), max(ratios)] if ratios else None,
    }
