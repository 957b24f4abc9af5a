"""How a critical point moves with the fixed parameters p, as a task for a group.

Beside it, T = (J + s M)^-1 magnifies one mode phi far above all others, where -s is its rate. So
for any load g, the part of T g along phi is psi . g, times a factor that cancels below.

At a fold, psi . F_mu dmu = 0. Elsewhere the rate sigma keeps a real part of zero, and

    dsigma = -psi . (B(du, phi) + F_umu [phi, dmu] + sigma M_mu [phi, dmu]) / psi . M phi,

with J du = -F_mu dmu.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.results import Sensitivity, SpecialPoint
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_BESIDE = {"transcritical": 3e-5, "hopf": 0.0}
"""How far along the branch J is taken; otherwise 1e-7. Nearer to a transcritical point, du is lost
in the state's error, and only symmetry makes a pitchfork blind to that."""
_UNFOLDS = 1e-2
"""If du, times that distance, is longer than this, a change in p unfolds the branch point."""


def sensitivity(context: SolverContext, point: SpecialPoint) -> Sensitivity:
    """Of a simple point that was reached along the branch that goes through it."""
    node, system = point.node, context.system
    curve, distance = Curve(context, node.fixed, node), _BESIDE.get(point.kind, 1e-7)
    if point.between is None:
        start = curve.load(node)
        x = start.x + distance * start.tangent
    else:
        x = np.append(curve.arc(*curve.ends(*point.between)).state_at(node.lam), node.lam)
    try:
        with curve.solver.meter.counting("stability"):
            if point.kind in _BESIDE:
                curve.factorize(x)
            else:
                curve.anchor(node)
            state, mu = x[:-1], curve.mu(x[-1])
            scaled = [node.lam, *node.fixed]
            axes = np.diag(
                [p.slope(z) for p, z in zip(system.domain.parameters, scaled, strict=True)]
            )
            moves = -curve.solver.solve(
                np.array([system.parameter_derivative(state, mu, a) for a in axes])
            )
            if point.kind == "fold":
                pushes = np.array([curve.metric.dot(moves[0], move) for move in moves])
                return Sensitivity(slopes=(-pushes[1:] / pushes[0]).tolist())
            along, *across = (distance * curve.metric.norm(move) for move in moves)
            if max(across) > _UNFOLDS * (1 + along):
                return Sensitivity(failure="a change in another parameter unfolds it")
            rates = _rate_slopes(system, state, mu, axes, moves, 2 * np.pi * (point.frequency or 0))
    except ConvergenceError as error:
        return Sensitivity(failure=str(error))
    if not abs(rates[0].real) > 1e-9 * np.abs(rates).max():
        return Sensitivity(failure="its rate does not cross zero")
    slopes = -rates[1:].real / rates[0].real
    if point.frequency is None:
        return Sensitivity(slopes=slopes.tolist())
    turning = (rates[1:] + rates[0] * slopes).imag / (2 * np.pi * point.frequency)
    return Sensitivity(slopes=slopes.tolist(), frequency_slopes=turning.tolist())


def _rate_slopes(
    system: NonlinearSystem, state: Array, mu: Array, axes: Array, moves: Array, omega: float
) -> np.ndarray:
    """dsigma along each of the axes, for the rate i omega. `moves` are their du."""
    unknowns, mass = system.unknowns, partial(system.mass_action, mu)

    def on_parts(apply: LinearMap, v: np.ndarray) -> np.ndarray:
        return apply(v.real) + 1j * apply(v.imag) if omega else apply(v)

    with resolvent_at(system, state, mu, omega) as (inverse, _):
        phi = critical_mode(system, mu, inverse, complex_rate=bool(omega))
        loads = [on_parts(mass, phi)]
        for axis, move in zip(axes, moves, strict=True):

            def change(v: Array, axis: Array = axis, move: Array = move) -> Array:
                through_state = system.second_derivative(state, mu, move, v)
                return through_state + system.mixed_derivative(state, mu, axis, v)

            load = on_parts(change, phi)
            if omega:
                load += 1j * omega * on_parts(partial(system.mass_derivative, mu, axis), phi)
            loads.append(load * unknowns.free)
        images = np.array([inverse(load) for load in loads])
    parts = allreduce(unknowns.comm, images @ (phi.conj() * unknowns.dynamic_weights))
    return np.asarray(-parts[1:] / parts[0])


def critical_mode(
    system: NonlinearSystem, mu: Array, inverse: LinearMap, *, complex_rate: bool
) -> np.ndarray:
    """phi, of norm 1, by inverse iteration."""
    unknowns, mass = system.unknowns, partial(system.mass_action, mu)
    phi: np.ndarray = unknowns.signs(5) * (1 + 0j if complex_rate else 1)
    for _ in range(3):
        phi = phi / unknowns.norm(np.abs(phi))
        phi = inverse(mass(phi.real) + 1j * mass(phi.imag) if complex_rate else mass(phi))
    return np.asarray(phi / unknowns.norm(np.abs(phi)))


@contextmanager
def resolvent_at(
    system: NonlinearSystem, state: Array, mu: Array, omega: float
) -> Iterator[tuple[LinearMap, complex]]:
    """(J + s M)^-1 and s, right beside the rate i omega. For omega = 0, J must be factorized."""
    shift = complex(1e-7 * omega, omega)
    if omega:
        with system.solver.complex_shift(state, mu, shift) as solve:
            yield solve, shift
    else:
        yield system.solver.solve, shift
