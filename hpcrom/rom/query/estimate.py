"""From the residual of an answer to the error of its state, and to those of its outputs.

The error e of a state u is about J^-1 F(u). The first readings rho of a reduced operator sample the
norm of J0^-1 F(u) instead, where J0 is the Jacobian at the cluster's reference snapshot. If J is
far from J0, the two norms differ by a large factor, which depends on the point and on the error's
shape.

Each answer measures that factor on an error that it knows. The same equations without their last
modes have the solution x - d, as the lower order does in an embedded Runge-Kutta pair. The
difference d is about the error of that smaller, *embedded* model, so

    |e| = |rho(x)| |d| / |rho(x - d) - rho(x)|.

A quadrature's error has another shape, and a bifurcation may magnify it alone. So it is computed
directly, as the Newton step that the finer of the two rules would take.

The error of an output y is at most about |dy/dx| |e|, by the Cauchy-Schwarz inequality.

Errors are taken in two norms. The *L2 norm* is that of the fields that have a time derivative. The
*reduced norm* is the 2-norm of a reduced state x = [1, lifts, unknowns], of length n, in which each
field counts on its own scale. R is the Jacobian of the reduced equations by the unknowns.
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
"""As a share of the state: over so short a step, the residual changes linearly."""
_LONGEST_SECANT = 1e-2
"""As a share of the state, for the slopes of the outputs."""
_SECANT_OVER_JUMPS = 1e-3
"""A secant of this share of the state moves a threshold past some quadrature points."""
_NOISE_MARGIN = 2.0
"""Round-off seldom exceeds its median by more than this factor."""
_DIRECTIONS = 4
"""The slopes along so many random directions give the length of a gradient."""

ReadingsAt = Callable[[Array], Array]
"""From several states at each point, (points, states, n), to (points, states, readings)."""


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
        """Those of one point, as plain numbers."""
        return Factors(self.l2.item(i), self.reduced.item(i), self.slopes[:, i].tolist())


class Estimator:
    """The error estimate of cluster k. Arrays have a row for each point, but those of `Factors`.

    Attributes:
        kind: what the cluster's states are, and where each part of the readings lies.
        noise: up to this, |rho| is round-off.
    """

    def __init__(self, data: ModelData, k: int) -> None:
        self.cluster = cluster = data.clusters[k]
        self.operator = cluster.operator
        self.kind = kind_of(data, k)
        self.noise = 0.0 if cluster.noise is None else _NOISE_MARGIN * float(cluster.noise[0])
        self._floors = data.floors_of(k)
        self._shortest_secant = _SECANT_OVER_JUMPS if self.operator.outputs_jump else _LINEAR_STEP
        self._dropped = _dropped_modes(self.operator.equations, self.kind.embedded_shares)
        # What the cluster's snapshots showed beyond the estimate: of the state, and of each output.
        count = 1 + len(data.outputs)
        unseen = np.zeros(count) if cluster.unseen is None else cluster.unseen[:count]
        self._state_floor = float(unseen[0])
        self._output_floors: list[float] = unseen[1:].tolist()

    def errors(
        self, residual: Any, factors: Factors, direct: tuple[Any, Any], norm: Any, length: Any
    ) -> tuple[Any, list[Any]]:
        """The relative L2 error of the state, and the error of each output without its scale.

        This last step of the estimate takes the numbers of one answer, or arrays of them.

        Args:
            residual: |rho|, less its round-off.
            direct: a part of |e| that was computed without the residual, in the L2 norm and in the
                reduced norm. It is taken as orthogonal to the rest.
            norm: the L2 norm of the state, but at least the model's floor.
            length: the reduced norm of the state, without its leading 1.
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
        """|rho| at each point, less its round-off."""
        return np.maximum(lengths(readings[:, self.kind.residual_rows]) - self.noise, 0)

    def quadrature_errors(self, readings: Array, jacobians: Array) -> Array:
        """R^-1 c as (points, equations), where a finer quadrature would add c to the equations.

        The cluster must have the readings of c, which are the `correction_rows` of its kind.
        """
        return solve_each(jacobians, readings[:, self.kind.correction_rows, None])[:, :, 0]

    def factors_at(self, theta: Array, x: Array, jacobians: Array | None = None) -> Factors:
        """The `factors` at solutions x, for the operator's coefficients theta."""
        if jacobians is None:
            jacobians = jacobians_at(self.operator, theta, x)
        readings = self.operator.readings(theta, x)
        return self.factors(x, jacobians, readings, self.readings_at(theta))

    def readings_at(self, theta: Array) -> ReadingsAt:
        """The function that evaluates the readings of several states at each of these points."""

        def readings(states: Array) -> Array:
            points, count, n = states.shape
            values = self.operator.readings(theta.repeat(count, axis=0), states.reshape(-1, n))
            return values.reshape(points, count, values.shape[1])

        return readings

    def factors(
        self, x: Array, jacobians: Array, readings: Array, readings_at: ReadingsAt
    ) -> Factors:
        """The factors at solutions x with these readings. Newton's last matrices will do for R.

        Each is the largest |d| / |rho(x - d) - rho(x)| among the embedded models. Where no model
        gives one, the mean amplification of R^-1 stands in. x is (points, n), and `jacobians` is
        (points, equations, equations).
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
        """|dy/dx| as (outputs, points). For an orbit it is a root mean square over the period.

        It comes from secants along random directions. They are about as long as the `errors` of x
        in the reduced norm, so that the output's curvature counts. A caller that has the `sizes` of
        the states passes them, here and in `short_errors`.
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
        """d for each embedded model, as (points, models, n). The smallest model comes first.

        Let C x be the amplitudes of the modes that a model lacks. It has C (x - d) = 0, and its
        residual is orthogonal to the test functions that it keeps. So that residual is a
        combination T m of the cluster's `loads` T, and to first order

            R d = T m,      C d = C x,      which gives      (C R^-1 T) m = C x.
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
        """The `embedded_errors`, each scaled to 1e-6 of its state. One that is zero becomes NaN."""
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
        """The reduced norm of each state, but at least the model's floor."""
        return np.maximum(lengths(x[:, 1:]), self._floors.state)

    @cached_property
    def _embedded_models(self) -> "_EmbeddedModels":
        """All of `embedded_errors` that does not depend on the point."""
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
        """Fixed pseudo-random directions of about unit length, as (directions, n).

        They are drawn as combinations of the snapshots, so the modes' signs do not change them.
        """
        left, _, right = np.linalg.svd(self.cluster.coordinates[:, 1:-1], full_matrices=False)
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
    """C, such that C x are the amplitudes of the modes that the smallest embedded model lacks.

    `mixing`, (stored modes, n), gives the amplitudes of all modes, the least important one last.
    """
    return mixing[len(mixing) - _dropped_modes(equations, SteadyCluster.embedded_shares)[0] :]


def _dropped_modes(equations: int, shares: tuple[float, ...]) -> list[int]:
    """How many modes each embedded model lacks, in falling order. There may be no such model."""
    if not equations:
        return []
    return sorted({max(round(share * equations), 1) for share in shares}, reverse=True)


def largest_ratio(errors: Array, responses: Array) -> Array:
    """The largest finite errors / responses in each row of (points, models), or else NaN."""
    ratios = errors / responses
    return np.asarray(np.fmax.reduce(ratios, axis=1, initial=np.nan, where=np.isfinite(ratios)))
