"""The answers at a batch of points, as arrays for each branch."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from hpcrom.cli.streaming.request import ANY_BRANCH
from hpcrom.rom.answers import OUTSIDE, Solution, Solutions
from hpcrom.rom.data import Method
from hpcrom.rom.model import Model
from hpcrom.study.domain import Array, Indices, Mask

T = TypeVar("T")
UNSTABLE, STABLE, UNKNOWN = range(3)


@dataclass(frozen=True)
class AnswerBatch:
    """Answers in the order of their points, and at one point in that of the model's branches.

    Attributes:
        points: (points, parameters).
        parts: the answers, by branch. Those with the status "outside" are parts of their own.
        rows: for each part, the row among the `points` of each of its answers.
    """

    points: Array
    parts: list[Solutions]
    rows: list[Indices]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def __iter__(self) -> Iterator[Solution]:
        return iter(self.in_order(self.parts))

    def __getitem__(self, position: int) -> Solution:
        number = int(self._order[position])
        for part in self.parts:
            if number < len(part):
                break
            number -= len(part)
        return part[number]

    def in_order(self, by_part: Iterable[Iterable[T]]) -> list[T]:
        """Given an item for each answer of each part, return them in the order of the answers."""
        items = [item for own in by_part for item in own]
        return [items[number] for number in self._order.tolist()]

    def merged(self, by_part: Iterable[np.ndarray]) -> np.ndarray:
        """Do the same for arrays. The batch must have a part."""
        return np.asarray(np.concatenate(list(by_part))[self._order])

    def only(self, kept: list[Mask]) -> "AnswerBatch":
        """Return the batch of those answers of each part that are to be `kept`."""
        chosen = [k for k, mask in enumerate(kept) if mask.any()]
        parts = [_picked(self.parts[k], kept[k]) for k in chosen]
        return AnswerBatch(self.points, parts, [self.rows[k][kept[k]] for k in chosen])

    @cached_property
    def _order(self) -> Indices:
        return np.argsort(np.concatenate([np.empty(0, np.int64), *self.rows]), kind="stable")


def answers_at(
    model: Model,
    points: Array,
    branches: Indices,
    *,
    method: Method,
    derivatives: bool,
    rates: bool,
) -> AnswerBatch:
    """The answers at each point: on the branch whose number is asked for there, or on all.

    A point that nothing answers is there too, marked as outside.
    """
    parts = []
    rows = []
    answered = np.zeros(len(points), bool)
    for number, name in enumerate(model.branches):
        asked = np.flatnonzero((branches == number) | (branches == ANY_BRANCH))
        many = model.solve_many(points[asked], name, derivatives=derivatives, rates=rates, **method)
        if many.exists.any():
            parts.append(_picked(many, many.exists))
            rows.append(asked[many.exists])
            answered[rows[-1]] = True
    for number in sorted(set(branches[~answered].tolist())):
        rows.append(np.flatnonzero(~answered & (branches == number)))
        name = "" if number == ANY_BRANCH else model.branches[number]
        parts.append(_outside(model, points[rows[-1]], name, rates=rates))
    return AnswerBatch(points, parts, rows)


def _picked(many: Solutions, chosen: Mask) -> Solutions:
    """Some of the answers."""

    def pick(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: pick(item) for key, item in value.items()}
        return value[chosen] if isinstance(value, np.ndarray) else value

    return replace(many, **{own.name: pick(getattr(many, own.name)) for own in fields(many)})


def _outside(model: Model, points: Array, branch: str, *, rates: bool) -> Solutions:
    """Blank answers, for points that lie outside a branch, or outside all if its name is empty."""
    count = len(points)
    missing = np.full(count, np.nan)
    never = np.zeros(count, bool)
    return Solutions(
        parameters=dict(zip(model.parameters, points.T, strict=True)),
        branch=branch,
        cluster=np.full(count, -1),
        converged=never,
        iterations=np.zeros(count, np.int64),
        outputs=dict.fromkeys(model.outputs, missing),
        stable=None,
        error_estimate=missing,
        derivatives=None,
        stability_known=never,
        _codes=np.full(count, OUTSIDE),
        output_errors=dict.fromkeys(model.outputs, missing),
        growth_rates=np.full((count, 1, 2), np.nan) if rates else None,
        growth_rate_errors=np.full((count, 1), np.nan) if rates else None,
    )


def stability(many: Solutions) -> Indices:
    """For each answer `UNSTABLE`, `STABLE` or `UNKNOWN`."""
    if many.stable is None:
        return np.full(len(many), UNKNOWN)
    return np.where(many.stability_known, many.stable.astype(np.int64), UNKNOWN)
