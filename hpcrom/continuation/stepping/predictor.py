"""The predictor of steady states: a small reduced model that traces the branch one step ahead.

A step starts from its *anchor*, a solved point a at which J is factorized. With modes V that are
orthonormal in the product P of arclength, the state u = a + V x solves the Petrov-Galerkin
equations

    r(x; lam) = V^T P J(a)^-1 F(a + V x; lam) = 0.

The modes are the Taylor coefficients of the branch at a, and the shape of the step before. As a
basis they reach far past the radius of convergence of the series. The reduced curve y = (x, lam) is
traced in small substeps, each of which solves, in a plane with the normal n,

    [ r_x   r_lam ] [ dx   ]     [ r ]
    [ n_x   n_lam ] [ dlam ] = - [ 0 ].

At a few of its points, the chord steps J(a)^-1 F(u) give its error. The step ends where that is too
large, and is returned as a Chebyshev polynomial, its *guide*. Everything here is collective.

The full equations are F(u; lam) = 0, with J = dF/du and the continuation parameter lam scaled to
[0, 1]. Arclength divides each field of u by its *scale*, which is its variation along the branch. A
field is *unscaled* while it has shown nothing but its round-off, or *noise*. The `Curve` supplies
F, the solves with J(a), the product P as its `metric`, and the user's `options`. A `Node` is a
stored point of the branch, whereas the NODES are the Chebyshev points of [0, 1]. *Owned* is the
number of unknowns on this rank.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node, Span
from hpcrom.continuation.results import PredictedStep
from hpcrom.continuation.stepping.arcs import NODES, chebyshev_coefficients, hermite_weights
from hpcrom.continuation.stepping.coefficients import hides_no_bump
from hpcrom.continuation.stepping.corrector import SHARP_BEND
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.continuation.stepping.slice_system import Point
from hpcrom.continuation.stepping.steps import STRETCH
from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce
from hpcrom.rom.newton import newton
from hpcrom.solvers.linear.interface import ESTIMATE, MODE
from hpcrom.solvers.projected import Projected
from hpcrom.solvers.scales import beyond
from hpcrom.study.domain import Array

# The reduced curve.
_SUBSTEPS = 16
"""The wanted length is cut into so many substeps."""
_SUBSTEP_TURN = np.cos(np.radians(15))
"""The curve ends where its tangent turns by more than this in one substep."""
_REACH = 0.2
"""Newton's method may move a reduced point by this share of a substep."""
_SOLVED = 1e-4
"""It ends with an update below this share of its reach. The error is about the square of that."""
_MAX_ITERATIONS = 8
"""From so near, it needs one or two."""
_LENGTH_SLACK = 1.01
"""The last substep counts as within the wanted length in spite of round-off."""
_CUT = 0.75
"""If no polynomial fits the substeps, this share of them is kept for the next try."""
_SHORTEST = 1e-10
"""No shorter curve is tried."""
_ROUGH = 1e-5
"""The last two Chebyshev coefficients of a guide are below this. More means a corner, or a jump
between branches."""

# The modes.
_GOAL = 1e-7
"""No mode is added for an error below this."""
_SERIES_SHARE = 0.1
_CORRECTION_SHARE = 0.3
"""A term of the series, and a chord step, must bring these shares of the goal to become a mode."""
_NEW = 1e-9
"""What Gram-Schmidt leaves of a vector below this share is round-off."""
_ROUND_OFF = 1e-13
"""No length counts as known better than this."""
_CORNER_SLOPE = 10
"""A field that starts to move is scaled by this multiple of its mean slope, so that a corner turns
the branch by only 6 degrees."""

# The length of the step.
_CHECKED = [3, 5, 7, 10]
"""The nodes of a guide at which its error is taken. Four solves cost about 1.3 times one."""
_ERROR_ORDER = 8
"""The error grows about as this power of the length."""
_MAX_DECADES = 9
"""An error counts as no further than so many powers of ten from its tolerance."""
_GROWTH_AT_TOLERANCE = 1.2
_GROWTH_AFTER_CUT = 1.3
"""The next step has this one's modes too, so it may be so much longer at the same error."""
_SHARE_STAGE = 0.9
"""The usable share of a step is rounded to a power of this. Beside a branch point the series
magnifies round-off to some percent of the errors, and that should seldom move a node."""


