"""Which spellings of a key count as the same, and the advice for a key that is none of them."""

import difflib
from collections.abc import Collection, Sequence

from hpcrom._json import Json
from hpcrom.errors import InputError

_SIMILAR = 0.55
"""The least likeness, by difflib, at which a key is suggested."""
_VERY_SIMILAR = 0.75
"""The same, if what was written is a key of another table."""
_ONE_LETTER_OFF = 0.9
"""The least likeness of a key and that key with a letter more or less."""


class SpellingError(InputError):
    """The key `name` cannot stand in its table. The loader adds where that table is."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(cause)
        self.name = name


class UnknownKeyError(SpellingError):
    """The key `name` is none of the `known` ones of its table."""

    def __init__(self, name: str, known: Collection[str]) -> None:
        super().__init__(name, "unknown key")
        self.known = known

    def advice(self, homes: Sequence[str]) -> str:
        """Return the message, given the places where a key of this name may stand."""
        likeness = _VERY_SIMILAR if homes else _SIMILAR
        advice = []
        if homes:
            advice.append(f"it belongs {' or '.join(homes)}")
        for nearest in difflib.get_close_matches(fold(self.name), self.known, 1, likeness):
            advice.append(f"did you mean '{nearest}'?")
        if not advice:
            advice.append(f"the keys here are: {', '.join(self.known)}")
        return "; ".join(["unknown key", *advice])


def fold(word: str | int) -> str:
    """Return a key or a choice in lower case, with underscores for its hyphens and spaces."""
    return str(word).strip().casefold().replace("-", "_").replace(" ", "_")


def spelt_as(word: str, known: Collection[str]) -> str:
    """Return the one known word that is another spelling of `word`, or else `word` itself."""
    alike = [other for other in known if fold(other) == fold(word)]
    return alike[0] if len(alike) == 1 else word


def one_letter_off(word: str, known: Collection[str]) -> str | None:
    """Return the known word that `word` misses by a letter, as orbit does orbits, or None."""
    nearest = difflib.get_close_matches(fold(word), known, 1, _ONE_LETTER_OFF)
    return nearest[0] if nearest and nearest[0] != fold(word) else None


def respelt(table: Json, keys: Collection[str]) -> Json:
    """Return a copy of a table in which each of these keys has its proper spelling.

    Tables that were written under two spellings, such as [Boundary.a] and [boundary.b], are merged.
    """
    result: Json = {}
    for written, value in table.items():
        _merge(result, spelt_as(written, keys), value)
    return result


def _merge(table: Json, name: str, value: object) -> None:
    """Add a value to a table. The tables within it are copied, and never changed."""
    if name not in table:
        table[name] = value
    elif isinstance(value, dict) and isinstance(table[name], dict):
        table[name] = dict(table[name])
        for inner, item in value.items():
            try:
                _merge(table[name], inner, item)
            except SpellingError as error:
                raise SpellingError(name, f"'{inner}' in it is given twice") from error
    else:
        raise SpellingError(name, "this is given twice, in different spellings")
