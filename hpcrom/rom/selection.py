"""Chooses the cluster whose reduced basis answers a query at given parameters.

A cluster is a group of full-order solutions (snapshots) with its own basis. A place is a parameter
point with each coordinate mapped to [0, 1]. A criterion is a way to choose, such as the nearest
mean of a cluster or the nearest snapshot. Its scope says whether it was built from the snapshots of
one branch or of all. Training stores each such rule as a `Selector`, which this module evaluates.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from hpcrom.study.domain import Array, Indices

CRITERIA = ("midrange", "mean", "ball", "hull", "nearest", "learned")
SCOPES = ("branch", "all")
_FEW_CANDIDATES = 60
"""Up to so many, a loop in Python finds the nearest one sooner than NumPy does."""


def quadratics(places: Array) -> Array:
    """Return the monomials of degree at most 2 in z = 2 place - 1, as (points, terms).

    They are the products z_i z_j with i <= j, where z_0 = 1. `places` is (points, parameters).
    """
    first, second = _pairs(1 + places.shape[1])
    z = np.ones((len(places), 1 + places.shape[1]))
    z[:, 1:] = 2 * places - 1
    return np.asarray(z.take(first, axis=1) * z.take(second, axis=1))


def quadratics_at(place: list[float]) -> list[float]:
    """Return the `quadratics` of one place, in the same order, as Python floats."""
    z = [1.0] + [2 * coordinate - 1 for coordinate in place]
    return [first * second for i, first in enumerate(z) for second in z[i:]]


_pairs = cache(np.triu_indices)


@dataclass(frozen=True)
class Selector:
    """A rule that chooses among candidates, each of which stands for a cluster.

    It takes the candidate with the least |place - centre| - radius. If it is `learned`, it takes
    the one with the greatest score instead, which is a weighted sum of the `quadratics` of the
    place.

    Attributes:
        clusters: (candidates,), the number of each candidate's cluster.
        rows: (candidates, parameters + 1), each centre followed by its radius. If the rule is
            `learned`, they are (candidates, terms), the weights of the scores.
        charted: whether the caller must give the position along the branch, from 0 to 1, as the
            first coordinate of a place, instead of the first parameter.
        learned: whether the rule uses scores instead of distances.
    """

    clusters: Indices
    rows: Array
    charted: bool = False
    learned: bool = False

    def __call__(self, places: Array) -> Indices:
        """Return the number of the chosen cluster, (points,), for places, (points, parameters)."""
        if self.learned:
            return self.clusters[(quadratics(places) @ self.rows.T).argmax(axis=1)]
        centres = self.rows[:, :-1]
        radii = self.rows[:, -1]
        if len(places) == 1:
            return self.clusters[[(np.linalg.norm(centres - places, axis=1) - radii).argmin()]]
        squares = np.zeros((len(places), len(self.rows)))
        for of_places, of_centres in zip(places.T, centres.T, strict=True):
            squares += (of_places[:, None] - of_centres) ** 2
        return self.clusters[(np.sqrt(squares) - radii).argmin(axis=1)]

    def at(self, place: list[float]) -> int:
        """Return the number of the chosen cluster for one place, faster than a call does."""
        if self.learned:
            return int(self.clusters[self.rows.dot(quadratics_at(place)).argmax()])
        if len(self.rows) > _FEW_CANDIDATES:
            return int(self(np.array([place]))[0])
        best = 0
        least = math.inf
        for cluster, centre, radius in self._candidates:
            distance = math.dist(place, centre) - radius
            if distance < least:
                best = cluster
                least = distance
        return best

    @cached_property
    def _candidates(self) -> list[tuple[int, list[float], float]]:
        """The cluster, the centre and the radius of each candidate, as Python numbers."""
        pairs = zip(self.clusters.tolist(), self.rows.tolist(), strict=True)
        return [(cluster, row[:-1], row[-1]) for cluster, row in pairs]
