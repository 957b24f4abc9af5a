import basix.ufl
from ufl import grad, inner


def spaces(cell, dimension, order):
    return dict.fromkeys("uv", basix.ufl.element("Lagrange", cell, order))


def terms(state, test, mesh):
    (u, v), (tu, tv) = state.values(), test.values()
    w = u - 1
    diffusion = (inner(grad(u), grad(tu)) + inner(grad(v), grad(tv))) / 10
    rest = (w**2 + v**2) * (w * tu + v * tv) + 2 * (v * tu - w * tv) - tu / 10
    return [(1, (diffusion + rest) * mesh.dx), ("-Re / 40", (w * tu + v * tv) * mesh.dx)]
