"""Statistics of samples that come in independent replicates, with their sampling errors.

The error of a statistic s comes from the jackknife. With s_i its value without replicate i of R,

    error^2 = (R - 1) variance of the s_i.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcrom.study.domain import Array

REPLICATES = 16
_BINS = 50


@dataclass(frozen=True)
class Estimate:
    """`error` is one standard error of the sampling. NaN stands for too few samples."""

    value: float
    error: float


@dataclass(frozen=True)
class Histogram:
    """`shares` add up to 1; `edges` has one entry more. Both are empty without samples."""

    edges: list[float]
    shares: list[float]


@dataclass(frozen=True)
class Statistics:
    """Of one output on one branch. `quantiles` are by level."""

    mean: Estimate
    std: Estimate
    quantiles: dict[float, Estimate]
    histogram: Histogram


def probability(hits: Array, totals: Array) -> Estimate:
    """The share of hits, from the counts of each replicate: both are (replicates,)."""
    with np.errstate(all="ignore"):
        estimate = _jackknife(_leave_one_out_sums(hits) / _leave_one_out_sums(totals))
    # Replicates may agree by chance, yet nothing finer than one sample has been resolved.
    return Estimate(estimate.value, float(np.maximum(estimate.error, 1 / totals.sum())))


class Tally:
    """Takes the values of one output in batches, and keeps only those it is told to.

    The mean and the standard deviation rest on all values, and the quantiles on those kept.
    """

    def __init__(self) -> None:
        # For each replicate: the count, the sum of the offsets from the origin, that of squares.
        self._sums = np.zeros((3, REPLICATES))
        self._kept: list[list[Array]] = [[] for _ in range(REPLICATES)]
        self._origin = 0.0

    def add(self, replicate: int, values: Array, keep: bool) -> None:
        """Counts these values of the replicate with this number."""
        if not len(values):
            return
        if not self._sums[0].any():
            # Squares taken from near the mean lose no digits when the spread is small.
            self._origin = float(values.mean())
        offsets = values - self._origin
        self._sums[:, replicate] += np.array([len(values), offsets.sum(), offsets @ offsets])
        if keep:
            self._kept[replicate].append(values)

    def statistics(self, levels: Sequence[float]) -> Statistics:
        """Those of all values so far, with the quantiles at these levels."""
        counts, sums, squares = map(_leave_one_out_sums, self._sums)
        with np.errstate(all="ignore"):
            means = sums / counts
            spreads = np.sqrt(np.maximum(squares / counts - means**2, 0))
        spreads[counts < 2] = np.nan
        parts = [np.concatenate(batches) for batches in self._kept if batches]
        values, errors = np.full((2, len(levels)), np.nan)
        histogram = Histogram([], [])
        if parts:
            pooled = np.concatenate(parts)
            values = np.quantile(pooled, levels)
            histogram = _histogram(pooled)
        if len(parts) == REPLICATES:
            # The jackknife is no good for quantiles, so these are compared as they are.
            each = np.array([np.quantile(part, levels) for part in parts])
            errors = np.sqrt(((each - values) ** 2).mean(axis=0) / (REPLICATES - 1))
            # A replicate that has no sample beyond a level says nothing about it.
            tails = np.minimum(levels, 1 - np.array(levels))
            errors[tails * min(map(len, parts)) < 1] = np.nan
        quantiles = dict(zip(levels, map(Estimate, values.tolist(), errors.tolist()), strict=True))
        return Statistics(
            _jackknife(self._origin + means), _jackknife(spreads), quantiles, histogram
        )


def _leave_one_out_sums(values: Array) -> Array:
    """The sum of all replicates, then the sums that leave out one each."""
    return np.asarray(values.sum() - np.append(0, values))


def _jackknife(values: Array) -> Estimate:
    """From a statistic of all replicates, and then its values without one of them each."""
    return Estimate(float(values[0]), math.sqrt((REPLICATES - 1) * values[1:].var()))


def _histogram(values: Array) -> Histogram:
    """With bins of one width, or with a single bin if the values differ by round-off alone."""
    low = float(values.min())
    high = float(values.max())
    if high - low <= 1e-12 * max(abs(low), abs(high), 1e-280):
        return Histogram([low, high], [1.0])
    counts, edges = np.histogram(values, _BINS, (low, high))
    return Histogram(edges.tolist(), (counts / len(values)).tolist())
