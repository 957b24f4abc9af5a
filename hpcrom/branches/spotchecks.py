"""Holds a branch that was examined by the near search against the wide one. A plan."""

from __future__ import annotations

from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from hpcrom.branches.coefficients import extrema
from hpcrom.branches.examination import Probe
from hpcrom.branches.paths import Path, Tracer
from hpcrom.branches.rates import Rates, window
from hpcrom.fom.stability import RINGING
from hpcrom.study.domain import Array, Mask

_WIDEST = 0.5
"""Of a parameter's range, between two checks of a stable part."""


async def confirm_stability(
    tracer: Tracer, path: Path, paths: list[Path], *, vouched: bool = False
) -> bool:
    """Waits for the path's findings. If in doubt, has the wide search make them again: False.

    A mirror image among the `paths` is checked in its place. If the lines on both sides have
    `vouched` for this one, there is no check.
    """
    findings = [await stretch.findings for stretch in path.stretches]
    if tracer.wide or not findings:
        return True
    twin = next(other for other in paths if other is path or _mirrors(other, path))
    if twin.spot_check is None:
        twin.spot_check = tracer.plan.spawn(_agrees(tracer, twin, vouched))
    agrees = await twin.spot_check
    if not (agrees or path.confirmed):
        path.confirmed = True
        for half in path.halves:
            for i, stretch in enumerate(half.items):
                again = tracer.plan.spawn(tracer.examine(half, i, wide=True))
                half.items[i] = replace(stretch, findings=again)
        for stretch in path.stretches:
            await stretch.findings
    return agrees


def lines_to_check(tracer: Tracer, lines: Array) -> Mask:
    """Those at the ends and the middle of each range, or all if a coefficient turns between."""
    model = tracer.bench.problem.model
    for axis in range(1, 1 + lines.shape[1]):
        for corner in (0.0, 1.0):
            if extrema(model.domain, model.coefficients, [corner] * lines.shape[1], axis):
                return np.ones(len(lines), bool)
    values = np.unique(lines)
    wanted = np.arange(0, 1 + _WIDEST, _WIDEST)
    nearest = [values[np.abs(values - unit).round(9).argmin()] for unit in wanted if len(values)]
    return np.asarray(np.isin(lines, nearest).all(axis=1))


def _mirrors(a: Path, b: Path) -> bool:
    """Whether two arms of one fork have the same parameters and norms at each node."""
    first, second = ([[s.b.unit, *s.b.variations] for s in path.stretches] for path in (a, b))
    arms = a.seed.singular and a.seed.key == b.seed.key and len(first) == len(second)
    return arms and np.allclose(first, second, rtol=1e-6, atol=0)


async def _agrees(tracer: Tracer, path: Path, vouched: bool) -> bool:
    """Whether no far mode grows or rings at the chosen probes, or can have grown between them."""
    if any([(await stretch.findings).lost for stretch in path.stretches]):
        return False
    if vouched:
        return True
    probes = path.probes
    places = np.cumsum([0, *(abs(q.node.unit - p.node.unit) for p, q in pairwise(probes))])
    chosen = _chosen(tracer, probes, places)
    futures = [tracer.spectrum(probes[i].node, wide=True)[1] for i in chosen]
    wide = [Rates.of((await future)[0]) for future in futures]
    far = [rates.only(rates.far) for rates in wide]
    for rates in far:
        if not rates.settled or (rates.values.real > -RINGING * np.abs(rates.values)).any():
            return False
    count = tracer.study.stability.eigenvalues
    for k, (first, last) in enumerate(pairwise(places[chosen])):
        beside = [j for j in (k - 1, k + 2) if 0 <= j < len(far) and last > first]
        neighbours = [((places[chosen[j]] - first) / (last - first), far[j]) for j in beside]
        apart = [(place, rates) for place, rates in neighbours if abs(place - 0.5) > 0.6]
        if window(far[k], far[k + 1], apart, count) is not None:
            return False
    return True


def _chosen(tracer: Tracer, probes: list[Probe], places: Array) -> list[int]:
    """The ends of the stable parts, where coefficients turn in them, and a few between.

    A path with no stable part is checked at its ends, for its Hopf points.
    """
    model, chosen = tracer.bench.problem.model, set()
    turns = np.array(extrema(model.domain, model.coefficients, probes[0].node.others))
    for stable, group in groupby(range(len(probes)), lambda i: probes[i].rates.stable):
        part = np.array(list(group))
        if stable:
            count = int((places[part[-1]] - places[part[0]]) / _WIDEST) + 2
            for place in np.linspace(places[part[0]], places[part[-1]], count):
                chosen.add(int(part[np.abs(places[part] - place).round(9).argmin()]))
            chosen |= {int(i) for i in part if (np.abs(turns - probes[i].node.unit) < 2e-4).any()}
    return sorted(chosen or {0, len(probes) - 1})
