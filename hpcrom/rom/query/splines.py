"""Interpolates scattered data by a polyharmonic spline: r^5 about each point, and a quadratic."""

from dataclasses import dataclass

import numpy as np

from hpcrom.rom.query.selection import quadratics
from hpcrom.study.domain import Array


@dataclass(frozen=True)
class Spline:
    """Distances are taken with each axis times its `stretch`.

    Attributes:
        misses: for each datum, by how much the spline through all the others misses it.
    """

    centres: Array
    stretch: Array
    weights: Array
    misses: Array

    def __call__(self, places: Array) -> Array:
        return _terms(places, self.stretch, self.centres) @ self.weights


class Interpolation:
    """Through these places. It is inverted once, for the values of every cluster."""

    def __init__(self, places: Array, stretch: Array) -> None:
        self._centres, self._stretch, count = places * stretch, stretch, len(places)
        rows = _terms(places, stretch, self._centres)
        self._matrix = matrix = np.zeros((rows.shape[1], rows.shape[1]))
        matrix[:count], matrix[:, :count] = rows, rows.T
        # The faint diagonal settles the terms that few or crowded points leave open.
        matrix += np.diag(np.where(np.arange(len(matrix)) < count, -1e-14, 1e-12))
        self._inverse = np.linalg.inv(matrix)

    def through(self, values: Array) -> Spline:
        right = np.pad(values, ((0, len(self._matrix) - len(values)), (0, 0)))
        weights = np.linalg.solve(self._matrix, right)  # The inverse keeps too few digits for this.
        # Rippa's formula.
        misses = (np.linalg.norm(weights, axis=1) / np.abs(self._inverse.diagonal()))[: len(values)]
        return Spline(self._centres, self._stretch, weights, misses)


def stretches(places: Array, states: Array) -> Array:
    """For each axis, by how much the states change along it: the most is 1."""
    moves, changes = (part - part.mean(axis=0) for part in (places, states))
    sizes = np.linalg.norm(np.linalg.lstsq(moves, changes, rcond=1e-6)[0], axis=1)
    # The root, since a weak parameter still bends the state in its own way.
    return np.asarray(np.sqrt(np.maximum(sizes / (sizes.max() or 1.0), 1e-2)).round(2))


def _terms(places: Array, stretch: Array, centres: Array) -> Array:
    points = places * stretch
    if len(places) == 1:
        offsets = centres - points
        squares = np.einsum("ci,ci->c", offsets, offsets)[None]
    else:
        lengths = (points**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1)
        squares = np.maximum(lengths - 2 * points @ centres.T, 0)
    return np.concatenate([squares * squares * np.sqrt(squares), quadratics(places)], axis=1)
