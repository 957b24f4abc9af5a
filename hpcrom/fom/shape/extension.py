"""The elastic extension of the boundaries' displacements into the mesh. All is collective.

    div(E sym grad d) = 0,      d given on the boundaries that move.

Young's modulus E is one over the cell's volume, so that small cells keep their shape (Stein,
Tezduyar and Benney 2003). Where a uniform strain meets the conditions, that is taken instead.
Any other boundary stays in its place: a flat face that touches a moving one slides along itself,
and the rest is clamped. d is linear in its data, so each coefficient takes one solve.
"""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.conditions.dirichlet import (
    Affine,
    BoundaryValues,
    boundary_values,
    nodal,
    places_of,
)
from hpcrom.fom.conditions.multipoint import Multipoint, gliding_constraints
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
from hpcrom.study.checks import KeyedError
from hpcrom.study.domain import Array, Domain, Indices, Mask
from hpcrom.study.values import DISPLACEMENT, FREE
from hpcrom.symbolic.expressions import Expression

_IN_PLANE, _PARALLEL = 1e-6, 1e-4
"""Of the mesh's extent, and of a unit normal: what a file in single precision leaves of flat."""
_UNIFORM = 1e-9
"""Of the largest strain: by no more may it vary, to count as uniform."""
_NOTICEABLE = 1e-4
"""Of the largest displacement: a boundary that is off by more gets a warning."""


def elastic_extension(
    space: Space,
    boundaries: Mapping[str, BoundaryValues | None],
    pairings: list[Pairing],
    *,
    domain: Domain,
    mus: Array,
) -> tuple[Affine, list[str]]:
    """d as coefficients with vectors of this space; and warnings, for the shapes at these `mus`.

    `boundaries` has the displacement of each in the order of their numbers, or None if it stays.
    """
    given = [own for own in boundaries.values() if own is not None]
    prescribed = boundary_values(given, Identity.of(space, domain), domain)
    field, marks = space.field(DISPLACEMENT), space.skin_marks
    numbers = [own.number for own in given]
    moving, still = np.isin(marks, numbers), ~np.isin(marks, [INTERIOR, *numbers])
    sides, normals = _gliding(space, marks.ravel(), moving.ravel())
    clamped = still & ~np.isin(np.arange(marks.size), sides).reshape(marks.shape)
    fixed = prescribed.fixed.copy()
    for axis in range(field.components):
        fixed |= space.on_facets(field, axis, space.on_own_cells(clamped))
    constraints = gliding_constraints(space, fixed, sides, normals, pairings)

    data: dict[Expression, Array] = {}
    for theta, vector in prescribed.values:
        data[theta] = data.get(theta, 0.0) + vector
    plain = _solved(space, fixed, constraints, list(data.values()), stiffened=False)
    uniform = [_has_uniform_strain(space, d) for d in plain]
    rest = [vector for vector, done in zip(data.values(), uniform, strict=True) if not done]
    stiffened = iter(_solved(space, fixed, constraints, rest, stiffened=True))
    modes = [d if done else next(stiffened) for d, done in zip(plain, uniform, strict=True)]
    terms = list(zip(data, modes, strict=True))
    return terms, _warnings(space, boundaries, terms, domain, mus)


def _gliding(space: Space, marks: Indices, moving: Mask) -> tuple[Indices, Array]:
    """The sides of the skin in the flat faces that touch a `moving` side, and their normals."""
    skin, still = space.data, (marks != INTERIOR) & ~moving
    if THIN_WALLS in skin.facets:  # Sliding would change their length.
        still &= ~in_group(skin, THIN_WALLS)
    sides = np.flatnonzero(still)
    if skin.dimension == 1 or not len(sides):
        return sides[:0], np.empty((0, skin.dimension))
    normals = area_vectors(skin.points[outward_cycles(skin, sides)])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    closures = np.array(space.geometry.entity_closure_dofs[skin.dimension - 1])
    cells, facets = np.divmod(sides, len(closures))
    points = skin.points[skin.cells[cells[:, None], closures[facets]]]
    touching = np.isin(skin.vertices_of(sides), skin.vertices_of(np.flatnonzero(moving)))
    gliding = np.zeros(len(sides), bool)
    for i in np.flatnonzero(touching.any(axis=1)):
        if not gliding[i]:
            heights = np.abs((points - points[i, 0]) @ normals[i]).max(axis=1)
            face = (marks[sides] == marks[sides[i]]) & (heights <= _IN_PLANE * skin.extent)
            face &= np.linalg.norm(normals - normals[i], axis=1) <= _PARALLEL
            normals[face], gliding[face] = normals[i], True
    return sides[gliding], normals[gliding]


