"""The reduced operator of any smooth problem: a tensor, and empirical quadrature for the rest.

The reduced state x = [1, lifts, unknowns], of length n, holds amplitudes in a reduced basis. The
lifts belong to the modes that carry boundary values, so the parameters mu prescribe them. The
operator evaluates the projected equations, and the readings, from which the error estimate and the
outputs are made. Each of these is a row

    row_i(x; mu) = tensor's row_i(x; mu) + sum_p W[i, p] phi_p(x; mu).

The `TensorOperator` has all that is quadratic in x and linear in some coefficients, which are
functions of mu. Any other part of the equations is a general *term*, and phi are the integrands of
these terms at a few points of the mesh. `reduction.hyper` chooses those points and the weights W,
which are stored with the tensor's rows.

An output may also have *integrals* of its own, I = w . psi([x, b]; mu), with weights w and a
sampled integrand psi. b are the amplitudes of the multipliers, which are the fields, such as the
pressure, that only enforce a constraint. They are rows of the same form, whose tensor part is
`tensor.recovery`. Each integral in turn changes the output's reading y to y + I or, if it has an
exponent e, to y max(I, 0)^e. For a periodic orbit, y and I have an entry for each of several
instants of the period.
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
"""Each term's phi, with its columns of W for some rows."""


def with_samples(tensor: TensorOperator, samples: Samples, spans: Indices) -> ReducedOperator:
    """Return the operator of a tensor and its sampled integrands, or the tensor if there are none.

    `spans`, (parts, 2), holds ranges [start, end) of readings: that of the error estimate, and then
    that of each output.
    """
    return QuadratureOperator(tensor, samples, spans[1:, 0].tolist()) if samples else tensor


