"""From `mesh.map` and the boundaries' displacements to a `Deformation`. All is collective.

    x(X; mu) = map(X; mu) + d(X; mu),

where d is the elastic extension of the displacements into the mesh. Both are interpolated: in the
mesh's own element if that holds them exactly, and otherwise in one of the fields' order.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import basix.ufl
import numpy as np

from hpcrom.equations.conditions import slip_walls
from hpcrom.errors import InputError, KeyedError, blaming
from hpcrom.fom.conditions.dirichlet import (
    SAME_COORDINATE,
    Affine,
    BoundaryValues,
    Places,
    gathered,
    nodal,
    places_of,
)
from hpcrom.fom.conditions.empirical_interpolation import Profile, empirical_interpolation
from hpcrom.fom.shape.deformation import Deformation, Identity
from hpcrom.fom.shape.design import ShapeDesign
from hpcrom.fom.shape.distortion import check_cells
from hpcrom.fom.shape.extension import elastic_extension
from hpcrom.fom.shape.rigidity import check_rigid_parts
from hpcrom.fom.space import Space
from hpcrom.mesh.cells import MeshData, bounding_box
from hpcrom.mesh.facets import in_group
from hpcrom.mesh.periodic import Pairing
from hpcrom.mesh.walls import THIN_WALLS, is_wall
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.study.checks import check_conditions
from hpcrom.study.designs import spread_points
from hpcrom.study.domain import Array, Domain, Mask
from hpcrom.study.schema import Study
from hpcrom.study.text import meant
from hpcrom.study.values import DISPLACEMENT, FREE
from hpcrom.symbolic.expressions import COORDINATES, ONE, Expression, position
from hpcrom.symbolic.operations import array_operations

_SAMPLES = 64
"""Of the parameters. Well above the most terms of an affine expansion, with its checks."""
_TRIED = 4
"""At so many of the samples, an interpolant is held against its formula."""
_WATCHED = 8
"""At so many, the extension looks for a boundary that is dragged out of its place."""
_POOL = 2000
"""About so many nodes join the empirical interpolation of a map in each round."""
_ROUNDS = 5
_ACCURATE = 1e-10
"""Of a formula's largest value: up to this, an interpolant counts as the formula itself."""
_MAP = ("mesh", "map")

Displacements = dict[str, BoundaryValues]
"""Those of the boundaries that move, by name."""


def without_displacements(
    study: Study, fields: Collection[str], skin: MeshData
) -> tuple[Study, Displacements]:
    """The study with conditions alone on its boundaries, and the displacements that it gave them.

    If the equations have a field `displacement`, the key holds that one's boundary values instead.
    """
    moving = {
        name: BoundaryValues(
            number, DISPLACEMENT, own.values[DISPLACEMENT], key=("boundary", name, DISPLACEMENT)
        )
        for number, (name, own) in enumerate(study.boundary.items())
        if DISPLACEMENT in own.values
    }
    if not moving or DISPLACEMENT in fields:
        return study, {}
    boundaries = {name: boundary.without(DISPLACEMENT) for name, boundary in study.boundary.items()}
    study = study.model_copy(update={"boundary": boundaries})
    check_conditions(study)
    for name in moving if THIN_WALLS in skin.facets else ():
        group = meant(name, skin.facets)
        boundary = study.boundary[name]
        tagged = boundary.where is None and group in skin.facets and not is_wall(boundary)
        if tagged and (in_group(skin, group) & in_group(skin, THIN_WALLS)).any():
            cause = "it lies inside the mesh and is no thin wall; move an interface by mesh.map"
            raise KeyedError(moving[name].key, cause)
    return study, moving


def deformation_of(
    space: Space, study: Study, moving: Displacements, pairings: list[Pairing]
) -> tuple[Deformation, list[str]]:
    """The study's deformation, checked over all parameters, and warnings."""
    assert study.mesh is not None
    if study.mesh.map is None and not moving:
        return Identity.of(space, study.domain), []
    reach = study.reach
    samples = spread_points(reach, _SAMPLES)
    formulas = study.mesh.map or list(COORDINATES[: space.data.dimension])
    geometry = _geometry_space(space, formulas, moving, reach, samples[:_TRIED])
    with blaming(*_MAP):
        terms = _mapped(geometry, formulas, reach, samples[:_TRIED])
    warnings: list[str] = []
    if moving:
        boundaries = {name: moving.get(name) for name in study.boundary}
        extended, warnings = elastic_extension(
            geometry, boundaries, pairings, domain=reach, mus=samples[:_WATCHED]
        )
        terms += extended

    modes = _by_coefficient(geometry, terms)
    field = geometry.field(DISPLACEMENT)
    with blaming(*(next(iter(moving.values())).key if moving else _MAP)):
        deformation = Deformation(
            space=space,
            domain=study.domain,
            element=field,
            coefficients=list(modes),
            modes=np.array([geometry.ghosted(mode)[field.dofs] for mode in modes.values()]),
            samples=samples,
            design=ShapeDesign(reach, list(modes)),
        )
        distortion = check_cells(deformation)
        check_rigid_parts(deformation, pairings, slip_walls(study))
    deformation = replace(deformation, least_volume=distortion.least_volume)
    return deformation, warnings + distortion.warnings


