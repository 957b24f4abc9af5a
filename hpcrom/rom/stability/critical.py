"""The points of a branch at which the Jacobian is singular, as a query meets them."""

from bisect import bisect

import numpy as np

from hpcrom.rom.data import REGULAR, ModelData
from hpcrom.study.domain import Array, Mask

AT, NEAR = 1e-6, 2e-4
"""Shares of the range. Newton's method is not trusted within the first, and may fail within the
second, which is about the distance of the nearest snapshot."""
BLUR = 3e-3
"""Between slices a bifurcation's place is a fit, which may be off by this share of the range."""
_DIGITS = 8
"""Of the numbers that the commands print."""
_LOCATED = 2e-8
"""By this share of the range two branches may differ on where they meet."""
_END_OF_CHART = 0.02


class SingularPoints:
    """The singular ends of one branch, and the branch points that are listed on it."""

    def __init__(self, data: ModelData, number: int) -> None:
        domain, branch = data.domain, data.branches[number]
        self._domain, self._region = domain, branch.region
        steady = [found for found in data.bifurcations if found.kind not in REGULAR]
        listed = np.array([domain.ordered(found.parameters) for found in steady], dtype=float)
        listed = listed.reshape(-1, len(domain))
        self._listed = listed[:, 0]
        own = domain.to_scaled(listed[[found.branch == branch.name for found in steady]])
        self._scaled = np.vstack([own, data.critical.scaled[data.critical.branches == number]])
        self._surfaces = [(branch.region, branch.region.critical)]
        # Those that the branch passes through. The chart shows where it is near an end.
        self._passed = [
            (region, rows)
            for region, rows in self._surfaces
            if len(domain) > 1 and rows and (region is not branch.region or rows != region.ends)
        ]
        marks = [
            region.marks(branch.region.slices, rows).ravel() for region, rows in self._surfaces
        ]
        lams = np.concatenate([self._scaled[:, 0], *marks, [np.inf]])
        self._lams = sorted(lams[~np.isnan(lams)].tolist())
        low, high = branch.region.singular
        self._first = _END_OF_CHART if low else -1.0
        self._last = 1 - _END_OF_CHART if high else 2.0
        # The values of lam between which the singular ends lie, whatever the fixed parameters.
        ends = branch.region.marks(branch.region.slices[:1], branch.region.ends)
        margin = NEAR if len(domain) == 1 else np.inf
        self.lowest = float(np.nanmin(ends - margin, initial=np.inf))
        self.highest = float(np.nanmax(ends + margin, initial=-np.inf))

    def may_be_near(self, scaled: list[float], position: float) -> bool:
        """A quick test of one point, with its position in the chart."""
        lam = scaled[0]
        for region, rows in self._passed:
            lams, _ = region.surfaces.at(scaled[1:])
            if any(abs(lams[i] - lam) <= NEAR for i in rows):
                return True
        following = self._lams[bisect(self._lams, lam - NEAR)]
        return following <= lam + NEAR or not self._first < position < self._last

    def is_at(self, point: list[float], scaled: list[float]) -> bool:
        """Whether a point outside the branch is one of its ends, but for rounding."""
        lam, *fixed = scaled
        place = self._region.place
        if not (place([lam - NEAR, *fixed]) or place([lam + NEAR, *fixed])):
            return False
        with np.errstate(all="ignore"):
            return bool(self._region.contains(self.locate(np.array([point]))[0])[0])

    def between_slices(self, scaled: Array) -> Mask:
        """Where no bifurcation was located, so that its place is known only within `BLUR`."""
        between = np.ones(len(scaled), dtype=bool)
        for values in self._region.slices:
            between &= (np.abs(scaled[:, 1:] - values) > AT).any(axis=1)
        return between

    def inward(self, scaled: Array, nearest: Array) -> Array:
        """1 where the nearest singular point is the low end, -1 for the high one, else 0."""
        low, high = self._region.extent(scaled[:, 1:])
        return np.asarray(1.0 * (np.abs(nearest - low) <= AT) - (np.abs(nearest - high) <= AT))

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The scaled coordinates, and lam at the nearest singular point, or infinity.

        A point that stands for a singular one is moved onto it.
        """
        scaled, nearest = self._domain.to_scaled(points), np.full(len(points), np.inf)
        lam, fixed = scaled[:, 0], scaled[:, 1:]

        def take(rows: np.ndarray, candidates: Array) -> None:
            nearer = np.abs(candidates - lam[rows]) < np.abs(nearest[rows] - lam[rows]) - _LOCATED
            nearest[rows[nearer]] = candidates[nearer]

        for region, surfaces in self._surfaces:
            for candidates in region.marks(fixed, surfaces).T if surfaces else []:
                take(np.arange(len(points)), candidates)
        for first, *values in self._scaled:
            rows = np.flatnonzero(np.abs(lam - first) <= NEAR)
            rows = rows[(np.abs(fixed[rows] - values) <= NEAR).all(axis=1)]
            take(rows, np.full(len(rows), first))
        if len(rows := np.flatnonzero(np.abs(nearest - lam) <= NEAR)):
            rows = rows[self._stand_for(points[rows], scaled[rows], nearest[rows])]
            scaled[rows, 0] = nearest[rows]
        return scaled, nearest

    def _stand_for(self, points: Array, scaled: Array, nearest: Array) -> Mask:
        """Within rounding of it, and either as listed or printed, or else outside the branch.

        Any other point keeps its place: the state may move as the root of the distance.
        """
        digits = 10 ** (np.floor(np.log10(np.maximum(np.abs(points), 1e-290))) + 1 - _DIGITS)
        errors = np.abs(self._domain.to_scaled(points + digits / 2) - scaled)
        # The end moves with the fixed parameters, at a slope of a few at most.
        rounding = _LOCATED + errors[:, 0] + 3 * errors[:, 1:].sum(axis=1)
        steps = points[:, 0] / digits[:, 0]
        named = (np.abs(steps - steps.round()) < 1e-6) | np.isin(points[:, 0], self._listed)
        close = np.abs(nearest - scaled[:, 0]) <= rounding
        return np.asarray(close & (named | ~self._region.contains(scaled)))
