"""Equations from a user's Python file, split by their degree in the state."""

import runpy
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from hpcrom.errors import HpcromError, InputError, unknown
from hpcrom.fom.cells import MeshData
from hpcrom.fom.space import Space
from hpcrom.fom.terms import Quadratic, Terms, assemble, assemble_mass, multiply
from hpcrom.parallel.groups import total
from hpcrom.parallel.ordering import random_signs
from hpcrom.study.checks import KeyedError, coefficient
from hpcrom.study.domain import Array
from hpcrom.study.expressions import Expression
from hpcrom.study.schema import Study


@dataclass(frozen=True)
class Geometry:
    """What `terms` may use of the mesh. `ds(name)` is the measure on a boundary of the study."""

    x: Any
    n: Any
    dx: ufl.Measure
    ds: Callable[[str], ufl.Measure]


class UserEquations:
    """The file defines `spaces(cell, dimension, order)`, `terms(u, v, mesh)`, and `constraints`."""

    def __init__(self, study: Study, path: Path) -> None:
        self.study, self.path = study, path
        with self._blaming():
            self._names = runpy.run_path(str(path))
            for name in ("spaces", "terms"):
                if not callable(self._names.get(name)):
                    raise InputError(f"it must define a function {name}")
            listed = self._names.get("constraints", ())
            self.constraints = (listed,) if isinstance(listed, str) else tuple(listed)

    def elements(self, mesh: MeshData, order: int) -> dict[str, Any]:
        with self._blaming():
            elements = dict(self._names["spaces"](mesh.cell, mesh.dimension, order))
            for name, element in elements.items():
                _check_element(name, element, mesh)
            for name in set(self.constraints) - set(elements):
                raise unknown("field", name, elements)
            if len(set(self.constraints)) == len(elements):
                raise InputError("spaces must give a field that is no constraint")
        return elements

    def terms(self, space: Space) -> Terms:
        state, test = dolfinx.fem.Function(space.functions), ufl.TestFunction(space.functions)
        terms = Terms(assemble_mass(space))
        with self._blaming():
            given = self._names["terms"](space.split(state), space.split(test), self._mesh(space))
            for number, pair in enumerate(given, 1):
                try:
                    _add_term(terms, space, state, *self._checked(pair, state, test))
                except InputError as error:
                    raise InputError(f"term {number}: {error}") from None
            if not terms.linear:
                raise InputError("no term is linear in the state")
        return terms

    def _mesh(self, space: Space) -> Geometry:
        names = list(self.study.boundary)
        pairs = [np.argwhere(space.marks == i).astype(np.int32).ravel() for i in range(len(names))]
        surface = ufl.Measure("ds", space.mesh, subdomain_data=list(enumerate(pairs)))

        def ds(name: str) -> ufl.Measure:
            if name not in names:
                raise unknown("boundary", name, names)
            return surface(names.index(name))

        x, n = ufl.SpatialCoordinate(space.mesh), ufl.FacetNormal(space.mesh)
        return Geometry(x, n, ufl.Measure("dx", space.mesh), ds)

    def _checked(self, pair: Any, state: Any, test: Any) -> tuple[Expression, ufl.Form]:
        if not (isinstance(pair, Sequence) and len(pair) == 2 and isinstance(pair[1], ufl.Form)):
            raise InputError('write it as (coefficient, form), as in ("1 / Re", u * v * mesh.dx)')
        factor, form = pair
        if form.arguments() != (test,):
            raise InputError("its form must hold the test function, and no trial function")
        if set(form.coefficients()) - {state} or form.constants():
            raise InputError("its form may hold no function or constant but the state")
        if any(part.integral_type() not in ("cell", "exterior_facet") for part in form.integrals()):
            raise InputError("its form may hold integrals over cells and boundaries only")
        return coefficient(factor, self.study.domain), form

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise KeyedError(("equations", "file"), f"{self.path.name}: {error}") from None
        except HpcromError:
            raise
        except (Exception, ufl.algorithms.check_arities.ArityMismatch) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {f.lineno}" for f in frames if f.filename == str(self.path)]
            cause = f"{self.path.name}{''.join(lines[-1:])}: {type(error).__name__}: {error}"
            raise KeyedError(("equations", "file"), cause) from None


def _check_element(name: str, element: Any, mesh: MeshData) -> None:
    lagrange = getattr(element, "element_family", None) == basix.ElementFamily.P
    if not lagrange or element.discontinuous or element.is_mixed:
        raise InputError(f"field {name} must have a continuous Lagrange element of basix.ufl")
    if element.reference_value_shape not in ((), (mesh.dimension,)):
        raise InputError(f"field {name} must be a scalar, or a vector of {mesh.dimension}")


def _add_term(terms: Terms, space: Space, state: Any, factor: Expression, form: ufl.Form) -> None:
    def along(form: ufl.Form, direction: Any) -> ufl.Form:
        if state not in form.coefficients():
            return ufl.Form([])
        return expand_derivatives(ufl.derivative(form, state, direction))

    a, b = (dolfinx.fem.Function(space.functions) for _ in range(2))
    slope, bend = along(form, ufl.TrialFunction(space.functions)), along(along(form, a), b)
    if state in bend.coefficients():
        raise InputError("it is not a polynomial of degree 2 or less in the state")
    whole = space.compile(form)
    constant = space.vector(whole)
    linear = None if slope.empty() else assemble(space, slope)
    quadratic = None
    if not bend.empty():
        quadratic = Quadratic(space, lambda u, w: 0.5 * ufl.replace(bend, {a: u, b: w}))

    def size(vector: Array) -> float:
        return float(total(space.comm, np.abs(vector).sum()))

    def parts(u: Array) -> tuple[Array, Array]:
        return (
            multiply(linear, u) if linear else 0 * u,
            quadratic(u, u) if quadratic else 0 * u,
        )

    # Kinks such as abs(u) have no second derivative to show, so compare values too.
    trial = sum(random_signs(space.ordering.owned, seed) / (seed + 1.5) for seed in range(4))
    for u in (trial, -1e3 * trial):
        space.assign(state, u)
        first, second = parts(u)
        value = space.vector(whole)
        space.assign(state, 0 * u)
        if not size(value - constant - first - second) <= 1e-9 * (size(value) + size(constant)):
            raise InputError("it is not a polynomial of degree 2 or less in the state")
    first, second = parts(trial * ~space.primal)
    in_rows = size(parts(trial)[0] * ~space.primal)
    if size(parts(trial)[1] - parts(trial * space.primal)[1] * space.primal):
        raise InputError("a constraint field and its equation must be linear")
    if factor.names and (size(first) or in_rows):
        raise InputError("a constraint field and its equation must have a constant coefficient")
    if size(constant):
        terms.constant.append((factor, constant))
    if linear and linear.norm():
        if not factor.names:
            linear.scale(float(factor({})))
        terms.linear.append((factor if factor.names else Expression.parse(1.0), linear))
    if quadratic:
        terms.quadratic.append((factor, quadratic))
