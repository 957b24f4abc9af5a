"""The hyper-reduction of one cluster: rules for its general terms and its outputs' integrals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hpcrom.errors import InputError, blaming
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import allreduce
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.hyper.empirical_quadrature import (
    ACCEPTED_ERROR,
    EmpiricalRule,
    QuadratureFit,
    empirical_rule,
)
from hpcrom.reduction.hyper.full_quadrature import fits, full_rule, too_large
from hpcrom.reduction.hyper.integrals import TermIntegrals
from hpcrom.reduction.hyper.training_states import TrainingStates, training_states
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.operators.sampled_integrand import Integral, SampledIntegrand, Samples
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import DEFAULT_TOLERANCE
from hpcrom.symbolic.graph import Graph
from hpcrom.symbolic.integrands import Integrand

_LEAST_SHARE = 1e-3
"""No field's error is measured against less than this share of the state, on that field's scale."""
_NOISE = 30.0
"""No rule is asked for less than so many times a field's round-off, which a few points average
away less than all of them do."""
_ROUGH_OUTPUT = 1e-6
"""The rule of an output may miss its tolerance up to this relative error, to keep queries fast."""
_STATES_PER_SNAPSHOT = 4
_LEAST_STATES = 64
"""With one parameter, training starts on so many states for each snapshot, and at least these."""
_LEAST_STATES_OF_SEVERAL = 200
"""With several parameters, it starts on one state for each snapshot, and at least these."""


class Quadrature(NamedTuple):
    """The rules of one cluster. Both arrays are None if there is no general term.

    Attributes:
        samples: the points of the general terms, and the outputs' integrals with their weights.
        weights: those of the general terms, for all rows. The equations take the coarse rule, and
            the other rows the fine one.
        corrections: for the equations alone, what the fine rule would add to their weights.
            Orbits have none.
    """

    samples: Samples
    weights: Array | None
    corrections: Array | None


class InstantOfTerms(NamedTuple):
    """Each general term with its tests, the modes, and those of the multipliers, at one instant."""

    terms: list[tuple[GeneralTerm, Array]]
    modes: Array
    multipliers: Array


@dataclass(frozen=True, kw_only=True)
class HyperReduction:
    """Finds the `Quadrature` of a cluster.

    A row is one test function of the reduced model. It gives an equation, a sample of one field's
    error for the estimate, or something else, such as a force.

    Attributes:
        basis: the cluster's, with the tolerance that the rules are to meet.
        estimated_fields: for each row, the number of the field whose error it samples, or else -1.
        equations: for each row, whether it is an equation.
        gram_roots: for each field, the matrix R such that |R a| is the norm of that field, less
            its offset, for the amplitudes a.
        instants: the number of those of an orbit, or 1 for steady states.
        summed: how many rows are sums over the instants. The others, the forces, follow for each.
        at_instants: yields what the rules need of each instant in turn.
    """

    system: FullOrderSystem
    basis: LocalBasis
    snapshots: SnapshotSet
    estimated_fields: Indices
    equations: Mask
    gram_roots: list[Array]
    instants: int
    summed: int
    at_instants: Callable[[], Iterator[InstantOfTerms]]

    def __call__(self) -> Quadrature:
        """Collective. Trains the rules."""
        terms = [term for term, _ in next(self.at_instants()).terms]
        rules = [self._term_rule(term, number) for number, term in enumerate(terms)]
        samples = Samples([rule.sample for rule in rules], self._integrals())
        if not rules:
            return Quadrature(samples, None, None)
        fine = np.hstack([rule.fine for rule in rules])
        coarse = np.hstack([rule.coarse for rule in rules])
        weights = np.where(self.equations[:, None], coarse, fine)
        corrections = (fine - coarse)[self.equations] if self.instants == 1 else None
        return Quadrature(samples, weights, corrections)

    def _term_rule(self, term: GeneralTerm, number: int) -> EmpiricalRule:
        """The rule of a term of the equations, judged by the error it causes in the fields."""

        def vectors() -> Iterator[tuple[Array, Array]]:
            for instant in self.at_instants():
                _, tests = instant.terms[number]
                yield tests, instant.modes

        integrals = TermIntegrals(term, vectors, self.instants, self.summed)
        try:
            return self._trained(integrals, sizes=self._row_sizes)
        except InputError:
            with term.blame():
                raise

    def _integrals(self) -> list[Integral]:
        """The integrals of all outputs, each with its points, and weights for each instant."""
        model = self.system.model
        integrals = []
        for number, (name, output) in enumerate(self.system.problem.outputs.items()):
            if output.norm is not None and model.moves and model.affine_mass:
                modes = (instant.modes * output.norm for instant in self.at_instants())
                sample, weights = _at_own_instants([_exact_norm(model, own) for own in modes])
                integrals.append(Integral(number, sample, weights, 0.5))
                continue
            summands = [(term, test, None) for term, test in output.integrals]
            for term, test, exponent in [*summands, *output.powers]:
                with blaming("outputs", name):
                    sample, weights = self._output_rule(term, test)
                integrals.append(Integral(number, sample, weights, exponent))
        return integrals

    def _output_rule(self, term: GeneralTerm, test: Array) -> tuple[SampledIntegrand, Array]:
        """The points and weights of an output's integral: a few if that will do, or else all."""

        def vectors() -> Iterator[tuple[Array, Array]]:
            for instant in self.at_instants():
                if term.fields.isdisjoint(self.system.model.eliminated):
                    yield test[None], instant.modes
                else:
                    yield test[None], np.vstack([instant.modes, instant.multipliers])

        all_fit = fits(term, self.instants)
        if term.integrand.smooth or not all_fit:
            rule = self._trained(TermIntegrals(term, vectors, self.instants, summed=0), sizes=None)
            allowed = _ROUGH_OUTPUT if all_fit else DEFAULT_TOLERANCE
            if rule.error <= max(ACCEPTED_ERROR, allowed / self.basis.tolerance):
                return rule.sample, rule.fine
        if not all_fit:
            raise too_large()
        return _at_own_instants([full_rule(term, test, modes) for _, modes in vectors()])

    def _trained(
        self, integrals: TermIntegrals, sizes: Callable[[TrainingStates], Array] | None
    ) -> EmpiricalRule:
        """The empirical rule for these integrals, with `sizes` as in `QuadratureFit`."""
        task = QuadratureFit(
            integrals=integrals,
            states=self._states,
            sizes=sizes,
            tolerance=self.basis.tolerance,
            checkpoint=self.system.solver.meter.checkpoint,
        )
        members = len(self.basis.members)
        if len(self.system.domain) == 1:
            return empirical_rule(task, max(_LEAST_STATES, _STATES_PER_SNAPSHOT * members))
        return empirical_rule(task, max(_LEAST_STATES_OF_SEVERAL, members))

    @cached_property
    def _states(self) -> Callable[[int], TrainingStates]:
        """Gives about so many training states. All rules share them."""
        return cache(partial(training_states, self.snapshots, self.basis))

    def _row_sizes(self, states: TrainingStates) -> Array:
        """The size against which each row's error is measured, (rows, states).

        A row of the estimate samples J^-1 times the quadrature's error, which is the effect of that
        error on one field. So its size is that field's. The other rows get infinity.
        """
        table = np.full((len(self.estimated_fields), len(states)), np.inf)
        for number, field in enumerate(self.snapshots.coordinates.sizes.values()):
            rows = self.estimated_fields == number
            if field.scale:
                norms = np.linalg.norm(states.amplitudes @ self.gram_roots[number].T, axis=1)
                share = 1.0 if field.multiplier else _LEAST_SHARE
                table[rows] = np.maximum(norms, share * field.scale * states.sizes)
            else:
                table[rows] = field.floor(1.0).least
            table[rows] += _NOISE * field.noise / self.basis.tolerance
        return table


