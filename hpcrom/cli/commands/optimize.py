"""hpcrom optimize"""

import argparse
from functools import partial

from hpcrom.analysis.optimization import optimize
from hpcrom.analysis.search import quantity
from hpcrom.cli import analysis, options
from hpcrom.cli.answers import answer_table, print_answers
from hpcrom.cli.text import print_json, warn
from hpcrom.errors import HpcromError, InputError, excerpt
from hpcrom.rom.model import Model, load
from hpcrom.study.domain import describe
from hpcrom.study.tables import write_csv

EXAMPLE = """hpcrom optimize out/model.h5 --minimize uy --over Re=40:100
  hpcrom optimize out/model.h5 --target uy=-0.01 --branch lower"""


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    goal = parser.add_mutually_exclusive_group(required=True)
    goal.add_argument("--minimize", action="append", metavar="OUTPUT", help="find its least value")
    goal.add_argument("--maximize", action="append", metavar="OUTPUT", help="find its greatest")
    goal.add_argument(
        "--target", action="append", metavar="OUTPUT=VALUE", help="find where it has this value"
    )
    analysis.add_over(
        parser, "A=1:5,B=2", "LOW:HIGH or one value, for any parameter (default: its trained range)"
    )
    options.add_branch(parser)
    parser.add_argument("--unstable", action="store_true", help="search the unstable states too")
    options.add_json(parser)
    analysis.add_csv(parser, "the solutions")
    options.add_method(parser)


def execute(arguments: argparse.Namespace) -> None:
    model = load(arguments.model)
    texts = analysis.over(arguments, model, "LOW:HIGH")
    over, unstable = {name: _bounds(name, text) for name, text in texts.items()}, arguments.unstable
    branch, (least, most, target) = analysis.branch(arguments, model), _goal(arguments, model)
    search = partial(optimize, model, over, **options.method(arguments))
    result = search(minimize=least, maximize=most, target=target, branch=branch, unstable=unstable)
    if arguments.csv is not None:
        write_csv(arguments.csv, *answer_table(model, result.solutions))
    if arguments.json:
        print_json(result.to_dict())
    elif result.solutions:
        print_answers(model, result.solutions)
    for note in result.warnings:
        warn(note)
    if (near := result.nearest) is not None:
        raise HpcromError(
            f"no {'' if unstable else 'stable '}state within these bounds was found to "
            f"reach {result.output}={result.target:.10g}; the nearest has "
            f"{quantity(near, result.output):.10g}, on {near.branch} at {describe(near.parameters)}"
        )


def _goal(
    arguments: argparse.Namespace, model: Model
) -> tuple[str | None, str | None, dict[str, float] | None]:
    """The output to minimize, that to maximize, and the target; two of them are None."""
    kind = next(kind for kind in ("minimize", "maximize", "target") if getattr(arguments, kind))
    text, *more = getattr(arguments, kind)
    if more:
        raise InputError(f"give --{kind} once: there is one goal, for one output")
    if kind != "target":
        output = options.known_name("output", text, model.quantities)
        return (output, None, None) if kind == "minimize" else (None, output, None)
    name, _, number = text.rpartition("=")
    if not name or len(values := analysis.numbers(number, ",")) != 1:
        raise InputError(f"cannot read --target '{excerpt(text)}'; write it as OUTPUT=VALUE")
    return None, None, {options.known_name("output", name, model.quantities): values[0]}


def _bounds(name: str, text: str) -> tuple[float, float]:
    if len(values := analysis.numbers(text, ":")) not in (1, 2):
        raise InputError(f"cannot read '{excerpt(text)}' for {name}; write LOW:HIGH or one number")
    return values[0], values[-1]
