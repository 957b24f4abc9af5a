"""The L2 products of a space, which change with the parameters on a mesh that moves."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from hpcrom.fom.forms.builder import TermBuilder, general_terms
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.terms import Terms, assemble, compacted
from hpcrom.fom.symbols import Symbols
from hpcrom.study.domain import Array
from hpcrom.symbolic.expressions import ONE, Expression

Integrand = Callable[[Any, Any], Any]
"""Of a function and a test function of the whole space, and linear in each."""


class Product:
    """The integral of such an integrand over the deformed domain. All is collective."""

    def __init__(self, symbols: Symbols, integrand: Integrand) -> None:
        self.symbols, self._integrand = symbols, integrand
        self._last: tuple[bytes, PETSc.Mat] | None = None

    def matrix(self, mu: Array) -> PETSc.Mat:
        """It is kept until another shape is asked for."""
        deformation = self.symbols.deformation
        shape = b"" if deformation is None else deformation.amplitudes(mu).tobytes()
        if self._last is None or self._last[0] != shape:
            if self._last is not None:
                self._last[1].destroy()
            self._last = shape, self.assembled(mu)
        return self._last[1]

    def assembled(self, mu: Array) -> PETSc.Mat:
        """A new matrix."""
        space = self.symbols.space
        if self.symbols.deformation is None:
            u, v = ufl.TrialFunction(space.functions), ufl.TestFunction(space.functions)
            return assemble(space, space.weighted(self._integrand(u, v) * ufl.dx))
        self.term.add_jacobian(matrix := space.matrix(), np.zeros(space.owned), mu)
        return compacted(matrix)

    @cached_property
    def term(self) -> GeneralTerm:
        (term,) = general_terms(self.symbols, self._form)
        return term

    @cached_property
    def affine(self) -> list[tuple[Expression, PETSc.Mat]]:
        """The matrix as coefficients times matrices; empty if it is no short sum of that kind."""
        TermBuilder(self.symbols, terms := Terms()).add(ONE, self._form)
        return terms.linear

    @property
    def _form(self) -> ufl.Form:
        return self._integrand(self.symbols.state, self.symbols.test) * ufl.dx


def l2_product(symbols: Symbols, factors: Mapping[str, Any] = {}) -> Product:
    """Of all fields, with these factors for some."""

    def integrand(u: Any, v: Any) -> Any:
        scalars = enumerate(symbols.space.scalars)
        scaled = ufl.as_vector([factors.get(field.name, 1) * u[i] for i, (field, _) in scalars])
        return ufl.inner(scaled if factors else u, v)

    return Product(symbols, integrand)


def field_product(symbols: Symbols, name: str, of: Callable[[Any], Any] = lambda u: u) -> Product:
    """Of one field, or `of` its gradient, say."""
    split = symbols.space.split
    return Product(symbols, lambda u, v: ufl.inner(of(split(u)[name]), of(split(v)[name])))
