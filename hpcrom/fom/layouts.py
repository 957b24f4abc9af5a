"""Describes the nodes and cells of each field, so that a stored state can be used without DOLFINx.

Files hold the degrees of freedom in the *stored order*, which does not depend on the partition of
the mesh. It has one field after another, and within a field one node after another, with the
components side by side. So a value at position i of a field that starts at `start` belongs to the
node (i - start) // n, where the field has n components.
"""

from dataclasses import replace

import numpy as np

from hpcrom.fom.shape.deformation import Deformation
from hpcrom.fom.space import Space
from hpcrom.parallel.slices import Permutation
from hpcrom.rom.file import Layout


def layouts(space: Space, deformation: Deformation | None = None) -> list[Layout]:
    """Return a `Layout` for each field, in the stored order. Every MPI rank must call this.

    A layout has the field's element, the coordinates of its nodes, (nodes, dimension), and the node
    numbers of each cell, (cells, nodes per cell). Cells are in the order of the input mesh. Both
    arrays are divided evenly among the ranks, and `Permutation.to_slice` sends each row to the rank
    that is to hold it. A layout counts 0 `components` for a scalar. It also says whether the field
    is a `constraint`, with no time derivative, and its `position` in the problem's own order.

    A deformation moves a node X to sum_k theta_k(mu) x_k(X). If there is one that moves the mesh,
    the layout also has the coefficients theta_k, and the modes x_k at the nodes, (nodes,
    modes * dimension).
    """
    stored = space.ordering.positions
    with_ghosts = space.ghosted(stored.astype(float)).astype(np.int64)
    by_cells = Permutation(space.comm, space.cells)
    result = []
    for name, field in space.fields.items():
        # A node's number follows from the stored position of its first component.
        start = space.spans[name].start
        firsts = space.component(field, 0)
        by_nodes = Permutation(space.comm, (stored[firsts] - start) // field.components)
        nodes = (with_ghosts[field.dofs[:, :, 0]] - start) // field.components
        layout = Layout(
            name=name,
            components=field.components if field.vector else 0,
            constraint=field.constraint,
            cell=space.data.cell,
            degree=field.element.degree,
            points=by_nodes.to_slice(space.points[firsts]).values,
            cells=by_cells.to_slice(nodes).values,
            reference=np.array(field.element.points),
            position=list(space.elements).index(name),
        )
        if deformation is not None and deformation.moves:
            modes = by_nodes.to_slice(np.hstack(list(deformation.points[:, firsts]))).values
            layout = replace(layout, coefficients=deformation.coefficients, modes=modes)
        result.append(layout)
    return result
