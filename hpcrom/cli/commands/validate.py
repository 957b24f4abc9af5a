"""`hpcrom validate`: the reduced model against new full-order solves.

It may run under a launcher. So it imports what needs NumPy only once the ranks' threads are set.
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from hpcrom.cli import options
from hpcrom.cli.ranks import prepare_ranks
from hpcrom.cli.text import complex_figure, error_figure, print_json, print_table, speaks
from hpcrom.errors import ConvergenceError

if TYPE_CHECKING:
    from hpcrom.formats.summary import Check, OrderCheck
    from hpcrom.rom.model import Model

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
    from hpcrom.workflows.validate.validate import validate

    model = load_unchecked(arguments.folder)
    points, branches = options.requested(arguments, list(model.parameters), model.branches)
    results = validate(
        options.run_folder(arguments),
        [model.data.domain.named(point) for point in points],
        branches,
        order=arguments.order,
        ranks_per_solve=arguments.ranks_per_solve,
        **options.method(arguments),
    )
    checks = [from_json(Check, result) for result in results]
    of_order = []
    if arguments.order:
        of_order = [(from_json(Check, result), from_json(OrderCheck, result)) for result in results]
    if speaks() and arguments.json:
        print_json(results)
    elif speaks():
        _print_checks(model, checks)
        if any(check.growth_rates is not None for check in checks):
            print()
            _print_stability(model, checks)
        if of_order:
            print()
            order = f"order {arguments.order}"
            labels = "output", "full", order, "model - full", f"{order} - full"
            rows = [row for check, other in of_order for row in _beside(check, other)]
            print_table([*model.parameters, "branch", *labels], rows)
    _raise_for(model, checks, of_order, arguments.order)


def _print_checks(model: Model, checks: list[Check]) -> None:
    """A row for each point, with each of the model's outputs beside the full-order one."""
    names = model.outputs_and_period()
    labels = [label for name in names for label in (name, f"full {name}")]
    rows: list[list[Any]] = []
    for check in checks:
        errors = map(error_figure, (check.error, check.error_estimate))
        outputs = [side.get(name) for name in names for side in _sides(check)]
        rows.append([*check.parameters.values(), check.branch, *errors, *outputs])
    print_table([*model.parameters, "branch", "error", "error_estimate", *labels], rows)


def _print_stability(model: Model, checks: list[Check]) -> None:
    """A row for each point, with the stability and the leading rate of both models."""
    rows: list[list[Any]] = []
    for check in checks:
        both = check.growth_rates, check.full_growth_rates
        leading = [complex_figure(rates[0]) if rates else None for rates in both]
        estimate = check.growth_rate_errors[0] if check.growth_rate_errors else None
        errors = map(error_figure, (check.rate_error, estimate))
        where = [*check.parameters.values(), check.branch]
        rows.append([*where, check.stable, check.full_stable, *leading, *errors])
    labels = "stable", "full stable", "rate", "full rate", "rate_error", "estimate"
    print_table([*model.parameters, "branch", *labels], rows)


def _raise_for(
    model: Model, checks: list[Check], of_order: list[tuple[Check, OrderCheck]], order: int | None
) -> None:
    """Raises an error for the first solve that has failed, or that the model has misjudged."""
    from hpcrom.study.domain import describe
    from hpcrom.workflows.run.checks import misjudged, wrong_stability

    for check in checks:
        if check.error is None:
            which = "full-order" if check.full_failure else "reduced"
            raise ConvergenceError(
                f"the {which} solve on {check.branch} at {describe(check.parameters)} failed: "
                f"{check.full_failure or check.status}"
            )
        cause = misjudged(model.data, check)
        if cause:
            raise ConvergenceError(f"the model misjudges its error: {cause}")
        cause = wrong_stability(check)
        if cause:
            raise ConvergenceError(f"the model misjudges stability: {cause}")
    for check, other in of_order:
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
