"""The tasks that project the equations and the outputs on the clusters' bases.

Each basis first gets its modes. Its outputs and the blocks of its equations' rows wait for nothing
else. The blocks are the same for any number of groups, but their bundling into tasks is not. All
blocks with one reference snapshot are one task, and share a factorization, unless there are idle
groups. Then the costliest such tasks are cut into several.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise

from hpcrom.formats.records import Result
from hpcrom.parallel.groups import on_root
from hpcrom.parallel.plan import Future, Plan, Work
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.layout import RowLayout
from hpcrom.reduction.modes import make_modes
from hpcrom.reduction.outputs import project_outputs
from hpcrom.reduction.projection import project
from hpcrom.reduction.records import StoredBasis, incomplete, modes_key, rows_key
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.workflows.context import RunContext


@dataclass(frozen=True, eq=False)
class KeyedBasis:
    """A basis with the `key` of its `StoredBasis`, and that of the record of its `outputs`."""

    basis: LocalBasis
    key: str
    outputs: str
    layout: RowLayout


Block = tuple[KeyedBasis, int]
"""A basis, and the number of one block of its rows."""


class ProjectionTasks:
    """Submits to a plan what the store lacks of these clusters. Every rank does so alike."""

    def __init__(
        self, context: RunContext, snapshots: SnapshotSet, clusters: list[KeyedBasis]
    ) -> None:
        self._context = context
        self._snapshots = snapshots
        by_key = {cluster.key: cluster for cluster in clusters}
        self._clusters = sorted(by_key.values(), key=lambda own: -own.basis.coefficients.size)
        by_reference: defaultdict[int, list[Block]] = defaultdict(list)
        for cluster in self._clusters:
            for block in range(len(cluster.layout.blocks)):
                if rows_key(cluster.key, block) not in context.known:
                    by_reference[cluster.basis.reference].append((cluster, block))
        self.bundles = sorted(by_reference.values(), key=lambda blocks: -_cost(blocks))
        """The blocks that are not stored, in one list for each factorization."""

    def submit(self, plan: Plan, groups: int) -> dict[str, Future[Result]]:
        """Submits tasks for so many groups. Returns the futures of the modes, by basis."""
        solving = self._context.solving
        modes = {}
        for own in self._clusters:
            work = partial(make_modes, solving, own.key, own.basis, self._snapshots)
            modes[own.key] = self._submit(plan, [own.key, modes_key(own.key)], work)

        async def rows(blocks: list[Block]) -> None:
            for cluster, _ in blocks:
                await modes[cluster.key]
            keys = [rows_key(cluster.key, block) for cluster, block in blocks]
            self._submit(plan, keys, partial(self._rows, blocks))

        async def outputs(cluster: KeyedBasis) -> None:
            await modes[cluster.key]
            # The group that has made the modes still holds the snapshots.
            self._submit(plan, [cluster.outputs], partial(self._outputs, cluster), cluster.key)

        counts = piece_counts([(_cost(own), len(own)) for own in self.bundles], groups)
        for blocks, count in zip(self.bundles, counts, strict=True):
            for first, end in pairwise(len(blocks) * i // count for i in range(count + 1)):
                plan.spawn(rows(blocks[first:end]))
        for cluster in self._clusters:
            plan.spawn(outputs(cluster))
        return modes

    def _submit(self, plan: Plan, keys: list[str], work: Work, follows: str = "") -> Future[Result]:
        return plan.submit(Result, keys, self._context.solving.metered(work), "projection", follows)

    def _rows(self, blocks: list[Block]) -> Iterator[Result]:
        """Projects these blocks, with all those of one cluster together."""
        context = self._context
        for cluster, own in groupby(blocks, key=lambda block: block[0]):
            numbers = [number for _, number in own]
            basis = as_stored(context, cluster.key, cluster.basis)
            span = range(numbers[0], numbers[-1] + 1)
            records = project(context.solving, cluster.key, basis, self._snapshots, span)
            yield from (records[number - span.start] for number in numbers)

    def _outputs(self, cluster: KeyedBasis) -> Iterator[Result]:
        context = self._context
        basis = as_stored(context, cluster.key, cluster.basis)
        yield project_outputs(context.solving, cluster.outputs, cluster.key, basis, self._snapshots)


def _cost(blocks: list[Block]) -> float:
    """Returns the number of entries that these blocks have in their tensors."""
    return sum(len(own.layout.blocks[i]) * (1.0 + own.basis.size) ** 2 for own, i in blocks)


def piece_counts(jobs: list[tuple[float, int]], groups: int) -> list[int]:
    """Returns into how many pieces each job is cut, so that so many groups have one each.

    A job is its cost, and the most pieces that it allows. Each group that would be idle has the job
    with the costliest pieces cut once more.
    """
    counts = [1] * len(jobs)
    divisible = [(-cost, i) for i, (cost, most) in enumerate(jobs) if most > 1]
    heapq.heapify(divisible)
    for _ in range(groups - len(jobs)):
        if not divisible:
            break
        _, i = heapq.heappop(divisible)
        cost, most = jobs[i]
        counts[i] += 1
        if counts[i] < most:
            heapq.heappush(divisible, (-cost / counts[i], i))
    return counts


def as_stored(context: RunContext, key: str, basis: LocalBasis) -> LocalBasis:
    """Collective on a group. Returns the basis with the signs that its stored modes have."""
    stored = on_root(context.groups.comm, lambda: context.store.load(StoredBasis, key))
    return replace(
        basis,
        coefficients=stored.coefficients,
        multiplier_coefficients=stored.multiplier_coefficients,
    )


def drop_incomplete(context: RunContext) -> None:
    """Collective. Deletes the clusters' records that are of no use, since another is lost."""
    keys = incomplete(context.known)

    def delete() -> None:
        for key in keys:
            context.store.path(key).unlink(missing_ok=True)

    if keys:
        on_root(context.world, delete)
    for key in keys:
        del context.known[key]
