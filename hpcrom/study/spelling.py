"""Spells the keys and choices of a study as the schema does, and explains those it lacks."""

import difflib
import inspect
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from hpcrom._json import Json
from hpcrom.study.checks import KeyedError
from hpcrom.study.schema import (
    DISPLACEMENT,
    FREE,
    Boundary,
    Branches,
    BranchSection,
    Stability,
    Study,
)
from hpcrom.study.tomltext import Key

_FLUID_FIELDS = ("velocity", "pressure", DISPLACEMENT)
_ONE_LETTER = 0.9
"""The least likeness, by difflib, of a key and that key with a letter more or less."""


def fold(word: str | int) -> str:
    """What is left of a key or choice where letter case and the kind of hyphen do not count."""
    return str(word).strip().casefold().replace("-", "_").replace(" ", "_")


def respell(settings: Json) -> Json:
    """The settings in the schema's spelling. Names that the user chose stay as they are."""
    result: Json = _respell(settings, Study, ())
    if result.get("fluid") is not None:
        _respell_fields(result)
    return result


def respell_key(parts: Sequence[str], value: Any) -> tuple[list[str], Any]:
    """The parts of a dotted key, and its value, in the schema's spelling."""
    kind: Any = Study
    spelt = []
    for position, part in enumerate(parts, 1):
        name, kind = _child(kind, part, value if position == len(parts) else {})
        spelt.append(name)
    return spelt, _respell(value, kind, tuple(spelt))


def check_keys(settings: Json) -> None:
    """Raise a KeyedError at the first key of respelt settings that has no place where it is."""
    _check(settings, Study, (), fluid=settings.get("fluid") is not None)


def _bare(kind: Any) -> Any:
    """A type without its constraints and without None."""
    if get_origin(kind) is Annotated:
        return _bare(get_args(kind)[0])
    if get_origin(kind) in (Union, UnionType):
        options = [option for option in get_args(kind) if option is not type(None)]
        return _bare(options[0]) if len(options) == 1 else Any
    return kind


def _is_section(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)


@cache
def _layout(kind: Any) -> tuple[Json, Any]:
    """The type of each fixed key of a table, and that of names chosen by the user, or None."""
    if get_origin(kind) is dict:
        return {}, _bare(get_args(kind)[1])
    if not _is_section(kind):
        return {}, Any
    keys = {f.alias or name: _bare(f.annotation) for name, f in kind.model_fields.items()}
    if kind.model_config.get("extra") != "allow":
        return keys, None
    extra = inspect.get_annotations(kind, eval_str=True).get("__pydantic_extra__", Any)
    return keys, _layout(extra)[1]


def _child(kind: Any, name: str, value: Any) -> tuple[str, Any]:
    keys, named = _layout(kind)
    # [branches.Discover] is a branch, while Discover = true is a key.
    chosen = name not in keys and _is_section(named) and isinstance(value, dict)
    if fold(name) in keys and not chosen:
        return fold(name), keys[fold(name)]
    return name, named or Any


def _respell(value: Any, kind: Any, key: Key) -> Any:
    if get_origin(kind) is Literal and isinstance(value, str):
        return next((choice for choice in get_args(kind) if fold(choice) == fold(value)), value)
    if get_origin(kind) is list and isinstance(value, list):
        return [_respell(item, _bare(get_args(kind)[0]), (*key, i)) for i, item in enumerate(value)]
    if kind is Any or not isinstance(value, dict):
        return value
    result: Json = {}
    for written, item in value.items():
        name, inner = _child(kind, written, item)
        _merge(result, name, _respell(item, inner, (*key, name)), key)
    return result


def _merge(table: Json, name: str, value: Any, key: Key) -> None:
    if name not in table:
        table[name] = value
    elif isinstance(value, dict) and isinstance(table[name], dict):
        for inner, item in value.items():
            _merge(table[name], inner, item, (*key, name))
    else:
        raise KeyedError((*key, name), "this is given twice, in different spellings")


def _tables(settings: Json, section: str) -> Iterator[tuple[str, Json]]:
    if isinstance(settings.get(section), dict):
        yield from (item for item in settings[section].items() if isinstance(item[1], dict))


