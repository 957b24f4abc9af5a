"""The growth rates of small disturbances: J x = -rate M x.

Arnoldi's method on (J + s M)^-1 M finds the rates near the shift s. It also bounds the share that
any other rate can have had in its random start, and so clears a part of the complex plane. The
near search takes s = 0. The wide one goes on with further shifts, each where the imaginary or the
positive real axis is not yet cleared, up to the largest rate that the operator can have.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from mpi4py import MPI

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.eigen.arnoldi import Arnoldi, Christoffel
from hpcrom.solvers.linear.interface import MODE, LinearMap
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array, Mask

_RISK = 0.03
"""Cleared is where a mode would have had under this part of its expected share in the start."""
_STEPS, _MAX_STEPS = 5, 120
"""Arnoldi steps between two looks, and for one shift; each holds a vector."""
_MAX_SHIFTS, _MAX_REPEATS = 12, 8
"""Where the search gives up. Each growing mode that turns up takes one repeat."""
_POINTS_PER_DECADE = 30
"""Of the grid on which the axes are cleared. The Ritz values are added to it."""
_AHEAD = 6.0
"""A real shift lies this factor beyond what is cleared. It then reaches back in some 50 steps."""
_WORTHWHILE = 1.35
"""A new shift gains a factor of 50 for the cost of 65 steps, or this much for each look."""
_NEARLY = 3.0
"""With no more than this factor left to clear, a process goes on however slowly it gains."""
_ROUGH, _ACCURATE, _GROWING = 3e-2, 1e-3, 1e-6
"""Relative residuals. A small one is needed to tell growth from a pseudo-eigenvalue."""
RINGING = 0.2
"""A mode with a damping ratio below this is followed from point to point, wherever it lies."""
_NEUTRAL = 0.02
"""Below this damping ratio, a residual cannot be asked to be small beside the damping."""
_MARGINAL = 1e-10
"""A real part below this share of the rate has no sign."""


@dataclass(frozen=True)
class Mode:
    """A rate with no negative imaginary part: a complex one stands for its pair.

    Attributes:
        error: about how far the true rate is. A damped mode may be known only roughly.
        far: only the wide search finds it.
        sketch: of the eigenvector, by `Balancing.sketch`.
        vector: the eigenvector as a state, for a growing mode and the least damped one.
    """

    rate: complex
    error: float
    far: bool
    sketch: np.ndarray
    vector: np.ndarray | None


@dataclass(frozen=True)
class Eigenmodes:
    """`modes` fall in real part. If `settled`, the search has shown that no other one grows."""

    modes: list[Mode]
    settled: bool


def growth_rates(
    system: NonlinearSystem, state: Array, mu: Array, count: int, *, wide: bool
) -> Eigenmodes:
    """Collective. The `count` rates nearest to zero and, if `wide`, all that grow.

    J is factorized at the state. The near search leaves it so.
    """

    def unshifted(v: np.ndarray) -> np.ndarray:
        return system.solver.solve(system.mass_action(mu, v), tolerance=MODE)

    search = _Search(system, unshifted, count, wide=wide)
    search.around(0j, unshifted)
    if not search.modes:
        raise ConvergenceError("no eigenvalue converged")
    for _ in range(_MAX_SHIFTS if wide else 0):
        if (shift := search.next_shift()) is None:
            break
        with _resolvent(system, state, mu, shift) as inverse:
            search.around(shift, inverse)
    modes, settled = [], not (wide and search.next_shift() is not None)
    for mode in search.modes:
        least = _MARGINAL * abs(mode.rate)
        if abs(mode.rate.real) < least:
            # It is not shown to grow, and not shown to decay.
            mode, settled = replace(mode, rate=complex(-least, mode.rate.imag)), False
        modes.append(mode)
    return Eigenmodes(sorted(modes, key=lambda mode: -mode.rate.real), settled)


@contextmanager
def _resolvent(
    system: NonlinearSystem, state: Array, mu: Array, shift: complex
) -> Iterator[LinearMap]:
    """T = (J + s M)^-1 M, on real states if s is real. Its eigenvalues are 1 / (s - rate)."""
    mass = partial(system.mass_action, mu)
    if shift.imag:
        with system.solver.complex_shift(state, mu, shift) as solve:
            yield lambda v: solve(mass(v.real) + 1j * mass(v.imag))
    else:
        system.solver.factorize(state, mu, shift.real)
        yield lambda v: system.solver.solve(mass(v), tolerance=MODE)


@dataclass(frozen=True)
class _Run:
    """An Arnoldi process on one shift. It started from the last vector of `parent`, or afresh."""

    shift: complex
    bound: Christoffel
    parent: _Run | None

    def gain(self, rates: np.ndarray, *, last: bool = False) -> Array:
        """As `Christoffel.gain`, for the random vector with which the first parent started."""
        own = self.bound.gain(1 / (self.shift - rates), last=last)
        return own if self.parent is None else own * self.parent.gain(rates, last=True)


class _Search:
    """Growing modes, once found, are deflated: all must then be cleared, their own places too."""

    def __init__(
        self, system: NonlinearSystem, inverse: LinearMap, count: int, *, wide: bool
    ) -> None:
        unknowns, self.comm = system.unknowns, system.unknowns.comm
        self.count, self.modes = count, list[Mode]()
        self.balancing = Balancing.of(unknowns, unknowns.free & unknowns.dynamic, inverse)
        self._hidden = unknowns.sums(1.0 * ~unknowns.dynamic)[~unknowns.multipliers].any()
        self._size = int(allreduce(self.comm, len(self.balancing.factors)))
        self._needed = self._size**0.5 / _RISK
        self._fastest = self._bound_on_rates(system) if wide else np.inf
        self._deflated = np.empty((0, len(self.balancing.factors)))
        self._runs: list[_Run] = []
        self._carried: tuple[_Run, Array] | None = None
        self._suspects = np.empty(0, complex)
        self._grid = np.empty(0, complex)
        self._grid_gains: Array = np.empty(0)

    def around(self, shift: complex, inverse: LinearMap) -> None:
        """One process; then fresh ones while growing modes turn up, since each may be double."""
        for _ in range(_MAX_REPEATS):
            found = self._run(shift, inverse)
            if not found:
                return
            self._carried = None

    def next_shift(self) -> complex | None:
        """At the slowest rates that are not yet cleared, or None if there are none."""
        points, gains = self._gains(None)
        open_ = gains < self._needed
        if not open_.any():
            return None
        first = points[open_][np.abs(points[open_]).argmin()]
        low = abs(first)
        cleared = np.abs(points[~open_ & ((points.real > 0) == (first.real > 0))])
        high = cleared[cleared > low].min(initial=np.inf)
        tried = [abs(run.shift) for run in self._runs if not run.shift.imag]
        shift = min(_AHEAD * low, np.sqrt(low * high))
        if not first.imag or not any(shift / 2 < other < 2 * shift for other in tried):
            return complex(shift)
        # No real shift parts weakly damped modes of nearly one frequency. Go right beside them.
        band = open_ & (points.imag > 0) & (np.abs(points) <= min(high, _AHEAD * low))
        return complex(points[band][gains[band].argmin()].imag * (1e-4 + 1j))

    def _run(self, shift: complex, inverse: LinearMap) -> list[Mode]:
        """Adds to `modes`, and returns those of them that grow."""
        balancing, comm, first = self.balancing, self.comm, not self._runs
        parent, start = self._carried or (None, balancing.random(20 + len(self._runs)))
        start = self._deflate(start + 0j if shift.imag else start)
        room = self._size - len(self._deflated)
        if room < 1:
            self._needed = 0.0
            return []

        def apply(x: np.ndarray) -> np.ndarray:
            return self._deflate(balancing.coordinates(inverse(balancing.state(x))))

        arnoldi = Arnoldi(apply, start, comm, min(max(_MAX_STEPS, 4 * self.count), room))
        reach = 0.0
        while True:
            looks = 1 + arnoldi.size // 50
            arnoldi.extend(_STEPS * looks)
            run, ritz = _Run(shift, arnoldi.christoffel(), parent), _Ritz(arnoldi, shift)
            # Unconverged values beside the axis or beyond it must be cleared, or converge.
            doubtful = ritz.rates[~ritz.growing & (ritz.rates.real > -ritz.errors)]
            unsure = doubtful[run.gain(doubtful) < self._needed]
            if arnoldi.size == arnoldi.limit:
                break
            if first:
                nearest = np.argsort(np.abs(ritz.rates))[: self.count]
                radius = np.abs(ritz.rates[nearest]).max()
                known = (ritz.residuals < _ACCURATE) | ritz.damped
                converged = known[nearest].all() and arnoldi.size > self.count
                if converged and not (np.abs(unsure) <= radius).any():
                    break
            elif ritz.growing.any() and (ritz.residuals[ritz.growing].max() < 0.1 * _GROWING):
                break
            elif not shift:
                if (run.gain(self._places()) >= self._needed).all():
                    break
            else:
                points, gains = self._gains(run, ritz)
                reach, before = np.abs(points[gains < self._needed]).min(initial=np.inf), reach
                passed = reach > (1.001 if shift.imag else 1) * abs(shift)
                slowed = passed and reach < min(_WORTHWHILE**looks * before, self._top() / _NEARLY)
                if reach == np.inf or slowed:
                    break
        found = self._harvest(arnoldi, ritz, inverse, run, wanted=first or bool(shift))
        self._keep(run, ritz)
        if not shift.imag and arnoldi.size < room:
            self._carried = None if arnoldi.invariant else (run, arnoldi.last())
        return found

    def _harvest(
        self, arnoldi: Arnoldi, ritz: _Ritz, inverse: LinearMap, run: _Run, *, wanted: bool
    ) -> list[Mode]:
        """Keeps the growing modes and, if `wanted`, the least damped ones that are new."""
        rates, errors = ritz.rates, ritz.errors
        upper = (rates.imag >= 0) & (np.abs(rates) < self._top())
        damped = upper & ritz.damped & wanted
        for mode in [mode for mode in self.modes if mode.rate.real < 0]:
            twin = int(np.abs(rates - mode.rate).argmin())
            apart = 3 * (errors[twin] + mode.error) + 1e-6 * abs(mode.rate)
            if abs(rates[twin] - mode.rate) <= apart:
                better = errors[twin] < mode.error and (damped[twin] or ritz.growing[twin])
                if mode.far and better:
                    self.modes = [other for other in self.modes if other is not mode]
                else:
                    damped[twin] = False
        ranked = np.argsort(-rates.real)
        damped = ranked[damped[ranked]]
        ringing = -rates[damped].real < RINGING * np.abs(rates[damped])
        damped = damped[(np.arange(len(damped)) < self.count) | ringing]
        growing = ranked[(ritz.growing & upper)[ranked]]
        chosen, least_damped, found = [*growing, *damped], not self.modes, []
        for i, x in zip(chosen, arnoldi.combine(ritz.coordinates[chosen]), strict=True):
            rate, vector = complex(rates[i]), None
            if abs(rate.imag) <= max(errors[i], _GROWING * abs(rate - run.shift)):
                rate = complex(rate.real)
            if rate.real > 0 or (least_damped and i == chosen[0]):
                # One more application fills in the fields that have no time derivative.
                vector = _on_complex(inverse, self.balancing.state(x), run.shift)
            mode = Mode(rate, float(errors[i]), bool(run.shift), self.balancing.sketch(x), vector)
            self.modes.append(mode)
            if rate.real > 0:
                found.append(mode)
                self._add_to_deflated(x, 2 if rate.imag else 1)
        return found

    def _deflate(self, x: np.ndarray) -> np.ndarray:
        if not len(self._deflated):
            return x
        return np.asarray(x - allreduce(self.comm, self._deflated @ x) @ self._deflated)

    def _add_to_deflated(self, x: np.ndarray, dimension: int) -> None:
        parts = np.array([self._deflate(self._deflate(part)) for part in (x.real, x.imag)])
        values, vectors = np.linalg.eigh(allreduce(self.comm, parts @ parts.T))
        basis = vectors.T[-dimension:] @ parts / np.sqrt(values[-dimension:, None])
        self._deflated = np.vstack([self._deflated, basis])

    def _places(self) -> np.ndarray:
        return np.array([mode.rate for mode in self.modes if mode.rate.real > 0], complex)

    def _keep(self, run: _Run, ritz: _Ritz) -> None:
        self._runs.append(run)
        self._suspects = np.append(self._suspects, ritz.suspects())
        self._grid = np.empty(0, complex)

    def _gains(self, run: _Run | None, ritz: _Ritz | None = None) -> tuple[np.ndarray, Array]:
        """The points to be cleared, and the best gain at each, with that of a `run` under way."""

        def best(points: np.ndarray) -> Array:
            return np.asarray(np.max([other.gain(points) for other in self._runs], axis=0))

        top = self._top()
        if not len(self._grid):
            bottom = 1e-2 * min(abs(mode.rate) for mode in self.modes)
            sizes = np.geomspace(bottom, top, int(_POINTS_PER_DECADE * np.log10(top / bottom)))
            self._grid = np.concatenate([1j * sizes, sizes, self._suspects, self._places()])
            self._grid = self._grid[np.abs(self._grid) <= top]
            self._grid_gains = best(self._grid)
        if run is None or ritz is None:
            return self._grid, self._grid_gains
        more = ritz.suspects()
        more = more[np.abs(more) <= top]
        points, gains = np.append(self._grid, more), np.append(self._grid_gains, best(more))
        open_ = gains < self._needed
        gains[open_] = np.maximum(gains[open_], run.gain(points[open_]))
        return points, gains

    def _top(self) -> float:
        """No rate is larger. The bound does not see through fields without a time derivative."""
        if not self._hidden:
            return self._fastest
        rates = [*(run.shift for run in self._runs), *(m.rate for m in self.modes if not m.far)]
        return max(self._fastest, 1e4 * max(map(abs, rates), default=np.inf))

    def _bound_on_rates(self, system: NonlinearSystem) -> float:
        """Gershgorin's for M^-1 J: its largest row sum, with M lumped and the fields balanced."""
        balancing, weights = self.balancing, system.unknowns.weights
        uniform = balancing.state(np.sqrt(weights[balancing.inside]))
        sums = system.solver.multiply(uniform, magnitudes=True) / weights**1.5
        largest = balancing.coordinates(sums).max(initial=0)
        return system.lumping * float(allreduce(self.comm, largest, MPI.MAX))


