"""First points of branches, as tasks for a group. A record has no "node" if none was found."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpcrom.branches.curve import Bench, Curve
from hpcrom.branches.nodes import Node
from hpcrom.branches.walking import walk, walk_from_rest
from hpcrom.errors import ConvergenceError
from hpcrom.fom.marching import relax
from hpcrom.parallel.records import Record
from hpcrom.study.domain import Array

PUSH = 0.5
_TOLERANCE = 1e-8
_DEFLATED_STEPS = 16


def from_rest(bench: Bench, key: str, others: Sequence[float], unit: float) -> Iterator[Record]:
    curve = Curve(bench, others)
    yield _seed(curve, key, unit, lambda: walk_from_rest(curve.lu, curve.theta(unit)))


def from_guess(
    bench: Bench,
    key: str,
    others: Sequence[float],
    unit: float,
    guess: Mapping[str, list[Any]],
    like: Node | None,
) -> Iterator[Record]:
    """Relax the guess or, to stay on one branch, carry over a seed `like` it on another line."""
    curve = Curve(bench, others)

    def find() -> Array:
        if like is not None:
            start = np.array([like.unit, *like.others])
            return walk(curve.lu, curve.load(like).state, start, np.array([unit, *others]))
        state = bench.problem.interpolate(guess, curve.point(unit))
        with curve.lu.counting("search"):
            return relax(curve.lu, state, curve.theta(unit), _TOLERANCE)

    yield _seed(curve, key, unit, find)


def from_push(
    bench: Bench, key: str, node: Node, spectrum: str, direction: int, sign: int
) -> Iterator[Record]:
    """Push the state along one of the directions of its spectrum, and let it settle."""
    curve = Curve(bench, node.others)
    (mode,) = bench.load(spectrum, f"direction-{direction}")
    state = curve.load(node).state
    pushed = state + sign * PUSH * (curve.model.norm(state) or node.scale or 1.0) * mode
    with curve.lu.counting("search"):
        theta = curve.theta(node.unit)
        record = _seed(curve, key, node.unit, lambda: relax(curve.lu, pushed, theta, _TOLERANCE))
    yield record


def from_deflation(
    bench: Bench, key: str, guess: Node, unit: float, known: list[tuple[Node, Node]]
) -> Iterator[Record]:
    """Newton's method from a nearby state, kept away from the known stretches at `unit`."""
    scale = max(node.scale for stretch in known for node in stretch)
    curve = Curve(bench, guess.others, scale)
    arcs = [curve.arc(curve.load(a), curve.load(b)) for a, b in known]
    roots = [arc.at(arc.reach(unit))[:-1] for arc in arcs]
    state = curve.load(guess).state + 1e-3 * (scale or 1.0) * _smooth_noise(curve, guess)
    with curve.lu.counting("search"):
        theta = curve.theta(unit)
        record = _seed(curve, key, unit, lambda: _deflated(curve, state, theta, roots))
    yield record


def _smooth_noise(curve: Curve, node: Node) -> Array:
    """A small push off any symmetry, which Newton's method would otherwise never leave."""
    with curve.lu.counting("search"):
        curve.lu.at(curve.load(node).state, curve.theta(node.unit))
    noise = curve.lu.solve(curve.model.noise(5) * curve.model.free)
    return noise / curve.model.norm(noise)


def _deflated(curve: Curve, state: Array, theta: Array, roots: list[Array]) -> Array:
    """Newton's method on F times the product of (1 + scale^2 / |u - root|^2)."""
    model, scale = curve.model, curve.scale or 1.0
    for _ in range(_DEFLATED_STEPS):
        curve.lu.at(state, theta)
        step = -curve.lu.solve(model.residual(state, theta))
        size = model.norm(step)
        if size < 1e-6 * scale:
            return state + step
        pull = 0.0
        for root in roots:
            square = model.norm(state - root) ** 2 + 1e-300
            pull += 2 * model.dot(state - root, step) / (square * (1 + square / scale**2))
        factor = 1 / (1 + pull)
        state = state + np.clip(factor, -0.4 * scale / size, 0.4 * scale / size) * step
    raise ConvergenceError("deflation found nothing")


def _seed(curve: Curve, key: str, unit: float, find: Callable[[], Array]) -> Record:
    try:
        state = find()
        curve.scale = size = curve.model.norm(state)
        point = curve.correct(np.append(state, unit), curve.along_parameter(), 1e-6, 1e-2)
    except ConvergenceError as error:
        return Record(key, {"failure": str(error)})
    # A state that starts small and grows fast must not be measured by its first size.
    speed = curve.model.norm(point.tangent[:-1]) / abs(point.tangent[-1])
    curve.scale = max(size, min(0.3 * speed, 100 * size or np.inf))
    curve.lu.label = key
    return curve.record(key, {}, node=replace(point, sign=point.sign or 1))
