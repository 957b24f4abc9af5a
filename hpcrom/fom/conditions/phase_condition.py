"""The phase condition for a pattern that can slide along a periodic direction.

Let z be the amplitude of the state's strongest Fourier mode, of wavenumber k, and phi its argument
less the nearest multiple of pi / 2. The term

    rate (phi / k) M du/dx

lets the pattern slide until phi = 0, so that it is even or odd about the low end of the period. A
uniform state has no phase and gets no term, so its bifurcations stay double. With several periods
there is such a term for each independent wave vector. All is collective.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from hpcrom.fom.conditions.low_rank import LowRank, unit_at_largest
from hpcrom.fom.forms.builder import general_terms, matrix_of, vector_of
from hpcrom.fom.forms.tabulation import patches
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import Symbols
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.mesh.cells import bounding_box
from hpcrom.mesh.facets import area_vectors, outward_cycles
from hpcrom.mesh.periodic import Pairing
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array, Mask

_BINS = {1: 1024, 2: 64, 3: 32}
"""Along each period, for the transform that only picks the mode. Half as many waves are seen."""
_PATTERN = 1e-4
"""Of a field's size. The nearest snapshot to a pitchfork has 1e-2, and a mesh's error far less."""
_ALIGNED = 1e-7
"""A cosine below this is a right angle."""

Wave = tuple[int, tuple[int, ...]]
"""A component of the space, and the number of waves along each period."""


def sliding_periods(symbols: Symbols, pairings: list[Pairing], axes: Iterable[int]) -> Array:
    """(periods, d): those along which nothing changes. The problem's formulas hold these `axes`."""
    space, deformation = symbols.space, symbols.deformation
    skin, periods = space.data, np.empty((0, space.data.dimension))
    marks = space.skin_marks
    walls = marks.ravel() != INTERIOR
    for pairing in pairings:
        walls[pairing.sides] = walls[pairing.images] = False
    for pairing in (pairing for pairing in pairings if pairing.is_translation):
        length = np.linalg.norm(pairing.shift)
        along, more = pairing.shift / length, np.vstack([periods, pairing.shift])
        # A shift of the mesh must be one of the deformed domain, along no axis that matters.
        moves = deformation.uniform_along(along)
        held = np.abs(moves[:, [a for a in axes if a < len(along)]])
        varies = np.isnan(moves).any() or (_ALIGNED * np.linalg.norm(moves, axis=1) < held.T).any()
        if varies or np.linalg.matrix_rank(more, 1e-6 * length) < len(more):
            continue
        # Each wall runs along it, and it and each material reach over the whole period.
        spans = []
        for sides in (
            np.flatnonzero(walls & (marks.ravel() == m)) for m in np.unique(marks.ravel()[walls])
        ):
            normals = area_vectors(skin.points[outward_cycles(skin, sides)])
            parallel = (np.abs(normals @ along) <= _ALIGNED * np.linalg.norm(normals, axis=1)).all()
            spans.append(parallel * np.ptp(skin.points[skin.vertices_of(sides)] @ along))
        if space.materials is not None:
            for label in set().union(*space.comm.allgather(np.unique(space.materials).tolist())):
                places = space.corners[space.materials == label].reshape(-1, len(along)) @ along
                low, high = bounding_box(space.comm, places[:, None])
                spans.append((high - low)[0])
        if min(spans, default=length) > (1 - 1e-6) * length:
            periods = more
    return periods


def _slope(space: Space, u: Any, v: Any, period: list[Any], factors: Mapping[str, Any]) -> ufl.Form:
    """The form of M (period . grad) u."""
    trial, test, along = space.split(u), space.split(v), ufl.as_vector(period)
    parts = (
        factors.get(name, 1) * ufl.inner(ufl.dot(ufl.grad(trial[name]), along), test[name])
        for name, field in space.fields.items()
        if not field.constraint
    )
    return sum(parts) * ufl.dx


