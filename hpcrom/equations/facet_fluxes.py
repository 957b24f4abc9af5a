"""The flux of the prescribed velocity through each facet: as stated, and as imposed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import basix
import numpy as np

from hpcrom.fom.conditions.dirichlet import Prescribed
from hpcrom.fom.conditions.empirical_interpolation import Profile
from hpcrom.fom.space import Space
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study
from hpcrom.study.values import FREE
from hpcrom.symbolic.expressions import Expression, position
from hpcrom.symbolic.operations import array_operations

_JUMP = 1e-3
"""A vertex keeps a formula's value if it misses it by less than this share of its largest."""
_SLACK = 1e-12
"""In a formula's comparisons, coordinates within this share of the mesh's extent are equal."""


@dataclass(frozen=True)
class Fluxes:
    """Integrals of u . n over the facets of all boundaries that move, in the input's order.

    The velocity is a sum of terms with the `coefficients` theta(mu), so each of the integrals is
    an array (coefficients, facets). Components that are free do not count.

    Attributes:
        boundary, cell: the numbers of each facet's. Cells and nodes are those of the skin.
        stated: the flux of the study's formulas.
        imposed: the flux of the values that the model holds.
        corners: what `imposed` gains since other boundaries overrule the formula where they meet.
        speed: the integral of the formulas' absolute values.
        overruled: (facets, vertices per facet), the nodes where that happens, or -1.
    """

    coefficients: list[Expression]
    boundary: Indices
    cell: Indices
    stated: Array
    imposed: Array
    corners: Array
    speed: Array
    overruled: Indices


class _FacetTable(NamedTuple):
    """What is known of some facets. Each array has a row for each, and then the coefficients.

    Attributes:
        sides, marks: the numbers of each facet in the skin, and of its boundary.
        stated, imposed, speed: as in `Fluxes`.
        interpolated: the flux of the formulas' values at the nodes.
        largest: the greatest size of those values.
        jumps: with a last axis for the vertices, how far the imposed values are from those.
    """

    sides: Indices
    marks: Indices
    stated: Array
    imposed: Array
    interpolated: Array
    speed: Array
    largest: Array
    jumps: Array


def boundary_fluxes(space: Space, study: Study, prescribed: Prescribed) -> Fluxes | None:
    """Collective. Return the same fluxes on all ranks, or None if all velocities given are zero."""
    if "velocity" not in space.fields or space.fields["velocity"].components == 1:
        return None
    coefficients = list(dict.fromkeys(factor for factor, _ in prescribed.values))
    values = {factor: np.zeros(len(space.zeros())) for factor in coefficients}
    for factor, vector in prescribed.values:
        values[factor] += space.ghosted(vector)
    pieces = []
    for index, boundary in enumerate(study.boundary.values()):
        formulas = {
            axis: prescribed.profiles[index, "velocity", axis]
            for axis, formula in enumerate(boundary.values.get("velocity", []))
            if formula != FREE
        }
        if any(formulas.values()):
            for facet in range(space.marks.shape[1]):
                pieces.append(_integrate(space, index, facet, formulas=formulas, values=values))
    if not pieces:
        return None
    gathered = [piece for part in space.comm.allgather(pieces) for piece in part]
    order = np.argsort(np.concatenate([piece.sides for piece in gathered]))
    table = _FacetTable(*(np.concatenate(column)[order] for column in zip(*gathered, strict=True)))

    # Only vertices lie on the true wall: a profile need not vanish on the chords of a round one.
    overruled = np.zeros((len(table.sides), table.jumps.shape[2]), dtype=bool)
    for index in np.unique(table.marks):
        mine = table.marks == index
        allowed = _JUMP * table.largest[mine].max(axis=0)[:, None]
        overruled[mine] = (table.jumps[mine] > allowed).any(axis=1)
    return Fluxes(
        coefficients=coefficients,
        boundary=table.marks,
        cell=space.data.cell_of(table.sides),
        stated=table.stated.T,
        imposed=table.imposed.T,
        corners=np.where(overruled.any(axis=1), (table.imposed - table.interpolated).T, 0.0),
        speed=table.speed.T,
        overruled=np.where(overruled, space.data.vertices_of(table.sides), -1),
    )


