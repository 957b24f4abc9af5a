"""Turns the eigenmodes at one state into data for a reduced eigenproblem. All is collective.

With a mode phi and its adjoint mode psi, the two-sided Rayleigh quotient

    rate = -psi . J phi / psi . M phi

has the product of their errors. It takes J at the state itself, so it also corrects for a
factorization that was made close by.

A conserved integral, or a pattern that can slide, has a neutral mode. The full model moves its rate
away from zero by a term of low rank. A reduced eigenproblem leaves that term out, so its bases must
hold the neutral modes, and the moved rates are no growth rates.
"""

from dataclasses import dataclass

import numpy as np

from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.eigen.growth_rates import Eigenmodes, Mode
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_LARGEST_CORRECTION = 0.1
"""A quotient that differs from the rate by more than this share of the rates has a wrong psi."""
_LEFT_AFTER_CORRECTION = 0.1
"""The error of a quotient is taken as this share of the correction that it has made."""
LARGEST_CONDITION = 1e4
"""Beside a Jordan block, psi . M phi vanishes. The scaling allows for this condition at most."""
_OTHER_MODES = 0.3
"""The weight in a basis of a mode that neither leads nor grows."""
_REAL = 1e-6
"""An imaginary part below this share of its vector is round-off."""


@dataclass(frozen=True)
class TrainingModes:
    """The leading modes at one state.

    Attributes:
        rates, errors: the true ones, by falling real part. A complex rate stands for its pair.
        right, left: real vectors that span the modes and the adjoint modes, with their weights.
        owners: for each right vector and the left one beside it, the number of their mode.
        neutral: how many neutral modes are among these vectors.
        scales: as in `Eigenmodes`.
    """

    rates: list[complex]
    errors: list[float]
    right: list[Array]
    left: list[Array]
    owners: list[int]
    neutral: int
    scales: list[float]


def training_modes(
    system: NonlinearSystem, state: Array, mu: Array, found: Eigenmodes
) -> TrainingModes:
    """Refines the modes that have vectors, and scales those so that psi . M phi is about 1."""
    comm = system.unknowns.comm
    modes = [mode for mode in found.modes if mode.adjoint is not None]
    phi = np.array([mode.vector for mode in modes])
    psi = np.array([mode.adjoint for mode in modes]) * system.unknowns.free

    def tested(images: np.ndarray) -> np.ndarray:
        """Returns psi . image for each mode."""
        return np.asarray(allreduce(comm, (psi * images).sum(axis=1)))

    parts = np.vstack([phi.real, phi.imag])
    used = allreduce(comm, np.abs(parts).sum(axis=1)) > 0
    actions = np.zeros_like(parts)
    actions[used] = system.jacobian_actions(np.tile(state, (used.sum(), 1)), mu, parts[used])
    masses = system.mass_action(mu, parts)
    count = len(modes)
    with np.errstate(all="ignore"):
        products = tested(masses[:count] + 1j * masses[count:])
        quotients = -tested(actions[:count] + 1j * actions[count:]) / products
        pushes, gradients = system.neutral_terms(state, mu)
        pairings = allreduce(comm, psi @ pushes.T) * allreduce(comm, phi @ gradients.T)
        moved = np.abs(pairings.sum(axis=1) / products) > 0.5 * np.abs(quotients)

    size = float(np.median([abs(mode.rate) for mode in modes]))
    refined = [
        _refined(mode, quotient, size) for mode, quotient in zip(modes, quotients, strict=True)
    ]
    true = sorted(np.flatnonzero(~moved).tolist(), key=lambda i: -refined[i][0].real)
    right = list(found.neutral[0])
    left = list(found.neutral[1])
    owners = list(range(len(pushes)))
    for place, i in enumerate(true):
        weight = 1.0 if place == 0 or modes[i].rate.real > 0 else _OTHER_MODES
        weight /= max(abs(products[i]), 1 / LARGEST_CONDITION) ** 0.5
        is_real = _is_real(system, phi[i]) and _is_real(system, psi[i])
        for part in [np.real] if is_real else [np.real, np.imag]:
            right.append(weight * part(phi[i]))
            left.append(weight * part(psi[i]))
            owners.append(len(pushes) + place)
    rates = [refined[i][0] for i in true]
    errors = [refined[i][1] for i in true]
    return TrainingModes(rates, errors, right, left, owners, len(pushes), list(found.scales))


def _refined(mode: Mode, quotient: complex, size: float) -> tuple[complex, float]:
    """Returns the better of the mode's rate and its quotient, with the error of that."""
    correction = abs(quotient - mode.rate)
    if not correction <= _LARGEST_CORRECTION * (abs(mode.rate) + size):
        return mode.rate, max(mode.error, _LARGEST_CORRECTION * size)
    rate = complex(quotient) if mode.rate.imag else complex(quotient.real)
    return rate, _LEFT_AFTER_CORRECTION * correction


def _is_real(system: NonlinearSystem, vector: np.ndarray) -> bool:
    """Whether the imaginary part of a vector is round-off."""
    real, imaginary = map(system.unknowns.norm, (vector.real, vector.imag))
    return bool(imaginary <= _REAL * real)
