"""Counts the answers that have failed or are left out, for one message after the last batch."""

from dataclasses import dataclass

import numpy as np

from hpcrom.cli.streaming.batches import STABLE, UNKNOWN, UNSTABLE, AnswerBatch, stability
from hpcrom.cli.text import warn
from hpcrom.errors import ConvergenceError
from hpcrom.rom.answers import Solution
from hpcrom.rom.model import Model
from hpcrom.study.domain import Mask, describe


@dataclass
class _Tally:
    """How many answers there are of one kind, and the first of them."""

    count: int = 0
    first: Solution | None = None

    def add(self, batch: AnswerBatch, chosen: Mask) -> None:
        self.count += int(chosen.sum())
        if self.first is None and chosen.any():
            self.first = batch[int(chosen.argmax())]

    @property
    def others(self) -> str:
        return f" (and {self.count - 1} more)" if self.count > 1 else ""


class Failures:
    """The points that have no answer."""

    def __init__(self) -> None:
        self._answers = 0
        self._failed = _Tally()
        self._outside = _Tally()

    def note(self, batch: AnswerBatch) -> None:
        self._answers += len(batch)
        if batch.parts:
            self._failed.add(batch, batch.merged(~part.converged for part in batch.parts))
            self._outside.add(batch, batch.merged(~part.exists for part in batch.parts))

    def raise_for(self, model: Model) -> None:
        """Raises an error if there is such a point. The others are out, but a script must know."""
        first = self._outside.first or self._failed.first
        if first is None:
            return
        count = ""
        if self._answers > 1:
            count = f" ({self._failed.count} of {self._answers} have no answer)"
        if first.status == "outside":
            error = model.queries.outside(list(first.parameters.values()), first.branch or None)
            raise type(error)(f"{error}{count}")
        where = f"on {first.branch} at {describe(first.parameters)}"
        raise ConvergenceError(f"no answer {where}: {first.status}{count}")


class Unstable:
    """What --stable leaves out. If a branch was `named`, those that were not may be stable."""

    def __init__(self, named: bool) -> None:
        self._named = named
        self._without_stable = _Tally()
        self._unknown = _Tally()

    def removed_from(self, batch: AnswerBatch) -> AnswerBatch:
        """The answers that are known to be stable, and those outside."""
        states = batch.merged(map(stability, batch.parts))
        inside = batch.merged(part.exists for part in batch.parts)
        self._unknown.add(batch, inside & (states == UNKNOWN))

        # A point that a batch repeats counts once.
        places = np.unique(batch.points, axis=0, return_inverse=True)[1].ravel()
        places = places[batch.merged(batch.rows)]
        is_first = np.zeros(len(places), bool)
        is_first[np.unique(places, return_index=True)[1]] = True
        # Where a state's stability is not known, there may be a stable one after all.
        served = np.isin(places, places[states != UNSTABLE])
        self._without_stable.add(batch, is_first & ~served)
        return batch.only([(stability(part) == STABLE) | ~part.exists for part in batch.parts])

    def warn(self) -> None:
        """One warning for each reason, which names the first place."""
        if first := self._without_stable.first:
            where = f"at {describe(first.parameters)}"
            where = f"on {first.branch} {where}" if self._named else where
            warn(f"the model has no stable state {where}{self._without_stable.others}")
        if first := self._unknown.first:
            where = f"{first.branch} at {describe(first.parameters)}"
            warn(f"left out, since its stability is not known: {where}{self._unknown.others}")
