"""Turns a Gmsh or XDMF file into the checked mesh of one subdomain."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np

from hpcrom.errors import InputError, unknown
from hpcrom.mesh.cells import MeshData, equal_rows
from hpcrom.mesh.files.cell_groups import groups_of_cells
from hpcrom.mesh.files.geometry import check_jacobians, completed, flattened
from hpcrom.mesh.files.gmsh import parse_msh
from hpcrom.mesh.files.raw import SHAPES, Block, RawMesh, aligned
from hpcrom.mesh.files.xdmf import parse_xdmf
from hpcrom.mesh.grid import build_grid
from hpcrom.mesh.materials import NONE, with_materials
from hpcrom.mesh.walls import cut_at_walls
from hpcrom.parallel.groups import Comm, allreduce, everywhere, kept_on_root
from hpcrom.parallel.slices import Lookup, Permutation, distinct, evened, look_up, meeting, start_of
from hpcrom.study.checks import KeyedError, blaming
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study
from hpcrom.study.text import meant, read_bytes

MAX_BYTES = 8 * 2**30
_SHORT_XML = 2**20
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


def load_mesh(study: Study, comm: Comm = MPI.COMM_SELF) -> MeshData:
    """Collective. The study's grid or mesh file, with its cells in the order of stored vectors."""
    section = study.mesh
    assert section is not None
    with blaming("mesh"):
        if section.file is None:
            mesh = build_grid(section, comm)
        else:
            groups = [None if m.where is not None else name for name, m in study.materials.items()]
            subdomain = section.subdomain or (ALL if any(groups) else None)
            mesh = read_mesh(Path(section.file), subdomain, comm, groups)
    return cut_at_walls(with_materials(mesh, study.materials), study.boundary).in_spatial_order()


def read_mesh(
    path: Path,
    subdomain: str | None = None,
    comm: Comm = MPI.COMM_SELF,
    materials: Sequence[str | None] = (),
) -> MeshData:
    """Collective. The cells of a physical group, given by name or number, or "all".

    `subdomain` may be None where the file leaves no choice. Each rank reads its slices of the data
    files of an XDMF mesh. Rank 0 alone parses a Gmsh file, or XDMF that holds its data itself.
    `materials` are the physical groups of the study's materials, with None for one that has a rule.
    """
    data = kept_on_root(comm, lambda: read_bytes(path, MAX_BYTES))
    shared = comm.bcast(data if data and _is_xml(data) and len(data) < _SHORT_XML else None)
    part, data = ((comm.rank, comm.size), shared) if shared else ((0, 1), data)
    try:
        raw = everywhere(comm, lambda: None if data is None else _parse(data, path.parent, part))
        return _build(comm, aligned(comm, raw), subdomain, materials)
    except KeyedError:
        raise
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


def _is_xml(data: bytes) -> bool:
    """Tell whether a file starts with "<", in any encoding and after any byte-order mark."""
    return data[:256].lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n").startswith(b"<")


def _parse(data: bytes, folder: Path, part: tuple[int, int]) -> RawMesh:
    try:
        with np.errstate(invalid="raise"):
            return parse_xdmf(data, folder, part) if _is_xml(data) else parse_msh(data)
    except InputError:
        raise
    except (ValueError, ArithmeticError, DeprecationWarning):
        raise InputError("it is damaged: its numbers do not fit its format") from None


