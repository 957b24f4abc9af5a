"""Bratu's equation of ignition: -lap u = lambda exp(u)."""

import basix.ufl
from ufl import exp, grad, inner


def spaces(cell, dimension, order):
    return {"u": basix.ufl.element("Lagrange", cell, order)}


def terms(state, test, mesh, parameters):
    u, v = state["u"], test["u"]
    return [(1, (inner(grad(u), grad(v)) - parameters["lambda"] * exp(u) * v) * mesh.dx)]
