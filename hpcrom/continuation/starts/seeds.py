"""First points of branches, as tasks for a group."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpcrom.continuation.bifurcations.switching import NormalForm
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import FOLLOWED, Node
from hpcrom.continuation.results import Nonlinearity, Seed
from hpcrom.continuation.stepping.corrector import correct
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.continuation.stepping.natural import homotopy_from_rest, natural_continuation
from hpcrom.errors import ConvergenceError
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.linear.interface import MODE, SingularError
from hpcrom.solvers.nonlinear.damped_newton import damped_newton
from hpcrom.solvers.nonlinear.newton import require_regular
from hpcrom.solvers.nonlinear.pseudo_transient import pseudo_transient
from hpcrom.solvers.nonlinear.start import balanced_state
from hpcrom.solvers.scales import ATTAINABLE, beyond, noise_of, reciprocal
from hpcrom.solvers.system import Formulas
from hpcrom.study.domain import Array

PUSH = 0.5
"""Of the state's variation. With a quarter, one push in eight reached the cavity's two rolls."""
_TOLERANCE = 1e-8
"""A seed is corrected once more, so its search need not be exact."""
_DEFLATED_STEPS = 16
"""Each is a factorization, and a search that takes more seldom ends well."""
_INVERSE_ITERATIONS = 8
"""For the slowest mode, from a random start. Beside a near miss it stands well apart."""
_DYING = 1e-2
"""A converged field that a further step moves by this share of itself is nothing but error."""


def nonlinearity(context: SolverContext, fixed: Sequence[float], lam: float) -> Nonlinearity:
    """The second chord step from rest, over the first."""
    system, mu = context.system, Curve(context, fixed).mu(lam)
    rest, solver, norms = system.rest(mu), system.solver, system.unknowns.norms
    try:
        with solver.meter.counting("search"):
            solver.factorize(rest, mu)
        require_regular(system)
        linear = rest - solver.solve(system.residual(rest, mu))
        first, second = norms(linear - rest), norms(solver.solve(system.residual(linear, mu)))
        noise = noise_of(system, linear, mu, factorized=rest)
        moved = system.unknowns.counted & (beyond(noise, first) > 0)
    except ConvergenceError:
        return Nonlinearity()
    return Nonlinearity(nonlinearity=float((second[moved] / first[moved]).max(initial=0)))


def from_rest(context: SolverContext, fixed: Sequence[float], lam: float) -> Seed:
    curve = Curve(context, fixed)
    return _seed(curve, lam, lambda: homotopy_from_rest(curve.system, curve.mu(lam)), "solve")


def from_balance(context: SolverContext, fixed: Sequence[float], lam: float) -> Seed:
    """For equations that have no usable Jacobian at rest."""
    curve = Curve(context, fixed)
    system, mu = curve.system, curve.mu(lam)
    return _seed(curve, lam, lambda: damped_newton(system, balanced_state(system, mu), mu))


def from_neighbour(context: SolverContext, node: Node, lam: float) -> Seed:
    """Let the state of a node settle at a lam that its branch does not reach, as past a fold."""
    curve = Curve(context, node.fixed, node)
    state, mu, sizes = curve.load(node).state, curve.mu(lam), curve.variations
    return _seed(curve, lam, lambda: pseudo_transient(curve.system, state, mu, _TOLERANCE, sizes))


def from_guess(
    context: SolverContext, fixed: Sequence[float], lam: float, guess: Formulas, like: Node | None
) -> Seed:
    """Let the guess settle or, to stay on one branch, carry over a seed `like` it elsewhere."""
    curve, system = Curve(context, fixed, *filter(None, [like])), context.system

    def find() -> Array:
        if like is not None:
            start, end = np.array([like.lam, *like.fixed]), np.array([lam, *fixed])
            return natural_continuation(system, curve.load(like).state, start, end)
        state = system.interpolate(guess, curve.mu(lam))
        curve.rescale(system.unknowns.norms(state - system.unknowns.offset(state)))
        with system.solver.meter.counting("search"):
            return pseudo_transient(system, state, curve.mu(lam), _TOLERANCE)

    return _seed(curve, lam, find, "solve")


def from_push(context: SolverContext, node: Node, spectrum: str, direction: int, sign: int) -> Seed:
    """Push the state along one of the directions of its spectrum, and let it settle."""
    curve = Curve(context, node.fixed, node)
    (mode,) = context.load(spectrum, f"direction-{direction}")
    state, mu = curve.load(node).state, curve.mu(node.lam)
    curve.rescale(np.maximum(curve.unknowns.variation(state), 0.3 * curve.variations))

    def find() -> Array:
        if curve.still.any():
            curve.solver.factorize(state, mu)
            _size_still_fields(curve, state, mu, mode)
        shares = curve.unknowns.norms(mode) * reciprocal(curve.metric.scales)
        pushed = state + sign * PUSH / shares.max() * mode
        return _in_phase(curve, pseudo_transient(curve.system, pushed, mu, _TOLERANCE))

    return _seed(curve, node.lam, find)


def from_deflation(
    context: SolverContext, guess: Node, lam: float, known: list[tuple[Node, Node]]
) -> Seed:
    """Newton's method from a nearby state, kept away from the `known` steps at lam."""
    curve = Curve(context, guess.fixed, *(node for ends in known for node in ends))
    roots = [curve.arc(*curve.ends(a, b)).state_at(lam) for a, b in known]
    unknowns, state, mu = curve.unknowns, curve.load(guess).state, curve.mu(guess.lam)

    def find() -> Array:
        # A small, smooth push off any symmetry, which Newton's method would never leave.
        curve.solver.factorize(state, mu)
        scales = np.where(curve.metric.scales, curve.metric.scales, float(curve.still.all()))
        push = curve.solver.solve(unknowns.random(5) * unknowns.free * scales[unknowns.field])
        if curve.still.any():
            _size_still_fields(curve, state, mu, push)
        start = state + 1e-3 * push / curve.metric.norm(push)
        return _in_phase(curve, _deflated_newton(curve, start, curve.mu(lam), roots))

    return _seed(curve, lam, find)


