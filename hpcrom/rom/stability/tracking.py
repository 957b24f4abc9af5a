"""Joins the critical points of single slices to surfaces, fitted to their places and slopes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from hpcrom.rom.data import REGULAR
from hpcrom.rom.stability.regression import Fit, total_degree
from hpcrom.rom.stability.surfaces import CriticalSurfaces, Surfaces
from hpcrom.study.domain import Array

KINDS = ("fold", "pitchfork", "transcritical", "multiple", *REGULAR)
END, UNNAMED = "end", "unnamed"
"""Further kinds: a branch was lost, or a growing mode came into sight, which is not tracked."""
MISFIT = 1e-3
"""A fit may reach this far into a slice on which its surface was not found."""
_APART = 0.15
"""Two points of one surface miss the way that their slopes show by less than this, in lam."""
_TURNS, _CUSP = 0.5, 1.5
"""The powers with which two sheets part."""


@dataclass(frozen=True)
class Crossing:
    """Where a slice crosses a surface.

    Attributes:
        side: the sign of the rise in growing modes; of a fold or an end, 1 if the branch is below.
        slopes: dlam / dp, if known. The frequency and its slopes are those of its logarithm.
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
    """The crossings of one surface, by slice, and its fit: m alone, or with G and a `sheet`."""

    crossings: dict[int, Crossing]
    middle: Fit = field(init=False)
    gap: Fit | None = None
    sheet: float = 0.0

    @property
    def first(self) -> Crossing:
        return next(iter(self.crossings.values()))

    def table(self, indices: list[int], dimension: int) -> tuple[Array, Array]:
        """lam and the slopes on these slices, with NaN for what is not known."""
        found = [self.crossings.get(i) for i in indices]
        slopes = [(c and c.slopes) or [np.nan] * dimension for c in found]
        lams = np.array([c.lam if c else np.nan for c in found])
        return lams, np.reshape(slopes, (len(found), dimension))


def track(
    slices: Array, crossings: list[Crossing], joined: Callable[[Track, Track], bool]
) -> list[Track]:
    """`joined` says whether two folds are the ends of one segment."""
    tracks: list[Track] = []
    for i in np.argsort(np.linalg.norm(slices - 0.5, axis=1).round(9), kind="stable").tolist():
        new = [crossing for crossing in crossings if crossing.slice_index == i]
        costs = np.array([[_mismatch(slices, c, old) for old in tracks] for c in new])
        costs = costs.reshape(len(new), len(tracks))
        pairs = {
            a: b for a, b in zip(*linear_sum_assignment(costs), strict=True) if costs[a, b] < 1
        }
        for a, crossing in enumerate(new):
            if a in pairs:
                tracks[pairs[a]].crossings[i] = crossing
            else:
                tracks.append(Track({i: crossing}))
    for one in tracks:
        on = list(one.crossings)
        one.middle = Fit.of(slices[on], *one.table(on, slices.shape[1]), _error(one))
    for lower, upper in _sheets(tracks, len(slices), joined):
        _fit_sheets(slices, lower, upper)
    return tracks


def surfaces_of(tracks: list[Track], dimension: int) -> Surfaces:
    exponents = total_degree(dimension)
    middles, gaps = np.zeros((2, len(tracks), len(exponents)))
    for i, one in enumerate(tracks):
        middles[i], gaps[i] = one.middle.coefficients, one.gap.coefficients if one.gap else 0
    return Surfaces(exponents, middles, gaps, np.array([one.sheet for one in tracks]))


def critical_surfaces(
    slices: Array, tracks: list[Track], extent: Callable[[str, int], tuple[float, float]]
) -> CriticalSurfaces:
    """`extent` is that of a branch on a slice; an empty one if it is not there."""
    tracks, dimension = [one for one in tracks if one.first.kind in KINDS], slices.shape[1]
    places, everything = surfaces_of(tracks, dimension), list(range(len(tracks)))
    (lams, exist), frequencies = places(slices), 0 * places.middles
    holds = ~exist.T
    for k, one in enumerate(tracks):
        low, high = np.array([extent(one.first.branch, i) for i in range(len(slices))]).T
        holds[k] |= (lams[:, k] < low + MISFIT) | (lams[:, k] > high - MISFIT)
        holds[k, list(one.crossings)] = True
        if one.first.frequency is not None:
            found = one.crossings.values()
            slopes = np.array([c.frequency_slopes or [np.nan] * dimension for c in found])
            values = np.array([c.frequency for c in found])
            frequencies[k] = Fit.of(slices[list(one.crossings)], values, slopes, 1e-6).coefficients
    names = [one.first.kind for one in tracks], [one.first.branch for one in tracks]
    rates = Surfaces.polynomials(places.exponents, frequencies).only(everything)
    return CriticalSurfaces(*names, places.only(everything), rates, slices, holds)


