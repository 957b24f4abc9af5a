"""A limit cycle in u and v, with a disturbance (y, z) that turns fifty times as fast.

The orbit has u^2 + v^2 = a and the period 2 pi. The disturbance grows from a = 0.3 on.
"""

import basix.ufl
from ufl import grad, inner


def spaces(cell, dimension, order):
    return dict.fromkeys("uvyz", basix.ufl.element("Lagrange", cell, order))


def terms(state, test, mesh, parameters):
    u, v, y, z = (state[name] for name in "uvyz")
    square = u**2 + v**2
    growth = parameters["a"] - square
    rates = {
        "u": growth * u - v,
        "v": growth * v + u,
        "y": (square - 0.3) * y - 50 * z,
        "z": (square - 0.3) * z + 50 * y,
    }
    return [
        (1, (10 * inner(grad(state[name]), grad(test[name])) - rate * test[name]) * mesh.dx)
        for name, rate in rates.items()
    ]