def _respell_fields(settings: Json) -> None:
    """The fields of a fluid are words of hpcrom, where those of other equations are the user's."""
    tables: dict[Key, Any] = {("boundary", n): table for n, table in _tables(settings, "boundary")}
    tables |= {("branches", n, "guess"): t.get("guess") for n, t in _tables(settings, "branches")}
    for key, table in tables.items():
        for name in list(table) if isinstance(table, dict) else ():
            if fold(name) in _FLUID_FIELDS:
                _merge(table, fold(name), table.pop(name), key)
    parameters = settings["parameters"] if isinstance(settings.get("parameters"), dict) else {}
    for _, boundary in _tables(settings, "boundary"):
        for name in ("velocity", DISPLACEMENT):
            if isinstance(boundary.get(name), list):
                boundary[name] = [
                    FREE if isinstance(v, str) and fold(v) == FREE and v not in parameters else v
                    for v in boundary[name]
                ]
    for _, output in _tables(settings, "outputs"):
        for name in ("probe", "norm"):
            if isinstance(output.get(name), str):
                output[name] = output[name].lower()


def _check(table: Any, kind: Any, key: Key, *, fluid: bool) -> None:
    if not (isinstance(table, dict) and (_is_section(kind) or get_origin(kind) is dict)):
        return
    keys, named = _layout(kind)
    if kind is Boundary and fluid:
        keys, named = dict.fromkeys(_FLUID_FIELDS, Any) | keys, None
    for name, value in table.items():
        if cure := _removed(kind, name, value):
            raise KeyedError((*key, name), cure)
        if name in keys:
            _check(value, keys[name], (*key, name), fluid=fluid)
        elif named is None or _is_stray(name, value, keys, named):
            raise KeyedError((*key, name), _advice(name, keys))
        elif kind is Branches and (key_meant := _misspelt_key(name, value, keys)):
            raise KeyedError(
                (*key, name),
                f"unknown key; did you mean '{key_meant}', which takes one value and no table? "
                "If a branch is meant, give it another name",
            )
        else:
            _check(value, named, (*key, name), fluid=fluid)


def _removed(kind: Any, name: str, value: Any) -> str | None:
    """The cure for what only studies of an earlier release could hold."""
    if kind is Stability and fold(name) == "frequency":
        return 'there is no such key; leave it out, as search = "wide" covers all frequencies'
    if kind is BranchSection and fold(name) == "multiple":
        return "there is no such key; leave it out, as `bifurcation` counts multiple points too"
    if kind is Branches and name in Branches.model_fields and isinstance(value, dict):
        return "this key takes one value and no table; if a branch is meant, give it another name"
    if kind is Boundary and name == "slip" and not isinstance(value, bool):
        return "must be true or false; if a field is meant, give it another name"
    return None


def _is_stray(name: str, value: Any, keys: Collection[str], named: Any) -> bool:
    """Whether a plain key stands among named sections, such as `discovr` among the branches."""
    if not _is_section(named) or isinstance(value, dict):
        return False
    short_form = "range" in named.model_fields and named.model_fields["range"].is_required()
    return bool(keys) or (fold(name) in _homes() and not (short_form and isinstance(value, list)))


def _misspelt_key(name: str, branch: Json, keys: Collection[str]) -> str | None:
    """The key that the name of a branch misses by a letter, as `orbit` does `orbits`.

    A table with a `guess` or a `from` is plainly a branch, whatever its name.
    """
    if fold(name) in keys or "guess" in branch or "from" in branch:
        return None
    return next(iter(difflib.get_close_matches(fold(name), keys, 1, _ONE_LETTER)), None)


def _advice(name: str, keys: Collection[str]) -> str:
    homes = _homes().get(fold(name), [])
    nearest = difflib.get_close_matches(fold(name), keys, 1, 0.75 if homes else 0.55)
    advice = [f"it belongs {' or '.join(homes)}"] if homes else []
    advice += [f"did you mean '{match}'?" for match in nearest]
    return "; ".join(["unknown key", *(advice or [f"the keys here are: {', '.join(keys)}"])])


@cache
def _homes() -> dict[str, list[str]]:
    """For each key of the schema, the places where it may stand."""
    homes = {name: ["in [boundary.NAME]"] for name in ("velocity", DISPLACEMENT)}

    def visit(kind: Any, path: tuple[str, ...]) -> None:
        keys, named = _layout(kind)
        for name, inner in keys.items():
            table = _is_section(inner) or get_origin(inner) is dict
            top = f"in a section [{name}]" if table else "at the top, above the first section"
            homes.setdefault(name, []).append(f"in [{'.'.join(path)}]" if path else top)
            if table:
                visit(inner, (*path, name))
        if _is_section(named):
            visit(named, (*path, "NAME"))

    visit(Study, ())
    return homes
