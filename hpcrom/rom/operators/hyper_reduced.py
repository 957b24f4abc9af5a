"""The reduced operator of any smooth problem: a tensor, and empirical quadrature for the rest.

    row_i(x; mu) = tensor's row_i(x; mu) + sum_p W[i, p] phi_p(x; mu)

phi are the integrands at a few points of the mesh. `reduction.quadrature` chooses those, and W.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcrom.rom.operators.interface import AtPoint, ReducedOperator
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.operators.sampled_integrand import Integral, Parameters, SampledIntegrand, Samples
from hpcrom.rom.operators.tensor import TensorOperator
from hpcrom.study.domain import Array, Indices

Weighted = list[tuple[SampledIntegrand, Array]]
"""Each term's sample, with its columns of W for some rows."""


def with_samples(tensor: TensorOperator, samples: Samples, spans: Indices) -> ReducedOperator:
    """The tensor itself if there are none. `spans` are those of a `Cluster`."""
    return QuadratureOperator(tensor, samples, spans[1:, 0].tolist()) if samples else tensor


@dataclass(frozen=True)
class QuadratureOperator:
    """A `ReducedOperator`, which documents the methods. Its theta is the tensor's, and then mu.

    Attributes:
        places: for each output, that of its first reading.
    """

    tensor: TensorOperator
    samples: Samples
    places: list[int]

    @property
    def size(self) -> int:
        return self.tensor.size

    @property
    def equations(self) -> int:
        return self.tensor.equations

    @property
    def width(self) -> int:
        in_terms = sum(term.size for term in self.samples.terms) * self.size
        in_outputs = sum(part.sample.size for part in self.samples.integrals)
        return self.tensor.width + in_terms + in_outputs

    @property
    def linear(self) -> bool:
        return self.tensor.linear and all(term.integrand.linear for term in self.samples.terms)

    def coefficients(self, points: Array) -> Array:
        return np.concatenate([self.tensor.coefficients(points), points], axis=-1)

    def prescribe(self, theta: Array, x: Array) -> None:
        self.tensor.prescribe(self._split(theta)[0], x)

    def linearize(self, theta: Array, x: Array, oseen: bool = False) -> tuple[Array, Array]:
        """Oseen's matrix has the full derivative of what is not quadratic."""
        theta, mu = self._split(theta)
        return _linearized(self.in_equations, x, mu, *self.tensor.linearize(theta, x, oseen))

    def readings(self, theta: Array, x: Array) -> Array:
        theta, mu = self._split(theta)
        return self.completed(self.tensor.readings(theta, x), theta, x, mu)

    def derivatives(self, points: Array, theta: Array, x: Array) -> tuple[Array, Array]:
        by_mu, by_unknowns = self._derivatives(self.tensor, points, theta, x)
        own, mu = self._split(theta)
        readings = self._with_terms(self.tensor.readings(own, x), x, mu)
        for part in self.samples.integrals:
            place, value = self._place(part), self._integral(part, own, x, mu)
            before = readings[:, place]
            by_reading = by_value = np.ones_like(value)
            if part.exponent is not None:  # The product rule. A norm of zero gets the slope zero.
                by_reading = np.maximum(value, 0) ** part.exponent
                by_value = part.exponent * before * by_reading / np.where(value > 0, value, np.inf)
            readings[:, place] = _joined(part, before, value)
            slopes = self._integral_derivatives(part, points, theta, x)
            for table, slope in zip((by_mu, by_unknowns), slopes, strict=True):
                rows = table[:, self.equations :][:, place]
                rows[:] = by_reading[..., None] * rows + by_value[..., None] * slope
        return by_mu, by_unknowns

    def at(self, point: Mapping[str, float], x: Array, oseen: bool) -> AtPoint:
        tensor = self.tensor.at(point, x, oseen)
        return _AtPoint(self, tensor, point, np.array([*tensor.theta.tolist(), *point.values()]))

    def multipliers(self, theta: Array, x: Array) -> Array:
        theta, mu = self._split(theta[None])
        return np.asarray(self._multipliers(theta, x[None], mu)[0])

    def completed(self, readings: Array, theta: Array, x: Array, mu: Parameters) -> Array:
        """The tensor's readings, for its theta, with what the samples add."""
        readings = self._with_terms(readings, x, mu)
        for part in self.samples.integrals:
            place, value = self._place(part), self._integral(part, theta, x, mu)
            readings[..., place] = _joined(part, readings[..., place], value)
        return readings

    def largest_summand(self, part: Integral, theta: Array, x: Array) -> float:
        """The most that one quadrature point adds to this integral, at any of these states."""
        theta, mu = self._split(theta)
        values = part.sample.values(self._extended(part, theta, x, mu), mu)
        return float((np.abs(values) * np.abs(part.weights).max(axis=0)).max(initial=0))

    def _with_terms(self, readings: Array, x: Array, mu: Parameters) -> Array:
        for sample, weights in self._in_readings:
            readings = readings + sample.values(x, mu).dot(weights.T)
        return readings

    def _place(self, part: Integral) -> slice:
        return slice(self.places[part.output], self.places[part.output] + len(part.weights))

    def _integral(self, part: Integral, theta: Array, x: Array, mu: Parameters) -> Array:
        return part.sample.values(self._extended(part, theta, x, mu), mu).dot(part.weights.T)

    @cached_property
    def in_equations(self) -> Weighted:
        return self._weighted(self.tensor.rows[: self.equations])

    @cached_property
    def _in_readings(self) -> Weighted:
        return self._weighted(self.tensor.rows[self.equations :])

    def _weighted(self, rows: Quadratics) -> Weighted:
        if rows.weights is None:
            return []
        ends = np.cumsum([term.size for term in self.samples.terms])
        parts = np.split(rows.weights, ends[:-1], axis=1)
        return list(zip(self.samples.terms, map(np.ascontiguousarray, parts), strict=True))

    def _split(self, theta: Array) -> tuple[Array, Parameters]:
        count, names = len(self.tensor.formulas), self.tensor.domain.names
        return theta[:, :count], {name: theta[:, [count + i]] for i, name in enumerate(names)}

    def _multipliers(self, theta: Array, x: Array, mu: Parameters) -> Array:
        recovery = self.tensor.recovery
        amplitudes = recovery(np.atleast_2d(theta), np.atleast_2d(x))
        for sample, weights in self._weighted(recovery):
            amplitudes += sample.values(x, mu) @ weights.T
        return amplitudes.reshape(*x.shape[:-1], len(recovery))

    def _extended(self, part: Integral, theta: Array, x: Array, mu: Parameters) -> Array:
        """[x, b], or x alone if the integral holds no multiplier."""
        if part.sample.modes.shape[2] == self.size:
            return x
        return np.concatenate([x, self._multipliers(theta, x, mu)], axis=-1)

    def _derivatives(
        self, tensor: TensorOperator, points: Array, theta: Array, x: Array
    ) -> tuple[Array, Array]:
        """As `derivatives`, for the rows of this tensor, without the integrals."""
        theta, mu = self._split(theta)
        by_mu, by_unknowns = tensor.derivatives(points, theta, x)
        for sample, weights in self._weighted(tensor.rows):
            own, by_x = self._sample_derivatives(sample, weights, points, x, mu)
            by_mu += own
            by_unknowns += by_x[:, :, self.size - self.equations :]
        return by_mu, by_unknowns

    def _sample_derivatives(
        self, sample: SampledIntegrand, weights: Array, points: Array, x: Array, mu: Parameters
    ) -> tuple[Array, Array]:
        """Of W phi: by mu, with the lifts following, and by all of x."""
        domain, lift, by_mu = self.tensor.domain, self.tensor.lift, []
        by_x = weights @ sample.linearize(x, mu)[1]
        for axis, dmu in enumerate(np.eye(len(domain))):
            lifts = domain.differentiate(self.tensor.formulas, points, axis) @ lift.T
            direct = sample.along_parameters(x, mu, domain.named(dmu)) @ weights.T
            by_mu.append(direct + (by_x[:, :, 1 : 1 + len(lift)] @ lifts[:, :, None])[:, :, 0])
        return np.stack(by_mu, axis=2), by_x

    def _integral_derivatives(
        self, part: Integral, points: Array, theta: Array, x: Array
    ) -> tuple[Array, Array]:
        """By mu and by the unknowns, with the multipliers following."""
        (own, mu), n = self._split(theta), self.size
        extended = self._extended(part, own, x, mu)
        by_mu, by_x = self._sample_derivatives(part.sample, part.weights, points, extended, mu)
        by_unknowns = by_x[:, :, n - self.equations : n]
        if extended.shape[1] > n:
            recovery = replace(self.tensor, rows=self.tensor.recovery)
            moves = self._derivatives(recovery, points, theta, x)
            by_mu = by_mu + by_x[:, :, n:] @ moves[0]
            by_unknowns = by_unknowns + by_x[:, :, n:] @ moves[1]
        return by_mu, by_unknowns


@dataclass(slots=True)
class _AtPoint:
    """An `AtPoint`."""

    operator: QuadratureOperator
    tensor: AtPoint
    mu: Parameters
    theta: Array

    def linearize(self, x: Array) -> tuple[Array, Array]:
        return _linearized(self.operator.in_equations, x, self.mu, *self.tensor.linearize(x))

    def readings(self, x: Array) -> list[float]:
        readings = np.array(self.tensor.readings(x))
        return list(self.operator.completed(readings, self.tensor.theta, x, self.mu).tolist())


def _joined(part: Integral, reading: Array, value: Array) -> Array:
    """The reading, with this value of one of its integrals."""
    if part.exponent is None:
        return reading + value
    return np.asarray(reading * np.maximum(value, 0) ** part.exponent)


def _linearized(
    terms: Weighted, x: Array, mu: Parameters, residual: Array, matrix: Array
) -> tuple[Array, Array]:
    """The tensor's residual and matrix, with those of the terms."""
    first = x.shape[-1] - matrix.shape[-1]
    for sample, weights in terms:
        values, jacobian = sample.linearize(x, mu)
        residual = residual + values.dot(weights.T)
        matrix = matrix + weights @ jacobian[..., first:]
    return residual, matrix
