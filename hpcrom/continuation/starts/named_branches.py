"""Starts the branches that the study names, on each slice.

A branch starts from rest, from a guess, or from a branch point of its parent. This is a plan: it
decides from stored results, and solves nothing itself.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcrom.continuation.branches import TracedBranch
from hpcrom.continuation.nodes import Node, Span
from hpcrom.continuation.results import Seed, SpecialPoint
from hpcrom.continuation.stability.rates import Rates
from hpcrom.continuation.starts import seeds
from hpcrom.continuation.tracer import Tracer
from hpcrom.errors import KeyedError
from hpcrom.parallel.plan import Future
from hpcrom.study.schema import BranchSection

_EASIER = 1.5
"""The high end must be this many times less nonlinear to be taken for the start."""
_LINEAR = 0.1
"""Below this nonlinearity Newton's method converges at once, and either end will do."""
_TIE = 0.999
"""Forks that move an output alike to this share are mirror images, of which the first is taken."""


@dataclass(frozen=True)
class Absence:
    """Why a slice lacks a branch. With `no_branch_point`, its parent has no such point there."""

    name: str
    cause: str
    no_branch_point: bool = False

    @property
    def note(self) -> str:
        return f"branch {self.name} {self.cause}"


Outcome = Future[TracedBranch | Absence]
Started = defaultdict[str, list[Outcome]]
"""For each name, its branch on every slice, or why it has none there."""


async def trace_named(
    tracer: Tracer, fixed: Sequence[float], centre: Sequence[float], everywhere: Started
) -> tuple[list[TracedBranch], list[str]]:
    """The finished branches of the slice `fixed`, and warnings of those that it lacks.

    It enters each branch in `everywhere`, where the other slices can see it. A guess settles on
    the `centre` slice only, and is carried from there to the others.
    """
    started: dict[str, Outcome] = {}
    for name, section in tracer.settings.named.items():
        if section.parent is None:
            start = _from_seed(tracer, name, fixed, centre)
        else:
            start = _from_parent(tracer, name, started[section.parent], everywhere[section.parent])
        started[name] = tracer.plan.spawn(start)
        everywhere[name].append(started[name])

    branches: list[TracedBranch] = []
    notes = []
    for name, future in started.items():
        branch = await future
        if isinstance(branch, Absence):
            notes.append(branch.note)
            continue
        await branch.done
        twin = next((other for other in branches if _lies_on(branch, other)), None)
        if twin is None:
            branches.append(branch)
        else:
            notes.append(f"branch {name} is left out: it is branch {twin.name} again")
    return branches, notes


def _lies_on(branch: TracedBranch, other: TracedBranch) -> bool:
    """Whether all of a branch is part of another."""
    return bool(branch.steps) and all(other.holds(step.b) for step in branch.steps)


def wanted_range(tracer: Tracer, section: BranchSection) -> Span:
    """The range of lam over which the study wants a branch."""
    parameter = tracer.domain.parameters[0]
    low, high = section.range or (parameter.low, parameter.high)
    return float(parameter.to_scaled(low)), float(parameter.to_scaled(high))


async def _from_seed(
    tracer: Tracer, name: str, fixed: Sequence[float], centre: Sequence[float]
) -> TracedBranch | Absence:
    """Finds a first state of a branch that has no parent, and starts to trace it."""
    section = tracer.settings.named[name]
    parameter = tracer.domain.parameters[0]
    wanted = wanted_range(tracer, section)
    if section.start is not None:
        starts = [float(parameter.to_scaled(section.start))]
    else:
        starts = await _easiest_first(tracer, wanted, centre)
    lam, seed, failed = await _first_seed(tracer, name, starts, fixed=fixed, centre=centre)
    if seed is not None:
        branch = tracer.follow(name, seed, wanted)
        branch.descends = section.start is None and lam == wanted[1]
        return branch

    origin = "rest" if section.guess is None else "its guess"
    places = " or ".join(f"{parameter.from_scaled(lam):g}" for lam in starts)
    cause = failed[0].failure
    if all(attempt.singular for attempt in failed[: len(starts)]):
        cause = (
            "the Jacobian is singular, as with a conserved quantity, or a field that no boundary "
            "value fixes; the steady states are then not isolated"
        )
    return Absence(name, f"was not reached from {origin} at {parameter.name}={places}: {cause}")


