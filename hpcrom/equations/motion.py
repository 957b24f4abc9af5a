"""From `mesh.map` and the boundaries' displacements to a `Deformation`. All is collective.

    x(X; mu) = map(X; mu) + d(X; mu),

where d is the elastic extension of the displacements. Both are interpolated: in the mesh's own
element if that holds them exactly, and otherwise in one of the fields' order.
"""

from collections.abc import Collection, Mapping
from typing import Any

import basix.ufl
import numpy as np

from hpcrom.errors import InputError
from hpcrom.fom.conditions.dirichlet import Affine, Places, gathered, nodal, places_of
from hpcrom.fom.conditions.empirical_interpolation import Profile, empirical_interpolation
from hpcrom.fom.shape.deformation import Deformation
from hpcrom.fom.shape.design import ShapeDesign
from hpcrom.fom.shape.extension import elastic_extension
from hpcrom.fom.space import Space
from hpcrom.mesh.cells import MeshData, bounding_box
from hpcrom.mesh.facets import in_group
from hpcrom.mesh.periodic import Pairing
from hpcrom.mesh.walls import THIN_WALLS, is_wall
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.study.checks import KeyedError, blaming, check_conditions, spread_points
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import DISPLACEMENT, FREE, Boundary, Study
from hpcrom.study.text import meant
from hpcrom.symbolic.algebra import separate
from hpcrom.symbolic.expressions import COORDINATES, ONE, Expression, array_operations, position

_SAMPLES = 64
"""Of the parameters. Well above the most terms of an affine expansion, with its checks."""
_POOL, _ROUNDS = 2000, 5
"""Nodes that join the empirical interpolation of a map at a time, and how often."""
_ACCURATE = 1e-10
"""Of a formula's largest value: up to this, an interpolant counts as the formula itself."""

Displacements = dict[str, list[Any]]
"""The formulas of each boundary that moves."""


def without_displacements(
    study: Study, fields: Collection[str], skin: MeshData
) -> tuple[Study, Displacements]:
    """The study with conditions alone on its boundaries, and the motions that it gave them.

    If the equations have a field `displacement`, the key holds that one's boundary values.
    """
    moving = {
        n: b.values[DISPLACEMENT] for n, b in study.boundary.items() if DISPLACEMENT in b.values
    }
    if not moving or DISPLACEMENT in fields:
        return study, {}
    boundaries = {name: boundary.without(DISPLACEMENT) for name, boundary in study.boundary.items()}
    check_conditions(study := study.model_copy(update={"boundary": boundaries}))
    for name in (name for name in moving if THIN_WALLS in skin.facets):
        group, boundary = meant(name, skin.facets), study.boundary[name]
        tagged = boundary.where is None and group in skin.facets and not is_wall(boundary)
        if tagged and (in_group(skin, group) & in_group(skin, THIN_WALLS)).any():
            cause = "it lies inside the mesh and is no thin wall; move an interface by mesh.map"
            raise KeyedError(("boundary", name, DISPLACEMENT), cause)
    return study, moving


def deformation_of(
    space: Space, study: Study, moving: Displacements, marks: Indices, pairings: list[Pairing]
) -> tuple[Deformation | None, list[str]]:
    """None for a mesh that stays as it is; and warnings. `marks` are those of the skin."""
    assert study.mesh is not None
    if study.mesh.map is None and not moving:
        return None, []
    dimension, samples = space.data.dimension, spread_points(study, _SAMPLES)
    formulas = list(COORDINATES[:dimension]) if study.mesh.map is None else study.mesh.map
    given: dict[tuple[str, ...], list[Any]] = {("mesh", "map"): formulas}
    for name, own in moving.items():
        given["boundary", name, DISPLACEMENT] = own
    degree = space.degree
    for key, own in given.items():
        with blaming(*key):
            _check_components(own, dimension)
        sides = None if key[0] == "mesh" else space.marks == list(study.boundary).index(key[1])
        if not all(_is_held(space, study, f, sides, samples[:4]) for f in own if f != FREE):
            degree = max(degree, *(field.element.degree for field in space.fields.values()))
    element = basix.ufl.element("Lagrange", space.data.cell, degree, shape=(dimension,))
    geometry = space.with_fields({DISPLACEMENT: element})
    geometry.axisymmetric = False  # The mesh moves in its plane.

    with blaming("mesh", "map"):
        terms = _mapped(geometry, study, formulas, samples[:4])
    warnings = list[str]()
    if moving:
        boundaries = {
            name: Boundary.model_validate({DISPLACEMENT: moving[name]} if name in moving else {})
            for name in study.boundary
        }
        motions = study.model_copy(update={"boundary": boundaries})
        extended, warnings = elastic_extension(geometry, motions, marks, pairings, samples[:8])
        terms += extended
    modes = {ONE: np.zeros(geometry.owned)}
    for theta, vector in terms:
        theta, factor = (theta, 1.0) if theta.names else (ONE, float(theta({})))
        if allreduce(space.comm, np.count_nonzero(vector)):
            modes[theta] = modes.get(theta, 0.0) + factor * vector
    field = geometry.field(DISPLACEMENT)
    by_cell = np.array([geometry.ghosted(mode)[field.dofs] for mode in modes.values()])
    with blaming(*key_of_motion(moving)):
        design = ShapeDesign(study, list(modes))
    return Deformation(space, study.domain, field, list(modes), by_cell, samples, design), warnings


