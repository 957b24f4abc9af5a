"""Equations from a user's Python file, split by their degree in the state."""

import runpy
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from hpcrom.errors import HpcromError, InputError, unknown
from hpcrom.fom.data import refuse_boundary_values
from hpcrom.fom.space import Space
from hpcrom.fom.terms import Quadratic, Terms, assemble, assemble_mass, multiply
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import random_signs
from hpcrom.study.checks import KeyedError, coefficient
from hpcrom.study.domain import Array, Mask
from hpcrom.study.expressions import Expression
from hpcrom.study.schema import Boundary, Study


@dataclass(frozen=True)
class Geometry:
    """What `terms` may use of the mesh. `ds(name)` is the measure on a boundary of the study."""

    x: Any
    n: Any
    dx: ufl.Measure
    ds: Callable[[str], ufl.Measure]


@dataclass(frozen=True)
class _Coupling:
    """For one term, (equations, fields): whether the field stands in that equation, and how."""

    linear: Mask
    quadratic: Mask
    parametric: bool

    def check(self, multipliers: Mask) -> None:
        """A basis meets the equation of a multiplier by construction, if that never changes."""
        touched = multipliers[:, None] | multipliers
        if (self.quadratic & touched).any():
            raise InputError("a constraint field and its equation must be linear")
        if self.parametric and (self.linear & touched).any():
            raise InputError("a constraint field and its equation must have a constant coefficient")


class UserEquations:
    """The file defines `spaces(cell, dimension, order)`, `terms(u, v, mesh)`, and `constraints`."""

    def __init__(self, study: Study, path: Path) -> None:
        self.study, self.path = study, path
        with self._blaming():
            if not path.is_file():
                raise InputError(f"there is no such file in {path.parent}")
            self._names = runpy.run_path(str(path))
            for name in ("spaces", "terms"):
                if not callable(self._names.get(name)):
                    raise InputError(f"it must define a function {name}")
            listed = self._names.get("constraints", ())
            self.constraints = (listed,) if isinstance(listed, str) else tuple(listed)

    def elements(self, mesh: MeshData | Census, order: int) -> dict[str, ufl.AbstractFiniteElement]:
        with self._blaming():
            elements = self._names["spaces"](mesh.cell, mesh.dimension, order)
            if not isinstance(elements, dict):
                raise InputError("spaces must return a dictionary of elements, by field name")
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
            if not isinstance(given, Iterable):
                raise InputError("terms must return a list of (coefficient, form) pairs")
            couplings = []
            for number, pair in enumerate(given, 1):
                with _in_term(number):
                    factor, form = self._checked(pair, state, test)
                    couplings.append(_add_term(terms, space, state, factor, form))
            terms.multipliers = _multipliers(space, couplings)
            for number, coupling in enumerate(couplings, 1):
                with _in_term(number):
                    coupling.check(np.isin(list(space.fields), terms.multipliers))
            if not terms.linear:
                raise InputError("no term is linear in the state")
        refuse_boundary_values(self.study, terms.multipliers)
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
        if not isinstance(factor, str | Real):
            raise InputError("its coefficient must be a number, or an expression in quotes")
        if form.arguments() != (test,):
            raise InputError("its form must hold the test function, and no trial function")
        if set(form.coefficients()) - {state} or form.constants():
            raise InputError("its form may hold no function or constant but the state")
        if any(part.integral_type() not in ("cell", "exterior_facet") for part in form.integrals()):
            raise InputError("its form may hold integrals over cells and boundaries only")
        try:
            check_form_arity(remove_complex_nodes(expand_derivatives(form)), (test,))
        except ArityMismatch:
            raise InputError("its form must be linear in the test function") from None
        source = factor if isinstance(factor, str) else float(factor)
        return coefficient(source, self.study.domain), form

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise KeyedError(("equations", "file"), f"{self.path.name}: {error}") from None
        except HpcromError:
            raise
        except (Exception, SystemExit, ArityMismatch) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {f.lineno}" for f in frames if f.filename == str(self.path)]
            cause = f"{self.path.name}{''.join(lines[-1:])}: {type(error).__name__}: {error}"
            if isinstance(error, NameError) and error.name in self.study.parameters:
                cause += f'; a parameter goes in the coefficient, as in ("{error.name}", form)'
            raise KeyedError(("equations", "file"), cause) from None


