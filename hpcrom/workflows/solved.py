"""The run's own snapshots as a `SnapshotSource`: the groups stream them from their records."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from hpcrom._files import digest
from hpcrom.fom.layouts import layouts
from hpcrom.parallel.groups import kept_on_root, on_root
from hpcrom.parallel.plan import Plan
from hpcrom.parallel.records import Result
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.lifting import data_coordinates
from hpcrom.reduction.projection import Modes, Projection, modes_key, prescribed_data, project
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.file import write_model
from hpcrom.study.domain import Array
from hpcrom.study.schema import Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.folder import VERSION
from hpcrom.workflows.keys import CLUSTERS
from hpcrom.workflows.training import SnapshotSource, Trained


class SolvedSnapshots(SnapshotSource):
    def __init__(self, context: RunContext) -> None:
        self.context, self.system, self.model = context, context.system, context.system.model
        self.formulas = self.model.coefficients

    def lifting(self, snapshots: SnapshotSet) -> Array:
        data = prescribed_data(self.system, snapshots.coordinates)
        lifting = data_coordinates(self.model.comm, data, self.model.theta(snapshots.points))
        return np.asarray(self.context.world.bcast(lifting))

    def project(
        self, study: Study, snapshots: SnapshotSet, bases: list[LocalBasis]
    ) -> list[Projection] | None:
        """The groups share the clusters, the costliest first."""
        context, keys = self.context, self._keys(study, snapshots, bases)
        self._drop_halves(keys)

        unique = dict(zip(keys, bases, strict=True))
        tasks: defaultdict[int, list[str]] = defaultdict(list)  # By their reference.
        for key in sorted(unique, key=lambda key: -unique[key].coefficients.size):
            tasks[unique[key].reference].append(key)

        def work(task: list[str]) -> Iterator[Result]:
            for key in (key for key in task if key not in context.known):
                yield from project(self.system, context.solving.load, key, unique[key], snapshots)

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
        """Rank 0 copies the modes, one cluster at a time. The file holds the multipliers last."""
        context, space, multipliers = self.context, self.model.space, self.model.multipliers
        fields = layouts(space) if context.groups.index == 0 else []
        fields.sort(key=lambda layout: layout.name in multipliers)
        carried = np.ones(space.size, dtype=bool)
        for name in multipliers:
            carried[space.spans[name]] = False

        def modes(trained: Trained, k: int) -> tuple[Array, Array]:
            projection = trained.reduction.projections[k]
            size = len(trained.data.clusters[k].mixing)
            vectors = np.array(context.store.load(Modes, modes_key(projection.key)).vectors)
            return vectors[:size, carried], vectors[: len(projection.parts.recovery), ~carried]

        def write() -> None:
            assert trained is not None
            write_model(path, trained.data, fields, partial(modes, trained))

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
        shared = outputs, surfaces, settings, clustering, snapshots.keys if together else None
        keys = []
        for basis in bases:
            members = [snapshots.keys[i] for i in (*basis.members, basis.reference)]
            shapes = basis.coefficients.shape, basis.multiplier_coefficients.shape, basis.galerkin
            keys.append(f"{CLUSTERS}/{digest(VERSION, shared, members, shapes)}")
        return keys
