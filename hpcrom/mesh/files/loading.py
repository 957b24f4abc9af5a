"""Makes the mesh of a study: its grid, or one subdomain of a Gmsh or XDMF file."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np

from hpcrom.errors import InputError, KeyedError, blaming
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.mesh.files.cell_groups import (
    ALL,
    NO_GROUP,
    groups_of_cells,
    materials_of_cells,
    physical_groups,
    subdomain_blocks,
)
from hpcrom.mesh.files.geometry import (
    VERTEX_ORDER,
    check_jacobians,
    completed,
    flattened,
    node_order,
)
from hpcrom.mesh.files.gmsh import parse_msh
from hpcrom.mesh.files.raw import SHAPES, ElementBlock, RawMesh, aligned
from hpcrom.mesh.files.xdmf import WHOLE, Share, parse_xdmf
from hpcrom.mesh.grid import build_grid
from hpcrom.mesh.materials import with_materials
from hpcrom.mesh.resizing.refinement import check_refinement, split_for, thinned_to
from hpcrom.mesh.walls import cut_at_walls
from hpcrom.parallel.groups import Comm, allreduce, everywhere, kept_on_root
from hpcrom.parallel.slices import Lookup, Permutation, distinct, evened, look_up, start_of
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study
from hpcrom.study.text import read_bytes

MAX_BYTES = 8 * 2**30
_MAX_SHARED_BYTES = 2**20
"""An XDMF file up to this size is sent to all ranks. A larger one holds its data itself."""
_MAX_BUILT_TO_COUNT = 200_000
"""A refined mesh with more cells is counted from the file's. One from MMG may then be 10% off."""
_ONE_SHAPE = {
    2: "set Mesh.SubdivisionAlgorithm = 1 for quadrilaterals only, "
    "or Mesh.RecombineAll = 0, with no Recombine command, for triangles only",
    3: "set Mesh.SubdivisionAlgorithm = 2 for hexahedra only, "
    "or Mesh.RecombineAll = 0, with no Recombine command, for tetrahedra only",
}
"""By the dimension, how to make Gmsh write cells of one shape."""


def load_mesh(study: Study, comm: Comm = MPI.COMM_SELF) -> MeshData:
    """Collective. Return the study's mesh, with its cells in the order of stored vectors.

    It is refined, its cells have their materials, and it is cut along its thin walls.
    """
    section = study.mesh
    assert section is not None
    if section.file is not None:
        return _refined(study, _as_in_file(study, comm), section.refine)
    with blaming("mesh"):
        grid = build_grid(section, comm)
    return _ready(study, grid)


def counted_mesh(study: Study, comm: Comm) -> tuple[Census, MeshData | None]:
    """Collective. Return the size of the mesh of a study with a mesh file, and that mesh.

    A large refined one may not fit into the memory. It is only counted, and the mesh is None.
    """
    assert study.mesh is not None
    refine = study.mesh.refine
    mesh = _as_in_file(study, comm)
    if refine > 1:
        check_refinement(mesh, refine)
        census = Census.of(mesh).refined(refine)
        if census.cells > _MAX_BUILT_TO_COUNT:
            return census, None
    mesh = _refined(study, mesh, refine)
    return Census.of(mesh), mesh


def _refined(study: Study, in_file: MeshData, refine: float) -> MeshData:
    """Collective. Return what `load_mesh` does, from the file's cells and for this `refine`."""
    return thinned_to(study, _ready(study, split_for(study, in_file, refine)), refine)


def _as_in_file(study: Study, comm: Comm) -> MeshData:
    """Collective. Return the cells that the study takes from its mesh file."""
    section = study.mesh
    assert section is not None and section.file is not None
    groups = [name if m.where is None else None for name, m in study.materials.items()]
    subdomain = section.subdomain or (ALL if any(groups) else None)
    with blaming("mesh"):
        return read_mesh(Path(section.file), subdomain, comm, groups)


def _ready(study: Study, mesh: MeshData) -> MeshData:
    """Collective. Give the cells their materials, cut the thin walls, and sort the cells."""
    mesh = with_materials(mesh, study.materials)
    return cut_at_walls(mesh, study.boundary).in_spatial_order()


def read_mesh(
    path: Path,
    subdomain: str | None = None,
    comm: Comm = MPI.COMM_SELF,
    materials: Sequence[str | None] = (),
) -> MeshData:
    """Collective. Return the cells of a physical group, given by name or number, or of "all".

    `subdomain` may be None where the file leaves no choice. Each rank reads its slices of the data
    files of an XDMF mesh. Rank 0 alone parses a Gmsh file, or XDMF that holds its data itself.
    `materials` are the physical groups of the study's materials, with None for one that has a rule.
    """
    data = kept_on_root(comm, lambda: read_bytes(path, MAX_BYTES))
    share = WHOLE
    if comm.bcast(data is not None and _is_xml(data) and len(data) < _MAX_SHARED_BYTES):
        data = comm.bcast(data)
        share = Share(comm.rank, comm.size)
    try:
        raw = everywhere(comm, lambda: None if data is None else _parse(data, path.parent, share))
        return _build(comm, aligned(comm, raw), subdomain, materials)
    except KeyedError:
        raise
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _is_xml(data: bytes) -> bool:
    """Tell whether a file starts with "<", in any encoding and after any byte-order mark."""
    return data[:256].lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n").startswith(b"<")


