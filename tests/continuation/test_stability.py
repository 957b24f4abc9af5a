"""No unstable state is called stable, with either search. All critical values here are exact."""

import numpy as np
import pytest
from commands import run_study
from strips import critical_points, run_strip, strip

import hpcrom

SEARCHES = pytest.mark.parametrize("search", ["wide", "near"])
# The pair a, b oscillates; c is slow, and has all the rates that are nearest to zero.
THREE = dict.fromkeys("abc", 0)


def oscillator(frequency, gain):
    """`gain` has the terms that add to the growth rate of the pair, which is -pi^2 without."""
    turning = f"{frequency} * (b * ta - a * tb)"
    return f"(1, stiffness(a, ta) + stiffness(b, tb) + stiffness(c, tc) / 50 + {turning}), {gain}"


def stability(model, *values):
    return [model.solve({"p": value}, "main").stable for value in values]


@SEARCHES
@pytest.mark.parametrize(
    "growth",
    [
        '("(p - 61)**2 - 0.09 - pi**2", u * tu)',
        '("p**2", u * tu), ("-122 * p", u * tu), (3721 - 0.09 - pi**2, u * tu)',
    ],
    ids=["one coefficient", "monotonic coefficients"],
)
def test_a_narrow_window_of_instability(tmp_path, search, growth):
    terms = f"(1, stiffness(u, tu) + u**2 * tu), {growth}"
    summary, model = run_strip(
        tmp_path, {"u": 0}, terms, (0, 100), f"stability.search={search}", cells=24
    )
    assert critical_points(summary) == (
        ["transcritical"] * 2,
        pytest.approx([60.7, 61.3], abs=1e-4),
    )
    assert stability(model, 60.6, 60.8, 61.2, 61.4) == [True, False, False, True]


@pytest.mark.slow
@SEARCHES
@pytest.mark.parametrize("frequency", [3, 4e3, 1e6])
def test_a_hopf_point_at_any_frequency(tmp_path, search, frequency):
    terms = oscillator(frequency, '("-p", a * ta + b * tb)')
    summary, model = run_strip(tmp_path, THREE, terms, (1, 14), f"stability.search={search}")
    assert critical_points(summary) == (["hopf"], [pytest.approx(np.pi**2, rel=1e-4)])
    assert summary["bifurcations"][0]["frequency"] == pytest.approx(frequency / (2 * np.pi))
    assert stability(model, 9.8, 9.9) == [True, False]


@pytest.mark.slow
@SEARCHES
@pytest.mark.parametrize("frequency", [60, 5e3])
def test_a_window_of_oscillation_that_the_state_opens(tmp_path, search, frequency):
    """The uniform fields g = p and h = g^2 give the growth rate 1 - (p - 13)^2."""
    gain = """(1, (h - 26 * g + 168 - pi**2) * (a * ta + b * tb)),
        (1e3, g * tg + (h - g**2) * th), ("-1e3 * p", tg)"""
    ends, terms = THREE | {"g": None, "h": None}, oscillator(frequency, gain)
    summary, model = run_strip(tmp_path, ends, terms, (2, 30), f"stability.search={search}")
    assert critical_points(summary) == (["hopf"] * 2, pytest.approx([12, 14], abs=1e-3))
    assert stability(model, 11.9, 13, 14.1) == [True, False, True]


@SEARCHES
def test_a_fast_field_that_grows(tmp_path, search):
    terms = '(1, stiffness(u, tu) + stiffness(w, tw) * 1e5 - 1e6 * w * tw - tu), ("p", u * tu)'
    summary, model = run_strip(
        tmp_path, {"u": 0, "w": 0}, terms, (1, 2), f"stability.search={search}"
    )
    assert stability(model, 1, 1.5, 2) == [False] * 3
    assert summary["warnings"] == ["no stable state was found for p 1 to 2"]


@pytest.mark.slow
def test_the_near_search_on_lines_that_are_not_checked_first(tmp_path):
    terms = oscillator(2e3, '("-p * q", a * ta + b * tb)')
    more = "parameters.q=[1, 2]", "stability.search=near", "sampling.count=5"
    summary, _ = run_strip(tmp_path, THREE, terms, (1, 12), *more)
    products = [np.prod(list(found["parameters"].values())) for found in summary["bifurcations"]]
    assert products == pytest.approx([np.pi**2] * 5, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("height", [1.002, 1.0001])
def test_close_simple_points_are_told_apart(tmp_path, height):
    """On a rectangle the modes (1, 2) and (2, 1) bifurcate 3 pi^2 (1 - height^-2) apart."""
    mesh = [f"mesh.y.edges=[0, {height}]", "mesh.cell='quadrilateral'", "mesh.refine=0.5"]
    study = [*mesh, "boundary.sides.where='1'", "parameters.lambda=[45, 52]", "sampling.count=5"]
    discover = "branches={discover = true, max_searches = 0}"
    summary = hpcrom.run("logistic", tmp_path, overrides=[*study, discover])
    found = [b for b in summary["bifurcations"] if b["branch"] == "main"]
    assert [b["kind"] for b in found] == ["pitchfork"] * 2
    first, second = sorted(b["parameters"]["lambda"] for b in found)
    assert second - first == pytest.approx(3 * np.pi**2 * (1 - height**-2), rel=1e-2)
    places = [
        (b["kind"], round(b["parameters"]["lambda"], 5), b["branch"])
        for b in summary["bifurcations"]
    ]
    assert len(set(places)) == len(places)
    assert len(hpcrom.load(tmp_path).solve_all({"lambda": 51})) >= 5


@pytest.mark.slow
def test_a_neutral_mode_leaves_stability_open(tmp_path):
    terms = '(1, stiffness(c, tc) + b * ta - a * tb), ("-p", tc)'
    summary, model = run_strip(tmp_path, {"a": None, "b": None, "c": 0}, terms, (1, 2), cells=3)
    assert stability(model, 1, 1.5, 2) == [None] * 3
    assert any("`stable` is null" in warning for warning in summary["warnings"])


@pytest.mark.slow
def test_two_ranks_to_a_solve_find_the_same_hopf_point(tmp_path):
    terms = oscillator(4e3, '("-p", a * ta + b * tb)')
    study = strip(tmp_path, THREE, terms, (1, 14))
    flags = ["--ranks-per-solve", 2]
    summary = run_study(
        study["study"], study["folder"], "stability.search=near", flags=flags, ranks=2
    )
    assert critical_points(summary) == (["hopf"], [pytest.approx(np.pi**2, rel=1e-4)])
