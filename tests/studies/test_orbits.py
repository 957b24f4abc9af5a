"""Whole runs with periodic orbits, against exact ones and against time marching."""

import csv
import json
import shutil
import tracemalloc
import xml.etree.ElementTree as ET
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from accuracy import checked, random_points, share_estimated_well, worst
from commands import run_study, summary_of
from scipy import stats
from strips import run_strip
from watching import Running, arguments, stamps

import hpcrom
from hpcrom.equations.build import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.study.loader import load_study
from hpcrom.workflows.run import rounds

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
LANDAU = ROOT / "examples/ginzburg-landau/ginzburg-landau.toml"
COARSE = "mesh.refine=0.25", "tolerance=1e-6", "validation.count=1"
# With s = u^2 + v^2 it grows at the rate {0} - s, and turns at 2 - s / 2.
TURNING = (
    "(1, (stiffness(u, tu) + stiffness(v, tv)) / 10 + (u**2 + v**2) * (u * tu + v * tv)"
    ' + (2 - (u**2 + v**2) / 2) * (v * tu - u * tv)), ("-({0})", u * tu + v * tv)'
)


@pytest.fixture(scope="module")
def landau(finished):
    return finished(LANDAU, "mesh.refine=0.5")


def square(mu, branch):
    """s = |A|^2 on the uniform orbits, the roots of mu + s - s^2."""
    return 0.5 + {"orbit": -1, "orbit-2": 1}[branch] * np.sqrt(0.25 + mu)


def period(s):
    return 2 * np.pi / (2 - s / 2)


def test_many_orbits_need_little_memory_beside_their_answers(landau):
    model, points = hpcrom.load(landau), np.linspace(-0.24, -0.01, 20_000)[:, None]
    tracemalloc.start()
    answers = model.solve_many(points, "orbit")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert answers.converged.all() and peak < 15e6


def test_the_subcritical_orbits_have_their_amplitude_period_fold_and_stability(landau):
    model = hpcrom.load(landau)
    assert summary_of(landau)["warnings"] == [] and model.orbits == ["orbit", "orbit-2"]
    hopf, fold = model.bifurcations
    assert (hopf["kind"], fold["kind"]) == ("hopf", "fold")
    assert [p["parameters"]["mu"] for p in (hopf, fold)] == pytest.approx([0, -0.25], abs=1e-8)
    for mu in (-0.25 + 1e-4, -0.2, -0.03, -1e-4):
        steady, small, large = model.solve_all({"mu": mu})
        assert [a.stable for a in (steady, small, large)] == [True, False, True]
        assert (steady.period, steady.minima, steady.maxima) == (None, None, None)
        for orbit in (small, large):
            s = square(mu, orbit.branch)
            found = orbit.period, orbit.maxima["u"], -orbit.minima["u"], orbit.outputs["s"]
            assert found == pytest.approx((period(s), s**0.5, s**0.5, s), rel=1e-6)
    at_fold = model.solve(fold["parameters"], "orbit-2")
    assert at_fold.maxima["u"] == pytest.approx(0.5**0.5, rel=1e-4)


def test_the_floquet_exponents_are_those_of_the_amplitude_equation(landau):
    """A disturbance cos(n pi x) has -d and 2 s (1 - 2 s) - d, with d = (n pi)^2 / 10."""
    listed = summary_of(landau)["orbits"]
    assert len(listed) > 8 and sum(len(o["floquet_exponents"]) for o in listed) > len(listed)
    for orbit in listed:
        s = 4 - 4 * np.pi / orbit["period"]
        leading, *others = orbit["floquet_exponents"]
        uniform, damping = 2 * s * (1 - 2 * s), np.pi**2 / 10
        exact = np.array([uniform, -damping, uniform - damping])
        # The mesh itself moves those of the cosine by 4e-5.
        assert abs(leading[0] - uniform) < 1e-6 or uniform < -damping
        assert all(np.abs(exact - real).min() < 1e-4 for real, _ in [leading, *others][:3])


