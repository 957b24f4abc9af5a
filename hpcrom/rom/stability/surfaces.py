"""Surfaces in the parameter domain, on which a branch ends or bifurcates.

All coordinates are scaled to [0, 1]. A surface gives lam, the parameter along which branches are
traced, as a function of the other, fixed parameters p. A slice is a value of p at which the
branches were traced. Most surfaces are polynomials, lam = m(p). Where one turns back or ends in a
cusp, it has the two sheets

    lam = m(p) -+ G(p)^power,    for G(p) > 0,

with polynomials m and G. The power is 1/2 where it turns back, and 3/2 at a cusp. Each sheet counts
as a surface of its own, which exists only where G(p) > 0. An argument `fixed` has a point p in each
row.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcrom._json import Json, from_json
from hpcrom.study.domain import Array, Indices, Mask

ON_SLICE = 1e-9
"""A point this near to a slice lies on it."""
_VALUES_PER_BLOCK = 2**18
"""The terms are evaluated for so few points at a time that there are at most this many values."""


def chebyshev_products(fixed: Array, exponents: Indices) -> Array:
    """Return the terms prod_i T_(exponents[k, i])(2 p_i - 1), as (points, terms).

    T_n(x) = cos(n arccos x) is a Chebyshev polynomial, and the rows of `fixed` are the points p.
    A point outside the unit box counts as the nearest one inside.
    """
    angles = np.arccos(np.clip(2 * fixed - 1, -1, 1))
    products = np.ones((len(fixed), len(exponents)))
    for angle, orders in zip(angles.T, exponents.T, strict=True):
        polynomials = np.cos(angle[:, None] * np.arange(orders.max() + 1))
        products *= polynomials[:, orders]
    return products


@dataclass(frozen=True)
class Surfaces:
    """Several surfaces whose m and G are expanded in the same products of Chebyshev polynomials.

    With no fixed parameter, each surface is just a number.

    Attributes:
        exponents: (terms, fixed parameters), as `chebyshev_products` takes them.
        middles, gaps: (surfaces, terms), the coefficients of m and of G.
        sheets: for each surface, 0 if it is m alone. Otherwise it is the power, with a minus sign
            for the lower sheet.
    """

    exponents: Indices
    middles: Array
    gaps: Array
    sheets: Array

    @classmethod
    def polynomials(cls, exponents: Indices, coefficients: Array) -> Surfaces:
        """Return the surfaces lam = m(p) with these coefficients, (surfaces, terms)."""
        return cls(exponents, coefficients, 0 * coefficients, np.zeros(len(coefficients)))

    @classmethod
    def from_stored(cls, stored: Json) -> Surfaces:
        """Read them from JSON, which keeps neither the shape nor the type of an empty array."""
        read = from_json(cls, stored)
        terms = len(read.exponents)
        return cls(
            exponents=read.exponents.astype(np.int64),
            middles=read.middles.reshape(-1, terms),
            gaps=read.gaps.reshape(-1, terms),
            sheets=read.sheets,
        )

    def __len__(self) -> int:
        return len(self.sheets)

    def only(self, rows: list[int]) -> Surfaces:
        """Return the surfaces with the numbers `rows`, without the terms that none of them has.

        The constant term is always kept.
        """
        middles = self.middles[rows]
        gaps = self.gaps[rows]
        used = (middles != 0).any(axis=0) | (gaps != 0).any(axis=0)
        used[0] = True
        return Surfaces(self.exponents[used], middles[:, used], gaps[:, used], self.sheets[rows])

    def __call__(self, fixed: Array) -> tuple[Array, Mask]:
        """Return lam on each surface at these points p, and whether the surface exists there.

        Both are (points, surfaces). Where a sheet does not exist, its lam is m(p).
        """
        # Points along lam share their p, so each run of equal points is evaluated once.
        starts_run = np.ones(len(fixed), bool)
        starts_run[1:] = (fixed[1:] != fixed[:-1]).any(axis=1)
        distinct = fixed[starts_run]
        values = np.empty((len(distinct), 2 * len(self)))
        step = _VALUES_PER_BLOCK // len(self.exponents)
        for first in range(0, len(distinct), step):
            block = slice(first, first + step)
            values[block] = chebyshev_products(distinct[block], self.exponents) @ self._coefficients

        middles = values[:, : len(self)]
        gaps = values[:, len(self) :]
        lams = middles + np.sign(self.sheets) * np.maximum(gaps, 0) ** np.abs(self.sheets)
        exist = (gaps > 0) | (self.sheets == 0)
        run_of_point = starts_run.cumsum() - 1
        return lams[run_of_point], exist[run_of_point]

    def at(self, fixed: list[float]) -> tuple[list[float], list[bool]]:
        """Return lam on each surface at one point p, and whether the surface exists there.

        This equals `__call__` for that point, but gives plain lists at a fifth of the cost.
        """
        orders, places, sheets = self._tables_for_one_point
        angles = np.arccos([min(max(2 * value - 1, -1), 1) for value in fixed])
        terms = np.cos(angles[:, None] * orders).take(places).prod(axis=0)
        values = terms.dot(self._coefficients).tolist()
        count = len(self)
        lams = values[:count]
        exist = [True] * count
        for i, sheet in sheets:
            gap = values[count + i]
            exist[i] = gap > 0
            lams[i] += math.copysign(max(gap, 0) ** abs(sheet), sheet)
        return lams, exist

    @cached_property
    def _coefficients(self) -> Array:
        """The coefficients of all m and then of all G, as (terms, 2 * surfaces)."""
        return np.vstack([self.middles, self.gaps]).T

    @cached_property
    def _tables_for_one_point(self) -> tuple[Array, Indices, list[tuple[int, float]]]:
        """Three tables for `at`, which computes the matrix M[i, n] = T_n(2 p_i - 1).

        The first holds the orders n. The second, (fixed parameters, terms), holds the index in the
        flattened M of each factor of each term. The third lists the number and the signed power of
        each surface that is a sheet.
        """
        count = self.exponents.max(initial=0) + 1
        row_starts = count * np.arange(self.exponents.shape[1])
        places = (self.exponents + row_starts).T.copy()
        sheets = [(i, sheet) for i, sheet in enumerate(self.sheets.tolist()) if sheet]
        return np.arange(float(count)), places, sheets


def enclosing_slices(slices: Array, fixed: Array) -> tuple[Indices, Indices]:
    """Return for each point p the numbers of the nearest slice s, and of the nearest one beyond p.

    `slices` is (slices, fixed parameters). A slice t is beyond p if (t - p) . (p - s) > 0. If there
    is none, or if p lies on s, then s is returned twice. A model claims at p only what both slices
    have shown.
    """
    # These are the squared distances, less |p|^2.
    distances = (slices**2).sum(axis=1) - 2 * fixed @ slices.T
    nearest = distances.argmin(axis=1)
    away = fixed - slices[nearest]
    beyond = away @ slices.T > (away * fixed).sum(axis=1, keepdims=True)
    beyond &= np.abs(away).max(axis=1, initial=0, keepdims=True) > ON_SLICE
    opposite = np.where(beyond, distances, np.inf).argmin(axis=1)
    return nearest, np.where(beyond.any(axis=1), opposite, nearest)


@dataclass(frozen=True)
class CriticalSurfaces:
    """The surfaces on which the branches of a model bifurcate.

    Attributes:
        kinds, branches: for each surface, the kind of its bifurcation and the name of its branch.
        places: the surfaces themselves.
        frequencies: a polynomial in p for each surface, whose value is the logarithm of the
            bifurcation's frequency. It is zero for a bifurcation that has none.
        slices: (slices, fixed parameters), all that were traced.
        holds: (surfaces, slices), whether the slice confirms the surface. It does if the
            bifurcation was found on it, or if the fit puts none within the branch on that slice.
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
        """Read them from JSON, which keeps neither the shape nor the type of an empty array."""
        read = from_json(cls, stored)
        return replace(read, holds=read.holds.reshape(-1, len(read.slices)).astype(bool))

    def __call__(self, fixed: Array) -> tuple[Array, Mask]:
        """Return lam on each surface at these points p, and whether it is known to exist there.

        Both are (points, surfaces). It is known where both `enclosing_slices` confirm it.
        """
        lams, exist = self.places(fixed)
        nearest, opposite = enclosing_slices(self.slices, fixed)
        return lams, exist & self.holds.T[nearest] & self.holds.T[opposite]
