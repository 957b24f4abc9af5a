"""Another solver's snapshots as a `SnapshotSource`. With no equations, the model interpolates."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hpcrom._files import digest
from hpcrom.errors import InputError, KeyedError
from hpcrom.formats.records import Record
from hpcrom.parallel.groups import Comm, allreduce, everywhere, on_root
from hpcrom.parallel.slices import Slice, even_rows
from hpcrom.parallel.store import scratch_store
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.imported.arrays import ArraySource
from hpcrom.reduction.imported.scattered import Scatter
from hpcrom.reduction.matrix import SnapshotMatrix
from hpcrom.reduction.parts import Parts, Projection
from hpcrom.reduction.snapshot_set import Coordinates, FieldSize, SnapshotSet
from hpcrom.rom.data import CriticalStates
from hpcrom.rom.file import Layout
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.study.domain import Array
from hpcrom.study.schema import STATE, Study
from hpcrom.symbolic.expressions import ONE, Expression
from hpcrom.workflows.model_file import StoredModes, copy_into_model, store_layouts
from hpcrom.workflows.run.training import SnapshotSource, Trained


class ImportedSnapshots(SnapshotSource):
    """Making it is collective: each rank reads its rows of the array into the snapshot `matrix`.

    Attributes:
        snapshots: their set. They are one field, in the Euclidean product and with no offset.
    """

    def __init__(self, world: Comm, study: Study, scatter: Scatter, array: ArraySource) -> None:
        count = len(scatter.points)
        self.world = world
        self.array = array
        self.formulas = [ONE]
        self._probes = _probes(study, array.size)
        self.matrix = SnapshotMatrix(world, array.size, count)
        self._probed = allreduce(world, everywhere(world, self._fill))

        states = self.matrix.coordinates()
        size = FieldSize(
            offset=np.zeros(1),
            largest=float(np.linalg.norm(states, axis=0).max()),
            noise=0,
            volume=0,
            dynamic=True,
            multiplier=False,
        )
        coordinates = Coordinates(
            unknowns=array.size,
            sizes={STATE: size},
            reference=1,
            l2=states,
            euclidean=states,
            multipliers=np.zeros((1, count)),
            critical=states[:, :0],
        )
        self.snapshots = SnapshotSet(
            domain=study.domain,
            regions=scatter.regions,
            points=scatter.points,
            branches=scatter.branches,
            slices=scatter.slices,
            coordinates=coordinates,
            clearances=np.ones((count, 2)),
            critical=CriticalStates.none(len(study.domain)),
            bifurcations=[],
            keys=[],
        )

    def lifting(self, snapshots: SnapshotSet) -> Array:
        """Return no lifts, as nothing is known of boundary values."""
        return np.empty((1, 0))

    def project(
        self, study: Study, snapshots: SnapshotSet, bases: list[LocalBasis]
    ) -> list[Projection]:
        """Collective. Project the outputs, each of which is the norm of the state or one value."""
        is_norm = [output.norm is not None for output in study.outputs.values()]
        scales = [Expression.parse(output.scale) for output in study.outputs.values()]
        norms = np.linalg.norm(snapshots.coordinates.l2, axis=0)[:, None]
        factors = study.domain.evaluate(scales, snapshots.points)
        measured = np.where(is_norm, norms, self._probed) * factors

        projections = []
        for basis in bases:
            modes = self._coordinates(basis)
            own_rows = self.matrix.combine(modes)
            probed = allreduce(self.world, self._pick(own_rows, self.matrix.rows.start))
            triangle = np.linalg.qr(modes, mode="r")  # |modes a| = |triangle a|
            outputs = [
                Quadratics.constant(1, triangle if norm else probed[None, :, i])
                for i, norm in enumerate(is_norm)
            ]
            no_rows = Quadratics.constant(1, triangle[:0])
            parts = Parts(
                equations=no_rows,
                recovery=no_rows,
                estimates=[no_rows],
                variations=[],
                outputs=outputs,
            )
            projection = Projection(
                key=digest(modes.tolist()),
                coefficients=basis.coefficients,
                norm=triangle,
                measured=measured[basis.members],
                read_parts=partial(replace, parts),
            )
            projections.append(projection)
        return projections

    def write(self, path: Path, trained: Trained) -> None:
        """Collective. Write the model file.

        All ranks store their rows of one cluster's modes at a time, for rank 0 to copy.
        """
        world = self.world
        size = self.array.size
        bases = trained.reduction.bases
        layouts = [self._layout()]

        def modes(k: int) -> list[StoredModes]:
            """Return the modes of cluster k, and those of its multipliers, which are none."""
            own = StoredModes(scratch, str(k), 1 + bases[k].size, [slice(0, size)])
            return [own, replace(own, count=0, spans=[])]

        def write() -> None:
            copy_into_model(path, trained.data, scratch, layouts, modes)

        with scratch_store(world, path.parent) as scratch:
            store_layouts(world, scratch, layouts)
            for k, basis in enumerate(bases):
                rows = enumerate(self.matrix.combine(self._coordinates(basis)))
                slices = {f"mode-{j}": Slice(row, self.matrix.rows.start, size) for j, row in rows}
                scratch.write(Record(str(k), {}), slices, world)
            on_root(world, write)

    def _layout(self) -> Layout:
        """Return this rank's part of a layout with no mesh. A snapshot (n, c) is a vector field."""
        shape = self.array.value_shape
        components = shape[1] if len(shape) == 2 else 0
        nodes = even_rows(self.world, self.array.size // max(components, 1))
        return Layout(
            name=STATE,
            components=components,
            constraint=False,
            cell="",
            degree=0,
            points=np.empty((nodes.stop - nodes.start, 0)),
            cells=np.empty((0, 0), int),
            reference=np.empty((0, 0)),
        )

    def _coordinates(self, basis: LocalBasis) -> Array:
        """Return a basis in the coordinates of the snapshots' span, as (rank, 1 + modes).

        The first column is that of the offset, which is zero.
        """
        modes = self.snapshots.coordinates.l2[:, basis.members] @ basis.coefficients
        return np.column_stack([np.zeros(len(modes)), modes])

    def _fill(self) -> Array:
        """Read this rank's rows, and return its part of the probed values, (snapshots, outputs)."""
        probed = np.zeros((self.matrix.count, len(self._probes)))
        for first, block in self.array.blocks(self.matrix.rows):
            finite = np.isfinite(block).all(axis=1)
            if not finite.all():
                raise InputError(f"snapshot {finite.argmin() + 1} holds a value that is not finite")
            self.matrix.set_rows(first, block)
            probed += self._pick(block, first)
        return probed

    def _pick(self, values: Array, first: int) -> Array:
        """Return the entry that each output probes in each vector, as (vectors, outputs).

        The rows of `values` hold the entries from number `first` on. Other entries count as zero,
        so the results for all stretches add up to the whole.
        """
        picked = np.zeros((len(values), len(self._probes)))
        for i, place in enumerate(self._probes):
            if 0 <= place - first < values.shape[1]:
                picked[:, i] = values[:, place - first]
        return picked


def _probes(study: Study, size: int) -> list[int]:
    """Return for each output the number of the value that it reads, or 0 for a norm."""
    places = []
    for name, output in study.outputs.items():
        place = 0 if output.at is None else int(output.at[0])
        if not 0 <= place < size:
            raise KeyedError(("outputs", name), f"a snapshot has the values 0 to {size - 1}")
        places.append(place)
    return places
