"""Checks the stability that the near search has found along a branch against the wide search.

The near search finds the growth rates nearest to zero. The wide one also finds the *far* modes,
which oscillate fast, but it costs several times as much. So it is made at a few nodes only. If a
far mode may grow anywhere, the whole branch is examined again with it. This is a plan: it decides
from stored results, and solves nothing itself.

A mode grows as exp(rate t). A *slice* is a line through the parameter domain on which only the
continuation parameter lam varies, and all parameters are scaled to [0, 1]. A branch on a slice
consists of *steps* between solved points, or *nodes*. Its two `halves` run either way from its
first node, the `seed`. An *examined* node is one whose near rates are known. A search is *settled*
if it has shown that no other mode grows. The *coefficients* are the functions of the parameters
that occur in the equations. The `Tracer` submits the eigenvalue searches as tasks.
"""

from dataclasses import replace
from itertools import groupby, pairwise
from typing import Literal

import numpy as np

from hpcrom.continuation.branches import TracedBranch
from hpcrom.continuation.nodes import Node
from hpcrom.continuation.stability.along_branch import ExaminedNode
from hpcrom.continuation.stability.rates import APART, Rates, window
from hpcrom.continuation.stepping.coefficients import extrema, narrowest_window
from hpcrom.continuation.tracer import Tracer
from hpcrom.solvers.eigen.growth_rates import RINGING
from hpcrom.study.domain import Array, Mask

Depth = Literal["all", "ends", "none"]
"""Where a branch is checked: all along; at the ends of the range alone, as on a slice at the edge
of the domain; or not at all, because the checks on other slices have passed."""
_MAX_SPACING = 0.5
"""Two checks of a stable part lie at most this share of a parameter's range apart."""
_MIRRORED = 1e-4
"""Mirror images agree to this share. Round-off in the predictor parts their nodes by some 1e-6."""
_AT_EXTREMUM = 0.2
"""A node within this share of the narrowest window from a coefficient's extremum stands for it."""
_TIE_DIGITS = 9
"""Distances are rounded to so many decimals, so that round-off does not break a tie."""


async def confirm_stability(
    tracer: Tracer, branch: TracedBranch, branches: list[TracedBranch], depth: Depth = "all"
) -> bool:
    """Waits until the stability of a finished branch is final. It returns whether the check passed.

    If it has not, the steps have been examined again with the wide search. The check passes at once
    if the study uses the wide search everywhere, or if the branch has no steps. Mirror images among
    the `branches` share one check, which is made on the first of them.
    """
    for step in branch.steps:
        await step.stability
    if tracer.wide or not branch.steps:
        return True
    checked = next(other for other in branches if other is branch or _are_mirrored(other, branch))
    if checked.wide_check is None:
        checked.wide_check = tracer.plan.spawn(_passes(tracer, checked, depth))
    passed = await checked.wide_check
    if not (passed or branch.reexamined):
        branch.reexamined = True
        for half in branch.halves:
            for number, step in enumerate(half.items):
                again = tracer.plan.spawn(tracer.examine(half, number, wide=True))
                half.items[number] = replace(step, stability=again)
        for step in branch.steps:
            await step.stability
    return passed


def slices_to_check(tracer: Tracer, slices: Array) -> Mask:
    """A mask (count,) of the slices on which the wide search is to check the branches.

    Each row of `slices`, (count, parameters - 1), has the values of all parameters but lam. If a
    coefficient has an extremum in one of those parameters, all slices are checked. That is tested
    with the remaining parameters all at 0, and all at 1.

    Otherwise those are chosen whose coordinates are all among the values nearest to 0, 1/2 and 1.
    """
    system = tracer.context.system
    count, dimension = slices.shape
    for axis in range(1, 1 + dimension):
        for corner in (0.0, 1.0):
            if extrema(system.domain, system.coefficients, [corner] * dimension, axis):
                return np.ones(count, bool)
    if not dimension:
        return np.ones(count, bool)
    values = np.unique(slices)
    wanted = np.arange(0, 1 + _MAX_SPACING, _MAX_SPACING)
    nearest = [values[_nearest(values, place)] for place in wanted]
    return np.asarray(np.isin(slices, nearest).all(axis=1))


def _nearest(values: Array, wanted: float) -> int:
    """The index of the value nearest to the wanted one."""
    return int(np.abs(values - wanted).round(_TIE_DIGITS).argmin())


