"""Describes where the stored values of each field sit, for use without DOLFINx."""

from dataclasses import replace

import numpy as np

from hpcrom.fom.shape.deformation import Deformation
from hpcrom.fom.space import Space
from hpcrom.parallel.slices import Permutation
from hpcrom.rom.file import Layout


def layouts(space: Space, deformation: Deformation | None = None) -> list[Layout]:
    """Collective. The layout of each field, in the stored order.

    Each holds this rank's even slice of the field's nodes, and of the cells with the numbers of
    their nodes. With a deformation that moves the mesh, it also holds that one's modes there.
    """
    stored = space.ordering.positions
    with_ghosts = space.ghosted(stored.astype(float)).astype(np.int64)
    by_cells = Permutation(space.comm, space.cells)
    result = []
    for name, field in space.fields.items():
        # A node is known by the value of its first component.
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
