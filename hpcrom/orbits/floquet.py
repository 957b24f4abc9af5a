"""The Floquet exponents of an orbit, by Arnoldi's method on its monodromy. All is collective.

A small disturbance follows M dv/dt + J(t) v = 0. The monodromy takes it once round the period T,
and each of its eigenvalues, the multipliers, is exp(exponent T). The multiplier 1 of a shift in
time is deflated.

Time steps are those of the fourth-order backward difference formula, with one linear solve each:

    v = v* - (J_l + c_0 M / dt)^-1 (M (c_0 v* + c_1 v_-1 + ... + c_4 v_-4) / dt + J(t) v*),

where v* is extrapolated from the last four values, and J_l is J at the nearest of a few instants.
The monodromy acts on those four values together, so no step needs another formula to start.
"""

from contextlib import suppress
from dataclasses import replace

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

_BDF = np.array([25, -48, 36, -16, 3]) / 12
_EXTRAPOLATION, _THIRD_DIFFERENCE = np.array([4, -6, 4, -1]), np.array([1, -3, 3, -1])
"""Like the coefficients before, from the newest value back."""
_JACOBIANS = 4
"""How many J_l there are. More allow longer steps where the disturbance is carried along fast."""
_FEWEST_STEPS, _MOST_STEPS = 32, 8192
_MAX_PERIODS = 100
"""Each holds four vectors."""
_RISK = 0.03
"""As in the search for growth rates: the share of the start that a missed mode can have had."""
_SIGN = 0.03
"""A multiplier's error may be this share of its distance from the unit circle."""
_STRAYED = 3.0
"""Times the accuracy: a shift in time that a period changes by more is deflated as it was."""
_DEFECTS = 10.0
"""A multiplier may be off by so many times the defect in the multiplier 1."""
_ROUGH = 0.1
"""Where that doubt exceeds this, the leading multiplier must lie outside of it to count."""
_WATCHED = 0.8
"""Multipliers above this modulus must converge."""
_CIRCLE = np.exp(1j * np.pi * (np.arange(90) + 0.5) / 90)


class _UnresolvedError(ConvergenceError):
    """A multiplier that matters needs shorter time steps, or is made by the time steps."""


def floquet_at(context: SolverContext, node: Node) -> Spectrum:
    kind = periodic_kind(context)
    curve = Curve(context, node.fixed, node)
    x, accuracy = curve.regular_point(node), min(100.0 * kind.systems.tolerance, 1e-3)
    try:
        with curve.solver.meter.counting("stability"):
            found = floquet_exponents(kind.system, x[:-1], curve.mu(x[-1]), accuracy)
    except ConvergenceError as error:
        return Spectrum(failure=str(error))
    period = kind.system.period(x[:-1])
    errors, rates = np.array([(mode.error, mode.rate.real) for mode in found.modes]).T * period
    exact = errors < np.minimum(30.0 * accuracy * np.exp(-0.5 * rates.clip(max=0)), 0.03)
    return replace(Spectrum.of(found), exact=exact.tolist())


def floquet_exponents(system: OrbitSystem, state: Array, mu: Array, accuracy: float) -> Eigenmodes:
    """The leading ones, with multipliers to about this `accuracy`.

    That of a negative multiplier has the imaginary part -omega / 2, as it is no pair.
    """
    steps = _steps(system, state, accuracy)
    while steps <= _MOST_STEPS:
        with suppress(_UnresolvedError):
            return _search(_Monodromy(system, state, mu, steps, accuracy), accuracy)
        steps *= 2
    raise ConvergenceError("no time step is short enough for the orbit's disturbances")


