"""The whole run of `jet-paper` on one rank, against the same command of the release."""

from common import Row, Setup
from launches import against_release


def measure(setup: Setup) -> list[Row]:
    return [against_release(setup, "jet-paper", setup.overrides, target=3, ranks=1)]
