"""Empirical quadrature: a few points of the mesh, and weights, that stand in for all of them.

Each row of a reduced model has an integral Y_i(x; mu) = sum_p W[i, p] phi_p(x; mu), over all fluxes
phi at all quadrature points. Over a cluster's states the phi_p span few dimensions. So Gram-Schmidt
with pivoting chooses some that span the others, and least squares gives each row weights for those
(the reduced order quadrature of Antil, Field, Herrmann, Nochetto and Tiglio, 2013). One positive
weight for all rows would need about as many points for each row as this does for all.

The training states are the columns of the tables below: first the values, then the derivatives
along one random direction each, so that Newton's matrix is right too. Every fourth is held out, and
judges how many points are enough.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hpcrom.errors import InputError
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.reduction.hyper.training_states import TrainingStates
from hpcrom.rom.operators.sampled_integrand import Parameters, SampledIntegrand
from hpcrom.solvers.scales import EPSILON, reciprocal
from hpcrom.study.domain import Array, Indices, Mask

_FINER = 30.0
"""The fine rule is this many times as accurate, so that the estimate sees the other's error."""
_JACOBIAN = 1e-3
"""The relative error that Newton's matrix may have."""
_ROUND_OFF = 30 * EPSILON
_POOL = 1500
"""The points among which the choice is made, or twice the training states if that is more."""
_FEW = 8
MISSED = 10.0
"""Times the tolerance, at the worst state that is held out. The final weights see that one too."""
_MOST_STATES, _DOUBLINGS = 3200, 3
"""The training set is doubled while the rule misses, or needs about as many fluxes as it has."""
_STATES_AT_ONCE = 48
"""So many make the products with W run near the peak."""
_POINTS_AT_ONCE = 192
"""With those states, so that the intermediate values of an integrand stay in the cache."""
_AT_A_KNOWN_POINT = 100.0
"""A flux at a point that is in the rule already costs nothing, so its square counts this much."""
_CANDIDATES, _PIVOT = 128, 1e-2
"""Pivots come from some twice so many fluxes, while their squares are this share of the best."""


@dataclass(frozen=True)
class Rule:
    """The weights are (rows, sample.size). The `coarse` ones leave out the last points.

    `error` is that of the fine ones at the states that were held out, over the tolerance.
    """

    sample: SampledIntegrand
    coarse: Array
    fine: Array
    error: float


@dataclass(frozen=True)
class QuadratureFit:
    """The integrals of a term for these test functions, at the states x @ modes.

    Attributes:
        states: gives about so many training states. Their x are the amplitudes, and then those of
            the multipliers if there are modes for them.
        sizes: for such states, that of each row, (rows, states); infinite for a row that has
            none. Without it, a row's size is the sum of those of its terms.
        tolerance: for the 2-norm of the rows' errors, each over its size.
    """

    term: GeneralTerm
    tests: Array
    modes: Array
    states: Callable[[int], TrainingStates]
    sizes: Callable[[TrainingStates], Array] | None
    tolerance: float
    checkpoint: Callable[[], None]


def empirical_rule(task: QuadratureFit, count: int) -> Rule:
    """Collective. The ranks share the points. It starts with about `count` training states."""
    rule, crowded = _trained(task, task.states(count))
    for _ in range(_DOUBLINGS):
        if not (rule.error > MISSED or crowded) or (count := 2 * count) > _MOST_STATES:
            break
        before = rule.error
        rule, crowded = _trained(task, task.states(count))
        if rule.error > max(MISSED, 0.5 * before) and not crowded:
            break  # More states do not help.
    return rule


