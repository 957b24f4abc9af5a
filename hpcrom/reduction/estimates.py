"""The error estimate of one cluster's model at trial points between the snapshots. Online work."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hpcrom.reduction.assembly import Reduction, assemble_cluster
from hpcrom.reduction.calibration import row_norms
from hpcrom.reduction.records import Projection
from hpcrom.reduction.sizes import AMPLIFIED
from hpcrom.rom.data import SMALLEST_NORM, Cluster
from hpcrom.rom.guess import Interpolations
from hpcrom.rom.queries import Choice, Queries, States
from hpcrom.rom.selection import Selector
from hpcrom.rom.solvers import gains
from hpcrom.study.domain import Array, Indices, Mask

_SAFETY = 0.5, 0.75
"""The estimate is to stay below this share of the tolerance, since it may be half the error. The
second is for several parameters: the worst of thousands of points is far above the usual one."""


def goal_of(tolerance: float, parameters: int) -> float:
    return _SAFETY[parameters > 1] * tolerance


@dataclass(frozen=True)
class TrialPoints:
    """As in `SnapshotSet`. Of those in one of the `gaps` of a branch, one at most is sampled.

    The errors of the multipliers count only with `all_fields`.
    """

    branches: Indices
    scaled: Array
    places: Array
    gaps: Indices
    all_fields: bool

    def only(self, rows: Mask) -> TrialPoints:
        parts = self.branches[rows], self.scaled[rows], self.places[rows], self.gaps[rows]
        return TrialPoints(*parts, self.all_fields)


@dataclass(frozen=True)
class Estimates:
    """At each trial point. Both estimates are infinite where the solve fails.

    Attributes:
        public: the answer's `error_estimate`.
        errors: the largest among the fields, each relative to its own |u - offset|.
        clusters: which cluster served it.
    """

    public: Array
    errors: Array
    clusters: Indices


@dataclass(frozen=True)
class ClusterTrial:
    """Cluster k on its own. It needs no other projection than its own."""

    reduction: Reduction
    k: int
    projection: Projection
    interpolations: Interpolations

    def estimates(self, trials: TrialPoints, size: int) -> Array:
        """With this many modes, `public` and `errors` as the rows of (2, points)."""
        common, k = self.reduction.common, self.k
        cluster = assemble_cluster(self.reduction, k, self.projection, size)
        queries = Queries(replace(common, clusters=[cluster] * (k + 1)), None, self.interpolations)
        points = common.domain.from_scaled(trials.scaled)
        found = np.full((2, len(trials.scaled)), np.inf)
        always = Selector(np.array([k]), np.zeros((1, 1 + len(common.domain))))
        for number in np.unique(trials.branches).tolist():
            mine, states = np.flatnonzero(trials.branches == number), States()
            answers = queries.many(points[mine], Choice(number, always, "newton"), states=states)
            for rows, theta, x in states:
                if (good := answers.converged[rows]).any():
                    public = answers.error_estimate[rows[good]]
                    here, local = mine[rows[good]], queries.local(number, k)
                    solved = points[here], theta[good], x[good]
                    by_field = self._worst_field(cluster, *solved, trials.all_fields)
                    by_field *= local.corrections[local.guess(trials.scaled[here])[1]]
                    found[:, here] = public, np.maximum(public, by_field)
        return found

    def _worst_field(
        self, cluster: Cluster, points: Array, theta: Array, x: Array, all_fields: bool
    ) -> Array:
        """max_f gain |e_f| / |u_f - offset_f| for these reduced states, less round-off."""
        sizes, parts = self.reduction.snapshots.coordinates.sizes, self.projection.parts
        counted = [all_fields or not size.multiplier for size in sizes.values()]
        worst = np.zeros(len(x))
        if sum(counted) == 1 and not next(iter(sizes.values())).offset.any():
            return worst  # The public estimate is this very one.
        gain, lengths = gains(cluster.operator, theta, x), np.linalg.norm(x[:, 1:], axis=1)
        common = self.reduction.common
        for i, (name, size) in enumerate(sizes.items()):
            if counted[i] and size.scale:
                error, variation = (
                    row_norms(common, self.projection, cluster, rows, points, x)
                    for rows in (parts.estimates[i], parts.variations[i])
                )
                share = common.floors.fields[name].share
                least = np.maximum(SMALLEST_NORM * size.scale, share * lengths)
                excess = np.maximum(error - AMPLIFIED * size.noise, 0)
                worst = np.maximum(worst, gain * excess / np.maximum(variation, least))
        return worst
