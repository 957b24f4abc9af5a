"""-div(k(T) grad T) = 0, with convection and radiation to surroundings at 300 K."""

import basix.ufl
from ufl import exp, grad, inner

STEFAN_BOLTZMANN = 5.67e-8
AMBIENT = 300.0


def spaces(cell, dimension, order):
    return {"T": basix.ufl.element("Lagrange", cell, order)}


def terms(state, test, mesh, parameters):
    t, v = state["T"], test["T"]
    relative = exp(parameters["slope"] * (t - AMBIENT) / 1000)
    return [
        ("k", relative * inner(grad(t), grad(v)) * mesh.dx),
        ("film", (t - AMBIENT) * v * mesh.ds("skin")),
        (STEFAN_BOLTZMANN, (t**4 - AMBIENT**4) * v * mesh.ds("skin")),
    ]
