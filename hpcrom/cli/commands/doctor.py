"""hpcrom doctor"""

import argparse
import os
import sys
from dataclasses import asdict
from pathlib import Path

from hpcrom._stack import load_stack
from hpcrom.cli import options
from hpcrom.cli.text import print_json, print_table
from hpcrom.errors import HpcromError, InputError
from hpcrom.parallel.launcher import is_first
from hpcrom.workflows.doctor.installation import examine

EXAMPLE = "srun --mpi=$(hpcrom doctor --srun-plugin) -n 4 hpcrom doctor study.toml -o $SCRATCH/out"


def configure(parser: argparse.ArgumentParser) -> None:
    text = "a study file, a script or a built-in name: say what its run will need"
    parser.add_argument("study", metavar="STUDY", nargs="?", help=text)
    options.add_overrides(parser)
    options.add_ranks_per_solve(parser)
    text = "the run folder to check (default: the present folder)"
    parser.add_argument("-o", "--output", metavar="DIR", type=Path, default=Path(), help=text)
    text = "only print the value of `srun --mpi` that suits this MPI"
    parser.add_argument("--srun-plugin", action="store_true", help=text)
    options.add_json(parser)


def execute(arguments: argparse.Namespace) -> None:
    if arguments.srun_plugin:
        _print_srun_plugin(arguments.json)
        return
    if arguments.set and arguments.study is None:
        raise InputError("--set needs a study")
    findings = examine(arguments.output)
    needs = {}
    if arguments.study is not None and all(f.status != "fault" for f in findings):
        from hpcrom.workflows.doctor.study_size import study_size

        facts, more = study_size(Path(arguments.study), arguments.set, arguments.ranks_per_solve)
        findings += more
        needs = {"study": asdict(facts)}
    faults = [finding.name for finding in findings if finding.status == "fault"]
    if is_first() and arguments.json:
        print_json({"ok": not faults, "checks": [asdict(finding) for finding in findings]} | needs)
    elif is_first():
        rows: list[tuple[str, str, str]] = []
        for finding in findings:
            rows.append((finding.name, finding.status, finding.detail))
            if finding.cure:
                rows.append(("", "", f"to do: {finding.cure}"))
        print_table(("check", "status", "found"), rows)
    sys.stdout.flush()
    if faults:
        raise HpcromError(f"runs would fail here; see {', '.join(faults)}")


def _print_srun_plugin(as_json: bool) -> None:
    os.environ["MPI4PY_RC_INITIALIZE"] = "false"  # Without a launcher, MPI may fail to start.
    load_stack(["mpi4py.MPI"])
    from hpcrom.parallel.launch import srun_plugin

    if as_json:
        print_json(srun_plugin())
    else:
        print(srun_plugin())
