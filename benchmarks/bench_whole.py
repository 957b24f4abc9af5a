"""The whole command `hpcrom run jet-paper` on two ranks, against one."""

import statistics

import numpy as np
from common import Row, Setup, instrumented, ratio, require

import hpcrom


def measure(setup: Setup) -> list[Row]:
    # So that neither side pays for compiling the forms.
    instrumented(setup.work / "warm", 1, "jet", ["mesh.refine=0.3", "sampling.count=5"])
    runs: dict[int, list[Row]] = {1: [], 2: []}
    for _ in range(setup.long_repeats):
        for ranks, done in runs.items():
            done.append(
                instrumented(setup.work / f"paper-{ranks}", ranks, "jet-paper", setup.overrides)
            )
    points = np.linspace(40, 100, 200)
    one, two = (hpcrom.load(setup.work / f"paper-{r}").solve_many(points, "lower") for r in runs)
    difference = max(np.abs(one.outputs[name] - two.outputs[name]).max() for name in one.outputs)
    require(difference < 1e-8, f"the two models differ by {difference:.1e}")
    walls = {ranks: statistics.median(run["wall"] for run in done) for ranks, done in runs.items()}
    details = {key: {r: runs[r][-1][key] for r in runs} for key in ("seconds", "peak_megabytes")}
    stages = {"stages": details["seconds"], "peak_megabytes": details["peak_megabytes"]}
    return [ratio("whole run, two ranks", walls[2], walls[1], 1.7, difference=difference, **stages)]
