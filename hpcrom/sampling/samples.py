"""Which snapshot lies on which branch, and what the model may claim where one is missing."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from hpcrom._json import Key
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.regions import box
from hpcrom.continuation.segments import Segment
from hpcrom.errors import ConvergenceError
from hpcrom.rom.data import Bifurcation
from hpcrom.rom.stability.regions import Region
from hpcrom.study.domain import Array, Domain


@dataclass(frozen=True)
class Sample:
    """A snapshot, unless it has a `failure`. `slice_index` counts among its branch's, or is -1."""

    key: str
    branch: str
    slice_index: Annotated[int, Key("line")]
    point: list[float]
    failure: str | None = None


def without_empty(
    diagram: BifurcationDiagram, samples: list[Sample], domain: Domain
) -> tuple[BifurcationDiagram, list[Sample]]:
    """Leaves out, with a note, each branch that has under two snapshots on one of its slices."""
    counts = Counter((s.branch, s.slice_index) for s in samples if s.failure is None)
    notes, empty = list(diagram.notes), set()
    for name, segments in diagram.branches.items():
        if any(counts[name, index] < 2 for index in range(len(segments))):
            failures = (s.failure for s in samples if s.branch == name and s.failure)
            cause = next(failures, "it is too short")
            notes.append(f"branch {name} is left out, for want of snapshots: {cause}")
            empty.add(name)
    kept = [segment for segment in diagram.segments if segment.name not in empty]
    if not kept:
        raise ConvergenceError("; ".join(notes) or "no branch lies in the parameter range")
    owners = [(found, _owner(found, diagram, kept, domain)) for found in diagram.bifurcations]
    listed = [replace(found, branch=name) for found, name in owners if name is not None]
    diagram = replace(diagram, segments=kept, bifurcations=listed, notes=notes)
    return diagram, [sample for sample in samples if sample.branch not in empty]


def _owner(
    found: Bifurcation, diagram: BifurcationDiagram, kept: list[Segment], domain: Domain
) -> str | None:
    """The branch that lists it: its own if that is kept, or else one that goes on from its fold."""
    if any(segment.name == found.branch for segment in kept):
        return found.branch
    place = domain.to_scaled(np.array(domain.ordered(found.parameters)))
    shared = {
        node.name
        for segment in diagram.branches[found.branch]
        for node in segment.ends
        if np.abs([node.lam, *node.fixed] - place).max() < 1e-10
    }
    return next((s.name for s in kept if shared & {node.name for node in s.ends}), None)


def claimed(diagram: BifurcationDiagram, name: str, samples: list[Sample], scaled: Array) -> Region:
    """The branch's region, less the gaps around its samples that failed.

    `scaled` are the coordinates of the samples.
    """
    region = diagram.regions[name]
    mine = np.array([sample.branch == name for sample in samples])
    good = mine & np.array([sample.failure is None for sample in samples])
    slices, holes = np.array([sample.slice_index for sample in samples]), list(region.holes)
    for i in np.flatnonzero(mine & ~good):
        if slices[i] >= 0:
            lams = scaled[good & (slices == slices[i]), 0]
            low = lams[lams < scaled[i, 0]].max(initial=-1.0) + 1e-12
            high = lams[lams > scaled[i, 0]].min(initial=2.0) - 1e-12
            holes.append(box(diagram.slices, scaled[i, 1:], low, high))
        else:
            width = np.abs(scaled[good] - scaled[i]).max(axis=1).min()
            holes.append(np.array([scaled[i] - width, scaled[i] + width]))
    return replace(region, holes=np.array(holes).reshape(-1, 2, scaled.shape[1]))
