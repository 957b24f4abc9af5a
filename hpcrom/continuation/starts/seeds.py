"""Finds the first point of a branch, its *seed*, by several methods.

The equations are F(u, lam) = 0, with the Jacobian J = dF/du. Here lam is the scaled continuation
parameter, `fixed` has the other scaled parameters, and mu has all of them in the user's units.
*Rest* is the uniform state nearest to zero within the range of the boundary values. A *node* is a
stored point of a branch, with its tangent. To *settle* is to take pseudo-transient steps until the
state is steady.

A `Curve` holds the equations for given `fixed`, and the norm of arclength, which divides each field
by its *scale*. That scale is the field's *variation* |u - mean(u)|, which `rescale` sets. A field's
*noise* is the norm of its round-off, and `beyond` replaces by 0 any size that noise can explain. A
field with no variation beyond its noise is *unscaled*.

Each public function is a task for one group of ranks, and everything here is collective. Each
`from_` function looks for one state in its own way. `seed_of` then turns that state into a node, or
reports the failure.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpcrom.continuation.bifurcations.switching import NormalForm
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import FOLLOWED, Node
from hpcrom.continuation.results import Nonlinearity, Seed
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.continuation.stepping.natural import homotopy_from_rest, natural_continuation
from hpcrom.continuation.stepping.slice_system import Point
from hpcrom.errors import ConvergenceError
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.linear.interface import MODE, SingularError
from hpcrom.solvers.nonlinear.damped_newton import damped_newton
from hpcrom.solvers.nonlinear.newton import StepRule, iterate, require_regular
from hpcrom.solvers.nonlinear.pseudo_transient import pseudo_transient
from hpcrom.solvers.nonlinear.start import balanced_state
from hpcrom.solvers.scales import ATTAINABLE, beyond, noise_of, reciprocal
from hpcrom.solvers.system import Formulas
from hpcrom.study.domain import Array

_TOLERANCE = 1e-8
"""The tolerance of a search. A seed is corrected once more, so it need not be exact."""
_CORRECTED = 1e-6
_REACH = 1e-2
"""The corrector factorizes J within the first length of a seed, and moves it by the second."""
_DYING = 1e-2
"""A converged field that a further step moves by this share of itself is nothing but error."""
_INHERITED = 1e-2
"""A seed's fields keep this share of the scales of the state from which the search came."""
_TYPICAL_STEP = 0.3
_MAX_WIDENING = 100
"""A field's scale is raised to its change over such a step in lam, but by this factor at most."""
_PUSHED_SHARE = 0.3
"""For a push, a field counts as varying by at least this share of its scale on the branch."""
_ASYMMETRY = 1e-3
"""Deflation starts this far off any symmetry, which Newton's method would never leave."""
_SEED = 5
"""The seed of the random vectors. Any will do."""
_DEFLATED_SOLVED = 1e-6
_DEFLATED_STEP = 0.4
"""Deflation ends at a step below the first length, and cuts any step to the second."""
_INVERSE_ITERATIONS = 8
"""These find the slowest mode from a random start. Beside a near miss it stands well apart."""
_IN_PHASE = 0.1
"""A pattern is in phase if its Fourier amplitudes are real to this angle, in radians."""


def nonlinearity(context: SolverContext, fixed: Sequence[float], lam: float) -> Nonlinearity:
    """Measures how nonlinear the problem is at lam, by two chord Newton steps from rest.

    With J at the state of rest u0, they are d1 = -J^-1 F(u0) and d2 = -J^-1 F(u0 + d1). The result
    is the largest |d2| / |d1| among the fields that d1 moves beyond their noise, or 0 if there is
    none. It holds None if J is singular or a solve fails. It is taken on any coarse copy.
    """
    system = (context.coarse or context).system
    solver = system.solver
    norms = system.unknowns.norms
    mu = Curve(context, fixed).mu(lam)
    rest = system.rest(mu)
    try:
        with solver.meter.counting("search"):
            solver.factorize(rest, mu)
        require_regular(system)
        linear = rest - solver.solve(system.residual(rest, mu))
        first = norms(linear - rest)
        second = norms(solver.solve(system.residual(linear, mu)))
        noise = noise_of(system, linear, mu, factorized=rest)
    except ConvergenceError:
        return Nonlinearity()
    moved = system.unknowns.counted & (beyond(noise, first) > 0)
    return Nonlinearity(nonlinearity=float((second[moved] / first[moved]).max(initial=0)))


