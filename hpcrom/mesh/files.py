"""Turns a Gmsh or XDMF file into the checked mesh of one subdomain."""

from collections import defaultdict
from pathlib import Path

import basix
import numpy as np

from hpcrom.errors import InputError, unknown
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.gmsh import parse_msh
from hpcrom.mesh.grid import build_grid
from hpcrom.mesh.raw import SHAPES, Block, RawMesh
from hpcrom.mesh.xdmf import parse_xdmf
from hpcrom.study.checks import blaming
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study
from hpcrom.study.text import marked_encoding, meant, read_bytes

MAX_BYTES = 8 * 2**30
ALL = "all"
# Files number the vertices of a square around it, and DOLFINx row by row.
_VERTICES = {
    "triangle": (0, 1, 2),
    "quadrilateral": (0, 1, 3, 2),
    "tetrahedron": (0, 1, 2, 3),
    "hexahedron": (0, 1, 3, 2, 4, 5, 7, 6),
}
_ONE_SHAPE = {
    2: "set Mesh.SubdivisionAlgorithm = 1 for quadrilaterals only, "
    "or Mesh.RecombineAll = 0, with no Recombine command, for triangles only",
    3: "set Mesh.SubdivisionAlgorithm = 2 for hexahedra only, "
    "or Mesh.RecombineAll = 0, with no Recombine command, for tetrahedra only",
}


def load_mesh(study: Study) -> MeshData:
    """The study's grid or mesh file, with its cells in the order of all stored vectors."""
    section = study.mesh
    assert section is not None
    with blaming("mesh"):
        if section.file is None:
            return build_grid(section).in_spatial_order()
        return read_mesh(Path(section.file), section.subdomain).in_spatial_order()


def read_mesh(path: Path, subdomain: str | None = None) -> MeshData:
    """The cells of a physical group, given by name or number, or "all". Not collective.

    `subdomain` may be None where the file leaves no choice.
    """
    data = read_bytes(path, MAX_BYTES)
    try:
        return _build(_parse(data, path.parent), subdomain)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def node_order(cell: str, degree: int, higher_nodes: dict[str, str]) -> list[int]:
    """For each node of a DOLFINx cell, its position in a file's complete element."""
    vertices = _VERTICES[cell]
    in_file = [{vertex} for vertex in range(len(vertices))]
    in_file += [set(map(int, node)) for node in higher_nodes[cell].split()]
    topology = basix.topology(basix.CellType[cell])
    entities = [entity for level in topology[: 1 if degree == 1 else None] for entity in level]
    wanted = [{vertices[vertex] for vertex in entity} for entity in entities]
    return [in_file.index(node) for node in wanted if node in in_file]


def _parse(data: bytes, folder: Path) -> RawMesh:
    start = data[:64].decode(marked_encoding(data[:64]) or "ascii", errors="ignore")
    try:
        with np.errstate(invalid="raise"):
            if start.lstrip("\ufeff \t\r\n").startswith("<"):
                return parse_xdmf(data, folder)
            return parse_msh(data)
    except InputError:
        raise
    except (ValueError, ArithmeticError, DeprecationWarning):
        raise InputError("it is damaged: its numbers do not fit its format") from None


def _build(raw: RawMesh, subdomain: str | None) -> MeshData:
    dimension = max((block.dimension for block in raw.blocks if len(block.nodes)), default=0)
    if dimension < 2:
        raise InputError(
            "it has no 2D or 3D cells; Gmsh saves only those of a Physical Surface or Volume"
        )
    blocks = _choose(raw, dimension, subdomain)
    cell = _common_shape(blocks)
    points, cells = raw.points, np.concatenate([block.nodes for block in blocks])
    cells = cells[_distinct(cells[:, : SHAPES[cell][1]])[0]]
    if not np.isfinite(points[np.unique(cells)]).all():
        raise InputError("a node has a coordinate that is no finite number")
    degree = 1 if cells.shape[1] == SHAPES[cell][1] else 2
    if degree == 2:
        points, cells = _complete(points, cells, cell, raw.higher_nodes[cell].split())
    cells = cells[:, node_order(cell, degree, raw.higher_nodes)]
    used = np.unique(cells)
    renumber = np.full(len(points), -1)
    renumber[used] = np.arange(len(used))
    mesh = MeshData(_flatten(points[used], dimension), renumber[cells], cell, degree)
    _check_jacobians(mesh)
    corners = len(basix.topology(basix.CellType[cell])[dimension - 1][0])
    for name, group in _groups(raw, dimension - 1).items():
        parts = [block.nodes[:, :corners] for block in group if SHAPES[block.shape][1] == corners]
        facets = renumber[np.concatenate([np.empty((0, corners), np.int64), *parts])]
        facets = facets[(facets >= 0).all(axis=1)]
        mesh.facets[name] = facets[_distinct(facets)[0]]
    return mesh


def _groups(raw: RawMesh, dimension: int) -> dict[str, list[Block]]:
    """The physical groups of one dimension, first by name and then by number."""
    numbered: dict[int, list[Block]] = defaultdict(list)
    for block in raw.blocks:
        if block.dimension == dimension and block.group is not None and len(block.nodes):
            numbered[block.group].append(block)
    by_number = {str(number): numbered[number] for number in sorted(numbered)}
    by_name: dict[str, list[Block]] = defaultdict(list)
    for number in sorted(numbered):
        name = raw.names.get((dimension, number))
        if name in by_number and name != str(number):
            raise InputError(f"'{name}' names physical group {number}, but numbers another one")
        if name:
            by_name[name] += numbered[number]
    return {**by_name, **by_number}


