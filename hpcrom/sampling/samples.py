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

_SAME_PLACE = 1e-10
"""Scaled coordinates that differ by less are those of one point."""
_INSIDE = 1e-12
"""A hole ends this far short of the snapshots beside it, so that they stay in the region."""


@dataclass(frozen=True)
class Sample:
    """A point on a branch, whose snapshot is stored under `key` unless it has a `failure`.

    `slice_index` is the number of its slice among those of the branch, or -1 if it lies on none.
    """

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
    notes = list(diagram.notes)
    empty = set()
    for name, segments in diagram.branches.items():
        if any(counts[name, index] < 2 for index in range(len(segments))):
            failures = (s.failure for s in samples if s.branch == name and s.failure)
            cause = next(failures, "it is too short")
            notes.append(f"branch {name} is left out, for want of snapshots: {cause}")
            empty.add(name)
    kept = [segment for segment in diagram.segments if segment.name not in empty]
    if not kept:
        raise ConvergenceError("; ".join(notes) or "no branch lies in the parameter range")
    listed = []
    for bifurcation in diagram.bifurcations:
        owner = _owner(bifurcation, diagram, kept, domain)
        if owner is not None:
            listed.append(replace(bifurcation, branch=owner))
    diagram = replace(diagram, segments=kept, bifurcations=listed, notes=notes)
    return diagram, [sample for sample in samples if sample.branch not in empty]


def _owner(
    bifurcation: Bifurcation, diagram: BifurcationDiagram, kept: list[Segment], domain: Domain
) -> str | None:
    """Returns the branch that is to list a bifurcation, or None if there is none.

    That is its own branch if that is kept, and else a kept one that ends at the same node.
    """
    if any(segment.name == bifurcation.branch for segment in kept):
        return bifurcation.branch
    place = domain.to_scaled(np.array(domain.ordered(bifurcation.parameters)))
    shared = {
        node.name
        for segment in diagram.branches[bifurcation.branch]
        for node in segment.ends
        if np.abs([node.lam, *node.fixed] - place).max() < _SAME_PLACE
    }
    return next((s.name for s in kept if shared & {node.name for node in s.ends}), None)


def claimed(diagram: BifurcationDiagram, name: str, samples: list[Sample], scaled: Array) -> Region:
    """Returns the branch's region, with a hole around each of its samples that failed.

    On a slice the hole reaches to the snapshots on either side. Between slices it is a cube that
    reaches to the nearest snapshot. `scaled` are the coordinates of the samples.
    """
    region = diagram.regions[name]
    on_branch = np.array([sample.branch == name for sample in samples])
    solved = on_branch & np.array([sample.failure is None for sample in samples])
    slices = np.array([sample.slice_index for sample in samples])
    holes = list(region.holes)
    for i in np.flatnonzero(on_branch & ~solved):
        if slices[i] >= 0:
            lams = scaled[solved & (slices == slices[i]), 0]
            # With no snapshot on one side, the hole reaches beyond the unit box.
            low = lams[lams < scaled[i, 0]].max(initial=-1.0) + _INSIDE
            high = lams[lams > scaled[i, 0]].min(initial=2.0) - _INSIDE
            holes.append(box(diagram.slices, scaled[i, 1:], low, high))
        else:
            width = np.abs(scaled[solved] - scaled[i]).max(axis=1).min()
            holes.append(np.array([scaled[i] - width, scaled[i] + width]))
    return replace(region, holes=np.array(holes).reshape(-1, 2, scaled.shape[1]))
