"""Holds the integrals g . u that the study names, and those of the null modes that are found.

g . u is conserved if c . F(u) = 0 for all u, where M c = g. All is collective.
"""

from dataclasses import dataclass
from itertools import chain

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc

from hpcrom.errors import InputError
from hpcrom.fom.conditions.dirichlet import Affine
from hpcrom.fom.conditions.low_rank import Conserved, unit_at_largest
from hpcrom.fom.conditions.stated import Conditions, ConservedIntegral
from hpcrom.fom.forms.builder import split_terms
from hpcrom.fom.forms.terms import WeakTerm, multiply
from hpcrom.fom.model import FullModel
from hpcrom.fom.nullspaces.search import CANCELLED, NullMode, NullSearch
from hpcrom.fom.nullspaces.trial_states import (
    probes,
    solenoidal_values,
    terms_at,
    tested,
    variations,
)
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.study.checks import KeyedError, blaming
from hpcrom.study.designs import spread_points
from hpcrom.study.domain import Array, Domain, Mask
from hpcrom.symbolic.expressions import ONE, Expression

_IMBALANCE = 1e-3
"""Of the sources' sizes: up to this, their sum is taken for an error of quadrature."""
_STIFF = 1e6
"""The facets of a curved wall push a little on a motion along it, and the held integral yields by
that push over the rate of its term. So that rate is larger by this factor."""
_POINTS = 8
_NOT_LINEAR = "it must be linear in the fields, and affine in the parameters"
_FEW_TERMS = "the cells' volumes must be a short sum of products"

Numbers = list[tuple[Expression, float]]
"""A function of the parameters, as coefficients with numbers."""


@dataclass(frozen=True)
class Held:
    """The terms, and a warning for each mode that the study does not name."""

    terms: list[Conserved]
    warnings: list[str]


@dataclass(frozen=True)
class _Integral:
    """g . u = m, with the `weights` of g and the `value` m."""

    name: str
    weights: Affine
    value: Numbers

    def gradient(self, model: FullModel, mu: Array) -> Array:
        values = model.domain.named(mu)
        return np.asarray(np.sum([theta(values) * part for theta, part in self.weights], axis=0))

    def mode(self, model: FullModel, mu: Array) -> Array:
        """c."""
        return _solved(model.weighted_mass(mu), self.gradient(model, mu))


def typical_rate(model: FullModel, state: Array, mu: Array) -> float:
    """About that of the slower modes, in the user's unit of time. Any such will do to deflate.

    Where J is not finite at this state, as for a power-law fluid at rest, a probe takes its place.
    """
    space = model.space
    for near in chain([state], (probe.state for probe in probes(model, state, mu, 0))):
        if np.isfinite(fastest := _fastest_rate(model, near, mu)):
            return 10 * fastest / space.size ** (2 / max(space.data.dimension, 2)) or 1.0
    raise KeyedError(("branches",), "the equations are not defined near rest or the guess")


@np.errstate(all="ignore")
def _fastest_rate(model: FullModel, state: Array, mu: Array) -> float:
    space, comm = model.space, model.comm
    masks = [space.mask(name) & model.free for name in space.fields]
    rough = [(scrambled(space.ordering.positions, 5) / 2.0**63 - 1) * mask for mask in masks]

    def sizes(load: Array) -> Array:
        return np.sqrt(allreduce(comm, np.array([load[mask] @ load[mask] for mask in masks])))

    blocks = np.array([sizes(model.derivative(state, mu, [v])) for v in rough]).T
    masses = np.array([sizes(multiply(model.inertia(mu), v))[f] for f, v in enumerate(rough)])
    dynamic = masses > 0
    own = np.where(dynamic, masses, blocks.diagonal())
    # The way through each field and back: a rate, or through one with a mass, its square.
    rows = np.divide(blocks, own[:, None], out=0 * blocks, where=own[:, None] > 0)
    loops = (rows * rows.T)[dynamic]
    return float(np.where(dynamic, np.sqrt(loops), loops).max())


