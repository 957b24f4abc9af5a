"""A problem is a sum of terms: each a coefficient times a form of degree 0, 1 or 2 in the state,
or else a `GeneralTerm`."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.space import Space
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.expressions import Expression


@dataclass(frozen=True)
class WeakTerm:
    """One summand of a weak form: a function of the parameters times a UFL form.

    Attributes:
        coefficient: the function of the parameters.
        form: it is written in the state, the test function and the parameters of a `Symbols`. On a
            body of revolution it lacks the weight 2 pi r, which the assembly adds.
        blame: returns a context that attributes the input errors of this term to their source.
        dolfinx_rule: whether integrals without a stated degree take the quadrature that DOLFINx
            would choose for this form. Otherwise `rules.integrals_of` chooses a cheaper one.
    """

    coefficient: Expression
    form: ufl.Form
    blame: Callable[[], AbstractContextManager[Any]] = nullcontext
    dolfinx_rule: bool = False


class QuadraticTerm(Protocol):
    """A form Q(a, b; v), linear in each. Oseen iteration freezes `a`. All calls are collective."""

    def __call__(self, a: Array, b: Array) -> Array: ...

    def jacobian_actions(self, states: Array, directions: Array) -> Array:
        """Q(u, v) + Q(v, u), for each row u of the states and v of the directions."""
        return np.array([self(u, v) + self(v, u) for u, v in zip(states, directions, strict=True)])

    def add_jacobian(self, matrix: PETSc.Mat, state: Array) -> None:
        """Add Q(state, .) + Q(., state), leaving the matrix unassembled."""

    def project(self, tests: Array, modes: Array) -> Array:
        """T[i, j, k] = Q(modes[j], modes[k]; tests[i])."""


class Quadratic(QuadraticTerm):
    """A compiled `QuadraticTerm`.

    `form(a, b)` gives its UFL for two functions or arguments of the whole space.
    """

    def __init__(self, space: Space, form: Callable[[Any, Any], ufl.Form]) -> None:
        self.space, self._form = space, form
        self._a, self._b = (dolfinx.fem.Function(space.functions) for _ in range(2))
        self._trial = ufl.TrialFunction(space.functions)

    @cached_property
    def _vector(self) -> Any:
        return self.space.compile(self._form(self._a, self._b))

    @cached_property
    def _jacobian(self) -> Any:
        a, trial = self._a, self._trial
        return self.space.compile(self._form(a, trial) + self._form(trial, a))

    @cached_property
    def _frozen(self) -> Any:
        return self.space.compile(self._form(self._a, self._trial))

    def __call__(self, a: Array, b: Array) -> Array:
        self.space.assign(self._a, a)
        self.space.assign(self._b, b)
        return self.space.vector(self._vector)

    def add_jacobian(self, matrix: PETSc.Mat, state: Array) -> None:
        self.space.assign(self._a, state)
        dolfinx.fem.petsc.assemble_matrix(matrix, self._jacobian)

    def project(self, tests: Array, modes: Array) -> Array:
        """By one matrix for each mode."""
        tensor = np.empty((len(tests), len(modes), len(modes)))
        matrix = self.space.matrix(full=True)
        for j, mode in enumerate(modes):
            matrix.zeroEntries()
            self.space.assign(self._a, mode)
            dolfinx.fem.petsc.assemble_matrix(matrix, self._frozen)
            matrix.assemble()
            tensor[:, j] = tests @ multiply(matrix, modes).T
        matrix.destroy()
        return np.asarray(allreduce(self.space.comm, tensor))


@dataclass
class Terms:
    """The residual is the sum of each coefficient times its term.

    Attributes:
        mass: the L2 product of all fields, if the equations have a faster way to it than a form.
        saddles: the constraint fields that stand in no constraint's equation, and in whose
            equation no constraint stands.
        multipliers: those of them that only linear terms with constant coefficients hold.
        constrained: for each constraint field that acts as a multiplier, the fields it acts on.
        axes: the coordinates that its forms hold.
    """

    mass: PETSc.Mat | None = None
    multipliers: tuple[str, ...] = ()
    constant: list[tuple[Expression, Array]] = field(default_factory=list)
    linear: list[tuple[Expression, PETSc.Mat]] = field(default_factory=list)
    quadratic: list[tuple[Expression, QuadraticTerm]] = field(default_factory=list)
    general: list[GeneralTerm] = field(default_factory=list)
    saddles: tuple[str, ...] = ()
    constrained: dict[str, set[str]] = field(default_factory=dict)
    axes: set[int] = field(default_factory=set)


def assemble(space: Space, form: ufl.Form) -> PETSc.Mat:
    """Collective. The matrix of a bilinear form, without its zeros."""
    matrix = space.matrix()
    dolfinx.fem.petsc.assemble_matrix(matrix, space.compile(form))
    return compacted(matrix)


def compacted(matrix: PETSc.Mat) -> PETSc.Mat:
    """Collective. In place of this one, assembled, and without the room that its zeros took."""
    matrix.assemble()
    copy = matrix.copy()
    matrix.destroy()
    return copy


def multiply(matrix: PETSc.Mat, states: Array, *, transpose: bool = False) -> Array:
    """Collective. The matrix times a state, or times each row of (count, owned)."""
    source, target = matrix.createVecs()[:: -1 if transpose else 1]
    result = np.empty((*states.shape[:-1], target.local_size))
    for row, state in zip(np.atleast_2d(result), np.atleast_2d(states), strict=True):
        source.array[:] = state
        (matrix.multTranspose if transpose else matrix.mult)(source, target)
        row[:] = target.array_r
    source.destroy()
    target.destroy()
    return result


def hold(matrix: PETSc.Mat, rows: Mask) -> None:
    """Collective. Replace these owned rows by rows of the identity."""
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.zeroRows((np.flatnonzero(rows) + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))


def add_to_diagonal(matrix: PETSc.Mat, values: Array) -> None:
    vector = matrix.createVecLeft()
    vector.array[:] = values
    matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
    vector.destroy()