def _steps(system: OrbitSystem, state: Array, accuracy: float) -> int:
    """With h = 2 pi / steps, a period leaves the error 2 pi h^4 k^5 / 5 in harmonic k of du/dt."""
    norms = system.spectrum(state)[:, system.steady.unknowns.counted]
    scales = system.solver.scales[len(system.solver.scales) // 2 : -1]
    scales = scales[system.steady.unknowns.counted]
    k = np.arange(1, system.harmonics + 1)
    sizes = k * np.linalg.norm(norms[:, scales > 0] / scales[scales > 0], axis=1)
    error = 2 * np.pi / 5 * np.linalg.norm(k**5.0 * sizes) / np.linalg.norm(sizes)
    # Twice that, for the extrapolation. Rounded up coarsely, so that round-off seldom matters.
    steps = max(2 * np.pi * (2 * error / accuracy) ** 0.25, _FEWEST_STEPS)
    return 8 * int(np.ceil(2 ** (np.ceil(3 * np.log2(steps)) / 3) / 8))


class _Monodromy:
    """It acts on the balanced coordinates of v at tau = 0, -h, -2 h and -3 h, side by side.

    Attributes:
        defect: by how much it misses the multiplier 1, if by more than the accuracy explains. Near
            a homoclinic orbit, the harmonics that are left out make that large.
    """

    def __init__(
        self, system: OrbitSystem, state: Array, mu: Array, steps: int, accuracy: float
    ) -> None:
        self.steady, self.mu, self.steps = system.steady, mu, steps
        self.coefficients, self.harmonics = system.coefficients_of(state), system.harmonics
        self.frequency, unknowns = system.frequency(state), self.steady.unknowns
        self.dt = 2 * np.pi / self.frequency / steps
        self.solvers = system.solver.pool.solvers(_JACOBIANS)
        for solver, tau in zip(self.solvers, fourier.phases(_JACOBIANS), strict=True):
            solver.factorize(self._state(tau), mu, _BDF[0] / self.dt)

        def one_step(v: Array) -> Array:
            return self.solvers[0].solve(self.steady.mass_action(mu, v), tolerance=MODE)

        self.balancing = Balancing.of(unknowns, unknowns.free & unknowns.carried, one_step)
        history = fourier.terms(self.harmonics, -2 * np.pi / steps * np.arange(4))
        shift = self._coordinates(history @ system.coefficients_of(system.velocity(state)))
        # One period makes it the time steps' own, unless the orbit is so unstable that it strays.
        own = self._period(shift)
        defect = self.norm(own - shift) / self.norm(shift)
        shift, self.defect = (own, 0.0) if defect < _STRAYED * accuracy else (shift, defect)
        self._shift = shift / self.norm(shift)

    def __call__(self, x: Array) -> Array:
        return self.deflated(self._period(x))

    def _period(self, x: Array) -> Array:
        history = np.array([*map(self.balancing.state, x.reshape(4, len(x) // 4))])
        for step in range(1, self.steps + 1):
            guess, share = _EXTRAPOLATION @ history, step / self.steps
            rate = (_BDF[0] * guess + _BDF[1:] @ history) / self.dt
            load = self.steady.jacobian_action(self._state(2 * np.pi * share), self.mu, guess)
            load += self.steady.mass_action(self.mu, rate)
            solver = self.solvers[round(share * _JACOBIANS) % _JACOBIANS]
            try:
                new = guess - solver.solve(load, tolerance=MODE)
            except ConvergenceError as error:  # It has overflowed.
                raise _UnresolvedError(str(error)) from None
            history = np.vstack([new * self.balancing.inside, history[:-1]])
        with np.errstate(all="ignore"):
            if not self.norm(image := self._coordinates(history)) < np.inf:
                raise _UnresolvedError("a disturbance grows without bound")
        return image

    def deflated(self, x: Array) -> Array:
        return x - float(allreduce(self.steady.unknowns.comm, self._shift @ x)) * self._shift

    def norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(allreduce(self.steady.unknowns.comm, np.vdot(x, x).real)))

    def error(self, x: np.ndarray) -> float:
        """That of the time steps in the multiplier of this mode: steps (rate dt)^5 / 5."""
        history = x.reshape(4, len(x) // 4)
        cube = 2 * self.norm(_THIRD_DIFFERENCE @ history) / self.norm(x)
        return float(self.steps * cube ** (5 / 3) / 5)

    def _state(self, tau: float) -> Array:
        return fourier.terms(self.harmonics, tau) @ self.coefficients

    def _coordinates(self, history: Array) -> Array:
        return np.concatenate([*map(self.balancing.coordinates, history)])


def _search(monodromy: _Monodromy, accuracy: float) -> Eigenmodes:
    """Until the multipliers near the unit circle have converged, and the rest of it is cleared."""
    balancing, comm = monodromy.balancing, monodromy.steady.unknowns.comm
    size = int(allreduce(comm, len(balancing.factors)))
    start = monodromy.deflated(np.tile(balancing.random(20), 4))
    arnoldi, settled = Arnoldi(monodromy, start, comm, min(_MAX_PERIODS, 4 * size - 1)), False
    while arnoldi.size < arnoldi.limit and not settled:
        arnoldi.extend(1)
        values, residuals, coordinates = arnoldi.ritz()
        order = [i for i in np.argsort(-np.abs(values), kind="stable") if values[i].imag >= 0]
        values, residuals, coordinates = values[order], residuals[order], coordinates[order]
        moduli = np.abs(values)
        allowed = np.maximum(_SIGN * np.abs(moduli - 1) * moduli, accuracy * moduli)
        watched = moduli > _WATCHED
        # An instability of the time steps shows long before it has converged.
        doubtful = watched & (residuals < 0.3 * moduli)
        for x, modulus in zip(
            arnoldi.combine(coordinates[doubtful]), moduli[doubtful], strict=True
        ):
            if monodromy.error(x) > max(30 * accuracy, 0.1 * min(abs(np.log(modulus)), 1)):
                raise _UnresolvedError("a disturbance changes too fast")
        with np.errstate(all="ignore"):
            cleared = arnoldi.christoffel().gain(_CIRCLE).min() > size**0.5 / _RISK
        leading = residuals[0] < accuracy * max(moduli[0], accuracy)
        converged = leading and (residuals < allowed)[watched].all()
        settled = bool(arnoldi.invariant or (cleared and converged))
    doubt = _DEFECTS * monodromy.defect
    if doubt > max(_ROUGH, abs(moduli[0] - 1)):
        raise ConvergenceError("the orbit is not accurate enough for its multipliers")
    known = (residuals < allowed) & (moduli > accuracy)
    known[0] = True
    period, modes = 2 * np.pi / monodromy.frequency, []
    for value, residual, x in zip(
        values[known], residuals[known], arnoldi.combine(coordinates[known]), strict=True
    ):
        modulus = max(abs(value), accuracy**2)
        angle = np.angle(value) if value.imag else -np.pi * (value.real < 0)
        error = (max(residual, accuracy**2) + monodromy.defect) / modulus + monodromy.error(x)
        sketch = balancing.sketch(x[: len(x) // 4])
        rate = complex(np.log(modulus), angle) / period
        modes.append(Mode(rate, error / period, False, sketch, None))
    return Eigenmodes(modes, settled or arnoldi.size == 4 * size - 1)
