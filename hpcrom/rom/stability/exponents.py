"""The growth rates of periodic orbits, which are their Floquet exponents.

No reduced eigenproblem gives these. Continuation has computed them with the full model at each of
its orbits, and an answer interpolates those values: the leading exponent by itself, then the
second, and so on. The error is estimated by leaving data out.
"""

from dataclasses import dataclass

import numpy as np

from hpcrom.rom.stability.eigenproblem import Eigenpairs
from hpcrom.study.domain import Array, Mask

_NEIGHBOURS = 4
"""On each slice, the polynomial passes through so many orbits."""
_SLICES_PER_PARAMETER = 2
"""An answer takes the nearest slice, and so many more for each further parameter."""
_LEAST_ERROR = 1e-4
"""The full model's exponents are good to about this share of their size."""
_ZERO_AT_END = 0.05
"""The exponent at the end of a slice counts as zero below this share of the one beside it."""


@dataclass(frozen=True)
class Exponents:
    """The exponents at the traced orbits of one branch.

    Attributes:
        scaled: (orbits, parameters), with each parameter mapped to [0, 1]. The orbits of a slice,
            on which only the first parameter varies, follow each other.
        real, imaginary: (orbits, exponents), by falling real part.
    """

    scaled: Array
    real: Array
    imaginary: Array

    def at(self, scaled: Array) -> tuple[Eigenpairs, Mask]:
        """Return the exponents at these points, and where the nearest orbits agree on stability."""
        slices, numbers = np.unique(self.scaled[:, 1:], axis=0, return_inverse=True)
        values = self.real + 1j * self.imaginary
        along = [
            _along_slice(self.scaled[own, 0], values[own], scaled[:, 0])
            for own in (numbers.ravel() == i for i in range(len(slices)))
        ]
        # Each of these is (slices, points, ...).
        fine, coarse, signs = (np.array(part) for part in zip(*along, strict=True))
        count = min(len(slices), 1 + _SLICES_PER_PARAMETER * slices.shape[1])
        distances = np.linalg.norm(slices[:, None] - scaled[:, 1:], axis=2).round(9)
        nearest = np.argsort(distances, axis=0, kind="stable")[:count]
        points = np.arange(len(scaled))
        offsets = slices[nearest] - scaled[:, 1:]

        rates = _across_slices(offsets, fine[nearest, points])
        fewer = nearest[: max(count - 1, 1)]
        rough = _across_slices(offsets[: len(fewer)], coarse[fewer, points])
        errors = np.abs(rates - rough) + _LEAST_ERROR * np.abs(rates)
        agree = np.abs(signs[nearest, points].sum(axis=0)) == count
        agree &= signs[nearest[0], points] == np.sign(rates[:, 0].real)
        if len(slices) <= slices.shape[1]:
            # So few slices do not show how the exponents change with each further parameter.
            between = distances.min(axis=0) > 0
            errors[between] = np.inf
            agree[between] = False
        return Eigenpairs(rates, errors), agree


def _along_slice(
    knots: Array, values: np.ndarray, lams: Array
) -> tuple[np.ndarray, np.ndarray, Array]:
    """Interpolate `values`, (knots, exponents), at `lams` through the nearest knots.

    It returns the values by the Lagrange polynomial, those by one of a lower degree, and the sign
    of the leading real part at the knots on either side, or 0 if they differ. Beyond the first and
    the last knot the values are continued as straight lines.
    """
    count = min(_NEIGHBOURS, len(knots))
    inside = lams.clip(knots[0], knots[-1])
    after = np.searchsorted(knots, inside).clip(min(1, len(knots) - 1), len(knots) - 1)
    before = np.maximum(after - 1, 0)
    stencil = (after - count // 2).clip(0, len(knots) - count)[:, None] + np.arange(count)
    farthest_last = np.argsort(np.abs(knots[stencil] - inside[:, None]), axis=1, kind="stable")
    stencil = np.take_along_axis(stencil, farthest_last, axis=1)

    def lagrange(degree: int) -> np.ndarray:
        chosen = stencil[:, : degree + 1]
        powers = (knots[chosen] - inside[:, None])[:, :, None] ** np.arange(degree + 1)
        return np.linalg.solve(powers + 0j, values[chosen])[:, 0]

    gaps = np.maximum(knots[after] - knots[before], np.finfo(float).tiny)
    beyond = (values[after] - values[before]) * ((lams - inside) / gaps)[:, None]
    signs = _signs(values[:, 0].real)
    common = np.where(signs[before] == signs[after], signs[after], 0.0)
    return lagrange(count - 1) + beyond, lagrange(max(count - 2, 0)) + beyond / 2, common


def _signs(growth: Array) -> Array:
    """Return the signs of the leading real parts along a slice.

    At a Hopf point or a fold, where a branch ends, the exponent is zero but for its error. Such an
    end takes the sign of its neighbour.
    """
    signs = np.sign(growth)
    if len(growth) > 1:
        for end, inner in ((0, 1), (-1, -2)):
            if abs(growth[end]) < _ZERO_AT_END * abs(growth[inner]):
                signs[end] = signs[inner]
    return np.asarray(signs)


def _across_slices(offsets: Array, values: np.ndarray) -> np.ndarray:
    """Interpolate `values`, (slices, points, exponents), to the origin of their `offsets`.

    `offsets` is (slices, points, further parameters). The kernel exp(p . q) gives nearly the
    polynomial of least degree through the slices.
    """
    kernels = np.exp(np.einsum("spi,tpi->pst", offsets, offsets)) + 1e-12 * np.eye(len(offsets))
    weights = np.linalg.solve(kernels, np.ones((*kernels.shape[:2], 1)))[:, :, 0]
    weights /= weights.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("ps,spe->pe", weights, values))
