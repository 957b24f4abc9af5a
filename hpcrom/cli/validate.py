"""hpcrom validate"""

import argparse
from pathlib import Path

from hpcrom.cli import options
from hpcrom.cli.ranks import prepare_ranks
from hpcrom.cli.text import error_figure, place, print_json, print_table, speaks
from hpcrom.errors import ConvergenceError

EXAMPLE = "hpcrom validate out --at Re=37 --branch lower"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the folder of a finished run")
    options.add_points(parser)
    options.add_ranks_per_solve(parser)
    options.add_json(parser)
    options.add_method(parser)


def execute(arguments: argparse.Namespace) -> None:
    prepare_ranks()
    from hpcrom.offline.pipeline import validate
    from hpcrom.online.model import load

    folder = arguments.folder.parent if arguments.folder.is_file() else arguments.folder
    model = load(arguments.folder)
    points, branches = options.requested(arguments, list(model.parameters), model.branches)
    named = [dict(zip(model.parameters, point, strict=True)) for point in points]
    settings = options.method(arguments) | {"ranks_per_solve": arguments.ranks_per_solve}
    checks = validate(folder, named, branches, **settings)
    if speaks() and arguments.json:
        print_json(checks)
    elif speaks():
        both = [label for name in model.outputs for label in (name, f"full {name}")]
        rows = [
            [
                *check["parameters"].values(),
                check["branch"],
                error_figure(check["error"]),
                error_figure(check["error_estimate"]),
                *(
                    (check[side] or {}).get(name)
                    for name in model.outputs
                    for side in ("outputs", "full_outputs")
                ),
            ]
            for check in checks
        ]
        print_table([*model.parameters, "branch", "error", "error_estimate", *both], rows)
    for check in checks:
        if check["error"] is None:
            which = "full-order" if check["full_failure"] else "reduced"
            raise ConvergenceError(
                f"the {which} solve on {check['branch']} at {place(check['parameters'])} failed: "
                f"{check['full_failure'] or check['status']}"
            )
