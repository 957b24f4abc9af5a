"""A form means what UFL says, or is refused."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from meshing import box, curved, tag, write_gmsh
from ranks import on_ranks
from scipy import special

from hpcrom.equations.build import state_problem
from hpcrom.errors import InputError
from hpcrom.fom.forms.builder import split_terms
from hpcrom.fom.forms.terms import multiply
from hpcrom.mesh.files.loading import load_mesh
from hpcrom.study.loader import study_from

SOURCE = """
import basix.ufl
from ufl import *

def spaces(cell, dimension, order):
    return {{"u": basix.ufl.element("Lagrange", cell, order, shape={shape})}}

def terms(state, test, mesh, parameters):
    u, v, a = state["u"], test["u"], parameters["a"]
    x, n, cells = mesh.x, mesh.n, mesh.dx.ufl_domain()
    r = x[len(x) - 1]
    return [(1, {form})]
"""
UNIT = {"edges": [0, 1], "cells": 3}
LINE = {"x": {"edges": [0, 1], "cells": 4}}
TUBE = {"x": UNIT, "y": {"edges": [1, 2], "cells": 3}, "axisymmetric": True}
BULGE = {"x": {"edges": [0, 1], "cells": 8}, "y": UNIT, "map": ["x", "y * (1 + a * x * (1 - x))"]}
REST = {"rest": {"where": 1, "natural": True}}
TOP = {"top": {"natural": True}} | REST


def work(folder, form, mesh=LINE, boundary=REST, *, vector=False, comm=MPI.COMM_SELF, **settings):
    """F(u) . u at a = 1, where u is 1, or the position if it is a vector."""
    path = folder / f"equations{comm.rank}.py"
    path.write_text(SOURCE.format(form=form, shape="(dimension,)" if vector else None))
    given = {"parameters": {"a": [0.5, 1.5]}, "mesh": mesh, "boundary": boundary}
    given["equations"] = {"file": str(path), **settings.pop("equations", {})}
    study = study_from(given | settings, Path())

    problem = state_problem(study, load_mesh(study, comm))
    space = problem.symbols.space
    terms = split_terms(problem.symbols, problem.weak_form)

    u = np.ones(space.owned)
    if vector:
        u = space.points[np.arange(space.owned), space.component_numbers]
    at = {"a": 1.0}
    parts = [theta(at) * load for theta, load in terms.constant]
    parts += [theta(at) * multiply(matrix, u) for theta, matrix in terms.linear]
    parts += [theta(at) * quadratic(u, u) for theta, quadratic in terms.quadratic]
    parts += [term(u, np.ones(1)) for term in terms.general]
    return comm.allreduce(sum(parts) @ u)


def test_whole_numbers_are_real_numbers(tmp_path):
    k = "conditional(x[0] < 0.5, 2, 4)"
    form = f"(1 / {k} + {k}**-2 * u + u**2 / max_value({k}, 3) + sqrt({k})) * v * dx"
    exact = (1 / 2 + 1 / 4) + (1 / 4 + 1 / 16) + (1 / 3 + 1 / 4) + (2**0.5 + 2)
    assert work(tmp_path, form) == pytest.approx(exact / 2, rel=1e-13)


@pytest.mark.parametrize("start", [0, pytest.param(1e7, marks=pytest.mark.slow)])
def test_a_step_and_numbers_that_cancel_leave_only_round_off(tmp_path, start):
    """A step at a quadrature point, and numbers that cancel, also far from the origin."""
    step = f"conditional(x[0] - {start} < 0.3, 1e-30, 3e-30)"
    form = f"{step} * u * v * dx(degree=1) + 0.1 * (3 * v) * dx - 0.3 * v * dx"
    mesh = {"x": {"edges": [start, start + 0.6], "cells": 3}}
    assert work(tmp_path, form, mesh) == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(
    ("kind", "order"), [("J", 0.5), ("Y", -1.5), ("I", 0), ("K", 2), ("K", -0.25)]
)
def test_bessel_functions_have_any_order(tmp_path, kind, order):
    form = f"bessel_{kind}({order}, x[0] + 1) * (1 + a * u + u**2) * v * ds"
    function = getattr(special, f"{kind.lower()}v")
    exact = 3 * (function(order, 1) + function(order, 2))
    assert work(tmp_path, form) == pytest.approx(exact, rel=1e-13)


@pytest.mark.slow
def test_a_bessel_function_of_a_negative_whole_order(tmp_path):
    exact = -special.jv(1, 1) - special.jv(1, 2)
    assert work(tmp_path, "bessel_J(-1, x[0] + 1) * u * v * ds") == pytest.approx(exact, rel=1e-13)


@pytest.mark.slow
def test_a_negative_degree_leaves_the_rule_open(tmp_path):
    form = "(x[0]**4 * u + u**3) * v * dx(degree=-1)"
    assert work(tmp_path, form) == pytest.approx(1.2, rel=1e-13)


def grouped(folder):
    """Facets: 1 is the left side, 2 the top, 3 the line x = 1. Cells: 4 is x < 1, and 5 all."""
    mesh = replace(box("triangle", (0, 3, 3), (0, 2, 2)), facets={})
    tag(mesh, left=lambda x, y: x == 0, top=lambda x, y: y == 2, cut=lambda x, y: x == 1)
    near = mesh.points[mesh.cells, 0].mean(axis=1) < 1
    write_gmsh(folder / "mesh.msh", mesh, {"near": near, "whole": slice(None)})
    return {"file": str(folder / "mesh.msh"), "subdomain": "all"}


def on_groups(folder, mesh, comm=None):
    facets = "u * v * ds + 10 * v * ds(1)"
    facets += " + 100 * u**3 * v * mesh.ds((1, 2)) + 1000 * v * mesh.ds('top')"
    cells = "1e4 * u * v * dx(4) + 1e5 * x[0] * u**3 * v * mesh.dx((4, 5))"
    return work(folder, f"{facets} + {cells}", mesh, TOP, comm=comm or MPI.COMM_WORLD)


ON_GROUPS = 10 + 10 * 2 + 100 * 5 + 1000 * 3 + 1e4 * 2 + 1e5 * (1 + 9)


def test_numbered_measures_mean_the_groups_of_the_mesh_file(tmp_path):
    assert on_groups(tmp_path, grouped(tmp_path), MPI.COMM_SELF) == pytest.approx(ON_GROUPS, 1e-13)


@pytest.mark.slow
def test_numbered_measures_on_two_ranks(tmp_path):
    assert on_ranks(2, on_groups, tmp_path, grouped(tmp_path)) == pytest.approx(ON_GROUPS, 1e-13)


def test_numbered_measures_move_with_the_mesh(tmp_path):
    mesh = grouped(tmp_path) | {"map": ["2 * a * x", "y"]}
    form = "sqrt(2.5 - x[0])**2 * u * v * dx(4) + 100 * v * ds(2)"
    assert work(tmp_path, form, mesh) == pytest.approx(6 + 600, rel=1e-12)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("u * v * ds(3)", r"ds\(3\) means .* has only 1, 2\. .* one of: rest"),
        ("u * v * mesh.dx(2)", r"dx\(2\) means .* has only 4, 5\."),
        ("u * n[0] * v * dx", "the normal mesh.n exists only on facets"),
        ("u * v * dx(degree=2.5)", "must be a whole number"),
    ],
)
def test_measures_that_mean_nothing_are_refused(tmp_path, form, message):
    with pytest.raises(InputError, match=message):
        work(tmp_path, form, grouped(tmp_path))


def test_a_grid_has_no_numbered_groups(tmp_path):
    with pytest.raises(InputError, match="has no numbered groups"):
        work(tmp_path, "u * v * dx + v * ds(0)")


@pytest.mark.parametrize("normal", ["n", "FacetNormal(cells)"])
def test_the_curvature_of_a_moved_boundary_adds_up_to_its_turn(tmp_path, normal):
    form = f"div({normal}) * u * v * mesh.ds('top')"
    assert work(tmp_path, form, BULGE, TOP) == pytest.approx(np.pi / 2, rel=1e-9)


def test_straight_moved_facets_have_no_curvature_to_give(tmp_path):
    with pytest.raises(InputError, match="the moved facets are straight"):
        work(tmp_path, "div(n) * u * v * ds", BULGE, elements={"order": 1})


@pytest.mark.parametrize("quantity", ["FacetArea(cells)", "JacobianDeterminant(cells).dx(0)"])
def test_no_quantity_of_the_undeformed_mesh_stands_in_for_the_moved_one(tmp_path, quantity):
    with pytest.raises(InputError, match="on a mesh that moves, a term cannot hold"):
        work(tmp_path, f"(1 + {quantity}) * u * v * ds", BULGE)


def bulged(folder):
    """The mesh of BULGE at a = 1, in curved triangles."""
    mesh = curved(tag(box("triangle", (0, 1, 8), (0, 1, 2)), top=lambda x, y: y == 1))
    x, y = mesh.points.T
    points = np.column_stack([x, y * (1 + x * (1 - x))])
    write_gmsh(folder / "mesh.msh", replace(mesh, points=points))
    return {"file": str(folder / "mesh.msh")}


@pytest.mark.parametrize(("motion", "turn"), [(None, np.pi / 2), ("2 * a * y", 2 * np.arctan(2))])
def test_the_curvature_of_curved_cells(tmp_path, motion, turn):
    mesh = bulged(tmp_path) | ({"map": ["x", motion]} if motion else {})
    form = "(tr(grad(n)) + dot(grad(n) * n, x)) * u * v * mesh.ds('top', degree=12)"
    assert work(tmp_path, form, mesh, TOP) == pytest.approx(turn, rel=1e-9)


def test_the_sizes_of_curved_cells(tmp_path):
    mesh = bulged(tmp_path)
    assert work(tmp_path, "u * v / CellVolume(cells) * dx", mesh) == pytest.approx(32, rel=1e-12)
    assert work(tmp_path, "u * v / FacetArea(cells) * ds", mesh) == pytest.approx(20, rel=1e-7)
    # Of the two cells on the left side, one has its longest edge there, and one across it.
    form = "conditional(x[0] < 1e-9, CellDiameter(cells), 0) * u * v * ds"
    longest = work(tmp_path, form.replace("CellDiameter", "MaxCellEdgeLength"), mesh)
    assert work(tmp_path, form, mesh) == pytest.approx(longest, rel=1e-13)
    assert longest == pytest.approx((0.5 + np.hypot(1 / 8, (1 + 7 / 64) / 2)) / 2, rel=1e-12)


def test_the_volume_of_a_moved_cell_is_exact(tmp_path):
    form = "CellVolume(cells) * u * v * dx"
    mesh = {"x": {"edges": [0, 1], "cells": 1}, "y": UNIT, "map": BULGE["map"]}
    mesh["cell"] = "quadrilateral"
    assert work(tmp_path, form, mesh) == pytest.approx(3 * (7 / 18) ** 2, rel=1e-12)


VOLUME = 3 * np.pi
STRAIN = "inner(sym(grad(u)), sym(grad(v)))"
HOOP = "u[1] * v[1] / r**2"


@pytest.mark.parametrize(
    "integrand",
    [
        f"{STRAIN} + div(u) * div(v)",
        "inner(nabla_grad(u), nabla_grad(v)) + r * dot(u, v)",
        f"{STRAIN} + dot(u, v) / (1 + r)",
        "tr(grad(u)) * v[0]",
        "nabla_div(u) * v[0]",
        "u[i].dx(j) * v[i].dx(j)",
        "div(grad(u[0])) * v[0]",
        "div(u[0] * x) * v[0]",
        "inner(u[0] * Identity(2), grad(v))",
        "det(Identity(2) + grad(u)) * v[0]",
        f"{STRAIN} + {HOOP} + div(u) * div(v)",
        f"{STRAIN} + mesh.div(u) * mesh.div(v)",
        "inner(diff(tr((F := variable(grad(u))).T * F), F), grad(v))",
    ],
)
def test_missing_hoop_terms_are_refused(tmp_path, integrand):
    with pytest.raises(InputError, match=r"lack the hoop terms.*mesh\.grad"):
        work(tmp_path, f"({integrand}) * dx", TUBE, vector=True)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("(r * inner(grad(u), grad(v))) * dx", "lack the hoop terms"),
        ("derivative(inner(grad(u), grad(u)) * dx, u, v)", "lack the hoop terms"),
        ("div(n) * dot(u, v) * ds", "lack the hoop terms"),
        ("dot(curl(u[0]), v) * dx", "curl of a scalar"),
        ("inner(mesh.grad(u) + Identity(2), mesh.grad(v)) * dx", r"Identity\(3\)"),
        ("dot(mesh.div(outer(u, u)), v) * dx", "3 x 3 tensor"),
    ],
)
def test_other_forms_that_a_body_of_revolution_refuses(tmp_path, form, message):
    with pytest.raises(InputError, match=message):
        work(tmp_path, form, TUBE, vector=True)


@pytest.mark.parametrize(
    ("form", "exact"),
    [
        ("inner(mesh.grad(u) + Identity(3), mesh.grad(v)) * dx", 6 * VOLUME),
        (f"({STRAIN} + {HOOP}) * dx", 3 * VOLUME),
        (f"({STRAIN} + u[1] * v[1] / (abs(r) + 1e-14)**2) * dx", 3 * VOLUME),
        ("det(grad(u)) * u[1] / r * (div(v) + v[1] / r) * dx", 3 * VOLUME),
        ("(dot(grad(u) * u, v) + curl(u) * curl(v)) * dx", (1 / 3 + 5 / 2) * VOLUME),
        ("inner(grad(u[1]), grad(v[1])) * dx", VOLUME),
        ("mesh.div(mesh.grad(u[1]**2)) * v[0].dx(0) * dx", 4 * VOLUME),
        ("mesh.div(mesh.grad(r * u))[1] * v[0].dx(0) * dx", 3 * VOLUME),
        ("mesh.div(n) * dot(u, v) / dot(x, x) * mesh.ds('top')", 2 * np.pi),
    ],
)
def test_forms_that_are_right_on_a_body_of_revolution(tmp_path, form, exact):
    """The mesh moves, though not at a = 1."""
    mesh = TUBE | {"map": ["a * x", "y"]}
    assert work(tmp_path, form, mesh, TOP, vector=True) == pytest.approx(exact, rel=1e-9)


def test_a_form_that_holds_the_radius_is_not_weighted_again(tmp_path):
    form = f"r * ({STRAIN} + {HOOP}) * dx + div(r * u) * v[0].dx(0) * dx"
    mesh = TUBE | {"map": ["a * x", "y"]}
    found = work(tmp_path, form, mesh, TOP, vector=True, equations={"weighted": True})
    assert found == pytest.approx(6 * VOLUME, rel=1e-9)


@pytest.mark.slow
def test_the_curvature_of_a_fixed_cylinder(tmp_path):
    form = "(mesh.div(n) + div(n) + n[1] / r) * u * v * mesh.ds('top')"
    assert work(tmp_path, form, TUBE, TOP) == pytest.approx(4 * np.pi, rel=1e-12)
