"""Turns a reduced solution into outputs, for the two kinds of state: steady and periodic.

A cluster is a group of full-order solutions with its own reduced basis, and holds states of one
kind. For both kinds, a reduced state x, of length n, solves the cluster's equations. For an orbit,
x stands for a Fourier series in time with the angular frequency omega. A query solves for both
kinds alike, and the classes here hold all that differs.

Besides its equations, a cluster's operator evaluates a vector of functions of x, the readings. The
cluster's `spans` list where each part of that vector starts and ends:

    steady      the residual's samples, each output, and perhaps the quadrature's corrections
    periodic    the residual's samples, each output at one instant after the other, and omega

The instants are equally spaced times of one period. A steady state has one instant. At an instant,
an output is s(mu) y for a single reading y or, if it is a norm, s(mu) |y| for several. The function
s of the parameters mu is the output's scale. A point is one value of mu. The quantities are the
numbers that an answer reports: the outputs and, for an orbit, its period and extremes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from hpcrom.rom import fourier
from hpcrom.rom.answers import Solution
from hpcrom.rom.data import Cycle, ModelData
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.signals import REFINEMENT, Signals
from hpcrom.study.domain import Array


def kind_of(data: ModelData, k: int) -> "ClusterKind":
    """Return the `SteadyCluster` or `PeriodicCluster` that describes cluster number k."""
    cycle = data.clusters[k].cycle
    if cycle is None:
        return SteadyCluster(data, k)
    return PeriodicCluster(data, k, cycle)


class ClusterKind(ABC):
    """What a query must know about the states of one cluster, beyond its equations.

    Attributes:
        instants: the number of times in a period at which the outputs have readings.
        width: about how many numbers `quantities` holds for each point.
        output_names, is_norm, output_rows: for each output its name, whether it is a norm, and
            the slice of its readings.
        residual_rows: the slice of the readings that sample the full-order residual. It is empty
            in a model that only interpolates.
        correction_rows: that of what a finer quadrature would add to the equations, or None.
    """

    embedded_shares: ClassVar[tuple[float, ...]]
    """For each smaller model that calibrates the error estimate, the share of modes it lacks."""
    guess_margin: ClassVar[float]
    """Next to a singular point, the first guess is kept unless the solve moves it by this many
    times the estimated error. With 0 the solve always counts."""
    keeps_determinant_sign: ClassVar[bool]
    """Whether the Jacobian's determinant has one sign on a branch without singular points."""

    instants = 1
    width = 0
    correction_rows: slice | None = None

    def __init__(self, data: ModelData, k: int) -> None:
        self._operator = data.clusters[k].operator
        self._spans = [slice(start, end) for start, end in data.clusters[k].spans.tolist()]
        self._scale_functions = [output.scale.scalar for output in data.outputs]
        self.residual_rows = self._spans[0]
        self.output_rows = self._spans[1 : 1 + len(data.outputs)]
        self.output_names = [output.name for output in data.outputs]
        self.is_norm = [output.norm for output in data.outputs]

    def scales_at(self, point: dict[str, float]) -> list[float]:
        """Return the scale s(mu) of each output, at one point that is given by parameter name."""
        return [scale(point) for scale in self._scale_functions]

    def output_values(self, readings: Array) -> Array:
        """Return y or |y| for each output, (..., outputs, instants), from (..., readings)."""
        values = np.empty((*readings.shape[:-1], len(self.is_norm), self.instants))
        for i, rows in enumerate(self.output_rows):
            if self.is_norm[i]:
                values[..., i, :] = lengths(self._by_instant(readings, rows))
            else:
                values[..., i, :] = readings[..., rows]
        return values

    def _by_instant(self, readings: Array, rows: slice) -> Array:
        """Return the `rows` of one output, reshaped to (..., instants, readings at an instant)."""
        return readings[..., rows].reshape(*readings.shape[:-1], self.instants, -1)

    @abstractmethod
    def solver(self, asked: str) -> str:
        """Return the name of the iteration to use if the user has chosen the one named `asked`."""

    @abstractmethod
    def amplitude(self, x: Any) -> Any:
        """Return how far the states x, (..., n), are from a collapse onto a steady state."""

    @abstractmethod
    def blank(self, count: int) -> dict[str, Any]:
        """Return the arguments of `Solutions` for the quantities, as NaN for `count` points."""

    @abstractmethod
    def quantities(self, readings: Array, scales: Array) -> Array:
        """Return the quantities, as (points, quantities) in the order of `Solutions.quantities`.

        The readings are (points, readings), and the scales are (points, outputs).
        """

    @abstractmethod
    def derivatives(
        self, readings: Array, scales: Array, *, of_readings: Array, of_scales: Array
    ) -> Array:
        """Return the derivatives of the quantities by one parameter, as (points, quantities).

        `of_readings` and `of_scales` are the total derivatives of `readings` and `scales` by that
        parameter, in the same shapes.
        """

    @abstractmethod
    def fill(self, solution: Solution, readings: list[float], scales: list[float]) -> None:
        """Store the quantities of one point in `solution`, whose `outputs` must still be empty."""

    @abstractmethod
    def signals_at(self, point: dict[str, float], theta: Array, x: Array) -> Signals | None:
        """Return the outputs of one solution as functions of time, or None if they are constant.

        theta, (coefficients,), holds the operator's coefficients at the point, and x is (n,).
        """


