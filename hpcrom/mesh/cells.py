"""A mesh as plain arrays, before DOLFINx partitions it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np

from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.parallel.slices import (
    Permutation,
    even_rows,
    evened,
    look_up,
    pieces_on_root,
    sorted_positions,
)
from hpcrom.study.domain import Array, Indices, Mask

_FINGERPRINT_STEPS = 1e10
"""A fingerprint rounds coordinates to this many steps over the extent of the mesh."""
_FINGERPRINT_SHIFT = 0.137
"""Keeps round coordinates away from the places where that rounding could go either way."""
_CURVE_BITS = 20
"""The Z curve runs through 2^20 boxes along each axis."""
_CURVE_SCALE = 0.987654321
"""Keeps the centres of a regular grid off the faces of those boxes."""


@dataclass(frozen=True)
class MeshData:
    """The input mesh. The order of its cells defines the order of all stored vectors.

    Each rank of `comm` holds a slice of the points and one of the cells, and all of `facets`.

    A *side* is a facet as one cell sees it, and has the number cell * facets per cell + facet. The
    methods on sides need a mesh that one rank holds whole, such as the `Skin`.

    Attributes:
        points: (points, dimension), with dimension 1, 2 or 3.
        cells: (cells, nodes per cell), in the node order of DOLFINx: vertices come first.
        cell: "interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        degree: 1 for straight cells, 2 for curved ones.
        facets: for each physical name and number, (facets, vertices per facet) in any order.
        materials: for each cell the position of its material in the study, if that has any.
        motions: those that the file pairs boundaries by, each [R | t] of x -> R x + t.
        cell_groups: (cells, k), the numbers of the file's physical groups that hold each cell.
    """

    points: Array
    cells: Indices
    cell: str
    degree: int = 1
    facets: dict[str, Indices] = field(default_factory=dict)
    comm: Comm = field(default_factory=lambda: MPI.COMM_SELF, compare=False)
    materials: Indices | None = None
    motions: list[Array] = field(default_factory=list)
    cell_groups: Indices | None = None

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def simplex(self) -> bool:
        return self.cell in ("interval", "triangle", "tetrahedron")

    @cached_property
    def extent(self) -> float:
        """Collective. The longest edge of its bounding box."""
        low, high = bounding_box(self.comm, self.points)
        return float((high - low).max())

    @cached_property
    def fingerprint(self) -> str:
        """Collective. A digest of points, cells and materials, the same on any number of ranks."""
        comm = self.comm
        (origin,) = look_up(comm, self.points, np.zeros(1, np.int64))
        checksum = hashlib.sha256(" ".join(f"{x:.10e}" for x in (self.extent, *origin)).encode())
        # Rounded, so that the last bits of another machine's arithmetic make no new mesh.
        scaled = (self.points - origin) / self.extent
        tables = [np.round(scaled * _FINGERPRINT_STEPS + _FINGERPRINT_SHIFT), self.cells]
        if self.materials is not None:
            tables.append(self.materials)
        for rows in tables:
            for piece in pieces_on_root(comm, rows):
                checksum.update(piece.astype("<i8").tobytes())
        return str(comm.bcast(checksum.hexdigest()[:16]))

    def corners(self) -> Array:
        """Collective. Return the points of this rank's cells: (cells, nodes, dimension)."""
        return look_up(self.comm, self.points, self.cells)

    @property
    def local_facets(self) -> Indices:
        """The vertices of each facet of the reference cell: (facets, vertices)."""
        return np.array(basix.topology(basix.CellType[self.cell])[self.dimension - 1])

    def cell_facets(self) -> Indices:
        """Return the sorted vertices of each facet of each cell: (cells, facets, vertices)."""
        return np.sort(self.cells[:, self.local_facets], axis=-1)

    @cached_property
    def opposite(self) -> Indices:
        """For each side, the other side of its facet, or -1 on the outer boundary."""
        return partners(self.cell_facets().reshape(-1, self.local_facets.shape[1]))

    @property
    def ties(self) -> tuple[Indices, Indices]:
        """Pairs of cells that are joined through cells that it lacks. A whole mesh has none."""
        return np.empty(0, np.int64), np.empty(0, np.int64)

    def whole_sides(self, sides: Indices) -> Indices:
        """Return the numbers that these sides have in the mesh that this one is a part of."""
        return sides

    def cell_of(self, sides: Indices) -> Indices:
        return sides // len(self.local_facets)

    def vertices_of(self, sides: Indices) -> Indices:
        """Return the vertices of these sides, as (sides, vertices per facet)."""
        cells, facets = np.divmod(sides, len(self.local_facets))
        return self.cells[cells[:, None], self.local_facets[facets]]

    def in_spatial_order(self) -> MeshData:
        """Collective. Sort the cells along a Z curve, so that each slice is a compact region."""
        centres = self.corners().mean(axis=1) - bounding_box(self.comm, self.points)[0]
        boxes = (centres / self.extent * _CURVE_SCALE * 2**_CURVE_BITS).astype(np.int64)
        keys = np.zeros(len(boxes), dtype=np.int64)
        for bit in range(_CURVE_BITS):
            for axis in range(self.dimension):
                keys |= ((boxes[:, axis] >> bit) & 1) << (bit * self.dimension + axis)
        order = Permutation(self.comm, sorted_positions(self.comm, keys))
        return self._with_cell_rows(lambda rows: order.to_slice(rows).values)

    def sliced(self, comm: Comm) -> MeshData:
        """Return the mesh spread over these ranks. Unless it is on as many, each must hold all."""
        if self.comm.size == comm.size:
            return replace(self, comm=comm)
        points = even_rows(comm, len(self.points))
        cells = even_rows(comm, len(self.cells))
        mesh = self._with_cell_rows(lambda rows: rows[cells])
        return replace(mesh, points=self.points[points], comm=comm)

    def gathered(self) -> MeshData | None:
        """Collective. Return the whole mesh on rank 0, and None on the others."""

        def on_root(rows: np.ndarray) -> np.ndarray:
            return np.concatenate([rows[:0], *pieces_on_root(self.comm, rows)])

        whole = replace(self._with_cell_rows(on_root), points=on_root(self.points))
        return replace(whole, comm=MPI.COMM_SELF) if self.comm.rank == 0 else None

    def _with_cell_rows(self, chosen: Callable[[Indices], Indices]) -> MeshData:
        """Return a copy with the `chosen` rows of each array that has a row for each cell."""
        return replace(
            self,
            cells=chosen(self.cells),
            materials=None if self.materials is None else chosen(self.materials),
            cell_groups=None if self.cell_groups is None else chosen(self.cell_groups),
        )


