"""Describes where the stored values of each field sit, for use without DOLFINx."""

import numpy as np

from hpcrom.fom.space import Space
from hpcrom.rom.file import Layout


def layouts(space: Space) -> list[Layout]:
    """Collective. On rank 0, the layout of each field in stored order; elsewhere nothing."""
    data, result = space.data, []
    positions = space.ghosted(space.ordering.owned.astype(float)).astype(np.int64)
    for name, field in space.fields.items():
        nodes = (positions[field.dofs[:, :, 0]] - space.spans[name].start) // field.components
        parts = space.comm.gather((space.cells, nodes))
        if parts is None:
            continue
        cells = np.empty((len(data.cells), nodes.shape[1]), dtype=np.int64)
        for original, rows in parts:
            cells[original] = rows
        reference = np.array(field.element.points)
        points = np.empty((cells.max() + 1, data.dimension))
        points[cells] = space.geometry_table(reference)[0] @ data.points[data.cells]
        kind = field.components * field.vector, field.constraint, data.cell, field.element.degree
        result.append(Layout(name, *kind, points, cells, reference))
    return result
