"""Surfaces in the domain, each given as lam over the fixed parameters p, in scaled coordinates.

Most are polynomials. Where a surface turns back or ends in a cusp, its two sheets are

    lam = m(p) -+ G(p)^power,    for G > 0,

with polynomials m and G. The power is 1/2 where it turns back, and 3/2 at a cusp.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpcrom._json import Json, from_json
from hpcrom.study.domain import Array, Indices, Mask

ON_SLICE = 1e-9
"""A point this near to a slice lies on it."""
_VALUES_PER_BLOCK = 2**18


def chebyshev_products(fixed: Array, exponents: Indices) -> Array:
    """prod_i T_(exponents[k, i])(2 p_i - 1), as (points, terms). It is constant outside the box."""
    angles = np.arccos(np.clip(2 * fixed - 1, -1, 1))
    products = np.ones((len(fixed), len(exponents)))
    for angle, orders in zip(angles.T, exponents.T, strict=True):
        products *= np.cos(angle[:, None] * np.arange(orders.max() + 1))[:, orders]
    return products


@dataclass(frozen=True)
class Surfaces:
    """Several on one set of terms. With one parameter there is one term, and each is a number.

    Attributes:
        exponents: (terms, parameters - 1), as `chebyshev_products` takes them.
        middles, gaps: (surfaces, terms), the coefficients of m and G.
        sheets: for each surface, 0 if it is m alone, or else the power, with the sign of its sheet.
    """

    exponents: Indices
    middles: Array
    gaps: Array
    sheets: Array

    @classmethod
    def polynomials(cls, exponents: Indices, coefficients: Array) -> Surfaces:
        return cls(exponents, coefficients, 0 * coefficients, np.zeros(len(coefficients)))

    @classmethod
    def from_stored(cls, stored: Json) -> Surfaces:
        """JSON keeps no shape or type of an empty array."""
        read = from_json(cls, stored)
        middles, gaps = (
            part.reshape(-1, len(read.exponents)) for part in (read.middles, read.gaps)
        )
        return cls(read.exponents.astype(np.int64), middles, gaps, read.sheets)

    def __len__(self) -> int:
        return len(self.sheets)

    def only(self, rows: list[int]) -> Surfaces:
        """These surfaces, without the terms that none of them has."""
        used = (self.middles[rows] != 0).any(axis=0) | (self.gaps[rows] != 0).any(axis=0)
        used[0] = True
        parts = self.middles[rows][:, used], self.gaps[rows][:, used], self.sheets[rows]
        return Surfaces(self.exponents[used], *parts)

    def __call__(self, fixed: Array) -> tuple[Array, Mask]:
        """lam, and whether the surface exists, each (points, surfaces). Where not, lam is m."""
        # Points along lam share their fixed parameters, so each run of them is evaluated once.
        new = np.ones(len(fixed), bool)
        new[1:] = (fixed[1:] != fixed[:-1]).any(axis=1)
        firsts, step = fixed[new], _VALUES_PER_BLOCK // len(self.exponents)
        values = np.empty((len(firsts), 2 * len(self)))
        for part in (slice(i, i + step) for i in range(0, len(firsts), step)):
            values[part] = chebyshev_products(firsts[part], self.exponents) @ self._both
        middles, gaps = values[:, : len(self)], values[:, len(self) :]
        offsets = np.sign(self.sheets) * np.maximum(gaps, 0) ** np.abs(self.sheets)
        rows = new.cumsum() - 1
        return (middles + offsets)[rows], ((gaps > 0) | (self.sheets == 0))[rows]

    def at(self, fixed: list[float]) -> tuple[list[float], list[bool]]:
        """For one point in the box, at a fifth of the cost."""
        orders, places, sheets = self._for_one_point
        angles = np.arccos([min(max(2 * value - 1, -1), 1) for value in fixed])
        terms = np.cos(angles[:, None] * orders).take(places).prod(axis=0)
        values = terms.dot(self._both).tolist()
        lams, exist = values[: len(self)], [True] * len(self)
        for i, sheet in sheets:
            exist[i] = (gap := values[len(self) + i]) > 0
            lams[i] += max(gap, 0) ** abs(sheet) * (1 if sheet > 0 else -1)
        return lams, exist

    @cached_property
    def _both(self) -> Array:
        return np.vstack([self.middles, self.gaps]).T

    @cached_property
    def _for_one_point(self) -> tuple[Array, Indices, list[Any]]:
        count = self.exponents.max(initial=0) + 1
        places = (self.exponents + count * np.arange(self.exponents.shape[1])).T.copy()
        return np.arange(1.0 * count), places, [s for s in enumerate(self.sheets.tolist()) if s[1]]


def witnesses(slices: Array, fixed: Array) -> tuple[Indices, Indices]:
    """For each point, the nearest slice, and the nearest on the other side of the point.

    What both have seen is claimed there. If there is no second one, the first stands for it.
    """
    lengths = (slices**2).sum(axis=1)
    squares = lengths - 2 * fixed @ slices.T
    nearest = squares.argmin(axis=1)
    away = fixed - slices[nearest]
    beyond = away @ slices.T > (away * fixed).sum(axis=1, keepdims=True)
    beyond &= np.abs(away).max(axis=1, initial=0, keepdims=True) > ON_SLICE
    opposite = np.where(beyond, squares, np.inf).argmin(axis=1)
    return nearest, np.where(beyond.any(axis=1), opposite, nearest)


@dataclass(frozen=True)
class CriticalSurfaces:
    """Where the branches of a model bifurcate. Each list has an entry for each surface.

    Attributes:
        kinds, branches: as in a `Bifurcation`.
        frequencies: in the place of lam, the logarithm of a Hopf point's frequency.
        slices: all that were traced.
        holds: (surfaces, slices): whether the slice crosses the surface, or passes it by just as
            its fit says.
    """

    kinds: list[str]
    branches: list[str]
    places: Surfaces
    frequencies: Surfaces
    slices: Array
    holds: Mask

    @classmethod
    def none(cls, dimension: int) -> CriticalSurfaces:
        """Return those of a model with this many fixed parameters, and no bifurcation."""
        nothing = Surfaces.polynomials(np.zeros((1, dimension), np.int64), np.empty((0, 1)))
        return cls([], [], nothing, nothing, np.zeros((1, dimension)), np.empty((0, 1), bool))

    @classmethod
    def from_stored(cls, stored: Json) -> CriticalSurfaces:
        read = from_json(cls, stored)
        return replace(read, holds=read.holds.reshape(-1, len(read.slices)).astype(bool))

    def __call__(self, fixed: Array) -> tuple[Array, Mask]:
        """lam, and whether the surface is known to exist, each (points, surfaces)."""
        (lams, exist), (first, second) = self.places(fixed), witnesses(self.slices, fixed)
        return lams, exist & self.holds.T[first] & self.holds.T[second]
