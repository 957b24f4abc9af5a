"""Whole runs in several parameters, on problems whose critical surfaces are known."""

import json

import numpy as np
import pytest
from commands import run_study
from strips import run_strip, strip

import hpcrom

TEN = [f"k{i}" for i in range(1, 10)]


def growth(point):
    """Of the uniform mode, which diffusion leaves alone, in the problem `ten`."""
    return point["p"] - sum(0.05 * i * point[name] for i, name in enumerate(TEN, 1)) - 0.2


@pytest.fixture(scope="module")
def cusp(tmp_path_factory):
    """u_t = u_xx + (p - q / 5) + (q - 0.37) u - u^3 with insulated ends. Its states are uniform."""
    terms = (
        '(1, stiffness(u, tu)), ("q / 5 - p", tu), ("0.37 - q", u * tu), (1, u * w * tu), '
        "(1, (w - u * u) * tw)"
    )
    more = "parameters.q=[-0.5, 1.2]", "tolerance=1e-5", "stability.search=near"
    folder, ends = tmp_path_factory.mktemp("cusp"), {"u": None, "w": None}
    return run_strip(folder, ends, terms, (-1, 1.2), *more, constraints=["w"], cells=3)


@pytest.mark.slow
def test_a_cusp_lies_where_it_should(cusp):
    summary, model = cusp
    inside, outside = 1.0, 0.0
    for _ in range(25):
        q = (inside + outside) / 2
        inside, outside = (q, outside) if model.critical({"q": q}) else (inside, q)
    places = [found["parameters"]["p"] for found in model.critical({"q": inside})]
    assert (inside, *places) == pytest.approx((0.37, 0.074, 0.074), abs=1e-3)
    folds = model.critical({"p": 0.3})
    assert [found["kind"] for found in folds] == ["fold"]
    q = folds[0]["parameters"]["q"]
    assert abs(0.3 - q / 5) == pytest.approx(2 * ((q - 0.37) / 3) ** 1.5, abs=1e-4)
    assert not summary["failed_samples"]


@pytest.mark.slow
def test_around_a_cusp_each_root_is_an_answer(cusp):
    for p, q in np.random.default_rng(0).uniform([-0.3, 0], [0.6, 1.2], (200, 2)):
        roots = np.roots([-1, 0, q - 0.37, p - q / 5])
        if np.abs(roots - np.roll(roots, 1)).min() > 0.05:
            roots = np.sort(roots[np.abs(roots.imag) < 1e-9].real)
            answers = sorted(cusp[1].solve_all({"p": p, "q": q}), key=lambda a: a.outputs["u"])
            assert [answer.outputs["u"] for answer in answers] == pytest.approx(roots, abs=1e-5)
            assert [answer.stable for answer in answers] == list(3 * roots**2 > q - 0.37)


@pytest.mark.slow
def test_ten_parameters(tmp_path):
    """The logistic equation u_t = u_xx + (growth + a tilt along x) u - u^2, with insulated ends."""
    loss = " + ".join(f"{0.05 * i} * {name}" for i, name in enumerate(TEN, 1))
    terms = f'(1, stiffness(u, tu)), ("0.2 + {loss} - p", u * tu), (1, u * u * tu), '
    terms += '("k1 * k2", (x - 0.5) * u * u * tu), ("k9", cos(2 * pi * x) * u * u * tu / 2)'
    branches = "branches={zero = {start = 0}, alive = {from = 'zero', sign = {u = 1}}}"
    more = [f"parameters.{name}=[0, 1]" for name in TEN] + ["tolerance=1e-4", "sampling={}"]
    summary, model = run_strip(
        tmp_path, {"u": None}, terms, (0, 4), *more, branches, "stability.search=near"
    )
    rng = np.random.default_rng(1)
    points = [{n: rng.uniform(*span) for n, span in model.parameters.items()} for _ in range(20)]
    for point in points:
        (found,) = model.critical({name: point[name] for name in TEN})
        assert (found["kind"], growth(found["parameters"])) == (
            "transcritical",
            pytest.approx(0, abs=1e-4),
        )
        assert model.solve(point, "zero").stable == (growth(point) < 0)
    assert max(check["error"] for check in hpcrom.validate(tmp_path / "out", points)) < 1e-4
    assert summary["warnings"] == []
    assert len(hpcrom.sweep(model).curves) <= 6


def test_a_pitchfork_is_placed_between_the_slices(tmp_path):
    """u_t = u_xx + (p - q^2) u - u^3 with insulated ends."""
    terms = '(1, stiffness(u, tu) + u**3 * tu), ("q**2 - p", u * tu)'
    branches = "branches={zero = {}, arm = {from = 'zero', sign = {u = 1}}}"
    more = "parameters.q=[0, 0.8]", "sampling.lines=3", branches
    _, model = run_strip(tmp_path, {"u": None}, terms, (-1, 1), *more, cells=3)
    beside = {"p": [0.0899, 0.0901], "q": 0.3}
    assert model.solve_many(beside, "arm").exists.tolist() == [False, True]
    assert model.solve_many(beside, "zero").stable.tolist() == [True, False]