def held_integrals(
    model: FullModel, conditions: Conditions, states: list[tuple[Array, Array]]
) -> Held:
    """Those of the study, and one for each null mode that they leave, at its first state's mean."""
    state, mu = states[0]
    stated = {own.name: _stated(model, own) for own in conditions.conserved}
    gradients = [integral.gradient(model, mu) for integral in stated.values()]
    search = NullSearch(model, conditions.slip, state, mu)
    every, left = search.null_modes(np.reshape(gradients, (len(stated), model.space.owned)))
    held = Held([], [])
    if not (stated or left):
        return held
    rate, points = (
        typical_rate(model, state, mu),
        [*spread_points(model.symbols.reach, _POINTS), mu],
    )

    def hold(integral: _Integral, c: Array, modes: list[NullMode]) -> None:
        """The null mode c is a combination of these that were found, if there are any."""
        g = integral.gradient(model, mu)
        error = _wall_error(modes)
        stiffening = _STIFF if error > CANCELLED else 1.0
        push = stiffening * rate * g / allreduce(model.comm, c @ g)
        springs = _springs(model, search, c, rate, seed=30 + len(held.terms))
        term = Conserved(integral.name, integral.weights, integral.value, push, springs, error)
        held.terms.append(term)

    for name, integral in stated.items():
        c = integral.mode(model, mu)
        modes = _composing(model, c, every)
        with blaming("conserved", name):
            for point in points:
                there = integral.mode(model, point)
                if not _composing(model, there, every):
                    _check_conserved(model, search, there, state, point, integral.name)
                if all(mode.conserved for mode in modes):
                    _check_sources(model, there, state, point, integral.name, modes)
        hold(integral, c, modes)
    for mode in left:
        with blaming("boundary"):
            for point in points if mode.conserved else []:
                values = model.domain.named(point)
                c = np.sum([theta(values) * part for theta, part in mode.affine], axis=0)
                _check_sources(model, c, state, point, mode.name, [mode])
        integral, mean = _found(model, mode, states)
        hold(integral, mode.vector, [mode])
        cause = "the equations conserve" if mode.conserved else "nothing resists a change in"
        held.warnings.append(
            f"the Jacobian is singular, since {cause} {mode.name}; its mean is held at {mean:g}, "
            "that of the first state. A section [conserved.NAME] sets another value"
        )
    return held


def unbalanced(name: str, domain: Domain, point: Array) -> str:
    """The message for loads that drive the null mode of this name."""
    return (
        f"there is no steady state at {domain.describe(point)}: the sources do not balance, "
        f"and nothing resists what they add to {name}; balance them, or add a boundary value or a "
        "term that holds it"
    )


def _stated(model: FullModel, stated: ConservedIntegral) -> _Integral:
    """The weights g and the value m of an integral that the problem states."""
    symbols = model.symbols
    ones = 1.0 * model.space.components[0]
    with blaming("conserved", stated.name):
        integrand = symbols(stated.formula, symbols.of_state())
        form = integrand * symbols.test[0] * ufl.dx(model.space.mesh)
        parts = split_terms(symbols, [WeakTerm(ONE, form)])
        if parts.quadratic or parts.general or not parts.linear:
            raise InputError(f"{_NOT_LINEAR}; {_FEW_TERMS}" if model.moves else _NOT_LINEAR)
    weights = [(theta, multiply(a, ones, transpose=True)) for theta, a in parts.linear]
    value = [(stated.value, 1.0)]
    if stated.mean:
        value = [(stated.value * theta, part) for theta, part in _volume(model, True)]
    value += [(theta, -float(allreduce(model.comm, ones @ f))) for theta, f in parts.constant]
    return _Integral(stated.formula, weights, value)


def _found(
    model: FullModel, mode: NullMode, states: list[tuple[Array, Array]]
) -> tuple[_Integral, float]:
    """z . M u, held at the mean that it has in these states over its part of the mesh."""
    if not model.affine_inertia:
        raise KeyedError(("mesh",), f"nothing resists {mode.name}, and to hold it {_FEW_TERMS}")
    weights = [
        (theta * factor, multiply(mass, part))
        for theta, mass in model.affine_inertia
        for factor, part in mode.affine
    ]
    volume, integral = _volume(model, mode.support), _Integral(mode.name, weights, [])
    table = []
    for state, mu in states:
        g, values = integral.gradient(model, mu), model.domain.named(mu)
        sums = allreduce(model.comm, np.array([g @ state, np.abs(g) @ np.abs(state)]))
        table.append(sums / sum(theta(values) * part for theta, part in volume))
    means, sizes = np.array(table).T
    if np.ptp(means) > (_IMBALANCE + mode.wall_error) * sizes.max():
        raise KeyedError(
            ("branches",),
            f"the equations conserve {mode.name}, and the guesses differ in it; choose its value "
            'in a section such as conserved.total = { mean = "...", value = 1 }',
        )
    # Rounded, so that it is the same on any partition.
    mean = float(f"{means[0]:.10g}") if abs(means[0]) > 1e-10 * sizes[0] else 0.0
    return _Integral(mode.name, weights, [(theta, mean * part) for theta, part in volume]), mean


