"""The points that are asked for, between the reading of a table and the answers."""

from collections.abc import Iterator

import numpy as np

from hpcrom.cli.streaming.spool import Spool
from hpcrom.rom.model import Model
from hpcrom.study.domain import Array, Indices

ANY_BRANCH = -1


class Request(Spool):
    """Points, each with the number of its branch in the model, or `ANY_BRANCH`.

    Attributes:
        count: the number of points.
        names_branches: whether any of them asks for one branch.
    """

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.count = 0
        self.names_branches = False
        self._numbers: dict[str | None, int] = {name: i for i, name in enumerate(model.branches)}
        self._numbers[None] = ANY_BRANCH
        self._record = np.dtype([("point", float, (len(model.parameters),)), ("branch", np.int64)])

    def add(self, points: Array, branches: list[str | None]) -> None:
        records = np.empty(len(points), self._record)
        records["point"] = points
        records["branch"] = [self._numbers[name] for name in branches]
        self.write(records.tobytes())
        self.count += len(points)
        self.names_branches |= any(branches)

    def parts(self, size: int) -> Iterator[tuple[Array, Indices]]:
        """Yield so many points (size, parameters) at a time, and the numbers of their branches."""
        for block in self.blocks(size * self._record.itemsize):
            records = np.frombuffer(block, self._record)
            yield records["point"], records["branch"]
