"""Buoyant flow in the Boussinesq approximation, in units of thermal diffusion.

du/dt + (u . grad) u = -grad p + Pr lap u + Pr Ra T e_y,    div u = 0,
dT/dt + u . grad T = lap T + u_y.

T is the departure from the conducting profile 1 - y, whose weight the pressure bears.
"""

from typing import Any

import basix.ufl
from ufl import div, dot, grad, inner

PRANDTL = 0.71

constraints = ["pressure"]


def spaces(cell: str, dimension: int, order: int) -> dict[str, Any]:
    return {
        "velocity": basix.ufl.element("Lagrange", cell, order, shape=(dimension,)),
        "temperature": basix.ufl.element("Lagrange", cell, order),
        "pressure": basix.ufl.element("Lagrange", cell, order - 1),
    }


def terms(state: dict[str, Any], test: dict[str, Any], mesh: Any) -> list[tuple[Any, Any]]:
    """The residual F of du/dt + F = 0, as (coefficient, form) pairs."""
    u, t, p = state["velocity"], state["temperature"], state["pressure"]
    v, s, q = test["velocity"], test["temperature"], test["pressure"]
    momentum = dot(grad(u) * u, v) + PRANDTL * inner(grad(u), grad(v)) - p * div(v)
    heat = (dot(u, grad(t)) - u[1]) * s + dot(grad(t), grad(s))
    return [
        (1, (momentum + heat - q * div(u)) * mesh.dx),
        ("Ra", -PRANDTL * t * v[1] * mesh.dx),
    ]
