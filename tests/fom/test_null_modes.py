"""Pressure levels and rigid motions are found and held, and what physics holds is left alone."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from meshing import box, curved, side_by_side, tag, write_gmsh
from ranks import on_ranks
from scipy.optimize import brentq
from scipy.spatial import ConvexHull
from scipy.special import jv, yv

from hpcrom.equations.build import build_problem
from hpcrom.errors import InputError
from hpcrom.mesh.cells import MeshData
from hpcrom.solvers.eigen.growth_rates import growth_rates
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import study_from

SOURCE = """
import basix.ufl
from ufl import *

constraints = {constraints!r}

def spaces(cell, dimension, order):
    vector = basix.ufl.element("Lagrange", cell, order, shape=(dimension,))
    scalar = basix.ufl.element("Lagrange", cell, 1)
    return {{name: vector if name == "u" else scalar for name in {fields!r}}}

def terms(state, test, mesh, parameters):
    u, v, s, t = state.get("u"), test.get("u"), state.get("s"), test.get("s")
    a, x, n, dx, ds = parameters["a"], mesh.x, mesh.n, mesh.dx, mesh.ds("walls")
    grad, div = mesh.grad, mesh.div
    return [{terms}]
"""
ELASTIC = "(1, 2 * inner(sym(grad(u)), grad(v)) * dx)"
STOKES = ELASTIC + ", (1, -(s * div(v) + t * div(u)) * dx)"
SLIP, FREE = {"walls": {"where": 1, "slip": True}}, {"walls": {"where": 1, "natural": True}}
SQUARE = {"x": {"edges": [1, 2], "cells": 3}, "y": {"edges": [3, 4], "cells": 3}}
MU = np.array([2.0])


def build(comm=MPI.COMM_SELF, **settings):
    return build_problem(study_from({"parameters": {"a": [1, 3]}} | settings, Path()), comm)


def equations(folder, terms, fields="u", constraints=()):
    path = folder / "equations.py"
    path.write_text(SOURCE.format(fields=fields, constraints=list(constraints), terms=terms))
    return {"file": str(path)}


def written(folder, mesh, **more):
    write_gmsh(folder / "mesh.msh", mesh)
    return {"file": str(folder / "mesh.msh"), **more}


def steady(problem, method="lu"):
    system = FullOrderSystem(problem, method=method)
    state = newton(system, system.rest(MU), MU, 1e-12)
    system.require_steady(state, MU)
    return state


def error(problem, method="lu", **exact):
    """The largest at this rank's nodes, in these fields."""
    state = steady(problem, method)
    return np.abs(problem.interpolate(exact, MU, state) - state).max()


def held(problem):
    return [term.name for term in problem.model.conserved]


def fused(points, mesh):
    """The mesh at these points, with one node wherever several coincide."""
    _, first, nodes = np.unique(points.round(9), axis=0, return_index=True, return_inverse=True)
    return MeshData(points[first], nodes.ravel()[mesh.cells], mesh.cell, mesh.degree)


def ring(centre=(0, 0), stretch=1.0, degree=1, cells=(3, 24)):
    """Between the radii 1 and 2, with facets of uneven lengths."""
    mesh = box("triangle", (1, 2, cells[0]), (0, 2 * np.pi, cells[1]))
    mesh = curved(mesh) if degree == 2 else mesh
    radii, angles = mesh.points.T
    angles = angles + 0.03 * np.sin(7 * angles + 1) + 0.1 * np.sin(angles)
    points = np.column_stack([stretch * radii * np.cos(angles), radii * np.sin(angles)])
    return fused(points + centre, mesh)


def ball(axes, cells=4):
    mesh = box("tetrahedron", *[(-1, 1, cells)] * 3)
    points = mesh.points + 0.04 * np.sin(5 * mesh.points[:, ::-1] + 1) * (1 - mesh.points**2)
    lengths = np.maximum(np.linalg.norm(points, axis=1), 1e-9)
    radii = np.abs(mesh.points).max(axis=1)
    return fused(points * (radii / lengths)[:, None] * axes + [3, 2, 1], mesh)


def shell(count=60):
    """Between the radii 1 and 1.5, in curved cells over a spiral of points."""
    heights, angles = np.linspace(-1, 1, 2 * count + 1)[1::2], 2.4 * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    inner = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    triangles = np.sort(ConvexHull(inner).simplices, axis=1)
    prisms = np.hstack([triangles, triangles + count])
    cells = prisms[:, [[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]]].reshape(-1, 4)
    mesh = curved(MeshData(np.vstack([inner, 1.5 * inner]), cells, "tetrahedron"))
    lengths = np.linalg.norm(mesh.points, axis=1, keepdims=True)
    mesh.points[:] *= np.round(4 * lengths + 0.2) / 4 / lengths
    return mesh


def fluid(**more):
    return {"fluid": {"viscosity": 1} | more, "boundary": SLIP}


