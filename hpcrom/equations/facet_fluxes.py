"""The flux of the prescribed velocity through each facet: as stated, and as imposed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np

from hpcrom.fom.conditions.dirichlet import Prescribed
from hpcrom.fom.conditions.empirical_interpolation import Profile
from hpcrom.fom.space import Space
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import FREE, Study
from hpcrom.symbolic.expressions import Expression, array_operations, position

_JUMP = 1e-3
"""Of a formula's largest value: a smaller difference at a vertex is none."""


@dataclass(frozen=True)
class Fluxes:
    """Integrals of u . n over the facets of all boundaries that move, in the input's order.

    The integrals are (coefficients, facets). Components that are free do not count.

    Attributes:
        boundary, cell: of each facet; cells and nodes are those of the skin.
        stated: of the study's formulas.
        imposed: of the values that the model holds.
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


def boundary_fluxes(space: Space, study: Study, prescribed: Prescribed) -> Fluxes | None:
    """Collective, with the same result on all ranks. None if no velocity but zero is prescribed."""
    if "velocity" not in space.fields or space.fields["velocity"].components == 1:
        return None
    imposed = prescribed.values
    coefficients = list(dict.fromkeys(factor for factor, _ in imposed))
    values = np.zeros((len(coefficients), len(space.zeros())))
    for factor, vector in imposed:
        values[coefficients.index(factor)] += space.ghosted(vector)
    pieces = []
    for index, boundary in enumerate(study.boundary.values()):
        formulas = {
            axis: prescribed.profiles[index, "velocity", axis]
            for axis, formula in enumerate(boundary.values.get("velocity", []))
            if formula != FREE
        }
        if any(formulas.values()):
            for facet in range(space.marks.shape[1]):
                pieces.append(_integrate(space, index, facet, formulas, coefficients, values))
    if not pieces:
        return None
    gathered = [piece for part in space.comm.allgather(pieces) for piece in part]
    sides, marks, integrals, largest, jumps = map(np.concatenate, zip(*gathered, strict=True))
    order = np.argsort(sides)
    sides, marks, largest, jumps = sides[order], marks[order], largest[order], jumps[order]
    stated, held, own, speed = integrals[order].transpose(1, 2, 0)
    # Only vertices lie on the true wall: a profile need not vanish on the chords of a round one.
    overruled = np.zeros(jumps.shape[::2], dtype=bool)
    for index in np.unique(marks):
        mine = marks == index
        overruled[mine] = (jumps[mine] > _JUMP * largest[mine].max(axis=0)[:, None]).any(axis=1)
    corners = (held - own) * overruled.any(axis=1)
    nodes = np.where(overruled, space.data.vertices_of(sides), -1)
    cells = space.data.cell_of(sides)
    return Fluxes(coefficients, marks, cells, stated, held, corners, speed, nodes)


def _integrate(
    space: Space,
    boundary: int,
    facet: int,
    formulas: dict[int, Mapping[Expression, Profile]],
    coefficients: list[Expression],
    values: Array,
) -> tuple[Indices, Indices, Array, Array, Array]:
    """For this rank's cells whose local `facet` lies on the boundary.

    Returns the sides, their boundary, the integrals (cells, 4, coefficients), the formulas'
    largest values (cells, coefficients) and the jumps (cells, coefficients, vertices).
    """
    mesh, velocity = space.data, space.fields["velocity"]
    cells = np.flatnonzero(space.marks[:, facet] == boundary)
    geometry = space.corners[cells]
    reference, normals = _quadrature(space, geometry, facet)
    nodes = velocity.element.entity_closure_dofs[mesh.dimension - 1][facet]
    basis = velocity.element.tabulate(0, reference)[0, :, :, 0][:, nodes]
    at_points = _positions(space, geometry, facet, reference)
    if space.axisymmetric:
        normals *= 2 * np.pi * at_points["y"][:, :, None]
    at_nodes = _positions(space, geometry, facet, velocity.element.points[nodes])
    operations = array_operations(1e-12 * mesh.extent)
    vertices = mesh.local_facets.shape[1]
    integrals = np.zeros((len(cells), 4, len(coefficients)))
    stated, imposed, interpolated, speed = integrals.transpose(1, 0, 2)
    largest = np.zeros((len(cells), len(coefficients)))
    jumps = np.zeros((len(cells), len(coefficients), vertices))
    for axis, profiles in formulas.items():
        weights = normals[:, :, axis] @ basis
        for q, factor in enumerate(coefficients):
            held = values[q][velocity.dofs[cells][:, nodes, axis]]
            exact, own = np.zeros(normals.shape[:2]), np.zeros(held.shape)
            if factor in profiles:
                exact += profiles[factor](at_points, operations)
                own += profiles[factor](at_nodes, operations)
                # A formula need only be finite where it is imposed.
                exact[~np.isfinite(exact)] = 0
                own = np.where(np.isfinite(own), own, held)
            stated[:, q] += (exact * normals[:, :, axis]).sum(axis=1)
            imposed[:, q] += (held * weights).sum(axis=1)
            interpolated[:, q] += (own * weights).sum(axis=1)
            speed[:, q] += (np.abs(exact) * np.linalg.norm(normals, axis=2)).sum(axis=1)
            largest[:, q] = np.maximum(largest[:, q], np.abs(own).max(axis=1))
            jumps[:, q] = np.maximum(jumps[:, q], np.abs(held - own)[:, :vertices])
    sides = mesh.find(space.cells[cells])[0] * len(mesh.local_facets) + facet
    return sides, np.full(len(cells), boundary), integrals, largest, jumps


def _quadrature(space: Space, geometry: Array, facet: int) -> tuple[Array, Array]:
    """Reference points on a facet, and n dS = |det J| J^-T N dS_ref there: (cells, points, d)."""
    mesh, kind = space.data, basix.CellType[space.data.cell]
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
    """The coordinates, by name, of reference points on a facet: each (cells, points)."""
    table = space.geometry_table(reference)[0]
    table[np.abs(table) < 1e-13] = 0
    # Offsets from one of its vertices keep a facet at y = 0.3 at exactly 0.3.
    origin = geometry[:, space.data.local_facets[facet, 0], None]
    points = origin + table @ (geometry - origin)
    return position(points)
