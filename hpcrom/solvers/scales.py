"""How large each field and its round-off are, so that nothing depends on units or offsets.

A field is measured by its variation |u - mean(u)|, and no more finely than its round-off, which is
called its noise. Arrays of sizes, scales and noise have an entry for each field. All is collective.
"""

import numpy as np

from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array

EPSILON = float(np.finfo(float).eps)
RESOLUTION = 1e7
"""No scale is below this multiple of the field's noise, which then passes for convergence."""
ATTAINABLE = 30.0
"""Newton's steps fall below this multiple of the estimated noise, which scatters by some 5."""
_MOVING = 1e4
"""Beside a bifurcation a solve magnifies the noise some 1e3 times; a true motion exceeds that."""
_SEEDS = (7, 9, 11)
"""On a few cells, one set of random signs may be all alike, and so hide a stiffness matrix."""


class Metric:
    """The product sum_f (a_f, b_f) / scale_f^2 over the fields, each in L2 with a lumped mass.

    A field of scale 0 does not count, nor does one that the `Unknowns` do not count.
    """

    def __init__(self, unknowns: Unknowns, scales: Array) -> None:
        self.comm = unknowns.comm
        self.scales = scales * unknowns.counted
        self.weights = unknowns.weights * reciprocal(self.scales)[unknowns.field] ** 2

    @np.errstate(over="ignore", invalid="ignore")  # An iterate may have run away.
    def dot(self, a: Array, b: Array) -> float:
        return float(allreduce(self.comm, (a * self.weights) @ b))

    def norm(self, state: Array) -> float:
        return self.dot(state, state) ** 0.5


def rounding(system: NonlinearSystem, state: Array, loads: Array | float) -> Array:
    """Returns a residual like the round-off in F at this state. J^-1 of it is that in the state.

    Row i is about +-eps (|sum_j +-J_ij u_j| + loads_i), with the factorized J. The sum is a mean
    over a few sets of random signs.
    """
    unknowns = system.unknowns
    sums = [system.solver.multiply(state * unknowns.signs(seed)) for seed in _SEEDS]
    sizes = np.abs(sums).mean(axis=0) + loads
    return np.asarray(EPSILON * sizes * unknowns.generic(8))


def noise_of(
    system: NonlinearSystem, state: Array, mu: Array, *, factorized: Array | None = None
) -> Array:
    """Returns the noise of each field of a solution, by the present factorization.

    For a mere iterate, give the state at which J was `factorized`. The loads are then taken there:
    those of a step that ran away, as in exp(u), would let any error pass for noise.
    """
    loads = system.load_sizes(state if factorized is None else factorized, mu)
    unknowns = system.unknowns
    residual = rounding(system, state, loads)
    # One residual alone may happen to be nearly orthogonal to the slowest mode.
    others = [residual * unknowns.signs(seed) for seed in _SEEDS[1 : system.solver.rough_solves]]
    residuals = np.array([residual, *others])
    responses = system.solver.solve(residuals, tolerance=system.solver.rough)
    squares = [unknowns.norms(response) ** 2 for response in responses]
    return np.asarray(np.sqrt(np.mean(squares, axis=0)) + EPSILON * unknowns.norms(state))


def beyond(noise: Array | float, sizes: Array | float) -> Array:
    """Returns the sizes of the fields, with 0 for those that their noise alone can explain."""
    return np.where(sizes > _MOVING * noise, sizes, 0.0)


def reciprocal(scales: Array) -> Array:
    """Returns 1 / scales, with 0 for any that is not positive."""
    return np.divide(1, scales, out=np.zeros(np.shape(scales)), where=scales > 0)
