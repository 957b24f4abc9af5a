"""Periodic pairs of facets, cuts along thin walls, and materials, on the mesh alone."""

from pathlib import Path

import numpy as np
import pytest
from meshing import box, curved, tag, write_gmsh

from hpcrom.errors import InputError
from hpcrom.mesh.boundaries import mark_boundaries, pairings
from hpcrom.mesh.files.loading import load_mesh, read_mesh
from hpcrom.mesh.skin import skin_of
from hpcrom.mesh.walls import THIN_WALLS
from hpcrom.study.loader import study_from

REST = {"rest": {"where": 1, "natural": True}}


def study(path, **settings):
    given = {"parameters": {"a": [1, 2]}, "fluid": {"viscosity": 1}, "mesh": {"file": str(path)}}
    return study_from(given | {"boundary": REST} | settings, Path())


def pairs(study):
    skin = skin_of(load_mesh(study))
    return pairings(skin, mark_boundaries(skin, study.boundary), study.boundary)


def quadrant(path, periodic):
    """The unit square. A quarter turn takes its bottom to its left side."""
    mesh = write_gmsh(path, box("triangle", (0, 1, 2), (0, 1, 2)))
    number = {tuple(point): i for i, point in enumerate(mesh.points.tolist(), 1)}
    nodes = "".join(f"{number[0, r]} {number[r, 0]}\n" for r in (0, 0.5, 1))
    with path.open("a") as file:
        file.write(f"$Periodic\n1\n1 4 1\n{periodic}3\n{nodes}$EndPeriodic\n")
    return path


@pytest.mark.parametrize("affine", ["", "Affine 0 -1 0 0 1 0 0 0 0 0 1 0 0 0 0 1\n"])
def test_gmshs_rotation_is_read_from_its_map_or_from_its_nodes(tmp_path, affine):
    path, quarter = quadrant(tmp_path / "a.msh", affine), np.array([[0, -1], [1, 0]])
    sides = {name: {"natural": True} for name in ("top", "right")}
    for named, rotation in (({}, quarter), ({"left": {"periodic": "bottom"}}, quarter.T)):
        (pairing,) = pairs(study(path, boundary=sides | named))
        assert len(pairing.sides) == 2
        assert pairing.rotation == pytest.approx(rotation, abs=1e-12)
        assert pairing.shift == pytest.approx([0, 0], abs=1e-12)


@pytest.mark.parametrize("scale", [1e-3, 1, 25.4])
def test_the_shift_follows_gmshs_scaling_factor(tmp_path, scale):
    mesh = write_gmsh(tmp_path / "a.msh", box("triangle", (0, 3 * scale, 2), (0, scale, 1)))
    left, right = (np.flatnonzero(mesh.points[:, 0] == x) + 1 for x in (0, 3 * scale))
    nodes = "".join(f"{image} {master}\n" for image, master in zip(right, left, strict=True))
    affine = "Affine 1 0 0 3 0 1 0 0 0 0 1 0 0 0 0 1"  # Gmsh writes it in the model's units.
    with (tmp_path / "a.msh").open("a") as file:
        file.write(f"$Periodic\n1\n1 2 4\n{affine}\n2\n{nodes}$EndPeriodic\n")
    walls = {name: {"natural": True} for name in ("top", "bottom")}
    (pairing,) = pairs(study(tmp_path / "a.msh", boundary=walls))
    assert pairing.shift == pytest.approx([3 * scale, 0], rel=1e-12)


def test_a_condition_overrules_gmshs_pairing(tmp_path):
    assert pairs(study(quadrant(tmp_path / "a.msh", ""))) == []


def test_a_damaged_list_of_pairs_leaves_the_mesh_of_use(tmp_path):
    assert read_mesh(quadrant(tmp_path / "a.msh", "Affine 1 x\n")).motions == []


def test_boundaries_that_are_meshed_differently_do_not_pair(tmp_path):
    mesh = box("triangle", (0, 1, 2), (0, 1, 2))
    mesh.points[(mesh.points == [1, 0.5]).all(axis=1), 1] = 0.6
    write_gmsh(tmp_path / "a.msh", mesh)
    with pytest.raises(InputError, match=r"boundary.left.periodic: its 2 facets are no shifted"):
        pairs(study(tmp_path / "a.msh", boundary={"left": {"periodic": "right"}} | REST))


@pytest.mark.parametrize(
    ("cell", "second_order", "facets", "copies"),
    [
        ("triangle", False, 2, 1),
        ("triangle", True, 2, 3),
        ("quadrilateral", False, 2, 1),
        ("tetrahedron", False, 8, 1),
        ("tetrahedron", True, 8, 9),
    ],
)
def test_a_thin_wall_doubles_the_nodes_off_its_rim(tmp_path, cell, second_order, facets, copies):
    mesh = box(cell, *[(-2, 2, 4)] * (3 if cell == "tetrahedron" else 2))
    tag(mesh, plate=lambda x, *rest: (x == 0) & (np.abs(rest) < 1).all(axis=0))
    mesh = write_gmsh(tmp_path / "a.msh", curved(mesh) if second_order else mesh)
    cut = load_mesh(study(tmp_path / "a.msh", boundary={"plate": {"slip": True}} | REST))
    assert len(cut.points) == len(mesh.points) + copies
    assert len(cut.facets["plate"]) == len(cut.facets[THIN_WALLS]) <= 2 * facets
    assert len(np.unique(cut.points, axis=0)) == len(mesh.points)


def test_a_thin_wall_of_one_facet_is_refused(tmp_path):
    mesh = tag(box("triangle", (-2, 2, 4), (-2, 2, 4)), plate=lambda x, y: (x == 0) & (y == 0.5))
    write_gmsh(tmp_path / "a.msh", mesh)
    with pytest.raises(InputError, match="a thin wall needs a node off its rim"):
        pairs(study(tmp_path / "a.msh", boundary={"plate": {"slip": True}} | REST))


def test_physical_groups_take_their_cells_before_any_rule(tmp_path):
    mesh = box("triangle", (0, 3, 3), (0, 1, 2))
    core = mesh.points[mesh.cells, 0].mean(axis=1) < 1
    write_gmsh(path := tmp_path / "a.msh", mesh, {"shell": ~core, "core": core})
    materials = {"near": {"where": "x < 2"}, "core": {}, "far": {"where": 1}}
    loaded = load_mesh(study(path, materials=materials))
    columns = loaded.corners()[:, :, 0].mean(axis=1).astype(int)
    assert loaded.materials.tolist() == np.array([1, 0, 2])[columns].tolist()
    with pytest.raises(InputError, match=r"materials.cor: unknown physical group 'cor'"):
        load_mesh(study(path, materials={"cor": {}}))
