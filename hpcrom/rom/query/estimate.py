"""From the residual of an answer to the error of its state, and to those of its outputs.

The error of a state u is about J^-1 F(u). The readings rho of a reduced operator sample the norm of
J0^-1 F(u) instead, where J0 is the Jacobian at the cluster's reference snapshot. If J is far from
J0, the two norms differ by a large factor, which depends on the point and on the error's shape.

Each answer measures that factor on an error that it knows. The same equations without their last
modes have the solution x - d, as the lower order does in an embedded Runge-Kutta pair. The
difference d is about the error of that smaller model, so

    |e| = |rho(x)| |d| / |rho(x - d) - rho(x)|.

A quadrature's error has another shape, and a bifurcation may magnify it alone. So it is computed
apart, as the Newton step that the finer of the two rules would take.

The error of an output y is at most about |dy/dx| |e|, by the Cauchy-Schwarz inequality.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcrom.rom import fourier
from hpcrom.rom.data import ModelData
from hpcrom.rom.operators.hyper_reduced import QuadratureOperator
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.query.solvers import gains_of, solve_each
from hpcrom.study.domain import Array

SOLVED = 1e-11
"""The relative accuracy of a full-order solve. No error is known to be smaller."""
_DROPPED = (0.25, 0.1)
"""The shares of the modes that the two embedded models lack. The larger factor counts."""
_LINEAR_STEP = 1e-6
"""As a share of the state: over so short a step, the residual changes linearly."""
_LONGEST_SECANT, _OVER_JUMPS = 1e-2, 1e-3
"""Shares of the state. A secant over the second moves a threshold past some quadrature points."""
_NOISE_MARGIN = 2.0
"""Round-off seldom exceeds its median by more than this factor."""
_DIRECTIONS = 4
"""The slopes along so many random directions give the length of a gradient."""


class Factors(NamedTuple):
    """What multiplies |rho| at each point.

    Attributes:
        l2: to give the error in the L2 norm of the fields that have a time derivative.
        reduced: to give it in the norm of reduced states, which has each field on its scale.
        slopes: (points, outputs), the length |dy/dx| of each output's gradient.
    """

    l2: Array
    reduced: Array
    slopes: Array


def last_amplitudes(mixing: Array, equations: int) -> Array:
    """C, such that C x are the amplitudes of the stored modes that an embedded model lacks."""
    return mixing[len(mixing) - _dropped(equations)[0] :]


def _dropped(equations: int) -> list[int]:
    counts = {min(max(round(share * equations), 1), equations) for share in _DROPPED}
    return sorted(counts, reverse=True)


class Estimator:
    """Of cluster k. Arrays have a row for each point, as those of a `ReducedOperator` do.

    Attributes:
        corrections: the readings of what the finer quadrature adds to the equations, if any.
        noise: up to this, |rho| is round-off.
    """

    def __init__(self, data: ModelData, k: int) -> None:
        self.cluster = cluster = data.clusters[k]
        self.operator = cluster.operator
        self._smallest = data.floors_of(k).state
        self._rows = int(cluster.spans[0, 1])
        spans = cluster.spans[1 : 1 + len(data.outputs)].tolist()
        self._outputs = [(o.norm, a, b) for o, (a, b) in zip(data.outputs, spans, strict=True)]
        self._instants = fourier.instants(cluster.cycle.harmonics) if cluster.cycle else 1
        self._shortest_secant = _LINEAR_STEP
        if isinstance(self.operator, QuadratureOperator) and any(
            part.sample.integrand.jumps for part in self.operator.samples.integrals
        ):
            self._shortest_secant = _OVER_JUMPS
        self.noise = 0.0 if cluster.noise is None else _NOISE_MARGIN * float(cluster.noise[0])
        self.corrections = None
        if cluster.cycle is None and len(cluster.spans) > 1 + len(data.outputs):
            self.corrections = slice(*cluster.spans[-1].tolist())

    def residual_norms(self, readings: Array) -> Array:
        """|rho|, less its round-off."""
        return np.asarray(np.maximum(lengths(readings[:, : self._rows]) - self.noise, 0))

    def factors(self, theta: Array, x: Array, jacobians: Array | None = None) -> Factors:
        """At these solutions. Newton's last matrices may stand in for their Jacobians."""
        if jacobians is None:
            jacobians = self.operator.linearize(theta, x)[1]
        errors = self.short_errors(x, jacobians)
        residuals = self._readings_at(theta, x, -errors)[:, :, : self._rows]
        responses = lengths(residuals[:, 1:] - residuals[:, :1])
        l2 = largest_ratio(lengths(errors @ self.cluster.norm.T), responses)
        reduced = largest_ratio(lengths(errors), responses)
        if (unknown := np.isnan(l2 + reduced)).any():
            l2[unknown] = gains_of(jacobians[unknown])
            reduced[unknown] = l2[unknown] / self.mean_norm
        slopes = self.output_slopes(theta, x, reduced * lengths(residuals[:, 0]))
        return Factors(l2, reduced, slopes)

    def quadrature_errors(self, readings: Array, jacobians: Array) -> Array:
        """R^-1 times the `corrections`, as reduced states."""
        errors = np.zeros((len(readings), self.operator.size))
        steps = solve_each(jacobians, readings[:, self.corrections, None])
        errors[:, -self.operator.equations :] = steps[:, :, 0]
        return errors

    def output_slopes(self, theta: Array, x: Array, errors: Array) -> Array:
        """|dy/dx| as (points, outputs). For an orbit it is a mean over the period.

        It comes from secants that are about as long as the `errors` of x, so curvature counts.
        """
        if not self._outputs:
            return np.empty((len(x), 0))
        sizes = np.maximum(lengths(x[:, 1:]), self._smallest)
        steps = np.clip(errors, self._shortest_secant * sizes, _LONGEST_SECANT * sizes)[:, None]
        readings = self._readings_at(theta, x, steps[:, :, None] * self._directions)
        values = self.output_values(readings)
        changes = values[:, 1:] - values[:, :1]
        changes[~np.isfinite(changes)] = 0  # A step may leave the domain of a function.
        # The slope along a random direction has 1 / n of the gradient's square, on average.
        return np.asarray(np.sqrt(x.shape[1] * (changes**2).mean(axis=(1, 3))) / steps)

    def embedded_errors(self, x: Array, jacobians: Array) -> Array:
        """d for each embedded model, as (points, models, n).

        Such a model has C (x - d) = 0, and its residual is orthogonal to the test functions that
        it keeps. With the Jacobian R, the cluster's `loads` T and multipliers m, to first order

            R d = T m,      C d = C x.

        Orbits have no embedded model, since most of their error is in the harmonics left out.
        """
        equations = self.operator.equations
        if self.cluster.cycle is not None or not equations:
            return np.empty((len(x), 0, x.shape[1]))
        last = last_amplitudes(self.cluster.mixing, equations)
        of_unknowns = last[:, -equations:]
        loads = of_unknowns.T if self.cluster.loads is None else self.cluster.loads
        responses = solve_each(jacobians, np.broadcast_to(loads, (len(x), *loads.shape)))
        schur = of_unknowns @ responses
        amplitudes = (x @ last.T)[:, :, None]
        counts = _dropped(equations)
        errors = np.zeros((len(x), len(counts), x.shape[1]))
        for model, count in enumerate(counts):
            multipliers = solve_each(schur[:, -count:, -count:], amplitudes[:, -count:])
            errors[:, model, -equations:] = (responses[:, :, -count:] @ multipliers)[:, :, 0]
        return errors

    def short_errors(self, x: Array, jacobians: Array) -> Array:
        """The `embedded_errors`, each scaled to a short step. One that is zero becomes NaN."""
        errors = self.embedded_errors(x, jacobians)
        sizes = np.maximum(lengths(x[:, 1:]), self._smallest)[:, None]
        return np.asarray(errors * (_LINEAR_STEP * sizes / lengths(errors))[:, :, None])

    def output_values(self, readings: Array) -> Array:
        """(..., outputs, instants), without the outputs' scales. A steady state has one instant."""
        shape = readings.shape[:-1]
        values = np.empty((*shape, len(self._outputs), self._instants))
        for i, (norm, first, end) in enumerate(self._outputs):
            rows = readings[..., first:end].reshape(*shape, self._instants, -1)
            values[..., i, :] = lengths(rows) if norm else rows[..., 0]
        return values

    @cached_property
    def mean_norm(self) -> float:
        """The root mean square L2 norm of the modes. It is 1 for a single field."""
        modes = self.cluster.norm[:, 1:]
        return float(np.linalg.norm(modes) / max(modes.shape[1], 1) ** 0.5) or 1.0

    def _readings_at(self, theta: Array, x: Array, steps: Array) -> Array:
        """(points, 1 + steps, readings): at x, and then after each of its steps."""
        states = np.concatenate([x[:, None], x[:, None] + steps], axis=1)
        points, count, n = states.shape
        readings = self.operator.readings(theta.repeat(count, axis=0), states.reshape(-1, n))
        return readings.reshape(points, count, readings.shape[1])

    @cached_property
    def _directions(self) -> Array:
        """(directions, n), each of about unit length.

        They are drawn as combinations of the snapshots, so the modes' signs do not change them.
        """
        left, _, right = np.linalg.svd(self.cluster.coordinates[:, 1:-1], full_matrices=False)
        numbers = 1.0 + np.arange(_DIRECTIONS * len(left)).reshape(_DIRECTIONS, -1)
        random = np.sqrt(2 / self.operator.size) * np.sin(numbers**2)
        return np.insert(random @ left @ right, 0, 0.0, axis=1)


def largest_ratio(errors: Array, responses: Array) -> Array:
    """Over the embedded models, which are the columns. NaN where none has a ratio."""
    ratios = errors / responses
    ratios[~np.isfinite(ratios)] = np.nan
    return np.asarray(np.fmax.reduce(ratios, axis=1, initial=np.nan))
