"""Stability along a branch, as tasks for a group: growth rates, and where they cross zero."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.optimize import brentq

from hpcrom.branches.critical import locate, signed
from hpcrom.branches.curve import Bench, Curve, Point
from hpcrom.branches.nodes import Arc, Node
from hpcrom.errors import ConvergenceError
from hpcrom.fom.stability import Spectrum, spectrum
from hpcrom.parallel.groups import total
from hpcrom.parallel.records import Facts, Record
from hpcrom.study.domain import Array

_MAX_DIRECTIONS = 4
_BESIDE = 1e-4


def rates_at(bench: Bench, key: str, node: Node) -> Iterator[Record]:
    """The real parts of the leading "rates"; at a bifurcation, without the one that is zero."""
    curve, study = Curve(bench, node.others, node.scale), bench.problem.study
    point = curve.load(node)
    x = point.x + (_BESIDE * point.tangent if node.singular else 0)
    try:
        found = spectrum(curve.lu, x[:-1], curve.theta(x[-1]), study.stability)
    except ConvergenceError as error:
        yield Record(key, {"failure": str(error)})
        return
    rates = np.delete(found.rates, np.abs(found.rates).argmin()) if node.singular else found.rates
    directions = _directions(curve, found) if study.branches.discover else []
    vectors = {f"direction-{i}": direction for i, direction in enumerate(directions)}
    yield Record(key, {"rates": rates.real.tolist(), "directions": len(directions)}, vectors)


def _directions(curve: Curve, found: Spectrum) -> list[Array]:
    """Unit vectors that span the growing modes, or else the least damped one."""
    model, count = curve.model, max(int(np.count_nonzero(found.rates.real > 0)), 1)
    directions = []
    for rate, vector in list(zip(found.rates, found.vectors, strict=True))[:count]:
        # An eigenvector's phase is arbitrary; this one is the same on any partition.
        turned = vector / total(model.comm, vector @ model.noise(4))
        part = turned.imag if rate.imag < 0 else turned.real
        directions.append(part / model.norm(part))
    return directions[:_MAX_DIRECTIONS]


def crossing(
    bench: Bench, key: str, a: Node, b: Node, index: int, ends: tuple[float, float]
) -> Iterator[Record]:
    """Where the rate of this rank, with real parts `ends` at a and b, crosses zero.

    The facts are its `unit`, its `kind` (None if the rate was only lost from sight) and how many
    rates cross with it. A simple real crossing comes with its critical point and fork.
    """
    curve = Curve(bench, a.others, max(a.scale, b.scale))
    arc = curve.arc(curve.load(a), curve.load(b))
    seen: dict[float, complex] = {}

    def growth(s: float) -> float:
        if s in (0, 1):
            return ends[int(s)]
        point = _on(curve, arc, s)
        found = spectrum(
            curve.lu, point.state, curve.theta(point.unit), bench.problem.study.stability
        )
        seen[s] = found.rates[index] if index < len(found.rates) else complex(min(ends))
        return seen[s].real

    s = ends[0] / (ends[0] - ends[1])
    facts: Facts = {"kind": None, "count": 1, "unit": float(arc.at(s)[-1])}
    points: dict[str, Point] = {}
    with curve.lu.counting("stability"), suppress(ConvergenceError):
        with suppress(ConvergenceError):  # A solve right on a real crossing may fail.
            s = brentq(growth, 0, 1, xtol=2e-4, maxiter=14, disp=False)
        s = min(seen, key=lambda tried: abs(seen[tried].real), default=s)
        rate = seen.get(s, complex(np.inf))
        facts["unit"] = float(arc.at(s)[-1])
        if abs(rate.real) <= 0.02 * max(map(abs, ends)):
            if abs(rate.imag) > 0.02 * max(map(abs, ends)):
                facts |= {"kind": "hopf", "count": 2, "frequency": abs(rate.imag) / (2 * np.pi)}
            else:
                facts |= {"kind": "multiple", "count": 2}
                before = signed(
                    curve, Point(arc.at(0), arc.tangent(0), 0), _on(curve, arc, s - 0.01)
                )
                after = signed(curve, before, _on(curve, arc, s + 0.01))
                if (critical := locate(curve, before, after)) is not None:
                    points = critical.points
                    facts |= critical.facts | {"count": 1, "unit": points["critical"].unit}
    yield curve.record(key, facts, **points)


def _on(curve: Curve, arc: Arc, s: float) -> Point:
    return curve.correct(arc.at(s), arc.tangent(s), 1e-3 * arc.length, 0.1 * arc.length)
