"""Checks the cells of a deformation over the whole box of parameters. All is collective.

Let A be the Jacobian of a cell, from its reference cell. Its quality is 1 / (|A| |A^-1|) in the
Frobenius norm, with the sign of det A. The *margin* is that of the deformed cell over that of the
undeformed one: 1 after a rigid motion or a scaling, 0 for a flat cell, and negative for a fold.

All cells are tried at the telling shapes of a fine design. The worst at each of those are then
tried at all its shapes, and a pattern search goes on from the least margin.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np

from hpcrom.errors import InputError
from hpcrom.fom.shape.deformation import Deformation
from hpcrom.study.domain import Array

_FLAT, _POOR = 1e-5, 0.1
"""The margins below which a map is refused, and warned of."""
_SHRUNK = 1e3
"""No margin exceeds this times the cell's size over that at the middle of the domain."""
_POINTS_AT_ONCE, _TRIES = 2**12, 60
"""The pattern search halves its step at each try that gains nothing."""


@dataclass(frozen=True)
class Distortion:
    """`least_volume` is the least share of its volume at the middle that a cell shrinks to."""

    warnings: list[str]
    least_volume: float


@dataclass(frozen=True)
class _Points:
    """Points in cells, one to a row.

    Attributes:
        places: in the undeformed mesh.
        modes: (points, modes, d, d), A for each mode.
        plain: the quality of the undeformed cell, with the sign that the deformed one should have.
        middle: |det A| at the middle of the domain.
    """

    places: Array
    modes: Array
    plain: Array
    middle: Array

    def margins(self, theta: Array) -> tuple[Array, Array]:
        """For these rows of theta, the margins and the shares of volume: (points, shapes)."""
        quality, volumes = _quality(np.einsum("pkij,sk->psij", self.modes, theta, optimize=True))
        with np.errstate(all="ignore"):
            shares = np.abs(volumes) / self.middle[:, None]
            shrunk = _SHRUNK * shares ** (1 / self.modes.shape[2])
            margins = np.fmin(quality / self.plain[:, None], shrunk)
        return np.nan_to_num(margins, nan=0.0), shares

    def only(self, rows: np.ndarray) -> "_Points":
        return _Points(*(array[rows] for array in vars(self).values()))

    @classmethod
    def joined(cls, parts: list["_Points"]) -> "_Points":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(column) for column in columns))


def check_cells(deformation: Deformation) -> Distortion:
    """Refuses one that folds or flattens a cell."""
    comm, domain, design = deformation.space.comm, deformation.domain, deformation.design
    theta, worst, least = deformation.amplitudes(design.representative), [], 1.0
    for points in _all_points(deformation):
        margins, volumes = points.margins(theta)
        worst.append(points.only(np.unique(margins.argmin(axis=0))))
        least = min(least, float(volumes.min()))
    points = _Points.joined([part for parts in comm.allgather(worst) for part in parts])
    points = points.only(np.lexsort(points.places.T))
    points = points.only(np.unique(points.margins(theta)[0].round(9).argmin(axis=0)))
    margin, place, mu = _least_margin(deformation, points)

    cell = f"the cell at ({', '.join(f'{x:.6g}' for x in place)}) of the undeformed mesh"
    values = ", ".join(f"{domain.names[i]}={mu[i]:.6g}" for i in design.axes)
    where = f" at {values}" * bool(values)
    if margin < _FLAT:
        fate = "folds over" if margin < -_FLAT else "is flattened"
        raise InputError(f"{cell} {fate}{where}; narrow the ranges, or spread the motion further")
    warning = (
        f"{cell} is {1 / margin:.0f} times as distorted{where}, which may cost accuracy; "
        "`hpcrom validate --order` shows how much"
    )
    return Distortion([warning] * (margin < _POOR), min(comm.allgather(least)))


def _least_margin(deformation: Deformation, points: _Points) -> tuple[float, Array, Array]:
    """Of these points over all shapes, with its place and its mu."""
    design, count = deformation.design, len(deformation.design.axes)
    margins = np.hstack([points.margins(part)[0] for part in np.array_split(design.theta, 16)])
    best = design.scaled[margins.round(9).min(axis=0).argmin()]
    step = 2 * len(design.scaled) ** (-1 / max(count, 1))
    moves = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    for _ in range(_TRIES):
        tried = (best + step * moves).clip(0, 1)
        margins = points.margins(deformation.amplitudes(design.points(tried)))[0].round(9)
        chosen = int(margins.min(axis=0).argmin())
        best, step = tried[chosen], step * (1.0 if chosen else 0.5)
    point = margins[:, chosen].argmin()
    return float(margins[point, chosen]), points.places[point], design.points(best[None])[0]


def _all_points(deformation: Deformation) -> Iterator[_Points]:
    """This rank's, on a lattice in each cell."""
    space, degree, orientation = deformation.space, deformation.degree, deformation.orientation
    kind, count = basix.CellType[space.data.cell], 1 if degree == 1 else 2 * degree
    lattice = np.asarray(basix.create_lattice(kind, count, basix.LatticeType.equispaced, True))
    # Just inside the nodes, since a straight angle at a vertex does no harm.
    lattice = 0.99 * lattice + 0.01 * lattice.mean(axis=0)
    if degree == 1 and space.data.simplex:
        lattice = lattice.mean(axis=0, keepdims=True)
    undeformed = space.geometry_table(lattice)
    theta = deformation.amplitudes(deformation.domain.middle)
    slopes = deformation.element.element.tabulate(1, lattice)[1:, :, :, 0]
    step, d = max(_POINTS_AT_ONCE // len(lattice), 1), space.data.dimension
    for cells in (slice(first, first + step) for first in range(0, len(space.cells), step)):
        corners, modes = space.corners[cells], deformation.modes[:, cells]
        plain = np.einsum("rqn,cni->cqir", undeformed[1:], corners - corners[:, :1])
        moved = np.einsum("rqn,kcni->cqkir", slopes, modes - modes[:, :, :1], optimize=True)
        moved = moved.reshape(-1, len(modes), d, d)
        yield _Points(
            (undeformed[0] @ corners).reshape(-1, d),
            moved,
            orientation * _quality(plain.reshape(-1, d, d))[0],
            np.abs(_quality(np.einsum("pkij,k->pij", moved, theta))[1]),
        )


def _quality(matrices: Array) -> tuple[Array, Array]:
    """det A / (|A| |cof A|), and det A."""
    cofactors = np.ones(matrices.shape)
    if matrices.shape[-1] == 2:
        cofactors = matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    elif matrices.shape[-1] == 3:
        cofactors = np.cross(np.roll(matrices, -1, axis=-2), np.roll(matrices, -2, axis=-2))
    volumes = (matrices[..., 0, :] * cofactors[..., 0, :]).sum(axis=-1)
    sizes = np.linalg.norm(matrices, axis=(-2, -1)) * np.linalg.norm(cofactors, axis=(-2, -1))
    return volumes / np.where(sizes > 0, sizes, 1), volumes