def test_a_supercritical_orbit_in_two_dimensions(tmp_path):
    terms, ends = TURNING.format("p"), {"u": None, "v": None}
    overrides = "branches.orbits=true", "tolerance=1e-9", "sampling.count=4"
    summary, model = run_strip(tmp_path, ends, terms, (-0.2, 0.4), *overrides, cells=3)
    for p in (1e-4, 0.1, 0.37):
        (orbit,) = model.solve_all({"p": p}, stable=True)
        assert (orbit.period, orbit.maxima["v"]) == pytest.approx((period(p), p**0.5), rel=1e-6)
    for orbit in summary["orbits"]:
        assert orbit["floquet_exponents"][0] == pytest.approx(
            [-2 * orbit["parameters"]["p"], 0], abs=1e-6
        )


def test_outputs_and_fields_at_any_phase(landau):
    orbit, phases = (
        hpcrom.load(landau).solve({"mu": 0.3}, "orbit-2"),
        np.array([0, 0.13, 0.38, 7.13]),
    )
    signal, s = orbit.outputs_at(phases)["u"], square(0.3, "orbit-2")
    assert signal[1] ** 2 + signal[2] ** 2 == pytest.approx(s) and signal[3] == pytest.approx(
        signal[1]
    )
    fields, later = orbit.fields(0.13), orbit.fields(0.38)
    assert fields["u"] == pytest.approx(orbit.outputs_at(0.13)["u"])
    assert later["v"] == pytest.approx(fields["u"])  # It turns anticlockwise.
    assert orbit.fields()["u"] == pytest.approx(0, abs=1e-9)
    with pytest.raises(hpcrom.InputError, match="phase"):
        orbit.fields(float("nan"))


def test_derivatives_and_batches(landau):
    model, mu, h = hpcrom.load(landau), np.array([-0.1, 0.3]), 1e-6
    many = model.solve_many(mu, "orbit-2", derivatives=True)
    assert many[1].maxima == pytest.approx(
        model.solve({"mu": 0.3}, "orbit-2", solver="oseen").maxima
    )
    for name, exact in {"period": period, "maxima.u": np.sqrt, "s": np.positive}.items():
        slope = (exact(square(mu + h, "orbit-2")) - exact(square(mu - h, "orbit-2"))) / (2 * h)
        assert many.derivatives[name]["mu"] == pytest.approx(slope, rel=1e-6)


def test_sweep_uq_and_optimize_take_the_period_and_the_extremes(landau):
    model = hpcrom.load(landau)
    steady, *_, large = hpcrom.sweep(model).to_dict()["curves"]
    s = square(np.array(large["parameters"]["mu"]), "orbit-2")
    assert steady["period"] is None and large["period"] == pytest.approx(period(s), rel=1e-4)
    assert large["maxima"]["u"] == pytest.approx(s**0.5, rel=1e-4)

    result = hpcrom.uq(model, {"mu": stats.uniform(-0.5, 1)}, samples=4096)
    assert result.several_stable.value == pytest.approx(0.25, abs=2e-3)
    median = result.branches["orbit-2"].outputs["period"].quantiles[0.5].value
    assert median == pytest.approx(period(square(0.125, "orbit-2")), rel=1e-3)
    assert "period" not in result.branches["main"].outputs

    (hit,) = hpcrom.optimize(model, target={"period": period(1.2)}).solutions
    assert hit.parameters["mu"] == pytest.approx(0.24, abs=1e-6)
    (least,) = hpcrom.optimize(model, {"mu": (-0.1, 0.5)}, minimize="maxima.u").solutions
    assert least.branch == "main"
    with pytest.raises(hpcrom.InputError, match="no period"):
        hpcrom.optimize(model, minimize="period", branch="main")


def test_what_needs_an_orbit_or_its_state_says_so(landau):
    model = hpcrom.load(landau)
    with pytest.raises(hpcrom.OutOfRangeError, match="the model has no orbit there"):
        hpcrom.optimize(model, {"mu": (-0.5, -0.3)}, minimize="period")
    with pytest.raises(hpcrom.HpcromError, match="an answer of a batch has no fields or phases"):
        model.solve_many([0.1], "orbit-2")[0].outputs_at(0)