class SteadyCluster(ClusterKind):
    """Steady states. Their quantities are the outputs."""

    embedded_shares = (0.25, 0.1)
    guess_margin = 0.0
    keeps_determinant_sign = True

    def __init__(self, data: ModelData, k: int) -> None:
        super().__init__(data, k)
        if len(self._spans) > 1 + len(data.outputs):
            self.correction_rows = self._spans[-1]

    def solver(self, asked: str) -> str:
        """Return `asked`, since both Newton's method and Oseen iteration apply."""
        return asked

    def amplitude(self, x: Any) -> float:
        """Return infinity, since only an orbit can collapse."""
        return math.inf

    def blank(self, count: int) -> dict[str, Any]:
        """Return `outputs`, with `count` NaN for each output."""
        return {"outputs": unknown_values(self.output_names, count)}

    def quantities(self, readings: Array, scales: Array) -> Array:
        """Return s y, or s |y| for a norm, as (points, outputs)."""
        return scales * self.output_values(readings)[..., 0]

    def derivatives(
        self, readings: Array, scales: Array, *, of_readings: Array, of_scales: Array
    ) -> Array:
        """Return s dy + y ds, as (points, outputs).

        For a norm, |y| takes the place of y, with d|y| = y . dy / |y|. Where |y| = 0, d|y| is 0.
        """
        values = self.output_values(readings)[..., 0]
        of_values = np.empty_like(values)
        for i, rows in enumerate(self.output_rows):
            if self.is_norm[i]:
                directions = (
                    readings[:, rows] / np.where(values[:, i] > 0, values[:, i], 1)[:, None]
                )
                of_values[:, i] = np.einsum("pr,pr->p", directions, of_readings[:, rows])
            else:
                of_values[:, i] = of_readings[:, rows.start]
        return scales * of_values + of_scales * values

    def fill(self, solution: Solution, readings: list[float], scales: list[float]) -> None:
        """Store s y, or s |y| for a norm, in `solution.outputs`, using only Python floats."""
        for i, name in enumerate(self.output_names):
            rows = self.output_rows[i]
            value = math.hypot(*readings[rows]) if self.is_norm[i] else readings[rows.start]
            solution.outputs[name] = scales[i] * value

    def signals_at(self, point: dict[str, float], theta: Array, x: Array) -> None:
        """Return None, since the outputs do not depend on time."""
        return None


