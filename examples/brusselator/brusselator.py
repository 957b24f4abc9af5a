"""The Brusselator in a tube of some length, which is scaled to the unit interval."""

import basix.ufl
from ufl import grad, inner

ALPHA, BETA = 2.0, 5.45


def spaces(cell, dimension, order):
    return dict.fromkeys("uv", basix.ufl.element("Lagrange", cell, order))


def terms(state, test, mesh):
    (u, v), (tu, tv) = state.values(), test.values()
    diffusion = 0.008 * inner(grad(u), grad(tu)) + 0.004 * inner(grad(v), grad(tv))
    reaction = (u - ALPHA) * tu + (BETA * u - u**2 * v) * (tu - tv)
    return [("1 / length**2", diffusion * mesh.dx), (1, reaction * mesh.dx)]
