"""Holds a branch that was examined by the near search against the wide one. A plan."""

from __future__ import annotations

from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from hpcrom.branches.coefficients import extrema
from hpcrom.branches.examination import Probe
from hpcrom.branches.paths import Path, Tracer
from hpcrom.branches.rates import Rates, window

_WIDEST = 0.5
"""Of the range, between two checks of a stable part."""


async def confirm_stability(tracer: Tracer, path: Path) -> None:
    """Waits for the path's findings, and has them made again by the wide search if in doubt."""
    findings = [await stretch.findings for stretch in path.stretches]
    if tracer.wide or path.confirmed or not findings:
        return
    path.confirmed = True
    if any(found.lost for found in findings) or not await _agrees(tracer, path):
        for half in path.halves:
            for i, stretch in enumerate(half.items):
                again = tracer.plan.spawn(tracer.examine(half, i, wide=True))
                half.items[i] = replace(stretch, findings=again)
        for stretch in path.stretches:
            await stretch.findings


async def _agrees(tracer: Tracer, path: Path) -> bool:
    """Whether no far mode grows at the chosen probes, or can have grown between them."""
    ahead, behind = (
        [probe for stretch in half.items for probe in stretch.findings.value.probes]
        for half in path.halves
    )
    probes = [*behind[::-1], *ahead]
    places = np.cumsum([0, *(abs(q.node.unit - p.node.unit) for p, q in pairwise(probes))])
    chosen = _chosen(tracer, probes, places)
    futures = [tracer.spectrum(probes[i].node, wide=True)[1] for i in chosen]
    wide = [Rates.of((await future)[0]) for future in futures]
    far = [rates.only(rates.far) for rates in wide]
    if any(rates.growing or not rates.settled for rates in far):
        return False
    count = tracer.study.stability.eigenvalues
    for k, (first, last) in enumerate(pairwise(places[chosen])):
        beside = [j for j in (k - 1, k + 2) if 0 <= j < len(far) and last > first]
        neighbours = [((places[chosen[j]] - first) / (last - first), far[j]) for j in beside]
        apart = [(place, rates) for place, rates in neighbours if abs(place - 0.5) > 0.6]
        if window(far[k], far[k + 1], apart, count) is not None:
            return False
    return True


def _chosen(tracer: Tracer, probes: list[Probe], places: np.ndarray) -> list[int]:
    """The ends of the path and of its stable parts, where coefficients turn, and a few between."""
    model, chosen = tracer.bench.problem.model, {0, len(probes) - 1}
    turns = np.array(extrema(model.domain, model.coefficients, probes[0].node.others))
    for stable, group in groupby(range(len(probes)), lambda i: probes[i].rates.stable):
        part = np.array(list(group))
        if stable:
            count = int((places[part[-1]] - places[part[0]]) / _WIDEST) + 2
            for place in np.linspace(places[part[0]], places[part[-1]], count):
                chosen.add(int(part[np.abs(places[part] - place).round(9).argmin()]))
            chosen |= {int(i) for i in part if (np.abs(turns - probes[i].node.unit) < 2e-4).any()}
    return sorted(chosen)
