"""Reads stored snapshots into the snapshot matrix, field by field, and keeps their coordinates."""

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
from hpcrom.reduction.sizes import FieldSize
from hpcrom.reduction.snapshot_set import Coordinates
from hpcrom.rom import fourier
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.study.domain import Array

FREQUENCY = "the frequency"
"""Its key among the sizes of the fields. No field can have this name."""
_DROPPED = 1e-15
Vectors = list[tuple[str, str]]
"""The key of a record and the name of a vector in it, for each."""


def stored_coordinates(
    groups: Groups,
    store: Store,
    system: FullOrderSystem,
    vectors: Vectors,
    count: int,
    noise: Array,
    harmonics: int | None,
    *,
    euclidean: bool,
) -> Coordinates:
    """Collective. The only stage that holds all snapshots, and each rank only its rows of them.

    `vectors` are `count` snapshots, then the critical states. `noise` is that of each field.
    Orbits have up to so many `harmonics`, and a matrix for each of their coefficients.
    """
    model, space, world, total = system.model, system.model.space, groups.world, len(vectors)
    roots = np.sqrt(fourier.shares(harmonics or 0))
    matrices = {
        name: [SnapshotMatrix(world, span.stop - span.start, total) for _ in roots]
        for name, span in space.spans.items()
    }
    starts = {space.spans[name].start: matrices[name] for name in matrices}
    frequencies = _fill(groups, store, vectors, starts, harmonics or 0)
    volumes = world.bcast(system.unknowns.norms(np.ones(space.owned)) ** 2)
    sizes, l2, plain = {}, {}, {}
    for i, (name, field) in enumerate(space.fields.items()):
        (mean, *_), multiplier = matrices[name], name in model.eliminated
        offset = mean.remove_offset(field.components, count)
        mass = _mass(groups, model, mean, space.spans[name].start)
        parts = zip(roots, matrices[name], strict=True)
        l2[name] = _compact(np.vstack([root * matrix.coordinates(mass) for root, matrix in parts]))
        mass.destroy()
        if euclidean and not multiplier:
            plain[name] = _compact(mean.coordinates())
        for matrix in matrices[name]:
            matrix.destroy()
        largest, volume = _largest(l2[name][:, :count]), volumes[i] / field.components
        kind = not field.constraint, multiplier
        sizes[name] = FieldSize(offset, largest, float(noise[i]), volume, *kind)
    if harmonics:
        l2[FREQUENCY], highest = frequencies[None], float(frequencies[:count].max())
        sizes[FREQUENCY] = FieldSize(np.zeros(1), highest, float(noise[-1]), 1.0, False, False)
    moving = [name for name in sizes if sizes[name].scale]
    carried = [name for name in moving if name not in model.eliminated]
    reference = sizes[carried[0]].scale if carried else 1.0

    def joined(parts: dict[str, Array], chosen: list[str], size: float) -> Array:
        """These fields one below the other, each with its largest snapshot of this size."""
        rows = [parts[name] * (size / _largest(parts[name][:, :count])) for name in chosen]
        return np.vstack(rows or [np.zeros((1, len(vectors)))])

    states = joined(l2, carried, reference)
    length = _largest(plain[carried[0]][:, :count]) if plain and carried else 1.0
    return Coordinates(
        space.size,
        sizes,
        reference,
        l2=states[:, :count],
        euclidean=joined(plain, carried, length)[:, :count] if euclidean else None,
        multipliers=joined(l2, [n for n in moving if n not in carried], reference)[:, :count],
        critical=states[:, count:],
    )


def _largest(coordinates: Array) -> float:
    return float(np.linalg.norm(coordinates, axis=0).max())


def _fill(
    groups: Groups,
    store: Store,
    vectors: Vectors,
    fields: dict[int, list[SnapshotMatrix]],
    harmonics: int,
) -> Array:
    """In each round every group reads one vector in slices, and hands out its rows.

    `fields` are the matrices by their first rows. Returns the frequencies, if these are orbits.
    """
    world, comm, frequencies = groups.world, groups.comm, np.zeros(len(vectors))
    rows, routes = even_rows(comm, sum(matrix.size for matrix, *_ in fields.values())), {}
    for start, (matrix, *_) in fields.items():
        low, high = np.clip([start, start + matrix.size], rows.start, rows.stop)
        owners = np.searchsorted(matrix.offsets, np.arange(low, high) - start, "right") - 1
        routes[start] = slice(low - rows.start, high - rows.start), Route(world, owners)

    def read(i: int) -> Array:
        """(rows, coefficients)."""
        if i >= len(vectors):
            return np.zeros((rows.stop - rows.start, 2 * harmonics + 1))
        (values,) = store.slices(comm, *vectors[i])
        if not harmonics:
            return values[:, None]
        frequencies[i] = values[:, -1].max(initial=0)
        return fourier.resized(values.T[:-1], harmonics).T

    for first in range(0, len(vectors), groups.count):
        values = everywhere(world, partial(read, first + groups.index))
        for start, (part, route) in routes.items():
            tables = np.split(route.send(values[part]), groups.count)
            for i, table in enumerate(tables[: len(vectors) - first]):
                for matrix, column in zip(fields[start], table.T, strict=True):
                    matrix.set_column(first + i, column)
    return np.asarray(allreduce(world, frequencies, MPI.MAX))


def _mass(groups: Groups, model: FullModel, matrix: SnapshotMatrix, start: int) -> PETSc.Mat:
    """One block of the mass matrix, in stored order. Each group gives its own ranks' rows."""
    ordering = model.space.ordering
    pointers, columns, values = model.mass.getValuesCSR()
    rows = np.repeat(ordering.positions, np.diff(pointers)) - start
    low, high = matrix.offsets[np.array([groups.index, groups.index + 1]) * groups.comm.size]
    mine = (rows >= low) & (rows < high) & (values != 0)
    size = (matrix.rows.stop - matrix.rows.start, matrix.size)
    mass = PETSc.Mat().create(groups.world)
    mass.setSizes((size, size))
    mass.setType(PETSc.Mat.Type.AIJ)
    indices = rows[mine], look_up(groups.comm, ordering.positions, columns[mine]) - start
    mass.setPreallocationCOO(*(part.astype(PETSc.IntType) for part in indices))
    mass.setValuesCOO(values[mine])
    return mass


def _compact(coordinates: Array) -> Array:
    """The same distances in fewer rows: what is dropped is round-off."""
    triangle, order = linalg.qr(coordinates, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    return np.asarray(
        triangle[: max(np.count_nonzero(sizes > _DROPPED * sizes[0]), 1), np.argsort(order)]
    )
