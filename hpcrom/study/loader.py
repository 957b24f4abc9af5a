"""Reads a study file, applies `--set` to it, and says where each fault lies."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hpcrom._json import Json
from hpcrom.errors import InputError, KeyedError, excerpt
from hpcrom.studies import builtin_studies
from hpcrom.study.checks import check_study
from hpcrom.study.schema import Study
from hpcrom.study.section import UserInput
from hpcrom.study.spelling import SpellingError, UnknownKeyError, fold, respelt, spelt_as
from hpcrom.study.text import read_text
from hpcrom.study.tomltext import DECIMAL_HINT, MAX_KEY_PARTS, Key, key_line, parse_toml
from hpcrom.study.values import DISPLACEMENT

MAX_BYTES = 2**20

_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")
_CAUSES = {
    "missing": "this is missing",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "list_type": "must be a list in brackets",
    "tuple_type": "must be a list in brackets",
}
"""For some of pydantic's kinds of error, words that fit a TOML file."""
_TABLES_OF_NAMES = ("parameters", "materials", "boundary", "conserved", "outputs")
"""The sections in which the user chooses every key."""


def find_study(source: str | Path) -> Path:
    """Return the file that `source` names, which is a path or the name of a built-in study."""
    builtin = builtin_studies()
    with suppress(OSError):
        if Path(source).is_file():
            return Path(source)
    if str(source).lower() in builtin:
        return builtin[str(source).lower()]
    shown = excerpt(str(source), 200)
    raise InputError(f"'{shown}' is no file and no built-in study ({', '.join(builtin)})")


def load_study(source: str | Path, overrides: Sequence[str] = ()) -> Study:
    """Return the checked study of a file, with the paths of its own files made absolute.

    Each override is "KEY=VALUE", with a dotted key and a TOML value.
    """
    path = find_study(source)
    text = read_text(path, MAX_BYTES)
    try:
        settings = parse_toml(text)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    return study_with_overrides(settings, overrides, source=path)


def study_with_overrides(settings: Json, overrides: Sequence[str], *, source: str | Path) -> Study:
    """Return the checked study of plain settings, after each "KEY=VALUE" has been applied.

    The `source` is the file that the settings came from, or a word for their origin. It is named
    in errors, gives the study its default name, and file names are relative to its folder. The
    settings themselves are not changed.
    """
    path = Path(source)
    try:
        settings = {"name": path.stem} | _with_sections_respelt(settings)
        for override in overrides:
            settings = _overridden(settings, override)
        return study_from(settings, path.parent)
    except KeyedError as error:
        raise locate_error(path, overrides, error) from None


def study_from(settings: Json, folder: Path) -> Study:
    """Return the checked study of these settings, whose file names are relative to `folder`.

    A fault raises a KeyedError, which `locate_error` can give a file and a line.
    """
    settings = _with_sections_respelt(settings)
    parameters = settings.get("parameters")
    user = UserInput(
        folder,
        fluid=settings.get("fluid") is not None,
        parameters=tuple(parameters) if isinstance(parameters, dict) else (),
    )
    try:
        study = Study.model_validate(settings, context=user)
    except ValidationError as error:
        raise _first_fault(error) from None
    check_study(study)
    return study


def locate_error(source: str | Path, overrides: Sequence[str], error: KeyedError) -> InputError:
    """Return the error with the `--set` that gave its key, or else with the key's file and line.

    If the source is no TOML file, as for a script, it is named without a line.
    """
    place = str(source)
    parts_in_file = 0
    with suppress(InputError):  # The file may also have changed or gone since it was loaded.
        path = find_study(source)
        line, parts_in_file = key_line(read_text(path, MAX_BYTES), error.key)
        place = f"{path}, line {line}" if parts_in_file else str(path)
    for override in reversed(overrides):
        key = _key_of(override)
        shared = _shared_parts(key, error.key)
        if shared == len(key) or shared > parts_in_file:
            place = f"--set {excerpt(override, 80)}"
            break
        if 0 < shared == len(error.key):  # It changed a part of the table that is at fault.
            place += f", with --set {excerpt(override, 80)}"
    return InputError(f"{place}: {excerpt(str(error), 2000)}")


def _with_sections_respelt(settings: Json) -> Json:
    """Return a copy of the settings with the schema's spelling of the keys at the top."""
    try:
        return respelt(settings, Study.fixed_keys())
    except SpellingError as error:
        raise KeyedError((error.name,), str(error)) from None


