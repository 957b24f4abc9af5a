"""A formula in the parameters and coordinates, such as a coefficient or a boundary value.

An `Expression` is known by its syntax tree, which is how it is compared and stored. All that is
computed from it, be it a value, a derivative or a sum of products, is computed on a graph.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np

from hpcrom.errors import InputError
from hpcrom.symbolic.graph import UNIT, Graph, Program
from hpcrom.symbolic.operations import (
    POINTWISE,
    Operations,
    PointFunction,
    array_operations,
    as_function,
)
from hpcrom.symbolic.parser import Tree, check_size, parse
from hpcrom.symbolic.splitting import REST, split

COORDINATES = ("x", "y", "z")


@dataclass(frozen=True)
class Expression:
    """A formula. Two are equal if they were written alike, so a * b is not b * a."""

    tree: Tree

    @classmethod
    def parse(cls, source: str | float) -> Expression:
        """Return the expression of a text or a number. A faulty text raises an InputError."""
        return cls(parse(source) if isinstance(source, str) else ("number", float(source)))

    @classmethod
    def variable(cls, name: str) -> Expression:
        """Return the expression that is one name, even one that no text could hold."""
        return cls(("name", name))

    def to_stored(self) -> Tree:
        return self.tree

    @classmethod
    def from_stored(cls, nested: list[Any]) -> Expression:
        """Return the expression whose tree went through JSON, which made lists of its tuples."""

        def to_tuples(node: list[Any]) -> Tree:
            return tuple(to_tuples(part) if isinstance(part, list) else part for part in node)

        return cls(to_tuples(nested))

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.tree,)  # The cached functions cannot be sent between ranks.

    @cached_property
    def program(self) -> Program:
        """The formula exactly as it was written, as a program with one output."""
        graph = Graph(simplify=False)
        return graph.program([graph.from_tree(self.tree)])

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(self.program.inputs)

    @property
    def is_zero(self) -> bool:
        """Whether it is a constant, and that is 0."""
        return not self.names and self({}) == 0

    def __call__(self, values: Mapping[str, Any], operations: Operations | None = None) -> Any:
        """Evaluate it, by default on numbers or arrays. It is not finite where it is undefined."""
        return self.program(values, operations)[0]

    @cached_property
    def scalar(self) -> PointFunction:
        """The formula as a function of one point, with no overhead for an online query to notice.

        That function raises an ArithmeticError or a ValueError where the formula is undefined.
        """
        return as_function(self({name: itemgetter(name) for name in self.names}, POINTWISE))

    def holds(self, points: Any, slack: float) -> Any:
        """Tell which points (..., d) obey it, as a rule on the coordinates such as x == 0.

        Numbers within `slack` count as equal. The rule is false where it is undefined.
        """
        truth = self(position(points), array_operations(slack))
        return np.abs(np.broadcast_to(truth, points.shape[:-1])) > 0

    def derivative(self, name: str) -> Program:
        """Return a program whose one output is the partial derivative with respect to `name`."""
        if name not in self._derivatives:
            graph, outputs = self.program.reopened()
            self._derivatives[name] = graph.program(graph.derivatives(outputs, {name: UNIT}))
        return self._derivatives[name]

    def substituted(self, values: Mapping[str, Expression | float]) -> Expression:
        """Return the formula with these expressions or numbers in the place of their names."""
        graph = Graph(simplify=False)
        known = {name: graph.from_tree(_tree_of(value)) for name, value in values.items()}
        return Expression(graph.to_tree(graph.from_tree(self.tree, known)))

    def separated(
        self, spatial: Collection[str] = COORDINATES
    ) -> dict[Expression, Expression] | None:
        """Write f(mu, x) as sum_q theta_q(mu) f_q(x), and return a map from each theta_q to f_q.

        The x are the `spatial` names, and mu all others. The result is None if there is no such
        sum, as for sin(U y), or only a very long one, or if a constant part is undefined.
        """
        parameters = self.names.difference(spatial)
        if not parameters:
            return {} if self.is_zero else {ONE: self}
        graph, (whole,) = self.program.reopened()
        parts = split(graph, whole, (), parameters)
        if REST in parts:
            return None
        pairs = [(theta, shape) for (theta, _), shape in parts.items()]
        if not all(_can_be_written(graph, factor) for pair in pairs for factor in pair):
            return None
        return {
            Expression(graph.to_tree(theta)): Expression(graph.to_tree(shape))
            for theta, shape in pairs
        }

    def __add__(self, other: Expression) -> Expression:
        return Expression(("+", self.tree, other.tree))

    def __mul__(self, other: Expression) -> Expression:
        """A factor 1 is dropped, so that terms with equal coefficients can be collected."""
        if self == ONE:
            return other
        if other == ONE:
            return self
        return Expression(("*", self.tree, other.tree))

    def __truediv__(self, other: Expression) -> Expression:
        return Expression(("/", self.tree, other.tree))

    @cached_property
    def _derivatives(self) -> dict[str, Program]:
        return {}


ONE = Expression.parse(1.0)


def position(points: Any) -> dict[str, Any]:
    """Return the coordinates of points (..., d) by name. Those beyond the d-th are 0."""
    return dict(zip(COORDINATES, [*np.moveaxis(points, -1, 0), 0.0, 0.0], strict=False))


def _tree_of(value: Expression | float) -> Tree:
    return value.tree if isinstance(value, Expression) else ("number", value)


def _can_be_written(graph: Graph, place: int) -> bool:
    """Tell whether a node's numbers are finite, and its tree is no larger than a text's may be."""
    nodes = (graph.nodes[i] for i in graph.needed([place]))
    if not all(math.isfinite(node[1]) for node in nodes if node[0] == "number"):
        return False
    try:
        check_size(graph.to_tree(place))  # Powers of powers grow exponentially.
    except InputError:
        return False
    return True
