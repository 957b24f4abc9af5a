"""Describes where the stored values of each field sit, for use without DOLFINx."""

from dataclasses import replace

import numpy as np

from hpcrom.fom.shape.deformation import Deformation
from hpcrom.fom.space import Space
from hpcrom.parallel.slices import Permutation
from hpcrom.rom.file import Layout


def layouts(space: Space, deformation: Deformation | None = None) -> list[Layout]:
    """Collective. Of each field in stored order, with this rank's slices of points and cells."""
    stored, by_cells, result = space.ordering.positions, Permutation(space.comm, space.cells), []
    positions = space.ghosted(stored.astype(float)).astype(np.int64)
    for name, field in space.fields.items():
        start, firsts = space.spans[name].start, space.component(field, 0)
        nodes = (positions[field.dofs[:, :, 0]] - start) // field.components
        by_nodes = Permutation(space.comm, (stored[firsts] - start) // field.components)
        arrays = by_nodes.to_slice(space.points[firsts]).values, by_cells.to_slice(nodes).values
        kind = field.components * field.vector, field.constraint, space.data.cell
        reference = np.array(field.element.points)
        layout = Layout(name, *kind, field.element.degree, *arrays, reference)
        if deformation is not None:
            modes = by_nodes.to_slice(np.hstack(list(deformation.points[:, firsts]))).values
            layout = replace(layout, coefficients=deformation.coefficients, modes=modes)
        result.append(layout)
    return result
