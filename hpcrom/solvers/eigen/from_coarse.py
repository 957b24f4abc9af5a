"""The growth rates of a state, from the modes that a coarse mesh proposes. All is collective.

The search of `growth_rates` runs on the coarse copy, at the restricted state. Its modes and a few
random vectors then start Arnoldi's method in a block, on T = J^-1 M of the fine mesh. So the rates
and the modes are the fine mesh's own, and take a few blocked solves where the search takes some
fifty single ones. The random vectors bring in a slow mode that the coarse mesh lacks.
"""

from dataclasses import replace

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.coarse_copy import CoarseCopy
from hpcrom.solvers.eigen.adjoint import dual, is_accurate_adjoint
from hpcrom.solvers.eigen.block_arnoldi import BlockArnoldi, RitzPairs
from hpcrom.solvers.eigen.growth_rates import RINGING, Eigenmodes, Mode, growth_rates
from hpcrom.solvers.eigen.resolvent import balancing_of, neutral_modes, real_resolvent, unit
from hpcrom.solvers.linear.interface import ESTIMATE, MODE, LinearMap
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array, Indices, Mask

_RANDOM_VECTORS = 2
_FIRST_SEED = 40
"""The seed of the first random vector. Any will do."""
_LEAST_STEPS = 3
"""After so many, a slow mode that was not proposed stands out in the random vectors."""
_MOST_STEPS = 8
_MOST_ADJOINT_STEPS = 4
"""More would cost as much as the search from a random start."""
_PROPOSED_SHARE = 0.9
"""A mode counts as proposed if this share of its length lies in the span of the coarse modes."""
_ROUND_OFF = 1e-6
"""A mode is real if its imaginary part is below this share of it."""
_ACCURATE = 1e-3
_ROUGH = 3e-2
"""The relative residuals that are asked of a mode that leads or hardly decays, and of any other."""
_SHARP = 3e-5
"""The leading mode takes further steps for this residual, since reduced rates are judged by it."""
_SURE_SIGN = 0.1
"""The error of a rate must be below this share of its real part."""
_CLEAR = 0.02
"""Rough linear solves do if no real part is below this share of the largest rate."""
_ALIKE = 0.25
"""The meshes agree if their leading rates differ by less than this share of the rates' size."""


def rates_from_coarse(
    system: NonlinearSystem, coarse: CoarseCopy, state: Array, mu: Array, count: int, *, wide: bool
) -> Eigenmodes:
    """Returns the `count` rates nearest to zero, with their modes and their adjoint modes.

    J must be factorized at the state, and stays so. If the proposed modes do not converge, the
    result is that of the near search.

    With `wide`, the coarse mesh also looks for modes of any frequency. The result is then `settled`
    only if all that it finds are well damped, and if the two meshes agree on the leading rate.
    """
    try:
        proposal = _proposal(coarse, state, mu, count, wide=wide)
    except ConvergenceError:
        proposal = Eigenmodes([], settled=False)
    proposed = [mode for mode in proposal.modes if mode.adjoint is not None]
    rings = [mode.far and mode.rate.real > -RINGING * abs(mode.rate) for mode in proposal.modes]
    proposed = [mode for mode in proposed if not (mode.far and any(rings))]

    found = _confirmed(system, coarse, state, mu, proposed, count) if proposed else None
    if found is None:
        found = growth_rates(system, state, mu, count, wide=False, pairs=True)
    if not wide:
        return found
    is_trusted = proposal.settled and not any(rings) and _agree(proposal, found)
    return replace(found, settled=found.settled and is_trusted)


def _proposal(coarse: CoarseCopy, state: Array, mu: Array, count: int, *, wide: bool) -> Eigenmodes:
    """Returns the modes of the coarse equations, linearized about the restricted state."""
    system = coarse.system
    restricted = system.with_boundary(coarse.restrict(state), mu)
    system.expect(system.unknowns.variation(restricted))
    system.solver.factorize(restricted, mu)
    return growth_rates(system, restricted, mu, count, wide=wide, pairs=True)


def _agree(coarse: Eigenmodes, fine: Eigenmodes) -> bool:
    size = np.median([abs(mode.rate) for mode in fine.modes])
    return bool(abs(coarse.modes[0].rate.real - fine.modes[0].rate.real) <= _ALIKE * size)


