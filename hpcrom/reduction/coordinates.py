"""Reads stored snapshots into the snapshot matrix, field by field, and keeps their coordinates.

This is the only stage that holds all snapshots, and each rank holds only its rows of them. An orbit
has 2 K + 1 Fourier coefficients for K harmonics, and each coefficient of each field gets a matrix.
A steady state is the case K = 0. The functions with `groups` are collective on all ranks.
"""

from functools import partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import Groups, allreduce, everywhere
from hpcrom.parallel.slices import Route, even_rows, look_up
from hpcrom.parallel.store import Store
from hpcrom.reduction.matrix import SnapshotMatrix
from hpcrom.reduction.snapshot_set import Coordinates, FieldSize
from hpcrom.rom import fourier
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.study.domain import Array

FREQUENCY = "the frequency"
"""The key of an orbit's frequency among the sizes of the fields. No field can have this name."""
_ROUND_OFF = 1e-15
"""A coordinate below this share of the largest is dropped."""
Vectors = list[tuple[str, str]]
"""For each of some stored vectors, the key of its record and its name in that."""


def stored_coordinates(
    groups: Groups,
    store: Store,
    system: FullOrderSystem,
    *,
    snapshots: Vectors,
    critical: Vectors,
    noise: Array,
    harmonics: int,
    euclidean: bool,
) -> Coordinates:
    """Returns the coordinates of the snapshots, and of the critical states in the same basis.

    Offsets and scales come from the snapshots alone. `noise` is the round-off of each field and,
    for orbits, last that of the frequency. Orbits are cut or padded to so many `harmonics`.
    """
    model = system.model
    space = model.space
    vectors = snapshots + critical
    count = len(snapshots)
    # The mean of |u|^2 over a period weighs each coefficient by its share.
    roots = np.sqrt(fourier.shares(harmonics))
    matrices = {
        name: [SnapshotMatrix(groups.world, span.stop - span.start, len(vectors)) for _ in roots]
        for name, span in space.spans.items()
    }
    by_first_row = {space.spans[name].start: matrices[name] for name in matrices}
    frequencies = _fill(groups, store, vectors, by_first_row, harmonics)

    volumes = groups.world.bcast(system.unknowns.norms(np.ones(space.owned)) ** 2)
    sizes: dict[str, FieldSize] = {}
    in_l2: dict[str, Array] = {}
    in_euclidean: dict[str, Array] = {}
    for i, (name, field) in enumerate(space.fields.items()):
        mean = matrices[name][0]
        offset = mean.remove_offset(field.components, count)
        mass = _mass(groups, model, mean, space.spans[name].start)
        pairs = zip(roots, matrices[name], strict=True)
        in_l2[name] = _compact(np.vstack([root * own.coordinates(mass) for root, own in pairs]))
        mass.destroy()
        if euclidean and name not in model.eliminated:
            in_euclidean[name] = _compact(mean.coordinates())
        for matrix in matrices[name]:
            matrix.destroy()
        sizes[name] = FieldSize(
            offset,
            largest=_longest(in_l2[name][:, :count]),
            noise=float(noise[i]),
            volume=volumes[i] / field.components,
            dynamic=not field.constraint,
            multiplier=name in model.eliminated,
        )
    if harmonics:
        in_l2[FREQUENCY] = frequencies[None]
        sizes[FREQUENCY] = FieldSize(
            np.zeros(1),
            largest=float(frequencies[:count].max()),
            noise=float(noise[-1]),
            volume=1.0,
            dynamic=False,
            multiplier=False,
        )

    # A field that varies by round-off alone has no scale, and is left out.
    carried = [name for name, size in sizes.items() if size.scale and not size.multiplier]
    multipliers = [name for name, size in sizes.items() if size.scale and size.multiplier]
    reference = sizes[carried[0]].scale if carried else 1.0

    def stacked(by_field: dict[str, Array], names: list[str], length: float) -> Array:
        """Stacks these fields, each scaled so that its longest snapshot has this length."""
        rows = [by_field[name] * (length / _longest(by_field[name][:, :count])) for name in names]
        return np.vstack(rows or [np.zeros((1, len(vectors)))])

    states = stacked(in_l2, carried, reference)
    euclidean_states = None
    if euclidean:
        length = _longest(in_euclidean[carried[0]][:, :count]) if carried else 1.0
        euclidean_states = stacked(in_euclidean, carried, length)[:, :count]
    return Coordinates(
        space.size,
        sizes,
        reference,
        l2=states[:, :count],
        euclidean=euclidean_states,
        multipliers=stacked(in_l2, multipliers, reference)[:, :count],
        critical=states[:, count:],
    )