def predict_step(
    context: SolverContext, node: Node, length: float, max_lam_change: float, limits: Span
) -> PredictedStep:
    """Predicts the step of about this arclength at most from a node. It runs as a stored task.

    The step moves lam by at most `max_lam_change`, and stays within the `limits` of lam. To end on
    a limit, it may exceed both `length` and `max_lam_change` by about the factor STRETCH. If no
    step can be predicted, the result has only a `failure`.
    """
    curve = Curve(context, node.fixed, node)
    anchor = curve.load(node)
    try:
        curve.anchor(node)
        if curve.unscaled.any():
            _scale_starting_fields(curve, anchor, min(length, max_lam_change), limits)
            anchor = curve.load(node)
        model = _ReducedModel(curve, anchor)
        model.add_first_modes(node, length)
        return _predict(model, node, length, _Bounds(limits, max_lam_change))
    except ConvergenceError as error:
        return PredictedStep(failure=str(error))


def _scale_starting_fields(curve: Curve, anchor: Point, length: float, limits: Span) -> None:
    """Gives a scale to each field that has none yet, but that a step of this length will move.

    It moves along the tangent and takes chord steps there, one for each unscaled field, since one
    field may only start to move once another has. The scale of a field that has moved by more than
    its noise is _CORNER_SLOPE |du| / |dlam|.
    """
    lam = float(np.clip(anchor.lam + STRETCH * length * anchor.tangent[-1], *limits))
    if lam == anchor.lam:
        return
    state = anchor.state + (lam - anchor.lam) / anchor.tangent[-1] * anchor.tangent[:-1]
    for _ in range(np.count_nonzero(curve.unscaled)):
        state = state - curve.solver.solve(curve.system.residual(state, curve.mu(lam)))
    moved = beyond(curve.noise, curve.unknowns.norms(state - anchor.state))
    curve.rescale_unscaled(_CORNER_SLOPE * moved / abs(lam - anchor.lam))


@dataclass(frozen=True)
class _Bounds:
    """The limits of lam, and the most by which one step may move it."""

    limits: Span
    max_lam_change: float


@dataclass(frozen=True)
class _Substep:
    """A reduced point y = (x, lam), at the distance s along the anchor's tangent.

    It has a unit tangent, and the `sign` of det r_x, which is 1 at the anchor.
    """

    s: float
    y: Array
    tangent: Array
    sign: float


