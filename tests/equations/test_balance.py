"""What the corners take of a prescribed flux, and enclosed flows that are out of balance."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from meshing import box, side_by_side, tag
from ranks import on_ranks

from hpcrom.equations.build import build_problem
from hpcrom.errors import InputError
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import load_study, study_from

PLUG, PARABOLA = {"velocity": ["P", 0]}, {"velocity": ["6 * P * y * (1 - y)", 0]}
OUTLET = {"traction": [0, 0]}


def channel(cell="triangle"):
    return box(cell, (0, 2, 4), (0, 1, 4))


def build(mesh, outputs=None, **boundary):
    settings = {
        "mesh": {"file": "given.msh"},
        "parameters": {"P": [1, 2]},
        "fluid": {"viscosity": 0.1},
        "boundary": boundary | {"walls": {"where": 1, "velocity": [0] * mesh.dimension}},
        "outputs": outputs or {},
    }
    return build_problem(study_from(settings, Path()), MPI.COMM_WORLD, mesh)


def messages(cell="triangle"):
    with pytest.raises(InputError) as caught:
        build(channel(cell), left=PLUG, right=PARABOLA)
    found = [str(caught.value), *build(channel(cell), left=PLUG, right=OUTLET).warnings]
    assert all(other == found for other in MPI.COMM_WORLD.allgather(found))
    return found


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_corners_take_a_twelfth_of_a_plug(cell):
    error, warning = messages(cell)
    assert "0.9167 enters and 1 leaves. The formulas balance, with 1 each way" in error
    assert "corners" in error
    assert "left: the corners shared with 'walls' take 8% of the inflow" in warning
    assert "(0.9167 for 1, at P=1)" in warning


@pytest.mark.slow
def test_messages_are_those_of_one_rank():
    assert on_ranks(3, messages, timeout=90) == messages()


def test_share_does_not_depend_on_units():
    mesh = replace(channel(), points=1e-6 * (channel().points + 1000))
    (warning,) = build(mesh, left={"velocity": ["1e-9 * P", 0]}, right=OUTLET).warnings
    assert "take 8%" in warning and "9.167e-16 for 1e-15" in warning


@pytest.mark.parametrize(("cell", "share"), [("hexahedron", "0.694"), ("tetrahedron", "0.667")])
def test_corners_in_three_dimensions(cell, share):
    mesh = box(cell, (0, 1, 2), (0, 1, 2), (0, 1, 2))
    problem = build(mesh, left={"velocity": ["P", 0, 0]}, right={"traction": [0, 0, 0]})
    assert f"{share} times" in problem.warnings[0]


def test_profile_need_not_vanish_on_the_chords_of_a_pipe():
    mesh = box("tetrahedron", (0, 1, 2), (-1, 1, 2), (-1, 1, 2))
    across = mesh.points[:, 1:]
    across /= np.linalg.norm(across, axis=1, keepdims=True).clip(min=1)
    inlet = {"velocity": ["P * (1 - y**2 - z**2)", 0, 0]}
    assert build(mesh, left=inlet, right={"traction": [0, 0, 0]}).warnings == []


@pytest.mark.parametrize(
    "boundary",
    [
        {"top": PLUG},
        {"left": PARABOLA, "right": OUTLET},
        {"left": {"velocity": ["-P * y * log(y)", 0]}, "right": OUTLET},
        {"top": PLUG, "left": {"velocity": ["P * y", 0]}, "right": OUTLET},
    ],
)
def test_no_warning_where_the_corners_take_nothing(boundary):
    assert build(channel(), **boundary).warnings == []


@pytest.mark.parametrize("name", ["jet", "cavity", "boussinesq"])
def test_built_in_studies_give_no_warning(name):
    assert build_problem(load_study(name, ["mesh.refine=0.5"]), MPI.COMM_SELF).warnings == []


@pytest.mark.parametrize(
    ("right", "reason"),
    [
        ("3 * P * y * (1 - y)", "1 enters and 0.5 leaves; give an outlet a traction"),
        ("P * (1 - cos(8 * pi * y))", "1 enters and 1.333 leaves.* too coarse"),
    ],
)
def test_other_imbalances_do_not_blame_the_corners(right, reason):
    with pytest.raises(InputError, match=reason) as caught:
        build(channel(), left=PARABOLA, right={"velocity": [right, 0]})
    assert "corners" not in str(caught.value)


def two_channels():
    mesh = side_by_side(channel(), box("triangle", (3, 5, 4), (0, 1, 4)))
    return tag(mesh, inlets=lambda x, y: x % 3 == 0, second=lambda x, y: x == 5)


def test_separate_channels_are_solved():
    outlets = OUTLET | {"where": "x == 2 or x == 5"}
    problem = build(two_channels(), {"q": {"flux": "second"}}, inlets=PARABOLA, outlets=outlets)
    model, point = problem.model, np.array([1.5])
    state = newton(FullOrderSystem(problem), np.zeros(model.space.owned), point, 1e-12)
    assert problem.measure(state, point) == pytest.approx({"q": 1.5})
    assert len(problem.warnings) == 1


def test_each_part_must_balance():
    with pytest.raises(InputError, match=r"x 0 to 2, y 0 to 1 .* 1 enters and 0 leaves"):
        build(two_channels(), inlets=PARABOLA, second=OUTLET)
