"""The L2 products of a space and other mass matrices, which may change with the parameters.

The forms are written in the state u and the test function v, as in (u, v) for the L2 product. If M
varies, each integral is kept as a `GeneralTerm`, which evaluates M(mu) u at the quadrature points
for any mu. Its Jacobian matrix is then M(mu).
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from hpcrom.fom.forms.builder import general_terms, matrix_of, split_terms
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.polynomials import compacted
from hpcrom.fom.forms.terms import WeakTerm
from hpcrom.fom.symbols import Symbols
from hpcrom.study.domain import Array
from hpcrom.symbolic.expressions import ONE, Expression


class Product:
    """The matrix M(mu) of a form that is linear in the state and in the test function.

    The form is integrated over the deformed domain. All methods are collective.

    Attributes:
        varies: whether M depends on the parameters, through the mesh's shape or the form itself.
    """

    def __init__(self, symbols: Symbols, form: ufl.Form) -> None:
        self.symbols = symbols
        self.form = form
        self._holds_parameters = not set(symbols.parameters.values()).isdisjoint(form.constants())
        self.varies = symbols.moves or self._holds_parameters
        self._last: tuple[bytes, PETSc.Mat] | None = None

    def matrix(self, mu: Array) -> PETSc.Mat:
        """M(mu). It is kept, and destroyed when a different one is asked for."""
        if self._holds_parameters:
            key = mu.tobytes()
        else:
            key = self.symbols.deformation.amplitudes(mu).tobytes()
        if self._last is None or self._last[0] != key:
            if self._last is not None:
                self._last[1].destroy()
            self._last = key, self.assembled(mu)
        return self._last[1]

    def assembled(self, mu: Array) -> PETSc.Mat:
        """M(mu) as a new matrix, which belongs to the caller."""
        if not self.varies:
            return matrix_of(self.symbols, self.form)
        space = self.symbols.space
        matrix = space.matrix()
        for term in self.terms:
            term.add_jacobian(matrix, np.zeros(space.owned), mu)
        return compacted(matrix)

    def derivative(self, mu: Array, dmu: Array, state: Array) -> Array:
        """The change of M(mu) state along dmu."""
        change = np.zeros(self.symbols.space.owned)
        if self.varies:
            for term in self.terms:
                change += term(state, mu, dmu=dmu)
        return change

    @cached_property
    def terms(self) -> list[GeneralTerm]:
        """The integrals of the form, whose sum at a state u is M(mu) u."""
        return general_terms(self.symbols, self.form)

    @property
    def term(self) -> GeneralTerm:
        """The same for a form of one integral."""
        (term,) = self.terms
        return term

    @cached_property
    def affine(self) -> list[tuple[Expression, PETSc.Mat]]:
        """M as a sum of coefficients times matrices. It is empty if there is no short such sum."""
        if not self.varies:
            return [(ONE, self.matrix(self.symbols.domain.middle))]
        terms = split_terms(self.symbols, [WeakTerm(ONE, self.form)])
        return [] if terms.general else terms.linear


def l2_product(symbols: Symbols, factors: Mapping[str, Any] = {}) -> Product:
    """The L2 product of all fields. Some may have a factor, which is a UFL expression."""
    u = symbols.state
    if factors:
        scalars = enumerate(symbols.space.scalars)
        u = ufl.as_vector([factors.get(field.name, 1) * u[i] for i, (field, _) in scalars])
    return Product(symbols, ufl.inner(u, symbols.test) * ufl.dx)


def field_product(symbols: Symbols, name: str, of: Callable[[Any], Any] = lambda u: u) -> Product:
    """The L2 product of one field, or of what a linear operator such as `ufl.grad` makes of it."""
    u = symbols.space.split(symbols.state)[name]
    v = symbols.space.split(symbols.test)[name]
    return Product(symbols, ufl.inner(of(u), of(v)) * ufl.dx)