class _ReducedModel:
    """The modes V about an anchor, as rows (modes, owned). J is factorized at the anchor.

    Attributes:
        round_off: the least length that means anything.
        goal: the error below which no more modes are wanted.
    """

    def __init__(self, curve: Curve, anchor: Point) -> None:
        self.curve = curve
        self.anchor = anchor
        self.round_off = max(_ROUND_OFF, curve.attainable)
        self.goal = max(_GOAL, self.round_off)
        self.modes = np.empty((0, len(anchor.state)))
        self._tests = self.modes

    def add_first_modes(self, node: Node, length: float) -> None:
        """Adds the tangent, the Taylor series over this length, and the last step's guide."""
        behind = list(self.curve.load_guide(node.guide)[:, :-1]) if node.guide else []
        least = _SERIES_SHARE * self.goal
        self.add_modes([self.anchor.tangent[:-1]], self.round_off)
        self.add_modes(chain(self._series(length, least), behind), least)

    def add_modes(self, vectors: Iterable[Array], least: float) -> None:
        """Adds what is new in each vector, if that is longer than `least`: Gram-Schmidt, twice."""
        metric = self.curve.metric
        for vector in vectors:
            # A multiplier has no weight, and the test functions do not see it.
            vector = vector * (metric.weights > 0)
            floor = max(least, _NEW * metric.norm(vector))
            for _ in range(2):
                vector = vector - self._coordinates(vector) @ self.modes
            length = metric.norm(vector)
            if length > floor:
                self.modes = np.vstack([self.modes, vector / length])

    def project(self) -> tuple[Projected, Array]:
        """The equations r for the present modes, and the anchor's tangent in their coordinates.

        The test functions J(a)^-T P V are solved only for the modes that are new since the last
        call. The equations take the coordinates (1, x), since their first basis vector is the
        anchor's state.
        """
        curve = self.curve
        anchor = self.anchor
        loads = self.modes[len(self._tests) :] * curve.metric.weights
        self._tests = np.vstack([self._tests, curve.solve(loads, MODE, transpose=True)])
        equations = curve.system.project(self._tests, np.vstack([anchor.state, self.modes]))
        return equations, np.append(self._coordinates(anchor.tangent[:-1]), anchor.tangent[-1])

    def errors(self, points: Array) -> tuple[Array, Array]:
        """The chord steps J(a)^-1 F at these reduced points, as rows, and their lengths."""
        curve = self.curve
        states = self.anchor.state + points[:, :-1] @ self.modes
        pairs = zip(states, points[:, -1], strict=True)
        residuals = np.array([curve.system.residual(u, curve.mu(lam)) for u, lam in pairs])
        steps = curve.solve(residuals, ESTIMATE)
        squares = ((steps * curve.metric.weights) @ steps.T).diagonal().copy()
        return steps, np.sqrt(allreduce(curve.metric.comm, squares))

    def lifted(self, directions: Array) -> Array:
        """Rows (x, lam) as rows (V x, lam)."""
        return np.column_stack([directions[:, :-1] @ self.modes, directions[:, -1]])

    def _coordinates(self, vector: Array) -> Array:
        """V^T P vector."""
        metric = self.curve.metric
        return np.asarray(allreduce(metric.comm, (vector[None] * metric.weights) @ self.modes.T)[0])

    def _series(self, length: float, least: float) -> Iterator[Array]:
        """The terms u_k length^k of the branch's Taylor series, until two are below `least`.

        One small term proves nothing, since a symmetry may cancel every other one. A system that
        has no series gives none.
        """
        curve = self.curve
        first = self.anchor.x, self.anchor.tangent
        coefficients = curve.system.series(curve.mu, first, curve.dot, curve.linear_tolerance(MODE))
        orders = range(2, curve.options.predictor_order + 1)
        small = 0
        for order, coefficient in zip(orders, coefficients, strict=False):
            term = coefficient * length**order
            yield term
            small = small + 1 if curve.metric.norm(term) <= least else 0
            if small == 2:
                return


def _predict(model: _ReducedModel, start: Node, length: float, bounds: _Bounds) -> PredictedStep:
    """Traces the reduced curve, and cuts it where its error is too large.

    While the model has fewer modes than the predictor's order, its errors become further modes.
    That is how a system without a Taylor series gets its basis.

    The result has the end point, the guide's coefficients of T_1 and higher, the length, and the
    factor by which the next step may grow. It is `regular` if neither det r_x nor dlam / ds changes
    its sign on the way.
    """
    curve = model.curve
    options = curve.options
    while True:
        reduced = _ReducedCurve(model, bounds)
        substeps, points = reduced.trace(length)
        chord_steps, errors = model.errors(points[_CHECKED])
        size = len(model.modes)
        if size < options.predictor_order and errors.max() > model.goal:
            model.add_modes(chord_steps, _CORRECTION_SHARE * model.goal)
        if len(model.modes) == size:
            break
    share, growth = _usable_share(errors / max(options.predictor_tolerance, model.goal))
    if share < 1:
        substeps, points = reduced.trace(share * substeps[-1].s)

    guide = model.lifted(chebyshev_coefficients(points)[1:])
    last = substeps[-1]
    end, tangent = model.lifted(np.array([last.y, last.tangent]))
    end[:-1] += model.anchor.state
    curve.set_guide(start, guide)
    heading = model.anchor.tangent[-1]
    return PredictedStep(
        node=curve.node("node", Point(end, tangent, model.anchor.sign, place=1.0)),
        guide=list(guide[:, :-1]),
        length=last.s,
        growth=min(growth, options.max_step_growth),
        regular=all(point.sign > 0 and point.tangent[-1] * heading > 0 for point in substeps),
    )