def _integrate(
    space: Space,
    boundary: int,
    facet: int,
    *,
    formulas: dict[int, Mapping[Expression, Profile]],
    values: Mapping[Expression, Array],
) -> _FacetTable:
    """Integrate over the local `facet` of those of this rank's cells that have it on a boundary.

    `formulas` has for each prescribed component the profile that each coefficient multiplies, and
    `values` has for each coefficient the vector that the model imposes, with its ghosts.
    """
    mesh = space.data
    velocity = space.fields["velocity"]
    cells = np.flatnonzero(space.marks[:, facet] == boundary)
    geometry = space.corners[cells]
    reference, normals = _quadrature(space, geometry, facet)
    nodes = velocity.element.entity_closure_dofs[mesh.dimension - 1][facet]
    basis = velocity.element.tabulate(0, reference)[0, :, :, 0][:, nodes]
    at_points = _positions(space, geometry, facet, reference)
    at_nodes = _positions(space, geometry, facet, velocity.element.points[nodes])
    if space.axisymmetric:
        normals *= 2 * np.pi * at_points["y"][:, :, None]
    operations = array_operations(_SLACK * mesh.extent)

    vertices = mesh.local_facets.shape[1]
    shape = (len(cells), len(values))
    places, _ = mesh.find(space.cells[cells])
    table = _FacetTable(
        sides=places * len(mesh.local_facets) + facet,
        marks=np.full(len(cells), boundary),
        stated=np.zeros(shape),
        imposed=np.zeros(shape),
        interpolated=np.zeros(shape),
        speed=np.zeros(shape),
        largest=np.zeros(shape),
        jumps=np.zeros((*shape, vertices)),
    )
    for axis, profiles in formulas.items():
        weights = normals[:, :, axis] @ basis
        for q, (factor, vector) in enumerate(values.items()):
            held = vector[velocity.dofs[cells][:, nodes, axis]]
            exact = np.zeros(normals.shape[:2])
            nodal = np.zeros(held.shape)
            if factor in profiles:
                exact += profiles[factor](at_points, operations)
                nodal += profiles[factor](at_nodes, operations)
                # A formula need only be finite where it is imposed.
                exact[~np.isfinite(exact)] = 0
                nodal = np.where(np.isfinite(nodal), nodal, held)
            table.stated[:, q] += (exact * normals[:, :, axis]).sum(axis=1)
            table.imposed[:, q] += (held * weights).sum(axis=1)
            table.interpolated[:, q] += (nodal * weights).sum(axis=1)
            table.speed[:, q] += (np.abs(exact) * np.linalg.norm(normals, axis=2)).sum(axis=1)
            table.largest[:, q] = np.maximum(table.largest[:, q], np.abs(nodal).max(axis=1))
            table.jumps[:, q] = np.maximum(table.jumps[:, q], np.abs(held - nodal)[:, :vertices])
    return table


def _quadrature(space: Space, geometry: Array, facet: int) -> tuple[Array, Array]:
    """Return the points of a rule on a local facet, in the reference cell, and n dS at each.

    The cells have the nodes `geometry`. By Nanson's formula n dS = |det J| J^-T N dS_ref, which is
    returned as (cells, points, d) with the weights of the rule included.
    """
    mesh = space.data
    kind = basix.CellType[mesh.cell]
    shape = basix.cell.subentity_types(kind)[mesh.dimension - 1][facet]
    points, weights = basix.make_quadrature(shape, 2 * space.fields["velocity"].element.degree + 4)
    vertices = np.asarray(basix.geometry(kind))[mesh.local_facets[facet]]
    spokes = vertices[1 : mesh.dimension] - vertices[0]
    reference = vertices[0] + np.asarray(points) @ spokes
    normal = basix.cell.facet_outward_normals(kind)[facet] * np.linalg.det(spokes @ spokes.T) ** 0.5
    slopes = space.geometry_table(reference)[1:].transpose(1, 0, 2)
    transposed = slopes @ (geometry - geometry[:, :1])[:, None]
    scales = np.abs(np.linalg.det(transposed)) * weights
    return reference, np.linalg.inv(transposed) @ normal * scales[:, :, None]


def _positions(space: Space, geometry: Array, facet: int, reference: Array) -> dict[str, Any]:
    """Return the coordinates, by name, of reference points on a facet: each (cells, points)."""
    table = space.geometry_table(reference)[0]
    table[np.abs(table) < 1e-13] = 0
    # Offsets from one of its vertices keep a facet at y = 0.3 at exactly 0.3.
    origin = geometry[:, space.data.local_facets[facet, 0], None]
    points = origin + table @ (geometry - origin)
    return position(points)
