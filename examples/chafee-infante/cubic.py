"""-lap u = lambda u - u^3: Chafee and Infante's equation, or in the plane Allen and Cahn's."""

import basix.ufl
from ufl import grad, inner


def spaces(cell, dimension, order):
    return {"u": basix.ufl.element("Lagrange", cell, order)}


def terms(state, test, mesh):
    u, v = state["u"], test["u"]
    return [(1, (inner(grad(u), grad(v)) + u**3 * v) * mesh.dx), ("-lambda", u * v * mesh.dx)]
