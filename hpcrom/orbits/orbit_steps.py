"""One step along a branch of orbits, and the Floquet exponents at a node: tasks for a group.

It is confirmed, shortened and searched for a fold as a step of steady states is. But a parabola
predicts it: a reduced model that scouts ahead would need more solves than the step itself.
"""

from dataclasses import replace

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import SAME_LAM, Node, Span, sketched_arc
from hpcrom.continuation.results import SpecialPoint, Spectrum, StepResult
from hpcrom.continuation.stepping.curve import Curve, Point
from hpcrom.continuation.stepping.steps import LONGEST, SPAN, STRETCH, advance
from hpcrom.errors import ConvergenceError
from hpcrom.orbits.floquet import floquet_exponents
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.orbits.hopf import FEWEST_HARMONICS
from hpcrom.study.domain import Array

FIRST_STEP = 0.15
"""From a Hopf point. It moves the growth rate by about a thousandth of the frequency."""
_TURN, _MOST_GROWTH = np.radians(20), 3.0
"""The next step is to turn by this angle, but to be no more than so many times as long."""
_NEARLY, _SHORTEST = 0.9, 0.01
"""Steps are shortened, down to the second, until they need this share of the harmonics allowed."""
_SLOWING = 0.6
"""No step takes the frequency below this share."""
_SHARE = 0.2
"""Of the tolerance, for the harmonics that are left out. The basis may have the rest."""
_SMALLEST = 0.1
"""No variation counts as less than this share of the scale, to which the orbit is solved."""
_MULTIPLIERS, _ROUGHEST = 100.0, 1e-3
"""The Floquet multipliers are found to so many times the tolerance, and at least to the second."""
_LISTED, _ROUGHEST_LISTED = 30.0, 0.03
"""The summary lists a multiplier whose error is below so many times that, and below this share."""


def orbit_step(
    context: SolverContext, node: Node, before: Node | None, length: float, limits: Span
) -> StepResult:
    """From a node or a fork, with as many harmonics as the new orbit needs.

    `before` is the node behind. If the end needs more than it was solved with, that is done again.
    """
    assert node.orbit is not None and context.orbits is not None
    most, tolerance, orbit = context.orbits.max_harmonics, context.orbits.tolerance, node.orbit
    rise = 0.0 if before is None or before.orbit is None else orbit.needed - before.orbit.needed
    harmonics = int(np.clip(np.ceil(orbit.needed + max(rise, 0)), FEWEST_HARMONICS, most))
    first: Node | None = None
    while True:
        context = context.of(replace(orbit, harmonics=harmonics))
        result = _step(context, node, before, first, length, limits)
        if (end := result.node) is None or end.orbit is None or end.vectors is None:
            return result
        needed = harmonics_needed(context.periodic, end.vectors[0], tolerance)
        overshot = needed > harmonics == most and orbit.needed < _NEARLY * most
        if length > _SHORTEST and (overshot or _hides_a_fold(node, end, result.special)):
            first, length = None, 0.5 * length
        elif needed <= harmonics:
            return _finished(result, node, replace(end, orbit=replace(end.orbit, needed=needed)))
        elif harmonics < most:
            first, harmonics = end, int(min(np.ceil(needed), 2 * harmonics, most))
        else:
            limit = f"branches.max_harmonics = {most}"
            return StepResult(failure=f"its harmonics do not converge within {limit}")


