"""What the growth rates at a few points of a branch say about the ways between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

import numpy as np
from scipy.optimize import linear_sum_assignment

from hpcrom.continuation.results import Spectrum
from hpcrom.study.domain import Array, Mask

_ALIKE = 0.6
"""Two sketches of one mode have a cosine above this. Unrelated ones have 1 / sqrt(48), or 0.15."""
_CAUTION = 2.0
"""A rate may bulge this many times as far as the parabola through three of its values. This is a
margin of safety: a larger one costs probes."""
_TINY = 1e-12
"""Of the largest rate: it gives a sign to the rate that is zero, and moves no root."""


@dataclass(frozen=True)
class Rates:
    """The leading growth rates at one point. A complex rate stands for its pair.

    An orbit's are its Floquet exponents. One with a negative imaginary part has no twin: its
    multiplier is negative.

    Attributes:
        shapes: a unit sketch of each eigenvector, by which a mode is known again at another point.
        far: which rates only the wide search found.
        settled: whether the search has shown that no other mode grows.
        touches: whether the rate nearest to zero only touches it here, and so is not followed.
    """

    values: np.ndarray
    shapes: np.ndarray
    far: Mask
    settled: bool
    touches: bool = False

    @classmethod
    def of(cls, spectrum: Spectrum) -> Rates:
        if spectrum.failure is not None:
            return cls(np.empty(0, complex), np.empty((0, 0)), np.empty(0, bool), False)
        values, shapes = (
            np.array(part).view(complex) for part in (spectrum.rates, spectrum.shapes)
        )
        return cls(values[:, 0], shapes, np.array(spectrum.far), spectrum.settled)

    def only(self, chosen: Mask) -> Rates:
        touches = self.touches and bool(chosen[self._critical].any())
        parts = self.values[chosen], self.shapes[chosen], self.far[chosen]
        return Rates(*parts, self.settled, touches)

    @property
    def _critical(self) -> Mask:
        sizes = np.abs(self.values)
        return np.asarray(np.arange(len(sizes)) == sizes.argmin())

    @property
    def ranked(self) -> np.ndarray:
        """All rates, with both of each pair, by falling real part."""
        both = np.append(self.values, self.values[self.values.imag > 0].conj())
        return np.asarray(both[np.argsort(-both.real, kind="stable")])

    @property
    def growing(self) -> int:
        return int(np.count_nonzero(self.ranked.real > 0))

    @property
    def stable(self) -> bool | None:
        return False if self.growing else (self.settled or None)

    @property
    def odd(self) -> bool:
        """Whether the real rates that grow are odd in number."""
        return bool(np.count_nonzero(self.values[self.values.imag == 0].real > 0) % 2)

    def grows_at(self, other: Rates) -> bool | None:
        """Whether the mode that is critical here grows at another point, if it is seen there."""
        if not len(self.values):
            return None
        (rate,) = other.like(self).values[self._critical]
        return None if np.isnan(rate) or rate.imag else bool(rate.real > 0)

    def beside(self, odd: bool, *, follow: bool = True) -> Rates:
        """These rates of a singular point, as they are on a side that is `odd`, or is not.

        Without `follow`, the critical mode is matched with no other.
        """
        if not len(self.values):
            return self
        return self.with_critical(self.only(~self._critical).odd != odd, follow=follow)

    def with_critical(self, grows: bool, *, follow: bool = True) -> Rates:
        """The same, where it is known whether the critical mode grows."""
        size = _TINY * np.abs(self.values).max()
        values = np.where(self._critical, size if grows else -size, self.values)
        return replace(self, values=values, touches=not follow)

    def like(self, other: Rates) -> Rates:
        """Each of the other's modes as it is here; NaN, with no shape, for one out of sight."""
        values, shapes = np.full_like(other.values, np.nan), np.zeros_like(other.shapes)
        if len(self.values) and len(other.values):
            cosines = np.abs(other.shapes.conj() @ self.shapes.T)
            nearest, seen = cosines.argmax(axis=1), cosines.max(axis=1) > _ALIKE
            # The modes of a non-normal operator may be much alike, so pair them off if possible.
            theirs, mine = linear_sum_assignment(cosines * (cosines > _ALIKE), maximize=True)
            paired = cosines[theirs, mine] > _ALIKE
            nearest[theirs[paired]] = mine[paired]
            # A rate that touches zero takes part in that, or its mode would be paired with another.
            if self.touches:
                seen &= ~self._critical[nearest]
            if other.touches:
                seen &= ~other._critical
            values[seen], shapes[seen] = self.values[nearest[seen]], self.shapes[nearest[seen]]
        return replace(other, values=values, shapes=shapes, touches=False)


