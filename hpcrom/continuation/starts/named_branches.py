"""Starts the branches that the study describes, on each slice. A plan."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcrom.continuation.branches import TracedBranch, Tracer
from hpcrom.continuation.nodes import Node, Span
from hpcrom.continuation.results import Seed, SpecialPoint
from hpcrom.continuation.stability.rates import Rates
from hpcrom.continuation.starts import seeds
from hpcrom.parallel.plan import Future
from hpcrom.study.checks import KeyedError
from hpcrom.study.schema import BranchSection

_EASIER = 1.5
"""The high end must be this many times less nonlinear to be taken for the start."""
_LINEAR = 0.1
"""Below this nonlinearity Newton's method converges at once, and either end will do."""


@dataclass(frozen=True)
class Absence:
    """Why a slice lacks a branch. It is `unborn` if its parent has no such branch point there."""

    name: str
    cause: str
    unborn: bool = False

    @property
    def note(self) -> str:
        return f"branch {self.name} {self.cause}"


Started = defaultdict[str, list[Future[TracedBranch | Absence]]]
"""For each name, its branch on every slice, or why it has none there."""


async def trace_described(
    tracer: Tracer, fixed: Sequence[float], centre: Sequence[float], notes: list[str], all_: Started
) -> list[TracedBranch]:
    """The finished branches of this slice. It adds to `notes`, and to those of `all_` slices.

    A guess settles on the `centre` slice only, and is carried from there to the others.
    """
    started: dict[str, Future[TracedBranch | Absence]] = {}
    for name, section in tracer.settings.described.items():
        if section.parent is None:
            started[name] = tracer.plan.spawn(_from_seed(tracer, name, fixed, centre))
        else:
            own = started[section.parent]
            started[name] = tracer.plan.spawn(_from_parent(tracer, name, own, all_))
        all_[name].append(started[name])
    branches: list[TracedBranch] = []
    for name, future in started.items():
        branch = await future
        if isinstance(branch, Absence):
            notes.append(branch.note)
            continue
        await branch.done
        if twin := next((other for other in branches if _same(branch, other)), None):
            notes.append(f"branch {name} is left out: it is branch {twin.name} again")
        else:
            branches.append(branch)
    return branches


def _same(branch: TracedBranch, other: TracedBranch) -> bool:
    return bool(branch.steps) and all(other.holds(step.b) for step in branch.steps)


def wanted_range(tracer: Tracer, section: BranchSection) -> Span:
    """In lam."""
    lead = tracer.domain.parameters[0]
    low, high = section.range or (lead.low, lead.high)
    return float(lead.to_scaled(low)), float(lead.to_scaled(high))


async def _from_seed(
    tracer: Tracer, name: str, fixed: Sequence[float], centre: Sequence[float]
) -> TracedBranch | Absence:
    section = tracer.settings.described[name]
    lead, wanted = tracer.domain.parameters[0], wanted_range(tracer, section)
    if section.start is not None:
        starts = [float(lead.to_scaled(section.start))]
    else:
        starts = await _easiest_first(tracer, wanted, centre)
    lam, seed, failed = await _first_seed(tracer, name, starts, fixed, centre)
    if seed is not None:
        branch = tracer.follow(name, seed, wanted)
        branch.descends = section.start is None and lam == wanted[1]
        return branch
    origin = "rest" if section.guess is None else "its guess"
    places = " or ".join(f"{lead.from_scaled(lam):g}" for lam in starts)
    cause = failed[0].failure
    if all(seed.singular for seed in failed[: len(starts)]):
        cause = (
            "the Jacobian is singular, as with a conserved quantity, or a field that no boundary "
            "value fixes; the steady states are then not isolated"
        )
    return Absence(name, f"was not reached from {origin} at {lead.name}={places}: {cause}")


async def _first_seed(
    tracer: Tracer, name: str, starts: list[float], fixed: Sequence[float], centre: Sequence[float]
) -> tuple[float, Node | None, list[Seed]]:
    """The first node of a described branch, if one is found, with its lam; and the failed tries.

    Where the first try fails, or there is a guess, a slice carries over the centre's node. Another
    way of its own might reach another sheet than the other slices know by this name.
    """
    guess, failed = tracer.settings.described[name].guess, list[Seed]()

    def settled(lam: float, like: Node | None) -> Future[Seed]:
        arguments = tracer.key("seed", name, fixed, bool(like)), fixed, lam, guess or {}, like
        return tracer.submit("continuation", seeds.from_guess, *arguments)

    if fixed != centre:
        if guess is None and (own := (await seed_from_rest(tracer, fixed, starts[0])).node):
            return starts[0], own, failed
        lam, like, _ = await _first_seed(tracer, name, starts, centre, centre)
        if like is not None and (own := (await settled(lam, like)).node):
            return lam, own, failed
    attempts = [(lam, False) for lam in starts] + [(starts[0], True)] * (guess is None)
    for lam, in_time in attempts:
        seed = await (
            settled(lam, None)
            if guess is not None
            else seed_from_rest(tracer, fixed, lam, in_time=in_time)
        )
        if seed.node is not None:
            return lam, seed.node, failed
        failed.append(seed)
    for lam in starts if guess is None else []:
        key = tracer.key("balance", fixed, f"{lam:.6f}")
        seed = await tracer.submit("search", seeds.from_balance, key, fixed, lam)
        if seed.node is not None:
            return lam, seed.node, failed
    return starts[0], None, failed


