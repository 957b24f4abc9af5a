"""Terms of low rank that make a steady state isolated where the equations alone do not.

A conserved integral, or a pattern that can slide, gives J the eigenvalue 0. Each term here moves
that one to a `rate`, and by Brauer's theorem leaves all others where they are. It is zero at a
steady state, so states, bifurcations and stability are those of the equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcrom.fom.space import Space
from hpcrom.study.domain import Array
from hpcrom.symbolic.expressions import Expression


@dataclass(frozen=True)
class LowRank:
    """The Jacobian sum_k pushes_k gradients_k^T of such terms. Each array is (count, owned).

    Without it J is singular, and with it dense. So J + sum_k springs_k springs_k^T is factorized
    instead, where each spring has one entry.
    """

    pushes: Array
    gradients: Array
    springs: Array

    @classmethod
    def joined(cls, parts: Sequence["LowRank"], owned: int) -> "LowRank":
        none = np.empty((0, owned))
        names = "pushes", "gradients", "springs"
        return cls(*(np.vstack([none, *(getattr(part, n) for part in parts)]) for n in names))


@dataclass(frozen=True)
class Conserved:
    """The term push (g(mu) . u - m(mu)), which holds the integral g . u at m.

    Attributes:
        weights, value: g and m, as coefficients with vectors and with numbers.
        push: rate g / (c . g), where g = M c for the null mode c.
        mesh_error: the share of the loads that faceted walls may leave for this term to bear.
    """

    name: str
    weights: list[tuple[Expression, Array]]
    value: list[tuple[Expression, float]]
    push: Array
    springs: Array
    mesh_error: float


def unit_at_largest(space: Space, sizes: Array) -> Array:
    """Collective. 1 at the owned value of the largest size on any rank, and 0 elsewhere."""
    unit, largest = np.zeros(space.owned), space.comm.allgather(sizes.max(initial=-np.inf))
    if space.comm.rank == int(np.argmax(largest)):
        unit[sizes.argmax()] = 1
    return unit
