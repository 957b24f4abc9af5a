"""One step of pseudo-arclength continuation, as a task for a group."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcrom.branches.coefficients import resolved
from hpcrom.branches.critical import JumpError, locate, signed
from hpcrom.branches.curve import Bench, Curve, Point
from hpcrom.branches.nodes import Node
from hpcrom.errors import ConvergenceError
from hpcrom.fom.scales import MOVING, beyond
from hpcrom.parallel.records import Facts, Record
from hpcrom.study.domain import Array

FIRST_STEP = 0.1
_LONGEST, _SHORTEST = 0.3, 1e-8
_MAX_ANGLE = 25.0
_GROWTH = ((8.0, 2.0), (15.0, 1.35), (22.0, 1.0), (180.0, 0.7))
"""After a step that turned by at most so many degrees, the next is so many times as long."""
_REACH = 0.2
_TOLERANCE = 2e-3
_RESOLVED = 1e-3
"""No coefficient shortens a step below this: it may have a jump."""


def step(
    bench: Bench,
    key: str,
    node: Node,
    previous: Node | None,
    length: float,
    limits: tuple[float, float],
) -> Iterator[Record]:
    """The next "node", the bifurcation on the way if any, and the `length` of the step after.

    From a fork, `previous` is the same point on the parent branch, if that is known.
    A step that lands on another branch is shortened; the point is kept as "jumped". The record has
    no "node" if no step succeeds, but the most frequent cause as its "failure".
    """
    curve = Curve(bench, node.others, node)
    variations, warm = curve.variations, not node.singular
    a = curve.load(node)
    length = _resolving(curve, a, length)
    if warm and curve.lu.label != node.key:
        curve.lu.at(a.state, curve.theta(a.unit))
    if warm and curve.still.any():
        _wake(curve, a, length, limits)
        a = curve.load(node)
    bend, avoid = 0 * a.x, None
    if previous is not None and node.singular:
        avoid = curve.load(previous).tangent
    elif previous is not None:
        before = curve.load(previous)
        bend = (a.tangent - before.tangent) / curve.norm(a.x - before.x)
    facts: Facts = {}
    points: dict[str, Point] = {}
    causes: Counter[str] = Counter()
    while length >= _SHORTEST:
        try:
            b, length = _advance(curve, a, bend, length, limits, avoid, warm)
            angle = np.degrees(np.arccos(min(curve.cosine(a.tangent, b.tangent), 1.0)))
            if angle > _MAX_ANGLE:
                raise ConvergenceError("the branch bends too sharply, or has a corner")
            curve.lu.label = key
            critical = locate(curve, a, b)
        except JumpError as jump:
            points.setdefault("jumped", b)
            length = float(2 ** np.floor(np.log2(0.7 * min(jump.distance, length) + 1e-300)))
            causes[str(jump)] += 1
        except ConvergenceError as error:
            length *= 0.5
            causes[str(error)] += 1
        else:
            growth = next(factor for limit, factor in _GROWTH if angle <= limit)
            facts["length"] = min(length * (min(growth, 1) if points else growth), _LONGEST)
            points["node"] = replace(b, variations=_grown(curve, a, b, variations))
            if critical is not None:
                facts, points = facts | critical.facts, points | critical.points
            break
        warm = False
    else:
        facts["failure"] = max(causes, key=causes.__getitem__, default="no step is short enough")
    yield curve.record(key, facts, **points)


def _resolving(curve: Curve, a: Point, length: float) -> float:
    """The length, halved until the coefficients hide no bump in the step."""
    domain, coefficients = curve.model.domain, curve.model.coefficients
    while length > _RESOLVED:
        end = float(np.clip(a.unit + 1.3 * length * a.tangent[-1], min(a.unit, 0), max(a.unit, 1)))
        if resolved(domain, coefficients, curve.others, a.unit, end):
            break
        length *= 0.5
    return length


def _wake(curve: Curve, a: Point, length: float, limits: tuple[float, float]) -> None:
    """Gives a scale to each still field that the step will move. J is factorized at a."""
    model, unit = curve.model, float(np.clip(a.unit + 1.3 * length * a.tangent[-1], *limits))
    if unit == a.unit:
        return
    state = a.state + (unit - a.unit) / a.tangent[-1] * a.tangent[:-1]
    for _ in range(np.count_nonzero(curve.still)):
        state = state - curve.lu.solve(model.residual(state, curve.theta(unit)))
    # Ten times its mean slope, so that a corner turns the branch by only 6 degrees.
    sizes = 10 * beyond(curve.noise, model.norms(state - a.state)) / abs(unit - a.unit)
    curve.rescale(np.where(curve.still, np.maximum(curve.variations, sizes), curve.variations))


def _grown(curve: Curve, a: Point, b: Point, before: Array) -> Array:
    """The variations at b. A uniform field shows its size only in how fast its mean moves."""
    norms, change = curve.model.norms, b.state - a.state
    moved = norms(change)
    variations = np.where(moved > MOVING * curve.noise, curve.variations, before)
    drift = np.sqrt(np.maximum(moved**2 - norms.variation(change) ** 2, 0))
    return np.asarray(variations + drift * (drift > 3 * variations * abs(b.unit - a.unit)))


def _advance(
    curve: Curve,
    a: Point,
    bend: Array,
    length: float,
    limits: tuple[float, float],
    avoid: Array | None,
    warm: bool,
) -> tuple[Point, float]:
    """The point about `length` further on, or that at the limit if this comes first."""
    lengths = np.linspace(0, (1.3 if warm else 1.0) * length, 201)
    units = a.unit + lengths * a.tangent[-1] + 0.5 * lengths**2 * bend[-1]
    outside = np.flatnonzero((units < limits[0]) | (units > limits[1]))
    taken = float(lengths[outside[0]]) if len(outside) else length
    guess = a.x + taken * a.tangent + 0.5 * taken**2 * bend
    normal = a.tangent + taken * bend
    if len(outside):
        guess[-1] = np.clip(guess[-1], *limits)
        normal = curve.along_parameter(np.sign(normal[-1]))
    elif avoid is not None:
        # A plane that the parent branch never meets.
        normal = normal - curve.dot(normal, avoid) * avoid
    b = curve.correct(guess, normal, _TOLERANCE * taken, _REACH * taken, a if warm else None)
    if not limits[0] <= b.unit <= limits[1]:
        arc, limit = curve.arc(a, b), float(np.clip(b.unit, *limits))
        guess = np.append(arc.at(arc.reach(limit))[:-1], limit)
        normal = curve.along_parameter(np.sign(b.unit - limit))
        b = curve.correct(guess, normal, _TOLERANCE * taken, _REACH * taken, b)
    return signed(curve, a, b), length
