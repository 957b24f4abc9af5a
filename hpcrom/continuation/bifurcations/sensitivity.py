"""Computes how a bifurcation point moves when the other parameters change.

The equations are M du/dt + F(u; mu) = 0, with J = dF/du. Scaled to [0, 1], the parameters mu are
the continuation parameter lam and the *fixed* parameters p. A mode grows as exp(sigma t), and the
*critical rate* is the sigma whose real part is zero at the bifurcation. A parameter *unfolds* a
branch point if a change in it separates the two branches, as by breaking a symmetry.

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
    """The slopes dlam / dp of a simple bifurcation, one for each fixed parameter.

    At a Hopf point the result also has the slopes of log(frequency) along the critical surface. It
    has only a `failure` if a parameter unfolds the point, if the rate does not cross zero as lam
    changes, or if a linear solve fails. The point must not be a pitchfork that was reached along
    one of its arms.
    """
    curve = Curve(context, point.node.fixed, point.node)
    try:
        with curve.solver.meter.counting("stability"):
            return _sensitivity(curve, point)
    except ConvergenceError as error:
        return Sensitivity(failure=str(error))


def _sensitivity(curve: Curve, point: SpecialPoint) -> Sensitivity:
    """Computes the result of `sensitivity`. A linear solve that fails raises a ConvergenceError.

    At a fold, dlam / dp = -(psi . F_p) / (psi . F_lam). At any other point, it is
    -Re(dsigma / dp) / Re(dsigma / dlam).
    """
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
    """Factorizes J at or beside the point, and returns that x = (u, lam) and its distance.

    A Hopf point is interpolated between the two nodes that bracket it, and the distance is 0. A
    transcritical point has J taken _BESIDE_TRANSCRITICAL further along the tangent. A fold or a
    pitchfork uses the factorization that belongs to its stored node, about BESIDE away.
    """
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
    """The module's dsigma for the rate i omega, as one number for each row dmu of `axes`.

    The rows of `moves` are the matching du. For a real rate, omega is 0 and J must be factorized.
    """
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
    """Yields the map (J + s M)^-1 and the shift s = (_OFF_AXIS + i) omega, beside the rate i omega.

    For omega = 0 the map is the solve with the present factorization, which must be that of J.
    """
    shift = complex(_OFF_AXIS * omega, omega)
    if omega:
        with system.solver.complex_shift(state, mu, shift) as solve:
            yield solve, shift
    else:
        yield system.solver.solve, shift