def _parse(data: bytes, folder: Path, share: Share) -> RawMesh:
    """Parse a file in the format that its content shows. Any damage raises an InputError."""
    try:
        with np.errstate(invalid="raise"):
            return parse_xdmf(data, folder, share) if _is_xml(data) else parse_msh(data)
    except InputError:
        raise
    except (ValueError, ArithmeticError, DeprecationWarning):
        raise InputError("it is damaged: its numbers do not fit its format") from None


def _build(
    comm: Comm, raw: RawMesh, subdomain: str | None, materials: Sequence[str | None]
) -> MeshData:
    """Collective. Return the checked mesh of one subdomain, with only the nodes that it uses."""
    dimension = max((block.dimension for block in raw.blocks if block.count), default=0)
    if dimension < 2:
        raise InputError(
            "it has no 2D or 3D cells; Gmsh saves only those of a Physical Surface or Volume"
        )
    blocks = subdomain_blocks(comm, raw, dimension, subdomain)
    cell = _common_shape(blocks)
    corners = SHAPES[cell].vertices
    cells = _joined(comm, blocks)
    is_first, _ = distinct(comm, cells[:, :corners])  # A cell of two groups is listed twice.
    cells = cells[is_first]

    cell_groups = groups_of_cells(comm, raw, cell, cells[:, :corners])
    labels = None
    if any(materials):
        table = np.full((len(cells), 1), NO_GROUP) if cell_groups is None else cell_groups
        labels = materials_of_cells(table, physical_groups(raw, dimension), materials)

    points = evened(comm, raw.points)
    used = Lookup(comm, len(points), cells).asked
    if allreduce(comm, np.count_nonzero(~np.isfinite(points[used]))):
        raise InputError("a node has a coordinate that is no finite number")
    degree = 1 if cells.shape[1] == corners else 2
    if degree == 2:
        points, cells = completed(comm, points, cells, cell, raw.higher_nodes[cell].split())
    cells = cells[:, node_order(cell, degree, raw.higher_nodes)]

    nodes = Lookup(comm, len(points), cells)
    used = np.unique(nodes.asked)
    new_numbers = np.full(len(points), -1)
    new_numbers[used] = start_of(comm, len(used)) + np.arange(len(used))
    mesh = MeshData(
        points=evened(comm, flattened(comm, points[used], dimension)),
        cells=nodes.of(new_numbers),
        cell=cell,
        degree=degree,
        facets=_facet_groups(comm, raw, cell, new_numbers),
        comm=comm,
        materials=labels,
        motions=_motions(raw, dimension),
        cell_groups=cell_groups,
    )
    check_jacobians(mesh)
    return mesh


def _common_shape(blocks: list[ElementBlock]) -> str:
    """Return the shape of these cells. They must all have the same shape and order."""
    shapes = sorted({block.shape for block in blocks})
    if len(shapes) > 1 or shapes[0] not in VERTEX_ORDER:
        raise InputError(
            f"it has {' and '.join(shapes)} cells; "
            f"all cells must be of one of these shapes: {', '.join(VERTEX_ORDER)}. "
            f"In Gmsh, {_ONE_SHAPE[SHAPES[shapes[0]].dimension]}"
        )
    if len({block.nodes.shape[1] for block in blocks}) > 1:
        raise InputError("it mixes cells of different orders")
    return shapes[0]


def _joined(comm: Comm, blocks: list[ElementBlock]) -> Indices:
    """Collective. Return this rank's even slice of the elements of one block after the other."""
    places = []
    first = 0
    for block in blocks:
        places.append(first + block.start + np.arange(len(block.nodes)))
        first += block.count
    nodes = np.concatenate([block.nodes for block in blocks])
    return Permutation(comm, np.concatenate(places)).to_slice(nodes).values


def _facet_groups(comm: Comm, raw: RawMesh, cell: str, new_numbers: Indices) -> dict[str, Indices]:
    """Collective. Return the vertices of the facets of each physical group, whole on every rank.

    `new_numbers` has the mesh's number for each of this rank's nodes of the file, or -1 for a node
    outside the subdomain. Facets with such a node are left out.
    """
    dimension = SHAPES[cell].dimension
    corners = len(basix.topology(basix.CellType[cell])[dimension - 1][0])
    groups = {}
    for name, blocks in physical_groups(raw, dimension - 1).items():
        fitting = [block.vertices for block in blocks if SHAPES[block.shape].vertices == corners]
        in_file = np.concatenate([np.empty((0, corners), np.int64), *fitting])
        facets = look_up(comm, new_numbers, in_file)
        facets = facets[(facets >= 0).all(axis=1)]
        is_first, _ = distinct(comm, facets)
        groups[name] = np.concatenate(comm.allgather(facets[is_first]))
    return groups


def _motions(raw: RawMesh, dimension: int) -> list[Array]:
    """Return each distinct rigid motion [R | t], (d, d + 1), by which the file pairs facets."""
    motions: list[Array] = []
    for entity_dimension, in_3d in raw.periodic:
        motion = in_3d[:dimension, [*range(dimension), 3]]
        rotation = motion[:, :-1]
        rigid = np.allclose(rotation @ rotation.T, np.eye(dimension), atol=1e-8)
        new = not any((motion == other).all() for other in motions)
        if entity_dimension == dimension - 1 and rigid and new:
            motions.append(motion)
    return motions
