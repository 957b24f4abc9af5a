"""Makes the terms that hold conserved integrals, in the equations M du/dt + F(u; mu) = 0.

An integral g . u is conserved if c . F(u) = 0 for all u, where M c = g. The vector c is its *null
mode*. There is then a steady state for each value of the integral, and the Jacobian is singular.
To choose the one with g . u = m, the equations get the term

    rate g (g . u - m) / (c . g),

under which the integral relaxes to m at that rate. The integrals are those that the problem states,
and one for each further null mode that the search finds. All functions are collective.

A state is an array (owned,) of the nodal values on this rank. A *constraint* field, such as a
pressure, has no time derivative; `space.primal` marks the values of all other fields. F is a sum of
constant, linear and quadratic terms in u, and of *general* terms, which are all others. The mesh
may move with mu, and its *shape* is the mesh at one mu. An `Affine` is a vector
sum_k theta_k(mu) v_k, as pairs (theta_k, v_k). A *part* of the mesh is a connected component.

The search gives each null mode z as a `NullMode`. That is `conserved` if z . F is the same at all
states; otherwise z is a change of the state that nothing resists. Its `wall_error` is the relative
error that the flat facets of curved slip walls cause in integrals of z. A *trial state* is a random
perturbation of a state. `net_and_gross` gives the sums of c . t and of |c| . |t| over terms t.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc

from hpcrom.errors import InputError, KeyedError, blaming
from hpcrom.fom.conditions.dirichlet import Affine
from hpcrom.fom.conditions.low_rank import Conserved, unit_at_largest
from hpcrom.fom.conditions.stated import Conditions, ConservedIntegral
from hpcrom.fom.forms.builder import split_terms
from hpcrom.fom.forms.terms import WeakTerm, multiply
from hpcrom.fom.model import FullModel
from hpcrom.fom.nullspaces.rate import typical_rate
from hpcrom.fom.nullspaces.search import ROUND_OFF_OF_SUM, NullMode, NullSearch
from hpcrom.fom.nullspaces.trial_states import (
    derivatives_by_field,
    first_trial_state,
    net_and_gross,
    random_fractions,
    solenoidal_values,
    terms_at,
)
from hpcrom.parallel.groups import allreduce
from hpcrom.study.designs import spread_points
from hpcrom.study.domain import Array, Domain, Mask
from hpcrom.symbolic.expressions import ONE, Expression

_IMBALANCE = 1e-3
"""Sources count as balanced if their sum is below this share of the sum of their magnitudes. So
much may be an error of quadrature."""
_ROUND_OFF = 1e3 * ROUND_OFF_OF_SUM
"""The same share for round-off in c . F. It exceeds the search's, since c may be solved for."""
_MISFIT = 1e-8
"""c may miss a boundary condition by this share of its largest value."""
_ANGLE = 1e-6
"""c lies in the span of some null modes if the sine of its angle with that span is below this."""
_STIFFENING = 1e6
"""The facets of a curved wall push a little on a motion along it, and the held integral yields by
that push over the rate of its term. So for such a motion the rate is larger by this factor."""
_MEAN_DIGITS = 10
"""A mean that is taken from a state is rounded to so many digits, which no partition changes."""
_CHECKED_POINTS = 8
"""Conservation is checked at this many random points of the parameters."""
_FIRST_SEED = 30
"""The seed for the places of the first term's springs. Each further term takes the next."""
_NOT_LINEAR = "it must be linear in the fields, and affine in the parameters"
_FEW_TERMS = "the cells' volumes must be a short sum of products"

AffineNumber = list[tuple[Expression, float]]
"""The function sum_k theta_k(mu) a_k of the parameters, as pairs of a coefficient and a number."""


@dataclass(frozen=True)
class Held:
    """The terms that hold integrals, and a warning for each that the problem does not state."""

    terms: list[Conserved]
    warnings: list[str]


@dataclass(frozen=True)
class _Integral:
    """The condition g(mu) . u = m(mu). `weights` has the terms of g, and `value` those of m."""

    name: str
    weights: Affine
    value: AffineNumber

    def gradient(self, model: FullModel, mu: Array) -> Array:
        """(owned,): g at mu."""
        return _evaluated(model.domain, self.weights, mu)

    def null_mode(self, model: FullModel, mu: Array) -> Array:
        """(owned,): c = M^-1 g at mu."""
        return _solve_with_mass(model.weighted_mass(mu), self.gradient(model, mu))


