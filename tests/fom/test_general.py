"""Equations beyond the quadratic and affine: general terms, materials, factors and integrals."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshing import box, curved, write_gmsh
from ranks import on_ranks
from scipy.optimize import brentq

from hpcrom.equations.build import build_problem
from hpcrom.errors import ConvergenceError, InputError
from hpcrom.fom.forms.builder import general_terms
from hpcrom.fom.forms.jit import compile_form
from hpcrom.fom.forms.terms import multiply
from hpcrom.solvers.eigen.growth_rates import growth_rates
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.solvers.nonlinear.pseudo_transient import pseudo_transient
from hpcrom.study.loader import study_from

SOURCE = """
import basix.ufl
from ufl import *

def spaces(cell, dimension, order):
    return dict.fromkeys({fields!r}, basix.ufl.element("Lagrange", cell, order))

def terms(state, test, mesh, parameters):
    u, v, a, x, dx = state["u"], test["u"], parameters["a"], mesh.x, mesh.dx
    w, z, diffusion = state.get("w"), test.get("w"), inner(grad(u), grad(v))
    return [(1, {form})]
"""
HEAT, BRATU = "diffusion * dx", "(diffusion - a * exp(u) * v) * dx"
LAYERS = "mesh.material('k') * diffusion * dx"
EXCHANGE = "(diffusion + inner(grad(w), grad(z)) + (a * u - w) * (v - z)) * dx"
LINE = {"x": {"edges": [0, 1], "cells": 32}}
COLD, CLOSED = {"ends": {"where": 1, "u": 0}}, {"ends": {"where": 1, "natural": True}}
RING = {"left": {"periodic": "right"}}
HALVES = {"near": {"where": "x < 0.5", "k": 1}, "far": {"where": 1, "k": 3}}


def build(folder, form, fields="u", equations=(), comm=MPI.COMM_SELF, **settings):
    path = folder / f"equations{comm.rank}.py"
    path.write_text(SOURCE.format(fields=fields, form=form))
    given = {"parameters": {"a": [0.5, 4]}, "mesh": LINE, "boundary": COLD}
    given["equations"] = {"file": str(path), **dict(equations)}
    return build_problem(study_from(given | settings, Path()), comm)


def steady(problem, value, method="lu"):
    system, mu = FullOrderSystem(problem, method=method), np.array([value])
    return newton(system, system.rest(mu), mu, 1e-12)


def outputs(problem, value, method="lu"):
    return problem.measure(steady(problem, value, method), np.array([value]))


def error(problem, value, method="lu", **exact):
    state = steady(problem, value, method)
    return np.abs(problem.interpolate(exact, np.array([value]), state) - state).max()


def rates(problem, value, count):
    system, mu, state = FullOrderSystem(problem), np.array([value]), steady(problem, value)
    system.solver.factorize(state, mu)
    return [mode.rate for mode in growth_rates(system, state, mu, count, wide=True).modes]


def bent_square(folder):
    mesh = curved(box("triangle", (0, 1, 2), (0, 1, 2)))
    mesh.points[:] += 0.1 * np.sin(3 * mesh.points[:, ::-1]) + 0.5
    write_gmsh(folder / "bent.msh", mesh)
    return {"file": str(folder / "bent.msh")}


@pytest.mark.slow
def test_a_general_term_and_its_derivatives_are_those_of_ffcx(tmp_path):
    """On curved cells, with a second derivative in the cells and a normal on the boundary."""
    problem = build(tmp_path, HEAT, mesh=bent_square(tmp_path))
    space, mu = problem.model.space, np.array([1.3])
    symbols, x = problem.model.symbols, ufl.SpatialCoordinate(space.mesh)
    u, v, normal = symbols.state[0], symbols.test[0], ufl.FacetNormal(space.mesh)

    def form(a):
        flux = ufl.grad(u) / ufl.sqrt(1 + a * ufl.inner(ufl.grad(u), ufl.grad(u)))
        source = ufl.exp(a * u * x[0]) * ufl.sin(0.1 * u.dx(0, 1))
        inside = (ufl.inner(flux, ufl.grad(v)) + source * v) * ufl.dx(degree=4)
        return inside + ufl.tanh(a * u) * u.dx(0) * normal[1] * v * ufl.ds(degree=4)

    def assembled(form):
        return fem.assemble_vector(compile_form(form, space.comm)).array

    terms, a = general_terms(symbols, form(symbols.parameters["a"])), ufl.variable(1.3)
    state, *directions = 0.2 * np.random.default_rng(0).standard_normal((4, space.owned))
    symbols.state.x.array[:] = state
    expected = form(a)
    for order in range(4):
        found = sum(term(state, mu, directions[:order]) for term in terms)
        assert found == pytest.approx(assembled(expected), rel=1e-11, abs=1e-13)
        if order <= 1:
            found = sum(term(state, mu, directions[:order], np.ones(1)) for term in terms)
            slope = assembled(ufl.diff(expected, a))
            assert found == pytest.approx(slope, rel=1e-11, abs=1e-13)
        if order < 3:
            expected = ufl.derivative(expected, symbols.state, space.function(directions[order]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lu", "single-lu"])
def test_the_solver_inverts_the_derivative_of_the_residual(tmp_path, method):
    """With exact, general and conserved terms, and dependent values."""
    conserved = {"total": {"mean": "u", "value": "a**2"}}
    form = "(diffusion + (sin(a * u) + a * u**2) * v.dx(0)) * dx"
    problem = build(tmp_path, form, boundary=RING, conserved=conserved)
    system, mu, step = FullOrderSystem(problem, method=method), np.array([1.3]), 1e-5
    state, v, w = np.random.default_rng(0).standard_normal((3, problem.model.space.owned))

    def difference(function, direction=0.0, dmu=0.0):
        ahead, behind = (function(state + h * direction, mu + h * dmu) for h in (step, -step))
        return pytest.approx((ahead - behind) / (2 * step), rel=1e-6, abs=1e-6)

    def action(state, mu):
        return system.jacobian_action(state, mu, v)

    assert action(state, mu) == difference(system.residual, v)
    assert system.second_derivative(state, mu, v, w) == difference(action, w)
    assert system.parameter_derivative(state, mu, np.ones(1)) == difference(system.residual, dmu=1)
    assert system.mixed_derivative(state, mu, np.ones(1), v) == difference(action, dmu=1)
    system.solver.factorize(state, mu, 2.0)
    load = action(state, mu) + 2 * system.mass_action(mu, v)
    assert system.solver.solve(load) == pytest.approx(v, abs=1e-7)
    assert system.solver.solve(w, transpose=True) @ load == pytest.approx(w @ v, rel=1e-7)


def test_bratus_problem_has_its_exact_solution_and_integrals(tmp_path):
    wanted = {
        "middle": {"probe": "u", "at": [0.5]},
        "heat": {"integral": "a * exp(u)"},
        "loss": {"integral": "-u.dx * normal.x", "over": "ends"},
        "slope": {"mean": "abs(u.dx)", "over": "ends", "scale": "a"},
    }
    theta = brentq(lambda theta: theta - 2 * np.cosh(theta / 4), 0, 4)
    middle, slope = 2 * np.log(np.cosh(theta / 4)), theta * np.tanh(theta / 4)
    found = outputs(build(tmp_path, BRATU, outputs=wanted), 2.0)
    assert [found["middle"], found["heat"]] == pytest.approx([middle, 2 * slope], rel=1e-7)
    assert [found["loss"], found["slope"]] == pytest.approx([2 * slope] * 2, rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_newtons_method_fails_quietly_past_the_fold(tmp_path):
    """About one in ten of these iterations runs up exp(u), where all steps are short."""
    system = FullOrderSystem(build(tmp_path, BRATU))
    for mu in np.geomspace([3.52], [50.0], 20):
        with pytest.raises(ConvergenceError):
            newton(system, system.rest(mu), mu, 1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("source", ["a", "a * (1 - u**3)", "a * sqrt(1 - u)", "a + abs(u)**1.5"])
@pytest.mark.parametrize("guess", ["0", "0.5 * sin(pi * x)"])
def test_pseudo_transient_steps_need_no_quadratic_term(tmp_path, source, guess):
    problem, mu = build(tmp_path, f"(diffusion - ({source}) * v) * dx"), np.array([2.0])
    start = problem.interpolate({"u": [guess]}, mu)
    state = pseudo_transient(FullOrderSystem(problem), start, mu, 1e-11)
    assert state == pytest.approx(steady(problem, 2.0), abs=1e-10)


@pytest.mark.slow
def test_materials_by_rule_conduct_in_series(tmp_path):
    problem = build(
        tmp_path,
        LAYERS,
        materials=HALVES | {"far": {"where": 1, "k": "a"}},
        boundary={"left": {"u": 0}, "right": {"u": 1}},
        outputs={"far": {"mean": "u", "over": "far"}, "flux": {"integral": "k * u.dx"}},
    )
    assert outputs(problem, 3.0) == pytest.approx({"far": 0.875, "flux": 1.5}, rel=1e-12)


def layered_ring(folder, comm=None):
    """A tube of two materials, which are physical groups."""
    problem = build(
        folder,
        "(mesh.material('k') * (1 + u**2) * diffusion) * dx",
        comm=comm or MPI.COMM_WORLD,
        mesh={"file": str(folder / "tube.msh"), "axisymmetric": True},
        materials={"core": {"k": 1}, "shell": {"k": "a"}},
        boundary=RING | {"bottom": {"u": 0}, "top": {"u": 1}},
        outputs={
            "flow": {"integral": "k * (1 + u**2) * u.dy / y"},
            "core": {"integral": 1, "over": "core"},
        },
    )
    return outputs(problem, 3.0)


@pytest.mark.slow
def test_materials_by_physical_group_conduct_in_series_on_any_ranks(tmp_path):
    mesh = box("triangle", (0, 1, 3), (1, 3, 16))
    inner = mesh.points[mesh.cells, 1].mean(axis=1) < 2
    write_gmsh(tmp_path / "tube.msh", mesh, {"shell": ~inner, "core": inner})
    # Kirchhoff's transform u + u^3 / 3 is linear in log(r) / k.
    flow = 2 * np.pi * (4 / 3) / (np.log(2) + np.log(1.5) / 3)
    found = layered_ring(tmp_path, MPI.COMM_SELF)
    assert found == pytest.approx({"flow": flow * np.log(3), "core": 3 * np.pi}, rel=1e-4)
    assert on_ranks(2, layered_ring, tmp_path) == pytest.approx(found, rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "value"), [(1, 1), (4, 4), ("2 * a", 6)])
def test_a_time_factor_divides_the_rates_and_leaves_the_state(tmp_path, factor, value):
    problem = build(tmp_path, "(diffusion - a * v) * dx", equations={"time_factor": {"u": factor}})
    assert error(problem, 3.0, u=["a * x * (1 - x) / 2"]) < 1e-12
    exact = -((np.pi * np.array([1, 2])) ** 2) / value
    assert rates(problem, 3.0, 2)[:2] == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
def test_a_time_factor_may_vary_by_material(tmp_path):
    """The mode is sin(q x) on the left, and a multiple of sin(sqrt(3) q (1 - x)) on the right."""
    problem = build(tmp_path, HEAT, equations={"time_factor": {"u": "a * k"}}, materials=HALVES)
    q = brentq(lambda q: 1 / np.tan(q / 2) + 3**0.5 / np.tan(3**0.5 * q / 2), 1, 3.5)
    assert rates(problem, 2.0, 4)[0] == pytest.approx(-(q**2) / 2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lu", "multigrid"])
def test_a_conserved_integral_makes_a_neumann_problem_regular(tmp_path, method):
    problem = build(
        tmp_path,
        "(diffusion - a * cos(pi * x[0] / 2) * v) * dx",
        mesh={"x": {"edges": [0, 2], "cells": 32}},
        boundary=CLOSED,
        conserved={"total": {"integral": "2 * u + 1", "value": "a"}},
    )
    assert error(problem, 3.0, method, u=["a * cos(pi * x / 2) * 4 / pi**2 + (a - 2) / 4"]) < 1e-6


@pytest.mark.slow
def test_a_conserved_sum_is_found_and_leaves_the_other_rates(tmp_path):
    guess = {"main": {"guess": {"u": "2 * x", "w": 3}, "start": 1}}
    problem = build(tmp_path, EXCHANGE, "uw", boundary=CLOSED, branches=guess)
    assert "conserve u + w; its mean is held at 4" in problem.warnings[0]
    assert error(problem, 3.0, u=[1], w=[3]) < 1e-12
    found = np.array(rates(problem, 3.0, 4))
    assert found.real.max() < 0
    for exact in (-4, -(np.pi**2), -4 - np.pi**2):
        assert np.abs(found - exact).min() < 1e-4


@pytest.mark.slow
def test_what_is_conserved_holds_the_time_factors(tmp_path):
    settings = {"equations": {"time_factor": {"u": "a"}}, "boundary": CLOSED}
    held = {"total": {"mean": "a * u + w", "value": 12}}
    problem = build(tmp_path, EXCHANGE, "uw", conserved=held, **settings)
    assert error(problem, 3.0, u=[2], w=[6]) < 6e-12  # Newton's tolerance, of the size 6.
    with pytest.raises(InputError, match=r"do not conserve u \+ w"):
        build(tmp_path, EXCHANGE, "uw", conserved={"n": {"mean": "u + w", "value": 1}}, **settings)


@pytest.mark.slow
def test_a_periodic_interval_has_double_rates(tmp_path):
    problem = build(tmp_path, "(diffusion + a * u * v) * dx", boundary=RING)
    found = rates(problem, 1.0, 3)
    assert found[:2] == pytest.approx([-1, -1 - 4 * np.pi**2], rel=1e-5)
    ones = np.ones(problem.model.space.owned)
    assert multiply(problem.model.inertia(np.ones(1)), ones).sum() == pytest.approx(1)


def held(integrand, **more):
    return {"boundary": CLOSED, "conserved": {"total": {"mean": integrand, "value": 1}}} | more


def timed(**factors):
    return {"equations": {"time_factor": factors}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "settings", "message"),
    [
        (HEAT, held("exp(u)"), "must be linear in the fields"),
        (HEAT, held("u", boundary=COLD), "a boundary or a constraint holds a part"),
        (HEAT, held("x * u"), r"do not conserve x \* u"),
        (BRATU, held("u"), "do not conserve u"),
        ("(diffusion - a * v) * dx", held("u"), "the sources do not balance"),
        (HEAT, timed(u="x - 0.5"), "must be positive"),
        (HEAT, timed(u="a + x"), "a function of the parameters times one of the place"),
        (HEAT, timed(u=0), "belongs in `constraints`"),
        (HEAT, timed(w=1), "unknown field 'w'"),
        (HEAT, {"materials": {"near": HALVES["near"]}}, "16 cells have no material"),
        (HEAT, {"materials": {"steel": {"k": 1}}}, "on a grid it needs a rule"),
        (HEAT, {"materials": HALVES | {"far": {"where": 1}}}, "lacks a value of k"),
        (LAYERS, {}, "unknown material property 'k'"),
        (HEAT, {"outputs": {"n": {"integral": "u.dy"}}}, "unknown name 'u.dy'"),
        (HEAT, {"outputs": {"n": {"integral": "normal.x"}}}, "unknown name 'normal.x'"),
        (HEAT, {"outputs": {"n": {"mean": "u", "over": "lid"}}}, "'lid'"),
        (HEAT, {"boundary": {"ends": {"where": 1, "slip": True}}}, "a field that is a vector"),
        ("u * v * dx(scheme='simpson')", {}, "no quadrature rule 'simpson'"),
        ("(diffusion + ln(x[0] - a) * v) * dx", {}, "not finite everywhere on the mesh, at a=0.5"),
    ],
)
def test_bad_input_is_explained(tmp_path, form, settings, message):
    with pytest.raises(InputError, match=message):
        build(tmp_path, form, **settings)
