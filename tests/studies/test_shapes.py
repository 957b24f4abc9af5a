"""Whole runs whose parameters move the mesh."""

import json
from pathlib import Path

import meshio
import numpy as np
import pytest
from accuracy import checked, derivative_errors, random_points, share_estimated_well, worst
from commands import run_study
from scipy import stats
from shapes import CYLINDERS, EXAMPLES, remeshed_cylinder

import hpcrom
from hpcrom.report.figures.curves import slice_of
from hpcrom.report.figures.states import portraits

pytestmark = pytest.mark.slow

BOUSSINESQ = Path(hpcrom.__file__).parent / "studies/equations/boussinesq.py"
CONVECTION = """
tolerance = 1e-8
mesh.cell = "quadrilateral"
mesh.x = { edges = [0, 1], cells = 8 }
mesh.y = { edges = [0, 1], cells = 8 }
parameters.width = [0.7, 1.4]
equations.file = "equations.py"
boundary.plates = { where = "y == 0 or y == 1", velocity = [0, 0], temperature = 0 }
boundary.left.velocity = [0, 0]
boundary.right = { velocity = [0, 0], displacement = ["width - 1", 0] }
outputs.p = { probe = "pressure", at = [0.25, 0.75] }
outputs.ux = { probe = "velocity.x", at = [0.5, 0.75] }
outputs.norm = { norm = "velocity" }
outputs.level = { mean = "pressure" }
branches = { discover = true, max_searches = 0 }
"""
BUMP = """
tolerance = 1e-7
mesh.x = { edges = [0, 1], cells = 6 }
mesh.y = { edges = [0, 1], cells = 6 }
mesh.map = ["x", "y + 0.2 * (1 - y) * exp(-((x - c) / 0.5)**2)"]
parameters.c = [0.3, 0.7]
fluid.viscosity = 0.05
boundary.top.velocity = ["16 * x**2 * (1 - x)**2", 0]
boundary.walls = { where = "1", velocity = [0, 0] }
outputs.p = { probe = "pressure", at = [0.5, 0.5] }
outputs.norm = { norm = "velocity.y" }
outputs.floor = { mean = "pressure", over = "walls" }
outputs.drag = { force = "top", component = "x" }
stability.search = "near"
"""


def study(folder, text, equations=None):
    if equations is not None:
        (folder / "equations.py").write_text(equations)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def rewritten(path, old, new):
    assert old in path.read_text()
    return path.read_text().replace(old, new)


@pytest.fixture(scope="module")
def convection(tmp_path_factory):
    """At the Rayleigh number at which the unit square begins to convect."""
    folder = tmp_path_factory.mktemp("convection")
    path = study(folder, CONVECTION, rewritten(BOUSSINESQ, '("Ra",', "(2585.02,"))
    hpcrom.run(path, folder / "out")
    return folder / "out"


def test_the_width_is_followed_to_its_pitchfork_and_both_arms_are_found(convection):
    model = hpcrom.load(convection)
    (point,) = model.critical()
    assert (point["kind"], point["parameters"]["width"]) == (
        "pitchfork",
        pytest.approx(1, abs=5e-4),
    )
    rest, first, second = model.solve_all({"width": 1.2})
    assert (rest.stable, first.stable, second.stable) == (False, True, True)
    assert first.outputs["ux"] == pytest.approx(-second.outputs["ux"], rel=1e-6)
    assert abs(first.outputs["level"]) < 1e-8 * abs(first.outputs["p"]) and not rest.outputs["norm"]
    checks = checked(convection, random_points(model, 6))
    assert worst(checks) < 1e-7 and max(c["field_errors"]["pressure"] for c in checks) < 1e-7
    assert derivative_errors(convection, {"width": 1.2}, first.branch)[0].max() < 1e-4


def test_nodes_files_and_pictures_show_the_deformed_mesh(convection, tmp_path):
    model = hpcrom.load(convection)
    answer, plain = model.solve({"width": 1.3}, "main"), model.nodes("pressure")
    assert answer.nodes("pressure") == pytest.approx(plain * [1.3, 1], abs=1e-12)
    assert np.array_equal(model.nodes("pressure", {"width": 1.3}), answer.nodes("pressure"))
    with pytest.raises(hpcrom.OutOfRangeError):
        model.nodes("pressure", {"width": 2})
    with pytest.raises(hpcrom.InputError, match="no value for parameter width"):
        model.nodes("pressure", {})
    points = meshio.read(hpcrom.write_vtk(answer, tmp_path / "flow")).points
    assert points.max(axis=0) == pytest.approx([1.3, 1, 0])
    for portrait in portraits(slice_of(model), "temperature"):
        assert portrait.raster.x[-1] == pytest.approx(
            portrait.solution.parameters["width"], rel=0.01
        )
    assert hpcrom.write_report(convection).is_file()