class _Ritz:
    """The Ritz values of a process, as rates. `residuals` are relative, `errors` absolute."""

    def __init__(self, arnoldi: Arnoldi, shift: complex) -> None:
        values, residuals, coordinates = arnoldi.ritz()
        # Constraints and deflation give T the eigenvalue 0, which is no rate.
        finite = np.abs(values) > 1e-13 * np.abs(values).max()
        values, self.coordinates = values[finite], coordinates[finite]
        self.rates, self.residuals = shift - 1 / values, residuals[finite] / np.abs(values)
        self.errors = self.residuals / np.abs(values)
        self.growing: Mask = (self.residuals < _GROWING) & (self.errors < 0.01 * self.rates.real)
        # The residual overstates the error of a value that stands apart, as a neutral one does.
        damping = -self.rates.real
        neutral = (damping > 0) & (damping < _NEUTRAL * np.abs(self.rates))
        rough = (self.residuals < _ROUGH) & (self.errors < 0.1 * damping)
        self.damped: Mask = rough | (neutral & (self.residuals < _ACCURATE))

    def suspects(self) -> np.ndarray:
        """Where the gain dips between the points of a grid: beside each value, or at it."""
        rates = self.rates[~self.growing & (self.rates.real > -RINGING * np.abs(self.rates))]
        return np.asarray(np.maximum(rates.real, 0) + 1j * np.abs(rates.imag))


def _on_complex(inverse: LinearMap, state: np.ndarray, shift: complex) -> np.ndarray:
    if shift.imag:
        return inverse(state)
    real, imaginary = inverse(np.array([state.real, state.imag]))
    return np.asarray(real + 1j * imaginary)
