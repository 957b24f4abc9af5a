"""From UFL forms to terms. What is quadratic in the state and affine in the parameters becomes
vectors, matrices and `Quadratic` forms, and the rest `GeneralTerm`s. All is collective."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from hpcrom.errors import InputError
from hpcrom.fom.general import GeneralTerm
from hpcrom.fom.scalars import Scalars, Slot
from hpcrom.fom.splitting import REST, Parts, split
from hpcrom.fom.symbols import NOT_FINITE, UFL, Symbols
from hpcrom.fom.terms import Quadratic, Terms, assemble, multiply
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.mesh.cells import bounding_box
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import random_signs
from hpcrom.rom.programs import UNIT, ZERO
from hpcrom.study.algebra import product
from hpcrom.study.checks import check_finite
from hpcrom.study.domain import Array, Mask
from hpcrom.study.expressions import ONE, Expression


@dataclass(frozen=True)
class Couplings:
    """(equations, fields): whether the field stands in that equation.

    Attributes:
        plain: in a linear term with a constant coefficient.
        other: in any other way.
        sources: for each equation, whether it has a source that is not affine.
    """

    plain: Mask
    other: Mask
    sources: Mask


class TermBuilder:
    """Adds to `terms`. Forms are in the state and the test function of the `symbols`.

    On a body of revolution it gives each integrand the weight 2 pi r.
    """

    def __init__(self, symbols: Symbols, terms: Terms) -> None:
        self.symbols, self.space, self.terms = symbols, symbols.space, terms
        count = len(self.space.fields)
        plain, other = np.zeros((2, count, count), bool)
        self.couplings = Couplings(plain, other, np.zeros(count, bool))
        self._scalars = Scalars(symbols)

    def add(self, factor: Expression, form: ufl.Form) -> None:
        graph, exact = self._scalars.graph, dict[Expression, list[ufl.Integral]]()
        for integral in expand_derivatives(form).integrals():
            fluxes = self._scalars.fluxes(integral.integrand())
            parts = {slot: self._split(flux) for slot, flux in fluxes.items()}
            rest = {slot: own.pop(REST) for slot, own in parts.items() if REST in own}
            integral = _with_fixed_rule(self.symbols, integral, polynomial=not rest)
            if rest:
                theta = graph.from_tree(factor.tree)
                rest = {slot: graph.apply("*", theta, flux) for slot, flux in rest.items()}
                self._add_general(_general_term(self._scalars, integral, rest))
            thetas = dict.fromkeys(theta for own in parts.values() for theta, _ in own)
            for theta in thetas:
                # A form that needs no splitting is compiled as it was written.
                whole = not rest and list(thetas) == [UNIT] and not ufl.Form([integral]).constants()
                part = integral if whole else integral.reconstruct(self._gathered(parts, theta))
                coefficient = product(factor, Expression(graph.to_tree(theta)))
                exact.setdefault(coefficient, []).append(part)
        for terminal, component in self._scalars.data.values():
            if isinstance(terminal, ufl.SpatialCoordinate):
                self.terms.axes.add(component[0])
        for coefficient, integrals in exact.items():
            check_finite(coefficient, self.symbols.domain)
            self._add_exact(coefficient, self.space.weighted(ufl.Form(integrals)))

    def holds_radius(self, forms: Iterable[ufl.Form]) -> bool:
        """Whether all that multiplies two gradients grows as y, as if weighted by hand."""
        scalars, graph, slopes = self._scalars, self._scalars.graph, []
        for integral in (i for form in forms for i in form.integrals_by_type("cell")):
            fluxes = [f for slot, f in scalars.fluxes(integral.integrand()).items() if slot.axes]
            for name in (name for name, slot in scalars.states.items() if slot.axes):
                slopes += graph.derivatives(fluxes, {name: UNIT})
        radii = [
            n
            for n, datum in scalars.data.items()
            if datum == (ufl.SpatialCoordinate(self.space.mesh), (1,))
        ]
        program = graph.program([slope for slope in slopes if slope != ZERO])
        inputs = {name: 0.01 + 0.001 * np.sin(k) for k, name in enumerate(program.inputs)}
        inputs |= self.symbols.domain.named(self.symbols.domain.middle)
        near, far = (np.array(program(inputs | dict.fromkeys(radii, r))) for r in (1.0, 2.0))
        return bool(near.any() and np.allclose(far, 2 * near, rtol=1e-9, atol=0))

    def _split(self, flux: int) -> Parts:
        """What may cancel against the rest of a flux stays with it, as in F - F^-T or exp(u) - 1.

        Such are the parts in the same slots of the state, and a constant that makes it 0 at u = 0.
        """
        scalars, graph, domain = self._scalars, self._scalars.graph, self.symbols.domain
        parts = split(graph, flux, scalars.states, domain.names)
        if REST not in parts:
            return parts
        inputs = {name: 0.5 + 0.1 * np.sin(k) for k, name in enumerate(scalars.data)}
        inputs |= domain.named(domain.middle) | dict.fromkeys(scalars.states, 0.0)
        whole, rest = graph.program([flux, parts[REST]])(inputs)
        slots = graph.names[parts[REST]] & scalars.states.keys()
        for theta, degree in [key for key in parts if key != REST]:
            held = graph.names[parts[theta, degree]] & scalars.states.keys()
            if held <= slots if degree else abs(whole) < 1e-14 * abs(rest):
                part = graph.apply("*", theta, parts.pop((theta, degree)))
                parts[REST] = graph.apply("+", parts[REST], part)
        return parts

    def _gathered(self, parts: dict[Slot, Parts], theta: int) -> Any:
        """The integrand that this coefficient multiplies."""
        graph = self._scalars.graph
        shapes = [
            graph.sum(p for key, p in own.items() if key[0] == theta) for own in parts.values()
        ]
        fluxes = graph.program(shapes)(self._scalars.in_ufl(), UFL)
        return sum(
            flux * slot.of(self.symbols.test) for slot, flux in zip(parts, fluxes, strict=True)
        )

    def _add_general(self, term: GeneralTerm) -> None:
        if not term.states:
            _check_source(term)
        names = list(self.space.fields)
        rows, columns = (
            [names.index(self.space.scalars[slot.component][0].name) for slot in slots]
            for slots in (term.tests, term.states)
        )
        self.couplings.sources[rows] = True
        for s, t in term.integrand.linearized[1]:
            self.couplings.other[rows[s], columns[t]] = True
        self.terms.general.append(term)

    def _add_exact(self, factor: Expression, form: ufl.Form) -> None:
        space, state, terms = self.space, self.symbols.state, self.terms

        def along(form: ufl.Form, direction: Any) -> ufl.Form:
            if state not in form.coefficients():
                return ufl.Form([])
            return expand_derivatives(ufl.derivative(form, state, direction))

        def size(vector: Array) -> float:
            return float(allreduce(space.comm, np.abs(vector).sum()))

        a, b = (dolfinx.fem.Function(space.functions) for _ in range(2))
        slope, bend = along(form, ufl.TrialFunction(space.functions)), along(along(form, a), b)
        constant = space.vector(space.compile(form))
        linear = None if slope.empty() else assemble(space, slope)
        quadratic = None
        if not bend.empty():
            quadratic = Quadratic(space, lambda u, w: 0.5 * ufl.replace(bend, {a: u, b: w}))
        if not np.isfinite(size(constant)):
            raise InputError(NOT_FINITE)

        signs = [random_signs(space.ordering.positions, seed) / (seed + 1.5) for seed in range(4)]
        trial: Array = np.sum(signs, axis=0)
        masks, couplings = [space.mask(name) for name in space.fields], self.couplings
        for column, change in enumerate(trial * mask for mask in masks):
            first = multiply(linear, change) if linear else 0 * trial
            second = quadratic(change, trial) if quadratic else 0 * trial
            kind = couplings.other if factor.names else couplings.plain
            kind[:, column] |= [size(first[rows]) > 0 for rows in masks]
            couplings.other[:, column] |= [size(second[rows]) > 0 for rows in masks]

        if size(constant):
            terms.constant.append((factor, constant))
        if linear and linear.norm():
            if not factor.names:
                linear.scale(float(factor({})))
            terms.linear.append((factor if factor.names else ONE, linear))
        if quadratic:
            terms.quadratic.append((factor, quadratic))


def general_terms(symbols: Symbols, form: ufl.Form) -> list[GeneralTerm]:
    """All of the form, with nothing split off."""
    scalars, terms = Scalars(symbols), []
    for integral in expand_derivatives(form).integrals():
        fluxes = {s: f for s, f in scalars.fluxes(integral.integrand()).items() if f != ZERO}
        if fluxes:
            integral = _with_fixed_rule(symbols, integral, polynomial=False)
            terms.append(_general_term(scalars, integral, fluxes))
    return terms


def range_of(symbols: Symbols, function: Any, mu: Array) -> tuple[float, float]:
    """The least and the greatest value in the cells, at rest; infinite if one is undefined."""
    space = symbols.space
    values: list[Array] = [np.empty(0)]
    none = np.zeros((1, space.owned))
    terms = general_terms(symbols, function * symbols.test[0] * ufl.dx(space.mesh))
    for sample, _, _ in (part for term in terms for part in term.sampled(none, none)):
        values.append(sample.values(np.zeros(1), symbols.domain.named(mu)))
    found = np.nan_to_num(np.concatenate(values), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
    (low,), (high,) = bounding_box(space.comm, found[:, None] if terms else np.zeros((1, 1)))
    return float(low), float(high)


def _check_source(term: GeneralTerm) -> None:
    """That it is finite at the ends and the middle of the domain's diagonal."""
    space, domain = term.space, term.domain
    for mu in domain.from_scaled(np.outer([0.0, 0.5, 1.0], np.ones(len(domain)))):
        load = term(np.zeros(space.owned), mu)
        if allreduce(space.comm, np.count_nonzero(~np.isfinite(load))):
            raise InputError(f"{NOT_FINITE}, at {domain.describe(mu)}")


