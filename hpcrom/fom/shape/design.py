"""The points of the parameter domain at which the shapes of a moving mesh are checked.

A deformation is x(X; mu) = sum_k theta_k(mu) x_k(X), so a shape is given by the vector theta(mu).
The *design* is a fine set of points over the parameters that theta depends on. A few of those
points are *representative*: a check that costs too much for every shape is made at these.
Nothing here is collective.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import distance

from hpcrom.errors import InputError
from hpcrom.study.designs import design, product
from hpcrom.study.domain import Array, Domain
from hpcrom.symbolic.expressions import Expression

_POINTS = 4096
"""The grid of the design has about this many points."""
_MOST_AXES_OF_FINE_GRID = 3
"""With more parameters the grid is coarse, and a Sobol sequence is added to fill it."""
_MOST_AXES_WITH_MIDPOINTS = 7
"""With more parameters the grid has only the corners of the domain."""
_RANDOM_DIRECTIONS = 32
"""The extremes of theta are sought along this many random directions, and along the axes."""
_INTERIOR_SHAPES = 24
"""This many representative shapes are added between the extreme ones."""
_DIGITS = 9
"""Numbers are rounded to this many decimals before a choice, so that round-off breaks no tie."""


class ShapeDesign:
    """The design for a deformation with these coefficients theta.

    The parameters that theta does not depend on stay at the middle of their ranges.

    Attributes:
        axes: the numbers of the parameters that theta depends on.
        scaled: (points, axes), the design, with each of those parameters scaled to [0, 1].
        theta: (points, coefficients), the coefficients at each point of the design.
    """

    def __init__(self, domain: Domain, coefficients: Sequence[Expression]) -> None:
        """Raises an InputError if a coefficient is not finite at some point of the design."""
        self._domain = domain
        names = {name for coefficient in coefficients for name in coefficient.names}
        self.axes = [axis for axis, name in enumerate(domain.names) if name in names]
        self.scaled = _design_in_unit_cube(len(self.axes))
        points = self.points(self.scaled)
        self.theta = domain.evaluate(coefficients, points)
        undefined = points[~np.isfinite(self.theta).all(axis=1)]
        if len(undefined):
            raise InputError(f"it has no finite value at {domain.describe(undefined[0])}")

    def points(self, scaled: Array) -> Array:
        """Turn scaled rows, (count, axes), into points of the domain, (count, parameters).

        A scaled coordinate runs from 0 to 1 over its parameter's range, linearly or
        logarithmically. The parameters that are not among the `axes` get the scaled coordinate 0.5.
        """
        whole = np.full((len(scaled), len(self._domain)), 0.5)
        whole[:, self.axes] = scaled
        return self._domain.from_scaled(whole)

    @cached_property
    def representative(self) -> Array:
        """(count, parameters): the points with the most extreme shapes, and some between those.

        The extreme ones maximize or minimize d . theta for some direction d, so they are vertices
        of the convex hull of all theta. Each further one is the farthest from all chosen before.

        For both choices, each coefficient is divided by its range over the design. The directions
        are the axes and 32 random ones, and up to 24 further points are added.
        """
        count = self.theta.shape[1]
        spans = np.ptp(self.theta, axis=0)
        theta = (self.theta - self.theta[0]) / np.where(spans > 0, spans, 1)
        random = np.random.default_rng(0).normal(size=(_RANDOM_DIRECTIONS, count))
        directions = np.vstack([np.eye(count), random])
        heights = (theta @ directions.T).round(_DIGITS)
        chosen = np.union1d(heights.argmax(axis=0), heights.argmin(axis=0)).tolist()

        distances = distance.cdist(theta, theta[chosen]).min(axis=1)
        for _ in range(_INTERIOR_SHAPES):
            farthest = int(distances.round(_DIGITS).argmax())
            chosen.append(farthest)
            distances = np.minimum(distances, np.linalg.norm(theta - theta[farthest], axis=1))
        return self.points(self.scaled[np.unique(chosen)])


def _design_in_unit_cube(dimension: int) -> Array:
    """Return the points of the design in the unit cube, as (points, dimension).

    Up to seven dimensions, it is a uniform tensor grid of roughly 4096 points, with an odd number
    along each axis. Beyond that, the grid has only the corners. In more than three dimensions, 4096
    Sobol points are appended.
    """
    per_axis = 2
    if dimension <= _MOST_AXES_WITH_MIDPOINTS:
        per_axis = max(int(_POINTS ** (1 / max(dimension, 1))), 3)
        if per_axis % 2 == 0:  # An odd number includes the middle.
            per_axis += 1
    grid = product(np.linspace(0, 1, per_axis), dimension)
    if dimension <= _MOST_AXES_OF_FINE_GRID:
        return grid
    return np.vstack([grid, design("sobol", _POINTS, dimension)])
