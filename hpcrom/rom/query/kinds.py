"""The two kinds of state that a cluster can hold: steady states, and periodic orbits.

Both are a reduced state x that solves the cluster's equations, so a query solves for both alike.
All that differs is here, and `kind_of` is the one place that tells them apart.

Besides its equations, a cluster's operator evaluates a vector of *readings* at x. The cluster's
`spans` list where each part of that vector starts and ends:

    steady      the residual's samples, each output, and perhaps the quadrature's corrections
    periodic    the residual's samples, each output at one instant after the other, and omega

At one instant an output is s(mu) y for a single reading y or, if it is a norm, s(mu) |y| for
several. The function s is the output's *scale*.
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
    """The kind of the states in cluster number k."""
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
        """The scale s(mu) of each output at one point."""
        return [scale(point) for scale in self._scale_functions]

    def output_values(self, readings: Array) -> Array:
        """From readings (..., readings) to y or |y|, as (..., outputs, instants)."""
        values = np.empty((*readings.shape[:-1], len(self.is_norm), self.instants))
        for i, rows in enumerate(self.output_rows):
            if self.is_norm[i]:
                values[..., i, :] = lengths(self._by_instant(readings, rows))
            else:
                values[..., i, :] = readings[..., rows]
        return values

    def _by_instant(self, readings: Array, rows: slice) -> Array:
        """The readings of one output, as (..., instants, its readings at an instant)."""
        return readings[..., rows].reshape(*readings.shape[:-1], self.instants, -1)

    @abstractmethod
    def solver(self, asked: str) -> str:
        """The name of the iteration to use where the user has asked for this one."""

    @abstractmethod
    def amplitude(self, x: Any) -> Any:
        """How far states x, (..., n), are from a collapse onto a solution of the other kind."""

    @abstractmethod
    def blank(self, count: int) -> dict[str, Any]:
        """The attributes of `Solutions` that hold the quantities of so many points, all NaN."""

    @abstractmethod
    def quantities(self, readings: Array, scales: Array) -> Array:
        """What answers report, as (points, quantities) in the order of `Solutions.quantities`.

        The readings are (points, readings), and the scales (points, outputs).
        """

    @abstractmethod
    def derivatives(
        self, readings: Array, scales: Array, *, of_readings: Array, of_scales: Array
    ) -> Array:
        """Those of the `quantities` by one parameter, from those of the readings and the scales."""

    @abstractmethod
    def fill(self, solution: Solution, readings: list[float], scales: list[float]) -> None:
        """Gives a solution whose `outputs` are still empty the `quantities` of its one point."""

    @abstractmethod
    def signals_at(self, point: dict[str, float], theta: Array, x: Array) -> Signals | None:
        """The outputs of one solution over its period, or None if they are constant.

        theta, (coefficients,), is what the operator has made of the point, and x is (n,).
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
        return asked

    def amplitude(self, x: Any) -> float:
        """Infinity, since a steady solve cannot end on an orbit."""
        return math.inf

    def blank(self, count: int) -> dict[str, Any]:
        return {"outputs": unknown_values(self.output_names, count)}

    def quantities(self, readings: Array, scales: Array) -> Array:
        return scales * self.output_values(readings)[..., 0]

    def derivatives(
        self, readings: Array, scales: Array, *, of_readings: Array, of_scales: Array
    ) -> Array:
        """By the product rule, with d|y| = y . dy / |y|. A norm of zero has the derivative 0."""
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
        for i, name in enumerate(self.output_names):
            rows = self.output_rows[i]
            value = math.hypot(*readings[rows]) if self.is_norm[i] else readings[rows.start]
            solution.outputs[name] = scales[i] * value

    def signals_at(self, point: dict[str, float], theta: Array, x: Array) -> None:
        return None


class PeriodicCluster(ClusterKind):
    """Orbits. Their quantities are the outputs' means, the period, the minima and the maxima."""

    # Most of an orbit's error is in the harmonics left out, which a smaller basis does not show.
    embedded_shares = ()
    # A basis moves a Hopf point or a fold a little, and so the amplitude by the root of that.
    guess_margin = 5.0
    # An orbit passes a branch point without a critical state.
    keeps_determinant_sign = False

    def __init__(self, data: ModelData, k: int, cycle: Cycle) -> None:
        super().__init__(data, k)
        self.instants = fourier.instants(cycle.harmonics)
        self.width = len(data.outputs) * REFINEMENT * self.instants
        self._oscillation = cycle.swing
        self._frequency_row = self._spans[-1].start
        self._norm_mask = np.array(self.is_norm, dtype=bool)

    def solver(self, asked: str) -> str:
        """Newton's method. Oseen's matrix freezes the frequency, and so is singular on an orbit."""
        return "newton"

    def amplitude(self, x: Any) -> Array:
        """The distance of each orbit from its own mean, which is next to a steady solution."""
        return lengths(np.asarray(x) @ self._oscillation.T)

    def blank(self, count: int) -> dict[str, Any]:
        return {
            "outputs": unknown_values(self.output_names, count),
            "period": np.full(count, np.nan),
            "minima": unknown_values(self.output_names, count),
            "maxima": unknown_values(self.output_names, count),
        }

    def quantities(self, readings: Array, scales: Array) -> Array:
        means, minima, maxima = self._signals(readings, scales).summary()
        periods = 2 * np.pi / readings[:, self._frequency_row]
        return np.column_stack([means, periods, minima, maxima])

    def derivatives(
        self, readings: Array, scales: Array, *, of_readings: Array, of_scales: Array
    ) -> Array:
        """A norm's signal |y|^2 has the derivative 2 y . dy. The period is 2 pi / omega."""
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
        solution.period = 2 * math.pi / readings[self._frequency_row]
        solution._signals = self._signals(np.array(readings), np.array(scales))
        solution.outputs, solution.minima, solution.maxima = (
            dict(zip(self.output_names, values.tolist(), strict=True))
            for values in solution._signals.summary()
        )

    def signals_at(self, point: dict[str, float], theta: Array, x: Array) -> Signals:
        (readings,) = self._operator.readings(theta[None], x[None])
        return self._signals(readings, np.array(self.scales_at(point)))

    def _signals(self, readings: Array, scales: Array) -> Signals:
        """From readings, (..., readings), and scales, (..., outputs). A norm enters squared."""
        values = np.empty((*scales.shape, self.instants))
        for i, rows in enumerate(self.output_rows):
            y = self._by_instant(readings, rows)
            values[..., i, :] = (y * y).sum(axis=-1) if self.is_norm[i] else y[..., 0]
        return Signals(values, self._norm_mask, scales)


def unknown_values(names: Iterable[str], count: int) -> dict[str, Array]:
    """For each of the names, an array of so many NaN."""
    return {name: np.full(count, np.nan) for name in names}
