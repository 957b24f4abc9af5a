"""Symbolic work on expressions: derivatives, and the split into parameters times space."""

from collections.abc import Collection
from functools import lru_cache, reduce

from hpcrom.errors import InputError
from hpcrom.symbolic.expressions import COORDINATES, Expression, names_in
from hpcrom.symbolic.parser import Tree, check_size, parse

MAX_PRODUCTS = 64
_ZERO: Tree = ("number", 0.0)
_ONE: Tree = ("number", 1.0)

# The partial derivatives of each operation, in its operands a and b.
PARTIALS = {
    "+": ("1", "1"),
    "-": ("1", "-1"),
    "*": ("b", "a"),
    "/": ("1 / b", "-a / b**2"),
    "**": ("b * a**(b - 1)", "a**b * log(a)"),
    "negative": ("-1",),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1 / cos(a)**2",),
    "asin": ("1 / sqrt(1 - a**2)",),
    "acos": ("-1 / sqrt(1 - a**2)",),
    "atan": ("1 / (1 + a**2)",),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("1 - tanh(a)**2",),
    "exp": ("exp(a)",),
    "log": ("1 / a",),
    "sqrt": ("0.5 / sqrt(a)",),
    "abs": ("sign(a)",),
    "min": ("a <= b", "a > b"),
    "max": ("a >= b", "a < b"),
    "atan2": ("b / (a**2 + b**2)", "-a / (a**2 + b**2)"),
}


@lru_cache(maxsize=4096)
def derivative(expression: Expression, name: str) -> Expression:
    """The derivative with respect to `name`. Steps (comparisons, sign) count as flat."""
    return Expression(_derivative(expression.tree, name))


def _derivative(tree: Tree, name: str) -> Tree:
    if tree[0] == "name":
        return _ONE if tree[1] == name else _ZERO
    operands = dict(zip("ab", tree[1:], strict=False))
    parts = [
        _times(substitute(parse(partial), operands), _derivative(operand, name))
        for partial, operand in zip(PARTIALS.get(tree[0], ()), tree[1:], strict=False)
        if name in names_in(operand)
    ]
    return reduce(lambda a, b: ("+", a, b), parts) if parts else _ZERO


def substitute(tree: Tree, trees: dict[str, Tree]) -> Tree:
    """With these trees in the place of their names."""
    if tree[0] in ("name", "number"):
        return trees.get(tree[1], tree) if tree[0] == "name" else tree
    return (tree[0], *(substitute(part, trees) for part in tree[1:]))


def product(a: Expression, b: Expression) -> Expression:
    return Expression(_times(a.tree, b.tree))


def _times(a: Tree, b: Tree) -> Tree:
    return b if a == _ONE else a if b == _ONE else ("*", a, b)


class _InseparableError(Exception):
    pass


def separate(
    expression: Expression, spatial: Collection[str] = COORDINATES
) -> dict[Expression, Expression] | None:
    """Write f(mu, x) as a sum of products: maps each factor in mu to its factor in x.

    None if there is no such sum, as for sin(U y), or only a very long one.
    """
    if expression.is_zero:
        return {}
    try:
        products = _separate(expression.tree, frozenset(spatial))
    except (_InseparableError, InputError):
        return None
    return {Expression(a): Expression(b) for a, b in products.items()}


def _separate(tree: Tree, spatial: frozenset[str]) -> dict[Tree, Tree]:
    names = names_in(tree)
    if names <= spatial:
        return {_ONE: tree}
    if names.isdisjoint(spatial):
        return {tree: _ONE}
    sign, parts = tree[0], [_separate(part, spatial) for part in tree[1:]]
    if sign in ("-", "negative"):
        parts[-1] = {mu: ("negative", x) for mu, x in parts[-1].items()}
    if sign in ("+", "-", "negative"):
        return _collect([product for part in parts for product in part.items()])
    if sign == "*":
        return _multiply(parts[0], parts[1])
    if sign == "/" and len(parts[1]) == 1:
        ((mu, x),) = parts[1].items()
        return _multiply(parts[0], {_ONE if mu == _ONE else ("/", _ONE, mu): ("/", _ONE, x)})
    if sign == "**" and tree[2][0] == "number" and tree[2][1] in range(1, 9):
        return reduce(_multiply, [parts[0]] * int(tree[2][1]))
    raise _InseparableError


def _multiply(left: dict[Tree, Tree], right: dict[Tree, Tree]) -> dict[Tree, Tree]:
    return _collect(
        [(_times(a, b), _times(x, y)) for a, x in left.items() for b, y in right.items()]
    )


def _collect(products: list[tuple[Tree, Tree]]) -> dict[Tree, Tree]:
    if len(products) > MAX_PRODUCTS:
        raise _InseparableError
    total: dict[Tree, Tree] = {}
    for mu, x in products:
        check_size(("*", mu, x))  # Powers of powers grow exponentially, and so would hashing them.
        total[mu] = ("+", total[mu], x) if mu in total else x
    return total
