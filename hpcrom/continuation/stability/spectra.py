"""The tasks with which a group examines the stability along a branch."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hpcrom.continuation.bifurcations.location import is_short, locate, signed
from hpcrom.continuation.bifurcations.multiple import MOST_MODES, forks_at
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node
from hpcrom.continuation.results import Found, SpecialPoint, Spectrum
from hpcrom.continuation.stepping.corrector import correct, polish
from hpcrom.continuation.stepping.curve import Curve, Point, point_on
from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.eigen.growth_rates import Eigenmodes, Mode, growth_rates
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array

_MAX_DIRECTIONS = 4
"""Two complex pairs. Each direction costs two searches at each of three nodes."""
_CLEAR = 0.02
"""A Jacobian from close by gives the sign of a real part that is above this share of the rates."""


def spectrum_at(
    context: SolverContext, node: Node, count: int, wide: bool, pushes: bool
) -> Spectrum:
    """As `growth_rates` finds it. With `pushes`, also the directions that discovery needs."""
    curve = Curve(context, node.fixed, node)
    x = curve.regular_point(node)
    try:
        with curve.solver.meter.counting("stability"):
            found = None if wide else _on_anchor(curve, node, x, count)
            if found is None:
                curve.factorize(x)
                found = growth_rates(curve.system, x[:-1], curve.mu(x[-1]), count, wide=wide)
    except ConvergenceError as error:
        return Spectrum(failure=str(error))
    directions = _directions(curve, found.modes) if pushes else []
    return replace(Spectrum.of(found), directions=len(directions), pushes=directions)


def _on_anchor(curve: Curve, node: Node, x: Array, count: int) -> Eigenmodes | None:
    """The near search on the factorization that the node's task left, if that is near enough."""
    curve.anchor(node)
    found = growth_rates(curve.system, x[:-1], curve.mu(x[-1]), count, wide=False)
    rates = np.array([mode.rate for mode in found.modes])
    return found if node.exact or np.abs(rates.real).min() > _CLEAR * np.abs(rates).max() else None


def _directions(curve: Curve, modes: list[Mode]) -> list[Array]:
    """Vectors that span the growing modes, or else the least damped one."""
    unknowns, directions = curve.unknowns, []
    kept = [mode for mode in modes if mode.vector is not None]
    for mode in [mode for mode in kept if mode.rate.real > 0] or kept[:1]:
        assert mode.vector is not None
        # An eigenvector's phase is arbitrary; this one is the same on any partition.
        weights = reciprocal(unknowns.norms(np.abs(mode.vector)) * ~curve.still)[unknowns.field]
        phase = allreduce(unknowns.comm, mode.vector @ (unknowns.random(4) * weights))
        vector = mode.vector / (phase or allreduce(unknowns.comm, mode.vector @ unknowns.random(4)))
        directions += [vector.real, -vector.imag] if mode.rate.imag else [vector.real]
    return [part / unknowns.norm(part) for part in directions[:_MAX_DIRECTIONS]]


def node_between(context: SolverContext, a: Node, b: Node, s: float) -> Found:
    """The node at this share of the way from a to b, or a little aside if that is singular."""
    curve = Curve(context, a.fixed, a, b)
    ends = curve.ends(a, b)
    arc, regular = curve.arc(*ends), max(ends, key=lambda end: abs(end.sign))
    for share in (s, s + np.copysign(0.07, 0.5 - s)):
        guess, tangent = arc.at(share), arc.tangent(share)
        try:
            with curve.solver.meter.counting("stability"):
                if is_short(curve, arc):
                    curve.factorize(guess)
                    point = Point(guess, tangent, curve.solver.sign)
                else:
                    tolerance, reach = 1e-5 * arc.length, 0.1 * arc.length
                    point = correct(curve, guess, tangent, tolerance, reach)
                    point, _ = polish(curve, point, tangent, 1e-2 * tolerance, reach)
                point = replace(signed(curve, regular, point), noise=None, place=arc.place(share))
            return Found(node=curve.anchored(curve.node("node", point)))
        except ConvergenceError as error:
            failure = str(error)
    return Found(failure=failure)


def simple_point(context: SolverContext, a: Node, b: Node) -> Found:
    """The simple bifurcation between two regular nodes, if one is found."""
    curve = Curve(context, a.fixed, a, b)
    first, last = curve.ends(a, b)
    chord = last.x - first.x
    first, last = (
        replace(end, tangent=end.tangent * np.sign(curve.dot(end.tangent, chord)))
        for end in (first, last)
    )
    with curve.solver.meter.counting("stability"), suppress(ConvergenceError):
        curve.factorize(last.x)
        return Found(special=locate(curve, first, last))
    return Found()


def multiple_point(context: SolverContext, a: Node, b: Node, s: float, modes: int) -> Found:
    """The bifurcation of so many modes at this share of a short way from a to b."""
    curve = Curve(context, a.fixed, a, b)
    point = point_on(curve.arc(*curve.ends(a, b)), s)
    forks = _forks(curve, point, modes)
    special = SpecialPoint("multiple", curve.node("critical", point), forks=len(forks), modes=modes)
    return Found(special=replace(special, slides=any(fork.slides for fork in forks)))


def multiple_fork(context: SolverContext, node: Node, modes: int, number: int) -> Found:
    """That point again, with its fork of this number."""
    curve = Curve(context, node.fixed, node)
    forks = _forks(curve, curve.load(node), modes)
    return Found(special=forks[number] if number < len(forks) else None)


def _forks(curve: Curve, point: Point, modes: int) -> list[SpecialPoint]:
    with (
        curve.solver.meter.counting("stability"),
        suppress(ConvergenceError, np.linalg.LinAlgError),
    ):
        return forks_at(curve, point, modes) if modes <= MOST_MODES else []
    return []
