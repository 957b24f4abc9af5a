"""Finds where the equations or their branches are crowded into a small part of a range.

Steps, samples and the tolerances of bifurcations are all fractions of a parameter's range, scaled
to [0, 1]. So they cannot resolve what takes up a millionth of it. A *focus* stretches the scale
there, which is then linear in asinh((value - centre) / width). The coefficients of the equations
may ask for one on any parameter, before anything is traced. The branches may ask for one on lam,
the scaled continuation parameter.

A *slice* is a line of the domain on which the other parameters are fixed. A *segment* is the part
of a branch between two folds on one slice. Its `extent` is its range of lam, and its `jumps` list
the values of lam at which its number of growing modes changes.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import Span
from hpcrom.continuation.segments import Segment
from hpcrom.study.domain import Array, Domain, Parameter
from hpcrom.study.features import features
from hpcrom.symbolic.expressions import Expression

Focus = tuple[float, ...]
"""A centre and a width, or several such in a row, in the parameter's units."""
_CROWDED = 2e-3
"""A stretch of lam shorter than this needs a focus. It is ten times the least distance between a
sample and a bifurcation."""
_LOCATED = 1e-8
"""The accuracy of a bifurcation's lam. Two that are closer may be the same."""
_CHANCE = 0.1
"""Two points may lie close by chance, as where a range is meant to end at a bifurcation. So the
stretch between them counts as no shorter than this share of the parameter's size there."""
_MAX_CENTRES = 8
"""Each centre takes its share of the scale, so with many more none would be wide enough."""
_TIE = 1.01
"""Features whose lengths are within this factor count as equally short."""


def coefficient_foci(domain: Domain, coefficients: Sequence[Expression]) -> dict[str, Focus]:
    """The focus, by name, of each parameter in which a coefficient has a crowded feature.

    While a feature is shorter than _CROWDED, the shortest gets a centre and a width of its own. A
    parameter that needs more than _MAX_CENTRES gets none, since its features are all over the
    range. One that has a focus is left as it is.
    """
    foci = {}
    for axis, parameter in enumerate(domain.parameters):
        if parameter.focus is None:
            spans = parameter.from_scaled(features(domain, coefficients, axis))
            if focus := _widening(parameter, spans):
                foci[parameter.name] = focus
    return foci


def _widening(parameter: Parameter, spans: Array) -> Focus:
    """The centres and widths with which none of these spans of values is crowded, if there are."""
    focus: Focus = ()
    for _ in range(_MAX_CENTRES + 1):
        scaled = parameter.to_scaled(spans)
        lengths = np.diff(scaled)
        if lengths.min(initial=1.0) >= _CROWDED:
            return focus
        # The two flanks of a bump tie, and round-off must not choose between them.
        shortest = np.argmax(lengths <= _TIE * lengths.min())
        focus += _focus_on(parameter, tuple(scaled[shortest]))
        parameter = replace(parameter, focus=focus)
    return ()


def needed_focus(diagram: BifurcationDiagram, parameter: Parameter) -> Focus | None:
    """The focus that the continuation parameter needs, or None if it needs none.

    It takes the shortest of the `_stretches` of each slice, from the steady branches only. A focus
    is needed if one span shorter than _CROWDED, but longer than a point, holds them all. There is
    none if it would make another stretch shorter still, or if the scale is logarithmic.
    """
    by_slice = defaultdict[int, list[Segment]](list)
    for name in diagram.families.get(None, []):
        for segment in diagram.branches[name]:
            by_slice[segment.slice_index].append(segment)
    if parameter.log or not by_slice:
        return None
    stretches = [list(_stretches(own, parameter)) for own in by_slice.values()]
    crowd = _hull([min(own, key=_length) for own in stretches])
    if not 0 < _length(crowd) < _CROWDED:
        return None
    focus = _focus_on(parameter, crowd)
    spans = np.array([span for own in stretches for span in own if _length(span) > 0])
    return None if len(spans) and _gain(parameter, focus, spans) < 1 else focus


def _focus_on(parameter: Parameter, span: Span) -> Focus:
    """The focus on a span of the parameter's present scale.

    The width is half the span in the parameter's units, rounded to a power of 2. The centre is the
    middle of the span, rounded to a multiple of the width.
    """
    low, high = parameter.from_scaled(np.array(span)).tolist()
    # Stored results are named by the focus, so it must not hold the partition's round-off.
    width = float(2 ** np.round(np.log2(0.5 * (high - low))))
    return width * round(0.5 * (low + high) / width), width


def _gain(parameter: Parameter, focus: Focus, spans: Array) -> float:
    """The shortest of these spans (count, 2) with the focus, over the shortest as they are now."""
    focused = replace(parameter, focus=focus).to_scaled(parameter.from_scaled(spans))
    return float(np.diff(focused).min() / np.diff(spans).min())


def _stretches(segments: list[Segment], parameter: Parameter) -> Iterator[Span]:
    """Yields the spans of lam that must be resolved on the slice with these segments.

    The first holds all the segments. Each other one lies between two consecutive events on a
    segment, where an event is an end or a change of stability. Such a span is skipped if it is
    shorter than _LOCATED. Otherwise it is widened about its middle to at least the length _CHANCE
    |value| / (dvalue / dlam), where value is the parameter in its own units. A *window* is no
    chance, and is not widened: the same number of modes grows on both sides of it.
    """
    yield _hull([segment.extent for segment in segments])
    for segment in segments:
        low, high = segment.extent
        inner = [lam for lam, _ in segment.jumps if low < lam < high]
        windows = _windows(segment)
        for first, last in pairwise([low, *inner, high]):
            middle = 0.5 * (first + last)
            least = _CHANCE * abs(parameter.from_scaled(middle)) / parameter.slope(middle)
            if (first, last) in windows:
                least = 0.0
            if last - first > _LOCATED:
                yield min(first, middle - 0.5 * least), max(last, middle + 0.5 * least)


def _windows(segment: Segment) -> set[Span]:
    """The spans between two jumps, of which the second undoes the first."""
    pairs = pairwise(segment.jumps)
    return {(first, last) for (first, opens), (last, closes) in pairs if opens + closes == 0}


def _hull(spans: list[Span]) -> Span:
    """The shortest span that holds them all."""
    return min(low for low, _ in spans), max(high for _, high in spans)


def _length(span: Span) -> float:
    return span[1] - span[0]
