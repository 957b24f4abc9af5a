"""Gives each cell to one material of the study."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hpcrom.errors import KeyedError
from hpcrom.mesh.cells import MeshData, bounding_box
from hpcrom.parallel.groups import allreduce
from hpcrom.study.schema import Material
from hpcrom.symbolic.expressions import COORDINATES, Expression

NO_MATERIAL = -1


def with_materials(mesh: MeshData, materials: Mapping[str, Material]) -> MeshData:
    """Collective. Return the mesh with a material for every cell.

    Physical groups have taken their cells already. Each rule, in order, takes those of the others
    whose centres obey it. A material with no cell, or a cell with no material, is an error.
    """
    if not materials:
        return mesh
    if mesh.materials is None:
        labels = np.full(len(mesh.cells), NO_MATERIAL)
    else:
        labels = mesh.materials.copy()
    centres = mesh.corners().mean(axis=1)
    for index, (name, material) in enumerate(materials.items()):
        if material.where is not None:
            obeying = Expression.parse(material.where).holds(centres, slack=0.0)
            labels[obeying & (labels == NO_MATERIAL)] = index
        if not allreduce(mesh.comm, np.count_nonzero(labels == index)):
            cause = "it holds no cell"
            if material.where is None and mesh.materials is None:
                cause += '; on a grid it needs a rule, such as where = "x < 1"'
            raise KeyedError(("materials", name), cause)

    left = labels == NO_MATERIAL
    count = allreduce(mesh.comm, np.count_nonzero(left))
    if count:
        box = zip(COORDINATES, *bounding_box(mesh.comm, centres[left]), strict=False)
        place = ", ".join(f"{axis} {low:.6g} to {high:.6g}" for axis, low, high in box)
        cause = f'{count} cells have no material, at {place}; one with where = "1" takes the rest'
        raise KeyedError(("materials",), cause)
    return replace(mesh, materials=labels)
