"""The error estimate of a model at trial points between its snapshots. Online work, on one rank."""

from dataclasses import dataclass

import numpy as np

from hpcrom.reduction.assembly import Reduction
from hpcrom.reduction.sizes import AMPLIFIED
from hpcrom.rom.data import SMALLEST_NORM, ModelData
from hpcrom.rom.queries import Queries, States
from hpcrom.rom.solvers import gains
from hpcrom.rom.tensor import evaluate
from hpcrom.study.domain import Array, Indices

SAFETY = 0.5
"""The estimate is to stay below this share of the tolerance. It may be half the error."""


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


def estimate_errors(
    reduction: Reduction, data: ModelData, trials: TrialPoints, criterion: str | None = None
) -> Estimates:
    """Of a model of this reduction."""
    queries, points = Queries(data), data.domain.from_scaled(trials.scaled)
    public, worst = np.full((2, len(points)), np.inf)
    clusters = np.zeros(len(points), dtype=np.int64)
    for number, branch in enumerate(data.branches):
        mine, states = np.flatnonzero(trials.branches == number), States()
        choice = queries.choose(branch.name, criterion, None, "newton")
        answers = queries.many(points[mine], choice, states=states)
        public[mine] = np.where(answers.converged, answers.error_estimate, np.inf)
        clusters[mine] = answers.cluster
        for rows, theta, x in states:
            if (good := answers.converged[rows]).any():
                where = mine[rows[good]]
                state = clusters[where[0]], theta[good], x[good]
                by_field = _worst_field(reduction, data, *state, trials.all_fields)
                worst[where] = np.maximum(public[where], by_field)
    return Estimates(public, worst, clusters)


def _worst_field(
    reduction: Reduction, data: ModelData, k: int, theta: Array, x: Array, all_fields: bool
) -> Array:
    """max_f gain |e_f| / |u_f - offset_f| for these reduced states of cluster k, less round-off."""
    cluster, projection, worst = data.clusters[k], reduction.projections[k], np.zeros(len(x))
    sizes = reduction.snapshots.coordinates.sizes
    counted = [all_fields or not size.multiplier for size in sizes.values()]
    if sum(counted) == 1 and not next(iter(sizes.values())).offset.any():
        return worst  # The public estimate is this very one.
    amplitudes, lengths = x @ cluster.mixing.T, np.linalg.norm(x[:, 1:], axis=1)
    gain, n = gains(cluster.operator, theta, x), amplitudes.shape[1]
    for i, (name, size) in enumerate(sizes.items()):
        if counted[i] and size.scale:
            error, variation = (
                np.linalg.norm(evaluate(rows[:, :, :n, :n], theta, amplitudes), axis=1)
                for rows in (projection.estimates[i], projection.variations[i])
            )
            least = np.maximum(SMALLEST_NORM * size.scale, data.floors.fields[name].share * lengths)
            excess = np.maximum(error - AMPLIFIED * size.noise, 0)
            worst = np.maximum(worst, gain * excess / np.maximum(variation, least))
    return worst
