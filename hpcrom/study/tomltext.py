"""Reads TOML as people type it, and finds the line of a key.

Only `tomllib` parses. A line that it refuses gets plain forms for what a word processor may have
put there, and is tried again. It keeps no line numbers, so the line of a key is found by asking it
how much of the text is needed for that key to appear.
"""

import bisect
import re
import tomllib
from typing import Any

from hpcrom._json import Json
from hpcrom.errors import InputError, excerpt
from hpcrom.study.spelling import fold

Key = tuple[str | int, ...]
"""The way to a value: the names of tables and keys, and the positions in lists."""

MAX_KEY_PARTS = 16
MAX_DIGITS = 100
DECIMAL_HINT = "write decimals with a point"
BACKSLASH_HINT = "write / in place of \\ in a file name"

_DOUBLE = '"\u201c\u201d\u201e\u00ab\u00bb'
_SINGLE = "'\u2018\u2019\u201a"
_STRING_OR_COMMENT = r""""(?:[^"\\]|\\.)*+"|'[^']*+'|#.*"""
_PLAIN_FORMS = re.compile(
    rf"(?P<kept>{_STRING_OR_COMMENT})"
    rf"|[{_DOUBLE}](?P<double>[^{_DOUBLE}]*+)[{_DOUBLE}]"
    rf"|[{_SINGLE}](?P<single>[^{_SINGLE}]*+)[{_SINGLE}]"
    r"|(?P<space>[^\S \t])"
    r"|(?P<minus>[\u2212\u2013])"
    r"|(?P<truth>=\s*+(?i:true|false)\b)"
)
"""What a word processor or a habit puts into TOML, and the strings in which it may stay."""
_LIMITS = {
    rf"(?:\.\s*+[\w-]++\s*+){{{MAX_KEY_PARTS}}}": f"a key may have {MAX_KEY_PARTS} parts",
    rf"(?:^|[=\[,])\s*+[-+]?\d\w{{{MAX_DIGITS}}}": f"a number may have {MAX_DIGITS} characters",
}
"""What would take `tomllib` quadratic time, or overflow a float."""
_HINTS = {
    r"\d,\d": DECIMAL_HINT,
    r"\\": BACKSLASH_HINT,
    r"^\s*(;|//|%)": "a comment starts with #",
    r"^\s*[\w.]+\s*:": "write key = value",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "a number needs digits on both sides of its point",
    r"""=[\s\[]*(?!true|false)[A-Za-z(]|=[^"']*[*/][^"']*$""": "text and expressions need quotes",
    r"^[^=]*[^\x00-\x7f]": "a name with other than ASCII letters needs quotes",
}
"""For a line that cannot be read, the advice of the first pattern that it holds."""
_INNERMOST_LIST = re.compile(r"\[[^\[\]{}]*+\]")
_TWO_INTEGERS = re.compile(r"(?<![\w.+-])([-+]?\d++),(\d++(?:[eE][-+]?\d++)?)(?![\w.])")
_CLOSINGS = ("", "]", "]]", "]}", "]]}", "]}}", "]]}}")
"""What may close the lists and inline tables that are still open at the end of a line."""


def parse_toml(text: str) -> Json:
    """Return the settings in a text. The message of an InputError starts with "line N: "."""
    return _read(text)[0]


def key_line(text: str, key: Key) -> tuple[int, int]:
    """Return the line of a key in a text that `parse_toml` accepts, and how many parts were found.

    If the text lacks the key, the line is that of the longest beginning of the key that it has.
    """
    settings, lines = _read(text)
    written = _as_written(settings, key)

    def has_key(count: int) -> bool:
        return _holds(_first_lines(lines, count), written)

    return bisect.bisect_left(range(len(lines)), True, key=has_key), len(written)


