"""Gives each boundary facet of the input mesh to one boundary of the study.

All works on a mesh that one rank holds, such as the `Skin`. A *side* is a facet as one cell sees
it, and its *mark* is the number of its boundary.
"""

from collections.abc import Mapping

import numpy as np

from hpcrom.errors import InputError, KeyedError, blaming, unknown
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.facets import ROUNDING, describe_box, in_group
from hpcrom.mesh.periodic import Pairing, pair, paired_by_file
from hpcrom.mesh.walls import is_wall
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import Boundary
from hpcrom.study.text import meant
from hpcrom.symbolic.expressions import Expression

INTERIOR = -1
"""The mark of a side that belongs to no boundary."""


def all_boundaries(boundaries: Mapping[str, Boundary]) -> dict[str, Boundary]:
    """Return those of the study, and then the groups that it only names as periodic partners."""
    partners = (meant(b.periodic, boundaries) for b in boundaries.values() if b.periodic)
    unlisted = [name for name in partners if name not in boundaries]
    return {**boundaries, **dict.fromkeys(unlisted, Boundary.model_validate({}))}


def mark_boundaries(
    mesh: MeshData, boundaries: Mapping[str, Boundary], *, axisymmetric: bool = False
) -> Indices:
    """Return (cells, facets): the position of each side's boundary in `all_boundaries`, or -1.

    Physical groups take their facets first. Then each rule, in order, takes from what is left. An
    axis, and facets that the mesh file pairs, need no boundary: they get the next number.
    """
    every = all_boundaries(boundaries)
    names = list(every)
    outer = mesh.opposite < 0
    marks = np.full(len(outer), INTERIOR)
    for name in sorted(names, key=lambda name: every[name].where is not None):
        with blaming(*_key_of(name, boundaries)):
            rule = every[name].where
            if rule is None:
                chosen = _group(mesh, meant(name, mesh.facets), is_wall(every[name]))
                taken = marks[chosen & (marks != INTERIOR)]
                if len(taken):
                    raise InputError(f"it shares facets with boundary '{names[taken[0]]}'")
            else:
                chosen = _obeying(mesh, rule) & (marks == INTERIOR)
            if not chosen.any():
                raise InputError("it holds no facet of the mesh's outer boundary")
            marks[chosen] = names.index(name)

    unmarked = outer & (marks == INTERIOR)
    implied = on_axis(mesh) & unmarked if axisymmetric else np.zeros_like(unmarked)
    for pairing in paired_by_file(mesh, np.flatnonzero(unmarked & ~implied)):
        implied[pairing.sides] = True
        implied[pairing.images] = True
    left = np.flatnonzero(unmarked & ~implied)
    if len(left):
        raise KeyedError(("boundary",), _describe_unmarked(mesh, left))
    marks[implied] = len(names)
    return marks.reshape(len(mesh.cells), -1)


def rule_group(rule: str | float) -> str:
    """Return the name of the group that stands for a rule, on a mesh that is made from another.

    New nodes on the chords of a circle do not obey x**2 + y**2 == 1, so their facets inherit it.
    """
    return f"where {rule}"


def obeys(rule: Expression, corners: Array, slack: float) -> Mask:
    """Tell which facets (facets, vertices, d) obey a rule at their centre or at all vertices."""
    at_centre = rule.holds(corners.mean(axis=1), slack)
    return np.asarray(at_centre | obeys_at_vertices(rule, corners, slack))


def obeys_at_vertices(rule: Expression, corners: Array, slack: float) -> Mask:
    """Tell for each facet (facets, vertices, d) whether its vertices obey one side of each `or`.

    Otherwise "y == 0 or z == 0" would take the triangle in the corner of an inlet, each of whose
    vertices lies on one of the walls.
    """
    operator, *operands = rule.tree
    if operator in ("and", "or"):
        first, second = (obeys_at_vertices(Expression(part), corners, slack) for part in operands)
        return first & second if operator == "and" else first | second
    return np.asarray(rule.holds(corners, slack).all(axis=1))


