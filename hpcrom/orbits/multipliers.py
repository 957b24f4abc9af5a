"""From the multipliers of an orbit to its Floquet exponents, whichever method has found them."""

from typing import NamedTuple

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.eigen.growth_rates import Mode
from hpcrom.study.domain import Array, Mask

WATCHED = 0.8
"""Multipliers above this modulus must converge."""
STRAYED = 3.0
"""If a period changes the shift in time by this multiple of the accuracy, it counts as a defect."""
_SIDE = 0.03
"""A multiplier's error may be this share of its distance from the unit circle."""
_DEFECTS = 10.0
"""A multiplier may be off by so many times the defect in the multiplier 1."""
_ROUGH = 0.1
"""Where that error exceeds this, the leading multiplier must lie further from the circle."""


class Multipliers(NamedTuple):
    """Some multipliers, in the order of `leading_first`.

    Attributes:
        errors: about how far each is from a true one, but for the two causes below.
        vectors: this rank's balanced coordinates of their modes at the phase 0, as rows.
        defect: by how much the monodromy misses the multiplier 1, if by more than the accuracy
            explains. Near a homoclinic orbit, the harmonics that are left out make that large.
        step_errors: the relative errors that the time steps add.
    """

    values: np.ndarray
    errors: Array
    vectors: np.ndarray
    defect: float
    step_errors: Array


def leading_first(values: np.ndarray) -> list[int]:
    """The indices of these multipliers by falling modulus, with one of each complex pair."""
    return [i for i in np.argsort(-np.abs(values), kind="stable") if values[i].imag >= 0]


def converged(values: np.ndarray, errors: Array, accuracy: float) -> Mask:
    """Which are known to the accuracy, or are surely on one side of the unit circle."""
    moduli = np.abs(values)
    return np.asarray(errors < np.maximum(_SIDE * np.abs(moduli - 1), accuracy) * moduli)


def reported(values: np.ndarray, errors: Array, accuracy: float) -> Mask:
    """Which get an exponent: the leading one, and those that have converged and are not tiny."""
    known = converged(values, errors, accuracy) & (np.abs(values) > accuracy)
    known[0] = True
    return known


def exponents(
    found: Multipliers, balancing: Balancing, period: float, accuracy: float
) -> list[Mode]:
    """Collective. The exponents log(multiplier) / period of those that are `reported`."""
    if _DEFECTS * found.defect > max(_ROUGH, abs(abs(found.values[0]) - 1)):
        raise ConvergenceError("the orbit is not accurate enough for its multipliers")
    floor = accuracy**2  # No smaller multiplier can be told from zero.
    modes = []
    for i in np.flatnonzero(reported(found.values, found.errors, accuracy)):
        value = found.values[i]
        modulus = max(abs(value), floor)
        is_negative = not value.imag and value.real < 0
        angle = -np.pi if is_negative else np.angle(value)
        error = (max(found.errors[i], floor) + found.defect) / modulus + found.step_errors[i]
        mode = Mode(
            rate=complex(np.log(modulus), angle) / period,
            error=error / period,
            far=False,
            sketch=balancing.sketch(found.vectors[i]),
            vector=None,
        )
        modes.append(mode)
    return modes