def _overridden(settings: Json, override: str) -> Json:
    """Return a copy of the settings with one "KEY=VALUE" applied.

    A part of the key stands for an existing one of another spelling, so `parameters.re` adds no
    parameter beside Re.
    """
    try:
        *sections, last = _key_of(override)
        value = _value_of(override)
        table = result = dict(settings)
        for depth, section in enumerate(sections):
            name = spelt_as(section, table)
            inner = table.get(name, {})
            if depth == 1 and fold(sections[0]) == "parameters" and isinstance(inner, list):
                inner = {"range": inner}
            if not isinstance(inner, dict):
                raise InputError(f"'{section}' is not a table")
            table[name] = dict(inner)
            table = table[name]
        table[spelt_as(last, table)] = value
    except InputError as error:
        raise InputError(f"--set {excerpt(override, 80)}: {error}") from None
    return result


def _key_of(override: str) -> tuple[str, ...]:
    """Return the parts of the dotted key of "KEY=VALUE"."""
    return tuple(part.strip().strip("\"'") for part in override.partition("=")[0].split("."))


def _value_of(override: str) -> Any:
    """Check the form of "KEY=VALUE" and return its value. Text needs no quotes here."""
    key = _key_of(override)
    if "=" not in override or not all(key):
        raise InputError("write KEY=VALUE, as in basis.size=12")
    if len(key) > MAX_KEY_PARTS or len(override) > MAX_BYTES:
        raise InputError(f"it may have {MAX_KEY_PARTS} parts in its key and {MAX_BYTES} characters")
    text = override.partition("=")[2].strip()
    try:
        return parse_toml("value = " + text.replace("\n", " "))["value"]
    except InputError as error:
        if text.startswith(("[", "{")):
            raise InputError(str(error).removeprefix("line 1: ")) from None
        # It is a number that TOML refuses, such as .5, or a word or formula without its quotes.
        return float(text) if _NUMBER.fullmatch(text) else text


def _shared_parts(first: Key, second: Key) -> int:
    """Return how many leading parts two keys have in common, in any spelling."""
    shared = 0
    for a, b in zip(first, second, strict=False):
        if fold(a) != fold(b):
            break
        shared += 1
    return shared


def _first_fault(error: ValidationError) -> KeyedError:
    """Return the one of pydantic's findings that the user should mend first.

    A misplaced or misspelt key goes before all else, since it also leaves the right one missing.
    """
    faults = error.errors()
    for fault in faults:
        key = fault["loc"]
        raised = fault.get("ctx", {}).get("error")
        if isinstance(raised, UnknownKeyError):
            return KeyedError((*key, raised.name), raised.advice(_homes(raised.name)))
        if isinstance(raised, SpellingError):
            return KeyedError((*key, raised.name), str(raised))
        # A key such as `count = 3` under [outputs] was taken for the name of an output.
        is_name = len(key) > 1 and key[0] in _TABLES_OF_NAMES and key[2:] in ((), ("range",))
        if is_name and fault["type"] in ("model_type", "tuple_type") and _homes(str(key[1])):
            stray = UnknownKeyError(str(key[1]), ())
            return KeyedError(key[:2], stray.advice(_homes(stray.name)))
    first = faults[0]
    return KeyedError(first["loc"], _cause(first["type"], first["msg"], first["input"]))


def _homes(name: str) -> list[str]:
    """Return the places of a study where a key of this name may stand, in words."""
    if fold(name) in ("velocity", DISPLACEMENT):
        return ["in [boundary.NAME]"]
    return [place for key, place in Study.places() if key == fold(name)]


def _cause(kind: str, message: str, value: Any) -> str:
    """Reword pydantic's message for an error of this kind, and add the value and a hint."""
    cause = _CAUSES.get(kind, message.removeprefix("Value error, "))
    cause = re.sub(r"^(Input|List|Tuple|Dictionary) should", "must", cause)
    cause = re.sub(r" after validation|, unable to .*", "", cause)
    if kind in ("missing", "value_error"):
        return cause
    if isinstance(value, str | int | float):
        cause += f", not {excerpt(repr(value))}"
    if isinstance(value, str) and re.search(r"\d,\d", value):
        cause += f"; {DECIMAL_HINT}"
    elif isinstance(value, str) and kind in ("int_type", "float_type") and _NUMBER.fullmatch(value):
        cause += "; write it without quotes"
    elif isinstance(value, list) and kind == "too_long" and any(type(v) is int for v in value):
        cause += f"; if a comma marks decimals here, {DECIMAL_HINT}"
    return cause
