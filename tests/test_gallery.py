"""Each example gives its known value, and a model that is as accurate as it says."""

import runpy
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from accuracy import checked, random_points, share_estimated_well, worst
from commands import run_study
from dolfinx import fem
from ranks import on_ranks
from scipy import optimize

import hpcrom

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path):
    def model(study, *overrides):
        hpcrom.run(EXAMPLES / study, tmp_path, overrides=overrides)
        return hpcrom.load(tmp_path)

    return model


def critical(model, kind):
    found = [point for point in model.bifurcations if point["kind"] == kind]
    return sorted(next(iter(point["parameters"].values())) for point in found)


def assert_accurate(folder, points, tolerance=1e-5):
    checks = checked(folder, points)
    assert worst(checks) < tolerance
    assert worst(checks) < 1e-9 or share_estimated_well(checks) >= 0.8


def test_bratu_on_the_interval_has_the_exact_sheets(example, tmp_path):
    model = example("bratu/interval.toml")
    assert critical(model, "fold") == pytest.approx([3.513830719], abs=1e-6)
    for lam in (0.7, 2.0, 3.5):
        # u(1/2) = 2 log cosh(t / 4), for either root of t = sqrt(2 lambda) cosh(t / 4).
        def gap(t, lam=lam):
            return t - np.sqrt(2 * lam) * np.cosh(t / 4)

        roots = [optimize.brentq(gap, *ends) for ends in ((0, 4.7987), (4.7987, 30))]
        low, high = model.solve_all({"lambda": lam})
        centres = [low.outputs["centre"], high.outputs["centre"]]
        assert centres == pytest.approx(2 * np.log(np.cosh(np.array(roots) / 4)), rel=1e-5)
        assert (low.stable, high.stable) == (True, False)
        # The heat that is made leaves through the ends, where |u'| = t tanh(t / 4).
        assert high.outputs["heat"] == pytest.approx(2 * roots[1] * np.tanh(roots[1] / 4), rel=1e-5)
    assert_accurate(tmp_path, [{"lambda": lam} for lam in (0.61, 1.37, 2.9, 3.51)])


def test_the_upper_sheet_of_bratu_is_left_where_it_goes_to_infinity(example):
    model = example("bratu/interval.toml", "parameters.lambda=[0, 4]")
    ((low, _),) = model.ranges("main-2")
    assert 0 < low < 4e-3 and len(model.bifurcations) == 1
    # With t = 20 in the formula above.
    answer = model.solve({"lambda": 200 / np.cosh(5) ** 2}, "main-2")
    assert answer.outputs["centre"] == pytest.approx(2 * np.log(np.cosh(5)), rel=1e-5)


def test_bratu_on_the_square_with_two_ranks_to_a_solve(tmp_path):
    study, flags = EXAMPLES / "bratu/square.toml", ["--ranks-per-solve=2"]
    run_study(study, tmp_path, "mesh.refine=0.75", flags=flags, ranks=2)
    model = hpcrom.load(tmp_path)
    assert critical(model, "fold") == pytest.approx([6.808124423], abs=1e-5)
    assert [answer.stable for answer in model.solve_all({"lambda": 5})] == [True, False]
    assert_accurate(tmp_path, [{"lambda": lam} for lam in (2.3, 4.9, 6.7)])


def test_chafee_infante(example, tmp_path):
    model = example("chafee-infante/interval.toml")
    assert critical(model, "pitchfork") == pytest.approx((np.pi * np.arange(1, 4)) ** 2, abs=1e-4)
    assert len(model.solve_all({"lambda": 95})) == 7
    assert_accurate(tmp_path, random_points(model, 3))


def test_eight_branches_leave_the_double_point_of_the_square(example):
    model = example("chafee-infante/square.toml", "mesh.refine=0.5", "tolerance=1e-4")
    assert critical(model, "multiple") == pytest.approx([5 * np.pi**2], rel=1e-3)
    assert [len(model.solve_all({"lambda": lam})) for lam in (45, 55)] == [3, 11]


def test_a_branch_starts_from_a_double_point_between_simple_ones(example):
    start = "{ from = 'zero', sign = { off_centre = 1 }, bifurcation"
    branches = f"branches={{ zero = {{}}, double = {start} = 2 }}, simple = {start} = 3 }} }}"
    coarse = "mesh.refine=0.5", "tolerance=1e-3", "parameters.lambda=[10, 85]"
    model = example("chafee-infante/square.toml", branches, *coarse)
    starts = [model.ranges(name)[0][0] / np.pi**2 for name in ("double", "simple")]
    assert starts == pytest.approx([5, 8], rel=2e-3)


def test_brusselator(example):
    model = example("brusselator/brusselator.toml")
    assert critical(model, "hopf")[0] == pytest.approx(0.51302, abs=1e-5)
    assert [model.solve({"length": length}).stable for length in (0.5, 0.52)] == [True, False]


