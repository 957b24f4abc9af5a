"""Finds where the coefficients of the equations vary fast with one parameter, however narrowly.

A *coefficient* is a function of the parameters alone, and a *part* is any of its subexpressions.
Each part is resolved against its own size, so neither an offset nor a large trend hides a bump. It
is judged by interval bounds, so no bump can lie unseen between two samples.

Places are scaled to [0, 1], along the parameter `axis`. `fixed` has the scaled values of the other
parameters, in their order. If it is None they range over the whole box, and what is resolved is the
upper and the lower bound of each part over them. A spot in the box then shows on every axis. A
ridge that runs obliquely across the box does not, but it shows on each line that crosses it.

Results are cached, and their arrays are read-only. Nothing here is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcrom.study.domain import Array, Domain, Mask
from hpcrom.symbolic.expressions import Expression
from hpcrom.symbolic.graph import Graph, Program
from hpcrom.symbolic.intervals import Interval, enclosures

ROUND_OFF = 1e-12
"""A change below this share of a coefficient's size is round-off."""
_FIRST_CELLS = 32
"""The even grid that is refined. It resolves a low power of the parameter as it is."""
_VARIATION = 0.125
"""A part is resolved in a cell if it varies there by at most this share of its largest size."""
_PIECES = 4
"""A cell is cut into so many. No cell stays more than so many times as long as its neighbour."""
_FINEST = 8 * np.finfo(float).eps
"""A cell this short is round-off. A part that it does not resolve has a jump or a pole there."""
_MAX_UNRESOLVED = 1024
"""A part that is unresolved in more cells oscillates or is noise, and has no feature to single out.
It is left at that."""
_FEATURE = 0.5
"""Across a feature, a part changes by this share of its range."""
_SUMS = ("+", "-", "negative")
"""These operations are resolved if their operands are."""
_CACHED = 1024
"""So many lines are remembered, which is more than a run has slices."""


def resolving_grid(
    domain: Domain,
    coefficients: Sequence[Expression],
    axis: int,
    fixed: Sequence[float] | None = None,
) -> Array:
    """Sorted places from 0 to 1, between each two of which every coefficient is well resolved.

    No part varies there by more than _VARIATION of its largest size, except across a jump or a
    pole, which is enclosed to round-off. The cells grow geometrically away from a feature.
    """
    return _survey(domain, tuple(coefficients), axis, _hashable(domain, fixed)).grid


def features(
    domain: Domain,
    coefficients: Sequence[Expression],
    axis: int,
    fixed: Sequence[float] | None = None,
) -> Array:
    """The spans across which the coefficients change, as rows (first place, last place).

    A feature is a shortest span over which a term or a factor of a coefficient changes by _FEATURE
    of its range, such as a flank of a bump. A jump has no width and is none, but the span between
    two jumps is one. A term that is unbounded has no range, and so no features.
    """
    return _survey(domain, tuple(coefficients), axis, _hashable(domain, fixed)).features


@dataclass(frozen=True)
class _Survey:
    grid: Array
    features: Array


def _hashable(domain: Domain, fixed: Sequence[float] | None) -> tuple[float, ...] | None:
    """`fixed` as a key of the cache. With one parameter, the line is the whole box."""
    return None if fixed is None or len(domain) == 1 else tuple(map(float, fixed))


@lru_cache(maxsize=_CACHED)
def _survey(
    domain: Domain, coefficients: tuple[Expression, ...], axis: int, fixed: tuple[float, ...] | None
) -> _Survey:
    """Cut the cells of an even grid until all parts are resolved, and read off the features."""
    parameter = domain.parameters[axis]
    graph = Graph(simplify=False)
    varying = [each for each in coefficients if parameter.name in each.names]
    program = graph.program([graph.from_tree(each.tree) for each in varying])
    judged = np.array([node[0] not in ("name", *_SUMS) for node in program.nodes], bool)
    others = _other_parameters(domain, axis, fixed)

    grid = np.linspace(0, 1, _FIRST_CELLS + 1)
    while True:
        values = parameter.from_scaled(grid)
        at_edges, in_cells = enclosures(program, parameter.name, values, others)
        unresolved = _unresolved(at_edges, in_cells) & judged[:, None]
        unresolved[unresolved.sum(axis=1) > _MAX_UNRESOLVED] = False
        widths = np.diff(grid)
        cut = (unresolved.any(axis=0) | _beside_short_cell(widths)) & (widths > _FINEST)
        if not cut.any():
            break
        added = grid[:-1][cut, None] + np.outer(widths[cut], np.arange(1, _PIECES) / _PIECES)
        grid = np.union1d(grid, added)

    spans: list[Array] = [np.empty((0, 2))]
    for part in _terms_and_factors(program):
        if np.isfinite([in_cells.low[part], in_cells.high[part]]).all():
            spans += [_shortest_changes(grid, bound[part]) for bound in at_edges]
    found = _without_jumps(np.unique(np.vstack(spans), axis=0))
    grid.flags.writeable = False
    found.flags.writeable = False
    return _Survey(grid, found)


