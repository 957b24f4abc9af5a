"""Choices made from the error estimate: the criterion, the basis sizes, and where to sample next.

All of this is online work on one rank.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcrom.branches import placement
from hpcrom.offline.bases import choose_bases
from hpcrom.offline.clustering import Partition
from hpcrom.offline.collection import Collection
from hpcrom.offline.sizes import AMPLIFIED
from hpcrom.offline.training import Training
from hpcrom.online.data import SMALLEST_NORM, ModelData
from hpcrom.online.fields import Fields
from hpcrom.online.queries import Queries, States
from hpcrom.online.selection import CRITERIA
from hpcrom.study.designs import design
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study

SAFETY = 0.5
"""The estimate is to stay below this share of the tolerance."""
_PROBES_PER_PARAMETER = 200
_APART = 0.12


@dataclass(frozen=True)
class Estimates:
    """At each probe. Both estimates are infinite where the solve fails.

    Attributes:
        public: the answer's `error_estimate`.
        errors: the largest among the fields, each relative to its own |u - offset|.
        clusters: which cluster served it.
    """

    public: Array
    errors: Array
    clusters: Indices


@dataclass(frozen=True)
class Probes:
    """Points between the snapshots. Of those that share a `cell`, one at most becomes a sample."""

    branches: Indices
    units: Array
    places: Array
    cells: Indices

    @classmethod
    def of(cls, collection: Collection, study: Study) -> Probes:
        parts, dimension = [], collection.units.shape[1]
        for number, (name, region) in enumerate(collection.regions.items()):
            if dimension == 1:
                knots = np.unique(collection.places[collection.branches == number])
                places = (knots[:-1, None] + np.diff(knots)[:, None] * [0.5, 0.2, 0.8]).reshape(
                    -1, 1
                )
            else:
                places = design("sobol", _PROBES_PER_PARAMETER * dimension, dimension, seed=7)
            units = region.unchart(places[:, 0], places[:, 1:])
            cells = np.arange(len(units)) // (3 if dimension == 1 else 1)
            margin = placement.closest(study, region.limits) if dimension == 1 else 1e-3
            kept = region.contains(units)
            kept &= [collection.atlas.clearance(name, point)[1] >= margin for point in units]
            parts.append(
                (np.full(len(units), number)[kept], units[kept], places[kept], cells[kept])
            )
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def estimates(
        self, training: Training, data: ModelData, criterion: str | None = None
    ) -> Estimates:
        queries, points = Queries(data, Fields(data, None)), data.domain.from_unit(self.units)
        public, worst = np.full((2, len(points)), np.inf)
        clusters = np.zeros(len(points), dtype=np.int64)
        for number, branch in enumerate(data.branches):
            mine, states = np.flatnonzero(self.branches == number), States()
            selector = branch.selector(
                data.defaults["scope"], criterion or data.defaults["criterion"]
            )
            answers = queries.many(points[mine], number, selector, "newton", states=states)
            public[mine] = np.where(answers.converged, answers.error_estimate, np.inf)
            clusters[mine] = answers.cluster
            for rows, theta, x in states:
                if (good := answers.converged[rows]).any():
                    where = mine[rows[good]]
                    k, state = clusters[where[0]], (theta[good], x[good], public[where])
                    worst[where] = _worst_field(training, data, k, *state)
        return Estimates(public, worst, clusters)

    def worst(self, errors: Array, goal: float, most: int) -> list[int]:
        """Up to `most` probes above the goal, the worst first, and no two close together."""
        chosen: list[int] = []
        # Two digits, so that mirror images come in the same order on any number of ranks.
        ranking = -np.log10(np.maximum(errors, 1e-300)).round(2)
        for i in np.argsort(ranking, kind="stable")[: np.count_nonzero(errors > goal)].tolist():
            rivals = [j for j in chosen if self.branches[j] == self.branches[i]]
            if self.units.shape[1] == 1:
                i = int(
                    np.argmax((self.cells == self.cells[i]) & (self.branches == self.branches[i]))
                )
                chosen += [i] * (i not in rivals)
            elif np.all(np.linalg.norm(self.places[rivals] - self.places[i], axis=1) > _APART):
                chosen.append(i)
        return chosen[:most]


def _worst_field(
    training: Training, data: ModelData, k: int, theta: Array, x: Array, public: Array
) -> Array:
    """Of reduced states in cluster k. A multiplier counts only under a tolerance."""
    cluster, worst = data.clusters[k], public
    sizes = training.collection.sizes
    counted = [training.study.tolerance is not None or not s.multiplier for s in sizes.values()]
    if sum(counted) == 1 and not next(iter(sizes.values())).offset.any():
        return public
    amplitudes, lengths = x @ cluster.mixing.T, np.linalg.norm(x[:, 1:], axis=1)
    gains = cluster.system.gains(theta, x)
    for field, (name, size) in enumerate(sizes.items()):
        if counted[field] and size.scale:
            error, variation = training.projections[k].field_norms(field, theta, amplitudes)
            least = np.maximum(SMALLEST_NORM * size.scale, data.floors.fields[name].share * lengths)
            excess = np.maximum(error - AMPLIFIED * size.noise, 0)
            worst = np.maximum(worst, gains * excess / np.maximum(variation, least))
    return worst


def criterion_scores(training: Training, probes: Probes) -> dict[str, float]:
    """For each criterion the root mean square estimate; a failed solve counts as 1."""
    data = training.model()
    errors = {c: np.minimum(probes.estimates(training, data, c).errors, 1) for c in CRITERIA}
    return {name: float(np.sqrt(np.mean(e**2))) if len(e) else 0.0 for name, e in errors.items()}


def best_criterion(scores: dict[str, float], dimension: int) -> str:
    """The first that is about as good as the best. For one parameter that favours midrange."""
    slack = 3.0 if dimension == 1 else 1.05
    return next(
        name for name, score in scores.items() if score <= slack * min(scores.values()) + 1e-12
    )


def cheapest_count(collection: Collection, found: dict[int, Partition], study: Study) -> int:
    """The smallest K whose mean online cost is near the least, by the bases' sizes."""
    costs = {}
    for count, partition in found.items():
        free = study.model_copy(update={"basis": study.basis.model_copy(update={"max_size": 999})})
        bases = choose_bases(
            collection, partition.labels, free, np.empty((len(partition.labels), 0))
        )
        sizes = np.array([basis.recipes.shape[1] for basis in bases])
        # A solve is mostly overhead up to some 25 modes, and grows as their cube from there.
        costs[count] = float(np.mean(1 + (sizes[partition.labels % len(sizes)] / 25) ** 3))
    return next(count for count, cost in costs.items() if cost <= 1.1 * min(costs.values()))


def smallest_sizes(training: Training, probes: Probes, criterion: str, goal: float) -> list[int]:
    """By bisection, the fewest modes with which each cluster meets the goal where it did before."""
    whole = probes.estimates(training, training.model(None, criterion))
    before, clusters = whole.errors, whole.clusters
    enough = np.array([projection.size for projection in training.projections])
    too_few = np.minimum([basis.least for basis in training.bases], enough) - 1
    too_few = np.where(np.isin(np.arange(len(enough)), clusters), too_few, enough - 1)
    while (enough - too_few > 1).any():
        sizes = (enough + too_few + 1) // 2
        errors = probes.estimates(training, training.model(sizes.tolist(), criterion)).errors
        fails = np.isin(np.arange(len(sizes)), clusters[errors > np.maximum(goal, 1.2 * before)])
        enough, too_few = (
            np.where(fails, enough, sizes),
            np.where(fails, np.minimum(sizes, enough - 1), too_few),
        )
    return list(enough.tolist())
