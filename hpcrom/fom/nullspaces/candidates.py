"""The space in which null modes are sought: on each part of the mesh, a constant in each
component of each field, and the rigid rotations of each vector field.

A mode is a row of weights, one for each candidate.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hpcrom.fom.conditions.dirichlet import Affine
from hpcrom.fom.model import FullModel
from hpcrom.fom.nullspaces.parts import parts_of
from hpcrom.fom.space import Field, Space
from hpcrom.mesh.cells import bounding_box
from hpcrom.mesh.facets import describe_box
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.expressions import COORDINATES, ONE


@dataclass(frozen=True)
class Candidate:
    """A constant in one of a field's `axes`, or the rotation from the first to the second."""

    field: Field
    part: int
    axes: tuple[int, ...]

    @property
    def is_rotation(self) -> bool:
        return len(self.axes) == 2


class Candidates:
    """Rotations are about the middle of their part, and scaled to values of about 1."""

    def __init__(self, model: FullModel) -> None:
        """Collective."""
        self.model = model
        self.parts = parts_of(model.space)
        points = self.points(model.domain.middle)
        numbers = range(self.parts.count)
        boxes = [bounding_box(model.comm, points[self.parts.of_values == n]) for n in numbers]
        self._centres = np.mean(boxes, axis=1)
        self._radii = np.ptp(boxes, axis=1).max(axis=1) / 2
        fields = model.space.fields.values()
        self.members = [
            Candidate(field, part, (axis,))
            for part in numbers
            for field in fields
            for axis in range(field.components)
        ]
        self.members += [
            Candidate(field, part, plane)
            for part in numbers
            for field in fields
            if field.components == model.space.data.dimension
            for plane in combinations(range(field.components), 2)
        ]

    def points(self, mu: Array) -> Array:
        """Where the owned values sit on this shape."""
        return self.model.space_at(mu).points

    def of_field(self, field: Field) -> Mask:
        return np.array([member.field is field for member in self.members])

    @property
    def rotations(self) -> Mask:
        return np.array([member.is_rotation for member in self.members])

    def vectors(self, modes: Array, points: Array) -> Array:
        """(modes, owned): their values, if those sit at these points."""
        space = self.model.space
        result = np.zeros((len(modes), space.owned))
        for k in np.flatnonzero(modes.any(axis=0)):
            member = self.members[k]
            inside = self.parts.of_values == member.part
            if member.is_rotation:
                arms = (points - self._centres[member.part]) / self._radii[member.part]
                values = rotation(space, member.field, member.axes, arms)
            else:
                values = 1.0 * space.component(member.field, *member.axes)
            result += np.outer(modes[:, k], values * inside)
        return result

    def affine(self, mode: Array) -> Affine:
        """Its vector as coefficients with vectors: a rotation follows a mesh that moves."""
        deformation, points = self.model.deformation, self.model.space.points
        if not deformation.moves or not mode[self.rotations].any():
            return [(ONE, self.vectors(mode[None], points)[0])]
        (offset,) = self.vectors(mode[None], 0 * points)
        slopes = [self.vectors(mode[None], part)[0] - offset for part in deformation.points]
        return [(ONE, offset), *zip(deformation.coefficients, slopes, strict=True)]

    def support(self, mode: Array) -> list[int]:
        """The parts on which it is not zero."""
        return sorted({self.members[k].part for k in np.flatnonzero(mode)})

    def place(self, mode: Array) -> str:
        """Where those parts lie, for messages. Empty if they are the whole mesh."""
        skin, cells = self.model.space.data, np.isin(self.parts.of_skin, self.support(mode))
        return "" if cells.all() else describe_box(skin, skin.cells[cells])

    def describe(self, mode: Array) -> str:
        """For messages, as in "u + 2 * w" or "the rotation of velocity about (0, 0)"."""
        part = self.support(mode)[0]
        pairs = [(w, m) for w, m in zip(mode, self.members, strict=True) if w and m.part == part]
        shifts = [w**2 for w, member in pairs if not member.is_rotation]
        turns = [w**2 for w, member in pairs if member.is_rotation]
        # A translation along a faceted wall may come with a trace of a rotation.
        if sum(turns) > 1e-4 * sum(shifts):
            text = self._rotation(pairs)
        else:
            terms = (f"{w:.6g} * {_component(m)}" for w, m in pairs if not m.is_rotation)
            text = " + ".join(term.removeprefix("1 * ") for term in terms)
        place = self.place(mode)
        return f"{text} in the part of the mesh at {place}" if place else text

    def _rotation(self, pairs: list[tuple[float, Candidate]]) -> str:
        """Of the motion t + W (x - centre). Its axis is where the speed is least."""
        member, dimension = pairs[-1][1], self._centres.shape[1]
        translation, spin = np.zeros(dimension), np.zeros((dimension, dimension))
        for weight, other in (pair for pair in pairs if pair[1].field is member.field):
            if other.is_rotation:
                spin[other.axes[::-1]] = weight
                spin[other.axes] = -weight
            else:
                translation[other.axes] = weight
        radius = self._radii[member.part]
        pivot = self._centres[member.part] - radius * np.linalg.pinv(spin, 1e-8) @ translation
        text = f"the rotation of {member.field.name} about"
        if dimension == 2:
            return f"{text} {_point(pivot, radius)}"
        axis = np.array([spin[2, 1], spin[0, 2], spin[1, 0]])
        along = _point(axis / np.linalg.norm(axis), 1.0)
        return f"{text} the axis along {along} through {_point(pivot, radius)}"


def rotation(space: Space, field: Field, plane: tuple[int, ...], arms: Array) -> Array:
    """The state of a unit rotation of a vector field, from the plane's first axis to its second.

    The `arms`, (owned, dimension), lead from the centre of the rotation to each value.
    """
    first, second = plane
    along_second = space.component(field, second) * arms[:, first]
    return np.asarray(along_second - space.component(field, first) * arms[:, second])


def _component(member: Candidate) -> str:
    name = member.field.name
    return f"{name}.{COORDINATES[member.axes[0]]}" if member.field.vector else name


def _point(coordinates: Array, size: float) -> str:
    rounded = coordinates.round(3 - int(np.floor(np.log10(size)))) + 0.0
    return "(" + ", ".join(f"{x:.10g}" for x in rounded) + ")"
