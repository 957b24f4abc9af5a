"""What all tables of a study share: they are frozen, and take their keys in any spelling."""

import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, model_validator

from hpcrom._json import Json
from hpcrom.study.spelling import SpellingError, UnknownKeyError, fold, respelt, spelt_as
from hpcrom.study.tomltext import BACKSLASH_HINT


@dataclass(frozen=True)
class UserInput:
    """The context of validation for settings that a user wrote. A stored study has none.

    Attributes:
        folder: the one that file names are relative to.
        fluid: whether the study has a [fluid]. The names of its fields are then fixed words, where
            those of other equations are the user's own.
        parameters: the names of the study's parameters.
    """

    folder: Path
    fluid: bool
    parameters: tuple[str, ...]


def _located(name: str, info: ValidationInfo) -> str:
    """Make the name of a file absolute, if a user wrote it."""
    if not isinstance(info.context, UserInput):
        return name
    if re.search(r"[\b\t\n\f\r]", name):  # TOML reads the \f of "meshes\fine.msh" as one of these.
        raise ValueError(BACKSLASH_HINT)
    return str((info.context.folder / name).absolute())


FileName = Annotated[str, AfterValidator(_located)]


class Section(BaseModel):
    """A table of a study. As pydantic descends, each table respells its own keys and choices."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, populate_by_name=True
    )
    retired: ClassVar[dict[str, str]] = {}
    """The keys that only an earlier release took, each with the reason why none is needed."""

    @classmethod
    def fixed_keys(cls) -> dict[str, Any]:
        """Return the type of each key, by its name in a study file."""
        return {field.alias or name: field.annotation for name, field in cls.model_fields.items()}

    @classmethod
    def places(cls, path: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
        """Yield each key of this table, which is at `path`, and of those in it, with its place."""
        for name, annotation in cls.fixed_keys().items():
            inner = _sections_in(annotation)
            if path:
                yield name, f"in [{'.'.join(path)}]"
            elif inner:
                yield name, f"in a section [{name}]"
            else:
                yield name, "at the top, above the first section"
            named = ["NAME"] if str in get_args(annotation) else []  # As in dict[str, Boundary].
            for section in inner:
                yield from section.places((*path, name, *named))
        for section in _sections_in(inspect.get_annotations(cls).get("__pydantic_extra__")):
            yield from section.places((*path, "NAME"))

    @classmethod
    def from_user(cls, table: Json, user: UserInput) -> Json:
        """Return a table with its keys and choices spelt as here, or raise a SpellingError."""
        keys = cls.fixed_keys()
        table = respelt(table, keys)
        for name, value in table.items():
            if fold(name) in cls.retired:
                reason = cls.retired[fold(name)]
                raise SpellingError(name, f"there is no such key; leave it out, as {reason}")
            if name not in keys and cls.model_config["extra"] == "forbid":
                raise UnknownKeyError(name, keys)
            if name in keys and isinstance(value, str):
                choices = [part for part in _parts(keys[name]) if isinstance(part, str)]
                table[name] = spelt_as(value, choices)
        return table

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, given: Any, info: ValidationInfo) -> Any:
        if isinstance(given, dict) and isinstance(info.context, UserInput):
            return cls.from_user(given, info.context)
        return given

    def _one_of(self, *keys: str) -> None:
        """Refuse the table unless exactly one of these keys is given."""
        if sum(getattr(self, key) not in (None, False) for key in keys) != 1:
            raise ValueError(f"give exactly one of: {', '.join(keys)}")


def _parts(annotation: Any) -> Iterator[Any]:
    """Yield a type and all that it is made of, down to the values of a Literal."""
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)


def _sections_in(annotation: Any) -> list[type[Section]]:
    classes = (part for part in _parts(annotation) if inspect.isclass(part))
    return [part for part in classes if issubclass(part, Section)]
