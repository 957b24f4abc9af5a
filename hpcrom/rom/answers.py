"""What a query of the reduced model returns: a `Solution` for one point, or `Solutions` for many.

A point is one value of the parameters. An output is a scalar that the study defines, such as a
drag. A cluster is one of the model's local reduced bases. The reduced state x holds a solution's
amplitudes in that basis, and theta holds the coefficients of the reduced equations at the point.

A solution is a steady state or an orbit, which is periodic in time. Its quantities are its outputs
and, for an orbit, the period and the extremes of the outputs. Users give a phase of an orbit as a
share of the period. Internally it is the angle tau, from 0 to 2 pi.
"""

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
GROWTH_RATE = "growth_rate"
"""The name of the leading rate's real part among the quantities, unless an output has it."""


@dataclass(slots=True)
class Solution:
    """One answer. Unless it has `converged` on its branch, its outputs are NaN.

    Attributes:
        cluster: the number of the local basis that gave it.
        iterations: the steps of Newton's method, or of Oseen iteration.
        status: "ok", "outside", "not converged" or "wrong branch". The last means that the solve
            has ended at a state that is not on the branch. Only "ok" counts as `converged`.
        stable: None if the model does not know, here or anywhere.
        error_estimate: of the relative L2 error, from the full-order residual. It is no bound.
        output_errors: by output, an estimate of its absolute error.
        derivatives: by output and parameter, if they were asked for. An orbit also has those of
            "period", "minima.NAME" and "maxima.NAME".
        period, minima, maxima: None for a steady state. An orbit's `outputs` are its means.
        growth_rates: if they were asked for, the leading ones as pairs of a real and an imaginary
            part, with the largest real part first. Those of an orbit are its Floquet exponents.
        growth_rate_errors: an estimate of the absolute error of each.
        _state: the model's fields, the coefficients theta of its operator, and the reduced state x.
            An answer that has failed, or that was picked from `Solutions`, has none.
        _signals: the outputs of an orbit as functions of the phase.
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
    growth_rates: list[list[float]] | None = None
    growth_rate_errors: list[float] | None = None

    def fields(self, phase: float | None = None) -> dict[str, Array]:
        """Return each field at its nodes, as (nodes,) or (nodes, components).

        The modes are read from the model's file. For an orbit the fields are those at this `phase`,
        which is a share of the period, or their time averages if it is None.
        """
        source, theta, x = reduced_state(self)
        if phase is None:
            return source.reconstruct(self.cluster, theta, x)
        tau = _phases(phase)
        if tau.ndim:
            raise InputError("give one phase at a time for the fields")
        return source.reconstruct(self.cluster, theta, x, float(tau))

    def mode(self, k: int = 0) -> dict[str, np.ndarray]:
        """Return the fields of the eigenmode that has the growth rate number k, as `fields` does.

        The leading one has k = 0. The arrays are complex if the rate is, and the disturbance is
        then the real part of mode * exp(rate t). The largest value of the fields is 1, where
        multipliers such as the pressure do not count.
        """
        source, theta, x = reduced_state(self)
        return source.eigenmode(self.branch, self.cluster, self.parameters, theta, x, k)

    def outputs_at(self, phase: Any) -> dict[str, Any]:
        """Return each output at this phase or array of phases, which are shares of the period.

        Each value has the shape of `phase`. The outputs of a steady state are the same at all
        phases.
        """
        reduced_state(self)  # It raises the error for an answer that has no state.
        tau = _phases(phase)
        if self._signals is None:
            table: Array = np.outer(list(self.outputs.values()), np.ones(tau.size))
        else:
            table = self._signals.at(tau.ravel())
        rows = (row.reshape(tau.shape) if tau.ndim else float(row[0]) for row in table)
        return dict(zip(self.outputs, rows, strict=True))

    def quantities(self) -> dict[str, float]:
        """Return the outputs by name, followed for an orbit by its period and extremes.

        If rates were asked for, "growth_rate" comes last. It is the leading real part.
        """
        quantities = _quantities(self.outputs, self.period, self.minima, self.maxima)
        if self.growth_rates is not None:
            leading = self.growth_rates[0][0] if self.growth_rates else math.nan
            quantities.setdefault(GROWTH_RATE, leading)
        return quantities

    def nodes(self, field: str) -> Array:
        """Return the coordinates, (nodes, dimension), at which `fields` gives this field.

        If the mesh moves with the parameters, they are those at this answer's parameters.
        """
        source, _, _ = reduced_state(self)
        return source.layout(field).deformed(self.parameters).points.copy()

    def to_dict(self) -> Json:
        """Return the public attributes as JSON values, with None for numbers that are not finite.

        Derivatives and growth rates are left out unless they were asked for.
        """
        names = [name for name in self.__slots__ if not name.startswith("_")]
        result = {name: plain(getattr(self, name)) for name in names}
        for optional in ("derivatives", "growth_rates", "growth_rate_errors"):
            if result[optional] is None:
                del result[optional]
        return result


@dataclass(frozen=True)
class Solutions:
    """The answers on one branch at many points: as `Solution`, with an array for each number.

    Indexing gives a `Solution` without fields. Outside the branch, `cluster` is -1.
    `stable` is true only where that is known; `stability_known` tells the rest apart.
    `_codes` holds the place of each answer's status in `STATUSES`. `growth_rates` is
    (points, rates, 2) and `growth_rate_errors` is (points, rates), with NaN for those not known.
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
    growth_rates: Array | None = None
    growth_rate_errors: Array | None = None

    def quantities(self) -> dict[str, Array]:
        """Return the `quantities_of_state` and, if rates were asked for, "growth_rate"."""
        quantities = self.quantities_of_state()
        if self.growth_rates is not None:
            quantities.setdefault(GROWTH_RATE, self.growth_rates[:, 0, 0])
        return quantities

    def quantities_of_state(self) -> dict[str, Array]:
        """Return the outputs by name, followed for orbits by the period and the extremes."""
        return _quantities(self.outputs, self.period, self.minima, self.maxima)

    @property
    def status(self) -> np.ndarray:
        """The status of each answer, as an array of the strings in `STATUSES`."""
        return np.array(STATUSES, dtype=object)[self._codes]

    @property
    def exists(self) -> Mask:
        """Whether the model holds the branch at each point, even if its solve has failed."""
        return np.asarray(self._codes != OUTSIDE)

    def __len__(self) -> int:
        return len(self._codes)

    def __iter__(self) -> Iterator[Solution]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, i: int) -> Solution:
        """Return the answer at point number i, as a `Solution` without fields."""

        def pick(arrays: dict[str, Array]) -> dict[str, float]:
            return {name: float(values[i]) for name, values in arrays.items()}

        stable = None
        if self.stable is not None and self.stability_known[i]:
            stable = bool(self.stable[i])
        solution = Solution(
            parameters=pick(self.parameters),
            branch=self.branch,
            cluster=int(self.cluster[i]),
            converged=bool(self.converged[i]),
            iterations=int(self.iterations[i]),
            outputs=pick(self.outputs),
            stable=stable,
            error_estimate=float(self.error_estimate[i]),
            status=STATUSES[self._codes[i]],
            output_errors=pick(self.output_errors),
        )
        if self.derivatives is not None:
            solution.derivatives = {name: pick(row) for name, row in self.derivatives.items()}
        if self.period is not None and self.minima is not None and self.maxima is not None:
            solution.period = float(self.period[i])
            solution.minima = pick(self.minima)
            solution.maxima = pick(self.maxima)
        if self.growth_rates is not None and self.growth_rate_errors is not None:
            known = ~np.isnan(self.growth_rates[i, :, 0])
            solution.growth_rates = self.growth_rates[i, known].tolist()
            solution.growth_rate_errors = self.growth_rate_errors[i, known].tolist()
        return solution


