"""The outputs of orbits over their period, from their values at equally spaced instants.

Between the instants an output is the trigonometric interpolant. For a norm that is taken of the
square, which stays smooth where the norm touches zero.
"""

from functools import cache

import numpy as np

from hpcrom.rom import fourier
from hpcrom.study.domain import Array, Mask

FINER = 16
"""Extremes are sought on a grid that is so many times finer, and then by a step of Newton's."""


class Signals:
    """`values` are (..., outputs, instants): those of an output, or the squares of one in `norms`.

    The `scales`, (..., outputs), multiply the outputs.
    """

    def __init__(self, values: Array, norms: Mask, scales: Array) -> None:
        self.values, self.norms, self.scales = values, norms, scales
        self._count = values.shape[-1]
        self._harmonics = self._count // 2 - 1
        self._coefficients = values @ fourier.analysis(self._harmonics, self._count).T

    def at(self, tau: Array) -> Array:
        """(..., outputs, phases)."""
        return self._outputs(self._coefficients @ fourier.terms(self._harmonics, tau).T)

    def summary(self) -> tuple[Array, Array, Array]:
        """The means, the minima and the maxima, each (..., outputs)."""
        fine = self._coefficients @ _fine(self._count)
        means = self._coefficients[..., 0] * self.scales
        if self.norms.any():
            means = np.where(self.norms, self._outputs(fine).mean(axis=-1), means)
        terms = fourier.terms(self._harmonics, self._turning_points(fine))
        extremes = self._outputs((terms @ self._coefficients[..., None])[..., 0])
        return means, extremes.min(axis=-1), extremes.max(axis=-1)

    def slopes(self, changes: Array, scale_changes: Array) -> tuple[Array, Array, Array]:
        """Those of the `summary`, for such changes in the values and in the scales.

        The phase of an extreme moves too, but the signal is level there.
        """
        moves = changes @ fourier.analysis(self._harmonics, self._count).T
        plain = Signals(self.values, self.norms, np.ones_like(self.scales))

        def along(terms: Array) -> Array:
            values, slopes = (
                (terms @ part[..., None])[..., 0] for part in (self._coefficients, moves)
            )
            sizes = plain._outputs(values)
            slopes = np.where(
                self.norms[:, None], 0.5 * slopes / np.where(sizes, sizes, np.inf), slopes
            )
            return np.asarray(slopes * self.scales[..., None] + sizes * scale_changes[..., None])

        turning = self._turning_points(self._coefficients @ _fine(self._count))
        low, high = np.moveaxis(along(fourier.terms(self._harmonics, turning)), -1, 0)
        means, upright = along(_fine(self._count).T).mean(axis=-1), self.scales >= 0
        return means, np.where(upright, low, high), np.where(upright, high, low)

    def _turning_points(self, fine: Array) -> Array:
        """(..., outputs, 2): the phases of the least and the greatest value."""
        places = np.stack([fine.argmin(axis=-1), fine.argmax(axis=-1)], -1)
        spacing = 2 * np.pi / fine.shape[-1]
        rows = _derivatives(self._count)[:, places]
        first, second = (rows @ self._coefficients[..., None])[..., 0]
        steps = first / np.where(second, second, np.inf)
        return np.asarray(spacing * places - steps.clip(-spacing, spacing))

    def _outputs(self, values: Array) -> Array:
        if self.norms.any():
            values = np.where(self.norms[:, None], np.sqrt(np.maximum(values, 0)), values)
        return values * self.scales[..., None]


@cache
def _fine(count: int) -> Array:
    """From the coefficients to the values on the finer grid: (coefficients, phases)."""
    return np.ascontiguousarray(fourier.synthesis(count // 2 - 1, FINER * count).T)


@cache
def _derivatives(count: int) -> Array:
    """(2, phases, coefficients): the same for the first and the second derivative."""
    derivative = fourier.derivative(count // 2 - 1)
    first = _fine(count).T @ derivative
    return np.array([first, first @ derivative])
