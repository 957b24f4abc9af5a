"""A population that dies out below the density a, and otherwise grows to 1."""

import basix.ufl
from ufl import grad, inner


def spaces(cell, dimension, order):
    return {"u": basix.ufl.element("Lagrange", cell, order)}


def terms(state, test, mesh, parameters):
    u, v = state["u"], test["u"]
    growth = u * (1 - u) * (u - parameters["a"])
    return [(1, (10 * inner(grad(u), grad(v)) - growth * v) * mesh.dx)]
