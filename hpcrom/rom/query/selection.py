"""Picks the cluster for a query, from its parameters and its branch."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from hpcrom.study.domain import Array, Indices

CRITERIA = ("midrange", "mean", "ball", "hull", "nearest", "learned")
SCOPES = ("branch", "all")


def quadratics(places: Array) -> Array:
    """1, each coordinate, and each product of two: the features of the learned selector."""
    padded = np.ones((len(places), 1 + places.shape[1]))
    padded[:, 1:] = 2 * places - 1
    first, second = _pairs(padded.shape[1])
    return np.asarray(padded.take(first, axis=1) * padded.take(second, axis=1))


_pairs = cache(np.triu_indices)


@dataclass(frozen=True)
class Selector:
    """Takes the candidate of least |place - centre| - radius, or of greatest learned score.

    Attributes:
        clusters: the cluster of each candidate.
        rows: for each candidate its centre and radius, or else the weights of its score.
        charted: places have the position along the branch for their first coordinate.
    """

    clusters: Indices
    rows: Array
    charted: bool = False
    learned: bool = False

    def __call__(self, places: Array) -> Indices:
        if self.learned:
            return self.clusters[(quadratics(places) @ self.rows.T).argmax(axis=1)]
        if len(places) == 1:
            distances = np.linalg.norm(self.rows[:, :-1] - places, axis=1)
            return self.clusters[[(distances - self.rows[:, -1]).argmin()]]
        squares = np.zeros((len(places), len(self.rows)))
        for column, centres in zip(places.T, self.rows.T, strict=False):
            squares += (column[:, None] - centres) ** 2
        return self.clusters[(np.sqrt(squares) - self.rows[:, -1]).argmin(axis=1)]

    def at(self, place: list[float]) -> int:
        """For one place."""
        if self.learned or len(self.rows) > 60:
            return int(self(np.array([place]))[0])
        best, least = 0, math.inf
        for cluster, centre, radius in self._listed:
            if (score := math.dist(place, centre) - radius) < least:
                best, least = cluster, score
        return best

    @cached_property
    def _listed(self) -> list[tuple[int, list[float], float]]:
        parts = self.clusters, self.rows[:, :-1], self.rows[:, -1]
        return list(zip(*(part.tolist() for part in parts), strict=True))
