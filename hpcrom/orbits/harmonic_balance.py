"""The equations of a periodic orbit as a nonlinear system: harmonic balance. All is collective.

The unknowns X are the Fourier coefficients of u(tau), as in `rom.fourier`, and then omega:

    the first K harmonics of   omega M du/dtau + F(u; mu)   vanish,
    g . X = 0                                               fixes the phase.

F is taken at the instants of `fourier.instants`, so any nonlinear system will do.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from hpcrom.orbits.harmonic_solver import HarmonicSolver, Pool
from hpcrom.parallel.groups import allreduce
from hpcrom.rom import fourier
from hpcrom.rom.signals import Signals
from hpcrom.solvers.system import Formulas, NonlinearSystem
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array

FEWEST_HARMONICS = 3
FIRST_HARMONIC = slice(1, 3)


class OrbitUnknowns(Unknowns):
    """With F steady fields, these are their F means, their F oscillations, and the frequency.

    Norms are root mean squares over the period. Only rank 0's copy of omega counts.
    """

    @classmethod
    def of(cls, steady: Unknowns, harmonics: int) -> "OrbitUnknowns":
        rows, fields = np.arange(2 * harmonics + 1)[:, None], len(steady.counted)
        size = allreduce(steady.comm, len(steady.field))

        def each(values: np.ndarray, last: object) -> np.ndarray:
            table = np.broadcast_to(values, (len(rows), len(steady.field)))
            return np.append(table, np.array(last, values.dtype))

        def by_field(values: np.ndarray, last: bool) -> np.ndarray:
            return np.concatenate([values, values, [last]])

        weights = fourier.shares(harmonics)[:, None] * steady.weights
        return cls(
            steady.comm,
            # More harmonics leave the other positions, and so the sketches, as they are.
            positions=each(1 + steady.positions + size * rows, 0),
            field=each(steady.field + fields * (rows > 0), 2 * fields),
            component=each(steady.component, 0),
            weights=each(weights, steady.comm.rank == 0),
            free=each(steady.free, True),
            dynamic=each(steady.dynamic, False),
            counted=by_field(steady.counted, True),
            enforcing=by_field(steady.multipliers, False),
        )

    def variation(self, state: Array) -> Array:
        """A mean counts as varying no less than its field oscillates, since it may be zero."""
        sizes, fields = super().variation(state), len(self.counted) // 2
        sizes[:fields] = np.maximum(sizes[:fields], sizes[fields:-1])
        return sizes

    def _means(self, state: Array) -> Array:
        """A uniform oscillation, like the frequency, is no offset."""
        means = super()._means(state).reshape(len(self.counted), -1)
        means[len(self.counted) // 2 :] = 0
        return means.ravel()


class OrbitSystem(NonlinearSystem):
    """The orbits of a `steady` system, with so many `harmonics`.

    Attributes:
        reference: (2, owned), loads for a_1 and b_1. The phase is such that their sum, the
            `amplitude`, is stationary under a shift in time.
    """

    unknowns: OrbitUnknowns
    solver: HarmonicSolver

    def __init__(
        self, steady: NonlinearSystem, harmonics: int, reference: Array, pool: Pool
    ) -> None:
        self.steady, self.harmonics, self.reference = steady, harmonics, reference
        self.domain, self.coefficients = steady.domain, steady.coefficients
        self.unknowns = OrbitUnknowns.of(steady.unknowns, harmonics)
        self.instants = fourier.instants(harmonics)
        self.phase_condition = self.join(np.array([0 * reference[0], reference[1], -reference[0]]))
        self._pool = pool
        self.solver = self.another_solver()

    def join(self, coefficients: Array, frequency: float = 0.0) -> Array:
        """X, from any number of harmonics."""
        return np.append(fourier.resized(coefficients, self.harmonics), frequency)

    def coefficients_of(self, state: Array) -> Array:
        """(2 K + 1, owned)."""
        return state[:-1].reshape(2 * self.harmonics + 1, len(self.steady.unknowns.field))

    def frequency(self, state: Array) -> float:
        """omega."""
        return float(self.unknowns.comm.bcast(state[-1]))

    def period(self, state: Array) -> float:
        return 2 * np.pi / self.frequency(state)

    def in_time(self, state: Array) -> Array:
        """u at the instants: (instants, owned)."""
        return fourier.synthesis(self.harmonics, self.instants) @ self.coefficients_of(state)

    def velocity(self, state: Array) -> Array:
        """dX / dtau."""
        return self.join(fourier.derivative(self.harmonics) @ self.coefficients_of(state))

    def amplitude(self, state: Array) -> float:
        local = np.vdot(self.reference, self.coefficients_of(state)[1:3])
        return float(allreduce(self.unknowns.comm, local))

    def phase(self, state: Array) -> float:
        """g . X."""
        return float(allreduce(self.unknowns.comm, self.phase_condition @ state))

    def aligned(self, state: Array) -> Array:
        """The same orbit, shifted in time so that it meets the phase condition."""
        angle = np.arctan2(-self.phase(state), self.amplitude(state))
        return self.join(fourier.shifted(self.coefficients_of(state), angle), state[-1])

    def spectrum(self, state: Array) -> Array:
        """The norm of each harmonic from the first, in each steady field: (K, fields)."""
        norms = np.array([*map(self.steady.unknowns.norms, self.coefficients_of(state)[1:])])
        return np.asarray(np.hypot(norms[::2], norms[1::2]) / 2**0.5)

    def table(self, state: Array) -> Array:
        """As it is stored: a row for each steady unknown, with its coefficients and then omega."""
        owned = len(self.steady.unknowns.field)
        rows = allreduce(self.unknowns.comm, (len(state) - 1) // max(owned, 1), MPI.MAX)
        columns = state[:-1].reshape(rows, owned)
        return np.vstack([columns, np.full(owned, self.frequency(state))]).T

    def from_table(self, table: Array) -> Array:
        frequency = allreduce(self.unknowns.comm, table[:, -1].max(initial=-np.inf), MPI.MAX)
        return self.join(table.T[:-1], frequency)

    def residual(self, state: Array, mu: Array) -> Array:
        loads = self._balanced(lambda u: self.steady.residual(u, mu), state)
        loads += self.frequency(state) * self.inertia(mu, state)
        loads[-1] = self.phase(state)
        return loads

    def jacobian_action(self, state: Array, mu: Array, v: Array) -> Array:
        loads = self._harmonics(
            self.steady.jacobian_actions(self.in_time(state), mu, self.in_time(v))
        )
        loads += self.inertia(mu, self._product(state, v))
        loads[-1] = self.phase(v)
        return loads

    def second_derivative(self, state: Array, mu: Array, v: Array, w: Array) -> Array:
        derive = self.steady.second_derivative
        loads = self._balanced(lambda u, *directions: derive(u, mu, *directions), state, v, w)
        return loads + self.inertia(mu, self._product(v, w))

    def third_derivative(self, state: Array, mu: Array, a: Array, b: Array, c: Array) -> Array:
        derive = self.steady.third_derivative
        return self._balanced(lambda u, *directions: derive(u, mu, *directions), state, a, b, c)

    def parameter_derivative(self, state: Array, mu: Array, dmu: Array) -> Array:
        loads = self._balanced(lambda u: self.steady.parameter_derivative(u, mu, dmu), state)
        return loads + self.frequency(state) * self.mass_derivative(mu, dmu, self.velocity(state))

    def mixed_derivative(self, state: Array, mu: Array, dmu: Array, v: Array) -> Array:
        loads = self._balanced(lambda u, du: self.steady.mixed_derivative(u, mu, dmu, du), state, v)
        return loads + self.mass_derivative(mu, dmu, self.velocity(self._product(state, v)))

    def mass_action(self, mu: Array, v: Array) -> Array:
        return self.join(self.steady.mass_action(mu, self.coefficients_of(v)))

    def mass_derivative(self, mu: Array, dmu: Array, v: Array) -> Array:
        rows = [self.steady.mass_derivative(mu, dmu, row) for row in self.coefficients_of(v)]
        return self.join(np.array(rows))

    def inertia(self, mu: Array, state: Array) -> Array:
        """M du / dtau, which is also the derivative of the residual in omega."""
        return self.mass_action(mu, self.velocity(state))

    def signals(self, state: Array, mu: Array) -> dict[str, Array]:
        """Each output at the instants."""
        rates = self.frequency(state) * self.in_time(self.velocity(state))
        pairs = zip(self.in_time(state), rates, strict=True)
        rows = [self.steady.outputs(u, mu, rate) for u, rate in pairs]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def outputs(self, state: Array, mu: Array, rate: Array | None = None) -> dict[str, float]:
        """The means over the period, by the rule that a model uses."""
        signals = self.signals(state, mu)
        values = np.reshape(list(signals.values()), (len(signals), self.instants))
        norms = np.array([name in self.steady.norm_outputs for name in signals], dtype=bool)
        signs = np.where(norms, np.sign(values.sum(axis=1)), 1.0)
        means, _, _ = Signals(np.where(norms[:, None], values**2, values), norms, signs).summary()
        return dict(zip(signals, means.tolist(), strict=True))

    def another_solver(self) -> HarmonicSolver:
        return HarmonicSolver(self, self._pool)

    def interpolate(self, formulas: Formulas, mu: Array) -> Array:
        return self.join(self.steady.interpolate(formulas, mu)[None])

    def relative_residual(self, state: Array, mu: Array, excused: Array | None = None) -> float:
        """The step that the present preconditioner makes of it, over the fields' scales."""
        return self.solver.length(self.solver.precondition(self.residual(state, mu)))

    def load_sizes(self, state: Array, mu: Array) -> Array:
        """The round-off at the instants goes into every harmonic."""
        steady, values = self.steady, self.in_time(state)[:: self.instants // 4]
        signs = steady.unknowns.signs(7)
        sizes = [
            steady.load_sizes(u, mu) + np.abs(steady.jacobian_action(u, mu, signs * u))
            for u in values
        ]
        return self.join(np.tile(np.mean(sizes, axis=0), (2 * self.harmonics + 1, 1)))

    def expect(self, sizes: Array) -> None:
        self.solver.scales = sizes
        self.steady.expect(sizes[: len(sizes) // 2])

    def require_steady(self, state: Array, mu: Array) -> None:
        for u in self.in_time(state):
            self.steady.require_steady(u, mu)

    def with_boundary(self, state: Array, mu: Array) -> Array:
        return self._balanced(lambda u: self.steady.with_boundary(u, mu), state, last=state[-1])

    def centred(self, state: Array) -> Array:
        rows = [self.steady.centred(row) for row in self.coefficients_of(state)]
        return self.join(np.array(rows), state[-1])

    def _balanced(self, apply: Callable[..., Array], *states: Array, last: float = 0.0) -> Array:
        """The harmonics of a function of the values at each instant."""
        values = [apply(*us) for us in zip(*map(self.in_time, states), strict=True)]
        return self._harmonics(np.array(values), last)

    def _harmonics(self, values: Array, last: float = 0.0) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.join(fourier.analysis(self.harmonics, self.instants) @ values, last)

    def _product(self, a: Array, b: Array) -> Array:
        """The derivative of omega X along b, at a."""
        return self.frequency(a) * b + self.frequency(b) * a
