"""Starts the branches that the study file names, on each slice.

Branches are traced along lam, the first parameter scaled to [0, 1]. A *slice* is a line of the
domain on which the other scaled parameters have the values `fixed`, and the `centre` is the slice
nearest to the middle. A *node* is a solved point of a branch, and the *seed* is its first node.

A branch starts from *rest*, a uniform state taken from the boundary values, or from the study's
guess, or at a branch point of its *parent* branch. A *fork* is a branch point with the tangent of a
branch that leaves it. A bifurcation is *unfolded* if an imperfection has split it into two branches
that do not meet.

Every rank runs these coroutines alike. They submit tasks through the `Tracer` and decide from the
stored results, but solve nothing themselves.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcrom.continuation.branches import TracedBranch
from hpcrom.continuation.nodes import Node, Span
from hpcrom.continuation.results import BRANCH_POINTS, Seed, SpecialPoint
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
    """Why a slice lacks a branch."""

    name: str
    cause: str

    @property
    def note(self) -> str:
        return f"branch {self.name} {self.cause}"


Outcome = Future[TracedBranch | Absence]
Started = defaultdict[str, list[Outcome]]
"""For each name, its branch on every slice, or why it has none there."""


async def trace_named(
    tracer: Tracer, fixed: Sequence[float], centre: Sequence[float], everywhere: Started
) -> tuple[list[TracedBranch], list[str]]:
    """Traces the named branches on the slice `fixed`, and returns them with a list of warnings.

    A branch that cannot be started, or that lies wholly on an earlier one, gives a warning instead.
    The future of each branch is appended to `everywhere`, where the other slices can see it.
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
    """Finds the seed of a branch that has no parent and starts to trace it, or says why it cannot.

    The seed is sought at the study's `start`, or else at the values of `_easiest_first`. The branch
    is marked `descends` if the latter has put its seed at the high end.
    """
    section = tracer.settings.named[name]
    parameter = tracer.domain.parameters[0]
    wanted = wanted_range(tracer, section)
    if section.start is not None:
        starts = [float(parameter.to_scaled(section.start))]
    else:
        starts = await _easiest_first(tracer, wanted, centre)
    lam, seed, failed = await _first_seed(tracer, name, starts, fixed=fixed, centre=centre)
    if seed is not None:
        branch = tracer.follow(name, await tracer.as_proposed(seed), wanted)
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
    """Seeks the seed of a branch, and returns its lam, the node or None, and the failed tries.

    If the study's guess has settled on a coarse mesh, the seed is the state that confirms it.

    A slice other than the centre first tries from rest at starts[0], unless the study has a guess.
    It next carries the centre's seed over by continuation in the fixed parameters, since a search
    of its own might reach another solution than the other slices know by this name.

    If that fails, and on the centre, the study's guess is left to settle by pseudo-transient steps.
    Without a guess it tries a homotopy from rest at each of `starts`, then pseudo-transient steps
    from rest at the first, and then damped Newton steps from a uniform state at each. Only the
    failures of this last stage are returned.
    """
    guess = tracer.settings.named[name].guess
    if guess is not None:
        for node in await tracer.proposed_seeds(fixed, name):
            if node.lam == starts[0]:
                return node.lam, node, []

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
    """Submits the search for a state at lam that starts from rest.

    By default a homotopy turns the loads and boundary values up from zero, which is cheap but
    cannot pass a fold. With `in_time`, pseudo-transient steps let the state of rest settle.
    """
    key = tracer.key("settled" if in_time else "rest", fixed, f"{lam:.6f}")
    if in_time:
        return tracer.submit("search", seeds.from_guess, key, fixed, lam, {}, None)
    return tracer.submit("continuation", seeds.from_rest, key, fixed, lam)


async def _easiest_first(tracer: Tracer, wanted: Span, centre: Sequence[float]) -> list[float]:
    """The values of lam at which to seek a seed, in order: both ends of `wanted`, then its middle.

    The low end comes first, unless only the high end's nonlinearity can be measured, or the low
    end's exceeds both _LINEAR and _EASIER times the high end's. Nonlinearity is the ratio of the
    second chord Newton step from rest to the first. It is taken on the centre slice, so that the
    order is the same on all.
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

    The study gives the number of that point. `all_parents` has the parent on every slice. The
    result is an `Absence` if the parent is missing, if more modes grow at its seed than on another
    slice, if it has too few branch points, or if the point has no known fork.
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
        return Absence(name, cause + _unfolding_hint(tracer, parent))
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
    """A sentence that says where a branch point may be unfolded, or an empty string.

    The place is the first at which a step landed on another branch (`jumps`), or else the first
    beside which a real growth rate nears zero and turns back (`near_misses`).
    """
    suspects = [*branch.jumps, *branch.near_misses]
    if not suspects:
        return ""
    return (
        f". One may be unfolded near {tracer.where(suspects[0])}, as on a mesh "
        "without symmetry; branches.discover = true finds the branches that lie apart"
    )


def _chosen_side(tracer: Tracer, name: str, forks: list[SpecialPoint]) -> Node:
    """The seed of a branch at a branch point, directed as the study's `sign` asks.

    That setting names one output, and says whether it is to rise or fall along the branch. Of
    several forks, the one along which that output has the steepest slope (`changes`) is taken. It
    is reversed if the output moves the other way (`sides`). It is an error if the output does not
    move.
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
    """The branch point with this number, counted from 1, or None if the branch has too few.

    They count from the seed, along one direction and then the other, and the result is returned as
    soon as the trace has passed it. But a study that gives no start means the low end. So if the
    branch was started at the high end for ease (`descends`), they count from the low end, provided
    that it reaches that end and is stable there.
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
    """Whether the point is a steady branch point that the branch at hand passes through.

    A `turning` point is not: it is a pitchfork that was reached along one of its arms.
    """
    return point.kind in BRANCH_POINTS and not point.turning