def from_rest(context: SolverContext, fixed: Sequence[float], lam: float) -> Seed:
    """Finds a seed by the homotopy F(u) = (1 - t) F(rest), which turns the loads up with t."""
    curve = Curve(context, fixed)
    return seed_of(curve, lam, lambda: homotopy_from_rest(curve.system, curve.mu(lam)), "solve")


def from_balance(context: SolverContext, fixed: Sequence[float], lam: float) -> Seed:
    """Takes damped Newton steps from the uniform state at which the equations balance in the mean.

    This is for equations that have no usable Jacobian at rest.
    """
    curve = Curve(context, fixed)
    system = curve.system
    mu = curve.mu(lam)
    return seed_of(curve, lam, lambda: damped_newton(system, balanced_state(system, mu), mu))


def from_neighbour(context: SolverContext, node: Node, lam: float) -> Seed:
    """Lets the state of a node settle at a lam that its branch does not reach, as past a fold."""
    curve = Curve(context, node.fixed, node)
    state = curve.load(node).state

    def find() -> Array:
        return pseudo_transient(curve.system, state, curve.mu(lam), _TOLERANCE, curve.variations)

    return seed_of(curve, lam, find)


def from_guess(
    context: SolverContext, fixed: Sequence[float], lam: float, guess: Formulas, like: Node | None
) -> Seed:
    """Finds a seed by letting `guess` settle, which has formulas for the fields.

    If the seed `like` at other fixed parameters is given, the guess is ignored. That seed is
    carried to (lam, fixed) by natural continuation, so that both lie on the same branch.
    """
    curve = Curve(context, fixed) if like is None else Curve(context, fixed, like)
    system = context.system

    def find() -> Array:
        if like is not None:
            start = np.array([like.lam, *like.fixed])
            end = np.array([lam, *fixed])
            return natural_continuation(system, curve.load(like).state, start, end)
        state = system.interpolate(guess, curve.mu(lam))
        curve.rescale(system.unknowns.norms(state - system.unknowns.offset(state)))
        with system.solver.meter.counting("search"):
            return pseudo_transient(system, state, curve.mu(lam), _TOLERANCE)

    return seed_of(curve, lam, find, "solve")


def from_push(context: SolverContext, node: Node, spectrum: str, direction: int, sign: int) -> Seed:
    """Finds a seed by perturbing the state of a node along a growing mode, and letting it settle.

    The mode is the vector number `direction` in the stored result with the key `spectrum`, times
    `sign`. It is scaled so that no field moves by more than `options.perturbation` of its scale.
    """
    curve = Curve(context, node.fixed, node)
    (mode,) = context.load(spectrum, f"direction-{direction}")
    state = curve.load(node).state
    mu = curve.mu(node.lam)
    curve.rescale(np.maximum(curve.unknowns.variation(state), _PUSHED_SHARE * curve.variations))

    def find() -> Array:
        if curve.unscaled.any():
            curve.solver.factorize(state, mu)
            _scale_by_nonlinearity(curve, state, mu, mode)
        shares = curve.unknowns.norms(mode) * reciprocal(curve.metric.scales)
        pushed = state + sign * curve.options.perturbation / shares.max() * mode
        return _require_in_phase(curve, pseudo_transient(curve.system, pushed, mu, _TOLERANCE))

    return seed_of(curve, node.lam, find)


