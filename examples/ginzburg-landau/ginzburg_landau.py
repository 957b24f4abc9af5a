"""The complex Ginzburg-Landau equation for A = u + i v, with s = |A|^2:

dA/dt = (mu + s - s^2 + i (2 - s / 2)) A + lap A / 10.
"""

import basix.ufl
from ufl import grad, inner

CUBIC, QUINTIC = 1, -1


def spaces(cell, dimension, order):
    return dict.fromkeys("uv", basix.ufl.element("Lagrange", cell, order))


def terms(state, test, mesh, parameters):
    (u, v), (tu, tv) = state.values(), test.values()
    s = u**2 + v**2
    growth, turning = parameters["mu"] + CUBIC * s + QUINTIC * s**2, 2 - s / 2
    diffusion = (inner(grad(u), grad(tu)) + inner(grad(v), grad(tv))) / 10
    reaction = (growth * u - turning * v) * tu + (growth * v + turning * u) * tv
    return [(1, (diffusion - reaction) * mesh.dx)]
