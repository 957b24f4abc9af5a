"""A changed problem never gives old answers, and an unchanged one keeps its snapshots."""

import json
import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from commands import summary_of
from ranks import on_ranks
from watching import command, stamps

import hpcrom
from hpcrom.equations.build import build_problem
from hpcrom.errors import InputError
from hpcrom.parallel.store import Store
from hpcrom.sampling.snapshots import Snapshot
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import load_study
from hpcrom.workflows.identity import unsolved_part

STUDY = """
mesh.x = { edges = [0, 1], cells = 4 }
parameters.a = [1, 2]
equations.file = "equations.py"
boundary.left = { where = "x == 0", u = 300 }
boundary.right = { where = "x == 1", natural = true }
outputs.end = { probe = "u", at = [1] }
sampling.count = 3
validation.count = 1
"""
EQUATIONS = """
import basix.ufl
from ufl import *

def spaces(cell, dimension, order):
    return {{"u": basix.ufl.element("Lagrange", cell, order)}}

def terms(state, test, mesh, parameters):
    from properties import K
    u, v, a = state["u"], test["u"], parameters["a"]
    return [(K, inner(grad(u), grad(v)) * mesh.dx), ("-200 * a", v * mesh.dx), {more}]
"""
"""u(1) = 300 + 100 a / K."""


def write_study(folder, more=""):
    folder.mkdir(exist_ok=True)
    (folder / "study.toml").write_text(STUDY)
    (folder / "equations.py").write_text(EQUATIONS.format(more=more))
    (folder / "properties.py").write_text("K = float(open('k.txt').read())")
    (folder / "k.txt").write_text("1")
    return folder / "study.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def as_released(folder):
    """Format 6 has no signature."""
    (folder / "problem" / "identity.h5").unlink()
    header = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(header | {"version": 6}))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    root = tmp_path_factory.mktemp("first")
    hpcrom.run(write_study(root / "study"), root / "run")
    return root


@pytest.fixture
def study(first, tmp_path):
    return shutil.copytree(first / "study", tmp_path / "study") / "study.toml"


@pytest.fixture
def folder(first, tmp_path):
    return shutil.copytree(first / "run", tmp_path / "run")


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize(
    ("name", "old", "new", "part"),
    [
        ("k.txt", "1", "1.000001", "equations"),
        ("properties.py", "K =", "K = 2 *", "equations"),
        ("study.toml", "300", "300.0001", "boundary conditions"),
        ("study.toml", "sampling", "equations.time_factor.u = 2\nsampling", "time derivatives"),
    ],
)
def test_a_changed_problem_is_refused(study, folder, name, old, new, part, released):
    if released:
        as_released(folder)
    edit(study.with_name(name), old, new)
    before = stamps(folder, "**/*")
    with pytest.raises(InputError, match=f"differs in its {part}.*--overwrite"):
        hpcrom.run(study, folder)
    assert stamps(folder, "**/*") == before


@pytest.mark.parametrize(
    "term",
    [
        "1e-9 * (u - 300) ** 3",
        "conditional(abs(u - 425) < 9, 1.0, 0.0)",
    ],
)
def test_a_term_that_is_small_or_acts_only_on_the_solutions_is_noticed(study, folder, term):
    write_study(study.parent, more=f"(1, ({term}) * v * mesh.dx)")
    with pytest.raises(InputError, match="differs in its equations"):
        hpcrom.run(study, folder)


def test_snapshots_that_a_release_computed_wrongly_are_refused(study, folder):
    as_released(folder)
    for path in (study.with_name("k.txt"), folder / "problem" / "files" / "k.txt"):
        path.write_text("1.001")
    with pytest.raises(InputError, match="computed wrongly"):
        hpcrom.run(study, folder)
    with pytest.raises(InputError, match="differs in its equations"):
        hpcrom.validate(folder, [{"a": 1}])


def test_a_refactoring_and_another_range_keep_the_snapshots(study, folder):
    before = stamps(folder)
    edit(study.with_name("equations.py"), "from properties import K", "K = 0.1 * 3 / 0.3 + 2e-16")
    edit(study.with_name("equations.py"), '("-200 * a", v', "(1, -a * 200 * v")
    summary = hpcrom.run(study, folder, overrides=["parameters.a=[0.5, 3]"])
    assert summary["reused_snapshots"] == len(before)
    assert hpcrom.load(folder).solve({"a": 3}).outputs["end"] == pytest.approx(600)
    assert not list(folder.rglob("k.txt"))


