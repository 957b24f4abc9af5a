"""Ways to spread points over the unit cube."""

import itertools
import math

import numpy as np

from hpcrom.study.domain import Array


def design(method: str, count: int, dimension: int, seed: int = 0) -> Array:
    """About `count` points, (n, dimension). A grid rounds up to equal sides."""
    if method == "grid":
        side = max(2, math.ceil(count ** (1 / dimension) - 1e-9))
        return product(np.linspace(0, 1, side), dimension)
    from scipy.stats import qmc  # Slow to import, and only these designs need it.

    if method == "sobol":
        power = math.ceil(math.log2(count))
        return np.asarray(qmc.Sobol(dimension, seed=seed).random_base2(power)[:count])
    return np.asarray(qmc.LatinHypercube(dimension, seed=seed).random(count))


def product(nodes: Array, dimension: int) -> Array:
    """Every combination of the nodes, last axis fastest: (len(nodes)**dimension, dimension)."""
    combinations = list(itertools.product(nodes, repeat=dimension))
    return np.array(combinations, dtype=float).reshape(len(combinations), dimension)


def chebyshev(count: int) -> Array:
    """Chebyshev-Lobatto nodes on [0, 1]."""
    return np.round(0.5 - 0.5 * np.cos(np.linspace(0, np.pi, count)), 15)
