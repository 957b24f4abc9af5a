"""Estimates the errors of a reduced solution and of its outputs from the full-order residual.

A cluster is a group of full-order solutions (snapshots) with its own reduced basis. A reduced state
x = [1, lifts, unknowns] holds n amplitudes in that basis, of which the boundary conditions
prescribe the lifts. R is the Jacobian of the reduced equations by the unknowns. A point is one
value of the parameters, and theta holds the functions of it that the cluster's operator needs. The
readings are further functions of x that the operator evaluates. An output is a scale, which depends
on the parameters, times y, where y is one reading or the 2-norm of several.

The error e of a full state u is about J^-1 F(u), with the full-order residual F and its Jacobian J.
The first readings, rho, are random projections of J0^-1 F(u), where J0 is the Jacobian at the
cluster's reference snapshot. So |rho| estimates the norm of that vector. If J is far from J0, |e|
and |rho| differ by a large factor, which depends on the point and on the error's shape.

Each answer measures that factor on an error that it knows. The same equations without their last
modes have the solution x - d, like the lower order of an embedded Runge-Kutta pair. The difference
d is about the error of that smaller, embedded model, so

    |e| = |rho(x)| |d| / |rho(x - d) - rho(x)|.

If the operator uses a reduced quadrature rule, the rule's error has another shape, and a
bifurcation may magnify it alone. So it is computed directly, as the Newton step that a finer rule
would take.

The error of y is at most about |dy/dx| |e|, by the Cauchy-Schwarz inequality.

Errors are taken in two norms. The L2 norm is that of the fields that have a time derivative, and
equals |cluster.norm @ x|. The reduced norm is the 2-norm of x, in which each field counts on its
own scale. The size of a state is |x[1:]|, but at least a small positive floor.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcrom.rom.data import ModelData
from hpcrom.rom.newton import solve_each
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.query.kinds import SteadyCluster, kind_of
from hpcrom.rom.query.solvers import amplifications, jacobians_at
from hpcrom.study.domain import Array

SOLVED = 1e-11
"""The relative accuracy of a full-order solve. No error is known to be smaller."""
_LINEAR_STEP = 1e-6
"""Over a step of this share of the state's size, the residual changes linearly."""
_LONGEST_SECANT = 1e-2
"""The longest finite-difference step for an output's gradient, as a share of the state's size."""
_SECANT_OVER_JUMPS = 1e-3
"""The shortest such step if an output is a step function of x, so that it spans some of the
jumps."""
_NOISE_MARGIN = 2.0
"""Round-off seldom exceeds its median by more than this factor."""
_DIRECTIONS = 4
"""The slopes along so many random directions give the length of a gradient."""

ReadingsAt = Callable[[Array], Array]
"""A function from states, (points, states, n), to their readings, (points, states, readings)."""


class Factors(NamedTuple):
    """What turns the residual |rho| into errors. The last axis of each runs over the points.

    For a single answer that axis may be left out, with plain numbers in the place of arrays.

    Attributes:
        l2: |e| / |rho| in the L2 norm.
        reduced: |e| / |rho| in the reduced norm.
        slopes: (outputs, points), the length |dy/dx| of the gradient of each output without its
            scale.
    """

    l2: Any
    reduced: Any
    slopes: Any

    def of_point(self, i: int) -> "Factors":
        """Return the factors of point number i, as Python floats."""
        return Factors(self.l2.item(i), self.reduced.item(i), self.slopes[:, i].tolist())


