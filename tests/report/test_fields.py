"""ParaView files and pictures of fields, against DOLFINx and exact fields."""

import json
import subprocess
import sys
from dataclasses import replace

import basix
import basix.ufl
import meshio
import numpy as np
import pytest
from commands import hpcrom
from meshing import dfg_cylinder, expansion
from ranks import environment

from hpcrom import ConvergenceError, InputError, load
from hpcrom.fom.layouts import layouts
from hpcrom.fom.space import Space
from hpcrom.mesh.grid import build_grid
from hpcrom.mesh.skin import skin_of
from hpcrom.report.lagrange import evaluate, lattice
from hpcrom.report.raster import rasterize
from hpcrom.report.vtk import write_fields, write_vtk
from hpcrom.rom.file import Layout
from hpcrom.study.schema import MeshSection

CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
MESHIO = {
    "interval": ("line", "line3"),
    "triangle": ("triangle", "triangle6"),
    "quadrilateral": ("quad", "quad9"),
    "tetrahedron": ("tetra", "tetra10"),
    "hexahedron": ("hexahedron", "hexahedron27"),
}


def box(cell, counts=(2, 2, 2), bend=0.0):
    """[0, 2] x [0, 1] x [0, 1], mirrored in x and perhaps bent, which keeps its volume."""
    axes = zip("xyz"[: CELLS[cell]], (2, 1, 1), counts, strict=False)
    sides = {name: {"edges": [0, end], "cells": count} for name, end, count in axes}
    mesh = build_grid(MeshSection(cell=cell, **sides))
    points, cells = mesh.points.copy(), mesh.cells
    if bend:
        nodes = basix.ufl.element("Lagrange", cell, 2).basix_element.points
        every = basix.ufl.element("Lagrange", cell, 1).tabulate(0, nodes)[0] @ points[cells]
        every = every.reshape(-1, CELLS[cell]).round(12)
        points, numbers = np.unique(every, axis=0, return_inverse=True)
        cells = numbers.reshape(len(cells), -1)
        points[:, 1:2] += bend * points[:, :1] ** 2
    points[:, 0] = 2 - points[:, 0]
    return replace(mesh, points=points, cells=cells, degree=2 if bend else 1, facets={})


def discretize(mesh, order):
    elements = {
        "u": basix.ufl.element("Lagrange", mesh.cell, order, shape=(mesh.dimension,)),
        "p": basix.ufl.element("Lagrange", mesh.cell, max(order - 1, 1)),
    }
    skin = skin_of(mesh)
    space = Space(mesh, skin, np.zeros((len(skin.cells), 1), int), elements, ["p"])
    return space, {layout.name: layout for layout in layouts(space)}


def jacobians(grid, cell, order):
    """Of each written cell at quadrature points, times the weights, by DOLFINx's VTK order."""
    from dolfinx.cpp.io import perm_vtk
    from dolfinx.mesh import CellType

    (block,) = grid.cells
    assert block.type == MESHIO[cell][min(order, 2) - 1]
    nodes = block.data[:, perm_vtk(CellType[cell], block.data.shape[1])]
    points, weights = basix.make_quadrature(basix.CellType[cell], 6)
    slopes = basix.ufl.element("Lagrange", cell, min(order, 2)).tabulate(1, points)[1:]
    coordinates = grid.points[nodes][:, :, : CELLS[cell]]
    return np.linalg.det(np.einsum("aqn,cnb->cqab", slopes, coordinates)) * weights


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("order, bend", [(1, 0), (2, 0.1), (3, 0), (4, 0.1)])
def test_a_file_holds_what_dolfinx_evaluates(cell, order, bend, tmp_path):
    space, parts = discretize(box(cell, (2, 2, 1), bend), order)
    stored, dimension = np.random.default_rng(0).normal(size=space.size), CELLS[cell]
    fields = {"u": stored[space.spans["u"]].reshape(-1, dimension), "p": stored[space.spans["p"]]}
    write_fields(parts, fields, tmp_path / "f.vtu", {"Re": 3.5})
    grid = meshio.read(tmp_path / "f.vtu")
    sizes = jacobians(grid, cell, order)
    assert sizes.min() > 0 and sizes.sum() == pytest.approx(2, rel=1e-11)
    assert len(np.unique(grid.points.round(9), axis=0)) == len(grid.points) >= len(fields["u"])
    assert grid.field_data["Re"] == 3.5 and not grid.point_data["u"][:, dimension:].any()
    # Each point in every cell that uses it, so that wrongly merged points show.
    members = grid.cells[0].data.reshape(len(space.cells), -1)[space.cells]
    pairs = [(i, point) for i, row in enumerate(members) for point in np.unique(row)]
    owners, used = np.array(pairs, dtype=np.int32).T.copy()
    function = space.function(space.ordering.from_slice(stored))
    for i, name in enumerate(fields):
        expected = function.sub(i).collapse().eval(grid.points[used], owners)
        found = grid.point_data[name][used].reshape(len(used), -1)[:, : expected.shape[1]]
        np.testing.assert_allclose(found, expected, atol=1e-7)