def key_of_motion(moving: Displacements) -> tuple[str, ...]:
    """The key of the study that a fault of the shape is put down to."""
    return ("boundary", next(iter(moving)), DISPLACEMENT) if moving else ("mesh", "map")


def _check_components(formulas: list[Any], dimension: int) -> None:
    if len(formulas) != dimension:
        raise InputError(f"it has {len(formulas)} component(s), but the mesh has {dimension} axes")
    for formula in (formula for formula in formulas if formula != FREE):
        for name in sorted(Expression.parse(formula).names & set(COORDINATES[dimension:])):
            raise InputError(f"the mesh has no axis {name}")


def _is_held(space: Space, study: Study, formula: Any, sides: Mask | None, mus: Array) -> bool:
    """Whether the mesh's element holds the formula, in all cells or else on these sides."""
    finer = basix.ufl.element("Lagrange", space.data.cell, space.degree + 3).basix_element
    table, expression = space.geometry_table(finer.points)[0], Expression.parse(formula)
    table[np.abs(table) < 1e-13] = 0
    inner = space.corners[:, :1] + table @ (space.corners - space.corners[:, :1])
    chosen = np.ones(inner.shape[:2], bool)
    if sides is not None:
        closures = finer.entity_closure_dofs[space.data.dimension - 1]
        chosen = sides @ np.array([np.isin(range(finer.dim), nodes) for nodes in closures])
    operations = array_operations(1e-12 * space.data.extent)
    for mu in mus:
        at_corners, inside = (
            np.nan_to_num(np.broadcast_to(expression(names, operations), points.shape[:2]))
            for points in (space.corners, inner)
            for names in [position(points) | study.domain.named(mu)]
        )
        sizes = np.abs([(at_corners @ table.T - inside)[chosen], inside[chosen]])
        error, size = bounding_box(space.comm, sizes.T)[1]
        if error > _ACCURATE * size:
            return False
    return True


def _mapped(geometry: Space, study: Study, formulas: list[Any], mus: Array) -> Affine:
    places, terms = places_of(geometry), []
    for where, formula in zip(geometry.components, formulas, strict=True):
        expression = Expression.parse(formula)
        if (parts := separate(expression)) is None:
            terms += _interpolated(geometry, study, expression, where, places, mus)
        else:
            terms += _at_nodes(geometry, parts, where, places)
    return terms


def _at_nodes(
    geometry: Space, parts: Mapping[Expression, Profile], where: Mask, places: Places
) -> Affine:
    return [(theta, nodal(geometry, profile, where, places)) for theta, profile in parts.items()]


def _interpolated(
    geometry: Space, study: Study, formula: Expression, where: Mask, places: Places, mus: Array
) -> Affine:
    """Empirical interpolation on a pool of nodes, which grows by those where it is wrong."""
    comm, lots = geometry.comm, scrambled(geometry.ordering.positions, 42) / 2.0**64
    pool, wrong = np.zeros(geometry.owned, bool), where
    for _ in range(_ROUNDS):
        pool |= wrong & (lots * allreduce(comm, np.count_nonzero(wrong)) < _POOL)
        parts = empirical_interpolation(
            study, formula, gathered(geometry, places, pool), "the mesh"
        )
        terms, wrong = _at_nodes(geometry, parts, where, places), np.zeros_like(where)
        for point in map(study.domain.named, mus):
            exact = nodal(geometry, formula, where, {**places, **point})
            errors = np.abs(sum(theta(point) * vector for theta, vector in terms) - exact)
            wrong |= errors > _ACCURATE * bounding_box(comm, np.abs(exact)[:, None])[1]
        if not allreduce(comm, np.count_nonzero(wrong)):
            return terms
    raise InputError("no sum of products gives it at all nodes; if it has a step, smooth that")
