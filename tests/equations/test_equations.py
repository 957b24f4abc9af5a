from mpi4py import MPI

import numpy as np
import pytest
from ranks import on_ranks
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import LinearOperator, eigs, splu

from hpcrom.equations.build import build_problem
from hpcrom.errors import InputError
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.solvers.nonlinear.pseudo_transient import pseudo_transient
from hpcrom.study.loader import load_study, study_from

FILE = """
import basix.ufl
from ufl import *

{head}

def spaces(cell, dimension, order):
    scalar = basix.ufl.element("Lagrange", cell, order)
    return {spaces}

def terms(state, test, mesh):
    u, v, p, q = state["u"], test["u"], state.get("p"), test.get("p")
    x, y = mesh.x
    dx, ds = mesh.dx, mesh.ds
    return {terms}
"""
DIFFUSION = "(1, inner(grad(u), grad(v)) * dx)"
CONSTRAINED = {"head": "constraints = ['p']", "spaces": "{'p': scalar, 'u': scalar}"}


def user_problem(folder, terms=f"[{DIFFUSION}]", head="", spaces="{'u': scalar}", **settings):
    if MPI.COMM_WORLD.rank == 0:
        (folder / "own.py").write_text(FILE.format(head=head, spaces=spaces, terms=terms))
    MPI.COMM_WORLD.Barrier()
    axis = {"edges": [0, 1], "cells": 3}
    defaults = {
        "mesh": {"cell": "quadrilateral", "x": axis, "y": axis},
        "parameters": {"mu": [1, 5]},
        "equations": {"file": "own.py"},
        "boundary": {
            "left": {"u": 1},
            "right": {"natural": True},
            "rest": {"where": 1, "natural": True},
        },
    }
    return build_problem(study_from(defaults | settings, folder), MPI.COMM_WORLD)


def onset(problem):
    """The least mu, and its mode, at which the Jacobian A + mu B of rest is singular."""
    model, matrix, parts = problem.model, problem.model.space.matrix(full=True), []
    for mu in (0.0, 1.0):
        model.assemble(matrix, np.zeros(model.space.owned), np.array([mu]))
        parts.append(csc_matrix(matrix.getValuesCSR()[::-1], shape=matrix.size).T)
    lu, slope = splu(parts[0].tocsc()), parts[0] - parts[1]
    operator = LinearOperator(matrix.size, lambda vector: lu.solve(slope @ vector))
    values, vectors = eigs(operator, 1, v0=FullOrderSystem(problem).unknowns.random(0))
    return 1 / values[0].real, vectors[:, 0].real


def test_the_logistic_branch_crosses_zero_at_two_pi_squared():
    problem = build_problem(load_study("logistic"), MPI.COMM_SELF)
    assert onset(problem)[0] == pytest.approx(2 * np.pi**2, rel=3e-4)
    for excess in (0.1, -0.1):
        point = np.array([2 * np.pi**2 + excess])
        guess = problem.interpolate({"u": [f"{excess} * sin(pi * x) * sin(pi * y)"]}, point)
        state = newton(FullOrderSystem(problem), guess, point, 1e-10)
        # The amplitude equation: a = excess * integral(mode^2) / integral(mode^3).
        expected = excess * 9 * np.pi**2 / 64
        assert problem.measure(state, point)["centre"] == pytest.approx(expected, rel=3e-3)


def test_convection_sets_in_at_the_known_rayleigh_number_as_two_mirrored_rolls():
    problem = build_problem(load_study("boussinesq"), MPI.COMM_SELF)
    system, (critical, mode), point = FullOrderSystem(problem), onset(problem), np.array([5000.0])
    assert critical == pytest.approx(2585.02, rel=3e-4)
    mode *= 12 / problem.measure(mode, point)["ux"]
    first, second = (
        problem.measure(pseudo_transient(system, sign * mode, point, 1e-10), point)
        for sign in (1, -1)
    )
    assert first["ux"] > 5 and first["temperature"] > 0  # Warm fluid rises on the left.
    assert second == pytest.approx(
        {"norm": first["norm"]} | {k: -first[k] for k in ("ux", "temperature")}
    )


def solve_manufactured(folder):
    """u = 1 + x^2 and p = 2 u, with varying coefficients and a nonlinear boundary term."""
    terms = f"""[
        {DIFFUSION},
        (1, (p - 2 * u) * q * dx + 2 * v * dx),
        ("mu", (exp(x) * (u**2 - (1 + x**2)**2) + sin(9 * y) * cos(x) * (u - 1 - x**2)) * v * dx),
        (0.5, (u**2 - 8) * v * ds("right")),
    ]"""
    problem = user_problem(folder, terms, **CONSTRAINED)
    model, point = problem.model, np.array([3.0])
    state = newton(FullOrderSystem(problem), np.ones(model.space.owned), point, 1e-12)
    exact = problem.interpolate({"u": ["1 + x**2"], "p": ["2 + 2 * x**2"]}, point)
    assert list(model.space.fields) == ["u", "p"]
    return model.comm.allreduce(np.abs(state - exact).max(), MPI.MAX)


def test_a_manufactured_solution_is_met_exactly(tmp_path):
    assert solve_manufactured(tmp_path) < 1e-11


