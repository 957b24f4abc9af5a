"""Tells a query of the reduced model whether it is near a point with a singular Jacobian.

Newton's method fails at such a point of a branch of solutions. An argument `point` or `points` has
the parameters in the user's units. An argument `scaled` has them mapped to [0, 1], as (lam, p). The
branch was traced along the first parameter, lam, at some values of the fixed parameters p, which
are called slices. The singular points were located on the slices. Between slices, they lie on
fitted surfaces lam(p). All distances are in scaled coordinates.

The branch's `Region` describes it as low(p) <= lam <= high(p). An end is singular if it is a
bifurcation, such as a fold. The chart is a coordinate along the branch, which runs from 0 at the
low end to 1 at the high end.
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
    """The singular points of one branch: its singular ends, and the bifurcations that it passes.

    Attributes:
        lowest, highest: bounds on the lam of any point within `NEAR` of a singular end, for a quick
            rejection before `is_at`. With fixed parameters they are -inf and inf. They are inf and
            -inf, an empty range, if the branch has no singular end on any slice.
    """

    def __init__(self, data: ModelData, number: int) -> None:
        """Collect the singular points of branch `number` of the model `data`.

        The located points come from two tables: the bifurcations that are listed under the branch's
        name, and the critical points at which the model stores a state of the branch. The `REGULAR`
        kinds, such as Hopf points, are left out, since Newton's method passes them.
        """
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

        # `region.critical` numbers the surfaces with a singular Jacobian, and `region.ends` those
        # of them that end the branch. `region.marks(p, numbers)` is lam on these surfaces, as
        # (points, surfaces), with NaN where a surface does not apply at p.
        on_slices = region.marks(region.slices, region.critical).ravel()
        lams = np.concatenate([self._located[:, 0], on_slices, [np.inf]])
        # The infinite entry ensures that a bisection finds an entry above any finite lam.
        self._sorted_lams = sorted(lams[~np.isnan(lams)].tolist())
        # Whether the branch passes through a singular surface that is not one of its ends.
        self._passes_surfaces = len(domain) > 1 and region.critical != region.ends

        # A chart position strictly between these two bounds is far from the singular ends.
        singular_low, singular_high = region.singular
        self._first_position = _END_OF_CHART if singular_low else -np.inf
        self._last_position = 1 - _END_OF_CHART if singular_high else np.inf

        ends = region.marks(region.slices, region.ends)
        margin = NEAR if len(domain) == 1 else np.inf
        self.lowest = float(np.nanmin(ends - margin, initial=np.inf))
        self.highest = float(np.nanmax(ends + margin, initial=-np.inf))

    def may_be_near(self, scaled: list[float], position: float) -> bool:
        """Tell cheaply whether one point of the branch may be within `NEAR` of a singular point.

        `position` is the point's coordinate in the chart. The test allows false alarms, and is true
        in three cases. The branch passes through a singular surface, and lam is within `NEAR` of
        any singular surface at this p. Or lam is within `NEAR` of that of a singular point of any
        slice. Or `position` is within `_END_OF_CHART` of a singular end.
        """
        lam = scaled[0]
        if self._passes_surfaces:
            lams, _ = self._region.surfaces.at(scaled[1:])
            if any(abs(lams[i] - lam) <= NEAR for i in self._region.critical):
                return True
        following = self._sorted_lams[bisect(self._sorted_lams, lam - NEAR)]
        return following <= lam + NEAR or not self._first_position < position < self._last_position

    def is_at(self, point: list[float], scaled: list[float]) -> bool:
        """Tell whether a point outside the branch is one of its singular ends, up to rounding.

        `point` and `scaled` are the same point. The answer is true if a shift of lam by `NEAR`, up
        or down, leads into the branch, and `locate` moves the point onto the branch.
        """
        lam, *fixed = scaled
        place = self._region.place  # It returns None for a point outside the branch.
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
        """Return the direction in lam from each point's nearest singular point into the branch.

        `nearest`, (points,), holds the lam of those singular points, as `locate` returns it. The
        result is 1 if that is the branch's low end at the point's p, -1 if it is the high end, and
        0 otherwise.
        """
        low, high = self._region.extent(scaled[:, 1:])
        at_low = np.abs(nearest - low) <= AT
        at_high = np.abs(nearest - high) <= AT
        return np.asarray(at_low.astype(float) - at_high)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Scale the points, and find for each the lam of the nearest singular point at its p.

        The results are (points, parameters) and (points,). The candidates are the singular surfaces
        at p, at any distance, and the located points that are within `NEAR` in every coordinate.
        The lam is infinite if there is no candidate. If a point differs from its singular point
        only by rounding, as `_are_meant_as_singular` decides, its scaled lam is replaced by the
        singular one.
        """
        scaled = self._domain.to_scaled(points)
        lam = scaled[:, 0]
        fixed = scaled[:, 1:]
        nearest = np.full(len(points), np.inf)

        def take_if_nearer(rows: Indices, candidates: Array) -> None:
            """Update `nearest` in these rows where the candidate is nearer by over `_LOCATED`."""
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
        """Tell which points are rounded values of the singular point whose lam is `nearest`.

        Two conditions must hold. First, the distance in lam is at most `_LOCATED` plus the effect
        of rounding all parameters to 8 significant digits. Second, the first parameter has at most
        8 significant digits, or equals that of a listed bifurcation, or the point lies outside the
        branch. Any other point must not be moved, since the state may change as the square root of
        the distance.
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