def pairings(mesh: MeshData, marks: Indices, boundaries: Mapping[str, Boundary]) -> list[Pairing]:
    """Return the pairs of periodic boundaries: the study's, and those that only the file pairs."""
    names = list(all_boundaries(boundaries))
    found: dict[frozenset[str], Pairing] = {}
    for name, boundary in boundaries.items():
        if not boundary.periodic:
            continue
        partner = meant(boundary.periodic, names)
        both = frozenset([name, partner])
        if both not in found:  # Each of the two may name the other.
            sides = np.flatnonzero(marks == names.index(name))
            images = np.flatnonzero(marks == names.index(partner))
            with blaming("boundary", name, "periodic"):
                found[both] = pair(mesh, sides, images)
    return [*found.values(), *paired_by_file(mesh, np.flatnonzero(marks == len(names)))]


def on_axis(mesh: MeshData) -> Mask:
    """Tell for each side whether it lies at y = 0."""
    radii = mesh.points[mesh.cells[:, mesh.local_facets], 1].reshape(len(mesh.opposite), -1)
    return np.asarray((np.abs(radii) <= ROUNDING * mesh.extent).all(axis=1))


def check_axisymmetric(mesh: MeshData) -> None:
    """Refuse a mesh that cannot be the section of a body of revolution about the x axis."""
    key = ("mesh", "axisymmetric")
    if mesh.dimension != 2:
        raise KeyedError(key, "this needs a mesh in x and y")
    least = mesh.points[:, 1].min()
    if least < -ROUNDING * mesh.extent:
        raise KeyedError(key, f"y is the radius, but the mesh reaches y = {least:g}")


def ignored_facets(mesh: MeshData, boundaries: Mapping[str, Boundary]) -> list[str]:
    """Return a warning for each boundary whose group has inner facets, and that is no wall."""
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


def _key_of(name: str, boundaries: Mapping[str, Boundary]) -> tuple[str, ...]:
    """Return the key of the study that names a boundary: its own, or its partner's `periodic`."""
    if name in boundaries:
        return ("boundary", name)
    partner = next(key for key, boundary in boundaries.items() if boundary.periodic == name)
    return ("boundary", partner, "periodic")


def _group(mesh: MeshData, name: str, wall: bool) -> Mask:
    """Tell which outer sides a physical group has.

    A `wall` keeps its inner sides too. Those are left where all vertices of a facet lie on the
    wall's rim, so that the mesh could not be cut there.
    """
    if name not in mesh.facets:
        raise InputError(
            f"{unknown('physical group', name, mesh.facets)}. "
            'A boundary that the mesh does not tag needs a rule, such as where = "x == 0"'
        )
    chosen = in_group(mesh, name)
    outer = mesh.opposite < 0
    if chosen.any() and not outer[chosen].any():
        raise InputError("it lies inside the mesh, and a thin wall needs a node off its rim")
    return chosen if wall else chosen & outer


def _obeying(mesh: MeshData, rule: str | float) -> Mask:
    """Tell which outer sides obey a rule."""
    chosen = mesh.opposite < 0
    if rule_group(rule) in mesh.facets:
        return chosen & in_group(mesh, rule_group(rule))
    corners = mesh.points[mesh.vertices_of(np.flatnonzero(chosen))]
    chosen[chosen] = obeys(Expression.parse(rule), corners, ROUNDING * mesh.extent)
    return chosen


def _describe_unmarked(mesh: MeshData, sides: Indices) -> str:
    """Return the message for outer sides that have no condition, with their place and the cure."""
    place = describe_box(mesh, mesh.vertices_of(sides))
    groups = [name for name in mesh.facets if in_group(mesh, name)[sides].any()]
    if groups:
        cure = f"add a [boundary.NAME] for: {', '.join(groups)}"
    else:
        cure = 'they have no tag, so add a [boundary.NAME] with a rule, such as where = "x == 0"'
    return f"{len(sides)} boundary facets have no condition, at {place}; {cure}"