def wave(points):
    return np.sin(points @ [3.0, 2.0, 1.0][: points.shape[1]])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_order_twenty_keeps_its_accuracy(cell, tmp_path):
    _, parts = discretize(box(cell, (2, 1)), 20)
    write_fields(parts, {"p": wave(parts["p"].points)}, tmp_path / "f.vtu", {})
    grid = meshio.read(tmp_path / "f.vtu")
    assert len(grid.points) > len(parts["u"].points)
    np.testing.assert_allclose(grid.point_data["p"], wave(grid.points), atol=1e-10)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_order_twenty_in_one_solid_cell(cell):
    kind, variant = basix.CellType[cell], basix.LatticeType.gll
    nodes = basix.create_lattice(kind, 20, variant, True, basix.LatticeSimplexMethod.warp)
    layout = Layout("p", 0, False, cell, 20, nodes, np.arange(len(nodes))[None], nodes)
    ticks = np.linspace(0, 1, 8)
    found = evaluate(layout, wave(nodes), ticks)[0, :, 0]
    np.testing.assert_allclose(found, wave(ticks[lattice(cell, 3, 7)]), atol=1e-9)


@pytest.mark.parametrize(
    "make, depth",
    [
        (dfg_cylinder, lambda x, y: 0.05 - np.hypot(x - 0.2, y - 0.2)),
        (expansion, lambda x, y: np.minimum(-x, np.abs(y) - 0.5)),
    ],
)
def test_holes_and_notches_stay_empty(make, depth, tmp_path):
    _, parts = discretize(make(tmp_path / "mesh.msh", 0.4), 2)
    raster = rasterize(parts, {"u": parts["u"].points})
    pixels = np.stack(np.meshgrid(raster.x, raster.y), axis=-1)
    solid = depth(pixels[..., 0], pixels[..., 1])
    assert (solid > 1e-4).sum() > 100 and np.isnan(raster.fields["u"][solid > 1e-4]).all()
    np.testing.assert_allclose(raster.fields["u"][solid < -1e-4], pixels[solid < -1e-4], atol=1e-9)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("layers", [3, 4])
def test_a_solid_is_cut_in_its_mid_plane(cell, layers):
    _, parts = discretize(box(cell, (2, 2, layers)), 2)
    raster = rasterize(parts, {"p": parts["p"].points @ [1, 2, 4]})
    assert raster.plane == pytest.approx((2, 0.5))
    np.testing.assert_allclose(raster.fields["p"], raster.x + 2 * raster.y[:, None] + 2)


def test_solve_writes_one_file_for_each_answer_and_none_for_a_failure(jet, tmp_path):
    points = "--at", "Re=60", "--at", "Re=500"
    done = hpcrom("solve", jet, *points, "--json", "--vtk", tmp_path / "jet.vtu", code=2)
    names = {f"jet-{branch}-Re=60.vtu" for branch in ("symmetric", "lower", "upper")}
    assert {path.name for path in tmp_path.iterdir()} == names
    assert len(json.loads(done.stdout)) == 4
    grid, model = meshio.read(tmp_path / "jet-lower-Re=60.vtu"), load(jet)
    assert jacobians(grid, "triangle", 2).sum() == pytest.approx(36 * 6)
    for name, values in model.solve({"Re": 60}, "lower").fields().items():
        nearest = np.linalg.norm(model.nodes(name)[:, None] - grid.points[:, :2], axis=2).argmin(1)
        found = grid.point_data[name][nearest]
        np.testing.assert_allclose(found if found.ndim == 1 else found[:, :2], values, atol=1e-12)


def test_solve_loads_little_with_or_without_vtk(logistic, tmp_path):
    script = f"""
import sys
from hpcrom.cli.main import main
heavy = {{"matplotlib", "scipy", "dolfinx", "basix", "mpi4py", "pydantic", "meshio"}}
words = ["solve", {str(logistic)!r}, "--at", "lambda=30", "--branch", "positive"]
assert main(words) == 0 and "hpcrom.report" not in sys.modules
assert main([*words, "--vtk", "u"]) == 0 and not heavy & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment(None), check=True)
    assert list(meshio.read(tmp_path / "u.vtu").point_data) == ["u"]


def test_what_cannot_be_written_is_refused(logistic, altered, tmp_path):
    model, point = load(logistic), {"lambda": 30}
    for path in tmp_path / "u.vtk", tmp_path, tmp_path / "missing" / "u.vtu":
        with pytest.raises(InputError):
            write_vtk(model.solve(point, "positive"), path)
    with pytest.raises(ConvergenceError):
        write_vtk(model.solve_many(point, "negative")[0], tmp_path / "u.vtu")
    bare = load(altered(logistic, layout=lambda part: replace(part, cells=part.cells[:0])))
    with pytest.raises(InputError, match="no mesh"):
        write_vtk(bare.solve(point, "positive"), tmp_path / "u.vtu")
    assert not list(tmp_path.iterdir())