def test_a_flow_between_polygons_does_not_spin_and_keeps_its_rates(tmp_path):
    x, y = "(x - 5)", "(y + 3)"
    force = [f"a * {arm} * ({x}**2 - {y}**2)" for arm in (x, y)]
    spin = {"spin": {"integral": f"{x} * velocity.y - {y} * velocity.x"}}
    mesh = written(tmp_path, ring((5, -3), cells=(3, 48)))
    problem = build(mesh=mesh, outputs=spin, **fluid(force=force))
    assert held(problem) == ["the rotation of velocity about (5, -3)"]
    assert abs(problem.measure(steady(problem), MU)["spin"]) < 1e-7

    # A swirl Z_1(k r) that keeps the angular momentum has no stress where Z_2(k r) = 0.
    k = brentq(lambda k: jv(2, k) * yv(2, 2 * k) - jv(2, 2 * k) * yv(2, k), 2, 4)
    system = FullOrderSystem(problem)
    system.solver.factorize(rest := system.rest(MU), MU)
    rates = np.array([mode.rate for mode in growth_rates(system, rest, MU, 12, wide=True).modes])
    assert rates.real.max() < -5
    assert np.abs(rates + k**2).min() < 0.02 * k**2


def test_a_study_can_set_the_spin(tmp_path):
    spin = {"spin": {"mean": "x * velocity.y - y * velocity.x", "value": "2.5 * a"}}
    problem = build(mesh=written(tmp_path, ring(cells=(2, 96))), conserved=spin, **fluid())
    assert not problem.warnings
    assert error(problem, velocity=["-a * y", "a * x"]) < 0.02  # Of speeds up to 4.


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_slight_ellipse_holds_the_rotation_itself(tmp_path, degree):
    assert not held(build(mesh=written(tmp_path, ring(stretch=1.001, degree=degree)), **fluid()))


def test_a_torque_is_refused_but_not_gravity(tmp_path):
    mesh = written(tmp_path, ring())
    with pytest.raises(InputError, match=r"no steady state.*the rotation of velocity about \(0, 0"):
        build(mesh=mesh, **fluid(force=["x - 0.05 * y", "y + 0.05 * x"]))
    problem = build(mesh=mesh, **fluid(force=["a", "-a"]))
    assert error(problem, velocity=[0, 0]) < 1e-9


def test_a_channel_with_slip_keeps_its_momentum():
    mesh = {"x": {"edges": [0, 1], "cells": 3}, "y": {"edges": [0, 1], "cells": 12}}
    walls = {"left": {"periodic": "right"}, "bottom": {"slip": True}, "top": {"slip": True}}
    settings = {"mesh": mesh, "boundary": walls}
    problem = build(fluid={"viscosity": 1, "force": ["pi**2 * cos(pi * y)", 0]}, **settings)
    assert error(problem, velocity=["cos(pi * y)", 0]) < 1e-3
    with pytest.raises(InputError, match=r"no steady state.*velocity\.x"):
        build(fluid={"viscosity": 1, "force": ["a", 0]}, **settings)


def two_tanks(folder):
    tanks = (box("triangle", (x, x + 1, 3), (0, height, 3)) for x, height in ((0, 1), (2, 2)))
    return written(folder, side_by_side(*tanks))


def hydrostatic_error(mesh, method):
    walls = {"walls": {"where": 1, "velocity": [0, 0]}}
    settings = {"fluid": {"viscosity": 1, "force": [0, "-a"]}, "boundary": walls}
    problem = build(MPI.COMM_WORLD, mesh=mesh, **settings)
    return error(problem, method, velocity=[0, 0], pressure=["a * (0.5 + 0.5 * (x > 1.5) - y)"])


@pytest.mark.parametrize("method", ["lu", "multigrid"])
def test_each_tank_has_a_pressure_of_mean_zero(tmp_path, method):
    assert hydrostatic_error(two_tanks(tmp_path), method) < 1e-9


@pytest.mark.slow
def test_the_tanks_are_found_on_two_ranks(tmp_path):
    assert np.max(on_ranks(2, hydrostatic_error, two_tanks(tmp_path), "lu")) < 1e-9


def test_only_the_sealed_chamber_gets_a_level(tmp_path):
    mesh = tag(box("triangle", (0, 2, 6), (0, 1, 3)), plate=lambda x, y: x == 1)
    walls = {name: {"velocity": [0, 0]} for name in ("left", "top", "bottom", "plate")}
    problem = build(
        mesh=written(tmp_path, mesh),
        fluid={"viscosity": 1, "force": ["a", 0]},
        boundary=walls | {"right": {"pressure": 7}},
        outputs={"left": {"probe": "pressure", "at": [0.25, 0.5]}}
        | {"right": {"probe": "pressure", "at": [1.5, 0.5]}},
    )
    assert problem.measure(steady(problem), MU) == pytest.approx({"left": -0.5, "right": 6})


