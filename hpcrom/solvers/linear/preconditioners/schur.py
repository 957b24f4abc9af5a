"""Approximate inverses of the Schur complement S = -B F^-1 G of a saddle point [[F, G], [B, 0]].

Where B is a divergence, pressure convection-diffusion (Kay, Loghin and Wathen 2002) takes

    S^-1 = -(nu / kappa + A_p^-1 K_p) M_p^-1,    A_p = B Q^-1 G,

with the masses Q of the velocity, lumped, and M_p of the pressure. Thus A_p is kappa times a
Laplacian, with Dirichlet values at an outflow. F on the pressure's elements is nu L_p + K_p, with
the Laplacian L_p. So K_p holds the convection and any shift, and it gets Robin's condition at an
inflow (Elman and Tuminaro 2009). All is read off the Jacobian, whatever equations it came from.
With slip or periodicity it is read off before those enter, and then the pressure is made periodic.

For any other B, S = -B diag(F)^-1 G. All methods are collective.
"""

from typing import Protocol

import numpy as np
import ufl
from petsc4py import PETSc

from hpcrom.fom.conditions.pressure_level import pinned_values
from hpcrom.fom.forms.terms import add_to_diagonal, hold, multiply
from hpcrom.fom.masses import field_product
from hpcrom.fom.model import FullModel
from hpcrom.fom.transfer import between_fields
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.mesh.cells import bounding_box
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.linear.blocks import Blocks, diagonal, scale, submatrix
from hpcrom.solvers.linear.ksp import Ksp
from hpcrom.solvers.linear.options import SolverOptions
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array, Mask

_MASS = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2, "ksp_max_it": 10}
_UNIFORM = 1e-6
"""A coupling is a divergence if its response to a uniform expansion varies by less than this."""
_ENCLOSED = 1e-2
"""A node through which less flows than this share of its diagonal tells the viscosity."""


class Schur(Protocol):
    """An approximation of S^-1."""

    def prepare(self, blocks: Blocks, shift: float) -> None:
        """Prepares for a new matrix J + shift M. Its B and G are always the same."""

    def solve(self, right: Array, transpose: bool) -> Array:
        """Returns S^-1 b or S^-T b. Both vectors hold the multipliers' values alone."""

    def destroy(self) -> None: ...


def schur_complement(model: FullModel, blocks: Blocks) -> Schur:
    """Returns pressure convection-diffusion if B is a divergence, and else the diagonal one."""
    space = model.space
    coupled = np.flatnonzero(blocks.sizes[~blocks.unknowns.counted].any(axis=0))
    partners = [field for i, field in enumerate(space.fields.values()) if i in coupled]
    if len(model.multipliers) == len(partners) == 1:
        velocity = partners[0]
        pressure = space.fields[model.multipliers[0]]
        fits = velocity.element.degree >= pressure.element.degree and not pressure.vector
        kappa = _coupling(model, blocks, velocity.name) if fits and velocity.vector else 0.0
        if kappa:
            return ConvectionDiffusion(model, blocks, velocity.name, kappa)
    return DiagonalSchur()


def _coupling(model: FullModel, blocks: Blocks, velocity: str) -> float:
    """Returns kappa = b g, if B = b div and G^T = g div for constants b and g, and else 0.

    Both are applied to the uniform expansion x / dimension, whose divergence is 1. The result
    must then be a multiple of the integrals of the pressure's test functions.
    """
    space = model.space
    unknowns = blocks.unknowns
    rows = ~unknowns.carried
    matrix = model.unfolded if model.multipoint else blocks.matrix
    if model.multipoint:  # A slip wall adds a term of its own.
        pressure = space.fields[model.multipliers[0]]
        inner = rows & ~space.on_facets(pressure, 0, space.marks != INTERIOR)
        if not allreduce(model.comm, np.count_nonzero(inner)):
            return 0.0
    else:
        inner = rows
    points = model.space_at(blocks.mu).points
    offsets = points - bounding_box(model.comm, points)[0]
    places = np.take_along_axis(offsets, unknowns.component[:, None], axis=1)[:, 0]
    expansion = places * space.mask(velocity) / space.data.dimension
    volumes = multiply(model.mass_at(blocks.mu), rows.astype(float))[inner]
    kappa = 1.0
    for transpose in (False, True):
        response = multiply(matrix, expansion, transpose=transpose)[inner]
        along, squared = allreduce(model.comm, np.array([response, volumes]) @ volumes)
        factor = along / squared
        misfit = allreduce(model.comm, np.abs(response - factor * volumes).sum())
        if not misfit < _UNIFORM * allreduce(model.comm, np.abs(response).sum()):
            return 0.0
        kappa *= factor
    return float(kappa)


