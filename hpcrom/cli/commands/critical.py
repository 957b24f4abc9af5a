"""`hpcrom critical`: the bifurcations along one parameter, at given values of the others."""

import argparse

from hpcrom.cli import options
from hpcrom.cli.text import print_json, print_without_empty_last_column
from hpcrom.errors import InputError
from hpcrom.rom.model import load
from hpcrom.study.domain import describe

EXAMPLE = "hpcrom critical out/model.h5 --at speed=1.1 --json"


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    text = "values of all parameters but the one along which to look"
    parser.add_argument("--at", action="append", default=[], metavar="B=1,C=2", help=text)
    options.add_json(parser)


def execute(arguments: argparse.Namespace) -> None:
    model = load(arguments.model)
    if len(arguments.at) > 1:
        raise InputError("give --at once, with all its values: --at B=1,C=2")
    held = options.assignments(arguments.at[0], list(model.parameters)) if arguments.at else {}
    found = model.critical(held)
    (free,) = model.parameters.keys() - held.keys()
    if arguments.json:
        print_json(found)
    elif found:
        rows = [(p["kind"], p["branch"], p["parameters"][free], p.get("frequency")) for p in found]
        print_without_empty_last_column(("bifurcation", "branch", free, "frequency"), rows)
    elif held:
        print(f"no critical point along {free} at {describe(held)}")
    else:
        print(f"no critical point along {free}")