@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True], ids=["fluid", "equations"])
def test_the_pressure_behind_a_curved_wall_of_revolution_has_mean_zero(tmp_path, own):
    mesh = curved(box("triangle", (1, 2, 3), (0, np.pi, 12)))
    radii, angles = mesh.points.T
    points = np.column_stack([radii * np.cos(angles), np.abs(radii * np.sin(angles))]).round(14)
    mesh = written(tmp_path, fused(points, mesh), axisymmetric=True)
    walls = {"walls": {"where": "y > 1e-9", "slip": True}}
    if own:
        terms = equations(tmp_path, STOKES + ", ('a', -v[0] * dx)", "us", "s")
        problem = build(mesh=mesh, equations=terms, boundary=walls)
    else:
        problem = build(mesh=mesh, fluid={"viscosity": 1, "force": ["a", 0]}, boundary=walls)
    assert not held(problem)
    assert error(problem, **{"s" if own else "pressure": ["a * x"]}) < 0.06


@pytest.mark.slow
def test_a_small_friction_is_no_null_mode(tmp_path):
    mesh, load = written(tmp_path, ring(degree=2)), ", ('a', (x[1] * v[0] - x[0] * v[1]) * dx)"
    terms = equations(tmp_path, f"{STOKES}, ('1e-9 * a', inner(u, v) * dx)", "us", "s")
    assert not held(build(mesh=mesh, equations=terms, boundary=SLIP))
    with pytest.raises(InputError, match=r"no steady state.*the rotation of u"):
        build(mesh=mesh, equations=equations(tmp_path, STOKES + load, "us", "s"), boundary=SLIP)


@pytest.mark.slow
@pytest.mark.parametrize("moves", [False, True], ids=["fixed", "moving"])
def test_a_free_elastic_body_stretches_about_its_middle(tmp_path, moves):
    terms = equations(tmp_path, ELASTIC + ", ('a', -n[0] * v[0] * ds)")
    mesh = SQUARE | {"map": ["a * x", "y"]} if moves else SQUARE
    problem = build(mesh=mesh, equations=terms, boundary=FREE)
    assert len(held(problem)) == 3
    assert error(problem, u=[f"a * (x - {3 if moves else 1.5}) / 2", 0]) < 1e-11


@pytest.mark.slow
def test_a_free_body_at_finite_strain_can_turn(tmp_path):
    stretch = "(Identity(2) + grad(u))"
    stress = f"{stretch} * ({stretch}.T * {stretch} - (1 + a) * Identity(2))"
    terms = equations(tmp_path, f"(1, inner({stress}, grad(v)) * dx)")
    problem = build(mesh=SQUARE, equations=terms, boundary=FREE)
    assert held(problem) == ["u.x", "u.y", "the rotation of u about (1.5, 3.5)"]
    system = FullOrderSystem(problem)
    state = problem.interpolate({"u": ["x - 1.5", "y - 3.5"]}, MU) * (3**0.5 - 1)
    assert newton(system, 1.1 * state + 0.1, MU, 1e-12) == pytest.approx(state, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axes", "count"), [((1, 1, 1), 3), ((1, 1, 1.01), 1), ((0.99, 1, 1.01), 0)]
)
def test_a_faceted_ellipsoid_turns_about_its_axes_of_symmetry(tmp_path, axes, count):
    settings = {"equations": equations(tmp_path, ELASTIC), "elements": {"order": 1}}
    problem = build(mesh=written(tmp_path, ball(axes)), boundary=SLIP, **settings)
    assert len(held(problem)) == count


@pytest.mark.slow
def test_a_shell_of_curved_cells_turns_about_three_axes(tmp_path):
    problem = build(
        mesh=written(tmp_path, shell()), equations=equations(tmp_path, ELASTIC), boundary=SLIP
    )
    assert len(held(problem)) == 3


@pytest.mark.slow
def test_a_body_without_inertia_is_held_too(tmp_path):
    heating = "(1, (s * t - s * div(v)) * dx), ('a', -t * dx)"
    terms = equations(tmp_path, f"{ELASTIC}, {heating}", "us", "u")
    problem = build(mesh=SQUARE, equations=terms, boundary=FREE)
    assert error(problem, u=["a * (x - 1.5) / 2", "a * (y - 3.5) / 2"]) < 1e-11


LINE = {"x": {"edges": [0, 1], "cells": 64}}
DIFFUSION = "(1, s.dx(0) * t.dx(0) * dx)"


def test_radiation_is_singular_only_at_rest(tmp_path):
    terms = equations(tmp_path, DIFFUSION + ", (1, (1e-12 * s**4 - a) * t * ds)", "s")
    assert not held(build(mesh=LINE, equations=terms, boundary=FREE))


@pytest.mark.slow
def test_a_level_that_no_integral_conserves_is_held(tmp_path):
    load = "(pi**2 * cos(pi * x[0]) - a * pi * sin(pi * x[0]))"
    terms = equations(tmp_path, f"{DIFFUSION}, (1, (a * s.dx(0) - {load}) * t * dx)", "s")
    assert error(build(mesh=LINE, equations=terms, boundary=FREE), s=["cos(pi * x)"]) < 1e-3
