"""A mesh that is built or read in slices is the mesh that one rank makes."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
from meshing import box, dfg_cylinder, side_by_side, tag, write_gmsh
from ranks import on_ranks

from hpcrom.errors import InputError
from hpcrom.fom.space import Space
from hpcrom.mesh.census import Census
from hpcrom.mesh.facets import regions
from hpcrom.mesh.files.loading import read_mesh
from hpcrom.mesh.grid import build_grid
from hpcrom.mesh.skin import skin_of
from hpcrom.solvers.linear.choice import Size
from hpcrom.study.schema import MeshSection

CELLS = {"triangle": "xy", "quadrilateral": "xy", "tetrahedron": "xyz", "hexahedron": "xyz"}


def section(cell):
    axes = {name: {"edges": [0, 1], "cells": 3 + i} for i, name in enumerate(CELLS[cell])}
    return MeshSection(cell=cell, **axes)


def outline(mesh):
    mesh = mesh.in_spatial_order()
    skin = skin_of(mesh)
    groups = {name: sorted(map(sorted, rows.tolist())) for name, rows in skin.facets.items()}
    shares = mesh.comm.allgather(len(mesh.cells))
    assert max(shares) - min(shares) <= 1
    tables = skin.numbers, skin.opposite, skin.points, regions(skin)
    return mesh.fingerprint, Census.of(mesh), groups, [table.tolist() for table in tables]


def outlines(files):
    comm = MPI.COMM_WORLD
    found = [outline(build_grid(section(cell), comm)) for cell in CELLS]
    found += [outline(read_mesh(path, subdomain, comm)) for path, subdomain in files[:-1]]
    with pytest.raises(InputError, match="is flat or folds") as caught:
        read_mesh(*files[-1], comm)
    return found, str(caught.value)


def serendipity(path):
    """Two quadrilaterals with eight nodes each, in XDMF."""
    points = [(x / 2, y / 2) for x in range(5) for y in range(3)]
    cells = np.array([0, 6, 8, 2, 3, 7, 5, 1]) + np.array([[0], [6]])
    meshio.write(path, meshio.Mesh(np.array(points), [("quad8", cells)]))


def test_three_ranks_make_the_same_meshes_as_one(tmp_path):
    dfg_cylinder(tmp_path / "curved.msh", 0.3)
    parts = side_by_side(box("tetrahedron", *[(0, 1, 3)] * 3), box("tetrahedron", *[(2, 3, 2)] * 3))
    parts = tag(parts, wall=lambda x, y, z: x == 0, inner=lambda x, y, z: x == 2.5)
    halves = {"even": slice(0, None, 2), "odd": slice(1, None, 2)}
    write_gmsh(tmp_path / "parts.msh", parts, {k: np.arange(210)[v] for k, v in halves.items()})
    meshio.write(tmp_path / "mixed.xdmf", meshio.read(tmp_path / "parts.msh", "gmsh"))
    tags = {"tags": [np.arange(210) // 100]}
    plain = meshio.Mesh(parts.points, [("tetra", parts.cells)], cell_data=tags)
    for storage in ("HDF", "XML", "Binary"):
        meshio.write(tmp_path / f"{storage}.xdmf", plain, data_format=storage)
    serendipity(tmp_path / "eight.xdmf")
    flat = replace(parts, points=np.where(parts.points > 2.7, 2.5, parts.points))
    write_gmsh(tmp_path / "flat.msh", flat)
    files = {"curved.msh": None, "parts.msh": "all", "mixed.xdmf": "all", "HDF.xdmf": "all"}
    files |= {"XML.xdmf": "1", "Binary.xdmf": "0", "eight.xdmf": None, "flat.msh": None}
    files = [(Path(tmp_path, name), subdomain) for name, subdomain in files.items()]
    assert on_ranks(3, outlines, files) == outlines(files)


def test_the_skin_knows_what_is_joined_through_the_cells_that_it_lacks():
    ring = box("quadrilateral", (0, 9, 9), (0, 9, 9))
    centres = ring.points[ring.cells].mean(axis=1)
    ring = replace(ring, cells=ring.cells[np.abs(centres - 4.5).max(axis=1) > 0.5], facets={})
    skin = skin_of(ring)
    assert len(skin.cells) == 32 + 4
    assert not regions(skin).any()


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("cell", CELLS)
def test_unknowns_and_matrix_entries_are_counted_without_the_mesh(cell, order):
    mesh, census = build_grid(section(cell)), Census.of_grid(section(cell))
    assert census == Census.of(mesh)
    elements = {
        "u": basix.ufl.element("Lagrange", cell, order, shape=(mesh.dimension,)),
        "p": basix.ufl.element("Lagrange", cell, order - 1),
    }
    skin, size = skin_of(mesh), Size.of(census, elements)
    space = Space(mesh, skin, np.zeros((len(skin.cells), 1), int), elements, ["p"])
    dofs = np.hstack([field.dofs.reshape(len(mesh.cells), -1) for field in space.fields.values()])
    assert size.unknowns == space.size
    assert size.nonzeros == len(np.unique(dofs[:, None] * space.size + dofs[:, :, None]))
