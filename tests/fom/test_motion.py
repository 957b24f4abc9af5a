"""How the mesh follows its boundaries, and which shapes are refused or warned of."""

import re

import numpy as np
import pytest
from meshing import box, tag, write_gmsh
from shapes import build, displaced, grid, mapped, outputs, scalar

from hpcrom.errors import InputError

pytestmark = pytest.mark.slow

SIDES = ("left", "right", "bottom", "top")


@pytest.fixture
def square(tmp_path):
    settings = {"mesh": grid("triangle", (0, 1, 6), (0, 1, 6))}
    settings["boundary"] = {name: {"u": 0} for name in SIDES}
    return settings | {"equations": scalar(tmp_path, "(diffusion - v) * dx")}


def nodes(problem, *mu):
    """Before and after."""
    return problem.model.space.points, problem.model.space_at(np.array(mu, float)).points


def test_flat_neighbours_slide_along_themselves_and_the_rest_stays(square):
    problem = build(**displaced(square, top=[0, "0.1 * a * cos(3 * x)"]))
    (x, y), (moved_x, moved_y) = (points.T for points in nodes(problem, 1.5))
    assert moved_y[y == 1] == pytest.approx(1 + 0.15 * np.cos(3 * x[y == 1]), abs=1e-14)
    assert moved_x[x * (1 - x) * y == 0] == pytest.approx(x[x * (1 - x) * y == 0], abs=1e-14)
    assert not moved_y[y == 0].any() and (moved_y > y)[(x == 0) & (y > 0)].all()
    assert not problem.warnings


def test_a_tilted_face_slides_in_three_dimensions(square, tmp_path):
    mesh = box("tetrahedron", *[(0, 1, 2)] * 3)
    tag(mesh, lid=lambda x, y, z: z == 1)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    mesh.points[:] = mesh.points @ turn
    write_gmsh(tmp_path / "tilted.msh", mesh)
    settings = square | {"mesh": {"file": str(tmp_path / "tilted.msh")}}
    settings["boundary"] = {"lid": {"u": 0}, "rest": {"where": 1, "u": 0}}
    problem = build(**displaced(settings, lid=[f"(a - 1) * {n!r}" for n in turn[2].tolist()]))
    before, after = nodes(problem, 1.8)
    assert after @ turn.T == pytest.approx(before @ turn.T * [1, 1, 1.8], abs=1e-12)
    assert not problem.warnings


def test_periodic_sides_move_alike(square):
    square["boundary"] = {"left": {"periodic": "right"}, "bottom": {"u": 0}, "top": {"u": 0}}
    before, after = nodes(build(**displaced(square, top=[0, "0.1 * a * sin(2 * pi * x + 1)"])), 2)
    left, right = (np.sort(after[before[:, 0] == side, 1]) for side in (0, 1))
    assert left == pytest.approx(right, abs=1e-13) and left[-1] > 1.1


def test_the_end_of_an_interval_moves(square):
    square["mesh"] = {"x": {"edges": [0, 1], "cells": 4, "grading": 3}}
    square["boundary"] = {"left": {"u": 0}, "right": {"u": 0, "displacement": "a - 1"}}
    problem = build(**square, outputs={"u": {"probe": "u", "at": [0.5]}})
    assert outputs(problem, 1.6)["u"] == pytest.approx(1.6**2 / 8)


def test_a_thin_wall_moves_as_one(square, tmp_path):
    plate = {"plate": lambda x, y: (x == 0.5) & (y > 0.5)}
    write_gmsh(tmp_path / "plate.msh", tag(box("triangle", (0, 1, 6), (0, 1, 6)), **plate))
    square["mesh"] = {"file": str(tmp_path / "plate.msh")}
    square["boundary"] = {"plate": {"u": 0}, "rim": {"where": 1, "u": 0}}
    before, after = nodes(problem := build(**displaced(square, plate=["0.1 * a", 0])), 1.5)
    on_plate = (before[:, 0] == 0.5) & (before[:, 1] >= 0.5)
    assert (after - before)[on_plate] == pytest.approx(np.tile([0.15, 0], (on_plate.sum(), 1)))
    assert after.max(axis=0) == pytest.approx([1, 1]) and not problem.warnings


