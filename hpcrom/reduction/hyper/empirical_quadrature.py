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

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from hpcrom.errors import InputError
from hpcrom.fom.forms.projected import ProjectedPoints
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.reduction.hyper.integrals import TermIntegrals
from hpcrom.reduction.hyper.pivoting import ROUND_OFF, TrainingTable, choose_fluxes
from hpcrom.reduction.hyper.training_states import TrainingStates
from hpcrom.rom.operators.sampled_integrand import SampledIntegrand
from hpcrom.solvers.scales import EPSILON, reciprocal
from hpcrom.study.domain import Array, Indices
from hpcrom.symbolic.integrands import rate_of

ACCEPTED_ERROR = 10.0
"""Times the tolerance, at the worst state that is held out. The final weights see that one too."""
_FINER = 30.0
"""The fine rule is this many times as accurate, so that the estimate sees the other's error."""
_COARSER = 5.0
"""If the fine rule cannot reach its goal, the coarse one may have this many times its error."""
_JACOBIAN = 1e-3
"""The relative error that Newton's matrix may have."""
_LONGEST_DIRECTION = 0.1
"""No direction of a derivative is longer than this share of its state."""
_SMALLEST_ROW = 1e-3
"""A row with no size of its own counts as at least this share of the largest."""
_POOL = 1500
"""The points among which the choice is made, or twice the training states if that is more."""
_HELD_OUT = 4
"""One of so many training states is held out."""
_SCALING_STATES = 8
"""So many states give the scale and the round-off of each row."""
_MOST_STATES = 3200
_DOUBLINGS = 3
"""The training set is doubled up to so many times, while the rule is poor or has used it up."""
_USED_UP = 0.6
"""A rule has used up its training set if it has more fluxes than this share of the columns."""
_STATES_AT_ONCE = 48
_VALUES_AT_ONCE = 12288
"""Points times states, so that the intermediate values of an integrand stay in the cache."""
_SEED = 40


@dataclass(frozen=True)
class EmpiricalRule:
    """Some points, and two sets of weights for their fluxes, each (rows, sample.size).

    Attributes:
        coarse: these leave out the fluxes that were chosen last.
        error: that of the fine weights at the states that were held out, over the tolerance.
        used_up: whether it has so many fluxes that more training states may call for more.
    """

    sample: SampledIntegrand
    coarse: Array
    fine: Array
    error: float
    used_up: bool


@dataclass(frozen=True)
class QuadratureFit:
    """The task of finding a rule for some `integrals` of a general term.

    Attributes:
        states: gives about so many training states. Their x are the amplitudes, and then those of
            the multipliers if there are modes for them.
        sizes: for such states, that of each row, (rows, states); infinite for a row that has
            none. Without it, a row's size is the sum of those of its terms.
        tolerance: for the 2-norm of the rows' errors, each over its size.
        checkpoint: it is called now and then, so that a run can stop.
    """

    integrals: TermIntegrals
    states: Callable[[int], TrainingStates]
    sizes: Callable[[TrainingStates], Array] | None
    tolerance: float
    checkpoint: Callable[[], None]


def empirical_rule(task: QuadratureFit, count: int) -> EmpiricalRule:
    """Collective. Trains a rule on about `count` states, and on more if it needs them."""
    most = min(count * 2**_DOUBLINGS, _MOST_STATES)
    rule = _trained(task, task.states(count))
    while 2 * count <= most and (rule.error > ACCEPTED_ERROR or rule.used_up):
        # A rule that has run out of states while it is still poor would use up twice as many too.
        far_short = rule.used_up and rule.error > ACCEPTED_ERROR
        count *= 4 if far_short and 4 * count <= most else 2
        error_before = rule.error
        rule = _trained(task, task.states(count))
        if rule.error > max(ACCEPTED_ERROR, 0.5 * error_before) and not rule.used_up:
            break  # More states do not help.
    return rule


