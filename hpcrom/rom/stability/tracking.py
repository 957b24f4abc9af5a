"""Groups the bifurcations found on separate slices into surfaces, and fits these surfaces.

All coordinates are scaled to [0, 1]. Branches of solutions are traced along the first parameter,
lam, at some values of the other, fixed parameters p. These values are the slices, and an argument
`slices` has a row p for each. A crossing is a point of a slice at which a branch bifurcates, ends,
or changes its number of growing (unstable) modes. A track collects the crossings that lie on one
surface. That surface is lam = m(p) or, if two of them merge, one of the two sheets

    lam = m(p) -+ G(p)^power,    for G(p) > 0.

m and G are polynomials. `Fit.of(points, values, gradients, error)` fits one, ignoring any gradient
that is NaN, and calling the result evaluates it.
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
"""The kinds of crossing that are bifurcations. `REGULAR` adds Hopf points and those of orbits."""
END = "end"
"""The kind of crossing at which a branch was lost."""
UNNAMED = "unnamed"
"""The kind at which the number of growing modes changes without a located bifurcation. Such
crossings are never joined to those of other slices."""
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
        side: the sign of the rise in the number of growing modes along lam. Where the branch
            ends, as at a fold, it is instead 1 if the branch lies below and -1 if it lies above.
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
    """The crossings that lie on one surface, and the fit of that surface.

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
        """The approximate error to which lam is located at a crossing of its kind."""
        return _ERRORS.get(self.first.kind, _USUAL_ERROR)

    def table(self, indices: list[int], dimension: int) -> tuple[Array, Array]:
        """Return lam, (slices,), and dlam / dp, (slices, dimension), on the slices `indices`.

        An entry is NaN if the slice has no crossing of this track, or if the slope is not known.
        """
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
    """Sort the crossings into tracks, and fit the surface of each.

    The slices are visited from the middle of the box outwards. The crossings of each are assigned
    to the existing tracks at the least total `_mismatch`. A crossing without a match of cost below
    1 begins a new track. Each track is then fitted as lam = m(p), and the pairs that merge are
    fitted again as two sheets. `joined` says whether two tracks of folds are the two ends of one
    part of a branch.
    """
    tracks: list[Track] = []
    distances = np.linalg.norm(slices - 0.5, axis=1).round(_DIGITS_OF_DISTANCES)
    for index in np.argsort(distances, kind="stable").tolist():
        new = [crossing for crossing in crossings if crossing.slice_index == index]
        costs = np.array([[_mismatch(slices, crossing, old) for old in tracks] for crossing in new])
        costs = costs.reshape(len(new), len(tracks))
        # All costs from 1 on mean no match, so a far pair cannot displace a near one.
        assigned = zip(*linear_sum_assignment(np.minimum(costs, 1)), strict=True)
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
    """Collect the fitted coefficients of the tracks in one `Surfaces`, which evaluates them all.

    `dimension` is the number of fixed parameters. A track that is no sheet gets G = 0.
    """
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
    """Return the surfaces of those tracks that are bifurcations, as a model stores them.

    `extent(branch, i)` is the range of lam that a branch covers on slice i, or an empty range. The
    result's `holds[k, i]` says whether slice i confirms surface k. It does if it has a crossing of
    the surface, if the surface does not exist there, or if the fitted lam lies outside the branch's
    range or within `MISFIT` of its ends. For a track with frequencies, their logarithm is fitted
    too.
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
    """Return the cost of adding a crossing to a track. Below 1, it may lie on that surface.

    The cost is `_NO_MATCH` if the kinds or sides differ, or if the kind is `UNNAMED`. So it is if
    the branches differ, except for a fold, which only pays `_COST_OF_OTHER_BRANCH` more.

    Otherwise the trapezoidal rule with both slopes predicts lam from the track's crossing on the
    nearest slice. If a slope is missing, lam is predicted to stay the same. The logarithm of the
    frequency is predicted likewise, and the two misses are combined in a weighted 2-norm. The cost
    is (miss / allowed miss)^2. The square makes the assignment keep the order of like points.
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
    """Return the pairs (lower, upper) of tracks that merge somewhere between the slices.

    Two tracks qualify if they are bifurcations of one kind with opposite `side`, and lie on one
    branch, which `joined` decides for folds. They must share a slice, and have the same order in
    lam on all that they share. Some slice must have neither of them. Pairs are taken in the order
    of their least distance in lam, and each track is in at most one pair.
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
    """Replace the fits of two tracks, in place, by those of the sheets lam = m -+ G^power.

    m is fitted to their mean, and G to (half their distance)^(1 / power). On a slice that has only
    one of the two, the other is taken to lie outside 0 <= lam <= 1. Its own fit, moved out of that
    range if necessary, stands in for it.

    The power is 1/2 for all kinds but folds. For folds it is 3/2 if only one slice has them.
    Otherwise it is whichever of the two better predicts the smallest distance from the other
    slices.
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
        """Fit G = half^(1 / power) on these rows, with its gradient from the chain rule."""
        values = half ** (1 / power)
        slopes = (values / half / power)[:, None] * half_slopes
        return Fit.of(fixed[rows], values[rows], slopes[rows], lower.error)

    def miss(power: float) -> float:
        """Return the leave-one-out error in half the distance, where the sheets are closest."""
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
