"""Gives each boundary facet of the input mesh to one boundary of the study."""

from collections.abc import Mapping

import numpy as np

from hpcrom.errors import InputError, unknown
from hpcrom.fom.cells import MeshData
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
    every = mesh.cell_facets()
    flat = every.reshape(-1, every.shape[-1])
    _, first, counts = np.unique(_keys(flat), return_index=True, return_counts=True)
    outer = first[counts == 1]
    facets, marks = flat[outer], np.full(len(outer), INTERIOR)
    names = list(boundaries)
    for name in sorted(names, key=lambda name: boundaries[name].where is not None):
        with blaming("boundary", name):
            rule = boundaries[name].where
            if rule is None:
                chosen = _in_group(mesh, meant(name, mesh.facets), facets)
                for other in marks[chosen & (marks != INTERIOR)][:1]:
                    raise InputError(f"it shares facets with boundary '{names[other]}'")
            else:
                chosen = _obeying(mesh, Expression.parse(rule), facets) & (marks == INTERIOR)
            if not chosen.any():
                raise InputError("it holds no facet of the mesh's outer boundary")
            marks[chosen] = names.index(name)
    if (marks == INTERIOR).any():
        raise KeyedError(("boundary",), _describe_bare(mesh, facets[marks == INTERIOR]))
    result = np.full(len(flat), INTERIOR)
    result[outer] = marks
    return result.reshape(every.shape[:2])


def _keys(facets: Indices) -> np.ndarray:
    rows = np.ascontiguousarray(np.sort(facets, axis=1), dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


def _in_group(mesh: MeshData, name: str, facets: Indices) -> Mask:
    if name not in mesh.facets:
        raise InputError(
            f"{unknown('physical group', name, mesh.facets)}. "
            'A boundary that the mesh does not tag needs a rule, such as where = "x == 0"'
        )
    return np.isin(_keys(facets), _keys(mesh.facets[name]))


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


def _describe_bare(mesh: MeshData, facets: Indices) -> str:
    corners = mesh.points[facets].reshape(-1, mesh.dimension)
    spans = [
        f"{axis} = {low:.6g}"
        if high - low < 1e-8 * mesh.extent
        else f"{axis} {low:.6g} to {high:.6g}"
        for axis, low, high in zip(COORDINATES, corners.min(0), corners.max(0), strict=False)
    ]
    groups = [name for name in mesh.facets if _in_group(mesh, name, facets).any()]
    cure = (
        f"add a [boundary.NAME] for: {', '.join(groups)}"
        if groups
        else 'they have no tag, so add a [boundary.NAME] with a rule, such as where = "x == 0"'
    )
    return f"{len(facets)} boundary facets have no condition, at {', '.join(spans)}; {cure}"
