"""Proper orthogonal decomposition of snapshots, from their coordinates."""

from dataclasses import dataclass

import numpy as np

from hpcrom.study.domain import Array
from hpcrom.study.schema import Basis

RANK_TOLERANCE = 1e-12
"""The snapshots are solved to 1e-11, so smaller singular values are noise."""
_NEGLIGIBLE = 1e-11
"""A snapshot below this share of the largest is taken for zero."""
_LEAST_NORM = 1e-5
"""No snapshot is weighted as if it were smaller than this share of the largest."""


@dataclass(frozen=True)
class Pod:
    """The modes up to the numerical rank: singular values above 1e-12 of the largest.

    Attributes:
        modes: (coordinates, rank), orthonormal.
        coefficients: (snapshots, rank): each mode as a combination of the snapshots.
    """

    singular_values: Array
    modes: Array
    coefficients: Array

    @property
    def rank(self) -> int:
        return len(self.singular_values)

    def size(self, settings: Basis) -> int:
        """Returns how many modes these settings keep."""
        enough = size_for(self.singular_values, settings.tolerance, settings.rule)
        return min(settings.size or min(enough, settings.max_size), self.rank)


def size_for(singular_values: Array, tolerance: float, rule: str = "energy") -> int:
    """Returns the fewest modes that leave out no more than `tolerance`.

    By "energy" that is sqrt(sum of neglected s^2 / sum of all s^2); by "sum" it is the sum of the
    neglected s, not scaled.
    """
    rising = singular_values[singular_values > RANK_TOLERANCE * singular_values[:1]][::-1]
    if rule == "sum":
        return int(np.count_nonzero(np.cumsum(rising) > tolerance))
    tails = np.cumsum(rising**2)
    return int(np.count_nonzero(tails > tolerance**2 * tails[-1:]))


def relative_weights(coordinates: Array, round_off: float = 0.0) -> Array:
    """Returns 1 / |u| for each column u, so that its error counts relative to its size.

    A snapshot that is no larger than the `round_off` gets the weight 0.
    """
    norms = np.linalg.norm(coordinates, axis=0)
    nonzero = norms > max(_NEGLIGIBLE * float(norms.max()), round_off)
    return np.asarray(nonzero / np.maximum(norms, _LEAST_NORM * norms.max() or 1.0))


def pod(coordinates: Array, weights: Array | None = None) -> Pod:
    """Decomposes the columns of X = `coordinates`, each times its weight, without centring.

    With X W = U S Z^T, the modes are U = X (W Z S^-1).
    """
    weights = np.ones(coordinates.shape[1]) if weights is None else weights
    left, values, right = np.linalg.svd(coordinates * weights, full_matrices=False)
    rank = int(np.count_nonzero(values > RANK_TOLERANCE * values[:1]))
    return Pod(values[:rank], left[:, :rank], weights[:, None] * right[:rank].T / values[:rank])
