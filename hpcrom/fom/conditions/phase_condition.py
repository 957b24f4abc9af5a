"""The phase condition for a pattern that can slide along a periodic direction.

If nothing in the equations M du/dt + F(u) = 0 varies along a period, each shifted copy of a steady
pattern is steady too, and the Jacobian J of F is singular. Let z be the complex amplitude of the
state's strongest Fourier mode, of wavenumber k. Its *phase* phi is the argument of z less the
nearest multiple of pi / 2. The term

    rate (phi / k) M du/dx

is added to F. It lets the pattern slide until phi = 0, so that the mode is even or odd about the
low end of the period. The mode is then said to be *held*. A uniform state has no phase and gets no
term, so its bifurcations stay double. With several periods there is such a term for each
independent wave vector.

A *period* is the vector by which a periodic boundary is shifted onto its partner. Along period
number p, the coordinate s_p runs from 0 to 1. A Fourier mode is exp(2 pi i n . s), with a whole
number n_p of waves along each period.

A *state* is the array, (owned,), of the degrees of freedom, or *values*, of this MPI rank. A *side*
is a facet as one cell sees it, and the *skin*, `space.data`, is the layer of cells along the
boundary. A mesh that *moves* has its point X at sum_j theta_j(mu) x_j(X) for the parameters mu. All
functions and methods are collective: every rank must call them.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl

from hpcrom.fom.conditions.low_rank import LowRank, unit_at_largest
from hpcrom.fom.forms.builder import general_terms, matrix_of, vector_of
from hpcrom.fom.forms.general import GeneralTerm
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
"""By the number of periods, the size along each of the FFT that picks the strongest mode. It sees
up to half as many waves."""
_LEAST_AMPLITUDE = 1e-4
"""A Fourier mode makes a pattern if it has this share of its field's size. The nearest snapshot to
a pitchfork has 1e-2, and the error of a mesh far less."""
_RIGHT_ANGLE = 1e-7
"""Two directions are at right angles if their cosine is below this."""
_ROUNDING = 1e-6
"""Lengths are equal if they differ by less than this share, as a mesh file may make them."""
_GROWTH_ACROSS = np.array([2.0, 1.66, 1.22])
"""The weight of the amplitudes grows by e to these powers across the mesh, along x, y and z. They
differ, so that the weight has no symmetry and is orthogonal to no mode."""
_TIE_DECIMALS = 4
"""Modes are equally strong if the logarithms of their strengths agree to so many decimals."""
_KEPT_FUNCTIONALS = 16
"""The vectors that give the amplitudes are kept for this many modes."""


def sliding_periods(symbols: Symbols, pairings: list[Pairing], axes: Iterable[int]) -> Array:
    """Return the independent periods along which nothing varies, as (periods, dimension).

    The candidates are the shifts of those `pairings` of periodic boundaries that are translations
    of the undeformed mesh. One is kept if it is independent of those kept before, and if neither
    the formulas nor the geometry change along it. `axes` has the numbers of the coordinates that
    occur in the problem's formulas, with 0 for x.
    """
    space = symbols.space
    dimension = space.data.dimension
    axes = [axis for axis in axes if axis < dimension]
    walls = space.skin_marks.ravel() != INTERIOR
    for pairing in pairings:
        walls[pairing.sides] = False
        walls[pairing.images] = False

    periods = np.empty((0, dimension))
    for pairing in pairings:
        if not pairing.is_translation:
            continue
        length = float(np.linalg.norm(pairing.shift))
        direction = pairing.shift / length
        extended = np.vstack([periods, pairing.shift])
        if (
            _formulas_are_invariant(symbols, direction, axes)
            and np.linalg.matrix_rank(extended, _ROUNDING * length) == len(extended)
            and _geometry_is_invariant(space, walls, direction, length)
        ):
            periods = extended
    return periods


def _formulas_are_invariant(symbols: Symbols, direction: Array, axes: list[int]) -> bool:
    """Whether a shift of the mesh along this unit vector leaves the coordinates `axes` unchanged.

    On a mesh that moves, (direction . grad) x_j must be the same everywhere for each j, and have no
    component along these axes. `uniform_along` gives those vectors as rows, with NaN where they
    vary.
    """
    shifts = symbols.deformation.uniform_along(direction)
    if np.isnan(shifts).any():
        return False
    lengths = np.linalg.norm(shifts, axis=1, keepdims=True)
    return bool((np.abs(shifts[:, axes]) <= _RIGHT_ANGLE * lengths).all())


def _geometry_is_invariant(space: Space, walls: Mask, direction: Array, length: float) -> bool:
    """Whether the walls and the materials look the same after a shift along this unit vector.

    The test is that each wall's normals are at right angles to the direction, and that each wall
    and each material extends over the `length` of the period. `walls` is a flat mask of the skin's
    sides that lie on a boundary that is not periodic. Sides with the same mark form one wall.
    """
    skin = space.data
    marks = space.skin_marks.ravel()
    spans = []
    for mark in np.unique(marks[walls]):
        sides = np.flatnonzero(walls & (marks == mark))
        normals = area_vectors(skin.points[outward_cycles(skin, sides)])
        if (np.abs(normals @ direction) > _RIGHT_ANGLE * np.linalg.norm(normals, axis=1)).any():
            return False
        spans.append(np.ptp(skin.points[skin.vertices_of(sides)] @ direction))
    if space.materials is not None:
        materials = np.unique(np.concatenate(space.comm.allgather(np.unique(space.materials))))
        for material in materials:
            corners = space.corners[space.materials == material].reshape(-1, len(direction))
            (low,), (high,) = bounding_box(space.comm, (corners @ direction)[:, None])
            spans.append(high - low)
    return bool(min(spans, default=length) > (1 - _ROUNDING) * length)


@dataclass(frozen=True)
class Phases:
    """The phase condition at one state. Its term is sum_k angles_k jacobian.pushes_k.

    Attributes:
        angles: the phase phi_k of each mode that is held, between -pi / 4 and pi / 4.
        jacobian: the term's derivative sum_k pushes_k gradients_k^T, where gradients_k is that of
            phi_k. It omits the derivative of the pushes, and so is exact where all phases are zero.
    """

    angles: Array
    jacobian: LowRank


class _Wave(NamedTuple):
    """The Fourier mode with these `numbers` n of waves, in one scalar `component` of the space."""

    component: int
    numbers: tuple[int, ...]


class Sliding:
    """The term of this module, for the states of one model.

    Attributes:
        rate: the rate at which a phase decays in time.
        sizes: for each field, the L2 norm by which it varies among the states being solved for. The
            solver sets them. A field of size 0 holds only round-off, and has no pattern.
    """

    def __init__(
        self, symbols: Symbols, periods: Array, rate: float, free: Mask, factors: Mapping[str, Any]
    ) -> None:
        """Assemble the operators M d/ds_p, and measure the volume of the mesh.

        `periods` are the `sliding_periods`. `free`, (owned,), marks the values that no condition
        determines. `factors` has, for some fields, the UFL expression that weights their time
        derivative in M. On a mesh that moves, `_volume` is that at the middle of the parameters'
        box.
        """
        space = symbols.space
        self.space = space
        self.rate = rate
        self.sizes: Array = np.zeros(len(space.fields))
        self._free = free
        names = list(space.fields)
        self._field_of_component = np.array([names.index(field.name) for field, _ in space.scalars])

        # The phase is measured on the undeformed mesh, but a pattern slides on its own shape.
        self._fourier = _FourierAnalysis(symbols, periods, {} if symbols.moves else factors)
        self._deformed_derivatives: list[GeneralTerm] = []
        volumes = vector_of(symbols, symbols.test[0] * ufl.dx)
        self._undeformed_volume = float(allreduce(space.comm, volumes.sum()))
        self._volume = self._undeformed_volume
        if symbols.moves:
            for period in periods:
                form = _derivative_form(symbols, _deformed_period(symbols, period), factors)
                self._deformed_derivatives += general_terms(symbols, form)
            middle = symbols.deformation.space_at(symbols.domain.middle)
            own_volume = float(sum(patch.weights.sum() for patch in patches(middle, 2)))
            self._volume = float(allreduce(space.comm, own_volume))

    def __call__(self, state: Array, mu: Array) -> Phases:
        """Return the phases of this state at the parameters mu, with the derivative of their term.

        For each held mode k, z_k = f_k . u with a complex vector f_k, and the gradient of phi_k is
        Im(f_k / z_k). Let K, (modes, periods), have the rows 2 pi n, and let K^+ be its
        pseudo-inverse. The push of mode k is rate sum_p (K^+)_pk M du/ds_p. A state that has no
        pattern gives arrays with no rows.
        """
        derivatives = self._fourier.derivatives(state)
        waves = self._fourier.strongest_waves(state, derivatives, self._scales())
        if not waves:
            return Phases(np.empty(0), LowRank.joined([], self.space.owned))
        functionals = np.array([self._fourier.functional(wave) for wave in waves])
        amplitudes = allreduce(self.space.comm, functionals @ state)
        angles = (np.angle(amplitudes) + np.pi / 4) % (np.pi / 2) - np.pi / 4

        # Row k is M times the change of u under the shift that adds 1 to phase k, and 0 to others.
        if self._deformed_derivatives:
            derivatives = np.array([term(state, mu) for term in self._deformed_derivatives])
        wave_vectors = 2 * np.pi * np.array([wave.numbers for wave in waves])
        shifts = np.linalg.pinv(wave_vectors).T @ derivatives
        jacobian = LowRank(
            pushes=self.rate * shifts,
            gradients=(functionals / amplitudes[:, None]).imag,
            springs=self._springs(shifts),
        )
        return Phases(angles, jacobian)

    def amplitudes(self, state: Array, vectors: Array) -> np.ndarray:
        """Return the amplitudes z of the `vectors`, (count, owned), as (modes, count).

        The modes are those that are held in `state`.
        """
        derivatives = self._fourier.derivatives(state)
        waves = self._fourier.strongest_waves(state, derivatives, self._scales())
        functionals = np.array([self._fourier.functional(wave) for wave in waves], complex)
        functionals = functionals.reshape(len(waves), len(state))
        return np.asarray(allreduce(self.space.comm, functionals @ vectors.T))

    def _scales(self) -> Array:
        """Return for each scalar component about the |z| of a mode that is as large as its field.

        That is the field's root mean square, size / sqrt(volume), times the undeformed volume.
        """
        return self.sizes[self._field_of_component] * self._undeformed_volume / self._volume**0.5

    def _springs(self, shifts: Array) -> Array:
        """Return vectors e_k with one nonzero entry each, which make J + sum_k e_k e_k^T regular.

        That sparse matrix is factorized in the place of the dense Jacobian. The result and
        `shifts`, the pushes without the rate, are both (modes, owned). The shifts are divided by
        the sizes of the fields, and Gaussian elimination picks the largest free entry of each row
        as its pivot. e_k is sqrt(rate volume) at pivot k.
        """
        space = self.space
        sizes = self.sizes[self._field_of_component[space.component_numbers]]
        changes = np.divide(shifts * self._free, sizes, out=0 * shifts, where=sizes > 0)
        units = []
        for k in range(len(changes)):
            unit = unit_at_largest(space, np.abs(changes[k]))
            units.append(unit)
            at_spring = allreduce(space.comm, changes @ unit)
            changes = changes - np.outer(at_spring / (at_spring[k] or 1.0), changes[k])
        return np.asarray(np.array(units) * (self.rate * self._volume) ** 0.5)


class _FourierAnalysis:
    """Finds the strongest Fourier modes of a state, and their amplitudes, on the undeformed mesh.

    The amplitude of a wave n in a component u is z = integral of w exp(-2 pi i n . s) u, with a
    weight w that varies only across the periods. It is computed from the derivatives of u, as

        z = sum_p n_p (w exp(-2 pi i n . s)) . M du/ds_p / (2 pi i |n|^2),

    so that a uniform state gives exactly zero on any mesh.
    """

    def __init__(self, symbols: Symbols, periods: Array, factors: Mapping[str, Any]) -> None:
        """Assemble M d/ds_p for each period, and give each value its s, its w and its FFT bin."""
        space = symbols.space
        skin = space.data
        self._space = space
        self._matrices = [
            matrix_of(symbols, _derivative_form(symbols, period, factors))
            for period in periods.tolist()
        ]
        self._functionals: dict[_Wave, np.ndarray] = {}

        # The coordinates s, (owned, periods), and the weight w of each value.
        dual = np.linalg.pinv(periods)
        offsets = space.points - skin.points[0]
        low_ends = ((skin.points - skin.points[0]) @ dual).min(axis=0)
        self._coordinates = offsets @ dual - low_ends
        across = (offsets - offsets @ dual @ periods) / skin.extent
        low, high = bounding_box(space.comm, across)
        centred = (across - low) / np.maximum(high - low, _ROUNDING) - 0.5
        self._weights = np.exp(centred @ _GROWTH_ACROSS[: skin.dimension])

        # The grid of the FFT, (components, bins, ...), and the flat number of each value's bin.
        count = len(periods)
        size = _BINS[count]
        self._grid = (len(space.scalars), *(size for _ in periods))
        bins = np.round(self._coordinates * size + _ROUNDING).astype(np.int64) % size
        self._bins = np.ravel_multi_index((space.component_numbers, *bins.T), self._grid)
        # The numbers n of the FFT's modes, (modes, periods).
        along_one = np.fft.fftfreq(size, 1 / size).round().astype(np.int64)
        along_each = np.meshgrid(*(along_one for _ in periods), indexing="ij")
        self._numbers = np.stack(along_each, axis=-1).reshape(-1, count)

    def derivatives(self, state: Array) -> Array:
        """Return M du/ds_p for each period p, as (periods, owned)."""
        return np.array([multiply(matrix, state) for matrix in self._matrices])

    def strongest_waves(self, state: Array, derivatives: Array, scales: Array) -> list[_Wave]:
        """Return the modes to hold, strongest first. There is at most one for each period.

        A mode's strength is its |z|, as an FFT estimates it, over the entry of `scales` for its
        component. Each step takes the strongest mode whose n is linearly independent of those
        taken. The search ends at the first whose exact |z| is at most `_LEAST_AMPLITUDE` times its
        scale. A component of scale 0 has no modes. `derivatives` are the state's M du/ds_p.
        """
        if not scales.any():
            return []
        strengths = self._spectrum(derivatives) / np.where(scales > 0, scales, np.inf)[:, None]
        scores = np.log(strengths + 1e-300).round(_TIE_DECIMALS)
        # Of two opposite wave vectors, only that with a positive leading number is looked at.
        numbers = self._numbers
        eligible = numbers[np.arange(len(numbers)), (numbers != 0).argmax(axis=1)] > 0
        waves = []
        while eligible.any():
            component, mode = divmod(
                int(np.where(eligible, scores, -np.inf).argmax()), len(numbers)
            )
            wave = _Wave(component, tuple(numbers[mode].tolist()))
            amplitude = abs(allreduce(self._space.comm, self.functional(wave) @ state))
            if not amplitude > _LEAST_AMPLITUDE * scales[component] > 0:
                break
            waves.append(wave)
            chosen = np.array([wave.numbers for wave in waves])
            outside_span = numbers - numbers @ np.linalg.pinv(chosen) @ chosen
            eligible &= np.abs(outside_span).max(axis=1) > _ROUNDING
        return waves

    def functional(self, wave: _Wave) -> np.ndarray:
        """(owned,): the complex vector whose product with a state is the wave's amplitude z."""
        if wave in self._functionals:
            return self._functionals[wave]
        mode = np.exp(-2j * np.pi * self._coordinates @ wave.numbers) * self._weights
        in_component = self._space.component_numbers == wave.component
        parts = np.array([mode.real, mode.imag]) * in_component
        by_period = [
            number * multiply(matrix, parts, transpose=True)
            for number, matrix in zip(wave.numbers, self._matrices, strict=True)
        ]
        real, imaginary = np.sum(by_period, axis=0)
        squared_length = np.dot(wave.numbers, wave.numbers)
        if len(self._functionals) == _KEPT_FUNCTIONALS:
            del self._functionals[next(iter(self._functionals))]  # The oldest.
        self._functionals[wave] = (real + 1j * imaginary) / (2j * np.pi * squared_length)
        return self._functionals[wave]

    def _spectrum(self, derivatives: Array) -> Array:
        """(components, modes): about 2 pi |z| of each mode, by an FFT of the binned derivatives."""
        sums = [
            np.bincount(self._bins, derivative * self._weights, np.prod(self._grid))
            for derivative in derivatives
        ]
        binned = allreduce(self._space.comm, np.array(sums, float)).reshape(-1, *self._grid)
        transforms = np.fft.fftn(binned, axes=range(2, binned.ndim))
        transforms = transforms.reshape(len(derivatives), self._grid[0], -1)
        along_waves = np.einsum("pck,kp->ck", transforms, self._numbers)
        squared_lengths = (self._numbers**2).sum(axis=1)
        return np.asarray(np.nan_to_num(np.abs(along_waves) / np.maximum(squared_lengths, 1)))


def _derivative_form(symbols: Symbols, period: list[Any], factors: Mapping[str, Any]) -> ufl.Form:
    """Return the UFL form of M du/ds = M (period . grad) u.

    It sums factor ((period . grad) u) . v over the fields, with the test function v and a factor of
    1 by default. It leaves out the constraint fields, which have no time derivative.
    """
    space = symbols.space
    state = space.split(symbols.state)
    test = space.split(symbols.test)
    along = ufl.as_vector(period)
    integrands = [
        factors.get(name, 1) * ufl.inner(ufl.dot(ufl.grad(state[name]), along), test[name])
        for name, field in space.fields.items()
        if not field.constraint
    ]
    return sum(integrands) * ufl.dx


def _deformed_period(symbols: Symbols, period: Array) -> list[Any]:
    """Return sum_j theta_j(mu) (period . grad) x_j, the period on the deformed mesh.

    The result is a list with one UFL expression for each axis.
    """
    thetas = [symbols(theta) for theta in symbols.deformation.coefficients]
    shifts_by_axis = symbols.deformation.uniform_along(period).T.tolist()
    return [
        sum(theta * shift for theta, shift in zip(thetas, shifts, strict=True))
        for shifts in shifts_by_axis
    ]
