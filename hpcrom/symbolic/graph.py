"""Arithmetic as data: a list of operations, each on the results of earlier ones.

A node is ("number", value), ("name", text), or an operator with the places of its operands. The
operators are those of an expression, and where(c, a, b), erf and Bessel's functions. Unlike a tree,
such a list holds a shared part once, so that its derivatives stay short.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np

from hpcrom.symbolic.algebra import PARTIALS
from hpcrom.symbolic.expressions import Operations, array_operations
from hpcrom.symbolic.parser import Tree, parse

Node = tuple[Any, ...]
ZERO, UNIT = 0, 1
"""The places of these numbers in every graph."""

_LEAVES = ("number", "name")
_MULTIPLIED = 8
"""A whole power up to this is written as products, which NumPy does many times faster."""
_JITTER = 1e-9
"""Far above round-off, and small enough to act linearly."""
# The small numbers keep 0 * infinity out of the derivatives of |u| u and u^p at u = 0.
_PARTIALS = PARTIALS | {
    "**": ("b * a**(b - 1)", "a**b * log(a + 1e-300)"),
    "sqrt": ("0.5 / sqrt(a + 1e-120)",),
    "erf": ("2 / sqrt(pi) * exp(-a**2)",),
}
# The derivative of each is the sum of those of orders n - 1 and n + 1, with these factors.
_BESSEL = {"jv": (0.5, -0.5), "yv": (0.5, -0.5), "iv": (0.5, 0.5), "kv": (-0.5, -0.5)}


_OWN = ("where", "erf", *_BESSEL)


def _special(name: str) -> Callable[..., Any]:
    def function(*operands: Any) -> Any:
        from scipy import special  # Slow to import, and few equations need it.

        return getattr(special, name)(*operands)

    return function


NUMPY: Operations = {
    **array_operations(),
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "**": np.power, "where": np.where},
    **{name: _special(name) for name in ("erf", *_BESSEL)},
}


class Graph:
    """Nodes under construction, known by their places. Equal ones are one, and numbers are folded.

    Attributes:
        names: for each node, the inputs that it depends on.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.names: list[frozenset[str]] = []
        self._places: dict[Node, int] = {}
        self.number(0.0)
        self.number(1.0)

    def number(self, value: float) -> int:
        return self._place(("number", float(value)), frozenset())

    def name(self, text: str) -> int:
        return self._place(("name", text), frozenset([text]))

    def apply(self, operator: str, *operands: int) -> int:
        names = frozenset().union(*(self.names[i] for i in operands))
        if not names:
            with np.errstate(all="ignore"):
                values = (np.float64(self.nodes[i][1]) for i in operands)
                return self.number(NUMPY[operator](*values))
        if operator in ("+", "*"):
            operands = tuple(sorted(operands))
        shorter = self._shortcut(operator, *operands)
        return self._place((operator, *operands), names) if shorter is None else shorter

    def sum(self, parts: Iterable[int]) -> int:
        total = ZERO
        for part in parts:
            total = self.apply("+", total, part)
        return total

    def from_tree(self, tree: Tree, known: Mapping[str, int] = {}) -> int:
        """A name stands for the node that is `known` by it, or else for an input."""
        if tree[0] == "number":
            return self.number(tree[1])
        if tree[0] == "name":
            return known[tree[1]] if tree[1] in known else self.name(tree[1])
        return self.apply(tree[0], *(self.from_tree(part, known) for part in tree[1:]))

    def to_tree(self, place: int) -> Tree:
        node = self.nodes[place]
        return node if node[0] in _LEAVES else (node[0], *map(self.to_tree, node[1:]))

    def is_expression(self, place: int) -> bool:
        """Whether its tree has only the operators of a study's expressions."""
        return not any(self.nodes[i][0] in _OWN for i in self.needed([place]))

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """The places of all that goes into these nodes, rising."""
        found, waiting = set[int](), list(outputs)
        while waiting:
            if (place := waiting.pop()) not in found:
                found.add(place)
                waiting += self.nodes[place][1:] if self.nodes[place][0] not in _LEAVES else []
        return sorted(found)

    def derivatives(self, outputs: Sequence[int], seeds: Mapping[str, int]) -> list[int]:
        """In forward mode: each input in `seeds` changes at the rate of its node there."""
        rates: dict[int, int] = {}
        for place in self.needed(outputs):
            operator, *operands = self.nodes[place]
            if self.names[place].isdisjoint(seeds):
                rates[place] = ZERO
            elif operator == "name":
                rates[place] = seeds[operands[0]]
            elif operator == "where":
                rates[place] = self.apply("where", operands[0], *(rates[i] for i in operands[1:]))
            else:
                rates[place] = self.sum(
                    self.apply("*", self._partial(operator, operands, k), rates[i])
                    for k, i in enumerate(operands)
                    if rates[i] != ZERO
                )
        return [rates[place] for place in outputs]

    def substituted(self, outputs: Sequence[int], nodes: Mapping[str, int]) -> list[int]:
        """With these nodes in the place of some inputs."""
        moved: dict[int, int] = {}
        for place in self.needed(outputs):
            operator, *operands = self.nodes[place]
            if self.names[place].isdisjoint(nodes):
                moved[place] = place
            elif operator == "name":
                moved[place] = nodes[operands[0]]
            else:
                moved[place] = self.apply(operator, *(moved[i] for i in operands))
        return [moved[place] for place in outputs]

    def tree_size(self, place: int) -> int:
        """The number of nodes of `to_tree`, which repeats what is shared here."""
        sizes: dict[int, int] = {}
        for i in self.needed([place]):
            operator, *operands = self.nodes[i]
            sizes[i] = 1 if operator in _LEAVES else 1 + sum(sizes[k] for k in operands)
        return sizes[place]

    def program(self, outputs: Sequence[int]) -> Program:
        places = {old: new for new, old in enumerate(self.needed(outputs))}
        nodes = (self.nodes[place] for place in places)
        moved = [n if n[0] in _LEAVES else (n[0], *(places[i] for i in n[1:])) for n in nodes]
        return Program([list(node) for node in moved], [places[place] for place in outputs])

    def _place(self, node: Node, names: frozenset[str]) -> int:
        if node not in self._places:
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
            self.names.append(names)
        return self._places[node]

    def _shortcut(self, operator: str, a: int, b: int = -1, c: int = -1) -> int | None:
        if (operator, a) in (("+", ZERO), ("*", UNIT)):
            return b
        if (operator, b) in (("-", ZERO), ("/", UNIT)):
            return a
        if (operator, a) in (("*", ZERO), ("/", ZERO)):
            return ZERO
        if operator == "where" and (b == c or not self.names[a]):
            return c if a == ZERO else b
        if operator == "**" and not self.names[b] and self.nodes[b][1] in range(_MULTIPLIED + 1):
            power = UNIT
            for _ in range(int(self.nodes[b][1])):
                power = self.apply("*", power, a)
            return power
        return None

    def _partial(self, operator: str, operands: list[int], k: int) -> int:
        """The derivative in the k-th operand. Steps count as flat."""
        if operator in _BESSEL:
            order, x = operands
            beside = (self.apply(operator, self.apply(sign, order, UNIT), x) for sign in "-+")
            pairs = zip(_BESSEL[operator], beside, strict=True)
            return self.sum(self.apply("*", self.number(factor), f) for factor, f in pairs)
        if operator not in _PARTIALS:
            return ZERO
        known = dict(zip("ab", operands, strict=False))
        return self.from_tree(parse(_PARTIALS[operator][k]), known)


