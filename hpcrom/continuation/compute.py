"""The whole plan of continuation: from a system and its described branches to the diagram."""

from collections import defaultdict

import numpy as np

from hpcrom.continuation.branches import Branch, Tracer
from hpcrom.continuation.coverage import fill_gaps
from hpcrom.continuation.described import Started, trace_described
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.discovery import Discovery
from hpcrom.continuation.segments import Segment, bifurcations, cut, match
from hpcrom.continuation.spotchecks import confirm_stability, slices_to_check
from hpcrom.parallel.plan import Future
from hpcrom.study.designs import chebyshev, product


async def compute_diagram(tracer: Tracer, slices_per_axis: int | None = None) -> BifurcationDiagram:
    """Traces all slices side by side. They lie at Chebyshev nodes of the fixed parameters."""
    plan, dimension = tracer.plan, len(tracer.domain)
    count = 1 if dimension == 1 else slices_per_axis or (5 if dimension == 2 else 3)
    slices = product(chebyshev(count), dimension - 1)
    centre = slices[np.linalg.norm(slices - 0.5, axis=1).round(9).argmin()].tolist()
    started: Started = defaultdict(list)
    checked = slices_to_check(tracer, slices)
    verdicts = {int(index): Future[bool]() for index in np.flatnonzero(checked)}

    async def trace(index: int) -> tuple[list[Segment], list[str]]:
        fixed, notes = slices[index].tolist(), list[str]()
        branches = await trace_described(tracer, fixed, centre, notes, started)
        await fill_gaps(tracer, fixed, branches)
        if tracer.settings.discover:
            await Discovery(tracer, branches, notes).run()
        vouched = not checked[index] and all([await verdict for verdict in verdicts.values()])
        checks = [plan.spawn(confirm_stability(tracer, b, branches, vouched)) for b in branches]
        agrees = all([await check for check in checks])
        if checked[index]:
            plan.resolve(verdicts[index], agrees)
        notes += [f"branch {b.name} {note}" for b in branches for note in _notes(tracer, b)]
        return cut(branches, index, set(tracer.settings.described)), notes

    futures = [plan.spawn(trace(index)) for index in range(len(slices))]
    results = [await future for future in futures]
    segments = match(slices, [found for found, _ in results])
    notes = list(dict.fromkeys(note for _, listed in results for note in listed))
    notes += _doubts(tracer, segments, notes)
    listed = bifurcations(segments, tracer.domain)
    return BifurcationDiagram(slices, count - 1, segments, listed, notes)


def _notes(tracer: Tracer, branch: Branch) -> list[str]:
    notes = sorted(branch.notes)
    if branch.jumps and not tracer.settings.discover:
        notes.append(
            f"passes close to another before {tracer.where(branch.jumps[0])}, as where a "
            "bifurcation is unfolded; branches.discover = true follows that one too"
        )
    return notes


def _doubts(tracer: Tracer, segments: list[Segment], notes: list[str]) -> list[str]:
    doubts = [
        f"branch {name} has no stretch within its range"
        for name in tracer.settings.described
        if not any(s.name == name or s.name.startswith(f"{name}-") for s in segments)
        and not any(note.startswith(f"branch {name} ") for note in notes)
    ]
    for name in dict.fromkeys(segment.name for segment in segments):
        counts = [len(segment.changes) for segment in segments if segment.name == name]
        if counts.count(max(counts)) < min(len(counts), 3):
            doubts.append(
                f"branch {name} changes stability on too few lines to place that change between "
                "them, so `stable` is unreliable nearby; raise sampling.lines or widen the range "
                f"of {tracer.domain.names[0]}"
            )
    return doubts
