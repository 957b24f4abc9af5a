"""du/dt = r u - (1 + lap)^2 u - u^3, with m = (1 + lap) u as a second field."""

import basix.ufl
from ufl import grad, inner

constraints = ["m"]


def spaces(cell, dimension, order):
    return dict.fromkeys("um", basix.ufl.element("Lagrange", cell, order))


def terms(state, test, mesh):
    u, m, v, q = state["u"], state["m"], test["u"], test["m"]
    return [
        (1, ((m + u**3) * v - inner(grad(m), grad(v))) * mesh.dx),
        ("-r", u * v * mesh.dx),
        (1, ((m - u) * q + inner(grad(u), grad(q))) * mesh.dx),
    ]
