from dataclasses import replace

import numpy as np
import pytest
from meshing import box, dfg_cylinder, side_by_side, tag

from hpcrom.errors import InputError
from hpcrom.mesh.parts import check_parts
from hpcrom.study.schema import Boundary

CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def two_boxes(cell="triangle", gap=0.0, cells=3):
    across = 1 + (cell in CELLS[2:])
    left = box(cell, (0, 1, 2), *[(0, 1, 3)] * across)
    return side_by_side(left, box(cell, (1 + gap, 2, 2), *[(0, 1, cells)] * across))


@pytest.mark.parametrize("cells", [3, 4, 20])
@pytest.mark.parametrize("cell", CELLS)
def test_parts_that_touch_are_refused(cell, cells):
    where = r"two parts that share no nodes: \(x 0 to 1, y 0 to 1.*\(x 1 to 2.* at x = 1, y 0 to 1"
    with pytest.raises(InputError, match=where):
        check_parts(two_boxes(cell, cells=cells), {})


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e6, 0), (1, 1e7)])
def test_units_and_offsets_do_not_decide_what_touches(scale, offset):
    touching, apart = (
        replace(mesh, points=scale * mesh.points + offset)
        for mesh in (two_boxes(), two_boxes(gap=1e-3))
    )
    with pytest.raises(InputError, match="They touch"):
        check_parts(touching, {})
    assert len(check_parts(apart, {})) == 1


@pytest.mark.parametrize("cells", [3, 5, 6])
def test_curved_seam_is_found(cells):
    mesh = two_boxes(cells=cells)
    radius, angle = 1 + mesh.points[:, 0], mesh.points[:, 1]
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    with pytest.raises(InputError, match="They touch"):
        check_parts(replace(mesh, points=points), {})


@pytest.mark.parametrize("cell", CELLS)
def test_parts_that_do_not_touch_give_a_warning(cell):
    (warning,) = check_parts(two_boxes(cell, gap=0.01), {})
    assert "two parts that share no nodes" in warning and "x 1.01 to 2" in warning


def test_seam_with_a_group_of_its_own_is_a_thin_wall():
    mesh = tag(two_boxes(), baffle=lambda x, y: x == 1, walls=lambda x, y: (x == 1) | (y == 0))
    assert len(check_parts(mesh, {"baffle": Boundary()})) == 1
    with pytest.raises(InputError, match="They touch"):
        check_parts(mesh, {"walls": Boundary()})


def slit(opening):
    """Two boxes, joined below y = 1/3."""
    mesh = two_boxes()
    x, y = mesh.points.T
    twins = np.flatnonzero(x == 1).reshape(2, -1)
    merged = np.arange(len(x))
    merged[twins[1, :2]] = twins[0, :2]
    mesh.points[twins[1, 2:], 0] += opening * (y[twins[1, 2:]] - 1 / 3)
    return replace(mesh, cells=merged[mesh.cells])


def test_seam_within_one_part_gives_a_warning():
    (warning,) = check_parts(slit(0), {})
    assert "seam at x = 1, y 0.333333 to 1" in warning


def test_sharp_edges_thin_channels_and_holes_are_no_seams(tmp_path):
    thin = box("tetrahedron", (0, 1, 3), (0, 1, 3), (0, 1e-3, 1))
    for mesh in (slit(0.01), thin, dfg_cylinder(tmp_path / "mesh.msh", 0.3)):
        assert check_parts(mesh, {}) == []
