"""Gives each cell to one material of the study."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hpcrom.mesh.cells import MeshData, bounding_box
from hpcrom.parallel.groups import allreduce
from hpcrom.study.checks import KeyedError
from hpcrom.study.schema import Material
from hpcrom.symbolic.expressions import COORDINATES, Expression

NONE = -1


def with_materials(mesh: MeshData, materials: Mapping[str, Material]) -> MeshData:
    """Collective. Physical groups have taken their cells. Each rule takes from what is left."""
    if not materials:
        return mesh
    labels = np.full(len(mesh.cells), NONE) if mesh.materials is None else mesh.materials.copy()
    centres = mesh.corners().mean(axis=1)
    for index, (name, material) in enumerate(materials.items()):
        if material.where is not None:
            labels[Expression.parse(material.where).holds(centres, 0.0) & (labels == NONE)] = index
        if not allreduce(mesh.comm, np.count_nonzero(labels == index)):
            grid = material.where is None and mesh.materials is None
            cure = '; on a grid it needs a rule, such as where = "x < 1"' * grid
            raise KeyedError(("materials", name), f"it holds no cell{cure}")
    if count := allreduce(mesh.comm, np.count_nonzero(labels == NONE)):
        box = zip(COORDINATES, *bounding_box(mesh.comm, centres[labels == NONE]), strict=False)
        place = ", ".join(f"{axis} {low:.6g} to {high:.6g}" for axis, low, high in box)
        cause = f'{count} cells have no material, at {place}; one with where = "1" takes the rest'
        raise KeyedError(("materials",), cause)
    return replace(mesh, materials=labels)