def _at_own_instants(rules: list[tuple[SampledIntegrand, Array]]) -> tuple[SampledIntegrand, Array]:
    """Joins a rule for each instant. The row of an instant has weights only at its own points."""
    samples, weights = zip(*rules, strict=True)
    return SampledIntegrand.joined(samples), linalg.block_diag(*weights)


def _exact_norm(model: FullModel, modes: Array) -> tuple[SampledIntegrand, Array]:
    """Collective. The squared L2 norm of a @ modes on a mesh that moves, which needs no training:

        |u|^2 = sum_q theta_q a . G_q a = sum_qi theta_q lambda_qi (e_qi . a)^2,

    for the Gram matrix G_q of each part of the mass, with its eigenpairs. Each eigenpair stands in
    for a point: lambda is its weight, e . a its one slot, and its data say which q it has.
    """
    graph = Graph()
    squares = allreduce(model.comm, np.einsum("jn,jn->j", modes, multiply(model.mass, modes)))
    lengths = np.sqrt(squares)
    units = modes * reciprocal(lengths)[:, None]
    eigenvalues = []
    eigenvectors = []
    thetas = []
    for q, (theta, mass) in enumerate(model.affine_mass):
        values, vectors = np.linalg.eigh(allreduce(model.comm, units @ multiply(mass, units).T))
        eigenvalues.append(values)
        eigenvectors.append(vectors.T * lengths)
        thetas.append(graph.apply("*", graph.from_tree(theta.tree), graph.name(f"c:{q}")))
    square = graph.apply("*", graph.name("u:"), graph.name("u:"))
    program = graph.program([graph.apply("*", graph.sum(thetas), square)])
    integrand = Integrand(program, ["u:"], [f"c:{q}" for q in range(len(thetas))])
    data = np.eye(len(thetas)).repeat(len(modes), axis=0)
    sample = SampledIntegrand(integrand, np.vstack(eigenvectors)[:, None], data)
    return sample, np.concatenate(eigenvalues)[None]
