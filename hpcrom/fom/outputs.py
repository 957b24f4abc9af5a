"""Scalar outputs of a solution, in a form that both the full and the reduced model can evaluate.

A *state* u is the array, (owned,), of this MPI rank's degrees of freedom, or *values*. The
parameters mu are also called a *point*, and a *coefficient* theta is a function of them. A *general
term* N(u; mu) is the assembled vector of any integral that is linear in the test function. A mesh
*moves* if its shape depends on mu. Every rank must call each function, unless it says otherwise.
"""

from dataclasses import dataclass, field

import basix
import numpy as np
import ufl

from hpcrom.errors import InputError
from hpcrom.fom.conditions.dirichlet import Affine
from hpcrom.fom.forms.builder import general_terms
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.fom.space import Field, Space
from hpcrom.fom.symbols import Symbols
from hpcrom.parallel.groups import allreduce
from hpcrom.rom.newton import newton
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.expressions import ONE, Expression

_OUTSIDE = 1e-3
"""How far outside a cell, as a share of it, a probe may lie: curved walls are approximated."""
_BULGE = 0.25
"""A curved cell reaches beyond the box around its nodes by at most this share of its size."""


@dataclass(frozen=True)
class Functional:
    """A number that is measured of a state u at the parameters mu:

        scale (sum_k theta_k (g_k . u) + test . R(u) + sum_k theta_k c_k + sum_k w_k . N_k(u))
            times the product of (w_j . N_j(u))^p_j,

    where R is the residual of the weak form in every row, and each N is the vector of a general
    term. On a fixed mesh a norm is instead `scale` times the L2 norm of some values.

    Attributes:
        norm: (owned,), the mask of those values, if the output is a norm.
        linear: the coefficients theta_k with the vectors g_k.
        test: the vector that R is multiplied with, as for the force on a wall.
        constant: the coefficients theta_k with the numbers c_k.
        fingerprint: a digest of the tagged facets that it is taken on, if these are no boundary.
        integrals: the terms N_k with the vectors w_k.
        powers: the terms N_j with the vectors w_j and the exponents p_j. On a mesh that moves, they
            give a norm, or divide by the volume.
    """

    scale: Expression = ONE
    norm: Mask | None = None
    linear: Affine = field(default_factory=list)
    test: Array | None = None
    constant: list[tuple[Expression, float]] = field(default_factory=list)
    fingerprint: str = ""
    integrals: list[tuple[GeneralTerm, Array]] = field(default_factory=list)
    powers: list[tuple[GeneralTerm, Array, float]] = field(default_factory=list)

    def __call__(
        self, model: FullModel, state: Array, point: Array, rate: Array | None = None
    ) -> float:
        """Evaluate the formula of the class for this state, at the parameters `point`.

        If the state is not steady, `rate` is du/dt, and M du/dt is added to R, with the mass matrix
        M. A negative base w_j . N_j(u) of a power counts as zero.
        """
        parameters = model.domain.named(point)
        if self.norm is not None and not self.powers:
            return float(self.scale(parameters) * model.l2_norm(state, self.norm))
        local = sum(theta(parameters) * (vector @ state) for theta, vector in self.linear)
        if self.test is not None:
            local += self.test @ model.reaction(state, point)
            if rate is not None:
                local += self.test @ multiply(model.weighted_mass(point), rate)
        local += sum(vector @ term(state, point) for term, vector in self.integrals)
        total = allreduce(model.comm, float(local))
        total += sum(theta(parameters) * number for theta, number in self.constant)
        for term, vector, exponent in self.powers:
            total *= max(allreduce(model.comm, vector @ term(state, point)), 0.0) ** exponent
        return float(self.scale(parameters) * total)


def integrals_of(symbols: Symbols, form: ufl.Form) -> list[tuple[GeneralTerm, Array]]:
    """Write a scalar UFL form of the state as sum_k w_k . N_k(u), and return the pairs (N_k, w_k).

    Each integrand is multiplied by the first component of the test function, which gives the
    general term N_k. Each w_k is the function that is 1 in this component and 0 in the others.
    """
    tested = [part.reconstruct(part.integrand() * symbols.test[0]) for part in form.integrals()]
    ones = 1.0 * symbols.space.components[0]
    return [(term, ones) for term in general_terms(symbols, ufl.Form(tested))]


def l2_norm_of(symbols: Symbols, part: Field, component: int | None) -> Functional:
    """Return the output that is the L2 norm of the field `part`, or of one of its components.

    On a fixed mesh the mass matrix gives it. On a mesh that moves it is written as the power 1 / 2
    of the integral of the square.
    """
    space = symbols.space
    values = space.mask(part.name) if component is None else space.component(part, component)
    if not symbols.moves:
        return Functional(norm=values)
    square = sum(
        symbols.state[i] ** 2
        for i, (own, axis) in enumerate(space.scalars)
        if own is part and component in (None, axis)
    )
    ((term, ones),) = integrals_of(symbols, square * ufl.dx)
    return Functional(norm=values, constant=[(ONE, 1.0)], powers=[(term, ones, 0.5)])


def probe(space: Space, part: Field, component: int, at: list[float]) -> Array:
    """Return the vector g, (owned,), for which g . u is one component of a field at the point `at`.

    Its entries are the basis functions at that point, in the cell that holds it. If several cells
    do, on whatever ranks, the first in the input mesh counts. If none does, the cell that it lies
    least outside of counts, and an InputError is raised if that is by more than `_OUTSIDE`.
    """
    if len(at) != space.data.dimension:
        raise InputError(f"a point of this mesh has {space.data.dimension} coordinates")
    point = np.array(at)
    low = space.corners.min(axis=1)
    high = space.corners.max(axis=1)
    slack = _BULGE * (high - low).max(axis=1, keepdims=True)
    near = ((point >= low - slack) & (point <= high + slack)).all(axis=1)

    # By the distance from the cell and then its number: its place here, and the point within it.
    found = {}
    for cell in np.flatnonzero(near):
        # Centred on the point, or round-off stalls the search in a mesh far from the origin.
        distance, reference = _reference_point(space, space.corners[cell] - point)
        found[round(distance, 9), int(space.cells[cell])] = cell, reference
    best = min(space.comm.allgather(min(found, default=(np.inf, -1))))
    if best[0] > _OUTSIDE:
        raise InputError(f"the point ({', '.join(f'{x:g}' for x in at)}) lies outside the mesh")
    vector = space.zeros()
    if best in found:
        cell, reference = found[best]
        vector[part.dofs[cell, :, component]] = part.element.tabulate(0, reference[None]).ravel()
    return space.accumulate(vector)


def _reference_point(space: Space, corners: Array) -> tuple[float, Array]:
    """Solve x(xi) = 0 by Newton's method, for the map x from the reference cell to a cell.

    `corners`, (nodes, dimension), are the nodes of that cell's geometry. Returns how far xi lies
    outside the reference cell, and xi. That distance is 0 for a point inside, and infinite if the
    iteration fails. This is not collective.
    """

    def linearize(xi: Array) -> tuple[Array, Array]:
        position, *slopes = space.geometry_table(xi[None])[:, 0] @ corners
        return position, np.transpose(slopes)

    xi = basix.geometry(basix.CellType[space.data.cell]).mean(axis=0)
    if not newton(linearize, xi, 1e-9, max_steps=20, least_squares=True).converged:
        return np.inf, xi
    beyond = (xi.sum() if space.data.simplex else xi.max()) - 1
    return float(max(0.0, beyond, -xi.min())), xi
