"""Finds where the branches are crowded into a small part of the range.

Steps, samples and the tolerances of bifurcations are all shares of the scaled parameter lam, so
they cannot resolve what takes up a millionth of it. A *focus* stretches the scale there: lam is
then linear in asinh((value - centre) / width).
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import Span
from hpcrom.continuation.segments import Segment
from hpcrom.study.domain import Parameter

Focus = tuple[float, float]
"""A centre and a width, in the parameter's units."""
_CROWDED = 2e-3
"""A stretch of lam shorter than this needs a focus. It is ten times the least distance between a
sample and a bifurcation."""
_LOCATED = 1e-8
"""The accuracy of a bifurcation's lam. Two that are closer may be the same."""
_CHANCE = 0.1
"""Two points may lie close by chance, as where a range is meant to end at a bifurcation. So the
stretch between them counts as no shorter than this share of the parameter's size there."""


def needed_focus(diagram: BifurcationDiagram, parameter: Parameter) -> Focus | None:
    """The focus for the continuation parameter, if all slices are crowded in the same place.

    Only steady states count. A parameter on a logarithmic scale gets no focus.
    """
    by_slice = defaultdict[int, list[Segment]](list)
    for name in diagram.families.get(None, []):
        for segment in diagram.branches[name]:
            by_slice[segment.slice_index].append(segment)
    if parameter.log or not by_slice:
        return None
    crowd = _hull([min(_stretches(own, parameter), key=_length) for own in by_slice.values()])
    if _length(crowd) >= _CROWDED:
        return None
    low, high = parameter.from_scaled(np.array(crowd)).tolist()
    # The focus names the records, so it must not hold round-off that differs with the partition.
    width = float(2 ** np.round(np.log2(0.5 * (high - low))))
    return width * round(0.5 * (low + high) / width), width


def _stretches(segments: list[Segment], parameter: Parameter) -> Iterator[Span]:
    """The spans that one slice must resolve: that of all its states, and each between two events.

    An event is an end of a segment, or a change in its stability.
    """
    yield _hull([segment.extent for segment in segments])
    for segment in segments:
        low, high = segment.extent
        inner = [lam for lam, _ in segment.jumps if low < lam < high]
        for first, last in pairwise([low, *inner, high]):
            middle = 0.5 * (first + last)
            least = _CHANCE * abs(parameter.from_scaled(middle)) / parameter.slope(middle)
            if last - first > _LOCATED:
                yield min(first, middle - 0.5 * least), max(last, middle + 0.5 * least)


def _hull(spans: list[Span]) -> Span:
    """The shortest span that holds them all."""
    return min(low for low, _ in spans), max(high for _, high in spans)


def _length(span: Span) -> float:
    return span[1] - span[0]
