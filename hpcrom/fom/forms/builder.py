"""From UFL forms to terms. What is quadratic in the state and affine in the parameters becomes
vectors, matrices and `Quadratic` forms, and the rest `GeneralTerm`s. All is collective.

On a fixed mesh FFCx compiles the first kind, and `crosscheck` tests the result. What FFCx cannot
compute is tabulated with NumPy. On a mesh that moves, `affine` gives the first kind as tables.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from hpcrom.errors import InputError
from hpcrom.fom.forms.crosscheck import check_compiled
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.jit import compiles
from hpcrom.fom.forms.lowering import Scalars
from hpcrom.fom.forms.measures import (
    axes_of_groups,
    has_default_rule,
    region_of,
    stated_degree,
    with_subdomains,
)
from hpcrom.fom.forms.polynomials import Tables, TabulatedQuadratic, add_linear, tabulate, vector_of
from hpcrom.fom.forms.slots import Slot
from hpcrom.fom.forms.terms import Quadratic, Terms, WeakTerm, assemble, compacted, multiply
from hpcrom.fom.shape.affine import affine_expansion
from hpcrom.fom.shape.pullback import PulledBack, scalars_of
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import NOT_FINITE, UFL, Symbols
from hpcrom.mesh.cells import bounding_box
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import random_signs
from hpcrom.study.checks import check_finite
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.algebra import product
from hpcrom.symbolic.expressions import ONE, Expression
from hpcrom.symbolic.graph import UNIT, ZERO
from hpcrom.symbolic.splitting import REST, Parts, split


@dataclass(frozen=True)
class Couplings:
    """(equations, fields): whether the field stands in that equation.

    Attributes:
        plain: in a linear term with a constant coefficient.
        other: in any other way.
        sources: for each equation, whether it has a source that is not affine.
        gradients: for each equation, whether it holds a derivative of its test function.
    """

    plain: Mask
    other: Mask
    sources: Mask
    gradients: Mask


def build_terms(symbols: Symbols, weak_form: Sequence[WeakTerm]) -> Terms:
    """Collective. The terms of a problem's equations, with the roles of its constraint fields."""
    builder = _built(symbols, weak_form)
    terms, couplings, space = builder.terms, builder.couplings, symbols.space
    coupled = couplings.plain | couplings.other
    if not coupled.any():
        raise InputError("no term holds the state")
    constraints = np.array([field.constraint for field in space.fields.values()])
    alone = constraints & ~(coupled | coupled.T)[:, constraints].any(axis=1)
    plain = alone & ~(couplings.other | couplings.other.T).any(axis=1) & ~couplings.sources
    names = np.array(list(space.fields))
    terms.saddles = tuple(names[alone].tolist())
    terms.multipliers = tuple(names[plain].tolist())
    terms.constrained = {
        field.name: set(names[(coupled & coupled.T)[index]].tolist())
        for index, field in enumerate(space.fields.values())
        if field.constraint and (alone[index] or not couplings.gradients[index])
    }
    return terms


def split_terms(symbols: Symbols, weak_form: Sequence[WeakTerm]) -> Terms:
    """Collective. The terms of any weak form, such as a load, which need not hold the state."""
    return _built(symbols, weak_form).terms


def _built(symbols: Symbols, weak_form: Sequence[WeakTerm]) -> "TermBuilder":
    builder = TermBuilder(symbols, Terms())
    for term in weak_form:
        with term.blame():
            builder.add(term.coefficient, with_subdomains(symbols.space, term.form))
            builder.terms.axes |= axes_of_groups(symbols.space, term.form)
    return builder


