"""Time marching to a steady flow by incremental pressure correction, as in the paper. Collective.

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
"""How far, as a share of its norm, a marching state may move before its operator is renewed."""
_RESTLESS_STEPS = 200
"""So many renewals in a row show that the steps do not resolve the motion."""
_TOO_LONG = "the time steps do not settle; lower solver.time_step"


def march(system: FullOrderSystem, guess: Array, mu: Array, settings: Solver) -> Array:
    """Steps until |u_n - u_(n-1)| <= `settings.tolerance` |u_n|."""
    model, norm, velocity = system.model, system.unknowns.norm, system.unknowns.dynamic
    theta = model.theta(mu)
    rate = 1 / (settings.time_step or 1.0)
    state, frozen, restless = system.with_boundary(guess, mu), None, 0
    with ExitStack() as stack:
        coupling = _coupling(model, theta)
        stack.callback(coupling.destroy)
        momentum, projection = solvers = [
            MatrixSolver(model.space.matrix(full=True), settings.petsc, system.solver.meter)
            for _ in range(2)
        ]
        for solver in solvers:
            stack.callback(solver.destroy)
        for factor, part in ((1.0, coupling), (rate, model.inertia(mu))):
            projection.matrix.axpy(factor, part, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        hold(projection.matrix, ~model.free)
        projection.factorize()
        for _ in range(settings.max_time_steps):
            if frozen is None or norm(state - frozen) > _DRIFT * norm(state):
                frozen, restless = state, restless + 1
                if restless > _RESTLESS_STEPS:
                    raise ConvergenceError(_TOO_LONG)
                model.assemble(momentum.matrix, state, mu, rate)
                hold(momentum.matrix, ~velocity)
                momentum.factorize()
            else:
                restless = 0
            increment = -momentum.solve(model.derivative(state, mu) * velocity)
            divergence = multiply(coupling, state + increment) + theta @ model.constant
            increment -= projection.solve(divergence * (model.free & ~velocity))
            state = state + increment
            change, size = (model.l2_norm(part, velocity) for part in (increment, state))
            if not np.isfinite(size):
                raise ConvergenceError(_TOO_LONG)
            if change <= settings.tolerance * size:
                return model.centred(state)
    raise ConvergenceError(f"no steady state after {settings.max_time_steps} time steps")


def _coupling(model: FullModel, theta: Array) -> PETSc.Mat:
    """C: the blocks of the linear terms in which the velocity meets the pressure."""
    coupling = model.space.matrix(full=True)
    velocity, pressure = coupling.createVecs()
    velocity.array[:] = model.space.primal
    pressure.array[:] = ~model.space.primal
    for index, matrix in model.linear:
        for rows, columns in ((velocity, pressure), (pressure, velocity)):
            block = matrix.copy()
            block.diagonalScale(rows, columns)
            coupling.axpy(theta[index], block, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            block.destroy()
    velocity.destroy()
    pressure.destroy()
    return coupling
