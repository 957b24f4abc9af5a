"""The space in which the null vectors of a problem's Jacobian are sought.

On each *part* of the mesh, that is, each connected component, it is spanned by these *candidates*:
a constant in each component of each field, and the rigid rotations of each vector field. A *mode*
is a combination of them, given as a row of weights with one weight for each candidate. Its *vector*
is the finite element function with those values, as an array (owned,) of the nodal values on this
rank.

The mesh may move with the parameters mu. Its points are then x(mu) = sum_k theta_k(mu) x_k, and its
*shape* is the mesh at one mu. The *skin*, `space.data`, is the layer of cells along the boundary,
which all ranks have.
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

_TRACE_OF_ROTATION = 1e-4
"""A mode is called a translation if the squared weights of its rotations are below this share of
those of its constants. A translation along a faceted wall may come with such a trace."""
_SINGULAR = 1e-8
"""A singular value of a spin matrix below this share of the largest belongs to its axis."""
_DECIMALS = 3
"""A message gives a point to this many decimals of the size of its part of the mesh."""


@dataclass(frozen=True)
class Candidate:
    """A constant or a rotation of one field, on the part of the mesh with this number.

    With one number in `axes`, it is the constant 1 in that component. With two, it is the rotation
    that turns the first axis towards the second.
    """

    field: Field
    part: int
    axes: tuple[int, ...]

    @property
    def is_rotation(self) -> bool:
        return len(self.axes) == 2


class Candidates:
    """All candidates of a model. Only making them is collective.

    A rotation is about the centre of its part's bounding box, and is divided by half the longest
    edge of that box, so that its values are about 1.

    Attributes:
        parts: the connected parts of the mesh.
        members: the candidates, in the order of a mode's weights. The constants come first.
        rotations: which of the members are rotations.
    """

    def __init__(self, model: FullModel) -> None:
        self.model = model
        self.parts = parts_of(model.space)
        parts = range(self.parts.count)
        points = self.points(model.domain.middle)
        boxes = [bounding_box(model.comm, points[self.parts.of_values == part]) for part in parts]
        self._centres = np.mean(boxes, axis=1)
        self._radii = np.ptp(boxes, axis=1).max(axis=1) / 2

        fields = model.space.fields.values()
        constants = [
            Candidate(field, part, (axis,))
            for part in parts
            for field in fields
            for axis in range(field.components)
        ]
        rotations = [
            Candidate(field, part, plane)
            for part in parts
            for field in fields
            if field.components == model.space.data.dimension
            for plane in combinations(range(field.components), 2)
        ]
        self.members = constants + rotations
        self.rotations: Mask = np.array([member.is_rotation for member in self.members])

    def points(self, mu: Array) -> Array:
        """(owned, dimension): where the owned values sit on the mesh's shape at mu."""
        return self.model.space_at(mu).points

    def of_field(self, field: Field) -> Mask:
        """Which of the members belong to this field."""
        return np.array([member.field is field for member in self.members])

    def vectors(self, modes: Array, points: Array) -> Array:
        """Return the vectors, (modes, owned), of the modes, (modes, candidates).

        The rotations are evaluated at the `points`, (owned, dimension), one for each nodal value.
        """
        space = self.model.space
        vectors = np.zeros((len(modes), space.owned))
        for k in np.flatnonzero(modes.any(axis=0)):
            member = self.members[k]
            if member.is_rotation:
                arms = (points - self._centres[member.part]) / self._radii[member.part]
                values = rotation(space, member.field, member.axes, arms)
            else:
                values = space.component(member.field, *member.axes).astype(float)
            inside = self.parts.of_values == member.part
            vectors += np.outer(modes[:, k], values * inside)
        return vectors

    def affine(self, mode: Array) -> Affine:
        """Return the mode's vector on every shape, as pairs of a coefficient of mu and a vector.

        The vector z(x) is affine in the points x, so it is

            z(0) + sum_k theta_k(mu) (z(x_k) - z(0)).

        A mode without rotations is the same on all shapes, and gives one pair with the coefficient
        1.
        """
        deformation = self.model.deformation
        points = self.model.space.points
        if not mode[self.rotations].any():
            return [(ONE, self.vectors(mode[None], points)[0])]
        (at_origin,) = self.vectors(mode[None], np.zeros_like(points))
        slopes = [self.vectors(mode[None], part)[0] - at_origin for part in deformation.points]
        return [(ONE, at_origin), *zip(deformation.coefficients, slopes, strict=True)]

    def support(self, mode: Array) -> list[int]:
        """The numbers of the parts of the mesh on which the mode is not zero."""
        return sorted({self.members[k].part for k in np.flatnonzero(mode)})

    def skin_cells(self, mode: Array) -> Mask:
        """Which cells of the skin lie in the parts of the mesh on which the mode is not zero."""
        return np.isin(self.parts.of_skin, self.support(mode))

    def describe(self, mode: Array) -> str:
        """The mode's name in messages, such as "u + 2 * w" or "the rotation of u about (0, 0)".

        It is that of the mode on its first part, and says where the mode lies unless that is the
        whole mesh.
        """
        part = self.support(mode)[0]
        weighted = [
            (weight, member)
            for weight, member in zip(mode, self.members, strict=True)
            if weight and member.part == part
        ]
        constants = [(weight, member) for weight, member in weighted if not member.is_rotation]
        translating = sum(weight**2 for weight, _ in constants)
        rotating = sum(weight**2 for weight, member in weighted if member.is_rotation)
        if rotating > _TRACE_OF_ROTATION * translating:
            text = self._describe_rotation(weighted)
        else:
            terms = [f"{weight:.6g} * {_component_name(member)}" for weight, member in constants]
            text = " + ".join(term.removeprefix("1 * ") for term in terms)

        cells = self.skin_cells(mode)
        if cells.all():
            return text
        skin = self.model.space.data
        return f"{text} in the part of the mesh at {describe_box(skin, skin.cells[cells])}"

    def _describe_rotation(self, weighted: list[tuple[float, Candidate]]) -> str:
        """The name of the rigid motion that these weighted candidates make in the last one's field.

        That motion is t + W (x - centre) / radius, with a translation t and a skew spin matrix W.
        Its axis passes through the point where its speed is least, centre - radius W^+ t.
        """
        _, last = weighted[-1]
        dimension = self._centres.shape[1]
        translation = np.zeros(dimension)
        spin = np.zeros((dimension, dimension))
        for weight, member in weighted:
            if member.field is not last.field:
                continue
            if member.is_rotation:
                first, second = member.axes
                spin[second, first] = weight
                spin[first, second] = -weight
            else:
                translation[member.axes] = weight
        radius = self._radii[last.part]
        pivot = self._centres[last.part] - radius * np.linalg.pinv(spin, _SINGULAR) @ translation
        text = f"the rotation of {last.field.name} about"
        if dimension == 2:
            return f"{text} {_describe_point(pivot, radius)}"
        axis = np.array([spin[2, 1], spin[0, 2], spin[1, 0]])
        along = _describe_point(axis / np.linalg.norm(axis), 1.0)
        return f"{text} the axis along {along} through {_describe_point(pivot, radius)}"


def rotation(space: Space, field: Field, plane: tuple[int, ...], arms: Array) -> Array:
    """The state of a unit rotation of a vector field, from the plane's first axis to its second.

    The `arms`, (owned, dimension), lead from the centre of the rotation to each value.

    For the plane (i, j), component i of the field is -arm_j, and component j is arm_i. All other
    values of the state are zero.
    """
    first, second = plane
    along_second = space.component(field, second) * arms[:, first]
    return np.asarray(along_second - space.component(field, first) * arms[:, second])


def _component_name(constant: Candidate) -> str:
    """The name of the component in which a constant lies, such as "velocity.x" or "pressure"."""
    field = constant.field
    return f"{field.name}.{COORDINATES[constant.axes[0]]}" if field.vector else field.name


def _describe_point(coordinates: Array, size: float) -> str:
    """The coordinates as text, rounded to about a thousandth of this size."""
    decimals = _DECIMALS - int(np.floor(np.log10(size)))
    rounded = coordinates.round(decimals) + 0.0  # The sum turns -0 into 0.
    return "(" + ", ".join(f"{x:.10g}" for x in rounded) + ")"
