"""Extends the displacements of the boundaries into the mesh, as if that were an elastic body:

    div(E sym grad d) = 0,      d given on the boundaries that move.

Young's modulus E is one over the cell's volume, so that small cells keep their shape (Stein,
Tezduyar and Benney 2003). If a uniform strain meets the conditions, that is taken instead.

A boundary with no displacement of its own stays in its place. A flat face of it that touches a
moving boundary slides along itself, d . n = 0, and the rest is clamped, d = 0.

The displacements are sums of functions of the parameters times functions of the place. d is linear
in them, so each such term takes one solve. Here a *side* is a facet as one cell sees it, and the
*skin* is the layer of cells along the boundary. Functions that take a state are collective.

A *state* is an array (owned,) of the nodal values of d on this rank. `space.data` is the skin,
which all ranks have. `space.marks` and `space.skin_marks`, (cells, facets), give the number of the
boundary that each side lies on, for this rank's cells and for the skin. Sliding and periodicity
make some values *dependent* on others. The `Multipoint` constraints have the matrix P that fills
those in, and their `expanded(d)` is P d.
"""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import KeyedError
from hpcrom.fom.conditions.dirichlet import (
    Affine,
    BoundaryValues,
    boundary_values,
    nodal,
    places_of,
)
from hpcrom.fom.conditions.multipoint import Multipoint, flat_face_constraints
from hpcrom.fom.forms.slots import Slot
from hpcrom.fom.forms.tabulation import patches
from hpcrom.fom.forms.terms import hold
from hpcrom.fom.shape.deformation import Identity
from hpcrom.fom.space import Space
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.mesh.cells import bounding_box
from hpcrom.mesh.facets import area_vectors, in_group, outward_cycles
from hpcrom.mesh.periodic import Pairing
from hpcrom.mesh.walls import THIN_WALLS
from hpcrom.parallel.groups import largest
from hpcrom.study.domain import Array, Domain, Indices, Mask
from hpcrom.study.values import DISPLACEMENT, FREE
from hpcrom.symbolic.expressions import Expression

_IN_PLANE = 1e-6
"""The nodes of a flat face lie in its plane to this share of the mesh's extent."""
_PARALLEL = 1e-4
"""Its unit normals differ by no more than this. Both allow for a file in single precision."""
_UNIFORM = 1e-9
"""A strain is uniform if it varies by less than this share of its largest component."""
_MOST_AMPLIFICATION = 1e3
"""If d exceeds its boundary values by a larger factor, the matrix is taken to be singular."""
_REFINEMENTS = 3
"""The steps of iterative refinement in each solve, which the widely differing moduli call for."""
_NOTICEABLE = 1e-4
"""A boundary gets a warning if it is out of place by this share of the largest displacement."""


def elastic_extension(
    space: Space,
    boundaries: Mapping[str, BoundaryValues | None],
    pairings: list[Pairing],
    *,
    domain: Domain,
    mus: Array,
) -> tuple[Affine, list[str]]:
    """Collective. Return d = sum_k theta_k(mu) d_k as pairs (theta_k, d_k), and warnings.

    The boundary displacements are interpolated, and grouped by their coefficients theta_k. Each d_k
    is first solved for with a constant modulus. It is kept if its gradient is uniform, and
    otherwise solved for again with the modulus that stiffens small cells.

    Args:
        space: has the displacement as its one field.
        boundaries: by name and in the order of their numbers, the displacement of each, or None
            if it stays.
        pairings: the periodic boundaries, which move alike.
        mus: (count, parameters), the points of the `domain` at which to look for a boundary that
            is out of its place.
    """
    given = [own for own in boundaries.values() if own is not None]
    prescribed = boundary_values(given, Identity.of(space, domain), domain)
    marks = space.skin_marks
    moving = np.isin(marks, [own.number for own in given])
    staying = (marks != INTERIOR) & ~moving
    sliding, normals = _sliding_sides(space, staying.ravel(), moving.ravel())
    clamped = staying & ~np.isin(np.arange(marks.size), sliding).reshape(marks.shape)

    field = space.field(DISPLACEMENT)
    fixed = prescribed.fixed.copy()
    for axis in range(field.components):
        fixed |= space.on_facets(field, axis, space.on_own_cells(clamped))
    constraints = flat_face_constraints(
        space, fixed=fixed, sides=sliding, normals=normals, pairings=pairings
    )

    data: dict[Expression, Array] = {}
    for theta, vector in prescribed.values:
        data[theta] = data.get(theta, 0.0) + vector
    # With a constant modulus, the solution is the uniform strain if there is one.
    modes = _solve(space, fixed, constraints, data, stiffened=False)
    uneven = {theta: data[theta] for theta in data if not _has_uniform_strain(space, modes[theta])}
    modes.update(_solve(space, fixed, constraints, uneven, stiffened=True))
    terms = list(modes.items())
    return terms, _warnings(space, boundaries, terms, domain=domain, mus=mus)


