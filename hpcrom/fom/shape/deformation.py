"""A mesh that moves with the parameters mu. Its point X goes to

    x(X; mu) = sum_k theta_k(mu) x_k(X),      theta_0 = 1,

where the *modes* x_k are finite element functions. The result for one mu is a *shape*. The mesh
itself stays as it is: `pullback` writes each integral over a shape as one over the undeformed mesh.

A derivative with respect to X is named by its `axes`: () is the value, (0,) is d/dX_0, and (0, 1)
is d^2/dX_0 dX_1. A *patch* is a group of cells or facets with their quadrature points.

`patch.basis(field, axes)` is that derivative of the field's basis functions at those points. A
*state* is an array (owned,) of the nodal values of all fields on this rank. The *design* is a fine
grid of parameter points. Its few *representative* points give the most extreme shapes, and some
between those.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from hpcrom.fom.forms.slots import Axes
from hpcrom.fom.forms.tabulation import Patch, patches
from hpcrom.fom.shape.design import ShapeDesign
from hpcrom.fom.space import Field, Space
from hpcrom.mesh.cells import bounding_box
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array, Domain, Mask
from hpcrom.symbolic.expressions import ONE, Expression

_ROUND_OFF_OF_VALUE = 1e-15
"""A mode's nodal value is exact to this share of itself."""
_ROUND_OFF_OF_DIFFERENCE = 1e-12
"""The differences within a cell are exact to this share of the largest of them. That leaves room
for the solve of an elastic extension."""
_SHORT_DIGITS = (1, 2, 3, 4, 5, 6, 17)
"""A uniform value is rounded to the first of these numbers of digits that fits it."""


