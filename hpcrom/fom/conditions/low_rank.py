"""Terms of low rank that make a steady state of M du/dt + F(u) = 0 isolated.

A conserved integral, or a pattern that can slide along a periodic direction, gives the Jacobian J
of F the eigenvalue 0. Each term here is added to F. It moves that eigenvalue to a chosen decay
*rate*, and by Brauer's theorem leaves all others where they are. It is zero at a steady state, so
states, bifurcations and stability are those of the equations, but for a `mesh_error`.

Such a term is a vector, its *push*, times a scalar function of the state u that is to be zero.
Vectors are distributed: `owned` is the number of their entries, or *values*, on this MPI rank.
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
        springs: (springs, owned), vectors with one nonzero entry each, at a value where a null
            vector of J is not zero. Each adds a positive number to the diagonal of J.
    """

    pushes: Array
    gradients: Array
    springs: Array

    @classmethod
    def joined(cls, parts: Sequence["LowRank"], owned: int) -> "LowRank":
        """Return the sum of these Jacobians, by stacking their rows. No parts give zero rows."""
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
        weights: g(mu) = sum_k theta_k(mu) g_k, as the pairs of theta_k and g_k, (owned,).
        value: m(mu) = sum_k theta_k(mu) m_k, as the pairs of theta_k and the number m_k.
        push: (owned,), rate g / (c . g), with g at one fixed mu. Here c is the left null
            vector of J, and g = M c.
        springs: (springs, owned), as in `LowRank`.
        mesh_error: how large this term may be at a steady state, relative to the other terms of F.
            A curved slip wall makes it nonzero, since its flat facets resist a motion along it.
    """

    name: str
    weights: list[tuple[Expression, Array]]
    value: list[tuple[Expression, float]]
    push: Array
    springs: Array
    mesh_error: float


def unit_at_largest(space: Space, scores: Array) -> Array:
    """Return the unit vector, (owned,), of the value with the highest score on any rank.

    `scores` is (owned,). A tie goes to the lowest rank. This is collective: all ranks must call it.
    """
    highest = space.comm.allgather(scores.max(initial=-np.inf))
    unit = np.zeros(space.owned)
    if space.comm.rank == int(np.argmax(highest)):
        unit[scores.argmax()] = 1
    return unit
