"""Where a branch exists and where it is stable, in scaled coordinates.

A branch is followed along the continuation parameter lam, on slices of the domain. Its ends and
its changes of stability are polynomials in the fixed parameters, or constants if there are none.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from hpcrom._json import Json, Key, from_json
from hpcrom.study.designs import product
from hpcrom.study.domain import Array, Mask

SLACK = 1e-12
"""The round-off of a scaled coordinate, with room for a logarithmic scale."""
Place = tuple[float, bool | None, Array | None]
"""Of one point: its position in the chart, whether it is stable, and its `features`."""


def features(fixed: Array, degree: int) -> Array:
    """Products of powers up to `degree` in each of the fixed parameters: (points, features)."""
    result = np.ones((len(fixed), 1))
    for column in fixed.T:
        powers = (2 * column[:, None] - 1) ** np.arange(degree + 1)
        products = result[:, :, None] * powers[:, None]
        result = products.reshape(len(fixed), result.shape[1] * (degree + 1))
    return result


def fitting(slices: Array, degree: int) -> Array:
    """The map (features, slices) from values on the slices to a polynomial through them.

    Where slices are missing it takes the lowest total degree that fits, which extrapolates best.
    """
    orders = product(np.arange(degree + 1.0), slices.shape[1]).sum(axis=1)
    terms = features(slices, degree)
    if len(slices) == len(orders):
        return np.asarray(np.linalg.inv(terms))
    ranks = ((k, np.linalg.matrix_rank(terms[:, orders <= k])) for k in np.unique(orders))
    weights = 0.3**orders * (orders <= next((k for k, r in ranks if r == len(slices)), np.inf))
    return np.asarray(weights[:, None] * np.linalg.pinv(terms * weights, 1e-13))


@dataclass(frozen=True)
class Region:
    """Methods take scaled coordinates, (points, parameters).

    Attributes:
        slices: (slices, parameters - 1), those on which the branch was found.
        limits: the range of the first parameter that was asked for.
        ends: (2, features), the polynomials of the low and the high end.
        singular: whether each end is a bifurcation, near which the state goes as a square root.
        holes: (holes, 2, parameters), the corners of boxes in which nothing is claimed.
        starts_stable: for each slice, at its low end; empty if stability is not known.
        changes: for each slice, (changes, features), the polynomials at which stability flips.
        faces: (faces, parameters + 1): in the region, each of these affine functions is negative.
        unsettled: boxes like the holes, in which stability is not known.
    """

    degree: int
    slices: Annotated[Array, Key("lines")]
    limits: tuple[float, float]
    ends: Array
    singular: tuple[bool, bool]
    holes: Array
    starts_stable: list[bool]
    changes: list[Array]
    faces: Array | None = None
    unsettled: Array | None = None

    @classmethod
    def from_stored(cls, stored: Json) -> Region:
        """JSON keeps no shape of an empty array."""
        region = from_json(cls, stored)
        holes = region.holes.reshape(-1, 2, region.slices.shape[1] + 1)
        changes = [rows.reshape(-1, region.ends.shape[1]) for rows in region.changes]
        return replace(region, holes=holes, changes=changes)

    def extent(self, fixed: Array) -> tuple[Array, Array]:
        low, high = self.ends @ features(fixed, self.degree).T
        return np.maximum(low, self.limits[0]), np.minimum(high, self.limits[1])

    def borders(self, axis: int) -> Array:
        """The coordinates on this axis of the sides of holes and of unsettled boxes."""
        boxes = self.holes if self.unsettled is None else np.vstack([self.holes, self.unsettled])
        return boxes[:, :, axis].ravel()

    def contains(self, scaled: Array) -> Mask:
        lam, fixed = scaled[:, 0], scaled[:, 1:]
        low, high = self.extent(fixed)
        inside = (lam >= low - SLACK) & (lam <= high + SLACK) & (low < high)
        inside &= ((fixed >= -SLACK) & (fixed <= 1 + SLACK)).all(axis=1)
        for face in [] if self.faces is None else self.faces:
            inside &= scaled @ face[:-1] + face[-1] <= 100 * SLACK
        return np.asarray(inside & ~within(self.holes, scaled))

    def chart(self, scaled: Array) -> Array:
        """The position between the ends, from 0 to 1, in which the state is smooth.

        With t the share of the way, it is t, or sqrt(t) from a bifurcation at the low end, or
        arccos(1 - 2 t) / pi with one at each end.
        """
        low, high = self.extent(scaled[:, 1:])
        share = np.clip((scaled[:, 0] - low) / np.maximum(high - low, 1e-300), 0, 1)
        return np.asarray(self._bend(share, np))

    def unchart(self, positions: Array, fixed: Array) -> Array:
        """The scaled coordinates of these positions."""
        share = positions
        if all(self.singular):
            share = 0.5 - 0.5 * np.cos(np.pi * positions)
        elif any(self.singular):
            share = positions**2 if self.singular[0] else 1 - (1 - positions) ** 2
        low, high = self.extent(fixed)
        return np.column_stack([low * (1 - share) + high * share, fixed])

    def is_unsettled(self, scaled: Array) -> Mask:
        """Where stability was examined, and could not be settled."""
        return within(self.unsettled, scaled)

    def settled(self, scaled: Array) -> Mask:
        """Where it is known whether the branch is stable."""
        return ~self.is_unsettled(scaled) & bool(self.starts_stable)

    def stable(self, scaled: Array) -> Mask:
        """Where it is known to be."""
        result = np.zeros(len(scaled), dtype=bool)
        if self.starts_stable:
            fixed = scaled[:, 1:]
            nearest = ((self.slices**2).sum(axis=1) - 2 * fixed @ self.slices.T).argmin(axis=1)
            for index in np.flatnonzero(np.bincount(nearest)):
                rows = nearest == index
                changes = features(fixed[rows], self.degree) @ self.changes[index].T
                flips = (changes < scaled[rows, :1]).sum(axis=1)
                result[rows] = flips % 2 != self.starts_stable[index]
        return result & self.settled(scaled)

    def place(self, scaled: list[float]) -> Place | None:
        """`chart`, `stable` and `features` for one point, at a tenth of the cost. None outside."""
        lam, *fixed = scaled
        low, high, changes, holes, slices = self._scalars
        terms, index = None, 0
        if fixed:
            if not -SLACK <= min(fixed) <= max(fixed) <= 1 + SLACK:
                return None
            products = [1.0]
            for value in fixed:
                products = [
                    p * (2 * value - 1) ** k for p in products for k in range(self.degree + 1)
                ]
            terms = np.array(products)
            low, high = self.ends.dot(terms).tolist()
            if self.faces is not None and self.faces.dot([*scaled, 1]).max() > 100 * SLACK:
                return None
            if self.starts_stable:
                index = min(range(len(slices)), key=lambda i: math.dist(slices[i], fixed))
                changes = sorted(self.changes[index].dot(terms).tolist())
        low, high = max(low, self.limits[0]), min(high, self.limits[1])
        if not (low - SLACK <= lam <= high + SLACK and low < high):
            return None
        for first, last in holes:
            if all(a < value < b for a, value, b in zip(first, scaled, last, strict=True)):
                return None
        position = self._bend(min(max((lam - low) / (high - low), 0.0), 1.0), math)
        doubtful = self.unsettled is not None and self.is_unsettled(np.array([scaled]))[0]
        if doubtful or not self.starts_stable:
            return position, None, terms
        return position, bisect_left(changes, lam) % 2 != self.starts_stable[index], terms

    @cached_property
    def _scalars(self) -> tuple[float, float, list[float], list[Any], list[list[float]]]:
        """The ends and changes that hold for a single parameter, then the holes and the slices."""
        low, high = self.ends[:, 0].tolist()
        changes = sorted(self.changes[0][:, 0].tolist()) if self.changes else []
        return low, high, changes, self.holes.tolist(), self.slices.tolist()

    def _bend(self, share: Any, library: Any) -> Any:
        if not self.singular[1]:
            return library.sqrt(share) if self.singular[0] else share
        if not self.singular[0]:
            return 1 - library.sqrt(1 - share)
        return (math.acos if library is math else np.arccos)(1 - 2 * share) / math.pi


def within(boxes: Array | None, scaled: Array) -> Mask:
    """Which points lie inside one of the boxes, (boxes, 2, parameters)."""
    inside = np.zeros(len(scaled), dtype=bool)
    for first, last in [] if boxes is None else boxes:
        inside |= ((scaled > first) & (scaled < last)).all(axis=1)
    return inside
