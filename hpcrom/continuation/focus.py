"""Finds where the branches are crowded into a small part of the range.

Steps, samples and the tolerances of bifurcations are all shares of the scaled parameter lam, so
they cannot resolve what takes up a millionth of it. A focus stretches the scale there.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import Span
from hpcrom.study.domain import Parameter

Focus = tuple[float, float]
"""A centre and a width, in the parameter's units."""
_CROWDED = 2e-3
"""Of lam: ten times the least distance between a sample and a bifurcation."""
_LOCATED = 1e-8
"""Of lam: the accuracy of a bifurcation's place. Two that are closer may be the same."""
_CHANCE = 0.1
"""Two points may lie close by chance, as where a range is meant to end at a bifurcation. So the
stretch between them counts as no shorter than this share of the parameter's size there."""


def needed_focus(diagram: BifurcationDiagram, lead: Parameter) -> Focus | None:
    """The focus for the continuation parameter, if all slices are crowded in the same place."""
    indices = {segment.slice_index for segment in diagram.segments if segment.phase is None}
    if lead.log or not indices:
        return None
    shortest = [min(_stretches(diagram, index, lead), key=_length) for index in indices]
    crowd = _hull(shortest)
    if _length(crowd) >= _CROWDED:
        return None
    low, high = lead.from_scaled(np.array(crowd)).tolist()
    # The focus names the records, so it must not hold round-off that differs with the partition.
    width = float(2 ** np.round(np.log2(0.5 * (high - low))))
    return width * round(0.5 * (low + high) / width), width


def _stretches(diagram: BifurcationDiagram, index: int, lead: Parameter) -> Iterator[Span]:
    """On one slice: that of all steady states, and each between ends or bifurcations."""
    segments = [s for s in diagram.segments if s.slice_index == index and s.phase is None]
    yield _hull([segment.extent for segment in segments])
    for segment in segments:
        low, high = segment.extent
        inner = [lam for lam, _ in segment.jumps if low < lam < high]
        for first, last in pairwise([low, *inner, high]):
            middle = 0.5 * (first + last)
            least = _CHANCE * abs(lead.from_scaled(middle)) / lead.slope(middle)
            if last - first > _LOCATED:
                yield min(first, middle - 0.5 * least), max(last, middle + 0.5 * least)


def _hull(spans: list[Span]) -> Span:
    return min(low for low, _ in spans), max(high for _, high in spans)


def _length(span: Span) -> float:
    return span[1] - span[0]
