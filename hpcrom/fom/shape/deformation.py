"""A mesh that moves with the parameters. Its point X goes to

    x(X; mu) = sum_k theta_k(mu) x_k(X),      theta_0 = 1,

where the modes x_k are finite element functions. The mesh itself stays as it is: `pullback` writes
each integral over the deformed domain as one over the undeformed one.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from hpcrom.fom.forms.slots import Component
from hpcrom.fom.forms.tabulation import Patch, patches
from hpcrom.fom.shape.design import ShapeDesign
from hpcrom.fom.space import Field, Space
from hpcrom.mesh.cells import bounding_box
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array, Domain, Mask
from hpcrom.symbolic.expressions import ONE, Expression

_ROUND_OFF = 1e-12
"""Of the terms of a derivative. It leaves room for the solve of an elastic extension."""


@dataclass(frozen=True)
class Deformation:
    """Each rank holds the modes in its own cells.

    Attributes:
        space: the undeformed one.
        element: a vector field with the element of the modes.
        modes: (modes, local cells, nodes, dimension).
        samples: random points of the domain, as rows, on which to try a function of the shape.
        least_volume: the least share of its volume at the middle that a cell shrinks to.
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
    _uniform: dict[Component, Array] = field(default_factory=dict)

    moves: ClassVar[bool] = True

    @property
    def degree(self) -> int:
        return int(self.element.element.degree)

    def amplitudes(self, mu: Array) -> Array:
        """theta, also for each row of mu."""
        return self.domain.evaluate(self.coefficients, mu)

    def space_at(self, mu: Array) -> Space:
        return self.space.moved(np.tensordot(self.amplitudes(mu), self.modes, 1), self.degree)

    @cached_property
    def points(self) -> Array:
        """The modes where each owned value of a state sits: (modes, owned, dimension)."""
        return np.array([self.space.moved(mode, self.degree).points for mode in self.modes])

    @cached_property
    def orientation(self) -> float:
        """Collective. -1 if it mirrors most cells at all shapes. At only some, it folds them."""
        thetas = self.amplitudes(self.design.representative)
        votes = np.zeros(len(thetas))
        for patch in self.patches(0):
            columns = [self.values(patch, (axis,)) for axis in range(self.space.data.dimension)]
            gradients = np.tensordot(thetas, np.stack(columns, axis=-1), 1)
            votes += np.sign(np.linalg.det(gradients)).sum(axis=(1, 2))
        return 1.0 if (allreduce(self.space.comm, votes) > 0).any() else -1.0

    def patches(self, degree: int, region: Mask | None = None) -> list[Patch]:
        """Those of the undeformed mesh. All terms share them, with their tables."""
        if (key := (degree, None if region is None else region.tobytes())) not in self._patches:
            self._patches[key] = list(patches(self.space, degree, region))
        return self._patches[key]

    def values(self, patch: Patch, axes: Component) -> Array:
        """The modes, derived along these axes: (modes, cells, points, dimension)."""
        modes, basis = self.modes[:, patch.cells], patch.basis(self.element, axes)
        if not axes:
            return np.asarray(basis @ modes)
        values = basis @ (modes - modes[:, :, :1])
        return np.where(np.abs(values) > self._noise(patch, axes), values, 0.0)

    def uniform(self, axes: Component) -> Array:
        """Collective. (modes, dimension): each such value if it is the same everywhere, or NaN."""
        if axes not in self._uniform:
            self._uniform[axes] = self._if_uniform([(1.0, axes)])
        return self._uniform[axes]

    def uniform_along(self, vector: Array) -> Array:
        """Collective. The same for the derivative along a vector."""
        return self._if_uniform([(part, (axis,)) for axis, part in enumerate(vector.tolist())])

    def _if_uniform(self, terms: list[tuple[float, Component]]) -> Array:
        count, dimension = len(self.modes), self.modes.shape[3]
        lows, highs = [np.empty((0, count * dimension))], [np.empty((0, count * dimension))]
        for patch in self.patches(2 * self.degree):
            values = sum(factor * self.values(patch, axes) for factor, axes in terms)
            noise = sum(abs(factor) * self._noise(patch, axes) for factor, axes in terms)
            lows.append(np.max(values - noise, axis=(1, 2)).reshape(1, -1))
            highs.append(np.min(values + noise, axis=(1, 2)).reshape(1, -1))
        # One number must lie within the round-off of every value.
        low = bounding_box(self.space.comm, np.vstack(lows))[1]
        high = bounding_box(self.space.comm, np.vstack(highs))[0]
        numbers = np.array([_shortest(a, b) for a, b in zip(low, high, strict=True)])
        return numbers.reshape(count, dimension)

    def _noise(self, patch: Patch, axes: Component) -> Array:
        """The round-off of `values`, in their shape."""
        modes = self.modes[:, patch.cells]
        spans = np.abs(modes - modes[:, :, :1]).max(axis=(2, 3), keepdims=True)
        sizes = 1e-3 * _ROUND_OFF * np.abs(modes) + _ROUND_OFF * spans * bool(axes)
        return np.asarray(np.abs(patch.basis(self.element, axes)) @ sizes)


class Identity(Deformation):
    """The deformation of a mesh that stays as it is: one mode, x_0(X) = X."""

    moves = False

    @classmethod
    def of(cls, space: Space, domain: Domain) -> "Identity":
        """That of this space, whose one sample is the middle of the domain."""
        nodes = np.arange(space.corners.size).reshape(space.corners.shape)
        return cls(
            space=space,
            domain=domain,
            element=Field("position", space.geometry, nodes, vector=True, constraint=False),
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


def _shortest(low: float, high: float) -> float:
    """A number of few digits from low to high, so that 1 is 1 on any partition. NaN for none."""
    if not low <= high:
        return np.nan
    roundings = (float(f"{0.5 * (low + high):.{digits}g}") for digits in (*range(1, 7), 17))
    return next((x for x in (0.0, *roundings) if low <= x <= high), low)