def roots(a: Rates, b: Rates) -> list[tuple[float, complex, complex]]:
    """For each rank whose rate changes sign: at what share of the way, and the rate at both ends.

    The share is that of a straight line, or 1/2 if one end has no rate of that rank.
    """
    first, last, found = a.ranked, b.ranked, []
    for rank in range(*sorted((a.growing, b.growing))):
        if rank < min(len(first), len(last)):
            share = first[rank].real / (first[rank].real - last[rank].real)
            found.append((float(share), complex(first[rank]), complex(last[rank])))
        else:
            found.append((0.5, complex(np.nan), complex(np.nan)))
    return sorted(found, key=lambda root: root[0])


def beside_near_misses(along: list[Rates]) -> list[int]:
    """The points on each side of one where a real rate comes close to zero and turns back.

    There a bifurcation is unfolded. In da/dt = e + s a - a^3 the other branch begins at a fold,
    where the rate on this one is 2.4 times its least size. These are the first two points
    past that.
    """
    sizes = [np.abs(x.values[x.values.imag == 0]).min(initial=np.inf) for x in along]
    found = []
    for i in range(1, len(along) - 1):
        crosses = len({x.growing for x in along[i - 1 : i + 2]}) > 1
        if sizes[i - 1] > sizes[i] <= sizes[i + 1] and not crosses:
            for side in (range(i, -1, -1), range(i, len(along))):
                rising = takewhile(lambda j: sizes[j[0]] <= sizes[j[1]] < np.inf, pairwise(side))
                found += [j for _, j in rising if sizes[j] > 2.4 * sizes[i]][:2]
    return found


def window(a: Rates, b: Rates, neighbours: list[tuple[float, Rates]], count: int) -> float | None:
    """The share of the way from a to b at which a rate is most likely to have the other sign.

    `neighbours` are further points, each with its place, where a is at 0 and b at 1. Each of the
    `count` leading modes of a and b is followed to them. None if no rate comes near to zero.
    """
    shares, worst, best = np.linspace(0, 1, 41)[1:-1], 0.0, None
    for own in (a, b):
        leading = np.zeros(len(own.values), bool)
        for group in (own.far, ~own.far):
            members = np.flatnonzero(group)
            leading[members[np.argsort(np.abs(own.values.real[members]))[:count]]] = True
        modes = own.only(leading)
        signs = np.sign(modes.values.real)
        # As margins to the axis: positive, until a rate changes its sign.
        first, last = (signs * _followed(point, modes, own, own) for point in (a, b))
        if (np.minimum(first, last) < 0).any():
            return 0.5  # One mode has begun to grow as another ceased.
        bend = np.zeros(len(signs))
        for place, point in neighbours:
            growth = _followed(point, modes, own, a if place < 0 else b)
            excess = signs * growth - (first + place * (last - first))
            bend = np.fmax(bend, excess / (place * (place - 1)))
        chord = first[:, None] + np.outer(last - first, shares)
        overshoot = _CAUTION * np.outer(bend, shares * (1 - shares)) - chord
        overshoot = np.nan_to_num(overshoot / np.maximum(first, last)[:, None])
        if overshoot.max(initial=0) > worst:
            share = shares[overshoot.max(axis=0).argmax()]
            worst, best = overshoot.max(), float(np.clip(share, 0.15, 0.85))
    return best


def _followed(point: Rates, modes: Rates, own: Rates, by: Rates) -> Array:
    """The real parts at a point of these `modes` of `own`, followed `by` way of another point.

    A slow, damped one that is out of sight lies beyond the rest.
    """
    if point is own:
        return np.asarray(modes.values.real)
    growth = point.like(modes if by is own else by.like(modes)).values.real
    growth = np.where(np.isnan(growth), point.like(modes).values.real, growth)
    near = point.values.real[~point.far]
    if not len(near) or point.touches or own.touches:
        return growth
    faded = np.isnan(growth) & ~modes.far & (modes.values.real < 0)
    return np.where(faded, np.minimum(near.min(), modes.values.real), growth)
