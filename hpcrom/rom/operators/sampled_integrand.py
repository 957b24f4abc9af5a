"""Integrands at a few points of the mesh, as functions of the reduced state and the parameters.

The integrand of a weak form is sum_s f_s(u, data; mu) v_s, with the parameters mu. Its *slots* u_t
and v_s are the values and derivatives of the state and of the test function, and the f_s are its
*fluxes*. An `Integrand` holds a program, which maps named inputs to the list of fluxes. The reduced
state x holds the n amplitudes of a reduced basis. At a point of the mesh each u_t is linear in x,
so the fluxes there cost nothing that grows with the mesh. Empirical quadrature replaces an integral
by a weighted sum of the fluxes at a few such points.

A periodic orbit is sampled at *instants*, which are equally spaced times of its period. The
*multipliers* are fields, such as the pressure, that only enforce a constraint. Their amplitudes b
are not part of x, but an integrand that holds multipliers takes [x, b] in the place of x.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpcrom._json import Json, from_json, to_json
from hpcrom.study.domain import Array
from hpcrom.symbolic.integrands import Integrand, rate_of

Parameters = Mapping[str, Any]
"""By name: a number, or a column with a row for each x."""


@dataclass(frozen=True)
class SampledIntegrand:
    """phi(x; mu): all fluxes at the first point, then at the second, and so on.

    x is (n,), or has a row for each query, and then so have the results.

    Attributes:
        modes: (points, slots of the state, n). The slots u_t are modes @ x.
        data: (points, the integrand's data), what depends on the point alone, as its coordinates
            do.
    """

    integrand: Integrand
    modes: Array
    data: Array

    @property
    def fluxes(self) -> int:
        """The number of fluxes at each point."""
        return len(self.integrand.program.outputs)

    @property
    def size(self) -> int:
        """The length of phi."""
        return len(self.modes) * self.fluxes

    def at(self, points: Any) -> SampledIntegrand:
        """Return the integrand at the points that a slice, a mask or an index array selects."""
        return SampledIntegrand(self.integrand, self.modes[points], self.data[points])

    @classmethod
    def joined(cls, parts: Sequence[SampledIntegrand]) -> SampledIntegrand:
        """Concatenate the points of these parts, which must all have the same integrand."""
        modes = np.concatenate([part.modes for part in parts])
        data = np.concatenate([part.data for part in parts])
        return cls(parts[0].integrand, modes, data)

    def values(self, x: Array, mu: Parameters) -> Array:
        """Return phi(x; mu), as (..., size)."""
        return self._interleaved(x, self.integrand.program(self._inputs(x, mu)))

    def magnitudes(self, x: Array, mu: Parameters) -> Array:
        """Estimate the round-off error of each entry of phi, divided by the machine's epsilon.

        The result is (..., size). It exceeds |phi| where terms cancel.
        """
        return self._interleaved(x, self.integrand.program.magnitudes(self._inputs(x, mu)))

    def along(self, x: Array, mu: Parameters, dx: Array) -> Array:
        """Return the directional derivative (dphi / dx) dx, as (..., size)."""
        slots = self._slots(dx).items()
        # The derivative's program reads the change of each input under the name `rate_of` gives.
        inputs = self._inputs(x, mu) | {rate_of(name, 0): slot for name, slot in slots}
        return self._interleaved(x, self.integrand.derivative(1)(inputs))

    def along_parameters(self, x: Array, mu: Parameters, dmu: Parameters) -> Array:
        """Return the directional derivative (dphi / dmu) dmu at constant x, as (..., size)."""
        inputs = self._inputs(x, mu) | {rate_of(name, "mu"): rate for name, rate in dmu.items()}
        return self._interleaved(x, self.integrand.derivative(0, in_mu=True)(inputs))

    def linearize(self, x: Array, mu: Parameters) -> tuple[Array, Array]:
        """Return phi, (..., size), and dphi / dx, (..., size, n).

        At each point, the chain rule gives df_s / dx = sum_t (df_s / du_t) modes[point, t].
        """
        points, slots, n = self.modes.shape
        # The program gives the fluxes, and then df_s / du_t for each of the entries (s, t).
        program, entries = self.integrand.linearized
        results = program(self._inputs(x, mu))
        count = self.fluxes
        slopes = np.zeros((*x.shape[:-1], points, count, slots))
        for (s, t), slope in zip(entries, results[count:], strict=True):
            slopes[..., s, t] = slope
        jacobian = slopes * self.modes if slots == 1 else slopes @ self.modes
        values = self._interleaved(x, results[:count])
        return values, jacobian.reshape(*x.shape[:-1], self.size, n)

    def slopes(self, x: Array, mu: Parameters) -> Array:
        """Return each df_s / du_t that is not identically zero, at all points in turn.

        The result is (..., entries x points), for the entries (s, t) of `Integrand.linearized`.
        """
        program, entries = self.integrand.linearized
        slopes = np.empty((*x.shape[:-1], len(entries), len(self.modes)))
        for i, slope in enumerate(program(self._inputs(x, mu))[self.fluxes :]):
            slopes[..., i, :] = slope
        return slopes.reshape(*x.shape[:-1], -1)

    def _slots(self, x: Array) -> dict[str, Array]:
        """Each u_t by its name in the program, as (..., points)."""
        points, count, _ = self.modes.shape
        slots = x.dot(self._by_slot).reshape(*x.shape[:-1], count, points)
        return {name: slots[..., t, :] for t, name in enumerate(self.integrand.states)}

    def _inputs(self, x: Array, mu: Parameters) -> dict[str, Any]:
        """All that the program reads, by name."""
        return {**mu, **self._data, **self._slots(x)}

    def _interleaved(self, x: Array, fluxes: list[Any]) -> Array:
        """Arrange the fluxes, each (..., points) or a constant, as phi: one point after another."""
        values = np.empty((*x.shape[:-1], len(self.modes), len(fluxes)))
        for s, flux in enumerate(fluxes):
            values[..., s] = flux
        return values.reshape(*x.shape[:-1], self.size)

    @cached_property
    def _by_slot(self) -> Array:
        """The modes as a matrix from x to the slots, each at all points."""
        points, count, n = self.modes.shape
        return self.modes.transpose(2, 1, 0).reshape(n, count * points)

    @cached_property
    def _data(self) -> dict[str, Array]:
        """Each column of `data`, (points,), by its name in the program."""
        return dict(zip(self.integrand.data, self.data.T.copy(), strict=True))


@dataclass(frozen=True)
class Integral:
    """A part of an output: I = weights @ phi([x, b]; mu), with a row for each instant of an orbit.

    b are the amplitudes of the multipliers' modes. If the integrand has no multiplier, the sample's
    argument is x alone. `weights` is (instants, sample.size), with one row for a steady state.

    Attributes:
        output: the number of the output.
        exponent: with None, I is added to the parts before it. Otherwise this power of I multiplies
            their sum.
    """

    output: int
    sample: SampledIntegrand
    weights: Array
    exponent: float | None = None


@dataclass(frozen=True)
class Samples:
    """All sampled integrands of one reduced operator. It is false if there are none.

    Attributes:
        terms: those of the terms of the equations that a tensor cannot hold, since they are not
            quadratic in the state and affine in the parameters.
        integrals: those of the outputs.
    """

    terms: list[SampledIntegrand] = field(default_factory=list)
    integrals: list[Integral] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.terms or self.integrals)

    @property
    def points(self) -> int:
        """How many quadrature points they have in all."""
        return sum(len(sample.modes) for sample in self._all())

    def _all(self) -> list[SampledIntegrand]:
        """Return the sampled integrands of the terms, and then those of the integrals."""
        return [*self.terms, *(integral.sample for integral in self.integrals)]

    def values(self, x: Array, mu: Parameters) -> Array:
        """phi of all terms, one after the other."""
        none = x[..., :0]
        return np.concatenate([none, *(term.values(x, mu) for term in self.terms)], axis=-1)

    def changed(self, mixing: Array) -> Samples:
        """The same as functions of y, where x = mixing @ y. The amplitudes b stay as they are."""

        def moved(sample: SampledIntegrand) -> SampledIntegrand:
            states, multipliers = np.split(sample.modes, [len(mixing)], axis=2)
            return replace(sample, modes=np.concatenate([states @ mixing, multipliers], axis=2))

        integrals = [replace(part, sample=moved(part.sample)) for part in self.integrals]
        return Samples([*map(moved, self.terms)], integrals)

    def stored(self) -> tuple[Json, list[Array]]:
        """Return a JSON description and a list of arrays, from which `of` rebuilds the samples.

        The arrays are `modes` and `data` of each term and of each integral, and then the integrals'
        weights.
        """
        samples = self._all()
        arrays: list[Array] = []
        for sample in samples:
            arrays += [sample.modes, sample.data]
        facts: Json = {
            "integrands": [to_json(sample.integrand) for sample in samples],
            "outputs": [part.output for part in self.integrals],
            "exponents": [part.exponent for part in self.integrals],
        }
        return facts, arrays + [part.weights for part in self.integrals]

    @classmethod
    def of(cls, facts: Json, arrays: Sequence[Array]) -> Samples:
        """The samples for which `stored` gave these facts and arrays."""
        samples = [
            SampledIntegrand(from_json(Integrand, integrand), arrays[2 * i], arrays[2 * i + 1])
            for i, integrand in enumerate(facts["integrands"])
        ]
        count = len(samples) - len(facts["outputs"])  # Of the terms.
        weights = arrays[2 * len(samples) :]
        parts = zip(facts["outputs"], samples[count:], weights, facts["exponents"], strict=True)
        return cls(samples[:count], [Integral(*part) for part in parts])
