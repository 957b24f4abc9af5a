"""Starts the branches that the study describes, on each line."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hpcrom.branches import seeds
from hpcrom.branches.examination import Event
from hpcrom.branches.nodes import Node
from hpcrom.branches.paths import Path, Tracer
from hpcrom.branches.rates import Rates
from hpcrom.parallel.records import Facts
from hpcrom.parallel.tasks import Future
from hpcrom.study.checks import KeyedError
from hpcrom.study.schema import BranchSection

_EASIER = 1.5
"""The high end must be this many times less nonlinear to be taken for the start."""
Board = defaultdict[str, list[Future[Path | str]]]
"""For each branch, its path on every line, or why it has none there."""


async def trace_described(
    tracer: Tracer, others: Sequence[float], centre: Sequence[float], notes: list[str], board: Board
) -> list[Path]:
    """The finished paths of this line. Guesses are relaxed on the `centre` line only."""
    started: dict[str, Future[Path | str]] = {}
    for name, branch in tracer.study.branches.described.items():
        if branch.parent is None:
            started[name] = tracer.plan.spawn(_from_seed(tracer, name, branch, others, centre))
        else:
            parents = started[branch.parent], board[branch.parent]
            started[name] = tracer.plan.spawn(_from_parent(tracer, name, branch, *parents))
        board[name].append(started[name])
    paths: list[Path] = []
    for name, future in started.items():
        path = await future
        if isinstance(path, str):
            notes.append(f"branch {name} {path}")
            continue
        await path.done
        if twin := next((other for other in paths if _same(path, other)), None):
            notes.append(f"branch {name} is left out: it is branch {twin.name} again")
        else:
            paths.append(path)
    return paths


def _same(path: Path, other: Path) -> bool:
    return bool(path.stretches) and all(other.holds(stretch.b) for stretch in path.stretches)


def wanted_units(tracer: Tracer, branch: BranchSection) -> tuple[float, float]:
    lead = tracer.study.domain.parameters[0]
    low, high = branch.range or (lead.low, lead.high)
    return float(lead.to_unit(low)), float(lead.to_unit(high))


async def _from_seed(
    tracer: Tracer,
    name: str,
    branch: BranchSection,
    others: Sequence[float],
    centre: Sequence[float],
) -> Path | str:
    lead, wanted = tracer.study.domain.parameters[0], wanted_units(tracer, branch)
    if branch.start is not None:
        starts = [float(lead.to_unit(branch.start))]
    else:
        starts = await _easiest_first(tracer, wanted, centre)
    failures = []
    attempts = [(unit, False) for unit in starts] + [(starts[0], True)] * (branch.guess is None)
    for unit, in_time in attempts:
        if branch.guess is None:
            key, facts = await seed_from_rest(tracer, others, unit, in_time=in_time)
        else:
            like = None
            for line in (centre, others):
                key = tracer.key("seed", name, line)
                arguments = line, unit, branch.guess, like
                (facts,) = await tracer.submit("continuation", seeds.from_guess, key, *arguments)
                like = Node.of(key, facts) if "node" in facts else None
        if "node" in facts:
            path = tracer.follow(name, Node.of(key, facts), wanted)
            path.descends = branch.start is None and unit == wanted[1]
            return path
        failures.append(facts)
    origin = "rest" if branch.guess is None else "its guess"
    places = " or ".join(f"{lead.from_unit(unit):g}" for unit in starts)
    cause = failures[0]["failure"]
    if all(facts["singular"] for facts in failures[: len(starts)]):
        cause = (
            "the Jacobian is singular, as with a conserved quantity, or a field that no boundary "
            "value fixes; the steady states are then not isolated"
        )
    return f"was not reached from {origin} at {lead.name}={places}: {cause}"


async def seed_from_rest(
    tracer: Tracer, others: Sequence[float], unit: float, *, in_time: bool = False
) -> tuple[str, Facts]:
    """By turning up the loads or, since that ends at a fold, by letting rest settle `in_time`."""
    key = tracer.key("settled" if in_time else "rest", others, f"{unit:.6f}")
    if in_time:
        (facts,) = await tracer.submit("search", seeds.from_guess, key, others, unit, {}, None)
    else:
        (facts,) = await tracer.submit("continuation", seeds.from_rest, key, others, unit)
    return key, facts


async def _easiest_first(
    tracer: Tracer, wanted: tuple[float, float], centre: Sequence[float]
) -> list[float]:
    """Where to try a start from rest: the ends and the middle, in one order for all lines."""
    keys = [tracer.key("nonlinearity", f"{unit:.6f}") for unit in wanted]
    futures = [
        tracer.submit("continuation", seeds.nonlinearity, key, centre, unit)
        for key, unit in zip(keys, wanted, strict=True)
    ]
    low, high = [(await future)[0]["nonlinearity"] for future in futures]
    # Below 0.1 Newton's method converges at once, and either end will do.
    descend = high is not None and (low is None or low > max(_EASIER * high, 0.1))
    return [*wanted[:: -1 if descend else 1], sum(wanted) / 2]


async def _from_parent(
    tracer: Tracer,
    name: str,
    branch: BranchSection,
    parent: Future[Path | str],
    everywhere: list[Future[Path | str]],
) -> Path | str:
    path = await parent
    if isinstance(path, str):
        return f"has no branch {branch.parent} to start from"
    # Branch points are counted from the seed, so each line must start before the same one.
    growing = await _growing(tracer, path)
    counts = [await _growing(tracer, await future) for future in everywhere]
    passed = (
        f"{branch.parent} is already unstable at its start, {tracer.where(path.seed)}, so a branch "
        f"point may lie before it; an earlier branches.{branch.parent}.start takes that in"
    )
    if growing > min(counts):
        return f"is not followed where {passed}"
    event = await _fork(path, branch.bifurcation)
    if event is None or event.fork is None:
        cause = f"was not found: {branch.parent} has no branch point number {branch.bifurcation}"
        if path.jumps:
            return (
                f"{cause}. One is unfolded before {tracer.where(path.jumps[0])}, as on a mesh "
                "without symmetry; branches.discover = true finds the branches that lie apart"
            )
        return f"{cause}, and {passed}" if growing else f"{cause} from {tracer.where(path.seed)} on"
    ((output, sign),) = (branch.sign or {}).items()
    side = event.facts["sides"][output]
    if not side:
        useful = ", ".join(key for key, value in event.facts["sides"].items() if value) or "none"
        raise KeyedError(
            ("branches", name, "sign"),
            f"{output} is the same on both sides of the bifurcation at {tracer.where(event.fork)}; "
            f"outputs that differ: {useful}",
        )
    seed = event.fork if side == sign else event.fork.reversed()
    child = tracer.follow(name, seed, wanted_units(tracer, branch))
    if growing and not path.seed.singular:
        child.notes.append(f"starts at {tracer.where(seed)}, but {passed}")
    return child


async def _growing(tracer: Tracer, path: Path | str) -> float:
    """How many modes grow at the path's seed."""
    if isinstance(path, str):
        return math.inf
    rates = Rates.of((await tracer.spectrum(path.seed, wide=tracer.wide)[1])[0])
    # At a fork, the slowest rate is the one that is zero.
    slowest = np.abs(rates.values).min(initial=np.inf) if path.seed.singular else -1
    return rates.only(np.abs(rates.values) > slowest).growing


async def _fork(path: Path, number: int) -> Event | None:
    """The path's branch point of this number, as soon as the trace has passed it.

    They count from the seed. A study means the low end by default, if the branch is stable there.
    """
    if path.descends:
        await path.done
        findings = [await stretch.findings for stretch in path.stretches]
        if path.reaches_low_end and findings[-1].spans[-1][2]:
            forks = [e for found in findings for e in found.events if "sides" in e.facts]
            return forks[-number] if number <= len(forks) else None
    for half in path.halves:
        async for stretch in half:
            for event in (await stretch.findings).events:
                if "sides" in event.facts and not (number := number - 1):
                    return event
    return None
