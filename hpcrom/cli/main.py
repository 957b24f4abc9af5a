"""The `hpcrom` command. Each subcommand is a module, imported only when it is the one asked for."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

from hpcrom._version import __version__
from hpcrom.errors import HpcromError, StoppedError
from hpcrom.parallel.launcher import is_first, let_first_speak

COMMANDS = {
    "init": "write a built-in study to a file, to edit",
    "run": "build a reduced model from a study, or resume doing so",
    "solve": "answer at given parameters",
    "validate": "hold the reduced model against new full-order solves",
    "critical": "list the bifurcations along one parameter, at given values of the others",
    "info": "describe a model",
    "report": "write a run's figures, and one HTML page that holds them",
    "compare": "tabulate the errors of other clusterings and methods, from the stored snapshots",
    "sweep": "trace the outputs over a range or grid, as a table and a picture",
    "uq": "propagate uncertain parameters to the outputs, branch by branch",
    "optimize": "minimize, maximize or hit a target with an output",
    "doctor": "check this installation and this launch, and say what a study will need",
}
_COLLECTIVE = ("run", "validate", "compare", "doctor")
"""All tasks of a launcher run these together, so only the first reports an error. They may run the
other commands each on its own input, and then each reports its own."""
_INTERRUPTED = 130
"""The shell's exit code for Ctrl-C."""


class _Parser(argparse.ArgumentParser):
    """Under a launcher, only the first task prints usage, help and errors."""

    def __init__(self, **options: Any) -> None:
        raw = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=raw, allow_abbrev=False, **options)

    def _print_message(self, message: str, file: Any = None) -> None:
        if is_first():
            super()._print_message(message, file)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or with the process's, and return its exit code."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    try:
        parsed = _parser(arguments[0] if arguments else None).parse_args(arguments)
    except SystemExit:
        let_first_speak()
        raise
    return _execute(parsed)


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser of all subcommands. Only the `chosen` one is imported, and gets its options."""
    parser = _Parser(
        prog="hpcrom",
        description="Localized reduced-order models of PDEs whose solutions bifurcate.",
        epilog="example:\n  mpiexec -n 2 hpcrom run jet -o out\n"
        "  hpcrom solve out/model.h5 --at Re=37\n\n"
        "exit codes: 0 done, 1 failed, 2 bad input, 75 stopped in good order",
    )
    parser.add_argument("--version", action="version", version=f"hpcrom {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        sentence = f"{purpose[0].upper()}{purpose[1:]}."
        command = commands.add_parser(name, help=purpose, description=sentence)
        if name == chosen:
            module = _module_of(name)
            command.epilog = f"example:\n  {module.EXAMPLE}"
            module.configure(command)
    return parser


def _module_of(command: str) -> ModuleType:
    """The module of a subcommand. It defines `EXAMPLE`, `configure` and `execute`."""
    return import_module(f"hpcrom.cli.commands.{command}")


def _execute(parsed: argparse.Namespace) -> int:
    """Run a subcommand. An expected error becomes a message and an exit code, with no traceback."""
    try:
        # NumPy's warnings name lines of the source. The commands say what has failed themselves.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            code = _module_of(parsed.command).execute(parsed) or 0
        sys.stdout.flush()
        return int(code)
    except StoppedError as error:
        _say(parsed.command, f"stopped by {error}; run the same command again to go on")
        return error.exit_code
    except HpcromError as error:
        _say(parsed.command, f"error: {error}")
        return error.exit_code
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:  # The reader, such as `head`, has what it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:  # One traceback is enough for a fault that all ranks have.
        if getattr(error, "on_all_ranks", False) and not is_first():
            return 1
        raise


def _say(command: str, message: str) -> None:
    """Print to the standard error, unless the first task prints this message for all."""
    if command in _COLLECTIVE and not is_first():
        let_first_speak()
        return
    with suppress(OSError):  # The log may be on the disk that is full.
        print(message, file=sys.stderr, flush=True)
