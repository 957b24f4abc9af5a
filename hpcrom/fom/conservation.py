"""Finds the integrals that the equations conserve, and checks those that the study holds.

g . u is conserved if c . F(u) = 0 for all u, where M c = g. All is collective.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc

from hpcrom.errors import InputError
from hpcrom.fom.builder import TermBuilder
from hpcrom.fom.data import interpolate
from hpcrom.fom.deflation import Conserved, unit_at_largest
from hpcrom.fom.model import FullModel
from hpcrom.fom.symbols import Symbols
from hpcrom.fom.terms import Terms, multiply
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.study import schema
from hpcrom.study.algebra import product
from hpcrom.study.checks import KeyedError, blaming, spread_points
from hpcrom.study.domain import Array
from hpcrom.study.expressions import COORDINATES, ONE, Expression

_CANCELLED = 1e-11
"""What round-off leaves of a sum over the mesh, as a share of its terms."""
_IMBALANCE = 1e-3
"""Of the sources' sizes: up to this, their sum is taken for an error of quadrature."""
_POINTS = 3


def first_states(model: FullModel, study: schema.Study) -> list[tuple[Array, Array]]:
    """Each guess of the study with its point, or else the state of rest."""
    states = []
    for name, branch in study.branches.described.items():
        if branch.guess is not None:
            mu = np.append(branch.start or 0.0, study.domain.middle[1:])
            with blaming("branches", name, "guess"):
                guess = interpolate(
                    model.space_at(mu), branch.guess, study.domain.named(mu), model.rest(mu)
                )
            states.append((model.expanded(guess), mu))
    return states or [(model.rest(study.domain.middle), study.domain.middle)]


def typical_rate(model: FullModel, state: Array, mu: Array) -> float:
    """About that of the slower modes, in the user's unit of time. Any such will do to deflate."""
    space, comm = model.space, model.comm
    masks = [space.mask(name) & model.free for name in space.fields]
    probes = [(scrambled(space.ordering.positions, 5) / 2.0**63 - 1) * mask for mask in masks]

    def sizes(load: Array) -> Array:
        return np.sqrt(allreduce(comm, np.array([load[mask] @ load[mask] for mask in masks])))

    blocks = np.array([sizes(model.derivative(state, mu, [probe])) for probe in probes]).T
    masses = np.array([sizes(multiply(model.inertia(mu), p))[f] for f, p in enumerate(probes)])
    dynamic = masses > 0
    own = np.where(dynamic, masses, blocks.diagonal())
    # The way through each field and back: a rate, or through one with a mass, its square.
    rows = np.divide(blocks, own[:, None], out=0 * blocks, where=own[:, None] > 0)
    loops = (rows * rows.T)[dynamic]
    fastest = np.where(dynamic, np.sqrt(loops), loops).max()
    if not np.isfinite(fastest):
        raise KeyedError(("branches",), "the equations are not defined at rest or at the guess")
    return float(10 * fastest / space.size ** (2 / max(space.data.dimension, 2)) or 1.0)


def found_conserved(model: FullModel, study: schema.Study) -> dict[str, schema.Conserved]:
    """The sums of fields that are conserved, each at the mean that the guesses give it."""
    space = model.space
    slots = [(f, axis) for f, axis in space.scalars if not f.constraint]
    slots = [s for s in slots if not allreduce(model.comm, model.fixed[space.component(*s)].sum())]
    if not slots:
        return {}
    states, units = first_states(model, study), np.array([1.0 * space.component(*s) for s in slots])
    tables = [_sums(model, units, terms) for terms in _responses(model, study, states[0][0])]
    nets, sizes = np.array(tables).swapaxes(0, 1)
    if not np.isfinite(sizes).all():
        return {}
    scales = np.where(sizes[0] > 0, sizes[0], 1.0)
    rows = nets / scales / np.maximum((sizes / scales).sum(axis=1, keepdims=True), 1e-300)
    misfits = np.linalg.qr((units - model.expanded(units)).T, mode="r")  # As on a wall with slip.
    misfits = np.vstack(model.comm.allgather(misfits)) / scales * scales.min()
    _, values, axes = np.linalg.svd(np.vstack([rows, misfits, np.zeros((len(slots),) * 2)]))

    found = {}
    names = [f.name + f".{COORDINATES[axis]}" * f.vector for f, axis in slots]
    for weights in _echelon(axes[values < _CANCELLED]) / scales:
        weights /= weights[weights != 0][0]
        pairs = zip(weights.tolist(), names, strict=True)
        text = " + ".join(f"{w:.13g} * {name}".removeprefix("1 * ") for w, name in pairs if w)
        means, sizes = np.array([_mean(model, weights @ units, *pair) for pair in states]).T
        if np.ptp(means) > _IMBALANCE * sizes.max():
            raise KeyedError(
                ("branches",),
                f"the equations conserve {text}, and the guesses differ in it; "
                f'choose its value, as in conserved.total = {{ mean = "{text}", value = 1 }}',
            )
        # Rounded, so that it is the same on any partition.
        value = float(f"{means[0]:.10g}") * (abs(means[0]) > 1e-10 * sizes[0])
        found[text] = schema.Conserved(mean=text, value=value)
    return found


