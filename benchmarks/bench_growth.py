"""Time and memory by stage at ten times the unknowns and at ten times the snapshots."""

from bench_online import query_seconds
from common import Row, Setup, instrumented

import hpcrom

# One short branch, so that a run on 900,000 unknowns takes minutes.
SHORT = ["branches={}", "parameters.Re=[5, 12]", "clustering.count=2", "validation={count = 1}"]


def measure(setup: Setup) -> list[Row]:
    small, large, count = (0.3, 0.9, 6) if setup.quick else (2.72, 8.6, 16)
    rows = []
    cases = (
        ("base", small, count),
        ("10 x unknowns", large, count),
        ("10 x snapshots", small, 10 * count),
    )
    for name, refine, samples in cases:
        settings = [*SHORT, f"mesh.refine={refine}", f"sampling.count={samples}"]
        run = instrumented(setup.work / "growth", 1, "jet-paper", settings)
        kept = {key: run[key] for key in ("unknowns", "snapshots", "seconds", "peak_megabytes")}
        query = query_seconds(hpcrom.load(setup.work / "growth"), "main", setup.repeats)
        rows.append({"work": name, **kept, "query_seconds": query})
    return rows
