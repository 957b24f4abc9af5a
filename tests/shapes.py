"""Small problems on meshes that move, as the settings of a study."""

from pathlib import Path

from mpi4py import MPI

import numpy as np

from hpcrom.fom.problem import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.newton import newton
from hpcrom.study.loader import study_from

SOURCE = """
import basix.ufl
from ufl import *

def spaces(cell, dimension, order):
    return {{"{field}": basix.ufl.element("Lagrange", cell, order)}}

def terms(state, test, mesh, parameters):
    u, v, x, dx = state["{field}"], test["{field}"], mesh.x, mesh.dx
    diffusion = inner(grad(u), grad(v))
    return [(1, {form})]
"""


def grid(cell, *axes):
    """With (low, high, cells) along each axis."""
    named = zip("xyz", axes, strict=False)
    return {"cell": cell} | {name: {"edges": [a, b], "cells": n} for name, (a, b, n) in named}


def scalar(folder, form, field="u"):
    """The section [equations] for this form."""
    path = Path(folder, f"equations{MPI.COMM_WORLD.rank}.py")
    path.write_text(SOURCE.format(form=form, field=field))
    return {"file": str(path)}


def build(comm=MPI.COMM_SELF, **settings):
    return build_problem(study_from({"parameters": {"a": [0.5, 2]}} | settings, Path()), comm)


def steady(problem, *mu, method="lu"):
    system, mu = FullOrderSystem(problem, method=method), np.array(mu, float)
    return newton(system, system.rest(mu), mu, 1e-12)


def outputs(problem, *mu, method="lu"):
    return problem.measure(steady(problem, *mu, method=method), np.array(mu, float))


def channel(**changes):
    """A flow through [0, 2] x [0, 1], whose inflow fits a channel of height a."""
    return {
        "mesh": grid("triangle", (0, 2, 4), (0, 1, 4)),
        "fluid": {"viscosity": 0.1},
        "boundary": {
            "left": {"velocity": ["4 * y * (a - y) / a**2", 0]},
            "right": {"traction": [0, 0]},
            "bottom": {"velocity": [0, 0]},
            "top": {"velocity": [0, 0]},
        },
        "outputs": {
            "probe": {"probe": "velocity.x", "at": [1, 0.25]},
            "pressure": {"probe": "pressure", "at": [0, 0.5]},
            "norm": {"norm": "velocity"},
            "flux": {"flux": "right"},
            "drag": {"force": "top", "component": "x"},
            "mean": {"mean": "pressure", "over": "top"},
            "moment": {"integral": "y * velocity.x.dy"},
        },
    } | changes


def mapped(settings, *formulas):
    return settings | {"mesh": settings["mesh"] | {"map": list(formulas)}}


def displaced(settings, **displacements):
    boundaries = {
        name: own | ({"displacement": displacements[name]} if name in displacements else {})
        for name, own in settings["boundary"].items()
    }
    return settings | {"boundary": boundaries}