@dataclass(frozen=True)
class QuadratureOperator:
    """A `ReducedOperator`. `points`, theta and x have a row for each value of mu.

    The integrands need mu itself. So the theta of the public methods holds the tensor's
    coefficients, and then mu. The private ones take these two apart, as `_split` gives them.

    Attributes:
        samples: the terms' phi and the outputs' integrals.
        places: for each output, the number of its first reading.
    """

    tensor: TensorOperator
    samples: Samples
    places: list[int]

    @property
    def size(self) -> int:
        """The length n of a reduced state."""
        return self.tensor.size

    @property
    def equations(self) -> int:
        return self.tensor.equations

    @property
    def width(self) -> int:
        """About how many numbers an evaluation holds in memory for each value of mu."""
        in_terms = sum(term.size for term in self.samples.terms) * self.size
        in_outputs = sum(integral.sample.size for integral in self.samples.integrals)
        return self.tensor.width + in_terms + in_outputs

    @property
    def linear(self) -> bool:
        """Whether there are equations, and both the tensor's part and phi are affine in x."""
        return self.tensor.linear and all(term.integrand.linear for term in self.samples.terms)

    @property
    def outputs_jump(self) -> bool:
        """Whether an output's integrand may be discontinuous, as for an area above a threshold."""
        return any(integral.sample.integrand.jumps for integral in self.samples.integrals)

    def coefficients(self, points: Array) -> Array:
        """Return theta: the tensor's coefficients at each mu, followed by mu itself."""
        return np.concatenate([self.tensor.coefficients(points), points], axis=-1)

    def prescribe(self, theta: Array, x: Array) -> None:
        """Set the lifts of x, in place, to the values that the boundary conditions prescribe."""
        coefficients, _ = self._split(theta)
        self.tensor.prescribe(coefficients, x)

    def linearize(self, theta: Array, x: Array, oseen: bool = False) -> tuple[Array, Array]:
        """Return the residuals, (points, equations), and their Jacobian by the unknowns.

        With `oseen`, the tensor's quadratic terms have their first factor frozen, as in Picard
        iteration. W phi contributes its full derivative in both cases.
        """
        coefficients, mu = self._split(theta)
        return self.complete_equations(*self.tensor.linearize(coefficients, x, oseen), x, mu)

    def differences(self, theta: Array, x: Array) -> tuple[Array, Array]:
        """As in `ReducedOperator`: the tensor's changes and Jacobian, with those of W phi added."""
        changes, matrix = self.tensor.differences(theta[..., : len(self.tensor.formulas)], x)
        _, mu = self._split(theta[:, 0])
        _, matrix = self.complete_equations(np.zeros(matrix.shape[:2]), matrix, x[:, 0], mu)
        _, everywhere = self._split(theta.reshape(-1, theta.shape[2]))
        for term, weights in self._in_equations:
            values = term.values(x.reshape(-1, self.size), everywhere).reshape(*x.shape[:2], -1)
            changes += (values[:, 1:] - values[:, :1]) @ weights.T
        return changes, matrix

    def readings(self, theta: Array, x: Array) -> Array:
        """Return the readings, (points, readings), with W phi added and the integrals applied."""
        coefficients, mu = self._split(theta)
        return self.complete_readings(self.tensor.readings(coefficients, x), coefficients, x, mu)

    def derivatives(self, points: Array, theta: Array, x: Array) -> tuple[Array, Array]:
        """Return the derivatives of the equations and then the readings, by mu and by the unknowns.

        The shapes are (points, rows, parameters) and (points, rows, equations). The lifts follow
        mu. An integral changes a reading y to g(y, I), so it changes dy to g_y dy + g_I dI.
        """
        coefficients, mu = self._split(theta)
        by_mu, by_unknowns = self._row_derivatives(self.tensor, points, theta, x)
        readings = self._add_terms(self.tensor.readings(coefficients, x), x, mu)
        for integral in self.samples.integrals:
            place = self._place(integral)
            value = self._integral(integral, coefficients, x, mu)
            by_reading, by_value = _partial_derivatives(integral, readings[:, place], value)
            readings[:, place] = _applied(integral, readings[:, place], value)
            of_value = self._integral_derivatives(integral, points, theta, x)
            for table, slopes in zip((by_mu, by_unknowns), of_value, strict=True):
                rows = table[:, self.equations :][:, place]
                rows[:] = by_reading[..., None] * rows + by_value[..., None] * slopes
        return by_mu, by_unknowns

    def at(self, point: Mapping[str, float], x: Array, oseen: bool) -> AtPoint:
        """Return the operator at one mu, for a fast single query, and set the lifts of x, (n,).

        `point` must have the parameters in the domain's order. `oseen` is as in `linearize`.
        """
        tensor = self.tensor.at(point, x, oseen)
        theta = np.array([*tensor.theta.tolist(), *point.values()])
        return _AtPoint(theta, tensor.equations, self, tensor, point)

    def multipliers(self, theta: Array, x: Array) -> Array:
        """The amplitudes b at one point: theta and x have no axis of points."""
        coefficients, mu = self._split(theta[None])
        return np.asarray(self._multipliers(coefficients, x[None], mu)[0])

    def complete_equations(
        self, residual: Array, matrix: Array, x: Array, mu: Parameters
    ) -> tuple[Array, Array]:
        """Adds W phi to the tensor's residual, and W dphi / d(unknowns) to its matrix.

        All arrays may lack the axis of points.
        """
        first_unknown = x.shape[-1] - matrix.shape[-1]
        for term, weights in self._in_equations:
            values, jacobian = term.linearize(x, mu)
            residual = residual + values.dot(weights.T)
            matrix = matrix + weights @ jacobian[..., first_unknown:]
        return residual, matrix

    def complete_readings(
        self, readings: Array, coefficients: Array, x: Array, mu: Parameters
    ) -> Array:
        """Adds W phi to the tensor's readings, and applies the integrals.

        All arrays may lack the axis of points.
        """
        readings = self._add_terms(readings, x, mu)
        for integral in self.samples.integrals:
            place = self._place(integral)
            value = self._integral(integral, coefficients, x, mu)
            readings[..., place] = _applied(integral, readings[..., place], value)
        return readings

    def largest_summand(self, integral: Integral, theta: Array, x: Array) -> float:
        """Return the largest |w_p psi_p| of this integral, over its summands p and the states x."""
        coefficients, mu = self._split(theta)
        values = integral.sample.values(self._argument(integral, coefficients, x, mu), mu)
        return float((np.abs(values) * np.abs(integral.weights).max(axis=0)).max(initial=0))

    def _split(self, theta: Array) -> tuple[Array, Parameters]:
        """The tensor's coefficients, and mu by name, with a column (points, 1) for each."""
        count = len(self.tensor.formulas)
        mu = {name: theta[:, [count + i]] for i, name in enumerate(self.tensor.domain.names)}
        return theta[:, :count], mu

    @cached_property
    def _in_equations(self) -> Weighted:
        """Each term with its weights in the equations."""
        return self._weighted(self.tensor.rows[: self.equations])

    @cached_property
    def _in_readings(self) -> Weighted:
        """Each term with its weights in the readings."""
        return self._weighted(self.tensor.rows[self.equations :])

    @cached_property
    def _in_recovery(self) -> Weighted:
        """Each term with its weights in the rows that give b."""
        return self._weighted(self.tensor.recovery)

    def _weighted(self, rows: Quadratics) -> Weighted:
        """Pair each term with its columns of these rows' W. The list is empty if they have no W."""
        if rows.weights is None:
            return []
        ends = np.cumsum([term.size for term in self.samples.terms])
        parts = np.split(rows.weights, ends[:-1], axis=1)
        return list(zip(self.samples.terms, map(np.ascontiguousarray, parts), strict=True))

    def _add_terms(self, readings: Array, x: Array, mu: Parameters) -> Array:
        """The tensor's readings plus W phi."""
        for term, weights in self._in_readings:
            readings = readings + term.values(x, mu).dot(weights.T)
        return readings

    def _place(self, integral: Integral) -> slice:
        """The readings that an integral changes: one for each instant of an orbit, or else one."""
        first = self.places[integral.output]
        return slice(first, first + len(integral.weights))

    def _integral(self, integral: Integral, coefficients: Array, x: Array, mu: Parameters) -> Array:
        """The value I, as (..., instants)."""
        argument = self._argument(integral, coefficients, x, mu)
        return integral.sample.values(argument, mu).dot(integral.weights.T)

    def _argument(self, integral: Integral, coefficients: Array, x: Array, mu: Parameters) -> Array:
        """[x, b], or x alone if the integrand holds no multiplier."""
        if integral.sample.modes.shape[2] == self.size:
            return x
        return np.concatenate([x, self._multipliers(coefficients, x, mu)], axis=-1)

    def _multipliers(self, coefficients: Array, x: Array, mu: Parameters) -> Array:
        """Return b, the rows `tensor.recovery` plus their W phi, as (..., multipliers' modes)."""
        recovery = self.tensor.recovery
        amplitudes = recovery(np.atleast_2d(coefficients), np.atleast_2d(x))
        for term, weights in self._in_recovery:
            amplitudes += term.values(x, mu) @ weights.T
        return amplitudes.reshape(*x.shape[:-1], len(recovery))

    def _row_derivatives(
        self, tensor: TensorOperator, points: Array, theta: Array, x: Array
    ) -> tuple[Array, Array]:
        """As `derivatives`, for the rows of this tensor with their W phi, and without integrals."""
        coefficients, mu = self._split(theta)
        by_mu, by_unknowns = tensor.derivatives(points, coefficients, x)
        for term, weights in self._weighted(tensor.rows):
            term_by_mu, term_by_x = self._sample_derivatives(term, weights, points, x, mu)
            by_mu += term_by_mu
            by_unknowns += term_by_x[:, :, self.size - self.equations :]
        return by_mu, by_unknowns

    def _sample_derivatives(
        self, sample: SampledIntegrand, weights: Array, points: Array, x: Array, mu: Parameters
    ) -> tuple[Array, Array]:
        """Return the derivatives of weights @ phi by mu, and those by all entries of x.

        The shapes are (points, rows, parameters) and (points, rows, length of x). The first is the
        partial derivative by mu, plus the derivative by the lifts times dlifts / dmu. The lifts are
        `tensor.lift` times the coefficients, whose expressions in mu are `tensor.formulas`.
        """
        domain = self.tensor.domain
        by_x = weights @ sample.linearize(x, mu)[1]
        by_lifts = by_x[:, :, 1 : 1 + len(self.tensor.lift)]
        by_mu = []
        for axis, dmu in enumerate(np.eye(len(domain))):
            direct = sample.along_parameters(x, mu, domain.named(dmu)) @ weights.T
            dlifts = domain.differentiate(self.tensor.formulas, points, axis) @ self.tensor.lift.T
            by_mu.append(direct + (by_lifts @ dlifts[:, :, None])[:, :, 0])
        return np.stack(by_mu, axis=2), by_x

    def _integral_derivatives(
        self, integral: Integral, points: Array, theta: Array, x: Array
    ) -> tuple[Array, Array]:
        """Return the total derivatives of I by mu and by the unknowns.

        The shapes are (points, instants, parameters) and (points, instants, equations). If psi
        depends on b, each includes dI / db times the corresponding derivative of b.
        """
        coefficients, mu = self._split(theta)
        n = self.size
        argument = self._argument(integral, coefficients, x, mu)
        by_mu, by_argument = self._sample_derivatives(
            integral.sample, integral.weights, points, argument, mu
        )
        by_unknowns = by_argument[:, :, n - self.equations : n]
        if argument.shape[1] > n:
            recovery = replace(self.tensor, rows=self.tensor.recovery)
            b_by_mu, b_by_unknowns = self._row_derivatives(recovery, points, theta, x)
            by_b = by_argument[:, :, n:]
            by_mu = by_mu + by_b @ b_by_mu
            by_unknowns = by_unknowns + by_b @ b_by_unknowns
        return by_mu, by_unknowns


