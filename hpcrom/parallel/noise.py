"""Random numbers that depend on an unknown's stored position, and so on no partition."""

import numpy as np

from hpcrom.study.domain import Array, Indices

# The constants of the generator SplitMix64.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_LAST_SHIFT = np.uint64(31)
_POSITIONS_PER_SEED = 2**40


def scrambled(positions: Indices, seed: int) -> np.ndarray:
    """Return 64 random bits for each position, by SplitMix64."""
    counters = positions.astype(np.uint64) + np.uint64((seed + 1) * _POSITIONS_PER_SEED)
    bits = counters * _INCREMENT
    for shift, factor in _ROUNDS:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> _LAST_SHIFT)


def random_signs(positions: Indices, seed: int) -> Array:
    """Return 1 or -1 for each position, by the highest of its random bits."""
    return 1.0 - 2.0 * (scrambled(positions, seed) >> np.uint64(63))


def random_sizes(positions: Indices, seed: int) -> Array:
    """Return a number between 0.8 and 1.2 for each position, by the lower half of its bits."""
    return 0.8 + 0.4 * (scrambled(positions, seed) % np.uint64(2**32)) / 2.0**32
