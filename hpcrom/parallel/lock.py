"""Keeps a second run out of a folder."""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hpcrom._files import writing
from hpcrom.errors import InputError
from hpcrom.parallel.groups import Comm, on_root

LOCK = ".lock"


@contextmanager
def holding(world: Comm, folder: Path) -> Iterator[None]:
    """Collective. Makes the folder and holds it. A killed run's hold ends with its process."""
    with ExitStack() as stack:

        def take() -> None:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context((folder / LOCK).open("a"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another run is using {folder}") from None

        on_root(world, take)
        yield
