"""Time marching to a steady flow by incremental pressure correction. All is collective.

With the time step dt, the coupling C = [[0, G], [G^T, 0]] and the velocity block A of J, a step is

    (A + M / dt) du = -F_u(u, p)               the momentum equation, with the old pressure
    (C + M / dt) [dv, dp] = -[0, F_p(u + du)]    the projection onto fields free of divergence

and then u <- u + du + dv, p <- p + dp.
"""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import ConvergenceError
from hpcrom.fom.forms.terms import hold, multiply
from hpcrom.fom.model import FullModel
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.linear.matrix import MatrixSolver
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

_DRIFT = 0.1
"""How far, as a share of its norm, the state may move before the momentum matrix is renewed."""
_MOST_RENEWALS = 200
"""So many renewals in a row show that the steps do not resolve the motion."""
_TOO_LONG = "the time steps do not settle; lower solver.time_step"
_SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


def march(system: FullOrderSystem, guess: Array, mu: Array, settings: Solver) -> Array:
    """Takes time steps from the guess until |u_n - u_(n-1)| <= `settings.tolerance` |u_n|.

    It returns that state, and raises a ConvergenceError if the flow does not settle.
    """
    model = system.model
    norm = system.unknowns.norm
    velocity = system.unknowns.dynamic
    theta = model.theta(mu)
    rate = 1 / (settings.time_step or 1.0)
    with ExitStack() as stack:

        def new_solver() -> MatrixSolver:
            solver = MatrixSolver(
                model.space.matrix(full=True), settings.petsc, system.solver.meter
            )
            stack.callback(solver.destroy)
            return solver

        coupling = _coupling(model, theta)
        stack.callback(coupling.destroy)
        momentum = new_solver()
        projection = new_solver()
        projection.matrix.axpy(1.0, coupling, _SUBSET)
        projection.matrix.axpy(rate, model.inertia(mu), _SUBSET)
        hold(projection.matrix, ~model.free)
        projection.factorize()

        state = system.with_boundary(guess, mu)
        linearized_at = None
        renewals_in_a_row = 0
        for _ in range(settings.max_time_steps):
            if linearized_at is None or norm(state - linearized_at) > _DRIFT * norm(state):
                renewals_in_a_row += 1
                if renewals_in_a_row > _MOST_RENEWALS:
                    raise ConvergenceError(_TOO_LONG)
                linearized_at = state
                model.assemble(momentum.matrix, state, mu, rate)
                hold(momentum.matrix, ~velocity)
                momentum.factorize()
            else:
                renewals_in_a_row = 0
            increment = -momentum.solve(model.derivative(state, mu) * velocity)
            divergence = multiply(coupling, state + increment) + theta @ model.constant
            increment -= projection.solve(divergence * (model.free & ~velocity))
            state = state + increment
            size = model.l2_norm(state, velocity)
            if not np.isfinite(size):
                raise ConvergenceError(_TOO_LONG)
            if model.l2_norm(increment, velocity) <= settings.tolerance * size:
                return model.centred(state)
    raise ConvergenceError(f"no steady state after {settings.max_time_steps} time steps")


def _coupling(model: FullModel, theta: Array) -> PETSc.Mat:
    """A new matrix C: the blocks of the linear terms between the velocity and the pressure."""
    coupling = model.space.matrix(full=True)
    velocity, pressure = coupling.createVecs()
    velocity.array[:] = model.space.primal
    pressure.array[:] = ~model.space.primal
    for index, matrix in model.linear:
        for rows, columns in ((velocity, pressure), (pressure, velocity)):
            block = matrix.copy()
            block.diagonalScale(rows, columns)
            coupling.axpy(theta[index], block, _SUBSET)
            block.destroy()
    velocity.destroy()
    pressure.destroy()
    return coupling
