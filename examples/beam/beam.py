"""A neo-Hookean solid in plane strain, pushed at its end by a load that keeps its direction.

The load is given in units of Euler's, pi^2 E I / (4 L^2), for a beam of height 1 and length L.
"""

import basix.ufl
from ufl import Identity, det, grad, inner, inv, ln, pi

POISSON = 0.3
SHEAR, LAME = 1 / (2 + 2 * POISSON), POISSON / ((1 + POISSON) * (1 - 2 * POISSON))


def spaces(cell, dimension, order):
    return {"displacement": basix.ufl.element("Lagrange", cell, order, shape=(dimension,))}


def terms(state, test, mesh):
    u, v = state["displacement"], test["displacement"]
    f = Identity(2) + grad(u)
    stress = SHEAR * (f - inv(f).T) + LAME * ln(det(f)) * inv(f).T
    length = mesh.x[0]  # On the loaded end.
    euler = pi**2 / (12 * (1 - POISSON**2)) / (4 * length**2)
    return [(1, inner(stress, grad(v)) * mesh.dx), ("load", euler * v[0] * mesh.ds("right"))]
