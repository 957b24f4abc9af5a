"""The time and the memory of `cavity-orbit` on two ranks, against those of the release."""

from common import Row, Setup
from launches import against_release

QUICK = ["elements.order=3", "tolerance=1e-2", "parameters.Gr=[25e3, 25.6e3]", "validation={}"]


def measure(setup: Setup) -> list[Row]:
    row = against_release(setup, "cavity-orbit", QUICK * setup.quick, target=2, ranks=2)
    return [row | {"memory_ratio": row["baseline_peak_megabytes"] / row["peak_megabytes"]}]
