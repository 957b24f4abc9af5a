"""Random numbers that depend on an unknown's stored position, and so on no partition."""

import numpy as np

from hpcrom.study.domain import Array, Indices


def scrambled(positions: Indices, seed: int) -> np.ndarray:
    """64 random bits for each position, by SplitMix64."""
    bits = (positions.astype(np.uint64) + np.uint64((seed + 1) << 40)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def random_signs(positions: Indices, seed: int) -> Array:
    return 1.0 - 2.0 * (scrambled(positions, seed) >> np.uint64(63))
