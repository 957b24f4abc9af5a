"""The Navier-Stokes equations, with Brinkman's drag in porous materials."""

import basix.ufl
from ufl import div, dot, grad, inner

constraints = ["pressure"]


def spaces(cell, dimension, order):
    return {
        "velocity": basix.ufl.element("Lagrange", cell, order, shape=(dimension,)),
        "pressure": basix.ufl.element("Lagrange", cell, order - 1),
    }


def terms(state, test, mesh):
    u, p = state["velocity"], state["pressure"]
    v, q = test["velocity"], test["pressure"]
    return [
        ("1 / Re", inner(grad(u), grad(v)) * mesh.dx),
        (1, (dot(grad(u) * u, v) - p * div(v) - q * div(u)) * mesh.dx),
        (1, mesh.material("drag") * dot(u, v) * mesh.dx),
    ]
