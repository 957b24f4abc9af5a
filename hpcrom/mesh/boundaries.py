"""Gives each boundary facet of the input mesh to one boundary of the study."""

from collections.abc import Mapping

import numpy as np

from hpcrom.errors import InputError, unknown
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.facets import describe_box, in_group
from hpcrom.mesh.periodic import Pairing, pair, paired_by_file
from hpcrom.mesh.walls import is_wall
from hpcrom.study.checks import KeyedError, blaming
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import Boundary
from hpcrom.study.text import meant
from hpcrom.symbolic.expressions import Expression
from hpcrom.symbolic.parser import Tree

INTERIOR = -1
_ROUNDING = 1e-8
"""Of the mesh's extent: coordinates that differ by less are equal."""


def all_boundaries(boundaries: Mapping[str, Boundary]) -> dict[str, Boundary]:
    """Those of the study, and then the groups that it only names as their periodic partners."""
    partners = (meant(b.periodic, boundaries) for b in boundaries.values() if b.periodic)
    unlisted = [name for name in partners if name not in boundaries]
    return {**boundaries, **dict.fromkeys(unlisted, Boundary.model_validate({}))}


def mark_boundaries(
    mesh: MeshData, boundaries: Mapping[str, Boundary], *, axisymmetric: bool = False
) -> Indices:
    """For each facet of each cell, the position of its boundary in `all_boundaries`, or INTERIOR.

    Physical groups take their facets first. Then each rule, in order, takes from what is left. An
    axis, and facets that the mesh file pairs, need no boundary: they get the next number.
    """
    every, outer = all_boundaries(boundaries), mesh.opposite < 0
    names, marks = list(every), np.full(len(outer), INTERIOR)
    facets = mesh.vertices_of(np.flatnonzero(outer))
    for name in sorted(names, key=lambda name: every[name].where is not None):
        askers = (key for key, other in boundaries.items() if other.periodic == name)
        with blaming("boundary", *([name] if name in boundaries else [next(askers), "periodic"])):
            rule, chosen = every[name].where, outer & (marks == INTERIOR)
            if rule is None:
                chosen = _group(mesh, meant(name, mesh.facets), is_wall(every[name]))
                for other in marks[chosen & (marks != INTERIOR)][:1]:
                    raise InputError(f"it shares facets with boundary '{names[other]}'")
            else:
                chosen[outer] &= _obeying(mesh, Expression.parse(rule), facets)
            if not chosen.any():
                raise InputError("it holds no facet of the mesh's outer boundary")
            marks[chosen] = names.index(name)

    bare = outer & (marks == INTERIOR)
    implied = on_axis(mesh) & bare if axisymmetric else np.zeros_like(bare)
    for pairing in paired_by_file(mesh, np.flatnonzero(bare & ~implied)):
        implied[pairing.sides] = implied[pairing.images] = True
    if (bare & ~implied).any():
        raise KeyedError(("boundary",), _describe_bare(mesh, np.flatnonzero(bare & ~implied)))
    marks[implied] = len(names)
    return marks.reshape(len(mesh.cells), -1)


def pairings(mesh: MeshData, marks: Indices, boundaries: Mapping[str, Boundary]) -> list[Pairing]:
    """Of all periodic boundaries: those of the study, and those that only the file pairs."""
    names, found, seen = list(all_boundaries(boundaries)), [], set[frozenset[str]]()
    for name, boundary in boundaries.items():
        other = meant(boundary.periodic or "", names)
        if boundary.periodic and frozenset([name, other]) not in seen:
            seen.add(frozenset([name, other]))
            sides = (np.flatnonzero(marks == names.index(key)) for key in (name, other))
            with blaming("boundary", name, "periodic"):
                found.append(pair(mesh, *sides))
    return found + paired_by_file(mesh, np.flatnonzero(marks == len(names)))


def on_axis(mesh: MeshData) -> Mask:
    """Which sides lie at y = 0."""
    radii = mesh.points[mesh.cells[:, mesh.local_facets], 1].reshape(len(mesh.opposite), -1)
    return np.asarray((np.abs(radii) <= _ROUNDING * mesh.extent).all(axis=1))


def check_axisymmetric(mesh: MeshData) -> None:
    key = "mesh", "axisymmetric"
    if mesh.dimension != 2:
        raise KeyedError(key, "this needs a mesh in x and y")
    if (least := mesh.points[:, 1].min()) < -_ROUNDING * mesh.extent:
        raise KeyedError(key, f"y is the radius, but the mesh reaches y = {least:g}")


def ignored_facets(mesh: MeshData, boundaries: Mapping[str, Boundary]) -> list[str]:
    """A warning for each boundary whose group has inner facets, and that is no wall."""
    warnings = []
    for name, boundary in boundaries.items():
        if boundary.where is None and not is_wall(boundary):
            inner = np.flatnonzero(in_group(mesh, meant(name, mesh.facets)) & (mesh.opposite >= 0))
            if len(inner):
                warnings.append(
                    f"boundary.{name}: its condition does not hold on its {len(inner) // 2} facets "
                    f"inside the mesh, at {describe_box(mesh, mesh.vertices_of(inner))}"
                )
    return warnings


def _group(mesh: MeshData, name: str, wall: bool) -> Mask:
    """A wall keeps inner facets too: one with all its vertices on its rim cannot be cut."""
    if name not in mesh.facets:
        raise InputError(
            f"{unknown('physical group', name, mesh.facets)}. "
            'A boundary that the mesh does not tag needs a rule, such as where = "x == 0"'
        )
    chosen, outer = in_group(mesh, name), mesh.opposite < 0
    if chosen.any() and not outer[chosen].any():
        raise InputError("it lies inside the mesh, and a thin wall needs a node off its rim")
    return chosen if wall else chosen & outer


def _obeying(mesh: MeshData, rule: Expression, facets: Indices) -> Mask:
    """Facets whose centre, or all of whose vertices, obey the rule."""

    def holds(tree: Tree, points: Array) -> Mask:
        return Expression(tree).holds(points, _ROUNDING * mesh.extent)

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
