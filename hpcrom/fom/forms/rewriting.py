"""Rewrites the integrands of a UFL form, node by node."""

from collections.abc import Callable, Sequence
from typing import Any

import ufl
from ufl.corealg.map_dag import map_expr_dag

Rewrite = Callable[..., Any]
"""Takes a node and its rewritten operands, and returns what stands in the node's place."""


def rewritten(form: ufl.Form, rule: Rewrite) -> ufl.Form:
    """The form with the rule applied from the leaves up. It expands no derivative."""
    return ufl.Form(
        [part.reconstruct(map_expr_dag(rule, part.integrand())) for part in form.integrals()]
    )


def rebuilt(node: Any, operands: Sequence[Any]) -> Any:
    """The node with these operands."""
    if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
        return node
    return node._ufl_expr_reconstruct_(*operands)


def replacing(terminal: Any, replacement: Any) -> Rewrite:
    """The rule that puts the replacement in the place of a terminal."""

    def rule(node: Any, *operands: Any) -> Any:
        if isinstance(node, ufl.classes.Terminal) and ufl.exprequals.expr_equals(node, terminal):
            return replacement
        return rebuilt(node, operands)

    return rule
