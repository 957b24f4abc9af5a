"""The run's own snapshots as a `SnapshotSource`: the groups stream them from their records."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hpcrom._files import digest
from hpcrom.fom.layouts import layouts
from hpcrom.formats.records import Result
from hpcrom.parallel.groups import kept_on_root, on_root
from hpcrom.parallel.plan import Plan
from hpcrom.parallel.store import scratch_store
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.lifting import data_coordinates
from hpcrom.reduction.projection import prescribed_data, project
from hpcrom.reduction.records import Projection, modes_key
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.study.domain import Array
from hpcrom.study.schema import Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.keys import CLUSTERS
from hpcrom.workflows.model_file import StoredModes, copy_into_model, store_layouts
from hpcrom.workflows.run.training import SnapshotSource, Trained

_PROJECTION_FORMAT = 7
"""The last format of the run folder that changed what a projection holds."""


class SolvedSnapshots(SnapshotSource):
    """It projects with both kinds of test function, if the study allows.

    That doubles the cost of tensors. So a quadratic problem with no general terms, and no materials
    whose contrast would call for Galerkin's, gets both only if this is to be `thorough`.
    """

    def __init__(self, context: RunContext, *, thorough: bool = False) -> None:
        self.context, self.system, self.model = context, context.system, context.system.model
        self.formulas = self.model.coefficients
        self.linear = not (self.model.quadratic or self.model.general)
        tensors_alone = bool(self.model.quadratic) and not self.model.general
        self._either = thorough or not tensors_alone or bool(context.study.materials)

    def lifting(self, snapshots: SnapshotSet) -> Array:
        data = prescribed_data(self.system, snapshots.coordinates)
        lifting = data_coordinates(self.model.comm, data, self.model.theta(snapshots.points))
        return np.asarray(self.context.world.bcast(lifting))

    def project(
        self, study: Study, snapshots: SnapshotSet, bases: list[LocalBasis]
    ) -> list[Projection] | None:
        """The groups share the clusters, the costliest first."""
        bases = [replace(basis, either=basis.either and self._either) for basis in bases]
        context, keys = self.context, self._keys(study, snapshots, bases)
        self._drop_halves(keys)

        unique = dict(zip(keys, bases, strict=True))
        tasks: defaultdict[int, list[str]] = defaultdict(list)  # By their reference.
        for key in sorted(unique, key=lambda key: -unique[key].coefficients.size):
            tasks[unique[key].reference].append(key)

        def work(task: list[str]) -> Iterator[Result]:
            for key in (key for key in task if key not in context.known):
                yield from project(context.solving, key, unique[key], snapshots)

        async def program(plan: Plan) -> None:
            for task in sorted(tasks.values(), key=lambda task: -len(task)):
                records = [*task, *map(modes_key, task)]
                metered = context.solving.metered(partial(work, task))
                plan.submit(Result, records, metered, "projection")

        context.run(program)
        return kept_on_root(
            context.world, lambda: [context.store.load(Projection, k) for k in keys]
        )

    def write(self, path: Path, trained: Trained | None) -> None:
        """The modes are in their records already. The file holds the multipliers last."""
        context, space, multipliers = self.context, self.model.space, self.model.eliminated
        fields = context.groups.on_first(lambda: layouts(space, self.model.deformation)) or []
        fields.sort(key=lambda layout: layout.name in multipliers)
        carried = [span for name, span in space.spans.items() if name not in multipliers]
        others = [space.spans[name] for name in multipliers]

        def modes(k: int) -> list[StoredModes]:
            assert trained is not None
            projection, cluster = trained.projections[k], trained.data.clusters[k]
            record = context.store, modes_key(projection.key)
            coefficients = 1 if cluster.cycle is None else 2 * cluster.cycle.harmonics + 1
            return [
                StoredModes(*record, len(cluster.mixing), carried, coefficients),
                StoredModes(*record, len(projection.parts.recovery), others, coefficients),
            ]

        def write() -> None:
            assert trained is not None
            copy_into_model(path, trained.data, scratch, fields, modes)

        with scratch_store(context.world, path.parent) as scratch:
            context.groups.on_first(lambda: store_layouts(space.comm, scratch, fields))
            on_root(context.world, write)

    def _drop_halves(self, keys: list[str]) -> None:
        """A projection and its modes are made together: made again, a mode may change its sign."""
        known, store = self.context.known, self.context.store
        pairs = [{key, modes_key(key)} & known.keys() for key in set(keys)]
        for key in sorted(pair.pop() for pair in pairs if len(pair) == 1):
            del known[key]
            on_root(self.context.world, store.path(key).unlink)

    def _keys(self, study: Study, snapshots: SnapshotSet, bases: list[LocalBasis]) -> list[str]:
        """Each names the outputs, the settings and the snapshots that its projection depends on."""
        outputs = [output.model_dump(exclude_defaults=True) for output in study.outputs.values()]
        surfaces = [output.fingerprint for output in self.system.problem.outputs.values()]
        settings = study.basis.model_dump(include={"kind", "product", "weighted"})
        clustering = study.clustering.model_dump() if study.basis.kind == "means" else None
        # Offsets and the scales of several fields come from all snapshots together.
        sizes = snapshots.coordinates.sizes.values()
        kinds = [size.multiplier for size in sizes]
        together = len(kinds) > len(set(kinds)) or any(size.offset.any() for size in sizes)
        shared: tuple[object, ...] = outputs, surfaces, settings, clustering
        shared = *shared, snapshots.keys if together else None
        if self.model.deformation is not None:  # Its coefficients are found over these ranges.
            shared = *shared, [f"{x:.9g}" for x in self.model.deformation.samples[:4].ravel()]
            shared = *shared, *[len(self.formulas)] * study.branches.orbits
        if snapshots.orbit is not None:
            shared = *shared, snapshots.orbit.harmonics
        keys = []
        for basis in bases:
            members = [snapshots.keys[i] for i in (*basis.members, basis.reference)]
            shapes = basis.coefficients.shape, basis.multiplier_coefficients.shape, basis.galerkin
            trained = basis.either, basis.tolerance if self.system.problem.sampled else None
            keys.append(
                f"{CLUSTERS}/{digest(_PROJECTION_FORMAT, shared, members, shapes, *trained)}"
            )
        return keys
