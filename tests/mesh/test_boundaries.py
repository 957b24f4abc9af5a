import numpy as np
import pytest
from meshing import tag

from hpcrom.errors import InputError
from hpcrom.mesh.boundaries import INTERIOR, ignored_facets, mark_boundaries
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.grid import build_grid
from hpcrom.study.schema import Boundary, MeshSection

REST = "1"


@pytest.fixture
def mesh():
    axes = {"x": {"edges": [0, 3], "cells": 3}, "y": {"edges": [0, 0.4], "cells": 4}}
    return build_grid(MeshSection(**axes))


def centres(mesh, **rules):
    """The centres of each boundary's facets. A rule of None stands for a physical group."""
    marks = mark_boundaries(mesh, {name: Boundary(where=rule) for name, rule in rules.items()})
    middles = mesh.points[mesh.cell_facets()].mean(axis=2).round(9)
    return {name: sorted(middles[marks == i].tolist()) for i, name in enumerate(rules)}


def test_only_outer_facets_are_marked(mesh):
    marks = mark_boundaries(mesh, {"all": Boundary(where=REST)})
    assert marks.shape == (24, 3)
    assert ((marks == 0).sum(), (marks == INTERIOR).sum()) == (14, 58)


def test_groups_come_first_and_then_rules_in_order(mesh):
    found = centres(mesh, slot="x == 0 and 0.1 < y < 0.3", rest=REST, top=None)
    assert found["top"] == [[0.5, 0.4], [1.5, 0.4], [2.5, 0.4]]
    assert found["slot"] == [[0, 0.15], [0, 0.25]]
    assert len(found["rest"]) == 9


def test_group_is_found_in_another_letter_case(mesh):
    assert centres(mesh, Top=None, rest=REST)["Top"] == centres(mesh, top=None, rest=REST)["top"]


def test_equality_allows_for_rounding(mesh):
    assert len(centres(mesh, lid="y == 0.7 - 0.3", rest=REST)["lid"]) == 3


def test_rule_takes_nothing_where_it_is_undefined(mesh):
    assert centres(mesh, far="sqrt(x - 2.7)", rest=REST)["far"] == [
        [3, y] for y in (0.05, 0.15, 0.25, 0.35)
    ]


def test_rule_takes_the_chords_of_a_circle():
    points = np.array([[0, 0], [1, 0], [0.6, 0.8], [0, 1]])
    sector = MeshData(points, np.array([[0, 1, 2], [0, 2, 3]]), "triangle")
    found = centres(sector, arc="x**2 + y**2 == 1 and x >= 0 or x == 5", rest=REST)
    assert found["arc"] == [[0.3, 0.9], [0.8, 0.4]]


@pytest.mark.parametrize("walls", ["y == 0 or z == 0", "(y == 0 or z == 0) and x < 2"])
def test_walls_do_not_take_the_corner_of_an_inlet(walls):
    corner = MeshData(3 * np.eye(4, 3), np.array([[0, 1, 2, 3]]), "tetrahedron")
    found = centres(corner, walls=walls, rest=REST)
    assert found == {"walls": [[1, 0, 1], [1, 1, 0]], "rest": [[0, 1, 1], [1, 1, 1]]}


def test_bare_boundary_says_where_it_lies(mesh):
    with pytest.raises(InputError, match=r"4 boundary facets.*x = 3, y 0 to 0\.4.*right"):
        centres(mesh, left=None, top=None, bottom=None)
    del mesh.facets["right"]
    with pytest.raises(InputError, match=r"x = 3.*no tag.*where"):
        centres(mesh, left=None, top=None, bottom=None)


def test_unknown_name_lists_those_that_exist(mesh):
    with pytest.raises(InputError, match=r"'inlet'.*left, right, bottom, top") as caught:
        centres(mesh, inlet=None)
    assert caught.value.key == ("boundary", "inlet")


def test_overlapping_groups_are_refused(mesh):
    mesh.facets["lid"] = mesh.facets["top"][:1, ::-1]
    with pytest.raises(InputError, match=r"lid.*shares facets.*'top'"):
        centres(mesh, top=None, lid=None, rest=REST)


def test_inner_facets_of_a_group_take_no_condition(mesh):
    tag(mesh, plate=lambda x, y: x == 1, both=lambda x, y: (x == 1) | (y == 0))
    with pytest.raises(InputError, match="plate: it lies inside the mesh"):
        centres(mesh, plate=None, rest=REST)
    (warning,) = ignored_facets(mesh, {"both": Boundary(), "top": Boundary()})
    assert warning.endswith("its 4 facets inside the mesh, at x = 1, y 0 to 0.4")


def test_boundary_inside_the_mesh_is_refused(mesh):
    with pytest.raises(InputError, match=r"cut.*no facet"):
        centres(mesh, cut="x == 1", rest=REST)
