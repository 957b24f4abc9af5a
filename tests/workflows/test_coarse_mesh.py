"""A coarse mesh leads, and the results are the fine mesh's: also where the coarse one is wrong."""

import numpy as np
import pytest
from commands import run_study
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq
from strips import critical_points
from watching import JET, Running, arguments, assert_same_answers, stamps

import hpcrom
from hpcrom.errors import InputError
from hpcrom.workflows import coarse
from hpcrom.workflows.folder import RunFolder

EQUATIONS = """
import basix.ufl
from ufl import exp, grad, inner, max_value


def spaces(cell, dimension, order):
    return dict.fromkeys({fields!r}, basix.ufl.element("Lagrange", cell, order))


def terms(state, test, mesh, parameters):
    u, v, w = map(state.get, "uvw")
    p = parameters["p"]
    patch = max_value(1 - (64 * mesh.x[0] - 28) ** 2, 0)  # A single cell does not see it.
    sources = dict(zip({fields!r}, [{sources}]))
    return [
        (1, (inner(grad(state[name]), grad(test[name])) - source * test[name]) * mesh.dx)
        for name, source in sources.items()
    ]
"""
STUDY = """
mesh.x = {{ edges = [0, 1], cells = {cells} }}
parameters.p = {span}
equations.file = "equations.py"
boundary.ends = {{ where = "1", {ends} }}
outputs.u = {{ probe = "u", at = [0.5] }}
stability.eigenvalues = 3
sampling.count = 9
validation.count = 2
"""
CHAFEE_INFANTE = "p * u - u**3"
ARM = 'branches={main={start=5}, arm={from="main", sign={u=1}}}'


def run(folder, sources, span, *overrides, cells=32, coarsen=4, ends=None, from_run=None):
    """The summary and the model of u_t = u_xx + source on [0, 1]. More sources are for v and w."""
    folder.mkdir(exist_ok=True)
    fields = ["u", "v", "w"][: len(sources)]
    (folder / "equations.py").write_text(
        EQUATIONS.format(fields=fields, sources=", ".join(sources))
    )
    ends = ends or ", ".join(f"{name} = 0" for name in fields)
    text = STUDY.format(cells=cells, span=list(span), ends=ends)
    if coarsen is not None:
        text += f"mesh.coarsen = {coarsen}\n"
    (folder / "study.toml").write_text(text)
    out = folder / "out"
    summary = hpcrom.run(folder / "study.toml", out, overrides=overrides, from_run=from_run)
    return summary, hpcrom.load(out)


def assert_same_states(model, reference, points):
    for p in points:
        found, expected = (
            sorted((answer.outputs["u"], answer.stable) for answer in own.solve_all({"p": p}))
            for own in (model, reference)
        )
        assert [stable for _, stable in found] == [stable for _, stable in expected]
        assert [u for u, _ in found] == pytest.approx([u for u, _ in expected], abs=2e-5)


def patch_onset():
    """The p at which u_xx + p patch(x) u first has a growing mode, by finite differences."""
    x, h = np.linspace(0, 1, 6401, retstep=True)
    patch = np.maximum(1 - (64 * x[1:-1] - 28) ** 2, 0)

    def lowest(p):
        diagonals = 2 / h**2 - p * patch, np.full(len(patch) - 1, -1 / h**2)
        return eigh_tridiagonal(*diagonals, eigvals_only=True, select="i", select_range=(0, 0))[0]

    return brentq(lowest, 10, 2000)


@pytest.fixture(scope="module")
def pitchfork(tmp_path_factory):
    """A finished run with a perfect pitchfork at pi^2, which no other mesh has led."""
    folder = tmp_path_factory.mktemp("pitchfork")
    summary, model = run(folder, [CHAFEE_INFANTE], (5, 20), ARM, coarsen=1)
    assert "coarse" not in summary
    return folder / "out", model


def test_a_fold_is_confirmed_with_no_step_of_its_own(tmp_path):
    summary, model = run(tmp_path, ["p * exp(u)"], (1, 4), "branches.main={start=1}", coarsen=8)
    assert critical_points(summary) == (["fold"], [pytest.approx(3.513830719, rel=1e-6)])
    compared = summary["coarse"]
    assert compared["unknowns"] == 9
    assert compared["confirmed_nodes"] == compared["nodes"]
    (fold,) = compared["bifurcations"]
    assert fold["parameters"] == summary["bifurcations"][0]["parameters"]
    assert 1e-4 < abs(fold["coarse_parameters"]["p"] - 3.513830719) < 1e-2

    def middle(p, bracket):
        theta = brentq(lambda t: t - np.sqrt(2 * p) * np.cosh(t / 4), *bracket)
        return 2 * np.log(np.cosh(theta / 4))

    brackets = {"main": (0, 4.7987), "main-2": (4.7987, 40)}
    for branch, bracket in brackets.items():
        answer = model.solve({"p": 2.2}, branch)
        assert answer.outputs["u"] == pytest.approx(middle(2.2, bracket), rel=1e-5)
        assert answer.stable == (branch == "main")
    assert [output["branch"] for output in compared["outputs"]] == list(brackets)
    for output in compared["outputs"]:
        exact = middle(output["parameters"]["p"], brackets[output["branch"]])
        assert abs(output["value"] - exact) < 0.02 * abs(output["coarse_value"] - exact)


