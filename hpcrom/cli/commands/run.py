"""hpcrom run"""

import argparse
import gc
import math
import re
from pathlib import Path

from hpcrom.cli import options
from hpcrom.cli.ranks import prepare_ranks
from hpcrom.cli.text import print_json, speaks, warn
from hpcrom.errors import InputError
from hpcrom.parallel.stop import Stop

EXAMPLE = "mpiexec -n 4 hpcrom run jet -o out --ranks-per-solve 2 --set clustering.count=7"


def configure(parser: argparse.ArgumentParser) -> None:
    text = "a study file, a built-in name, or a Python script that defines problem(comm)"
    parser.add_argument("study", metavar="STUDY", help=text)
    parser.add_argument(
        "-o", "--output", metavar="DIR", type=Path, required=True, help="run folder"
    )
    options.add_overrides(parser)
    options.add_ranks_per_solve(parser)
    parser.add_argument(
        "--time-limit", metavar="HH:MM:SS", help="stop in good order after this long, with exit 75"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="first delete the results of an earlier run"
    )
    text = "a finished run on another mesh, order or range, whose branches lead this one"
    parser.add_argument("--from", dest="from_run", metavar="RUN", type=Path, help=text)
    options.add_json(parser)


def execute(arguments: argparse.Namespace) -> None:
    stop = Stop(_seconds(arguments.time_limit))
    # The libraries' objects live to the end. Searching them for garbage would take a second.
    gc.disable()
    try:
        prepare_ranks(stop)
        from hpcrom.cli.progress import Display
        from hpcrom.workflows.run.run import run
    finally:
        gc.freeze()
        gc.enable()
    with Display() as display:
        stored = run(
            arguments.study,
            arguments.output,
            overrides=arguments.set,
            ranks_per_solve=arguments.ranks_per_solve,
            overwrite=arguments.overwrite,
            from_run=arguments.from_run,
            _stop=stop,
            _progress=display,
        )
    if speaks():
        from hpcrom.cli.summary import print_summary
        from hpcrom.formats.summary import Summary
        from hpcrom.report.figures.diagram import write_diagram
        from hpcrom.rom.model import load

        model = load(arguments.output)
        summary = Summary.from_json(stored)
        write_diagram(model, arguments.output / "diagram.png")
        for warning in summary.warnings:
            warn(warning)
        if arguments.json:
            print_json(stored)
        else:
            print_summary(model.data, summary, arguments.output)


def _seconds(text: str | None) -> float:
    """Those of a time limit in SLURM's form. Without one they are infinite."""
    if text is None:
        return math.inf
    parts = re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,6}):([0-5]?\d):([0-5]?\d(?:\.\d+)?)", text.strip())
    if parts is None:
        raise InputError(f"--time-limit takes HH:MM:SS or D-HH:MM:SS, not '{text}'")
    return sum(
        float(part or 0) * unit
        for part, unit in zip(parts.groups(), (86400, 3600, 60, 1), strict=True)
    )
