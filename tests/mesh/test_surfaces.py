"""Fluxes and forces on physical groups that are no boundaries of the study."""

import json
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from commands import hpcrom, run_study
from meshing import box, curved, tag, write_gmsh
from ranks import on_ranks

from hpcrom.equations.build import build_problem
from hpcrom.errors import InputError
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import study_from

POINT = np.ones(1)
CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def on_square(x, y, *_):
    return np.maximum(np.abs(x - 1), 2 * np.abs(y - 0.5)) == 0.5


GROUPS = {
    "cut": lambda x, y, *_: x == 1,
    "level": lambda x, y, *_: y == 0.5,
    "bent": lambda x, y, *_: (
        ((x == 1.5) & (y < 0.5)) | ((y == 0.5) & (abs(x - 1) < 0.5)) | ((x == 0.5) & (y > 0.5))
    ),
    "closed": on_square,
    "two": lambda x, y, *_: (x == 0.5) | (x == 1.5),
    "volume": lambda x, y, *_: (x == 1) | (x == 2) | ((x > 1) & (y % 1 == 0)),
    "floor": lambda x, y, *_: (y == 0) & (x < 1.5),
}
# Of the velocity (1 + x, 2 y), whose divergence is 3.
FLUXES = {"cut": 2, "level": 2, "bent": 3, "closed": 1.5, "two": 4, "volume": 3, "floor": 0}


def channel(cell="triangle"):
    depth = [(0, 1, 2)] * (cell in CELLS[2:])
    return tag(box(cell, (0, 2, 4), (0, 1, 4), *depth), **GROUPS)


def build(mesh, outputs, **boundary):
    settings = {
        "mesh": {"file": "given.msh"},
        "parameters": {"U": [0.5, 2]},
        "fluid": {"viscosity": 0.1},
        "boundary": boundary or {"all": {"where": 1, "natural": True}},
        "outputs": outputs,
    }
    return build_problem(study_from(settings, Path()), MPI.COMM_WORLD, mesh)


def fluxes(mesh, names, velocity=("1 + x", "2 * y", 0)):
    problem = build(mesh, {name: {"flux": name} for name in names})
    state = problem.interpolate({"velocity": velocity[: mesh.dimension]}, POINT)
    return problem.measure(state, POINT)


@pytest.mark.parametrize("cell", CELLS)
def test_sections_have_the_documented_direction(cell):
    assert fluxes(channel(cell), FLUXES) == pytest.approx(FLUXES, abs=1e-12)


def test_direction_ignores_numbering_units_and_offsets():
    mesh, rng = channel(), np.random.default_rng(0)
    cells = rng.permuted(rng.permutation(mesh.cells), axis=1)
    mesh = replace(mesh, cells=cells, points=1e-6 * (mesh.points - 1000))
    found = fluxes(mesh, FLUXES, ("1e6 * (1001 + 1e6 * x)", "2e6 * (1000 + 1e6 * y)"))
    assert found == pytest.approx(FLUXES, abs=1e-9)


def test_curved_section_carries_the_whole_flux():
    mesh = curved(channel())
    x, y = mesh.points.T
    mesh = replace(mesh, points=np.column_stack([x + y * (1 - y), y]))
    assert fluxes(mesh, ["cut"], (1, 0)) == pytest.approx({"cut": 1}, abs=1e-12)


def test_pieces_between_obstacles_are_one_sheet():
    mesh = tag(
        box("quadrilateral", (0, 5, 5), (0, 5, 5)),
        ring=lambda x, y: (
            ((abs(x - 2.5) == 1.5) & (y == 2.5)) | ((abs(y - 2.5) == 1.5) & (x == 2.5))
        ),
    )
    solid = (np.abs(mesh.points[mesh.cells].mean(axis=1) - 2.5) == 1).all(axis=1)
    mesh = replace(mesh, cells=mesh.cells[~solid])
    assert fluxes(mesh, ["ring"], ("x", "y")) == pytest.approx({"ring": 6})


@pytest.mark.parametrize(
    ("output", "reason"),
    [
        ({"flux": "cross"}, "branches"),
        ({"flux": "empty"}, "holds no facet"),
        ({"flux": "nowhere"}, "'nowhere'; there are: all, left, .*cut"),
        ({"force": "cut", "component": "x"}, "inside the mesh"),
    ],
)
def test_unusable_group_is_refused(output, reason):
    mesh = tag(channel(), cross=lambda x, y: (x == 1) | (y == 0.5), empty=lambda x, y: x > 9)
    with pytest.raises(InputError, match=f"outputs.bad: .*{reason}"):
        build(mesh, {"bad": output})


def poiseuille():
    mesh = tag(channel(), bend=lambda x, y: ((y == 0) & (x > 1)) | ((x == 2) & (y < 0.5)))
    outputs = {name: {"flux": name} for name in ("Cut", "bent", "closed", "right")}
    outputs["drag"] = {"force": "floor", "component": "x"}
    outputs["lift"] = {"force": "floor", "component": "y"}
    outputs["bend"] = {"force": "bend", "component": "x"}
    outputs["shear"] = {"force": "bend", "component": "y"}
    problem = build(
        mesh,
        outputs,
        left={"velocity": ["4 * U * y * (1 - y)", 0]},
        right={"traction": [-3, 0]},
        walls={"where": 1, "velocity": [0, 0]},
    )
    model = problem.model
    state = newton(FullOrderSystem(problem), np.zeros(model.space.owned), POINT, 1e-12)
    return problem.measure(state, POINT), {n: o.fingerprint for n, o in problem.outputs.items()}


@pytest.mark.slow
def test_poiseuille_flow_on_any_partition():
    exact = {"Cut": 2 / 3, "bent": 2 / 3, "closed": 0, "right": 2 / 3}
    exact |= {"drag": 0.6, "lift": -6, "bend": 1.9, "shear": -3.5}  # p = 3 + 0.8 (2 - x)
    (serial, prints), (parallel, others) = poiseuille(), on_ranks(3, poiseuille, timeout=90)
    assert serial == pytest.approx(exact, abs=1e-10)
    assert parallel == pytest.approx(exact, abs=1e-10)
    assert prints == others and prints["right"] == "" and prints["drag"] == prints["lift"] != ""


def test_redrawn_group_has_another_fingerprint():
    meshes = channel(), tag(channel(), cut=lambda x, y: x == 0.5)
    first, second = (build(mesh, {"q": {"flux": "cut"}}).outputs["q"] for mesh in meshes)
    assert first.fingerprint != second.fingerprint


@pytest.mark.slow
def test_run_folder_keeps_the_groups(tmp_path):
    write_gmsh(tmp_path / "channel.msh", channel())
    (tmp_path / "study.toml").write_text("""
        mesh.file = "channel.msh"
        parameters.U = [0.5, 2]
        fluid.viscosity = 0.1
        boundary.left.velocity = ["4 * U * y * (1 - y)", 0]
        boundary.right.traction = [0, 0]
        boundary.walls = { where = 1, velocity = [0, 0] }
        outputs.q = { flux = 5 }  # The number of "cut".
        outputs.drag = { force = "floor", component = "x" }
        sampling.count = 3
        validation.count = 0
    """)
    run_study(tmp_path / "study.toml", tmp_path / "out")
    (tmp_path / "channel.msh").unlink()
    (check,) = json.loads(hpcrom("validate", tmp_path / "out", "--at", "U=1.5", "--json").stdout)
    assert check["outputs"] == pytest.approx({"q": 1, "drag": 0.9})
    assert check["full_outputs"] == pytest.approx({"q": 1, "drag": 0.9})
