"""The error estimate of one cluster's model at trial points between the snapshots. Online work."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcrom.reduction.assembly import Reduction, assemble_cluster
from hpcrom.reduction.records import Projection
from hpcrom.reduction.sizes import AMPLIFIED
from hpcrom.rom.data import SMALLEST_NORM, Cluster
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.query.estimate import Estimator, largest_ratio
from hpcrom.rom.query.guess import Interpolations, lengths
from hpcrom.rom.query.queries import Choice, Queries, States
from hpcrom.rom.query.selection import Selector
from hpcrom.rom.query.solvers import gains_of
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
                    here = mine[rows[good]]
                    estimator = queries.local(number, k).estimator
                    solved = points[here], theta[good], x[good]
                    by_field = self._worst_field(estimator, *solved, trials.all_fields)
                    found[:, here] = public, np.maximum(public, by_field)
        return found

    def _worst_field(
        self, estimator: Estimator, points: Array, theta: Array, x: Array, all_fields: bool
    ) -> Array:
        """max_f |e_f| / |u_f - offset_f| for these reduced states, less round-off."""
        sizes, parts = self.reduction.snapshots.coordinates.sizes, self.projection.parts
        counted = [all_fields or not size.multiplier for size in sizes.values()]
        worst = np.zeros(len(x))
        if sum(counted) == 1 and not next(iter(sizes.values())).offset.any():
            return worst  # The public estimate is this very one.
        cluster, common = estimator.cluster, self.reduction.common
        factor = self._factor(estimator, points, theta, x)
        for i, (name, size) in enumerate(sizes.items()):
            if counted[i] and size.scale:
                error = lengths(self._rows_at(parts.estimates[i], cluster, points, x))
                variation = lengths(self._rows_at(parts.variations[i], cluster, points, x))
                share = common.floors.fields[name].share
                least = np.maximum(SMALLEST_NORM * size.scale, share * lengths(x[:, 1:]))
                excess = np.maximum(error - AMPLIFIED * size.noise, 0)
                worst = np.maximum(worst, factor * excess / np.maximum(variation, least))
        return worst

    def _factor(self, estimator: Estimator, points: Array, theta: Array, x: Array) -> Array:
        """As `Estimator.factors`, but with each field on its scale, so that no unit counts."""
        coordinates = self.reduction.snapshots.coordinates
        fields = zip(self.projection.parts.estimates, coordinates.sizes.values(), strict=True)
        with np.errstate(all="ignore"):
            jacobians = estimator.operator.linearize(theta, x)[1]
            errors = estimator.short_errors(x, jacobians)
            squares = np.zeros(errors.shape[:2])
            for rows, size in fields:
                if size.scale and not size.multiplier and errors.size:
                    residual = partial(self._rows_at, rows, estimator.cluster, points)
                    moved = np.stack([residual(x - d) for d in errors.swapaxes(0, 1)], axis=1)
                    response = lengths(moved - residual(x)[:, None])
                    squares += (response * coordinates.reference / size.scale) ** 2
            factor = largest_ratio(lengths(errors), np.sqrt(squares))
            if (unknown := np.isnan(factor)).any():
                factor[unknown] = gains_of(jacobians[unknown])
        return factor

    def _rows_at(self, rows: Quadratics, cluster: Cluster, points: Array, x: Array) -> Array:
        """These rows of the projection, at reduced states of the cluster."""
        common, projection = self.reduction.common, self.projection
        amplitudes = np.zeros((len(x), projection.norm.shape[1]))
        amplitudes[:, : len(cluster.mixing)] = x @ cluster.mixing.T
        values = rows(common.domain.evaluate(common.coefficients, points), amplitudes)
        if rows.weights is not None:
            mu = {name: points[:, [i]] for i, name in enumerate(common.domain.names)}
            values += projection.samples.values(amplitudes, mu) @ rows.weights.T
        return values
