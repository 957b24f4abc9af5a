"""Splits a flux into the parts that have an exact projection, and the rest:

    f(u, x; mu) = sum_q theta_q(mu) p_q(u, x) + g(u, x; mu),

where each p_q is a polynomial of degree 2 or less in the state. A product is expanded only if all
of it is of that kind, or if one factor holds no state: the terms of u (1 - u) (u - a) stay
together.
"""

from collections.abc import Collection

from hpcrom.symbolic.algebra import MAX_PRODUCTS
from hpcrom.symbolic.graph import UNIT, ZERO, Graph

Parts = dict[tuple[int, int], int]
"""From the node of a coefficient and a degree, to the node of what that multiplies."""
REST = (-1, 3)
"""The key of g."""


def split(graph: Graph, flux: int, states: Collection[str], parameters: Collection[str]) -> Parts:
    found: dict[int, Parts] = {}
    for place in graph.needed([flux]):
        names, (operator, *operands) = graph.names[place], graph.nodes[place]
        parts: Parts | None
        if names.isdisjoint(states) and names.isdisjoint(parameters):
            parts = {(UNIT, 0): place}
        elif operator == "name":
            parts = {(UNIT, 1): place} if operands[0] in states else {(place, 0): UNIT}
        else:
            parts = _combined(graph, operator, [found[i] for i in operands])
            # A function of the parameters is one coefficient, but for a number before it.
            if names <= set(parameters) and (parts is None or len(parts) > 1 or REST in parts):
                parts = {(place, 0): UNIT} if graph.is_expression(place) else None
        found[place] = {REST: place} if parts is None or len(parts) > MAX_PRODUCTS else parts
    return {key: part for key, part in found[flux].items() if part != ZERO}


def _combined(graph: Graph, operator: str, operands: list[Parts]) -> Parts | None:
    """None if nothing of it is exact."""
    if operator in ("+", "-", "negative", "where"):
        condition = []
        if operator == "where":
            if operands[0].keys() != {(UNIT, 0)}:
                return None
            condition, operands = [operands[0][UNIT, 0]], operands[1:]
        return {
            key: graph.apply(operator, *condition, *(parts.get(key, ZERO) for parts in operands))
            for key in dict.fromkeys(key for parts in operands for key in parts)
        }
    if operator == "/" and len(operands[1]) == 1 and _degree(operands[1]) == 0:
        (((theta, _), shape),) = operands[1].items()
        inverse = {(graph.apply("/", UNIT, theta), 0): graph.apply("/", UNIT, shape)}
        return _product(graph, operands[0], inverse)
    return _product(graph, *operands) if operator == "*" else None


def _product(graph: Graph, first: Parts, second: Parts) -> Parts | None:
    first, second = sorted((first, second), key=_degree)
    if _degree(first) and _degree(first) + _degree(second) > 2:
        return None
    total: Parts = {}
    for (theta, degree), shape in first.items():
        for key, other in second.items():
            part = graph.apply("*", shape, other)
            if key == REST:
                part = graph.apply("*", theta, part)
            else:
                key = graph.apply("*", theta, key[0]), degree + key[1]
            total[key] = graph.apply("+", total.get(key, ZERO), part)
    return total


def _degree(parts: Parts) -> int:
    return max(degree for _, degree in parts)
