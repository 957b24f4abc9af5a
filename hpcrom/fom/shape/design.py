"""A fine design over the parameters that change the shape, and the most telling shapes in it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import distance

from hpcrom.errors import InputError
from hpcrom.study.designs import design, product
from hpcrom.study.domain import Array, Domain
from hpcrom.symbolic.expressions import Expression

_POINTS, _DIRECTIONS, _BETWEEN = 4096, 32, 24
"""Of the design; the random directions in theta whose extremes are taken; and further shapes."""


class ShapeDesign:
    """For a deformation with these coefficients theta. The other parameters stay at their middle.

    Attributes:
        axes: the numbers of the parameters that theta holds.
        shares: (points, axes), in the unit cube: a grid with its corners, and in many dimensions
            also points between those.
        theta: at each of them.
    """

    def __init__(self, domain: Domain, coefficients: Sequence[Expression]) -> None:
        self._domain = domain
        names = {name for coefficient in coefficients for name in coefficient.names}
        self.axes = [i for i, name in enumerate(domain.names) if name in names]
        count = len(self.axes)
        side = max(int(_POINTS ** (1 / max(count, 1))) | 1, 3) if count < 8 else 2
        self.shares = product(np.linspace(0, 1, side), count)
        if count > 3:
            self.shares = np.vstack([self.shares, design("sobol", _POINTS, count)])
        self.theta = domain.evaluate(coefficients, self.points(self.shares))
        for mu in self.points(self.shares)[~np.isfinite(self.theta).all(axis=1)][:1]:
            raise InputError(f"it has no finite value at {domain.describe(mu)}")

    def points(self, shares: Array) -> Array:
        """Those of the domain, for rows like those of `shares`."""
        whole = np.full((len(shares), len(self._domain)), 0.5)
        whole[:, self.axes] = shares
        return self._domain.from_scaled(whole)

    @cached_property
    def telling(self) -> Array:
        """Points whose theta are vertices of the convex hull of all, or far from the others."""
        spans, count = np.ptp(self.theta, axis=0), self.theta.shape[1]
        scaled = (self.theta - self.theta[0]) / np.where(spans > 0, spans, 1)
        random = np.random.default_rng(0).normal(size=(_DIRECTIONS, count))
        heights = (scaled @ np.vstack([np.eye(count), random]).T).round(9)
        chosen = np.union1d(heights.argmax(axis=0), heights.argmin(axis=0)).tolist()
        gaps = distance.cdist(scaled, scaled[chosen]).min(axis=1)
        for _ in range(_BETWEEN):
            chosen.append(farthest := int(gaps.round(9).argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(scaled - scaled[farthest], axis=1))
        return self.points(self.shares[np.unique(chosen)])
