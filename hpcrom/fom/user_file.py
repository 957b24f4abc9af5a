"""Runs a user's Python file."""

import runpy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class UserFile:
    def __init__(self, path: Path) -> None:
        self.path = path

    def names(self) -> dict[str, Any]:
        """Run the file, and return what it defines."""
        return runpy.run_path(str(self.path))

    @contextmanager
    def running(self) -> Iterator[None]:
        """All code of the file runs within this."""
        yield
