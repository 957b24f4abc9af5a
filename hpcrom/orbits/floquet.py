"""The Floquet exponents of an orbit, by Arnoldi's method on its monodromy.

A small disturbance follows M dv/dt + J(t) v = 0. The monodromy takes it once round the period T,
and each of its eigenvalues, the multipliers, is exp(exponent T). The multiplier 1 of a shift in
time is deflated.

Time steps are those of the fourth-order backward difference formula, with one linear solve each:

    v = v* - (J_l + c_0 M / dt)^-1 (M (c_0 v* + c_1 v_-1 + ... + c_4 v_-4) / dt + J(t) v*),

where v* is extrapolated from the last four values, and J_l is J at the nearest of a few instants.
The monodromy acts on those four values together, so no step needs another formula to start.
Everything here is collective.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node
from hpcrom.continuation.results import Spectrum
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.errors import ConvergenceError
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.orbits.periodic import periodic_kind
from hpcrom.parallel.groups import allreduce
from hpcrom.rom import fourier
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.eigen.arnoldi import Arnoldi
from hpcrom.solvers.eigen.growth_rates import Eigenmodes, Mode
from hpcrom.solvers.linear.interface import MODE
from hpcrom.study.domain import Array

# The time steps. Coefficients run from the newest value back.
_HISTORY = 4
_BDF = np.array([25, -48, 36, -16, 3]) / 12
_EXTRAPOLATION = np.array([4, -6, 4, -1])
_THIRD_DIFFERENCE = np.array([1, -3, 3, -1])
_JACOBIANS = 4
"""How many J_l there are. More allow longer steps where the disturbance is carried along fast."""
_FEWEST_STEPS = 32
_MOST_STEPS = 8192
"""The limits of the number of time steps in a period."""
_STEPS_MULTIPLE = 2 * _JACOBIANS
"""Their number is a multiple of this, so that each J_l serves equally many on both sides."""
_STRAYED = 3.0
"""If a period changes the shift in time by this multiple of the accuracy, it counts as a defect."""

# The search.
_MAX_PERIODS = 100
"""The most steps of Arnoldi's method. Each holds four vectors."""
_SEED = 20
"""The seed of its random start. Any will do."""
_WATCHED = 0.8
"""Multipliers above this modulus must converge."""
_SIDE = 0.03
"""A multiplier's error may be this share of its distance from the unit circle."""
_CIRCLE = np.exp(1j * np.pi * (np.arange(90) + 0.5) / 90)
"""The points of the upper unit circle at which a missed multiplier is ruled out."""
_RISK = 0.03
"""A mode goes unseen only if the random start held less than this part of its expected share."""
_TAKING_SHAPE = 0.3
"""A mode is checked against the time steps once its residual is below this share of its modulus."""
_STEP_ERROR = 30
_STEP_ERROR_OF_GROWTH = 0.1
"""Their error in it may be the first times the accuracy, or the second times its log modulus."""
_DEFECTS = 10.0
"""A multiplier may be off by so many times the defect in the multiplier 1."""
_ROUGH = 0.1
"""Where that error exceeds this, the leading multiplier must lie further from the circle."""

# The results.
_ACCURACY = 100.0
_ROUGHEST = 1e-3
"""Multipliers are found to the first times the orbit's tolerance, and at least to the second."""
_LISTED = 30.0
_ROUGHEST_LISTED = 0.03
"""The summary lists one whose relative error is below the first times that, and the second."""


class _UnresolvedError(ConvergenceError):
    """A multiplier that matters needs shorter time steps, or is made by the time steps."""


def floquet_at(context: SolverContext, node: Node) -> Spectrum:
    """A task: the Floquet exponents of the orbit at a node, stored as its growth rates."""
    kind = periodic_kind(context)
    curve = Curve(context, node.fixed, node)
    x = curve.regular_point(node)
    accuracy = min(_ACCURACY * kind.systems.tolerance, _ROUGHEST)
    try:
        with curve.solver.meter.counting("stability"):
            found = floquet_exponents(kind.system, x[:-1], curve.mu(x[-1]), accuracy)
    except ConvergenceError as error:
        return Spectrum(failure=str(error))
    period = kind.system.period(x[:-1])
    errors = period * np.array([mode.error for mode in found.modes])
    log_moduli = period * np.array([mode.rate.real for mode in found.modes])
    # These errors are relative, so a small multiplier may have a larger one.
    allowed = _LISTED * accuracy * np.exp(-0.5 * log_moduli.clip(max=0))
    exact = errors < np.minimum(allowed, _ROUGHEST_LISTED)
    return replace(Spectrum.of(found), exact=exact.tolist())


def floquet_exponents(system: OrbitSystem, state: Array, mu: Array, accuracy: float) -> Eigenmodes:
    """The leading exponents of an orbit, with their multipliers to about this `accuracy`.

    That of a negative multiplier has the imaginary part -omega / 2, as it is no pair. The time
    steps are halved for as long as a mode that matters is too fast for them.
    """
    steps = _steps_for_orbit(system, state, accuracy)
    while steps <= _MOST_STEPS:
        with suppress(_UnresolvedError):
            monodromy = _Monodromy(system, state, mu, steps=steps, accuracy=accuracy)
            return _search(monodromy, accuracy)
        steps *= 2
    raise ConvergenceError("no time step is short enough for the orbit's disturbances")


