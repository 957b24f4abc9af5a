"""Reads arithmetic into a tree. Nothing here is ever passed to `eval`.

A tree is ("number", value), ("name", text) or (operator, *operands).
"""

import math
import re
from typing import Any

from hpcrom.errors import InputError
from hpcrom.study.text import excerpt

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
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
BINDING = {
    **{"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "**": 8},
    **dict.fromkeys(COMPARISONS, 4),
}
RESERVED = {*CONSTANTS, *FUNCTIONS, "and", "or", "not"}

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|"
    r"(?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)*)|(?P<sign>\*\*|[<>=!]=|[-+*/^()<>,])|(?P<other>\S)"
)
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
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression may have {MAX_LENGTH} characters, not {len(text)}")
    return _Parser(text).whole()


def check_size(tree: Tree) -> None:
    """Refuse a tree too large to evaluate. Shared subtrees count each time, in bounded time."""
    level, size = [tree], 0
    for _ in range(MAX_DEPTH):
        size += len(level)
        if size > MAX_NODES:
            raise InputError(f"written out, it has more than {MAX_NODES} operations")
        level = [child for node in level for child in node[1:] if isinstance(child, tuple)]
        if not level:
            return
    raise InputError(f"it is nested more than {MAX_DEPTH} deep")


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        plain = _SUPERSCRIPT.sub(r"**\g<0>", text).translate(_TYPOGRAPHY)
        self.tokens = [
            (match.lastgroup, "**" if match.group() == "^" else match.group())
            for match in _TOKEN.finditer(plain)
        ]
        self.tokens.append(("end", ""))
        self.position = 0

    def error(self, cause: str) -> InputError:
        return InputError(f"cannot read '{excerpt(' '.join(self.text.split()), 60)}': {cause}")

    def unexpected(self) -> InputError:
        if not self.ahead:
            return self.error("it ends too soon")
        hint = f" ({_HINTS[self.ahead]})" if self.ahead in _HINTS else ""
        return self.error(f"unexpected '{excerpt(self.ahead)}'{hint}")

    @property
    def ahead(self) -> str:
        return self.tokens[self.position][1]

    def expect(self, sign: str) -> None:
        if self.ahead != sign:
            raise self.unexpected()
        self.position += 1

    def whole(self) -> Tree:
        tree = self.expression(0, 0)
        self.expect("")
        try:
            check_size(tree)  # A chain a < b < c holds b twice, so nested chains double.
        except InputError as error:
            raise self.error(str(error)) from None
        return tree

    def expression(self, floor: int, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise self.error(f"it is nested more than {MAX_DEPTH} deep")
        tree = self.operand(depth + 1)
        compared = None
        while BINDING.get(self.ahead, 0) > floor:
            sign = self.ahead
            self.position += 1
            # A power binds to the right, and takes a signed exponent.
            right = self.expression(6 if sign == "**" else BINDING[sign], depth + 1)
            if sign in COMPARISONS and compared is not None:
                tree = ("and", tree, (sign, compared, right))
            else:
                tree = (sign, tree, right)
            compared = right if sign in COMPARISONS else None
        return tree

    def operand(self, depth: int) -> Tree:
        kind, word = self.tokens[self.position]
        if kind not in ("number", "name") and word not in ("(", "-", "+"):
            raise self.unexpected()
        self.position += 1
        if kind == "number":
            if not math.isfinite(float(word)):
                raise self.error(f"{word} is too large")
            return ("number", float(word))
        if word == "(":
            tree = self.expression(0, depth)
            self.expect(")")
            return tree
        if word in ("-", "+"):
            tree = self.expression(7, depth)
            return ("negative", tree) if word == "-" else tree
        if word == "not":
            return ("not", self.expression(3, depth))
        if self.ahead == "(":
            return self.call(word.lower() if word.lower() in FUNCTIONS else word, depth)
        if word in CONSTANTS:
            return ("number", CONSTANTS[word])
        if word in RESERVED:
            raise self.error(f"'{word}' lacks its operands")
        return ("name", word)

    def call(self, name: str, depth: int) -> Tree:
        if name not in FUNCTIONS:
            raise self.error(f"unknown function '{name}'; there are: {', '.join(FUNCTIONS)}")
        self.expect("(")
        operands = [self.expression(0, depth)]
        while self.ahead == ",":
            self.position += 1
            operands.append(self.expression(0, depth))
        self.expect(")")
        if len(operands) != FUNCTIONS[name]:
            hint = f" ({_HINTS[',']})" if re.search(r"\d,\d", self.text) else ""
            count = FUNCTIONS[name]
            raise self.error(f"{name} takes {count} argument(s), not {len(operands)}{hint}")
        return (name, *operands)