def _solved(
    space: Space, fixed: Mask, constraints: Multipoint, data: list[Array], *, stiffened: bool
) -> list[Array]:
    """d for each vector of `fixed` values."""
    if not data:
        return []
    stiffness, axes = space.matrix(full=True), range(space.data.dimension)
    for patch in patches(space, 2 * space.field(DISPLACEMENT).element.degree):
        volumes = patch.weights.sum(axis=1, keepdims=True) / space.data.extent ** len(axes)
        modulus = space.data.extent ** (2 - len(axes)) * (1 / volumes if stiffened else 1.0)
        # 2 sym grad d : sym grad v = d_i,j v_i,j + d_j,i v_i,j.
        straight = {(Slot(i, (j,)), Slot(i, (j,))): modulus for i in axes for j in axes}
        crossed = {(Slot(i, (j,)), Slot(j, (i,))): modulus for i in axes for j in axes}
        for slopes in (straight, crossed):
            patch.add_matrix(stiffness, slopes)
    stiffness.assemble()
    matrix = stiffness.ptap(constraints.matrix)
    stiffness.zeroEntries()  # Its pattern gives the dependent values room on the diagonal.
    matrix.axpy(1.0, stiffness, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    hold(matrix, fixed | constraints.dependent)

    ksp, (solution, right) = PETSc.KSP().create(space.comm), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.setType("richardson")  # Iterative refinement, since the moduli differ widely.
    ksp.setTolerances(rtol=0, atol=0, max_it=3)
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    modes = []
    for vector in data:
        right.array[:] = vector
        ksp.solve(right, solution)
        modes.append(constraints.expanded(np.where(fixed, vector, solution.array_r)))
    for part in (ksp, solution, right, matrix, stiffness):
        part.destroy()
    sizes = [largest(space.comm, d) for d in modes]
    if not all(size <= 1e3 * largest(space.comm, b) for size, b in zip(sizes, data, strict=True)):
        raise KeyedError(("boundary",), "the displacements leave the mesh free to slide; fix one")
    return modes


def _has_uniform_strain(space: Space, d: Array) -> bool:
    axes, column = range(space.data.dimension), space.ghosted(d)
    slots, rows = [Slot(i, (j,)) for i in axes for j in axes], [np.empty((0, len(axes) ** 2))]
    for patch in patches(space, 2 * space.field(DISPLACEMENT).element.degree):
        values = patch.evaluate(slots, column)
        rows.append(np.column_stack([values[slot].ravel() for slot in slots]))
    low, high = bounding_box(space.comm, np.vstack(rows))
    return bool((high - low).max() <= _UNIFORM * np.abs([low, high]).max())


def _warnings(
    space: Space,
    boundaries: Mapping[str, BoundaryValues | None],
    terms: Affine,
    domain: Domain,
    mus: Array,
) -> list[str]:
    """One for each boundary that a neighbour drags from where the study puts it."""
    field, places, found = space.field(DISPLACEMENT), places_of(space), dict[str, str]()
    for mu in mus:
        point = domain.named(mu)
        d = np.zeros(space.owned) + sum(theta(point) * vector for theta, vector in terms)
        allowed, column = _NOTICEABLE * largest(space.comm, d), space.ghosted(d)
        for index, (name, boundary) in enumerate(boundaries.items()):
            sides, misses = space.marks == index, [np.zeros(0)]
            for axis, formula in enumerate(boundary.formulas if boundary else []):
                if formula != FREE:
                    where, own = space.on_facets(field, axis, sides), Expression.parse(formula)
                    misses.append((d - nodal(space, own, where, {**places, **point}))[where])
            for patch in [] if boundary else patches(space, 2, sides):
                slots = [Slot(axis) for axis in range(field.components)]
                moves = patch.evaluate(slots, column)
                misses.append(
                    (np.stack([moves[slot] for slot in slots], axis=2) * patch.normals)
                    .sum(axis=2)
                    .ravel()
                )
            if (miss := largest(space.comm, np.concatenate(misses))) > allowed:
                found.setdefault(
                    name,
                    f"boundary.{name}: where it meets another boundary, that one's displacement "
                    f"drags it {miss:.3g} out of its place at {domain.describe(mu)}, so the "
                    "shape depends on the mesh there; give the two displacements that agree",
                )
    return list(found.values())