def from_deflation(
    context: SolverContext, guess: Node, lam: float, known: list[tuple[Node, Node]]
) -> Seed:
    """Finds a seed at lam by Newton's method with the known solutions deflated.

    Each pair in `known` has the ends of a step across lam, on which one known solution is
    interpolated. The iteration starts from the state of `guess`, with a small smooth random
    perturbation.
    """
    curve = Curve(context, guess.fixed, *(node for ends in known for node in ends))
    unknowns = curve.unknowns
    roots = [curve.arc(*curve.ends(a, b)).state_at(lam) for a, b in known]
    state = curve.load(guess).state
    mu = curve.mu(guess.lam)

    def find() -> Array:
        # J^-1 makes a smooth push of a random load. If no field has a scale, all count alike.
        curve.solver.factorize(state, mu)
        scales = np.where(curve.metric.scales, curve.metric.scales, float(curve.unscaled.all()))
        push = curve.solver.solve(unknowns.random(_SEED) * unknowns.free * scales[unknowns.field])
        if curve.unscaled.any():
            _scale_by_nonlinearity(curve, state, mu, push)
        start = state + _ASYMMETRY * push / curve.metric.norm(push)
        found = iterate(curve.system, start, curve.mu(lam), Deflation(curve, roots))
        return _require_in_phase(curve, found)

    return seed_of(curve, lam, find)


def from_near_miss(context: SolverContext, node: Node) -> Seed:
    """Finds a seed on the other branch of an imperfect bifurcation beside the node, at its lam.

    The guess is u + a phi + a^2 w, where phi is the slowest mode at the node, and w is the
    second-order term of the Lyapunov-Schmidt reduction along it. The amplitude a is the smaller in
    size of the real parts of the roots of decay + quadratic a + cubic a^2 = 0, the reduced
    equation. The search fails if the roots are far from real. Newton's method then runs with u
    deflated.
    """
    curve = Curve(context, node.fixed, node)
    unknowns = curve.unknowns
    state = curve.load(node).state
    mu = curve.mu(node.lam)

    def find() -> Array:
        curve.solver.factorize(state, mu)
        form = NormalForm(curve.system, state, mu, unknowns.random(_SEED), _INVERSE_ITERATIONS)
        roots = np.roots([form.cubic, form.quadratic, form.decay])
        # Higher terms may make real what is nearly so.
        if not len(roots) or abs(roots[0].imag) > abs(roots[0].real):
            raise ConvergenceError("no other branch is near")
        a = min(roots.real, key=abs)
        guess = state + a * form.phi + a**2 * form.w
        curve.rescale_unscaled(unknowns.norms(guess - state))
        return iterate(curve.system, guess, mu, Deflation(curve, [state]))

    return seed_of(curve, node.lam, find)


class Deflation(StepRule):
    """Newton's method on m(u) F(u), where m is the product of 1 + 1 / |u - root|^2 over the roots.

    Its step is the plain one, du, times 1 / (1 - du . grad log m).
    """

    def __init__(self, curve: Curve, roots: list[Array]) -> None:
        self.max_steps = curve.options.max_deflation_iterations
        self.linear_tolerance = curve.linear_tolerance(MODE)
        self._metric = curve.metric
        self._roots = roots
        self._step_was_short = False

    def advance(self, state: Array, step: Array) -> Array:
        """Takes the deflated step, or the plain one if that is so short as to be the last."""
        metric = self._metric
        length = metric.norm(step)
        self._step_was_short = length < _DEFLATED_SOLVED
        if self._step_was_short:
            return state + step
        repulsion = 0.0  # It is -du . grad log m.
        for root in self._roots:
            square = metric.norm(state - root) ** 2
            if square:
                repulsion += 2 * metric.dot(state - root, step) / (square * (1 + square))
        longest = _DEFLATED_STEP / length
        return state + np.clip(1 / (1 + repulsion), -longest, longest) * step

    def is_finished(self, state: Array, residual: Array) -> bool:
        return self._step_was_short


def _require_in_phase(curve: Curve, state: Array) -> Array:
    """Returns the state, but raises ConvergenceError if it is a shifted copy of a pattern.

    Along a periodic direction every shift of a solution is a solution, and must not pass for a new
    branch. A state is unshifted if the Fourier amplitudes that fix its phase have arguments within
    _IN_PHASE of 0. A problem with no such direction has no such amplitudes.
    """
    angles = np.angle(curve.system.fourier_amplitudes(state, state[None]))
    if (np.abs(angles) > _IN_PHASE).any():
        raise ConvergenceError("it found a shifted copy of a pattern")
    return state


