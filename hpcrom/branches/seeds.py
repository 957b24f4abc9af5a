"""First points of branches, as tasks for a group. A record has no "node" if none was found."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpcrom.branches.curve import Bench, Curve
from hpcrom.branches.forks import NormalForm
from hpcrom.branches.nodes import Node
from hpcrom.branches.walking import walk, walk_from_rest
from hpcrom.errors import ConvergenceError
from hpcrom.fom.balancing import Frame
from hpcrom.fom.linear import SingularError
from hpcrom.fom.marching import relax
from hpcrom.fom.newton import require_regular, round_off
from hpcrom.fom.scales import MOVING, beyond, reciprocal
from hpcrom.fom.terms import multiply
from hpcrom.parallel.records import Record
from hpcrom.study.domain import Array

PUSH = 0.5
_TOLERANCE = 1e-8
_DEFLATED_STEPS, _INVERSE_ITERATIONS = 16, 8


def nonlinearity(bench: Bench, key: str, others: Sequence[float], unit: float) -> Iterator[Record]:
    """How hard the way from rest is, like a Reynolds number: a chord step over the one before."""
    curve = Curve(bench, others)
    model, lu, theta = curve.model, curve.lu, curve.theta(unit)
    rest = model.rest(theta)
    try:
        with lu.counting("search"):
            lu.at(rest, theta)
        require_regular(lu)
        linear = rest - lu.solve(model.residual(rest, theta))
        first, second = (
            model.norms(linear - rest),
            model.norms(lu.solve(model.residual(linear, theta))),
        )
        moved = model.norms.counted & (first > MOVING * round_off(lu, linear, theta))
        ratio = float((second[moved] / first[moved]).max(initial=0))
    except ConvergenceError:
        ratio = None
    yield Record(key, {"nonlinearity": ratio})


def from_rest(bench: Bench, key: str, others: Sequence[float], unit: float) -> Iterator[Record]:
    curve = Curve(bench, others)
    yield _seed(curve, key, unit, lambda: walk_from_rest(curve.lu, curve.theta(unit)))


def from_neighbour(bench: Bench, key: str, node: Node, unit: float) -> Iterator[Record]:
    """Let the state of a node settle at a unit that its branch does not reach, as past a fold."""
    curve = Curve(bench, node.others, node)
    state, theta, sizes = curve.load(node).state, curve.theta(unit), curve.variations
    with curve.lu.counting("search"):
        record = _seed(curve, key, unit, lambda: relax(curve.lu, state, theta, _TOLERANCE, sizes))
    yield record


def from_guess(
    bench: Bench,
    key: str,
    others: Sequence[float],
    unit: float,
    guess: Mapping[str, list[Any]],
    like: Node | None,
) -> Iterator[Record]:
    """Relax the guess or, to stay on one branch, carry over a seed `like` it on another line."""
    curve = Curve(bench, others, *filter(None, [like]))

    def find() -> Array:
        if like is not None:
            start = np.array([like.unit, *like.others])
            return walk(curve.lu, curve.load(like).state, start, np.array([unit, *others]))
        state, norms = bench.problem.interpolate(guess, curve.point(unit)), curve.model.norms
        curve.rescale(norms(state - norms.offset(norms.bounds(state))))
        with curve.lu.counting("search"):
            return relax(curve.lu, state, curve.theta(unit), _TOLERANCE)

    yield _seed(curve, key, unit, find)


def from_push(
    bench: Bench, key: str, node: Node, spectrum: str, direction: int, sign: int
) -> Iterator[Record]:
    """Push the state along one of the directions of its spectrum, and let it settle."""
    curve = Curve(bench, node.others, node)
    (mode,) = bench.load(spectrum, f"direction-{direction}")
    state, theta = curve.load(node).state, curve.theta(node.unit)
    curve.rescale(np.maximum(curve.model.norms.variation(state), 0.3 * curve.variations))

    def find() -> Array:
        if curve.still.any():
            curve.lu.at(state, theta)
            _size_still_fields(curve, theta, mode)
        shares = curve.model.norms(mode) * reciprocal(curve.metric.scales)
        return relax(curve.lu, state + sign * PUSH / shares.max() * mode, theta, _TOLERANCE)

    with curve.lu.counting("search"):
        record = _seed(curve, key, node.unit, find)
    yield record


def from_deflation(
    bench: Bench, key: str, guess: Node, unit: float, known: list[tuple[Node, Node]]
) -> Iterator[Record]:
    """Newton's method from a nearby state, kept away from the known stretches at `unit`."""
    curve = Curve(bench, guess.others, *(node for stretch in known for node in stretch))
    arcs = [curve.arc(curve.load(a), curve.load(b)) for a, b in known]
    roots = [arc.at(arc.reach(unit))[:-1] for arc in arcs]
    model, state = curve.model, curve.load(guess).state

    def find() -> Array:
        # A small, smooth push off any symmetry, which Newton's method would never leave.
        curve.lu.at(state, curve.theta(guess.unit))
        scales = np.where(curve.metric.scales, curve.metric.scales, float(curve.still.all()))
        noise = curve.lu.solve(model.noise(5) * model.free * scales[model.norms.field])
        if curve.still.any():
            _size_still_fields(curve, curve.theta(guess.unit), noise)
        start = state + 1e-3 * noise / curve.metric.norm(noise)
        return _deflated(curve, start, curve.theta(unit), roots)

    with curve.lu.counting("search"):
        record = _seed(curve, key, unit, find)
    yield record