def _usable_share(excess: Array) -> tuple[float, float]:
    """The share of the step on which the error is tolerable, and the growth of the next step.

    `excess` is the error over its tolerance at each of the _CHECKED nodes.

    If no excess is above 1, the share is 1, and the growth follows from an error that goes as
    length^_ERROR_ORDER. Otherwise the share is where the logarithm of the excess, interpolated
    linearly, passes zero. It is rounded to a power of _SHARE_STAGE below 1, and the growth is
    _GROWTH_AFTER_CUT.
    """
    logs = np.log10(np.nan_to_num(excess, nan=np.inf) + 10.0**-_MAX_DECADES)
    decades = np.maximum.accumulate(logs.clip(max=_MAX_DECADES))
    if decades[-1] <= 0:
        return 1.0, _GROWTH_AT_TOLERANCE * 10 ** (-round(float(decades[-1])) / _ERROR_ORDER)
    # A tenth of the way to the first checked node counts as ten times better, and as tolerable.
    places = np.append(NODES[_CHECKED[0]] / 10, NODES[_CHECKED])
    decades = np.append(min(decades[0], 0) - 1, decades)
    share = np.interp(0, decades, places)
    stages = round(float(np.log(share) / np.log(_SHARE_STAGE)))
    return _SHARE_STAGE ** max(stages, 1), _GROWTH_AFTER_CUT


