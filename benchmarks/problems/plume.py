"""-lap c + w . grad c = a Gaussian source."""

import basix.ufl
from ufl import exp, grad, inner

WIDTH = 0.12


def spaces(cell, dimension, order):
    return {"c": basix.ufl.element("Lagrange", cell, order)}


def terms(state, test, mesh, parameters):
    c, v = state["c"], test["c"]
    squared_distance = (mesh.x[0] - parameters["place"]) ** 2 + (mesh.x[1] - 0.35) ** 2
    return [
        (1, inner(grad(c), grad(v)) * mesh.dx),
        ("speed * cos(angle)", c.dx(0) * v * mesh.dx),
        ("speed * sin(angle)", c.dx(1) * v * mesh.dx),
        (-1 / WIDTH**2, exp(-squared_distance / WIDTH**2) * v * mesh.dx),
    ]
