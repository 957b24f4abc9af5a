"""The points of a branch at which the Jacobian is singular, as a query meets them."""

from __future__ import annotations

from bisect import bisect

import numpy as np

from hpcrom.online.data import ModelData
from hpcrom.online.regions import features
from hpcrom.study.domain import Array

AT, NEAR = 1e-6, 2e-4
"""Shares of the range. Newton's method is not trusted within the first, and may fail within the
second, which is about the distance of the nearest snapshot."""
_PRINTED = 6e-8
"""The relative error of a number with the eight digits that the commands print."""
_LOCATED = 2e-8
"""By this share of the range two branches may differ on where they meet."""


class SingularPoints:
    """The singular ends of one branch, and the branch points that are listed on it."""

    def __init__(self, data: ModelData, number: int) -> None:
        branch = data.branches[number]
        self._domain, self._region = data.domain, branch.region
        listed = [
            data.domain.ordered(found["parameters"])
            for found in data.bifurcations
            if found["branch"] == branch.name and found["kind"] != "hopf"
        ]
        units = data.domain.to_unit(np.array(listed, dtype=float).reshape(-1, len(data.domain)))
        stored = data.critical.units[data.critical.branches == number]
        self._units = np.vstack([units, stored])
        self._ends = self._region.ends[list(self._region.singular)]
        ends = features(self._region.lines, self._region.degree) @ self._ends.T
        self._leads = sorted([*self._units[:, 0].tolist(), *ends.ravel().tolist()])

    def may_be_near(self, lead: float, position: float = 0.5) -> bool:
        """A quick test of one point, by its first unit coordinate and its place in the chart."""
        low, high = self._region.singular
        if (low and position < 0.02) or (high and position > 0.98):
            return True
        i = bisect(self._leads, lead - NEAR)
        return i < len(self._leads) and self._leads[i] <= lead + NEAR

    def is_at(self, point: list[float], lead: float) -> bool:
        """Whether a point outside the branch is one of its ends, but for rounding."""
        if not self.may_be_near(lead):
            return False
        with np.errstate(all="ignore"):
            return bool(self._region.contains(self.locate(np.array([point]))[0])[0])

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The unit coordinates, and the first one of the nearest singular point, or infinity.

        A point that is a singular one to the digits that are printed is moved onto it.
        """
        units, nearest = self._domain.to_unit(points), np.full(len(points), np.inf)
        lead, others = units[:, 0], units[:, 1:]

        def take(rows: np.ndarray, candidates: Array) -> None:
            nearer = np.abs(candidates - lead[rows]) < np.abs(nearest[rows] - lead[rows]) - _LOCATED
            nearest[rows[nearer]] = candidates[nearer]

        for end in self._ends:
            take(np.arange(len(points)), features(others, self._region.degree) @ end)
        for first, *line in self._units:
            rows = np.flatnonzero(np.abs(lead - first) <= NEAR)
            rows = rows[(np.abs(others[rows] - line) <= NEAR).all(axis=1)]
            take(rows, np.full(len(rows), first))
        for i in np.flatnonzero(np.abs(nearest - lead) <= NEAR):
            rounded = self._domain.to_unit(points[i] * (1 + _PRINTED))
            # The end moves with the other parameters, at a slope of a few at most.
            errors = np.abs(rounded - units[i])
            if abs(nearest[i] - lead[i]) <= _LOCATED + errors[0] + 3 * errors[1:].sum():
                units[i, 0] = nearest[i]
        return units, nearest