def _are_mirrored(a: TracedBranch, b: TracedBranch) -> bool:
    """Whether two branches leave one branch point and agree, node by node, in lam and size."""
    if not (a.seed.singular and a.seed.key == b.seed.key and len(a.steps) == len(b.steps)):
        return False
    return all(mirrored(p.b, q.b) for p, q in zip(a.steps, b.steps, strict=True))


def mirrored(a: Node, b: Node) -> bool:
    """Whether two nodes agree in lam and in the size of each field, as mirror images do."""
    return np.allclose([a.lam, *a.variations], [b.lam, *b.variations], rtol=_MIRRORED, atol=0)


async def _passes(tracer: Tracer, branch: TracedBranch, depth: Depth) -> bool:
    """Whether all far modes are well damped at some nodes, and none can grow between those.

    Well damped means Re(rate) <= -RINGING |rate|, in a search that is settled. The check fails at
    once if the near search has `lost` track of a growing mode on some step, or if a coarse copy's
    wide search has left a doubt at some node. At the depth "none", those are the only tests.
    """
    if any([(await step.stability).lost for step in branch.steps]):
        return False
    examined = branch.examined
    if tracer.context.coarse is not None:
        if not all(point.rates.settled for point in examined):
            return False
        if depth == "all":
            depth = "ends"  # The coarse mesh has been searched all along.
    if depth == "none":
        return True
    places = np.cumsum([0, *(abs(q.node.lam - p.node.lam) for p, q in pairwise(examined))])
    chosen = _nodes_to_check(tracer, examined, places, depth)
    futures = [tracer.wide_check(examined[i].node) for i in chosen]
    wide = [Rates.of(await future) for future in futures]
    far = [rates.only(rates.far) for rates in wide]
    for rates in far:
        weakly_damped = rates.values.real > -RINGING * np.abs(rates.values)
        if not rates.settled or weakly_damped.any():
            return False
    return not _may_grow_between(far, places[chosen], tracer.stability.eigenvalues)


def _may_grow_between(rates: list[Rates], places: Array, count: int) -> bool:
    """Whether one of `count` leading modes may change its sign between two of these places.

    `rates` has the rates at each place. For each interval, `window` fits parabolas to the real
    parts at its ends and at the next place on either side, and tests whether they come near zero.
    """
    for k, (first, last) in enumerate(pairwise(places)):
        neighbours = []
        for j in (k - 1, k + 2):
            if 0 <= j < len(rates) and last > first:
                share = (places[j] - first) / (last - first)
                if not -APART <= share <= 1 + APART:
                    neighbours.append((share, rates[j]))
        if window(rates[k], rates[k + 1], neighbours, count) is not None:
            return True
    return False


def _nodes_to_check(
    tracer: Tracer, examined: list[ExaminedNode], places: Array, depth: Depth
) -> list[int]:
    """The indices of the nodes at which the wide search is made.

    In each stable part they are its ends, a few between, and the extrema of the coefficients. A
    branch with no stable part is checked at its ends, for its Hopf points, unless a coarse copy has
    been. `places` are the distances in lam along the branch.

    At the depth "ends", a stable part that includes an end of the branch which is no bifurcation is
    checked only at such ends, and at the extrema.
    """
    system = tracer.context.system
    fixed = examined[0].node.fixed
    turns = np.array(extrema(system.domain, system.coefficients, fixed))
    windows = [narrowest_window(system, tracer.options, fixed, lam, lam) for lam in turns]
    margins = _AT_EXTREMUM * np.array(windows)
    ends = [0, len(examined) - 1]
    chosen: set[int] = set()
    for stable, group in groupby(range(len(examined)), lambda i: examined[i].rates.stable):
        if not stable:
            continue
        part = list(group)
        regular_ends = [i for i in ends if i in part and not examined[i].node.singular]
        if depth == "ends" and regular_ends:
            wanted = places[regular_ends]
        else:
            first, last = places[part[0]], places[part[-1]]
            wanted = np.linspace(first, last, int((last - first) / _MAX_SPACING) + 2)
        chosen |= {part[_nearest(places[part], place)] for place in wanted}
        chosen |= {i for i in part if (np.abs(turns - examined[i].node.lam) < margins).any()}
    if not chosen and tracer.context.coarse is None:
        return ends
    return sorted(chosen)
