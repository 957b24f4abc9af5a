"""`hpcrom solve`: the answers at given points, as a table, as JSON, or as files for ParaView."""

import argparse
import math
import sys
from pathlib import Path

import numpy as np

from hpcrom.analysis.box import regions_of, require_stability
from hpcrom.cli import options
from hpcrom.cli.answers import answer_table, print_answers
from hpcrom.cli.text import print_json, warn
from hpcrom.errors import ConvergenceError, InputError
from hpcrom.rom.answers import Solution
from hpcrom.rom.data import Method
from hpcrom.rom.model import Model, load
from hpcrom.study.domain import describe

EXAMPLE = "hpcrom solve out/model.h5 --at Re=37 --branch lower --json"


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
    points, branches = options.requested(arguments, list(model.parameters), model.branches)
    method = options.method(arguments)
    modes = _mode_count(arguments, model)
    derivatives = arguments.derivatives
    rates = arguments.rates
    answers = _answers(
        model, np.array(points), branches, method=method, derivatives=derivatives, rates=rates
    )
    if arguments.stable:
        answers = _stable(model, answers, any(branches))
    if arguments.vtk is not None:
        _write_fields(model, answers, arguments.vtk, method, modes)
    if arguments.csv is not None:
        from hpcrom.study.tables import write_csv

        write_csv(arguments.csv, *answer_table(model, answers, derivatives, rates))
    if arguments.json:
        print_json([answer.to_dict() | {"branch": answer.branch or None} for answer in answers])
    elif arguments.csv is None and any(answer.status != "outside" for answer in answers):
        print_answers(model, answers, derivatives, rates)
    _raise_for(model, answers)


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


def _answers(
    model: Model,
    points: np.ndarray,
    branches: list[str | None],
    *,
    method: Method,
    derivatives: bool,
    rates: bool,
) -> list[Solution]:
    """The answers at each point in turn: on the branch that is asked for there, or on all.

    A point that nothing answers is there too, marked as outside.
    """
    found: list[list[Solution]] = [[] for _ in points]
    for name in model.branches:
        rows = [i for i, branch in enumerate(branches) if branch in (None, name)]
        many = model.solve_many(points[rows], name, derivatives=derivatives, rates=rates, **method)
        for j in np.flatnonzero(many.exists).tolist():
            found[rows[j]].append(many[j])
    for point, branch, answers in zip(points.tolist(), branches, found, strict=True):
        if not answers:
            blank = Solution(
                parameters=dict(zip(model.parameters, point, strict=True)),
                branch=branch or "",
                cluster=-1,
                converged=False,
                iterations=0,
                outputs=dict.fromkeys(model.outputs, math.nan),
                stable=None,
                error_estimate=math.nan,
                status="outside",
                output_errors=dict.fromkeys(model.outputs, math.nan),
            )
            if rates:
                blank.growth_rates = []
                blank.growth_rate_errors = []
            answers.append(blank)
    return [answer for answers in found for answer in answers]


def _stable(model: Model, answers: list[Solution], named: bool) -> list[Solution]:
    """The answers that are known to be stable, and those outside. It warns of the rest.

    If a branch was `named`, the others were not asked, and may be stable.
    """
    require_stability(regions_of(model, None))
    kept = [answer for answer in answers if answer.stable or answer.status == "outside"]
    # Where a state's stability is not known, there may be a stable one after all.
    served = {tuple(a.parameters.values()) for a in answers if a.stable is not False}
    points = {tuple(answer.parameters.values()): answer for answer in answers}
    without_stable = []
    for key, answer in points.items():
        if key not in served:
            where = f"at {describe(answer.parameters)}"
            without_stable.append(f"on {answer.branch} {where}" if named else where)
    unknown = [
        f"{answer.branch} at {describe(answer.parameters)}"
        for answer in answers
        if answer.stable is None and answer.status != "outside"
    ]
    _warn_of_places("the model has no stable state", without_stable)
    _warn_of_places("left out, since its stability is not known:", unknown)
    return kept


def _warn_of_places(text: str, places: list[str]) -> None:
    """One warning for all these places, which names the first. With none there is no warning."""
    if len(places) == 1:
        warn(f"{text} {places[0]}")
    elif places:
        warn(f"{text} {places[0]} (and {len(places) - 1} more)")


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


def _raise_for(model: Model, answers: list[Solution]) -> None:
    """Raises an error if a point has no answer. The others are out, but a script must know."""
    failed = [answer for answer in answers if not answer.converged]
    if not failed:
        return
    first = next((answer for answer in failed if answer.status == "outside"), failed[0])
    count = f" ({len(failed)} of {len(answers)} have no answer)" if len(answers) > 1 else ""
    if first.status == "outside":
        error = model.queries.outside(list(first.parameters.values()), first.branch or None)
        raise type(error)(f"{error}{count}")
    where = f"on {first.branch} at {describe(first.parameters)}"
    raise ConvergenceError(f"no answer {where}: {first.status}{count}")