def test_swift_hohenberg(example, tmp_path):
    model = example("swift-hohenberg/swift-hohenberg.toml")
    for name, waves in (("four", 4), ("three", 3), ("five", 5)):
        onset = (1 - (2 * np.pi * waves / 25) ** 2) ** 2
        assert model.ranges(name)[0][0] == pytest.approx(onset, abs=1e-4)
    # Near its onset a pattern has the amplitude sqrt(4 (r - onset) / 3).
    answer = model.solve({"r": 0.01 + model.ranges("four")[0][0]}, "four")
    assert answer.stable and answer.outputs["crest"] == pytest.approx(np.sqrt(0.04 / 3), rel=1e-3)
    assert_accurate(tmp_path, random_points(model, 3))


def test_the_beam_buckles_at_eulers_load_into_the_elastica(example, tmp_path):
    model = example("beam/beam.toml")
    (load,) = critical(model, "pitchfork")
    assert load == pytest.approx(1, abs=3e-3)
    for branch in ("up", "down"):
        assert model.solve_many({"load": np.linspace(1.01, 1.2, 96)}, branch).exists.all()
    # The elastica whose end has turned by 60 degrees: 1.1517 loads, and 0.5932 lengths aside.
    answer = model.solve({"load": 1.1517 * load}, "up")
    assert answer.stable and answer.outputs["deflection"] == pytest.approx(0.5932 * 20, rel=5e-3)
    assert_accurate(tmp_path, random_points(model, 3))


def test_a_nearly_newtonian_carreau_jet(example, jet, tmp_path):
    viscosity = "fluid.viscosity='(1 + (5 * shear_rate)**2)**-1e-4 / (4 * Re)'"
    coarse = "mesh.refine=0.5", "tolerance=1e-3", "parameters.Re=[25, 40]", "clustering.count=1"
    model = example("carreau/carreau.toml", viscosity, *coarse)
    newtonian = critical(hpcrom.load(jet), "pitchfork")[0]
    assert critical(model, "pitchfork") == pytest.approx([newtonian], rel=1e-2)
    assert_accurate(tmp_path, [{"Re": 38.7}], 1e-3)


def test_the_pipe_has_the_flux_of_a_carreau_fluid(example):
    model, (r, w) = example("pipe/pipe.toml"), np.polynomial.legendre.leggauss(40)
    for drop in (0.02, 1.0, 15.0):
        # The stress is drop r / 8, which gives the shear rate; the flux is pi times its r^2 moment.
        squares = (drop * (r + 1) / 16) ** 2
        rates = np.sqrt(squares * (squares + np.sqrt(squares**2 + 4)) / 2)
        flux = np.pi * (w / 2) @ (rates * ((r + 1) / 2) ** 2)
        outputs = model.solve({"drop": drop}).outputs
        assert outputs == pytest.approx({"flux": flux, "drag": np.pi * drop}, rel=2e-5)


def test_the_epidemic_keeps_its_population(example):
    model = example("epidemic/epidemic.toml")
    assert critical(model, "transcritical")[0] == pytest.approx(0.5, abs=1e-7)
    assert model.solve({"contact": 1.25}, "endemic").outputs["cases"] == pytest.approx(3 * 1.2)


def against_own_solves(script, folder, branch, points):
    """The largest relative errors of the model's state and output, on the world's partition."""
    comm = MPI.COMM_WORLD
    solve, model, errors = runpy.run_path(str(script))["solve"], hpcrom.load(folder), []
    for value in points:
        exact, output = solve(comm, value)
        answer = model.solve(dict.fromkeys(model.parameters, value), branch)
        reduced = fem.Function(exact.function_space)
        hpcrom.assign(reduced, answer)
        distance, size = (
            comm.allreduce(np.abs(values).max(), MPI.MAX)
            for values in (reduced.x.array - exact.x.array, exact.x.array)
        )
        errors += [distance / size, abs(answer.outputs[model.outputs[0]] / output - 1)]
    return max(errors)


@pytest.mark.parametrize(("made", "used"), [(1, 2), (2, 1)])
def test_thermal_runaway_matches_its_scripts_own_solves(made, used, tmp_path):
    script = EXAMPLES / "runaway/runaway.py"
    run_study(script, tmp_path, flags=[f"--ranks-per-solve={made}"], ranks=made)
    assert on_ranks(used, against_own_solves, script, tmp_path, "main", [0.55, 1.0, 1.37]) < 1e-6
    answers = hpcrom.load(tmp_path).solve_all({"lam": 1})
    assert [answer.stable for answer in answers] == [True, False]


def test_the_lid_driven_cavity_matches_its_scripts_own_solves(tmp_path):
    script = EXAMPLES / "lid/lid.py"
    run_study(script, tmp_path, ranks=2)
    assert on_ranks(2, against_own_solves, script, tmp_path, "main", [17.0, 133.0, 290.0]) < 1e-6
    assert hpcrom.load(tmp_path).solve({"Re": 400}).stable