def scattered(comm: Comm, whole: MeshData | None) -> MeshData:
    """Collective. Spread the mesh that rank 0 holds over the ranks. The others pass None."""
    empty = None
    if whole is not None:
        empty = replace(whole._with_cell_rows(lambda rows: rows[:0]), points=whole.points[:0])
    empty = comm.bcast(empty)
    mine = whole or empty
    spread = mine._with_cell_rows(lambda rows: evened(comm, rows))
    return replace(spread, points=evened(comm, mine.points), comm=comm)


def bounding_box(comm: Comm, points: Array) -> tuple[Array, Array]:
    """Collective. Return the least and the greatest coordinates of all ranks' points (n, d)."""
    low = points.min(axis=0, initial=np.inf)
    high = points.max(axis=0, initial=-np.inf)
    return allreduce(comm, low, MPI.MIN), allreduce(comm, high, MPI.MAX)


def partners(rows: Indices) -> Indices:
    """Return for each row the index of another that is equal to it, or -1."""
    order, repeated = _sorted_rows(rows)
    first = order[:-1][repeated]
    second = order[1:][repeated]
    found = np.full(len(order), -1)
    found[second] = first
    found[first] = second
    return found


def equal_rows(rows: Indices) -> Indices:
    """Return a label for each row, counted from 0, which equal rows share."""
    order, repeated = _sorted_rows(rows)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum(~repeated)
    return labels


def _sorted_rows(rows: Indices) -> tuple[Indices, Mask]:
    """Return the order that sorts the rows, and whether each then equals the next."""
    order = np.lexsort(rows.T)
    ordered = rows[order]
    return order, np.asarray((ordered[1:] == ordered[:-1]).all(axis=1))
