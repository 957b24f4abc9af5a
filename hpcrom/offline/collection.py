"""Reads the stored snapshots into the snapshot matrix, and keeps their coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from hpcrom.branches.atlas import Atlas
from hpcrom.branches.samples import Sample, claimed
from hpcrom.offline.matrix import SnapshotMatrix
from hpcrom.offline.workshop import Workshop
from hpcrom.online.regions import Region
from hpcrom.parallel.groups import everywhere
from hpcrom.parallel.ordering import exchange
from hpcrom.study.domain import Array, Indices


@dataclass(frozen=True)
class Collection:
    """The snapshots, in order of branch and point. Coordinates are (rank, snapshots).

    Attributes:
        units: (snapshots, parameters).
        l2, euclidean: coordinates of the fields that are no constraints, in either product.
        constraint: L2 coordinates of the others, such as the pressure.
    """

    atlas: Atlas
    regions: dict[str, Region]
    samples: list[Sample]
    units: Array
    l2: Array
    euclidean: Array | None
    constraint: Array

    @cached_property
    def branches(self) -> Indices:
        names = list(self.regions)
        return np.array([names.index(sample.branch) for sample in self.samples])

    @cached_property
    def lines(self) -> Indices:
        return np.array([sample.line for sample in self.samples])

    @cached_property
    def places(self) -> Array:
        """As `units`, with the position along the branch for the first coordinate."""
        places = self.units.copy()
        for number, region in enumerate(self.regions.values()):
            mine = self.branches == number
            places[mine, 0] = region.chart(self.units[mine])
        return places

    @cached_property
    def clearances(self) -> Array:
        """(snapshots, 2), as `Atlas.clearance` gives them."""
        pairs = zip(self.samples, self.units, strict=True)
        return np.array([self.atlas.clearance(sample.branch, units) for sample, units in pairs])


def collect(shop: Workshop, atlas: Atlas, samples: list[Sample], *, euclidean: bool) -> Collection:
    """Collective. The only stage that holds all snapshots, and each rank only its rows of them."""
    domain, space, names = shop.study.domain, shop.problem.model.space, list(atlas.branches)
    units = domain.to_unit(np.array([sample.point for sample in samples]))
    regions = {name: claimed(atlas, name, samples, units) for name in names}
    good = [sample for sample in samples if sample.failure is None]
    good.sort(key=lambda sample: (names.index(sample.branch), sample.point[::-1]))
    starts = [0, space.primal_size, space.size][: 2 + (space.primal_size < space.size)]
    matrices = [SnapshotMatrix(shop.world, size, len(good)) for size in np.diff(starts).tolist()]
    _fill(shop, [sample.key for sample in good], matrices, starts)
    coordinates = []
    for matrix, start in zip(matrices, starts, strict=False):
        mass = _mass(shop, matrix, start)
        coordinates.append(_compact(matrix.coordinates(mass)))
        mass.destroy()
    plain = _compact(matrices[0].coordinates()) if euclidean else None
    for matrix in matrices:
        matrix.destroy()
    constraint = coordinates[1] if len(matrices) > 1 else np.zeros((0, len(good)))
    units = domain.to_unit(np.array([sample.point for sample in good]))
    return Collection(atlas, regions, good, units, coordinates[0], plain, constraint)


def _fill(
    shop: Workshop, keys: list[str], matrices: list[SnapshotMatrix], starts: list[int]
) -> None:
    """In each round every rank reads one whole snapshot and hands out its rows."""
    world = shop.world
    for first in range(0, len(keys), world.size):
        mine = keys[first + world.rank :][:1]

        def read(mine: list[str] = mine) -> Array:
            return shop.store.read(mine[0], "state").vectors["state"] if mine else np.empty(0)

        state = everywhere(world, read)
        for matrix, start in zip(matrices, starts, strict=False):
            parts = np.split(state[start : start + matrix.size], matrix.offsets[1:-1])
            for i, values in enumerate(exchange(world, parts)[: len(keys) - first]):
                matrix.set_column(first + i, values)


def _mass(shop: Workshop, matrix: SnapshotMatrix, start: int) -> PETSc.Mat:
    """One block of the mass matrix, in stored order. Each group gives its own ranks' rows."""
    groups, model = shop.groups, shop.problem.model
    ordering = model.space.ordering
    pointers, columns, values = model.mass.getValuesCSR()
    rows = np.repeat(ordering.owned, np.diff(pointers)) - start
    low, high = matrix.offsets[np.array([groups.index, groups.index + 1]) * groups.comm.size]
    mine = (rows >= low) & (rows < high) & (values != 0)
    size = (matrix.rows.stop - matrix.rows.start, matrix.size)
    mass = PETSc.Mat().create(shop.world)
    mass.setSizes((size, size))
    mass.setType(PETSc.Mat.Type.AIJ)
    indices = rows[mine], ordering.positions[columns[mine]] - start
    mass.setPreallocationCOO(*(part.astype(PETSc.IntType) for part in indices))
    mass.setValuesCOO(values[mine])
    return mass


def _compact(coordinates: Array) -> Array:
    """The same distances in fewer rows: what is dropped is round-off."""
    left, values, _ = np.linalg.svd(coordinates)
    kept = max(int(np.count_nonzero(values > 1e-15 * values[0])), 1)
    # Not from the right singular vectors, in which a small snapshot drowns in round-off.
    return np.asarray(left[:, :kept].T @ coordinates)
