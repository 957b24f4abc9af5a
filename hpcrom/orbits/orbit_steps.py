"""One step along a branch of orbits, as a task for a group. Everything here is collective.

It is corrected, shortened and searched for a fold as a step of steady states is. But a parabola
predicts it, since a reduced model would need more solves than the step itself. Each step also
chooses the number of harmonics.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import SAME_LAM, Node, Span, sketched_arc
from hpcrom.continuation.results import SpecialPoint, StepResult
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.continuation.stepping.slice_system import Point
from hpcrom.continuation.stepping.steps import STRETCH, advance
from hpcrom.orbits.harmonic_balance import FEWEST_HARMONICS, OrbitSystem
from hpcrom.orbits.periodic import orbit_systems, periodic_kind
from hpcrom.study.continuation import ContinuationOptions
from hpcrom.study.domain import Array

_NEARLY_ALL = 0.9
"""A step that needs too many harmonics is shortened, until its start needs this share of those
allowed. So the branch gets as far as they can take it."""
_SHORTEST_RETRY = 0.01
"""A step that has succeeded is not done again at less than this length."""
_SLOWING = 0.6
"""No step takes the frequency below this share of its value."""
_TAIL_SHARE = 0.2
"""The harmonics that are left out may take this share of the tolerance. The basis has the rest."""
_SMALLEST = 0.1
"""No variation counts as less than this share of the scale, to which the orbit is solved."""
_SLOWEST_DECAY = 0.9
"""Harmonics that do not fall yet are taken to fall by this factor from pair to pair."""
_HIGHEST_POWER = 4.5
"""From a Hopf point lam moves as the square of the distance or, if the point is degenerate, as its
fourth power. This is the latter, with some slack."""
_STRAIGHT = 1e-3
"""A step that turns by less than this angle, in radians, counts as turning by it."""


def orbit_step(
    context: SolverContext, node: Node, before: Node | None, length: float, limits: Span
) -> StepResult:
    """The step from a node or a Hopf point, with as many harmonics as the new orbit needs.

    `before` is the node behind, if there is one. The number of harmonics is extrapolated from the
    two. If the end turns out to need more, it is solved again with more.
    """
    assert node.orbit is not None
    systems = orbit_systems(context)
    most = systems.max_harmonics
    expected = node.orbit.needed
    if before is not None and before.orbit is not None:
        expected += max(node.orbit.needed - before.orbit.needed, 0)
    harmonics = int(np.clip(np.ceil(expected), FEWEST_HARMONICS, most))
    rough_end: Node | None = None
    while True:
        context = context.of(replace(node.orbit, harmonics=harmonics))
        result = _step(context, node, before, rough_end=rough_end, length=length, limits=limits)
        end = result.node
        if end is None:
            return result
        assert end.orbit is not None and end.vectors is not None
        needed = harmonics_needed(periodic_kind(context).system, end.vectors[0], systems.tolerance)
        overshot = needed > harmonics == most and node.orbit.needed < _NEARLY_ALL * most
        if length > _SHORTEST_RETRY and (overshot or _hides_a_fold(node, end, result.special)):
            rough_end = None
            length *= context.options.step_reduction
        elif needed <= harmonics:
            end = replace(end, orbit=replace(end.orbit, needed=needed))
            return StepResult(
                node=end,
                special=_as_point_of_orbits(result.special),
                jumped=result.jumped,
                length=_next_length(context.options, node, end, result.length),
            )
        elif harmonics < most:
            rough_end = end
            harmonics = int(min(np.ceil(needed), 2 * harmonics, most))
        else:
            limit = f"branches.max_harmonics = {most}"
            return StepResult(failure=f"its harmonics do not converge within {limit}")


def harmonics_needed(system: OrbitSystem, state: Array, tolerance: float) -> float:
    """After how many harmonics the rest add up to _TAIL_SHARE of the tolerance.

    Each field is measured by its variation. Beyond the harmonics that the state has, they are taken
    to fall geometrically. They count in pairs, since a symmetry may cancel every other one.
    """
    known = system.solver.scales
    scales = np.maximum(system.unknowns.variation(state), _SMALLEST * known) * (known > 0)
    scales = scales[: len(known) // 2]  # Those of the means, which cover the oscillations too.
    sizes = (system.spectrum(state)[:, scales > 0] / scales[scales > 0]).max(axis=1)
    goal = _TAIL_SHARE * tolerance
    last_pair = np.linalg.norm(sizes[-2:])
    if last_pair < goal:
        tails = np.sqrt(np.cumsum(sizes[::-1] ** 2))
        return max(float(np.count_nonzero(tails > goal)), 1.0)
    ratio = min(last_pair / np.linalg.norm(sizes[-4:-2]), _SLOWEST_DECAY)
    beyond = last_pair * ratio / np.sqrt(1 - ratio**2)
    more_pairs = max(np.log(goal / beyond) / np.log(ratio), -1)
    return float(system.harmonics + 2 * more_pairs)


@dataclass(frozen=True)
class _Parabola:
    """The predictor x(s) = x + s t + s^2 bend / 2, from a point x with the tangent t."""

    curve: Curve
    start: Point
    bend: Array

    def at(self, s: float) -> Point:
        x = self.start.x + s * self.start.tangent + 0.5 * s**2 * self.bend
        tangent = self.start.tangent + s * self.bend
        return replace(self.start, x=x, tangent=tangent / self.curve.norm(tangent))

    def to_lam_change(self, change: float) -> float:
        """The first s at which lam has changed by so much, or infinity."""
        return _first_root(change, self.start.tangent[-1], self.bend[-1])

    def to_slowing(self, system: OrbitSystem) -> float:
        """The first s at which the frequency has fallen to _SLOWING of its value, or infinity."""
        vectors = self.start.x, self.start.tangent, self.bend
        frequency, slope, curvature = (system.frequency(v[:-1]) for v in vectors)
        return _first_root((_SLOWING - 1) * frequency, slope, curvature)


def _first_root(change: float, slope: float, curvature: float) -> float:
    """The least s > 0 with slope s + curvature s^2 / 2 = change, or infinity."""
    roots = np.roots([0.5 * curvature, slope, -change])
    return float(roots[(roots.imag == 0) & (roots.real > 0)].real.min(initial=np.inf))


def _step(
    context: SolverContext,
    node: Node,
    before: Node | None,
    *,
    rough_end: Node | None,
    length: float,
    limits: Span,
) -> StepResult:
    """One try at the step, with the harmonics of the context.

    The parabola goes through `rough_end`, the end that the step had with fewer harmonics. Without
    one, it bends as the branch did since the node `before`.
    """
    curve = Curve(context, node.fixed, node)
    system = periodic_kind(context).system
    start = curve.load(node)
    if rough_end is not None:
        assert rough_end.vectors is not None
        state = system.from_table(system.table(rough_end.vectors[0]))
        chord = np.append(state, rough_end.lam) - start.x
        length = curve.dot(chord, start.tangent)
        parabola = _Parabola(curve, start, 2 * (chord - length * start.tangent) / length**2)
    else:
        bend = np.zeros_like(start.x)
        if before is not None:
            behind = curve.load(before)
            bend = (start.tangent - behind.tangent) / curve.arc(behind, start).length
        parabola = _Parabola(curve, start, bend)
        most = context.options.max_parameter_step
        to_most = min(parabola.to_lam_change(most), parabola.to_lam_change(-most))
        length = min(length, parabola.to_slowing(system), to_most)

    finite = [limit for limit in limits if np.isfinite(limit)]
    to_limit, limit = min((parabola.to_lam_change(limit - start.lam), limit) for limit in finite)
    if to_limit < STRETCH * length:
        length = to_limit

    def predict(s: float) -> tuple[Point, Array]:
        point = parabola.at(s)
        if s < to_limit:
            return point, point.tangent
        point.x[-1] = limit
        return point, curve.along_parameter(np.sign(point.tangent[-1]))

    return advance(curve, node, start, predict, length=length, growth=1.0, limits=limits)


def _hides_a_fold(start: Node, end: Node, special: SpecialPoint | None) -> bool:
    """Whether a step that leaves or reaches a Hopf point turns back on the way.

    If lam moves as the power p of the distance from that point, the step changes it by 1 / p of
    what the slope at its regular end would give. A p below 1 or above _HIGHEST_POWER means a turn.
    """
    if start.singular:
        slope = end.slope
    elif special is not None and special.turning:
        slope = start.slope
        end = special.node
    else:
        return False
    linear_change = slope * sketched_arc(start, end).length
    if abs(linear_change) <= 2 * SAME_LAM:
        return False
    return not 1 / _HIGHEST_POWER < (end.lam - start.lam) / linear_change < 1


def _next_length(options: ContinuationOptions, start: Node, end: Node, length: float) -> float:
    """The length at which the next step would turn by the wanted angle, if it bends as this one."""
    ratio = np.radians(options.orbit_turn_angle) / max(sketched_arc(start, end).bend(), _STRAIGHT)
    # It is rounded down to a power of sqrt(2), so that round-off seldom moves a node.
    growth = 2 ** (np.floor(2 * np.log2(ratio)) / 2)
    growth = np.clip(growth, options.step_reduction, options.max_step_growth)
    return min(length * float(growth), options.max_step)


def _as_point_of_orbits(special: SpecialPoint | None) -> SpecialPoint | None:
    """The point with its frequency. A turn that is no fold is a Hopf point, where orbits vanish."""
    if special is None:
        return None
    assert special.node.orbit is not None
    kind = "hopf" if special.turning else special.kind
    return replace(special, kind=kind, frequency=1 / special.node.orbit.period)
