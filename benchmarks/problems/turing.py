"""Two species that react and diffuse, and form Turing patterns."""

import basix.ufl


def spaces(cell, dimension, order):
    return dict.fromkeys("uv", basix.ufl.element("Lagrange", cell, order))


def terms(state, test, mesh):
    u, v = state["u"], state["v"]
    a, b = test["u"], test["v"]
    diffusion = 0.08 * u.dx(0) * a.dx(0) + v.dx(0) * b.dx(0)
    reaction = (u - v - u * v**2) * a + (3 * u - 1.5 * v + u * v**2) * b
    return [(1, (diffusion - reaction) * mesh.dx), ("C", u * v * (a - b) * mesh.dx)]
