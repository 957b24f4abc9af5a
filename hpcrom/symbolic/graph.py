"""Arithmetic as a graph: a list of nodes, each an operation on the results of earlier ones.

A node is ("number", value), ("name", text), or an operator followed by the places of its operands
in the list. A part that is used twice is held once, so derivatives stay short.

A `Graph` is under construction: it simplifies, substitutes and differentiates. A `Program` is a
finished part of one, which is evaluated and stored. Each graph numbers its own nodes, so nothing
depends on what another has seen.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np

from hpcrom.symbolic.operations import (
    BESSEL_RECURRENCES,
    NUMPY,
    PARTIALS,
    SPECIAL_FUNCTIONS,
    Operations,
)
from hpcrom.symbolic.parser import Tree, parse

Node = tuple[Any, ...]
ZERO = 0
"""The place of the number 0 in every graph."""
UNIT = 1
"""The place of the number 1 in every graph."""

_Step = tuple[int, Callable[..., Any], Callable[[list[Any]], Sequence[Any]]]
"""The slot of a result, its function, and what takes the operands from the list of values."""
_LEAVES = ("number", "name")
_MAX_EXPANDED_POWER = 8
"""A whole power up to this is written as products, which NumPy does many times faster."""
_PERTURBATION = 1e-9
"""A relative change that is far above round-off, and small enough to act linearly."""


class Graph:
    """Nodes under construction. Methods take and return their places, and equal nodes are one.

    Args:
        simplify: whether to work out operations on numbers, to drop terms such as 0 * a, and to
            expand small whole powers. Without it, arithmetic is kept exactly as it was written.

    Attributes:
        nodes: all nodes, each after its operands.
        names: for each node, the names of the inputs that it depends on.
    """

    def __init__(self, *, simplify: bool = True) -> None:
        self.nodes: list[Node] = []
        self.names: list[frozenset[str]] = []
        self._simplify = simplify
        self._places: dict[Node, int] = {}
        self.number(0.0)
        self.number(1.0)

    def number(self, value: float) -> int:
        return self._place(("number", float(value)), frozenset())

    def name(self, text: str) -> int:
        return self._place(("name", text), frozenset([text]))

    def apply(self, operator: str, *operands: int) -> int:
        """Return the node that applies an operator to these nodes, or a simpler equal one."""
        names = frozenset().union(*(self.names[i] for i in operands))
        if not self._simplify:
            return self._place((operator, *operands), names)
        if not names:
            values = [np.float64(self.nodes[i][1]) for i in operands]
            with np.errstate(all="ignore"):
                return self.number(NUMPY[operator](*values))
        if operator in ("+", "*"):
            operands = tuple(sorted(operands))
        simpler = self._simplified(operator, *operands)
        return self._place((operator, *operands), names) if simpler is None else simpler

    def sum(self, parts: Iterable[int]) -> int:
        total = ZERO
        for part in parts:
            total = self.apply("+", total, part)
        return total

    def operands(self, place: int) -> Node:
        """Return the places of a node's operands. A number or a name has none."""
        node = self.nodes[place]
        return () if node[0] in _LEAVES else node[1:]

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """Return these nodes and all that they depend on, each after its operands."""
        found: set[int] = set()
        waiting = list(outputs)
        while waiting:
            place = waiting.pop()
            if place not in found:
                found.add(place)
                waiting += self.operands(place)
        return sorted(found)

    def derivatives(self, outputs: Sequence[int], seeds: Mapping[str, int]) -> list[int]:
        """Return the directional derivative of each output f, sum_n (df/dn) seeds[n].

        This is differentiation in forward mode: each input n that `seeds` names changes at the
        rate of the node given there, and the other inputs are held fixed.
        """
        rates: dict[int, int] = {}
        for place in self.needed(outputs):
            operator, *operands = self.nodes[place]
            if self.names[place].isdisjoint(seeds):
                rates[place] = ZERO
            elif operator == "name":
                rates[place] = seeds[operands[0]]
            elif operator == "where":
                condition, if_true, if_false = operands
                rates[place] = self.apply("where", condition, rates[if_true], rates[if_false])
            else:
                rates[place] = self.sum(
                    self.apply("*", self._partial(operator, operands, k), rates[operand])
                    for k, operand in enumerate(operands)
                    if rates[operand] != ZERO
                )
        return [rates[place] for place in outputs]

    def substituted(self, outputs: Sequence[int], nodes: Mapping[str, int]) -> list[int]:
        """Return the outputs with each input that `nodes` names replaced by its node there."""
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

    def program(self, outputs: Sequence[int]) -> Program:
        """Return the program that computes these nodes, and holds no others than it needs."""
        renumbered = {old: new for new, old in enumerate(self.needed(outputs))}
        nodes = []
        for place in renumbered:
            operator, *rest = self.nodes[place]
            if operator not in _LEAVES:
                rest = [renumbered[operand] for operand in rest]
            nodes.append([operator, *rest])
        return Program(nodes, [renumbered[place] for place in outputs])

    def from_tree(self, tree: Tree, known: Mapping[str, int] = {}) -> int:
        """Add a syntax tree. A name stands for the node that is `known` by it, or for an input."""
        if tree[0] == "number":
            return self.number(tree[1])
        if tree[0] == "name":
            return known[tree[1]] if tree[1] in known else self.name(tree[1])
        return self.apply(tree[0], *(self.from_tree(part, known) for part in tree[1:]))

    def to_tree(self, place: int) -> Tree:
        """Return the syntax tree of a node. It repeats what is shared here: see `tree_size`."""
        trees: dict[int, Tree] = {}
        for i in self.needed([place]):
            operator, *operands = self.nodes[i]
            if operator in _LEAVES:
                trees[i] = self.nodes[i]
            else:
                trees[i] = (operator, *(trees[k] for k in operands))
        return trees[place]

    def tree_size(self, place: int) -> int:
        """Return the number of nodes in the syntax tree of a node."""
        sizes: dict[int, int] = {}
        for i in self.needed([place]):
            sizes[i] = 1 + sum(sizes[k] for k in self.operands(i))
        return sizes[place]

    def is_expression(self, place: int) -> bool:
        """Tell whether a node needs only the operators that a study's expressions may hold."""
        operators = {self.nodes[i][0] for i in self.needed([place])}
        return operators.isdisjoint(("where", *SPECIAL_FUNCTIONS))

    def _place(self, node: Node, names: frozenset[str]) -> int:
        """Return the place of a node, which is appended if it is new."""
        if node not in self._places:
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
            self.names.append(names)
        return self._places[node]

    def _simplified(self, operator: str, a: int, b: int = -1, c: int = -1) -> int | None:
        """Return a simpler node that equals operator(a, b, c), or None if there is none.

        The operands of a sum or a product are sorted, so that a 0 or a 1 comes first.
        """
        if (operator, a) in (("+", ZERO), ("*", UNIT)):
            return b
        if (operator, b) in (("-", ZERO), ("/", UNIT)):
            return a
        if (operator, a) in (("*", ZERO), ("/", ZERO)):
            return ZERO
        if operator == "/" and self.nodes[b] == ("number", 2.0) and self.nodes[a][0] == "+":
            first, second = self.operands(a)
            if first == second:  # As on the diagonal of a symmetric gradient.
                return first
        if operator == "where" and (b == c or not self.names[a]):
            return c if a == ZERO else b
        if operator == "*" and a == b:
            return self._square_of_root(a)
        if operator == "**" and not self.names[b]:
            exponent = self.nodes[b][1]
            if exponent in range(_MAX_EXPANDED_POWER + 1):
                power = UNIT
                for _ in range(int(exponent)):
                    power = self.apply("*", power, a)
                return power
        return None

    def _square_of_root(self, place: int) -> int | None:
        """Return c^2 a if this node is c sqrt(a), a if it is sqrt(a), and otherwise None.

        Laws in a norm, such as a shear rate, often square it. Without the root they cost less, and
        have derivatives where the norm is zero.
        """
        operator, *operands = self.nodes[place]
        if operator == "sqrt":
            return int(operands[0])
        if operator == "*" and any(self.nodes[factor][0] == "sqrt" for factor in operands):
            return self.apply("*", *(self.apply("*", factor, factor) for factor in operands))
        return None

    def _partial(self, operator: str, operands: list[int], k: int) -> int:
        """Return the partial derivative of an operation with respect to its k-th operand."""
        if operator in BESSEL_RECURRENCES:
            order, x = operands
            terms = []
            for sign, factor in zip("-+", BESSEL_RECURRENCES[operator], strict=True):
                neighbour = self.apply(operator, self.apply(sign, order, UNIT), x)
                terms.append(self.apply("*", self.number(factor), neighbour))
            return self.sum(terms)
        if operator not in PARTIALS:
            return ZERO
        known = dict(zip("ab", operands, strict=False))
        partial = PARTIALS[operator][k]
        if operator == "**" and k == 0:
            kind, exponent, *_ = self.nodes[operands[1]]
            if kind == "number" and exponent < 0:
                # This saves a second power, which is dear. Both forms are infinite at a = 0.
                partial = "b * a**b / a"
        return self.from_tree(parse(partial), known)


