"""Reads the text of a formula into a syntax tree. Nothing here is ever passed to `eval`.

A tree is ("number", value), ("name", text) or (operator, *operands). The grammar and the
precedence are Python's, except that a power may also be written with ^.
"""

import math
import re
from typing import Any

from hpcrom.errors import InputError, excerpt

Tree = tuple[Any, ...]

MAX_LENGTH = 2000
MAX_DEPTH = 100
MAX_NODES = 10_000
CONSTANTS = {"pi": math.pi}
FUNCTIONS = {
    **dict.fromkeys(["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"], 1),
    **dict.fromkeys(["exp", "log", "sqrt", "abs", "sign"], 1),
    **dict.fromkeys(["min", "max", "atan2"], 2),
}
"""The number of arguments of each function."""
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
RESERVED = {*CONSTANTS, *FUNCTIONS, "and", "or", "not"}

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
"""The levels of precedence. A higher one binds more tightly."""
_PRECEDENCE = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(COMPARISONS, _COMPARISON),
    "+": _SUM,
    "-": _SUM,
    "*": _PRODUCT,
    "/": _PRODUCT,
    "**": _POWER,
}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|"
    r"(?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)*)|(?P<sign>\*\*|[<>=!]=|[-+*/^()<>,])|(?P<other>\S)"
)
_END = ""
"""The text of the token that follows the last."""
_HINTS = {
    ",": "write decimals with a point",
    "=": "compare with ==",
    "&": "write 'and'",
    "|": "write 'or'",
}
_SUPERSCRIPT = re.compile("[\u00b2\u00b3]+")
# Minus sign, en dash, times, middle dot, and superscript 2 and 3.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7\u00b7\u00b2\u00b3", "--**23")


def parse(text: str) -> Tree:
    """Return the syntax tree of a text, or raise an InputError that says what is wrong with it."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression may have {MAX_LENGTH} characters, not {len(text)}")
    try:
        parser = _Parser(text)
        tree = parser.expression(above=0, depth=0)
        parser.expect(_END)
        check_size(tree)  # A chain a < b < c holds b twice, so nested chains double.
    except InputError as error:
        shown = excerpt(" ".join(text.split()), 60)
        raise InputError(f"cannot read '{shown}': {error}") from None
    return tree


def check_size(tree: Tree) -> None:
    """Refuse a tree that is too large or too deep to walk.

    A shared subtree counts each time that it occurs, but the check itself takes bounded time.
    """
    level = [tree]
    size = 0
    for _ in range(MAX_DEPTH):
        size += len(level)
        if size > MAX_NODES:
            raise InputError(f"written out, it has more than {MAX_NODES} operations")
        level = [child for node in level for child in node[1:] if isinstance(child, tuple)]
        if not level:
            return
    raise InputError(f"it is nested more than {MAX_DEPTH} deep")


class _Parser:
    """Parses by precedence climbing. Each method consumes the tokens of what it returns."""

    def __init__(self, text: str) -> None:
        self.text = text
        plain = _SUPERSCRIPT.sub(r"**\g<0>", text).translate(_TYPOGRAPHY)
        self.tokens = [
            (match.lastgroup, "**" if match.group() == "^" else match.group())
            for match in _TOKEN.finditer(plain)
        ]
        self.tokens.append(("end", _END))
        self.position = 0

    @property
    def ahead(self) -> str:
        """The text of the next token."""
        return self.tokens[self.position][1]

    def unexpected(self) -> InputError:
        """Return the error for a next token that cannot stand here."""
        if self.ahead == _END:
            return InputError("it ends too soon")
        hint = f" ({_HINTS[self.ahead]})" if self.ahead in _HINTS else ""
        return InputError(f"unexpected '{excerpt(self.ahead)}'{hint}")

    def expect(self, sign: str) -> None:
        if self.ahead != sign:
            raise self.unexpected()
        self.position += 1

    def expression(self, above: int, depth: int) -> Tree:
        """Read operands for as long as the operators between them have a precedence `above` this.

        A chain of comparisons, a < b < c, becomes a < b and b < c.
        """
        if depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} deep")
        tree = self.operand(depth + 1)
        last_compared = None
        while _PRECEDENCE.get(self.ahead, 0) > above:
            sign = self.ahead
            self.position += 1
            # A power binds to the right, and takes a signed exponent.
            right = self.expression(_PRODUCT if sign == "**" else _PRECEDENCE[sign], depth + 1)
            if sign in COMPARISONS and last_compared is not None:
                tree = ("and", tree, (sign, last_compared, right))
            else:
                tree = (sign, tree, right)
            last_compared = right if sign in COMPARISONS else None
        return tree

    def operand(self, depth: int) -> Tree:
        """Read a number, a name, a call, a bracket, or a sign or `not` with what it governs."""
        kind, word = self.tokens[self.position]
        if kind not in ("number", "name") and word not in ("(", "-", "+"):
            raise self.unexpected()
        self.position += 1
        if kind == "number":
            if not math.isfinite(float(word)):
                raise InputError(f"{word} is too large")
            return ("number", float(word))
        if word == "(":
            tree = self.expression(0, depth)
            self.expect(")")
            return tree
        if word in ("-", "+"):
            tree = self.expression(_SIGN, depth)
            return ("negative", tree) if word == "-" else tree
        if word == "not":
            return ("not", self.expression(_NOT, depth))
        if self.ahead == "(":
            return self.call(word, depth)
        if word in CONSTANTS:
            return ("number", CONSTANTS[word])
        if word in RESERVED:
            raise InputError(f"'{word}' lacks its operands")
        return ("name", word)

    def call(self, word: str, depth: int) -> Tree:
        """Read the arguments of the function `word`, whose letter case does not count."""
        name = word.lower()
        if name not in FUNCTIONS:
            raise InputError(f"unknown function '{word}'; there are: {', '.join(FUNCTIONS)}")
        self.expect("(")
        operands = [self.expression(0, depth)]
        while self.ahead == ",":
            self.position += 1
            operands.append(self.expression(0, depth))
        self.expect(")")
        count = FUNCTIONS[name]
        if len(operands) != count:
            hint = f" ({_HINTS[',']})" if re.search(r"\d,\d", self.text) else ""
            raise InputError(f"{name} takes {count} argument(s), not {len(operands)}{hint}")
        return (name, *operands)
