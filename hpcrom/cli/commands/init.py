"""`hpcrom init`: a copy of a built-in study, and of its equations file, for a user to edit."""

import argparse
import tomllib
from pathlib import Path

from hpcrom._files import write_bytes, writing
from hpcrom.cli.options import known_name
from hpcrom.errors import InputError
from hpcrom.studies import builtin_studies

EXAMPLE = "hpcrom init jet my-study.toml"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help=f"one of: {', '.join(builtin_studies())}")
    parser.add_argument("file", metavar="FILE", nargs="?", type=Path, help="default: NAME.toml")


def execute(arguments: argparse.Namespace) -> None:
    studies = builtin_studies()
    source = studies[known_name("built-in study", arguments.name, studies)]
    target = arguments.file or Path(source.name)
    if target.is_dir():
        target = target / source.name
    copies = {target: source.read_bytes()}
    equations = tomllib.loads(source.read_text("utf-8")).get("equations")
    if equations:
        copies[target.parent / equations["file"]] = (source.parent / equations["file"]).read_bytes()
    with writing(target):
        for path, content in copies.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} exists; remove it, or give another FILE")
        for path, content in copies.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_bytes(path, content)
            print(path)
