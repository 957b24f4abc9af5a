"""The leading Floquet multipliers of an orbit, by Arnoldi's method on its monodromy.

Time steps are those of the fourth-order backward difference formula, with one linear solve each:

    v = v* - (J_l + c_0 M / dt)^-1 (M (c_0 v* + c_1 v_-1 + ... + c_4 v_-4) / dt + J(t) v*),

where v* is extrapolated from the last four values, and J_l is J at the nearest of a few instants.
The monodromy acts on those four values together, so no step needs another formula to start.
Everything here is collective.
"""

from typing import NamedTuple

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.orbits.multipliers import (
    STRAYED,
    WATCHED,
    Multipliers,
    converged,
    exponents,
    leading_first,
    reported,
)
from hpcrom.parallel.groups import allreduce
from hpcrom.rom import fourier
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.eigen.arnoldi import Arnoldi
from hpcrom.solvers.eigen.growth_rates import Eigenmodes
from hpcrom.solvers.linear.interface import MODE
from hpcrom.solvers.linearization import Linearization
from hpcrom.study.domain import Array

# The time steps. Coefficients run from the newest value back.
_HISTORY = 4
_BDF = np.array([25, -48, 36, -16, 3]) / 12
_EXTRAPOLATION = np.array([4, -6, 4, -1])
_THIRD_DIFFERENCE = np.array([1, -3, 3, -1])
_JACOBIANS = 4
"""How many J_l there are. More allow longer steps where the disturbance is carried along fast."""
_FEWEST_STEPS = 32
"""The least number of time steps in a period."""
_STEPS_MULTIPLE = 2 * _JACOBIANS
"""Their number is a multiple of this, so that each J_l serves equally many on both sides."""
_STEPS_AT_ONCE = 64
"""The equations are linearized for so many time steps together."""
_KEPT_BYTES = 5e7
"""A rank keeps those linearizations from period to period, as far as they fit in this."""

# The search.
_MAX_PERIODS = 100
"""The most steps of Arnoldi's method. Each holds four vectors."""
_SEED = 20
"""The seed of its random start. Any will do."""
_CIRCLE = np.exp(1j * np.pi * (np.arange(90) + 0.5) / 90)
"""The points of the upper unit circle at which a missed multiplier is ruled out."""
_RISK = 0.03
"""A mode goes unseen only if the random start held less than this part of its expected share."""
_TAKING_SHAPE = 0.3
"""A mode is checked against the time steps once its residual is below this share of its modulus."""
_STEP_ERROR = 30
_STEP_ERROR_OF_GROWTH = 0.1
"""Their error in it may be the first times the accuracy, or the second times its log modulus."""


class UnresolvedError(ConvergenceError):
    """A multiplier that matters needs shorter time steps, or is made by the time steps."""


def krylov_exponents(
    system: OrbitSystem, state: Array, mu: Array, *, steps: int, accuracy: float
) -> Eigenmodes:
    """The leading exponents of an orbit, by so many time steps in a period.

    Raises:
        UnresolvedError: if it takes more steps to give their multipliers this `accuracy`.
    """
    return _search(_Monodromy(system, state, mu, steps=steps, accuracy=accuracy), accuracy)


def balancing_of_step(system: OrbitSystem, state: Array, mu: Array, steps: int) -> Balancing:
    """Coordinates in which the units of the fields do not skew the first of so many time steps.

    It leaves the matrix of that step factorized in the first of the pool's `time_steppers`.
    """
    steady = system.steady
    unknowns = steady.unknowns
    (solver,) = system.solver.pool.time_steppers(1)
    solver.factorize(system.in_time(state)[0], mu, _BDF[0] * steps / system.period(state))

    def one_step(v: Array) -> Array:
        return solver.solve(steady.mass_action(mu, v), tolerance=MODE)

    return Balancing.of(unknowns, unknowns.free & unknowns.carried, one_step)


