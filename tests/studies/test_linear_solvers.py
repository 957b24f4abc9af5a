"""A choice of linear solver gives the default's diagram, or one error and no diagram."""

import numpy as np
import pytest
from commands import hpcrom as command
from commands import run_study, settings

import hpcrom
from hpcrom.solvers.linear import choice
from hpcrom.solvers.linear.preconditioners.multigrid import Multigrid
from hpcrom.workflows.stages import Progress

SMALL = ["mesh.refine=0.34", "sampling.count=5", "sampling.pack=2", "clustering.count=2"]


def diagram(folder, petsc="{}"):
    """The summary, and the stability and outputs along each branch."""
    summary = hpcrom.run("logistic", folder, overrides=[*SMALL, f"solver.petsc={petsc}"])
    model, points = hpcrom.load(folder), {"lambda": np.linspace(5, 40, 15)}
    return summary, {name: model.solve_many(points, branch=name) for name in model.branches}


@pytest.fixture(scope="module")
def default(tmp_path_factory):
    return diagram(tmp_path_factory.mktemp("default"))


def assert_same(found, expected):
    (summary, branches), (reference, answers) = found, expected
    ((point,), (same,)) = summary["bifurcations"], reference["bifurcations"]
    assert point["kind"] == "transcritical"
    assert point["parameters"]["lambda"] == pytest.approx(2 * np.pi**2, rel=1e-3)
    assert point["parameters"] == pytest.approx(same["parameters"], rel=1e-10)
    assert summary["warnings"] == summary["failed_samples"] == []
    assert list(branches) == ["zero", "positive", "negative"]
    for name, many in branches.items():
        assert list(many.status) == list(answers[name].status)
        assert list(many.stable) == list(answers[name].stable)
        for output, values in answers[name].outputs.items():
            assert many.outputs[output] == pytest.approx(values, abs=1e-9, nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bjacobi", "sor"])
def test_an_iterative_solver_finds_the_bifurcation(name, default, tmp_path):
    assert_same(diagram(tmp_path, f"{{pc_type = '{name}'}}"), default)


@pytest.mark.slow
def test_a_flow_on_two_ranks_gives_the_same_by_multigrid(tmp_path):
    small = ["mesh.refine=0.4", "parameters.Ra=[1500, 3500]", "sampling.count=5", "sampling.pack=2"]
    small += ["tolerance=1e-7"]  # The two runs may sample elsewhere, so each must be that good.
    small += ["branches={conduction = {}, roll = {from = 'conduction', sign = {ux = 1}}}"]
    options = {"ranks": 2, "flags": ["--ranks-per-solve", 2], "timeout": 600}
    options["env"] = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": 1}  # Other tests share the cores.
    direct = run_study("boussinesq", tmp_path / "direct", *small)
    found = run_study(
        "boussinesq", tmp_path / "other", *small, "solver.linear=iterative", **options
    )
    assert (direct["linear_solver"], found["linear_solver"]) == ("lu", "multigrid")
    ((point,), (same,)) = found["bifurcations"], direct["bifurcations"]
    assert point["parameters"] == pytest.approx(same["parameters"], rel=1e-8)
    for branch, stable in (("conduction", False), ("roll", True)):
        a, b = (hpcrom.load(tmp_path / n).solve({"Ra": 3300}, branch) for n in ("direct", "other"))
        assert a.outputs == pytest.approx(b.outputs, rel=1e-6, abs=1e-12)
        assert a.stable is b.stable is stable


def test_a_run_counts_and_tells_where_multigrid_had_to_factorize(tmp_path, monkeypatch):
    monkeypatch.setattr(Multigrid, "prepare", lambda self, blocks: False)
    notes, progress = [], Progress()
    progress.note = notes.append
    overrides = [*SMALL, "solver.linear=iterative"]
    summary = hpcrom.run("logistic", tmp_path, overrides=overrides, _progress=progress)
    others = summary["other_factorizations"]
    count = others.pop("fallback")
    assert count == summary["factorizations"] + sum(others.values())
    assert len(notes) == 1 and f"on {count} of the matrices" in notes[0]


@pytest.mark.slow
def test_a_duct_gives_the_same_on_kept_factors_with_fewer_of_them(tmp_path, monkeypatch):
    small = ["mesh.refine=0.4", "parameters.Re=[20, 24]", "sampling.count=5"]
    direct = hpcrom.run("duct", tmp_path / "direct", overrides=small)
    monkeypatch.setattr(choice, "_DEAR", 0)
    found = hpcrom.run("duct", tmp_path / "other", overrides=small)
    assert (direct["linear_solver"], found["linear_solver"]) == ("lu", "single-lu")
    spent = [s["factorizations"] + sum(s["other_factorizations"].values()) for s in (found, direct)]
    assert spent[0] < spent[1]
    a, b = (hpcrom.load(tmp_path / name).solve({"Re": 21.7}) for name in ("direct", "other"))
    assert a.outputs == pytest.approx(b.outputs, rel=1e-7)
    assert a.stable is b.stable is True


def test_an_inaccurate_solver_is_refused_and_spoils_no_later_run(default, tmp_path):
    with pytest.raises(hpcrom.InputError, match=r"\(preonly with none\) is not accurate"):
        diagram(tmp_path, "{pc_type = 'none', ksp_type = 'preonly'}")
    assert not (tmp_path / "model.h5").exists()
    assert_same(diagram(tmp_path), default)


def test_a_flow_with_ilu_ends_in_one_error(tmp_path):
    overrides = settings("mesh.refine=0.3", "solver.petsc={pc_type = 'ilu'}")
    done = command("run", "jet", "-o", tmp_path, *overrides, code=2)
    (error,) = [line for line in done.stderr.splitlines() if not line.startswith("[")]
    assert "solver.petsc: the linear solver (fgmres with ilu)" in error
    assert "saddle point" in error
    assert done.stdout == ""
    assert not (tmp_path / "model.h5").exists()
