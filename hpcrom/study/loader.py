"""Reads a study file, applies `--set` to it and checks it."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hpcrom.errors import InputError
from hpcrom.studies import builtin_studies
from hpcrom.study.checks import KeyedError, check_study
from hpcrom.study.schema import Study


def find_study(source: str | Path) -> Path:
    """The file that `source` names: a path, or a built-in study."""
    builtin = builtin_studies()
    if Path(source).is_file():
        return Path(source)
    if str(source) in builtin:
        return builtin[str(source)]
    raise InputError(f"'{source}' is no file and no built-in study ({', '.join(builtin)})")


def load_study(source: str | Path, overrides: Sequence[str] = ()) -> Study:
    """The checked study, with the paths of its files made absolute.

    Each override is "KEY=VALUE", with a dotted key and a TOML value.
    """
    path = find_study(source)
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
    settings.setdefault("name", path.stem)
    for override in overrides:
        apply_override(settings, override)
    try:
        return study_from(settings, path.parent)
    except KeyedError as error:
        raise InputError(f"{path}: {error}") from None


def study_from(settings: dict[str, Any], folder: Path) -> Study:
    """The checked study of these settings, whose file names are relative to `folder`."""
    for section in settings.values():
        if isinstance(section, dict) and isinstance(section.get("file"), str):
            section["file"] = str((folder / section["file"]).absolute())
    try:
        study = Study.model_validate(settings)
    except ValidationError as error:
        first = error.errors()[0]
        raise KeyedError(first["loc"], first["msg"].removeprefix("Value error, ")) from None
    check_study(study)
    return study


def apply_override(settings: dict[str, Any], override: str) -> None:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not (key and equals):
        raise InputError(f"--set needs KEY=VALUE, not '{override}'")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text  # A word or an expression whose quotes the shell took.
    *sections, last = key.split(".")
    for section in sections:
        settings = settings.setdefault(section, {})
        if not isinstance(settings, dict):
            raise InputError(f"--set {key}: '{section}' is not a table")
    settings[last] = value
