"""Equations from a user's Python file."""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import basix.ufl
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import GeometricFacetQuantity

from hpcrom.equations.hoops import HoopTerms
from hpcrom.equations.normals import varying_normals, with_curvature
from hpcrom.equations.script import place_of
from hpcrom.equations.user_file import UserFile
from hpcrom.errors import HpcromError, InputError, unknown
from hpcrom.fom.cylindrical import divergence, gradient
from hpcrom.fom.forms.measures import BoundaryMeasure, check_measures
from hpcrom.fom.forms.rewriting import replacing, rewritten
from hpcrom.fom.forms.terms import WeakTerm
from hpcrom.fom.symbols import Symbols
from hpcrom.mesh.boundaries import all_boundaries
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.study.checks import KeyedError, coefficient
from hpcrom.study.schema import Boundary, Study
from hpcrom.symbolic.expressions import Expression

_SHAPES = (
    " (On a body of revolution, mesh.grad of a vector is 3 x 3. It goes with Identity(3), "
    "mesh.div and as_vector([u[0], u[1], 0]), and not with UFL's grad or div.)"
)


@dataclass(frozen=True)
class Geometry:
    """What `terms` may use of the mesh, as docs/equations.md describes it."""

    x: Any
    n: Any
    dx: ufl.Measure
    ds: ufl.Measure
    grad: Callable[[Any], Any]
    div: Callable[[Any], Any]
    material: Callable[[str], Any]
    inside: Callable[[str], Any]