def _error(one: Track) -> float:
    """Of its values of lam: about that to which each kind is located."""
    errors = dict.fromkeys((*REGULAR, END), 1e-5) | {"hopf": 1e-6, "multiple": 1e-6}
    return errors.get(one.first.kind, 1e-8)


def _mismatch(slices: Array, new: Crossing, old: Track) -> float:
    """Below 1 if the crossing may belong to the track, by the trapezoidal rule from its nearest."""
    first = old.first
    renamed = new.branch != first.branch
    if (new.kind, new.side) != (first.kind, first.side) or new.kind == UNNAMED:
        return 1e3
    if renamed and new.kind != "fold":  # A fold lies on two segments, and either may list it.
        return 1e3
    here = slices[new.slice_index]
    near = min(
        old.crossings.values(), key=lambda c: round(np.linalg.norm(slices[c.slice_index] - here), 9)
    )
    way, change = here - slices[near.slice_index], new.lam - near.lam
    allowed = 2.0
    if new.slopes and near.slopes:
        rises = way @ new.slopes, way @ near.slopes
        change, allowed = change - np.mean(rises), _APART + np.abs(rises).sum()
    if new.frequency is not None and near.frequency is not None:
        rise = way @ np.mean([c.frequency_slopes or 0 * way for c in (new, near)], axis=0)
        change = np.hypot(change, 0.3 * (new.frequency - near.frequency - rise))
    # Squared, so that the assignment keeps the order of like points.
    return float(min((change / allowed) ** 2 + 0.5 * renamed, 1e3))


def _sheets(
    tracks: list[Track], count: int, joined: Callable[[Track, Track], bool]
) -> list[tuple[Track, Track]]:
    """The pairs that may merge: they undo each other, and some slice has neither."""
    found = []
    for a, b in combinations(tracks, 2):
        kind, shared = a.first.kind, a.crossings.keys() & b.crossings.keys()
        if kind in KINDS and kind == b.first.kind and a.first.side == -b.first.side and shared:
            gaps = np.array([b.crossings[i].lam - a.crossings[i].lam for i in shared])
            together = joined(a, b) if kind == "fold" else a.first.branch == b.first.branch
            if (
                together
                and len(a.crossings | b.crossings) < count
                and abs(np.sign(gaps).sum()) == len(gaps)
            ):
                found.append((np.abs(gaps).min(), (a, b) if gaps[0] > 0 else (b, a)))
    pairs: list[tuple[Track, Track]] = []
    for _, pair in sorted(found, key=lambda entry: entry[0]):
        if not any(one is other for one in pair for known in pairs for other in known):
            pairs.append(pair)
    return pairs


def _fit_sheets(slices: Array, lower: Track, upper: Track) -> None:
    """Where one of the two lies outside the range, its own fit stands in for it."""
    on, dimension = list(lower.crossings | upper.crossings), slices.shape[1]
    (low, low_slopes), (high, high_slopes) = (one.table(on, dimension) for one in (lower, upper))
    fixed, error = slices[on], _error(lower)
    low = np.where(
        np.isnan(low), np.minimum(lower.middle(fixed), np.minimum(high, 0) - MISFIT), low
    )
    high = np.where(
        np.isnan(high), np.maximum(upper.middle(fixed), np.maximum(low, 1) + MISFIT), high
    )
    half, half_slopes = 0.5 * (high - low), 0.5 * (high_slopes - low_slopes)

    def gap(power: float, rows: np.ndarray) -> Fit:
        values = half ** (1 / power)
        slopes = (values / half / power)[:, None] * half_slopes
        return Fit.of(fixed[rows], values[rows], slopes[rows], error)

    def miss(power: float) -> float:
        """At the narrowest place, of a fit to the others."""
        narrowest, *others = np.argsort(half, kind="stable")
        foreseen = gap(power, np.array(others))(fixed[[narrowest]])[0]
        return float(abs(np.sign(foreseen) * abs(foreseen) ** power - half[narrowest]))

    power = _TURNS
    if lower.first.kind == "fold":  # Those of an isola part as any other kind does.
        power = min((_CUSP, _TURNS), key=miss) if len(on) > 1 else _CUSP
    lower.middle = upper.middle = Fit.of(fixed, low + half, low_slopes + half_slopes, error)
    lower.gap = upper.gap = gap(power, np.arange(len(on)))
    lower.sheet, upper.sheet = -power, power
