"""The study's outputs, in a shape that both the full and the reduced model can evaluate."""

from dataclasses import dataclass, field

import basix
import numpy as np
import ufl

from hpcrom.errors import InputError
from hpcrom.fom.data import Affine, at_rest
from hpcrom.fom.model import FullModel
from hpcrom.fom.space import Field, Space
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.mesh.surfaces import Surface, find_surface
from hpcrom.parallel.groups import allreduce, on_root
from hpcrom.study.checks import blaming
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.expressions import COORDINATES, ONE, Expression
from hpcrom.study.schema import Output, Study

_REACH = 1e-3
"""How far outside a cell, as a share of it, a probe may lie: curved walls are approximated."""


@dataclass(frozen=True)
class Functional:
    """`scale` times the L2 norm over `norm`, or else times the sum of the other parts.

    Attributes:
        linear: vectors to multiply with the state.
        test: a vector to multiply with the reaction.
        constant: numbers.
        fingerprint: of the physical group that it is taken on, if that is no boundary of the study.
    """

    scale: Expression
    norm: Mask | None = None
    linear: Affine = field(default_factory=list)
    test: Array | None = None
    constant: list[tuple[Expression, float]] = field(default_factory=list)
    fingerprint: str = ""

    def __call__(self, model: FullModel, state: Array, point: Array) -> float:
        """Collective."""
        values = model.domain.named(point)
        if self.norm is not None:
            return float(self.scale(values) * model.l2_norm(state, self.norm))
        local = sum(factor(values) * (vector @ state) for factor, vector in self.linear)
        if self.test is not None:
            local += self.test @ model.reaction(state, model.theta(point))
        constant = sum(factor(values) * number for factor, number in self.constant)
        return float(self.scale(values) * (allreduce(model.comm, float(local)) + constant))


def build_outputs(
    space: Space, study: Study, marks: Indices, tractions: Affine
) -> dict[str, Functional]:
    """Collective. `marks` are those of the skin."""
    outputs = {}
    for name, output in study.outputs.items():
        with blaming("outputs", name):
            outputs[name] = _build(space, study, output, marks, tractions)
    return outputs


def _build(
    space: Space, study: Study, output: Output, marks: Indices, tractions: Affine
) -> Functional:
    scale = Expression.parse(output.scale)
    if output.norm is not None:
        part, component = _part(space, output.norm)
        mask = space.mask(part.name) if component is None else space.component(part, component)
        return Functional(scale, norm=mask)
    if output.probe is not None:
        part, component = _part(space, output.probe)
        if component is None and part.vector:
            raise InputError(f"a probe needs one component, such as {part.name}.x")
        vector = probe(space, part, component or 0, output.at or [])
        if output.minus is not None:
            vector -= probe(space, part, component or 0, output.minus)
        return Functional(scale, linear=[(ONE, vector)])
    name, force = output.flux or output.force or "", output.force is not None
    surface = on_root(
        space.comm,
        lambda: find_surface(space.data, marks, list(study.boundary), name, outer_only=force),
    )
    if force:
        return _force(space, study, output, surface, marks, tractions)
    velocity = space.field("velocity")
    if not velocity.vector:
        raise InputError("a flux needs a velocity that is a vector")
    test = space.split(ufl.TestFunction(space.functions))[velocity.name]
    # The velocity is continuous, so one side of an inner facet gives its flux.
    facets = space.surface(space.on_own_cells(surface.sides))
    form = ufl.dot(test, ufl.FacetNormal(space.mesh)) * facets
    vector = space.vector(space.compile(form))
    return Functional(scale, linear=[(ONE, vector)], fingerprint=surface.fingerprint)


def _part(space: Space, name: str) -> tuple[Field, int | None]:
    name, dot, axis = name.partition(".")
    part = space.field(name)
    if dot and not (part.vector and axis in COORDINATES[: part.components]):
        raise InputError(f"{name} has no component '{axis}'")
    return part, COORDINATES.index(axis) if dot else None


