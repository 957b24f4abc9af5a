"""`hpcrom optimize`: where an output is least, greatest, or takes a given value."""

import argparse
from typing import Any

from hpcrom.analysis.box import quantities_and_rate
from hpcrom.analysis.optimization import optimize
from hpcrom.analysis.search import quantity
from hpcrom.cli import options
from hpcrom.cli.answers import answer_table, print_answers
from hpcrom.cli.text import print_json, warn
from hpcrom.errors import HpcromError, InputError, excerpt
from hpcrom.rom.model import Model, load
from hpcrom.study.domain import describe
from hpcrom.study.tables import write_csv

EXAMPLE = """hpcrom optimize out/model.h5 --minimize uy --over Re=40:100
  hpcrom optimize out/model.h5 --target uy=-0.01 --branch lower
  hpcrom optimize out/model.h5 --minimize growth_rate"""


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    goal = parser.add_mutually_exclusive_group(required=True)
    goal.add_argument("--minimize", action="append", metavar="OUTPUT", help="find its least value")
    goal.add_argument("--maximize", action="append", metavar="OUTPUT", help="find its greatest")
    goal.add_argument(
        "--target", action="append", metavar="OUTPUT=VALUE", help="find where it has this value"
    )
    options.add_over(
        parser, "A=1:5,B=2", "LOW:HIGH or one value, for any parameter (default: its trained range)"
    )
    options.add_branch(parser)
    parser.add_argument("--unstable", action="store_true", help="search the unstable states too")
    options.add_json(parser)
    options.add_csv(parser, "the solutions")
    options.add_method(parser)


def execute(arguments: argparse.Namespace) -> None:
    model = load(arguments.model)
    texts = options.over(arguments, model, "LOW:HIGH")
    result = optimize(
        model,
        {name: _bounds(name, text) for name, text in texts.items()},
        branch=options.branch(arguments, model),
        unstable=arguments.unstable,
        **_goal(arguments, model),
        **options.method(arguments),
    )
    rates = result.output not in model.quantities
    if arguments.csv is not None:
        write_csv(arguments.csv, *answer_table(model, result.solutions, rates=rates))
    if arguments.json:
        print_json(result.to_dict())
    elif result.solutions:
        print_answers(model, result.solutions, rates=rates)
    for note in result.warnings:
        warn(note)
    nearest = result.nearest
    if nearest is not None:
        state = "state" if arguments.unstable else "stable state"
        raise HpcromError(
            f"no {state} within these bounds was found to reach "
            f"{result.output}={result.target:.10g}; "
            f"the nearest has {quantity(nearest, result.output):.10g}, "
            f"on {nearest.branch} at {describe(nearest.parameters)}"
        )


def _goal(arguments: argparse.Namespace, model: Model) -> dict[str, Any]:
    """The one of the arguments `minimize`, `maximize` and `target` that the flags give."""
    kind = next(kind for kind in ("minimize", "maximize", "target") if getattr(arguments, kind))
    text, *more = getattr(arguments, kind)
    if more:
        raise InputError(f"give --{kind} once: there is one goal, for one output")
    if kind != "target":
        return {kind: options.known_name("output", text, quantities_and_rate(model))}
    name, _, number = text.rpartition("=")
    values = options.numbers(number, ",")
    if not name or len(values) != 1:
        raise InputError(f"cannot read --target '{excerpt(text)}'; write it as OUTPUT=VALUE")
    return {"target": {options.known_name("output", name, quantities_and_rate(model)): values[0]}}


def _bounds(name: str, text: str) -> tuple[float, float]:
    """The range of a parameter, from LOW:HIGH or from one number."""
    values = options.numbers(text, ":")
    if len(values) not in (1, 2):
        raise InputError(f"cannot read '{excerpt(text)}' for {name}; write LOW:HIGH or one number")
    return values[0], values[-1]
