"""Chooses the fluxes of an empirical quadrature, by Gram-Schmidt with pivoting.

A row of the table is one flux at one point, and a column is one training state or the derivative
there. Each step takes the row that the chosen ones span worst, and removes its direction from all
rows and from the exact integrals. What is left of the integrals is the error of the best weights.
Only the columns that are not held out define the directions; the others measure that error.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from hpcrom.solvers.scales import EPSILON
from hpcrom.study.domain import Array, Indices, Mask

ROUND_OFF = 30 * EPSILON
"""The relative error of a sum over all points, or of a row after many steps."""
_MOST_PER_COLUMN = 0.8
"""No more rows are chosen than this share of the columns that define the directions."""
_AT_A_KNOWN_POINT = 100.0
"""A flux at a point that is in the rule already costs nothing, so its square counts this much."""
_CANDIDATES = 128
"""A batch of steps looks at the points of the so many best rows, and of as many spread evenly."""
_LEAST_PIVOT = 1e-2
"""A batch ends when the best square among its rows falls below this share of the best of all."""


@dataclass(frozen=True)
class TrainingTable:
    """The fluxes at a pool of points, and the integrals that some of them are to give.

    Attributes:
        fluxes: (points x fluxes per point, columns), with the fluxes of a point next to each other.
        round_off: for each of those rows, the length below which what is left of it is round-off.
        exact: (integrals, columns).
        allowed: the error that each of those may have.
        held_out: the columns that only measure the error. Half are values, then half derivatives.
    """

    fluxes: Array
    per_point: int
    round_off: Array
    exact: Array
    allowed: Array
    held_out: Mask


def choose_fluxes(table: TrainingTable, goal: float) -> tuple[Indices, Array]:
    """The rows in the order of their choice, and the error with each number of them from 0 on.

    An error is relative to the allowed one. The choice ends when that falls to the goal, or when
    the rows or the columns are used up.
    """
    process = _GramSchmidt(table, goal)
    while process.unfinished:
        if not process.batch():
            break
    return np.array(process.chosen, np.int64), np.array(process.errors)


class _GramSchmidt:
    """The state of that choice. In its arrays, the columns that are held out come last."""

    def __init__(self, table: TrainingTable, goal: float) -> None:
        order = np.argsort(table.held_out, kind="stable")
        self._goal = goal
        self._per_point = table.per_point
        self._fitted = int(np.count_nonzero(~table.held_out))
        self._rest = table.fluxes.take(order, axis=1)
        self._misses = table.exact.take(order, axis=1)
        self._allowed = table.allowed.take(order[self._fitted :], axis=1)
        lengths = np.linalg.norm(self._rest[:, : self._fitted], axis=1)
        self._noise = np.maximum(table.round_off, ROUND_OFF * lengths) ** 2
        # Mirror images tie exactly. These factors decide for one, where round-off would vary.
        self._preference = 1 + 1e-2 * np.sin(np.arange(len(self._rest)) ** 2.0)
        self._known_points: set[int] = set()
        self.chosen: list[int] = []
        self.errors = [self._error()]

    @property
    def unfinished(self) -> bool:
        return self.errors[-1] > self._goal and len(self.chosen) < _MOST_PER_COLUMN * self._fitted

    def batch(self) -> bool:
        """Takes steps among a few rows, and then updates all others by one matrix product.

        It returns False if nothing but round-off was left to choose from.
        """
        fitted = self._fitted
        scores = self._scores(self._rest, slice(None))
        if not scores.any():
            return False
        least = _LEAST_PIVOT * scores.max()
        rows = self._candidates(scores)
        candidates = self._rest[rows]
        directions = []
        while self.unfinished:
            scores = self._scores(candidates, rows)
            best = int(scores.argmax())
            if not scores[best] > least:
                break
            direction = candidates[best] / np.linalg.norm(candidates[best, :fitted])
            directions.append(direction)
            candidates = self._without(candidates, direction[None])
            self._misses = self._without(self._misses, direction[None])
            self._choose(int(rows[best]))
        if self.unfinished:
            self._rest = self._without(self._rest, np.array(directions))
        return True

    def _without(self, rows: Array, directions: Array) -> Array:
        """The rows without their parts along orthonormal directions. It overwrites the rows."""
        parts = rows[:, : self._fitted] @ directions[:, : self._fitted].T
        updated = blas.dgemm(-1.0, directions.T, parts.T, 1.0, rows.T, overwrite_c=True)
        return np.asarray(updated.T)

    def _scores(self, rest: Array, rows: Indices | slice) -> Array:
        """The squared length of what is left of these rows, times their preference; 0 for noise."""
        fitted = rest[:, : self._fitted]
        squares = np.einsum("pt,pt->p", fitted, fitted)
        return np.asarray(squares * self._preference[rows] * (squares > self._noise[rows]))

    def _candidates(self, scores: Array) -> Indices:
        """All rows at the points of the best rows, and of an even spread that moves each time."""
        best = np.argsort(-scores, kind="stable")[:_CANDIDATES]
        spread = np.arange(len(self.chosen) % 7, len(scores), max(len(scores) // _CANDIDATES, 1))
        points = np.unique(np.concatenate([best, spread]) // self._per_point)
        return np.ravel(points[:, None] * self._per_point + np.arange(self._per_point))

    def _choose(self, row: int) -> None:
        """Records a row and the error with it, and prefers the other fluxes at its point."""
        self.chosen.append(row)
        self.errors.append(self._error())
        point = row // self._per_point
        if point not in self._known_points:
            self._known_points.add(point)
            first = point * self._per_point
            self._preference[first : first + self._per_point] *= _AT_A_KNOWN_POINT

    def _error(self) -> float:
        """The error in the held-out columns: the worst of the values, or the median of the slopes.

        A poor derivative costs a Newton step and no accuracy, so there the typical one counts.
        """
        errors = np.linalg.norm(self._misses[:, self._fitted :] / self._allowed, axis=0)
        values, slopes = np.split(errors, 2)
        return float(max(values.max(initial=0), np.median(slopes)))
