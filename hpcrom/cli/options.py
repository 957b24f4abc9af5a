"""The flags that commands share: an `add_` function declares each, and another reads its value."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from hpcrom.errors import InputError, excerpt, unknown
from hpcrom.study.text import meant

if TYPE_CHECKING:
    from hpcrom.rom.data import Method
    from hpcrom.rom.model import Model
    from hpcrom.study.domain import Array


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", type=Path, help="a model.h5, or its run folder")


def add_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the folder of a finished run")


def run_folder(arguments: argparse.Namespace) -> Path:
    """The folder of `add_run`. Its model file may stand for it."""
    return Path(arguments.folder.parent if arguments.folder.is_file() else arguments.folder)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def add_rates(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--rates", action="store_true", help=text)


def add_branch(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--branch", metavar="NAME", help="one branch (default: all that exist)")


def branch(arguments: argparse.Namespace, model: Model) -> str | None:
    """The branch of --branch, as the model spells it."""
    name = arguments.branch
    return None if name is None else known_name("branch", name, model.branches)


def add_points(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--at", action="append", default=[], metavar="A=1,B=2", help="one point; may be repeated"
    )
    text = "a CSV or TSV table with a column for each parameter, and perhaps one named branch"
    parser.add_argument("--points", type=Path, metavar="FILE", help=text)


def add_method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method (default: as the model was built)")
    group.add_argument(
        "--criterion", metavar="NAME", help="midrange, mean, ball, hull, nearest or learned"
    )
    text = "pick the cluster by the snapshots of the 'branch', or 'all'"
    group.add_argument("--scope", metavar="NAME", help=text)
    group.add_argument("--solver", metavar="NAME", help="newton or oseen")


def method(arguments: argparse.Namespace) -> Method:
    return {"criterion": arguments.criterion, "scope": arguments.scope, "solver": arguments.solver}


def add_overrides(parser: argparse.ArgumentParser) -> None:
    text = "override a study key"
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=text)


def add_ranks_per_solve(parser: argparse.ArgumentParser) -> None:
    text = "ranks that share one mesh and one solve (default: 1)"
    parser.add_argument("--ranks-per-solve", type=int, default=1, metavar="N", help=text)


def add_over(parser: argparse.ArgumentParser, metavar: str, text: str) -> None:
    parser.add_argument("--over", action="append", default=[], metavar=metavar, help=text)


def over(arguments: argparse.Namespace, model: Model, example: str) -> dict[str, str]:
    """The text after each NAME= of --over. A comma inside brackets separates nothing."""
    texts: dict[str, str] = {}
    for flag in arguments.over:
        for part in re.split(r",(?![^()]*\))", flag):
            name, equals, text = part.partition("=")
            if not equals:
                raise InputError(
                    f"cannot read --over '{excerpt(flag)}'; "
                    f"write it as {next(iter(model.parameters))}={example}"
                )
            name = known_name("parameter", name, list(model.parameters))
            if name in texts:
                raise InputError(f"--over gives {name} twice")
            texts[name] = text.strip()
    return texts


def add_csv(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--csv", type=Path, metavar="FILE", help=f"write {what} to a table")


def add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help=f"draw {what} to a .png, .svg or .pdf file"
    )


def check_plot(path: Path | None) -> None:
    """Refuses a picture of an unknown format. Call it first, so that a slip costs no work."""
    if path is not None:
        from hpcrom.report.figures.style import image_format

        image_format(path)


def numbers(text: str, separator: str) -> list[float]:
    """The numbers in a text. The list is empty unless every part is a finite number."""
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        return []
    return values if all(map(math.isfinite, values)) else []


def known_name(what: str, name: str, known: Collection[str]) -> str:
    """The name as it is spelt in the model; letter case need not match."""
    spelt = meant(name.strip(), known)
    if spelt not in known:
        raise unknown(what, excerpt(name), known)
    return spelt


def assignments(text: str, names: Sequence[str]) -> dict[str, float]:
    """The values of "A=1,B=2"."""
    values: dict[str, float] = {}
    for part in text.split(","):
        name, equals, number = part.partition("=")
        value = numbers(number, ",")
        if not (equals and value):
            example = ",".join(f"{name}=1.5" for name in names)
            raise InputError(f"cannot read '{excerpt(text)}' as a point; write it as {example}")
        name = known_name("parameter", name, names)
        if name in values:
            raise InputError(f"'{excerpt(text)}' gives {name} twice; repeat --at for more points")
        values[name] = value[0]
    return values


def requested(
    arguments: argparse.Namespace, names: Sequence[str], branches: Sequence[str]
) -> tuple[list[list[float]], list[str | None]]:
    """The points of --at and --points, and for each the branch asked for, if any."""
    points: list[list[float]] = []
    asked: list[str | None] = []
    for some_points, their_branches in requested_in_parts(arguments, names, branches):
        points += some_points.tolist()
        asked += their_branches
    return points, asked


def requested_in_parts(
    arguments: argparse.Namespace, names: Sequence[str], branches: Sequence[str]
) -> Iterator[tuple[Array, list[str | None]]]:
    """The same in parts of bounded size, each with an array (points, parameters)."""
    import numpy as np  # Not before a command has set the number of its threads.

    if not arguments.at and arguments.points is None:
        raise InputError(f"give a point with --at {names[0]}=VALUE, or a table with --points")
    typed = []
    for text in arguments.at:
        values = assignments(text, names)
        missing = [name for name in names if name not in values]
        if missing:
            raise InputError(f"--at {excerpt(text)} has no value for {', '.join(missing)}")
        typed.append([values[name] for name in names])
    chosen = known_name("branch", arguments.branch, branches) if arguments.branch else None
    if typed:
        yield np.array(typed), [chosen for _ in typed]
    if arguments.points is None:
        return
    from hpcrom.study.tables import read_in_parts

    for table in read_in_parts(arguments.points, names):
        spelt = {}
        for name in dict.fromkeys(table.branches):
            try:
                spelt[name] = _branch_of_row(name, chosen, branches)
            except InputError as error:
                line = table.lines[table.branches.index(name)]
                raise InputError(f"{arguments.points}: line {line}: {error}") from None
        yield table.points, [spelt[name] for name in table.branches]


def _branch_of_row(name: str | None, chosen: str | None, branches: Sequence[str]) -> str | None:
    """The branch that a table's row names, or else the one that is `chosen` by --branch."""
    if name is None:
        return chosen
    own = known_name("branch", name, branches)
    if chosen not in (None, own):
        raise InputError(f"--branch {chosen} contradicts the table, which names {own}")
    return own
