"""The growth rates of small disturbances: J x = -rate M x. Every function here is collective.

Arnoldi's method on T = (J + s M)^-1 M finds the rates near the shift s, since T has the eigenvalues
1 / (s - rate). It also shows where there is no further rate. Let v be the random start, with n
values. A mode's share in v is about 1 / sqrt(n), and `Christoffel.gain` bounds it by 1 / gain. So a
point of the complex plane at which

    gain >= sqrt(n) / _RISK

can hold a mode only if the start was unlucky, with a probability of about _RISK. Such a point is
called cleared.

The near search takes s = 0 alone. The wide one goes on with further shifts, each where the
imaginary or the positive real axis is not yet cleared, up to the largest rate that J can have.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.eigen.adjoint import adjoint_coordinates, dual
from hpcrom.solvers.eigen.arnoldi import Arnoldi, Christoffel
from hpcrom.solvers.eigen.resolvent import (
    Resolvent,
    apply_to_complex,
    balancing_of,
    neutral_modes,
    real_resolvent,
    shifted_resolvent,
    unit,
)
from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array, Indices, Mask

_RISK = 0.03
"""About the probability that a mode at a cleared point has been missed."""

# The length of the search.
_STEPS_PER_CHECK = 5
_STEPS_PER_STRIDE = 50
"""The steps between two checks of a process grow by _STEPS_PER_CHECK with every so many steps."""
_MAX_STEPS = 120
"""The most for one shift, unless many rates are wanted. Each holds a vector."""
_MAX_SHIFTS = 12
_MAX_REPEATS = 8
"""The most processes on one shift. Each growing mode that turns up takes another."""
_MORE_PAIRS = 4
"""A process gives adjoint modes for the wanted number of rates, and for so many more."""

# The choice of shifts.
_POINTS_PER_DECADE = 30
_GRID_START = 1e-2
"""The axes are cleared on a logarithmic grid, from this share of the smallest rate on."""
_AHEAD = 6.0
"""A real shift lies this factor beyond what is cleared. It then reaches back in some 50 steps."""
_OFF_AXIS = 1e-4
"""The real part of a complex shift, as a share of its imaginary part."""
_WORTHWHILE = 1.35
"""A new shift extends what is cleared by a factor of 50 in 65 steps, or this much in 5 steps."""
_NEARLY = 3.0
"""With no more than this factor left to clear, a process goes on however slowly it gains."""
_BEYOND_KNOWN = 1e4
"""Where the rates have no bound, the search goes to this multiple of the largest that it knows."""

# The relative residuals with which a Ritz value counts. Only a very small one tells a growing mode
# from a pseudo-eigenvalue.
_ROUGH = 3e-2
_ACCURATE = 1e-3
_GROWING = 1e-6

# Damping ratios, -Re(rate) / |rate|.
RINGING = 0.2
"""A mode that is damped less than this is followed from point to point, wherever it lies."""
_NEUTRAL = 0.02
"""Below this, a residual cannot be asked to be small beside the damping."""
_MARGINAL = 1e-10
"""Below this, the real part has no sign."""


@dataclass(frozen=True)
class Mode:
    """An eigenmode. Its rate has no negative imaginary part: a complex one stands for its pair.

    Attributes:
        error: about how far the true rate is. A damped mode may be known only roughly.
        far: whether only the wide search finds it.
        sketch: that of the eigenvector, by `Balancing.sketch`.
        vector: the eigenvector as a state, for a growing mode and for the least damped one.
        adjoint: the adjoint mode, if the search was to give `pairs`. Each mode that is near, or
            little damped, then has both vectors, of length 1 in the balanced coordinates.
    """

    rate: complex
    error: float
    far: bool
    sketch: np.ndarray
    vector: np.ndarray | None
    adjoint: np.ndarray | None = None


@dataclass(frozen=True)
class Eigenmodes:
    """`modes` fall in real part. If `settled`, the search has shown that no other one grows.

    With `pairs`, `neutral` has the null vectors of J without its `neutral_terms`, and the adjoint
    ones. `scales` are those of the fields, in the `Balancing` that the search has used.
    """

    modes: list[Mode]
    settled: bool
    neutral: tuple[list[Array], list[Array]] = ([], [])
    scales: tuple[float, ...] = ()

    @classmethod
    def of(
        cls,
        modes: list[Mode],
        *,
        settled: bool,
        neutral: tuple[list[Array], list[Array]],
        balancing: Balancing,
    ) -> Eigenmodes:
        """Sorts the modes. One whose real part is round-off counts as damped, but unsettles all."""
        signed = []
        for mode in modes:
            least = _MARGINAL * abs(mode.rate)
            if abs(mode.rate.real) < least:
                mode = replace(mode, rate=complex(-least, mode.rate.imag))
                settled = False
            signed.append(mode)
        signed.sort(key=lambda mode: -mode.rate.real)
        return cls(signed, settled, neutral, tuple(balancing.scales.tolist()))


def growth_rates(
    system: NonlinearSystem, state: Array, mu: Array, count: int, *, wide: bool, pairs: bool = False
) -> Eigenmodes:
    """Returns the `count` rates nearest to zero and, if `wide`, all that grow.

    With `pairs`, the modes get their vectors and their adjoint ones. J must be factorized at the
    state. The near search leaves it so.
    """
    unshifted = real_resolvent(system, mu)
    search = _Search(
        system, balancing_of(system, state, mu, unshifted.forward), count, wide=wide, pairs=pairs
    )
    search.around(0j, unshifted)
    neutral = neutral_modes(system, state, mu, search.balancing) if pairs else ([], [])
    if not search.modes:
        raise ConvergenceError("no eigenvalue converged")
    settled = True
    if wide:
        shift = search.next_shift()
        for _ in range(_MAX_SHIFTS):
            if shift is None:
                break
            with shifted_resolvent(system, state, mu, shift) as operator:
                search.around(shift, operator)
            shift = search.next_shift()
        settled = shift is None
    return Eigenmodes.of(search.modes, settled=settled, neutral=neutral, balancing=search.balancing)


@dataclass(frozen=True)
class _Process:
    """An Arnoldi process on one shift. It started from the last vector of `parent`, or afresh."""

    shift: complex
    bound: Christoffel
    parent: _Process | None

    def gain(self, rates: np.ndarray, *, last: bool = False) -> Array:
        """Returns `Christoffel.gain` at these rates, for the random start of the first parent."""
        own = self.bound.gain(1 / (self.shift - rates), last=last)
        return own if self.parent is None else own * self.parent.gain(rates, last=True)


class _RitzValues:
    """The Ritz values of a process, as rates.

    Attributes:
        coordinates: those of each Ritz vector in the Arnoldi basis, as rows.
        residuals: |T x - theta x| / |theta| for each.
        errors: the error in each rate that its residual would cause if T were normal.
        growing, damped: which are accurate enough to be sure of the sign of their real part.
    """

    def __init__(self, arnoldi: Arnoldi, shift: complex) -> None:
        values, residuals, coordinates = arnoldi.ritz()
        # Constraints and deflation give T the eigenvalue 0, which is no rate.
        finite = np.abs(values) > 1e-13 * np.abs(values).max()
        values = values[finite]
        self.coordinates = coordinates[finite]
        self.rates = shift - 1 / values
        self.residuals = residuals[finite] / np.abs(values)
        self.errors = self.residuals / np.abs(values)
        self.growing: Mask = (self.residuals < _GROWING) & (self.errors < 0.01 * self.rates.real)
        damping = -self.rates.real
        roughly = (self.residuals < _ROUGH) & (self.errors < 0.1 * damping)
        # The residual overstates the error of a value that stands apart, as a neutral one does.
        neutral = (damping > 0) & (damping < _NEUTRAL * np.abs(self.rates))
        self.damped: Mask = roughly | (neutral & (self.residuals < _ACCURATE))

    def points_to_clear(self) -> np.ndarray:
        """Returns where the gain may dip between the points of a grid.

        That is on the imaginary axis beside each weakly damped value, and at each value to the
        right of the axis that has not converged.
        """
        rates = self.rates[~self.growing & (self.rates.real > -RINGING * np.abs(self.rates))]
        return np.asarray(np.maximum(rates.real, 0) + 1j * np.abs(rates.imag))


class _Search:
    """The modes found so far, and the part of the complex plane that is cleared.

    A growing mode is deflated once it is found. Its own place must then be cleared like any other,
    which shows whether its rate is a multiple one. Vectors x are in the balanced coordinates.
    """

    def __init__(
        self, system: NonlinearSystem, balancing: Balancing, count: int, *, wide: bool, pairs: bool
    ) -> None:
        unknowns = system.unknowns
        self.comm = unknowns.comm
        self.count = count
        self._pairs = pairs
        self.modes: list[Mode] = []
        self.balancing = balancing
        owned = len(self.balancing.factors)
        self._dimension = int(allreduce(self.comm, owned))
        self._needed_gain = self._dimension**0.5 / _RISK
        self._rate_bound = self._gershgorin_bound(system) if wide else np.inf
        # That bound is blind to a field that has no time derivative and is no multiplier.
        static_values = unknowns.sums(np.where(unknowns.dynamic, 0.0, 1.0))
        self._bound_holds = not static_values[~unknowns.multipliers].any()
        self._deflated = np.empty((0, owned))  # Orthonormal rows.
        self._processes: list[_Process] = []
        # The process that the next one may continue, with its last vector.
        self._parent: tuple[_Process, Array] | None = None
        self._extra_points = np.empty(0, complex)
        # The points to clear with the best gain at each, kept until another process has finished.
        self._grid: tuple[np.ndarray, Array] | None = None

    def around(self, shift: complex, operator: Resolvent) -> None:
        """Runs one process, and fresh ones while growing modes turn up, as each may be double."""
        for _ in range(_MAX_REPEATS):
            if not self._run_process(shift, operator):
                return
            self._parent = None

    def next_shift(self) -> complex | None:
        """Returns a shift for the smallest rates that are not yet cleared, or None if all are."""
        points, gains = self._grid_gains()
        uncleared = gains < self._needed_gain
        if not uncleared.any():
            return None
        # On the axis of the first such point, the gap in what is cleared runs from low to high.
        first = points[uncleared][np.abs(points[uncleared]).argmin()]
        low = abs(first)
        same_axis = (points.real > 0) == (first.real > 0)
        cleared = np.abs(points[~uncleared & same_axis])
        high = cleared[cleared > low].min(initial=np.inf)
        shift = min(_AHEAD * low, np.sqrt(low * high))
        real_shifts = [abs(other.shift) for other in self._processes if not other.shift.imag]
        was_tried = any(shift / 2 < other < 2 * shift for other in real_shifts)
        if not (first.imag and was_tried):
            return complex(shift)
        # No real shift parts weakly damped modes of nearly one frequency. Go right beside them.
        gap = uncleared & (points.imag > 0) & (np.abs(points) <= min(high, _AHEAD * low))
        frequency = points[gap][gains[gap].argmin()].imag
        return complex(frequency * (_OFF_AXIS + 1j))

    def _run_process(self, shift: complex, operator: Resolvent) -> bool:
        """Runs Arnoldi's method on the deflated T. Returns whether it found a growing mode."""
        balancing = self.balancing
        is_first = not self._processes
        parent, start = self._parent or (None, balancing.random(20 + len(self._processes)))
        start = self._deflate(start + 0j if shift.imag else start)
        room = self._dimension - len(self._deflated)
        if room < 1:  # Every mode is known, so all is cleared.
            self._needed_gain = 0.0
            return False

        def apply(x: np.ndarray) -> np.ndarray:
            return self._deflate(balancing.coordinates(operator.forward(balancing.state(x))))

        arnoldi = Arnoldi(apply, start, self.comm, min(max(_MAX_STEPS, 4 * self.count), room))
        process, ritz = self._extend_until_done(arnoldi, shift, parent)
        # A repeat on the shift 0 only looks for further growing modes.
        chosen = self._new_modes(ritz, with_damped=is_first or bool(shift))
        grows = self._add_modes(arnoldi, ritz, chosen, shift=shift, operator=operator)
        self._processes.append(process)
        self._extra_points = np.append(self._extra_points, ritz.points_to_clear())
        self._grid = None
        if not shift.imag and arnoldi.size < room:
            self._parent = None if arnoldi.invariant else (process, arnoldi.last())
        return grows

    def _extend_until_done(
        self, arnoldi: Arnoldi, shift: complex, parent: _Process | None
    ) -> tuple[_Process, _RitzValues]:
        """Takes Arnoldi steps until the process has served its purpose, or is at its limit."""
        reach = 0.0
        while True:
            stride = 1 + arnoldi.size // _STEPS_PER_STRIDE
            arnoldi.extend(_STEPS_PER_CHECK * stride)
            process = _Process(shift, arnoldi.christoffel(), parent)
            ritz = _RitzValues(arnoldi, shift)
            if arnoldi.size == arnoldi.limit:
                done = True
            elif not self._processes:
                done = arnoldi.size > self.count and self._has_nearest_rates(process, ritz)
            elif ritz.growing.any() and ritz.residuals[ritz.growing].max() < 0.1 * _GROWING:
                done = True  # They are accurate enough to be deflated.
            elif not shift:
                done = bool((process.gain(self._growing_rates()) >= self._needed_gain).all())
            else:
                # It goes on past its own shift, as long as it gains faster than a new one would.
                before = reach
                reach = self._reach(process, ritz)
                passed = reach > (1.001 if shift.imag else 1) * abs(shift)
                slow = reach < min(_WORTHWHILE**stride * before, self._largest_rate() / _NEARLY)
                done = reach == np.inf or (passed and slow)
            if done:
                return process, ritz

    def _has_nearest_rates(self, process: _Process, ritz: _RitzValues) -> bool:
        """Whether the `count` rates nearest to zero have converged, with no doubt among them.

        A doubt is a value that is neither converged nor cleared, and may have a positive real part.
        One of the nearest that has a positive real part must converge until it counts as growing.
        The gain is steep around a mode, so a value that is slightly off would seem cleared.
        """
        nearest = np.argsort(np.abs(ritz.rates))[: self.count]
        is_accurate = (ritz.residuals < _ACCURATE) & (ritz.rates.real <= 0)
        if not (is_accurate | ritz.damped | ritz.growing)[nearest].all():
            return False
        doubtful = ritz.rates[~ritz.growing & (ritz.rates.real > -ritz.errors)]
        uncleared = doubtful[process.gain(doubtful) < self._needed_gain]
        return not (np.abs(uncleared) <= np.abs(ritz.rates[nearest]).max()).any()

    def _reach(self, process: _Process, ritz: _RitzValues) -> float:
        """Returns the least |rate| that is not cleared, even by this process that is under way."""
        points, gains = self._grid_gains()
        more = ritz.points_to_clear()
        more = more[np.abs(more) <= self._largest_rate()]
        points = np.append(points, more)
        gains = np.append(gains, self._best_gain(more))
        points = points[gains < self._needed_gain]
        points = points[process.gain(points) < self._needed_gain]
        return float(np.abs(points).min(initial=np.inf))

    def _new_modes(self, ritz: _RitzValues, *, with_damped: bool) -> Indices:
        """Returns the numbers of the Ritz values to keep: the growing ones, then the damped ones.

        Of the damped, it keeps the `count` rightmost and all that ring. One that is known already
        is left out, unless it is a better value for a mode of the wide search. That mode is then
        removed from `modes`.
        """
        rates = ritz.rates
        upper = (rates.imag >= 0) & (np.abs(rates) < self._largest_rate())
        damped = upper & ritz.damped & with_damped
        for mode in [mode for mode in self.modes if mode.rate.real < 0]:
            twin = int(np.abs(rates - mode.rate).argmin())
            uncertainty = 3 * (ritz.errors[twin] + mode.error) + 1e-6 * abs(mode.rate)
            if abs(rates[twin] - mode.rate) <= uncertainty:
                better = ritz.errors[twin] < mode.error and (damped[twin] or ritz.growing[twin])
                if mode.far and better:
                    self.modes = [other for other in self.modes if other is not mode]
                else:
                    damped[twin] = False
        from_right = np.argsort(-rates.real)
        growing = from_right[(ritz.growing & upper)[from_right]]
        decaying = from_right[damped[from_right]]
        ringing = -rates[decaying].real < RINGING * np.abs(rates[decaying])
        return np.append(growing, decaying[(np.arange(len(decaying)) < self.count) | ringing])

    def _add_modes(
        self,
        arnoldi: Arnoldi,
        ritz: _RitzValues,
        chosen: Indices,
        *,
        shift: complex,
        operator: Resolvent,
    ) -> bool:
        """Adds the chosen Ritz pairs to `modes` and deflates any that grow. Returns if any does."""
        new = []
        vectors = arnoldi.combine(ritz.coordinates[chosen])
        for i, x in zip(chosen, vectors, strict=True):
            rate = complex(ritz.rates[i])
            error = float(ritz.errors[i])
            if abs(rate.imag) <= max(error, _GROWING * abs(rate - shift)):
                rate = complex(rate.real)
            new.append(Mode(rate, error, bool(shift), self.balancing.sketch(x), None))
            if rate.real > 0:
                self._add_to_deflated(x, dimension=2 if rate.imag else 1)
        self.modes += self._with_vectors(new, vectors, shift, operator)
        return any(mode.rate.real > 0 for mode in new)

    def _with_vectors(
        self, new: list[Mode], coordinates: np.ndarray, shift: complex, operator: Resolvent
    ) -> list[Mode]:
        """Returns the new modes, with the vectors of those that are to have them."""
        rates = np.array([mode.rate for mode in new], complex)
        wanted = rates.real > 0
        wanted[:1] |= not self.modes  # The very first is the least damped.
        if self._pairs:
            # A far mode counts if it rings, or if it is less damped than a near one.
            slowest = min((mode.rate.real for mode in self.modes if not mode.far), default=-np.inf)
            counts = (rates.real > slowest) | (rates.real > -RINGING * np.abs(rates))
            wanted |= counts & (np.cumsum(counts) <= _MORE_PAIRS + self.count)
        rows = np.flatnonzero(wanted)
        if not len(rows):
            return new

        def as_states(apply: LinearMap, balancing: Balancing, x: np.ndarray) -> np.ndarray:
            """One more application fills in the fields that have no time derivative."""
            states = np.array([balancing.state(row) for row in x])
            return unit(apply_to_complex(apply, states, shift), balancing)

        result = list(new)
        for i, vector in zip(
            rows, as_states(operator.forward, self.balancing, coordinates[rows]), strict=True
        ):
            result[i] = replace(result[i], vector=vector)
        if self._pairs:
            found = adjoint_coordinates(
                self.balancing, operator.transposed, shift, rates[rows], coordinates[rows]
            )
            adjoints = as_states(operator.transposed, dual(self.balancing), found)
            for i, adjoint in zip(rows, adjoints, strict=True):
                result[i] = replace(result[i], adjoint=adjoint)
        return result

    def _deflate(self, x: np.ndarray) -> np.ndarray:
        """Returns x less its orthogonal projection on the growing modes."""
        if not len(self._deflated):
            return x
        return np.asarray(x - allreduce(self.comm, self._deflated @ x) @ self._deflated)

    def _add_to_deflated(self, x: np.ndarray, *, dimension: int) -> None:
        """Adds a real orthonormal basis of the span of Re x and Im x, which has this dimension."""
        parts = np.array([self._deflate(self._deflate(part)) for part in (x.real, x.imag)])
        values, vectors = np.linalg.eigh(allreduce(self.comm, parts @ parts.T))
        basis = vectors.T[-dimension:] @ parts / np.sqrt(values[-dimension:, None])
        self._deflated = np.vstack([self._deflated, basis])

    def _growing_rates(self) -> np.ndarray:
        return np.array([mode.rate for mode in self.modes if mode.rate.real > 0], complex)

    def _grid_gains(self) -> tuple[np.ndarray, Array]:
        """Returns the points to be cleared, and the best gain of the finished processes at each.

        They are a grid on each axis, the places of the growing modes, and those that the Ritz
        values have pointed out.
        """
        if self._grid is None:
            top = self._largest_rate()
            bottom = _GRID_START * min(abs(mode.rate) for mode in self.modes)
            sizes = np.geomspace(bottom, top, int(_POINTS_PER_DECADE * np.log10(top / bottom)))
            points = np.concatenate([1j * sizes, sizes, self._extra_points, self._growing_rates()])
            points = points[np.abs(points) <= top]
            self._grid = points, self._best_gain(points)
        return self._grid

    def _best_gain(self, points: np.ndarray) -> Array:
        return np.asarray(np.max([process.gain(points) for process in self._processes], axis=0))

    def _largest_rate(self) -> float:
        """Returns the |rate| up to which the search must clear the axes."""
        if self._bound_holds:
            return self._rate_bound
        known = [abs(process.shift) for process in self._processes]
        known += [abs(mode.rate) for mode in self.modes if not mode.far]
        return max(self._rate_bound, _BEYOND_KNOWN * max(known, default=np.inf))

    def _gershgorin_bound(self, system: NonlinearSystem) -> float:
        """Returns the largest row sum of |M^-1 J|, with M lumped and the fields balanced."""
        balancing = self.balancing
        weights = system.unknowns.weights
        # The state that has the value of its scale all over each field.
        uniform = balancing.state(np.sqrt(weights[balancing.inside]))
        # One power of the weights is M^-1. The root of them cancels that in the coordinates.
        sums = system.solver.multiply(uniform, magnitudes=True) / weights**1.5
        largest = balancing.coordinates(sums).max(initial=0)
        return system.lumping * float(allreduce(self.comm, largest, MPI.MAX))