@dataclass(frozen=True)
class Program:
    """Finished nodes, and the places of the results among them. It is stored as JSON."""

    nodes: list[list[Any]]
    outputs: list[int]

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.nodes, self.outputs)  # The cached functions cannot be pickled.

    @cached_property
    def inputs(self) -> dict[str, int]:
        """The place of each input, by its name."""
        return {node[1]: place for place, node in enumerate(self.nodes) if node[0] == "name"}

    def __call__(
        self, inputs: Mapping[str, Any], operations: Operations | None = None
    ) -> list[Any]:
        """Return the value of each output, by default for numbers or arrays that broadcast.

        With NumPy's operations, a value is not finite where it is undefined, and nothing warns.
        """
        return self._run(
            self._numpy_steps if operations is None else self._steps(operations), inputs
        )

    def _run(self, steps: list[_Step], inputs: Mapping[str, Any]) -> list[Any]:
        values = self._numbers.copy()
        for name, place in self.inputs.items():
            values[place] = inputs[name]
        with np.errstate(all="ignore"):
            for slot, function, operands_in in steps:
                values[slot] = function(*operands_in(values))
        return [values[place] for place in self.outputs]

    def magnitudes(self, inputs: Mapping[str, Any]) -> list[Any]:
        """Return the round-off error of each output, divided by the machine's epsilon.

        It exceeds the output's size where terms cancel: for small x, log(1 + x) gets 1 and not x.
        It is estimated from two runs in which the result of every operation is perturbed a little.
        """
        first_run, second_run = (self._run(steps, inputs) for steps in self._perturbed_steps)
        runs = zip(self(inputs), first_run, second_run, strict=True)
        with np.errstate(all="ignore"):
            return [
                abs(exact) + np.maximum(abs(first - exact), abs(second - exact)) / _PERTURBATION
                for exact, first, second in runs
            ]

    def reopened(self) -> tuple[Graph, list[int]]:
        """Return a new graph that holds this program, and the places of the outputs in it."""
        graph = Graph()
        places: list[int] = []
        for operator, *rest in self.nodes:
            if operator in _LEAVES:
                places.append(graph.from_tree((operator, *rest)))
            else:
                places.append(graph.apply(operator, *(places[i] for i in rest)))
        return graph, [places[place] for place in self.outputs]

    @cached_property
    def _numbers(self) -> list[Any]:
        """The list of values before a run, in which only the numbers are filled in."""
        return [node[1] if node[0] == "number" else None for node in self.nodes]

    @cached_property
    def _numpy_steps(self) -> list[_Step]:
        return self._steps(NUMPY)

    @cached_property
    def _perturbed_steps(self) -> list[list[_Step]]:
        """The steps of two runs, in which each result is multiplied by its own factor near 1."""
        factors = (1 + _PERTURBATION * np.sin(k * k) for k in itertools.count(1))

        def perturbed(function: Callable[..., Any], factor: float) -> Callable[..., Any]:
            return lambda *operands: function(*operands) * factor

        steps = self._numpy_steps
        return [
            [(slot, perturbed(function, next(factors)), getter) for slot, function, getter in steps]
            for _ in range(2)
        ]

    def _steps(self, operations: Operations) -> list[_Step]:
        """Return the steps of a run, each of which fills one slot of the list of values.

        An intermediate result takes the slot of one that is not needed any more. That frees the
        older array, so a long program on large arrays works in the same few blocks of memory.
        """
        last_use: dict[int, int] = {}
        for place, (operator, *operands) in enumerate(self.nodes):
            if operator not in _LEAVES:
                last_use |= dict.fromkeys(operands, place)
        outputs = set(self.outputs)
        slots = list(range(len(self.nodes)))
        vacant: list[int] = []
        steps = []
        for place, (operator, *operands) in enumerate(self.nodes):
            if operator in _LEAVES:
                continue
            for operand in set(operands) - outputs:
                if last_use[operand] == place and self.nodes[operand][0] not in _LEAVES:
                    vacant.append(slots[operand])
            if vacant and place not in outputs:
                slots[place] = vacant.pop()
            getter = _getter([slots[operand] for operand in operands])
            steps.append((slots[place], operations[operator], getter))
        return steps


def _getter(places: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """Return a function that takes these items from a list, as a sequence even if there is one."""
    if len(places) == 1:
        return itemgetter(slice(places[0], places[0] + 1))
    return itemgetter(*places)
