"""Checks that a deformation x = sum_k theta_k(mu) x_k(X) folds no cell, for any parameters mu.

Let A be the Jacobian of the map from the reference cell to a cell. Its *quality* is
1 / (|A| |A^-1|) in the Frobenius norm, with the sign of det A. The *margin* at a point is the
quality of the deformed cell over that of the undeformed one. It is 1 after a rigid motion or a
scaling, 0 for a flat cell, and negative for a fold.

The least margin is sought in three steps. All cells are tried on the few representative shapes of a
fine design of parameters. The worst point of each of those shapes is then tried on all shapes of
the design. A pattern search in the parameters goes on from the least margin found.

The finite element functions x_k are the *modes*, and a *shape* is the deformed mesh at one mu.
`deformation.amplitudes(mu)` gives the theta_k. The *design* is a grid over the parameters that
theta depends on, whose numbers are its `axes`. It has its points `scaled` to [0, 1], and `theta` at
each. Its *representative* points give the most extreme shapes, and some between those.
`deformation.orientation` is -1 if all shapes are mirror images of the mesh, and otherwise 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np

from hpcrom.errors import InputError
from hpcrom.fom.shape.deformation import Deformation
from hpcrom.study.domain import Array, Indices

_FLAT = 1e-5
"""A deformation with a smaller margin is refused."""
_POOR = 0.1
"""One with a smaller margin gets a warning."""
_MOST_SHRINKING = 1e3
"""A cell that shrinks to a point keeps its quality. So no margin is taken to exceed this number
times the ratio of the cell's size to its size at the middle of the domain."""
_INSET = 0.01
"""The points are moved by this share towards the middle of their cell, since a straight angle at a
vertex does no harm."""
_POINTS_AT_ONCE = 2**12
_DESIGN_BATCHES = 16
"""The shapes of the design are tried in so many batches. Both numbers only bound the memory."""
_SEARCH_STEPS = 60
_DECIMALS = 9
"""Margins are rounded to this many decimals before a choice, so that round-off breaks no tie."""


@dataclass(frozen=True)
class Distortion:
    """What the check has found.

    Attributes:
        warnings: one if the least margin is poor, and otherwise none.
        least_volume: the least ratio of a cell's volume, on the representative shapes, to its
            volume at the middle of the domain.
    """

    warnings: list[str]
    least_volume: float


@dataclass(frozen=True)
class _Points:
    """Points in cells, with all that their margins depend on.

    Attributes:
        places: (points, d), the coordinates in the undeformed mesh.
        jacobians: (points, modes, d, d), the A_k of the modes x_k, so that A = sum_k theta_k A_k.
        undeformed: (points,), the quality of the undeformed cell, with the sign that the deformed
            one should have.
        volumes: (points,), |det A| at the middle of the domain.
    """

    places: Array
    jacobians: Array
    undeformed: Array
    volumes: Array

    def margins(self, theta: Array) -> Array:
        """(points, shapes): the margins for these coefficients, (shapes, modes)."""
        return self.margins_and_volumes(theta)[0]

    def margins_and_volumes(self, theta: Array) -> tuple[Array, Array]:
        """Return the margins, and the ratios v of |det A| to that at the middle of the domain.

        `theta` is (shapes, modes), and both results are (points, shapes). A margin is capped at
        1000 v^(1 / d), so that a cell that shrinks to a point counts as flat. One that is NaN
        becomes 0.
        """
        deformed = np.einsum("pkij,sk->psij", self.jacobians, theta, optimize=True)
        quality, determinants = _quality(deformed)
        dimension = self.places.shape[1]
        with np.errstate(all="ignore"):
            ratios = np.abs(determinants) / self.volumes[:, None]
            bounds = _MOST_SHRINKING * ratios ** (1 / dimension)
            margins = np.fmin(quality / self.undeformed[:, None], bounds)
        return np.nan_to_num(margins, nan=0.0), ratios

    def only(self, rows: Indices) -> "_Points":
        """The points with these numbers."""
        return _Points(*(array[rows] for array in vars(self).values()))

    @classmethod
    def joined(cls, parts: list["_Points"]) -> "_Points":
        """The points of all the parts."""
        by_attribute = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays) for arrays in by_attribute))


def check_cells(deformation: Deformation) -> Distortion:
    """Collective. Find the least margin over all cells and parameters, and judge it.

    Below 1e-5 a cell is flat or folded, and an InputError gives the place and the parameters. Below
    0.1 the result has a warning.
    """
    points, least_volume = _worst_points(deformation)
    margin, place, mu = _least_margin(deformation, points)

    cell = f"the cell at ({', '.join(f'{x:.6g}' for x in place)}) of the undeformed mesh"
    names = deformation.domain.names
    values = ", ".join(f"{names[axis]}={mu[axis]:.6g}" for axis in deformation.design.axes)
    where = f" at {values}" if values else ""
    if margin < _FLAT:
        fate = "folds over" if margin < -_FLAT else "is flattened"
        raise InputError(f"{cell} {fate}{where}; narrow the ranges, or spread the motion further")
    warnings = []
    if margin < _POOR:
        warnings.append(
            f"{cell} is {1 / margin:.0f} times as distorted{where}, which may cost accuracy; "
            "`hpcrom validate --order` shows how much"
        )
    return Distortion(warnings, least_volume)


