"""The whole plan of continuation: from a system and its described branches to the diagram."""

from collections import defaultdict
from dataclasses import replace
from itertools import count

import numpy as np

from hpcrom.continuation.branches import TracedBranch, Tracer
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.results import Sensitivity
from hpcrom.continuation.segments import (
    Segment,
    bifurcations,
    crossing,
    cut,
    distinct_points,
    match,
)
from hpcrom.continuation.slices import PLACED, first_slices, kinds_of_slice, next_slices
from hpcrom.continuation.stability.wide_checks import Depth, confirm_stability, slices_to_check
from hpcrom.continuation.starts.coverage import fill_gaps
from hpcrom.continuation.starts.discovery import Discovery
from hpcrom.continuation.starts.named_branches import Absence, Started, trace_described
from hpcrom.orbits.tracing import Orbits
from hpcrom.parallel.plan import Future
from hpcrom.study.domain import Array
from hpcrom.study.schema import Sampling

_MAX_BATCHES = 12
"""Of further slices. Halving the way between two takes six."""


async def compute_diagram(tracer: Tracer, sampling: Sampling) -> BifurcationDiagram:
    """Traces a first design of slices side by side, and then batches where there is doubt."""
    survey, dimension = _Survey(tracer), len(tracer.domain) - 1
    diagram = await survey.add(first_slices(dimension, sampling.lines))
    if sampling.lines or not dimension or not diagram.segments:
        return replace(diagram, notes=diagram.notes + _doubts(tracer, diagram))
    for batch in count():
        more = await tracer.submit(
            "slices", next_slices, tracer.key("slices", len(diagram.slices)), diagram
        )
        room = max(sampling.max_lines - len(diagram.slices), 0) * (batch < _MAX_BATCHES)
        if not more.slices[:room]:
            break
        diagram = await survey.add(np.array(more.slices[:room]))
    notes = _doubts(tracer, diagram)
    if more.slices and more.doubt > 3 * PLACED:
        notes.append(
            f"after {len(diagram.slices)} lines, a critical surface is known only to about "
            f"{more.doubt:.0e} of the range; sampling.max_lines allows more"
        )
    return replace(diagram, notes=diagram.notes + notes)


class _Survey:
    """The slices so far, with the segments and the notes of each."""

    def __init__(self, tracer: Tracer) -> None:
        self.tracer, self.described = tracer, set(tracer.settings.described)
        self.slices: Array = np.empty((0, len(tracer.domain) - 1))
        self._found: list[tuple[list[Segment], list[str]]] = []
        self._started: Started = defaultdict(list)
        self._verdicts: dict[int, Future[bool]] = {}
        self._orbits = Orbits(tracer) if tracer.settings.orbits else None

    async def add(self, slices: Array) -> BifurcationDiagram:
        """The diagram with these too."""
        tracer, first = self.tracer, len(self.slices)
        if not first:
            self._centre = slices[np.linalg.norm(slices - 0.5, axis=1).round(9).argmin()].tolist()
        self.slices = np.vstack([self.slices, slices])
        for index in first + np.flatnonzero(slices_to_check(tracer, slices, first=not first)):
            self._verdicts[int(index)] = Future()
        if self._orbits is not None:
            distances = np.linalg.norm(slices - 0.5, axis=1).round(9)
            self._orbits.queue((first + np.argsort(distances, kind="stable")).tolist())
        futures = [tracer.plan.spawn(self._trace(i)) for i in range(first, len(self.slices))]
        self._found += [await future for future in futures]
        segments = match(self.slices, [found for found, _ in self._found], self.described)
        notes = list[str]()
        if self._orbits is not None:
            orbits, notes = self._orbits.segments({s.name for s in segments} | self.described)
            segments += orbits
        points = [(s, point, tracer.sensitivity(point)) for s, point in distinct_points(segments)]
        crossings = [
            crossing(s, p, await moves if moves else Sensitivity()) for s, p, moves in points
        ]
        listed = bifurcations(segments, tracer.domain)
        diagram = BifurcationDiagram(self.slices, segments, listed, crossings, [])
        diagram.notes.extend(self._unforeseen(diagram) + notes)
        return diagram

    def _unforeseen(self, diagram: BifurcationDiagram) -> list[str]:
        """The notes, but not that a branch is missing where its surface has left the range."""
        kept = []
        for index, (_, notes) in enumerate(self._found):
            foreseen = set()
            for name, region in diagram.regions.items() if notes else []:
                absent = self._started[name][index].value if name in self.described else None
                fitted = region.patterns[region.seen[index]].present
                if fitted and isinstance(absent, Absence) and absent.unborn:
                    foreseen.add(absent.note)
            kept += [note for note in notes if note not in foreseen]
        return list(dict.fromkeys(kept))

    async def _trace(self, index: int) -> tuple[list[Segment], list[str]]:
        tracer, fixed, notes = self.tracer, self.slices[index].tolist(), list[str]()
        branches = await trace_described(tracer, fixed, self._centre, notes, self._started)
        await fill_gaps(tracer, fixed, branches)
        if tracer.settings.discover:
            await Discovery(tracer, branches, notes).run()
        checked, others = index in self._verdicts, list(self._verdicts.values())
        vouched = not checked and all([await verdict for verdict in others])
        depth: Depth = "none" if vouched else "ends" if checked and fixed != self._centre else "all"
        checks = [
            tracer.plan.spawn(confirm_stability(tracer, b, branches, depth)) for b in branches
        ]
        agrees = all([await check for check in checks])
        if checked:
            tracer.plan.resolve(self._verdicts[index], agrees)
        notes += [f"branch {b.name} {note}" for b in branches for note in _notes(tracer, b)]
        segments = cut(branches, index, self.described)
        if self._orbits is not None:
            await self._orbits.trace(index, segments)
        return segments, notes


def _notes(tracer: Tracer, branch: TracedBranch) -> list[str]:
    notes = sorted(branch.notes)
    if branch.jumps and not tracer.settings.discover:
        notes.append(
            f"passes close to another before {tracer.where(branch.jumps[0])}, as where a "
            "bifurcation is unfolded; branches.discover = true follows that one too"
        )
    return notes


def _doubts(tracer: Tracer, diagram: BifurcationDiagram) -> list[str]:
    doubts = [
        f"branch {name} has no stretch within its range"
        for name in tracer.settings.described
        if not any(s.name == name or s.name.startswith(f"{name}-") for s in diagram.segments)
        and not any(note.startswith(f"branch {name} ") for note in diagram.notes)
    ]
    for name in diagram.branches:
        if len(set(kinds_of_slice(diagram, name).tolist())) > 1:
            doubts.append(
                f"branch {name} appears or changes stability between two lines, on no surface that "
                f"crosses {tracer.domain.names[0]}; the model claims only what both lines show"
            )
    return doubts
