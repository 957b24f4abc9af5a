"""Trigonometric polynomials and their extremes, against closed forms."""

import numpy as np
import pytest

from hpcrom.rom import fourier
from hpcrom.rom.signals import Signals

TAU = fourier.phases(fourier.instants(5))


def test_the_square_of_a_polynomial_has_no_alias():
    coefficients = np.random.default_rng(0).normal(size=11)
    coarse, fine = (
        fourier.analysis(5, count) @ (fourier.synthesis(5, count) @ coefficients) ** 2
        for count in (len(TAU), 200)
    )
    assert coarse == pytest.approx(fine, abs=1e-12)
    assert fine[0] == pytest.approx(fourier.shares(5) @ coefficients**2)


def test_a_shift_and_a_derivative():
    coefficients = fourier.analysis(5, len(TAU)) @ np.sin(3 * TAU + 1)
    assert fourier.terms(5, 0.4) @ fourier.shifted(coefficients, 0.3) == pytest.approx(np.sin(3.1))
    assert fourier.terms(5, 0.4) @ fourier.derivative(5) @ coefficients == pytest.approx(
        3 * np.cos(2.2)
    )


def signals(size, scale):
    """cos t + cos 2 t / 2, a norm that stays positive, and one that touches zero."""
    t = TAU + 0.123
    values = [
        size * (np.cos(t) + np.cos(2 * t) / 2),
        (2 + size * np.cos(t)) ** 2,
        (size * np.sin(t)) ** 2,
    ]
    return Signals(np.array(values), np.array([False, True, True]), np.full(3, scale))


@pytest.mark.parametrize("scale", [3.0, -3.0])
def test_means_and_extremes_lie_between_the_instants(scale):
    means, *extremes = signals(1, scale).summary()
    assert means / scale == pytest.approx([0, 2, 2 / np.pi], abs=1e-4)
    low, high = np.array(extremes)[:: int(np.sign(scale))] / scale
    assert low == pytest.approx([-0.75, 1, 0], abs=1e-5) and high == pytest.approx(
        [1.5, 3, 1], abs=1e-8
    )


@pytest.mark.parametrize("scale", [3.0, -3.0])
def test_slopes_match_differences(scale):
    h = 1e-5
    ahead, behind = signals(1 + h, scale + 2 * h), signals(1 - h, scale - 2 * h)
    slopes = signals(1, scale).slopes((ahead.values - behind.values) / (2 * h), np.full(3, 2.0))
    expected = (np.array(ahead.summary()) - behind.summary()) / (2 * h)
    assert np.array(slopes)[:, :2] == pytest.approx(expected[:, :2], abs=1e-6)
