"""Small problems on meshes that move, as the settings of a study."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from meshing import dfg_cylinder

from hpcrom.equations.build import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import load_study, study_from

EXAMPLES = Path(__file__).parents[1] / "examples"
CYLINDERS = [
    {"radius": radius, "height": height}
    for radius, height in ((0.04, 0.17), (0.055, 0.21), (0.065, 0.24))
]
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


def remeshed_cylinder(folder, radius, height):
    """The outputs of examples/cylinder/shape.toml, on a fixed mesh of this shape."""
    dfg_cylinder(path := Path(folder, "remeshed.msh"), 0.6, radius, height)
    probes = f"at = [{0.2 - radius}, {height}], minus = [{0.2 + radius}, {height}]"
    overrides = [f"mesh.file='{path}'", "boundary.cylinder={ velocity = [0, 0] }"]
    overrides.append(f"outputs.pressure_drop={{ probe = 'pressure', {probes} }}")
    problem = build_problem(load_study(EXAMPLES / "cylinder/shape.toml", overrides), MPI.COMM_SELF)
    assert not problem.model.moves
    return outputs(problem, radius, height)