def seed_from_rest(
    tracer: Tracer, fixed: Sequence[float], lam: float, *, in_time: bool = False
) -> Future[Seed]:
    """By turning up the loads or, since that ends at a fold, by letting rest settle `in_time`."""
    key = tracer.key("settled" if in_time else "rest", fixed, f"{lam:.6f}")
    if in_time:
        return tracer.submit("search", seeds.from_guess, key, fixed, lam, {}, None)
    return tracer.submit("continuation", seeds.from_rest, key, fixed, lam)


async def _easiest_first(tracer: Tracer, wanted: Span, centre: Sequence[float]) -> list[float]:
    """Where to try a start from rest: the ends and the middle, in one order for all slices."""
    futures = []
    for lam in wanted:
        key = tracer.key("nonlinearity", f"{lam:.6f}")
        futures.append(tracer.submit("continuation", seeds.nonlinearity, key, centre, lam))
    low, high = [(await future).nonlinearity for future in futures]
    descend = high is not None and (low is None or low > max(_EASIER * high, _LINEAR))
    return [*(reversed(wanted) if descend else wanted), sum(wanted) / 2]


async def _from_parent(
    tracer: Tracer, name: str, own: Future[TracedBranch | Absence], all_: Started
) -> TracedBranch | Absence:
    """Switches from the parent on its `own` slice."""
    parent, section = await own, tracer.settings.described[name]
    if isinstance(parent, Absence):
        return Absence(name, f"has no branch {section.parent} to start from")
    # Branch points are counted from the seed, so each slice must start before the same one.
    growing, start = await _growing(tracer, parent), tracer.where(parent.seed)
    counts = [await _growing(tracer, await future) for future in all_[str(section.parent)]]
    passed = (
        f"{section.parent} is already unstable at its start, {start}, so a branch point may lie "
        f"before it; an earlier branches.{section.parent}.start takes that in"
    )
    if growing > min(counts):
        return Absence(name, f"is not followed where {passed}")
    ((output, sign),) = (section.sign or {}).items()
    point = await _branch_point(parent, section.bifurcation)
    if point is not None:
        # Of several forks, that along which the output moves most.
        ways = await tracer.forks(point)
        moves = np.array([abs((way.changes or {}).get(output, 0.0)) for way in ways])
        point = ways[int(np.argmax(moves >= 0.999 * moves.max()))] if ways else None
    if point is None or point.fork is None or point.sides is None:
        cause = f"was not found: {section.parent} has no branch point number {section.bifurcation}"
        cause += f", and {passed}" if growing else f" from {start} on"
        # A step may jump across an unfolded one, or else go round the bend.
        if signs := [*parent.jumps, *parent.near_misses]:
            cause += (
                f". One may be unfolded near {tracer.where(signs[0])}, as on a mesh "
                "without symmetry; branches.discover = true finds the branches that lie apart"
            )
        return Absence(name, cause, unborn=True)
    if not point.sides[output]:
        useful = ", ".join(key for key, side in point.sides.items() if side) or "none"
        raise KeyedError(
            ("branches", name, "sign"),
            f"{output} is the same on both sides of the bifurcation at {tracer.where(point.fork)}; "
            f"outputs that differ: {useful}",
        )
    seed = point.fork if point.sides[output] == sign else point.fork.reversed()
    child = tracer.follow(name, seed, wanted_range(tracer, section))
    if growing and not parent.seed.singular:
        child.notes.append(f"starts at {tracer.where(seed)}, but {passed}")
    return child


async def _growing(tracer: Tracer, branch: TracedBranch | Absence) -> float:
    """How many modes grow at the branch's seed."""
    if isinstance(branch, Absence):
        return math.inf
    rates = Rates.of(await tracer.spectrum(branch.seed, wide=tracer.wide))
    # At a fork, the slowest rate is the one that is zero.
    slowest = np.abs(rates.values).min(initial=np.inf) if branch.seed.singular else -1
    return rates.only(np.abs(rates.values) > slowest).growing


async def _branch_point(branch: TracedBranch, number: int) -> SpecialPoint | None:
    """The one of this number, as soon as the trace has passed it.

    They count from the seed. A study means the low end by default, if the branch is stable there.
    """

    def counts(point: SpecialPoint) -> bool:
        return point.sides is not None or point.kind == "multiple"

    if branch.descends:
        await branch.done
        findings = [await step.findings for step in branch.steps]
        if branch.reaches_low_end and findings[-1].spans[-1][2] == 0:
            points = [p for found in findings for p in found.points if counts(p)]
            return points[-number] if number <= len(points) else None
    for half in branch.halves:
        async for step in half:
            for point in (await step.findings).points:
                if counts(point) and not (number := number - 1):
                    return point
    return None
