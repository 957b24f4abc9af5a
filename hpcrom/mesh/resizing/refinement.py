"""Applies `mesh.refine` to a mesh from a file. All is collective."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcrom.errors import KeyedError, blaming
from hpcrom.mesh.boundaries import obeys, obeys_at_vertices, rule_group
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.facets import ROUNDING
from hpcrom.mesh.resizing.mmg import RemeshingError
from hpcrom.mesh.resizing.remeshing import remeshed
from hpcrom.mesh.resizing.splitting import split
from hpcrom.mesh.skin import opposite_sides
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.slices import look_up
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import Study
from hpcrom.symbolic.expressions import Expression

MAX_CELLS = 300_000_000
"""As many as the largest built-in grid of tetrahedra has."""
_KEY = ("mesh", "refine")


def check_refinement(mesh: MeshData, refine: float) -> None:
    """Refuse a factor that this mesh cannot be refined by."""
    if not mesh.simplex and not refine.is_integer():
        raise KeyedError(
            _KEY,
            f"the file has {mesh.cell} cells, which can only be split by a whole number; "
            f"{_whole_factors(refine)}, or mesh the domain anew",
        )
    most = (MAX_CELLS / allreduce(mesh.comm, len(mesh.cells))) ** (1 / mesh.dimension)
    if refine > max(most, 1):
        cause = f"a refined mesh may have at most {MAX_CELLS:,} cells; give {int(most)} or less"
        raise KeyedError(_KEY, cause)


def split_for(study: Study, mesh: MeshData, refine: float) -> MeshData:
    """Return a file's mesh, split by the least whole number that is not below `refine`.

    A new facet obeys a boundary's rule if it does so itself, or if the vertices of the facet that
    it is a part of do. So the chords of a circle stay on that boundary.
    """
    check_refinement(mesh, refine)
    if refine <= 1:
        return mesh
    inherited = _rule_groups(study, mesh, obeys_at_vertices)
    finer = split(replace(mesh, facets=mesh.facets | inherited), math.ceil(refine))
    united = {
        name: np.unique(np.vstack([own, finer.facets[name]]), axis=0)
        for name, own in _rule_groups(study, finer, obeys).items()
    }
    return replace(finer, facets=finer.facets | united)


def thinned_to(study: Study, mesh: MeshData, refine: float) -> MeshData:
    """Return a mesh of `split_for`, which is ready for use, with just the cells of `refine`.

    MMG comes nearer to a given size by coarsening than by refining, and the facets that it must
    leave alone, such as periodic ones, are then fine enough.
    """
    if refine.is_integer():
        return mesh
    try:
        return remeshed(study, mesh, math.ceil(refine) / refine)
    except RemeshingError as error:
        cause = f"{refine:g} is no whole number, so it takes MMG, but {error}"
        raise KeyedError(_KEY, f"{cause}; or {_whole_factors(refine)}") from None


def _whole_factors(refine: float) -> str:
    nearest = sorted({max(math.floor(refine), 1), math.ceil(refine)})
    return f"set it to {' or '.join(map(str, nearest))}"


def _rule_groups(
    study: Study, mesh: MeshData, test: Callable[[Expression, Array, float], Mask]
) -> dict[str, Indices]:
    """Return for each rule of a boundary the outer facets that pass this test of it."""
    rules = {name: own.where for name, own in study.boundary.items() if own.where is not None}
    if not rules:
        return {}
    mine = mesh.cell_facets()[opposite_sides(mesh) < 0]
    facets = np.concatenate(mesh.comm.allgather(mine))
    corners = look_up(mesh.comm, mesh.points, facets)
    slack = ROUNDING * mesh.extent
    groups = {}
    for name, rule in rules.items():
        with blaming("boundary", name):
            groups[rule_group(rule)] = facets[test(Expression.parse(rule), corners, slack)]
    return groups
