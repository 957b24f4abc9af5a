"""`hpcrom solve`: the answers at given points, as a table, as JSON, or as files for ParaView."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from hpcrom.analysis.box import regions_of, require_stability
from hpcrom.cli import options
from hpcrom.cli.answers import TableLayout
from hpcrom.cli.streaming.batches import AnswerBatch, answers_at
from hpcrom.cli.streaming.counter import PointCounter
from hpcrom.cli.streaming.request import Request
from hpcrom.cli.streaming.tallies import Failures, Unstable
from hpcrom.cli.streaming.writers import writers
from hpcrom.errors import InputError
from hpcrom.rom.answers import Solution
from hpcrom.rom.data import Method
from hpcrom.rom.model import Model, load
from hpcrom.study.domain import describe

EXAMPLE = "hpcrom solve out/model.h5 --at Re=37 --branch lower --json"
MOST_POINTS = 2**14
_FEWEST_POINTS = 2**9
_CELLS_PER_BATCH = 2**19
"""As strings, so many cells of a table take some 40 MB."""


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_points(parser)
    options.add_branch(parser)
    parser.add_argument("--stable", action="store_true", help="only the stable states")
    parser.add_argument("--derivatives", action="store_true", help="of outputs by parameters")
    options.add_rates(parser, "also the leading growth rates, with their errors")
    options.add_json(parser)
    parser.add_argument(
        "--csv", type=Path, metavar="FILE", help="write the answers to a table, in place of stdout"
    )
    text = "write each answer's fields for ParaView: FILE.vtu, or FILE.pvd for an orbit's period"
    parser.add_argument("--vtk", type=Path, metavar="FILE", help=text)
    text = "with --vtk, also write so many leading eigenmodes of each steady state"
    parser.add_argument("--modes", type=int, metavar="N", help=text)
    options.add_method(parser)


def execute(arguments: argparse.Namespace) -> None:
    model = load(arguments.model)
    method = options.method(arguments)
    layout = TableLayout.of(model, arguments.derivatives, arguments.rates)
    failures = Failures()
    prints_on_terminal = sys.stdout.isatty() and arguments.csv is None
    with PointCounter() as counter, Request(model) as request:
        # All rows are read first, so that a bad one ends the command before any answer is out.
        for part in options.requested_in_parts(arguments, layout.parameters, model.branches):
            request.add(*part)
            counter.show(f"read {request.count:,} points")
        modes = _mode_count(arguments, model)
        unstable = Unstable(request.names_branches)
        batches = _batches(arguments, model, request, layout, counter)
        if arguments.stable:
            require_stability(regions_of(model, None))
            batches = map(unstable.removed_from, batches)
        if arguments.vtk is not None:
            held = list(batches)
            answers = [answer for batch in held for answer in batch]
            counter.clear()
            _write_fields(model, answers, arguments.vtk, method, modes)
            batches = iter(held)
        with writers(model, layout, csv=arguments.csv, as_json=arguments.json) as chosen:
            for batch in batches:
                failures.note(batch)
                if prints_on_terminal:
                    counter.clear()
                for writer in chosen:
                    writer.write(batch)
    unstable.warn()
    failures.raise_for(model)


def _batches(
    arguments: argparse.Namespace,
    model: Model,
    request: Request,
    layout: TableLayout,
    counter: PointCounter,
) -> Iterator[AnswerBatch]:
    """The answers at all points, with as many at a time as their cells leave room for."""
    cells = len(model.branches) * len(layout.header + layout.rate_header)
    size = min(max(_CELLS_PER_BATCH // cells, _FEWEST_POINTS), MOST_POINTS)
    done = 0
    for points, branches in request.parts(size):
        yield answers_at(
            model,
            points,
            branches,
            method=options.method(arguments),
            derivatives=arguments.derivatives,
            rates=arguments.rates,
        )
        done += len(points)
        counter.show(f"answered {done:,}/{request.count:,} points")


def _mode_count(arguments: argparse.Namespace, model: Model) -> int:
    """Checks --modes before any file is written. Without the flag the count is 0."""
    if arguments.modes is None:
        return 0
    if arguments.vtk is None:
        raise InputError("--modes writes eigenmodes for ParaView; name the file with --vtk FILE")
    model.queries.rates[0].require()
    if not 0 <= arguments.modes <= model.rate_count:
        raise InputError(
            f"this model holds {model.rate_count} modes; "
            f"give --modes a number from 0 to {model.rate_count}"
        )
    return int(arguments.modes)


def _write_fields(
    model: Model, answers: list[Solution], path: Path, method: Method, modes: int
) -> None:
    """Writes a file for ParaView for each answer. Several are named by branch and point.

    Steady states get so many eigenmodes. Orbits have none.
    """
    from hpcrom.report.filenames import distinct_stems
    from hpcrom.report.vtk import vtu_path, write_vtk

    path = vtu_path(path)
    # Failed answers count too, so that a file's name does not depend on another's success.
    labels = (f"{a.branch}-{describe(a.parameters).replace(', ', '-')}" for a in answers)
    for answer, stem in zip(answers, distinct_stems(labels), strict=True):
        if answer.converged:
            target = path.with_stem(f"{path.stem}-{stem}") if len(answers) > 1 else path
            solution = model.solve(answer.parameters, answer.branch, **method)
            written = write_vtk(solution, target, modes=modes if solution.period is None else 0)
            print(f"wrote {written}", file=sys.stderr)
