"""The run's own snapshots as a `SnapshotSource`: the groups stream them from their records."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hpcrom._files import digest
from hpcrom.fom.layouts import layouts
from hpcrom.formats.keys import CLUSTERS
from hpcrom.formats.records import Result
from hpcrom.parallel.groups import share
from hpcrom.parallel.plan import Future, Plan, Program
from hpcrom.parallel.store import scratch_store
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.lifting import data_coordinates
from hpcrom.reduction.parts import Projection, read_projection
from hpcrom.reduction.projection import prescribed_data, row_layout
from hpcrom.reduction.records import modes_key, outputs_key
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.study.domain import Array
from hpcrom.study.schema import Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.model_file import StoredModes, copy_into_model, store_layouts, without_tables
from hpcrom.workflows.run.projecting import KeyedBasis, ProjectionTasks, drop_incomplete
from hpcrom.workflows.run.training import SnapshotSource, Trained

Ahead = Callable[[Plan, SnapshotSet, list[KeyedBasis], dict[str, Future[Result]]], None]
"""Submits, for each cluster, a task that a later stage is likely to need. It is given the futures
of the modes, by the keys of their bases."""


class SolvedSnapshots(SnapshotSource):
    """Projects the full-order equations on bases of the run's snapshots. Methods are collective.

    If the study leaves the choice open, it projects with both Petrov-Galerkin and Galerkin test
    functions. That doubles the cost of tensors. So a quadratic problem with no general terms, and
    no materials whose contrast would call for Galerkin's, gets both only if this is `thorough`.

    If there are groups to spare beside the projection, they do the work `ahead`.
    """

    def __init__(
        self, context: RunContext, *, thorough: bool = False, ahead: Ahead | None = None
    ) -> None:
        self.context = context
        self.system = context.system
        self.model = model = context.system.model
        self.formulas = model.coefficients
        self.linear = not (model.quadratic or model.general)
        tensors_alone = bool(model.quadratic) and not model.general
        self._either = thorough or not tensors_alone or model.space.materials is not None
        self._ahead = ahead

    def lifting(self, snapshots: SnapshotSet) -> Array:
        data = prescribed_data(self.system, snapshots.coordinates)
        lifting = data_coordinates(self.model.comm, data, self.model.theta(snapshots.points))
        # Each group has computed it, and they may differ by round-off.
        return np.asarray(self.context.world.bcast(lifting))

    def project(
        self, study: Study, snapshots: SnapshotSet, bases: list[LocalBasis]
    ) -> list[Projection]:
        """The groups project what is not stored."""
        context = self.context
        bases = [replace(basis, either=basis.either and self._either) for basis in bases]
        clusters = self._with_keys(study, snapshots, bases)
        drop_incomplete(context)
        tasks = ProjectionTasks(context, snapshots, clusters)
        groups = context.scheduler.workers

        async def program(plan: Plan) -> None:
            if self._ahead is not None and 0 < len(tasks.bundles) <= groups - len(clusters):
                modes = tasks.submit(plan, groups - len(clusters))
                self._ahead(plan, snapshots, clusters, modes)
            else:
                tasks.submit(plan, groups)

        def read(own: KeyedBasis) -> Projection:
            count = len(self.formulas)
            return read_projection(context.store, own.key, own.outputs, own.layout, count)

        context.run(program)
        return share(context.world, clusters, read)

    def write(self, path: Path, trained: Trained, meanwhile: Program[None] | None = None) -> None:
        """The modes are copied from their records. The file holds the multipliers last.

        One rank writes it, and the other groups run the plan `meanwhile`.
        """
        context = self.context
        space = self.model.space
        multipliers = self.model.eliminated
        fields = context.groups.on_first(lambda: layouts(space, self.model.deformation)) or []
        fields.sort(key=lambda layout: layout.name in multipliers)
        carried_spans = [span for name, span in space.spans.items() if name not in multipliers]
        multiplier_spans = [space.spans[name] for name in multipliers]

        def modes(k: int) -> list[StoredModes]:
            """Says where cluster k has its modes, those of its multipliers, and any eigenmodes."""
            projection = trained.projections[k]
            cluster = trained.data.clusters[k]
            key = modes_key(projection.key)
            coefficients = 2 * cluster.harmonics + 1
            multiplier_modes = projection.multiplier_modes
            stored = [
                StoredModes(context.store, key, len(cluster.mixing), carried_spans, coefficients),
                StoredModes(context.store, key, multiplier_modes, multiplier_spans, coefficients),
            ]
            if cluster.eigenproblem is not None:
                own = modes_key(trained.eigenproblems[k])
                spans = carried_spans + multiplier_spans
                stored.append(StoredModes(context.store, own, cluster.eigenproblem.size, spans))
            return stored

        # The rank that writes may be of another group. It reads the large arrays from the scratch.
        described = context.world.bcast([without_tables(layout) for layout in fields])
        with scratch_store(context.world, path.parent) as scratch:
            context.groups.on_first(lambda: store_layouts(space.comm, scratch, fields))
            write = partial(copy_into_model, path, trained.data, scratch, described, modes)
            context.scheduler.run(meanwhile or _no_tasks, context.known, write)

    def _with_keys(
        self, study: Study, snapshots: SnapshotSet, bases: list[LocalBasis]
    ) -> list[KeyedBasis]:
        """Gives each basis the keys of its records: digests of all that they depend on."""
        problem = self.system.problem
        common = self._common_inputs(study, snapshots)
        outputs = {
            "stated": [own.model_dump() for own in study.outputs.values()],
            "outputs": [(name, output.fingerprint) for name, output in problem.outputs.items()],
            "coefficients": len(self.formulas),
        }
        clusters = []
        for basis in bases:
            layout = row_layout(self.model, basis, snapshots)
            own = {
                "members": [snapshots.keys[i] for i in basis.members],
                "reference": snapshots.keys[basis.reference],
                "shapes": [basis.coefficients.shape, basis.multiplier_coefficients.shape],
                "tests": [layout.petrov, layout.galerkin],
                "blocks": len(layout.blocks),
                "quadrature": basis.tolerance if layout.sampled else None,
            }
            key = f"{CLUSTERS}/{digest(common, own)}"
            of_outputs = outputs_key(key, [outputs, basis.tolerance if problem.sampled else None])
            clusters.append(KeyedBasis(basis, key, of_outputs, layout))
        return clusters

    def _common_inputs(self, study: Study, snapshots: SnapshotSet) -> dict[str, object]:
        """Returns the settings and the data on which the equations of all clusters depend."""
        inputs: dict[str, object] = {
            "basis": study.basis.model_dump(include={"kind", "product", "weighted"}),
            "coefficients": len(self.formulas) - self.model.output_coefficients,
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


async def _no_tasks(plan: Plan) -> None:
    return None
