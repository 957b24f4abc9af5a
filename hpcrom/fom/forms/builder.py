"""From weak forms to terms. All functions here are collective.

A weak form is a list of coefficients times UFL forms. Each integrand is written as sum_s f_s v_s.
The *slots* v_s are the values and derivatives of the components of the test function, and their
factors f_s are the *fluxes*. A `Scalars` holds the fluxes as nodes of a graph of scalar operations.
Each flux is separated as

    f_s(u, x; mu) = sum_q theta_q(mu) p_qs(u, x) + g_s(u, x; mu),

where p_q is a polynomial of degree 0, 1 or 2 in the state u, and g is the *rest*. The factors of
the polynomial's monomials are evaluated at the quadrature points once. From these *tables* comes a
vector, a matrix or a `QuadraticTerm`, which has an exact projection. The rest becomes a
`GeneralTerm`, which is evaluated anew for each state. On a body of revolution, each integrand gets
the weight 2 pi r.

The *couplings* say which field stands in which field's equation. They give the *roles* of the
constraint fields, which are those without a time derivative, such as a pressure.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree

from hpcrom.errors import InputError
from hpcrom.fom.forms.couplings import Couplings
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.lowering import Scalars
from hpcrom.fom.forms.measures import axes_of_region, integrals_of, region_of
from hpcrom.fom.forms.polynomials import (
    QuadraticTerm,
    Tables,
    assemble_matrix,
    assemble_vector,
    monomials,
    tabulate,
)
from hpcrom.fom.forms.rules import Rule, stated_rule, with_dolfinx_degrees
from hpcrom.fom.forms.separation import PolynomialPart, separated_integrals
from hpcrom.fom.forms.terms import Terms, WeakTerm
from hpcrom.fom.shape.affine import affine_expansion
from hpcrom.fom.shape.pullback import PulledBack, scalars_of
from hpcrom.fom.symbols import NOT_FINITE, Symbols
from hpcrom.mesh.cells import bounding_box
from hpcrom.parallel.groups import allreduce
from hpcrom.study.designs import check_finite
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.expressions import ONE, Expression
from hpcrom.symbolic.graph import ZERO


def build_terms(symbols: Symbols, weak_form: Sequence[WeakTerm]) -> Terms:
    """The terms of a problem's equations, with the roles of its constraint fields.

    A constraint field is a saddle if it is coupled to no constraint field, itself included. A
    saddle is a multiplier if it is coupled only by linear terms with constant coefficients.
    `constrained` names the fields on which such a field acts, as the pressure does on the velocity.
    """
    couplings = Couplings(symbols.space)
    terms = _terms(symbols, weak_form, couplings)
    if not couplings.coupled.any():
        raise InputError("no term holds the state")
    terms.saddles = couplings.saddles
    terms.multipliers = couplings.multipliers
    terms.constrained = couplings.constrained
    return terms


def split_terms(symbols: Symbols, weak_form: Sequence[WeakTerm]) -> Terms:
    """The terms of any weak form, such as a load, which need not hold the state."""
    return _terms(symbols, weak_form, Couplings(symbols.space))


def couplings_of(symbols: Symbols, weak_form: Sequence[WeakTerm]) -> Couplings:
    """The couplings that `build_terms` would find, without assembling anything."""
    scalars = scalars_of(symbols)
    couplings = Couplings(symbols.space)
    for term in weak_form:
        with term.blame():
            for separated in separated_integrals(scalars, term.form):
                couplings.note(scalars, term.coefficient, separated)
    return couplings


def general_terms(symbols: Symbols, form: ufl.Form, *, measured: bool = True) -> list[GeneralTerm]:
    """Each integral of the form that is not zero as a general term, with nothing split off.

    Unless `measured`, the fluxes lack the factor by which a deformation changes volumes or areas.
    """
    scalars = scalars_of(symbols)
    terms = []
    for integral in integrals_of(form):
        if measured:
            fluxes = scalars.measured_fluxes(integral)
        else:
            fluxes = scalars.fluxes(integral.integrand())
        fluxes = {slot: flux for slot, flux in fluxes.items() if flux != ZERO}
        if fluxes:
            rule = _rule(scalars, integral, polynomial=False)
            terms.append(GeneralTerm(scalars, fluxes, rule, region_of(symbols.space, integral)))
    return terms


def vector_of(symbols: Symbols, form: ufl.Form) -> Array:
    """The vector of a form in the test function alone, on the undeformed mesh.

    The form holds no parameter. Its quadrature is the one that DOLFINx would take.
    """
    return assemble_vector(symbols.space, _undeformed_tables(symbols, form, degree=0))


def matrix_of(symbols: Symbols, form: ufl.Form) -> PETSc.Mat:
    """As `vector_of`, the matrix of a form that is linear in the state and in the test function."""
    return assemble_matrix(symbols.space, _undeformed_tables(symbols, form, degree=1))


def range_of(symbols: Symbols, function: Any, mu: Array) -> tuple[float, float]:
    """The least and the greatest value of a scalar UFL expression in the cells, at the state zero.

    It is sampled at the quadrature points only. A value that is not a number makes the least -inf.
    The expression is evaluated as the one flux of a general term, projected on a zero mode.
    """
    space = symbols.space
    terms = general_terms(symbols, function * symbols.test[0] * ufl.dx(space.mesh), measured=False)
    if not terms:
        return 0.0, 0.0
    zero = np.zeros((1, space.owned))
    values: list[Array] = [np.empty(0)]
    for term in terms:
        for points in term.projected(zero, zero):
            (flux,) = term.integrand.program(points.inputs(np.zeros(1), symbols.domain.named(mu)))
            values.append(np.ravel(flux))
    found = np.nan_to_num(np.concatenate(values), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
    (low,), (high,) = bounding_box(space.comm, found[:, None])
    return float(low), float(high)


def _terms(symbols: Symbols, weak_form: Sequence[WeakTerm], couplings: Couplings) -> Terms:
    """The terms of a weak form. Their couplings are noted in the given ones.

    `Terms.axes` gets the coordinate axes along which the equations vary by themselves: because an
    integrand holds that coordinate, or because an integral covers only a part of the mesh.
    """
    scalars = scalars_of(symbols)
    terms = Terms()
    for term in weak_form:
        with term.blame():
            _add(terms, scalars, term, couplings)
    terms.axes |= scalars.axes
    return terms


def _add(terms: Terms, scalars: Scalars, term: WeakTerm, couplings: Couplings) -> None:
    """Separates the integrals of a weak term, assembles their parts, and adds those to the terms.

    The polynomial parts of all its integrals give one term for each coefficient and degree. Each
    integral with a rest gives a general term. On a mesh that moves, a polynomial part joins the
    rest if its dependence on the shape cannot be separated.
    """
    graph = scalars.graph
    space = scalars.symbols.space
    exact: dict[tuple[Expression, int], Tables] = defaultdict(list)
    for separated in separated_integrals(scalars, term.form):
        couplings.note(scalars, term.coefficient, separated)
        rule = _rule(scalars, separated.integral, polynomial=not separated.rest)
        region = region_of(space, separated.integral)
        terms.axes |= axes_of_region(space, separated.integral, region)
        rest = dict(separated.rest)
        for part in separated.polynomials:
            coefficient = term.coefficient * Expression(graph.to_tree(part.theta))
            check_finite(coefficient, scalars.symbols.domain)
            expansion = _expansion(scalars, part, rule, region)
            if expansion is None:
                for slot, flux in part.fluxes.items():
                    whole = graph.apply("*", part.theta, flux)
                    rest[slot] = graph.apply("+", rest.get(slot, ZERO), whole)
            else:
                for of_shape, tables in expansion.items():
                    exact[coefficient * of_shape, part.degree] += tables
        if rest:
            factor = graph.from_tree(term.coefficient.tree)
            fluxes = {slot: graph.apply("*", factor, flux) for slot, flux in rest.items()}
            general = GeneralTerm(scalars, fluxes, rule, region, blame=term.blame)
            if not general.states:
                _check_source(general)
            terms.general.append(general)

    for (coefficient, degree), tables in exact.items():
        if degree == 0:
            vector = assemble_vector(space, tables)
            if allreduce(space.comm, np.count_nonzero(vector)):
                terms.constant.append((coefficient, vector))
        elif degree == 1:
            _add_linear(terms, coefficient, assemble_matrix(space, tables))
        else:
            terms.quadratic.append((coefficient, QuadraticTerm(space, tables)))


def _add_linear(terms: Terms, coefficient: Expression, matrix: PETSc.Mat) -> None:
    """Adds a linear term unless it is zero. A coefficient that is a number goes into the matrix."""
    if not matrix.norm():
        matrix.destroy()
    elif coefficient.names:
        terms.linear.append((coefficient, matrix))
    else:
        matrix.scale(float(coefficient({})))
        terms.linear.append((ONE, matrix))


def _expansion(
    scalars: Scalars, part: PolynomialPart, rule: Rule, region: Mask
) -> dict[Expression, Tables] | None:
    """Writes the factors c of a polynomial part as sum_k sigma_k(mu) c_k(X), with tables c_k.

    It returns the tables by their sigma_k. On a fixed mesh that is the one function 1. On a mesh
    that moves, c depends on the shape, and the result is None if a few products do not give it.
    """
    factors = monomials(scalars, part.fluxes, part.degree)
    if not factors:
        return {}
    if isinstance(scalars, PulledBack):
        return affine_expansion(scalars, factors, rule, region)
    return {ONE: tabulate(scalars, factors, rule, region)}


def _undeformed_tables(symbols: Symbols, form: ufl.Form, degree: int) -> Tables:
    """The tables of a form that is homogeneous of this degree in the state, with no parameter."""
    scalars = Scalars(symbols)
    space = symbols.space
    tables: Tables = []
    for integral in integrals_of(with_dolfinx_degrees(form, axisymmetric=space.axisymmetric)):
        factors = monomials(scalars, scalars.measured_fluxes(integral), degree)
        rule = _rule(scalars, integral, polynomial=True)
        tables += tabulate(scalars, factors, rule, region_of(space, integral))
    return tables


def _rule(scalars: Scalars, integral: ufl.Integral, *, polynomial: bool) -> Rule:
    """The one rule of an integral, of all its parts and of their derivatives.

    Unless the measure states a degree, that is the sum of three: UFL's estimate for the integrand,
    the degree of the Jacobian determinant of the cells' map, and 1 for the weight r. For a map of
    degree g in d dimensions, the determinant has the degree d (g - 1) on a simplex, and otherwise
    d g - 1 along each axis. An integral is `polynomial` if it has no rest. For any other, such as
    one of u^3 or exp(u), the estimate is held to 2 p + 2 at the elements' order p.
    """
    space = scalars.symbols.space
    degree = estimate_total_polynomial_degree(integral)
    if not polynomial:
        order = max(field.element.degree for field in space.fields.values())
        degree = min(degree, 2 * order + 2)
    dimension = space.data.dimension
    determinant = dimension * scalars.degree - (dimension if space.data.simplex else 1)
    radius = 1 if space.axisymmetric else 0
    return stated_rule(integral, degree + determinant + radius)


def _check_source(term: GeneralTerm) -> None:
    """Raises an InputError unless a term without the state is finite in every equation.

    It is tried at the two ends and the middle of the diagonal of the parameter domain.
    """
    space = term.space
    domain = term.domain
    for mu in domain.from_scaled(np.outer([0.0, 0.5, 1.0], np.ones(len(domain)))):
        load = term(np.zeros(space.owned), mu)
        if allreduce(space.comm, np.count_nonzero(~np.isfinite(load))):
            raise InputError(f"{NOT_FINITE}, at {domain.describe(mu)}")
