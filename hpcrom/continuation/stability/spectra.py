"""The tasks that examine the stability of a branch: the growth rates, and more nodes for them.

A disturbance v of a steady state grows as exp(rate t), where J v = -rate M v. Each task is
collective on its group, and its factorizations count as those of stability.

J is the Jacobian and M the mass matrix. A `Node` is a stored point x = (u, lam) of the branch,
where lam is the continuation parameter. Its *anchor* is a point close by at which J was factorized
for it. The *way* between two nodes is interpolated by an `Arc`, whose parameter from 0 to 1 is the
*share*. A *task* is a piece of work for one group of ranks, whose result is stored. *Discovery* is
the search for further branches, which starts from states that are *pushed* along unstable modes.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcrom.continuation.bifurcations.location import is_short, locate, signed
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node
from hpcrom.continuation.results import FoundPoints, Spectrum
from hpcrom.continuation.stepping.arcs import Arc
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.continuation.stepping.slice_system import Point
from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.eigen.from_coarse import rates_from_coarse
from hpcrom.solvers.eigen.growth_rates import Eigenmodes, Mode, growth_rates
from hpcrom.solvers.eigen.training import training_modes
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array
from hpcrom.study.schema import Stability

_MAX_DIRECTIONS = 4
"""That is two complex pairs. Each direction costs discovery two searches at each of three nodes."""
_CLEAR = 0.02
"""A Jacobian from close by gives the sign of a real part that is above this share of the rates."""
_PHASE_SEED = 4
"""The seed of the random vector that fixes the phase of an eigenvector. Any will do."""
_ASIDE = 0.07
"""If no node is found at the wanted share of a way, J may be singular there. The second try lies
this much nearer to the middle."""
_REACH = 0.1
"""Between two solved nodes, the corrector may move a point by this share of their distance."""
_FACTORIZED_WITHIN = 1e-5
"""The rates are taken on the corrector's last factorization, so that lies within this share."""


def spectrum_at(
    context: SolverContext, node: Node, stability: Stability, wide: bool, pushes: bool
) -> Spectrum:
    """The study's number of growth rates nearest to zero and, if `wide`, all others that grow.

    Unless it is `wide`, any coarse copy proposes the modes, by the study's own search.

    It stores the modes too, on which reduced eigenproblems are trained. With `pushes`, it also
    stores the directions along which discovery may push the state.

    At a bifurcation the rates are taken right beside the node. If the eigenvalue search fails, the
    result has only a `failure`.
    """
    curve = Curve(context, node.fixed, node)
    system = curve.system
    x = curve.regular_point(node)
    state = x[:-1]
    mu = curve.mu(x[-1])
    count = stability.eigenvalues

    def search() -> Eigenmodes:
        if wide or context.coarse is None:
            return growth_rates(system, state, mu, count, wide=wide, pairs=True)
        is_wide = stability.search == "wide"
        return rates_from_coarse(system, context.coarse, state, mu, count, wide=is_wide)

    try:
        with curve.solver.meter.counting("stability"):
            found = None if wide else _on_anchor(curve, node, search)
            if found is None:
                curve.factorize(x)
                found = search()
            modes = training_modes(system, state, mu, found)
    except ConvergenceError as error:
        return Spectrum(failure=str(error))
    directions = _push_directions(curve, found.modes) if pushes else []
    return replace(
        Spectrum.of(found).with_modes(modes), directions=len(directions), pushes=directions
    )


def wide_rates_at(context: SolverContext, node: Node, count: int) -> Spectrum:
    """The `count` rates nearest to zero and all others that grow, without their modes."""
    curve = Curve(context, node.fixed, node)
    x = curve.regular_point(node)
    try:
        with curve.solver.meter.counting("stability"):
            curve.factorize(x)
            return Spectrum.of(
                growth_rates(curve.system, x[:-1], curve.mu(x[-1]), count, wide=True)
            )
    except ConvergenceError as error:
        return Spectrum(failure=str(error))


