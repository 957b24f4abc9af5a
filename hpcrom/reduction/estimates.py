"""The error estimate of one cluster's model at trial points between the snapshots.

An answer's own estimate is of all dynamic fields together, in their units. Training also needs that
of each field relative to its own variation, so that a small field counts beside a large one. It
takes that from the projection, which has rows for each field's residual. All of this is work of
the reduced size, and none of it is collective.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hpcrom.reduction.assembly import Reduction
from hpcrom.reduction.parts import Projection
from hpcrom.reduction.snapshot_set import AMPLIFIED
from hpcrom.rom.answers import Solutions
from hpcrom.rom.data import SMALLEST_NORM, Cluster
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.query.chart_queries import ChartQueries
from hpcrom.rom.query.estimate import Estimator, largest_ratio
from hpcrom.rom.query.guess import Interpolations, lengths
from hpcrom.rom.query.local import LocalCluster
from hpcrom.rom.query.queries import VALUES_PER_BATCH, Choice, Queries, States
from hpcrom.rom.query.solved import Solved
from hpcrom.rom.query.solvers import amplifications, jacobians_at
from hpcrom.rom.selection import Selector
from hpcrom.study.domain import Array, Indices, Mask

_SAFETY = 0.5
"""The estimate is to stay below this share of the tolerance, since it may be half the error."""
_SAFETY_OF_SEVERAL = 0.75
"""The same for several parameters, where the worst of thousands of points is an outlier."""


def goal_of(tolerance: float, parameters: int) -> float:
    """The largest estimate that counts as meeting the tolerance, with so many parameters."""
    return (_SAFETY_OF_SEVERAL if parameters > 1 else _SAFETY) * tolerance


@dataclass(frozen=True)
class TrialPoints:
    """Points at which a model is tried. The arrays have a row for each.

    Attributes:
        branches: the number of each one's branch.
        scaled: its parameters, mapped to the unit cube.
        places: the same, with the position along the branch for the first coordinate.
        gaps: the number of the gap between snapshots that it lies in. Of the points in one gap of a
            branch, one at most is sampled.
        all_fields: whether the errors of the multipliers count too.
        states: on the sheets of a survey, the solution at each, in the coordinates that the
            clusters' frames share. A trial starts from it, and must stay within its `reach`.
        room: how far a query's solve may move from such a state. If it moves farther, the query
            answers with the survey's state, so that distance counts as the trial's error.
    """

    branches: Indices
    scaled: Array
    places: Array
    gaps: Indices
    all_fields: bool
    states: Array | None = None
    reach: Array | None = None
    room: float = np.inf

    def only(self, rows: Mask) -> TrialPoints:
        """Those of the points at which `rows` is true."""
        return TrialPoints(
            self.branches[rows],
            self.scaled[rows],
            self.places[rows],
            self.gaps[rows],
            self.all_fields,
            None if self.states is None else self.states[rows],
            None if self.reach is None else self.reach[rows],
            self.room,
        )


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
    """Cluster k on its own. It needs no other projection than its own.

    `interpolations` keeps the factorized splines of the first guesses, which all trials share.
    """

    reduction: Reduction
    k: int
    interpolations: Interpolations

    @property
    def projection(self) -> Projection:
        return self.reduction.projections[self.k]

    def estimates(self, trials: TrialPoints, cluster: Cluster) -> Array:
        """The `public` and the `errors` of `Estimates`, as (2, points), with this `cluster`."""
        common = self.reduction.common
        # A model in which the cluster has its own number, and a selector that picks no other.
        data = replace(common, clusters=[cluster for _ in range(self.k + 1)])
        always = Selector(np.array([self.k]), np.zeros((1, 1 + len(common.domain))))
        queries = ChartQueries(data, None, self.interpolations)
        points = common.domain.from_scaled(trials.scaled)
        found = np.full((2, len(points)), np.inf)
        for branch in np.unique(trials.branches).tolist():
            on_branch = np.flatnonzero(trials.branches == branch)
            states = States()
            choice = Choice(branch, always, "newton")
            if trials.states is None:
                answers = queries.many(points[on_branch], choice, states=states)
            else:
                own = trials.only(trials.branches == branch)
                answers = self._from_survey(queries, choice, own, states)
            for rows, theta, x in states:
                good = answers.converged[rows]
                if not good.any():
                    continue
                public = answers.error_estimate[rows[good]]
                here = on_branch[rows[good]]
                by_field = self._worst_field(
                    Estimator(data, self.k),
                    points=points[here],
                    theta=theta[good],
                    x=x[good],
                    all_fields=trials.all_fields,
                )
                found[0, here] = public
                found[1, here] = np.maximum(public, by_field)
        return found

    @np.errstate(all="ignore")
    def _from_survey(
        self, queries: Queries, choice: Choice, trials: TrialPoints, states: States
    ) -> Solutions:
        """Does the work of `Queries.many`, starting from the states that the trial points have."""
        assert trials.states is not None and trials.reach is not None
        local = LocalCluster(queries.data, self.k)
        assert local.cluster.frame is not None
        points = queries.data.domain.from_scaled(trials.scaled)
        starts = trials.states @ local.cluster.frame
        starts[:, 0] = 1
        answers = queries.blank(points, choice, derivatives=False, rates=False)
        known = np.flatnonzero(np.isfinite(starts).all(axis=1))
        length = max(VALUES_PER_BATCH // local.width, 1)
        for first in range(0, len(known), length):
            rows = known[first : first + length]
            solved = Solved.near(local, points[rows], starts[rows], trials.reach[rows], "newton")
            solved.write(answers, rows)
            moved = lengths(solved.x - starts[rows])
            refused = solved.accepted & (moved > trials.room)
            answers.error_estimate[rows[refused]] = np.maximum(
                answers.error_estimate[rows[refused]], (moved / solved.sizes)[refused]
            )
            states.append((rows, solved.theta, solved.x))
        return answers

    def _worst_field(
        self, estimator: Estimator, *, points: Array, theta: Array, x: Array, all_fields: bool
    ) -> Array:
        """max_f |e_f| / |u_f - offset_f| over the fields f, less round-off, at each solution x.

        theta holds the operator's coefficients at the points.
        """
        sizes = self.reduction.snapshots.coordinates.sizes
        parts = self.projection.parts
        counted = [all_fields or not size.multiplier for size in sizes.values()]
        worst = np.zeros(len(x))
        if sum(counted) == 1 and not next(iter(sizes.values())).offset.any():
            return worst  # The public estimate is this very one.
        factor = self._factor(estimator, points, theta, x)
        for i, (name, size) in enumerate(sizes.items()):
            if counted[i] and size.scale:
                residual = lengths(self._rows_at(parts.estimates[i], estimator.cluster, points, x))
                variation = lengths(
                    self._rows_at(parts.variations[i], estimator.cluster, points, x)
                )
                share = self.reduction.common.floors.fields[name].share
                floor = np.maximum(SMALLEST_NORM * size.scale, share * lengths(x[:, 1:]))
                error = factor * np.maximum(residual - AMPLIFIED * size.noise, 0)
                worst = np.maximum(worst, error / np.maximum(variation, floor))
        return worst

    @np.errstate(all="ignore")
    def _factor(self, estimator: Estimator, points: Array, theta: Array, x: Array) -> Array:
        """The ratio of the error to the residual rho, as the `Estimator` measures it:

            |d| / |rho(x - d) - rho(x)|,      for the errors d of its smaller models.

        Here both norms have each field on its scale, so that no unit counts.
        """
        coordinates = self.reduction.snapshots.coordinates
        jacobians = jacobians_at(estimator.operator, theta, x)
        errors = estimator.short_errors(x, jacobians)  # (points, models, n)
        squares = np.zeros(errors.shape[:2])
        fields = zip(self.projection.parts.estimates, coordinates.sizes.values(), strict=True)
        for rows, size in fields:
            if size.scale and not size.multiplier and errors.size:
                at_x = self._rows_at(rows, estimator.cluster, points, x)
                for model in range(errors.shape[1]):
                    moved = self._rows_at(rows, estimator.cluster, points, x - errors[:, model])
                    response = lengths(moved - at_x) * coordinates.reference / size.scale
                    squares[:, model] += response**2
        factor = largest_ratio(lengths(errors), np.sqrt(squares))
        unknown = np.isnan(factor)
        if unknown.any():
            factor[unknown] = amplifications(jacobians[unknown])
        return factor

    def _rows_at(self, rows: Quadratics, cluster: Cluster, points: Array, x: Array) -> Array:
        """These rows of the projection at reduced states x of the cluster, as (points, rows)."""
        common = self.reduction.common
        projection = self.projection
        amplitudes = np.zeros((len(x), projection.norm.shape[1]))
        amplitudes[:, : len(cluster.mixing)] = x @ cluster.mixing.T
        values = rows(common.domain.evaluate(common.coefficients, points), amplitudes)
        if rows.weights is not None:
            mu = {name: points[:, [i]] for i, name in enumerate(common.domain.names)}
            values += projection.parts.samples.values(amplitudes, mu) @ rows.weights.T
        return values