class PeriodicCluster(ClusterKind):
    """Orbits. Their quantities are the outputs' means, the period, the minima and the maxima."""

    # Most of an orbit's error is in the harmonics left out, which a smaller basis does not show.
    embedded_shares = ()
    # The basis shifts a Hopf point or a fold a little, which changes the amplitude near it by the
    # square root of that shift.
    guess_margin = 5.0
    # The determinant changes sign at a branch point of orbits, which is not stored as singular.
    keeps_determinant_sign = False

    def __init__(self, data: ModelData, k: int, cycle: Cycle) -> None:
        super().__init__(data, k)
        self.instants = fourier.instants(cycle.harmonics)
        self.width = len(data.outputs) * REFINEMENT * self.instants
        self._oscillation = cycle.swing
        self._frequency_row = self._spans[-1].start
        self._norm_mask = np.array(self.is_norm, dtype=bool)

    def solver(self, asked: str) -> str:
        """Return "newton". Oseen's matrix freezes the frequency, and so is singular on an orbit."""
        return "newton"

    def amplitude(self, x: Any) -> Array:
        """Return the distance of each orbit x, (..., n), from its own time average, as (...)."""
        return lengths(np.asarray(x) @ self._oscillation.T)

    def blank(self, count: int) -> dict[str, Any]:
        """Return `outputs`, `period`, `minima` and `maxima`, with `count` NaN for each quantity."""
        return {
            "outputs": unknown_values(self.output_names, count),
            "period": np.full(count, np.nan),
            "minima": unknown_values(self.output_names, count),
            "maxima": unknown_values(self.output_names, count),
        }

    def quantities(self, readings: Array, scales: Array) -> Array:
        """Return the outputs' means, the period 2 pi / omega, their minima and their maxima.

        The result is (points, 3 outputs + 1). Means and extremes are over one period.
        """
        means, minima, maxima = self._signals(readings, scales).summary()
        periods = 2 * np.pi / readings[:, self._frequency_row]
        return np.column_stack([means, periods, minima, maxima])

    def derivatives(
        self, readings: Array, scales: Array, *, of_readings: Array, of_scales: Array
    ) -> Array:
        """Return the derivatives of the means, the period, the minima and the maxima.

        At each instant, the signal y has the derivative dy, and the signal |y|^2 of a norm has
        2 y . dy. `Signals.slopes` turns these into the derivatives of the means and extremes. The
        period has the derivative -2 pi d(omega) / omega^2.
        """
        signals = self._signals(readings, scales)
        of_values = np.empty_like(signals.values)
        for i, rows in enumerate(self.output_rows):
            dy = self._by_instant(of_readings, rows)
            if self.is_norm[i]:
                of_values[:, i] = 2 * (self._by_instant(readings, rows) * dy).sum(axis=-1)
            else:
                of_values[:, i] = dy[..., 0]
        of_means, of_minima, of_maxima = signals.slopes(of_values, of_scales)
        omega = readings[:, self._frequency_row]
        of_periods = -2 * np.pi * of_readings[:, self._frequency_row] / omega**2
        return np.column_stack([of_means, of_periods, of_minima, of_maxima])

    def fill(self, solution: Solution, readings: list[float], scales: list[float]) -> None:
        """Store the period, the means (as `outputs`), the extremes and `_signals` in `solution`."""
        solution.period = 2 * math.pi / readings[self._frequency_row]
        solution._signals = self._signals(np.array(readings), np.array(scales))
        solution.outputs, solution.minima, solution.maxima = (
            dict(zip(self.output_names, values.tolist(), strict=True))
            for values in solution._signals.summary()
        )

    def signals_at(self, point: dict[str, float], theta: Array, x: Array) -> Signals:
        """Evaluate the readings of the one orbit x, and return its outputs as functions of time."""
        (readings,) = self._operator.readings(theta[None], x[None])
        return self._signals(readings, np.array(self.scales_at(point)))

    def _signals(self, readings: Array, scales: Array) -> Signals:
        """Return the outputs as Fourier series in time, fitted to their values at the instants.

        `readings` is (..., readings), and `scales` is (..., outputs). For a norm the series is that
        of |y|^2, which stays smooth where |y| touches zero. `Signals` takes the root again.
        """
        values = np.empty((*scales.shape, self.instants))
        for i, rows in enumerate(self.output_rows):
            y = self._by_instant(readings, rows)
            values[..., i, :] = (y * y).sum(axis=-1) if self.is_norm[i] else y[..., 0]
        return Signals(values, self._norm_mask, scales)


def unknown_values(names: Iterable[str], count: int) -> dict[str, Array]:
    """Return a dictionary with an array of `count` NaN for each of the names."""
    return {name: np.full(count, np.nan) for name in names}
