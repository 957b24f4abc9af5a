"""The exceptions that hpcrom raises on purpose, each with its exit code."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class HpcromError(Exception):
    """The work failed. The message names the cause."""

    exit_code = 1


class InputError(HpcromError, ValueError):
    """A study, mesh, table or argument cannot be used."""

    exit_code = 2


class KeyedError(InputError):
    """A fault of one key of the study, such as ("mesh", "file"). The loader adds file and line."""

    def __init__(self, key: tuple[str | int, ...], cause: str) -> None:
        super().__init__(key, cause)
        self.key = key
        self.cause = cause

    def __str__(self) -> str:
        key = ".".join(map(str, self.key))
        return f"{key}: {self.cause}" if key else self.cause


class ModelFileError(InputError):
    """A model file is missing, damaged, foreign or of a newer format."""


class OutOfRangeError(InputError):
    """A query lies where the model, or the branch asked for, was not trained."""


class ConvergenceError(HpcromError):
    """A solve found no solution on its branch."""


class StoppedError(HpcromError):
    """A run stopped in good order. Running it again goes on from there."""

    exit_code = 75


@contextmanager
def blaming(*key: str | int) -> Iterator[None]:
    """Attribute any input error of the block to this key of the study, unless it has its own."""
    try:
        yield
    except KeyedError:
        raise
    except InputError as error:
        raise KeyedError(key, str(error)) from None


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """Return the error for a name that does not exist, which lists those that do."""
    listed = ", ".join(known)
    return InputError(
        f"unknown {what} '{name}'; " + (f"there are: {listed}" if listed else "there are none")
    )


def excerpt(text: str, length: int = 40) -> str:
    """Return the start of a piece of input, fit to stand in a message of one line."""
    shown = "".join(c if c.isprintable() else " " for c in text[:length])
    return f"{shown}..." if len(text) > length else shown
