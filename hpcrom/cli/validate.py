"""hpcrom validate"""

import argparse

from hpcrom.cli import options
from hpcrom.cli.ranks import prepare_ranks
from hpcrom.cli.text import error_figure, print_json, print_table, speaks
from hpcrom.errors import ConvergenceError

EXAMPLE = "hpcrom validate out --at Re=37 --branch lower"


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_run(parser)
    options.add_points(parser)
    options.add_branch(parser)
    options.add_ranks_per_solve(parser)
    options.add_json(parser)
    options.add_method(parser)


def execute(arguments: argparse.Namespace) -> None:
    prepare_ranks()
    from hpcrom._json import from_json
    from hpcrom.rom.model import load
    from hpcrom.study.domain import describe
    from hpcrom.workflows.summary import Check
    from hpcrom.workflows.validate import validate

    model, folder = load(arguments.folder), options.run_folder(arguments)
    points, branches = options.requested(arguments, list(model.parameters), model.branches)
    named, method = [model.data.domain.named(point) for point in points], options.method(arguments)
    results = validate(folder, named, branches, ranks_per_solve=arguments.ranks_per_solve, **method)
    checks = [from_json(Check, result) for result in results]
    if speaks() and arguments.json:
        print_json(results)
    elif speaks():
        both = [label for name in model.outputs for label in (name, f"full {name}")]
        rows = []
        for check in checks:
            sides = check.outputs, check.full_outputs or {}
            errors = map(error_figure, (check.error, check.error_estimate))
            outputs = (side.get(name) for name in model.outputs for side in sides)
            rows.append([*check.parameters.values(), check.branch, *errors, *outputs])
        print_table([*model.parameters, "branch", "error", "error_estimate", *both], rows)
    for check in checks:
        if check.error is None:
            which = "full-order" if check.full_failure else "reduced"
            raise ConvergenceError(
                f"the {which} solve on {check.branch} at {describe(check.parameters)} failed: "
                f"{check.full_failure or check.status}"
            )
