"""Finds where the branches are crowded into a small part of the continuation parameter's range.

Steps, samples and the tolerances of bifurcations are all fractions of lam, which is that parameter
scaled to [0, 1]. So they cannot resolve what takes up a millionth of the range. A *focus* stretches
the scale there: lam is then linear in asinh((value - centre) / width).

A *slice* is a line of the domain on which the other parameters are fixed. A *segment* is the part
of a branch between two folds on one slice. Its `extent` is its range of lam, and its `jumps` list
the values of lam at which its number of growing modes changes.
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
    """The focus that the continuation parameter needs, or None if it needs none.

    It takes the shortest of the `_stretches` of each slice, from the steady branches only. A focus
    is needed if one span shorter than _CROWDED, but longer than a point, holds them all. The width
    is half that span in the parameter's units, rounded to a power of 2. The centre is the middle of
    the span, rounded to a multiple of the width. A parameter on a logarithmic scale gets no focus.
    """
    by_slice = defaultdict[int, list[Segment]](list)
    for name in diagram.families.get(None, []):
        for segment in diagram.branches[name]:
            by_slice[segment.slice_index].append(segment)
    if parameter.log or not by_slice:
        return None
    crowd = _hull([min(_stretches(own, parameter), key=_length) for own in by_slice.values()])
    if not 0 < _length(crowd) < _CROWDED:
        return None
    low, high = parameter.from_scaled(np.array(crowd)).tolist()
    # Stored results are named by the focus, so it must not hold the partition's round-off.
    width = float(2 ** np.round(np.log2(0.5 * (high - low))))
    return width * round(0.5 * (low + high) / width), width


def _stretches(segments: list[Segment], parameter: Parameter) -> Iterator[Span]:
    """Yields the spans of lam that must be resolved on the slice with these segments.

    The first holds all the segments. Each other one lies between two consecutive events on a
    segment, where an event is an end or a change of stability. Such a span is skipped if it is
    shorter than _LOCATED. Otherwise it is widened about its middle to at least the length _CHANCE
    |value| / (dvalue / dlam), where value is the parameter in its own units.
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
