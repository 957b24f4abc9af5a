"""Small systems du/dt = f(u, *mu) behind the seams, and a plan that runs on them in memory."""

import json
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from hpcrom.continuation.branches import Listener
from hpcrom.continuation.compute import compute_diagram
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.tracer import SteadyTracer
from hpcrom.errors import ConvergenceError
from hpcrom.formats.records import Results
from hpcrom.orbits.periodic import OrbitSystems
from hpcrom.orbits.tracing import OrbitBranches
from hpcrom.parallel.plan import Plan
from hpcrom.solvers.linear.interface import LinearSolver, Meter, SingularError
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.continuation import ContinuationOptions
from hpcrom.study.domain import Domain, Parameter
from hpcrom.study.schema import Branches, Sampling, Stability

TINY, SMALL = 1e-30, 1e-5


class DenseSolver(LinearSolver):
    """Without `signs` it is like a Krylov method, which knows no determinant."""

    def __init__(self, system, signs, meter=None):
        self.system, self.signs, self.meter, self.label = system, signs, meter or Meter(), None

    def factorize(self, state, mu, shift=0.0):
        self.meter.count_factorization()
        self.matrix, self.label = self._shifted(state, mu, shift), None

    def solve(self, right, *, transpose=False, tolerance=0.0):
        self.meter.checkpoint()
        try:
            solution = np.linalg.solve(self.matrix.T if transpose else self.matrix, right.T).T
        except np.linalg.LinAlgError:
            raise SingularError() from None
        if not np.isfinite(solution).all():
            raise ConvergenceError("a linear solve failed")
        return solution

    @property
    def sign(self):
        return int(np.sign(np.linalg.det(self.matrix))) if self.signs else 0

    def multiply(self, v, *, magnitudes=False):
        return (np.abs(self.matrix) if magnitudes else self.matrix) @ v

    @contextmanager
    def complex_shift(self, state, mu, shift):
        self.factorize(state, mu, shift)
        matrix = self.matrix
        yield (
            lambda right, adjoint=False: (
                np.linalg.solve(matrix.conj().T if adjoint else matrix, right.T).T
            )
        )

    def _shifted(self, state, mu, shift):
        unit = np.eye(len(state))
        return np.array([self.system.jacobian_action(state, mu, v) for v in unit]).T + shift * unit


class Ode(NonlinearSystem):
    """F = -f. First derivatives are complex steps, and second ones their central differences."""

    def __init__(self, f, size=1, *, signs=True, **ranges):
        self.f, self.coefficients, self.solver = f, [], DenseSolver(self, signs)
        self.domain = Domain(tuple(Parameter(name, *span) for name, span in ranges.items()))
        every, numbers = np.ones(size, bool), np.arange(size)
        self.unknowns = Unknowns(
            MPI.COMM_SELF,
            positions=numbers,
            field=numbers,
            component=0 * numbers,
            weights=np.ones(size),
            free=every,
            dynamic=every,
            counted=every,
        )

    def residual(self, state, mu):
        return -np.array(self.f(*state, *mu)).reshape(-1)

    def jacobian_action(self, state, mu, v):
        size = np.abs(v).max() or 1.0
        return self.residual(state + 1j * TINY * v / size, mu).imag / TINY * size

    def parameter_derivative(self, state, mu, dmu):
        return self.residual(state, mu + 1j * TINY * dmu).imag / TINY

    def second_derivative(self, state, mu, v, w):
        h = SMALL / (np.abs(w).max() or 1.0)
        ahead, behind = (self.jacobian_action(state + s * w, mu, v) for s in (h, -h))
        return (ahead - behind) / (2 * h)

    def third_derivative(self, state, mu, a, b, c):
        h = 100 * SMALL / (np.abs(c).max() or 1.0)
        ahead, behind = (self.second_derivative(state + s * c, mu, a, b) for s in (h, -h))
        return (ahead - behind) / (2 * h)

    def mixed_derivative(self, state, mu, dmu, v):
        ahead, behind = (self.jacobian_action(state, mu + s * dmu, v) for s in (SMALL, -SMALL))
        return (ahead - behind) / (2 * SMALL)

    def mass_action(self, mu, v):
        return v

    def another_solver(self):
        return DenseSolver(self, self.solver.signs, self.solver.meter)

    def outputs(self, state, mu, rate=None):
        return {"u": float(state[0])}

    def interpolate(self, formulas, mu):
        return np.array(formulas.get("u", self.rest(mu)), float)

    def relative_residual(self, state, mu, excused=None):
        size = (
            np.abs(self.jacobian_action(state, mu, state)).max() + self.load_sizes(state, mu).max()
        )
        return np.abs(self.residual(state, mu)).max() / (size or 1.0)


class Memory:
    """Stands where the scheduler and the store do."""

    def __init__(self, system, tolerance=1e-6, max_harmonics=40, **options):
        self.known, self.arrays = Results(), {}
        orbits = OrbitSystems(system, self.load, tolerance, max_harmonics)
        self.context = SolverContext(
            system, self.load, options=ContinuationOptions(**options), orbits=orbits
        )

    def load(self, key, *names):
        return [self.arrays[key][name].copy() for name in names]

    def run(self, program):
        plan = Plan(self.known)
        result = plan.spawn(program(plan))
        while plan.advance() or plan.ready:
            for done in min(plan.ready.values(), key=lambda task: task.priority).work():
                record = done.to_record()
                stored = done.table or np.asarray
                self.arrays[record.key] = {n: stored(v) for n, v in record.arrays.items()}
                plan.learn(record.key, json.loads(json.dumps(record.facts)))
        assert result.done
        return result.value

    def diagram(self, slices=None, search="wide", **branches):
        settings = Branches.model_validate(branches), Stability(search=search)

        def program(plan):
            tracer = SteadyTracer(plan, self.context, *settings, "skeleton/test", Listener())
            orbits = OrbitBranches(tracer) if tracer.settings.orbits else None
            return compute_diagram(tracer, Sampling(lines=slices), orbits)

        return self.run(program)

    def states(self, segment):
        """Of its nodes: (nodes, unknowns), and (nodes,) of the continuation parameter."""
        lead = self.context.system.domain.parameters[0]
        states = [self.load(node.key, node.role)[0] for node in segment.nodes]
        return np.array(states), np.array([lead.from_scaled(node.lam) for node in segment.nodes])
