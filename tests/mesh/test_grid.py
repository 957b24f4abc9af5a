import math

import numpy as np
import pytest

from hpcrom.errors import InputError
from hpcrom.mesh.grid import SIDES, build_grid
from hpcrom.study.schema import MeshSection

AXES = {
    "x": {"edges": [-2, 2], "cells": 4},
    "y": {"edges": [-1, 0, 1], "cells": 3, "grading": [0.25, 4]},
    "z": {"edges": [-3, 3], "cells": 2},
}
DIMENSIONS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def grid(cell, **keys):
    axes = dict(list(AXES.items())[: DIMENSIONS[cell]])
    return build_grid(MeshSection(**{**axes, "cell": cell, **keys}))


def cell_set(corners):
    return {frozenset(map(tuple, cell)) for cell in corners.round(12).tolist()}


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_cells_fill_the_box(cell):
    mesh = grid(cell)
    corners, dimension = mesh.points[mesh.cells], mesh.dimension
    simplex = corners.shape[1] == dimension + 1
    neighbours = [1, 2, 3 if simplex else 4][:dimension]
    volumes = np.abs(np.linalg.det(corners[:, neighbours] - corners[:, :1]))
    total = volumes.sum() / (math.factorial(dimension) if simplex else 1)
    assert total == pytest.approx({2: 8, 3: 48}[dimension])


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_sides_hold_just_the_facets_without_a_neighbour(cell):
    mesh = grid(cell)
    facets, counts = np.unique(np.vstack(mesh.cell_facets()), axis=0, return_counts=True)
    assert counts.max() == 2
    assert sorted(np.vstack(list(mesh.facets.values())).tolist()) == facets[counts == 1].tolist()
    for axis, end in enumerate([2, 1, 3][: mesh.dimension]):
        for name, value in zip(SIDES[axis], (-end, end), strict=True):
            assert set(mesh.points[mesh.facets[name], axis].flat) == {value}


@pytest.mark.parametrize("refine", [1.0, 1.5])
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_mirror_image_has_the_same_cells(cell, refine):
    mesh = grid(cell, refine=refine)
    corners = mesh.points[mesh.cells]
    # Refined by 1.5, z has an odd number of cells, which simplices cannot mirror.
    for mirror in (1 - 2 * np.eye(mesh.dimension))[: 3 if refine == 1 else 2]:
        assert cell_set(corners * mirror) == cell_set(corners)


def test_every_triangle_has_an_inner_vertex():
    mesh = grid("triangle")
    outer = np.isin(mesh.cells, np.vstack(list(mesh.facets.values())))
    assert not outer.all(axis=1).any()


def test_grading_is_the_last_cell_over_the_first():
    ticks = np.unique(grid("triangle").points[:, 1])
    assert 7 * ticks == pytest.approx([-7, -3, -1, 0, 1, 3, 7])


def test_refine_multiplies_the_cells_along_each_axis():
    assert len(grid("quadrilateral", refine=2.0).cells) == 8 * 12


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"z": AXES["z"]}, "3D.*not triangle"),
        ({"refine": 1e4}, "at most"),
        ({"refine": 1e308}, "at most"),
        ({"x": {"edges": [1, 2], "cells": 4, "grading": 1e30}}, "along x.*too thin"),
    ],
)
def test_impossible_grid_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        grid("triangle", **keys)
