"""Integrands at a few points of the mesh, as functions of the reduced state and the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpcrom._json import Json, from_json, to_json
from hpcrom.study.domain import Array, Indices
from hpcrom.symbolic.integrands import Integrand, rate_of

Parameters = Mapping[str, Any]
"""By name: a number, or a column with a row for each x."""


@dataclass(frozen=True)
class SampledIntegrand:
    """phi(x; mu): all fluxes at the first point, then at the second, and so on.

    x is (n,), or has a row for each query, and then so have the results.

    Attributes:
        modes: (points, slots of the state, n). The slots are modes @ x.
        data: (points, the integrand's data).
    """

    integrand: Integrand
    modes: Array
    data: Array

    @property
    def fluxes(self) -> int:
        return len(self.integrand.program.outputs)

    @property
    def size(self) -> int:
        """The length of phi."""
        return len(self.modes) * self.fluxes

    def at(self, points: Any) -> SampledIntegrand:
        return SampledIntegrand(self.integrand, self.modes[points], self.data[points])

    @classmethod
    def joined(cls, parts: Sequence[SampledIntegrand]) -> SampledIntegrand:
        """The points of all these, which have one integrand."""
        modes, data = (
            np.concatenate([p.modes for p in parts]),
            np.concatenate([p.data for p in parts]),
        )
        return cls(parts[0].integrand, modes, data)

    def values(self, x: Array, mu: Parameters) -> Array:
        return self._joined(x, self.integrand.program(self._inputs(x, mu)))

    def magnitudes(self, x: Array, mu: Parameters) -> Array:
        """The round-off of phi, over the machine's epsilon."""
        return self._joined(x, self.integrand.program.magnitudes(self._inputs(x, mu)))

    def along(self, x: Array, mu: Parameters, dx: Array) -> Array:
        """(dphi / dx) dx."""
        slots = self._slots(dx).items()
        inputs = self._inputs(x, mu) | {rate_of(name, 0): slot for name, slot in slots}
        return self._joined(x, self.integrand.derivative(1)(inputs))

    def along_parameters(self, x: Array, mu: Parameters, dmu: Parameters) -> Array:
        """(dphi / dmu) dmu."""
        inputs = self._inputs(x, mu) | {rate_of(name, "mu"): rate for name, rate in dmu.items()}
        return self._joined(x, self.integrand.derivative(0, in_mu=True)(inputs))

    def linearize(self, x: Array, mu: Parameters) -> tuple[Array, Array]:
        """phi, and dphi / dx as (..., size, n)."""
        (program, entries), (points, slots, n) = self.integrand.linearized, self.modes.shape
        results, count = program(self._inputs(x, mu)), self.fluxes
        slopes = np.zeros((*x.shape[:-1], points, count, slots))
        for (s, t), slope in zip(entries, results[count:], strict=True):
            slopes[..., s, t] = slope
        jacobian = slopes * self.modes if slots == 1 else slopes @ self.modes
        return self._joined(x, results[:count]), jacobian.reshape(*x.shape[:-1], self.size, n)

    def _slots(self, x: Array) -> dict[str, Array]:
        points, count, _ = self.modes.shape
        slots = x.dot(self._by_slot).reshape(*x.shape[:-1], count, points)
        return {name: slots[..., t, :] for t, name in enumerate(self.integrand.states)}

    def _inputs(self, x: Array, mu: Parameters) -> dict[str, Any]:
        return {**mu, **self._data, **self._slots(x)}

    def _joined(self, x: Array, fluxes: list[Any]) -> Array:
        values = np.empty((*x.shape[:-1], len(self.modes), len(fluxes)))
        for s, flux in enumerate(fluxes):
            values[..., s] = flux
        return values.reshape(*x.shape[:-1], self.size)

    @cached_property
    def _by_slot(self) -> Array:
        points, count, n = self.modes.shape
        return self.modes.transpose(2, 1, 0).reshape(n, count * points)

    @cached_property
    def _data(self) -> dict[str, Array]:
        return dict(zip(self.integrand.data, self.data.T.copy(), strict=True))


@dataclass(frozen=True)
class Integral:
    """A part of the output with this number: weights @ phi([x, b]; mu), a row for each instant.

    b are the amplitudes of the multipliers. The sample lacks them if its integrand does. With an
    `exponent`, that power of it multiplies the sum of the parts before it.
    """

    output: int
    sample: SampledIntegrand
    weights: Array
    exponent: float | None = None


@dataclass(frozen=True)
class Samples:
    """Those of one cluster. The values of the `terms`, one after the other, are its rows' phi."""

    terms: list[SampledIntegrand] = field(default_factory=list)
    integrals: list[Integral] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.terms or self.integrals)

    @property
    def points(self) -> int:
        return sum(len(s.modes) for s in (*self.terms, *(part.sample for part in self.integrals)))

    def values(self, x: Array, mu: Parameters) -> Array:
        return np.concatenate([x[..., :0], *(term.values(x, mu) for term in self.terms)], axis=-1)

    @classmethod
    def joined(cls, instants: Sequence[Samples]) -> tuple[Samples, list[Indices]]:
        """Those of an orbit's instants as one; and for each, where its phi lies in the whole."""
        by_term = list(zip(*(part.terms for part in instants), strict=True))
        owners = np.array(
            [q for parts in by_term for q, part in enumerate(parts) for _ in range(part.size)]
        )
        integrals = []
        for parts in zip(*(part.integrals for part in instants), strict=True):
            weights = np.zeros((len(parts), sum(part.sample.size for part in parts)))
            rows = np.repeat(np.arange(len(parts)), [part.sample.size for part in parts])
            weights[rows, np.arange(len(rows))] = np.concatenate(
                [part.weights[0] for part in parts]
            )
            sample = SampledIntegrand.joined([part.sample for part in parts])
            integrals.append(replace(parts[0], sample=sample, weights=weights))
        columns = [np.flatnonzero(owners == q) for q in range(len(instants))]
        return cls([*map(SampledIntegrand.joined, by_term)], integrals), columns

    def changed(self, mixing: Array) -> Samples:
        """In the variables y, where x = mixing y."""

        def moved(sample: SampledIntegrand) -> SampledIntegrand:
            states, multipliers = np.split(sample.modes, [len(mixing)], axis=2)
            return replace(sample, modes=np.concatenate([states @ mixing, multipliers], axis=2))

        integrals = [replace(part, sample=moved(part.sample)) for part in self.integrals]
        return Samples([*map(moved, self.terms)], integrals)

    def stored(self) -> tuple[Json, list[Array]]:
        """As JSON, and matrices: the modes and the data of each sample, then the weights."""
        samples, arrays = [*self.terms, *(part.sample for part in self.integrals)], list[Array]()
        for sample in samples:
            arrays += [sample.modes, sample.data]
        facts: Json = {
            "integrands": [to_json(sample.integrand) for sample in samples],
            "outputs": [part.output for part in self.integrals],
        }
        if any(part.exponent for part in self.integrals):
            facts["exponents"] = [part.exponent for part in self.integrals]
        return facts, arrays + [part.weights for part in self.integrals]

    @classmethod
    def of(cls, facts: Json, arrays: Sequence[Array]) -> Samples:
        """From what `stored` gave."""
        samples = [
            SampledIntegrand(from_json(Integrand, integrand), arrays[2 * i], arrays[2 * i + 1])
            for i, integrand in enumerate(facts["integrands"])
        ]
        count, weights = len(samples) - len(facts["outputs"]), arrays[2 * len(samples) :]
        exponents = facts.get("exponents", [None] * len(weights))
        parts = zip(facts["outputs"], samples[count:], weights, exponents, strict=True)
        return cls(samples[:count], [Integral(*part) for part in parts])
