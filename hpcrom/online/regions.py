"""Where a branch exists and where it is stable, in unit coordinates.

A branch is followed along the first parameter, on lines that hold the others fixed. Its ends and
its changes of stability are polynomials in the others; with one parameter they are constants.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcrom.study.designs import product
from hpcrom.study.domain import Array, Mask

SLACK = 1e-12
Place = tuple[float, bool | None, Array | None]


def features(others: Array, degree: int) -> Array:
    """Products of powers up to `degree` in each of the other parameters: (points, features)."""
    result = np.ones((len(others), 1))
    for column in others.T:
        powers = (2 * column[:, None] - 1) ** np.arange(degree + 1)
        result = (result[:, :, None] * powers[:, None]).reshape(
            len(others), result.shape[1] * (degree + 1)
        )
    return result


def fitting(lines: Array, degree: int) -> Array:
    """The map (features, lines) from values on the lines to a polynomial through them.

    Where lines are missing it takes the lowest total degree that fits, which extrapolates best.
    """
    orders = product(np.arange(degree + 1.0), lines.shape[1]).sum(axis=1)
    terms = features(lines, degree)
    if len(lines) == len(orders):
        return np.asarray(np.linalg.inv(terms))
    ranks = ((k, np.linalg.matrix_rank(terms[:, orders <= k])) for k in np.unique(orders))
    weights = 0.3**orders * (orders <= next((k for k, r in ranks if r == len(lines)), np.inf))
    return np.asarray(weights[:, None] * np.linalg.pinv(terms * weights, 1e-13))


@dataclass(frozen=True)
class Region:
    """Methods take unit coordinates, (points, parameters).

    Attributes:
        lines: (lines, parameters - 1), those on which the branch was found.
        limits: the range of the first parameter that was asked for.
        ends: (2, features), the polynomials of the low and the high end.
        singular: whether each end is a bifurcation, near which the state goes as a square root.
        holes: (holes, 2, parameters), the corners of boxes in which nothing is claimed.
        starts_stable: for each line, at its low end; empty if stability is not known.
        changes: for each line, (changes, features), the polynomials at which stability flips.
        faces: (faces, parameters + 1): in the region, each of these affine functions is negative.
        unsettled: boxes like the holes, in which stability is not known.
    """

    degree: int
    lines: Array
    limits: tuple[float, float]
    ends: Array
    singular: tuple[bool, bool]
    holes: Array
    starts_stable: list[bool]
    changes: list[Array]
    faces: Array | None = None
    unsettled: Array | None = None

    def extent(self, others: Array) -> tuple[Array, Array]:
        low, high = self.ends @ features(others, self.degree).T
        return np.maximum(low, self.limits[0]), np.minimum(high, self.limits[1])

    def borders(self, axis: int) -> Array:
        """The coordinates on this axis of the sides of holes and of unsettled boxes."""
        boxes = self.holes if self.unsettled is None else np.vstack([self.holes, self.unsettled])
        return boxes[:, :, axis].ravel()

    def contains(self, units: Array) -> Mask:
        lead, others = units[:, 0], units[:, 1:]
        low, high = self.extent(others)
        inside = (lead >= low - SLACK) & (lead <= high + SLACK) & (low < high)
        inside &= ((others >= -SLACK) & (others <= 1 + SLACK)).all(axis=1)
        for face in [] if self.faces is None else self.faces:
            inside &= units @ face[:-1] + face[-1] <= 100 * SLACK
        return np.asarray(inside & ~_within(self.holes, units))

    def chart(self, units: Array) -> Array:
        """The position between the ends, from 0 to 1, in which the state is smooth."""
        low, high = self.extent(units[:, 1:])
        share = np.clip((units[:, 0] - low) / np.maximum(high - low, 1e-300), 0, 1)
        return np.asarray(self._bend(share, np))

    def unchart(self, positions: Array, others: Array) -> Array:
        """The unit coordinates of these positions."""
        share = positions
        if all(self.singular):
            share = 0.5 - 0.5 * np.cos(np.pi * positions)
        elif any(self.singular):
            share = positions**2 if self.singular[0] else 1 - (1 - positions) ** 2
        low, high = self.extent(others)
        return np.column_stack([low * (1 - share) + high * share, others])

    def doubted(self, units: Array) -> Mask:
        """Where stability was examined, and could not be settled."""
        return _within(self.unsettled, units)

    def settled(self, units: Array) -> Mask:
        """Where it is known whether the branch is stable."""
        return ~self.doubted(units) & bool(self.starts_stable)

    def stable(self, units: Array) -> Mask:
        """Where it is known to be."""
        result = np.zeros(len(units), dtype=bool)
        if self.starts_stable:
            others = units[:, 1:]
            nearest = ((self.lines**2).sum(axis=1) - 2 * others @ self.lines.T).argmin(axis=1)
            for line in np.flatnonzero(np.bincount(nearest)):
                rows = nearest == line
                flips = features(others[rows], self.degree) @ self.changes[line].T < units[rows, :1]
                result[rows] = flips.sum(axis=1) % 2 != self.starts_stable[line]
        return result & self.settled(units)

    def place(self, units: list[float]) -> Place | None:
        """`chart`, `stable` and `features` for one point, at a tenth of the cost. None outside."""
        lead, *others = units
        low, high, changes, holes, lines = self._scalars
        terms, line = None, 0
        if others:
            if not -SLACK <= min(others) <= max(others) <= 1 + SLACK:
                return None
            products = [1.0]
            for unit in others:
                products = [
                    p * (2 * unit - 1) ** k for p in products for k in range(self.degree + 1)
                ]
            terms = np.array(products)
            low, high = self.ends.dot(terms).tolist()
            if self.faces is not None and self.faces.dot([*units, 1]).max() > 100 * SLACK:
                return None
            if self.starts_stable:
                line = min(range(len(lines)), key=lambda i: math.dist(lines[i], others))
                changes = sorted(self.changes[line].dot(terms).tolist())
        low, high = max(low, self.limits[0]), min(high, self.limits[1])
        if not (low - SLACK <= lead <= high + SLACK and low < high):
            return None
        for first, last in holes:
            if all(a < unit < b for a, unit, b in zip(first, units, last, strict=True)):
                return None
        position = self._bend(min(max((lead - low) / (high - low), 0.0), 1.0), math)
        doubtful = self.unsettled is not None and self.doubted(np.array([units]))[0]
        if doubtful or not self.starts_stable:
            return position, None, terms
        return position, bisect_left(changes, lead) % 2 != self.starts_stable[line], terms

    @cached_property
    def _scalars(self) -> tuple[float, float, list[float], list[Any], list[list[float]]]:
        """The ends and changes that hold for a single parameter, then the holes and the lines."""
        low, high = self.ends[:, 0].tolist()
        changes = sorted(self.changes[0][:, 0].tolist()) if self.changes else []
        return low, high, changes, self.holes.tolist(), self.lines.tolist()

    def _bend(self, share: Any, library: Any) -> Any:
        if not self.singular[1]:
            return library.sqrt(share) if self.singular[0] else share
        if not self.singular[0]:
            return 1 - library.sqrt(1 - share)
        return (math.acos if library is math else np.arccos)(1 - 2 * share) / math.pi

    def to_json(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("lines", "ends", "holes")}
        plain = ("degree", "limits", "singular", "starts_stable")
        changes = [polynomials.tolist() for polynomials in self.changes]
        for name, optional in (("faces", self.faces), ("unsettled", self.unsettled)):
            arrays[name] = None if optional is None else optional.tolist()
        return arrays | {name: getattr(self, name) for name in plain} | {"changes": changes}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Region:
        lines, ends = np.array(data["lines"], dtype=float), np.array(data["ends"], dtype=float)
        return cls(
            data["degree"],
            lines,
            tuple(data["limits"]),
            ends,
            tuple(data["singular"]),
            np.array(data["holes"], dtype=float).reshape(-1, 2, lines.shape[1] + 1),
            data["starts_stable"],
            [np.array(rows, dtype=float).reshape(-1, ends.shape[1]) for rows in data["changes"]],
            np.array(data["faces"], dtype=float) if data.get("faces") else None,
            np.array(data["unsettled"], dtype=float) if data.get("unsettled") else None,
        )


def _within(boxes: Array | None, units: Array) -> Mask:
    inside = np.zeros(len(units), dtype=bool)
    for first, last in [] if boxes is None else boxes:
        inside |= ((units > first) & (units < last)).all(axis=1)
    return inside
