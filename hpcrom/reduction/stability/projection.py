"""Projects the eigenproblem J(u; mu) phi = -rate M phi for one cluster. A task for a group.

The modes X and the adjoint modes Y of the full-order spectra in and around the cluster give the two
bases, by balanced proper orthogonal decomposition. With K = J0 + s M at the cluster's reference
snapshot, and the singular value decomposition

    Y^T K X = U S W^T,      the bases are      Phi = X W S^(-1/2)      and      Psi = Y U S^(-1/2).

So Psi^T K Phi = I, whatever the units of the fields are, and whether or not they are constraints.
A singular value is the product of what the two bases gain by its vectors, as a rate's error is.

The state is u = sum_j a_j V_j, with the cluster's stored modes V and a_0 = 1. The quadratic terms
of F make J linear in a, and give a tensor. Any other term is interpolated: see `slopes`. Vectors
are rows, (count, owned), and every function here is collective.
"""

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from hpcrom._json import Json
from hpcrom.continuation.context import SolverContext
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.projection import weak_tests
from hpcrom.formats.records import Dataset, Result
from hpcrom.parallel.groups import allreduce
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.instants import Instants
from hpcrom.reduction.records import BasisModes, modes_key
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.reduction.stability.slopes import SlopeInterpolation
from hpcrom.rom.stability.eigenproblem import SKETCH, Eigenproblem, ReducedMatrix
from hpcrom.solvers.eigen.training import LARGEST_CONDITION
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.linear.interface import ESTIMATE
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array

_TRUNCATION = 1e-9
"""Singular values below this share of the largest are dropped."""
_OWN_TESTS = 1e-2
"""The modes are test functions too, with this weight. Otherwise the basis would not follow a mode
whose adjoint is the same everywhere, and would give its rate but not its shape."""
_IMAGES_AT_ONCE = 64
"""Enough for a fast matrix product, and few beside the vectors that are held."""
_SEED = 30


@dataclass(frozen=True)
class SpectrumVectors:
    """The vectors of the stored spectrum `key`, with their `owners` and a weight."""

    key: str
    owners: list[int]
    weight: float


@dataclass(frozen=True)
class EigenproblemTask:
    """All that the eigenproblem of a cluster depends on.

    Attributes:
        projection: the key of the cluster's `StoredBasis`, whose modes are V.
        shift, count: as in `Eigenproblem`.
        max_size: the most vectors in each basis.
        scales: those of the fields in the norm of a mode, or 0 for one that is not dynamic.
    """

    projection: str
    spectra: list[SpectrumVectors]
    shift: float
    count: int
    max_size: int
    scales: list[float]


@dataclass(frozen=True, kw_only=True)
class ProjectedEigenproblem(Result):
    """An `Eigenproblem` in the amplitudes a, as the `facts` and named `tables` that it stores."""

    facts: Json
    names: list[str]
    tables: Annotated[list[Array], Dataset("table-{}")] = field(default_factory=list)

    def problem(self) -> Eigenproblem:
        return Eigenproblem.of(self.facts, dict(zip(self.names, self.tables, strict=True)))


def project_eigenproblem(
    context: SolverContext,
    key: str,
    task: EigenproblemTask,
    basis: LocalBasis,
    snapshots: SnapshotSet,
) -> tuple[ProjectedEigenproblem, BasisModes]:
    """Returns the cluster's eigenproblem, which is to be stored under `key`, and its basis Phi."""
    system = context.system
    assert isinstance(system, FullOrderSystem)
    unknowns = system.unknowns
    solver = system.solver
    instants = Instants(system)
    instants.expect(snapshots.coordinates)
    mu = snapshots.points[basis.reference]
    with solver.meter.counting("projection"):
        solver.factorize(context.load(snapshots.keys[basis.reference], "state")[0], mu, task.shift)

    # So |weights * phi| is the norm of a mode, and |dual_weights * psi| that of an adjoint one.
    dual_weights = np.array(task.scales)[unknowns.field] * (unknowns.free & unknowns.dynamic)
    weights = reciprocal(dual_weights)
    right, left = _training_vectors(context, task.spectra, weights, dual_weights)
    phi, psi = _balanced_bases(context, right, left, weights, task.max_size)

    signs = np.array([unknowns.signs(_SEED + i) for i in range(SKETCH)])
    signs *= np.sqrt(unknowns.weights / SKETCH)
    tests = np.vstack([solver.solve(signs * weights, transpose=True, tolerance=ESTIMATE), psi])
    trials = np.vstack([solver.solve(signs * dual_weights, tolerance=ESTIMATE), phi])

    names = [f"mode-{j}" for j in range(1 + basis.size)]
    modes = np.array(context.load(modes_key(task.projection), *names)) * unknowns.carried
    projector = _Projector(system, tests, trials, modes, SlopeInterpolation(snapshots, basis))
    problem = Eigenproblem(
        jacobian=projector.jacobian(),
        mass=projector.mass(),
        shift=task.shift,
        norm=instants.gram_root(phi * weights),
        count=task.count,
    )
    facts, tables = problem.stored()
    return (
        ProjectedEigenproblem(key=key, facts=facts, names=[*tables], tables=[*tables.values()]),
        BasisModes(key=modes_key(key), vectors=list(phi)),
    )