def _with_fixed_rule(symbols: Symbols, integral: ufl.Integral, *, polynomial: bool) -> ufl.Integral:
    """Left to FFCx, a form and its derivatives get different quadratures, and do not add up.

    UFL's estimate for any other function runs away, so it is held to 2 p + 2 at order p.
    """
    space, mesh = symbols.space, symbols.space.data
    volume = mesh.dimension * mesh.degree - (mesh.dimension if mesh.simplex else 1)
    degree = estimate_total_polynomial_degree(integral)
    if not polynomial:
        degree = min(degree, 2 * max(field.element.degree for field in space.fields.values()) + 2)
    degree += volume + space.axisymmetric
    return integral.reconstruct(metadata={"quadrature_degree": degree} | integral.metadata())


def _general_term(scalars: Scalars, integral: ufl.Integral, fluxes: dict[Slot, int]) -> GeneralTerm:
    space, settings, chosen = scalars.symbols.space, integral.metadata(), integral.subdomain_id()
    sides = None if integral.integral_type() == "cell" else space.marks != INTERIOR
    own = chosen == "everywhere" or (
        sides is not None and isinstance(integral.subdomain_data(), list)
    )
    if not own or settings.get("quadrature_rule", "default") != "default":
        raise InputError(
            "a term that is not quadratic and affine needs mesh.dx or mesh.ds, "
            "with the default rule"
        )
    if sides is not None and chosen != "everywhere":
        sides[:] = False
        sides[tuple(dict(integral.subdomain_data())[chosen].reshape(-1, 2).T)] = True
    return GeneralTerm(scalars, fluxes, settings["quadrature_degree"], sides)
