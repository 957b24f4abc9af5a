"""Reactions whose steady states are uniform, with v = w = 0, z = 1 + u and u = +-sqrt(a - b^2).

The two meet in a fold on a = b^2. The leading rates are -2 u and u - 0.8 +- 2i. So the state with
u > 0 is stable up to the Hopf points on a = b^2 + 0.64, and the other is never stable.
"""

import basix.ufl
from ufl import grad, inner

DIFFUSION = 100


def spaces(cell, dimension, order):
    return dict.fromkeys("uvwz", basix.ufl.element("Lagrange", cell, order))


def terms(state, test, mesh):
    u, v, w, z = (state[name] for name in "uvwz")
    diffusion = sum(inner(grad(state[name]), grad(test[name])) for name in "uvwz")
    reaction = -(u**2) * test["u"]
    reaction += ((u - 0.8) * v - 2 * w) * test["v"]
    reaction += ((u - 0.8) * w + 2 * v) * test["w"]
    reaction += 5 * (1 + u - z) * test["z"]
    return [
        (1, (DIFFUSION * diffusion - reaction) * mesh.dx),
        ("b**2 - a", test["u"] * mesh.dx),
    ]