async def _first_seed(
    tracer: Tracer,
    name: str,
    starts: list[float],
    *,
    fixed: Sequence[float],
    centre: Sequence[float],
) -> tuple[float, Node | None, list[Seed]]:
    """Tries to find the first node of a branch at each of the values of lam in `starts`.

    It returns the lam that worked, the node or None, and the failed tries. Where the first try
    fails, or there is a guess, a slice carries over the centre's node. Another way of its own might
    reach another sheet than the other slices know by this name.
    """
    guess = tracer.settings.named[name].guess

    def from_guess(lam: float, like: Node | None) -> Future[Seed]:
        key = tracer.key("seed", name, fixed, bool(like))
        return tracer.submit("continuation", seeds.from_guess, key, fixed, lam, guess or {}, like)

    if fixed != centre:
        if guess is None:
            seed = await seed_from_rest(tracer, fixed, starts[0])
            if seed.node is not None:
                return starts[0], seed.node, []
        lam, central, _ = await _first_seed(tracer, name, starts, fixed=centre, centre=centre)
        if central is not None:
            seed = await from_guess(lam, central)
            if seed.node is not None:
                return lam, seed.node, []

    def from_balance(lam: float) -> Future[Seed]:
        key = tracer.key("balance", fixed, f"{lam:.6f}")
        return tracer.submit("search", seeds.from_balance, key, fixed, lam)

    def attempts() -> Iterator[tuple[float, Future[Seed]]]:
        """Each is submitted only once those before it have failed."""
        if guess is not None:
            yield from ((lam, from_guess(lam, None)) for lam in starts)
            return
        yield from ((lam, seed_from_rest(tracer, fixed, lam)) for lam in starts)
        yield starts[0], seed_from_rest(tracer, fixed, starts[0], in_time=True)
        yield from ((lam, from_balance(lam)) for lam in starts)

    failed: list[Seed] = []
    for lam, attempt in attempts():
        seed = await attempt
        if seed.node is not None:
            return lam, seed.node, failed
        failed.append(seed)
    return starts[0], None, failed


def seed_from_rest(
    tracer: Tracer, fixed: Sequence[float], lam: float, *, in_time: bool = False
) -> Future[Seed]:
    """A state at lam, found by turning up the loads, or by letting rest settle `in_time`.

    The first way is cheaper, but it ends at a fold.
    """
    key = tracer.key("settled" if in_time else "rest", fixed, f"{lam:.6f}")
    if in_time:
        return tracer.submit("search", seeds.from_guess, key, fixed, lam, {}, None)
    return tracer.submit("continuation", seeds.from_rest, key, fixed, lam)


async def _easiest_first(tracer: Tracer, wanted: Span, centre: Sequence[float]) -> list[float]:
    """Where to try a start from rest: the less nonlinear end, the other end, and the middle.

    The order is decided on the centre slice, so that it is the same on all.
    """
    futures = []
    for lam in wanted:
        key = tracer.key("nonlinearity", f"{lam:.6f}")
        futures.append(tracer.submit("continuation", seeds.nonlinearity, key, centre, lam))
    low, high = [(await future).nonlinearity for future in futures]
    descend = high is not None and (low is None or low > max(_EASIER * high, _LINEAR))
    ends = wanted[::-1] if descend else wanted
    return [*ends, sum(wanted) / 2]


