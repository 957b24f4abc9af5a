"""Another solver's snapshots as a `SnapshotSource`. With no equations, the model interpolates."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcrom._files import digest
from hpcrom.errors import InputError
from hpcrom.formats.records import Record
from hpcrom.parallel.groups import Comm, allreduce, everywhere, on_root
from hpcrom.parallel.slices import Slice, even_rows
from hpcrom.parallel.store import scratch_store
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.imported.arrays import ArraySource
from hpcrom.reduction.imported.scattered import Scatter
from hpcrom.reduction.matrix import SnapshotMatrix
from hpcrom.reduction.records import Parts, Projection
from hpcrom.reduction.sizes import FieldSize
from hpcrom.reduction.snapshot_set import Coordinates, SnapshotSet
from hpcrom.rom.data import CriticalStates
from hpcrom.rom.file import Layout
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.study.checks import blaming
from hpcrom.study.domain import Array
from hpcrom.study.schema import STATE, Study
from hpcrom.symbolic.expressions import ONE, Expression
from hpcrom.workflows.model_file import StoredModes, copy_into_model, store_layouts
from hpcrom.workflows.run.training import SnapshotSource, Trained


class ImportedSnapshots(SnapshotSource):
    """Making it is collective: it reads the array into the snapshot `matrix`.

    Attributes:
        snapshots: their set. They are one field, in the Euclidean product and with no offset.
    """

    def __init__(self, world: Comm, study: Study, scatter: Scatter, array: ArraySource) -> None:
        self.world, self.array, self.formulas, count = world, array, [ONE], len(scatter.points)
        self._probes = _probes(study, array.size)
        self.matrix = SnapshotMatrix(world, array.size, count)
        self._probed = allreduce(world, everywhere(world, self._fill))
        states = self.matrix.coordinates()
        largest = float(np.linalg.norm(states, axis=0).max())
        sizes = {STATE: FieldSize(np.zeros(1), largest, 0, 0, dynamic=True, multiplier=False)}
        coordinates = Coordinates(
            array.size, sizes, 1, states, states, 0 * states[:1], states[:, :0]
        )
        layout = scatter.regions, scatter.points, scatter.branches, scatter.slices
        no_bifurcations = np.ones((count, 2)), CriticalStates.none(len(study.domain))
        self.snapshots = SnapshotSet(study.domain, *layout, coordinates, *no_bifurcations, [], [])

    def lifting(self, snapshots: SnapshotSet) -> Array:
        return np.empty((1, 0))

    def project(
        self, study: Study, snapshots: SnapshotSet, bases: list[LocalBasis]
    ) -> list[Projection]:
        """There are only outputs to project: the norm of the state, or one of its values."""
        norms = [output.norm is not None for output in study.outputs.values()]
        scales = [Expression.parse(output.scale) for output in study.outputs.values()]
        lengths = np.linalg.norm(snapshots.coordinates.l2, axis=0)[:, None]
        factors = study.domain.evaluate(scales, snapshots.points)
        measured = np.where(norms, lengths, self._probed) * factors
        projections = []
        for basis in bases:
            modes = self._coordinates(basis)
            values = self._pick(self.matrix.combine(modes), self.matrix.rows.start)
            root, values = np.linalg.qr(modes, mode="r"), allreduce(self.world, values)
            rows = [root if norm else values[None, :, i] for i, norm in enumerate(norms)]
            none, *outputs = (Quadratics.constant(1, part) for part in (root[:0], *rows))
            parts, own = Parts(none, none, [none], [], outputs), measured[basis.members]
            projection = Projection.of(digest(modes.tolist()), basis.coefficients, parts, root, own)
            projections.append(projection)
        return projections

    def write(self, path: Path, trained: Trained | None) -> None:
        """All ranks store their rows of one cluster's modes at a time, for rank 0 to copy."""
        world, array, start = self.world, self.array, self.matrix.rows.start
        bases = world.bcast(trained and trained.reduction.bases)
        components = array.value_shape[1] if len(array.value_shape) == 2 else 0
        nodes = even_rows(world, array.size // max(components, 1))
        nowhere, no_cells = np.empty((nodes.stop - nodes.start, 0)), np.empty((0, 0), int)
        layouts = [Layout(STATE, components, False, "", 0, nowhere, no_cells, np.empty((0, 0)))]

        def modes(k: int) -> list[StoredModes]:
            own = StoredModes(scratch, str(k), 1 + bases[k].size, [slice(0, array.size)])
            return [own, replace(own, count=0, spans=[])]

        def write() -> None:
            assert trained is not None
            copy_into_model(path, trained.data, scratch, layouts, modes)

        with scratch_store(world, path.parent) as scratch:
            store_layouts(world, scratch, layouts)
            for k, basis in enumerate(bases):
                rows = enumerate(self.matrix.combine(self._coordinates(basis)))
                slices = {f"mode-{j}": Slice(row, start, array.size) for j, row in rows}
                scratch.write(Record(str(k), {}), slices, world)
            on_root(world, write)

    def _coordinates(self, basis: LocalBasis) -> Array:
        """Of its modes, as columns after that of the offset, which is zero."""
        modes = self.snapshots.coordinates.l2[:, basis.members] @ basis.coefficients
        return np.column_stack([np.zeros(len(modes)), modes])

    def _fill(self) -> Array:
        """Reads this rank's rows, and returns its part of the probed values."""
        probed = np.zeros((self.matrix.count, len(self._probes)))
        for first, block in self.array.blocks(self.matrix.rows):
            for snapshot in np.flatnonzero(~np.isfinite(block).all(axis=1))[:1]:
                raise InputError(f"snapshot {snapshot + 1} holds a value that is not finite")
            self.matrix.set_rows(first, block)
            probed += self._pick(block, first)
        return probed

    def _pick(self, values: Array, first: int) -> Array:
        """The probed columns of a matrix of which these are the ones from `first` on; else zero."""
        picked = np.zeros((len(values), len(self._probes)))
        for i, place in enumerate(self._probes):
            if 0 <= place - first < values.shape[1]:
                picked[:, i] = values[:, place - first]
        return picked


def _probes(study: Study, size: int) -> list[int]:
    """For each output, the value that it reads; 0 for a norm."""
    for name, output in study.outputs.items():
        with blaming("outputs", name):
            if output.at is not None and not 0 <= output.at[0] < size:
                raise InputError(f"a snapshot has the values 0 to {size - 1}")
    return [int((output.at or [0])[0]) for output in study.outputs.values()]