def test_an_arm_of_a_pitchfork_is_confirmed(tmp_path, pitchfork):
    summary, model = run(tmp_path, [CHAFEE_INFANTE], (5, 20), ARM)
    assert critical_points(summary) == (["pitchfork"], [pytest.approx(np.pi**2, rel=1e-6)])
    assert summary["coarse"]["confirmed_nodes"] == summary["coarse"]["nodes"]
    assert_same_states(model, pitchfork[1], [6, 9.9, 12, 20])
    rates = model.solve({"p": 7}, "main", rates=True).growth_rates
    assert [real for real, _ in rates] == pytest.approx(7 - (np.pi * np.arange(1, 4)) ** 2, 1e-4)


def test_a_pitchfork_that_only_the_fine_mesh_unfolds(tmp_path):
    problem = [f"{CHAFEE_INFANTE} + 10 * patch"], (5, 20), "branches.discover=true"
    summary, model = run(tmp_path / "led", *problem, cells=128, coarsen=128)
    plain, reference = run(tmp_path / "plain", *problem, cells=128, coarsen=1)
    assert critical_points(summary) == (["fold"], pytest.approx(critical_points(plain)[1]))
    compared = {point["kind"]: point for point in summary["coarse"]["bifurcations"]}
    assert compared["pitchfork"]["parameters"] is None
    assert compared["fold"]["coarse_parameters"] is None
    assert_same_states(model, reference, [6, 9.9, 10.5, 13, 20])


def test_a_pitchfork_that_only_the_leading_run_unfolds(tmp_path, pitchfork):
    unfolded = [f"{CHAFEE_INFANTE} - 0.02"], (5, 20), "branches.discover=true"
    run(tmp_path / "first", *unfolded, cells=8, coarsen=1)
    leader = tmp_path / "first" / "out"
    summary, model = run(tmp_path / "led", [CHAFEE_INFANTE], (5, 20), ARM, from_run=leader)
    assert critical_points(summary) == (["pitchfork"], [pytest.approx(np.pi**2, rel=1e-6)])
    assert 0 < summary["coarse"]["confirmed_nodes"] < summary["coarse"]["nodes"]
    assert_same_states(model, pitchfork[1], [6, 9.8, 9.9, 12, 20])


def test_a_layer_that_the_coarse_mesh_cannot_resolve(tmp_path):
    """The exact state is (exp(p x) - 1) / (exp(p) - 1), and the coarse one oscillates."""
    problem = ["-p * u.dx(0)"], (1, 60), "outputs.u.at=[0.96875]", "tolerance=1e-6"
    summary, model = run(tmp_path, *problem, cells=256, coarsen=128, ends='u = "x"')
    assert 0 < summary["coarse"]["confirmed_nodes"] < summary["coarse"]["nodes"]
    assert not summary["bifurcations"]
    points = np.linspace(1, 60, 30)
    answers = model.solve_many(points, "main")
    exact = np.expm1(0.96875 * points) / np.expm1(points)
    assert answers.outputs["u"] == pytest.approx(exact, abs=1e-4)
    assert all(answers.stable)


def test_a_steady_instability_that_only_the_fine_mesh_has(tmp_path):
    problem = ["p * patch * u - u**3"], (50, 300), "branches.discover=true"
    summary, model = run(tmp_path, *problem, cells=128, coarsen=128)
    assert critical_points(summary) == (["pitchfork"], [pytest.approx(patch_onset(), rel=1e-4)])
    assert [point["coarse_parameters"] for point in summary["coarse"]["bifurcations"]] == [None]
    assert [answer.stable for answer in model.solve_all({"p": 100})] == [True]
    assert sorted(answer.stable for answer in model.solve_all({"p": 280})) == [False, True, True]


@pytest.mark.parametrize("search", ["wide", "near"])
def test_a_fast_oscillation_that_only_the_fine_mesh_has(tmp_path, search):
    """All rates near zero are those of u, and none of them changes."""
    sources = ["-u", "p * patch * v - 3000 * w", "p * patch * w + 3000 * v"]
    problem = sources, (50, 300), f"stability.search={search}"
    summary, model = run(tmp_path, *problem, cells=128, coarsen=128)
    assert critical_points(summary) == (["hopf"], [pytest.approx(patch_onset(), rel=1e-4)])
    assert summary["bifurcations"][0]["frequency"] == pytest.approx(3000 / (2 * np.pi))
    assert [point["coarse_parameters"] for point in summary["coarse"]["bifurcations"]] == [None]
    assert list(model.solve_many([100, 280], "main").stable) == [True, False]


