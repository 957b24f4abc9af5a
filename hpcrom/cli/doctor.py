"""hpcrom doctor"""

import argparse
import sys
from dataclasses import asdict
from pathlib import Path

from hpcrom.cli import options
from hpcrom.cli.text import print_json, print_table
from hpcrom.errors import HpcromError
from hpcrom.health import examine
from hpcrom.parallel.launcher import is_first

EXAMPLE = "srun --mpi=pmi2 -n 4 hpcrom doctor -o $SCRATCH/out"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        type=Path,
        default=Path(),
        help="the run folder to check (default: the present folder)",
    )
    options.add_json(parser)


def execute(arguments: argparse.Namespace) -> None:
    findings = examine(arguments.output)
    faults = [finding.name for finding in findings if finding.status == "fault"]
    if is_first() and arguments.json:
        print_json({"ok": not faults, "checks": [asdict(finding) for finding in findings]})
    elif is_first():
        rows: list[tuple[str, str, str]] = []
        for finding in findings:
            rows.append((finding.name, finding.status, finding.detail))
            rows += [("", "", f"to do: {finding.cure}")] if finding.cure else []
        print_table(("check", "status", "found"), rows)
    sys.stdout.flush()
    if faults:
        raise HpcromError(f"runs would fail here; see {', '.join(faults)}")