class Estimator:
    """The error estimate of cluster k.

    Arrays have a row for each point, except those in `Factors`. So x is (points, n), `readings` is
    (points, readings), and `jacobians` holds R as (points, equations, equations).

    Attributes:
        kind: tells whether the states are steady or periodic, and which readings are which.
        noise: the level up to which |rho| is round-off.
    """

    def __init__(self, data: ModelData, k: int) -> None:
        self.cluster = cluster = data.clusters[k]
        self.operator = cluster.operator
        self.kind = kind_of(data, k)
        self.noise = 0.0 if cluster.noise is None else _NOISE_MARGIN * float(cluster.noise[0])
        self._floors = data.floors_of(k)
        self._shortest_secant = _SECANT_OVER_JUMPS if self.operator.outputs_jump else _LINEAR_STEP
        self._dropped = _dropped_modes(self.operator.equations, self.kind.embedded_shares)
        # `unseen` holds the errors that the cluster's snapshots had beyond their estimates. The
        # first is the relative one of the state, and the others are the absolute ones of each y.
        count = 1 + len(data.outputs)
        unseen = np.zeros(count) if cluster.unseen is None else cluster.unseen[:count]
        self._state_floor = float(unseen[0])
        self._output_floors: list[float] = unseen[1:].tolist()

    def errors(
        self, residual: Any, factors: Factors, direct: tuple[Any, Any], norm: Any, length: Any
    ) -> tuple[Any, list[Any]]:
        """Return the relative L2 error of the state, and a list with the absolute error of each y.

        In each of the two norms, |e|^2 = (factor residual)^2 + direct^2. The results are

            |e|_L2 / norm + f      and      |dy/dx| (|e|_reduced + f length) + f_y.

        f and f_y are the errors that the cluster's snapshots had beyond their estimates. The
        arguments are the numbers of one answer, or arrays (points,) of them.

        Args:
            residual: |rho|, less its round-off.
            direct: a part of |e| that was computed without the residual, in the L2 norm and in the
                reduced norm. It is taken as orthogonal to the rest.
            norm: the L2 norm of the state, but at least the model's floor.
            length: |x[1:]|.
        """
        direct_l2, direct_reduced = direct
        l2 = factors.l2 * residual
        l2 = (l2 * l2 + direct_l2 * direct_l2) ** 0.5
        reduced = factors.reduced * residual
        reduced = (reduced * reduced + direct_reduced * direct_reduced) ** 0.5
        reduced += self._state_floor * length
        pairs = zip(factors.slopes, self._output_floors, strict=True)
        return l2 / norm + self._state_floor, [slope * reduced + floor for slope, floor in pairs]

    def residual_norms(self, readings: Array) -> Array:
        """Return max(|rho| - noise, 0), as (points,)."""
        return np.maximum(lengths(readings[:, self.kind.residual_rows]) - self.noise, 0)

    def quadrature_errors(self, readings: Array, jacobians: Array) -> Array:
        """Return R^-1 c, (points, equations), where a finer rule would add c to the equations.

        The cluster must have c among its readings, at `kind.correction_rows`.
        """
        return solve_each(jacobians, readings[:, self.kind.correction_rows, None])[:, :, 0]

    def factors_at(self, theta: Array, x: Array, jacobians: Array | None = None) -> Factors:
        """Return the `factors` at the states x, evaluating their readings and, if need be, R."""
        if jacobians is None:
            jacobians = jacobians_at(self.operator, theta, x)
        readings = self.operator.readings(theta, x)
        return self.factors(x, jacobians, readings, self.readings_at(theta))

    def readings_at(self, theta: Array) -> ReadingsAt:
        """Return a function that evaluates the readings of several states for each row of theta."""

        def readings(states: Array) -> Array:
            points, count, n = states.shape
            values = self.operator.readings(theta.repeat(count, axis=0), states.reshape(-1, n))
            return values.reshape(points, count, values.shape[1])

        return readings

    def factors(
        self, x: Array, jacobians: Array, readings: Array, readings_at: ReadingsAt
    ) -> Factors:
        """Return the ratios |e| / |rho| in both norms, and |dy/dx|, at the solutions x.

        Each ratio is the largest |d| / |rho(x - d) - rho(x)| among the embedded models, where d is
        rescaled to be short enough for rho to change linearly. Where no model gives a finite ratio,
        the L2 ratio is max(1, |R^-1|_F / sqrt(equations)), and the reduced one is that divided by
        `mean_norm`. The last matrix of Newton's method is accurate enough as R.
        """
        rho = readings[:, self.kind.residual_rows]
        sizes = self._sizes(x)
        if self._dropped:
            steps = self.short_errors(x, jacobians, sizes)
            moved = readings_at(x[:, None] - steps)[:, :, self.kind.residual_rows]
            responses = lengths(moved - rho[:, None])
            l2 = largest_ratio(lengths(steps @ self.cluster.norm.T), responses)
            reduced = largest_ratio(_LINEAR_STEP * sizes[:, None], responses)
        else:
            l2, reduced = np.full((2, len(x)), np.nan)
        unknown = np.isnan(l2 + reduced)
        if np.count_nonzero(unknown):
            l2[unknown] = amplifications(jacobians[unknown])
            reduced[unknown] = l2[unknown] / self.mean_norm
        slopes = self.output_slopes(x, readings, readings_at, reduced * lengths(rho), sizes)
        return Factors(l2, reduced, slopes)

    def output_slopes(
        self,
        x: Array,
        readings: Array,
        readings_at: ReadingsAt,
        errors: Array,
        sizes: Array | None = None,
    ) -> Array:
        """Estimate the gradient norm |dy/dx| of each output, as (outputs, points).

        It uses finite differences along K fixed random directions v_k of about unit length:

            |dy/dx|^2 = (n / K) sum_k ((y(x + h v_k) - y(x)) / h)^2.

        For an orbit, the square is also averaged over the instants of the period. The step h is
        `errors`, (points,), the estimated error of x in the reduced norm, so that the output's
        curvature counts. It is clipped to a range of shares of the state's size. A caller that has
        the `sizes` of the states may pass them, here and in `short_errors`.
        """
        if not self.kind.output_rows:
            return np.empty((0, len(x)))
        if sizes is None:
            sizes = self._sizes(x)
        steps = np.minimum(
            np.maximum(errors, self._shortest_secant * sizes), _LONGEST_SECANT * sizes
        )
        moved = readings_at(x[:, None] + steps[:, None, None] * self._directions)
        values = self.kind.output_values(np.concatenate([readings[:, None], moved], axis=1))
        changes = values[:, 1:] - values[:, :1]
        changes[~np.isfinite(changes)] = 0  # A step may leave the domain of a function.
        # The slope along a random direction has 1 / n of the gradient's square, on average.
        weight = x.shape[1] / (_DIRECTIONS * self.kind.instants)
        return np.asarray(np.sqrt(weight * np.einsum("pdot,pdot->op", changes, changes)) / steps)

    def embedded_errors(self, x: Array, jacobians: Array) -> Array:
        """Return d for each embedded model, as (points, models, n), with the smallest model first.

        Let C x be the amplitudes of the modes that a model lacks. Its solution has C (x - d) = 0,
        and its residual is orthogonal to the test functions that it keeps. So that residual is a
        combination T m of the columns of T, which are the cluster's `loads`. To first order,

            R d = T m,      C d = C x,      which gives      (C R^-1 T) m = C x.

        Only the unknowns change, so the other entries of d are zero.
        """
        if not self._dropped:
            return np.empty((len(x), 0, x.shape[1]))
        models = self._embedded_models
        responses = solve_each(jacobians, models.loads[None])
        schur = (models.of_unknowns @ responses)[:, None] * models.block + models.padding
        amplitudes = (x @ models.amplitudes)[:, None] * models.lacking
        multipliers = solve_each(schur, amplitudes[..., None])[..., 0]
        errors = np.zeros((len(x), len(self._dropped), x.shape[1]))
        errors[:, :, -self.operator.equations :] = multipliers @ responses.swapaxes(1, 2)
        return errors

    def short_errors(self, x: Array, jacobians: Array, sizes: Array | None = None) -> Array:
        """Return the `embedded_errors`, each rescaled to the length 1e-6 times the state's size.

        The result is (points, models, n). An error that is zero becomes NaN.
        """
        if sizes is None:
            sizes = self._sizes(x)
        errors = self.embedded_errors(x, jacobians)
        return np.asarray(errors * (_LINEAR_STEP * sizes[:, None] / lengths(errors))[:, :, None])

    @cached_property
    def l2_of_unknowns(self) -> Array:
        """The matrix N for which |d @ N| is the L2 norm of a change d in the unknowns."""
        return self.cluster.norm[:, self.operator.size - self.operator.equations :].T.copy()

    @cached_property
    def mean_norm(self) -> float:
        """The root mean square L2 norm of the modes. It is 1 for a single field."""
        modes = self.cluster.norm[:, 1:]
        return float(np.linalg.norm(modes) / max(modes.shape[1], 1) ** 0.5) or 1.0

    def _sizes(self, x: Array) -> Array:
        """Return max(|x[1:]|, floor) for each state, as (points,)."""
        return np.maximum(lengths(x[:, 1:]), self._floors.state)

    @cached_property
    def _embedded_models(self) -> "_EmbeddedModels":
        """The matrices of `embedded_errors` that do not depend on the point."""
        most = self._dropped[0]
        amplitudes = last_amplitudes(self.cluster.mixing, self.operator.equations)
        of_unknowns = amplitudes[:, -self.operator.equations :]
        lacking = 1.0 * (np.arange(most) >= most - np.array(self._dropped)[:, None])
        return _EmbeddedModels(
            amplitudes=amplitudes.T.copy(),
            of_unknowns=of_unknowns.copy(),
            loads=of_unknowns.T if self.cluster.loads is None else self.cluster.loads,
            lacking=lacking,
            block=lacking[:, :, None] * lacking[:, None],
            padding=(1 - lacking[:, None]) * np.eye(most),
        )

    @cached_property
    def _directions(self) -> Array:
        """Fixed pseudo-random directions of about unit length, (directions, n), with a leading 0.

        Let U S V^T be the singular value decomposition of the matrix whose rows are the reduced
        states of the snapshots. The directions are random combinations of the rows of U V^T. So the
        fields that they stand for do not depend on the signs of the modes.
        """
        left, _, right = np.linalg.svd(self.cluster.coordinates[:, 1:-1], full_matrices=False)
        # The sequence sin(k^2) is reproducible, looks random, and has the variance 1 / 2.
        numbers = 1.0 + np.arange(_DIRECTIONS * len(left)).reshape(_DIRECTIONS, -1)
        random = np.sqrt(2 / self.operator.size) * np.sin(numbers**2)
        return np.insert(random @ left @ right, 0, 0.0, axis=1)