def from_near_miss(context: SolverContext, node: Node) -> Seed:
    """Beside an unfolded bifurcation, the other branch is near a root of

    decay + quadratic a + cubic a^2 = 0.
    """
    curve = Curve(context, node.fixed, node)
    unknowns, state, mu = curve.unknowns, curve.load(node).state, curve.mu(node.lam)

    def find() -> Array:
        curve.solver.factorize(state, mu)
        form = NormalForm(curve.system, state, mu, unknowns.random(5), _INVERSE_ITERATIONS)
        roots = np.roots([form.cubic, form.quadratic, form.decay])
        # Higher terms may make real what is nearly so.
        if not len(roots) or abs(roots[0].imag) > abs(roots[0].real):
            raise ConvergenceError("no other branch is near")
        a = min(roots.real, key=abs)
        guess = state + a * form.phi + a**2 * form.w
        curve.rescale(np.maximum(curve.variations, unknowns.norms(guess - state) * curve.still))
        return _deflated_newton(curve, guess, mu, [state])

    return _seed(curve, node.lam, find)


def _in_phase(curve: Curve, state: Array) -> Array:
    """A search must not take the shifted copies of a pattern for new branches."""
    if (np.abs(np.angle(curve.system.fourier_amplitudes(state, state[None]))) > 0.1).any():
        raise ConvergenceError("it found a shifted copy of a pattern")
    return state