def with_orbit_names(outputs: list[str]) -> list[str]:
    """Return the names of an orbit's quantities, given the names of the outputs."""
    named = dict.fromkeys(outputs, 0)
    return list(_quantities(named, 0, named, named))


def _quantities(
    outputs: dict[str, T],
    period: T | None,
    minima: dict[str, T] | None,
    maxima: dict[str, T] | None,
) -> dict[str, T]:
    """Return the outputs and then, for an orbit, "period", each "minima.NAME" and "maxima.NAME"."""
    quantities = dict(outputs)
    if period is not None and minima is not None and maxima is not None:
        quantities["period"] = period
        quantities.update({f"minima.{name}": minima[name] for name in outputs})
        quantities.update({f"maxima.{name}": maxima[name] for name in outputs})
    return quantities


def _phases(phase: Any) -> Array:
    """Return tau = 2 pi (phase mod 1), or raise InputError unless `phase` holds finite numbers."""
    with suppress(TypeError, ValueError):
        shares = np.asarray(phase, float)
        if np.isfinite(shares).all():
            return np.asarray(2 * np.pi * (shares % 1))
    raise InputError(f"a phase is a finite share of the period, not {phase!r:.100}")


def reduced_state(solution: Solution) -> tuple[Fields, Array, Array]:
    """Return the object that reconstructs this answer's fields, its theta and its reduced state x.

    Raises ConvergenceError if the answer has failed, or was picked from `Solutions`.
    """
    if solution._state is None and solution.converged:
        raise ConvergenceError(
            "an answer of a batch has no fields or phases; call `solve` for them"
        )
    if solution._state is None:
        raise ConvergenceError(f"this solution has no fields: its status is '{solution.status}'")
    return solution._state


def deformed_layouts(solution: Solution) -> dict[str, Layout]:
    """Return the nodes and cells of each field, on the mesh at this answer's parameters."""
    source, _, _ = reduced_state(solution)
    return {name: layout.deformed(solution.parameters) for name, layout in source.layouts.items()}


def plain(value: Any) -> Any:
    """Return a value for JSON: None for a float that is not finite, also in nested containers."""
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
