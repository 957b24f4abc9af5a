"""The reduced model that scouts a branch ahead of an anchor. All is collective.

An anchor is a solved point a at which J is factorized. With modes V that are orthonormal in the
product P of arclength, the state u = a + V x solves the Petrov-Galerkin equations

    V^T P J(a)^-1 F(a + V x; lam) = 0.

The modes are the Taylor coefficients of the branch at a, and the shape of the step before. As a
basis they reach far past the series' radius of convergence. The reduced curve is traced in small
strides, at no cost in N. At a few of its points, the chord steps J(a)^-1 F(u) give its error.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node, Span
from hpcrom.continuation.results import Forecast
from hpcrom.continuation.stepping.arcs import NODES, chebyshev_terms
from hpcrom.continuation.stepping.coefficients import resolved
from hpcrom.continuation.stepping.corrector import SHARP_BEND
from hpcrom.continuation.stepping.curve import Curve, Point
from hpcrom.continuation.stepping.steps import STRETCH
from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.linear.interface import ESTIMATE, MODE
from hpcrom.solvers.scales import ATTAINABLE, beyond
from hpcrom.study.domain import Array

_STRIDES = 16
"""Into which the wanted length is cut for the reduced continuation."""
_BEND, _WHOLE_BEND = np.cos(np.radians(15)), np.cos(np.radians(55))
"""The tangent may turn by this in a stride, and by this in all: the distance along the first
tangent must stay a good parameter."""
_RESOLVED = 1e-3
"""No coefficient shortens a step below this: it may have a jump."""
_ROUGH = 1e-5
"""The last Chebyshev coefficients of a guide. More means a corner, or a jump between branches."""
_CHECKED = [3, 5, 7, 10]
"""The nodes of a guide at which its error is taken. Four solves cost about 1.3 times one."""
_GOAL, _USABLE = 1e-7, 3e-4
"""No mode is added for an error below the first. A step ends where it passes the second."""
_ORDER = 10
"""Of the Taylor series: higher coefficients hold more round-off than news. A system that gives no
series gets as many modes from the chord steps."""
_NEW = 1e-9
"""What Gram-Schmidt leaves of a vector below this share is round-off."""


def forecast(
    context: SolverContext, node: Node, length: float, span: float, limits: Span
) -> Forecast:
    """A task: the step from this anchor. It stays in the limits, and within `span` in lam."""
    curve = Curve(context, node.fixed, node)
    anchor = curve.load(node)
    try:
        curve.anchor(node)
        if curve.still.any():
            _scale_still_fields(curve, anchor, min(length, span), limits)
            anchor = curve.load(node)
        behind = curve.load_guide(node.guide) if node.guide else np.empty((0, len(anchor.x)))
        return _Scout(curve, anchor, limits, span).forecast(node, behind[:, :-1], length)
    except ConvergenceError as error:
        return Forecast(failure=str(error))


def _scale_still_fields(curve: Curve, a: Point, length: float, limits: Span) -> None:
    """Gives a scale to each still field that the step will move. J is factorized at a."""
    lam = float(np.clip(a.lam + STRETCH * length * a.tangent[-1], *limits))
    if lam == a.lam:
        return
    state = a.state + (lam - a.lam) / a.tangent[-1] * a.tangent[:-1]
    for _ in range(np.count_nonzero(curve.still)):
        state = state - curve.solver.solve(curve.system.residual(state, curve.mu(lam)))
    # Ten times its mean slope, so that a corner turns the branch by only 6 degrees.
    sizes = 10 * beyond(curve.noise, curve.unknowns.norms(state - a.state)) / abs(lam - a.lam)
    curve.rescale(np.where(curve.still, np.maximum(curve.variations, sizes), curve.variations))


@dataclass(frozen=True)
class _Stride:
    """A reduced point y = (x, lam), at the distance s along the first tangent."""

    s: float
    y: Array
    tangent: Array
    sign: float


def _usable(excess: Array) -> tuple[float, float]:
    """From the errors at the checked nodes, over what is allowed: the share of the way that is
    usable, and by how much the next step may be longer. They grow about as the eighth power."""
    decades = np.maximum.accumulate(np.log10(np.nan_to_num(excess, nan=np.inf) + 1e-9).clip(max=9))
    # Beside a branch point the series magnifies round-off to some percent of the errors. Both
    # results are rounded coarsely, so that this seldom moves an anchor.
    if decades[-1] <= 0:
        return 1.0, min(1.2 * 10 ** (-round(float(decades[-1])) / 8), 3.0)
    places = np.append(0.1 * NODES[_CHECKED[0]], NODES[_CHECKED])
    share = np.interp(0, np.append(min(decades[0] - 1, -1), decades), places)
    return 0.9 ** max(round(float(np.log(share) / np.log(0.9))), 1), 1.3


class _Scout:
    """J is factorized at the anchor."""

    def __init__(self, curve: Curve, anchor: Point, limits: Span, span: float) -> None:
        self.curve, self.anchor, self._limits, self._span = curve, anchor, limits, span
        self._modes = self._tests = np.empty((0, len(anchor.state)))
        self._round_off = max(1e-13, ATTAINABLE * curve.relative(curve.noise))

    def forecast(self, start: Node, known: Array, length: float) -> Forecast:
        """At most this long. `known` are modes from the step before."""
        goal = max(_GOAL, self._round_off)
        self._add_modes(self.anchor.tangent[None, :-1], self._round_off)
        self._add_modes(chain(self._series(length, 0.1 * goal), known), 0.1 * goal)
        while True:
            self._project()
            strides, points = self._way(length)
            corrections, count = self._corrections(points[_CHECKED]), len(self._modes)
            errors = np.sqrt(self._products(corrections, corrections).diagonal())
            if count < _ORDER and errors.max() > goal:
                self._add_modes(corrections, 0.3 * goal)
            if len(self._modes) == count:
                break
        share, growth = _usable(errors / max(_USABLE, goal))
        if share < 1:
            strides, points = self._way(share * strides[-1].s)
        guide, last = self._lifted(np.linalg.solve(chebyshev_terms(NODES), points)[1:]), strides[-1]
        end, tangent = self._lifted(np.array([last.y, last.tangent]))
        end[:-1] += self.anchor.state
        self.curve.lead(start, guide)
        return Forecast(
            node=self.curve.node("node", Point(end, tangent, self.anchor.sign, place=1.0)),
            guide=list(guide[:, :-1]),
            length=last.s,
            growth=growth,
            regular=all(p.sign > 0 and p.tangent[-1] * self._tangent[-1] > 0 for p in strides),
        )

    def _way(self, length: float) -> tuple[list[_Stride], Array]:
        """As far as the reduced curve is smooth: its strides, and its points at the NODES."""
        while length > 1e-10:
            strides = self._ending(length)
            while len(strides) > 1:
                points = self._at_nodes(strides)
                if points is not None and self._resolves(points):
                    return strides, points
                strides = strides[: 3 * len(strides) // 4]
            length /= _STRIDES
        raise ConvergenceError(SHARP_BEND)

    def _ending(self, length: float) -> list[_Stride]:
        """The strides up to a limit of lam, if one is in reach, or else up to the length."""
        strides, (low, high), lam = list[_Stride](), self._limits, self.anchor.lam
        for stride in self._strides(length / _STRIDES):
            if strides and not low < stride.y[-1] < high:
                before, limit = strides[-1].y, float(np.clip(stride.y[-1], low, high))
                share = (limit - before[-1]) / (stride.y[-1] - before[-1])
                guess = np.append((before + share * (stride.y - before))[:-1], limit)
                last = self._newton(guess, np.eye(len(guess))[-1], stride.s - strides[-1].s)
                if last is not None and last.s > 0:
                    last.y[-1] = limit
                    return [*(early for early in strides if early.s < last.s), last]
                break
            if stride.s > STRETCH * length or abs(stride.y[-1] - lam) > STRETCH * self._span:
                break
            strides.append(stride)
        return [p for p in strides if p.s < 1.01 * length and abs(p.y[-1] - lam) <= self._span]

    def _strides(self, size: float) -> Iterator[_Stride]:
        """From the anchor, until the curve bends too much or meets a second singular point."""
        start = np.append(np.zeros(len(self._modes)), self.anchor.lam)
        last, events = _Stride(0.0, start, self._tangent, 1.0), 0
        while True:
            yield last
            guess = last.y + size / (last.tangent @ self._tangent) * last.tangent
            found = self._newton(guess, self._tangent, 0.2 * size)
            if found is None or found.tangent @ last.tangent < _BEND:
                return
            events += found.sign != last.sign or found.tangent[-1] * last.tangent[-1] < 0
            if events > 1 or found.tangent @ self._tangent < _WHOLE_BEND:
                return
            last = found

    def _at_nodes(self, strides: list[_Stride]) -> Array | None:
        """None if no polynomial fits them."""
        places, known = np.array([p.s for p in strides]), np.array([p.y for p in strides])
        points = [known[0]]
        for s in places[-1] * NODES[1:-1]:
            guess = np.array([np.interp(s, places, column) for column in known.T])
            if (found := self._newton(guess, self._tangent, 0.2 * places[1])) is None:
                return None
            points.append(found.y)
        table = np.array([*points, known[-1]])
        tail = np.linalg.norm(np.linalg.solve(chebyshev_terms(NODES), table)[-2:])
        return table if tail <= _ROUGH else None

    def _resolves(self, points: Array) -> bool:
        """Whether the coefficients hide no bump on this way."""
        curve, low, high = self.curve, *np.clip([points[:, -1].min(), points[:, -1].max()], 0, 1)
        system = curve.system
        short = high - low <= _RESOLVED
        return short or resolved(system.domain, system.coefficients, curve.fixed, low, high)

    def _newton(self, guess: Array, normal: Array, reach: float) -> _Stride | None:
        """The reduced solution within reach of the guess, in the plane with this normal."""
        y, right, floor = guess.copy(), np.zeros((len(guess), 2)), self._round_off
        right[-1, 1] = 1
        for _ in range(8):
            x, mu, dmu = np.append(1.0, y[:-1]), self.curve.mu(y[-1]), self.curve.dmu(y[-1])
            with np.errstate(all="ignore"):
                right[:-1, 0], jacobian, by_lam = self._equations.linearize(x, mu, dmu)
                matrix = np.vstack([np.column_stack([jacobian, by_lam]), normal])
                try:
                    step, tangent = np.linalg.solve(matrix, right).T
                except np.linalg.LinAlgError:
                    return None
            y -= step
            if not np.linalg.norm(y - guess) <= reach + floor:
                return None
            if np.linalg.norm(step) <= max(1e-4 * reach, floor):
                tangent /= np.copysign(np.linalg.norm(tangent), tangent @ self._tangent)
                s = self._tangent @ y - self._tangent[-1] * self.anchor.lam
                return _Stride(float(s), y, tangent, np.linalg.slogdet(jacobian)[0])
        return None

    def _corrections(self, points: Array) -> Array:
        curve, states = self.curve, self.anchor.state + points[:, :-1] @ self._modes
        pairs = zip(states, points[:, -1], strict=True)
        residuals = np.array([curve.system.residual(u, curve.mu(x)) for u, x in pairs])
        return curve.solve(residuals, ESTIMATE)

    def _add_modes(self, vectors: Iterable[Array], least: float) -> None:
        """What is new in each vector, if it is longer than `least`. Gram-Schmidt, twice."""
        metric = self.curve.metric
        for vector in vectors:
            # A multiplier has no weight, and the test functions do not see it.
            vector = vector * (metric.weights > 0)
            floor = max(least, _NEW * metric.norm(vector))
            for _ in range(2):
                vector = vector - self._products(vector[None], self._modes)[0] @ self._modes
            if (length := metric.norm(vector)) > floor:
                self._modes = np.vstack([self._modes, vector / length])

    def _series(self, length: float, least: float) -> Iterator[Array]:
        """The terms of the branch's Taylor series at this length, while they matter."""
        curve, anchor, small = self.curve, self.anchor, 0
        coefficients = curve.system.series(
            curve.mu, (anchor.x, anchor.tangent), curve.dot, curve.allowed(MODE)
        )
        for order, coefficient in zip(range(2, _ORDER + 1), coefficients, strict=False):
            yield (term := coefficient * length**order)
            small = small + 1 if curve.metric.norm(term) <= least else 0
            if small == 2:  # By symmetry, every other term may vanish.
                return

    def _project(self) -> None:
        curve, anchor = self.curve, self.anchor
        loads = self._modes[len(self._tests) :] * curve.metric.weights
        self._tests = np.vstack([self._tests, curve.solve(loads, MODE, transpose=True)])
        self._equations = curve.system.project(self._tests, np.vstack([anchor.state, self._modes]))
        along = self._products(anchor.tangent[None, :-1], self._modes)[0]
        self._tangent = np.append(along, anchor.tangent[-1])

    def _products(self, first: Array, second: Array) -> Array:
        metric = self.curve.metric
        return np.asarray(allreduce(metric.comm, (first * metric.weights) @ second.T))

    def _lifted(self, directions: Array) -> Array:
        """Rows (x, lam) as (V x, lam)."""
        return np.column_stack([directions[:, :-1] @ self._modes, directions[:, -1]])
