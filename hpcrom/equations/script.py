"""A user's function that builds a `Problem`: given as it is, or found in a Python file."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hpcrom.equations.user_file import UserFile, files_of, files_used
from hpcrom.errors import HpcromError, InputError
from hpcrom.fom.problem import Problem
from hpcrom.parallel.groups import Comm
from hpcrom.study.schema import ScriptSection

Builder = Callable[[Comm], Problem]
DEFAULT_FUNCTION = "problem"

_loading: ContextVar[bool] = ContextVar("loading", default=False)


class _RunCalled(BaseException):
    """Ends a script that is only being read, at its own call of `hpcrom.run`."""

    def __init__(self, given: Any) -> None:
        self.given = given


def stop_if_only_loading(given: Any) -> None:
    """`run` calls this first. A script that calls it while being read hands over its function."""
    if _loading.get():
        raise _RunCalled(given)


@dataclass(frozen=True)
class Script:
    """Where a problem comes from.

    Attributes:
        function: the name of the function that builds it.
        file: the Python file that defines this. A notebook's function has none.
        builder: the function itself, if the caller has it. Otherwise the file is run to find it.
    """

    function: str
    file: Path | None
    builder: Builder | None = None

    @classmethod
    def of(cls, builder: Builder) -> "Script":
        """That of a function in the running program."""
        name = getattr(builder, "__name__", DEFAULT_FUNCTION)
        module = sys.modules.get(getattr(builder, "__module__", None) or "")
        file = getattr(module, "__file__", None)
        if vars(module or cls).get(name) is not builder:
            # A lambda or a partial function is found only by running the main program again.
            name = DEFAULT_FUNCTION
            file = getattr(sys.modules["__main__"], "__file__", None)
        is_script = file is not None and Path(file).suffix == ".py" and Path(file).is_file()
        return cls(name, Path(file).absolute() if file and is_script else None, builder)

    @classmethod
    def in_study(cls, section: ScriptSection) -> "Script":
        """That of a study's table [script]."""
        return cls(section.function, None if section.file is None else Path(section.file))

    @property
    def source(self) -> Path:
        """What an error names it by."""
        return self.file or Path(f"{self.function}()")

    def build(self, comm: Comm) -> tuple[Problem, set[Path]]:
        """Collective. Its problem on these ranks, and the files that it takes to build that."""
        if self.builder is not None:
            files = set() if self.file is None else files_of(self.file)
            return self._checked(self.builder(comm), comm), files
        if self.file is None:
            raise InputError(
                "its problem was built by a function that has no file, as in a notebook; call "
                "hpcrom.run with that function again first, which solves nothing that is stored"
            )
        if not self.file.is_file():
            raise InputError(f"there is no script {self.file}")
        user_file = UserFile(self.file)
        with files_used() as files, _as_a_library(self.file), user_file.running():
            problem = self._found_in(user_file)(comm)
        return self._checked(problem, comm), files

    def _found_in(self, user_file: UserFile) -> Builder:
        """Run the file, and take the function from what it defines or gives to `hpcrom.run`."""
        token = _loading.set(True)
        try:
            found = user_file.names().get(self.function)
        except _RunCalled as call:
            found = call.given
        finally:
            _loading.reset(token)
        if not callable(found):
            raise InputError(
                f"it must define a function {self.function}(comm), outside any other, that "
                "returns an hpcrom.Problem"
            )
        return found

    def _checked(self, problem: Any, comm: Comm) -> Problem:
        """Refuse what is no problem, or one on other ranks than these."""
        if not isinstance(problem, Problem):
            kind = "None" if problem is None else f"a {type(problem).__name__}"
            raise InputError(f"{self.function}(comm) must return an hpcrom.Problem, not {kind}")
        own = problem.symbols.space.comm
        if MPI.Comm.Compare(own, comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(
                f"the problem's mesh lies on {own.size} rank(s), but each solve has {comm.size}; "
                f"make the mesh within {self.function}(comm), on that communicator"
            )
        return problem


@contextmanager
def _as_a_library(script: Path) -> Iterator[None]:
    """Run a script's code with no arguments, and turn its failure into an error with its line.

    What it prints goes to the standard error, since the standard output may be JSON.
    """
    arguments = sys.argv
    sys.argv = [str(script)]
    try:
        with redirect_stdout(sys.stderr):
            yield
    except InputError as error:
        raise InputError(f"{place_of(error, script)}: {error}") from None
    except HpcromError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{place_of(error, script)}: {type(error).__name__}: {error}") from None
    finally:
        sys.argv = arguments


def place_of(error: BaseException, file: Path) -> str:
    """The name of a user's file, with the last of its lines that an error passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(file)]
    return f"{file.name}, line {lines[-1]}" if lines else file.name