def _mean(model: FullModel, weights: Array, state: Array, mu: Array) -> Array:
    """That of the fields with these weights, and the same for their sizes."""
    g = multiply(model.weighted_mass(mu), weights)
    volume = model.l2_norm(np.ones(len(state)), model.space.components[0], mu) ** 2
    return np.asarray(allreduce(model.comm, np.array([g @ state, abs(g) @ abs(state)])) / volume)


def conserved_terms(
    model: FullModel, symbols: Symbols, study: schema.Study, found: dict[str, schema.Conserved]
) -> list[Conserved]:
    """Those of the study, or else those that were `found`."""
    if not (study.conserved or found):
        return []
    space, (state, mu), terms = model.space, first_states(model, study)[0], []
    rate, ones = typical_rate(model, state, mu), 1.0 * space.components[0]
    volume = float(allreduce(model.comm, ones @ multiply(model.mass, ones)))
    for k, (name, section) in enumerate((study.conserved or found).items()):
        with blaming(*(("conserved", name) if study.conserved else ("equations",))):
            source = str(section.integral if section.mean is None else section.mean)
            # One that was found is a sum of rows, and so has the material factors of the masses.
            names, parts = symbols.of_state(factors=model.time.shapes if found else {}), Terms()
            integrand = symbols(source, names)
            TermBuilder(symbols, parts).add(ONE, integrand * symbols.test[0] * ufl.dx(space.mesh))
            if parts.quadratic or parts.general or not parts.linear:
                shape = "; so must the cells' volumes be, with few terms" * bool(model.deformation)
                raise InputError(
                    f"it must be linear in the fields, and affine in the parameters{shape}"
                )
            weights = [(theta, multiply(a, ones, transpose=True)) for theta, a in parts.linear]
            held = Expression.parse(section.value)
            value = [(held, 1.0)]
            if section.mean is not None:
                value = [(product(held, theta), part) for theta, part in _volume(model)]
            value += [
                (theta, -float(allreduce(model.comm, ones @ f))) for theta, f in parts.constant
            ]
            for point in (*spread_points(study, _POINTS), mu):
                g = np.sum([theta(study.domain.named(point)) * w for theta, w in weights], axis=0)
                _check_conserved(
                    model, c := _solved(model.weighted_mass(point), g), state, point, source
                )
        noise, springs = scrambled(space.ordering.positions, 30 + k) / 2.0**64, []
        for rows in (mask & model.free for mask in space.components):
            if allreduce(model.comm, np.abs(c[rows]).sum()) > 0:
                springs.append(
                    unit_at_largest(space, np.abs(c) * rows * noise) * (rate * volume) ** 0.5
                )
        push = rate * g / allreduce(model.comm, c @ g)
        terms.append(Conserved(name, weights, value, push, np.array(springs)))
    return terms


def _volume(model: FullModel) -> list[tuple[Expression, float]]:
    """That of the domain, as coefficients with numbers."""
    symbols, ones, parts = model.symbols, 1.0 * model.space.components[0], Terms()
    if model.deformation is None:
        parts.constant.append((ONE, multiply(model.mass, ones)))
    else:
        TermBuilder(symbols, parts).add(ONE, symbols.test[0] * ufl.dx(model.space.mesh))
    return [(theta, float(allreduce(model.comm, ones @ f))) for theta, f in parts.constant]