def test_validate_needs_only_the_folder_and_refuses_edited_copies(study, tmp_path):
    folder = tmp_path / "run"
    study.with_name("k.txt").write_text("4")
    hpcrom.run(study, folder)
    shutil.rmtree(study.parent)
    (check,) = hpcrom.validate(folder, [{"a": 1}])
    assert check["full_outputs"]["end"] == pytest.approx(325)
    (folder / "problem" / "files" / "k.txt").write_text("5")
    for use in (lambda: hpcrom.validate(folder, [{"a": 1}]), lambda: hpcrom.compare(folder)):
        with pytest.raises(InputError, match="differs in its equations"):
            use()


PITCHFORK = """
mesh.x = { edges = [0, 1], cells = 4 }
parameters.a = [0.5, 2]
equations.file = "equations.py"
boundary.ends = { where = "1", natural = true }
materials.marked = { where = "x < 0.5", side = 1 }
materials.rest = { where = "x > 0.5", side = 0 }
outputs.tilt = { integral = "u * (4 * side - 1)" }
outputs.middle = { probe = "u", at = [0.5] }
branches.flat = { start = 0.5 }
branches.up = { from = "flat", sign = { tilt = 1 } }
sampling = { count = 4, pack = 2 }
validation.count = 1
"""


@pytest.mark.slow
def test_a_branch_follows_its_sign_when_the_output_changes_but_not_its_formula(tmp_path):
    """u' = (a - 1) u - u^3. The output is u at first, and -u once no cell has a `side`."""
    study, folder = write_study(tmp_path), tmp_path / "run"
    study.write_text(PITCHFORK)
    edit(tmp_path / "equations.py", '("-200 * a", v', "(1, (u**3 - (a - 1) * u) * v")
    for sign in (1, -1):
        summary = hpcrom.run(study, folder)
        answer = hpcrom.load(folder).solve({"a": 1.64}, "up")
        assert answer.outputs == pytest.approx({"tilt": 0.8, "middle": sign * 0.8})
        assert summary["validation"]["max_error"] < 1e-6
        study.write_text(PITCHFORK.replace("side = 1", "side = 0"))
    assert summary["reused_snapshots"] > 0


def test_an_output_on_swapped_boundaries_keeps_the_snapshots_and_no_old_value(study, folder):
    edit(study, '{ probe = "u", at = [1] }', '{ integral = "u", over = "right" }')
    assert hpcrom.run(study, folder)["reused_snapshots"] == len(stamps(folder))
    assert hpcrom.load(folder).solve({"a": 1.5}).outputs["end"] == pytest.approx(450)
    edit(study, "boundary.right", "boundary.far")
    edit(study, "boundary.left", "boundary.right")
    assert hpcrom.run(study, folder)["reused_snapshots"] == len(stamps(folder))
    assert hpcrom.load(folder).solve({"a": 1.5}).outputs["end"] == pytest.approx(300)


@pytest.mark.slow
def test_another_partition_has_the_same_signature(study, folder):
    words = ["run", study, "-o", folder, "--ranks-per-solve", 2]
    model = stamps(folder, "model.h5")
    code, errors = on_ranks(2, command, words)
    assert code == 0, errors
    assert stamps(folder, "model.h5") == model
    assert summary_of(folder)["reused_snapshots"] == len(stamps(folder))
    study.with_name("k.txt").write_text("1.000001")
    assert on_ranks(2, command, words)[0] == 2


def test_a_snapshot_whose_pressure_is_off_its_level_is_refused(tmp_path):
    """In a closed cavity a constant pressure leaves no residual, but it does spoil the basis."""
    problem = build_problem(load_study(Path("cavity"), ["mesh.refine=0.1"]), MPI.COMM_SELF)
    system, space, mu = FullOrderSystem(problem), problem.model.space, np.array([10.0])
    state = system.centred(newton(system, system.with_boundary(system.rest(mu), mu), mu, 1e-11))
    snapshot, store = Snapshot(key="snapshot", point=mu.tolist()), Store(tmp_path)
    parts = []
    for level in (0.0, 1.0):
        shifted = space.ordering.to_slice(state + level * space.mask("pressure"))
        store.write(snapshot.to_record(), {"state": shifted})
        parts.append(unsolved_part(system, store, snapshot, np.zeros(2)))
    assert parts == [None, "equations or boundary conditions"]
