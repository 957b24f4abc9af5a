"""Reads a study file, applies `--set` to it and checks it."""

import copy
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hpcrom._json import Json
from hpcrom.errors import InputError
from hpcrom.studies import builtin_studies
from hpcrom.study import tomltext
from hpcrom.study.checks import KeyedError, check_study
from hpcrom.study.schema import Study
from hpcrom.study.spelling import check_keys, fold, respell, respell_key
from hpcrom.study.text import excerpt, meant, read_text
from hpcrom.study.tomltext import DECIMAL_HINT, MAX_DEPTH, Key, parse_toml

MAX_BYTES = 2**20

_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")
_CAUSES = {
    "missing": "this is missing",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "list_type": "must be a list in brackets",
    "tuple_type": "must be a list in brackets",
}


def find_study(source: str | Path) -> Path:
    """The file that `source` names: a path, or a built-in study."""
    builtin = builtin_studies()
    with suppress(OSError):
        if Path(source).is_file():
            return Path(source)
    if str(source).lower() in builtin:
        return builtin[str(source).lower()]
    shown = excerpt(str(source), 200)
    raise InputError(f"'{shown}' is no file and no built-in study ({', '.join(builtin)})")


def load_study(source: str | Path, overrides: Sequence[str] = ()) -> Study:
    """The checked study, with the paths of its files made absolute.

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
    """The checked study of plain settings, after each override "KEY=VALUE" has been applied.

    The `source` is the file that the settings came from, or a word for their origin. It is named
    in errors, gives the study its default name, and file names are relative to its folder. The
    settings themselves are not changed.
    """
    path = Path(source)
    try:
        settings = respell(copy.deepcopy(settings))
        settings.setdefault("name", path.stem)
        for override in overrides:
            apply_override(settings, override)
        return study_from(settings, path.parent)
    except KeyedError as error:
        raise locate_error(path, overrides, error) from None


def study_from(settings: Json, folder: Path) -> Study:
    """The checked study of these settings, whose file names are relative to `folder`."""
    settings = respell(settings)
    check_keys(settings)  # First, since a misspelt key also leaves the right one missing.
    for name, section in settings.items():
        for key in ("file", "table") if isinstance(section, dict) else ():
            if not isinstance(section.get(key), str):
                continue
            # TOML reads the \f of "meshes\fine.msh" as a control character.
            if re.search(r"[\b\t\n\f\r]", section[key]):
                raise KeyedError((name, key), tomltext.BACKSLASH_HINT)
            section[key] = str((folder / section[key]).absolute())
    try:
        study = Study.model_validate(settings)
    except ValidationError as error:
        first = error.errors()[0]
        raise KeyedError(
            first["loc"], _cause(first["type"], first["msg"], first["input"])
        ) from None
    check_study(study)
    return study


def _cause(kind: str, message: str, value: Any) -> str:
    cause = _CAUSES.get(kind, message.removeprefix("Value error, "))
    cause = re.sub(r"^(Input|List|Tuple|Dictionary) should", "must", cause)
    cause = re.sub(r" after validation|, unable to .*", "", cause)
    if kind not in ("missing", "value_error") and isinstance(value, str | int | float):
        cause += f", not {excerpt(repr(value))}"
        if isinstance(value, str) and re.search(r"\d,\d", value):
            cause += f"; {DECIMAL_HINT}"
        elif kind in ("int_type", "float_type") and isinstance(value, str):
            cause += "; write it without quotes" * bool(_NUMBER.fullmatch(value))
    if kind == "too_long" and isinstance(value, list) and any(type(v) is int for v in value):
        cause += f"; if a comma marks decimals here, {DECIMAL_HINT}"
    return cause


def apply_override(settings: Json, override: str) -> None:
    """Set one "KEY=VALUE" in settings whose keys are spelt as in the schema."""
    try:
        (*sections, last), value = _parse_override(override)
        for depth, section in enumerate(sections):
            name = meant(section, settings)  # So `parameters.re` adds no parameter beside Re.
            if depth == 1 and sections[0] == "parameters" and isinstance(settings.get(name), list):
                settings[name] = {"range": settings[name]}
            settings = settings.setdefault(name, {})
            if not isinstance(settings, dict):
                raise InputError(f"'{section}' is not a table")
        settings[meant(last, settings)] = value
    except InputError as error:
        raise InputError(f"--set {excerpt(override, 80)}: {error}") from None


def _parse_override(override: str) -> tuple[list[str], Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    parts = [part.strip().strip("\"'") for part in key.split(".")]
    if not (all(parts) and equals):
        raise InputError("write KEY=VALUE, as in basis.size=12")
    if len(parts) > MAX_DEPTH or len(override) > MAX_BYTES:
        raise InputError(f"it may have {MAX_DEPTH} parts in its key and {MAX_BYTES} characters")
    try:
        value = parse_toml("value = " + text.replace("\n", " "))["value"]
    except InputError as error:
        if text.startswith(("[", "{")):
            raise InputError(str(error).removeprefix("line 1: ")) from None
        # A number that TOML refuses, such as .5, or a word or expression without its quotes.
        value = float(text) if _NUMBER.fullmatch(text) else text
    return respell_key(parts, value)


def locate_error(source: str | Path, overrides: Sequence[str], error: KeyedError) -> InputError:
    """The error with the file and line of its key, or with the `--set` that gave the key."""
    lines: dict[Key, int] = {}
    path = Path(source)
    with suppress(InputError):  # The file may have changed or gone since it was loaded.
        path = find_study(source)
        text = read_text(path, MAX_BYTES)
        parse_toml(text)
        lines = tomltext.key_lines(text)
    nearest = max(lines, key=lambda key: _likeness(key, error.key), default=())
    shared = _likeness(nearest, error.key)[0]
    place = f"{path}, line {lines[nearest]}" if shared else str(path)
    for override in reversed(overrides):
        key = tuple(part.strip(" \"'") for part in override.partition("=")[0].split("."))
        common = _likeness(key, error.key)[0]
        if common == len(key) or common > shared:
            place = f"--set {excerpt(override, 80)}"
            break
        if 0 < common == len(error.key):
            place += f", with --set {excerpt(override, 80)}"
    return InputError(f"{place}: {excerpt(str(error), 2000)}")


def _likeness(written: Key, key: Key) -> tuple[int, int]:
    """How many leading parts two keys share, and how many of these in the very same spelling."""
    shared = exact = 0
    for a, b in zip(written, key, strict=False):
        if fold(a) != fold(b):
            break
        shared, exact = shared + 1, exact + (a == b)
    return shared, exact
