"""The outputs of orbits over their period, from their values at equally spaced instants.

Between the instants an output is the trigonometric interpolant, as a function of the phase tau,
which runs from 0 to 2 pi. For a norm the interpolant is that of the square, which stays smooth
where the norm touches zero.
"""

from functools import cache

import numpy as np

from hpcrom.rom import fourier
from hpcrom.study.domain import Array, Mask

REFINEMENT = 16
"""Extremes are sought on a grid that is so many times finer than the instants."""


class Signals:
    """Several outputs of one orbit or, with leading axes (...), of many.

    An output is s f(tau), or s sqrt(f(tau)) if it is a norm, where f interpolates its `values`.

    Attributes:
        values: (..., outputs, instants), with an even number of instants.
        norms: (outputs,), which of the outputs are norms.
        scales: s, (..., outputs).
    """

    def __init__(self, values: Array, norms: Mask, scales: Array) -> None:
        self.values = values
        self.norms = norms
        self.scales = scales
        self._instants = values.shape[-1]
        self._harmonics = self._instants // 2 - 1
        self._coefficients = values @ fourier.analysis(self._harmonics, self._instants).T

    def at(self, tau: Array) -> Array:
        """The outputs at these phases, as (..., outputs, phases)."""
        return self._outputs(self._coefficients @ fourier.terms(self._harmonics, tau).T)

    def summary(self) -> tuple[Array, Array, Array]:
        """The means, the minima and the maxima of the outputs, each (..., outputs)."""
        fine = self._coefficients @ _fine_grid(self._instants)
        means = self._coefficients[..., 0] * self.scales
        if self.norms.any():
            means = np.where(self.norms, self._outputs(fine).mean(axis=-1), means)
        terms = fourier.terms(self._harmonics, self._phases_of_extremes(fine))
        extremes = self._outputs(_evaluated(terms, self._coefficients))
        return means, extremes.min(axis=-1), extremes.max(axis=-1)

    def slopes(self, changes: Array, scale_changes: Array) -> tuple[Array, Array, Array]:
        """The derivatives of the `summary`, from those of the `values` and of the `scales`.

        The phase of an extreme moves too, but that changes nothing, since f is level there.
        """
        of_coefficients = changes @ fourier.analysis(self._harmonics, self._instants).T

        def derivatives(terms: Array) -> Array:
            """Of the outputs, at the phases that have these Fourier terms."""
            unscaled = self._roots_of_norms(_evaluated(terms, self._coefficients))
            df = _evaluated(terms, of_coefficients)
            of_roots = 0.5 * df / np.where(unscaled, unscaled, np.inf)
            of_unscaled = np.where(self.norms[:, None], of_roots, df)
            return of_unscaled * self.scales[..., None] + unscaled * scale_changes[..., None]

        grid = _fine_grid(self._instants)
        phases = self._phases_of_extremes(self._coefficients @ grid)
        at_extremes = derivatives(fourier.terms(self._harmonics, phases))
        at_least, at_greatest = np.moveaxis(at_extremes, -1, 0)
        positive = self.scales >= 0  # A negative scale makes the least f the maximum.
        of_minima = np.where(positive, at_least, at_greatest)
        of_maxima = np.where(positive, at_greatest, at_least)
        return derivatives(grid.T).mean(axis=-1), of_minima, of_maxima

    def _phases_of_extremes(self, fine: Array) -> Array:
        """The phases of the least and of the greatest f, as (..., outputs, 2).

        `fine` holds f on the fine grid. Its extremes are moved to those of the parabola that has
        the same two derivatives there, but by one spacing at most.
        """
        places = np.stack([fine.argmin(axis=-1), fine.argmax(axis=-1)], -1)
        spacing = 2 * np.pi / fine.shape[-1]
        first, second = _evaluated(_fine_derivatives(self._instants)[:, places], self._coefficients)
        steps = first / np.where(second, second, np.inf)
        return np.asarray(spacing * places - steps.clip(-spacing, spacing))

    def _outputs(self, f: Array) -> Array:
        """From f to the outputs, both (..., outputs, phases)."""
        return self._roots_of_norms(f) * self.scales[..., None]

    def _roots_of_norms(self, f: Array) -> Array:
        """The same without the scales."""
        if not self.norms.any():
            return f
        return np.where(self.norms[:, None], np.sqrt(np.maximum(f, 0)), f)


def _evaluated(terms: Array, coefficients: Array) -> Array:
    """Fourier series (..., coefficients) at phases with the terms (..., phases, coefficients)."""
    return np.asarray((terms @ coefficients[..., None])[..., 0])


@cache
def _fine_grid(instants: int) -> Array:
    """From the coefficients to the values on the fine grid: (coefficients, phases)."""
    return np.ascontiguousarray(fourier.synthesis(instants // 2 - 1, REFINEMENT * instants).T)


@cache
def _fine_derivatives(instants: int) -> Array:
    """From the coefficients to the first two derivatives there: (2, phases, coefficients)."""
    derivative = fourier.derivative(instants // 2 - 1)
    first = _fine_grid(instants).T @ derivative
    return np.array([first, first @ derivative])
