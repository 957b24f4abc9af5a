"""Shows on stderr how far a long table is, as `cli.progress` does for a run, but without MPI."""

import sys
import time
from contextlib import suppress
from typing import Self

QUIET_SECONDS = 2.0
"""A command that is done sooner shows nothing."""
_SECONDS_BETWEEN_LINES = 5.0
_ERASE_LINE = "\r\x1b[K"


class PointCounter:
    """A live line on a terminal, and plain lines in a log. Its `with` block removes the former."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._next = self._start + QUIET_SECONDS
        self._is_live = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def show(self, text: str) -> None:
        now = time.monotonic()
        if now < self._next:
            return
        line = f"[{now - self._start:6.1f} s] {text}"
        if sys.stderr.isatty():
            self._is_live = True
            _write(f"{_ERASE_LINE}{line}")
        else:
            self._next = now + _SECONDS_BETWEEN_LINES
            _write(f"{line}\n")

    def clear(self) -> None:
        """Removes the live line until the next `show`."""
        if self._is_live:
            self._is_live = False
            _write(_ERASE_LINE)


def _write(text: str) -> None:
    with suppress(OSError):  # A log on a full disk is no reason to end the command.
        print(text, end="", file=sys.stderr, flush=True)
