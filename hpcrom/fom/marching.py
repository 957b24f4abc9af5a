"""Ways to a steady state through time: pseudo-transient steps, and pressure correction."""

from contextlib import suppress

from mpi4py import MPI  # noqa: F401  (PETSc and DOLFINx need it loaded first)

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import ConvergenceError
from hpcrom.fom.linear import Factorization
from hpcrom.fom.model import FullModel, hold
from hpcrom.fom.navier_stokes import COUPLING
from hpcrom.fom.newton import round_off, solve
from hpcrom.fom.scales import RESOLUTION, reciprocal
from hpcrom.fom.terms import multiply
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

MAX_PSEUDO_STEPS = 60
_UNIFORM = 1e-11
"""A field that varies by less than this share of its norm does so by round-off."""
_DRIFT = 0.1
"""How far, as a share of its norm, a marching state may move before its operator is renewed."""
_RESTLESS_STEPS = 200
"""So many renewals in a row show that the steps do not resolve the motion."""
_TOO_LONG = "the time steps do not settle; lower solver.time_step"


def turnover_rate(model: FullModel, motion: Array, theta: Array) -> float:
    """Collective. |u . grad u| / |u|, or its like, in the field where that is least but not 0.

    It is the rate at which the nonlinear terms act on a `motion`. A stiff field only follows.
    """
    push = 0.5 * model.curvature(theta, motion, motion) * model.space.primal
    rates = model.norms(push / model.norms.weights) * reciprocal(model.norms(motion))
    return float(rates[rates > 0].min()) if rates.any() else 0.0


def relax(
    lu: Factorization, guess: Array, theta: Array, tolerance: float, sizes: Array | None = None
) -> Array:
    """Collective. Implicit Euler steps that grow as the state settles, then Newton's method.

    `sizes` are those by which the fields may have to move, if that is known.
    """
    model, norms = lu.model, lu.model.norms
    state = model.with_boundary(guess, theta)
    offset = norms.offset(norms.bounds(state))
    motion: Array = state - offset
    motion *= (norms(motion) > _UNIFORM * norms(state))[norms.field]
    shift, floor = 0.5 * turnover_rate(model, motion, theta), 1e-3
    if sizes is None and shift:
        sizes = norms(motion)
    else:
        if sizes is None:
            # A uniform guess has no size of its own: take the distance that it has to go.
            with suppress(ConvergenceError):
                lu.at(state, theta)
                motion = lu.solve(model.residual(state, theta))
            sizes = norms(motion)
        speeds = norms(
            model.residual(state, theta) * (model.free & model.space.primal) / norms.weights
        )
        shift, floor = 3 * float((speeds * reciprocal(sizes)).max()), 1.0
    least, speed = 0.01 * shift, np.inf
    for _ in range(MAX_PSEUDO_STEPS):
        if shift <= least:
            break
        lu.at(state, theta, shift)
        step = -lu.solve(model.residual(state, theta))
        scales = np.maximum(norms(state - offset), floor * sizes)
        if not np.isfinite(speed):
            # The fields that the guess leaves out get their size from the first step.
            noise = round_off(lu, state + step, theta)
            sizes = np.maximum(np.where(sizes, sizes, 3 * norms(step)), RESOLUTION * noise)
            scales = sizes
        change = float((norms(step) * reciprocal(scales))[norms.counted].max())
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
    return solve(lu, state, theta, tolerance, 1e-3 * sizes)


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