def _worst_points(deformation: Deformation) -> tuple[_Points, float]:
    """Collective. The point of least margin on each representative shape, and the least volume.

    Both are the same on all ranks.
    """
    comm = deformation.space.comm
    theta = deformation.amplitudes(deformation.design.representative)
    own_worst = []
    least_volume = 1.0
    for batch in _points_in_cells(deformation):
        margins, volumes = batch.margins_and_volumes(theta)
        own_worst.append(batch.only(np.unique(margins.argmin(axis=0))))
        least_volume = min(least_volume, float(volumes.min()))
    points = _Points.joined([part for of_rank in comm.allgather(own_worst) for part in of_rank])
    points = points.only(np.lexsort(points.places.T))
    worst = points.margins(theta).round(_DECIMALS).argmin(axis=0)
    return points.only(np.unique(worst)), min(comm.allgather(least_volume))


def _least_margin(deformation: Deformation, points: _Points) -> tuple[float, Array, Array]:
    """The least margin of these points over all parameters, with its place and its parameters.

    The pattern search starts at the worst shape of the design, in parameters that are scaled to
    [0, 1]. It tries a step either way along each, and halves the step whenever none is worse.
    """
    design = deformation.design
    count = len(design.axes)
    batches = np.array_split(design.theta, _DESIGN_BATCHES)
    margins = np.hstack([points.margins(theta) for theta in batches])
    centre = design.scaled[margins.round(_DECIMALS).min(axis=0).argmin()]

    spacing = len(design.scaled) ** (-1 / max(count, 1))
    step = 2 * spacing
    pattern = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    for _ in range(_SEARCH_STEPS):
        tried = (centre + step * pattern).clip(0, 1)
        margins = points.margins(deformation.amplitudes(design.points(tried))).round(_DECIMALS)
        worst = int(margins.min(axis=0).argmin())
        centre = tried[worst]
        if worst == 0:
            step /= 2
    point = margins[:, worst].argmin()
    return float(margins[point, worst]), points.places[point], design.points(centre[None])[0]


def _points_in_cells(deformation: Deformation) -> Iterator[_Points]:
    """Collective. The points of a lattice in each of this rank's cells, in batches.

    At each point, A_k is the derivative of the mode x_k with respect to the reference coordinates.
    """
    space = deformation.space
    d = space.data.dimension
    orientation = deformation.orientation
    middle = deformation.amplitudes(deformation.domain.middle)
    lattice = _lattice(deformation)
    geometry = space.geometry_table(lattice)
    mode_slopes = deformation.element.element.tabulate(1, lattice)[1:, :, :, 0]
    step = max(_POINTS_AT_ONCE // len(lattice), 1)
    for first in range(0, len(space.cells), step):
        corners = space.corners[first : first + step]
        modes = deformation.modes[:, first : first + step]
        # The indices are c: cell, q: point, n: node, k: mode, i: axis, and r: reference axis.
        undeformed = np.einsum("rqn,cni->cqir", geometry[1:], corners - corners[:, :1])
        jacobians = np.einsum(
            "rqn,kcni->cqkir", mode_slopes, modes - modes[:, :, :1], optimize=True
        ).reshape(-1, len(modes), d, d)
        quality, _ = _quality(undeformed.reshape(-1, d, d))
        _, determinants = _quality(np.einsum("pkij,k->pij", jacobians, middle))
        yield _Points(
            places=(geometry[0] @ corners).reshape(-1, d),
            jacobians=jacobians,
            undeformed=orientation * quality,
            volumes=np.abs(determinants),
        )


def _lattice(deformation: Deformation) -> Array:
    """(points, d): the points of the reference cell at which the margin is evaluated.

    They are the vertices for modes of degree 1, and an equispaced lattice with 2 p divisions for a
    higher degree p. All are moved slightly inwards. A simplex of degree 1 has only its centroid.
    """
    mesh = deformation.space.data
    degree = deformation.degree
    divisions = 1 if degree == 1 else 2 * degree
    cell = basix.CellType[mesh.cell]
    lattice = np.asarray(basix.create_lattice(cell, divisions, basix.LatticeType.equispaced, True))
    middle = lattice.mean(axis=0, keepdims=True)
    if degree == 1 and mesh.simplex:  # A is the same in all of such a cell.
        return np.asarray(middle)
    return np.asarray((1 - _INSET) * lattice + _INSET * middle)


def _quality(matrices: Array) -> tuple[Array, Array]:
    """For matrices A, (..., d, d), their quality det A / (|A| |cof A|), and det A."""
    dimension = matrices.shape[-1]
    if dimension == 1:
        cofactors = np.ones(matrices.shape)
    elif dimension == 2:
        cofactors = matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        cofactors = np.cross(np.roll(matrices, -1, axis=-2), np.roll(matrices, -2, axis=-2))
    determinants = (matrices[..., 0, :] * cofactors[..., 0, :]).sum(axis=-1)
    norms = np.linalg.norm(matrices, axis=(-2, -1)) * np.linalg.norm(cofactors, axis=(-2, -1))
    return determinants / np.where(norms > 0, norms, 1), determinants
