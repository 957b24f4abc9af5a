"""The flags that sweep, uq and optimize share."""

import argparse
import math
import re
from pathlib import Path

from hpcrom.cli.options import known_name
from hpcrom.errors import InputError, excerpt
from hpcrom.rom.model import Model


def add_over(parser: argparse.ArgumentParser, metavar: str, text: str) -> None:
    parser.add_argument("--over", action="append", default=[], metavar=metavar, help=text)


def add_csv(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--csv", type=Path, metavar="FILE", help=f"write {what} to a table")


def add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help=f"draw {what} to a .png, .svg or .pdf file"
    )


def check_plot(path: Path | None) -> None:
    """Before the work, so that a wrong name costs none."""
    if path is not None:
        from hpcrom.report.figures.style import image_format

        image_format(path)


def branch(arguments: argparse.Namespace, model: Model) -> str | None:
    name = arguments.branch
    return None if name is None else known_name("branch", name, model.branches)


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
            if (name := known_name("parameter", name, list(model.parameters))) in texts:
                raise InputError(f"--over gives {name} twice")
            texts[name] = text.strip()
    return texts


def numbers(text: str, separator: str) -> list[float]:
    """Empty unless every part is a finite number."""
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        return []
    return values if all(map(math.isfinite, values)) else []
