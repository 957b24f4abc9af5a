"""Joins the critical points of single slices to surfaces, fitted to their places and slopes.

All coordinates are scaled to [0, 1]. A slice holds the fixed parameters p, while the branches are
traced along lam. A surface is lam = m(p) or, if two of them merge, one of the two sheets

    lam = m(p) -+ G(p)^power,    for G(p) > 0.

Arguments `slices` have a row p for each slice.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from hpcrom.rom.data import REGULAR
from hpcrom.rom.stability.regression import Fit, total_degree
from hpcrom.rom.stability.surfaces import CriticalSurfaces, Surfaces
from hpcrom.study.domain import Array, Indices

KINDS = ("fold", "pitchfork", "transcritical", "multiple", *REGULAR)
"""The kinds of crossing that are bifurcations."""
END = "end"
"""The kind of crossing at which a branch was lost."""
UNNAMED = "unnamed"
"""The kind at which a growing mode came into sight. Those of two slices are never joined."""
MISFIT = 1e-3
"""A fit may reach this far into a slice on which its surface was not found."""

_ERRORS = dict.fromkeys((*REGULAR, END), 1e-5) | {"hopf": 1e-6, "multiple": 1e-6}
_USUAL_ERROR = 1e-8
"""These are about the errors in lam to which each kind is located, and that of the other kinds."""
_ERROR_OF_LOG_FREQUENCY = 1e-6

_ALLOWED_MISS = 0.15
"""Two points of one surface differ in lam from what their slopes predict by less than this, plus
the predicted changes themselves."""
_ALLOWED_WITHOUT_SLOPES = 2.0
_WEIGHT_OF_FREQUENCY = 0.3
"""A miss in the logarithm of the frequency counts as this much of a miss in lam."""
_COST_OF_OTHER_BRANCH = 0.5
_NO_MATCH = 1e3
_DIGITS_OF_DISTANCES = 9
"""Distances between slices are rounded, so that round-off breaks no tie."""

_TURNING_POWER = 0.5
_CUSP_POWER = 1.5
"""Two sheets part with the first power where a surface turns back, and the second at a cusp."""


@dataclass(frozen=True)
class Crossing:
    """A point at which a slice crosses a surface.

    Attributes:
        side: the sign of the rise in the number of growing modes along lam. For a fold or an end,
            it is 1 if the branch lies below and -1 if it lies above.
        slopes: dlam / dp, if known.
        frequency, frequency_slopes: the logarithm of its frequency, if it has one, and the
            gradient of that logarithm.
    """

    slice_index: int
    kind: str
    branch: str
    lam: float
    side: int
    slopes: list[float] | None = None
    frequency: float | None = None
    frequency_slopes: list[float] | None = None


@dataclass
class Track:
    """One surface.

    Attributes:
        crossings: by the number of their slice.
        middle, gap: the fits of m and, for a sheet, of G.
        sheet: 0, or the power of a sheet, with a minus sign for the lower one.
    """

    crossings: dict[int, Crossing]
    middle: Fit = field(init=False)
    gap: Fit | None = None
    sheet: float = 0.0

    @property
    def first(self) -> Crossing:
        """The crossing that began it, which gives it its kind, side and branch."""
        return next(iter(self.crossings.values()))

    @property
    def error(self) -> float:
        """About the error of its values of lam."""
        return _ERRORS.get(self.first.kind, _USUAL_ERROR)

    def table(self, indices: list[int], dimension: int) -> tuple[Array, Array]:
        """Return lam and the slopes, (slices, dimension), on these slices. NaN is for unknown."""
        lams = np.full(len(indices), np.nan)
        slopes = np.full((len(indices), dimension), np.nan)
        for row, index in enumerate(indices):
            crossing = self.crossings.get(index)
            if crossing is not None:
                lams[row] = crossing.lam
                slopes[row] = crossing.slopes or np.nan
        return lams, slopes


def track(
    slices: Array, crossings: list[Crossing], joined: Callable[[Track, Track], bool]
) -> list[Track]:
    """Sort the crossings into surfaces, and fit each.

    The slices are visited from the middle of the box outwards. The crossings of each are assigned
    to the surfaces so far at the least total `_mismatch`, and the rest begin new surfaces.
    `joined` says whether two folds are the two ends of one part of a branch.
    """
    tracks: list[Track] = []
    distances = np.linalg.norm(slices - 0.5, axis=1).round(_DIGITS_OF_DISTANCES)
    for index in np.argsort(distances, kind="stable").tolist():
        new = [crossing for crossing in crossings if crossing.slice_index == index]
        costs = np.array([[_mismatch(slices, crossing, old) for old in tracks] for crossing in new])
        costs = costs.reshape(len(new), len(tracks))
        assigned = zip(*linear_sum_assignment(costs), strict=True)
        matches = {row: column for row, column in assigned if costs[row, column] < 1}
        for row, crossing in enumerate(new):
            if row in matches:
                tracks[matches[row]].crossings[index] = crossing
            else:
                tracks.append(Track({index: crossing}))

    for surface in tracks:
        found_on = list(surface.crossings)
        lams, slopes = surface.table(found_on, slices.shape[1])
        surface.middle = Fit.of(slices[found_on], lams, slopes, surface.error)
    for lower, upper in _pairs_of_sheets(tracks, len(slices), joined):
        _fit_sheets(slices, lower, upper)
    return tracks


def surfaces_of(tracks: list[Track], dimension: int) -> Surfaces:
    """Return the fits of these tracks, over this many fixed parameters, ready to be evaluated."""
    exponents = total_degree(dimension)
    middles = np.zeros((len(tracks), len(exponents)))
    gaps = np.zeros_like(middles)
    for i, surface in enumerate(tracks):
        middles[i] = surface.middle.coefficients
        if surface.gap is not None:
            gaps[i] = surface.gap.coefficients
    return Surfaces(exponents, middles, gaps, np.array([surface.sheet for surface in tracks]))


def critical_surfaces(
    slices: Array, tracks: list[Track], extent: Callable[[str, int], tuple[float, float]]
) -> CriticalSurfaces:
    """Return those of the tracks that are bifurcations, as a model stores them.

    `extent(branch, i)` is the range of lam that a branch covers on slice i, or an empty range. A
    slice confirms a surface if it has a crossing of it, or if the fit misses the branch there.
    """
    tracks = [surface for surface in tracks if surface.first.kind in KINDS]
    places = surfaces_of(tracks, slices.shape[1])
    lams, exist = places(slices)
    holds = ~exist.T
    frequencies = np.zeros_like(places.middles)
    for k, surface in enumerate(tracks):
        low, high = np.array([extent(surface.first.branch, i) for i in range(len(slices))]).T
        holds[k] |= (lams[:, k] < low + MISFIT) | (lams[:, k] > high - MISFIT)
        holds[k, list(surface.crossings)] = True
        if surface.first.frequency is not None:
            frequencies[k] = _fit_frequency(slices, surface).coefficients
    all_rows = list(range(len(tracks)))
    return CriticalSurfaces(
        kinds=[surface.first.kind for surface in tracks],
        branches=[surface.first.branch for surface in tracks],
        places=places.only(all_rows),
        frequencies=Surfaces.polynomials(places.exponents, frequencies).only(all_rows),
        slices=slices,
        holds=holds,
    )


def _fit_frequency(slices: Array, surface: Track) -> Fit:
    """Fit the logarithm of the frequency on a surface, as a function of p."""
    crossings = surface.crossings.values()
    unknown = [np.nan] * slices.shape[1]
    values = np.array([crossing.frequency for crossing in crossings])
    slopes = np.array([crossing.frequency_slopes or unknown for crossing in crossings])
    return Fit.of(slices[list(surface.crossings)], values, slopes, _ERROR_OF_LOG_FREQUENCY)


def _mismatch(slices: Array, new: Crossing, old: Track) -> float:
    """Return a cost that is below 1 if the crossing may lie on the surface.

    From the surface's nearest crossing, the trapezoidal rule with both slopes predicts lam and the
    frequency. The cost is the square of the miss over the allowed one. Being a square, it makes
    the assignment keep the order of like points.
    """
    first = old.first
    if (new.kind, new.side) != (first.kind, first.side) or new.kind == UNNAMED:
        return _NO_MATCH
    other_branch = new.branch != first.branch
    if other_branch and new.kind != "fold":  # A fold lies on two branches, and either may list it.
        return _NO_MATCH

    def step_from(crossing: Crossing) -> Array:
        return np.asarray(slices[new.slice_index] - slices[crossing.slice_index])

    def distance(crossing: Crossing) -> float:
        return float(round(np.linalg.norm(step_from(crossing)), _DIGITS_OF_DISTANCES))

    near = min(old.crossings.values(), key=distance)
    step = step_from(near)
    miss = new.lam - near.lam
    allowed = _ALLOWED_WITHOUT_SLOPES
    if new.slopes and near.slopes:
        rises = np.array([step @ new.slopes, step @ near.slopes])
        miss -= rises.mean()
        allowed = _ALLOWED_MISS + np.abs(rises).sum()
    if new.frequency is not None and near.frequency is not None:
        flat = np.zeros_like(step)
        slope = np.mean([new.frequency_slopes or flat, near.frequency_slopes or flat], axis=0)
        frequency_miss = new.frequency - near.frequency - step @ slope
        miss = np.hypot(miss, _WEIGHT_OF_FREQUENCY * frequency_miss)
    cost = (miss / allowed) ** 2
    if other_branch:
        cost += _COST_OF_OTHER_BRANCH
    return float(min(cost, _NO_MATCH))


def _pairs_of_sheets(
    tracks: list[Track], slice_count: int, joined: Callable[[Track, Track], bool]
) -> list[tuple[Track, Track]]:
    """Return the pairs (lower, upper) of surfaces that merge somewhere between the slices.

    Two may do so if they undo each other on one branch, keep their order in lam, and some slice
    has neither. A surface that could merge with several takes the one to which it comes closest.
    """
    candidates = []
    for a, b in combinations(tracks, 2):
        kind = a.first.kind
        shared = a.crossings.keys() & b.crossings.keys()
        opposite = kind in KINDS and kind == b.first.kind and a.first.side == -b.first.side
        if not (opposite and shared) or len(a.crossings | b.crossings) >= slice_count:
            continue
        same_branch = joined(a, b) if kind == "fold" else a.first.branch == b.first.branch
        gaps = np.array([b.crossings[i].lam - a.crossings[i].lam for i in shared])
        if same_branch and (gaps > 0).all():
            candidates.append((gaps.min(), a, b))
        elif same_branch and (gaps < 0).all():
            candidates.append((-gaps.max(), b, a))

    pairs = []
    taken: set[int] = set()
    for _, lower, upper in sorted(candidates, key=lambda candidate: candidate[0]):
        if taken.isdisjoint((id(lower), id(upper))):
            pairs.append((lower, upper))
            taken.update((id(lower), id(upper)))
    return pairs


def _fit_sheets(slices: Array, lower: Track, upper: Track) -> None:
    """Replace the fits of two surfaces by those of the sheets lam = m -+ G^power.

    m is fitted to their mean, and G to (half their distance)^(1 / power). On a slice that has only
    one of the two, the other lies outside the range of lam, and its own fit stands in for it.
    """
    found_on = list(lower.crossings | upper.crossings)
    fixed = slices[found_on]
    low, low_slopes = lower.table(found_on, slices.shape[1])
    high, high_slopes = upper.table(found_on, slices.shape[1])
    below_range = np.minimum(lower.middle(fixed), np.minimum(high, 0) - MISFIT)
    low = np.where(np.isnan(low), below_range, low)
    above_range = np.maximum(upper.middle(fixed), np.maximum(low, 1) + MISFIT)
    high = np.where(np.isnan(high), above_range, high)
    half = 0.5 * (high - low)
    half_slopes = 0.5 * (high_slopes - low_slopes)

    def fit_gap(power: float, rows: Indices) -> Fit:
        values = half ** (1 / power)
        slopes = (values / half / power)[:, None] * half_slopes
        return Fit.of(fixed[rows], values[rows], slopes[rows], lower.error)

    def miss(power: float) -> float:
        """Return how far a fit to the other slices misses that on which the sheets are closest."""
        order = np.argsort(half, kind="stable")
        (gap,) = fit_gap(power, order[1:])(fixed[order[:1]])
        return float(abs(np.sign(gap) * abs(gap) ** power - half[order[0]]))

    if lower.first.kind != "fold":
        power = _TURNING_POWER
    elif len(found_on) == 1:
        power = _CUSP_POWER
    else:  # Two folds end in a cusp, unless they bound an isola, whose surface turns back.
        power = min((_CUSP_POWER, _TURNING_POWER), key=miss)
    middle = Fit.of(fixed, low + half, low_slopes + half_slopes, lower.error)
    gap = fit_gap(power, np.arange(len(found_on)))
    for surface, sheet in ((lower, -power), (upper, power)):
        surface.middle = middle
        surface.gap = gap
        surface.sheet = sheet
