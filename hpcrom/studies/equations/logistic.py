"""Diffusion with logistic growth: du/dt - lap u = lambda u - u^2."""

from typing import Any

import basix.ufl
from ufl import grad, inner


def spaces(cell: str, dimension: int, order: int) -> dict[str, Any]:
    return {"u": basix.ufl.element("Lagrange", cell, order)}


def terms(state: dict[str, Any], test: dict[str, Any], mesh: Any) -> list[tuple[Any, Any]]:
    """The residual F of du/dt + F = 0, as (coefficient, form) pairs."""
    u, v = state["u"], test["u"]
    return [
        (1, (inner(grad(u), grad(v)) + u**2 * v) * mesh.dx),
        ("-lambda", u * v * mesh.dx),
    ]
