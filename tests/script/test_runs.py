"""Runs of a user's function or script, and their answers in the user's own functions."""

import json
import shutil

from mpi4py import MPI

import numpy as np
import pytest
from commands import hpcrom as command
from commands import run_study
from dolfinx import fem, mesh

import hpcrom
from hpcrom.workflows import setup

SCRIPT = '''
import numpy as np
import ufl
from dolfinx import fem, mesh

import hpcrom

print("a script may talk")


def problem(comm):
    """-u'' = lam u - k u^3 with free ends, so u = 0 or u^2 = lam / k."""
    domain = mesh.create_unit_interval(comm, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.x.array[:] = GUESS
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.x.array[:] = DATA
    lam = fem.Constant(domain, 0.0)
    F = (u.dx(0) * v.dx(0) - lam * u * v + k * u**3 * v) * ufl.dx
    return hpcrom.Problem(F, u, parameters={"lam": (lam, 1, 4)}, outputs={"mean": u * ufl.dx})
'''
QUICK = ["sampling.count=5", "validation.count=1"]


def source(guess="-1.0", data="4.0"):
    return SCRIPT.replace("GUESS", guess).replace("DATA", data)


def as_in_a_notebook(**changes):
    names = {"__name__": "cell"}
    exec(source(**changes), names)
    return names["problem"]


def mean(folder, lam=2.25):
    return hpcrom.load(folder).solve({"lam": lam}).outputs["mean"]


def test_a_function_without_a_file_runs_resumes_and_validates(tmp_path, monkeypatch):
    monkeypatch.delattr("__main__.__file__", raising=False)
    first = hpcrom.run(as_in_a_notebook(), tmp_path, overrides=QUICK)
    assert mean(tmp_path) == pytest.approx(-0.75)
    (check,) = hpcrom.validate(tmp_path, [{"lam": 3}])
    assert check["full_outputs"]["mean"] == pytest.approx(-(0.75**0.5)) and check["error"] < 1e-8
    with pytest.raises(hpcrom.InputError, match="chooses its own elements"):
        hpcrom.validate(tmp_path, [{"lam": 3}], order=3)

    setup._scripts.clear()
    with pytest.raises(hpcrom.InputError, match="as in a notebook"):
        hpcrom.validate(tmp_path, [{"lam": 3}])
    more = [*QUICK, "outputs.end={ probe = 'u', at = [1] }"]
    assert hpcrom.run(as_in_a_notebook(), tmp_path, overrides=more)["reused_snapshots"] > 0
    assert hpcrom.load(tmp_path).solve({"lam": 1}).outputs["end"] == pytest.approx(-0.5)
    assert first["outputs"] == ["mean"]

    with pytest.raises(hpcrom.InputError, match="differs in its equations"):
        hpcrom.run(as_in_a_notebook(data="4.001"), tmp_path, overrides=more)
    hpcrom.run(as_in_a_notebook(guess="1.0"), tmp_path, overrides=more)
    assert mean(tmp_path) == pytest.approx(0.75)


@pytest.fixture(scope="module")
def scripted(tmp_path_factory):
    """The folder of a script that reads data, and that runs itself without a guard."""
    folder = tmp_path_factory.mktemp("script")
    (folder / "source").mkdir()
    np.savetxt(folder / "source/k.txt", [4.0])
    text = source(data="np.loadtxt('k.txt')") + "hpcrom.run(problem, 'elsewhere')\n"
    (folder / "source/cubic.py").write_text(text)
    done = command(
        *("run", folder / "source/cubic.py", "-o", folder / "out", "--json"),
        *("--set", "parameters.lam=[2, 9]", "--set", QUICK[0]),
        ranks=2,
    )
    assert json.loads(done.stdout)["name"] == "cubic"
    assert not (folder / "source/elsewhere").exists()
    shutil.rmtree(folder / "source")
    return folder / "out"


def test_the_folder_validates_from_its_own_copy_of_the_script(scripted):
    assert mean(scripted, 9) == pytest.approx(-1.5)
    (check,) = hpcrom.validate(scripted, [{"lam": 4}])
    assert check["full_outputs"]["mean"] == pytest.approx(-1)


def test_assign_refuses_another_space_and_changes_nothing(scripted):
    answer = hpcrom.load(scripted).solve({"lam": 4})
    for cause, cells, element in (
        ("mesh is not that", 9, ("Lagrange", 1)),
        ("the degree 2", 8, ("Lagrange", 2)),
        ("2 component", 8, ("Lagrange", 1, (2,))),
    ):
        domain = mesh.create_unit_interval(MPI.COMM_SELF, cells)
        function = fem.Function(fem.functionspace(domain, element))
        with pytest.raises(hpcrom.InputError, match=cause):
            hpcrom.assign(function, answer)
        assert not function.x.array.any()


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("x = 1\n", [], "must define a function problem(comm)"),
        ("def problem(comm):\n    return 1 / 0\n", [], "bad.py, line 2: ZeroDivisionError"),
        ("def problem(comm):\n    pass\n", [], "must return an hpcrom.Problem, not None"),
        (source().replace("1, 4", "4, 1"), [], "line 21: parameters['lam']: its range must rise"),
        (source(), ["--set", "elements.order=3"], "a script states this itself"),
        (source(), ["--set", "parameters.k=[1, 2]"], "those of the script's problem: lam"),
    ],
)
def test_a_faulty_script_gets_one_error(text, flags, cause, call, tmp_path):
    (tmp_path / "bad.py").write_text(text)
    assert cause in call("run", tmp_path / "bad.py", "-o", tmp_path / "out", *flags, code=2).err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_mesh_on_the_world_needs_one_group(tmp_path):
    text = "from mpi4py import MPI\n" + source().replace("interval(comm", "interval(MPI.COMM_WORLD")
    script = tmp_path / "world.py"
    script.write_text(text)
    done = command("run", script, "-o", tmp_path / "out", ranks=2, code=2)
    assert done.stderr.count("on that communicator") == 1
    run_study(script, tmp_path / "out", *QUICK, flags=["--ranks-per-solve=2"], ranks=2)
    assert mean(tmp_path / "out") == pytest.approx(-0.75)


@pytest.mark.slow
def test_random_data_need_a_seed(tmp_path):
    script = tmp_path / "random_data.py"
    script.write_text(source(data="4 + np.random.default_rng().random()"))
    done = command("run", script, "-o", tmp_path / "out", ranks=2, code=2)
    assert done.stderr.count("give random data a fixed seed") == 1