def test_commands_show_orbits(landau, call, tmp_path):
    steady, orbit = json.loads(call("solve", landau, "--at", "mu=0.3", "--json").out)
    assert [steady[key] for key in ("period", "minima", "maxima")] == [None] * 3
    call(
        "solve", landau, "--at", "mu=0.3", "--csv", tmp_path / "a.csv", "--vtk", tmp_path / "a.vtu"
    )
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines()))
    assert rows[0]["period"] == "" and float(rows[1]["minima.u"]) == pytest.approx(
        orbit["minima"]["u"]
    )
    frames = list(ET.parse(tmp_path / "a-orbit-2-mu=0.3.pvd").iter("DataSet"))
    times = [float(frame.get("timestep")) for frame in frames]
    assert times == pytest.approx(np.linspace(0, orbit["period"], 41)[:-1])
    assert len({(tmp_path / frame.get("file")).read_bytes() for frame in frames}) == 40
    call("sweep", landau, "--plot", tmp_path / "sweep.png")
    call("uq", landau, "--over", "mu=normal(0,0.1)", "--samples=256", "--plot", tmp_path / "uq.png")
    assert "orbit (periodic)" in call("info", landau).out
    hpcrom.write_report(landau, tmp_path)
    assert (tmp_path / "figures/signal-orbit-2.png").is_file()


def test_validate_and_compare(landau, tmp_path):
    folder = shutil.copytree(landau, tmp_path / "run")
    (check,) = hpcrom.validate(folder, [{"mu": 0.3}], "orbit-2", order=1)
    assert check["error"] < 1e-8 and check["order_error"] < 1e-8
    exact = period(square(0.3, "orbit-2"))
    assert [check["full_period"], check["order_outputs"]["period"]] == pytest.approx([exact] * 2)
    with pytest.raises(hpcrom.InputError, match="steady states"):
        hpcrom.compare(folder, [{"mu": 0.3}], "orbit-2")


def test_both_means_of_a_norm_that_touches_zero_are_those_of_a_cosine(landau, tmp_path):
    shutil.copytree(landau, folder := tmp_path / "run")
    outputs = "outputs.size={ norm = 'u', scale = -1 }", "outputs.crest={ norm = 'v' }"
    hpcrom.run(LANDAU, folder, overrides=["mesh.refine=0.5", *outputs])
    (check,) = checked(folder, [{"mu": -0.1}], "orbit-2")
    mean = 2 / np.pi * check["maxima"]["crest"]
    for means in (check["outputs"], check["full_outputs"]):
        assert [means["size"], means["crest"]] == pytest.approx([-mean, mean], rel=1e-4)


def test_orbits_are_tuned_for_the_criterion_that_the_model_uses(landau, tmp_path, monkeypatch):
    shutil.copytree(landau, folder := tmp_path / "run")
    choices, tuned, plain = iter(["nearest", "mean"]), [], rounds.assemble_model
    monkeypatch.setattr(rounds, "best_criterion", lambda *_: next(choices))
    monkeypatch.setattr(rounds, "assemble_model", lambda *a: tuned.append(a[1]) or plain(*a))
    hpcrom.run(LANDAU, folder, overrides=["mesh.refine=0.5", "clustering.overlap=3"])
    assert tuned == ["nearest"] * 2 and summary_of(folder)["defaults"]["criterion"] == "nearest"


def test_a_killed_run_resumes_on_other_groups_and_solves_nothing_twice(tmp_path):
    study, folder = (str(LANDAU), *COARSE), tmp_path / "out"
    with Running(arguments(folder, study=study), 2) as run:
        run.until((folder / "summary.json").exists)
        steady = summary_of(folder)
        run.until(lambda: len(stamps(folder)) > steady["snapshots"] + 5)
    before = stamps(folder) | stamps(folder, "skeleton/[!.]*.h5")
    # The steady states can be used meanwhile.
    assert "has the steady states alone" in steady["warnings"][0]
    assert [answer.stable for answer in hpcrom.load(folder).solve_all({"mu": 0.3})] == [False]
    summary = run_study(study[0], folder, *COARSE, flags=["--ranks-per-solve=2"], ranks=2)
    assert not any("steady states alone" in warning for warning in summary["warnings"])
    assert before.items() <= (stamps(folder) | stamps(folder, "skeleton/[!.]*.h5")).items()
    orbit = hpcrom.load(folder).solve({"mu": 0.3}, "orbit-2")
    assert orbit.period == pytest.approx(period(square(0.3, "orbit-2")), rel=1e-6)


