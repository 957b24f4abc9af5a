"""Computes the bifurcation diagram of a study over its whole parameter domain.

Branches of solutions are traced along lam, the first parameter scaled to [0, 1]. A *slice* is a
line of the domain on which the other parameters are fixed. A *segment* is the part of a branch
between two folds on one slice. A *critical surface* gives the lam of a bifurcation as a function of
the fixed parameters, and is fitted to the points at which it *crosses* the slices.

Stability is first found from the growth rates nearest to zero. The costlier *wide search*, which
finds growing modes of any frequency, then checks it on some slices.

Every rank runs these coroutines alike. They submit tasks through a `Tracer` and decide from the
stored results, but solve nothing themselves.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import count

import numpy as np

from hpcrom.continuation.branches import TracedBranch
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.results import Sensitivity
from hpcrom.continuation.segments import (
    Segment,
    bifurcations,
    crossing,
    cut,
    distinct_points,
    from_centre_out,
    match_names,
)
from hpcrom.continuation.slices import first_slices, next_slices, presence_on_slices
from hpcrom.continuation.stability.wide_checks import Depth, confirm_stability, slices_to_check
from hpcrom.continuation.starts.coverage import fill_gaps
from hpcrom.continuation.starts.discovery import Discovery
from hpcrom.continuation.starts.named_branches import Absence, Started, trace_named
from hpcrom.continuation.tracer import Tracer
from hpcrom.parallel.plan import Future
from hpcrom.study.domain import Array
from hpcrom.study.schema import Sampling

_MAX_BATCHES = 12
"""The most batches of further slices. Halving the way between two slices takes six."""
_WARN_AT = 3
"""A surface that is left uncertain by this multiple of its tolerance is worth a warning."""


class OrbitTracing:
    """Follows the orbits that are born on the steady branches. This base class follows none."""

    def queue(self, indices: list[int]) -> None:
        """The slices with these indices will be traced. They are listed from the centre out."""

    async def trace(self, index: int, steady: list[Segment]) -> None:
        """Follows the orbits on one slice, whose steady segments are finished."""

    def segments(self, taken: set[str]) -> tuple[list[Segment], list[str]]:
        """The segments of orbits on all slices, with names that are not `taken`; and warnings."""
        return [], []


async def compute_diagram(
    tracer: Tracer, sampling: Sampling, orbits: OrbitTracing | None = None
) -> BifurcationDiagram:
    """Traces a first set of slices, and then more slices where the diagram is uncertain.

    Batches are added until `next_slices` proposes none, or `sampling.max_lines` or _MAX_BATCHES is
    reached. None is added if `sampling.lines` prescribes the slices, if there is only one
    parameter, or if no branch was found. `tracer` follows the steady branches, and `orbits` the
    periodic orbits that are born at their Hopf points. The `notes` of the diagram are warnings for
    the user.
    """
    dimension = len(tracer.domain) - 1
    first = first_slices(dimension, sampling.lines)
    survey = _Survey(tracer, orbits or OrbitTracing(), centre=first[from_centre_out(first)[0]])
    diagram = await survey.add(first)
    if sampling.lines or not dimension or not diagram.segments:
        return replace(diagram, notes=diagram.notes + _diagram_warnings(tracer, diagram))

    for batch in count():
        key = tracer.key("slices", len(diagram.slices))
        more = await tracer.submit("slices", next_slices, key, diagram)
        room = sampling.max_lines - len(diagram.slices)
        if not more.slices or room <= 0 or batch == _MAX_BATCHES:
            break
        diagram = await survey.add(np.array(more.slices[:room]))
    notes = _diagram_warnings(tracer, diagram)
    if more.slices and more.uncertainty > _WARN_AT * tracer.options.surface_tolerance:
        notes.append(
            f"after {len(diagram.slices)} slices, a critical surface is known only to about "
            f"{more.uncertainty:.0e} of the range; sampling.max_lines allows more"
        )
    return replace(diagram, notes=diagram.notes + notes)


class _Survey:
    """The slices so far, with the segments and the warnings of each.

    The `centre` is the first slice that lies nearest to the middle of the domain. What must be
    decided alike for all slices is decided there.
    """

    def __init__(self, tracer: Tracer, orbits: OrbitTracing, centre: Array) -> None:
        self._tracer = tracer
        self._orbits = orbits
        self._centre: list[float] = centre.tolist()
        self._named = set(tracer.settings.named)
        self._slices: Array = np.empty((0, len(centre)))
        self._segments: list[list[Segment]] = []
        self._notes: list[list[str]] = []
        self._started: Started = defaultdict(list)
        # For the slices on which the wide search checks the stability: whether they passed.
        self._checks: dict[int, Future[bool]] = {}

    async def add(self, slices: Array) -> BifurcationDiagram:
        """Traces these slices side by side, and returns the diagram of all so far."""
        tracer = self._tracer
        first = len(self._slices)
        self._slices = np.vstack([self._slices, slices])
        for index in np.flatnonzero(slices_to_check(tracer, slices, first=not first)):
            self._checks[first + int(index)] = Future()
        self._orbits.queue([first + index for index in from_centre_out(slices)])
        futures = [tracer.plan.spawn(self._trace(i)) for i in range(first, len(self._slices))]
        for future in futures:
            found, notes = await future
            self._segments.append(found)
            self._notes.append(notes)
        return await self._diagram()

    async def _trace(self, index: int) -> tuple[list[Segment], list[str]]:
        """Finds all branches of one slice, and returns their steady segments and the warnings.

        It traces the branches that the study names, starts new ones where a range of lam has no
        state, and searches for more if the study asks for discovery. It then confirms their
        stability, cuts them at their folds, and follows the orbits.
        """
        tracer = self._tracer
        fixed = self._slices[index].tolist()
        branches, notes = await trace_named(tracer, fixed, self._centre, self._started)
        await fill_gaps(tracer, fixed, branches)
        if tracer.settings.discover:
            notes += await Discovery(tracer, branches).run()
        await self._confirm_stability(index, branches)
        for branch in branches:
            notes += [f"branch {branch.name} {note}" for note in _branch_warnings(tracer, branch)]
        segments = cut(branches, index, self._named)
        await self._orbits.trace(index, segments)
        return segments, notes

    async def _confirm_stability(self, index: int, branches: list[TracedBranch]) -> None:
        """Has the wide search check the branches of a slice, as far as that is needed.

        The centre is checked all along, and the other chosen slices at the ends of the range. The
        rest wait for those, and are checked only if one of them has failed.
        """
        tracer = self._tracer
        depth: Depth
        if index in self._checks:
            depth = "all" if self._slices[index].tolist() == self._centre else "ends"
        else:
            others = [await check for check in list(self._checks.values())]
            depth = "none" if all(others) else "all"
        futures = [
            tracer.plan.spawn(confirm_stability(tracer, branch, branches, depth))
            for branch in branches
        ]
        passed = [await future for future in futures]
        if index in self._checks:
            tracer.plan.resolve(self._checks[index], all(passed))

    async def _diagram(self) -> BifurcationDiagram:
        """Assembles the diagram of all slices so far.

        Each branch gets one name on all slices, and the segments of orbits are added. Each
        bifurcation becomes a crossing of a critical surface, with the slopes of that surface if
        they can be computed.
        """
        segments = match_names(self._slices, self._segments, self._named)
        orbits, orbit_notes = self._orbits.segments({s.name for s in segments} | self._named)
        segments += orbits
        points = distinct_points(segments)
        futures = [self._tracer.sensitivity(point) for _, point in points]
        crossings = [
            crossing(segment, point, await future if future else Sensitivity())
            for (segment, point), future in zip(points, futures, strict=True)
        ]
        listed = bifurcations(segments, self._tracer.domain)
        diagram = BifurcationDiagram(self._slices, segments, listed, crossings, notes=[])
        diagram.notes.extend(self._unexplained_notes(diagram) + orbit_notes)
        return diagram

    def _unexplained_notes(self, diagram: BifurcationDiagram) -> list[str]:
        """The warnings of all slices, each once, without those that the diagram explains.

        A slice may lack a named branch because its branch point lies outside the range there. The
        warning is dropped if the critical surface predicts that. In that case the pattern of the
        branch on the slice, which lists the surfaces that bound it, is still marked `present`.
        """
        kept = []
        for index, notes in enumerate(self._notes):
            if not notes:
                continue
            explained = set()
            for name in self._named & diagram.regions.keys():
                region = diagram.regions[name]
                outcome = self._started[name][index].value
                predicted = region.patterns[region.seen[index]].present
                if predicted and isinstance(outcome, Absence) and outcome.no_branch_point:
                    explained.add(outcome.note)
            kept += [note for note in notes if note not in explained]
        return list(dict.fromkeys(kept))


def _branch_warnings(tracer: Tracer, branch: TracedBranch) -> list[str]:
    """The warnings about one traced branch, each worded to follow the branch's name.

    They are its own notes and, unless discovery is on, a warning if a step jumped to another
    branch.
    """
    notes = sorted(branch.notes)
    if branch.jumps and not tracer.settings.discover:
        notes.append(
            f"passes close to another before {tracer.where(branch.jumps[0])}, as where a "
            "bifurcation is unfolded; branches.discover = true follows that one too"
        )
    return notes


def _diagram_warnings(tracer: Tracer, diagram: BifurcationDiagram) -> list[str]:
    """Warns of named branches that no slice has, and of branches on which slices disagree.

    Slices disagree if the branch is absent, never stable or somewhere stable on one but not on
    another, and no critical surface explains the difference.
    """
    notes = []
    for name in tracer.settings.named:
        found = any(s.name == name or s.name.startswith(f"{name}-") for s in diagram.segments)
        explained = any(note.startswith(f"branch {name} ") for note in diagram.notes)
        if not (found or explained):
            notes.append(f"branch {name} has no stretch within its range")
    for name in diagram.branches:
        if len(set(presence_on_slices(diagram, name).tolist())) > 1:
            notes.append(
                f"branch {name} appears or changes stability between two slices, on no surface "
                f"that crosses {tracer.domain.names[0]}; the model claims only what both show"
            )
    return notes
