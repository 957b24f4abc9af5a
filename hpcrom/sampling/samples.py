"""Which snapshot lies on which branch, and what the model may claim where one is missing."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from hpcrom._json import Key
from hpcrom.continuation.diagram import BifurcationDiagram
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

    `slice_index` is the number of its segment among those of the branch, or -1 if it lies on none.
    """

    key: str
    branch: str
    slice_index: Annotated[int, Key("line")]
    point: list[float]
    failure: str | None = None


def without_empty(
    diagram: BifurcationDiagram, samples: list[Sample], domain: Domain
) -> tuple[BifurcationDiagram, list[Sample]]:
    """As `with_snapshots`, but raises a ConvergenceError if no branch is left."""
    diagram, samples = with_snapshots(diagram, samples, domain)
    if not diagram.segments:
        raise ConvergenceError("; ".join(diagram.notes) or "no branch lies in the parameter range")
    return diagram, samples


def with_snapshots(
    diagram: BifurcationDiagram, samples: list[Sample], domain: Domain
) -> tuple[BifurcationDiagram, list[Sample]]:
    """Leaves out each segment that has under two snapshots, with a note if its branch has no other.

    With several parameters there is no note, since the reduced model may find the branch again.
    """
    counts = Counter((s.branch, s.slice_index) for s in samples if s.failure is None)
    notes = list(diagram.notes)
    empty = set()
    kept = []
    for segment in diagram.segments:
        name = segment.name
        index = next(i for i, own in enumerate(diagram.branches[name]) if own is segment)
        if counts[name, index] >= 2:
            kept.append(segment)
            continue
        empty.add((name, index))
        if len(domain) == 1:
            failures = (s.failure for s in samples if s.branch == name and s.failure)
            cause = next(failures, "it is too short")
            notes.append(f"branch {name} is left out, for want of snapshots: {cause}")
    listed = []
    for bifurcation in diagram.bifurcations:
        owner = _owner(bifurcation, diagram, kept, domain)
        if owner is not None:
            listed.append(replace(bifurcation, branch=owner))
    diagram = replace(diagram, segments=kept, bifurcations=listed, notes=notes)
    samples = [
        s
        for s in samples
        if s.branch in diagram.branches and (s.branch, s.slice_index) not in empty
    ]
    return diagram, renamed(samples, {}, diagram, diagram, domain)


def renamed(
    samples: list[Sample],
    names: Mapping[str, str],
    before: BifurcationDiagram,
    after: BifurcationDiagram,
    domain: Domain,
) -> list[Sample]:
    """Returns the samples of the diagram `before` as those of the one `after`.

    That has the same segments, perhaps under other names. `names` has the new branches of some
    samples, by their keys. Any other sample goes with its own segment, or else with the first
    segment of its branch.
    """
    new_names = {
        id(old): new.name for old, new in zip(before.segments, after.segments, strict=True)
    }
    result = []
    for sample in samples:
        scaled = domain.to_scaled(np.array(sample.point))
        segment = before.branches[sample.branch][max(before.slice_at(sample.branch, scaled), 0)]
        name = names.get(sample.key, new_names[id(segment)])
        result.append(replace(sample, branch=name, slice_index=after.slice_at(name, scaled)))
    return result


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

    The hole reaches to the snapshots on either side. `scaled` are the coordinates of the samples.
    With several parameters there are no holes yet, since the branch's sheet is still to be found.
    """
    region = diagram.regions[name]
    if scaled.shape[1] > 1:
        return region
    on_branch = np.array([sample.branch == name for sample in samples])
    solved = on_branch & np.array([sample.failure is None for sample in samples])
    lams = scaled[solved, 0]
    holes = []
    for lam in scaled[on_branch & ~solved, 0]:
        # With no snapshot on one side, the hole reaches beyond the unit box.
        low = lams[lams < lam].max(initial=-1.0) + _INSIDE
        high = lams[lams > lam].min(initial=2.0) - _INSIDE
        holes.append([low, high])
    return replace(region, holes=np.reshape(holes, (-1, 2, 1)))