def _build(
    comm: Comm, raw: RawMesh, subdomain: str | None, materials: Sequence[str | None]
) -> MeshData:
    dimension = max((block.dimension for block in raw.blocks if block.count), default=0)
    if dimension < 2:
        raise InputError(
            "it has no 2D or 3D cells; Gmsh saves only those of a Physical Surface or Volume"
        )
    blocks = _choose(comm, raw, dimension, subdomain)
    cell = _common_shape(blocks)
    points, cells = evened(comm, raw.points), _joined(comm, blocks)
    cells = cells[distinct(comm, cells[:, : SHAPES[cell][1]])[0]]
    vertices, groups = cells[:, : SHAPES[cell][1]], _groups(raw, dimension)
    labels = _labels(comm, vertices, cell, groups, materials) if any(materials) else None
    used = Lookup(comm, len(points), cells).asked
    if allreduce(comm, np.count_nonzero(~np.isfinite(points[used]))):
        raise InputError("a node has a coordinate that is no finite number")
    degree = 1 if cells.shape[1] == SHAPES[cell][1] else 2
    if degree == 2:
        points, cells = completed(comm, points, cells, cell, raw.higher_nodes[cell].split())
    cells = cells[:, node_order(cell, degree, raw.higher_nodes)]
    nodes, renumber = Lookup(comm, len(points), cells), np.full(len(points), -1)
    used = np.unique(nodes.asked)
    renumber[used] = start_of(comm, len(used)) + np.arange(len(used))
    points = evened(comm, flattened(comm, points[used], dimension))
    mesh = MeshData(points, nodes.of(renumber), cell, degree, comm=comm)
    mesh = replace(mesh, materials=labels, motions=_motions(raw, dimension))
    mesh = replace(mesh, cell_groups=groups_of_cells(comm, raw, cell, vertices))
    check_jacobians(mesh)
    corners = len(basix.topology(basix.CellType[cell])[dimension - 1][0])
    for name, group in _groups(raw, dimension - 1).items():
        parts = [block.nodes[:, :corners] for block in group if SHAPES[block.shape][1] == corners]
        facets = look_up(comm, renumber, np.concatenate([np.empty((0, corners), np.int64), *parts]))
        facets = facets[(facets >= 0).all(axis=1)]
        mesh.facets[name] = np.concatenate(comm.allgather(facets[distinct(comm, facets)[0]]))
    return mesh


def _labels(
    comm: Comm,
    cells: Indices,
    shape: str,
    groups: dict[str, list[Block]],
    materials: Sequence[str | None],
) -> Indices:
    """For each cell, by its vertices, the first of the materials whose group holds it."""
    home = meeting(comm, cells)
    met = home.send(np.sort(cells, axis=1))
    labels = np.full(len(met), NONE)
    for index, name in ((i, name) for i, name in enumerate(materials) if name):
        if meant(name, groups) not in groups:
            raise KeyedError(("materials", name), str(unknown("physical group", name, groups)))
        blocks = (block for block in groups[meant(name, groups)] if block.shape == shape)
        members = np.vstack([cells[:0], *(block.nodes[:, : cells.shape[1]] for block in blocks)])
        same = equal_rows(np.vstack([met, meeting(comm, members).send(np.sort(members, axis=1))]))
        labels[np.isin(same[: len(met)], same[len(met) :]) & (labels == NONE)] = index
    return home.reply(labels)


def _motions(raw: RawMesh, dimension: int) -> list[Array]:
    """The rigid ones that pair facets, each once."""
    motions: list[Array] = []
    for kind, motion in raw.periodic:
        motion = motion[:dimension, [*range(dimension), 3]]
        rigid = np.allclose(motion[:, :-1] @ motion[:, :-1].T, np.eye(dimension), atol=1e-8)
        if kind == dimension - 1 and rigid and not any((motion == m).all() for m in motions):
            motions.append(motion)
    return motions


def _joined(comm: Comm, blocks: list[Block]) -> Indices:
    """An even slice of their elements, one block after the other."""
    firsts = np.cumsum([0, *(block.count for block in blocks)])
    places = [
        first + b.start + np.arange(len(b.nodes)) for first, b in zip(firsts, blocks, strict=False)
    ]
    nodes = np.concatenate([block.nodes for block in blocks])
    return Permutation(comm, np.concatenate(places)).to_slice(nodes).values


def _groups(raw: RawMesh, dimension: int) -> dict[str, list[Block]]:
    """The physical groups of one dimension, first by name and then by number."""
    numbered: dict[int, list[Block]] = defaultdict(list)
    for block in raw.blocks:
        if block.dimension == dimension and block.group is not None and block.count:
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


def _choose(comm: Comm, raw: RawMesh, dimension: int, subdomain: str | None) -> list[Block]:
    every = [block for block in raw.blocks if block.dimension == dimension and block.count]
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
        if len(numbers) == 1 and _count(comm, every) > _count(comm, groups[str(numbers[0])]):
            labels.append("cells in no group")
        if len(labels) > 1:
            raise InputError(
                f"it has several subdomains: {', '.join(labels)}; "
                f'name one under [mesh] with subdomain = "NAME", or take "{ALL}"'
            )
    return every


def _count(comm: Comm, blocks: list[Block]) -> int:
    """The number of distinct elements."""
    widths = {block.nodes.shape[1] for block in blocks}
    alike = [[b.nodes for b in blocks if b.nodes.shape[1] == width] for width in sorted(widths)]
    kept = [distinct(comm, np.concatenate(parts))[0].sum() for parts in alike]
    return int(allreduce(comm, sum(kept)))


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