def from_near_miss(bench: Bench, key: str, node: Node) -> Iterator[Record]:
    """Beside an unfolded bifurcation, the normal form has the other branch among its roots."""
    curve = Curve(bench, node.others, node)
    state, theta = curve.load(node).state, curve.theta(node.unit)

    def find() -> Array:
        curve.lu.at(state, theta)
        form = NormalForm(curve, theta, curve.model.noise(5), _INVERSE_ITERATIONS)
        roots = np.roots([form.cubic, form.bent, form.decay])
        # Higher terms may make real what is nearly so.
        if not len(roots) or abs(roots[0].imag) > abs(roots[0].real):
            raise ConvergenceError("no other branch is near")
        a = min(roots.real, key=abs)
        guess = state + a * form.mode + a**2 * form.second
        curve.rescale(np.maximum(curve.variations, curve.model.norms(guess - state) * curve.still))
        return _deflated(curve, guess, theta, [state])

    with curve.lu.counting("search"):
        record = _seed(curve, key, node.unit, find)
    yield record


def _size_still_fields(curve: Curve, theta: Array, direction: Array) -> None:
    """Gives them the size at which the nonlinear terms change a motion in this direction as much.

    With w = J^-1 B(d, d) / 2, a motion a d causes a^2 w, and that in turn a^3 J^-1 B(d, w).
    """
    model, lu = curve.model, curve.lu
    second = lu.solve(0.5 * model.curvature(theta, direction, direction))
    third = lu.solve(model.curvature(theta, direction, second))
    frame = Frame.balancing(model, model.free & model.space.primal, partial(_resolvent, curve))
    sizes = [model.norms(part) for part in (direction, second, third)]
    lead = np.argmax(sizes[0] * reciprocal(frame.scales))
    first, by_second, by_third = (size[lead] for size in sizes)
    rate = max(by_second / first, np.sqrt(by_third / first))
    if not rate:
        raise ConvergenceError("a linear problem has no other state")
    reached = np.maximum(sizes[0] / rate, sizes[1] / rate**2)
    curve.rescale(np.where(curve.still, np.maximum(curve.variations, reached), curve.variations))


def _resolvent(curve: Curve, state: Array) -> Array:
    return curve.lu.solve(multiply(curve.model.inertia, state))


def _deflated(curve: Curve, state: Array, theta: Array, roots: list[Array]) -> Array:
    """Newton's method on F times the product of (1 + 1 / |u - root|^2)."""
    model, metric = curve.model, curve.metric
    for _ in range(_DEFLATED_STEPS):
        curve.lu.at(state, theta)
        step = -curve.lu.solve(model.residual(state, theta))
        size = metric.norm(step)
        if size < 1e-6:
            return state + step
        pull = 0.0
        for root in roots:
            square = metric.norm(state - root) ** 2 + 1e-300
            pull += 2 * metric.dot(state - root, step) / (square * (1 + square))
        state = state + np.clip(1 / (1 + pull), -0.4 / size, 0.4 / size) * step
    raise ConvergenceError("deflation found nothing")


def _seed(curve: Curve, key: str, unit: float, find: Callable[[], Array]) -> Record:
    """The curve's variations, if it has any, are those of the states from which the search came."""
    norms = curve.model.norms
    try:
        state = find()
        # A field that has died away in the search is not measured by what is left of it.
        curve.noise = round_off(curve.lu, state, curve.theta(unit))
        variations = beyond(curve.noise, norms.variation(state))
        curve.rescale(np.maximum(variations, 1e-2 * curve.variations))
        point = curve.correct(np.append(state, unit), curve.along_parameter(), 1e-6, 1e-2)
        require_regular(curve.lu)
    except ConvergenceError as error:
        return Record(key, {"failure": str(error), "singular": isinstance(error, SingularError)})
    # A field that starts small and grows fast must not be measured by its first size.
    assert point.noise is not None
    speeds = beyond(point.noise, norms(point.tangent[:-1]) / abs(point.tangent[-1]))
    variations = beyond(point.noise, curve.variations)
    most = np.where(variations, 100 * variations, np.inf)
    curve.rescale(np.maximum(curve.variations, np.minimum(0.3 * speeds, most)))
    curve.lu.label = key
    return curve.record(key, {}, node=replace(point, sign=point.sign or 1))
