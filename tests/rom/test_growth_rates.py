"""The rates and the modes of -lap u = lambda u - u^2 on the unit square.

At u = 0 the modes are sin(i pi x) sin(j pi y), with the rates lambda - (i^2 + j^2) pi^2.
"""

import numpy as np
import pytest

import hpcrom
from hpcrom.rom.stability.eigenproblem import Eigenpairs

EIGENVALUES = np.pi**2 * np.array([2, 5, 5, 8])


@pytest.fixture(scope="module")
def model(logistic):
    return hpcrom.load(logistic)


@pytest.mark.parametrize("value", [6.0, 19.0, 21.0, 39.0])
def test_the_rates_of_the_zero_state(model, value):
    answer = model.solve({"lambda": value}, "zero", rates=True)
    real, imaginary = np.array(answer.growth_rates)[:4].T
    # The mesh has an error of its own.
    np.testing.assert_allclose(value - real, EIGENVALUES, rtol=2e-4)
    np.testing.assert_allclose(imaginary, 0, atol=1e-3)
    assert answer.stable == (real[0] < 0)


def test_the_leading_mode_of_the_zero_state(model):
    mode = model.solve({"lambda": 12}, "zero").mode()["u"]
    x, y = model.nodes("u").T[:2]
    np.testing.assert_allclose(mode.ravel(), np.sin(np.pi * x) * np.sin(np.pi * y), atol=1e-3)


def test_the_branches_exchange_their_leading_rates_at_the_crossing(model):
    point = {"lambda": EIGENVALUES[0] + 0.05}
    zero = model.solve(point, "zero", rates=True)
    positive = model.solve(point, "positive", rates=True)
    assert positive.growth_rates[0][0] == pytest.approx(-zero.growth_rates[0][0], rel=1e-2)


def test_a_batch_has_the_rates_of_single_queries(model):
    values = [22.0, 30.0, 38.0]
    batch = model.solve_many({"lambda": values}, "positive", rates=True)
    for value, rates in zip(values, batch.growth_rates, strict=True):
        single = model.solve({"lambda": value}, "positive", rates=True)
        np.testing.assert_allclose(rates[0], single.growth_rates[0], atol=1e-6)


def test_validation_holds_the_leading_rate_against_the_full_model(logistic):
    checks = hpcrom.validate(logistic, [{"lambda": 9.3}, {"lambda": 33.1}])
    assert len(checks) == 4
    for check in checks:
        assert check["stable"] == check["full_stable"]
        assert check["rate_error"] < 1e-3
        assert check["rate_error"] < 10 * check["growth_rate_errors"][0] + 1e-7


@pytest.mark.parametrize(
    ("rates", "errors", "expected"),
    [
        ([-1, -2], [0.1, 0.1], True),
        ([1, -2], [0.1, 5.0], False),
        ([-0.05, -2], [0.1, 0.1], None),
        ([-1, -1.1 + 20j], [0.1, 2.0], None),
        ([-1, -5 + 5j], [0.1, 6.0], True),  # The bases only roughly hold the second mode.
        ([np.nan, np.nan], [np.nan, np.nan], None),
    ],
)
def test_stability_is_only_settled_beyond_the_errors(rates, errors, expected):
    (stable,), (known,) = Eigenpairs(np.array([rates], complex), np.array([errors])).stability()
    assert (bool(stable) if known else None) is expected