@pytest.mark.slow
def test_beside_a_barely_unfolded_pitchfork_all_three_states_are_found(tmp_path):
    """u_t = u_xx + (p - q / 2) v - v^3 + 1e-8, where v = u - w, and w settles at 2 + p."""
    terms = (
        '(1, stiffness(u, tu) + (u - w)**3 * tu), ("q / 2 - p", (u - w) * tu), (-1e-8, tu), '
        '(1, stiffness(w, tw) + 5 * w * tw), ("-5 * (2 + p)", tw)'
    )
    more = "parameters.q=[0, 1]", "branches.discover=true", "stability.search=near"
    _, model = run_strip(tmp_path, {"u": None, "w": None}, terms, (-0.5, 1), *more, cells=2)
    for q, growth in np.random.default_rng(0).uniform([0, 1.5e-3], [1, 5e-3], (200, 2)):
        answers = model.solve_all({"p": q / 2 + growth, "q": q})
        states = sorted(answer.outputs["u"] - answer.outputs["w"] for answer in answers)
        assert states == pytest.approx([-(growth**0.5), 0, growth**0.5], abs=1e-4)


def test_thirteen_parameters_are_refused(tmp_path):
    more = [f"parameters.k{i}=[0, 1]" for i in range(12)]
    with pytest.raises(hpcrom.InputError, match="12"):
        run_strip(tmp_path, {"u": 0}, "(1, stiffness(u, tu))", (0, 1), *more)


@pytest.mark.slow
def test_greedy_batches_have_their_size_on_any_ranks(tmp_path):
    terms = '("1 / q", stiffness(u, tu)), ("-p", tu), ("r", x * u * u * tu), (1, u * u * tu)'
    more = "parameters.q=[1, 30]", "parameters.r=[0, 9]", "tolerance=1e-8", "basis.max_size=9"
    settings = *more, "sampling={batch = 7, max_rounds = 2, count = 6}", "stability.search=near"
    study, points = strip(tmp_path, {"u": 0}, terms, (1, 9))["study"], []
    for ranks in (1, 2):
        run_study(study, tmp_path / str(ranks), *settings, ranks=ranks)
        points.append(hpcrom.load(tmp_path / str(ranks)).data.snapshots)
    assert np.array_equal(points[0].points, points[1].points)
    assert np.count_nonzero(points[0].slices < 0) == 6 + 2 * 7


def test_critical_along_either_parameter(two_parameters, call):
    """The flow depends on speed / nu alone."""
    model = hpcrom.load(two_parameters)
    listed = model.bifurcations[0]
    ratio = listed["parameters"]["nu"] / listed["parameters"]["speed"]
    for held, expected in (
        ("speed=0.87", (0.87 * ratio, 0.87)),
        ("nu=0.008", (0.008, 0.008 / ratio)),
    ):
        (found,) = json.loads(call("critical", two_parameters, "--at", held, "--json").out)
        assert found.keys() == listed.keys()
        assert (found["kind"], found["branch"]) == ("pitchfork", "symmetric")
        assert tuple(found["parameters"].values()) == pytest.approx(expected, rel=1e-4)
    assert "pitchfork" in call("critical", two_parameters, "--at", "speed=1").out
    assert "no critical point" in call("critical", two_parameters, "--at", "nu=0.015").out
    ((_, end),) = model.ranges("lower", {"speed": 0.87})
    assert model.critical({"speed": 0.87})[0]["parameters"]["nu"] == pytest.approx(end, rel=1e-12)


def test_with_one_parameter_the_critical_points_are_those_listed(jet, call):
    assert json.loads(call("critical", jet, "--json").out) == hpcrom.load(jet).bifurcations


@pytest.mark.parametrize(
    ("at", "error", "words"),
    [
        ({}, hpcrom.InputError, "2 have none"),
        ({"nu": 0.01, "speed": 1}, hpcrom.InputError, "all have one"),
        ({"sped": 1}, hpcrom.InputError, "speed"),
        ({"speed": float("nan")}, hpcrom.InputError, "finite"),
        ([1.0], hpcrom.InputError, "by name"),
        ({"speed": 2}, hpcrom.OutOfRangeError, "^speed=2 lies outside"),
    ],
)
def test_critical_refuses(two_parameters, at, error, words):
    with pytest.raises(error, match=words):
        hpcrom.load(two_parameters).critical(at)
