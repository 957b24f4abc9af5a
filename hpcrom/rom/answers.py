"""What a query returns."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from hpcrom._json import Json
from hpcrom.errors import ConvergenceError, InputError
from hpcrom.rom.fields import Fields
from hpcrom.rom.file import Layout
from hpcrom.rom.signals import Signals
from hpcrom.study.domain import Array, Indices, Mask

T = TypeVar("T")
STATUSES = ("ok", "outside", "not converged", "wrong branch")
OK, OUTSIDE, NOT_CONVERGED, WRONG_BRANCH = range(4)


@dataclass(slots=True)
class Solution:
    """One answer. Unless it has `converged` on its branch, its outputs are NaN.

    Attributes:
        status: "ok", "outside", "not converged" or "wrong branch".
        stable: None if the model does not know, here or anywhere.
        error_estimate: of the relative L2 error, from the full-order residual. It is no bound.
        output_errors: by output, an estimate of its absolute error.
        derivatives: by output and parameter, if they were asked for. An orbit also has those of
            "period", "minima.NAME" and "maxima.NAME".
        period, minima, maxima: None for a steady state. An orbit's `outputs` are its means.
    """

    parameters: dict[str, float]
    branch: str
    cluster: int
    converged: bool
    iterations: int
    outputs: dict[str, float]
    stable: bool | None
    error_estimate: float
    status: str
    output_errors: dict[str, float] = field(default_factory=dict)
    derivatives: dict[str, dict[str, float]] | None = None
    _state: tuple[Fields, Array, Array] | None = field(default=None, repr=False, compare=False)
    period: float | None = None
    minima: dict[str, float] | None = None
    maxima: dict[str, float] | None = None
    _signals: Signals | None = field(default=None, repr=False, compare=False)

    def fields(self, phase: float | None = None) -> dict[str, Array]:
        """Each field at its nodes: (nodes,) or (nodes, components). Reads the model file.

        For an orbit they are those at this `phase`, as a share of the period, or else the means.
        """
        source, theta, x = reduced_state(self)
        if phase is not None and _phases(phase).ndim:
            raise InputError("give one phase at a time for the fields")
        return source.reconstruct(
            self.cluster, theta, x, None if phase is None else float(_phases(phase))
        )

    def outputs_at(self, phase: Any) -> dict[str, Any]:
        """Each output at this phase or array of phases, which are shares of the period."""
        reduced_state(self)
        tau = _phases(phase)
        if self._signals is None:
            table: Array = np.outer(list(self.outputs.values()), np.ones(tau.size))
        else:
            table = self._signals.at(tau.ravel())
        rows = (row.reshape(tau.shape) if tau.ndim else float(row[0]) for row in table)
        return dict(zip(self.outputs, rows, strict=True))

    def quantities(self) -> dict[str, float]:
        """The outputs by name. Those of an orbit are followed by its period and extremes."""
        return _quantities(self.outputs, self.period, self.minima, self.maxima)

    def nodes(self, field: str) -> Array:
        """The points, (nodes, dimension), at which `fields` gives this field, on this shape."""
        return reduced_state(self)[0].layout(field).deformed(self.parameters).points.copy()

    def to_dict(self) -> Json:
        """As JSON values, with None for NaN."""
        names = [name for name in self.__slots__ if not name.startswith("_")]
        result = {name: plain(getattr(self, name)) for name in names}
        if self.derivatives is None:
            del result["derivatives"]
        return result


@dataclass(frozen=True)
class Solutions:
    """The answers on one branch at many points: as `Solution`, with an array for each number.

    Indexing gives a `Solution` without fields. Outside the branch, `cluster` is -1.
    `stable` is true only where that is known; `stability_known` tells the rest apart.
    """

    parameters: dict[str, Array]
    branch: str
    cluster: Indices
    converged: Mask
    iterations: Indices
    outputs: dict[str, Array]
    stable: Mask | None
    error_estimate: Array
    derivatives: dict[str, dict[str, Array]] | None
    stability_known: Mask
    _codes: np.ndarray = field(repr=False)
    output_errors: dict[str, Array]
    period: Array | None = None
    minima: dict[str, Array] | None = None
    maxima: dict[str, Array] | None = None

    def quantities(self) -> dict[str, Array]:
        """As `Solution.quantities`."""
        return _quantities(self.outputs, self.period, self.minima, self.maxima)

    @property
    def status(self) -> np.ndarray:
        return np.array(STATUSES, dtype=object)[self._codes]

    @property
    def exists(self) -> Mask:
        """Where the model holds this branch."""
        return np.asarray(self._codes != OUTSIDE)

    def __len__(self) -> int:
        return len(self._codes)

    def __iter__(self) -> Iterator[Solution]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, i: int) -> Solution:
        def pick(arrays: dict[str, Array]) -> dict[str, float]:
            return {name: float(values[i]) for name, values in arrays.items()}

        slopes = self.derivatives
        return Solution(
            pick(self.parameters),
            self.branch,
            int(self.cluster[i]),
            bool(self.converged[i]),
            int(self.iterations[i]),
            pick(self.outputs),
            bool(self.stable[i]) if self.stable is not None and self.stability_known[i] else None,
            float(self.error_estimate[i]),
            STATUSES[self._codes[i]],
            pick(self.output_errors),
            None if slopes is None else {name: pick(row) for name, row in slopes.items()},
            period=None if self.period is None else float(self.period[i]),
            minima=None if self.minima is None else pick(self.minima),
            maxima=None if self.maxima is None else pick(self.maxima),
        )


def with_orbit_names(outputs: list[str]) -> list[str]:
    """The names of an orbit's `quantities`."""
    named = dict.fromkeys(outputs, 0)
    return list(_quantities(named, 0, named, named))


def _quantities(
    outputs: dict[str, T],
    period: T | None,
    minima: dict[str, T] | None,
    maxima: dict[str, T] | None,
) -> dict[str, T]:
    if period is None or minima is None or maxima is None:
        return dict(outputs)
    extremes = {
        f"{key}.{name}": part[name]
        for key, part in (("minima", minima), ("maxima", maxima))
        for name in outputs
    }
    return {**outputs, "period": period, **extremes}


def _phases(phase: Any) -> Array:
    """tau, from shares of the period."""
    with suppress(TypeError, ValueError):
        if np.isfinite(shares := np.asarray(phase, float)).all():
            return np.asarray(2 * np.pi * (shares % 1))
    raise InputError(f"a phase is a finite share of the period, not {phase!r:.100}")


def reduced_state(solution: Solution) -> tuple[Fields, Array, Array]:
    """What is behind an answer: the model's fields, theta, and the reduced state x."""
    if solution._state is None and solution.converged:
        raise ConvergenceError(
            "an answer of a batch has no fields or phases; call `solve` for them"
        )
    if solution._state is None:
        raise ConvergenceError(f"this solution has no fields: its status is '{solution.status}'")
    return solution._state


def deformed_layouts(solution: Solution) -> dict[str, Layout]:
    """Those of all fields, on the shape of this answer."""
    layouts = reduced_state(solution)[0].layouts
    return {name: layout.deformed(solution.parameters) for name, layout in layouts.items()}


def plain(value: Any) -> Any:
    """As JSON values, with None for what is not finite."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
