"""The search for all branches of the jet on the paper's mesh, against that of the release."""

from common import Row, Setup
from launches import against_release


def measure(setup: Setup) -> list[Row]:
    overrides = [f"mesh.refine={0.4 if setup.quick else 2.71}"]
    return [against_release(setup, "jet-discover", overrides, target=5, ranks=2)]