def _sliding_sides(space: Space, staying: Mask, moving: Mask) -> tuple[Indices, Array]:
    """Of the `staying` sides of the skin, those in flat faces that touch a `moving` side.

    A flat face is made of all sides of one boundary that lie in one plane. The result has the
    numbers of the sides, and for each the unit normal of its face, (sides, dimension).

    Both masks are flat, so that a side's number is its cell times the facets per cell, plus its
    facet. To touch is to share a vertex. Nothing slides in one dimension, nor on a *thin wall*,
    which is a wall of no thickness inside the mesh.
    """
    skin = space.data
    if THIN_WALLS in skin.facets:  # Sliding would change their length.
        staying = staying & ~in_group(skin, THIN_WALLS)
    sides = np.flatnonzero(staying)
    if skin.dimension == 1 or not len(sides):
        return sides[:0], np.empty((0, skin.dimension))
    marks = space.skin_marks.ravel()[sides]
    normals = area_vectors(skin.points[outward_cycles(skin, sides)])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    facet_nodes = np.array(space.geometry.entity_closure_dofs[skin.dimension - 1])
    cells, facets = np.divmod(sides, len(facet_nodes))
    points = skin.points[skin.cells[cells[:, None], facet_nodes[facets]]]
    moving_vertices = skin.vertices_of(np.flatnonzero(moving))
    touching = np.isin(skin.vertices_of(sides), moving_vertices).any(axis=1)

    sliding = np.zeros(len(sides), bool)
    for i in np.flatnonzero(touching):
        if sliding[i]:
            continue
        heights = np.abs((points - points[i, 0]) @ normals[i]).max(axis=1)
        face = (marks == marks[i]) & (heights <= _IN_PLANE * skin.extent)
        face &= np.linalg.norm(normals - normals[i], axis=1) <= _PARALLEL
        normals[face] = normals[i]
        sliding[face] = True
    return sides[sliding], normals[sliding]


def _solve(
    space: Space,
    fixed: Mask,
    constraints: Multipoint,
    data: dict[Expression, Array],
    *,
    stiffened: bool,
) -> dict[Expression, Array]:
    """Collective. Solve the elastic problem for each vector of boundary data, under the same key.

    Each d has that vector's values where they are `fixed`, and meets the constraints. The modulus
    is one over the cell's volume if `stiffened`, and otherwise constant. One LU factorization
    serves all vectors. If some d is over 1000 times as large as its data, the matrix is taken to be
    singular, and a KeyedError is raised.
    """
    if not data:
        return {}
    matrix = _constrained_stiffness(space, fixed, constraints, stiffened=stiffened)
    solver = PETSc.KSP().create(space.comm)
    solver.setOperators(matrix)
    solver.setType("richardson")
    solver.setTolerances(rtol=0, atol=0, max_it=_REFINEMENTS)
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    solution, right = matrix.createVecs()
    modes = {}
    for theta, vector in data.items():
        right.array[:] = vector
        solver.solve(right, solution)
        modes[theta] = constraints.expanded(np.where(fixed, vector, solution.array_r))
    for made in (solver, solution, right, matrix):
        made.destroy()

    for theta, d in modes.items():
        if largest(space.comm, d) > _MOST_AMPLIFICATION * largest(space.comm, data[theta]):
            cause = "the displacements leave the mesh free to slide; fix one"
            raise KeyedError(("boundary",), cause)
    return modes


