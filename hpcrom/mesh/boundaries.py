"""Gives each boundary facet of the input mesh to one boundary of the study."""

from collections.abc import Mapping

import numpy as np

from hpcrom.errors import InputError, unknown
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.facets import describe_box, in_group
from hpcrom.study.checks import KeyedError, blaming
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.expressions import COORDINATES, Expression, array_operations
from hpcrom.study.parser import Tree
from hpcrom.study.schema import Boundary
from hpcrom.study.text import meant

INTERIOR = -1


def mark_boundaries(mesh: MeshData, boundaries: Mapping[str, Boundary]) -> Indices:
    """For each facet of each cell, the position of its boundary in the study, or INTERIOR.

    Physical groups take their facets first. Then each rule, in order, takes from what is left.
    """
    outer = np.flatnonzero(mesh.opposite < 0)
    facets, marks = mesh.vertices_of(outer), np.full(len(outer), INTERIOR)
    names = list(boundaries)
    for name in sorted(names, key=lambda name: boundaries[name].where is not None):
        with blaming("boundary", name):
            rule = boundaries[name].where
            if rule is None:
                chosen = _outer_part(mesh, meant(name, mesh.facets))[outer]
                for other in marks[chosen & (marks != INTERIOR)][:1]:
                    raise InputError(f"it shares facets with boundary '{names[other]}'")
            else:
                chosen = _obeying(mesh, Expression.parse(rule), facets) & (marks == INTERIOR)
            if not chosen.any():
                raise InputError("it holds no facet of the mesh's outer boundary")
            marks[chosen] = names.index(name)
    if (marks == INTERIOR).any():
        raise KeyedError(("boundary",), _describe_bare(mesh, outer[marks == INTERIOR]))
    result = np.full(len(mesh.opposite), INTERIOR)
    result[outer] = marks
    return result.reshape(len(mesh.cells), -1)


def ignored_facets(mesh: MeshData, boundaries: Mapping[str, Boundary]) -> list[str]:
    """A warning for each boundary whose group also has inner facets, which take no condition."""
    warnings = []
    for name, boundary in boundaries.items():
        if boundary.where is None:
            inner = np.flatnonzero(in_group(mesh, meant(name, mesh.facets)) & (mesh.opposite >= 0))
            if len(inner):
                warnings.append(
                    f"boundary.{name}: its condition does not hold on its {len(inner) // 2} facets "
                    f"inside the mesh, at {describe_box(mesh, mesh.vertices_of(inner))}"
                )
    return warnings


def _outer_part(mesh: MeshData, name: str) -> Mask:
    if name not in mesh.facets:
        raise InputError(
            f"{unknown('physical group', name, mesh.facets)}. "
            'A boundary that the mesh does not tag needs a rule, such as where = "x == 0"'
        )
    chosen = in_group(mesh, name)
    if chosen.any() and (mesh.opposite[chosen] >= 0).all():
        raise InputError(
            "it lies inside the mesh, and only the outer boundary takes conditions; "
            "for a thin wall, cut a slit of some thickness out of the geometry"
        )
    return chosen


def _obeying(mesh: MeshData, rule: Expression, facets: Indices) -> Mask:
    """Facets whose centre, or all of whose vertices, obey the rule."""

    def holds(tree: Tree, points: Array) -> Mask:
        values = dict(zip(COORDINATES, [*np.moveaxis(points, -1, 0), 0.0], strict=False))
        truth = Expression(tree)(values, array_operations(slack=1e-8 * mesh.extent))
        return np.abs(np.broadcast_to(truth, points.shape[:-1])) > 0  # False where undefined.

    def at_vertices(tree: Tree) -> Mask:
        # All vertices must obey the same alternative. Otherwise "y == 0 or z == 0" would take
        # the triangle in the corner of an inlet, each of whose vertices lies on one of the walls.
        if tree[0] in ("and", "or"):
            first, second = at_vertices(tree[1]), at_vertices(tree[2])
            return first & second if tree[0] == "and" else first | second
        return np.asarray(holds(tree, corners).all(axis=1))

    corners = mesh.points[facets]
    return holds(rule.tree, corners.mean(axis=1)) | at_vertices(rule.tree)


def _describe_bare(mesh: MeshData, sides: Indices) -> str:
    place = describe_box(mesh, mesh.vertices_of(sides))
    groups = [name for name in mesh.facets if in_group(mesh, name)[sides].any()]
    cure = (
        f"add a [boundary.NAME] for: {', '.join(groups)}"
        if groups
        else 'they have no tag, so add a [boundary.NAME] with a rule, such as where = "x == 0"'
    )
    return f"{len(sides)} boundary facets have no condition, at {place}; {cure}"
