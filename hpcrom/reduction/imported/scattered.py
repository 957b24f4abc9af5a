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
_MAX_HULL_DIMENSIONS = 4
"""In more dimensions a convex hull has too many faces."""
_SAME_POINT_DIGITS = 10
"""Points are the same if their scaled coordinates agree to this many decimals."""


@dataclass(frozen=True)
class Scatter:
    """The snapshots, in the order of the table.

    Attributes:
        points, scaled: (snapshots, parameters), in the domain and in the unit cube.
        branches: the position of each one's branch among the `regions`.
    """

    points: Array
    scaled: Array
    branches: Indices
    regions: dict[str, Region]

    @property
    def slices(self) -> Indices:
        """With one parameter each branch is a slice; with more, no snapshot lies on one."""
        return np.full(len(self.points), 0 if self.points.shape[1] == 1 else -1)


def read_scatter(path: Path, domain: Domain) -> Scatter:
    """Read and check the table that has a point, and perhaps a branch, for each snapshot."""
    table = read_points(path, domain.names)
    if len(table.points) > MAX_SNAPSHOTS:
        raise InputError(f"{path.name} lists more than {MAX_SNAPSHOTS} snapshots")
    if any(table.branches) and not all(table.branches):
        raise InputError(
            f"snapshot {table.branches.index(None) + 1} has no branch, while others do"
        )
    outside = table.points[~domain.contains(table.points)]
    if len(outside):
        point = domain.describe(outside[0])
        raise InputError(f"{point} lies outside the ranges under [parameters]")

    labels = [name or "main" for name in table.branches]
    names = list(dict.fromkeys(labels))
    branches = np.array([names.index(label) for label in labels])
    scaled = domain.to_scaled(table.points)
    rounded = scaled.round(_SAME_POINT_DIGITS) + 0.0  # The sum turns -0.0 into 0.0.
    rows = np.column_stack([branches, rounded])
    _, first, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    if (counts > 1).any():
        twice = first[counts > 1][0]
        raise InputError(
            f"{labels[twice]} has two snapshots at {domain.describe(table.points[twice])}; where "
            "states coexist, tell them apart in a column named branch"
        )
    regions = {name: hull_region(name, scaled[branches == i]) for i, name in enumerate(names)}
    return Scatter(table.points, scaled, branches, regions)


def hull_region(name: str, scaled: Array) -> Region:
    """Return the convex hull of a branch's points (n, d) or, in many dimensions, their box.

    The region is bounded by its faces alone. It has one nominal slice, no surfaces of bifurcation
    and no knowledge of stability.
    """
    dimension = scaled.shape[1]
    if np.linalg.matrix_rank(scaled - scaled[0], tol=1e-9) < dimension:
        raise InputError(f"the snapshots of branch {name} do not vary in every parameter")
    low = scaled.min(axis=0)
    high = scaled.max(axis=0)
    if 1 < dimension <= _MAX_HULL_DIMENSIONS:
        # The hull cuts a flat face into simplices, whose equations are then equal.
        faces = np.unique(ConvexHull(scaled).equations.round(13), axis=0)
    else:
        normals = np.vstack([np.eye(dimension), -np.eye(dimension)])
        faces = np.column_stack([normals, [*-high, *low]])
    slices = np.zeros((1, dimension - 1))
    return Region(
        slices=slices,
        limits=(float(low[0]), float(high[0])),
        singular=(False, False),
        holes=np.empty((0, 2, dimension)),
        surfaces=Surfaces.polynomials(np.zeros((1, dimension - 1), np.int64), np.empty((0, 1))),
        patterns=[Pattern()],
        sites=slices,
        seen=np.zeros(1, np.int64),
        knows_stability=False,
        faces=faces,
    )