def test_a_single_vector_field(tmp_path):
    spaces = "{'u': basix.ufl.element('Lagrange', cell, order, shape=(dimension,))}"
    values = ["mu * x * y", "x - y"]
    problem = user_problem(tmp_path, spaces=spaces, boundary={"all": {"where": 1, "u": values}})
    point = np.array([2.0])
    exact = problem.interpolate({"u": values}, point)
    assert newton(FullOrderSystem(problem), 0 * exact, point, 1e-12) == pytest.approx(exact)


def test_each_field_is_zero_where_a_boundary_that_holds_it_so_meets_another(tmp_path):
    terms = f"[{DIFFUSION}, (1, p * q * dx)]"
    boundary = {"top": {"u": 1}, "rest": {"where": 1, "u": 0, "p": 1}}
    model = user_problem(tmp_path, terms, spaces=CONSTRAINED["spaces"], boundary=boundary).model
    assert model.boundary[0] @ model.space.mask("u") == 5  # Of the top's 7 nodes.


def test_a_term_may_be_any_function_of_the_state(tmp_path):
    term = "('mu', (u**3 + exp(u) + 1 / u + abs(u) + min_value(u, 50)) * v * dx)"
    model = user_problem(tmp_path, f"[{DIFFUSION}, {term}]").model
    reaction = model.reaction(np.full(model.space.owned, -2.0), np.array([3.0]))
    assert reaction.sum() == pytest.approx(3 * (-8 + np.exp(-2) - 0.5 + 2 - 2), rel=1e-12)


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("(1, mu * u * v * dx)", r'line 15: .*fourth argument of terms, as parameters\["mu"\]'),
        ("(1, Constant(u.ufl_operands[0].ufl_function_space().ufl_domain()) * v * dx)", "constant"),
        ("('x', u * v * dx)", "unknown name 'x'"),
        ("(x, u * v * dx)", "a number, or an expression"),
        ("('1 / (mu - 1)', u * v * dx)", "no finite value"),
        ("u * v * dx", "write it as"),
        ("(1, u * dx)", "must hold the test function"),
        ("(1, (u + v) * dx)", "linear in the test function"),
        ("(1, avg(u) * avg(v) * dS)", "cells and boundaries only"),
        ("(1, u * v * ds('lid'))", "unknown boundary 'lid'"),
    ],
)
def test_an_unsupported_term_is_refused(tmp_path, term, reason):
    with pytest.raises(InputError, match=f"equations.file: own.py.*{reason}"):
        user_problem(tmp_path, f"[{DIFFUSION}, {term}]")


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("(1, u * v * dx)", True),
        ("(1, u**2 * q * dx)", False),
        ("(1, u * p * v * dx)", False),
        ("('mu', p * v * dx)", False),
        ("('mu', u * q * dx)", False),
    ],
)
def test_a_basis_holds_a_constraint_that_is_nonlinear_or_has_parameters(tmp_path, term, plain):
    terms = f"[{DIFFUSION}, (1, (p * v + u * q) * dx), {term}]"
    model = user_problem(tmp_path, terms, **CONSTRAINED).model
    assert model.multipliers == (("p",) if plain else ())
    assert model.needs_adjoints != plain


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"head": "def broken(:"}, "SyntaxError.*line 5"),
        ({"head": "import no_such_module"}, "line 5: ModuleNotFoundError"),
        ({"head": "raise SystemExit(0)"}, "line 5: SystemExit"),
        ({"terms": "[]\ndel spaces"}, "must define a function spaces"),
        ({"terms": "[]\ndel terms"}, "must define a function terms"),
        ({"terms": "None"}, "terms must return a list"),
        ({"terms": "[]"}, "no term holds the state"),
        ({"spaces": "scalar"}, "spaces must return a dictionary"),
        ({"spaces": "{'where': scalar}"}, "cannot be the name"),
        ({"spaces": "{'u': basix.ufl.element('DG', cell, 1)}"}, "continuous Lagrange"),
        ({"spaces": "{'u': basix.ufl.element('P', 'triangle', 1)}"}, "the mesh's cell"),
        ({"spaces": "{'u': basix.ufl.element('P', cell, 1, shape=(5,))}"}, "a vector of 2"),
        ({"head": "constraints = ['w']"}, "unknown field 'w'"),
        ({"head": "constraints = 'u'"}, "a field that is no constraint"),
        ({"equations": {"file": "other.py"}}, "no such file"),
    ],
)
def test_an_unusable_file_is_refused(tmp_path, changes, reason):
    with pytest.raises(InputError, match=f"equations.file: .*{reason}"):
        user_problem(tmp_path, **changes)


def test_a_constraint_takes_no_boundary_values(tmp_path):
    with pytest.raises(InputError, match=r"boundary\.all\.p: p takes no boundary values"):
        user_problem(tmp_path, boundary={"all": {"where": 1, "p": 0}}, **CONSTRAINED)


def refuse_then_solve(folder):
    for term in ("(u + v) * dx", "avg(u) * avg(v) * dS"):
        with pytest.raises(InputError, match="term 1"):
            user_problem(folder, f"[(1, {term})]")
        MPI.COMM_WORLD.Barrier()
    return solve_manufactured(folder)


def test_two_ranks_refuse_and_solve_together(tmp_path):
    assert on_ranks(2, refuse_then_solve, tmp_path, timeout=90) < 1e-11
