"""All Floquet multipliers of a small system, from its whole monodromy matrix.

If every unknown has a time derivative, a disturbance follows dv/dt = A(t) v, with A = -M^-1 J(t).
A time step is the commutator-free Magnus method of order 4, with A at the two Gauss points:

    v <- exp(dt (b A_1 + a A_2)) exp(dt (a A_1 + b A_2)) v,      a, b = 1/4 +- sqrt(3) / 6.

That is exact for a constant A. So the steps need only follow the orbit, however fast a disturbance
oscillates or decays. They are halved until the multipliers agree. Everything here is collective.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hpcrom.errors import ConvergenceError
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.orbits.multipliers import (
    STRAYED,
    WATCHED,
    Multipliers,
    exponents,
    leading_first,
)
from hpcrom.parallel.groups import from_root
from hpcrom.rom import fourier
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.eigen.growth_rates import Eigenmodes
from hpcrom.study.domain import Array

_GAUSS_POINTS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 6
_STEPS_AT_ONCE = 32
_MOST_STEPS = 8192
_GAIN = 3.0
"""The error is the change from twice as long steps over this. The order 4 would give 15, but a
stiff system may show only the order 2."""


def dense_exponents(
    system: OrbitSystem,
    state: Array,
    mu: Array,
    *,
    balancing: Balancing,
    steps: int,
    accuracy: float,
) -> Eigenmodes:
    """The exponents of an orbit, with their multipliers to this accuracy. `steps` is a first try.

    The `balancing` must hold all free values, and each of those must have a time derivative.
    """
    flow = _Flow(system, state, mu, balancing)
    coarse = _Deflated.of(flow.monodromy(steps), flow.shift, accuracy)
    while 2 * steps <= _MOST_STEPS:
        steps *= 2
        fine = _Deflated.of(flow.monodromy(steps), flow.shift, accuracy)
        order = leading_first(fine.values)
        values = fine.values[order]
        errors = np.abs(values[:, None] - coarse.values).min(axis=1) / _GAIN
        matters = np.abs(values) > WATCHED
        matters[0] = True
        if (errors < accuracy * np.maximum(np.abs(values), accuracy))[matters].all():
            vectors = fine.vectors[order][:, flow.own]
            found = Multipliers(values, errors, vectors, fine.defect, np.zeros(len(values)))
            return Eigenmodes(exponents(found, balancing, flow.period, accuracy), True)
        coarse = fine
    raise ConvergenceError("no time step is short enough for the orbit's disturbances")


class _Flow:
    """The linearized equations in the balanced coordinates of all ranks, one rank after the other.

    Attributes:
        own: this rank's coordinates among those.
        shift: du/dt at the start of the period.
    """

    def __init__(self, system: OrbitSystem, state: Array, mu: Array, balancing: Balancing) -> None:
        self.period = system.period(state)
        self._steady = system.steady
        self._mu = mu
        self._balancing = balancing
        self._comm = balancing.unknowns.comm
        self._harmonics = system.harmonics
        self._coefficients = system.coefficients_of(state)
        counts = self._comm.allgather(len(balancing.factors))
        first = sum(counts[: self._comm.rank])
        self.own = slice(first, first + len(balancing.factors))
        self._units = np.array([balancing.state(x[self.own]) for x in np.eye(sum(counts))])
        mass = self._gathered(self._steady.mass_action(mu, self._units)).T
        self._inverse_mass = np.linalg.inv(mass)
        self.shift = self._gathered(system.in_time(system.velocity(state))[0])

    def monodromy(self, steps: int) -> Array:
        """The map of one period, by so many time steps."""
        size = len(self._units)
        product = np.eye(size)
        for first in range(0, steps, _STEPS_AT_ONCE):
            self._steady.solver.meter.checkpoint()
            numbers = np.arange(first, min(first + _STEPS_AT_ONCE, steps))
            rates = self._rates(2 * np.pi / steps * np.ravel(numbers[:, None] + _GAUSS_POINTS))
            logarithms = self.period / steps * _WEIGHTS @ rates.reshape(len(numbers), 2, -1)
            with np.errstate(all="ignore"):
                for factor in linalg.expm(logarithms.reshape(-1, size, size)):
                    product = factor @ product
        return from_root(self._comm, product)  # All ranks must decide alike.

    def _rates(self, phases: Array) -> Array:
        """A at each of these phases, as (phases, size, size)."""
        states = fourier.terms(self._harmonics, phases) @ self._coefficients
        jacobians = self._steady.linearized(states, self._mu)
        columns = np.array([jacobians(np.tile(unit, (len(phases), 1))) for unit in self._units])
        matrices = self._gathered(columns).transpose(1, 2, 0)
        if not np.isfinite(matrices).all():
            raise ConvergenceError("the Jacobian is not finite")
        return np.asarray(-self._inverse_mass @ np.ascontiguousarray(matrices))

    def _gathered(self, vectors: Array) -> Array:
        """The balanced coordinates of all ranks, for vectors along the last axis."""
        own = vectors[..., self._balancing.inside] * self._balancing.factors
        return np.concatenate(self._comm.allgather(own), axis=-1) if self._comm.size > 1 else own


@dataclass(frozen=True)
class _Deflated:
    """The eigenpairs of a monodromy without the shift in time. The `vectors` are rows."""

    values: np.ndarray
    vectors: np.ndarray
    defect: float

    @classmethod
    def of(cls, monodromy: Array, shift: Array, accuracy: float) -> "_Deflated":
        with np.errstate(all="ignore"):
            returned = monodromy @ shift
            defect = float(np.linalg.norm(returned - shift) / np.linalg.norm(shift))
        if not np.isfinite(defect):
            raise ConvergenceError("a disturbance grows without bound")
        if defect < STRAYED * accuracy:
            shift = returned
            defect = 0.0
        others = linalg.null_space(shift[None])
        values, vectors = np.linalg.eig(others.T @ monodromy @ others)
        vectors = (others @ vectors).T + 0j
        # Round-off may split a double real multiplier into a pair, whose angle would be noise.
        double = np.abs(values.imag) < accuracy * np.abs(values)
        parts = np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)
        vectors[double] = parts[double]
        return cls(np.where(double, values.real, values) + 0j, vectors, defect)