async def _from_parent(
    tracer: Tracer, name: str, own_parent: Outcome, all_parents: list[Outcome]
) -> TracedBranch | Absence:
    """Switches branches at a branch point of the parent on this slice, and starts to trace.

    `all_parents` has the parent on every slice.
    """
    section = tracer.settings.named[name]
    parent = await own_parent
    if isinstance(parent, Absence):
        return Absence(name, f"has no branch {section.parent} to start from")

    # Branch points are counted from the seed, so each slice must start before the same one.
    growing = await _growing_at_seed(tracer, parent)
    fewest = min([await _growing_at_seed(tracer, await other) for other in all_parents])
    start = tracer.where(parent.seed)
    passed = (
        f"{section.parent} is already unstable at its start, {start}, so a branch point may lie "
        f"before it; an earlier branches.{section.parent}.start takes that in"
    )
    if growing > fewest:
        return Absence(name, f"is not followed where {passed}")

    point = await _branch_point(parent, section.bifurcation)
    if point is None:
        cause = f"was not found: {section.parent} has no branch point number {section.bifurcation}"
        cause += f", and {passed}" if growing else f" from {start} on"
        return Absence(name, cause + _unfolding_hint(tracer, parent), no_branch_point=True)
    forks = await tracer.forks(point)
    if not forks:
        return Absence(
            name,
            f"was not found: no branch is known to leave the point of {point.modes} modes at "
            f"{tracer.where(point.node)}; continuation.max_multiplicity limits their number, and "
            "a branch with a `guess` needs no branch point",
        )
    seed = _chosen_side(tracer, name, forks)
    child = tracer.follow(name, seed, wanted_range(tracer, section))
    if growing and not parent.seed.singular:
        child.notes.append(f"starts at {tracer.where(seed)}, but {passed}")
    return child


def _unfolding_hint(tracer: Tracer, branch: TracedBranch) -> str:
    """A sentence that says where a branch point may be unfolded, or nothing.

    A step may have jumped across such a place, or else gone round the bend.
    """
    suspects = [*branch.jumps, *branch.near_misses]
    if not suspects:
        return ""
    return (
        f". One may be unfolded near {tracer.where(suspects[0])}, as on a mesh "
        "without symmetry; branches.discover = true finds the branches that lie apart"
    )


def _chosen_side(tracer: Tracer, name: str, forks: list[SpecialPoint]) -> Node:
    """The first node of a branch, which heads the way in which its `sign` says an output moves.

    Of several forks, it takes the one along which that output moves most.
    """
    ((output, sign),) = (tracer.settings.named[name].sign or {}).items()
    moves = np.array([abs((fork.changes or {}).get(output, 0.0)) for fork in forks])
    point = forks[int(np.argmax(moves >= _TIE * moves.max()))]
    assert point.fork is not None and point.sides is not None
    if not point.sides[output]:
        useful = ", ".join(key for key, side in point.sides.items() if side) or "none"
        raise KeyedError(
            ("branches", name, "sign"),
            f"{output} is the same on both sides of the bifurcation at {tracer.where(point.fork)}; "
            f"outputs that differ: {useful}",
        )
    return point.fork if point.sides[output] == sign else point.fork.reversed()


async def _growing_at_seed(tracer: Tracer, branch: TracedBranch | Absence) -> float:
    """How many modes grow at the first node of a branch; infinity if there is no branch."""
    if isinstance(branch, Absence):
        return math.inf
    rates = Rates.of(await tracer.spectrum(branch.seed, wide=tracer.wide))
    if branch.seed.singular:  # The slowest rate is zero there, whatever its sign.
        sizes = np.abs(rates.values)
        rates = rates.only(sizes > sizes.min(initial=np.inf))
    return rates.growing


async def _branch_point(branch: TracedBranch, number: int) -> SpecialPoint | None:
    """The branch point with this number, from 1, as soon as the trace has passed it.

    They count from the seed. But a study that gives no start means the low end. So if the branch
    was started at the high end for ease, they count from the low end, provided it is stable there.
    """
    if branch.descends:
        await branch.done
        stabilities = [await step.stability for step in branch.steps]
        if branch.reaches_low_end:
            _, _, growing_at_low_end = stabilities[-1].spans[-1]
            if growing_at_low_end == 0:
                points = [x for found in stabilities for x in found.bifurcations if _branches(x)]
                return points[-number] if number <= len(points) else None
    points = []
    for half in branch.halves:
        async for step in half:
            points += [x for x in (await step.stability).bifurcations if _branches(x)]
            if len(points) >= number:
                return points[number - 1]
    return None


def _branches(point: SpecialPoint) -> bool:
    """Whether other steady branches leave a point, which the branch at hand passes through."""
    return point.kind in ("pitchfork", "transcritical", "multiple") and not point.turning
