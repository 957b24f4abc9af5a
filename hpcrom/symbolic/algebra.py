"""Until the callers have moved to the methods of `Expression`."""

from collections.abc import Collection

from hpcrom.symbolic.expressions import COORDINATES, Expression
from hpcrom.symbolic.parser import Tree


def substitute(tree: Tree, trees: dict[str, Tree]) -> Tree:
    return Expression(tree).substituted({k: Expression(t) for k, t in trees.items()}).tree


def product(a: Expression, b: Expression) -> Expression:
    return a * b


def separate(
    expression: Expression, spatial: Collection[str] = COORDINATES
) -> dict[Expression, Expression] | None:
    return expression.separated(spatial)
