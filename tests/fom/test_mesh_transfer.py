"""Interpolation between two meshes is exact for polynomials that both can hold."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from meshing import box, dfg_cylinder, tag, write_gmsh
from ranks import on_ranks

from hpcrom.equations.build import build_problem
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.mesh_transfer import interpolation_matrix
from hpcrom.study.loader import study_from

CELLS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def space_of(mesh, dimension, order=2, **boundaries):
    rest = {"velocity": [0] * dimension}
    given = {
        "parameters": {"a": [1, 2]},
        "mesh": mesh,
        "elements": {"order": order},
        "fluid": {"viscosity": "a"},
        "boundary": dict.fromkeys(boundaries, rest) | {"others": {"where": 1} | rest},
    }
    return build_problem(study_from(given, Path()), MPI.COMM_WORLD).model.space


def polynomial(space, degree=2):
    """Another one in each component, and a linear one in the pressure."""
    numbers = space.component_numbers
    linear = (space.points * np.sin(1 + numbers[:, None] + np.arange(space.data.dimension))).sum(1)
    return np.where(space.mask("pressure"), linear, (1 + linear) ** degree)


def largest_error(source, target, state_on):
    found = multiply(interpolation_matrix(source, target), state_on(source))
    return MPI.COMM_WORLD.allreduce(np.abs(found - state_on(target)).max(), MPI.MAX)


def errors_on_grids():
    errors = []
    for cell, dimension in CELLS.items():

        def grid(cells, grading, cell=cell, dimension=dimension):
            axis = {"edges": [2, 5], "cells": cells, "grading": grading}
            return {"cell": cell} | dict.fromkeys("xyz"[:dimension], axis)

        first = space_of(grid(2, 3), dimension, order=3)
        second = space_of(grid(3, 0.2), dimension)
        errors += [largest_error(*pair, polynomial) for pair in ((first, second), (second, first))]
    return errors


def test_polynomials_pass_between_grids_of_any_cell_and_order():
    assert max(errors_on_grids()) < 1e-11


def test_the_ranks_of_the_two_meshes_may_hold_other_parts():
    assert max(on_ranks(3, errors_on_grids)) < 1e-11


def test_a_node_outside_a_curved_mesh_takes_the_nearest_cell(tmp_path):
    dfg_cylinder(tmp_path / "small.msh", refine=0.4, radius=0.048)
    dfg_cylinder(tmp_path / "large.msh", refine=0.3)
    source, target = (
        space_of({"file": str(tmp_path / f"{name}.msh")}, 2) for name in ("large", "small")
    )
    assert 1e-6 < largest_error(source, target, lambda space: polynomial(space, 1)) < 4e-3


def test_each_side_of_a_thin_wall_keeps_its_values(tmp_path):
    spaces = []
    for cells in (2, 3):
        mesh = tag(box("triangle", (0, 2, 2 * cells), (0, 1, cells)), wall=lambda x, y: x == 1)
        write_gmsh(tmp_path / "mesh.msh", mesh)
        spaces.append(space_of({"file": str(tmp_path / "mesh.msh")}, 2, wall=True))

    def jump(space):
        state = space.zeros()
        on_right = space.corners.mean(axis=1)[:, 0] > 1
        for field in space.fields.values():
            state[field.dofs[on_right]] = 1
        return state

    assert largest_error(*spaces, jump) == pytest.approx(0, abs=1e-12)
