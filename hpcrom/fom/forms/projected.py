"""A general term, projected on a few modes and test functions, with all its quadrature points:

    Y_i(x; mu) = tests_i . N(sum_j x_j modes_j; mu) = sum_sp W[i, s, p] f_s(u_p, x_p; mu),

where the slots of the state at the point p are u_tp = sum_j x_j V[j, t, p]. The predictor of a
branch solves these equations, and hyper-reduction looks for a few points that give the same sums.
The points are the last axis of every array, so that each operation runs over long rows.

The *fluxes* f_s are the factors of the test function's values and derivatives in the integrand, and
the *slots* u_t are the values and derivatives of the state. W holds those of the test functions,
times the quadrature weights. The integrand's *data* are its inputs that depend on the place alone.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcrom.rom.operators.sampled_integrand import SampledIntegrand
from hpcrom.study.domain import Array, Indices
from hpcrom.symbolic.integrands import Integrand, rate_of

_VALUES_IN_CACHE = 32768
"""So many numbers fill half of a small second-level cache."""
_LEAST_BLOCK = 256
"""On fewer points, the overhead of a call costs more than the cache saves."""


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

    def in_parts(self, size: int) -> Iterator["ProjectedPoints"]:
        """The points in consecutive parts of at most this size. There is at least one."""
        for first in range(0, max(len(self), 1), size):
            yield self.at(slice(first, first + size))

    def sample(self) -> SampledIntegrand:
        """The same points in the layout of a reduced model, without their weights."""
        return SampledIntegrand(self.integrand, self.modes.T.copy(), self.data.T.copy())

    def slots(self, x: Array) -> Array:
        """The integrand's states for amplitudes x, (modes,), as (states, points).

        For several rows of amplitudes they are (states, rows, points).
        """
        count, states, points = self.modes.shape
        values = (x @ self.modes.reshape(count, -1)).reshape(*x.shape[:-1], states, points)
        return values.swapaxes(0, -2)

    def inputs(self, x: Array, mu: Mapping[str, Any]) -> dict[str, Any]:
        """The inputs of the integrand's program for amplitudes x, (..., modes), and parameters."""
        inputs = dict(mu)
        inputs.update(zip(self.integrand.data, self.data, strict=True))
        inputs.update(zip(self.integrand.states, self.slots(x), strict=True))
        return inputs


class ProjectedTerm:
    """All of this rank's points of a term, which it keeps, for Newton's method on Y.

    The integrand runs on a whole patch at once. The products with the modes and the weights take it
    in *blocks* of points, so that their intermediate array stays in the processor's cache.
    """

    def __init__(self, patches: Iterable[ProjectedPoints]) -> None:
        self._patches = [_blocks_of(patch) for patch in patches if len(patch)]

    @np.errstate(all="ignore")
    def add_linearization(
        self, table: Array, x: Array, mu: Mapping[str, Any], dmu: Mapping[str, Any]
    ) -> None:
        """Adds this rank's part to the columns Y, (dY / dmu) dmu, and dY / dx_j for each j.

        The first amplitude is fixed at 1, so the column of dY / dx_0 is left as it is.
        """
        parameters = {**mu, **{rate_of(name, "mu"): change for name, change in dmu.items()}}
        sums = np.zeros((len(table), 1 + len(x)))
        for blocks in self._patches:
            values, slopes = _linearized(blocks, x, parameters)
            start = 0
            for block in blocks:
                own = slice(start, start + len(block))
                start = own.stop
                columns = np.empty((1 + len(x), *block.weights.shape[1:]))
                columns[:2] = values[..., own]
                np.einsum("stp,jtp->jsp", slopes[..., own], block.modes[1:], out=columns[2:])
                sums += block.matrix @ columns.reshape(len(columns), -1).T
        table[:, :2] += sums[:, :2]
        table[:, 3:] += sums[:, 2:]


def _blocks_of(patch: ProjectedPoints) -> list[ProjectedPoints]:
    """The points in parts, each with about `_VALUES_IN_CACHE` products of a mode and a flux."""
    per_point = len(patch.modes) * patch.weights.shape[1]
    size = max(_VALUES_IN_CACHE // per_point, _LEAST_BLOCK)
    return list(patch.in_parts(size))


def _linearized(
    blocks: list[ProjectedPoints], x: Array, parameters: Mapping[str, Any]
) -> tuple[Array, Array]:
    """The integrand and its derivatives at the points of all these blocks, for the amplitudes x.

    The first array, (2, fluxes, points), has the fluxes and their rates along dmu. The second,
    (fluxes, states, points), has each df_s / du_t. `parameters` holds mu and dmu by name.
    """
    integrand = blocks[0].integrand
    slots = np.concatenate([block.slots(x) for block in blocks], axis=-1)
    data = np.concatenate([block.data for block in blocks], axis=-1)
    inputs = dict(parameters)
    inputs.update(zip(integrand.states, slots, strict=True))
    inputs.update(zip(integrand.data, data, strict=True))
    results = integrand.linearized_in_mu(inputs)

    fluxes = len(integrand.program.outputs)
    states, points = slots.shape
    values = np.empty((2, fluxes, points))
    for s in range(fluxes):
        values[0, s] = results[s]
        values[1, s] = results[s - fluxes]
    slopes = np.zeros((fluxes, states, points))
    _, entries = integrand.linearized
    for entry, slope in zip(entries, results[fluxes:-fluxes], strict=True):
        slopes[entry] = slope
    return values, slopes
