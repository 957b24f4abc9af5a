"""The points of another solver's snapshots: their branches, and the region that each covers."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

from hpcrom.errors import InputError
from hpcrom.rom.stability.regions import Pattern, Region
from hpcrom.rom.stability.surfaces import Surfaces
from hpcrom.study.domain import Array, Domain, Indices
from hpcrom.study.tables import read_points

MAX_SNAPSHOTS = 5000
_MOST_HULL_DIMENSIONS = 4


@dataclass(frozen=True)
class Scatter:
    """In the order of the table. `branches` number the `regions`."""

    points: Array
    scaled: Array
    branches: Indices
    regions: dict[str, Region]

    @property
    def slices(self) -> Indices:
        """With one parameter each branch is a slice; with more, no snapshot lies on one."""
        return np.full(len(self.points), 0 if self.points.shape[1] == 1 else -1)


def read_scatter(path: Path, domain: Domain) -> Scatter:
    table = read_points(path, domain.names)
    if len(table.points) > MAX_SNAPSHOTS:
        raise InputError(f"{path.name} lists more than {MAX_SNAPSHOTS} snapshots")
    if any(table.branches) and not all(table.branches):
        raise InputError(
            f"snapshot {table.branches.index(None) + 1} has no branch, while others do"
        )
    for point in table.points[~domain.contains(table.points)][:1]:
        raise InputError(f"{domain.describe(point)} lies outside the ranges under [parameters]")
    labels = [name or "main" for name in table.branches]
    names, scaled = list(dict.fromkeys(labels)), domain.to_scaled(table.points)
    branches = np.array([names.index(label) for label in labels])
    rows = np.column_stack([branches, scaled.round(10) + 0.0])
    _, first, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    for i in first[counts > 1][:1]:
        raise InputError(
            f"{labels[i]} has two snapshots at {domain.describe(table.points[i])}; where states "
            "coexist, tell them apart in a column named branch"
        )
    regions = {name: hull_region(name, scaled[branches == i]) for i, name in enumerate(names)}
    return Scatter(table.points, scaled, branches, regions)


def hull_region(name: str, scaled: Array) -> Region:
    """The convex hull of the points or, in many dimensions, their bounding box."""
    dimension = scaled.shape[1]
    if np.linalg.matrix_rank(scaled - scaled[0], 1e-9) < dimension:
        raise InputError(f"the snapshots of branch {name} do not vary in every parameter")
    low, high = scaled.min(axis=0), scaled.max(axis=0)
    faces = np.column_stack([np.vstack([np.eye(dimension), -np.eye(dimension)]), [*-high, *low]])
    if 1 < dimension <= _MOST_HULL_DIMENSIONS:
        faces = np.unique(ConvexHull(scaled).equations.round(13), axis=0)
    limits, holes = (float(low[0]), float(high[0])), np.empty((0, 2, dimension))
    slices, seen = np.zeros((1, dimension - 1)), np.zeros(1, np.int64)
    none = Surfaces.polynomials(np.zeros((1, dimension - 1), np.int64), np.empty((0, 1)))
    return Region(
        slices, limits, (False, False), holes, none, [Pattern()], slices, seen, False, faces=faces
    )
