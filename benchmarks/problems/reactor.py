"""A cooled tubular reactor with an exothermic reaction: concentration c and temperature T."""

import basix.ufl
from ufl import exp

PECLET = 5
COOLING = 2.5
ACTIVATION = 25
HEAT_OF_REACTION = 0.5


def spaces(cell, dimension, order):
    return dict.fromkeys(["c", "T"], basix.ufl.element("Lagrange", cell, order))


def terms(state, test, mesh):
    c, t = state["c"], state["T"]
    a, b = test["c"], test["T"]
    diffusion = (c.dx(0) * a.dx(0) + t.dx(0) * b.dx(0)) / PECLET
    transport = diffusion + c.dx(0) * a + t.dx(0) * b + COOLING * (t - 1) * b
    reaction = c * exp(ACTIVATION - ACTIVATION / t)
    return [
        (1, transport * mesh.dx),
        (1, ((c - 1) * a + (t - 1) * b) * mesh.ds("left")),
        ("Da", reaction * (a - HEAT_OF_REACTION * b) * mesh.dx),
    ]
