"""The box of parameters, and its map to the unit cube."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcrom.errors import InputError, unknown
from hpcrom.symbolic.expressions import Expression
from hpcrom.symbolic.graph import Program

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

_EDGE_SLACK = 1e-12
"""A point may lie outside a range by this share of its width, and still count as inside."""
_TABLE = np.sinh(np.arange(-50, 50, 0.05))
"""The distances from a centre, in widths, at which a scale with several terms is tabulated."""
_NEWTON_STEPS = 3
"""The table is good to 1e-3 of a width or a distance, so these steps reach round-off."""


@dataclass(frozen=True)
class Parameter:
    """A named range, with the scale on which it is sampled.

    The scale is linear, logarithmic, or linear in asinh((value - centre) / width). The last is that
    of a `focus`, (centre, width). It is even within the width around the centre, and logarithmic
    in the distance beyond that. A `focus` may list further centres and widths, and may go with a
    log scale. The scale is then linear in the sum of all these terms.
    """

    name: str
    low: float
    high: float
    log: bool = False
    focus: tuple[float, ...] | None = None

    def to_scaled(self, value: Any) -> Any:
        """Map values to the coordinate that is 0 at `low` and 1 at `high`, on this scale."""
        if self.focus is not None:
            first, last = self._stretched_ends
            return (self._stretched(value) - first) / (last - first)
        if self.log:
            return np.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def from_scaled(self, scaled: Any) -> Any:
        """Invert `to_scaled`. The coordinates 0 and 1 give the ends exactly."""
        if self.focus is not None:
            first, last = self._stretched_ends
            value = self._unstretched(first * (1 - scaled) + last * scaled)
            value = np.where(scaled == 0, self.low, value)
            return np.where(scaled == 1, self.high, value)[()]
        if self.log:
            return self.low ** (1 - scaled) * self.high**scaled
        return self.low * (1 - scaled) + self.high * scaled

    def slope(self, scaled: float) -> float:
        """Return the derivative of `from_scaled`."""
        if self.focus is not None:
            first, last = self._stretched_ends
            return float((last - first) / self._stretching(self.from_scaled(scaled)))
        if self.log:
            return float(self.from_scaled(scaled) * math.log(self.high / self.low))
        return self.high - self.low

    @property
    def middle(self) -> float:
        """The middle of the range, on a linear or a log scale. A focus does not move it."""
        return float(replace(self, focus=None).from_scaled(np.array(0.5)))

    @cached_property
    def _foci(self) -> list[tuple[float, float]]:
        assert self.focus is not None
        return list(zip(self.focus[::2], self.focus[1::2], strict=True))

    def _stretched(self, value: Any) -> Any:
        """Return the sum of asinh((value - centre) / width), plus ln(value) on a log scale."""
        total = sum(np.arcsinh((value - centre) / width) for centre, width in self._foci)
        return total + np.log(value) if self.log else total

    def _stretching(self, value: Any) -> Any:
        """Return the derivative of `_stretched`."""
        total = sum(1 / np.hypot(width, value - centre) for centre, width in self._foci)
        return total + 1 / value if self.log else total

    def _unstretched(self, stretched: Any) -> Any:
        """Invert `_stretched`. A sum of terms takes Newton's method, from a table."""
        if len(self._foci) == 1 and not self.log:
            ((centre, width),) = self._foci
            return centre + width * np.sinh(stretched)
        places, values = self._table
        stretched = np.clip(stretched, places[0], places[-1])
        value = np.interp(stretched, places, values)
        for _ in range(_NEWTON_STEPS):
            value = value - (self._stretched(value) - stretched) / self._stretching(value)
        return value

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Rising results of `_stretched`, and the values that give them."""
        values = np.unique([centre + width * _TABLE for centre, width in self._foci])
        if self.log:
            values = np.union1d(values[values > self.low], self.low * np.exp(np.arcsinh(_TABLE)))
        return self._stretched(values), values

    @cached_property
    def _stretched_ends(self) -> tuple[float, float]:
        return float(self._stretched(self.low)), float(self._stretched(self.high))


@dataclass(frozen=True)
class Domain:
    """The box of all parameters. Points are arrays whose last axis runs over them.

    Scaled coordinates map the box to the unit cube. Branches are followed along the first
    parameter, the continuation parameter; the rest are the fixed parameters.
    """

    parameters: tuple[Parameter, ...]

    def __len__(self) -> int:
        return len(self.parameters)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def middle(self) -> Array:
        return np.array([parameter.middle for parameter in self.parameters])

    def to_scaled(self, points: Array) -> Array:
        return np.stack([p.to_scaled(points[..., i]) for i, p in enumerate(self.parameters)], -1)

    def scaled_list(self, point: Sequence[float]) -> list[float]:
        """Do `to_scaled` for one point, but faster. What a log scale cannot hold becomes -1."""
        pairs = zip(self.parameters, point, strict=True)
        return [-1.0 if p.log and value <= 0 else float(p.to_scaled(value)) for p, value in pairs]

    def from_scaled(self, scaled: Array) -> Array:
        return np.stack([p.from_scaled(scaled[..., i]) for i, p in enumerate(self.parameters)], -1)

    def contains(self, points: Array) -> Mask:
        """Tell whether each of the points (..., d) lies in the box, up to round-off."""
        low, high = np.array([(p.low, p.high) for p in self.parameters]).T
        slack = _EDGE_SLACK * (high - low)
        return np.asarray(((points >= low - slack) & (points <= high + slack)).all(axis=-1))

    def named(self, point: Iterable[float]) -> dict[str, float]:
        return dict(zip(self.names, map(float, point), strict=True))

    def ordered(self, values: Mapping[str, Any]) -> list[Any]:
        """Return the values of a mapping in the order of the parameters. Each must be there."""
        for name in values:
            if name not in self.names:
                raise unknown("parameter", name, self.names)
        if len(values) < len(self.names):
            missing = ", ".join(name for name in self.names if name not in values)
            raise InputError(f"no value for parameter {missing}")
        return [values[name] for name in self.names]

    def describe(self, point: Iterable[float]) -> str:
        return describe(self.named(point))

    def evaluate(self, expressions: Sequence[Expression], points: Array) -> Array:
        """Return the values of the expressions at points (..., d), as (..., len(expressions))."""
        return self._run([expression.program for expression in expressions], points)

    def differentiate(self, expressions: Sequence[Expression], points: Array, axis: int) -> Array:
        """Return what `evaluate` does for the derivatives with respect to parameter `axis`."""
        name = self.names[axis]
        return self._run([expression.derivative(name) for expression in expressions], points)

    def _run(self, programs: Sequence[Program], points: Array) -> Array:
        """Evaluate programs with one output each at points (..., d), as (..., len(programs))."""
        points = np.asarray(points, dtype=float)
        values = {name: points[..., i] for i, name in enumerate(self.names)}
        result = np.empty((*points.shape[:-1], len(programs)))
        for i, program in enumerate(programs):
            result[..., i] = program(values)[0]
        return result


def describe(parameters: Mapping[str, float]) -> str:
    """Return a point in words, such as "Re=37, U=1"."""
    return ", ".join(f"{name}={value:.8g}" for name, value in parameters.items())