def held_integrals(
    model: FullModel, conditions: Conditions, starts: list[tuple[Array, Array]]
) -> Held:
    """Return the terms for the integrals that the conditions state, and for all other null modes.

    `starts` are the states from which solves will start, each with its point of the parameters. The
    search, the rate and the factor g / (c . g) of each term are taken at the first of them. An
    integral that is not stated is held at the mean that it has in the starts, with a warning.

    An InputError says if a stated integral is not conserved, or if sources drive a null mode so
    that nothing is steady. Both are checked at the first start's parameters, and at eight random
    points of `symbols.reach`, the box of all parameters that a run may visit.
    """
    state, mu = starts[0]
    stated = {own.name: _stated_integral(model, own) for own in conditions.conserved}
    gradients = [integral.gradient(model, mu) for integral in stated.values()]
    search = NullSearch(model, conditions.slip, state, mu)
    every, remaining = search.null_modes(np.reshape(gradients, (len(stated), model.space.owned)))
    held = Held(terms=[], warnings=[])
    if not (stated or remaining):
        return held
    rate = typical_rate(model, state, mu)
    points = [*spread_points(model.symbols.reach, _CHECKED_POINTS), mu]

    def hold(integral: _Integral, c: Array, wall_error: float) -> None:
        """Append the term push (g . u - m) with push = rate g / (c . g), for the null mode c.

        The rate is a million times larger if the mode has a wall error beyond round-off.
        """
        g = integral.gradient(model, mu)
        stiffening = _STIFFENING if wall_error > ROUND_OFF_OF_SUM else 1.0
        term = Conserved(
            name=integral.name,
            weights=integral.weights,
            value=integral.value,
            push=stiffening * rate * g / allreduce(model.comm, c @ g),
            springs=_springs(search, c, rate, seed=_FIRST_SEED + len(held.terms)),
            mesh_error=wall_error,
        )
        held.terms.append(term)

    for name, integral in stated.items():
        c = integral.null_mode(model, mu)
        modes = _constituents(model, c, every)
        wall_error = _wall_error(modes)
        with blaming("conserved", name):
            for point in points:
                there = integral.null_mode(model, point)
                if not _constituents(model, there, every):
                    _require_conserved(search, there, state, point, name=integral.name)
                if all(mode.conserved for mode in modes):
                    _require_balance(
                        model, there, state, point, name=integral.name, wall_error=wall_error
                    )
        hold(integral, c, wall_error)

    for mode in remaining:
        if mode.conserved:
            with blaming("boundary"):
                for point in points:
                    there = _evaluated(model.domain, mode.affine, point)
                    _require_balance(
                        model, there, state, point, name=mode.name, wall_error=mode.wall_error
                    )
        integral, mean = _integral_of_mode(model, mode, starts)
        hold(integral, mode.vector, mode.wall_error)
        cause = "the equations conserve" if mode.conserved else "nothing resists a change in"
        held.warnings.append(
            f"the Jacobian is singular, since {cause} {mode.name}; its mean is held at {mean:g}, "
            "that of the first state. The study key conserved.NAME sets another value"
        )
    return held


def unbalanced(name: str, domain: Domain, point: Array) -> str:
    """The message for sources that drive the null mode of this name. Not collective."""
    return (
        f"there is no steady state at {domain.describe(point)}: the sources do not balance, "
        f"and nothing resists what they add to {name}; balance them, or add a boundary value or a "
        "term that holds it"
    )


def _stated_integral(model: FullModel, stated: ConservedIntegral) -> _Integral:
    """Return the g and the m of an integral that the problem states by a formula in the fields.

    The formula must be affine in u, or an InputError is raised. It is assembled against the test
    functions of the first scalar component, as A u + f. Those test functions add up to 1, so the
    integral is the sum of all rows, and g = A^T 1. Then m is the stated value minus 1 . f. If that
    value is a mean, it is first multiplied by the volume of the mesh.
    """
    symbols = model.symbols
    ones = model.space.components[0].astype(float)
    with blaming("conserved", stated.name):
        integrand = symbols(stated.formula, symbols.of_state())
        form = integrand * symbols.test[0] * ufl.dx(model.space.mesh)
        terms = split_terms(symbols, [WeakTerm(ONE, form)])
        if terms.quadratic or terms.general or not terms.linear:
            raise InputError(_NOT_LINEAR if model.affine_mass else f"{_NOT_LINEAR}; {_FEW_TERMS}")
    weights = [(theta, multiply(matrix, ones, transpose=True)) for theta, matrix in terms.linear]
    value = [(stated.value, 1.0)]
    if stated.mean:
        everywhere = np.ones(model.space.owned, bool)
        value = [(stated.value * theta, part) for theta, part in _volume(model, everywhere)]
    value += [(theta, -float(allreduce(model.comm, ones @ f))) for theta, f in terms.constant]
    return _Integral(stated.formula, weights, value)


