"""The branch that leaves a simple branch point, by Lyapunov-Schmidt reduction. Collective.

Let phi and psi be the right and left null vectors of J, B the second derivative of F, and t the
distance along the known branch. Then u = u(t) + a phi + a^2 w is a solution where

    a (driven t + bent a + cubic a^2) = 0,

with driven = psi . (dJ/dt) phi, bent = psi . B(phi, phi) / 2 and cubic = psi . B(phi, w), and
J w = -B(phi, phi) / 2 apart from its part along the null space.
"""

from __future__ import annotations

import numpy as np

from hpcrom.branches.curve import Curve, Point
from hpcrom.fom.scales import Metric, reciprocal
from hpcrom.fom.terms import multiply
from hpcrom.parallel.groups import total
from hpcrom.parallel.records import Facts
from hpcrom.study.domain import Array

_SYMMETRIC = 1e-3
"""In a pitchfork, the term with `bent` is below this share of the others."""
_SPAN = 0.2
"""The new branch's fields are measured by the size that they reach at this t."""


class NormalForm:
    """Along the slowest mode, at a state where the Jacobian is factorized.

    Attributes:
        mode, second: phi, of norm 1, and w.
        decay: J phi = decay M phi. It takes the place of driven t.
    """

    def __init__(self, curve: Curve, theta: Array, mode: Array, iterations: int) -> None:
        """Inverse iteration improves the `mode`."""
        model, lu = curve.model, curve.lu
        left = model.noise(4)
        for _ in range(iterations):
            mode = lu.solve(multiply(model.inertia, mode / model.norm(mode)))
            left = lu.solve(left * model.weights, transpose=True) * model.free
            left /= model.norm(left)
        self.mode = mode = mode / model.norm(mode)
        self._comm, self._left, self._mass = model.comm, left, multiply(model.inertia, mode)
        bend = 0.5 * model.curvature(theta, mode, mode)
        self.decay, self.bent = self.part(multiply(lu.matrix, mode)), self.part(bend)
        self.second = -lu.solve(bend - self.bent * self._mass)
        self.second -= self.part(multiply(model.inertia, self.second)) * mode
        self.cubic = self.part(model.curvature(theta, mode, self.second))

    def part(self, load: Array) -> float:
        """psi . load, with psi . M phi = 1."""
        products = np.array([self._left @ load, self._left @ self._mass])
        return float(np.divide(*total(self._comm, products)))


def fork_at(curve: Curve, point: Point, mode: Array) -> tuple[Facts, Point]:
    """The facts of the branch point, and the point with the tangent of the other branch.

    The Jacobian is factorized right beside it, and `mode` is close to its null vector.
    """
    model, theta = curve.model, curve.theta(point.unit)
    form = NormalForm(curve, theta, mode, 2)
    mode, second, bent, cubic = form.mode, form.second, form.bent, form.cubic
    drive = model.curvature(theta, mode, point.tangent[:-1])
    drive += point.tangent[-1] * model.action(point.state, curve.theta_slope(point.unit), mode)
    driven = form.part(drive)
    # The positive root of |bent| a + |cubic| a^2 = |driven| t. A linear problem has no size.
    push = _SPAN * abs(driven)
    hold = abs(bent) + np.sqrt(bent**2 + 4 * abs(cubic) * push)
    amplitude = 2 * push / hold if hold else 1 / (curve.metric.norm(mode) or 1.0)
    pitchfork = abs(bent) * amplitude < _SYMMETRIC * push
    reached = np.maximum(amplitude * model.norms(mode), amplitude**2 * model.norms(second))
    variations = np.maximum(curve.variations, reached)
    metric = Metric(model.norms, np.maximum(curve.metric.scales, variations))
    tangent = np.append(mode, 0.0) - (0.0 if pitchfork else bent / driven) * point.tangent
    tangent *= _orientation(curve, metric, mode) / np.hypot(metric.norm(tangent[:-1]), tangent[-1])
    fork = Point(point.x, tangent, 0, variations=variations)
    kind = "pitchfork" if pitchfork else "transcritical"
    return {"kind": kind, "sides": _sides(curve, metric, fork)}, fork


def _orientation(curve: Curve, metric: Metric, mode: Array) -> float:
    """A sign for the mode that is the same in any units and on any partition."""
    norms = curve.model.norms
    shares = norms(mode) * reciprocal(metric.scales)
    first = np.argmax(shares > 0.1 * shares.max())
    return float(
        np.copysign(1, norms.sums(mode * curve.model.signs(4) * norms.weights**0.5)[first])
    )


def _sides(curve: Curve, metric: Metric, fork: Point) -> dict[str, int]:
    """For each output, the direction along the fork in which it rises, or 0 if it does not move."""
    norms, step = curve.model.norms, 1e-3 * fork.tangent
    # An output counts as moved by its share of what a uniform shift of this size does to it.
    typical = np.maximum(norms(step[:-1]), 1e-3 * metric.scales) / norms(np.ones(len(norms.field)))
    shift = np.append(typical[norms.field], 0.0)
    ahead, behind, level, shifted = (
        curve.bench.problem.measure(x[:-1], curve.point(x[-1]))
        for x in (fork.x + step, fork.x - step, fork.x, fork.x + shift)
    )
    changes = {name: ahead[name] - behind[name] for name in level}
    noise = {n: 1e-5 * abs(shifted[n] - level[n]) + 1e-13 * abs(level[n]) for n in level}
    return {
        name: int(np.sign(change)) * (abs(change) > noise[name]) for name, change in changes.items()
    }