@dataclass(frozen=True)
class Deformation:
    """The map x(X; mu). Each rank holds the modes in its own cells.

    Attributes:
        space: the space of the problem, on the undeformed mesh.
        domain: that of the parameters.
        element: a vector field with the element of the modes.
        coefficients: the functions theta_k.
        modes: (modes, local cells, nodes, dimension), the nodal values of the x_k.
        samples: (count, parameters), random points at which to try a function of the shape.
        design: a fine set of points, over the parameters that change the shape.
        least_volume: the least ratio of a cell's volume, on any shape, to its volume at the middle
            of the domain.
    """

    space: Space
    domain: Domain
    element: Field
    coefficients: list[Expression]
    modes: Array
    samples: Array
    design: ShapeDesign
    least_volume: float = 1.0
    _patches: dict[object, list[Patch]] = field(default_factory=dict)
    _uniform: dict[Axes, Array] = field(default_factory=dict)

    moves: ClassVar[bool] = True

    @property
    def degree(self) -> int:
        """The polynomial degree of the modes."""
        return int(self.element.element.degree)

    def amplitudes(self, mu: Array) -> Array:
        """The theta_k at mu, as (modes,); or at each row of mu, as (rows, modes)."""
        return self.domain.evaluate(self.coefficients, mu)

    def space_at(self, mu: Array) -> Space:
        """The space with the points of the shape at mu."""
        return self.space.moved(np.tensordot(self.amplitudes(mu), self.modes, 1), self.degree)

    @cached_property
    def points(self) -> Array:
        """(modes, owned, dimension): the x_k at the places of the owned values of a state."""
        return np.array([self.space.moved(mode, self.degree).points for mode in self.modes])

    @cached_property
    def orientation(self) -> float:
        """Collective. The sign that det(dx/dX) should have: -1 for a mirror image, and else 1.

        It is -1 only if most cells are mirrored on each of the design's representative shapes. A
        map that mirrors on only some shapes folds the mesh.
        """
        thetas = self.amplitudes(self.design.representative)
        sums_of_signs = np.zeros(len(thetas))
        for patch in self.patches(0):
            columns = [self.values(patch, (axis,)) for axis in range(self.space.data.dimension)]
            jacobians = np.tensordot(thetas, np.stack(columns, axis=-1), 1)
            sums_of_signs += np.sign(np.linalg.det(jacobians)).sum(axis=(1, 2))
        return 1.0 if (allreduce(self.space.comm, sums_of_signs) > 0).any() else -1.0

    def patches(self, degree: int, region: Mask | None = None) -> list[Patch]:
        """The patches of the undeformed mesh, for a rule of this degree on a region or everywhere.

        They are kept, so that all terms share them and their tables.
        """
        key = (degree, None if region is None else region.tobytes())
        if key not in self._patches:
            self._patches[key] = list(patches(self.space, degree, region))
        return self._patches[key]

    def values(self, patch: Patch, axes: Axes) -> Array:
        """(modes, cells, points, dimension): a derivative of the x_k at the points of a patch.

        A derivative that is within its round-off of zero is exactly zero.
        """
        modes = self.modes[:, patch.cells]
        basis = patch.basis(self.element, axes)
        if not axes:
            return np.asarray(basis @ modes)
        # Differences within a cell lose no digits far from the origin.
        values = basis @ (modes - modes[:, :, :1])
        return np.where(np.abs(values) > self._round_off(patch, axes), values, 0.0)

    def uniform(self, axes: Axes) -> Array:
        """Collective. Return a derivative of the x_k where it is constant over the whole mesh.

        The result is (modes, dimension). An entry is that constant, or NaN if the derivative of
        that component of that mode varies in space by more than round-off.
        """
        if axes not in self._uniform:
            self._uniform[axes] = self._uniform_sum([(1.0, axes)])
        return self._uniform[axes]

    def uniform_along(self, vector: Array) -> Array:
        """Collective. As `uniform`, for the derivative (vector . grad) x_k."""
        return self._uniform_sum([(part, (axis,)) for axis, part in enumerate(vector.tolist())])

    def _uniform_sum(self, derivatives: list[tuple[float, Axes]]) -> Array:
        """Collective. As `uniform`, for a sum of derivatives, given as pairs (factor, axes).

        At each quadrature point, the value and its round-off give an interval. A component is
        uniform if the intervals of all points on all ranks intersect. Its entry is then a number of
        few digits in that intersection, and otherwise NaN.
        """
        shape = (len(self.modes), self.modes.shape[3])
        lower_bounds = [np.empty((0, shape[0] * shape[1]))]
        upper_bounds = [np.empty((0, shape[0] * shape[1]))]
        for patch in self.patches(2 * self.degree):
            values = sum(factor * self.values(patch, axes) for factor, axes in derivatives)
            errors = sum(abs(factor) * self._round_off(patch, axes) for factor, axes in derivatives)
            lower_bounds.append(np.max(values - errors, axis=(1, 2)).reshape(1, -1))
            upper_bounds.append(np.min(values + errors, axis=(1, 2)).reshape(1, -1))
        _, lows = bounding_box(self.space.comm, np.vstack(lower_bounds))
        highs, _ = bounding_box(self.space.comm, np.vstack(upper_bounds))
        numbers = [_shortest_between(low, high) for low, high in zip(lows, highs, strict=True)]
        return np.reshape(numbers, shape)

    def _round_off(self, patch: Patch, axes: Axes) -> Array:
        """Return a bound on the round-off of `values`, as (modes, cells, points, dimension).

        It is sum_n |D phi_n| e_n over the basis functions phi_n, where D is the derivative. The
        error e_n is 1e-15 of the nodal value. For a true derivative, 1e-12 of the largest
        difference from the cell's first node is added.
        """
        modes = self.modes[:, patch.cells]
        nodal_errors = _ROUND_OFF_OF_VALUE * np.abs(modes)
        if axes:
            differences = np.abs(modes - modes[:, :, :1]).max(axis=(2, 3), keepdims=True)
            nodal_errors += _ROUND_OFF_OF_DIFFERENCE * differences
        return np.asarray(np.abs(patch.basis(self.element, axes)) @ nodal_errors)


class Identity(Deformation):
    """The deformation of a mesh that stays as it is. It has one mode, x_0(X) = X."""

    moves = False

    @classmethod
    def of(cls, space: Space, domain: Domain) -> "Identity":
        """Return the identity map of the space's mesh. Its one sample is the domain's middle."""
        nodes = np.arange(space.corners.size).reshape(space.corners.shape)
        return cls(
            space=space,
            domain=domain,
            element=Field(
                "position", space.geometry, nodes, nodes[:0], vector=True, constraint=False
            ),
            coefficients=[ONE],
            modes=space.corners[None],
            samples=domain.middle[None],
            design=ShapeDesign(domain, [ONE]),
        )

    def space_at(self, mu: Array) -> Space:
        return self.space

    @cached_property
    def points(self) -> Array:
        return self.space.points[None]

    def uniform_along(self, vector: Array) -> Array:
        return vector[None]


def _shortest_between(low: float, high: float) -> float:
    """A number of few digits from low to high, or NaN if low is above high.

    So a derivative that is 1 up to round-off becomes exactly 1, on any partition.
    """
    if not low <= high:
        return np.nan
    middle = 0.5 * (low + high)
    for number in (0.0, *(float(f"{middle:.{digits}g}") for digits in _SHORT_DIGITS)):
        if low <= number <= high:
            return number
    return low