def _force(
    space: Space, study: Study, output: Output, surface: Surface, marks: Indices, tractions: Affine
) -> Functional:
    """The force of the fluid on a boundary, from the reaction: twice the order of a direct sum."""
    if study.fluid is None:
        raise InputError("a force needs the stress of a [fluid]")
    velocity, axis = _part(space, f"velocity.{output.component}")
    weight = 1.0 * space.on_facets(velocity, axis or 0, space.on_own_cells(surface.sides))
    indicator = space.function(weight)
    w, _ = ufl.split(indicator)
    u, p = ufl.TestFunctions(space.functions)
    normal = ufl.FacetNormal(space.mesh)
    # The reaction also holds the stress on the neighbouring facets that the weight reaches.
    others = space.surface(space.on_own_cells((marks != INTERIOR) & ~surface.sides))
    viscous = space.vector(space.compile(ufl.dot(ufl.grad(u) * normal, w) * others))
    pressure = space.vector(space.compile(-p * ufl.dot(normal, w) * others))
    # The stress's part grad(u)^T n vanishes on a wall at rest.
    resting = [index for index, wall in enumerate(study.boundary.values()) if at_rest(wall)]
    moving = surface.sides & ~np.isin(marks, resting)
    if moving.any():
        transposed = ufl.dot(ufl.grad(u).T * normal, w) * space.surface(space.on_own_cells(moving))
        viscous -= space.vector(space.compile(transposed))
    linear = [(Expression.parse(study.fluid.viscosity), viscous), (ONE, pressure)]
    constant = [(factor, float(allreduce(space.comm, weight @ load))) for factor, load in tractions]
    scale = Expression.parse(output.scale)
    return Functional(scale, None, linear, -weight, constant, surface.fingerprint)


def probe(space: Space, part: Field, component: int, at: list[float]) -> Array:
    """Collective. The vector whose product with a state is its value at a point.

    Of the cells that hold the point, on whatever ranks, exactly one counts.
    """
    if len(at) != space.data.dimension:
        raise InputError(f"a point of this mesh has {space.data.dimension} coordinates")
    corners, point = space.corners, np.array(at)
    low, high = corners.min(axis=1), corners.max(axis=1)
    slack = 0.25 * (high - low).max(axis=1, keepdims=True)
    found = [(np.inf, -1, 0, point)]
    for near in np.flatnonzero(((point >= low - slack) & (point <= high + slack)).all(axis=1)):
        # Centred on the point, or round-off stalls the search in a mesh far from the origin.
        outside, reference = _pull_back(space, corners[near] - point)
        found.append((round(outside, 9), int(space.cells[near]), int(near), reference))
    outside, original, cell, reference = min(found, key=lambda entry: entry[:2])
    best = min(space.comm.allgather((outside, original)))
    if best[0] > _REACH:
        raise InputError(f"the point ({', '.join(f'{x:g}' for x in at)}) lies outside the mesh")
    vector = space.zeros()
    if best == (outside, original):
        vector[part.dofs[cell, :, component]] = part.element.tabulate(0, reference[None]).ravel()
    return space.accumulate(vector)


def _pull_back(space: Space, corners: Array) -> tuple[float, Array]:
    """How far the origin lies outside this cell, and its reference coordinates."""
    reference = basix.geometry(basix.CellType[space.data.cell]).mean(axis=0)
    for _ in range(20):
        position, *slopes = space.geometry_table(reference[None])[:, 0] @ corners
        step = np.linalg.lstsq(np.transpose(slopes), -position, rcond=None)[0]
        reference = np.clip(reference + step, -1, 2)
        if np.abs(step).max() < 1e-9:
            simplex = space.data.cell in ("triangle", "tetrahedron")
            beyond = (reference.sum() if simplex else reference.max()) - 1
            return float(max(0.0, beyond, -reference.min())), reference
    return np.inf, reference