def _check_conserved(model: FullModel, c: Array, state: Array, mu: Array, source: str) -> None:
    """The rate at which the integral changes, c . F, must be zero at every state."""
    comm, space = model.comm, model.space
    largest = allreduce(comm, np.abs(c).max(initial=0), MPI.MAX)
    misfit = np.abs(c * (model.fixed | ~space.primal)) + np.abs(c - model.expanded(c))
    if not largest or allreduce(comm, misfit.max(initial=0), MPI.MAX) > 1e-8 * largest:
        raise InputError(
            f"{source} is not conserved: a boundary or a constraint holds a part of it"
        )
    sample = _beside(model, state, 0)
    for name in space.fields:
        direction = (_beside(model, state, 1) - state) * space.mask(name)
        (net,), (size,) = _sums(model, c[None], _terms(model, sample, mu, [direction]))
        if abs(net) > 1e3 * _CANCELLED * size:
            raise InputError(f"the equations do not conserve {source}: {name} changes it")
    (net,), (size,) = _sums(model, c[None], _terms(model, sample, mu, []))
    sources = [model.theta(mu) @ model.constant, *(term(sample, mu) for term in model.general)]
    if abs(net) > _IMBALANCE * _sums(model, c[None], sources)[1][0] + 1e3 * _CANCELLED * size:
        raise InputError(
            f"there is no steady state at {model.domain.describe(mu)}: the sources do not balance, "
            f"and change the integral of {source} at a constant rate"
        )


def _terms(model: FullModel, state: Array, mu: Array, directions: list[Array]) -> list[Array]:
    """An enclosed flow conserves momentum, but its discrete convection only nearly does."""
    enclosed = bool(model.multipliers) and bool(model.imbalances)
    return list(model.terms(state, mu, directions, quadratic=not enclosed))


def _responses(model: FullModel, study: schema.Study, state: Array) -> Iterator[list[Array]]:
    """The terms of first and second derivatives of F, at states and points of no special kind."""
    space = model.space
    for k, mu in enumerate(spread_points(study, _POINTS + len(space.scalars))):
        sample, change = _beside(model, state, 2 * k), _beside(model, state, 2 * k + 1) - state
        yield _terms(model, sample, mu, [change])
        yield _terms(model, sample, mu, [change, sample - state])
        for name in space.fields:
            yield _terms(model, sample, mu, [change * space.mask(name)])


def _beside(model: FullModel, state: Array, seed: int) -> Array:
    """The state, changed at random by a small share of each field, or of a cell if that is zero."""
    space, sizes = model.space, np.zeros(model.space.owned)
    for rows in map(space.mask, space.fields):
        largest = allreduce(model.comm, np.abs(state[rows]).max(initial=0), MPI.MAX)
        sizes[rows] = 1e-2 * (largest or space.data.extent / space.size)
    return model.expanded(state + sizes * (scrambled(space.ordering.positions, seed) / 2.0**64))


def _sums(model: FullModel, weights: Array, terms: list[Array]) -> Array:
    """For each row c of the weights: c . F, and the sum of the sizes of all that it adds up."""
    loads = np.reshape(terms, (len(terms), model.space.owned))
    sums = weights @ loads.sum(axis=0), np.abs(weights) @ np.abs(loads).sum(axis=0)
    return np.asarray(allreduce(model.comm, np.array(sums)))


def _echelon(rows: Array) -> Array:
    """The same span in reduced row echelon form, without round-off for zeros."""
    rows = rows.copy()
    for k in range(len(rows)):
        column = int(np.argmax(np.abs(rows[k:]).max(axis=0) > 1e-8))
        pivot = k + int(np.abs(rows[k:, column]).argmax())
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] /= rows[k, column]
        rows -= np.outer(rows[:, column] * (np.arange(len(rows)) != k), rows[k])
    return np.where(np.abs(rows) > 1e-8, rows, 0.0)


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
