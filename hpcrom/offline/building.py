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
from hpcrom.offline.tuning import SAFETY, Probes
from hpcrom.offline.workshop import Workshop
from hpcrom.online.data import ModelData
from hpcrom.parallel.groups import on_root
from hpcrom.parallel.records import Record
from hpcrom.study.domain import Array
from hpcrom.study.schema import Study

ROUNDS = "rounds"
_SPARE_ACCURACY = 1e-4
"""Under a tolerance, bases are first cut at this share of it, and trimmed once it is met."""


@dataclass(frozen=True)
class Built:
    """`data` is the model, on rank 0. `facts` go into the summary."""

    training: Training
    data: ModelData | None
    samples: list[Sample]
    facts: dict[str, Any]


def build(shop: Workshop, atlas: Atlas, samples: list[Sample]) -> Built:
    """Collective. Each round's points are stored first, so that a resumed run repeats them."""
    study, rounds, spent = shop.study, 0, 0
    while True:
        key = f"{ROUNDS}/{sample_prefix(study)}-{rounds}"
        if key not in shop.known:
            with shop.stage("snapshot_matrix"):
                collection = collect(shop, atlas, samples, euclidean=study.basis.product != "l2")
            last = spent >= study.sampling.max_rounds
            built, wanted = train(shop, collection, study, final=last)
            if not wanted:
                return Built(built.training, built.data, samples, built.facts | {"rounds": rounds})
            record = Record(key, {"points": wanted, "tolerance": study.tolerance})
            on_root(shop.world, partial(shop.store.write, record))
            shop.known[key] = record.facts
        with shop.stage("snapshots"):
            samples = samples + _sample(shop, atlas, key)
        rounds, spent = rounds + 1, spent + (shop.known[key]["tolerance"] == study.tolerance)


def _sample(shop: Workshop, atlas: Atlas, key: str) -> list[Sample]:
    arguments = shop.bench, sample_prefix(shop.study), shop.groups.count
    points = [(name, units) for name, units in shop.known[key]["points"] if name in atlas.branches]
    return shop.run(lambda plan: Sampler(plan, *arguments, {}).add(atlas, key, points))


def train(
    shop: Workshop, collection: Collection, study: Study, *, final: bool = True
) -> tuple[Built, list[tuple[str, list[float]]]]:
    """Collective. The model of these snapshots and, unless `final`, the samples that it lacks."""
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

    def tune() -> tuple[dict[str, Any], list[tuple[str, list[float]]]]:
        probes, names = Probes.of(collection, study), list(collection.regions)
        scores = tuning.criterion_scores(training.model(), probes)
        criterion = study.online.criterion or tuning.best_criterion(scores, len(study.domain))
        data = training.model(None, criterion)
        errors, _ = probes.estimates(data)
        if study.tolerance is not None:
            goal, most = SAFETY * study.tolerance, max(len(collection.samples) // 2, 8)
            if not final and (worst := probes.worst(errors, goal, most)):
                return {}, [(names[probes.branches[i]], probes.units[i].tolist()) for i in worst]
            if automatic:
                data = training.model(
                    tuning.smallest_sizes(training, probes, criterion, goal), criterion
                )
                errors, _ = probes.estimates(data)
        models.append(data)
        variances = [{"clusters": k, "variance": part.variance} for k, part in found.items()]
        facts: dict[str, Any] = {"criterion_errors": scores, "variances": variances}
        facts["elbow_fraction"] = study.clustering.elbow
        return facts | {"estimate": _verdict(collection, study, probes, errors)}, []

    with shop.stage("tuning"):
        facts, wanted = on_root(shop.world, tune)
    return Built(training, models[0] if models else None, collection.samples, facts), wanted


def _verdict(collection: Collection, study: Study, probes: Probes, errors: Array) -> dict[str, Any]:
    """The largest estimate between snapshots, and where solves fail or miss the tolerance."""
    missed, points = [], study.domain.from_unit(probes.units)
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
    largest = float(errors[np.isfinite(errors)].max(initial=0))
    return {"points": len(errors), "max": largest, "tolerance": study.tolerance, "missed": missed}
