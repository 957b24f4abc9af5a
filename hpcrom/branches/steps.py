"""One step of pseudo-arclength continuation, as a task for a group."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpcrom.branches.critical import JumpError, locate, signed
from hpcrom.branches.curve import Bench, Curve, Point
from hpcrom.branches.nodes import Node
from hpcrom.errors import ConvergenceError
from hpcrom.parallel.records import Facts, Record
from hpcrom.study.domain import Array

FIRST_STEP = 0.1
_LONGEST, _SHORTEST = 0.3, 1e-8
_MAX_ANGLE = 25.0
_GROWTH = ((7.0, 2.0), (13.0, 1.5), (19.0, 1.0), (180.0, 0.7))
_REACH = 0.2
_TOLERANCE = 2e-3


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
    no "node" if no step succeeds.
    """
    curve = Curve(bench, node.others, node.scale)
    a = curve.load(node)
    bend, avoid = 0 * a.x, None
    if previous is not None and node.singular:
        avoid = curve.load(previous).tangent
    elif previous is not None:
        before = curve.load(previous)
        bend = (a.tangent - before.tangent) / curve.norm(a.x - before.x)
    facts: Facts = {}
    points: dict[str, Point] = {}
    warm = not node.singular
    while length >= _SHORTEST:
        try:
            if warm and curve.lu.label != node.key:
                curve.lu.at(a.state, curve.theta(a.unit))
            b, length = _advance(curve, a, bend, length, limits, avoid, warm)
            angle = np.degrees(np.arccos(min(curve.cosine(a.tangent, b.tangent), 1.0)))
            if angle > _MAX_ANGLE:
                raise ConvergenceError("the step turned too far")
            curve.lu.label = key
            critical = locate(curve, a, b)
        except JumpError as jump:
            points.setdefault("jumped", b)
            length = float(2 ** np.floor(np.log2(0.7 * min(jump.distance, length) + 1e-300)))
        except ConvergenceError:
            length *= 0.5
        else:
            growth = next(factor for limit, factor in _GROWTH if angle <= limit)
            facts["length"] = min(length * (min(growth, 1) if points else growth), _LONGEST)
            points["node"] = b
            if critical is not None:
                facts, points = facts | critical.facts, points | critical.points
            break
        warm = False
    else:
        facts["failure"] = "the steps became too short"
    yield curve.record(key, facts, **points)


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
    beyond = np.flatnonzero((units < limits[0]) | (units > limits[1]))
    taken = float(lengths[beyond[0]]) if len(beyond) else length
    guess = a.x + taken * a.tangent + 0.5 * taken**2 * bend
    normal = a.tangent + taken * bend
    if len(beyond):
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
