"""The terms of Navier-Stokes against DOLFINx's assembly, and derivatives against differences."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ranks import on_ranks

from hpcrom.equations.build import build_problem
from hpcrom.fom.forms import tabulation, tensors
from hpcrom.fom.forms.jit import compile_form
from hpcrom.fom.forms.terms import multiply
from hpcrom.mesh.files.loading import load_mesh
from hpcrom.parallel.groups import allreduce
from hpcrom.study.loader import study_from

CELLS = [
    ("triangle", 2, 1),
    ("triangle", 2, 2),
    ("quadrilateral", 2, 1),
    ("tetrahedron", 2, 1),
    ("hexahedron", 2, 1),
]
SPECTRAL = [("quadrilateral", 4, 1), ("triangle", 4, 2)]


@cache
def distorted(cell, order, degree):
    """A problem on cells that are neither alike nor affine, and curved if `degree` is 2."""
    axes = "xyz" if cell.endswith("hedron") else "xy"
    settings = {
        "mesh": {"cell": cell} | {axis: {"edges": [0, 1], "cells": 5 - len(axes)} for axis in axes},
        "elements": {"order": order},
        "parameters": {"Re": [1, 100]},
        "fluid": {"viscosity": "1 / Re"},
        "boundary": {
            "left": {"velocity": ["Re * y", *[0] * (len(axes) - 1)]},
            "rest": {"where": 1, "natural": True},
        },
    }
    study = study_from(settings, Path())
    mesh = load_mesh(study)
    points, cells = mesh.points, mesh.cells
    if degree == 2:
        sides = np.sort(cells[:, basix.topology(basix.CellType[cell])[1]], axis=-1)
        edges, place = np.unique(sides.reshape(-1, 2), axis=0, return_inverse=True)
        cells = np.hstack([cells, len(points) + place.reshape(len(cells), -1)])
        points = np.vstack([points, points[edges].mean(axis=1)])
    points = points + 0.06 * np.sin(4 * np.roll(points, 1, axis=1) + 3 * points)
    return build_problem(
        study, MPI.COMM_WORLD, replace(mesh, points=points, cells=cells, degree=degree)
    )


def random_states(space, count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, space.size))[:, space.ordering.positions]


def assert_close(actual, expected, tolerance=1e-12):
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


def assembled(space, form):
    """The vector of a linear form, by DOLFINx."""
    values = space.zeros()
    fem.assemble_vector(values, compile_form(form, space.comm))
    return space.accumulate(values)


def check_projection(*mesh):
    model = distorted(*mesh).model
    space, term = model.space, model.quadratic[0][1]
    tests, modes = random_states(space, 2), random_states(space, 3, seed=1)
    tensor = term.project(tests, modes)
    loads = np.array([[term(a, b) for b in modes] for a in modes])
    assert_close(tensor, allreduce(space.comm, np.einsum("in,jkn->ijk", tests, loads)))
    # Far more points than the model takes, so this also shows that its rule is exact.
    a, b = (ufl.split(space.function(state))[0] for state in (modes[0], modes[2]))
    v, _ = ufl.TestFunctions(space.functions)
    form = ufl.dot(ufl.dot(a, ufl.nabla_grad(b)), v) * ufl.dx(degree=3 * mesh[1] + 4)
    integral = allreduce(space.comm, tests[1] @ assembled(space, form))
    assert tensor[1, 0, 2] == pytest.approx(integral, rel=1e-11)
    return tensor


@pytest.mark.parametrize("mesh", CELLS + SPECTRAL, ids=str)
def test_the_projection_matches_the_vectors_and_the_integral(mesh):
    check_projection(*mesh)


@pytest.mark.parametrize("few_nodes", [0, 99], ids=["by points", "by nodes"])
@pytest.mark.parametrize("mesh", [*CELLS, SPECTRAL[1]], ids=str)
def test_both_projections_agree_in_patches_and_blocks_of_any_size(mesh, few_nodes, monkeypatch):
    whole = check_projection(*mesh)
    monkeypatch.setattr(tensors, "_FEW_NODES", few_nodes)
    for name in ("_IN_CACHE", "_LEAST_ROWS", "_LEAST_POINTS"):
        monkeypatch.setattr(tensors, name, 5)
    monkeypatch.setattr(tabulation, "_POINTS_PER_PATCH", 70)
    distorted.cache_clear()  # A term keeps its patches.
    assert_close(check_projection(*mesh), whole)
    distorted.cache_clear()


def check_spectral(cell, order, degree):
    model = distorted(cell, order, degree).model
    space = model.space
    (a,) = random_states(space, 1)
    (u, p), (v, q) = ufl.split(space.function(a)), ufl.TestFunctions(space.functions)
    forms = [
        ufl.dot(u, v) + p * q,
        ufl.inner(ufl.grad(u), ufl.grad(v)),
        -p * ufl.div(v) - q * ufl.div(u),
    ]
    for matrix, form in zip([model.mass, *dict(model.linear).values()], forms, strict=True):
        expected = assembled(space, form * ufl.dx(degree=2 * order + 2 * degree - 2))
        assert_close(multiply(matrix, a), expected)


@pytest.mark.parametrize("mesh", SPECTRAL, ids=str)
def test_matrices_of_high_order_match_generated_kernels(mesh):
    check_spectral(*mesh)


def check_derivatives(*mesh):
    problem = distorted(*mesh)
    model, matrix = problem.model, problem.model.space.matrix(full=True)
    u, a, b = random_states(model.space, 3)
    mu = np.array([7.0])

    def slope(state):  # Central differences of any width are exact on a quadratic.
        return (model.derivative(state + a, mu) - model.derivative(state - a, mu)) / 2

    model.assemble(matrix, u, mu)
    assert_close(multiply(matrix, a), slope(u))
    assert_close(model.derivative(u, mu, [a]), slope(u))
    assert_close(model.derivative(u, mu, [a, b]), slope(u + b) - slope(u))
    model.assemble(matrix, u, mu, 3.0)
    inertia = multiply(model.mass, a) * model.free * model.space.mask("velocity")
    assert_close(multiply(matrix, a), slope(u) + 3 * inertia)


@pytest.mark.parametrize("mesh", [CELLS[0], CELLS[3], *SPECTRAL], ids=str)
def test_derivatives_match_differences(mesh):
    check_derivatives(*mesh)


def check_all():
    for mesh in SPECTRAL:
        check_spectral(*mesh)
    for mesh in (CELLS[0], *SPECTRAL):
        check_derivatives(*mesh)
    return [check_projection(*mesh) for mesh in CELLS + SPECTRAL]


def test_two_ranks_give_the_same_terms():
    for tensor, mesh in zip(on_ranks(2, check_all), CELLS + SPECTRAL, strict=True):
        assert_close(tensor, check_projection(*mesh))


@pytest.mark.parametrize("mesh", CELLS + SPECTRAL)
def test_convection_at_many_instants_is_that_at_each(mesh):
    model = distorted(*mesh).model
    ((_, term),) = model.quadratic
    states, directions = np.random.default_rng(0).normal(size=(2, 3, model.space.owned))
    expected = np.array([term(u, w) + term(w, u) for u, w in zip(states, directions, strict=True)])
    assert term.jacobian_actions(states, directions) == pytest.approx(expected, abs=1e-11)


def test_a_viscosity_that_is_a_number_still_weighs_the_force():
    """The number is folded into the matrix, but a reduced output needs it as a coefficient."""
    settings = {
        "mesh": {axis: {"edges": [0, 1], "cells": 2} for axis in "xy"},
        "parameters": {"U": [1, 2]},
        "fluid": {"viscosity": 0.1},
        "boundary": {
            "left": {"velocity": ["U * y", 0]},
            "top": {"velocity": ["U", 0]},
            "bottom": {"velocity": [0, 0]},
            "right": {"natural": True},
        },
        "outputs": {"drag": {"force": "bottom", "component": "x"}},
    }
    problem = build_problem(study_from(settings, Path()), MPI.COMM_SELF)
    assert {factor for factor, _ in problem.outputs["drag"].linear} <= {*problem.model.coefficients}
    mu = np.array([2.0])
    couette = problem.interpolate({"velocity": ["U * y", 0]}, mu)
    assert problem.measure(couette, mu)["drag"] == pytest.approx(0.2, rel=1e-12)
