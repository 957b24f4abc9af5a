"""Terms of low rank that make a steady state isolated where the equations alone do not.

A conserved integral, or a pattern that can slide, gives the Jacobian J the eigenvalue 0. Each term
here moves that eigenvalue to a chosen rate, and by Brauer's theorem leaves all others where they
are. It is zero at a steady state, so states, bifurcations and stability are those of the equations.

Such a term is a vector, its *push*, times a scalar function of the state that is to be zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcrom.fom.space import Space
from hpcrom.study.domain import Array
from hpcrom.symbolic.expressions import Expression


@dataclass(frozen=True)
class LowRank:
    """The Jacobian sum_k pushes_k gradients_k^T of such terms.

    Without it J is singular, and with it J is dense. So the sparse and regular matrix
    J + sum_k springs_k springs_k^T is factorized instead, and Woodbury's formula corrects for the
    difference.

    Attributes:
        pushes: (terms, owned), the vector of each term.
        gradients: (terms, owned), the gradient of each term's scalar function.
        springs: (springs, owned), vectors with one entry each, at a value that a null mode moves.
    """

    pushes: Array
    gradients: Array
    springs: Array

    @classmethod
    def joined(cls, parts: Sequence["LowRank"], owned: int) -> "LowRank":
        """The sum of these Jacobians, of which there may be none, for states of this length."""
        empty = np.empty((0, owned))
        return cls(
            pushes=np.vstack([empty, *(part.pushes for part in parts)]),
            gradients=np.vstack([empty, *(part.gradients for part in parts)]),
            springs=np.vstack([empty, *(part.springs for part in parts)]),
        )


@dataclass(frozen=True)
class Conserved:
    """The term push (g(mu) . u - m(mu)), which holds the integral g . u at m.

    Attributes:
        name: the integral's description in messages.
        weights: g, as a sum of coefficients times vectors.
        value: m, as a sum of coefficients times numbers.
        push: (owned,), rate g / (c . g). c is the null mode, with M c = g for the mass matrix M.
        springs: (springs, owned), as in `LowRank`.
        mesh_error: the share of the other terms that this one may have to balance at a steady
            state, since the flat facets of a curved slip wall push on a motion along it.
    """

    name: str
    weights: list[tuple[Expression, Array]]
    value: list[tuple[Expression, float]]
    push: Array
    springs: Array
    mesh_error: float


def unit_at_largest(space: Space, scores: Array) -> Array:
    """Collective. The state that is 1 at the value with the highest score of all ranks, else 0."""
    highest = space.comm.allgather(scores.max(initial=-np.inf))
    unit = np.zeros(space.owned)
    if space.comm.rank == int(np.argmax(highest)):
        unit[scores.argmax()] = 1
    return unit