def _longest(coordinates: Array) -> float:
    """Returns the largest norm of a column."""
    return float(np.linalg.norm(coordinates, axis=0).max())


def _fill(
    groups: Groups,
    store: Store,
    vectors: Vectors,
    matrices: dict[int, list[SnapshotMatrix]],
    harmonics: int,
) -> Array:
    """Reads the vectors into the columns of the matrices, and returns their frequencies, or zeros.

    `matrices` has those of each field, by the field's first row in a stored vector. In each pass,
    every group reads one vector in even slices, and sends each row to the rank that keeps it.
    """
    world = groups.world
    size = sum(of_field[0].size for of_field in matrices.values())
    rows = even_rows(groups.comm, size)
    # For each field: which of the rows that this rank reads are its own, and where they go.
    routes = {}
    for start, (matrix, *_) in matrices.items():
        low, high = np.clip([start, start + matrix.size], rows.start, rows.stop)
        owners = np.searchsorted(matrix.offsets, np.arange(low, high) - start, "right") - 1
        routes[start] = slice(low - rows.start, high - rows.start), Route(world, owners)
    frequencies = np.zeros(len(vectors))

    def read(i: int) -> Array:
        """Returns this rank's slice of vector i, (rows, 2 K + 1). Past the last one it is zero."""
        if i >= len(vectors):
            return np.zeros((rows.stop - rows.start, 2 * harmonics + 1))
        (values,) = store.slices(groups.comm, *vectors[i])
        if values.ndim == 1:
            return values[:, None]
        # An orbit is stored as a table, whose last column is its frequency.
        frequencies[i] = values[:, -1].max(initial=0)
        return fourier.resized(values.T[:-1], harmonics).T

    for first in range(0, len(vectors), groups.count):
        values = everywhere(world, partial(read, first + groups.index))
        for start, (part, route) in routes.items():
            by_group = np.split(route.send(values[part]), groups.count)
            for i, table in enumerate(by_group[: len(vectors) - first]):
                for matrix, column in zip(matrices[start], table.T, strict=True):
                    matrix.set_column(first + i, column)
    return np.asarray(allreduce(world, frequencies, MPI.MAX))


def _mass(groups: Groups, model: FullModel, matrix: SnapshotMatrix, start: int) -> PETSc.Mat:
    """Returns one field's block of the mass matrix, with its rows spread as those of `matrix`.

    The rows are in stored order, in which the field begins at `start`. Every group holds the whole
    mass matrix, and gives the rows that its own ranks are to keep.
    """
    positions = model.space.ordering.positions
    pointers, columns, values = model.mass.getValuesCSR()
    rows = np.repeat(positions, np.diff(pointers)) - start
    low, high = matrix.offsets[np.array([groups.index, groups.index + 1]) * groups.comm.size]
    given = (rows >= low) & (rows < high) & (values != 0)
    size = matrix.rows.stop - matrix.rows.start, matrix.size
    mass = PETSc.Mat().create(groups.world)
    mass.setSizes((size, size))
    mass.setType(PETSc.Mat.Type.AIJ)
    columns = look_up(groups.comm, positions, columns[given]) - start
    mass.setPreallocationCOO(rows[given].astype(PETSc.IntType), columns.astype(PETSc.IntType))
    mass.setValuesCOO(values[given])
    return mass


def _compact(coordinates: Array) -> Array:
    """Returns columns with the same lengths and angles in fewer rows, by a pivoted QR."""
    triangle, order = linalg.qr(coordinates, mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    rank = max(np.count_nonzero(pivots > _ROUND_OFF * pivots[0]), 1)
    return np.asarray(triangle[:rank, np.argsort(order)])