@contextmanager
def _in_term(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"term {number}: {error}") from None


def _multipliers(space: Space, couplings: list[_Coupling]) -> tuple[str, ...]:
    """The constraints that are like a pressure. Others, like a vorticity, are part of the state."""
    constraints = np.array([field.constraint for field in space.fields.values()])
    coupled = np.zeros((len(constraints),) * 2, dtype=bool)
    for coupling in couplings:
        coupled |= coupling.linear | coupling.quadratic
    alone = constraints & ~(coupled | coupled.T)[:, constraints].any(axis=1)
    return tuple(name for name, chosen in zip(space.fields, alone, strict=True) if chosen)


def _check_element(name: str, element: Any, mesh: MeshData | Census) -> None:
    if not (isinstance(name, str) and name.isidentifier()) or name in Boundary.model_fields:
        raise InputError(f"{name!r} cannot be the name of a field")
    lagrange = getattr(element, "element_family", None) == basix.ElementFamily.P
    if not lagrange or element.discontinuous or element.is_mixed:
        raise InputError(f"field {name} must have a continuous Lagrange element of basix.ufl")
    if element.cell_type.name != mesh.cell:
        raise InputError(f"field {name} must have an element on the mesh's cell, a {mesh.cell}")
    if element.reference_value_shape not in ((), (mesh.dimension,)):
        raise InputError(f"field {name} must be a scalar, or a vector of {mesh.dimension}")


def _with_fixed_rules(form: ufl.Form, mesh: MeshData) -> ufl.Form:
    """Left to FFCx, a form and its derivatives get different quadratures, and do not add up."""
    simplex = mesh.cell in ("triangle", "tetrahedron")
    volume = mesh.dimension * (mesh.degree - 1) if simplex else mesh.dimension * mesh.degree - 1
    integrals = []
    for part in expand_derivatives(form).integrals():
        degree = estimate_total_polynomial_degree(part) + volume
        integrals.append(part.reconstruct(metadata={"quadrature_degree": degree} | part.metadata()))
    return ufl.Form(integrals)


def _add_term(
    terms: Terms, space: Space, state: Any, factor: Expression, form: ufl.Form
) -> _Coupling:
    def along(form: ufl.Form, direction: Any) -> ufl.Form:
        if state not in form.coefficients():
            return ufl.Form([])
        return expand_derivatives(ufl.derivative(form, state, direction))

    form = _with_fixed_rules(form, space.data)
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
        return float(allreduce(space.comm, np.abs(vector).sum()))

    def parts(u: Array) -> tuple[Array, Array]:
        return (
            multiply(linear, u) if linear else 0 * u,
            quadratic(u, u) if quadratic else 0 * u,
        )

    # Kinks such as abs(u) have no second derivative to show, so compare values too.
    signs = [random_signs(space.ordering.positions, seed) / (seed + 1.5) for seed in range(4)]
    trial: Array = np.sum(signs, axis=0)
    for u in (trial, -1e3 * trial):
        space.assign(state, u)
        first, second = parts(u)
        value = space.vector(whole)
        space.assign(state, np.zeros_like(u))
        if not size(value - constant - first - second) <= 1e-9 * (size(value) + size(constant)):
            raise InputError("it is not a polynomial of degree 2 or less in the state")
    masks = [space.mask(name) for name in space.fields]
    present = np.zeros((2, len(masks), len(masks)), dtype=bool)
    for column, change in enumerate(trial * mask for mask in masks):
        first = multiply(linear, change) if linear else 0 * trial
        second = quadratic(change, trial) if quadratic else 0 * trial
        present[:, :, column] = [
            [size(part[rows]) > 0 for rows in masks] for part in (first, second)
        ]
    if size(constant):
        terms.constant.append((factor, constant))
    if linear and linear.norm():
        if not factor.names:
            linear.scale(float(factor({})))
        terms.linear.append((factor if factor.names else Expression.parse(1.0), linear))
    if quadratic:
        terms.quadratic.append((factor, quadratic))
    return _Coupling(present[0], present[1], bool(factor.names))