class _EmbeddedModels(NamedTuple):
    """The constant parts of (C R^-1 T) m = C x, for all embedded models of a cluster at once.

    The smallest model lacks the last c modes, and the others lack fewer. Their systems are padded
    to that size with the equations m_i = 0, so that one call solves them all.

    Attributes:
        amplitudes: C^T of the smallest model, (n, c).
        of_unknowns: the columns of C that belong to the unknowns, (c, equations).
        loads: T, (equations, c).
        lacking: (models, c), with 1 for each mode that a model lacks and 0 for the others.
        block: (models, c, c), with 1 for the entries of C R^-1 T that a model uses.
        padding: (models, c, c), with 1 on the rest of the diagonal.
    """

    amplitudes: Array
    of_unknowns: Array
    loads: Array
    lacking: Array
    block: Array
    padding: Array


def last_amplitudes(mixing: Array, equations: int) -> Array:
    """Return C, (c, n), where C x are the amplitudes of the c modes that the smallest model lacks.

    `mixing`, (stored modes, n), maps x to the amplitudes of the modes of the proper orthogonal
    decomposition, with the least important one last. C consists of its last c rows.
    """
    return mixing[len(mixing) - _dropped_modes(equations, SteadyCluster.embedded_shares)[0] :]


def _dropped_modes(equations: int, shares: tuple[float, ...]) -> list[int]:
    """Return how many modes each embedded model lacks, in decreasing order and without repeats.

    Each number is one of the `shares` of the `equations`, rounded, and at least 1. The list is
    empty if there are no equations or no shares.
    """
    if not equations:
        return []
    return sorted({max(round(share * equations), 1) for share in shares}, reverse=True)


def largest_ratio(errors: Array, responses: Array) -> Array:
    """Return the largest finite errors / responses in each row of (points, models), or else NaN."""
    ratios = errors / responses
    return np.asarray(np.fmax.reduce(ratios, axis=1, initial=np.nan, where=np.isfinite(ratios)))
