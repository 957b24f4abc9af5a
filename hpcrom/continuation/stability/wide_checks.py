"""Holds a branch that was examined by the near search against the wide one. A plan."""

from dataclasses import replace
from itertools import groupby, pairwise
from typing import Literal

import numpy as np

from hpcrom.continuation.branches import TracedBranch, Tracer
from hpcrom.continuation.stability.along_branch import Probe
from hpcrom.continuation.stability.rates import Rates, window
from hpcrom.continuation.stepping.coefficients import extrema
from hpcrom.solvers.eigen.growth_rates import RINGING
from hpcrom.study.domain import Array, Mask

Depth = Literal["all", "ends", "none"]
"""Where a branch is checked: all along; at the ends of the range alone, as on a slice at the edge
of the domain; or not at all, where other slices have vouched for its own."""
_WIDEST = 0.5
"""Of a parameter's range, between two checks of a stable part."""
_MIRRORED = 1e-4
"""Relatively, between mirror images. Round-off in the forecasts parts their nodes by some 1e-6."""


async def confirm_stability(
    tracer: Tracer, branch: TracedBranch, branches: list[TracedBranch], depth: Depth = "all"
) -> bool:
    """Waits for the branch's findings. If in doubt, has the wide search make them again: False.

    A mirror image among the `branches` is checked in its place.
    """
    findings = [await step.findings for step in branch.steps]
    if tracer.wide or not findings:
        return True
    twin = next(other for other in branches if other is branch or _mirrors(other, branch))
    if twin.spot_check is None:
        twin.spot_check = tracer.plan.spawn(_agrees(tracer, twin, depth))
    agrees = await twin.spot_check
    if not (agrees or branch.confirmed):
        branch.confirmed = True
        for half in branch.halves:
            for i, step in enumerate(half.items):
                again = tracer.plan.spawn(tracer.examine(half, i, wide=True))
                half.items[i] = replace(step, findings=again)
        for step in branch.steps:
            await step.findings
    return agrees


def slices_to_check(tracer: Tracer, slices: Array, *, first: bool) -> Mask:
    """Of the `first` design, those at the ends and the middle of each range.

    If a coefficient turns between those, all slices are checked.
    """
    system = tracer.context.system
    for axis in range(1, 1 + slices.shape[1]):
        for corner in (0.0, 1.0):
            if extrema(system.domain, system.coefficients, [corner] * slices.shape[1], axis):
                return np.ones(len(slices), bool)
    values = np.unique(slices)
    wanted = np.arange(0, 1 + _WIDEST, _WIDEST)
    nearest = [values[np.abs(values - place).round(9).argmin()] for place in wanted if len(values)]
    return np.asarray(np.isin(slices, nearest).all(axis=1) & first)


def _mirrors(a: TracedBranch, b: TracedBranch) -> bool:
    """Whether two arms of one fork have the same parameters and norms at each node."""
    first, second = ([[s.b.lam, *s.b.variations] for s in branch.steps] for branch in (a, b))
    arms = a.seed.singular and a.seed.key == b.seed.key and len(first) == len(second)
    return arms and np.allclose(first, second, rtol=_MIRRORED, atol=0)


async def _agrees(tracer: Tracer, branch: TracedBranch, depth: Depth) -> bool:
    """Whether no far mode grows or rings at the chosen probes, or can have grown between them."""
    if any([(await step.findings).lost for step in branch.steps]):
        return False
    if depth == "none":
        return True
    probes = branch.probes
    places = np.cumsum([0, *(abs(q.node.lam - p.node.lam) for p, q in pairwise(probes))])
    chosen = _chosen(tracer, probes, places, depth)
    futures = [tracer.spectrum(probes[i].node, wide=True) for i in chosen]
    wide = [Rates.of(await future) for future in futures]
    far = [rates.only(rates.far) for rates in wide]
    for rates in far:
        if not rates.settled or (rates.values.real > -RINGING * np.abs(rates.values)).any():
            return False
    count = tracer.stability.eigenvalues
    for k, (first, last) in enumerate(pairwise(places[chosen])):
        beside = [j for j in (k - 1, k + 2) if 0 <= j < len(far) and last > first]
        neighbours = [((places[chosen[j]] - first) / (last - first), far[j]) for j in beside]
        apart = [(place, rates) for place, rates in neighbours if abs(place - 0.5) > 0.6]
        if window(far[k], far[k + 1], apart, count) is not None:
            return False
    return True


def _chosen(tracer: Tracer, probes: list[Probe], places: Array, depth: Depth) -> list[int]:
    """The ends of the stable parts, where coefficients turn in them, and a few between.

    A branch with no stable part is checked at its ends, for its Hopf points.
    """
    system, chosen = tracer.context.system, set()
    turns = np.array(extrema(system.domain, system.coefficients, probes[0].node.fixed))
    for stable, group in groupby(range(len(probes)), lambda i: probes[i].rates.stable):
        part = np.array(list(group))
        if stable:
            count = int((places[part[-1]] - places[part[0]]) / _WIDEST) + 2
            wanted = np.linspace(places[part[0]], places[part[-1]], count).tolist()
            if depth == "ends":
                ends = [i for i in (0, len(probes) - 1) if not probes[i].node.singular]
                wanted = [places[i] for i in ends if i in part] or wanted
            for place in wanted:
                chosen.add(int(part[np.abs(places[part] - place).round(9).argmin()]))
            chosen |= {int(i) for i in part if (np.abs(turns - probes[i].node.lam) < 2e-4).any()}
    return sorted(chosen or {0, len(probes) - 1})
