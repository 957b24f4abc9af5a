"""Scalar outputs of periodic orbits over their period, from values at N equally spaced instants.

The values define a trigonometric polynomial f of the phase tau, which runs from 0 to 2 pi. f is
their discrete Fourier series with N / 2 - 1 harmonics, so it interpolates them except for the
Nyquist harmonic, which is dropped. Its coefficients multiply the "terms" 1, cos tau, sin tau, cos 2
tau, and so on. For an output that is a norm, the values and f are those of its square, which stays
smooth where the norm touches zero.
"""

from functools import cache

import numpy as np

from hpcrom.rom import fourier
from hpcrom.study.domain import Array, Mask

REFINEMENT = 16
"""Extremes are sought on a grid that is so many times finer than the instants."""


class Signals:
    """Several outputs of one orbit or, with leading axes (...), of many.

    An output is s f(tau), or s sqrt(f(tau)) if it is a norm, where f comes from its `values`.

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
        """Return the means, the minima and the maxima over the period, each (..., outputs).

        The mean is s times the constant coefficient of f. For a norm it is the average of s sqrt(f)
        over the fine grid. The extremes are the outputs at the `_phases_of_extremes`.
        """
        fine = self._coefficients @ _fine_grid(self._instants)
        means = self._coefficients[..., 0] * self.scales
        if self.norms.any():
            means = np.where(self.norms, self._outputs(fine).mean(axis=-1), means)
        terms = fourier.terms(self._harmonics, self._phases_of_extremes(fine))
        extremes = self._outputs(_evaluated(terms, self._coefficients))
        return means, extremes.min(axis=-1), extremes.max(axis=-1)

    def slopes(self, changes: Array, scale_changes: Array) -> tuple[Array, Array, Array]:
        """Return the derivatives of the means, minima and maxima along one direction.

        `changes` and `scale_changes` are the derivatives of `values` and of `scales`, in their
        shapes. Each result is (..., outputs). At a given phase an output changes by s df + f ds. A
        norm changes by s df / (2 sqrt(f)) + sqrt(f) ds, or by zero where f <= 0. This is averaged
        over the fine grid for the mean, and evaluated at the phases of the extremes. Those phases
        move too, but that has no effect to first order, since df / dtau = 0 there.
        """
        of_coefficients = changes @ fourier.analysis(self._harmonics, self._instants).T

        def derivatives(terms: Array) -> Array:
            """Return the outputs' derivatives at the phases that have these Fourier terms."""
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
        """Return the phases of the least and of the greatest f, as (..., outputs, 2).

        `fine` holds f on the fine grid. Its extreme entries are improved by one Newton step for
        df / dtau = 0, which is limited to one spacing of the grid.
        """
        places = np.stack([fine.argmin(axis=-1), fine.argmax(axis=-1)], -1)
        spacing = 2 * np.pi / fine.shape[-1]
        first, second = _evaluated(_fine_derivatives(self._instants)[:, places], self._coefficients)
        steps = first / np.where(second, second, np.inf)
        return np.asarray(spacing * places - steps.clip(-spacing, spacing))

    def _outputs(self, f: Array) -> Array:
        """Return s f, or s sqrt(max(f, 0)) for a norm. f is (..., outputs, phases)."""
        return self._roots_of_norms(f) * self.scales[..., None]

    def _roots_of_norms(self, f: Array) -> Array:
        """Return f, with sqrt(max(f, 0)) in the rows of the outputs that are norms."""
        if not self.norms.any():
            return f
        return np.where(self.norms[:, None], np.sqrt(np.maximum(f, 0)), f)


def _evaluated(terms: Array, coefficients: Array) -> Array:
    """Sum Fourier series, (..., coefficients), at several phases, and return (..., phases).

    `terms`, (..., phases, coefficients), holds the cosines and sines at those phases.
    """
    return np.asarray((terms @ coefficients[..., None])[..., 0])


@cache
def _fine_grid(instants: int) -> Array:
    """Return the matrix (coefficients, phases) that evaluates f on the fine grid.

    That grid has `REFINEMENT` * `instants` equally spaced phases.
    """
    return np.ascontiguousarray(fourier.synthesis(instants // 2 - 1, REFINEMENT * instants).T)


@cache
def _fine_derivatives(instants: int) -> Array:
    """Return the matrices (2, phases, coefficients) that give f' and f'' on the fine grid."""
    derivative = fourier.derivative(instants // 2 - 1)
    first = _fine_grid(instants).T @ derivative
    return np.array([first, first @ derivative])