def _integral_of_mode(
    model: FullModel, mode: NullMode, starts: list[tuple[Array, Array]]
) -> tuple[_Integral, float]:
    """Return the condition z . M u = mean V for a null mode z, and that mean.

    V is the volume of the parts of the mesh on which z is not zero. The mean is z . M u / V for the
    first start, to ten digits, or 0 if it is round-off. A KeyedError says if the starts differ in
    it, or if M(mu) is not available as a short sum of coefficients times matrices.
    """
    if not model.affine_inertia:
        raise KeyedError(("mesh",), f"nothing resists {mode.name}, and to hold it {_FEW_TERMS}")
    weights = [
        (theta * factor, multiply(mass, part))
        for theta, mass in model.affine_inertia
        for factor, part in mode.affine
    ]
    integral = _Integral(mode.name, weights, value=[])
    volume = _volume(model, mode.support)
    averages = []
    for state, mu in starts:
        g = integral.gradient(model, mu)
        sums = allreduce(model.comm, np.array([g @ state, np.abs(g) @ np.abs(state)]))
        averages.append(sums / _evaluated(model.domain, volume, mu))
    means, magnitudes = np.array(averages).T
    if np.ptp(means) > (_IMBALANCE + mode.wall_error) * magnitudes.max():
        raise KeyedError(
            ("branches",),
            f"the equations conserve {mode.name}, and the guesses differ in it; choose its value "
            'in a section such as conserved.total = { mean = "...", value = 1 }',
        )
    mean = 0.0
    if abs(means[0]) > 10.0**-_MEAN_DIGITS * magnitudes[0]:
        mean = float(f"{means[0]:.{_MEAN_DIGITS}g}")
    return replace(integral, value=[(theta, mean * part) for theta, part in volume]), mean


def _volume(model: FullModel, support: Mask) -> AffineNumber:
    """The volume of the parts of the mesh that hold these owned values, on every shape.

    It is 1 . M0(mu) 1, with the plain mass matrix M0 = sum_k theta_k M_k of `model.affine_mass`.
    The vector 1 is one at those values of the first scalar component, and zero elsewhere.
    """
    masses = model.affine_mass
    if not masses:
        raise KeyedError(("mesh",), f"to hold a mean, {_FEW_TERMS}")
    ones = (model.space.components[0] & support).astype(float)
    return [
        (theta, float(allreduce(model.comm, ones @ multiply(mass, ones)))) for theta, mass in masses
    ]


def _springs(search: NullSearch, c: Array, rate: float, seed: int) -> Array:
    """Return vectors s with one entry each, so that the Jacobian plus sum s s^T resists the mode c.

    That matrix is sparse, and is factorized in the place of the Jacobian with the dense term. The
    result is (springs, owned). There is a spring for each scalar component and each part of the
    mesh in which c is not zero. It sits where |c| times a random number is largest, among the
    values that no condition determines. Its entry is sqrt(rate V), with the volume V of the mesh.
    """
    model = search.model
    space = model.space
    parts = search.candidates.parts
    ones = space.components[0].astype(float)
    volume = allreduce(model.comm, ones @ multiply(model.mass, ones))
    scores = np.abs(c) * model.free * random_fractions(space.ordering.positions, seed)
    springs = []
    for part in range(parts.count):
        for component in space.components:
            own = scores * component * (parts.of_values == part)
            if allreduce(model.comm, own.sum()) > 0:
                springs.append(unit_at_largest(space, own))
    return np.asarray(np.array(springs) * (rate * volume) ** 0.5)