def test_uncertainty_and_optimization_take_a_shape(convection):
    model = hpcrom.load(convection)
    onset = model.critical()[0]["parameters"]["width"]
    branches = hpcrom.uq(model, {"width": stats.uniform(0.8, 0.5)}, samples=16384).branches
    assert branches["main"].stable.value == pytest.approx((onset - 0.8) / 0.5, abs=2e-3)
    (hit,) = hpcrom.optimize(model, target={"ux": 3}).solutions
    (check,) = checked(convection, [hit.parameters], hit.branch)
    assert check["full_outputs"]["ux"] == pytest.approx(3, rel=1e-6)


def test_a_changed_map_needs_another_folder(convection):
    with pytest.raises(hpcrom.InputError, match="differs in its equations"):
        hpcrom.run(
            convection.parent / "study.toml", convection, overrides=['mesh.map=["x", "2*y"]']
        )


def test_a_bump_that_travels_in_a_closed_cavity_on_two_ranks(tmp_path):
    run_study(
        study(tmp_path, BUMP), out := tmp_path / "out", flags=["--ranks-per-solve=2"], ranks=2
    )
    model = hpcrom.load(out)
    checks = checked(out, random_points(model, 8))
    assert worst(checks) < 1e-7 and share_estimated_well(checks) >= 0.8
    for check in checks:
        assert check["outputs"] == pytest.approx(check["full_outputs"], abs=1e-7)
    assert derivative_errors(out, {"c": 0.35}, "main")[0].max() < 1e-4
    x, y = model.nodes("velocity").T
    expected = np.column_stack([x, y + 0.2 * (1 - y) * np.exp(-(((x - 0.35) / 0.5) ** 2))])
    assert model.solve({"c": 0.35}).nodes("velocity") == pytest.approx(expected, abs=1e-10)


def test_a_hopf_surface_over_the_length_has_its_exact_frequency(tmp_path):
    text = rewritten(EXAMPLES / "brusselator/brusselator.py", '"1 / length**2"', '"d"')
    (tmp_path / "brusselator.py").write_text(text)
    path = study(tmp_path, (EXAMPLES / "brusselator/brusselator.toml").read_text())
    overrides = ["parameters={ d = [0.3, 2.2], length = [0.4, 0.7] }", 'mesh.map=["length * x"]']
    hpcrom.run(path, tmp_path / "out", overrides=overrides)
    # The trace of the first sine's 2 x 2 matrix vanishes, and its determinant is omega^2.
    stiffness = (5.45 - 1 - 4) / 0.012
    omega = (4 * 5.45 - (4 + 0.004 * stiffness) ** 2) ** 0.5
    for length in (0.43, 0.66):
        point = hpcrom.load(tmp_path / "out").critical({"length": length})[-1]
        assert point["parameters"]["d"] == pytest.approx(stiffness * length**2 / np.pi**2, rel=1e-4)
        assert point["frequency"] == pytest.approx(omega / (2 * np.pi), rel=1e-5)


def test_a_pattern_slides_on_a_ring_whose_length_is_followed(tmp_path):
    text = rewritten(EXAMPLES / "swift-hohenberg/swift_hohenberg.py", '"-r"', "-0.1")
    (tmp_path / "swift_hohenberg.py").write_text(text)
    path = study(tmp_path, (EXAMPLES / "swift-hohenberg/swift-hohenberg.toml").read_text())
    overrides = ["parameters={ L = [4.5, 7] }", "mesh={ x = { edges = [0, 1], cells = 40 } }"]
    overrides += ['mesh.map=["L * x"]', "branches={ discover = true, max_searches = 0 }"]
    summary = hpcrom.run(path, tmp_path / "out", overrides=overrides)
    (point,) = summary["bifurcations"]
    assert point["parameters"]["L"] == pytest.approx(2 * np.pi / (1 + 0.1**0.5) ** 0.5, rel=1e-5)
    pattern = hpcrom.load(tmp_path / "out").solve_all({"L": 2 * np.pi})[1]
    assert pattern.stable and pattern.outputs["power"] == pytest.approx(2 * 0.1 / 3, rel=1e-3)


def test_the_cylinder_has_the_drag_of_meshes_that_are_made_for_its_shapes(tmp_path):
    overrides = "tolerance=1e-3", "sampling={ lines = 2, count = 10 }", "validation.count=1"
    hpcrom.run(EXAMPLES / "cylinder/shape.toml", tmp_path / "out", overrides=overrides)
    model = hpcrom.load(tmp_path / "out")
    for shape in CYLINDERS:
        drag = remeshed_cylinder(tmp_path, **shape)["drag"]
        assert model.solve(shape).outputs["drag"] == pytest.approx(drag, rel=2e-3)


def test_the_command_shows_the_mesh_error_beside_the_models(convection, call):
    arguments = "validate", convection, "--at", "width=1.2", "--order", 3
    _, first, _ = json.loads(call(*arguments, "--json").out)
    assert first["error"] < 1e-7 < 1e-4 < first["order_error"] < 0.05
    change = first["order_outputs"]["ux"] - first["full_outputs"]["ux"]
    assert first["order"] == 3 and first["order_changes"]["ux"] == pytest.approx(change)
    assert "order 3 - full" in (text := call(*arguments).out) and f"{change:.1e}" in text
