"""The snapshots of `jet-paper` on one rank, against Newton continuation on the same samples."""

import statistics
import time
from collections import Counter
from functools import partial

import numpy as np
from common import Row, Setup, instrumented, ratio, read_run, require
from plain_newton import PlainNewton

from hpcrom.workflows.folder import RunFolder

COUNTED = ("coarse_mesh", "confirmation", "continuation", "anchoring", "snapshots")
"""The other parts are the fine mesh's eigenvalue work, of which the baseline does none."""


def parts_of(run: Row) -> dict[str, float]:
    """The seconds of a run's first stage. A spectrum's factorization may serve snapshots too."""
    busy = Counter(run["group_seconds"][0])
    locating = Counter(run["instruments"]["locating"])["continuation"]
    anchoring = Counter(run["instruments"]["anchoring"])["stability"]
    return {
        "coarse_mesh": run["seconds"].get("coarse_mesh", 0),
        "confirmation": busy["confirmation"],
        "continuation": busy["continuation"] - locating,
        "anchoring": anchoring,
        "snapshots": busy["snapshots"],
        "locating": locating,
        "stability": busy["stability"] - anchoring,
    }


def measure(setup: Setup) -> list[Row]:
    plain, folder = PlainNewton(setup), RunFolder(setup.paper_run())
    model, samples = plain.problem.model, folder.read_outcome().samples
    norm = partial(model.l2_norm, mask=model.space.primal)
    ours, baseline, differences = [], [], []
    for repeat in range(setup.long_repeats):
        if repeat:
            instrumented(folder.path, 1, "jet-paper", setup.overrides)
        ours.append(read_run(folder.path))
        seconds, plain.factorizations = 0.0, 0
        for branch in dict.fromkeys(sample.branch for sample in samples):
            mine = sorted((s for s in samples if s.branch == branch), key=lambda s: s.point)
            from_rest = not seconds
            state = np.zeros(model.space.owned)
            # The baseline is spared the pitchfork: it gets the far end of the arm, and walks in.
            for i, sample in enumerate(mine if from_rest else mine[::-1]):
                (stored,) = folder.store.scatter(model.space.ordering, sample.key, "state")
                start = time.perf_counter()
                state = plain.solve(sample.point[0], state) if i or from_rest else stored
                seconds += time.perf_counter() - start
                differences.append(norm(state - stored) / norm(stored))
        baseline.append(seconds)
    require(max(differences) < 1e-8, f"the snapshots differ by {max(differences):.1e}")
    by_run = [parts_of(run) for run in ours]
    parts = {name: statistics.median(own[name] for own in by_run) for name in by_run[0]}
    details = {
        "parts": parts,
        "samples": len(samples),
        "unknowns": model.space.size,
        "factorizations": ours[-1]["factorizations"],
        "baseline_factorizations": plain.factorizations,
        "median_difference": statistics.median(differences),
        "max_difference": max(differences),
    }
    seconds = sum(parts[name] for name in COUNTED)
    return [ratio("snapshot sweep", seconds, statistics.median(baseline), 6, **details)]