def _moved(symbols: Symbols, period: Array) -> list[Any]:
    """That period of the deformed domain, in UFL."""
    thetas = [symbols(theta) for theta in symbols.deformation.coefficients]
    modes = symbols.deformation.uniform_along(period).T.tolist()
    return [sum(theta * x for theta, x in zip(thetas, row, strict=True)) for row in modes]


@dataclass(frozen=True)
class Phases:
    """Of a state: each phi, and the derivative of the term, which is sum_k phi_k pushes_k."""

    angles: Array
    jacobian: LowRank


class Sliding:
    """`sizes` are those of the fields. One of size 0 is only round-off, and has no pattern."""

    def __init__(
        self, symbols: Symbols, periods: Array, rate: float, free: Mask, factors: Mapping[str, Any]
    ) -> None:
        """`factors` are those in the masses of some fields."""
        self.space = space = symbols.space
        self.sizes: Array = np.zeros(len(space.fields))
        self.rate, self._free, skin = rate, free, space.data
        # M d/dtheta, for the coordinates theta that run from 0 to 1. Those of the undeformed mesh
        # give the phase, but the pattern must slide as on its own shape.
        trial, test = symbols.state, symbols.test
        plain = {} if symbols.moves else factors
        forms = [_slope(space, trial, test, period, plain) for period in periods.tolist()]
        self._slopes = [matrix_of(symbols, form) for form in forms]
        self._deformed = []
        for period in periods if symbols.moves else ():
            form = _slope(space, symbols.state, symbols.test, _moved(symbols, period), factors)
            self._deformed += general_terms(symbols, form)
        dual, offsets = np.linalg.pinv(periods), space.points - skin.points[0]
        self._theta = offsets @ dual - ((skin.points - skin.points[0]) @ dual).min(axis=0)
        # A weight with no symmetry across the periods, so that it is blind to no mode.
        across = (offsets - offsets @ dual @ periods) / skin.extent
        low, high = bounding_box(space.comm, across)
        shares = (across - low) / np.maximum(high - low, 1e-6)
        self._weights = np.exp(2 * (shares - 0.5) @ np.array([1.0, 0.83, 0.61])[: skin.dimension])

        self._components = space.component_numbers
        self._fields = np.array([list(space.fields).index(f.name) for f, _ in space.scalars])
        self._shape = (len(space.scalars), *[_BINS[len(periods)]] * len(periods))
        bins = np.round(self._theta * self._shape[1] + 1e-6).astype(np.int64) % self._shape[1]
        self._bins = np.ravel_multi_index((self._components, *bins.T), self._shape)
        numbers = np.fft.fftfreq(self._shape[1], 1 / self._shape[1]).round().astype(np.int64)
        self._numbers = np.stack(np.meshgrid(*[numbers] * len(periods), indexing="ij"), -1).reshape(
            -1, len(periods)
        )
        ones = vector_of(symbols, symbols.test[0] * ufl.dx)
        self._plain_volume = self._volume = float(allreduce(space.comm, ones.sum()))
        if symbols.moves:
            middle = patches(symbols.deformation.space_at(symbols.domain.middle), 2)
            self._volume = float(allreduce(space.comm, sum(p.weights.sum() for p in middle) + 0.0))
        self._functionals: dict[Wave, np.ndarray] = {}

    def __call__(self, state: Array, mu: Array) -> Phases:
        space, slopes = self.space, np.array([multiply(matrix, state) for matrix in self._slopes])
        waves = self._waves(state, slopes)
        if not waves:
            return Phases(np.empty(0), LowRank.joined([], space.owned))
        functionals = np.array([self._functional(wave) for wave in waves])
        amplitudes = allreduce(space.comm, functionals @ state)
        angles = (np.angle(amplitudes) + np.pi / 4) % (np.pi / 2) - np.pi / 4
        if self._deformed:
            slopes = np.array([term(state, mu) for term in self._deformed])
        ways = np.linalg.pinv(2 * np.pi * np.array([numbers for _, numbers in waves])).T @ slopes

        # A spring where each way moves the state most, apart from what the others hold.
        sizes, springs = self.sizes[self._fields[self._components]], []
        moves = np.divide(ways * self._free, sizes, out=0 * ways, where=sizes > 0)
        for k in range(len(moves)):
            springs.append(unit := unit_at_largest(space, np.abs(moves[k])))
            there = allreduce(space.comm, moves @ unit)
            moves = moves - np.outer(there / (there[k] or 1.0), moves[k])
        stiff = np.array(springs) * (self.rate * self._volume) ** 0.5
        return Phases(
            angles, LowRank(self.rate * ways, (functionals / amplitudes[:, None]).imag, stiff)
        )

    def amplitudes(self, state: Array, vectors: Array) -> np.ndarray:
        """(modes, vectors): z of each vector, for the modes that give this state its phase."""
        waves = self._waves(state, np.array([multiply(matrix, state) for matrix in self._slopes]))
        functionals = np.reshape(
            [self._functional(wave) for wave in waves], (len(waves), len(state))
        )
        return np.asarray(allreduce(self.space.comm, functionals @ vectors.T + 0j))

    def _waves(self, state: Array, slopes: Array) -> list[Wave]:
        """The strongest modes with independent wave vectors, if they are strong enough."""
        comm = self.space.comm
        sizes = self.sizes[self._fields] * self._plain_volume / self._volume**0.5
        if not sizes.any():
            return []
        sums = [np.bincount(self._bins, s * self._weights, np.prod(self._shape)) for s in slopes]
        tables = allreduce(comm, 1.0 * np.array(sums)).reshape(-1, *self._shape)
        spectra = np.fft.fftn(tables, axes=range(2, tables.ndim)).reshape(
            len(slopes), len(sizes), -1
        )
        squares = (self._numbers**2).sum(axis=1)
        strengths = np.abs(np.einsum("pck,kp->ck", spectra, self._numbers)) / np.maximum(squares, 1)
        strengths = np.nan_to_num(strengths) / np.where(sizes > 0, sizes, np.inf)[:, None]
        # Of each pair of opposite wave vectors, the first.
        leading = np.take_along_axis(self._numbers, (self._numbers != 0).argmax(axis=1)[:, None], 1)
        open_, waves = leading[:, 0] > 0, list[Wave]()
        while open_.any():
            best = np.where(open_, np.log(strengths + 1e-300).round(4), -np.inf).argmax()
            component, k = divmod(int(best), len(squares))
            wave = component, tuple(self._numbers[k].tolist())
            amplitude = abs(allreduce(comm, self._functional(wave) @ state))
            if not amplitude > _PATTERN * sizes[component] > 0:
                break
            waves.append(wave)
            known = np.array([numbers for _, numbers in waves])
            rest = self._numbers - self._numbers @ np.linalg.pinv(known) @ known
            open_ &= np.abs(rest).max(axis=1) > 1e-6
        return waves

    def _functional(self, wave: Wave) -> np.ndarray:
        """z = functional . u. It is taken of du/dx, so that a uniform state gives exactly zero."""
        if wave not in self._functionals:
            (component, numbers), kept = wave, list(self._functionals.items())[-15:]
            mode = np.exp(-2j * np.pi * self._theta @ numbers) * self._weights
            parts = np.array([mode.real, mode.imag]) * (self._components == component)
            pairs = zip(numbers, self._slopes, strict=True)
            real, imaginary = np.sum(
                [n * multiply(a, parts, transpose=True) for n, a in pairs], axis=0
            )
            functional = (real + 1j * imaginary) / (2j * np.pi * np.dot(numbers, numbers))
            self._functionals = dict([*kept, (wave, functional)])
        return self._functionals[wave]