class UserEquations:
    """The file defines `spaces(cell, dimension, order)`, `terms(...)`, and `constraints`."""

    def __init__(self, study: Study, path: Path) -> None:
        """Run the file."""
        self.study = study
        self.path = path
        self.file = UserFile(path)
        with self._blaming():
            if not path.is_file():
                raise InputError(f"there is no such file in {path.parent}")
            self._names = self.file.names()
            for name in ("spaces", "terms"):
                if not callable(self._names.get(name)):
                    raise InputError(f"it must define a function {name}")
            listed = self._names.get("constraints", ())
            self.constraints = (listed,) if isinstance(listed, str) else tuple(listed)

    def elements(self, mesh: MeshData | Census, order: int) -> dict[str, ufl.AbstractFiniteElement]:
        """Call the file's function `spaces`, and check the element of each field."""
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

    def weak_form(self, symbols: Symbols) -> list[WeakTerm]:
        """Collective. The terms that the file returns, checked."""
        space = symbols.space
        # The radius in mesh.grad, which must be told from one that the file writes itself.
        scalar = basix.ufl.element("Lagrange", space.data.cell, 1)
        radius = ufl.Coefficient(ufl.FunctionSpace(space.mesh.ufl_domain(), scalar))
        terms = []
        for number, pair in enumerate(self._pairs(symbols, radius), 1):
            blame = partial(self._blaming_term, number)
            with blame():
                factor, form = self._checked(pair, symbols, radius)
                check_measures(space, form, list(all_boundaries(self.study.boundary)))
                terms.append(WeakTerm(factor, with_curvature(symbols, form), blame))
        if not any(symbols.state in term.form.coefficients() for term in terms):
            with self._blaming():
                raise InputError("no term holds the state")
        if space.axisymmetric:
            return self._on_body_of_revolution(symbols, terms, radius)
        return terms

    def _pairs(self, symbols: Symbols, radius: Any) -> list[Any]:
        """Call the file's function `terms`."""
        space = symbols.space
        arguments = [
            space.split(symbols.state),
            space.split(symbols.test),
            self._mesh(symbols, radius),
        ]
        with self._blaming(), varying_normals():
            if _takes_parameters(self._names["terms"]):
                arguments.append(dict(symbols.parameters))
            given = self._names["terms"](*arguments)
            if not isinstance(given, Iterable):
                raise InputError("terms must return a list of (coefficient, form) pairs")
            return list(given)

    def _on_body_of_revolution(
        self, symbols: Symbols, terms: list[WeakTerm], radius: Any
    ) -> list[WeakTerm]:
        """The terms without a weight of their own, and with y for the `radius` of mesh.grad.

        A term that lacks a hoop term is refused.
        """
        assert self.study.equations is not None
        y = ufl.SpatialCoordinate(symbols.space.mesh)[1]
        forms = [term.form for term in terms]
        if self.study.equations.weighted:
            forms = [
                ufl.Form([part.reconstruct(part.integrand() / y) for part in form.integrals()])
                for form in forms
            ]
        with self._blaming():
            hoops = HoopTerms(symbols, forms)
        for term, form in zip(terms, forms, strict=True):
            with term.blame():
                hoops.check(form)
        return [
            replace(term, form=rewritten(form, replacing(radius, y)))
            for term, form in zip(terms, forms, strict=True)
        ]

    def _mesh(self, symbols: Symbols, radius: Any) -> Geometry:
        """The argument `mesh` of the file's function `terms`."""
        space = symbols.space

        def by_name(kind: str, table: Mapping[str, Any]) -> Callable[[str], Any]:
            def look_up(name: str) -> Any:
                if name not in table:
                    raise unknown(kind, name, table)
                return table[name]

            return look_up

        return Geometry(
            x=ufl.SpatialCoordinate(space.mesh),
            n=ufl.FacetNormal(space.mesh),
            dx=ufl.Measure("dx", space.mesh),
            ds=BoundaryMeasure(space, list(all_boundaries(self.study.boundary))),
            grad=partial(gradient, radius=radius) if space.axisymmetric else ufl.grad,
            div=partial(divergence, radius=radius) if space.axisymmetric else ufl.div,
            material=by_name("material property", symbols.properties),
            inside=by_name("material", symbols.inside),
        )

    def _checked(self, pair: Any, symbols: Symbols, radius: Any) -> tuple[Expression, ufl.Form]:
        """The coefficient and the form of one item that `terms` has returned."""
        test = symbols.test
        known = {symbols.state, radius, *symbols.inside.values(), *symbols.parameters.values()}
        if not (isinstance(pair, Sequence) and len(pair) == 2 and isinstance(pair[1], ufl.Form)):
            raise InputError('write it as (coefficient, form), as in ("1 / Re", u * v * mesh.dx)')
        factor, form = pair
        if not isinstance(factor, str | Real):
            raise InputError("its coefficient must be a number, or an expression in quotes")
        if form.arguments() != (test,):
            raise InputError("its form must hold the test function, and no trial function")
        if {*form.coefficients(), *form.constants()} - known:
            raise InputError("its form may hold no function or constant of its own")
        if any(part.integral_type() not in ("cell", "exterior_facet") for part in form.integrals()):
            raise InputError("its form may hold integrals over cells and boundaries only")
        for part in form.integrals_by_type("cell"):
            names = [type(q).__name__ for q in extract_type(part, GeometricFacetQuantity)]
            if names:
                name = "the normal mesh.n" if "FacetNormal" in names else min(names)
                raise InputError(f"{name} exists only on facets, so it needs mesh.ds, not mesh.dx")
        try:
            check_form_arity(remove_complex_nodes(expand_derivatives(form)), (test,))
        except ArityMismatch:
            raise InputError("its form must be linear in the test function") from None
        source = factor if isinstance(factor, str) else float(factor)
        return coefficient(source, self.study.domain), form

    @contextmanager
    def _blaming_term(self, number: int) -> Iterator[None]:
        """As `_blaming`, for the term with this number, counted from 1."""
        with self._blaming():
            try:
                yield
            except InputError as error:
                raise InputError(f"term {number}: {error}") from None

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        """Run the file's code, or work on its results. Any failure becomes an error of the file."""
        try:
            with self.file.running():
                yield
        except InputError as error:
            raise KeyedError(("equations", "file"), f"{self.path.name}: {error}") from None
        except HpcromError:
            raise
        except (Exception, SystemExit, ArityMismatch) as error:
            cause = f"{place_of(error, self.path)}: {type(error).__name__}: {error}"
            if isinstance(error, NameError) and error.name in self.study.parameters:
                cause += f'; take it from a fourth argument of terms, as parameters["{error.name}"]'
            if self.study.axisymmetric and re.search("shape|dimension", str(error), re.IGNORECASE):
                cause += _SHAPES
            raise KeyedError(("equations", "file"), cause) from None


def _takes_parameters(terms: Callable[..., Any]) -> bool:
    """Whether the function has a fourth argument for the parameters.

    One that has another name and a default is the file's own.
    """
    fourth = list(inspect.signature(terms).parameters.values())[3:4]
    return any(
        a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)
        and (a.name == "parameters" or a.default is a.empty)
        for a in fourth
    )


def _check_element(name: str, element: Any, mesh: MeshData | Census) -> None:
    """Refuse a field's name or element that hpcrom cannot take."""
    if not (isinstance(name, str) and name.isidentifier()):
        raise InputError(f"{name!r} cannot be the name of a field; give it a word")
    if name in Boundary.model_fields:
        raise InputError(
            f"{name!r} cannot be the name of a field: it is a boundary's key, so rename it"
        )
    lagrange = getattr(element, "element_family", None) == basix.ElementFamily.P
    if not lagrange or element.discontinuous or element.is_mixed:
        raise InputError(f"field {name} must have a continuous Lagrange element of basix.ufl")
    if element.cell_type.name != mesh.cell:
        raise InputError(f"field {name} must have an element on the mesh's cell, a {mesh.cell}")
    if element.reference_value_shape not in ((), (mesh.dimension,)):
        raise InputError(f"field {name} must be a scalar, or a vector of {mesh.dimension}")