def steps_for_orbit(system: OrbitSystem, state: Array, accuracy: float) -> int:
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
        balancing: that of `balancing_of_step`.
        defect: as in `Multipliers`.
    """

    def __init__(
        self, system: OrbitSystem, state: Array, mu: Array, *, steps: int, accuracy: float
    ) -> None:
        self.comm = system.unknowns.comm
        self.period = system.period(state)
        self._steady = system.steady
        self._mu = mu
        self._steps = steps
        self._dt = self.period / steps
        self._coefficients = system.coefficients_of(state)
        self._harmonics = system.harmonics
        self._kept: dict[int, Linearization] = {}
        self.balancing = balancing_of_step(system, state, mu, steps)
        self._solvers = system.solver.pool.time_steppers(_JACOBIANS)
        for solver, tau in zip(self._solvers[1:], fourier.phases(_JACOBIANS)[1:], strict=True):
            solver.factorize(self._state(tau), mu, _BDF[0] / self._dt)
        past = fourier.terms(self._harmonics, -2 * np.pi / steps * np.arange(_HISTORY))
        shift = self._coordinates(past @ system.coefficients_of(system.velocity(state)))
        # One period makes it the time steps' own, unless the orbit is so unstable that it strays.
        returned = self._one_period(shift)
        self.defect = self._norm(returned - shift) / self._norm(shift)
        if self.defect < STRAYED * accuracy:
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
        # The rows that give v* and its rate of change from the last four values.
        formulas = np.array([_EXTRAPOLATION, (_BDF[0] * _EXTRAPOLATION + _BDF[1:]) / self._dt])
        for step in range(self._steps):
            batch, place = divmod(step, _STEPS_AT_ONCE)
            if place == 0:
                equations = self._linearized(batch)
            guess, rate = formulas @ history
            solver = self._solvers[round((step + 1) / self._steps * _JACOBIANS) % _JACOBIANS]
            try:
                guess -= solver.solve(equations.at(place, guess, rate), tolerance=MODE)
            except ConvergenceError as error:  # It has overflowed.
                raise UnresolvedError(str(error)) from None
            history[1:] = history[:-1]
            np.multiply(guess, self.balancing.inside, out=history[0])
        with np.errstate(all="ignore"):
            image = self._coordinates(history)
            if not self._norm(image) < np.inf:
                raise UnresolvedError("a disturbance grows without bound")
        return image

    def _norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(allreduce(self.comm, np.vdot(x, x).real)))

    def _linearized(self, batch: int) -> Linearization:
        """The equations at the ends of the time steps in the batch with this number."""
        if batch in self._kept:
            return self._kept[batch]
        first = batch * _STEPS_AT_ONCE
        ends = 1 + np.arange(first, min(first + _STEPS_AT_ONCE, self._steps))
        equations = self._steady.linearized(self._state(2 * np.pi / self._steps * ends), self._mu)
        if (1 + len(self._kept)) * equations.nbytes <= _KEPT_BYTES:
            self._kept[batch] = equations
        return equations

    def _state(self, tau: Array | float) -> Array:
        """The orbit at the phase tau, or a row for each of several."""
        return fourier.terms(self._harmonics, tau) @ self._coefficients

    def _coordinates(self, history: Array) -> Array:
        """The vector that the monodromy acts on, from the last four values of v as rows."""
        return np.concatenate([self.balancing.coordinates(v) for v in history])


class _RitzPairs(NamedTuple):
    """The present estimates of the multipliers, one of each complex pair, by falling modulus.

    Attributes:
        coordinates: of their vectors in the Krylov basis, as rows.
    """

    values: np.ndarray
    residuals: Array
    coordinates: np.ndarray

    @classmethod
    def of(cls, arnoldi: Arnoldi) -> "_RitzPairs":
        """Those of the Krylov space so far."""
        values, residuals, coordinates = arnoldi.ritz()
        order = leading_first(values)
        return cls(values[order], residuals[order], coordinates[order])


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
        ritz = _RitzPairs.of(arnoldi)
        _require_resolved(monodromy, arnoldi, ritz, accuracy)
        moduli = np.abs(ritz.values)
        watched = moduli > WATCHED
        leading_known = ritz.residuals[0] < accuracy * max(moduli[0], accuracy)
        known = leading_known and converged(ritz.values, ritz.residuals, accuracy)[watched].all()
        settled = bool(arnoldi.invariant or (known and _none_hidden(arnoldi, size)))
    chosen = reported(ritz.values, ritz.residuals, accuracy)
    histories = arnoldi.combine(ritz.coordinates[chosen])
    found = Multipliers(
        values=ritz.values[chosen],
        errors=ritz.residuals[chosen],
        vectors=histories[:, : len(balancing.factors)],
        defect=monodromy.defect,
        step_errors=np.array([monodromy.error(x) for x in histories]),
    )
    modes = exponents(found, balancing, monodromy.period, accuracy)
    return Eigenmodes(modes, settled or arnoldi.size == dimension)


@np.errstate(all="ignore")
def _none_hidden(arnoldi: Arnoldi, size: int) -> bool:
    """Whether a mode on the unit circle would have shown by now, among so many unknowns."""
    return bool(arnoldi.christoffel().gain(_CIRCLE).min() > size**0.5 / _RISK)


def _require_resolved(
    monodromy: _Monodromy, arnoldi: Arnoldi, ritz: _RitzPairs, accuracy: float
) -> None:
    """Raises if the time steps are too long for a mode near the unit circle or outside it.

    An instability of the time steps themselves shows here long before it has converged.
    """
    moduli = np.abs(ritz.values)
    checked = (moduli > WATCHED) & (ritz.residuals < _TAKING_SHAPE * moduli)
    for x, modulus in zip(arnoldi.combine(ritz.coordinates[checked]), moduli[checked], strict=True):
        growth = min(abs(np.log(modulus)), 1)
        if monodromy.error(x) > max(_STEP_ERROR * accuracy, _STEP_ERROR_OF_GROWTH * growth):
            raise UnresolvedError("a disturbance changes too fast")
