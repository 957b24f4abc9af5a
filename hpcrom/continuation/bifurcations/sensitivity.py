"""How a critical point moves with the fixed parameters p, as a task for a group.

Let phi and psi be the right and left eigenvectors of the critical rate sigma, so that
(J + sigma M) phi = 0. A change dmu of the parameters moves the state by du, with J du = -F_mu dmu.

    A fold stays one where psi . F_mu dmu = 0.

    Any other point stays critical where the real part of dsigma is zero, with
    dsigma = -psi . (F_uu [du, phi] + F_umu [phi, dmu] + sigma M_mu [phi, dmu]) / psi . M phi.

Either condition gives dlam / dp. The vector psi is never computed. Beside the point,
T = (J + s M)^-1 magnifies phi far above all other modes, if s is near sigma. So for any load g the
part of T g along phi is psi . g, times a factor that cancels. Everything here is collective.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.results import Sensitivity, SpecialPoint
from hpcrom.continuation.stepping.curve import BESIDE, Curve
from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_BESIDE_TRANSCRITICAL = 3e-5
"""J is taken this far along the branch from a transcritical point. Any nearer, du is lost in the
error of the state. Only symmetry makes a pitchfork blind to that."""
_UNFOLDS = 1e-2
"""If du times the distance at which J is taken exceeds this, p unfolds the branch point."""
_TANGENTIAL = 1e-9
"""A rate does not cross zero if its slope in lam is below this share of its largest slope."""
_OFF_AXIS = 1e-7
"""A complex shift lies this share of omega off the imaginary axis, so that J + s M is regular."""
_INVERSE_ITERATIONS = 3
"""With a shift so near to the rate, each step gains some five digits."""
_SEED = 5
"""The seed of their random start. Any will do."""


def sensitivity(context: SolverContext, point: SpecialPoint) -> Sensitivity:
    """The slopes of a simple point, which was reached along the branch that goes through it."""
    curve = Curve(context, point.node.fixed, point.node)
    try:
        with curve.solver.meter.counting("stability"):
            return _sensitivity(curve, point)
    except ConvergenceError as error:
        return Sensitivity(failure=str(error))


def _sensitivity(curve: Curve, point: SpecialPoint) -> Sensitivity:
    """As `sensitivity`, but a linear solve that fails raises."""
    system = curve.system
    x, distance = _factorize_beside(curve, point)
    state = x[:-1]
    mu = curve.mu(x[-1])
    # Each row of `axes` is the dmu of a unit change in one scaled parameter, and lam is the first.
    pairs = zip(system.domain.parameters, [point.node.lam, *point.node.fixed], strict=True)
    axes = np.diag([parameter.slope(value) for parameter, value in pairs])
    loads = np.array([system.parameter_derivative(state, mu, axis) for axis in axes])
    moves = -curve.solver.solve(loads)
    if point.kind == "fold":
        # Each du is all but parallel to phi, so their ratios are those of psi . F_mu dmu.
        sizes = np.array([curve.metric.dot(moves[0], move) for move in moves])
        return Sensitivity(slopes=(-sizes[1:] / sizes[0]).tolist())

    by_lam, *by_others = (distance * curve.metric.norm(move) for move in moves)
    if max(by_others) > _UNFOLDS * (1 + by_lam):
        return Sensitivity(failure="a change in another parameter unfolds it")
    omega = 2 * np.pi * (point.frequency or 0)
    dsigma = _rate_slopes(system, state, mu, omega=omega, axes=axes, moves=moves)
    if not abs(dsigma[0].real) > _TANGENTIAL * np.abs(dsigma).max():
        return Sensitivity(failure="its rate does not cross zero")
    slopes = -dsigma[1:].real / dsigma[0].real
    if not omega:
        return Sensitivity(slopes=slopes.tolist())
    frequency_slopes = (dsigma[1:] + dsigma[0] * slopes).imag / omega
    return Sensitivity(slopes=slopes.tolist(), frequency_slopes=frequency_slopes.tolist())


def _factorize_beside(curve: Curve, point: SpecialPoint) -> tuple[Array, float]:
    """Has J factorized at or beside the point. It returns that x, and how far off it is."""
    node = point.node
    if point.between is not None:  # At a Hopf point J is regular, and no state is stored.
        x = np.append(curve.arc(*curve.ends(*point.between)).state_at(node.lam), node.lam)
        curve.factorize(x)
        return x, 0.0
    if point.kind == "transcritical":
        critical = curve.load(node)
        x = critical.x + _BESIDE_TRANSCRITICAL * critical.tangent
        curve.factorize(x)
        return x, _BESIDE_TRANSCRITICAL
    curve.anchor(node)
    return curve.regular_point(node), BESIDE


def _rate_slopes(
    system: NonlinearSystem, state: Array, mu: Array, *, omega: float, axes: Array, moves: Array
) -> np.ndarray:
    """dsigma for the rate i omega, along each row dmu of `axes`. The rows of `moves` are the du."""
    unknowns = system.unknowns

    def jacobian_change(dmu: Array, du: Array, v: Array) -> Array:
        through_state = system.second_derivative(state, mu, du, v)
        return through_state + system.mixed_derivative(state, mu, dmu, v)

    with resolvent_at(system, state, mu, omega) as (inverse, _):
        phi = critical_mode(system, mu, inverse, complex_rate=bool(omega))
        loads = [on_parts(partial(system.mass_action, mu), phi)]
        for dmu, du in zip(axes, moves, strict=True):
            load = on_parts(partial(jacobian_change, dmu, du), phi)
            if omega:
                load += 1j * omega * on_parts(partial(system.mass_derivative, mu, dmu), phi)
            loads.append(load * unknowns.free)
        images = np.array([inverse(load) for load in loads])
    along_phi = allreduce(unknowns.comm, images @ (phi.conj() * unknowns.dynamic_weights))
    return np.asarray(-along_phi[1:] / along_phi[0])


def on_parts(apply: LinearMap, v: np.ndarray) -> np.ndarray:
    """A real linear map of a vector that may be complex."""
    return apply(v.real) + 1j * apply(v.imag) if np.iscomplexobj(v) else apply(v)


def critical_mode(
    system: NonlinearSystem, mu: Array, inverse: LinearMap, *, complex_rate: bool
) -> np.ndarray:
    """phi, of norm 1, by inverse iteration with the `inverse` that `resolvent_at` gives."""
    unknowns = system.unknowns
    phi: np.ndarray = unknowns.signs(_SEED).astype(complex if complex_rate else float)
    for _ in range(_INVERSE_ITERATIONS):
        phi = phi / unknowns.norm(np.abs(phi))
        phi = inverse(on_parts(partial(system.mass_action, mu), phi))
    return np.asarray(phi / unknowns.norm(np.abs(phi)))


@contextmanager
def resolvent_at(
    system: NonlinearSystem, state: Array, mu: Array, omega: float
) -> Iterator[tuple[LinearMap, complex]]:
    """(J + s M)^-1 and s, right beside the rate i omega. For omega = 0, J must be factorized."""
    shift = complex(_OFF_AXIS * omega, omega)
    if omega:
        with system.solver.complex_shift(state, mu, shift) as solve:
            yield solve, shift
    else:
        yield system.solver.solve, shift
