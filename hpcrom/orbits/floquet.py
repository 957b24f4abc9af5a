"""The Floquet exponents of an orbit, as a task. Everything here is collective.

A small disturbance follows M dv/dt + J(t) v = 0. The monodromy takes it once round the period T,
and each of its eigenvalues, the multipliers, is exp(exponent T). The multiplier 1 of a shift in
time is deflated. A small system forms the whole monodromy, and any other only applies it.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node
from hpcrom.continuation.results import Spectrum
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.errors import ConvergenceError
from hpcrom.orbits.dense_monodromy import dense_exponents
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.orbits.krylov_monodromy import (
    UnresolvedError,
    balancing_of_step,
    krylov_exponents,
    steps_for_orbit,
)
from hpcrom.orbits.periodic import periodic_kind
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.eigen.growth_rates import Eigenmodes
from hpcrom.study.domain import Array

_ACCURACY = 100.0
_ROUGHEST = 1e-3
"""Multipliers are found to the first times the orbit's tolerance, and at least to the second."""
_LISTED = 30.0
_ROUGHEST_LISTED = 0.03
"""The summary lists one whose relative error is below the first times that, and the second."""
_MOST_STEPS = 8192
"""The most time steps in a period."""
_BREAK_EVEN = 48
"""With so many unknowns, the whole monodromy costs as much as Arnoldi's method on the orbit's own
time steps. The first grows as their cube, and the second as the number of steps."""
_LONGER_DENSE_STEPS = 8
"""The first steps of the whole monodromy are so many times as long, being more accurate."""


def floquet_at(context: SolverContext, node: Node) -> Spectrum:
    """A task: the Floquet exponents of the orbit at a node, stored as its growth rates."""
    kind = periodic_kind(context)
    curve = Curve(context, node.fixed, node)
    x = curve.regular_point(node)
    accuracy = min(_ACCURACY * kind.systems.tolerance, _ROUGHEST)
    try:
        with curve.solver.meter.counting("stability"):
            found = floquet_exponents(kind.system, x[:-1], curve.mu(x[-1]), accuracy)
    except ConvergenceError as error:
        return Spectrum(failure=str(error))
    period = kind.system.period(x[:-1])
    errors = period * np.array([mode.error for mode in found.modes])
    log_moduli = period * np.array([mode.rate.real for mode in found.modes])
    # These errors are relative, so a small multiplier may have a larger one.
    allowed = _LISTED * accuracy * np.exp(-0.5 * log_moduli.clip(max=0))
    exact = errors < np.minimum(allowed, _ROUGHEST_LISTED)
    # A list with a gap would pass a later exponent for the next one.
    return replace(Spectrum.of(found), exact=np.logical_and.accumulate(exact).tolist())


def floquet_exponents(system: OrbitSystem, state: Array, mu: Array, accuracy: float) -> Eigenmodes:
    """The leading exponents of an orbit, with their multipliers to about this `accuracy`.

    That of a negative multiplier has the imaginary part -omega / 2, as it is no pair. The time
    steps are halved for as long as a mode that matters is too fast for them.
    """
    unknowns = system.steady.unknowns
    size = allreduce(unknowns.comm, np.count_nonzero(unknowns.free))
    is_ode = not allreduce(unknowns.comm, np.count_nonzero(unknowns.free & ~unknowns.dynamic))
    own_steps = steps_for_orbit(system, state, accuracy)
    steps = own_steps
    while steps <= _MOST_STEPS:
        if is_ode and (size / _BREAK_EVEN) ** 3 <= steps / own_steps:
            return dense_exponents(
                system,
                state,
                mu,
                balancing=balancing_of_step(system, state, mu, own_steps),
                steps=own_steps // _LONGER_DENSE_STEPS,
                accuracy=accuracy,
            )
        with suppress(UnresolvedError):
            return krylov_exponents(system, state, mu, steps=steps, accuracy=accuracy)
        steps *= 2
    raise ConvergenceError("no time step is short enough for the orbit's disturbances")
