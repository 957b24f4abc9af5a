"""The points of a branch at which the Jacobian is singular, as a query meets them.

Newton's method fails at such a point, so a query must know when it is near one. A scaled point is
(lam, p), in [0, 1]: lam is the parameter along which the branch was traced, and p are the others.
A slice is a value of p at which it was traced. Between slices, the singular points lie on fitted
surfaces lam(p).
"""

from bisect import bisect

import numpy as np

from hpcrom.rom.data import REGULAR, ModelData
from hpcrom.study.domain import Array, Indices, Mask

AT = 1e-6
"""Within this distance in lam of a singular point, Newton's method is not trusted."""
NEAR = 2e-4
"""Within this distance it may fail. The nearest snapshot is about so far away."""
BLUR = 3e-3
"""Between slices a bifurcation's place is a fit, which may be off by this distance."""
_PRINTED_DIGITS = 8
_LOCATED = 2e-8
"""By this distance two branches may differ on where they meet."""
_END_OF_CHART = 0.02
"""A point may be near a singular end if its position in the chart is within this of that end."""
_STEEPEST = 3
"""The largest slope dlam / dp that a surface is taken to have."""
_WHOLE = 1e-6
"""A number this near to an integer is one."""
_TINY = 1e-290


class SingularPoints:
    """The singular ends of the branch with this `number`, and the branch points that lie on it.

    Attributes:
        lowest, highest: no singular end is within `NEAR` of a lam outside this range.
    """

    def __init__(self, data: ModelData, number: int) -> None:
        domain = data.domain
        branch = data.branches[number]
        region = branch.region
        self._domain = domain
        self._region = region

        singular = [found for found in data.bifurcations if found.kind not in REGULAR]
        listed = np.array([domain.ordered(found.parameters) for found in singular], dtype=float)
        listed = listed.reshape(-1, len(domain))
        own = listed[[found.branch == branch.name for found in singular]]
        with_states = data.critical.scaled[data.critical.branches == number]
        # The first parameter of every branch's singular points, unscaled, as users are given it.
        self._listed_values = listed[:, 0]
        # The singular points of this branch that were located on the slices.
        self._located = np.vstack([domain.to_scaled(own), with_states])

        on_slices = region.marks(region.slices, region.critical).ravel()
        lams = np.concatenate([self._located[:, 0], on_slices, [np.inf]])
        self._sorted_lams = sorted(lams[~np.isnan(lams)].tolist())
        # Whether it passes through a surface. To be near one at its end shows in the chart.
        self._passes_surfaces = len(domain) > 1 and region.critical != region.ends

        singular_low, singular_high = region.singular
        self._first_position = _END_OF_CHART if singular_low else -np.inf
        self._last_position = 1 - _END_OF_CHART if singular_high else np.inf

        ends = region.marks(region.slices[:1], region.ends)
        margin = NEAR if len(domain) == 1 else np.inf
        self.lowest = float(np.nanmin(ends - margin, initial=np.inf))
        self.highest = float(np.nanmax(ends + margin, initial=-np.inf))

    def may_be_near(self, scaled: list[float], position: float) -> bool:
        """Tell quickly if one point may be `NEAR` a singular one. `position` is its chart's.

        The chart runs from 0 at the low end of the branch to 1 at the high end.
        """
        lam = scaled[0]
        if self._passes_surfaces:
            lams, _ = self._region.surfaces.at(scaled[1:])
            if any(abs(lams[i] - lam) <= NEAR for i in self._region.critical):
                return True
        following = self._sorted_lams[bisect(self._sorted_lams, lam - NEAR)]
        return following <= lam + NEAR or not self._first_position < position < self._last_position

    def is_at(self, point: list[float], scaled: list[float]) -> bool:
        """Tell whether a point outside the branch is one of its ends, but for rounding."""
        lam, *fixed = scaled
        place = self._region.place
        if place([lam - NEAR, *fixed]) is None and place([lam + NEAR, *fixed]) is None:
            return False
        with np.errstate(all="ignore"):
            moved, _ = self.locate(np.array([point]))
            return bool(self._region.contains(moved)[0])

    def between_slices(self, scaled: Array) -> Mask:
        """Tell which points lie on no slice, where a bifurcation is known only within `BLUR`."""
        between = np.ones(len(scaled), dtype=bool)
        for fixed in self._region.slices:
            between &= (np.abs(scaled[:, 1:] - fixed) > AT).any(axis=1)
        return between

    def inward(self, scaled: Array, nearest: Array) -> Array:
        """Return the direction in lam from each `nearest` singular point into the branch.

        It is 1 at the low end, -1 at the high end, and 0 at a point that the branch passes.
        """
        low, high = self._region.extent(scaled[:, 1:])
        at_low = np.abs(nearest - low) <= AT
        at_high = np.abs(nearest - high) <= AT
        return np.asarray(at_low.astype(float) - at_high)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Return the scaled points, and for each the lam of the nearest singular point along lam.

        That is infinite if there is none. A point that is meant to be the singular one, and differs
        only by rounding, is moved onto it.
        """
        scaled = self._domain.to_scaled(points)
        lam = scaled[:, 0]
        fixed = scaled[:, 1:]
        nearest = np.full(len(points), np.inf)

        def take_if_nearer(rows: Indices, candidates: Array) -> None:
            nearer = np.abs(candidates - lam[rows]) < np.abs(nearest[rows] - lam[rows]) - _LOCATED
            nearest[rows[nearer]] = candidates[nearer]

        if self._region.critical:
            for candidates in self._region.marks(fixed, self._region.critical).T:
                take_if_nearer(np.arange(len(points)), candidates)
        for located in self._located:
            rows = np.flatnonzero(np.abs(lam - located[0]) <= NEAR)
            rows = rows[(np.abs(fixed[rows] - located[1:]) <= NEAR).all(axis=1)]
            take_if_nearer(rows, np.full(len(rows), located[0]))

        rows = np.flatnonzero(np.abs(nearest - lam) <= NEAR)
        if len(rows):
            rows = rows[self._are_meant_as_singular(points[rows], scaled[rows], nearest[rows])]
            scaled[rows, 0] = nearest[rows]
        return scaled, nearest

    def _are_meant_as_singular(self, points: Array, scaled: Array, nearest: Array) -> Mask:
        """Tell which points stand for their `nearest` singular point.

        Such a point is within the rounding of printed numbers from it. Besides, it either is a
        number as the commands list or print them, or it lies outside the branch. Any other point
        keeps its place, since the state may move as the square root of the distance.
        """
        exponents = np.floor(np.log10(np.maximum(np.abs(points), _TINY)))
        last_digit = 10 ** (exponents + 1 - _PRINTED_DIGITS)
        errors = np.abs(self._domain.to_scaled(points + last_digit / 2) - scaled)
        rounding = _LOCATED + errors[:, 0] + _STEEPEST * errors[:, 1:].sum(axis=1)
        close = np.abs(nearest - scaled[:, 0]) <= rounding

        in_last_digits = points[:, 0] / last_digit[:, 0]
        printed = np.abs(in_last_digits - in_last_digits.round()) < _WHOLE
        listed = np.isin(points[:, 0], self._listed_values)
        return np.asarray(close & (printed | listed | ~self._region.contains(scaled)))