class TermBuilder:
    """Adds to `terms`. Forms are in the state and the test function of the `symbols`.

    On a body of revolution it gives each integrand the weight 2 pi r.
    """

    def __init__(self, symbols: Symbols, terms: Terms) -> None:
        self.symbols, self.space, self.terms = symbols, symbols.space, terms
        count = len(self.space.fields)
        plain, other = np.zeros((2, count, count), bool)
        self.couplings = Couplings(plain, other, np.zeros(count, bool), np.zeros(count, bool))
        self._scalars = scalars_of(symbols)

    def add(self, factor: Expression, form: ufl.Form) -> None:
        scalars, exact = self._scalars, dict[Expression, list[ufl.Integral]]()
        graph = scalars.graph
        for integral in expand_derivatives(form).integrals():
            parts = {slot: self._split(flux) for slot, flux in _fluxes(scalars, integral).items()}
            rest = {slot: own.pop(REST) for slot, own in parts.items() if REST in own}
            integral = _with_fixed_rule(self.symbols, integral, polynomial=not rest)
            self._note_couplings(rest, plain=False)
            self.couplings.sources[[self._field(slot) for slot in rest]] = True
            self.couplings.gradients[[self._field(slot) for slot in parts if slot.axes]] = True
            if isinstance(scalars, PulledBack):
                for slot, flux in self._add_affine(scalars, factor, integral, parts).items():
                    rest[slot] = graph.apply("+", rest.get(slot, ZERO), flux)
            elif self._compiles(integral) and self.space.scalars[0][0].element.degree < 4:
                for coefficient, part in self._in_ufl(integral, parts, complete=not rest):
                    exact.setdefault(product(factor, coefficient), []).append(part)
            else:
                self._add_uncompiled(factor, integral, parts)
            if rest:
                theta = graph.from_tree(factor.tree)
                rest = {slot: graph.apply("*", theta, flux) for slot, flux in rest.items()}
                term = _general_term(scalars, integral, rest)
                if not term.states:
                    _check_source(term)
                self.terms.general.append(term)
        self.terms.axes |= scalars.axes
        for coefficient, integrals in exact.items():
            check_finite(coefficient, self.symbols.domain)
            self._add_exact(coefficient, self.space.weighted(ufl.Form(integrals)))

    def holds_radius(self, forms: Iterable[ufl.Form]) -> bool:
        """Whether all that multiplies two gradients grows as y, as if weighted by hand."""
        scalars, slopes = Scalars(self.symbols), []
        graph = scalars.graph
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
        inputs |= dict.fromkeys(scalars.amplitudes, 0.7)
        inputs |= domain.named(domain.middle) | dict.fromkeys(scalars.states, 0.0)
        whole, rest = graph.program([flux, parts[REST]])(inputs)
        slots = graph.names[parts[REST]] & scalars.states.keys()
        for theta, degree in [key for key in parts if key != REST]:
            held = graph.names[parts[theta, degree]] & scalars.states.keys()
            if held <= slots if degree else abs(whole) < 1e-14 * abs(rest):
                part = graph.apply("*", theta, parts.pop((theta, degree)))
                parts[REST] = graph.apply("+", parts[REST], part)
        return parts

    def _compiles(self, integral: ufl.Integral) -> bool:
        form = ufl.Form([integral])
        return compiles(form) and self.symbols.normal not in form.coefficients()

    def _in_ufl(
        self, integral: ufl.Integral, parts: dict[Slot, Parts], *, complete: bool
    ) -> Iterator[tuple[Expression, ufl.Integral]]:
        """Each coefficient with its exact part, to be compiled. A `complete` split has no rest."""
        thetas = dict.fromkeys(theta for own in parts.values() for theta, _ in own)
        # A form that needs no splitting is compiled as it was written.
        whole = complete and list(thetas) == [UNIT] and not ufl.Form([integral]).constants()
        for theta in thetas:
            part = integral if whole else integral.reconstruct(self._gathered(parts, theta))
            yield Expression(self._scalars.graph.to_tree(theta)), part

    def _gathered(self, parts: dict[Slot, Parts], theta: int) -> Any:
        """The integrand that this coefficient multiplies."""
        graph = self._scalars.graph
        shapes = [
            graph.sum(p for key, p in own.items() if key[0] == theta) for own in parts.values()
        ]
        program = graph.program(shapes)
        fluxes = program(self._scalars.in_ufl(program.inputs), UFL)
        return sum(
            flux * slot.of(self.symbols.test) for slot, flux in zip(parts, fluxes, strict=True)
        )

    def _field(self, slot: Slot) -> int:
        return list(self.space.fields).index(self.space.scalars[slot.component][0].name)

    def _note_couplings(self, fluxes: Mapping[Slot, int], *, plain: bool) -> None:
        graph, states = self._scalars.graph, self._scalars.states
        for test, flux in fluxes.items():
            for name in graph.names[flux] & states.keys():
                if graph.derivatives([flux], {name: UNIT}) != [ZERO]:
                    kind = self.couplings.plain if plain else self.couplings.other
                    kind[self._field(test), self._field(states[name])] = True

    def _add_affine(
        self,
        scalars: PulledBack,
        factor: Expression,
        integral: ufl.Integral,
        parts: dict[Slot, Parts],
    ) -> dict[Slot, int]:
        """Adds the parts that are affine on the moving mesh too. Returns the others' fluxes."""
        graph, others = scalars.graph, dict[Slot, int]()
        rule = _rule(self.space, integral)
        for (theta, degree), fluxes in _by_coefficient(parts).items():
            coefficient = product(factor, Expression(graph.to_tree(theta)))
            check_finite(coefficient, self.symbols.domain)
            self._note_couplings(fluxes, plain=degree == 1 and not coefficient.names)
            expansion = affine_expansion(scalars, fluxes, degree, *rule)
            for slot, flux in fluxes.items() if expansion is None else ():
                others[slot] = graph.sum([others.get(slot, ZERO), graph.apply("*", theta, flux)])
            for shape, tables in (expansion or {}).items():
                self._add_tabulated(product(coefficient, shape), degree, tables)
        return others

    def _add_uncompiled(
        self, factor: Expression, integral: ufl.Integral, parts: dict[Slot, Parts]
    ) -> None:
        """The exact parts of an integral on a fixed mesh, as tables."""
        scalars = self._scalars
        for (theta, degree), fluxes in _by_coefficient(parts).items():
            coefficient = product(factor, Expression(scalars.graph.to_tree(theta)))
            check_finite(coefficient, self.symbols.domain)
            self._note_couplings(fluxes, plain=degree == 1 and not coefficient.names)
            tables = tabulate(scalars, fluxes, degree, *_rule(self.space, integral))
            finite = all(np.isfinite(c).all() for _, factors in tables for c in factors.values())
            if allreduce(self.space.comm, int(not finite)):
                raise InputError(NOT_FINITE)
            self._add_tabulated(coefficient, degree, tables)

    def _add_tabulated(self, factor: Expression, degree: int, tables: Tables) -> None:
        if degree == 0:
            self.terms.constant.append((factor, vector_of(self.space, tables)))
        elif degree == 1:
            add_linear(matrix := self.space.matrix(), tables)
            self._add_linear(factor, compacted(matrix))
        else:
            self.terms.quadratic.append((factor, TabulatedQuadratic(self.space, tables)))

    def _add_linear(self, factor: Expression, matrix: PETSc.Mat) -> None:
        if not factor.names:
            matrix.scale(float(factor({})))
        self.terms.linear.append((factor if factor.names else ONE, matrix))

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
        linear_part = np.zeros(space.owned)
        quadratic_part = np.zeros(space.owned)
        for column, change in enumerate(trial * mask for mask in masks):
            first = multiply(linear, change) if linear else 0 * trial
            second = quadratic(change, trial) if quadratic else 0 * trial
            kind = couplings.other if factor.names else couplings.plain
            kind[:, column] |= [size(first[rows]) > 0 for rows in masks]
            couplings.other[:, column] |= [size(second[rows]) > 0 for rows in masks]
            linear_part += first
            quadratic_part += second
        check_compiled(self.symbols, form, trial, [constant, linear_part, quadratic_part])

        if size(constant):
            terms.constant.append((factor, constant))
        if linear and linear.norm():
            self._add_linear(factor, linear)
        if quadratic:
            terms.quadratic.append((factor, quadratic))


