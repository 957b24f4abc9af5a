"""-div(k grad T) = 0."""

import basix.ufl
from ufl import grad, inner


def spaces(cell, dimension, order):
    return {"T": basix.ufl.element("Lagrange", cell, order)}


def terms(state, test, mesh):
    return [(1, mesh.material("k") * inner(grad(state["T"]), grad(test["T"])) * mesh.dx)]