def _factorized_product(blocks: Blocks, divisors: Array) -> Ksp:
    """Factorizes B diag(divisors)^-1 G on the free values, with a unit row for any other."""
    unknowns = blocks.unknowns
    primal = unknowns.carried & unknowns.free
    rows = ~unknowns.carried
    b = submatrix(blocks.matrix, rows, primal)
    g = submatrix(blocks.matrix, primal, rows)
    scale(g, reciprocal(np.abs(divisors[primal])) * np.sign(divisors[primal]), 1.0)
    product = b.matMult(g)
    # B has no row for a dependent value, so this block gives it room on the diagonal.
    units = submatrix(blocks.matrix, rows, rows)
    product.axpy(1.0, units, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    for part in (b, g, units):
        part.destroy()
    hold(product, ~unknowns.free[rows])
    ksp = Ksp(product, SolverOptions.inner())
    ksp.require_set_up()
    return ksp


class DiagonalSchur(Schur):
    """S = -B diag(F)^-1 G, which is factorized for each matrix."""

    def __init__(self) -> None:
        self._product: Ksp | None = None

    def prepare(self, blocks: Blocks, shift: float) -> None:
        self.destroy()
        self._product = _factorized_product(blocks, diagonal(blocks.matrix))

    def solve(self, right: Array, transpose: bool) -> Array:
        assert self._product is not None
        return -self._product.solve(right, transpose)

    def destroy(self) -> None:
        if self._product is not None:
            self._product.destroy()


class ConvectionDiffusion(Schur):
    """Pressure convection-diffusion. Its vectors and matrices hold the pressure's values alone.

    A_p, M_p and L_p are made once, and K_p and the viscosity nu for each matrix.
    """

    def __init__(self, model: FullModel, blocks: Blocks, velocity: str, kappa: float) -> None:
        space = model.space
        (pressure,) = model.multipliers
        rows = ~blocks.unknowns.carried
        self._model = model
        self._comm = model.comm
        self._kappa = kappa

        # An enclosed pressure has a free level, which is held by pinning one of its values.
        self._pinned: Mask = model.pinned[rows]
        levels = [mode.vector for mode in model.floating if mode.field == pressure]
        vectors = np.reshape(levels, (len(levels), space.owned))
        pins, modes = pinned_values(space, vectors, held=model.dependent | model.fixed)
        self._pins = pins[:, rows]
        self._levels = modes[:, rows]
        self._independent: Mask = ~model.dependent[rows]
        self._expansion: PETSc.Mat | None = None
        if model.multipoint is not None:
            self._expansion = submatrix(model.multipoint.matrix, rows, rows)

        mass = model.mass_at(blocks.mu)
        lumped = blocks.unknowns.weights * (diagonal(mass) / diagonal(model.mass))
        self._poisson = _factorized_product(blocks, lumped)  # A_p.
        mass = self._folded(submatrix(mass, rows, rows))
        add_to_diagonal(mass, np.where(self._independent, 0.0, 1.0))
        self._mass = Ksp(mass, SolverOptions.inner(**_MASS))
        self._mass.require_set_up()
        whole = field_product(model.symbols, pressure, ufl.grad).assembled(blocks.mu)
        self._laplacian = self._folded(submatrix(whole, rows, rows))
        whole.destroy()
        # For each component of the velocity, the map from the pressure's elements into it.
        self._components = between_fields(space, pressure, velocity)
        self._convection = PETSc.Mat()  # K_p.

    def prepare(self, blocks: Blocks, shift: float) -> None:
        """Splits F on the pressure's elements into nu L_p + K_p."""
        self._convection.destroy()
        operator = self._on_pressure_elements(blocks, shift)
        mass = self._mass.matrix
        # The row sums are those of a reaction or shift. The column sums add the integral of u . n.
        ones = self._independent.astype(float)
        reaction = multiply(operator, ones)
        outflow = multiply(operator, ones, transpose=True) - reaction
        rate = self._sum(reaction) / self._sum(multiply(mass, ones))

        # Away from inflows and outflows, convection adds nothing to the diagonal. What the reaction
        # leaves of that is the viscosity times the diagonal of L_p.
        own = diagonal(operator)
        diffusion = own - rate * diagonal(mass)
        stiffness = diagonal(self._laplacian)
        inside = self._independent & (np.abs(outflow) <= _ENCLOSED * np.abs(own))
        if not self._sum(inside):
            inside = self._independent
        mean = self._sum(diffusion * inside) / self._sum(stiffness * inside)
        self._viscosity: Array | float = mean
        if not self._model.homogeneous:
            # A_p^-1 would magnify what a mean viscosity leaves in K_p. So each node has its own,
            # and K_p is the skew part, with the symmetric one of the convection and the reaction.
            local = diffusion * reciprocal(stiffness)
            self._viscosity = np.where(inside & (local * mean > 0), local, mean)
            transposed = operator.transpose(PETSc.Mat())
            operator.axpy(-1.0, transposed)
            transposed.destroy()
            operator.scale(0.5)
            operator.axpy(rate, mass)
            add_to_diagonal(operator, 0.5 * outflow)
        else:
            operator.axpy(-mean, self._laplacian)
        is_inflow = outflow * mean < 0  # The equations may have either sign, as nu then has.
        add_to_diagonal(operator, np.where(is_inflow, -outflow, 0.0))  # Robin's condition.
        self._convection = operator

    def _on_pressure_elements(self, blocks: Blocks, shift: float) -> PETSc.Mat:
        """Returns F on the pressure's elements, as the mean over the velocity's components.

        In that mean, the term (. grad) u of Newton's method is div u = 0.
        """
        matrix = self._model.unfolded if self._model.multipoint else blocks.matrix
        operator, *others = (matrix.ptap(part) for part in self._components)
        for other in others:
            operator.axpy(1.0, other)
            other.destroy()
        operator.scale(1 / len(self._components))
        if self._model.multipoint:  # The unfolded matrix has no shift.
            operator = self._folded(operator)
            operator.axpy(shift, self._mass.matrix)
        return operator

    def solve(self, right: Array, transpose: bool) -> Array:
        """Returns -(nu / kappa + A_p^-1 K_p) M_p^-1 b, or the same with its transpose."""
        # A pinned pressure stands for one that is known up to a constant in its part of the mesh,
        # and whose equations there sum to zero.
        pinned = self._pinned
        diffusion = self._viscosity / self._kappa
        right = right - allreduce(self._comm, self._levels @ right) @ self._pins
        if transpose:
            potential = self._poisson.solve(right * ~pinned, transpose=True) * ~pinned
            load = diffusion * right + multiply(self._convection, potential, transpose=True)
            result = self._mass.solve_in_range(load)
        else:
            values = self._mass.solve_in_range(right)
            load = multiply(self._convection, values) * ~pinned
            result = diffusion * values + self._poisson.solve(load, transpose=False)
        return np.asarray(allreduce(self._comm, self._pins @ result) @ self._levels - result)

    def destroy(self) -> None:
        matrices = self._laplacian, self._convection, self._expansion, *self._components
        for part in (self._poisson, self._mass, *matrices):
            if part is not None:
                part.destroy()

    def _folded(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Replaces A by E^T A E for the multi-point constraints E. Its sparsity only grows."""
        if self._expansion is None:
            return matrix
        folded = matrix.ptap(self._expansion)
        matrix.zeroEntries()
        matrix.axpy(1.0, folded, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        folded.destroy()
        return matrix

    def _sum(self, values: np.ndarray) -> float:
        return float(allreduce(self._comm, float(values.sum())))
