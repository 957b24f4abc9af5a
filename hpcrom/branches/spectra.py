"""The tasks with which a group examines the stability along a branch."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hpcrom.branches.critical import is_short, locate, signed
from hpcrom.branches.curve import Bench, Curve, Point
from hpcrom.branches.nodes import Node
from hpcrom.errors import ConvergenceError
from hpcrom.fom.scales import reciprocal
from hpcrom.fom.stability import Mode, spectrum
from hpcrom.parallel.groups import total
from hpcrom.parallel.records import Facts, Record
from hpcrom.study.domain import Array

_MAX_DIRECTIONS = 4
_BESIDE = 1e-7
"""The spectrum of a singular point is taken this far along the branch."""


def rates_at(bench: Bench, key: str, node: Node, wide: bool) -> Iterator[Record]:
    """The facts that `Rates.of` reads and, for discovery, the directions in which to push."""
    curve, study = Curve(bench, node.others, node), bench.problem.study
    point = curve.load(node)
    x = point.x + (_BESIDE * point.tangent if node.singular else 0)
    try:
        found = spectrum(
            curve.lu, x[:-1], curve.theta(x[-1]), study.stability.eigenvalues, wide=wide
        )
    except ConvergenceError as error:
        yield Record(key, {"failure": str(error), "directions": 0})
        return
    directions = _directions(curve, found.modes) if study.branches.discover else []
    facts = {
        "rates": [[mode.rate.real, mode.rate.imag] for mode in found.modes],
        "far": [mode.far for mode in found.modes],
        "shapes": [mode.sketch.view(float).round(3).tolist() for mode in found.modes],
        "settled": found.settled,
        "directions": len(directions),
    }
    yield Record(key, facts, {f"direction-{i}": part for i, part in enumerate(directions)})


def _directions(curve: Curve, modes: list[Mode]) -> list[Array]:
    """Vectors that span the growing modes, or else the least damped one."""
    model, directions = curve.model, []
    kept = [mode for mode in modes if mode.vector is not None]
    for mode in [mode for mode in kept if mode.rate.real > 0] or kept[:1]:
        assert mode.vector is not None
        # An eigenvector's phase is arbitrary; this one is the same on any partition.
        weights = reciprocal(model.norms(np.abs(mode.vector)) * ~curve.still)[model.norms.field]
        phase = total(model.comm, mode.vector @ (model.noise(4) * weights))
        turned = mode.vector / (phase or total(model.comm, mode.vector @ model.noise(4)))
        directions += [turned.real, -turned.imag] if mode.rate.imag else [turned.real]
    return [part / model.norm(part) for part in directions[:_MAX_DIRECTIONS]]


def node_between(bench: Bench, key: str, a: Node, b: Node, s: float) -> Iterator[Record]:
    """The "node" at this share of the way from a to b, or a little aside if that is singular."""
    curve = Curve(bench, a.others, a, b)
    ends = curve.load(a), curve.load(b)
    arc, regular = curve.arc(*ends), max(ends, key=lambda end: abs(end.sign))
    facts: Facts = {}
    for share in (s, s + np.copysign(0.07, 0.5 - s)):
        guess, tangent = arc.at(share), arc.tangent(share)
        try:
            with curve.lu.counting("stability"):
                if is_short(curve, arc):
                    curve.lu.at(guess[:-1], curve.theta(guess[-1]))
                    point = Point(guess, tangent, curve.lu.sign)
                else:
                    point = curve.correct(guess, tangent, 1e-5 * arc.length, 0.1 * arc.length)
                point = replace(signed(curve, regular, point), noise=None)
        except ConvergenceError as error:
            facts = {"failure": str(error)}
        else:
            yield curve.record(key, {}, node=point)
            return
    yield Record(key, facts)


def branch_point(bench: Bench, key: str, a: Node, b: Node) -> Iterator[Record]:
    """The simple bifurcation between two regular nodes, with no "kind" if none is found."""
    curve, critical = Curve(bench, a.others, a, b), None
    first, last = curve.load(a), curve.load(b)
    chord = last.x - first.x
    first, last = (
        replace(end, tangent=end.tangent * np.sign(curve.dot(end.tangent, chord)))
        for end in (first, last)
    )
    with curve.lu.counting("stability"), suppress(ConvergenceError):
        curve.lu.at(last.state, curve.theta(last.unit))
        critical = locate(curve, first, last)
    yield curve.record(key, critical.facts, **critical.points) if critical else Record(key, {})


def multiple_point(bench: Bench, key: str, a: Node, b: Node, s: float) -> Iterator[Record]:
    """The "critical" point at this share of a short way from a to b."""
    curve = Curve(bench, a.others, a, b)
    arc = curve.arc(curve.load(a), curve.load(b))
    yield curve.record(key, {"kind": "multiple"}, critical=Point(arc.at(s), arc.tangent(s), 0))