def general_terms(symbols: Symbols, form: ufl.Form, *, measured: bool = True) -> list[GeneralTerm]:
    """All of the form, with nothing split off. Unless `measured`, its fluxes lack the factor by
    which a deformation changes volumes or areas."""
    scalars, terms = scalars_of(symbols), []
    for integral in expand_derivatives(form).integrals():
        fluxes = _fluxes(scalars, integral) if measured else scalars.fluxes(integral.integrand())
        fluxes = {slot: flux for slot, flux in fluxes.items() if flux != ZERO}
        if fluxes:
            integral = _with_fixed_rule(symbols, integral, polynomial=False)
            terms.append(_general_term(scalars, integral, fluxes))
    return terms


def range_of(symbols: Symbols, function: Any, mu: Array) -> tuple[float, float]:
    """The least and the greatest value in the cells, at rest; infinite if one is undefined."""
    space = symbols.space
    values: list[Array] = [np.empty(0)]
    none = np.zeros((1, space.owned))
    terms = general_terms(symbols, function * symbols.test[0] * ufl.dx(space.mesh), measured=False)
    for sample, _, _ in (part for term in terms for part in term.sampled(none, none)):
        values.append(sample.values(np.zeros(1), symbols.domain.named(mu)))
    found = np.nan_to_num(np.concatenate(values), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
    (low,), (high,) = bounding_box(space.comm, found[:, None] if terms else np.zeros((1, 1)))
    return float(low), float(high)


def _fluxes(scalars: Scalars, integral: ufl.Integral) -> dict[Slot, int]:
    measure = scalars.measure(on_facets=integral.integral_type() != "cell")
    fluxes = scalars.fluxes(integral.integrand())
    return {slot: scalars.graph.apply("*", measure, flux) for slot, flux in fluxes.items()}


def _by_coefficient(parts: dict[Slot, Parts]) -> dict[tuple[int, int], dict[Slot, int]]:
    """For each coefficient and degree, the fluxes that it multiplies."""
    keys = dict.fromkeys(key for own in parts.values() for key in own)
    return {key: {slot: own[key] for slot, own in parts.items() if key in own} for key in keys}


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
    geometry = mesh.degree if symbols.deformation is None else symbols.deformation.degree
    volume = mesh.dimension * geometry - (mesh.dimension if mesh.simplex else 1)
    degree = estimate_total_polynomial_degree(integral)
    if not polynomial:
        degree = min(degree, 2 * max(field.element.degree for field in space.fields.values()) + 2)
    degree += volume + space.axisymmetric
    if (stated := stated_degree(integral)) is not None:
        degree = stated
    return integral.reconstruct(metadata=integral.metadata() | {"quadrature_degree": degree})


def _general_term(scalars: Scalars, integral: ufl.Integral, fluxes: dict[Slot, int]) -> GeneralTerm:
    nodes = scalars.graph.substituted(list(fluxes.values()), scalars.amplitudes)
    rule = _rule(scalars.symbols.space, integral)
    return GeneralTerm(scalars, dict(zip(fluxes, nodes, strict=True)), *rule)


def _rule(space: Space, integral: ufl.Integral) -> tuple[int, Mask]:
    """The quadrature degree and the region of an integral that FFCx does not compile."""
    if not has_default_rule(integral):
        raise InputError(
            "a general or tabulated term needs the default quadrature rule; set only its degree"
        )
    return integral.metadata()["quadrature_degree"], region_of(space, integral)
