"""Branch switching at a simple branch point, by Lyapunov-Schmidt reduction. All is collective.

Let phi and psi be the right and left null vectors of J, with psi . M phi = 1, B the second
derivative of F, and s the distance along the known branch. Then u = u(s) + a phi + a^2 w is a
solution where a solves the bifurcation equation

    a (linear s + quadratic a + cubic a^2) = 0.

Here linear = psi . (dJ/ds) phi, quadratic = psi . B(phi, phi) / 2, cubic = psi . (B(phi, w) +
C(phi, phi, phi) / 6) with the third derivative C, and J w = -B(phi, phi) / 2 apart from its
part along the null space. If `quadratic` vanishes, the point is a pitchfork, whose arms leave along
phi. Otherwise it is transcritical, and the other branch leaves along
phi - (quadratic / linear) dx/ds.
"""

from functools import partial

import numpy as np

from hpcrom.continuation.results import SpecialPoint
from hpcrom.continuation.stepping.curve import Curve, Point
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.scales import Metric, reciprocal
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_SYMMETRIC = 1e-3
"""In a pitchfork, the quadratic term is below this share of the others. A mesh that is symmetric
only to the digits of its file leaves less; a transcritical point has a share near 1."""
_SPAN = 0.2
"""The new branch's fields are measured by the size that they reach at this s, a typical step."""


class NormalForm:
    """The bifurcation equation along the slowest mode, at a state where J is factorized.

    Attributes:
        phi: of norm 1, from `mode` by inverse iteration.
        decay: J phi = decay M phi. Away from the bifurcation it takes the place of linear s.
    """

    def __init__(
        self, system: NonlinearSystem, state: Array, mu: Array, mode: Array, iterations: int
    ) -> None:
        unknowns, solver, mass = system.unknowns, system.solver, partial(system.mass_action, mu)
        phi, psi = mode, unknowns.random(4)
        for _ in range(iterations):
            phi = solver.solve(mass(phi / unknowns.norm(phi)))
            psi = solver.solve(psi * unknowns.dynamic_weights, transpose=True) * unknowns.free
            psi /= unknowns.norm(psi)
        self.phi = phi = phi / unknowns.norm(phi)
        self._comm, self._psi, self._mass_phi = unknowns.comm, psi, mass(phi)
        half_b = 0.5 * system.second_derivative(state, mu, phi, phi)
        self.decay, self.quadratic = self.psi_dot(solver.multiply(phi)), self.psi_dot(half_b)
        self.w = -solver.solve(half_b - self.quadratic * self._mass_phi)
        self.w -= self.psi_dot(mass(self.w)) * phi
        third = system.third_derivative(state, mu, phi, phi, phi) / 6
        self.cubic = self.psi_dot(system.second_derivative(state, mu, phi, self.w) + third)

    def psi_dot(self, load: Array) -> float:
        products = np.array([self._psi @ load, self._psi @ self._mass_phi])
        return float(np.divide(*allreduce(self._comm, products)))


def branch_point(curve: Curve, point: Point, mode: Array) -> SpecialPoint:
    """Classifies it, and finds the tangent of the other branch.

    J is factorized right beside the point, and `mode` is close to its null vector.
    """
    system, mu = curve.system, curve.mu(point.lam)
    form = NormalForm(system, point.state, mu, mode, 2)
    phi = form.phi
    change = system.second_derivative(point.state, mu, phi, point.tangent[:-1])
    by_lam = system.mixed_derivative(point.state, mu, curve.dmu(point.lam), phi)
    linear = form.psi_dot(change + point.tangent[-1] * by_lam)
    return fork_along(curve, point, phi, form.w, (linear, form.quadratic, form.cubic))


def fork_along(
    curve: Curve,
    point: Point,
    phi: Array,
    w: Array,
    equation: tuple[float, float, float],
    sign: float | None = None,
) -> SpecialPoint:
    """The branch of this bifurcation equation. Its tangent has a `sign` along phi, if given."""
    norms, (linear, quadratic, cubic) = curve.unknowns.norms, equation
    # The positive root of |quadratic| a + |cubic| a^2 = |linear| s. A linear problem has no size.
    push = _SPAN * abs(linear)
    hold = abs(quadratic) + np.sqrt(quadratic**2 + 4 * abs(cubic) * push)
    amplitude = 2 * push / hold if hold else 1 / (curve.metric.norm(phi) or 1.0)
    pitchfork = abs(quadratic) * amplitude < _SYMMETRIC * push
    reached = np.maximum(amplitude * norms(phi), amplitude**2 * norms(w))
    variations = np.maximum(curve.variations, reached)
    metric = Metric(curve.unknowns, np.maximum(curve.metric.scales, variations))
    tangent = np.append(phi, 0.0) - (0.0 if pitchfork else quadratic / linear) * point.tangent
    tangent *= (sign or _orientation(curve, metric, phi)) / np.hypot(
        metric.norm(tangent[:-1]), tangent[-1]
    )
    fork = Point(point.x, tangent, 0, variations=variations)
    changes = _changes(curve, metric, fork)
    return SpecialPoint(
        "pitchfork" if pitchfork else "transcritical",
        curve.node("critical", point),
        curve.node("fork", fork),
        {name: int(np.sign(change)) for name, change in changes.items()},
        changes=changes,
    )


def _orientation(curve: Curve, metric: Metric, phi: Array) -> float:
    """A sign for phi that is the same in any units and on any partition."""
    unknowns = curve.unknowns
    shares = unknowns.norms(phi) * reciprocal(metric.scales)
    first = np.argmax(shares > 0.1 * shares.max())
    products = unknowns.sums(phi * unknowns.signs(4) * unknowns.weights**0.5)
    return float(np.copysign(1, products[first]))


def _changes(curve: Curve, metric: Metric, fork: Point) -> dict[str, float]:
    """For each output, how it changes along the fork, or 0 if it does not move."""
    norms, field, step = curve.unknowns.norms, curve.unknowns.field, 1e-3 * fork.tangent
    # An output counts as moved by its share of what a uniform shift of this size does to it.
    typical = np.maximum(norms(step[:-1]), 1e-3 * metric.scales) / norms(np.ones(len(field)))
    ahead, behind, level, shifted = (
        curve.system.outputs(x[:-1], curve.mu(x[-1]))
        for x in (fork.x + step, fork.x - step, fork.x, fork.x + np.append(typical[field], 0.0))
    )
    changes, length = {}, curve.unknowns.norm(step[:-1]) or 1.0
    for name, value in level.items():
        change = ahead[name] - behind[name]
        noise = 1e-5 * abs(shifted[name] - value) + 1e-13 * abs(value)
        changes[name] = change / length if abs(change) > noise else 0.0
    return changes
