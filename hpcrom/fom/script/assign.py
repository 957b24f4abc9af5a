"""Fills a user's DOLFINx function with the fields of an answer.

Values are matched by where they sit, so the function's mesh may have any partition and numbering.
Each rank reads the whole answer and fills its own values and ghosts, with no communication.
"""

from collections.abc import Sequence

import dolfinx
import numpy as np
from scipy.spatial import KDTree

from hpcrom.errors import InputError, unknown
from hpcrom.fom.script.fields import Scalar, as_functions, groups_of
from hpcrom.rom.answers import Solution, reduced_state
from hpcrom.rom.file import Layout
from hpcrom.study.domain import Array, Indices

_SAME_NODE = 1e-6
"""Of a cell's size. Two nodes that are no further apart are the same."""
_ROUND_OFF = 1e-13
"""Of the coordinates, for a mesh far from the origin."""


def assign(
    function: dolfinx.fem.Function | Sequence[dolfinx.fem.Function],
    answer: Solution,
    *,
    field: str | None = None,
    phase: float | None = None,
) -> None:
    """Fill a function, or a list of them, with an answer of `Model.solve`.

    The function must have the mesh and the elements of the model's state. With `field` it takes
    that field alone. For an orbit it takes the state at a `phase`, or else the mean.
    """
    functions = as_functions(function, "the function")
    if not isinstance(answer, Solution):
        raise InputError(f"assign takes one answer of Model.solve, not a {type(answer).__name__}")
    scalars = [scalar for group in groups_of(functions) for scalar in group]
    layouts = _chosen(list(reduced_state(answer)[0].layouts.values()), field, len(scalars))
    fields = answer.fields(phase)
    mesh = functions[0].function_space.mesh

    # All are matched before any is written, so that an error leaves the function as it was.
    filled = []
    for layout in layouts:
        columns = fields[layout.name].reshape(len(layout.points), -1).T
        own, scalars = scalars[: len(columns)], scalars[len(columns) :]
        nodes = _matching_nodes(mesh, own, layout)
        filled += [(scalar, values[nodes]) for scalar, values in zip(own, columns, strict=True)]
    for scalar, values in filled:
        functions[scalar.function].x.array[scalar.dofs] = values


def _chosen(layouts: list[Layout], field: str | None, count: int) -> list[Layout]:
    """The fields for a function with `count` scalar components, in the problem's own order."""
    names = [layout.name for layout in layouts]
    if field is not None and field not in names:
        raise unknown("field", field, names)
    chosen = [layout for layout in layouts if field in (None, layout.name)]
    components = sum(max(layout.components, 1) for layout in chosen)
    if components != count:
        cause = f"the function has {count} component(s), but"
        if field is not None:
            raise InputError(f"{cause} {field} has {components}")
        raise InputError(
            f"{cause} the state has {components}; for one field alone, give field= with one of: "
            f"{', '.join(names)}"
        )
    return sorted(chosen, key=lambda layout: layout.position)


def _matching_nodes(mesh: dolfinx.mesh.Mesh, scalars: list[Scalar], layout: Layout) -> Indices:
    """(cells, nodes): for each node of the components of one field, its number in the layout.

    Cells are matched by their centres, and then the nodes within each. So the two nodes at one
    place on a thin wall are told apart.
    """
    for scalar in scalars:
        if scalar.element.degree != layout.degree:
            raise InputError(
                f"the function has the degree {scalar.element.degree} where the model's field "
                f"{layout.name} has {layout.degree}; assign to that degree, and then interpolate"
            )
    differs = InputError(f"the function's mesh is not that of the model's field {layout.name}")
    if (mesh.topology.cell_name(), mesh.geometry.dim) != (layout.cell, layout.points.shape[1]):
        raise differs
    own = _node_coordinates(mesh, scalars[0])
    stored = layout.points[layout.cells]
    _, cells = KDTree(stored.mean(axis=1)).query(own.mean(axis=1))
    stored = stored[cells]
    tolerances = _SAME_NODE * np.ptp(own, axis=1).max(axis=1)
    tolerances += _ROUND_OFF * np.abs(layout.points).max()

    nodes = np.empty(own.shape[:2], np.int64)
    for node in range(own.shape[1]):
        distances = np.linalg.norm(stored - own[:, node, None], axis=2)
        if (distances.min(axis=1) > tolerances).any():
            raise differs
        nodes[:, node] = layout.cells[cells, distances.argmin(axis=1)]
    return nodes


def _node_coordinates(mesh: dolfinx.mesh.Mesh, scalar: Scalar) -> Array:
    """(cells, nodes, dimension): where the values of a component sit, in ghost cells too."""
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
    basis = geometry.tabulate(0, scalar.element.basix_element.points)[0, :, :, 0]
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim]
    return np.asarray(basis @ corners)
