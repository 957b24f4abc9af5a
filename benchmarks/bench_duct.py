"""The whole run of the duct at 183,192 unknowns, with the default solver on two ranks per solve."""

import json

from common import Row, Setup, factorizations

import hpcrom


def measure(setup: Setup) -> list[Row]:
    folder = setup.duct_run()
    summary = json.loads((folder / "summary.json").read_text())
    kept = ("unknowns", "snapshots", "linear_solver", "seconds", "peak_megabytes", "warnings")
    stable = hpcrom.load(folder).solve_many({"Re": range(10, 61)}, "main").stable
    return [
        {key: summary[key] for key in kept}
        | {
            "wall_seconds": float((folder / "wall").read_text()),
            "factorizations": factorizations(summary),
            "max_error": summary["validation"]["max_error"],
            "max_estimate": summary["estimate"]["max"],
            "stable": all(stable),
        }
    ]