@dataclass(frozen=True)
class Program:
    """Finished nodes, and the places of the results. It is stored as JSON."""

    nodes: list[list[Any]]
    outputs: list[int]

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.nodes, self.outputs)  # Without the cached functions.

    @cached_property
    def inputs(self) -> dict[str, int]:
        return {node[1]: place for place, node in enumerate(self.nodes) if node[0] == "name"}

    def __call__(
        self, inputs: Mapping[str, Any], operations: Operations | None = None
    ) -> list[Any]:
        """On numbers or arrays that broadcast. A result is not finite where it is undefined."""
        values = self._numbers.copy()
        for name, place in self.inputs.items():
            values[place] = inputs[name]
        steps = self._numpy_steps if operations is None else self._steps(operations)
        with np.errstate(all="ignore"):
            for place, function, operands in steps:
                values[place] = function(*operands(values))
        return [values[place] for place in self.outputs]

    def magnitudes(self, inputs: Mapping[str, Any]) -> list[Any]:
        """The round-off of each result, over the machine's epsilon; log(1 + x) has 1, not x.

        It is what the results do when that of every operation is changed a little, twice.
        """
        changes = (_JITTER * np.sin(k * k) for k in itertools.count(1))

        def jittered(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda *operands: function(*operands) * (1 + next(changes))

        rough = {name: jittered(function) for name, function in NUMPY.items()}
        runs = zip(self(inputs), self(inputs, rough), self(inputs, rough), strict=True)
        with np.errstate(all="ignore"):
            return [abs(y) + np.maximum(abs(a - y), abs(b - y)) / _JITTER for y, a, b in runs]

    def reopened(self) -> tuple[Graph, list[int]]:
        """A graph to go on from, and the outputs in it."""
        graph, places = Graph(), list[int]()
        for operator, *rest in self.nodes:
            if operator in _LEAVES:
                places.append(graph.from_tree((operator, *rest)))
            else:
                places.append(graph.apply(operator, *(places[i] for i in rest)))
        return graph, [places[place] for place in self.outputs]

    @cached_property
    def _numbers(self) -> list[Any]:
        return [node[1] if node[0] == "number" else None for node in self.nodes]

    @cached_property
    def _numpy_steps(self) -> list[tuple[int, Any, Any]]:
        return self._steps(NUMPY)

    def _steps(self, operations: Operations) -> list[tuple[int, Any, Any]]:
        """Each place with its function, and with what takes its operands from the values."""
        steps = []
        for place, (operator, *operands) in enumerate(self.nodes):
            if operator not in _LEAVES:
                taken = operands if len(operands) > 1 else [slice(operands[0], operands[0] + 1)]
                steps.append((place, operations[operator], itemgetter(*taken)))
        return steps
