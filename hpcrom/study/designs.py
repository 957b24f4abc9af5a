"""Ways to spread points over the unit cube, or over a domain of parameters."""

import itertools
import math

import numpy as np

from hpcrom.errors import InputError
from hpcrom.study.domain import Array, Domain
from hpcrom.symbolic.expressions import Expression

_PROBES_PER_AXIS = {1: 201, 2: 21, 3: 9, 4: 3, 5: 3, 6: 3, 7: 3, 8: 3}
"""By the number of parameters. With more of them, only the corners are probed."""
_ON_FACE = 0.02
"""About this share of the `spread_points` lies on each face of the domain."""


def design(method: str, count: int, dimension: int, seed: int = 0) -> Array:
    """Return about `count` points of the unit cube, as an array (n, dimension).

    The `method` is "grid", "sobol" or "latin-hypercube". A grid has the same number of points
    along each axis, so its `count` is rounded up.
    """
    if method == "grid":
        # Round-off must not lift an exact root, such as 27 ** (1 / 3), to the next integer.
        side = max(2, math.ceil(count ** (1 / dimension) - 1e-9))
        return product(np.linspace(0, 1, side), dimension)
    from scipy.stats import qmc  # Slow to import, and only these designs need it.

    if method == "sobol":
        power = math.ceil(math.log2(count))
        return np.asarray(qmc.Sobol(dimension, seed=seed).random_base2(power)[:count])
    return np.asarray(qmc.LatinHypercube(dimension, seed=seed).random(count))


def product(nodes: Array, dimension: int) -> Array:
    """Return the grid with these nodes on each axis, (len(nodes)**dimension, dimension).

    The last axis runs fastest.
    """
    combinations = list(itertools.product(nodes, repeat=dimension))
    return np.array(combinations, dtype=float).reshape(len(combinations), dimension)


def chebyshev(count: int) -> Array:
    """Return the Chebyshev-Lobatto nodes on [0, 1]."""
    return np.round(0.5 - 0.5 * np.cos(np.linspace(0, np.pi, count)), 15)


def probe_points(domain: Domain) -> Array:
    """Return a grid over the domain, (n, d), on which to check the values of a coefficient."""
    side = _PROBES_PER_AXIS.get(len(domain), 2)
    return domain.from_scaled(product(np.linspace(0, 1, side), len(domain)))


def check_finite(expression: Expression, domain: Domain) -> None:
    """Raise an InputError unless a function of the parameters is finite at all `probe_points`."""
    points = probe_points(domain)
    bad = ~np.isfinite(domain.evaluate([expression], points)[:, 0])
    if bad.any():
        raise InputError(f"it has no finite value at {domain.describe(points[bad][0])}")


def spread_points(domain: Domain, count: int, seed: int = 0) -> Array:
    """Return random points of the domain, (count, d), on which to fit a function of parameters.

    They crowd towards the faces as Chebyshev nodes do, and some lie on the faces.
    """
    random = np.random.default_rng(seed)
    uniform = random.uniform(-_ON_FACE, 1 + _ON_FACE, (count, len(domain))).clip(0, 1)
    return domain.from_scaled(0.5 - 0.5 * np.cos(np.pi * uniform))
