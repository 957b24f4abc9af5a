"""The equations of a periodic orbit as a nonlinear system: harmonic balance.

With the phase tau = omega t, an orbit of K harmonics is

    u(tau) = u_0 + sum_k (a_k cos k tau + b_k sin k tau).

Its unknowns X are the coefficients u_0, a_1, b_1, a_2, ... one after the other, and then omega. So
X has the shape ((2 K + 1) owned + 1,). The equations are that

    the first K harmonics of   omega M du/dtau + F(u; mu)   vanish,
    g . X = 0,                                              which fixes the phase.

F is evaluated at equally spaced instants and transformed back, so any nonlinear system will do.
Everything here is collective.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from hpcrom.orbits.harmonic_solver import HarmonicEquations, HarmonicSolver, Pool
from hpcrom.parallel.groups import allreduce, from_root
from hpcrom.rom import fourier
from hpcrom.rom.signals import Signals
from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.solvers.system import Formulas, NonlinearSystem
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array

FEWEST_HARMONICS = 3
"""It takes three to see how fast they fall, since a symmetry may cancel the even ones."""
FIRST_HARMONIC = slice(1, 3)
"""The rows a_1 and b_1 among the coefficients."""
_ROUND_OFF_INSTANTS = 4
"""About so many instants are enough to show the size of the round-off."""
_SEED = 7
"""The seed of the random signs that stand for round-off. Any will do."""


class OrbitUnknowns(Unknowns):
    """The unknowns of an orbit. If the steady state has F fields, these have 2 F + 1.

    They are the F means, the F oscillations, and the frequency. Norms are root mean squares over
    the period. Every rank holds omega, but only the copy on rank 0 has a weight.
    """

    @classmethod
    def of(cls, steady: Unknowns, harmonics: int) -> "OrbitUnknowns":
        """Those of an orbit with so many harmonics, from those of one instant."""
        rows = np.arange(2 * harmonics + 1)[:, None]
        fields = len(steady.counted)
        size = allreduce(steady.comm, len(steady.field))

        def per_value(values: np.ndarray, *, omega: object) -> np.ndarray:
            table = np.broadcast_to(values, (len(rows), len(steady.field)))
            return np.append(table, np.array(omega, values.dtype))

        def per_field(values: np.ndarray, *, omega: bool) -> np.ndarray:
            return np.concatenate([values, values, [omega]])

        weights = fourier.shares(harmonics)[:, None] * steady.weights
        return cls(
            steady.comm,
            # More harmonics leave the other positions, and so the sketches, as they are.
            positions=per_value(1 + steady.positions + size * rows, omega=0),
            field=per_value(steady.field + fields * (rows > 0), omega=2 * fields),
            component=per_value(steady.component, omega=0),
            weights=per_value(weights, omega=steady.comm.rank == 0),
            free=per_value(steady.free, omega=True),
            dynamic=per_value(steady.dynamic, omega=False),
            counted=per_field(steady.counted, omega=True),
            enforcing=per_field(steady.multipliers, omega=False),
        )

    def variation(self, state: Array) -> Array:
        """A mean counts as varying no less than its field oscillates, since it may be zero."""
        sizes = super().variation(state)
        fields = len(self.counted) // 2
        sizes[:fields] = np.maximum(sizes[:fields], sizes[fields:-1])
        return sizes

    def _means(self, state: Array) -> Array:
        """The offsets that no variation counts. A uniform oscillation is none, nor is omega."""
        means = super()._means(state).reshape(len(self.counted), -1)
        means[len(self.counted) // 2 :] = 0
        return means.ravel()


class OrbitSystem(HarmonicEquations):
    """The orbits of a `steady` system, with so many `harmonics`.

    Attributes:
        reference: two loads (r_a, r_b), as an array (2, owned). They define the amplitude
            r_a . a_1 + r_b . b_1, and the phase is such that no shift in time can raise that.
        phase_condition: the row g, for which g . X = r_b . a_1 - r_a . b_1.
        instants: the number of those at which F is evaluated.
    """

    unknowns: OrbitUnknowns
    solver: HarmonicSolver

    def __init__(
        self, steady: NonlinearSystem, harmonics: int, reference: Array, pool: Pool
    ) -> None:
        self.steady = steady
        self.harmonics = harmonics
        self.reference = reference
        self.domain = steady.domain
        self.coefficients = steady.coefficients
        self.unknowns = OrbitUnknowns.of(steady.unknowns, harmonics)
        self.instants = fourier.instants(harmonics)
        for_cosine, for_sine = reference
        self.phase_condition = self.join(np.array([np.zeros_like(for_sine), for_sine, -for_cosine]))
        self._pool = pool
        self.solver = self.another_solver()

    # The parts of an orbit.

    def join(self, coefficients: Array, frequency: float = 0.0) -> Array:
        """X, from coefficients as rows. They are cut off or filled up to this system's number."""
        state = np.zeros(len(self.unknowns.field))
        kept = coefficients[: 2 * self.harmonics + 1]
        self.coefficients_of(state)[: len(kept)] = kept
        state[-1] = frequency
        return state

    def coefficients_of(self, state: Array) -> Array:
        """The coefficients in X, as a view of the shape (2 K + 1, owned)."""
        return state[:-1].reshape(2 * self.harmonics + 1, len(self.steady.unknowns.field))

    def frequency(self, state: Array) -> float:
        """omega, as rank 0 has it."""
        return float(from_root(self.unknowns.comm, state[-1]))

    def period(self, state: Array) -> float:
        return 2 * np.pi / self.frequency(state)

    def in_time(self, state: Array) -> Array:
        """u at the instants, as an array (instants, owned)."""
        return fourier.synthesis(self.harmonics, self.instants) @ self.coefficients_of(state)

    def velocity(self, state: Array) -> Array:
        """dX / dtau, with 0 in the place of omega."""
        return self.join(fourier.differentiated(self.coefficients_of(state)))

    def amplitude(self, state: Array) -> float:
        """The product of the first harmonic with the reference."""
        local = np.vdot(self.reference, self.coefficients_of(state)[FIRST_HARMONIC])
        return float(allreduce(self.unknowns.comm, local))

    def phase(self, state: Array) -> float:
        """g . X."""
        return float(allreduce(self.unknowns.comm, self.phase_condition @ state))

    def aligned(self, state: Array) -> Array:
        """The same orbit, shifted in time so that it meets the phase condition."""
        angle = np.arctan2(-self.phase(state), self.amplitude(state))
        return self.join(fourier.shifted(self.coefficients_of(state), angle), state[-1])

    def spectrum(self, state: Array) -> Array:
        """The root mean square of each harmonic in each steady field, as an array (K, fields)."""
        oscillation = self.coefficients_of(state)[1:]
        norms = np.array([self.steady.unknowns.norms(row) for row in oscillation])
        return np.asarray(np.hypot(norms[::2], norms[1::2]) / 2**0.5)

    def table(self, state: Array) -> Array:
        """X as it is stored: a row for each steady unknown, with its coefficients and then omega.

        The state may have any number of harmonics. A rank that owns nothing learns it from others.
        """
        owned = len(self.steady.unknowns.field)
        rows = allreduce(self.unknowns.comm, (len(state) - 1) // max(owned, 1), MPI.MAX)
        coefficients = state[:-1].reshape(rows, owned)
        return np.vstack([coefficients, np.full(owned, self.frequency(state))]).T

    def from_table(self, table: Array) -> Array:
        """The inverse of `table`, with this system's number of harmonics."""
        frequency = allreduce(self.unknowns.comm, table[:, -1].max(initial=-np.inf), MPI.MAX)
        return self.join(table.T[:-1], frequency)

    # The equations, and their derivatives. The last entry of each is that of the phase condition.

    def residual(self, state: Array, mu: Array) -> Array:
        loads = self._from_instants(self.steady.residuals(self.in_time(state), mu))
        loads += self.frequency(state) * self.inertia(mu, state)
        loads[-1] = self.phase(state)
        return loads

    def jacobian_action(self, state: Array, mu: Array, v: Array) -> Array:
        return self.jacobian(state, mu)(v)

    def jacobian(self, state: Array, mu: Array) -> LinearMap:
        """The map from v to J v. It holds what the products at this state have in common."""
        at_instants = self.steady.linearized(self.in_time(state), mu)
        frequency = self.frequency(state)
        velocity = self.velocity(state)

        def apply(v: Array) -> Array:
            rate = frequency * self.velocity(v) + self.frequency(v) * velocity
            loads = self._from_instants(at_instants(self.in_time(v))) + self.mass_action(mu, rate)
            loads[-1] = self.phase(v)
            return loads

        return apply

    def second_derivative(self, state: Array, mu: Array, v: Array, w: Array) -> Array:
        derive = self.steady.second_derivative
        loads = self._harmonics_of(lambda u, *directions: derive(u, mu, *directions), state, v, w)
        return loads + self.inertia(mu, self._cross_terms(v, w))

    def third_derivative(self, state: Array, mu: Array, a: Array, b: Array, c: Array) -> Array:
        derive = self.steady.third_derivative
        return self._harmonics_of(lambda u, *directions: derive(u, mu, *directions), state, a, b, c)

    def parameter_derivative(self, state: Array, mu: Array, dmu: Array) -> Array:
        loads = self._from_instants(self.steady.residuals(self.in_time(state), mu, dmu))
        return loads + self.frequency(state) * self.mass_derivative(mu, dmu, self.velocity(state))

    def mixed_derivative(self, state: Array, mu: Array, dmu: Array, v: Array) -> Array:
        derive = self.steady.mixed_derivative
        loads = self._harmonics_of(lambda u, du: derive(u, mu, dmu, du), state, v)
        return loads + self.mass_derivative(mu, dmu, self.velocity(self._cross_terms(state, v)))

    def mass_action(self, mu: Array, v: Array) -> Array:
        return self.join(self.steady.mass_action(mu, self.coefficients_of(v)))

    def mass_derivative(self, mu: Array, dmu: Array, v: Array) -> Array:
        rows = [self.steady.mass_derivative(mu, dmu, row) for row in self.coefficients_of(v)]
        return self.join(np.array(rows))

    def inertia(self, mu: Array, state: Array) -> Array:
        """M du / dtau, which is also the derivative of the residual in omega."""
        return self.mass_action(mu, self.velocity(state))

    # The rest of a nonlinear system.

    def signals(self, state: Array, mu: Array) -> dict[str, Array]:
        """The values of each output at the instants."""
        rates = self.frequency(state) * self.in_time(self.velocity(state))
        pairs = zip(self.in_time(state), rates, strict=True)
        rows = [self.steady.outputs(u, mu, rate) for u, rate in pairs]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def outputs(self, state: Array, mu: Array, rate: Array | None = None) -> dict[str, float]:
        """The means over the period, by the rule that a model uses.

        That rule interpolates the square of an output that is a norm, since only that is smooth.
        """
        signals = self.signals(state, mu)
        values = np.reshape(list(signals.values()), (len(signals), self.instants))
        is_norm = np.array([name in self.steady.norm_outputs for name in signals], dtype=bool)
        signs = np.where(is_norm, np.sign(values.sum(axis=1)), 1.0)
        smooth = np.where(is_norm[:, None], values**2, values)
        means, _, _ = Signals(smooth, is_norm, signs).summary()
        return dict(zip(signals, means.tolist(), strict=True))

    def another_solver(self) -> HarmonicSolver:
        return HarmonicSolver(self, self._pool)

    def interpolate(self, formulas: Formulas, mu: Array) -> Array:
        return self.join(self.steady.interpolate(formulas, mu)[None])

    def relative_residual(self, state: Array, mu: Array, excused: Array | None = None) -> float:
        """The length of the step that the present preconditioner makes of the residual."""
        return self.solver.length(self.solver.precondition(self.residual(state, mu)))

    def load_sizes(self, state: Array, mu: Array) -> Array:
        """The round-off at the instants goes into every harmonic, so each gets its mean size."""
        steady = self.steady
        signs = steady.unknowns.signs(_SEED)
        sizes = [
            steady.load_sizes(u, mu) + np.abs(steady.jacobian_action(u, mu, signs * u))
            for u in self.in_time(state)[:: self.instants // _ROUND_OFF_INSTANTS]
        ]
        return self.join(np.tile(np.mean(sizes, axis=0), (2 * self.harmonics + 1, 1)))

    def expect(self, sizes: Array) -> None:
        """The solver measures its errors by these sizes. The steady system gets the means'."""
        self.solver.scales = sizes
        self.steady.expect(sizes[: len(sizes) // 2])

    def require_steady(self, state: Array, mu: Array) -> None:
        for u in self.in_time(state):
            self.steady.require_steady(u, mu)

    def with_boundary(self, state: Array, mu: Array) -> Array:
        result = self._harmonics_of(lambda u: self.steady.with_boundary(u, mu), state)
        result[-1] = state[-1]
        return result

    def centred(self, state: Array) -> Array:
        rows = [self.steady.centred(row) for row in self.coefficients_of(state)]
        return self.join(np.array(rows), state[-1])

    def _harmonics_of(self, function: Callable[..., Array], *states: Array) -> Array:
        """The harmonics of a function of the values that these orbits have at each instant."""
        in_time = [self.in_time(state) for state in states]
        return self._from_instants(np.array([function(*us) for us in zip(*in_time, strict=True)]))

    def _from_instants(self, values: Array) -> Array:
        """The harmonics of values (instants, owned), with 0 in the place of omega."""
        with np.errstate(over="ignore", invalid="ignore"):  # An iterate may have run away.
            return self.join(fourier.analysis(self.harmonics, self.instants) @ values)

    def _cross_terms(self, a: Array, b: Array) -> Array:
        """omega_a b + omega_b a, which is the derivative of omega X at a, in the direction b."""
        return self.frequency(a) * b + self.frequency(b) * a