def test_asking_for_orbits_keeps_the_steady_branches(tmp_path):
    first = hpcrom.run(LANDAU, tmp_path, overrides=[*COARSE, "branches.orbits=false"])
    assert "branches.orbits = true" in first["warnings"][0]
    with pytest.raises(
        hpcrom.InputError, match="period belongs to periodic orbits, and this model"
    ):
        hpcrom.optimize(hpcrom.load(tmp_path), minimize="period")
    second = hpcrom.run(LANDAU, tmp_path, overrides=COARSE)
    assert second["reused_snapshots"] == first["snapshots"] < second["snapshots"]
    assert second["factorizations"] == first["factorizations"]


def test_two_parameters_with_a_mode_that_is_not_uniform(tmp_path):
    overrides = [
        "branches.orbits=true",
        "tolerance=1e-4",
        "parameters.q=[0, 1]",
        "sampling={lines=3}",
    ]
    terms = TURNING.format("p - q / 4") + ', ("q", (1 + x) * (v * tu - u * tv))'
    summary, model = run_strip(tmp_path, {"u": 0, "v": 0}, terms, (0.8, 1.8), *overrides, cells=4)
    assert model.branches == ["main", "orbit"] and summary["warnings"] == []
    (hopf,) = model.critical({"q": 0.3})
    assert model.ranges("orbit", {"q": 0.3}) == [pytest.approx((hopf["parameters"]["p"], 1.8))]
    points = [p for p in random_points(model, 12) if p["p"] > 1.35]
    assert worst(checked(tmp_path / "out", points, "orbit")) < 1e-4


def test_the_fold_of_orbits_is_a_curve_in_two_parameters(tmp_path):
    """The uniform orbits have p + k s - s^2 = 0, and so fold at p = -k^2 / 4."""
    terms = (
        "(1, 10 * (stiffness(u, tu) + stiffness(v, tv)) + (u**2 + v**2) ** 2 * (u * tu + v * tv)"
        ' + (2 - (u**2 + v**2) / 2) * (v * tu - u * tv)), ("-p", u * tu + v * tv),'
        ' ("-k", (u**2 + v**2) * (u * tu + v * tv))'
    )
    settings = "branches.orbits=true", "parameters.k=[0.6, 1.2]", "tolerance=1e-6", "sampling={}"
    _, model = run_strip(tmp_path, {"u": None, "v": None}, terms, (-0.5, 0.5), *settings, cells=2)
    assert model.orbits == ["orbit", "orbit-2"]
    assert model.ranges("orbit", {"k": 0.84}) == [pytest.approx((-(0.84**2) / 4, 0), abs=1e-5)]


def test_fitzhugh_nagumo_keeps_its_short_branches_and_small_amplitudes(tmp_path):
    """Both Hopf points are subcritical, with a fold within 5e-4 of the range."""
    terms = (
        "(1, (stiffness(u, tu) + stiffness(v, tv)) / 50 + (u**3 / 3 - u + v) * tu"
        ' - (u + 0.7 - v / 2) * tv / 2), ("-p", tu)'
    )
    settings = "branches.orbits=true", "tolerance=1e-4", "sampling={}"
    _, model = run_strip(tmp_path, {"u": -0.4, "v": 1}, terms, (0, 3), *settings)
    assert [point["kind"] for point in model.bifurcations] == ["hopf", "hopf", "fold", "fold"]
    assert model.orbits == ["orbit", "orbit-2", "orbit-3"]
    hopf = model.bifurcations[1]["parameters"]["p"]
    answers = [model.solve({"p": hopf + d}, "orbit-3") for d in (1e-5, 4e-5)]
    small, large = (answer.maxima["u"] - answer.minima["u"] for answer in answers)
    assert large / small == pytest.approx(2, rel=0.03) and not answers[0].stable


