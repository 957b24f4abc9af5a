"""`hpcrom compare`: the errors of other clusterings and methods, from a run's snapshots.

It may run under a launcher. So it imports what needs NumPy only once the ranks' threads are set.
"""

from __future__ import annotations

import argparse
import json
import re
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

from hpcrom.cli import options
from hpcrom.cli.ranks import prepare_ranks
from hpcrom.cli.text import error_figure, print_json, print_table, shown, speaks
from hpcrom.errors import InputError, excerpt

if TYPE_CHECKING:
    from hpcrom.workflows.compare.compare import Comparison
    from hpcrom.workflows.compare.scoring import Row

EXAMPLE = "mpiexec -n 2 hpcrom compare out --clusters 3,5,7 --csv table.csv"
_METHOD = ("settings", "basis", "criterion", "solver")
_MARKS = {"not converged": "*", "wrong branch": "!"}
_LEGEND = """\
Relative L2 errors. * not converged, ! left its branch: the error is that of the last iterate,
and counts in mean and max. global-1 is as large as all local bases together, global-2 as the
largest; means is one basis of the cluster means."""


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_run(parser)
    parser.add_argument(
        "--clusters", metavar="K,K,...", help="the numbers of clusters (default: the run's)"
    )
    text = "where to cut each local basis, relative to the snapshots (default: 1e-8)"
    parser.add_argument("--basis-tolerance", type=float, metavar="TOL", help=text)
    group = parser.add_argument_group("test points (default: the study's validation points)")
    options.add_points(group)
    which = group.add_mutually_exclusive_group()
    which.add_argument(
        "--branch", metavar="NAME", help="test this branch (default: the first stable one)"
    )
    text = "train and test on every branch, though the paper's criteria cannot tell them apart"
    which.add_argument("--all-branches", action="store_true", help=text)
    options.add_ranks_per_solve(parser)
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write a line per row and point")
    options.add_json(parser)


def execute(arguments: argparse.Namespace) -> None:
    counts = _counts(arguments.clusters)
    if arguments.csv is not None and (arguments.csv.is_dir() or not arguments.csv.parent.is_dir()):
        raise InputError(f"--csv {arguments.csv} must name a file in a folder that exists")
    prepare_ranks()
    from hpcrom._json import from_json
    from hpcrom.cli.progress import Display
    from hpcrom.rom.model import load_unchecked
    from hpcrom.workflows.compare.compare import Comparison, compare

    model = load_unchecked(arguments.folder)
    names = list(model.parameters)
    points = None
    branch: str | list[str | None] | None
    if arguments.at or arguments.points is not None:
        values, branch = options.requested(arguments, names, model.branches)
        points = [dict(zip(names, point, strict=True)) for point in values]
    else:
        branch = options.branch(arguments, model)
    with Display() as display:
        stored = compare(
            options.run_folder(arguments),
            points,
            branch,
            clusters=counts,
            all_branches=arguments.all_branches,
            basis_tolerance=arguments.basis_tolerance,
            ranks_per_solve=arguments.ranks_per_solve,
            _progress=display,
        )
    if speaks():
        table = from_json(Comparison, stored)
        try:  # The file first, since the reader of stdout may leave early.
            if arguments.csv is not None:
                _write_csv(arguments.csv, table, names)
        finally:
            if arguments.json:
                print_json(stored)
            else:
                _print(table, names)


def _counts(text: str | None) -> list[int] | None:
    """The numbers of --clusters."""
    if text is None:
        return None
    if not re.fullmatch(r"\s*\d{1,6}\s*(,\s*\d{1,6}\s*)*", text):
        raise InputError(f"--clusters takes whole numbers, as in 3,5,7, not '{excerpt(text)}'")
    return [int(part) for part in text.split(",")]


def _print(table: Comparison, names: list[str]) -> None:
    """A table for each K, with a row for each method and a column for each test point."""
    points = table.points
    first = names[0]
    print(f"{shown(table.name)}: {table.snapshots} snapshots, {len(points)} test points")
    # Above the header, a row for each parameter has its value at each point.
    above = []
    for name in names:
        values = [f"{point.parameters[name]:.6g}" for point in points]
        above.append(["", "", "", name, *values, "", "", "", ""])
    header = [*_METHOD, *(point.branch for point in points), "mean", "max", "online/us", "modes"]
    for (own, count), group in groupby(table.rows, lambda r: (r.settings == "run", r.clusters)):
        rows = list(group)
        remark = ", the run's own model, from all its snapshots" if own else ""
        print(f"\nK = {count}{remark}")
        print_table(above[0], [*above[1:], header, *map(_cells, rows)])
        switching = {(row.settings, row.criterion): row.switches for row in rows}
        for (settings, criterion), switches in switching.items():
            places = []
            for switch in switches:
                value = f"{switch.parameters[first]:.5g}"
                places.append(f"{value} ({switch.branch})" if switch.branch else value)
            if places:
                print(shown(f"{settings} {criterion} switches at {first} = {', '.join(places)}"))
    print(f"\n{_LEGEND}")
    if len(names) > 1:
        print(f"Switches are along {first}, with the other parameters at their middle.")


def _cells(row: Row) -> list[object]:
    """Those of one method in the printed table."""
    errors = [error_figure(answer.error) + _MARKS.get(answer.status, "") for answer in row.results]
    errors += map(error_figure, (row.mean_error, row.max_error))
    cost = round(1e6 * row.online_seconds), "/".join(map(str, row.modes))
    return [*(getattr(row, key) for key in _METHOD), *errors, *cost]


def _write_csv(path: Path, table: Comparison, names: list[str]) -> None:
    """Writes a line for each method at each test point."""
    from hpcrom.study.tables import write_csv

    method = ["clusters", "settings", "basis", "criterion", "scope", "solver"]
    result = ["error", "status", "iterations", "cluster"]
    totals = ["mean_error", "max_error", "failures", "online_seconds", "basis_tolerance"]
    lines = []
    for row in table.rows:
        first = [getattr(row, key) for key in method]
        last = [getattr(row, key) for key in totals]
        # As JSON lists, since a spreadsheet would read 11/7/21 as a date.
        last.append(json.dumps(row.modes))
        last.append(json.dumps([switch.parameters[names[0]] for switch in row.switches]))
        for point, answer in zip(table.points, row.results, strict=True):
            found = [getattr(answer, key) for key in result]
            lines.append([*first, *point.parameters.values(), point.branch, *found, *last])
    write_csv(path, [*method, *names, "branch", *result, *totals, "modes", "switches"], lines)
