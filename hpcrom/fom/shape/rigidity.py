"""What a deformation must leave as it is: the conditions that are the same for all parameters.

Those are the axis of a body of revolution, the normals of a wall with slip, and the pairs of
periodic points. All is collective.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from hpcrom.errors import InputError
from hpcrom.fom.forms.tabulation import patches
from hpcrom.fom.shape.deformation import Deformation
from hpcrom.mesh.cells import bounding_box
from hpcrom.mesh.facets import describe_box
from hpcrom.mesh.periodic import Pairing
from hpcrom.parallel.groups import largest
from hpcrom.study.checks import KeyedError
from hpcrom.study.domain import Array, Indices

_ROUNDING = 1e-6
"""Of the deformed mesh's extent, or of a unit normal: more than single precision leaves."""


def check_rigid_parts(
    deformation: Deformation, pairings: list[Pairing], slip_walls: Mapping[str, int]
) -> None:
    """`slip_walls` has the number of each such boundary, by name."""
    space, domain = deformation.space, deformation.domain
    seams = [list(_seam(deformation, pairing)) for pairing in pairings]
    for mu in deformation.design.representative:
        moved, where = deformation.space_at(mu), domain.describe(mu)
        low, high = bounding_box(space.comm, moved.corners.reshape(-1, space.data.dimension))
        slack = _ROUNDING * (high - low).max()
        if space.axisymmetric:
            radii = [
                patch.positions[:, :, 1].ravel() for patch in patches(moved, 2, ~space.off_axis())
            ]
            if low[1] < -slack:
                raise InputError(f"y is the radius, but the mesh reaches y = {low[1]:g} at {where}")
            if largest(space.comm, np.concatenate([[], *radii])) > slack:
                raise InputError(f"it moves points off the axis at {where}; mesh them at y > 0")
        for pairing, (sides, images) in zip(pairings, seams, strict=True):
            theta = deformation.amplitudes(mu)
            shifts = np.tensordot(theta, images - sides @ pairing.rotation.T, 1)
            if np.ptp(shifts, axis=0).max() > slack:
                box = describe_box(space.data, space.data.vertices_of(pairing.sides))
                raise InputError(
                    f"at {where}, the periodic boundary at {box} is no longer a copy of its "
                    "partner; they may move apart, but must keep their angle, and bend alike"
                )
        for name, index in slip_walls.items():
            wall, middle = space.marks == index, deformation.space_at(domain.middle)
            pairs = zip(patches(moved, 2, wall), patches(middle, 2, wall), strict=True)
            turns = [(a.normals - b.normals).ravel() for a, b in pairs]
            if largest(space.comm, np.concatenate([[], *turns])) > _ROUNDING:
                raise KeyedError(
                    ("boundary", name, "slip"),
                    f"a wall with slip may shift and stretch, but this one turns at {where}",
                )


def _seam(deformation: Deformation, pairing: Pairing) -> Iterator[Array]:
    """The modes at the nodes of its sides, and at their images: each (modes, nodes, d)."""
    (before, sides), (after, images) = (
        _on_sides(deformation, part) for part in (pairing.sides, pairing.images)
    )
    nearest = pairing.partners(before, after)
    images = np.take_along_axis(images, nearest[:, None, :, None], axis=2)
    for modes in (sides, images):
        yield modes.swapaxes(0, 1).reshape(len(deformation.modes), -1, before.shape[2])


def _on_sides(deformation: Deformation, sides: Indices) -> tuple[Array, Array]:
    """On these sides of the skin: the points (sides, nodes, d), and (sides, modes, nodes, d)."""
    space, element = deformation.space, deformation.element.element
    closures = np.array(element.entity_closure_dofs[space.data.dimension - 1])
    chosen = np.isin(np.arange(len(space.data.opposite)), sides).reshape(-1, len(closures))
    cells, facets = np.nonzero(space.on_own_cells(chosen))
    points = space.geometry_table(element.points)[0][closures[facets]] @ space.corners[cells]
    modes = deformation.modes[:, cells[:, None], closures[facets]].swapaxes(0, 1)
    mine = space.cells[cells] * len(closures) + facets, points, modes
    numbers, points, modes = (np.concatenate(space.comm.allgather(part)) for part in mine)
    order = np.argsort(numbers)
    order = order[np.searchsorted(numbers[order], space.data.whole_sides(sides))]
    return points[order], modes[order]
