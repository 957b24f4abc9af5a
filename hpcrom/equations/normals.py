"""Keeps the derivatives of the normal in a user's form, such as the curvature div(n).

UFL takes the normal of a straight facet for a constant, and drops its derivatives as soon as they
are written. But a mesh that moves bends its facets, and on a body of revolution div(n) holds
n_r / r. So these derivatives are kept, and are later evaluated along the boundary as

    grad n = (grad n_e) (I - n n^T),      for any extension n_e of n into the cell.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag

from hpcrom.errors import InputError
from hpcrom.fom.forms.rewriting import rebuilt, replacing, rewritten
from hpcrom.fom.symbols import Symbols

_JACOBIANS = (classes.Jacobian, classes.JacobianInverse, classes.JacobianDeterminant)


@contextmanager
def varying_normals() -> Iterator[None]:
    """Within this context, UFL keeps the derivatives of normals and of the cells' Jacobians.

    It changes UFL's classes, and so also reaches a FacetNormal that a user's file makes itself.
    """
    originals = {kind: kind.is_cellwise_constant for kind in (classes.FacetNormal, *_JACOBIANS)}
    for kind in originals:
        kind.is_cellwise_constant = lambda _: False
    try:
        yield
    finally:
        for kind, original in originals.items():
            kind.is_cellwise_constant = original


def with_curvature(symbols: Symbols, form: ufl.Form) -> ufl.Form:
    """The form with `symbols.normal` in the place of each normal that stands under a derivative.

    That is a coefficient, whose derivatives UFL keeps. If the mesh is fixed and its facets are
    flat, the derivatives are truly zero, and the form is returned as it is.
    """
    normal = ufl.FacetNormal(symbols.space.mesh)
    if not symbols.moves and normal.is_cellwise_constant():
        return form
    substitute = replacing(normal, symbols.normal)

    def rule(node: Any, *operands: Any) -> Any:
        if isinstance(node, classes.ReferenceGrad):
            raise InputError("write a derivative of the normal with grad or div, and leave it so")
        if isinstance(node, _JACOBIANS) and symbols.moves:
            raise InputError(f"on a mesh that moves, a term cannot hold {type(node).__name__}")
        if isinstance(node, classes.CompoundDerivative):
            return rebuilt(node, [map_expr_dag(substitute, operand) for operand in operands])
        return rebuilt(node, operands)

    return rewritten(form, rule)