def _choose(raw: RawMesh, dimension: int, subdomain: str | None) -> list[Block]:
    every = [block for block in raw.blocks if block.dimension == dimension and len(block.nodes)]
    groups = _groups(raw, dimension)
    if subdomain is not None and (name := meant(subdomain, groups)) in groups:
        return groups[name]
    numbers = sorted({block.group for block in every if block.group is not None})
    labels = [
        f"{raw.names[dimension, n]} ({n})" if (dimension, n) in raw.names else str(n)
        for n in numbers
    ]
    if subdomain is not None and subdomain.lower() != ALL:
        raise unknown("subdomain", subdomain, labels)
    if subdomain is None and numbers:
        if len(numbers) == 1 and _count(every) > _count(groups[str(numbers[0])]):
            labels.append("cells in no group")
        if len(labels) > 1:
            raise InputError(
                f"it has several subdomains: {', '.join(labels)}; "
                f'name one under [mesh] with subdomain = "NAME", or take "{ALL}"'
            )
    return every


def _count(blocks: list[Block]) -> int:
    """The number of distinct elements."""
    widths = {block.nodes.shape[1] for block in blocks}
    alike = [[b.nodes for b in blocks if b.nodes.shape[1] == width] for width in widths]
    return sum(len(_distinct(np.concatenate(parts))[0]) for parts in alike)


def _common_shape(blocks: list[Block]) -> str:
    shapes = sorted({block.shape for block in blocks})
    if len(shapes) > 1 or shapes[0] not in _VERTICES:
        raise InputError(
            f"it has {' and '.join(shapes)} cells; "
            f"all cells must be of one of these shapes: {', '.join(_VERTICES)}. "
            f"In Gmsh, {_ONE_SHAPE[SHAPES[shapes[0]][0]]}"
        )
    if len({block.nodes.shape[1] for block in blocks}) > 1:
        raise InputError("it mixes cells of different orders")
    return shapes[0]


def _distinct(rows: Indices) -> tuple[Indices, Indices]:
    """The first row with each set of vertices, in order, and for each row its place in those."""
    keys = np.ascontiguousarray(np.sort(rows, axis=1), np.int64).view(f"V{8 * rows.shape[1]}")
    _, first, inverse = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[inverse]


def _complete(points: Array, cells: Indices, cell: str, higher: list[str]) -> tuple[Array, Indices]:
    """Add the face and cell centres that serendipity elements lack, keeping their geometry."""
    corners, edges = SHAPES[cell][1], [set(node) for node in higher if len(node) == 2]
    if cells.shape[1] not in (corners + len(edges), corners + len(higher)):
        raise InputError(f"its cells have {cells.shape[1]} nodes, and so are not of order 1 or 2")
    missing = higher[cells.shape[1] - corners :]
    for size, weight in ((4, 0.5), (8, 0.25)):
        if entities := [node for node in missing if len(node) == size]:
            around = [[corners + i for i, e in enumerate(edges) if e <= set(n)] for n in entities]
            vertices = cells[:, [list(map(int, node)) for node in entities]].reshape(-1, size)
            first, place = _distinct(vertices)
            middles = cells[:, around].reshape(len(vertices), -1)[first]
            centres = weight * points[middles].sum(1) - 0.25 * points[vertices[first]].sum(1)
            cells = np.hstack([cells, len(points) + place.reshape(len(cells), -1)])
            points = np.vstack([points, centres])
    return points, cells


def _flatten(points: Array, dimension: int) -> Array:
    if points.shape[1] < dimension:
        raise InputError("it has 3D cells, but only two coordinates")
    spans = np.ptp(points, axis=0)
    if (spans[dimension:] > 1e-9 * spans.max()).any():
        raise InputError(
            "its 2D cells do not lie in a plane of constant z; "
            "if it is meant as a 3D mesh, it lacks a meshed Physical Volume"
        )
    return np.ascontiguousarray(points[:, :dimension])


def _check_jacobians(mesh: MeshData) -> None:
    """Either orientation will do, but no cell may be flat or fold over itself."""
    kind, variant = basix.CellType[mesh.cell], basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, kind, mesh.degree, variant)
    # Just inside the nodes, since a straight angle at a vertex does no harm.
    nodes = np.asarray(element.points)
    slopes = np.asarray(element.tabulate(1, 0.95 * nodes + 0.05 * nodes.mean(axis=0)))[1:, :, :, 0]
    for start in range(0, len(mesh.cells), 10_000):
        places = mesh.points[mesh.cells[start : start + 10_000]]
        local = places - places[:, :1]
        local /= np.abs(local).max(axis=(1, 2), keepdims=True).clip(min=1e-300)
        volumes = np.linalg.det(np.einsum("dqn,cnx->cqdx", slopes, local, optimize=True))
        sound = (volumes > 1e-13).all(axis=1) | (volumes < -1e-13).all(axis=1)
        for centre in places[~sound][:1].mean(axis=1):
            where = ", ".join(f"{value:.6g}" for value in centre)
            raise InputError(f"the cell at ({where}) is flat or folds over itself; mesh it again")