def _trained(task: QuadratureFit, states: TrainingStates) -> tuple[Rule, bool]:
    """The rule, and whether it has used up the training states."""
    typical, noise = _first_look(task, states[:_FEW])
    exact, gross, pool, importance = _integrate(task, states, reciprocal(typical))
    defined = np.isfinite(exact).all(axis=0)
    if defined[: len(states)].mean() < 0.5:
        raise InputError("an integrand is not defined at the snapshots")
    defined &= np.tile(defined[: len(states)], 2)
    allowed = np.tile(_allowed(task, states, np.nan_to_num(gross, posinf=0)) + noise[:, None], 2)

    # Each column on the scale of its state, and each flux on that of its effect.
    held_out = (np.arange(len(defined)) % len(states) % 4 == 3)[defined]
    scales = np.tile(1 / states.sizes, 2)[defined]
    fluxes = _columns(task, pool, states)[:, defined] * scales * importance[:, None]
    exact, allowed = exact[:, defined] * scales, allowed[:, defined] * scales
    rounding = np.nan_to_num(pool.magnitudes(*_arguments(task, states)[:2]), posinf=0)
    floors = EPSILON * importance * np.linalg.norm(rounding / states.sizes[:, None], axis=0)
    chosen, errors = _pivots(fluxes, floors, pool.fluxes, exact, allowed, held_out)
    least = float(errors.min())
    fine = int(np.argmax(errors <= max(1 / _FINER, least)))
    coarse = int(np.argmax(errors <= max(1.0, 5 * least)))

    chosen = chosen[:fine]
    points, places = np.unique(chosen // pool.fluxes, return_inverse=True)
    sample, columns = pool.at(points), places * pool.fluxes + chosen % pool.fluxes
    axes, triangle = np.linalg.qr(fluxes[chosen].T)

    def weights(count: int) -> Array:
        table = np.zeros((len(exact), sample.size))
        if count:
            solved = linalg.solve_triangular(triangle[:count, :count], (exact @ axes[:, :count]).T)
            table[:, columns[:count]] = solved.T * importance[chosen[:count]]
        return table

    crowded = fine > 0.6 * int(np.count_nonzero(~held_out))
    return Rule(sample, weights(coarse), weights(fine), least), crowded


def _first_look(task: QuadratureFit, states: TrainingStates) -> tuple[Array, Array]:
    """For each row, the size of its terms at the largest state, and their least round-off."""
    sums = np.zeros((2, len(task.tests), len(states)))
    x, mu, _ = _arguments(task, states)
    for sample, weights, _ in task.term.sampled(task.tests, task.modes):
        parts = np.abs([sample.values(x, mu) / states.sizes[:, None], sample.magnitudes(x, mu)])
        sums += np.abs(weights) @ np.nan_to_num(parts, posinf=0).swapaxes(1, 2)
    sizes, magnitudes = allreduce(task.term.space.comm, sums)
    return sizes.max(axis=1), EPSILON * magnitudes.min(axis=1)


def _allowed(task: QuadratureFit, states: TrainingStates, gross: Array) -> Array:
    """The error of each row at each state. `gross` are the sums of the sizes of their terms.

    A row with no size of its own is to keep as many digits of those as the others: what is stiff
    at the reference, and so does not show in them, may be soft at another state.
    """
    gross = gross[:, : len(states)] + gross[:, len(states) :]
    if task.sizes is None:
        return np.asarray(task.tolerance * np.maximum(gross, 1e-3 * gross.max() or 1.0))
    own = task.tolerance * task.sizes(states)
    shares = reciprocal((gross / own).max(axis=0))
    allowed = np.where(np.isfinite(own), own, shares * gross) + _ROUND_OFF * gross
    return np.where(allowed > 0, allowed, np.inf)


def _integrate(
    task: QuadratureFit, states: TrainingStates, rows: Array
) -> tuple[Array, Array, SampledIntegrand, Array]:
    """With all points: Y, and the same with the sizes of all its terms; each (rows, columns).

    Also a pool of points, drawn by their part in the rows with these weights (priority sampling),
    and the length of each of its fluxes' columns of W. It is the same on any partition.
    """
    term, comm, room = task.term, task.term.space.comm, max(_POOL, 2 * len(states))
    sums, slots = np.zeros((2, len(task.tests), 2 * len(states))), len(term.integrand.states)
    shapes = (), (), (slots, len(task.modes)), (len(term.integrand.data),), (len(term.tests),)
    kept = [np.empty((0, *shape)) for shape in shapes]

    def best(parts: list[list[Array]]) -> list[Array]:
        priorities, numbers, *rest = map(np.concatenate, zip(*parts, strict=True))
        top = np.lexsort((numbers, -priorities))[: min(room, np.count_nonzero(priorities))]
        return [part[top] for part in (priorities, numbers, *rest)]

    for sample, weights, numbers in term.sampled(task.tests, task.modes):
        squares, unsigned = np.zeros(sample.size), np.abs(weights)
        for first in range(0, len(states), _STATES_AT_ONCE):
            part = np.arange(first, min(first + _STATES_AT_ONCE, len(states)))
            values, columns = _columns(task, sample, states[part]), [*part, *(part + len(states))]
            with np.errstate(all="ignore"):
                sums[:, :, columns] += weights @ values, unsigned @ np.abs(values)
                squares += np.nan_to_num(values**2, posinf=0) @ np.tile(states.sizes[part] ** -2, 2)
        importance = np.linalg.norm(rows[:, None] * weights, axis=0).reshape(len(numbers), -1)
        shares = np.linalg.norm(importance * np.sqrt(squares).reshape(importance.shape), axis=1)
        priorities = shares / (scrambled(numbers, 40) / 2.0**64 + 1e-12)
        kept = best([kept, [priorities, 1.0 * numbers, sample.modes, sample.data, importance]])
    task.checkpoint()
    _, drawn, modes, data, lengths = best(comm.allgather(kept))
    order, (exact, gross) = np.argsort(drawn), allreduce(comm, sums)
    return (
        exact,
        gross,
        SampledIntegrand(term.integrand, modes[order], data[order]),
        lengths[order].ravel(),
    )


def _columns(task: QuadratureFit, sample: SampledIntegrand, states: TrainingStates) -> Array:
    """phi at these states, and then its derivatives: (sample.size, columns)."""
    table, count = np.empty((2, len(states), sample.size)), sample.fluxes
    parts = [slice(i, i + _STATES_AT_ONCE) for i in range(0, len(states), _STATES_AT_ONCE)]
    arguments = [_arguments(task, states[part]) for part in parts]
    for first in range(0, len(sample.modes), _POINTS_AT_ONCE):
        last = first + _POINTS_AT_ONCE
        some, columns = sample.at(slice(first, last)), slice(first * count, last * count)
        for part, (x, mu, dx) in zip(parts, arguments, strict=True):
            table[:, part, columns] = some.values(x, mu), some.along(x, mu, dx)
    return table.reshape(2 * len(states), sample.size).T


def _arguments(task: QuadratureFit, states: TrainingStates) -> tuple[Array, Parameters, Array]:
    """x, mu, and a dx so short that the tolerance on a value is `_JACOBIAN` on its derivative."""
    x, dx = states.amplitudes, states.directions
    if len(task.modes) > x.shape[1]:
        x, dx = np.hstack([x, states.multipliers]), np.hstack([dx, 0 * states.multipliers])
    mu = {name: states.points[:, [i]] for i, name in enumerate(task.term.domain.names)}
    return x, mu, dx * min(task.tolerance / _JACOBIAN, 0.1)


def _pivots(
    fluxes: Array, floors: Array, per_point: int, exact: Array, allowed: Array, held_out: Mask
) -> tuple[Indices, Array]:
    """Rows of `fluxes` in the order of Gram-Schmidt with pivoting; and for each number of them from
    0, the largest error that they leave in the `held_out` columns of `exact`, over the allowed.

    What is left of a row counts as round-off below its entry of `floors`.
    """
    order, n = np.argsort(held_out, kind="stable"), int(np.count_nonzero(~held_out))
    rest, misses, allowed = fluxes[:, order], exact[:, order], allowed[:, order[n:]]
    noise = np.maximum(floors, _ROUND_OFF * np.linalg.norm(rest[:, :n], axis=1)) ** 2
    # Mirror images tie exactly. These factors decide for one, where round-off would vary.
    factors = 1 + 1e-2 * np.sin(np.arange(len(rest)) ** 2.0)
    chosen: list[int] = []

    def scores(table: Array, rows: Indices | slice) -> Array:
        squares = np.einsum("pt,pt->p", table[:, :n], table[:, :n])
        return np.asarray(squares * factors[rows] * (squares > noise[rows]))

    def error() -> float:
        values, slopes = np.split(np.linalg.norm(misses[:, n:] / allowed, axis=0), 2)
        # A poor derivative costs a Newton step, and no accuracy: the typical one counts.
        return float(max(values.max(initial=0), np.median(slopes)))

    def wanted() -> bool:
        return errors[-1] > 1 / _FINER and len(chosen) < 0.8 * n

    errors, known = [error()], set[int]()
    while wanted() and (every := scores(rest, slice(None))).any():
        # A few rows take the steps, and all follow by one matrix product.
        spread = np.arange(len(chosen) % 7, len(rest), max(len(rest) // _CANDIDATES, 1))
        rows = np.union1d(np.argsort(-every, kind="stable")[:_CANDIDATES], spread)
        rows = np.unique(rows[:, None] // per_point * per_point + np.arange(per_point))
        near, axes = rest[rows], []
        while wanted() and (own := scores(near, rows)).max() > _PIVOT * every.max():
            i = int(own.argmax())
            axes.append(axis := near[i] / np.linalg.norm(near[i, :n]))
            near -= np.outer(near[:, :n] @ axis[:n], axis)
            misses -= np.outer(misses[:, :n] @ axis[:n], axis)
            chosen.append(int(rows[i]))
            errors.append(error())
            if (point := chosen[-1] // per_point) not in known:
                known.add(point)
                factors[point * per_point : (point + 1) * per_point] *= _AT_A_KNOWN_POINT
        rest -= rest[:, :n] @ np.array(axes)[:, :n].T @ np.array(axes)
    return np.array(chosen, np.int64), np.array(errors)
