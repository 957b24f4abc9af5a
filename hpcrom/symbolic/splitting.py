"""Separates a function into a sum of products, of which one factor holds the parameters alone:

    f(u, x; mu) = sum_q theta_q(mu) p_q(u, x) + g(u, x; mu).

Each p_q is a homogeneous polynomial of degree 0, 1 or 2 in the state u, so these terms have an
exact projection. The rest g is what cannot be written so, such as exp(u) or sin(mu x). Boundary
values and forces are the case with no state.

A product is expanded only if all of it is of that kind, or if one factor holds no state. So the
terms of u (1 - u) (u - a) stay together in the rest, where they cancel as they were written.
"""

from collections.abc import Collection

from hpcrom.symbolic.graph import UNIT, ZERO, Graph

Parts = dict[tuple[int, int], int]
"""From the node of theta_q and the degree of p_q, to the node of p_q."""
MAX_DEGREE = 2
REST = (-1, MAX_DEGREE + 1)
"""The key of g among the `Parts`."""
MAX_PRODUCTS = 64
"""A part that would have more terms than this stays in the rest."""

_FIXED = (UNIT, 0)
"""The key of the term that depends on neither the state nor the parameters."""


def split(graph: Graph, flux: int, states: Collection[str], parameters: Collection[str]) -> Parts:
    """Return the terms of the node `flux` that are not zero. Their nodes are added to the graph.

    The inputs that are neither `states` nor `parameters` are the x of the module's formula. The
    terms of each node are found from those of its operands.
    """
    found: dict[int, Parts] = {}
    for place in graph.needed([flux]):
        names = graph.names[place]
        operator, *operands = graph.nodes[place]
        parts: Parts | None
        if names.isdisjoint(states) and names.isdisjoint(parameters):
            parts = {_FIXED: place}
        elif operator == "name":
            parts = {(UNIT, 1): place} if operands[0] in states else {(place, 0): UNIT}
        else:
            parts = _combined(graph, operator, [found[i] for i in operands])
            single = parts is not None and len(parts) == 1 and REST not in parts
            if names <= set(parameters) and not single:
                # A function of the parameters is one coefficient, but for a number before it.
                parts = {(place, 0): UNIT} if graph.is_expression(place) else None
        if parts is None or len(parts) > MAX_PRODUCTS:
            parts = {REST: place}
        found[place] = parts
    return {key: part for key, part in found[flux].items() if part != ZERO}


def _combined(graph: Graph, operator: str, operands: list[Parts]) -> Parts | None:
    """Return the terms of an operation from those of its operands, or None if it is all rest."""
    if operator in ("+", "-", "negative"):
        return _termwise(graph, operator, operands)
    if operator == "where" and operands[0].keys() == {_FIXED}:
        return _termwise(graph, operator, operands[1:], operands[0][_FIXED])
    if operator == "*":
        return _product(graph, *operands)
    if operator == "/" and len(operands[1]) == 1 and _degree(operands[1]) == 0:
        (((theta, _), shape),) = operands[1].items()
        reciprocal = {(graph.apply("/", UNIT, theta), 0): graph.apply("/", UNIT, shape)}
        return _product(graph, operands[0], reciprocal)
    return None


def _termwise(graph: Graph, operator: str, operands: list[Parts], *leading: int) -> Parts:
    """Apply an operator that is linear in its `operands`, which follow its `leading` nodes."""
    keys = dict.fromkeys(key for parts in operands for key in parts)
    return {
        key: graph.apply(operator, *leading, *(parts.get(key, ZERO) for parts in operands))
        for key in keys
    }


def _product(graph: Graph, first: Parts, second: Parts) -> Parts | None:
    """Multiply out two sums, or return None if both hold the state and the degree exceeds 2."""
    lower, higher = sorted((first, second), key=_degree)
    if _degree(lower) > 0 and _degree(lower) + _degree(higher) > MAX_DEGREE:
        return None
    total: Parts = {}
    for (theta, degree), shape in lower.items():
        for other_key, other_shape in higher.items():
            part = graph.apply("*", shape, other_shape)
            if other_key == REST:
                key = REST
                part = graph.apply("*", theta, part)
            else:
                other_theta, other_degree = other_key
                key = (graph.apply("*", theta, other_theta), degree + other_degree)
            total[key] = graph.apply("+", total.get(key, ZERO), part)
    return total


def _degree(parts: Parts) -> int:
    """Return the highest degree in the state. That of a rest counts as 3."""
    return max(degree for _, degree in parts)