def _scale_by_nonlinearity(curve: Curve, state: Array, mu: Array, direction: Array) -> None:
    """Gives the fields that have no scale their size in a motion that is just nonlinear.

    With the second and third derivatives B and C, a motion a d in this direction causes

        a^2 w = a^2 J^-1 B(d, d) / 2,    and then    a^3 J^-1 (B(d, w) - C(d, d, d) / 6).

    The amplitude a is the one at which either is as large as the motion itself, in its largest
    field. J is factorized at the state.
    """
    system = curve.system
    unknowns = curve.unknowns
    solve = curve.solver.solve
    second = solve(0.5 * system.second_derivative(state, mu, direction, direction))
    sixth_c = system.third_derivative(state, mu, direction, direction, direction) / 6
    third = solve(system.second_derivative(state, mu, direction, second) - sixth_c)
    first_norms, second_norms, third_norms = map(unknowns.norms, (direction, second, third))

    moving = unknowns.free & unknowns.dynamic
    balancing = Balancing.of(unknowns, moving, lambda v: solve(system.mass_action(mu, v)))
    largest = np.argmax(first_norms * reciprocal(balancing.scales))
    by_second = second_norms[largest] / first_norms[largest]
    by_third = np.sqrt(third_norms[largest] / first_norms[largest])
    inverse_amplitude = max(by_second, by_third)
    if not inverse_amplitude:
        raise ConvergenceError("a linear problem has no other state")
    curve.rescale_unscaled(
        np.maximum(first_norms / inverse_amplitude, second_norms / inverse_amplitude**2)
    )


def seed_of(curve: Curve, lam: float, find: Callable[[], Array], purpose: str = "search") -> Seed:
    """Calls `find` for a state at lam, and makes it the first node of a branch.

    It zeroes the fields that are mere error, sets the noise and the scale of each field, and
    corrects the state at fixed lam, which also gives its tangent. No scale falls below _INHERITED
    times that which the curve had from the search. If the solver gives no determinant, the node's
    sign of det J is FOLLOWED, an arbitrary positive start. The node also stores the point at which
    J was factorized.

    A ConvergenceError becomes a `Seed` with a failure. The factorizations are counted under
    `purpose`.
    """
    try:
        with curve.solver.meter.counting(purpose):
            state = _without_dying_fields(curve, find(), lam)
            curve.noise = noise_of(curve.system, state, curve.mu(lam))
            variations = beyond(curve.noise, curve.unknowns.variation(state))
            # A field that has died away in the search is not measured by what is left of it.
            curve.rescale(np.maximum(variations, _INHERITED * curve.variations))
            corrector = curve.corrector(curve.along_parameter(), _REACH)
            point = corrector.correct(np.append(state, lam), _CORRECTED)
            require_regular(curve.system)
    except ConvergenceError as error:
        return Seed(failure=str(error), singular=isinstance(error, SingularError))
    _widen_scales(curve, point)
    node = curve.node("node", replace(point, sign=point.sign or FOLLOWED))
    return Seed(node=curve.anchored(node))


def _without_dying_fields(curve: Curve, state: Array, lam: float) -> Array:
    """The solution, with zero in each field that is round-off, or that Newton's steps remove.

    An iteration never quite reaches zero, and what it leaves must not pass for the field's size.
    J is factorized near the state.
    """
    system = curve.system
    unknowns = curve.unknowns
    mu = curve.mu(lam)
    sizes = unknowns.norms(state)
    step = curve.solver.solve(system.residual(state, mu))
    shrinking = unknowns.norms(step) > _DYING * sizes
    round_off = sizes < ATTAINABLE * noise_of(system, state, mu)
    dying = unknowns.counted & (shrinking | round_off)
    return np.where(dying[unknowns.field], 0.0, state)


def _widen_scales(curve: Curve, point: Point) -> None:
    """Raises the scale of a field that starts small and grows fast along the point's tangent.

    The scale becomes at least _TYPICAL_STEP |du/dlam|, but grows by the factor _MAX_WIDENING at
    most. That limit does not hold for a field whose variation is only noise.
    """
    assert point.noise is not None
    slopes = curve.unknowns.norms(point.tangent[:-1]) / abs(point.tangent[-1])
    expected = _TYPICAL_STEP * beyond(point.noise, slopes)
    variations = beyond(point.noise, curve.variations)
    most = np.where(variations, _MAX_WIDENING * variations, np.inf)
    curve.rescale(np.maximum(curve.variations, np.minimum(expected, most)))