def _steps_for_orbit(system: OrbitSystem, state: Array, accuracy: float) -> int:
    """The number of time steps in a period that takes the orbit's own du/dt round to this accuracy.

    With h = 2 pi / steps, a period leaves the relative error 2 pi h^4 k^5 / 5 in harmonic k.
    """
    fields = len(system.steady.unknowns.counted)
    scales = system.solver.scales[fields:-1]  # Those of the oscillations.
    used = system.steady.unknowns.counted & (scales > 0)
    k = np.arange(1, system.harmonics + 1)
    sizes = k * np.linalg.norm(system.spectrum(state)[:, used] / scales[used], axis=1)
    error = 2 * np.pi / 5 * np.linalg.norm(k**5.0 * sizes) / np.linalg.norm(sizes)
    # The extrapolation adds as much again.
    steps = max(2 * np.pi * (2 * error / accuracy) ** 0.25, _FEWEST_STEPS)
    # It is rounded up to a power of 2^(1/3), so that round-off seldom changes it.
    steps = 2 ** (np.ceil(3 * np.log2(steps)) / 3)
    return _STEPS_MULTIPLE * int(np.ceil(steps / _STEPS_MULTIPLE))


class _Monodromy:
    """The map of one period, with the shift in time deflated.

    It acts on the balanced coordinates of v at tau = 0, -h, -2 h and -3 h, one after the other.

    Attributes:
        balancing: coordinates in which the units of the fields do not skew a time step.
        defect: by how much it misses the multiplier 1, if by more than the accuracy explains. Near
            a homoclinic orbit, the harmonics that are left out make that large.
    """

    def __init__(
        self, system: OrbitSystem, state: Array, mu: Array, *, steps: int, accuracy: float
    ) -> None:
        unknowns = system.steady.unknowns
        self.comm = unknowns.comm
        self.period = system.period(state)
        self._steady = system.steady
        self._mu = mu
        self._steps = steps
        self._dt = self.period / steps
        self._coefficients = system.coefficients_of(state)
        self._harmonics = system.harmonics
        self._solvers = system.solver.pool.solvers(_JACOBIANS)
        for solver, tau in zip(self._solvers, fourier.phases(_JACOBIANS), strict=True):
            solver.factorize(self._state(tau), mu, _BDF[0] / self._dt)

        def one_step(v: Array) -> Array:
            return self._solvers[0].solve(self._steady.mass_action(mu, v), tolerance=MODE)

        self.balancing = Balancing.of(unknowns, unknowns.free & unknowns.carried, one_step)
        past = fourier.terms(self._harmonics, -2 * np.pi / steps * np.arange(_HISTORY))
        shift = self._coordinates(past @ system.coefficients_of(system.velocity(state)))
        # One period makes it the time steps' own, unless the orbit is so unstable that it strays.
        returned = self._one_period(shift)
        self.defect = self._norm(returned - shift) / self._norm(shift)
        if self.defect < _STRAYED * accuracy:
            shift = returned
            self.defect = 0.0
        self._shift = shift / self._norm(shift)

    def __call__(self, x: Array) -> Array:
        return self.deflated(self._one_period(x))

    def deflated(self, x: Array) -> Array:
        """x without its part along the shift in time."""
        return x - float(allreduce(self.comm, self._shift @ x)) * self._shift

    def error(self, x: np.ndarray) -> float:
        """The relative error that the time steps leave in the multiplier of this mode.

        It is steps (rate dt)^5 / 5, and the third difference of the mode's history is (rate dt)^3
        times one of its four parts.
        """
        history = x.reshape(_HISTORY, len(x) // _HISTORY)
        cube = _HISTORY**0.5 * self._norm(_THIRD_DIFFERENCE @ history) / self._norm(x)
        return float(self._steps * cube ** (5 / 3) / 5)

    def _one_period(self, x: Array) -> Array:
        """Takes the time steps of one period."""
        parts = x.reshape(_HISTORY, len(x) // _HISTORY)
        history = np.array([self.balancing.state(part) for part in parts])
        for step in range(1, self._steps + 1):
            share = step / self._steps
            guess = _EXTRAPOLATION @ history
            rate = (_BDF[0] * guess + _BDF[1:] @ history) / self._dt
            load = self._steady.jacobian_action(self._state(2 * np.pi * share), self._mu, guess)
            load += self._steady.mass_action(self._mu, rate)
            solver = self._solvers[round(share * _JACOBIANS) % _JACOBIANS]
            try:
                new = guess - solver.solve(load, tolerance=MODE)
            except ConvergenceError as error:  # It has overflowed.
                raise _UnresolvedError(str(error)) from None
            history = np.vstack([new * self.balancing.inside, history[:-1]])
        with np.errstate(all="ignore"):
            image = self._coordinates(history)
            if not self._norm(image) < np.inf:
                raise _UnresolvedError("a disturbance grows without bound")
        return image

    def _norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(allreduce(self.comm, np.vdot(x, x).real)))

    def _state(self, tau: float) -> Array:
        """The orbit at the phase tau."""
        return fourier.terms(self._harmonics, tau) @ self._coefficients

    def _coordinates(self, history: Array) -> Array:
        """The vector that the monodromy acts on, from the last four values of v as rows."""
        return np.concatenate([self.balancing.coordinates(v) for v in history])


class _RitzPairs(NamedTuple):
    """The present estimates of the multipliers, one of each complex pair, by falling modulus.

    Attributes:
        coordinates: of their vectors in the Krylov basis, as rows.
        converged: which are known to the accuracy, or are surely on one side of the unit circle.
    """

    values: np.ndarray
    residuals: Array
    coordinates: np.ndarray
    converged: np.ndarray

    @classmethod
    def of(cls, arnoldi: Arnoldi, accuracy: float) -> "_RitzPairs":
        """Those of the Krylov space so far."""
        values, residuals, coordinates = arnoldi.ritz()
        order = [i for i in np.argsort(-np.abs(values), kind="stable") if values[i].imag >= 0]
        moduli = np.abs(values[order])
        allowed = np.maximum(_SIDE * np.abs(moduli - 1) * moduli, accuracy * moduli)
        return cls(values[order], residuals[order], coordinates[order], residuals[order] < allowed)


def _search(monodromy: _Monodromy, accuracy: float) -> Eigenmodes:
    """Runs Arnoldi's method until the multipliers near the unit circle have converged.

    It also goes on until no other can hide on the circle. The Hessenberg matrix tells by what gain
    the steps would have amplified such a mode. If that is large and none has shown, none exists.
    """
    balancing = monodromy.balancing
    size = int(allreduce(monodromy.comm, len(balancing.factors)))
    dimension = _HISTORY * size - 1
    start = monodromy.deflated(np.tile(balancing.random(_SEED), _HISTORY))
    arnoldi = Arnoldi(monodromy, start, monodromy.comm, min(_MAX_PERIODS, dimension))
    settled = False
    while arnoldi.size < arnoldi.limit and not settled:
        arnoldi.extend(1)
        ritz = _RitzPairs.of(arnoldi, accuracy)
        _require_resolved(monodromy, arnoldi, ritz, accuracy)
        moduli = np.abs(ritz.values)
        with np.errstate(all="ignore"):
            none_hidden = arnoldi.christoffel().gain(_CIRCLE).min() > size**0.5 / _RISK
        leading_known = ritz.residuals[0] < accuracy * max(moduli[0], accuracy)
        converged = leading_known and ritz.converged[moduli > _WATCHED].all()
        settled = bool(arnoldi.invariant or (none_hidden and converged))
    if _DEFECTS * monodromy.defect > max(_ROUGH, abs(moduli[0] - 1)):
        raise ConvergenceError("the orbit is not accurate enough for its multipliers")
    modes = _modes(monodromy, arnoldi, ritz, accuracy)
    return Eigenmodes(modes, settled or arnoldi.size == dimension)


def _require_resolved(
    monodromy: _Monodromy, arnoldi: Arnoldi, ritz: _RitzPairs, accuracy: float
) -> None:
    """Raises if the time steps are too long for a mode near the unit circle or outside it.

    An instability of the time steps themselves shows here long before it has converged.
    """
    moduli = np.abs(ritz.values)
    checked = (moduli > _WATCHED) & (ritz.residuals < _TAKING_SHAPE * moduli)
    for x, modulus in zip(arnoldi.combine(ritz.coordinates[checked]), moduli[checked], strict=True):
        growth = min(abs(np.log(modulus)), 1)
        if monodromy.error(x) > max(_STEP_ERROR * accuracy, _STEP_ERROR_OF_GROWTH * growth):
            raise _UnresolvedError("a disturbance changes too fast")


def _modes(
    monodromy: _Monodromy, arnoldi: Arnoldi, ritz: _RitzPairs, accuracy: float
) -> list[Mode]:
    """The exponents log(multiplier) / T of the leading multiplier and all that have converged."""
    known = ritz.converged & (np.abs(ritz.values) > accuracy)
    known[0] = True
    vectors = arnoldi.combine(ritz.coordinates[known])
    floor = accuracy**2  # No smaller multiplier can be told from zero.
    modes = []
    for value, residual, x in zip(ritz.values[known], ritz.residuals[known], vectors, strict=True):
        modulus = max(abs(value), floor)
        is_negative = not value.imag and value.real < 0
        angle = -np.pi if is_negative else np.angle(value)
        error = (max(residual, floor) + monodromy.defect) / modulus + monodromy.error(x)
        mode = Mode(
            rate=complex(np.log(modulus), angle) / monodromy.period,
            error=error / monodromy.period,
            far=False,
            sketch=monodromy.balancing.sketch(x[: len(x) // _HISTORY]),
            vector=None,
        )
        modes.append(mode)
    return modes
