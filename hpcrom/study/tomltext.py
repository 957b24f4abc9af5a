"""TOML as people type it, and the line of each key, which `tomllib` does not keep."""

import re
import tomllib
from collections.abc import Iterator
from typing import NamedTuple

from hpcrom._json import Json
from hpcrom.errors import InputError
from hpcrom.study.text import excerpt

Key = tuple[str | int, ...]

MAX_DEPTH = 16
MAX_WORD = 100
DECIMAL_HINT = "write decimals with a point"
BACKSLASH_HINT = "write / in place of \\ in a file name"

_DOUBLE, _SINGLE = '"\u201c\u201d\u201e\u00ab\u00bb', "'\u2018\u2019\u201a"
_TOKEN = re.compile(
    r"(?P<space>[^\S\n]+|#[^\n]*)|(?P<sign>[\n\[\]{},=.])"
    r'|(?P<string>"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{3,5}|'
    r"'''[\s\S]*?'{3,5}"
    r"""|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
    rf"|(?P<curly>[{_DOUBLE}][^{_DOUBLE}\n]*+[{_DOUBLE}]|[{_SINGLE}][^{_SINGLE}\n]*+[{_SINGLE}])"
    rf"|(?P<word>[^\s\[\]{{}},=.#\\{_DOUBLE}{_SINGLE}]+)"
    r"|(?P<rest>[\s\S]+)"
)
_DASHES = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")
_HINTS = {
    r"\d,\d": DECIMAL_HINT,
    r"\\": BACKSLASH_HINT,
    r"^\s*(;|//|%)": "a comment starts with #",
    r"^\s*[\w.]+\s*:": "write key = value",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "a number needs digits on both sides of its point",
    r"""=[\s\[]*(?!true|false)[A-Za-z(]|=[^"']*[*/][^"']*$""": "text and expressions need quotes",
    r"^[^=]*[^\x00-\x7f]": "a name with other than ASCII letters needs quotes",
}


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def parse_toml(text: str) -> Json:
    """An error's message starts with "line N: "."""
    tokens = _tokens(text)
    _check_limits(tokens)
    try:
        settings = tomllib.loads("".join(token.text for token in tokens))
    except tomllib.TOMLDecodeError as error:
        raise _explained(str(error), text) from None
    _check_commas(tokens)
    return settings


def key_lines(text: str) -> dict[Key, int]:
    """The line of each table, key and list item of a text that `parse_toml` accepts."""
    lines: dict[Key, int] = {}
    stream = (token for token in _tokens(text) if token.kind != "space")
    table: Key = ()
    # For each open list or inline table: its key, and for a list the position reached.
    opened: list[tuple[Key, int | None]] = []
    key: Key | None = None
    for token in stream:
        if token.text in ("]", "}") and opened:
            key = opened.pop()[0]
        elif token.text == ",":
            parent, index = opened.pop()
            opened.append((parent, None if index is None else index + 1))
            key = None if index is None else (*parent, index + 1)
        elif token.text in ("\n", "]"):
            key = key if opened else None
        elif key is None and token.text == "[":
            table = _dotted(next(stream), stream)
            lines.setdefault(table, token.line)
        elif key is None:
            key = (*(opened[-1][0] if opened else table), *_dotted(token, stream))
            lines.setdefault(key, token.line)
        else:
            lines.setdefault(key, token.line)
            if token.text in ("[", "{"):
                opened.append((key, 0 if token.text == "[" else None))
                key = (*key, 0) if token.text == "[" else None
    return lines


def _dotted(token: _Token, stream: Iterator[_Token]) -> Key:
    parts = []
    while token.text not in ("=", "]"):
        if token.kind == "string":
            parts.append(tomllib.loads(f"key = {token.text}")["key"])
        elif token.kind == "word":
            parts.append(token.text)
        token = next(stream)
    return tuple(parts)


def _tokens(text: str) -> list[_Token]:
    """The pieces of the text, with what a word processor does to them undone."""
    tokens, line, previous = [], 1, ""
    for match in _TOKEN.finditer(text):
        kind, word = match.lastgroup or "", match[0]
        if kind == "space":
            word = " "
        elif kind == "curly":
            quote = '"' if word[0] in _DOUBLE else "'"
            kind, word = "string", quote + word[1:-1] + quote
        elif kind == "word":
            truth = previous == "=" and word.lower() in ("true", "false")
            word = word.lower() if truth else word.translate(_DASHES)
        tokens.append(_Token(kind, word, line))
        line += word.count("\n")
        previous = previous if kind == "space" else word
    return tokens


def _check_limits(tokens: list[_Token]) -> None:
    depth = dots = 0
    for kind, text, line in tokens:
        if kind == "sign":
            depth = max(0, depth + (text in "[{") - (text in "]}"))
            dots = dots + 1 if text == "." else 0
        if max(depth, dots) > MAX_DEPTH:
            raise InputError(f"line {line}: lists, tables and keys may nest {MAX_DEPTH} deep")
        if kind == "word" and len(text) > MAX_WORD:
            raise InputError(f"line {line}: a key or number may have {MAX_WORD} characters")


def _check_commas(tokens: list[_Token]) -> None:
    """Refuse a list such as [0, 2,5, 6], which is good TOML but hardly means four numbers."""
    commas: list[list[int]] = []
    for i, token in enumerate(tokens):
        if token.text in ("[", "{"):
            commas.append([])
        elif token.text == ",":
            commas[-1].append(i)
        elif token.text in ("]", "}"):
            own = commas.pop()
            if any(tokens[j + 1].text in (" ", "\n") for j in own):
                for j in own:
                    before, left, _, right, *after = (t.text for t in tokens[j - 2 : j + 3])
                    pair = re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", f"{left},{right}")
                    if pair and "." not in (before, *after):
                        raise InputError(
                            f"line {tokens[j].line}: '{pair[0]}' may be one number or two; "
                            f"write {left}.{right} or put a space after the comma"
                        )


def _explained(message: str, text: str) -> InputError:
    cause, _, place = message.rpartition(" (at ")
    lines = text.rstrip().split("\n")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    code = line[:200].partition("#")[0]
    if re.match("Cannot (overwrite|declare)|Duplicate", cause):
        cause = "this is given twice"
    else:
        hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, code)]
        cause = "; ".join([cause[:1].lower() + cause[1:], *hints[:1]])
    return InputError(f"line {number}: cannot read '{excerpt(line, 60)}': {cause}")