def _geometry_space(
    space: Space, formulas: list[Any], moving: Displacements, domain: Domain, mus: Array
) -> Space:
    """The space of one vector field, in which the map's `formulas` and d are interpolated."""
    dimension = space.data.dimension
    given: list[tuple[tuple[str, ...], Any, Mask | None]] = [(_MAP, formulas, None)]
    given += [(own.key, own.formulas, space.marks == own.number) for own in moving.values()]
    degree = space.degree
    for key, own, sides in given:
        expressions = [Expression.parse(formula) for formula in own if formula != FREE]
        with blaming(*key):
            if len(own) != dimension:
                raise InputError(
                    f"it has {len(own)} component(s), but the mesh has {dimension} axes"
                )
            lacking = {name for e in expressions for name in e.names} & set(COORDINATES[dimension:])
            if lacking:
                raise InputError(f"the mesh has no axis {min(lacking)}")
        if not all(_is_held(space, e, sides, domain, mus) for e in expressions):
            degree = max(degree, *(field.element.degree for field in space.fields.values()))
    element = basix.ufl.element("Lagrange", space.data.cell, degree, shape=(dimension,))
    return space.with_fields({DISPLACEMENT: element}).in_plane()


def _is_held(
    space: Space, formula: Expression, sides: Mask | None, domain: Domain, mus: Array
) -> bool:
    """Whether the mesh's own element holds the formula, in all cells or else on these sides.

    The formula's interpolant is compared with the formula at the nodes of a finer element.
    """
    finer = basix.ufl.element("Lagrange", space.data.cell, space.degree + 3).basix_element
    table = space.geometry_table(finer.points)[0]
    table[np.abs(table) < 1e-13] = 0
    origins = space.corners[:, :1]
    inner = origins + table @ (space.corners - origins)
    chosen = np.ones(inner.shape[:2], bool)
    if sides is not None:
        closures = finer.entity_closure_dofs[space.data.dimension - 1]
        chosen = sides @ np.array([np.isin(range(finer.dim), nodes) for nodes in closures])
    operations = array_operations(SAME_COORDINATE * space.data.extent)

    def values(points: Array, mu: Array) -> Array:
        result = formula(position(points) | domain.named(mu), operations)
        return np.nan_to_num(np.broadcast_to(result, points.shape[:2]))

    for mu in mus:
        exact = values(inner, mu)[chosen]
        interpolated = (values(space.corners, mu) @ table.T)[chosen]
        _, (error, size) = bounding_box(space.comm, np.abs([interpolated - exact, exact]).T)
        if error > _ACCURATE * size:
            return False
    return True


def _mapped(geometry: Space, formulas: list[Any], domain: Domain, mus: Array) -> Affine:
    """The map with these formulas for its components, as coefficients with vectors."""
    places = places_of(geometry)
    terms = []
    for where, formula in zip(geometry.components, formulas, strict=True):
        expression = Expression.parse(formula)
        parts = expression.separated()
        if parts is None:
            terms += _fitted(geometry, expression, where, domain, mus)
        else:
            terms += _at_nodes(geometry, parts, where, places)
    return terms


def _at_nodes(
    geometry: Space, parts: Mapping[Expression, Profile], where: Mask, places: Places
) -> Affine:
    """Each coefficient, with the vector of its function of the place at the chosen values."""
    return [(theta, nodal(geometry, profile, where, places)) for theta, profile in parts.items()]


def _fitted(
    geometry: Space, formula: Expression, where: Mask, domain: Domain, mus: Array
) -> Affine:
    """A sum of products for a formula that is none, by empirical interpolation.

    The fit is made on a random pool of nodes, which grows by nodes at which it is still wrong.
    """
    comm = geometry.comm
    places = places_of(geometry)
    lots = scrambled(geometry.ordering.positions, 42) / 2.0**64
    pool = np.zeros(geometry.owned, bool)
    wrong = where
    for _ in range(_ROUNDS):
        pool |= wrong & (lots * allreduce(comm, np.count_nonzero(wrong)) < _POOL)
        nodes = gathered(geometry, places, pool)
        parts = empirical_interpolation(domain, formula, nodes, "the mesh")
        terms = _at_nodes(geometry, parts, where, places)
        wrong = np.zeros_like(where)
        for point in map(domain.named, mus):
            exact = nodal(geometry, formula, where, {**places, **point})
            errors = np.abs(sum(theta(point) * vector for theta, vector in terms) - exact)
            _, size = bounding_box(comm, np.abs(exact)[:, None])
            wrong |= errors > _ACCURATE * size
        if not allreduce(comm, np.count_nonzero(wrong)):
            return terms
    raise InputError("no sum of products gives it at all nodes; if it has a step, smooth that")


def _by_coefficient(geometry: Space, terms: Affine) -> dict[Expression, Array]:
    """The sum of the vectors of each coefficient. The first is 1, and takes all constant ones."""
    modes = {ONE: np.zeros(geometry.owned)}
    for theta, vector in terms:
        if not allreduce(geometry.comm, np.count_nonzero(vector)):
            continue
        if theta.names:
            modes[theta] = modes.get(theta, 0.0) + vector
        else:
            modes[ONE] = modes[ONE] + float(theta({})) * vector
    return modes
