"""Reads the stored snapshots into the snapshot matrix, and keeps their coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from hpcrom.branches.atlas import Atlas
from hpcrom.branches.nodes import Node
from hpcrom.branches.samples import Sample, claimed
from hpcrom.offline.matrix import SnapshotMatrix
from hpcrom.offline.sizes import AMPLIFIED, FieldSize
from hpcrom.offline.workshop import Workshop
from hpcrom.online.data import CriticalStates
from hpcrom.online.regions import Region
from hpcrom.parallel.groups import everywhere
from hpcrom.parallel.ordering import exchange
from hpcrom.study.domain import Array, Indices


@dataclass(frozen=True)
class Collection:
    """The snapshots, in order of branch and point. Coordinates are (rank, snapshots).

    Attributes:
        units: (snapshots, parameters).
        sizes: by field. Coordinates are those of (u - offset) `reference` / scale.
        reference: the scale of the first field that has one, so a single field keeps its units.
        l2, euclidean: coordinates of the fields that a basis carries, in either product.
        constraint: L2 coordinates of the multipliers, such as the pressure.
        critical: the bifurcations on the branches; `critical_l2` has their coordinates.
    """

    atlas: Atlas
    regions: dict[str, Region]
    samples: list[Sample]
    units: Array
    sizes: dict[str, FieldSize]
    reference: float
    l2: Array
    euclidean: Array | None
    constraint: Array
    critical: CriticalStates
    critical_l2: Array

    def round_off(self, *, multipliers: bool = False) -> float:
        """How large it may be in the coordinates `l2`, or in those of the multipliers."""
        sizes = (size for size in self.sizes.values() if size.multiplier == multipliers)
        shares = [size.noise / size.scale for size in sizes if size.scale]
        return AMPLIFIED * self.reference * max(shares, default=0.0)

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
    domain, model, names = shop.study.domain, shop.problem.model, list(atlas.branches)
    space = model.space
    units = domain.to_unit(np.array([sample.point for sample in samples]))
    regions = {name: claimed(atlas, name, samples, units) for name in names}
    good = [sample for sample in samples if sample.failure is None]
    good.sort(key=lambda sample: (names.index(sample.branch), sample.point[::-1]))
    critical, nodes = _critical(atlas)
    keys = [(sample.key, "state") for sample in good] + [(node.key, node.role) for node in nodes]
    spans, count = space.spans.values(), len(good)
    matrices = [SnapshotMatrix(shop.world, span.stop - span.start, len(keys)) for span in spans]
    _fill(shop, keys, matrices, [span.start for span in spans])
    volumes = shop.world.bcast(model.norms(np.ones(space.owned)) ** 2)
    sizes, l2, plain = {}, {}, {}
    for field, matrix, noise, volume in zip(
        space.fields.values(), matrices, _noise(atlas, len(matrices)), volumes, strict=True
    ):
        offset = matrix.remove_offset(field.components, count)
        mass = _mass(shop, matrix, space.spans[field.name].start)
        l2[field.name] = _compact(matrix.coordinates(mass))
        mass.destroy()
        if euclidean and field.name not in model.multipliers:
            plain[field.name] = _compact(matrix.coordinates())
        matrix.destroy()
        largest = _largest(l2[field.name][:, :count])
        multiplier = field.name in model.multipliers
        sizes[field.name] = FieldSize(offset, largest, noise, volume / field.components, multiplier)
    moving = [name for name in space.fields if sizes[name].scale]
    carried = [name for name in moving if name not in model.multipliers]
    reference = sizes[carried[0]].scale if carried else 1.0

    def joined(parts: dict[str, Array], chosen: list[str], size: float) -> Array:
        rows = [parts[name] * (size / _largest(parts[name][:, :count])) for name in chosen]
        return np.vstack(rows or [np.zeros((1, len(keys)))])

    states = joined(l2, carried, reference)
    length = _largest(plain[carried[0]][:, :count]) if plain and carried else 1.0
    return Collection(
        atlas,
        regions,
        good,
        domain.to_unit(np.array([sample.point for sample in good])),
        sizes,
        reference,
        states[:, :count],
        joined(plain, carried, length)[:, :count] if euclidean else None,
        joined(l2, [name for name in moving if name not in carried], reference)[:, :count],
        critical,
        states[:, count:],
    )


def _largest(coordinates: Array) -> float:
    return float(np.linalg.norm(coordinates, axis=0).max())


def _noise(atlas: Atlas, fields: int) -> list[float]:
    """By field, the median over a branch's nodes, as a bifurcation magnifies it, for the worst one.

    What is left of a field that died away in the search for a branch counts as round-off too.
    """
    noise = np.zeros(fields)
    for piece in atlas.pieces:
        noise = np.maximum(noise, np.median([node.noise for node in piece.nodes], axis=0))
        noise = np.maximum(noise, np.finfo(float).eps * np.array(piece.nodes[0].variations))
    return list(noise.tolist())


def _critical(atlas: Atlas) -> tuple[CriticalStates, list[Node]]:
    found = [
        (number, line, node)
        for number, pieces in enumerate(atlas.branches.values())
        for line, piece in enumerate(pieces)
        for node in piece.nodes
        if node.singular and piece.extent[0] <= node.unit <= piece.extent[1]
    ]
    nodes = [node for _, _, node in found]
    units = np.array([[node.unit, *node.others] for node in nodes])
    branches, lines = np.array([entry[:2] for entry in found], dtype=np.int64).reshape(-1, 2).T
    return CriticalStates(units.reshape(-1, atlas.lines.shape[1] + 1), branches, lines), nodes


def _fill(
    shop: Workshop, keys: list[tuple[str, str]], matrices: list[SnapshotMatrix], starts: list[int]
) -> None:
    """In each round every rank reads one whole vector, by key and name, and hands out its rows."""
    world = shop.world
    for first in range(0, len(keys), world.size):
        mine = keys[first + world.rank :][:1]

        def read(mine: list[tuple[str, str]] = mine) -> Array:
            return shop.store.read(*mine[0]).vectors[mine[0][1]] if mine else np.empty(0)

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
