"""The grid that resolves the coefficients, however narrow their features are."""

import numpy as np
import pytest

from hpcrom.study.domain import Domain, Parameter
from hpcrom.study.features import features, resolving_grid
from hpcrom.symbolic.expressions import Expression

BUMPS = [
    "exp(-(a - 3000)**2)",
    "1 / (1 + (a - 3000)**2)",
    "1 / (a * a - 6000 * a + 9000001)",
    "1 / cosh(a - 3000)**2",
    "max(0, 1 - abs(a - 3000))",
    "tanh(a - 2999) - tanh(a - 3001)",
]
SCALES = [
    Parameter("a", 0, 1e6),
    Parameter("a", -1e12, 1e12),
    Parameter("a", -1e6, 3002),
    Parameter("a", 1, 1e9, log=True),
    Parameter("a", 0, 1e6, focus=(7e5, 1)),
]


def line(text, low, high):
    return Domain((Parameter("a", low, high),)), [Expression.parse(text)], 0


@pytest.mark.parametrize("parameter", SCALES)
@pytest.mark.parametrize("text", BUMPS)
def test_a_bump_is_resolved_even_on_a_large_trend(text, parameter):
    bump = Expression.parse(text)
    grid = resolving_grid(Domain((parameter,)), [bump + Expression.parse("1e3 * a")], 0)
    assert grid[0] == 0 and grid[-1] == 1 and (np.diff(grid) > 0).all() and len(grid) < 1000
    places = parameter.from_scaled(grid)
    a = np.linspace(2990, 3002, 500)
    exact = bump({"a": a})
    assert np.abs(np.interp(a, places, bump({"a": places})) - exact).max() < exact.max() / 8


@pytest.mark.parametrize("text", ["2", "a", "1 / a", "a**2 - 3 * a", "(1 / a) * a", "sqrt(a)"])
def test_a_smooth_coefficient_takes_a_few_dozen_points(text):
    assert len(resolving_grid(*line(text, 5, 100))) < 60


@pytest.mark.parametrize("text", ["1 / a", "log(a)", "sign(a - 0.5)", "a > 0.3", "1 / (a - 0.3)"])
def test_a_pole_or_a_jump_is_enclosed_but_is_no_narrow_feature(text):
    assert np.diff(resolving_grid(*line(text, 0, 1))).min() < 1e-14
    assert (np.diff(features(*line(text, 0, 1))) > 0.1).all()


def test_the_span_between_two_jumps_is_a_feature():
    (span,) = features(*line("3000 < a and a < 3001", 0, 1e6))
    assert 1e6 * span == pytest.approx([3000, 3001])


@pytest.mark.parametrize("text", ["sin(1e9 * a)", "2 * (sin(a)**2 + cos(a)**2 - 1)"])
def test_noise_hides_no_bump_and_ends_the_refinement(text):
    grid = resolving_grid(*line(f"{text} + exp(-(1e8 * (a - 0.3))**2)", 0, 1))
    assert len(grid) < 10_000 and np.abs(grid - 0.3).min() < 1e-8


def test_units_and_offsets_do_not_change_the_grid():
    plain = resolving_grid(*line("exp(-(a - 3000)**2)", 0, 1e6))
    other = resolving_grid(*line("7 + 1e-9 * exp(-(1e3 * (a - 53))**2)", 50, 1050))
    assert np.array_equal(plain, other)


def test_a_spot_shows_on_each_axis_of_the_box_and_on_the_lines_through_it():
    domain = Domain(tuple(Parameter(name, 0, 1e4) for name in "abc"))
    spot = [Expression.parse("1 / (1 + (a - 30)**2 + (b - 5100)**2 + (c - 9990)**2)")]
    for axis, centre in enumerate([30, 5100, 9990]):
        assert (np.abs(1e4 * resolving_grid(domain, spot, axis) - centre) < 2).sum() > 10
    assert np.diff(resolving_grid(domain, spot, 1, [0.003, 0.999])).min() < 1e-4
    assert len(resolving_grid(domain, spot, 1, [0.9, 0.1])) < 60