class _ReducedCurve:
    """Continuation of r(y) = 0 for the present modes of a model.

    Its parameter s is the distance along the anchor's tangent. That passes a fold, and is a good
    parameter as long as the curve turns by well under a right angle.
    """

    def __init__(self, model: _ReducedModel, bounds: _Bounds) -> None:
        self._curve = model.curve
        self._bounds = bounds
        self._round_off = model.round_off
        self._least_cosine = np.cos(np.radians(model.curve.options.max_turn_angle))
        self._equations, self._tangent = model.project()
        origin = np.append(np.zeros(len(model.modes)), model.anchor.lam)
        self._start = _Substep(0.0, origin, self._tangent, sign=1.0)

    def trace(self, length: float) -> tuple[list[_Substep], Array]:
        """The curve up to this length, or as far as a polynomial can stand for it.

        It returns the substeps, and the points at the Chebyshev NODES as rows.

        Substeps are dropped from the end until the points are smooth. If none is left, it starts
        again with a much shorter length. It raises a ConvergenceError if no length succeeds.
        """
        while length > _SHORTEST:
            substeps = self._within_bounds(length)
            while len(substeps) > 1:
                points = self._at_nodes(substeps)
                if points is not None and self._is_smooth(points):
                    return substeps, points
                substeps = substeps[: int(_CUT * len(substeps))]
            length /= _SUBSTEPS
        raise ConvergenceError(SHARP_BEND)

    def _within_bounds(self, length: float) -> list[_Substep]:
        """The anchor and the substeps after it, up to this length and the allowed change of lam.

        If the curve meets a limit of lam within about STRETCH times those bounds, the list instead
        ends exactly on that limit. It is shorter if `_substeps` ends first.
        """
        low, high = self._bounds.limits
        most = self._bounds.max_lam_change
        size = length / _SUBSTEPS
        # Between two points, lam changes by no more than this multiple of their difference in s.
        steepest = 1 / self._least_cosine
        passed = [self._start]
        kept = [self._start]
        for point in self._substeps(size):
            lam = point.y[-1]
            if not low < lam < high:
                last = self._on_limit(passed[-1], point)
                if last is None or abs(last.y[-1] - self._start.y[-1]) > STRETCH * most:
                    break
                return [*(early for early in passed if early.s < last.s), last]
            moved = abs(lam - self._start.y[-1])
            if point.s < _LENGTH_SLACK * length and moved <= most:
                kept.append(point)
            else:
                # The step goes further only to end on a limit, so one must still be in reach.
                room_in_s = STRETCH * length - point.s
                room_in_lam = STRETCH * most - moved
                reach = min(steepest * room_in_s, room_in_lam) + steepest * size
                if min(room_in_s, room_in_lam) < 0 or min(lam - low, high - lam) > reach:
                    break
            passed.append(point)
        return kept

    def _on_limit(self, inside: _Substep, outside: _Substep) -> _Substep | None:
        """The point between two substeps at which lam is on its limit, if that is found."""
        limit = float(np.clip(outside.y[-1], *self._bounds.limits))
        share = (limit - inside.y[-1]) / (outside.y[-1] - inside.y[-1])
        guess = inside.y + share * (outside.y - inside.y)
        guess[-1] = limit
        found = self._correct(guess, np.eye(len(guess))[-1], reach=outside.s - inside.s)
        if found is None or found.s <= 0:
            return None
        found.y[-1] = limit
        return found

    def _substeps(self, size: float) -> Iterator[_Substep]:
        """Yields points `size` apart in s, until the curve bends too much or is singular twice.

        Two singular points in one step would cancel in the signs by which they are detected.
        """
        before: _Substep | None = None
        last = self._start
        singular_points = 0
        while True:
            along_tangent = last.y + size * self._slope(last)
            # The cubic through the last two points is so close that one iteration often suffices.
            guess = along_tangent if before is None else self._cubic(before, last, last.s + size)
            found = self._correct(guess, self._tangent, reach=_REACH * size)
            if found is None or found.tangent @ last.tangent < _SUBSTEP_TURN:
                return
            if np.linalg.norm(found.y - along_tangent) > _REACH * size + self._round_off:
                return
            if found.sign != last.sign or found.tangent[-1] * last.tangent[-1] < 0:
                singular_points += 1
            if singular_points > 1 or found.tangent @ self._tangent < self._least_cosine:
                return
            yield found
            before = last
            last = found

    def _at_nodes(self, substeps: list[_Substep]) -> Array | None:
        """The points at the Chebyshev NODES along these substeps, or None if one fails."""
        places = np.array([point.s for point in substeps])
        points = [substeps[0].y]
        for s in places[-1] * NODES[1:-1]:
            after = int(np.searchsorted(places, s))
            guess = self._cubic(substeps[after - 1], substeps[after], s)
            found = self._correct(guess, self._tangent, reach=_REACH * places[1])
            if found is None:
                return None
            points.append(found.y)
        return np.array([*points, substeps[-1].y])

    def _slope(self, point: _Substep) -> Array:
        """dy / ds."""
        return np.asarray(point.tangent / (point.tangent @ self._tangent))

    def _cubic(self, a: _Substep, b: _Substep, s: float) -> Array:
        """The point at s on the Hermite cubic through two substeps."""
        width = b.s - a.s
        vectors = [a.y, b.y - a.y, width * self._slope(a), width * self._slope(b)]
        return np.asarray(hermite_weights((s - a.s) / width) @ np.array(vectors))

    def _is_smooth(self, points: Array) -> bool:
        """Whether a polynomial fits these points, and the coefficients of F hide no bump there.

        The polynomial fits if its last two Chebyshev coefficients are small.
        """
        if not np.linalg.norm(chebyshev_coefficients(points)[-2:]) <= _ROUGH:
            return False
        curve = self._curve
        lams = points[:, -1].tolist()
        return hides_no_bump(curve.system, curve.options, curve.fixed, min(lams), max(lams))

    def _correct(self, guess: Array, normal: Array, *, reach: float) -> _Substep | None:
        """Solves r(y) = 0 by Newton's method, in the plane through the guess with this normal.

        The result is None if no solution is found within the distance `reach` of the guess.
        """
        curve = self._curve

        def linearize(y: Array) -> tuple[Array, Array]:
            x = np.append(1.0, y[:-1])
            r, r_x, r_lam = self._equations.linearize(x, curve.mu(y[-1]), curve.dmu(y[-1]))
            return np.append(r, 0.0), np.vstack([np.column_stack([r_x, r_lam]), normal])

        y = guess.copy()
        tolerance = max(_SOLVED * reach, self._round_off)
        with np.errstate(all="ignore"):
            result = newton(
                linearize, y, tolerance, max_steps=_MAX_ITERATIONS, reach=reach + self._round_off
            )
        if not result.converged:
            return None
        tangent = np.linalg.solve(result.matrix, np.eye(len(y))[-1])
        tangent /= np.copysign(np.linalg.norm(tangent), tangent @ self._tangent)
        s = self._tangent @ y - self._tangent[-1] * self._start.y[-1]
        return _Substep(float(s), y, tangent, np.linalg.slogdet(result.matrix[:-1, :-1])[0])
