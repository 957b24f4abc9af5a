"""Ways to a steady state through time: pseudo-transient steps, and pressure correction."""

from mpi4py import MPI  # noqa: F401  (PETSc and DOLFINx need it loaded first)

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import ConvergenceError
from hpcrom.fom.linear import Factorization
from hpcrom.fom.model import FullModel, hold
from hpcrom.fom.navier_stokes import COUPLING
from hpcrom.fom.newton import solve
from hpcrom.fom.terms import multiply
from hpcrom.parallel.groups import total
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

MAX_PSEUDO_STEPS = 60
_DRIFT = 0.1
"""How far, as a share of its norm, a marching state may move before its operator is renewed."""
_RESTLESS_STEPS = 200
"""So many renewals in a row show that the steps do not resolve the motion."""
_TOO_LONG = "the time steps do not settle; lower solver.time_step"


def turnover_rate(model: FullModel, state: Array, theta: Array) -> float:
    """Collective. |u . grad u| / |u|, or its like: the rate at which the nonlinear terms act."""
    inside = model.weights > 0
    push = 0.5 * model.curvature(theta, state, state)[inside]
    size = model.norm(state)
    rate = np.sqrt(total(model.comm, push @ (push / model.weights[inside])))
    return float(rate / size) if size else 0.0


def relax(lu: Factorization, guess: Array, theta: Array, tolerance: float) -> Array:
    """Collective. Implicit Euler steps that grow as the state settles, then Newton's method."""
    model = lu.model
    state = model.with_boundary(guess, theta)
    scale, shift = model.norm(state), 0.5 * turnover_rate(model, state, theta)
    least, speed = 0.01 * shift, np.inf
    for _ in range(MAX_PSEUDO_STEPS):
        if shift <= least:
            break
        lu.at(state, theta, shift)
        step = -lu.solve(model.residual(state, theta))
        change = model.norm(step) / max(model.norm(state), 1e-3 * scale)
        if change > 0.6 and np.isfinite(speed):
            shift *= 3
            continue
        state = state + step
        if change < 1e-4:
            break
        speed, before = change * shift, speed
        # Steps grow while the state slows down, but none should move it by over a third.
        growth = min(0.3 / change, 2.5, max(1.5 * before / speed, 0.7))
        shift /= max(growth, 0.5) if np.isfinite(before) else 1.0
    return solve(lu, state, theta, tolerance, 1e-3 * scale)


def march(lu: Factorization, guess: Array, theta: Array, settings: Solver) -> Array:
    """Collective. Incremental pressure correction, until |u_n - u_(n-1)| / |u_n| < tolerance.

    Each step is a linearly implicit momentum solve with the old pressure, then a projection onto
    the discretely divergence-free fields, whose multiplier corrects the pressure.
    """
    model, primal = lu.model, lu.model.space.primal
    rate = 1 / (settings.time_step or 1.0)
    projection = _projection(lu, rate, settings)
    state = model.with_boundary(guess, theta)
    frozen, restless = None, 0
    try:
        for _ in range(settings.max_time_steps):
            if frozen is None or model.norm(state - frozen) > _DRIFT * model.norm(state):
                frozen, restless = state, restless + 1
                if restless > _RESTLESS_STEPS:
                    raise ConvergenceError(_TOO_LONG)
                model.assemble(lu.matrix, state, theta, rate)
                hold(lu.matrix, ~primal)
                lu.factorize()
            else:
                restless = 0
            increment = -lu.solve(model.residual(state, theta) * primal)
            divergence = multiply(model.linear[COUPLING][1], state + increment)
            divergence += theta @ model.constant
            increment -= projection.solve(divergence * (model.free & ~primal))
            state = state + increment
            change, size = (model.l2_norm(part, primal) for part in (increment, state))
            if not np.isfinite(size):
                raise ConvergenceError(_TOO_LONG)
            if change <= settings.tolerance * size:
                return model.centred(state)
    finally:
        lu.counts.update(projection.counts)
        projection.destroy()
    raise ConvergenceError(f"no steady state after {settings.max_time_steps} time steps")


def _projection(lu: Factorization, rate: float, settings: Solver) -> Factorization:
    model = lu.model
    projection = Factorization(model, settings.petsc)
    projection.check, projection.purpose = lu.check, lu.purpose
    matrix, subset = projection.matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
    matrix.zeroEntries()
    matrix.axpy(1.0, model.linear[COUPLING][1], subset)
    matrix.axpy(rate, model.inertia, subset)
    hold(matrix, ~model.free)
    projection.factorize()
    return projection
