"""Infers from the growth rates at a few points of a branch where stability may change between them.

A disturbance along an eigenmode grows as exp(rate t). A *way* is the part of the branch between two
neighbouring points, and a *share* is a fraction of it, from 0 to 1. A *window* is a part of a way
in which the real part of a rate has the other sign than at both ends. The *near* eigenvalue search
finds the rates nearest to zero. The *wide* one also finds the *far* rates, such as those of fast
oscillations. At a *singular* point, one real rate is zero.

Modes at neighbouring points are matched by the cosines between the *sketches* of their
eigenvectors, which are short random projections. Nothing here is collective.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from hpcrom.continuation.results import Spectrum
from hpcrom.study.domain import Array, Mask

APART = 0.1
"""A third point shows how a rate bends over a way only if it lies beyond it by this share of its
length. A nearer one shows only the errors of the rates."""
_ALIKE = 0.6
"""Two sketches of one mode have a cosine above this. Unrelated ones have 1 / sqrt(48), or 0.15."""
_CAUTION = 2.0
"""A rate may bulge this many times as far as the parabola through three of its values. This is a
margin of safety: a larger one costs eigenvalue searches."""
_TINY = 1e-12
"""This share of the largest rate gives a sign to the rate that is zero, and moves no root."""
_SHARES = np.linspace(0, 1, 41)[1:-1]
"""The places along a way at which the parabolas are compared with zero."""
_WELL_INSIDE = 0.15, 0.85
"""A window is looked for between these shares, so that each look shortens the way."""
_FOLD_RATIO = 2.4
"""In da/dt = e + s a - a^3 a second branch begins at a fold. There the rate on the first branch is
this multiple of its least size, whatever e is."""
_STARTS_PER_SIDE = 2
"""So many points past that fold are tried, since the first may lie too near to it."""


class Root(NamedTuple):
    """A rate that changes its sign at this `share` of a way, and its values at the two ends."""

    share: float
    first: complex
    last: complex


@dataclass(frozen=True)
class Rates:
    """The leading growth rates at one point. A complex rate stands for its pair.

    An orbit's are its Floquet exponents. One with a negative imaginary part is no pair: its
    multiplier is negative. The *critical* rate is the one nearest to zero.

    Attributes:
        values: complex, (rates,). It is empty if the search failed.
        shapes: a unit sketch of each eigenvector, (rates, sketch size).
        far: which rates only the wide search found.
        settled: whether the search has shown that no other mode grows.
        touches: whether the critical rate only touches zero here. It is then matched with no other.
    """

    values: np.ndarray
    shapes: np.ndarray
    far: Mask
    settled: bool
    touches: bool = False

    @classmethod
    def of(cls, spectrum: Spectrum) -> Rates:
        """The rates in a stored record, which holds complex numbers as pairs of real ones.

        If the search failed, there are no rates, and they are not settled.
        """
        if spectrum.failure is not None:
            return cls(np.empty(0, complex), np.empty((0, 0)), np.empty(0, bool), settled=False)
        values = np.array(spectrum.rates).view(complex)[:, 0]
        shapes = np.array(spectrum.shapes).view(complex)
        return cls(values, shapes, np.array(spectrum.far), spectrum.settled)

    def only(self, chosen: Mask) -> Rates:
        """The chosen rates alone."""
        return Rates(
            self.values[chosen],
            self.shapes[chosen],
            self.far[chosen],
            settled=self.settled,
            touches=self.touches and bool(chosen[self._critical].any()),
        )

    @property
    def _critical(self) -> Mask:
        """True for the critical rate alone."""
        sizes = np.abs(self.values)
        return np.asarray(np.arange(len(sizes)) == sizes.argmin())

    @property
    def ranked(self) -> np.ndarray:
        """All rates, with both of each pair, by falling real part."""
        both = np.append(self.values, self.values[self.values.imag > 0].conj())
        return np.asarray(both[np.argsort(-both.real, kind="stable")])

    @property
    def growing(self) -> int:
        """How many modes grow. A pair counts twice."""
        return int(np.count_nonzero(self.ranked.real > 0))

    @property
    def stable(self) -> bool | None:
        """False if a mode grows, True if the search has ruled that out, and otherwise None."""
        if self.growing:
            return False
        return True if self.settled else None

    @property
    def odd(self) -> bool:
        """Whether the real rates that grow are odd in number."""
        return bool(np.count_nonzero(self.values[self.values.imag == 0].real > 0) % 2)

    def grows_at(self, other: Rates) -> bool | None:
        """Whether the mode that is critical here grows at another point.

        It is None if that point does not show the mode with a real rate.
        """
        if not len(self.values):
            return None
        (rate,) = other.matched_to(self).values[self._critical]
        return None if np.isnan(rate) or rate.imag else bool(rate.real > 0)

    def beside(self, odd: bool, *, follow: bool = True) -> Rates:
        """The rates of a singular point, as they are just to one side of it.

        The critical rate gets the sign that makes the number of growing real rates odd if `odd` is
        true, and even if not. Without `follow`, the critical mode is matched with no other.
        """
        if not len(self.values):
            return self
        grows = self.only(~self._critical).odd != odd
        return self.with_critical(grows, follow=follow)

    def with_critical(self, grows: bool, *, follow: bool = True) -> Rates:
        """The same rates, with a tiny real critical one that is positive only if it `grows`.

        Without `follow`, the critical mode is marked as one that only `touches` zero.
        """
        size = _TINY * np.abs(self.values).max()
        values = np.where(self._critical, size if grows else -size, self.values)
        return replace(self, values=values, touches=not follow)

    def matched_to(self, other: Rates) -> Rates:
        """The rates here of the modes that `other` has, in its order.

        A mode that is not seen here gets the rate NaN, and a shape of zeros.

        Modes are paired one to one, so as to maximize the sum of the cosines above _ALIKE. A mode
        of `other` that is left over takes the most similar one here, if that cosine is above
        _ALIKE.
        """
        values = np.full_like(other.values, np.nan)
        shapes = np.zeros_like(other.shapes)
        if len(self.values) and len(other.values):
            cosines = np.abs(other.shapes.conj() @ self.shapes.T)
            nearest = cosines.argmax(axis=1)
            seen = cosines.max(axis=1) > _ALIKE
            # The modes of a non-normal operator may be much alike, so pair them off if possible.
            theirs, mine = linear_sum_assignment(cosines * (cosines > _ALIKE), maximize=True)
            paired = cosines[theirs, mine] > _ALIKE
            nearest[theirs[paired]] = mine[paired]
            # A rate that touches zero takes part in that, or its mode would be paired with another.
            if self.touches:
                seen &= ~self._critical[nearest]
            if other.touches:
                seen &= ~other._critical
            values[seen] = self.values[nearest[seen]]
            shapes[seen] = self.shapes[nearest[seen]]
        return replace(other, values=values, shapes=shapes, touches=False)


def roots(a: Rates, b: Rates) -> list[Root]:
    """The rates that change their sign between two points, in the order in which they do.

    Rates are compared by the rank of their real parts, and interpolated by a straight line. If one
    end has no rate of a rank, that root is put in the middle, with the values NaN.
    """
    first = a.ranked
    last = b.ranked
    found = []
    for rank in range(min(a.growing, b.growing), max(a.growing, b.growing)):
        if rank < min(len(first), len(last)):
            share = first[rank].real / (first[rank].real - last[rank].real)
            found.append(Root(float(share), complex(first[rank]), complex(last[rank])))
        else:
            found.append(Root(0.5, complex(np.nan), complex(np.nan)))
    return sorted(found, key=lambda root: root.share)


def beside_near_misses(along: list[Rates]) -> list[int]:
    """Which points of a branch are good starts for a search for a second branch close by.

    Where a real rate comes close to zero and turns back, a bifurcation is unfolded, and a second
    branch begins at a fold some way off. On each side, the first points past that fold are chosen.

    `along` has the rates at consecutive points, and the result has indices into it. The size at a
    point is its least |real rate|. A near miss is a local minimum of the size at which the number
    of growing modes does not change. A point is past the fold if its size exceeds _FOLD_RATIO times
    that minimum.
    """
    sizes = [np.abs(x.values[x.values.imag == 0]).min(initial=np.inf) for x in along]

    def past_fold(outward: range) -> list[int]:
        """The first of these points at which the size is large enough, while it rises."""
        chosen = []
        for inner, outer in pairwise(outward):
            if not sizes[inner] <= sizes[outer] < np.inf:
                break
            if sizes[outer] > _FOLD_RATIO * sizes[outward[0]]:
                chosen.append(outer)
        return chosen[:_STARTS_PER_SIDE]

    found = []
    for i in range(1, len(along) - 1):
        crosses = len({x.growing for x in along[i - 1 : i + 2]}) > 1
        if sizes[i - 1] > sizes[i] <= sizes[i + 1] and not crosses:
            found += past_fold(range(i, -1, -1)) + past_fold(range(i, len(along)))
    return found


def window(a: Rates, b: Rates, neighbours: list[tuple[float, Rates]], count: int) -> float | None:
    """The share of the way from a to b at which a rate is most likely to have the other sign.

    It is None if no rate comes near to zero. The `count` modes of a and of b that are nearest to
    the imaginary axis are looked at. `neighbours` are further points, each with its place s, where
    a is at 0 and b at 1. With each, the margin m of a mode to the axis has the parabola

        m(s) = m_a + s (m_b - m_a) - bend s (1 - s).

    A window is likely where that falls below zero, with the largest bend taken _CAUTION times.

    The margin is the real part of the rate, with the sign that makes it positive at the end from
    which the mode was taken. The result is the share at which a parabola is lowest, relative to the
    larger of m_a and m_b, and is clipped to _WELL_INSIDE. It is 0.5 if a mode has opposite signs at
    a and b.
    """
    deepest = 0.0
    likeliest = None
    for own in (a, b):
        modes = _nearest_to_axis(own, count)
        signs = np.sign(modes.values.real)
        first = signs * _real_parts(a, modes, own=own, via=own)
        last = signs * _real_parts(b, modes, own=own, via=own)
        if (np.minimum(first, last) < 0).any():
            return 0.5  # One mode has begun to grow as another ceased.
        bend = np.zeros(len(signs))
        for place, point in neighbours:
            margin = signs * _real_parts(point, modes, own=own, via=a if place < 0 else b)
            excess = margin - (first + place * (last - first))
            bend = np.fmax(bend, excess / (place * (place - 1)))
        chord = first[:, None] + np.outer(last - first, _SHARES)
        depth = _CAUTION * np.outer(bend, _SHARES * (1 - _SHARES)) - chord
        depth = np.nan_to_num(depth / np.maximum(first, last)[:, None])
        if depth.max(initial=0) > deepest:
            deepest = depth.max()
            likeliest = float(np.clip(_SHARES[depth.max(axis=0).argmax()], *_WELL_INSIDE))
    return likeliest


def _nearest_to_axis(rates: Rates, count: int) -> Rates:
    """The `count` far rates with the smallest |real part|, and the `count` such near ones."""
    chosen = np.zeros(len(rates.values), bool)
    for group in (rates.far, ~rates.far):
        members = np.flatnonzero(group)
        order = np.argsort(np.abs(rates.values.real[members]))
        chosen[members[order[:count]]] = True
    return rates.only(chosen)


def _real_parts(point: Rates, modes: Rates, *, own: Rates, via: Rates) -> Array:
    """The real parts of the rates that some `modes` of the point `own` have at another `point`.

    Eigenvectors change along a branch, so they are first matched `via` a point that lies between,
    and directly only if that fails. A damped mode that the near search has lost must be damped
    more than all that it has found. Any other lost mode gets NaN.
    """
    if point is own:
        return np.asarray(modes.values.real)
    between = modes if via is own else via.matched_to(modes)
    growth = point.matched_to(between).values.real
    growth = np.where(np.isnan(growth), point.matched_to(modes).values.real, growth)
    near = point.values.real[~point.far]
    if not len(near) or point.touches or own.touches:
        return growth
    lost = np.isnan(growth) & ~modes.far & (modes.values.real < 0)
    return np.where(lost, np.minimum(near.min(), modes.values.real), growth)