def _confirmed(
    system: NonlinearSystem,
    coarse: CoarseCopy,
    state: Array,
    mu: Array,
    proposed: list[Mode],
    count: int,
) -> Eigenmodes | None:
    """Returns the fine mesh's modes from these starts, or None if they do not converge."""
    rates = np.array([mode.rate for mode in proposed])
    signs_are_clear = np.abs(rates.real).min() > _CLEAR * np.abs(rates).max()
    resolvent = real_resolvent(system, mu, ESTIMATE if signs_are_clear else MODE)
    balancing = balancing_of(system, state, mu, resolvent.forward)
    far_rates = np.array([mode.rate for mode in proposed if mode.far], complex)

    starts = _prolonged(coarse, balancing, [mode.vector for mode in proposed])
    random = [balancing.random(_FIRST_SEED + k) for k in range(_RANDOM_VECTORS)]
    right = BlockArnoldi(balancing, resolvent.forward, np.vstack([starts, *random]), _MOST_STEPS)
    for step in range(1, _MOST_STEPS + 1):
        right.step()
        pairs = right.ritz()
        chosen = _wanted(pairs, count, far_rates)
        is_accurate = _is_accurate(pairs, chosen)
        is_converged = is_accurate[chosen < count].all()
        if step >= _LEAST_STEPS and is_converged and pairs.residuals[chosen[0]] < _SHARP:
            break
    if not is_converged:
        return None
    # A far mode only trains the trailing rates, so one that has not converged is left out.
    chosen = chosen[is_accurate]
    values = pairs.values[chosen]

    vectors = unit(right.images(pairs.coordinates[chosen]), balancing)

    # A mode holds its own adjoint mode, so it is the start for one that was not proposed.
    is_new = np.linalg.norm(pairs.coordinates[chosen, : len(starts)], axis=1) < _PROPOSED_SHARE
    new = vectors[is_new][:, balancing.inside] * balancing.factors
    starts = _prolonged(coarse, dual(balancing), [mode.adjoint for mode in proposed])
    starts = np.vstack([starts, _real_parts(new, balancing)])
    adjoints = _adjoint_modes(dual(balancing), resolvent.transposed, starts, values)
    errors = pairs.residuals[chosen] / np.abs(values)
    modes = [
        Mode(
            rate=complex(-1 / values[i]),
            error=float(errors[i]),
            far=bool(chosen[i] >= count),
            sketch=balancing.sketch(balancing.coordinates(vectors[i])),
            vector=vectors[i],
            adjoint=adjoints[i],
        )
        for i in range(len(chosen))
    ]
    neutral = neutral_modes(system, state, mu, balancing)
    return Eigenmodes.of(modes, settled=True, neutral=neutral, balancing=balancing)


def _adjoint_modes(
    balancing: Balancing, transposed: LinearMap, starts: Array, values: np.ndarray
) -> np.ndarray:
    """Returns the eigenvectors of J^-T M for these eigenvalues, as rows of unit states.

    The Ritz values of a far from normal operator may never agree with those of its transpose. So
    after the last step the nearest ones are taken as they are.
    """
    left = BlockArnoldi(balancing, transposed, starts, _MOST_ADJOINT_STEPS)
    for _ in range(_MOST_ADJOINT_STEPS):
        left.step()
        pairs = left.ritz()
        twins = np.abs(pairs.values - values[:, None]).argmin(axis=1)
        found = pairs.values[twins]
        if is_accurate_adjoint(values, found, pairs.residuals[twins] * np.abs(found)).all():
            break
    return unit(left.images(pairs.coordinates[twins]), balancing)


def _prolonged(coarse: CoarseCopy, balancing: Balancing, modes: list[np.ndarray | None]) -> Array:
    """Returns the fine coordinates of real vectors that span these coarse modes."""
    states = coarse.prolong(_real_parts(np.array(modes), balancing))
    return np.array([balancing.coordinates(state) for state in states])


def _real_parts(vectors: np.ndarray, balancing: Balancing) -> Array:
    """Returns the real and the imaginary parts of these rows, but for those that are round-off."""
    parts = np.array([vectors.real, vectors.imag])
    squares = allreduce(balancing.unknowns.comm, (parts**2).sum(axis=2))
    return np.asarray(parts[squares > _ROUND_OFF**2 * squares.sum(axis=0)])


def _wanted(pairs: RitzPairs, count: int, far_rates: np.ndarray) -> Indices:
    """Returns the numbers of the `count` rates nearest to zero, and of those nearest to far ones.

    Of a complex pair it takes the rate with a positive imaginary part. The leading one comes first.
    """
    rates = -1 / pairs.values
    far = np.abs(rates - far_rates[:, None]).argmin(axis=1)
    numbers = np.union1d(np.arange(min(count, len(rates))), far)
    numbers = numbers[rates[numbers].imag >= 0]
    return np.asarray(numbers[np.argsort(-rates[numbers].real, kind="stable")])


def _is_accurate(pairs: RitzPairs, chosen: Indices) -> Mask:
    """Tells which of these pairs have converged so far that the sign of their rate is sure."""
    rates = -1 / pairs.values[chosen]
    residuals = pairs.residuals[chosen]
    is_trailing = (np.arange(len(chosen)) > 0) & (rates.real < 0)
    is_small = residuals < np.where(is_trailing, _ROUGH, _ACCURATE)
    return np.asarray(is_small & (residuals * np.abs(rates) < _SURE_SIGN * np.abs(rates.real)))
