"""A user's DOLFINx mesh as hpcrom's input mesh. It keeps its partition. All is collective."""

import basix
import basix.ufl
import dolfinx
import numpy as np

from hpcrom.errors import InputError
from hpcrom.fom.space import DistributedMesh
from hpcrom.mesh.cells import MeshData
from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.parallel.slices import Permutation, sorted_positions
from hpcrom.study.domain import Indices

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def input_mesh(mesh: dolfinx.mesh.Mesh) -> tuple[MeshData, DistributedMesh]:
    """The mesh as plain arrays, and with the number that each owned cell has in those.

    Nodes come in the order in which DOLFINx was given them, which the partition does not change.
    Their numbers are closed up, since DOLFINx drops the nodes that no cell uses. Cells are sorted
    by their vertices, since those of a submesh have no original numbers.
    """
    _require_supported(mesh)
    comm = mesh.comm
    geometry = mesh.geometry
    node_count = geometry.index_map().size_local
    original_nodes = np.asarray(geometry.input_global_indices[:node_count], dtype=np.int64)
    nodes = sorted_positions(comm, original_nodes)
    with_ghosts = dolfinx.la.vector(geometry.index_map(), dtype=np.int64)
    with_ghosts.array[:node_count] = nodes
    with_ghosts.scatter_forward()

    cell_count = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes_of_cells = with_ghosts.array[geometry.dofmaps[0][:cell_count]]
    cells = _lexicographic_positions(comm, nodes_of_cells[:, : _vertices_per_cell(mesh)])

    points = np.array(geometry.x[:node_count, : geometry.dim])
    data = MeshData(
        points=Permutation(comm, nodes).to_slice(points).values,
        cells=Permutation(comm, cells).to_slice(nodes_of_cells).values,
        cell=mesh.topology.cell_name(),
        degree=geometry.cmaps[0].degree,
        comm=comm,
    )
    return data, DistributedMesh(mesh, cells)


def _lexicographic_positions(comm: Comm, rows: Indices) -> Indices:
    """Where a sort of all ranks' distinct rows of integers puts each of this rank's.

    This is a radix sort: each pass sorts by one column, and keeps the order so far among ties.
    """
    total = int(allreduce(comm, len(rows)))
    positions = np.zeros(len(rows), np.int64)
    for column in rows.T[::-1]:
        positions = sorted_positions(comm, column * total + positions)
    return positions


def _require_supported(mesh: dolfinx.mesh.Mesh) -> None:
    """Refuse a mesh of a kind that hpcrom has no input mesh for."""
    geometry = mesh.geometry
    cell = mesh.topology.cell_name()
    if cell not in _CELLS:
        raise InputError(f"the mesh has cells of the kind {cell}; use one of: {', '.join(_CELLS)}")
    if geometry.dim != mesh.topology.dim:
        raise InputError(
            f"the mesh is a manifold, with cells of dimension {mesh.topology.dim} in a space of "
            f"{geometry.dim}; if it is flat, make or read it with gdim={mesh.topology.dim}"
        )
    if geometry.cmaps[0].degree > 2:
        raise InputError(f"the mesh's cells have the degree {geometry.cmaps[0].degree}; use 1 or 2")
    lagrange = basix.ufl.element("Lagrange", cell, geometry.cmaps[0].degree)
    if geometry.dofmaps[0].shape[1] != lagrange.dim:
        raise InputError(
            f"the mesh has serendipity cells, of {geometry.dofmaps[0].shape[1]} nodes; make it "
            f"with complete ones, of {lagrange.dim}"
        )
    if _vertex_nodes(mesh) != mesh.topology.index_map(0).size_global:
        raise InputError(
            "the mesh joins vertices that are different nodes of its geometry, as a periodic one "
            "does; periodicity needs an equations file"
        )
    if geometry.x.dtype != np.float64:
        raise InputError(f"the mesh's coordinates are {geometry.x.dtype}; make them float64")


def _vertex_nodes(mesh: dolfinx.mesh.Mesh) -> int:
    """How many nodes of the geometry, on all ranks, are a vertex of some cell."""
    index_map = mesh.geometry.index_map()
    uses = dolfinx.la.vector(index_map)
    uses.array[mesh.geometry.dofmaps[0][:, : _vertices_per_cell(mesh)]] = 1
    uses.scatter_reverse(dolfinx.la.InsertMode.add)
    return int(allreduce(mesh.comm, np.count_nonzero(uses.array[: index_map.size_local])))


def _vertices_per_cell(mesh: dolfinx.mesh.Mesh) -> int:
    """They are the first nodes of each cell."""
    return len(basix.geometry(mesh.basix_cell()))