def _other_parameters(
    domain: Domain, axis: int, fixed: tuple[float, ...] | None
) -> dict[str, Interval]:
    """The interval of each parameter but `axis`: its whole range, or its fixed value."""
    others = [parameter for k, parameter in enumerate(domain.parameters) if k != axis]
    ends = [(0.0, 1.0)] * len(others) if fixed is None else [(place, place) for place in fixed]
    return {
        parameter.name: Interval(*parameter.from_scaled(np.array(pair)))
        for parameter, pair in zip(others, ends, strict=True)
    }


def _unresolved(at_edges: Interval, in_cells: Interval) -> Mask:
    """Whether each part may vary by too much in each cell, as a mask (parts, cells).

    The variation is how far a bound over the cell goes beyond the same bound at one of its edges.
    """
    sizes = np.abs(np.hstack(at_edges))
    largest = sizes.max(axis=1, where=np.isfinite(sizes), initial=0.0, keepdims=True)
    # What has underflowed is zero, whatever digits it has left.
    allowed = np.maximum(_VARIATION * largest, np.finfo(float).tiny)
    with np.errstate(all="ignore"):
        rise = in_cells.high - np.minimum(at_edges.high[:, :-1], at_edges.high[:, 1:])
        fall = np.maximum(at_edges.low[:, :-1], at_edges.low[:, 1:]) - in_cells.low
    return np.asarray(np.fmax(rise, fall) > allowed)


def _beside_short_cell(widths: Array) -> Mask:
    """Whether each cell is more than _PIECES times as long as a neighbour."""
    padded = np.pad(widths, 1, mode="edge")
    return np.asarray(widths > _PIECES * np.minimum(padded[:-2], padded[2:]))


def _terms_and_factors(program: Program) -> list[int]:
    """The parts in which an output is linear: itself, its terms, factors and numerators, and so on.

    A change in any other part need not show. So exp(a) is steepest where 1 / (1 + exp(a)) is flat.
    """
    found = set(program.outputs)
    for place in reversed(range(len(program.nodes))):
        operator, *operands = program.nodes[place]
        if place in found and operator in (*_SUMS, "*"):
            found.update(operands)
        elif place in found and operator == "/":
            found.add(operands[0])
    return sorted(found)


def _shortest_changes(grid: Array, values: Array) -> Array:
    """The spans, as rows, over which the values change by _FEATURE of their range.

    Two levels lie that far apart, about the middle of the range. A span leads from a crossing of
    one to the next crossing of the other. Values that vary only by round-off have none.
    """
    if not np.isfinite(values).all() or np.ptp(values) <= ROUND_OFF * np.abs(values).max():
        return np.empty((0, 2))
    shares = (values - values.min()) / np.ptp(values)
    lower, upper = (_crossings(grid, shares - 0.5 * (1 + side * _FEATURE)) for side in (-1, 1))
    places = np.concatenate([lower, upper])
    order = np.argsort(places, kind="stable")
    changes = np.flatnonzero(np.diff(order < len(lower)))
    return np.column_stack([places[order[changes]], places[order[changes + 1]]])


def _crossings(grid: Array, values: Array) -> Array:
    """The places at which the linear interpolant of the values changes its sign."""
    k = np.flatnonzero(np.diff(values > 0))
    return np.asarray(grid[k] + (grid[k + 1] - grid[k]) * values[k] / (values[k] - values[k + 1]))


def _without_jumps(spans: Array) -> Array:
    """Put the spans between successive jumps in the place of the jumps. `spans` must be sorted."""
    is_jump = spans[:, 1] - spans[:, 0] <= _FINEST
    jumps = spans[is_jump]
    between = np.column_stack([jumps[:-1, 1], jumps[1:, 0]])
    # A jump that lies on an edge of the grid may show in the cells on both sides.
    apart = between[:, 1] - between[:, 0] > 2 * _FINEST
    return np.vstack([spans[~is_jump], between[apart]])
