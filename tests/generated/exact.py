"""What follows from a problem's exact states: its critical points, and which states connect."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

SCAN_STEPS = 500
"""Along a line. Two critical points within one step are missed if they undo each other."""

BISECTED = 1e-9
"""The length, in the unit box, to which a critical point is bracketed."""

SAME = 1e-7
"""Critical points nearer to each other than this part of the span count as one."""

GRID_NODES = {1: 401, 2: 61, 3: 19}
"""Along each axis, by the number of parameters."""


@dataclass(frozen=True)
class CriticalPoint:
    """`involved` has a pair (point, sheets) for each state that ends there or changes stability."""

    value: float
    involved: list[tuple[dict[str, float], tuple[str, ...]]]


def critical_points(problem, parameter, others, margin=0.0, also_at=()):
    """Where the number of states changes along one parameter, or a state's growing modes do.

    `others` has the values of the other parameters. The line reaches beyond each end of the
    range by `margin` times the parameter's span. The scan takes in the values `also_at`.
    """

    def point_at(x):
        return others | {parameter.name: float(parameter.value(x))}

    def sample(x):
        states = problem.states(point_at(x))
        return x, {state.sheets: state.growing_modes for state in states}

    def bisect(left, right):
        x_left, modes_left = left
        x_right, modes_right = right
        # The names are left out, since a cusp's lone state changes its name with no bifurcation.
        if list(modes_left.values()) == list(modes_right.values()):
            return []
        if x_right - x_left > BISECTED:
            middle = sample((x_left + x_right) / 2)
            return bisect(left, middle) + bisect(middle, right)
        involved = [(point_at(x_left), s) for s, _ in modes_left.items() - modes_right.items()]
        involved += [(point_at(x_right), s) for s, _ in modes_right.items() - modes_left.items()]
        return [CriticalPoint(float(parameter.value(x_left)), involved)]

    first = parameter.coordinate(parameter.low - margin * parameter.span(parameter.low))
    last = parameter.coordinate(parameter.high + margin * parameter.span(parameter.high))
    more = [parameter.coordinate(value) for value in also_at]
    samples = [sample(x) for x in np.union1d(np.linspace(first, last, SCAN_STEPS + 1), more)]
    points = []
    for left, right in pairwise(samples):
        for found in bisect(left, right):
            # A sample that falls exactly on a critical point has a change on each side.
            if points and found.value - points[-1].value < SAME * parameter.span(found.value):
                points[-1].involved.extend(found.involved)
            else:
                points.append(found)
    return points


def components(problem, states):
    """A label for each pair (point, sheets). Equal labels mean that the states are connected.

    The solution set over the box is taken as a graph, whose nodes are the states on a grid and at
    the given points. A state is joined to the one on its sheet at each neighbouring point, and to
    those on the sheets that it meets on the way there. Gaps finer than the grid are not seen.
    """
    count = GRID_NODES[len(problem.parameters)]
    ticks = [np.linspace(0, p.coordinate(p.high), count) for p in problem.parameters]
    grid = list(product(*ticks))
    given = [tuple(problem.coordinates(point)) for point, _ in states]
    extra = list(dict.fromkeys(given))

    spacing = 1 / (count - 1)
    tree = KDTree(grid)
    steps = [(grid[i], grid[j]) for i, j in tree.query_pairs(1.05 * spacing)]
    for place in extra:
        steps += [(place, grid[j]) for j in tree.query_ball_point(place, 1.5 * spacing)]

    coefficients = {}
    nodes = {}
    graph = DisjointSet()
    for place in grid + extra:
        coefficients[place] = [factor.coefficients(place) for factor in problem.factors]
        pairs = zip(problem.factors, coefficients[place], strict=True)
        names = [factor.form.sheets(*values) for factor, values in pairs]
        nodes[place] = [(place, sheets) for sheets in product(*names)]
        for node in nodes[place]:
            graph.add(node)

    for here, there in steps:
        ends = zip(problem.factors, coefficients[here], coefficients[there], strict=True)
        junctions = [factor.form.junctions(start, end) for factor, start, end in ends]
        first_nodes = {}
        for node in nodes[here] + nodes[there]:
            merged = tuple(map(merged_sheet, node[1], junctions))
            graph.merge(node, first_nodes.setdefault(merged, node))

    return [graph[place, sheets] for place, (_, sheets) in zip(given, states, strict=True)]


def merged_sheet(sheet, junctions):
    """One name for all the sheets of a factor that meet on a step."""
    met = {sheet}
    for junction in junctions:
        if sheet in junction:
            met |= junction
    return min(met)