def _constrained_stiffness(
    space: Space, fixed: Mask, constraints: Multipoint, *, stiffened: bool
) -> PETSc.Mat:
    """Collective. P^T K P, with unit rows for the values that are fixed or follow from others.

    K is the matrix of the integral of 2 E sym grad d : sym grad v, and P that of the constraints.
    E is scaled by the mesh's extent so that K has no unit of length.
    """
    dimension = space.data.dimension
    extent = space.data.extent
    pairs = [(i, j) for i in range(dimension) for j in range(dimension)]
    stiffness = space.matrix(full=True)
    for patch in patches(space, 2 * space.field(DISPLACEMENT).element.degree):
        modulus: float | Array = extent ** (2 - dimension)
        if stiffened:
            volumes = patch.weights.sum(axis=1, keepdims=True) / extent**dimension
            modulus = modulus / volumes
        # 2 sym grad d : sym grad v = v_i,j d_i,j + v_i,j d_j,i, and Slot(i, (j,)) is d_i,j.
        patch.add_matrix(stiffness, {(Slot(i, (j,)), Slot(i, (j,))): modulus for i, j in pairs})
        patch.add_matrix(stiffness, {(Slot(i, (j,)), Slot(j, (i,))): modulus for i, j in pairs})
    stiffness.assemble()
    matrix = stiffness.ptap(constraints.matrix)
    stiffness.zeroEntries()  # Its pattern gives the dependent values room on the diagonal.
    matrix.axpy(1.0, stiffness, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    stiffness.destroy()
    hold(matrix, fixed | constraints.dependent)
    return matrix


def _has_uniform_strain(space: Space, d: Array) -> bool:
    """Whether grad d is the same in all of the mesh."""
    axes = range(space.data.dimension)
    slots = [Slot(i, (j,)) for i in axes for j in axes]
    with_ghosts = space.ghosted(d)
    gradients = [np.empty((0, len(slots)))]
    for patch in patches(space, 2 * space.field(DISPLACEMENT).element.degree):
        values = patch.evaluate(slots, with_ghosts)
        gradients.append(np.column_stack([values[slot].ravel() for slot in slots]))
    low, high = bounding_box(space.comm, np.vstack(gradients))
    return bool((high - low).max() <= _UNIFORM * np.abs([low, high]).max())


def _warnings(
    space: Space,
    boundaries: Mapping[str, BoundaryValues | None],
    terms: Affine,
    *,
    domain: Domain,
    mus: Array,
) -> list[str]:
    """Collective. A warning for each boundary that a neighbour drags out of its place.

    That happens where two boundaries meet and their displacements disagree. The warning is about
    the first of the points `mus` at which it shows.

    The misfit of a moving boundary is the largest difference between d and its formulas. That of a
    boundary that stays is the largest |d . n|. It shows if it exceeds 1e-4 of the largest |d|.
    """
    warnings: dict[str, str] = {}
    for mu in mus:
        parameters = domain.named(mu)
        d = np.zeros(space.owned)
        for theta, vector in terms:
            d += theta(parameters) * vector
        allowed = _NOTICEABLE * largest(space.comm, d)
        for number, (name, boundary) in enumerate(boundaries.items()):
            if boundary is None:
                misfit = _largest_normal_part(space, d, space.marks == number)
            else:
                misfit = _largest_misfit(space, d, boundary, parameters)
            if misfit > allowed and name not in warnings:
                warnings[name] = (
                    f"boundary.{name}: where it meets another boundary, that one's displacement "
                    f"drags it {misfit:.3g} out of its place at {domain.describe(mu)}, so the "
                    "shape depends on the mesh there; give the two displacements that agree"
                )
    return list(warnings.values())


def _largest_misfit(
    space: Space, d: Array, boundary: BoundaryValues, parameters: Mapping[str, float]
) -> float:
    """The largest difference between d and the boundary's formulas, at its nodes.

    Components that the boundary leaves FREE are not compared.
    """
    field = space.field(DISPLACEMENT)
    names = {**places_of(space), **parameters}
    misfits = [np.zeros(0)]
    for axis, formula in enumerate(boundary.formulas):
        if formula != FREE:
            on_boundary = space.on_facets(field, axis, space.marks == boundary.number)
            stated = nodal(space, Expression.parse(formula), on_boundary, names)
            misfits.append((d - stated)[on_boundary])
    return largest(space.comm, np.concatenate(misfits))


def _largest_normal_part(space: Space, d: Array, sides: Mask) -> float:
    """The largest |d . n| on these sides, (cells, facets)."""
    slots = [Slot(axis) for axis in range(space.data.dimension)]
    with_ghosts = space.ghosted(d)
    normal_parts = [np.zeros(0)]
    for patch in patches(space, 2, sides):
        values = patch.evaluate(slots, with_ghosts)
        vectors = np.stack([values[slot] for slot in slots], axis=2)
        normal_parts.append((vectors * patch.normals).sum(axis=2).ravel())
    return largest(space.comm, np.concatenate(normal_parts))
