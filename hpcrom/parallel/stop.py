"""The request to stop in good order: a deadline or a signal."""

import math
import signal
import time
from types import FrameType


class Stop:
    """This rank's view of whether to stop. The ranks must agree before they act on it."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.deadline = time.monotonic() + seconds
        self.cause: str | None = None
        self.signalled = False

    def watch_signals(self) -> None:
        """From now on, take the signals that a job scheduler sends as a request to stop."""

        def note(number: int, _: FrameType | None) -> None:
            self.cause = self.cause or signal.Signals(number).name
            self.signalled = True

        for number in (signal.SIGTERM, signal.SIGUSR1):
            signal.signal(number, note)

    def reason(self) -> str | None:
        """Return why the run is to stop, or None if it is to go on."""
        if self.cause is None and time.monotonic() >= self.deadline:
            self.cause = "the time limit"
        return self.cause
