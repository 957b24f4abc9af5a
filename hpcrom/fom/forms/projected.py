"""A general term, projected on a few modes and test functions, with all its quadrature points:

    Y_i(x; mu) = tests_i . N(sum_j x_j modes_j; mu) = sum_sp W[i, s, p] f_s(u_p, x_p; mu),

where the slots of the state at the point p are u_tp = sum_j x_j V[j, t, p]. The predictor of a
branch solves these equations, and hyper-reduction looks for a few points that give the same sums.
The points are the last axis of every array, so that each operation runs over long rows.

The *fluxes* f_s are the factors of the test function's values and derivatives in the integrand, and
the *slots* u_t are the values and derivatives of the state. W holds those of the test functions,
times the quadrature weights. The integrand's *data* are its inputs that depend on the place alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcrom.rom.operators.sampled_integrand import SampledIntegrand
from hpcrom.study.domain import Array, Indices
from hpcrom.symbolic.graph import UNIT, ZERO, Program
from hpcrom.symbolic.integrands import Integrand, rate_of


@dataclass(frozen=True)
class ProjectedPoints:
    """Some points of such a term. Nothing here is collective.

    Attributes:
        modes: V, as (modes, the integrand's states, points).
        data: (the integrand's data, points).
        weights: W, as (tests, fluxes, points).
        numbers: one for each point, which is the same on any partition.
    """

    integrand: Integrand
    modes: Array
    data: Array
    weights: Array
    numbers: Indices

    def __len__(self) -> int:
        return len(self.numbers)

    @classmethod
    def none(cls, integrand: Integrand, tests: int, modes: int) -> "ProjectedPoints":
        """No points, for so many test functions and modes."""
        return cls(
            integrand,
            modes=np.empty((modes, len(integrand.states), 0)),
            data=np.empty((len(integrand.data), 0)),
            weights=np.empty((tests, len(integrand.program.outputs), 0)),
            numbers=np.empty(0, np.int64),
        )

    @classmethod
    def joined(cls, parts: Sequence["ProjectedPoints"]) -> "ProjectedPoints":
        """The points of all these, one after the other."""
        return cls(
            parts[0].integrand,
            modes=np.concatenate([part.modes for part in parts], axis=-1),
            data=np.concatenate([part.data for part in parts], axis=-1),
            weights=np.concatenate([part.weights for part in parts], axis=-1),
            numbers=np.concatenate([part.numbers for part in parts]),
        )

    @property
    def matrix(self) -> Array:
        """W as a matrix, (tests, fluxes x points)."""
        tests, fluxes, points = self.weights.shape
        return self.weights.reshape(tests, fluxes * points)

    def at(self, points: Any) -> "ProjectedPoints":
        """The points that this slice, mask or array of indices chooses."""
        return ProjectedPoints(
            self.integrand,
            modes=np.ascontiguousarray(self.modes[..., points]),
            data=self.data[..., points],
            weights=np.ascontiguousarray(self.weights[..., points]),
            numbers=self.numbers[points],
        )

    def sample(self) -> SampledIntegrand:
        """The same points in the layout of a reduced model, without their weights."""
        return SampledIntegrand(self.integrand, self.modes.T.copy(), self.data.T.copy())

    def slots(self, x: Array) -> list[Array]:
        """The integrand's states for amplitudes x, (..., modes), each as (..., points)."""
        count, states, points = self.modes.shape
        values = (x @ self.modes.reshape(count, -1)).reshape(*x.shape[:-1], states, points)
        return [values[..., t, :] for t in range(states)]

    def inputs(self, x: Array, mu: Mapping[str, Any]) -> dict[str, Any]:
        """The inputs of the integrand's program for amplitudes x, (..., modes), and parameters."""
        inputs = dict(mu)
        inputs.update(zip(self.integrand.data, self.data, strict=True))
        inputs.update(zip(self.integrand.states, self.slots(x), strict=True))
        return inputs


class ProjectedTerm:
    """All of this rank's points of a term, which it keeps, for Newton's method on Y."""

    def __init__(self, parts: Sequence[ProjectedPoints]) -> None:
        self._parts = parts
        if parts:
            self._program, self._entries = _linearization(parts[0].integrand)

    @np.errstate(all="ignore")
    def add_linearization(
        self, table: Array, x: Array, mu: Mapping[str, Any], dmu: Mapping[str, Any]
    ) -> None:
        """Adds this rank's part to the columns Y, (dY / dmu) dmu, and dY / dx_j for each j.

        The first amplitude is fixed at 1, so the column of dY / dx_0 is left as it is.
        """
        rates = {rate_of(name, "mu"): change for name, change in dmu.items()}
        for part in self._parts:
            _, fluxes, points = part.weights.shape
            results = self._program(part.inputs(x, mu) | rates)
            columns = np.empty((1 + len(x), fluxes, points))
            for s in range(fluxes):
                columns[0, s] = results[s]
                columns[1, s] = results[fluxes + s]
            slopes = np.zeros((fluxes, len(part.integrand.states), points))
            for entry, slope in zip(self._entries, results[2 * fluxes :], strict=True):
                slopes[entry] = slope
            np.einsum("stp,jtp->jsp", slopes, part.modes[1:], out=columns[2:])
            sums = part.matrix @ columns.reshape(len(columns), -1).T
            table[:, :2] += sums[:, :2]
            table[:, 3:] += sums[:, 2:]


def _linearization(integrand: Integrand) -> tuple[Program, list[tuple[int, int]]]:
    """One program for the fluxes, their rates along dmu, and each df_s / du_t that is not zero.

    It also returns the pairs (s, t) of the last. Run as one, the three share their costly parts.
    """
    graph, fluxes = integrand.program.reopened()
    rates = {name: graph.name(rate_of(name, "mu")) for name in integrand.parameters}
    slopes: dict[tuple[int, int], int] = {}
    for t, name in enumerate(integrand.states):
        column = graph.derivatives(fluxes, {name: UNIT})
        slopes |= {(s, t): slope for s, slope in enumerate(column) if slope != ZERO}
    outputs = [*fluxes, *graph.derivatives(fluxes, rates), *slopes.values()]
    return graph.program(outputs), list(slopes)