def test_a_run_on_another_order_and_range_leads(tmp_path, pitchfork):
    leader, reference = pitchfork
    problem = [CHAFEE_INFANTE], (8, 26), ARM, "elements.order=4"
    summary, model = run(tmp_path, *problem, cells=16, coarsen=1, from_run=leader)
    assert critical_points(summary) == (["pitchfork"], [pytest.approx(np.pi**2, rel=1e-9)])
    assert summary["coarse"]["origin"] == "the run out"
    assert 0 < summary["coarse"]["confirmed_nodes"] < summary["coarse"]["nodes"]
    assert_same_states(model, reference, [8, 12, 20])
    assert model.solve({"p": 26}, "arm").stable


def test_a_high_order_is_lowered(tmp_path):
    problem = [CHAFEE_INFANTE], (5, 20), ARM, "elements.order=9"
    summary, _ = run(tmp_path, *problem, cells=4, coarsen=3)
    assert (summary["coarse"]["origin"], summary["coarse"]["unknowns"]) == ("order 3", 13)
    assert critical_points(summary) == (["pitchfork"], [pytest.approx(np.pi**2, rel=1e-9)])


def test_only_a_like_and_finished_run_can_lead(tmp_path, pitchfork):
    with pytest.raises(InputError, match=r"has the fields u \(1\) in 1D, and the study has u"):
        run(tmp_path, ["p - u", "u - v"], (0, 1), from_run=pitchfork[0])
    with pytest.raises(InputError, match="is not a run folder"):
        run(tmp_path, ["p - u"], (0, 1), from_run=tmp_path / "nowhere")
    with pytest.raises(InputError, match="cannot lead itself"):
        run(tmp_path, ["p - u"], (0, 1), from_run=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_solver_with_no_determinant_confirms_a_pitchfork(tmp_path, pitchfork):
    problem = [CHAFEE_INFANTE], (5, 20), ARM, 'solver.petsc={pc_type="ilu"}'
    summary, model = run(tmp_path, *problem)
    assert critical_points(summary) == (["pitchfork"], [pytest.approx(np.pi**2, rel=1e-6)])
    assert summary["coarse"]["confirmed_nodes"] == summary["coarse"]["nodes"]
    assert_same_states(model, pitchfork[1], [6, 9.9, 12, 20])


def test_only_a_large_problem_has_a_copy_and_relaxed_snapshots(tmp_path, monkeypatch):
    def rerun(name, *overrides):
        """Returns the summary, and the accuracy of the snapshots."""
        settings = ["p - u**3"], (1, 2), *overrides
        summary, _ = run(tmp_path / name, *settings, cells=300, coarsen=None)
        folder = RunFolder(tmp_path / name / "out")
        return summary, folder.read_outcome().study.solver.tolerance

    summary, accuracy = rerun("old")
    assert "coarse" not in summary and accuracy == 1e-11
    monkeypatch.setattr(coarse, "_LEAST_UNKNOWNS", 0)
    monkeypatch.setattr(coarse, "_LEAST_FACTOR_ENTRIES", 0)
    monkeypatch.setattr(coarse, "_MEAN_WITH", 4)
    summary, accuracy = rerun("old", "clustering.count=2")
    assert summary["reused_snapshots"] == summary["snapshots"] and accuracy == 1e-11

    first, accuracy = rerun("new")
    assert first["coarse"]["unknowns"] == pytest.approx(np.sqrt(4 * 601), rel=0.1)
    assert accuracy == 1e-9
    again, _ = rerun("new")
    assert again["coarse"] == first["coarse"] and not again["seconds"]["projection"]
    assert rerun("new", "tolerance=1e-6")[0]["reused_snapshots"] == first["snapshots"]
    summary, accuracy = rerun("new", "tolerance=1e-8")
    assert not summary["reused_snapshots"] and accuracy == 1e-11


@pytest.mark.slow
def test_kills_lose_nothing_on_either_mesh(finished, tmp_path):
    study = (*JET, "mesh.refine=0.6", "mesh.coarsen=1.5")
    reference = finished(*study)
    folder = tmp_path / "out"
    kept = {}

    def count(root, pattern):
        return len(list(root.glob(f"{pattern}.h5")))

    moments = [
        ("skeleton/coarse-*", 0.5, 1, 1),
        ("skeleton/[0-9a-f]???????-*", 0.1, 2, 1),
        ("skeleton/[0-9a-f]???????-*", 0.4, 2, 2),
        ("snapshots/[!.]*", 0.5, 3, 1),
    ]
    for pattern, share, ranks, per_solve in moments:
        files = share * count(reference, pattern)
        with Running(
            [*arguments(folder, study=study), "--ranks-per-solve", per_solve], ranks
        ) as run:
            run.until(lambda pattern=pattern, files=files: count(folder, pattern) >= files)
        now = stamps(folder) | stamps(folder, "skeleton/[!.]*.h5")
        assert kept.items() <= now.items()
        kept = now
    summary = run_study(study[0], folder, *study[1:], ranks=2)
    assert kept.items() <= (stamps(folder) | stamps(folder, "skeleton/[!.]*.h5")).items()
    assert stamps(folder).keys() == stamps(reference).keys()
    assert summary["coarse"]["confirmed_nodes"] > 0.5 * summary["coarse"]["nodes"]
    assert_same_answers(folder, reference)
