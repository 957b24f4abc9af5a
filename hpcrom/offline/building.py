"""Builds the model from the samples. Under a tolerance, adds samples in rounds until it is met."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hpcrom.branches.atlas import Atlas
from hpcrom.branches.samples import Sample, Sampler
from hpcrom.branches.survey import sample_prefix
from hpcrom.offline import tuning
from hpcrom.offline.bases import product_of
from hpcrom.offline.clustering import elbow_count, partitions
from hpcrom.offline.collection import Collection, collect
from hpcrom.offline.training import Training
from hpcrom.offline.tuning import SAFETY, Estimates, Probes
from hpcrom.offline.workshop import Workshop
from hpcrom.online.data import ModelData
from hpcrom.parallel.groups import on_root
from hpcrom.parallel.records import Record
from hpcrom.study.schema import Study

ROUNDS = "rounds"
_SPARE_ACCURACY = 1e-4
"""Under a tolerance, bases are first cut at this share of it, and trimmed once it is met."""
_PATIENCE, _PROGRESS = 2, 0.9
"""Sampling stops once this many rounds have not brought the excess below this share."""


@dataclass(frozen=True)
class Built:
    """`data` is the model, on rank 0. `facts` go into the summary."""

    training: Training
    data: ModelData | None
    samples: list[Sample]
    facts: dict[str, Any]


@dataclass(frozen=True)
class Lack:
    """The samples that a model wants, each a branch and unit coordinates, and how much it does.

    `excess` is the mean, over the probes, of the decades by which the estimate misses its goal.
    """

    points: list[tuple[str, list[float]]]
    excess: float


def build(shop: Workshop, atlas: Atlas, samples: list[Sample]) -> Built:
    """Collective. Each round's points are stored first, so that a resumed run repeats them."""
    study, rounds = shop.study, 0
    excesses: list[float] = []
    while True:
        key = f"{ROUNDS}/{sample_prefix(study)}-{rounds}"
        if key not in shop.known:
            with shop.stage("snapshot_matrix"):
                collection = collect(shop, atlas, samples, euclidean=study.basis.product != "l2")
            built, lack = train(shop, collection, study, excesses)
            if lack is None:
                return Built(built.training, built.data, samples, built.facts | {"rounds": rounds})
            facts = {"points": lack.points, "excess": lack.excess, "tolerance": study.tolerance}
            record = Record(key, facts)
            on_root(shop.world, partial(shop.store.write, record))
            shop.known[key] = record.facts
        with shop.stage("snapshots"):
            samples = samples + _sample(shop, atlas, key)
        rounds += 1
        if shop.known[key]["tolerance"] == study.tolerance:
            excesses.append(shop.known[key]["excess"])


def worth_a_round(excesses: list[float], max_rounds: int) -> bool:
    """From the excess before each round so far, and the present one, which comes last."""
    if len(excesses) > max_rounds:
        return False
    before, recent = excesses[:-_PATIENCE], excesses[-_PATIENCE:]
    return not before or min(recent) < _PROGRESS * min(before)


def _sample(shop: Workshop, atlas: Atlas, key: str) -> list[Sample]:
    arguments = shop.bench, sample_prefix(shop.study), shop.groups.count
    points = [(name, units) for name, units in shop.known[key]["points"] if name in atlas.branches]
    return shop.run(lambda plan: Sampler(plan, *arguments, {}).add(atlas, key, points))


def train(
    shop: Workshop, collection: Collection, study: Study, excesses: list[float]
) -> tuple[Built, Lack | None]:
    """Collective. The model of these snapshots, or what it lacks if another round is worth it."""
    automatic = study.tolerance is not None and study.basis.size is None
    if study.tolerance is not None:
        basis = study.basis.model_copy(update={"tolerance": _SPARE_ACCURACY * study.tolerance})
        study = study.model_copy(update={"basis": basis})
    with shop.stage("clustering"):
        found = partitions(shop.world, product_of(collection, study.basis), study.clustering)
        count = elbow_count(found, study.clustering)
        if automatic and study.clustering.count is None:
            count = on_root(shop.world, lambda: tuning.cheapest_count(collection, found, study))
    with shop.stage("bases"):
        training = Training.of(shop, collection, study, found[count].labels)
    with shop.stage("projection"):
        training.project()
    models: list[ModelData] = []

    def tune() -> tuple[dict[str, Any], Lack | None]:
        probes, names = Probes.of(collection, study), list(collection.regions)
        scores = tuning.criterion_scores(training, probes)
        criterion = study.online.criterion or tuning.best_criterion(scores, len(study.domain))
        data = training.model(None, criterion)
        estimates = probes.estimates(training, data)
        if study.tolerance is not None:
            goal, most = SAFETY * study.tolerance, max(len(collection.samples) // 2, 8)
            if worst := probes.worst(estimates.errors, goal, most):
                excess = float(np.log10(np.clip(estimates.errors, goal, 1) / goal).mean())
                if worth_a_round([*excesses, excess], study.sampling.max_rounds):
                    points = [(names[probes.branches[i]], probes.units[i].tolist()) for i in worst]
                    return {}, Lack(points, excess)
            if automatic:
                data = training.model(
                    tuning.smallest_sizes(training, probes, criterion, goal), criterion
                )
                estimates = probes.estimates(training, data)
        models.append(data)
        variances = [{"clusters": k, "variance": part.variance} for k, part in found.items()]
        facts: dict[str, Any] = {"criterion_errors": scores, "variances": variances}
        facts["elbow_fraction"] = study.clustering.elbow
        return facts | {"estimate": _verdict(collection, study, probes, estimates)}, None

    with shop.stage("tuning"):
        facts, lack = on_root(shop.world, tune)
    return Built(training, models[0] if models else None, collection.samples, facts), lack


def _verdict(
    collection: Collection, study: Study, probes: Probes, estimates: Estimates
) -> dict[str, Any]:
    """The largest estimate between snapshots, and where solves fail or miss the tolerance."""
    missed, points, errors = [], study.domain.from_unit(probes.units), estimates.errors
    for number, name in enumerate(collection.regions):
        bad = (probes.branches == number) & (errors > (study.tolerance or np.finfo(float).max))
        if bad.any():
            worst, (low, high) = (
                errors[bad].max(),
                (f(points[bad], axis=0) for f in (np.min, np.max)),
            )
            missed.append(
                {
                    "branch": name,
                    "from": study.domain.named(low),
                    "to": study.domain.named(high),
                    "max_error_estimate": float(worst) if np.isfinite(worst) else None,
                }
            )
    failures = int(np.count_nonzero(np.isinf(errors)))
    # Where a solve fails, nothing bounds the error.
    largest = float(estimates.public.max()) if len(errors) and not failures else None
    verdict = {"points": len(errors), "failures": failures, "max": largest}
    return verdict | {"tolerance": study.tolerance, "missed": missed}
