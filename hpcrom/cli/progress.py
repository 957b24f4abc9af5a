"""Shows on stderr how far a run is: a live line on a terminal, plain lines in a log."""

import time
from collections import Counter
from contextlib import suppress
from types import TracebackType
from typing import Self

from rich.console import Console
from rich.status import Status
from rich.text import Text

from hpcrom.workflows.stages import Progress

_SECONDS_BETWEEN_LINES = 5.0
_SECONDS_OF_SILENCE = 15.0
"""After so long without a line, a log gets even the details of a short task."""


class Display(Progress):
    """The progress of a command. The end of its `with` block removes the live line."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
        self._status: Status | None = None
        self._start = time.monotonic()
        self._last_line = self._start
        self._stage = ""
        self._counts = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        if self._status is not None:
            self._status.stop()

    def stage(self, name: str) -> None:
        if name != self._stage:
            self._stage = name
            self._counts = ""
            self._line(name.replace("_", " "))
            if self._console.is_terminal:
                self._show("")

    def tasks(self, done: Counter[str], waiting: Counter[str]) -> None:
        self._counts = ", ".join(
            f"{kind} {done[kind]}/{count}" for kind, count in sorted((done + waiting).items())
        )
        if self._console.is_terminal:
            self._show(self._counts)
        elif self._counts and time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._line(f"  {self._counts}")

    def detail(self, text: str, lengthy: bool) -> None:
        if self._console.is_terminal:
            self._show(f"{self._counts}  {text}".strip())
        elif lengthy or time.monotonic() - self._last_line > _SECONDS_OF_SILENCE:
            self._line(f"    {text}")

    def note(self, text: str) -> None:
        self._print(f"warning: {text}")

    def _show(self, text: str) -> None:
        """Puts the text on a terminal's live line."""
        if self._status is None:
            self._status = Status("", console=self._console, refresh_per_second=4)
            self._status.start()
        self._status.update(Text(text))

    def _line(self, text: str) -> None:
        """Prints a line that stays, with the time since the start."""
        self._last_line = time.monotonic()
        self._print(f"[{self._last_line - self._start:6.1f} s] {text}")

    def _print(self, text: str) -> None:
        with suppress(OSError):  # A log on a full disk is no reason to end the run.
            self._console.print(text)