def _volume(model: FullModel, values: Mask | bool) -> Numbers:
    """That of the parts of the mesh which hold these values."""
    ones = 1.0 * (model.space.components[0] & values)
    masses = model.affine_mass
    if not masses:
        raise KeyedError(("mesh",), f"to hold a mean, {_FEW_TERMS}")
    return [(theta, float(allreduce(model.comm, ones @ multiply(m, ones)))) for theta, m in masses]


def _springs(model: FullModel, search: NullSearch, c: Array, rate: float, seed: int) -> Array:
    """One in each component of c on each part of the mesh, at a random place where c is large."""
    space, parts, springs = model.space, search.candidates.parts, []
    ones = 1.0 * space.components[0]
    volume = allreduce(model.comm, ones @ multiply(model.mass, ones))
    sizes = np.abs(c) * model.free * (scrambled(space.ordering.positions, seed) / 2.0**64)
    for part in range(parts.count):
        for component in space.components:
            own = sizes * component * (parts.of_values == part)
            if allreduce(model.comm, own.sum()) > 0:
                springs.append(unit_at_largest(space, own))
    return np.asarray(np.array(springs) * (rate * volume) ** 0.5)


def _wall_error(modes: list[NullMode]) -> float:
    return max((mode.wall_error for mode in modes), default=0.0)


def _composing(model: FullModel, c: Array, modes: list[NullMode]) -> list[NullMode]:
    """The modes of which c is a combination, up to the error of the walls; none if it is not."""
    vectors = np.array([*(mode.vector for mode in modes), c])
    gram = allreduce(model.comm, vectors @ vectors.T)
    lengths = np.sqrt(gram.diagonal())
    if not (modes and lengths[-1]):
        return []
    cosines = gram / np.outer(lengths, lengths)
    shares = np.linalg.solve(cosines[:-1, :-1], cosines[:-1, -1])
    tolerance = 1e-6 + _wall_error(modes)
    if 1 - shares @ cosines[:-1, -1] > tolerance**2:
        return []
    return [mode for mode, share in zip(modes, shares, strict=True) if abs(share) > tolerance]


def _check_conserved(
    model: FullModel, search: NullSearch, c: Array, state: Array, mu: Array, source: str
) -> None:
    """The rate at which the integral changes, c . F, must be the same at every state."""
    comm, space = model.comm, model.space
    largest = allreduce(comm, np.abs(c).max(initial=0), MPI.MAX)
    misfit = np.abs(c * (model.fixed | ~space.primal)) + np.abs(c - model.expanded(c))
    if not largest or allreduce(comm, misfit.max(initial=0), MPI.MAX) > 1e-8 * largest:
        raise InputError(
            f"{source} is not conserved: a boundary or a constraint holds a part of it"
        )
    for name, terms in variations(model, next(probes(model, state, mu, 0)), search.on_walls):
        (net,), (size,) = tested(model, c[None], terms)
        if abs(net) > 1e3 * CANCELLED * size:
            raise InputError(f"the equations do not conserve {source}: {name} changes it")


def _check_sources(
    model: FullModel,
    c: Array,
    state: Array,
    mu: Array,
    name: str,
    modes: list[NullMode],
) -> None:
    """That rate must be zero. c is a combination of these modes, if there are any."""
    sample = next(probes(model, state, mu, 0)).state
    sample = np.where(model.space.primal, sample, model.rest(mu)) * ~solenoidal_values(model)
    terms = terms_at(model, sample, mu, [])
    (net,), (size,) = tested(model, c[None], terms)
    sources = np.vstack([terms[:1], terms[len(terms) - len(model.general) :]])
    gross = tested(model, c[None], sources)[1][0]
    if abs(net) > (_IMBALANCE + _wall_error(modes)) * gross + 1e3 * CANCELLED * size:
        raise InputError(unbalanced(name, model.domain, mu))


def _solved(mass: PETSc.Mat, load: Array) -> Array:
    ksp, (solution, right) = PETSc.KSP().create(mass.comm), mass.createVecs()
    ksp.setOperators(mass)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-15, atol=0, max_it=2000)
    right.array[:] = load
    ksp.solve(right, solution)
    result = np.array(solution.array_r)
    for part in (ksp, solution, right):
        part.destroy()
    return result
