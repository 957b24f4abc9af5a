"""A problem is the same to the last bit, whatever the process has built before."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl

from hpcrom.equations.build import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import study_from

EQUATIONS = """
import basix.ufl
from ufl import dot, exp, grad

def spaces(cell, dimension, order):
    return {"u": basix.ufl.element("Lagrange", cell, order)}

def terms(state, test, mesh, parameters):
    u, v = state["u"], test["u"]
    heat = exp(parameters["a"] * u) + exp(parameters["b"] * u)
    return [(1, (heat * dot(grad(u), grad(v)) - heat * v) * mesh.dx)]
"""


def count_constants_to(last):
    """UFL numbers its constants through the process, and sorts them by those numbers as text."""
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    while ufl.Constant(domain).count() < last:
        pass


def computed(study):
    """The programs of its integrands, and the bytes of a solution."""
    problem = build_problem(study, MPI.COMM_SELF)
    system, mu = FullOrderSystem(problem), np.array([0.3, 0.7])
    programs = [term.integrand.program.nodes for term in problem.model.general]
    return programs, newton(system, system.rest(mu), mu, 1e-12).tobytes()


def test_the_numbers_that_ufl_has_given_out_do_not_matter(tmp_path):
    (tmp_path / "equations.py").write_text(EQUATIONS)
    given = {
        "parameters": {"a": [0, 1], "b": [0, 1]},
        "mesh": {"x": {"edges": [0, 1], "cells": 16}},
        "equations": {"file": str(tmp_path / "equations.py")},
        "boundary": {"ends": {"where": 1, "u": 0}},
    }
    study = study_from(given, Path())
    first = computed(study)
    count_constants_to(9998)  # The next two are 9999 and 10000, which sort the other way round.
    assert computed(study) == first