def harmonics_needed(system: OrbitSystem, state: Array, tolerance: float) -> float:
    """After so many, the rest add up to a share of the tolerance, of each field's variation.

    The last ones are taken to fall geometrically. They count in pairs, as every other may vanish.
    """
    known, count = system.solver.scales, system.harmonics
    scales = np.maximum(system.unknowns.variation(state), _SMALLEST * known) * (known > 0)
    scales = scales[: len(known) // 2]
    sizes = (system.spectrum(state)[:, scales > 0] / scales[scales > 0]).max(axis=1)
    tails, goal = np.sqrt(np.cumsum(sizes[::-1] ** 2))[::-1], _SHARE * tolerance
    last, earlier = np.linalg.norm(sizes[-2:]), np.linalg.norm(sizes[-4:-2])
    if last < goal:
        return max(float(np.count_nonzero(tails > goal)), 1.0)
    ratio = min(last / earlier, 0.9)  # From one pair to the next.
    rest = last * ratio / np.sqrt(1 - ratio**2)
    return float(count + max(2 * np.log(goal / rest) / np.log(ratio), -2))


def floquet_at(context: SolverContext, node: Node) -> Spectrum:
    """The Floquet exponents, as the growth rates of an orbit."""
    assert context.orbits is not None
    curve = Curve(context, node.fixed, node)
    x, accuracy = curve.regular_point(node), min(_MULTIPLIERS * context.orbits.tolerance, _ROUGHEST)
    try:
        with curve.solver.meter.counting("stability"):
            found = floquet_exponents(context.periodic, x[:-1], curve.mu(x[-1]), accuracy)
    except ConvergenceError as error:
        return Spectrum(failure=str(error))
    period = context.periodic.period(x[:-1])
    errors, rates = np.array([(mode.error, mode.rate.real) for mode in found.modes]).T * period
    # These errors are relative, so a small multiplier may have a larger one.
    exact = errors < np.minimum(
        _LISTED * accuracy * np.exp(-0.5 * rates.clip(max=0)), _ROUGHEST_LISTED
    )
    return replace(Spectrum.of(found), exact=exact.tolist())


def _step(
    context: SolverContext,
    node: Node,
    before: Node | None,
    first: Node | None,
    length: float,
    limits: Span,
) -> StepResult:
    """`first` is the end that it had with fewer harmonics."""
    curve, system = Curve(context, node.fixed, node), context.periodic
    a = curve.load(node)
    bend = np.zeros_like(a.x)
    if first is not None and first.vectors is not None:
        state = system.from_table(system.table(first.vectors[0]))
        chord = np.append(state, first.lam) - a.x
        length = curve.dot(chord, a.tangent)
        bend = 2 * (chord - length * a.tangent) / length**2
    elif before is not None:
        behind = curve.load(before)
        bend = (a.tangent - behind.tangent) / curve.arc(behind, a).length

    def at(s: float) -> Point:
        tangent = a.tangent + s * bend
        return replace(
            a, x=a.x + s * a.tangent + 0.5 * s**2 * bend, tangent=tangent / curve.norm(tangent)
        )

    def reaches(change: float, slope: float, curvature: float) -> float:
        """The first s at which slope s + curvature s^2 / 2 is this change."""
        roots = np.roots([0.5 * curvature, slope, -change])
        return float(roots[(roots.imag == 0) & (roots.real > 0)].real.min(initial=np.inf))

    moves = a.tangent[-1], bend[-1]
    to_limit, limit = min(
        (reaches(limit - a.lam, *moves), limit) for limit in limits if np.isfinite(limit)
    )
    if first is None:
        frequency, *turns = (system.frequency(v[:-1]) for v in (a.x, a.tangent, bend))
        slowed = reaches((_SLOWING - 1) * frequency, *turns)
        length = min(length, slowed, reaches(SPAN, *moves), reaches(-SPAN, *moves))
    length = to_limit if to_limit < STRETCH * length else length

    def predict(s: float) -> tuple[Point, Array]:
        point = at(s)
        if s < to_limit:
            return point, point.tangent
        point.x[-1] = limit
        return point, curve.along_parameter(np.sign(point.tangent[-1]))

    return advance(curve, node, a, predict, length, 1.0, limits)


def _hides_a_fold(start: Node, end: Node, special: SpecialPoint | None) -> bool:
    """From a Hopf point lam moves as the square of the distance or, if degenerate, as its fourth
    power. Any other power of a step that leaves or reaches one means that it turns on the way."""
    if start.singular:
        slope = end.slope
    elif special is not None and special.turning:
        slope, end = start.slope, special.node
    else:
        return False
    rise = slope * sketched_arc(start, end).length
    return abs(rise) > 2 * SAME_LAM and not 1 / 4.5 < (end.lam - start.lam) / rise < 1


def _finished(result: StepResult, start: Node, end: Node) -> StepResult:
    """With the next step's length. A turn that is no fold is where the orbits shrink to nothing."""
    arc, special = sketched_arc(start, end), result.special
    # In coarse stages, so that round-off seldom moves a node.
    growth = 2 ** (np.floor(2 * np.log2(_TURN / max(arc.bend(), 1e-3))) / 2)
    length = min(result.length * float(np.clip(growth, 0.5, _MOST_GROWTH)), LONGEST)
    if special is not None and special.node.orbit is not None:
        kind = "hopf" if special.turning else special.kind
        special = replace(special, kind=kind, frequency=1 / special.node.orbit.period)
    return replace(result, node=end, special=special, length=length)