@dataclass(slots=True)
class _AtPoint:
    """The `operator` at one `mu`. `tensor` is its tensor part, summed over the coefficients."""

    theta: Array
    equations: int
    operator: QuadratureOperator
    tensor: AtPoint
    mu: Parameters

    def linearize(self, x: Array) -> tuple[Array, Array]:
        """Return the residual at one state, (n,), and the Jacobian or Oseen's matrix."""
        return self.operator.complete_equations(*self.tensor.linearize(x), x, self.mu)

    def readings(self, x: Array) -> Array:
        """Return the complete readings, (..., readings), of the states x, (..., n)."""
        if x.ndim > 2:
            return self.readings(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], -1)
        readings = self.tensor.readings(x)
        return self.operator.complete_readings(readings, self.tensor.theta, x, self.mu)


def _applied(integral: Integral, reading: Array, value: Array) -> Array:
    """What the reading y becomes with this value I of the integral: y + I, or y max(I, 0)^e."""
    if integral.exponent is None:
        return reading + value
    return np.asarray(reading * np.maximum(value, 0) ** integral.exponent)


def _partial_derivatives(integral: Integral, reading: Array, value: Array) -> tuple[Array, Array]:
    """Return the partial derivatives of `_applied` by y and by I.

    They are 1 and 1 for a sum. For a power they are max(I, 0)^e and e y I^(e - 1), where the second
    is taken as zero if I <= 0.
    """
    if integral.exponent is None:
        return np.ones_like(value), np.ones_like(value)
    power = np.maximum(value, 0) ** integral.exponent
    return power, integral.exponent * reading * power / np.where(value > 0, value, np.inf)
