"""hpcrom validate"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from hpcrom.cli import options
from hpcrom.cli.ranks import prepare_ranks
from hpcrom.cli.text import error_figure, print_json, print_table, speaks
from hpcrom.errors import ConvergenceError

if TYPE_CHECKING:
    from hpcrom.formats.summary import Check, OrderCheck

EXAMPLE = "hpcrom validate out --at Re=37 --branch lower --order 3"


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_run(parser)
    options.add_points(parser)
    options.add_branch(parser)
    text = "also solve with elements of this order, to show the error of the mesh"
    parser.add_argument("--order", type=int, metavar="N", help=text)
    options.add_ranks_per_solve(parser)
    options.add_json(parser)
    options.add_method(parser)


def execute(arguments: argparse.Namespace) -> None:
    prepare_ranks()
    from hpcrom._json import from_json
    from hpcrom.formats.summary import Check, OrderCheck
    from hpcrom.rom.model import load_unchecked
    from hpcrom.study.domain import describe
    from hpcrom.workflows.run.checks import misjudged
    from hpcrom.workflows.validate.validate import validate

    model, folder = load_unchecked(arguments.folder), options.run_folder(arguments)
    points, branches = options.requested(arguments, list(model.parameters), model.branches)
    named, method = [model.data.domain.named(point) for point in points], options.method(arguments)
    order, ranks = arguments.order, arguments.ranks_per_solve
    results = validate(folder, named, branches, order=order, ranks_per_solve=ranks, **method)
    checks = [from_json(Check, result) for result in results]
    others = [(c, from_json(OrderCheck, r)) for c, r in zip(checks, results, strict=True) if order]
    if speaks() and arguments.json:
        print_json(results)
    elif speaks():
        names = model.outputs + ["period"] * bool(model.orbits)
        both = [label for name in names for label in (name, f"full {name}")]
        rows: list[list[Any]] = []
        for check in checks:
            sides = _sides(check)
            errors = map(error_figure, (check.error, check.error_estimate))
            outputs = (side.get(name) for name in names for side in sides)
            rows.append([*check.parameters.values(), check.branch, *errors, *outputs])
        print_table([*model.parameters, "branch", "error", "error_estimate", *both], rows)
        if others:
            print()
            labels = "output", "full", f"order {order}", "model - full", f"order {order} - full"
            rows = [row for pair in others for row in _beside(*pair)]
            print_table([*model.parameters, "branch", *labels], rows)
    for check in checks:
        if check.error is None:
            which = "full-order" if check.full_failure else "reduced"
            raise ConvergenceError(
                f"the {which} solve on {check.branch} at {describe(check.parameters)} failed: "
                f"{check.full_failure or check.status}"
            )
        if cause := misjudged(model.data, check):
            raise ConvergenceError(f"the model misjudges its error: {cause}")
    for check, other in others:
        if other.order_failure:
            raise ConvergenceError(
                f"the solve of order {order} on {check.branch} at {describe(check.parameters)} "
                f"failed: {other.order_failure}"
            )


def _sides(check: Check) -> tuple[dict[str, Any], dict[str, Any]]:
    """The outputs and the period of the model, and those of the full-order solve."""
    full = {"period": check.full_period} | (check.full_outputs or {})
    return {"period": check.period} | check.outputs, full


def _beside(check: Check, other: OrderCheck) -> list[list[Any]]:
    """The model's error beside the mesh's: a row for the state, and one for each output."""
    where: list[Any] = [*check.parameters.values(), check.branch]
    errors = map(error_figure, (check.error, other.order_error))
    rows = [[*where, "(relative L2)", None, None, *errors]]
    for name, value in (other.order_outputs or {}).items():
        reduced, full = (side[name] for side in _sides(check))
        errors = map(error_figure, (None if reduced is None else reduced - full, value - full))
        rows.append([*where, name, full, value, *errors])
    return rows