def test_a_fold_is_listed_although_the_branch_before_it_is_too_short_to_sample(tmp_path):
    terms = TURNING.format("p") + ", (1, (u**2 + v**2 - 1.005) * (u**2 + v**2) * (u * tu + v * tv))"
    ends, settings = dict.fromkeys("uv"), ["branches.orbits=true"]
    summary, model = run_strip(tmp_path, ends, terms, (-0.3, 0.7), *settings, cells=2)
    assert summary["warnings"] == [
        "branch orbit is left out, for want of snapshots: it is too short"
    ]
    _, fold = model.bifurcations
    assert (fold["kind"], fold["branch"]) == ("fold", "orbit-2")
    assert fold["parameters"]["p"] == pytest.approx(-(0.005**2) / 4, abs=1e-8)


def test_a_field_without_a_time_derivative_that_stays_uniform(tmp_path):
    terms = TURNING.format("p").replace("(u**2 + v**2)", "w") + ", (1, (w - u**2 - v**2) * tw)"
    ends, options = dict.fromkeys("uvw"), {"cells": 2, "constraints": ["w"]}
    _, model = run_strip(tmp_path, ends, terms, (-0.3, 0.6), "branches.orbits=true", **options)
    (orbit,) = model.solve_all({"p": 0.5}, stable=True)
    assert (orbit.period, orbit.minima["w"]) == pytest.approx((period(0.5), 0.5), rel=1e-6)


def test_a_mesh_that_moves(tmp_path):
    """On a longer interval the uniform orbit is the same, but its norm is not."""
    moving = 'mesh.map=["x * (2 + mu)"]', 'outputs.size={ norm = "u" }', "parameters.mu=[-0.3, 0.3]"
    hpcrom.run(LANDAU, tmp_path, overrides=[*COARSE, *moving, "mesh.x.edges=[0.4, 0.6]"])
    orbit, s = hpcrom.load(tmp_path).solve({"mu": 0.2}, "orbit-2"), square(0.2, "orbit-2")
    found = orbit.period, orbit.maxima["size"], orbit.outputs["s"]
    assert found == pytest.approx((period(s), (0.44 * s) ** 0.5, s), rel=1e-6)


def test_on_a_ring_the_uniform_orbit_is_followed_and_waves_are_not(tmp_path):
    ring = 'boundary={ left = { periodic = "right" } }', "mesh.x={ edges = [0, 6], cells = 40 }"
    summary = hpcrom.run(
        LANDAU, tmp_path, overrides=[*COARSE, *ring, "parameters.mu=[-0.05, 0.15]"]
    )
    assert any("a wave that can slide" in warning for warning in summary["warnings"])
    orbit = hpcrom.load(tmp_path).solve({"mu": -0.04}, "orbit")
    assert (orbit.period, orbit.stable) == (pytest.approx(period(square(-0.04, "orbit"))), False)


def test_time_marching_reaches_the_orbit_of_the_cavity(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from time_stepping import disturbed, march

    overrides = ["mesh.refine=0.4", "elements.order=4", "parameters.Gr=[25e3, 29e3]"]
    overrides += ["tolerance=1e-3", "stability.search=near", "validation={ count = 1 }"]
    overrides += ['outputs.weight={ force = "walls", component = "y" }']
    summary = run_study("cavity-orbit", tmp_path, *overrides, ranks=2, timeout=600)
    (orbit,), mu = (
        hpcrom.load(tmp_path).solve_all({"Gr": 28_900}, stable=True),
        np.array([28_900.0]),
    )
    checks = summary["validation"]["points"]
    assert worst(checks) < 1e-3 and share_estimated_well(checks) == 1
    # The fluid's momentum is zero at all times, so the walls bear the body force alone.
    assert [orbit.minima["weight"], orbit.maxima["weight"]] == pytest.approx(
        [8 * mu[0]] * 2, rel=1e-6
    )

    study = load_study(Path("cavity-orbit"), overrides)
    system = FullOrderSystem(build_problem(study, MPI.COMM_SELF))
    marched = march(system, disturbed(system, tmp_path, mu), mu, "ux", orbit.period, 110, 1e-3)
    expected = orbit.period, orbit.minima["ux"], orbit.maxima["ux"]
    assert (marched.period, marched.minimum, marched.maximum) == pytest.approx(expected, rel=1e-3)
