"""Projects the Jacobian of a general term, by empirical interpolation of its slopes.

A general term is an integral sum_s f_s(u, x; mu) v_s, over the slots v_s of the test function. Its
Jacobian is linear in the *slopes* g_stp = df_s / du_t at the quadrature points p:

    A[i, k] = sum_stp W[i, s, p] g_stp Phi[k, t, p].

Over a cluster's states the vector g spans few dimensions. So it is a combination of its values at a
few training states, and A is the same combination of the exact matrices at those. A few entries of
g determine that combination. Pivoted QR factorizations choose the states, and then the entries.
This is the matrix version of the discrete empirical interpolation method.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import linalg

from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.projected import ProjectedPoints
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.hyper.training_states import TrainingStates, training_states
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.operators.sampled_integrand import SampledIntegrand
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array, Indices

_TOLERANCE = 1e-6
"""The slopes of all training states are matched to this share of their size."""
_TRAINING_STATES = (96, 384)
"""The second number of states is tried if the first has too few to spare."""
_USED_UP = 0.6
"""At most this share of the training states is chosen."""
_POOL_ENTRIES = 6000
_LEAST_POOL = 200
"""The choice is made among so many slopes, at no fewer points than the second number."""
_POINTS_AT_ONCE = 512
_SEED = 41


class SlopeInterpolation:
    """Interpolates general terms over the states of the cluster with this basis."""

    def __init__(self, snapshots: SnapshotSet, basis: LocalBasis) -> None:
        self._states = cache(partial(training_states, snapshots, basis))
        self._names = snapshots.domain.names

    @np.errstate(all="ignore")
    def __call__(
        self, term: GeneralTerm, tests: Array, trials: Array, modes: Array
    ) -> tuple[SampledIntegrand, Indices, Array]:
        """Collective. Returns a sample, some entries of its `slopes`, and the matrix of each.

        The state is a @ `modes`. The matrices are (entries, tests, trials).
        """
        comm = term.space.comm
        vectors = np.vstack([modes, trials])
        pool, importance = _pool(term, term.projected(tests, vectors), len(modes))
        sample = pool.sample()
        for count in _TRAINING_STATES:
            states = self._states(count)
            table = self._slopes(sample, states)
            chosen, entries = comm.bcast(None if comm.rank else _choose(table, importance))
            if len(chosen) < int(_USED_UP * len(states)):
                break

        exact = np.zeros((len(chosen), len(tests), len(trials)))
        if not len(chosen):  # The term has no slope at any state, as u^5 has none at u = 0.
            return sample, entries, exact
        for patch in term.projected(tests, vectors):
            for part in patch.in_parts(_POINTS_AT_ONCE):
                exact += self._matrices(part, len(modes), states[chosen])
        exact = allreduce(comm, exact).reshape(len(chosen), len(tests) * len(trials))
        matrices = np.linalg.solve(table[chosen][:, entries], exact)

        kinds, places = np.divmod(entries, len(pool))
        points, places = np.unique(places, return_inverse=True)
        shape = len(chosen), len(tests), len(trials)
        return sample.at(points), kinds * len(points) + places, matrices.reshape(shape)

    def _slopes(self, sample: SampledIntegrand, states: TrainingStates) -> Array:
        """Returns g at these states, as (states, entries x points)."""
        mu = {name: states.points[:, i, None] for i, name in enumerate(self._names)}
        return sample.slopes(states.amplitudes, mu)

    def _matrices(self, points: ProjectedPoints, modes: int, states: TrainingStates) -> Array:
        """Returns the part of A that these points give, at each state.

        The first so many `modes` of the points are those of the state, and the others are Phi.
        """
        _, entries = points.integrand.linearized
        sample = replace(points, modes=points.modes[:modes]).sample()
        slopes = self._slopes(sample, states).reshape(len(states), len(entries), len(points))
        trials = points.modes[modes:]
        _, fluxes, _ = points.weights.shape
        matrices = np.empty((len(states), len(points.weights), len(trials)))
        for matrix, own in zip(matrices, slopes, strict=True):
            images = np.zeros((len(trials), fluxes, len(points)))
            for (s, t), slope in zip(entries, own, strict=True):
                images[:, s] += slope * trials[:, t]
            matrix[:] = points.matrix @ images.reshape(len(trials), -1).T
        return matrices


def _pool(
    term: GeneralTerm, patches: Iterator[ProjectedPoints], modes: int
) -> tuple[ProjectedPoints, Array]:
    """Collective. Draws points by their part in A, the same on any partition (priority sampling).

    The points keep the first so many `modes`. The second result, (entries, points), is the size
    that a slope of 1 would have in A.
    """
    _, entries = term.integrand.linearized
    fluxes, slots = np.array(entries, np.int64).reshape(-1, 2).T
    room = max(_POOL_ENTRIES // max(len(entries), 1), _LEAST_POOL)

    def highest(parts: list[ProjectedPoints]) -> ProjectedPoints:
        points = ProjectedPoints.joined(parts)
        lots = scrambled(points.numbers, _SEED) / 2.0**64 + 1e-12
        priorities = np.linalg.norm(points.weights[0], axis=0) / lots
        return points.at(np.lexsort((points.numbers, -priorities))[:room])

    # In the pool, the weights of the one test function hold the sizes of the entries.
    pool = ProjectedPoints.none(term.integrand, 1, modes)
    pool = replace(pool, weights=np.empty((1, len(entries), 0)))
    for patch in patches:
        of_tests = np.linalg.norm(patch.weights, axis=0)[fluxes]
        sizes = of_tests * np.linalg.norm(patch.modes[modes:], axis=0)[slots]
        pool = highest([pool, replace(patch, modes=patch.modes[:modes], weights=sizes[None])])
    pool = highest(term.space.comm.allgather(pool))
    pool = pool.at(np.argsort(pool.numbers))
    return pool, pool.weights[0]


def _choose(table: Array, importance: Array) -> tuple[Indices, Indices]:
    """Returns the numbers of the states that span the rows of the table, and as many entries.

    Each kind of slope (s, t) counts alike, however small it is at these states, since it may be
    large elsewhere. A state at which a slope is not defined is left out.
    """
    defined = np.flatnonzero(np.isfinite(table).all(axis=1))
    weighted = table[defined].reshape(len(defined), *importance.shape) * importance
    weighted *= reciprocal(np.abs(weighted).max(axis=(0, 2), initial=0))[:, None]
    if not weighted.any():
        return np.empty(0, np.int64), np.empty(0, np.int64)
    basis, triangle, order = linalg.qr(
        weighted.reshape(len(defined), -1).T, mode="economic", pivoting=True
    )
    pivots = np.abs(triangle.diagonal())
    most = max(int(_USED_UP * len(table)), 1)
    rank = min(int(np.count_nonzero(pivots > _TOLERANCE * pivots[0])), most)
    _, entries = linalg.qr(basis[:, :rank].T, mode="r", pivoting=True)
    return defined[order[:rank]], entries[:rank].astype(np.int64)