def _read(text: str) -> tuple[Json, list[str]]:
    """Return the settings in a text, and its lines as `tomllib` took them."""
    lines = text.split("\n")
    _check_limits(lines)
    while True:
        try:
            # With a last quote to find, tomllib blames an unclosed ' on its own line.
            settings = tomllib.loads("\n".join([*lines, "#'"]))
        except RecursionError:
            number = bisect.bisect_left(range(len(lines)), True, key=lambda n: _too_deep(lines[:n]))
            raise InputError(f"line {number}: its lists or tables are nested too deeply") from None
        except tomllib.TOMLDecodeError as error:
            cause, _, place = str(error).rpartition(" (at ")
            last = text.rstrip().count("\n") + 1
            found = re.match(r"line (\d+)", place)
            number = min(int(found[1]), last) if found else last
            plain = _PLAIN_FORMS.sub(_plain_form, lines[number - 1])
            if plain == lines[number - 1]:
                raise _explained(cause, plain.strip(), number) from None
            lines[number - 1] = plain
        else:
            _check_decimal_commas(lines)
            return settings, lines


def _plain_form(match: re.Match[str]) -> str:
    """Return what TOML has for a match of `_PLAIN_FORMS`."""
    kind = match.lastgroup or ""
    text = match[kind]
    forms = {
        "kept": text,
        "double": f'"{text}"',
        "single": f"'{text}'",
        "space": " ",
        "minus": "-",
        "truth": "= " + text[1:].strip().lower(),
    }
    return forms[kind]


def _explained(cause: str, line: str, number: int) -> InputError:
    """Return the error for a line that `tomllib` refuses for this cause, with a hint if any."""
    if re.match("Cannot (overwrite|declare)|Duplicate", cause):
        cause = "this is given twice"
    else:
        code = line[:200].partition("#")[0]
        hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, code)]
        cause = "; ".join([cause[:1].lower() + cause[1:], *hints[:1]])
    return InputError(f"line {number}: cannot read '{excerpt(line, 60)}': {cause}")


def _blanked(line: str) -> str:
    """Return a line with "_" in the place of each string and of its comment."""
    return re.sub(_STRING_OR_COMMENT, "_", line)


def _check_limits(lines: list[str]) -> None:
    """Refuse the first line that exceeds one of the `_LIMITS`."""
    for number, code in enumerate(map(_blanked, lines), 1):
        for pattern, limit in _LIMITS.items():
            if re.search(pattern, code):
                raise InputError(f"line {number}: {limit}")


def _too_deep(lines: list[str]) -> bool:
    """Tell whether these lines nest more deeply than `tomllib` can follow."""
    try:
        tomllib.loads("\n".join(lines))
    except (RecursionError, tomllib.TOMLDecodeError) as error:
        return isinstance(error, RecursionError)
    return False


def _check_decimal_commas(lines: list[str]) -> None:
    """Refuse a list such as [0, 2,5, 6], which is good TOML but hardly means four numbers.

    It is known by a comma between two integers that lacks the space which another comma has.
    """
    code = "\n".join(map(_blanked, lines))  # A formula may well hold max(1,2).
    for listed in _INNERMOST_LIST.finditer(code):
        pair = _TWO_INTEGERS.search(listed[0])
        if pair and re.search(r",\s", listed[0]):
            number = code.count("\n", 0, listed.start() + pair.start()) + 1
            raise InputError(
                f"line {number}: '{pair[0]}' may be one number or two; "
                f"write {pair[1]}.{pair[2]} or put a space after the comma"
            )


def _first_lines(lines: list[str], count: int) -> Json:
    """Return the settings in the first `count` lines, or in as few more as can be parsed."""
    for end in range(count, len(lines)):
        for closing in _CLOSINGS:
            try:
                return tomllib.loads("\n".join([*lines[:end], closing]))
            except tomllib.TOMLDecodeError:
                continue
    return tomllib.loads("\n".join(lines))


def _as_written(value: Any, key: Key) -> Key:
    """Return the longest beginning of a key that the settings have, in their own spelling."""
    if not key:
        return ()
    parts: list[Any] = []
    if isinstance(value, dict):
        parts = [name for name in value if fold(name) == fold(key[0])]
        parts.sort(key=lambda name: name != key[0])  # Of two equal ways, `max` takes the first.
    elif isinstance(value, list) and key[0] in range(len(value)):
        parts = [key[0]]
    return max(((part, *_as_written(value[part], key[1:])) for part in parts), key=len, default=())


def _holds(value: Any, key: Key) -> bool:
    """Tell whether the settings have this very key."""
    try:
        for part in key:
            value = value[part]
    except LookupError:
        return False
    return True