def _training_vectors(
    context: SolverContext, spectra: list[SpectrumVectors], weights: Array, dual_weights: Array
) -> tuple[Array, Array]:
    """Returns X and Y, with each mode as long as its adjoint in the norms of these weights.

    That keeps psi . M phi. A spectrum has its own balancing of the fields, which may differ from
    the cluster's by many orders of magnitude where a coupling between them vanishes. The errors of
    its modes are then huge in these norms, so their lengths are capped.
    """
    unknowns = context.system.unknowns
    rights = []
    lefts = []
    for spectrum in spectra:
        numbers = range(len(spectrum.owners))
        right = np.array(context.load(spectrum.key, *(f"right-{i}" for i in numbers)))
        left = np.array(context.load(spectrum.key, *(f"left-{i}" for i in numbers))) * unknowns.free
        squares = np.array([(weights * right) ** 2, (dual_weights * left) ** 2]) @ unknowns.weights
        of_right, of_left = (
            np.bincount(spectrum.owners, own) for own in allreduce(unknowns.comm, squares)
        )
        conditions = np.minimum(np.sqrt(of_right * of_left), LARGEST_CONDITION)
        lengths = spectrum.weight * np.sqrt(conditions)
        rights.append(right * (lengths / np.sqrt(of_right))[spectrum.owners, None])
        lefts.append(left * (lengths / np.sqrt(of_left))[spectrum.owners, None])
    return np.vstack(rights), np.vstack(lefts)


def _balanced_bases(
    context: SolverContext, right: Array, left: Array, weights: Array, max_size: int
) -> tuple[Array, Array]:
    """Returns Phi and Psi. K is factorized, and `weights` are 1 over each dynamic value's scale."""
    system = context.system
    own_tests = _OWN_TESTS * weights**2
    products = np.empty((len(left) + len(right), len(right)))
    for first in range(0, len(right), _IMAGES_AT_ONCE):
        batch = slice(first, first + _IMAGES_AT_ONCE)
        images = np.array([system.solver.multiply(vector) for vector in right[batch]])
        products[: len(left), batch] = left @ images.T
        products[len(left) :, batch] = right @ (own_tests * images).T
    products = allreduce(system.unknowns.comm, products)

    # One rank decomposes it, since the signs of the singular vectors must agree.
    decomposition = None
    if not system.unknowns.comm.rank:
        decomposition = np.linalg.svd(products, full_matrices=False)
    u, values, w = system.unknowns.comm.bcast(decomposition)
    size = min(int(np.count_nonzero(values > _TRUNCATION * values[0])), max_size)
    roots = np.sqrt(values[:size, None])
    of_left, of_right = np.split(u.T[:size] / roots, [len(left)], axis=1)
    return w[:size] / roots @ right, of_left @ left + of_right @ right * own_tests


class _Projector:
    """The matrices tests . J(sum_j a_j V_j; mu) trials and tests . M trials.

    The terms of low rank in J are left out, so the neutral modes have the rate zero.
    """

    def __init__(
        self,
        system: FullOrderSystem,
        tests: Array,
        trials: Array,
        modes: Array,
        interpolation: SlopeInterpolation,
    ) -> None:
        self._model = model = system.model
        self._checkpoint = system.solver.meter.checkpoint
        self._tests = weak_tests(model, tests)
        self._trials = model.expanded(trials)
        self._modes = model.expanded(modes)
        self._interpolation = interpolation

    def jacobian(self) -> ReducedMatrix:
        model = self._model
        products = []
        matrices = []
        for q, matrix in model.linear:
            products.append((q, 0))
            matrices.append(self._tested(multiply(matrix, self._trials)))
        first = 0 if allreduce(model.comm, np.count_nonzero(self._modes[0])) else 1
        modes = self._modes[first:]  # An offset of zero adds nothing.
        for q, term in model.quadratic:
            self._checkpoint()
            by_trial = term.project(self._tests, modes, self._trials).swapaxes(0, 1)
            by_frozen = term.project(self._tests, self._trials, modes).transpose(2, 0, 1)
            products += [(q, j) for j in range(first, len(self._modes))]
            matrices += list(by_trial + by_frozen)
        return self._with_slopes(products, matrices, model.general, self._trials)

    def mass(self) -> ReducedMatrix:
        """On a mesh that moves, M is interpolated as a general term of J is."""
        model = self._model
        dynamic = self._trials * model.space.primal
        if model.inertia_terms:
            return self._with_slopes([], [], model.inertia_terms, dynamic)
        images = multiply(model.weighted_mass(model.domain.middle), dynamic)
        return self._with_slopes([(0, 0)], [self._tested(images)], [], dynamic)

    def _tested(self, images: Array) -> Array:
        return np.asarray(allreduce(self._model.comm, self._tests @ images.T))

    def _with_slopes(
        self,
        products: list[tuple[int, int]],
        matrices: list[Array],
        terms: list[GeneralTerm],
        trials: Array,
    ) -> ReducedMatrix:
        """Returns the sum of the matrices of these products, and of these general terms."""
        shape = len(matrices), len(self._tests), len(trials)
        result = ReducedMatrix(
            np.array(products, np.int64).reshape(-1, 2), [], [], np.reshape(matrices, shape)
        )
        for term in terms:
            self._checkpoint()
            sample, entries, more = self._interpolation(term, self._tests, trials, self._modes)
            if len(entries):
                result = replace(
                    result,
                    samples=[*result.samples, sample],
                    entries=[*result.entries, entries],
                    matrices=np.concatenate([result.matrices, more]),
                )
        return result
