"""Plane strain, with Poisson's ratio 0.3 and Young's modulus E of each material."""

import basix.ufl
from ufl import div, grad, inner, sym

POISSON = 0.3
SHEAR = 1 / (2 * (1 + POISSON))
LAME = POISSON / ((1 + POISSON) * (1 - 2 * POISSON))


def spaces(cell, dimension, order):
    return {"u": basix.ufl.element("Lagrange", cell, order, shape=(dimension,))}


def terms(state, test, mesh):
    u, v = state["u"], test["u"]
    work = 2 * SHEAR * inner(sym(grad(u)), sym(grad(v))) + LAME * div(u) * div(v)
    loads = [(f"-t{row}", v[0] * mesh.ds(f"load{row}")) for row in range(3)]
    return [(1, mesh.material("E") * work * mesh.dx), *loads]