def _trained(task: QuadratureFit, states: TrainingStates) -> EmpiricalRule:
    """Collective. The rule for one set of training states."""
    count = len(states)
    fluxes = _TrainingFluxes(task, states)
    typical, noise = _row_scales(task, states[:_SCALING_STATES])
    exact, gross, pool = _integrate(task, fluxes, reciprocal(typical))
    importance = pool.weights[0].T.ravel()
    allowed = _allowed(task, states, np.nan_to_num(gross, posinf=0)) + noise[:, None]

    # A state counts only if its values are defined, and a derivative if it is defined too.
    defined = np.isfinite(exact).all(axis=0)
    if defined[:count].mean() < 0.5:
        raise InputError("an integrand is not defined at the snapshots")
    defined &= np.tile(defined[:count], 2)
    held_out = np.tile(np.arange(count) % _HELD_OUT == _HELD_OUT - 1, 2)[defined]

    # Each column is put on the scale of its state, and each flux on that of its effect.
    scales = np.tile(1 / states.sizes, 2)[defined]
    at_pool = np.concatenate([fluxes.table(part) for part in fluxes.chunks(pool)], axis=2)
    at_pool = at_pool.T.reshape(len(importance), 2 * count)
    magnitudes = np.concatenate([fluxes.magnitudes(part) for part in fluxes.chunks(pool)], axis=2)
    round_off = np.linalg.norm(magnitudes / states.sizes[:, None, None], axis=0)
    table = TrainingTable(
        fluxes=at_pool[:, defined] * scales * importance[:, None],
        per_point=len(task.integrals.term.tests),
        round_off=EPSILON * importance * round_off.T.ravel(),
        exact=exact[:, defined] * scales,
        allowed=np.tile(allowed, 2)[:, defined] * scales,
        held_out=held_out,
    )
    chosen, errors = choose_fluxes(table, goal=1 / _FINER)
    least = float(errors.min())
    fine = int(np.argmax(errors <= max(1 / _FINER, least)))
    coarse = int(np.argmax(errors <= max(1.0, _COARSER * least)))

    chosen = chosen[:fine]
    points, places = np.unique(chosen // table.per_point, return_inverse=True)
    sample = pool.at(points).sample()
    columns = places * table.per_point + chosen % table.per_point
    basis, triangle = np.linalg.qr(table.fluxes[chosen].T)

    def weights(used: int) -> Array:
        """The least-squares weights of the first so many fluxes, over all columns."""
        result = np.zeros((len(exact), sample.size))
        if used:
            right = (table.exact @ basis[:, :used]).T
            solved = linalg.solve_triangular(triangle[:used, :used], right)
            result[:, columns[:used]] = solved.T * importance[chosen[:used]]
        return result

    used_up = fine > _USED_UP * int(np.count_nonzero(~held_out))
    return EmpiricalRule(sample, weights(coarse), weights(fine), least, used_up)


class _TrainingFluxes:
    """Evaluates a term's fluxes at the training states, for any points. It is not collective."""

    def __init__(self, task: QuadratureFit, states: TrainingStates) -> None:
        self.states = states
        self._integrand = integrand = task.integrals.term.integrand
        self._parameters = task.integrals.term.domain.names
        self._x = states.amplitudes
        self._dx = states.directions
        if task.integrals.modes > self._x.shape[1]:
            self._x = np.hstack([self._x, states.multipliers])
            self._dx = np.hstack([self._dx, np.zeros(states.multipliers.shape)])
        # With directions this short, the tolerance on a value is `_JACOBIAN` on its derivative.
        self._dx = self._dx * min(task.tolerance / _JACOBIAN, _LONGEST_DIRECTION)

        self._rates = [rate_of(name, 0) for name in integrand.states]

        batches = np.array_split(np.arange(len(states)), -(-len(states) // _STATES_AT_ONCE))
        self._batches = [slice(batch[0], batch[-1] + 1) for batch in batches]
        self._points_at_once = _VALUES_AT_ONCE // len(batches[0])

    def chunks(self, points: ProjectedPoints) -> Iterator[ProjectedPoints]:
        """The points in parts that are small enough for the cache. There is at least one."""
        return points.in_parts(self._points_at_once)

    def table(self, points: ProjectedPoints) -> Array:
        """The fluxes at all states, and then their derivatives: (2 x states, fluxes, points)."""
        count = len(self._integrand.program.outputs)
        table = np.empty((2, len(self.states), count, len(points)))
        for batch in self._batches:
            inputs = self._inputs(points, batch)
            inputs.update(zip(self._rates, points.slots(self._dx[batch]), strict=True))
            for i, values in enumerate(self._integrand.with_derivative(inputs)):
                table[i // count, batch, i % count] = values
        return table.reshape(2 * len(self.states), count, len(points))

    def values(self, points: ProjectedPoints) -> Array:
        """The fluxes alone: (states, fluxes, points)."""
        return self._results(self._integrand.program, points)

    def magnitudes(self, points: ProjectedPoints) -> Array:
        """Their round-off over the machine's epsilon, in that shape; 0 where they are undefined."""
        return _finite(self._results(self._integrand.program.magnitudes, points))

    def _results(
        self, function: Callable[[dict[str, Any]], list[Any]], points: ProjectedPoints
    ) -> Array:
        """What a function of the integrand's inputs gives for each flux, at all states."""
        table = np.empty((len(self.states), len(self._integrand.program.outputs), len(points)))
        for batch in self._batches:
            for s, values in enumerate(function(self._inputs(points, batch))):
                table[batch, s] = values
        return table

    def _inputs(self, points: ProjectedPoints, batch: slice) -> dict[str, Any]:
        """The inputs of the integrand for some states. They broadcast to (states, points)."""
        mu = {name: self.states.points[batch, i, None] for i, name in enumerate(self._parameters)}
        return points.inputs(self._x[batch], mu)


def _finite(values: Array) -> Array:
    """The values, with zeros in the place of those that are not finite."""
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, 0.0)


def _row_scales(task: QuadratureFit, states: TrainingStates) -> tuple[Array, Array]:
    """Collective. Two scales of each row Y_i, from sums over all points at a few states.

    The first is the largest sum of the sizes of its terms, with each state taken to the size of the
    largest snapshot. The second is the round-off of that row at the smallest of the states.
    """
    at_all = _TrainingFluxes(task, states)
    at_smallest = _TrainingFluxes(task, states[np.argsort(states.sizes, kind="stable")[:1]])
    sizes = np.zeros((task.integrals.rows, len(states)))
    magnitudes = np.zeros(task.integrals.rows)
    for patch in task.integrals.patches():
        unsigned = np.abs(patch.matrix)
        values = np.concatenate([at_all.values(part) for part in at_all.chunks(patch)], axis=2)
        sizes += unsigned @ _finite(np.abs(values)).reshape(len(states), -1).T / states.sizes
        magnitudes += unsigned @ at_smallest.magnitudes(patch).ravel()
    comm = task.integrals.term.space.comm
    return allreduce(comm, sizes).max(axis=1), EPSILON * allreduce(comm, magnitudes)


def _allowed(task: QuadratureFit, states: TrainingStates, gross: Array) -> Array:
    """The error that each row may have at each state. `gross` sums the sizes of its terms.

    A row with no size of its own is to keep as many digits of that sum as the others: what is stiff
    at the reference state, and so does not show in them, may be soft at another state.
    """
    if task.sizes is None:
        return np.asarray(task.tolerance * np.maximum(gross, _SMALLEST_ROW * gross.max() or 1.0))
    own = task.tolerance * task.sizes(states)
    shares = reciprocal((gross / own).max(axis=0))
    allowed = np.where(np.isfinite(own), own, shares * gross) + ROUND_OFF * gross
    return np.where(allowed > 0, allowed, np.inf)


@np.errstate(all="ignore")
def _integrate(
    task: QuadratureFit, fluxes: _TrainingFluxes, row_weights: Array
) -> tuple[Array, Array, ProjectedPoints]:
    """Collective. The one pass over all points and all training states.

    It returns Y, as (rows, columns); the sum of the sizes of the terms of Y and of its derivative,
    as (rows, states); and a pool of points. Those are drawn by their part in the rows, each row
    with its weight (priority sampling), and are the same on any partition. The pool has one row of
    weights: the importance of each flux, which is the length of its weighted column of W.
    """
    comm = task.integrals.term.space.comm
    rows = task.integrals.rows
    count = len(fluxes.states)
    room = max(_POOL, 2 * count)
    exact = np.zeros((rows, 2 * count))
    gross = np.zeros((rows, count))
    column_weights = fluxes.states.sizes**-2
    pool = ProjectedPoints.none(task.integrals.term.integrand, 1, task.integrals.modes)
    priorities: Array = np.empty(0)
    for patch in task.integrals.patches():
        squares = []
        for points in fluxes.chunks(patch):
            table = fluxes.table(points).reshape(2 * count, -1)
            exact += points.matrix @ table.T
            np.abs(table, out=table)
            sizes = table[:count]
            sizes += table[count:]
            gross += np.abs(points.matrix) @ sizes.T
            np.square(sizes, out=sizes)
            sums = column_weights @ sizes
            if not np.isfinite(sums).all():
                sums = column_weights @ _finite(sizes)
            squares.append(sums.reshape(-1, len(points)))
        importance = np.sqrt(np.tensordot(row_weights**2, patch.weights**2, 1))
        shares = np.linalg.norm(importance * np.sqrt(np.hstack(squares)), axis=0)
        lots = scrambled(patch.numbers, _SEED) / 2.0**64 + 1e-12
        candidates = replace(patch, weights=importance[None]), shares / lots
        pool, priorities = _highest([(pool, priorities), candidates], room)
    task.checkpoint()
    pool, _ = _highest(comm.allgather((pool, priorities)), room)
    return allreduce(comm, exact), allreduce(comm, gross), pool.at(np.argsort(pool.numbers))


def _highest(
    parts: list[tuple[ProjectedPoints, Array]], room: int
) -> tuple[ProjectedPoints, Array]:
    """Of points with their priorities, up to so many of the highest priority, if that is not 0."""
    points = ProjectedPoints.joined([points for points, _ in parts])
    priorities = np.concatenate([priorities for _, priorities in parts])
    order: Indices = np.lexsort((points.numbers, -priorities))
    top = order[: min(room, int(np.count_nonzero(priorities)))]
    return points.at(top), priorities[top]
