"""The run's own snapshots as a `SnapshotSource`: the groups stream them from their records."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hpcrom._files import digest
from hpcrom.fom.layouts import layouts
from hpcrom.formats.keys import CLUSTERS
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
from hpcrom.workflows.model_file import StoredModes, copy_into_model, store_layouts
from hpcrom.workflows.run.training import SnapshotSource, Trained


class SolvedSnapshots(SnapshotSource):
    """Projects the full-order equations on bases of the run's snapshots. Methods are collective.

    If the study leaves the choice open, it projects with both Petrov-Galerkin and Galerkin test
    functions. That doubles the cost of tensors. So a quadratic problem with no general terms, and
    no materials whose contrast would call for Galerkin's, gets both only if this is `thorough`.
    """

    def __init__(self, context: RunContext, *, thorough: bool = False) -> None:
        self.context = context
        self.system = context.system
        self.model = model = context.system.model
        self.formulas = model.coefficients
        self.linear = not (model.quadratic or model.general)
        tensors_alone = bool(model.quadratic) and not model.general
        self._either = thorough or not tensors_alone or model.space.materials is not None

    def lifting(self, snapshots: SnapshotSet) -> Array:
        data = prescribed_data(self.system, snapshots.coordinates)
        lifting = data_coordinates(self.model.comm, data, self.model.theta(snapshots.points))
        # Each group has computed it, and they may differ by round-off.
        return np.asarray(self.context.world.bcast(lifting))

    def project(
        self, study: Study, snapshots: SnapshotSet, bases: list[LocalBasis]
    ) -> list[Projection] | None:
        """The groups share the clusters, the costliest first. Stored projections are reused."""
        context = self.context
        bases = [replace(basis, either=basis.either and self._either) for basis in bases]
        keys = self._keys(study, snapshots, bases)
        drop_incomplete(context, keys)

        # Clusters with the same reference snapshot share a task, and so one factorization.
        basis_of = dict(zip(keys, bases, strict=True))
        tasks: defaultdict[int, list[str]] = defaultdict(list)
        for key in sorted(basis_of, key=lambda key: -basis_of[key].coefficients.size):
            tasks[basis_of[key].reference].append(key)

        def work(task: list[str]) -> Iterator[Result]:
            for key in task:
                if key not in context.known:
                    yield from project(context.solving, key, basis_of[key], snapshots)

        async def program(plan: Plan) -> None:
            for task in sorted(tasks.values(), key=lambda task: -len(task)):
                records = [*task, *map(modes_key, task)]
                metered = context.solving.metered(partial(work, task))
                plan.submit(Result, records, metered, "projection")

        context.run(program)
        return kept_on_root(
            context.world, lambda: [context.store.load(Projection, key) for key in keys]
        )

    def write(self, path: Path, trained: Trained | None) -> None:
        """The modes are copied from their records. The file holds the multipliers last."""
        context = self.context
        space = self.model.space
        multipliers = self.model.eliminated
        fields = context.groups.on_first(lambda: layouts(space, self.model.deformation)) or []
        fields.sort(key=lambda layout: layout.name in multipliers)
        carried_spans = [span for name, span in space.spans.items() if name not in multipliers]
        multiplier_spans = [space.spans[name] for name in multipliers]

        def modes(k: int) -> list[StoredModes]:
            """Says where cluster k has its modes, those of its multipliers, and any eigenmodes."""
            assert trained is not None
            projection = trained.projections[k]
            cluster = trained.data.clusters[k]
            key = modes_key(projection.key)
            coefficients = 2 * cluster.harmonics + 1
            multiplier_modes = len(projection.parts.recovery)
            stored = [
                StoredModes(context.store, key, len(cluster.mixing), carried_spans, coefficients),
                StoredModes(context.store, key, multiplier_modes, multiplier_spans, coefficients),
            ]
            if cluster.eigenproblem is not None:
                own = modes_key(trained.eigenproblems[k])
                spans = carried_spans + multiplier_spans
                stored.append(StoredModes(context.store, own, cluster.eigenproblem.size, spans))
            return stored

        def write() -> None:
            assert trained is not None
            copy_into_model(path, trained.data, scratch, fields, modes)

        with scratch_store(context.world, path.parent) as scratch:
            context.groups.on_first(lambda: store_layouts(space.comm, scratch, fields))
            on_root(context.world, write)

    def _keys(self, study: Study, snapshots: SnapshotSet, bases: list[LocalBasis]) -> list[str]:
        """Returns the key of each basis's projection: a digest of all that it depends on."""
        common = self._common_inputs(study, snapshots)
        keys = []
        for basis in bases:
            own = {
                "members": [snapshots.keys[i] for i in basis.members],
                "reference": snapshots.keys[basis.reference],
                "shapes": [basis.coefficients.shape, basis.multiplier_coefficients.shape],
                "tests": [basis.galerkin, basis.either],
                "quadrature": basis.tolerance if self.system.problem.sampled else None,
            }
            keys.append(f"{CLUSTERS}/{digest(common, own)}")
        return keys

    def _common_inputs(self, study: Study, snapshots: SnapshotSet) -> dict[str, object]:
        """Returns the settings and the data on which the projections of all clusters depend."""
        outputs = self.system.problem.outputs
        inputs: dict[str, object] = {
            "stated": [own.model_dump() for own in study.outputs.values()],
            "outputs": [output.fingerprint for output in outputs.values()],
            "basis": study.basis.model_dump(include={"kind", "product", "weighted"}),
            "coefficients": len(self.formulas),
            "harmonics": snapshots.orbit and snapshots.orbit.harmonics,
        }
        if study.basis.kind == "means":
            inputs["clustering"] = study.clustering.model_dump()
        # Offsets, and the relative scales of several fields, come from all snapshots together.
        sizes = snapshots.coordinates.sizes.values()
        multipliers = sum(size.multiplier for size in sizes)
        several_fields = max(multipliers, len(sizes) - multipliers) > 1
        if several_fields or any(size.offset.any() for size in sizes):
            inputs["snapshots"] = snapshots.keys
        if self.model.moves:
            # The coefficients of a deformation are found over the ranges that these points span.
            inputs["shapes"] = [f"{x:.9g}" for x in self.model.deformation.samples[:4].ravel()]
        return inputs


def drop_incomplete(context: RunContext, keys: list[str]) -> None:
    """Collective. Deletes a projection whose modes are lost, and modes whose projection is.

    The two must be made together: made again, a mode may change its sign.
    """
    known = context.known
    for key in sorted(set(keys)):
        stored = [name for name in (key, modes_key(key)) if name in known]
        if len(stored) == 1:
            del known[stored[0]]
            on_root(context.world, context.store.path(stored[0]).unlink)
