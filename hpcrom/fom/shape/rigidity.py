"""Checks that a deformation keeps what the conditions take to be the same for all parameters.

Those are the axis of a body of revolution, the normals of a wall with slip, and the pairs of
periodic points. The deformation is x = sum_k theta_k(mu) x_k(X), with the *modes* x_k. It is
checked on the representative shapes of its design. All functions are collective.

A *shape* is the deformed mesh at one mu, and `deformation.amplitudes(mu)` gives its theta_k. The
*design* is a grid of parameter points. Its few *representative* points give the most extreme
shapes, and some between those. A *side* is a facet as one cell sees it. `space.data` is the *skin*,
the layer of cells along the boundary, which all ranks have. A `Pairing` takes its `sides` of the
skin to its `images` by a rigid motion. A *patch* is a group of facets with their quadrature points.
"""

from collections.abc import Mapping

import numpy as np

from hpcrom.errors import InputError, KeyedError
from hpcrom.fom.forms.tabulation import patches
from hpcrom.fom.shape.deformation import Deformation
from hpcrom.fom.space import Space
from hpcrom.mesh.cells import bounding_box
from hpcrom.mesh.facets import describe_box
from hpcrom.mesh.periodic import Pairing
from hpcrom.parallel.groups import largest
from hpcrom.study.domain import Array, Indices, Mask

_ROUNDING = 1e-6
"""Points may be off by this share of the deformed mesh's extent, and unit normals by this much. It
is more than a mesh file in single precision leaves."""
_RULE = 2
"""Facets are compared at the points of the quadrature rule of this degree."""


def check_rigid_parts(
    deformation: Deformation, pairings: list[Pairing], slip_walls: Mapping[str, int]
) -> None:
    """Raise an InputError if the axis moves, periodic boundaries differ, or a slip wall turns.

    On a body of revolution, no point may get a radius y < 0, and the facets on the axis must keep
    y = 0. The shift between periodic partners must be the same at all their nodes. The unit normals
    of a slip wall must be those at the middle of the parameter domain. `slip_walls` has the number
    of each boundary with slip, by its name.
    """
    space = deformation.space
    domain = deformation.domain
    middle = deformation.space_at(domain.middle)
    shifts_of_modes = [_periodic_shifts(deformation, pairing) for pairing in pairings]
    for mu in deformation.design.representative:
        moved = deformation.space_at(mu)
        where = domain.describe(mu)
        low, high = bounding_box(space.comm, moved.corners.reshape(-1, space.data.dimension))
        tolerance = _ROUNDING * (high - low).max()

        if space.axisymmetric:
            if low[1] < -tolerance:
                raise InputError(f"y is the radius, but the mesh reaches y = {low[1]:g} at {where}")
            if _largest_radius(moved, ~space.off_axis()) > tolerance:
                raise InputError(f"it moves points off the axis at {where}; mesh them at y > 0")

        for pairing, of_modes in zip(pairings, shifts_of_modes, strict=True):
            shifts = np.tensordot(deformation.amplitudes(mu), of_modes, 1)
            if np.ptp(shifts, axis=0).max() > tolerance:
                box = describe_box(space.data, space.data.vertices_of(pairing.sides))
                raise InputError(
                    f"at {where}, the periodic boundary at {box} is no longer a copy of its "
                    "partner; they may move apart, but must keep their angle, and bend alike"
                )

        for name, number in slip_walls.items():
            if _largest_turn(moved, middle, space.marks == number) > _ROUNDING:
                raise KeyedError(
                    ("boundary", name, "slip"),
                    f"a wall with slip may shift and stretch, but this one turns at {where}",
                )


def _largest_radius(space: Space, sides: Mask) -> float:
    """The largest |y| on these facets of the cells, (cells, facets)."""
    radii = [patch.positions[:, :, 1].ravel() for patch in patches(space, _RULE, sides)]
    return largest(space.comm, np.concatenate([np.zeros(0), *radii]))


def _largest_turn(first: Space, second: Space, sides: Mask) -> float:
    """The largest difference in a component of the unit normal on these facets, between shapes."""
    pairs = zip(patches(first, _RULE, sides), patches(second, _RULE, sides), strict=True)
    differences = [(one.normals - other.normals).ravel() for one, other in pairs]
    return largest(first.comm, np.concatenate([np.zeros(0), *differences]))


def _periodic_shifts(deformation: Deformation, pairing: Pairing) -> Array:
    """(modes, nodes, d): x_k(R X + t) - R x_k(X), at the nodes X of a periodic boundary.

    R X + t is the motion that pairs the undeformed boundaries. The deformed ones are copies of each
    other under the same rotation R if the sum of these, weighted by theta, is the same at all X.
    """
    source_points, at_sources = _modes_on_sides(deformation, pairing.sides)
    image_points, at_images = _modes_on_sides(deformation, pairing.images)
    partners = pairing.partners(source_points, image_points)
    at_images = np.take_along_axis(at_images, partners[:, None, :, None], axis=2)
    shifts = at_images - at_sources @ pairing.rotation.T
    return np.asarray(shifts.swapaxes(0, 1).reshape(len(deformation.modes), -1, shifts.shape[3]))


def _modes_on_sides(deformation: Deformation, sides: Indices) -> tuple[Array, Array]:
    """Return the nodes of the modes' element on these sides of the skin, and the modes there.

    A side's number is its cell times the facets per cell, plus its facet. Each rank evaluates the
    sides of its own cells. All ranks get all of them, in the order of `sides`.

    Returns:
        The undeformed points, (sides, nodes, d), and the modes there, (sides, modes, nodes, d).
    """
    space = deformation.space
    element = deformation.element.element
    facet_nodes = np.array(element.entity_closure_dofs[space.data.dimension - 1])
    chosen = np.isin(np.arange(len(space.data.opposite)), sides).reshape(-1, len(facet_nodes))
    cells, facets = np.nonzero(space.on_own_cells(chosen))
    nodes = facet_nodes[facets]

    def from_all_ranks(rows: np.ndarray) -> np.ndarray:
        return np.concatenate(space.comm.allgather(rows))

    numbers = from_all_ranks(space.cells[cells] * len(facet_nodes) + facets)
    points = from_all_ranks(space.geometry_table(element.points)[0][nodes] @ space.corners[cells])
    modes = from_all_ranks(deformation.modes[:, cells[:, None], nodes].swapaxes(0, 1))
    order = np.argsort(numbers)
    order = order[np.searchsorted(numbers[order], space.data.whole_sides(sides))]
    return points[order], modes[order]