def _on_anchor(curve: Curve, node: Node, search: Callable[[], Eigenmodes]) -> Eigenmodes | None:
    """The rates nearest to zero, computed with the factorization at the node's anchor.

    The result is None if the anchor's distance from the node could change the sign of a rate. That
    is ruled out if the node is marked `exact`, or if no real part is small beside the largest rate.
    """
    curve.anchor(node)
    found = search()
    rates = np.array([mode.rate for mode in found.modes])
    signs_are_clear = np.abs(rates.real).min() > _CLEAR * np.abs(rates).max()
    return found if node.exact or signs_are_clear else None


def _push_directions(curve: Curve, modes: list[Mode]) -> list[Array]:
    """Real unit vectors that span the growing modes, or else the least damped one.

    A real mode gives one vector. A complex one gives two, from its real and imaginary parts. At
    most _MAX_DIRECTIONS are returned. Each eigenvector is first divided by its product with a fixed
    random vector, which fixes its sign or phase.
    """
    unknowns = curve.unknowns
    random = unknowns.random(_PHASE_SEED)
    with_vectors = [mode for mode in modes if mode.vector is not None]
    growing = [mode for mode in with_vectors if mode.rate.real > 0]
    directions = []
    for mode in growing or with_vectors[:1]:
        assert mode.vector is not None
        # An eigenvector's phase is arbitrary. This one is the same in any units, on any partition.
        sizes = unknowns.norms(np.abs(mode.vector)) * ~curve.unscaled
        phase = allreduce(unknowns.comm, mode.vector @ (random * reciprocal(sizes)[unknowns.field]))
        if not phase:  # No field has a scale yet.
            phase = allreduce(unknowns.comm, mode.vector @ random)
        vector = mode.vector / phase
        directions.append(vector.real)
        if mode.rate.imag:
            directions.append(-vector.imag)
    return [part / unknowns.norm(part) for part in directions[:_MAX_DIRECTIONS]]


def node_between(context: SolverContext, a: Node, b: Node, wanted: float) -> FoundPoints:
    """Solves for the node at the `wanted` share of the way from a to b, or a little aside.

    The second place is tried only if the first fails. The node has its sign of det J, and the last
    factorization as its anchor. If both tries fail, the result has only a `failure`.
    """
    curve = Curve(context, a.fixed, a, b)
    ends = curve.ends(a, b)
    arc = curve.arc(*ends)
    regular_end = max(ends, key=lambda end: abs(end.sign))
    for share in (wanted, wanted + np.copysign(_ASIDE, 0.5 - wanted)):
        try:
            with curve.solver.meter.counting("stability"):
                point = signed(curve, regular_end, _point_at(curve, arc, share))
        except ConvergenceError as error:
            failure = str(error)
        else:
            node = curve.node("node", replace(point, noise=None, place=arc.place(share)))
            return FoundPoints(node=curve.anchored(node))
    return FoundPoints(failure=failure)


def _point_at(curve: Curve, arc: Arc, share: float) -> Point:
    """The solution at this share of the arc, with J factorized there.

    A short arc needs no corrector, so the point may lie right beside a branch point.
    """
    guess = arc.at(share)
    tangent = arc.tangent(share)
    if is_short(curve, arc):
        curve.factorize(guess)
        return Point(guess, tangent, curve.solver.sign)
    corrector = curve.corrector(tangent, _REACH * arc.length)
    point = corrector.correct(guess, _FACTORIZED_WITHIN * arc.length)
    return corrector.refine(point, curve.options.newton_tolerance * arc.length)[0]


def simple_point(context: SolverContext, a: Node, b: Node) -> FoundPoints:
    """Locates the fold or simple branch point between two nodes at which J is regular.

    `locate` finds it from the signs of det J and of dlam / ds, with both tangents oriented from a
    to b. The result is empty if there is none, or if the search fails.
    """
    curve = Curve(context, a.fixed, a, b)
    first, last = curve.ends(a, b)
    chord = last.x - first.x

    def forward(end: Point) -> Point:
        return replace(end, tangent=end.tangent * np.sign(curve.dot(end.tangent, chord)))

    try:
        with curve.solver.meter.counting("stability"):
            curve.factorize(last.x)
            return FoundPoints(special=locate(curve, forward(first), forward(last)))
    except ConvergenceError as error:
        return FoundPoints(failure=str(error))
