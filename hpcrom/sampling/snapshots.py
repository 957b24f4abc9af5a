"""Snapshots, and the tasks that solve for them: neighbouring targets share one."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node, Orbit
from hpcrom.continuation.results import Spectrum
from hpcrom.formats.records import Dataset, Result, Results
from hpcrom.parallel.plan import Future, Plan
from hpcrom.sampling.guesses import Guesser
from hpcrom.sampling.spectra import Examination, spectrum_key, spectrum_of
from hpcrom.sampling.strategies import Attempts, solve_alone, solve_block
from hpcrom.sampling.targets import Target
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

_BLOCK_SIZE = 16
"""The most targets to solve together. More would gain little, and each holds some 25 vectors."""
_BLOCK_SPAN = 0.25
"""The most that a block may span of the range of lam. Further from its factorization the chord
method stalls."""
_MOST_SPECTRA = 12
"""A spectrum costs about as much as the snapshots of a block."""


@dataclass(frozen=True, kw_only=True)
class Snapshot(Result):
    """The `state` at a `point`, with its relative `residual` and its `sketch`; or a failure.

    Attributes:
        strategy: the name of the one that found it, as in `strategies`, if that is on record.
        failed_strategies: for each one that was tried in vain, why it failed.
    """

    point: list[float]
    residual: float | None = None
    sketch: list[float] = field(default_factory=list)
    orbit: Orbit | None = None
    strategy: str | None = None
    failed_strategies: dict[str, str] = field(default_factory=dict)
    state: Annotated[Array | None, Dataset("state")] = None


def count_by_strategy(known: Results, keys: Iterable[str]) -> dict[str, int]:
    """Returns how many of these stored snapshots each strategy found. Failures do not count."""
    snapshots = (known.read(Snapshot, key) for key in keys)
    counts = Counter(own.strategy or "unrecorded" for own in snapshots if own.failure is None)
    return dict(sorted(counts.items()))


def submit_snapshots(
    plan: Plan,
    context: SolverContext,
    targets: list[Target],
    settings: Solver,
    *,
    stage: str,
    anchor: Node | None = None,
    follows: str = "",
    examination: Examination | None = None,
) -> list[Future[Snapshot]]:
    """Submits a task for each block of neighbouring targets, and returns their futures.

    The targets nearest to an `anchor` form a block that uses the factorization there. Its task
    `follows` the result of that key, and so goes to the group that still holds the factors. With
    an `examination`, up to _MOST_SPECTRA of the other blocks also take the spectrum of their middle
    target, on the factorization that they share.
    """

    def submit(block: list[Target], anchor: Node | None, follows: str) -> Future[Snapshot]:
        """Submits one task. It skips the targets that an interrupted run has solved."""

        def work() -> Iterator[Result]:
            missing = [own for own in block if not all(key in plan.known for key in _keys_of(own))]
            results = solve_snapshots(context, missing, settings, anchor)
            return (result for result in results if result.key not in plan.known)

        keys = [key for target in block for key in _keys_of(target)]
        return plan.submit(Snapshot, keys, context.metered(work), stage, follows)

    futures = []
    if targets and anchor is not None and settings.method == "newton":
        targets = sorted(targets, key=lambda target: abs(target.scaled[0] - anchor.lam))
        futures.append(submit(targets[:_BLOCK_SIZE], anchor, follows))
        targets = targets[_BLOCK_SIZE:]
    blocks = _blocks(targets)
    if examination is not None and blocks:
        for number in np.unique(np.linspace(0, len(blocks) - 1, _MOST_SPECTRA).round()).astype(int):
            block = blocks[number]
            scaled = np.array([target.scaled for target in block])
            middle = np.linalg.norm(scaled - scaled.mean(axis=0), axis=1).round(9).argmin()
            block[middle] = replace(block[middle], examination=examination)
    return futures + [submit(block, None, "") for block in blocks]


def _keys_of(target: Target) -> list[str]:
    """Returns the keys of the results that a target gives: its snapshot, and any spectrum."""
    return [target.key, spectrum_key(target.key)] if target.examination else [target.key]


class _Place(NamedTuple):
    """Targets on one `track`, a slice or else a branch, are ordered `along` it."""

    track: tuple[str, list[float]]
    along: float


def _place(target: Target) -> _Place:
    if target.between is None:
        fixed = target.scaled[1:]
        return _Place(("", fixed[::-1]), target.scaled[0])
    return _Place((target.between, []), target.scaled[0])


def _blocks(targets: list[Target]) -> list[list[Target]]:
    """Sorts the targets along their tracks, and cuts them into blocks of neighbours."""
    blocks: list[list[Target]] = []
    for target in sorted(targets, key=_place):
        if blocks and _may_join(blocks[-1], target):
            blocks[-1].append(target)
        else:
            blocks.append([target])
    return blocks


def _may_join(block: list[Target], target: Target) -> bool:
    """Whether the target can share this block's task, and its Jacobian."""
    if len(block) == _BLOCK_SIZE or not all(t.kind.solved_in_blocks for t in (block[0], target)):
        return False
    first = _place(block[0])
    place = _place(target)
    return place.track == first.track and place.along - first.along <= _BLOCK_SPAN


def solve_snapshots(
    context: SolverContext, targets: list[Target], settings: Solver, anchor: Node | None = None
) -> Iterator[Result]:
    """Collective. Yields a `Snapshot` or a failure for each target, in any order.

    That of a target with an `examination` is followed by its `Spectrum`.
    """
    guesser = Guesser(context)
    block = []
    for target in targets:
        own = context.of(target.orbit)
        if own.kind.shares_factorizations and settings.method == "newton":
            block.append(guesser.best(target))
        else:
            attempts = Attempts(Guesser(own).best(target))
            yield from _results(
                own, solve_alone(own, attempts, own.kind.snapshot_settings(settings))
            )
    for attempts in solve_block(context, block, settings, anchor):
        yield from _results(context, attempts)


def _results(context: SolverContext, attempts: Attempts) -> Iterator[Result]:
    """Collective. Yields the snapshot of these attempts, and its spectrum if that is wanted."""
    snapshot = _snapshot(context, attempts)
    yield snapshot
    examination = attempts.guess.target.examination
    if examination is None:
        return
    if snapshot.state is None:
        yield Spectrum(key=spectrum_key(snapshot.key), failure=snapshot.failure)
    else:
        mu = attempts.guess.mu
        yield spectrum_of(context, snapshot.key, snapshot.state, mu, examination)


def _snapshot(context: SolverContext, attempts: Attempts) -> Snapshot:
    """Collective. Returns the record of these attempts."""
    snapshot = Snapshot(
        key=attempts.guess.target.key,
        point=attempts.guess.mu.tolist(),
        strategy=attempts.strategy,
        failed_strategies=attempts.failures,
    )
    if attempts.solution is None:
        return replace(snapshot, failure=attempts.describe_failures())
    state, residual = attempts.solution
    sketch = context.system.unknowns.sketch(state)
    orbit = context.kind.orbit(state)
    return context.kind.storing(
        replace(snapshot, state=state, residual=residual, sketch=sketch, orbit=orbit)
    )