def test_a_free_component_follows(square):
    both = displaced(square, top=["free", "a - 1"], right=["a / 4", "free"])
    before, after = nodes(build(**both), 2)
    assert after == pytest.approx(before * [1.5, 2], abs=1e-12)


def test_a_boundary_that_is_dragged_is_warned_of(square):
    (warning, _) = build(**displaced(square, top=["0.02 * a", 0])).warnings
    assert warning.startswith("boundary.left: where it meets another boundary")


def test_a_field_of_that_name_keeps_the_key(square, tmp_path):
    square["equations"] = scalar(tmp_path, "diffusion * dx", field="displacement")
    square["boundary"] = {"rim": {"where": 1, "displacement": "a"}}
    problem = build(**square, outputs={"mean": {"mean": "displacement"}})
    assert not problem.model.moves
    assert outputs(problem, 1.5)["mean"] == pytest.approx(1.5)


def test_an_interface_is_not_cut_open_to_move_it(square, tmp_path):
    mesh = tag(box("triangle", (0, 1, 4), (0, 1, 4)), seam=lambda x, y: x == 0.5)
    write_gmsh(tmp_path / "seam.msh", mesh)
    square["mesh"] = {"file": str(tmp_path / "seam.msh")}
    square["boundary"] = {"seam": {"natural": True}, "rim": {"where": 1, "u": 0}}
    with pytest.raises(InputError, match=r"seam.displacement: .* move an interface by mesh.map"):
        build(**displaced(square, seam=["0.1 * a", 0]))


@pytest.mark.parametrize(
    ("formula", "fate", "at"),
    [
        ("y * (1 - a * x / 1.5)", "folds over", 2),
        ("y * (2 - a)", "is flattened", 2),
        ("y * (a - 1.234567)**2", "is flattened", 1.234567),
        ("y - (x > 0.8) * (y > 0.9) * 0.3 * exp(-((a - 0.777) / 0.002)**2)", "folds over", 0.777),
    ],
)
def test_a_fold_anywhere_in_the_box_is_refused_with_its_place(square, formula, fate, at):
    with pytest.raises(InputError, match=rf"mesh.map: the cell at \(.*\) .* {fate} at a=") as error:
        build(**mapped(square, "x", formula))
    x, _, a = map(float, re.search(r"\((.*), (.*)\).* a=([\d.]*)", str(error.value)).groups())
    assert a == pytest.approx(at, abs=2e-3) and (x > 0.6 or fate == "is flattened")


def test_a_fold_in_one_corner_of_the_box_or_at_a_start_beyond_it(square):
    box = {name: [0, 1] for name in "abcde"}
    with pytest.raises(InputError, match=r"top.displacement: .* at a=1, b=0, c=1, e=1;"):
        build(**displaced(square, top=[0, "-0.35 * (a - b + c + e)"]), parameters=box)
    with pytest.raises(InputError, match=r"folds over at a=-"):
        build(**mapped(square, "x", "a * y"), branches={"main": {"start": -1}})


def test_the_fold_is_named_where_it_is_even_if_most_of_the_box_has_it(square):
    with pytest.raises(InputError, match="folds over") as error:
        build(**displaced(square, top=[0, "1 - 2 * a"]))
    assert float(re.search(r"a=([\d.]*)", str(error.value))[1]) > 1


def test_cells_that_shrink_on_all_sides(square):
    with pytest.raises(InputError, match="flattened at a=2;"):
        build(**mapped(square, "(2 - a) * x", "(2 - a) * y"))
    assert not build(**mapped(square, "1e-6 * a**4 * x", "1e-6 * a**4 * y")).warnings


def test_poor_cells_get_a_warning(square):
    (warning,) = build(**mapped(square, "x", "y * (2.01 - a)")).warnings
    assert re.match(r"the cell at .* is \d+ times as distorted at a=2", warning)
