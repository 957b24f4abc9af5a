"""Sets the quadrature's tasks for one cluster: the general terms, and the outputs' integrals."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import allreduce
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.hyper.empirical_quadrature import (
    ACCEPTED_ERROR,
    QuadratureFit,
    empirical_rule,
)
from hpcrom.reduction.hyper.full_quadrature import fits, full_rule, too_large
from hpcrom.reduction.hyper.training_states import TrainingStates, training_states
from hpcrom.reduction.snapshot_set import Coordinates, SnapshotSet
from hpcrom.rom.operators.sampled_integrand import Integral, SampledIntegrand, Samples
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.checks import blaming
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import DEFAULT_TOLERANCE
from hpcrom.symbolic.graph import Graph
from hpcrom.symbolic.integrands import Integrand

_LEAST_SHARE = 1e-3
"""Of a state, each field on its scale: no field's error is measured against less."""
_NOISE = 30.0
"""Times a field's round-off: no rule is asked for less. A few points average less of it away."""
_ROUGH_OUTPUT = 1e-6
"""The rule of an output may miss its tolerance up to this relative error, to keep queries fast."""


class Quadrature(NamedTuple):
    """Of one cluster. Both arrays are None if there is no general term.

    Attributes:
        weights: W for all rows. The equations take the coarse rule, and the others the fine one.
        corrections: for the equations alone, what the fine rule would add to their weights.
    """

    samples: Samples
    weights: Array | None
    corrections: Array | None


def hyper_reduce(
    system: FullOrderSystem,
    basis: LocalBasis,
    snapshots: SnapshotSet,
    vectors: tuple[list[tuple[GeneralTerm, Array]], Array, Array],
    roles: tuple[Indices, Mask],
    roots: list[Array],
    instants: int,
) -> Quadrature:
    """Collective.

    `vectors` are each term with its test functions, the modes, and those of the multipliers.
    `roles` say for each test function whose error it estimates, by the field's number or else -1,
    and whether it is that of an equation. |roots[f] @ a| is |u - offset| of field f, if the basis
    carries that. It is called once for each of the `instants` of an orbit.
    """
    model, (terms, modes, multipliers), (fields, equations) = system.model, vectors, roles
    states = cache(partial(training_states, snapshots, basis))
    members = len(basis.members)
    count = max(64, 4 * members) if len(model.domain) == 1 else max(200, members)
    rest = basis.tolerance, system.solver.meter.checkpoint
    sizes = partial(_sizes, snapshots.coordinates, fields, roots, basis.tolerance)
    with blaming("equations"):
        rules = [
            empirical_rule(QuadratureFit(t, tests, modes, states, sizes, *rest), count)
            for t, tests in terms
        ]

    integrals = []
    for number, (name, output) in enumerate(system.problem.outputs.items()):
        if output.norm is not None and model.moves and model.affine_mass:
            integrals.append(_exact_norm(model, number, modes * output.norm))
            continue
        for term, test, exponent in [*((*pair, None) for pair in output.integrals), *output.powers]:
            held = term.fields
            own = modes if held.isdisjoint(model.eliminated) else np.vstack([modes, multipliers])
            with blaming("outputs", name):
                task = QuadratureFit(term, test[None], own, states, None, *rest)
                integrals.append(Integral(number, *_output_rule(task, count, instants), exponent))
    samples = Samples([rule.sample for rule in rules], integrals)
    if not rules:
        return Quadrature(samples, None, None)
    fine = np.hstack([rule.fine for rule in rules])
    coarse = np.hstack([rule.coarse for rule in rules])
    return Quadrature(
        samples, np.where(equations[:, None], coarse, fine), (fine - coarse)[equations]
    )


def _output_rule(task: QuadratureFit, count: int, instants: int) -> tuple[SampledIntegrand, Array]:
    """The points and weights of an output's integral: a few if that will do, or else all."""
    term = task.term
    small = fits(term, instants)
    if term.integrand.smooth or not small:
        rule = empirical_rule(task, count)
        allowed = _ROUGH_OUTPUT if small else DEFAULT_TOLERANCE
        if rule.error <= max(ACCEPTED_ERROR, allowed / task.tolerance):
            return rule.sample, rule.fine
    if not small:
        raise too_large()
    return full_rule(term, task.tests[0], task.modes)


def _exact_norm(model: FullModel, output: int, modes: Array) -> Integral:
    """|u|^2 = sum_q theta_q a . G_q a = sum_qi theta_q lambda_qi (e_qi . a)^2, with no training.

    Each eigenpair of a Gram matrix G_q stands in for a point, whose data say which q it has.
    """
    squares = allreduce(model.comm, np.einsum("jn,jn->j", modes, multiply(model.mass, modes)))
    lengths, graph, count = np.sqrt(squares), Graph(), len(model.affine_mass)
    units, weights, axes, parts = modes * reciprocal(lengths)[:, None], [], [], []
    for q, (theta, mass) in enumerate(model.affine_mass):
        values, vectors = np.linalg.eigh(allreduce(model.comm, units @ multiply(mass, units).T))
        weights.append(values)
        axes.append(vectors.T * lengths)
        parts.append(graph.apply("*", graph.from_tree(theta.tree), graph.name(f"c:{q}")))
    square = graph.apply("*", graph.name("u:"), graph.name("u:"))
    program = graph.program([graph.apply("*", graph.sum(parts), square)])
    integrand = Integrand(program, ["u:"], [f"c:{q}" for q in range(count)])
    sample = SampledIntegrand(
        integrand, np.vstack(axes)[:, None], np.eye(count).repeat(len(modes), axis=0)
    )
    return Integral(output, sample, np.concatenate(weights)[None], 0.5)


def _sizes(
    coordinates: Coordinates,
    fields: Indices,
    roots: list[Array],
    tolerance: float,
    states: TrainingStates,
) -> Array:
    """The estimate's rows sample J^-1 of the quadrature's error: its effect on each field."""
    table = np.full((len(fields), len(states)), np.inf)
    for f, size in enumerate(coordinates.sizes.values()):
        own = np.linalg.norm(states.amplitudes @ roots[f].T, axis=1)
        least = size.scale * states.sizes * (1.0 if size.multiplier else _LEAST_SHARE)
        table[fields == f] = np.maximum(own, least) if size.scale else size.floor(1.0).least
        table[fields == f] += _NOISE * size.noise / tolerance
    return table