def _wall_error(modes: list[NullMode]) -> float:
    """The largest share by which the facets of slip walls falsify any of these modes."""
    return max((mode.wall_error for mode in modes), default=0.0)


def _constituents(model: FullModel, c: Array, modes: list[NullMode]) -> list[NullMode]:
    """Those of the modes of which c is a combination, or none if it is not in their span.

    The combination is fitted by least squares, and may miss c by the error of the walls.
    """
    vectors = np.array([*(mode.vector for mode in modes), c])
    gram = allreduce(model.comm, vectors @ vectors.T)
    lengths = np.sqrt(gram.diagonal())
    if not (modes and lengths[-1]):
        return []
    cosines = gram / np.outer(lengths, lengths)
    among_modes = cosines[:-1, :-1]
    with_c = cosines[:-1, -1]
    weights = np.linalg.solve(among_modes, with_c)
    squared_sine = 1 - weights @ with_c
    tolerance = _ANGLE + _wall_error(modes)
    if squared_sine > tolerance**2:
        return []
    return [mode for mode, weight in zip(modes, weights, strict=True) if abs(weight) > tolerance]


def _require_conserved(search: NullSearch, c: Array, state: Array, mu: Array, *, name: str) -> None:
    """Raise an InputError unless c . F, the rate at which the integral falls, is free of u.

    For that c must be a test function: zero at Dirichlet values and in constraint fields, and with
    the model's periodicity and slip. The derivatives of c . F must then vanish near this state.

    The first and second derivatives are tried along a random direction in one field after another.
    """
    model = search.model
    largest = allreduce(model.comm, np.abs(c).max(initial=0), MPI.MAX)
    misfits = np.abs(c * (model.fixed | ~model.space.primal)) + np.abs(c - model.expanded(c))
    if not largest or allreduce(model.comm, misfits.max(initial=0), MPI.MAX) > _MISFIT * largest:
        raise InputError(f"{name} is not conserved: a boundary or a constraint holds a part of it")
    trial = first_trial_state(model, state, mu)
    for field, terms in derivatives_by_field(model, trial, search.on_walls):
        (net,), (gross,) = net_and_gross(model, c[None], terms)
        if abs(net) > _ROUND_OFF * gross:
            raise InputError(f"the equations do not conserve {name}: {field} changes it")


def _require_balance(
    model: FullModel, c: Array, state: Array, mu: Array, *, name: str, wall_error: float
) -> None:
    """Raise an InputError unless c . F is zero, given that it is the same at all states.

    It is evaluated at a trial state near this state. In that, the velocity of an enclosed flow is
    zero, and each constraint field is constant at its Dirichlet value nearest to zero. The sources
    are the constant and the general terms. Beyond round-off, c . F may be off by
    (1e-3 + wall_error) times the sum of |c| . |t| over the sources t.
    """
    perturbed = first_trial_state(model, state, mu).state
    perturbed = np.where(model.space.primal, perturbed, model.rest(mu)) * ~solenoidal_values(model)
    terms = terms_at(model, perturbed, mu)
    first_general = len(terms) - len(model.general)
    sources = np.vstack([terms[:1], terms[first_general:]])
    (net,), (gross,) = net_and_gross(model, c[None], terms)
    _, (gross_sources,) = net_and_gross(model, c[None], sources)
    if abs(net) > (_IMBALANCE + wall_error) * gross_sources + _ROUND_OFF * gross:
        raise InputError(unbalanced(name, model.domain, mu))


def _evaluated(domain: Domain, terms: Affine | AffineNumber, mu: Array) -> Array:
    """sum_k theta_k(mu) a_k, for pairs of a coefficient theta_k and a vector or a number a_k."""
    values = domain.named(mu)
    return np.asarray(np.sum([theta(values) * part for theta, part in terms], axis=0))


def _solve_with_mass(mass: PETSc.Mat, load: Array) -> Array:
    """M^-1 load to round-off, by conjugate gradients with Jacobi's preconditioner."""
    solver = PETSc.KSP().create(mass.comm)
    solver.setOperators(mass)
    solver.setType("cg")
    solver.getPC().setType("jacobi")
    solver.setTolerances(rtol=1e-15, atol=0, max_it=2000)
    solution, right = mass.createVecs()
    right.array[:] = load
    solver.solve(right, solution)
    result = np.array(solution.array_r)
    for made in (solver, solution, right):
        made.destroy()
    return result
