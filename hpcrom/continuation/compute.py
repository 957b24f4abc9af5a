"""Traces the branches of a study with the full model, on a few slices of its parameter domain.

Branches of solutions are traced along lam, the first parameter scaled to [0, 1]. A *slice* is a
line of the domain on which the other parameters are fixed. A *segment* is the part of a branch
between two folds on one slice. The slices only start the work: what lies between them is found
later, by continuation of the reduced model.

Stability is first found from the growth rates nearest to zero. The costlier *wide search*, which
finds growing modes of any frequency, then checks it on some slices.

Every rank runs these coroutines alike. They submit tasks through a `Tracer` and decide from the
stored results, but solve nothing themselves.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard

from hpcrom.continuation.branches import TracedBranch
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.segments import (
    ExaminedPoint,
    Segment,
    bifurcations,
    crossing,
    cut,
    distinct_points,
    from_centre_out,
)
from hpcrom.continuation.stability.wide_checks import Depth, confirm_stability, slices_to_check
from hpcrom.continuation.starts.coverage import fill_gaps
from hpcrom.continuation.starts.discovery import Discovery
from hpcrom.continuation.starts.named_branches import Absence, Started, trace_named
from hpcrom.continuation.tracer import SteadyTracer
from hpcrom.parallel.plan import Future
from hpcrom.study.designs import chebyshev, product
from hpcrom.study.domain import Array
from hpcrom.study.schema import Sampling

_FIRST_NODES = 5
"""With one fixed parameter, the slices are so many Chebyshev nodes."""


class OrbitTracing:
    """Follows the orbits that are born on the steady branches. This base class follows none."""

    def queue(self, indices: list[int]) -> None:
        """The slices with these indices will be traced. They are listed from the centre out."""

    async def trace(self, index: int, steady: list[Segment]) -> None:
        """Follows the orbits on one slice, whose steady segments are finished."""

    def segments(self, taken: set[str]) -> tuple[list[Segment], list[str]]:
        """The segments of orbits on all slices, with names that are not `taken`; and warnings."""
        return [], []


def first_slices(dimension: int, per_axis: int | None) -> Array:
    """The first slices, as (slices, dimension), where `dimension` counts the fixed parameters.

    If `per_axis` is given, or the dimension is below 2, they are a tensor grid of Chebyshev nodes.
    Otherwise they are the centre, the origin, and the corners given by the rows of a Hadamard
    matrix, so that any two parameters take all four combinations of their extremes.
    """
    if per_axis or dimension < 2:
        return product(chebyshev(per_axis or _FIRST_NODES), dimension)
    signs = hadamard(2 ** dimension.bit_length())[:, 1 : 1 + dimension]
    corners = np.unique([*(1.0 + signs) / 2, np.zeros(dimension)], axis=0)
    return np.vstack([np.full(dimension, 0.5), corners])


async def compute_diagram(
    tracer: SteadyTracer, sampling: Sampling, orbits: OrbitTracing | None = None
) -> BifurcationDiagram:
    """Traces the `first_slices` side by side.

    `tracer` follows the steady branches, and `orbits` the periodic orbits that are born at their
    Hopf points. The `notes` of the diagram are warnings for the user.
    """
    orbits = orbits or OrbitTracing()
    slices = first_slices(len(tracer.domain) - 1, sampling.lines)
    tracing = _Slices(tracer, orbits, slices)
    orbits.queue(from_centre_out(slices))
    futures = [tracer.plan.spawn(tracing.trace(index)) for index in range(len(slices))]
    segments: list[Segment] = []
    notes: list[str] = []
    for future in futures:
        found, own_notes = await future
        segments += found
        notes += own_notes

    named = set(tracer.settings.named)
    periodic, orbit_notes = orbits.segments({segment.name for segment in segments} | named)
    notes = tracing.without_absences(list(dict.fromkeys(notes)), segments) + orbit_notes
    for name in tracer.settings.named:
        found_on_any = any(f"{own.name}-".startswith(f"{name}-") for own in segments)
        if not (found_on_any or any(note.startswith(f"branch {name} ") for note in notes)):
            notes.append(f"branch {name} has no stretch within its range")
    return diagram_of(tracer, slices, segments + periodic, notes)


def diagram_of(
    tracer: SteadyTracer, slices: Array, segments: list[Segment], notes: list[str]
) -> BifurcationDiagram:
    """The diagram of these finished segments, with the bifurcations that were found on them."""
    crossings = [crossing(segment, point) for segment, point in distinct_points(segments)]
    return BifurcationDiagram(
        slices, segments, bifurcations(segments, tracer.domain), crossings, notes
    )


def steady_segments(
    tracer: SteadyTracer, branches: list[TracedBranch], index: int
) -> list[Segment]:
    """Cuts the finished branches of a slice into segments, each with the keys of its spectra."""
    segments = []
    for segment in cut(branches, index, set(tracer.settings.named)):
        nodes = [x.node for step in segment.steps for x in step.stability.value.examined]
        spectra = {
            key: ExaminedPoint(key, node.lam, regular=not node.singular)
            for node in nodes
            for key in [tracer.stored_spectrum(node)]
        }
        segments.append(replace(segment, spectra=list(spectra.values())))
    return segments


def branch_warnings(tracer: SteadyTracer, branches: list[TracedBranch]) -> list[str]:
    """The warnings about some traced branches.

    They are their own notes and, unless discovery is on, one for each branch on which a step jumped
    to another.
    """
    warnings = []
    for branch in branches:
        notes = sorted(branch.notes)
        if branch.jumps and not tracer.settings.discover:
            notes.append(
                f"passes close to another before {tracer.where(branch.jumps[0])}, as where a "
                "bifurcation is unfolded; branches.discover = true follows that one too"
            )
        warnings += [f"branch {branch.name} {note}" for note in notes]
    return warnings


class _Slices:
    """Traces the branches on each of these slices.

    The `centre` is the slice that lies nearest to the middle of the domain. What must be decided
    alike for all slices is decided there.
    """

    def __init__(self, tracer: SteadyTracer, orbits: OrbitTracing, slices: Array) -> None:
        self._tracer = tracer
        self._orbits = orbits
        self._slices = slices
        self._centre: list[float] = slices[from_centre_out(slices)[0]].tolist()
        self._started: Started = defaultdict(list)
        # For the slices on which the wide search checks the stability: whether they passed.
        checked = np.flatnonzero(slices_to_check(tracer, slices)).tolist()
        self._checks: dict[int, Future[bool]] = {index: Future() for index in checked}

    async def trace(self, index: int) -> tuple[list[Segment], list[str]]:
        """Finds all branches of one slice, and returns their steady segments and the warnings.

        It traces the branches that the study names, starts new ones where a range of lam has no
        state, and searches for more if the study asks for discovery. It then confirms their
        stability, cuts them at their folds, and follows the orbits.
        """
        tracer = self._tracer
        fixed = self._slices[index].tolist()
        tracer.start_slice(fixed, checked=index in self._checks)
        branches, notes = await trace_named(tracer, fixed, self._centre, self._started)
        await fill_gaps(tracer, fixed, branches)
        if tracer.settings.discover:
            notes += await Discovery(tracer, branches).run(fixed)
        await self._confirm_stability(index, branches)
        segments = steady_segments(tracer, branches, index)
        await self._orbits.trace(index, segments)
        return segments, notes + branch_warnings(tracer, branches)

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

    def without_absences(self, notes: list[str], segments: list[Segment]) -> list[str]:
        """The warnings, less those that a slice lacks a named branch which another slice has.

        The reduced model continues that branch to wherever it exists.
        """
        found = {segment.name for segment in segments}
        outcomes = (future.value for name in found for future in self._started.get(name, []))
        absences = {outcome.note for outcome in outcomes if isinstance(outcome, Absence)}
        return [note for note in notes if note not in absences]
