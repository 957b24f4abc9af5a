"""A problem as a sum of terms, before and after assembly, and some operations on their matrices.

A state is given by the values that this rank owns, and a matrix has the rows of those values.
"""

from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np
import ufl
from petsc4py import PETSc

from hpcrom.fom.forms.general import Blame, GeneralTerm
from hpcrom.fom.forms.polynomials import QuadraticTerm
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.expressions import Expression

_ROWS_FOR_A_BLOCK = 16
_ROWS_FOR_A_LARGE_BLOCK = 4
_LARGE = 10_000
"""From so many rows on, one product with all of them makes up for the time to prepare it. A matrix
of the last size is not in the cache, and then it takes fewer."""


@dataclass(frozen=True)
class WeakTerm:
    """One summand of a weak form: a function of the parameters times a UFL form.

    Attributes:
        coefficient: the function of the parameters.
        form: it is written in the state, the test function and the parameters of a `Symbols`. On a
            body of revolution it lacks the weight 2 pi r, which the assembly adds.
        blame: returns a context that attributes the input errors of this term to their source.
    """

    coefficient: Expression
    form: ufl.Form
    blame: Blame = nullcontext


@dataclass
class Terms:
    """The assembled residual, F(u; mu) = sum_q theta_q(mu) (f_q + A_q u + Q_q(u, u)) + N(u; mu).

    Attributes:
        constant, linear, quadratic: the f_q, the A_q and the Q_q, each with its coefficient.
        general: the terms that add up to N.
        saddles: the fields without a time derivative that are coupled to no such field.
        multipliers: the saddles that only linear terms with constant coefficients hold.
        constrained: for each field that acts as a multiplier, the fields on which it acts.
        axes: the axes along which the forms vary by themselves, as by holding that coordinate.
    """

    constant: list[tuple[Expression, Array]] = field(default_factory=list)
    linear: list[tuple[Expression, PETSc.Mat]] = field(default_factory=list)
    quadratic: list[tuple[Expression, QuadraticTerm]] = field(default_factory=list)
    general: list[GeneralTerm] = field(default_factory=list)
    saddles: tuple[str, ...] = ()
    multipliers: tuple[str, ...] = ()
    constrained: dict[str, set[str]] = field(default_factory=dict)
    axes: set[int] = field(default_factory=set)


def multiply(matrix: PETSc.Mat, states: Array, *, transpose: bool = False) -> Array:
    """Collective. The matrix or its transpose times a state, or each row of (count, owned)."""
    if states.ndim == 2 and not transpose:
        least = _ROWS_FOR_A_LARGE_BLOCK if matrix.size[0] > _LARGE else _ROWS_FOR_A_BLOCK
        if len(states) >= least:
            return _multiply_block(matrix, states)
    source, target = matrix.createVecs()
    apply = matrix.mult
    if transpose:
        source, target = target, source
        apply = matrix.multTranspose
    result = np.empty((*states.shape[:-1], target.local_size))
    for row, state in zip(np.atleast_2d(result), np.atleast_2d(states), strict=True):
        source.array[:] = state
        apply(source, target)
        row[:] = target.array_r
    source.destroy()
    target.destroy()
    return result


def _multiply_block(matrix: PETSc.Mat, states: Array) -> Array:
    """Collective. The product with all rows at once, which reads the matrix less often."""
    size = matrix.sizes[1], (None, len(states))
    values = np.array(states, float, order="C")
    block = PETSc.Mat().createDense(size, array=values.T, comm=matrix.comm)
    product = matrix.matMult(block)
    result = np.array(product.getDenseArray(readonly=True).T)
    product.destroy()
    block.destroy()
    return result


def hold(matrix: PETSc.Mat, rows: Mask) -> None:
    """Collective. Replaces these owned rows by rows of the identity."""
    first, _ = matrix.getOwnershipRange()
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.zeroRows((first + np.flatnonzero(rows)).astype(PETSc.IntType))


def add_to_diagonal(matrix: PETSc.Mat, values: Array) -> None:
    """Collective. Adds a value to the diagonal of each owned row."""
    vector = matrix.createVecLeft()
    vector.array[:] = values
    matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
    vector.destroy()