def _size_still_fields(curve: Curve, state: Array, mu: Array, direction: Array) -> None:
    """Gives them the size at which the nonlinear terms change a motion in this direction as much.

    With w = J^-1 B(d, d) / 2, a motion a d causes a^2 w, and that in turn a^3 J^-1 B(d, w).
    The third derivative adds a^3 J^-1 C(d, d, d) / 6.
    """
    system, unknowns, solve = curve.system, curve.unknowns, curve.solver.solve
    second = solve(0.5 * system.second_derivative(state, mu, direction, direction))
    own = system.third_derivative(state, mu, direction, direction, direction) / 6
    third = solve(system.second_derivative(state, mu, direction, second) - own)
    moving = unknowns.free & unknowns.dynamic
    balancing = Balancing.of(unknowns, moving, lambda v: solve(system.mass_action(mu, v)))
    sizes = [unknowns.norms(part) for part in (direction, second, third)]
    largest = np.argmax(sizes[0] * reciprocal(balancing.scales))
    first, by_second, by_third = (size[largest] for size in sizes)
    rate = max(by_second / first, np.sqrt(by_third / first))
    if not rate:
        raise ConvergenceError("a linear problem has no other state")
    reached = np.maximum(sizes[0] / rate, sizes[1] / rate**2)
    curve.rescale(np.where(curve.still, np.maximum(curve.variations, reached), curve.variations))


def _deflated_newton(curve: Curve, state: Array, mu: Array, roots: list[Array]) -> Array:
    """Newton's method on m(u) F(u), where m is the product of 1 + 1 / |u - root|^2.

    Its step is the plain one, du, times 1 / (1 - du . grad log m). None is longer than 0.4.
    """
    metric = curve.metric
    for _ in range(_DEFLATED_STEPS):
        curve.solver.factorize(state, mu)
        step = -curve.solve(curve.system.residual(state, mu), MODE)
        size = metric.norm(step)
        if size < 1e-6:
            return state + step
        pull = 0.0
        for root in roots:
            square = metric.norm(state - root) ** 2 + 1e-300
            pull += 2 * metric.dot(state - root, step) / (square * (1 + square))
        state = state + np.clip(1 / (1 + pull), -0.4 / size, 0.4 / size) * step
    raise ConvergenceError("deflation found nothing")


def _without_dying_fields(curve: Curve, state: Array, lam: float) -> Array:
    """The solution, with zero in each field that is round-off, or that Newton's steps remove.

    An iteration never quite reaches zero, and what it leaves must not pass for the field's size.
    J is factorized near the state.
    """
    system, unknowns, mu = curve.system, curve.unknowns, curve.mu(lam)
    sizes = unknowns.norms(state)
    step = curve.solver.solve(system.residual(state, mu))
    shrinking = unknowns.norms(step) > _DYING * sizes
    round_off = sizes < ATTAINABLE * noise_of(system, state, mu)
    dying = unknowns.counted & (shrinking | round_off)
    return np.where(dying[unknowns.field], 0.0, state)


def _seed(curve: Curve, lam: float, find: Callable[[], Array], purpose: str = "search") -> Seed:
    """The state that `find` gives, with its tangent and scales. Its cost counts for `purpose`.

    The curve's variations, if it has any, are those of the states from which the search came.
    """
    unknowns = curve.unknowns
    try:
        with curve.solver.meter.counting(purpose):
            state = _without_dying_fields(curve, find(), lam)
            # A field that has died away in the search is not measured by what is left of it.
            curve.noise = noise_of(curve.system, state, curve.mu(lam))
            variations = beyond(curve.noise, unknowns.variation(state))
            curve.rescale(np.maximum(variations, 1e-2 * curve.variations))
            point = correct(curve, np.append(state, lam), curve.along_parameter(), 1e-6, 1e-2)
            require_regular(curve.system)
    except ConvergenceError as error:
        return Seed(failure=str(error), singular=isinstance(error, SingularError))
    # A field that starts small and grows fast must not be measured by its first size.
    assert point.noise is not None
    speeds = beyond(point.noise, unknowns.norms(point.tangent[:-1]) / abs(point.tangent[-1]))
    variations = beyond(point.noise, curve.variations)
    most = np.where(variations, 100 * variations, np.inf)
    curve.rescale(np.maximum(curve.variations, np.minimum(0.3 * speeds, most)))
    node = curve.node("node", replace(point, sign=point.sign or FOLLOWED))
    return Seed(node=curve.anchored(node))
