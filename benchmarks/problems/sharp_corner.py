"""-lap u + a (exp(b u) - 1) / b = 100 sin(2 pi x) sin(2 pi y)."""

import basix.ufl
from ufl import exp, grad, inner, pi, sin


def spaces(cell, dimension, order):
    return {"u": basix.ufl.element("Lagrange", cell, order)}


def terms(state, test, mesh, parameters):
    u, v = state["u"], test["u"]
    a, b = parameters["a"], parameters["b"]
    reaction = a / b * (exp(b * u) - 1)
    source = 100 * sin(2 * pi * mesh.x[0]) * sin(2 * pi * mesh.x[1])
    return [(1, (inner(grad(u), grad(v)) + (reaction - source) * v) * mesh.dx)]
