"""Branch switching at a simple branch point, by Lyapunov-Schmidt reduction.

Let phi and psi be the right and left null vectors of J, with psi . M phi = 1, and let s be the
distance along the known branch. Then u = u(s) + a phi + a^2 w is a solution where the amplitude a
solves the bifurcation equation

    a (linear s + quadratic a + cubic a^2) = 0.

With the second and third derivatives B and C of F,

    linear = psi . (dJ/ds) phi,
    quadratic = psi . B(phi, phi) / 2,
    cubic = psi . (B(phi, w) + C(phi, phi, phi) / 6),

    [ J         M phi ] [ w          ]     [ B(phi, phi) / 2 ]
    [ psi^T M   0     ] [ -quadratic ] = - [ 0               ].

If `quadratic` vanishes, the point is a pitchfork, whose arms leave along phi. Otherwise it is
transcritical, and the other branch leaves along phi - (quadratic / linear) dx/ds. Everything here
is collective.

The equations are M du/dt + F(u; lam) = 0, with J = dF/du, and x = (u, lam) is a point of the known
branch. A *fork* is the branch point with the tangent of the new branch. Arclength divides each
field of u by its *scale*, which is its *variation* |u - mean(u)| along the branch. A field is
*unscaled* if it has shown only round-off. `unknowns.norms` gives the L2 norm of each field, and
`unknowns.norm` the joint one of the fields that have a time derivative. The *outputs* are the
scalar quantities that the user asks for, such as a force.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcrom.continuation.results import SpecialPoint
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.continuation.stepping.slice_system import Point
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.scales import Metric, reciprocal
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

FADED = 1e-2
"""Inverse iteration amplifies all fields of a mode alike. One that gets less than this share of
that is no part of the mode."""
_TYPICAL_STEP = 0.2
"""The new branch's fields are measured by the size that they reach at this s."""
_INVERSE_ITERATIONS = 2
"""Right beside the point, each step of inverse iteration gains some six digits."""
_SEED = 4
"""The seed of the random vectors that start psi and that orient phi. Any will do."""
_SIGNIFICANT = 0.1
"""The first field that has this share of the largest one in phi orients it."""
_DIFFERENCE = 1e-3
"""The slopes of the outputs are central differences over this length."""
_MOVED = 1e-5
"""An output moves if it changes by this share of what a uniform shift of the state does to it."""
_OUTPUT_ROUND_OFF = 1e-13
"""Its change must also exceed this share of its value."""


@dataclass(frozen=True)
class BifurcationEquation:
    """The vectors and the coefficients that the module's docstring defines."""

    phi: Array
    w: Array
    linear: float
    quadratic: float
    cubic: float

    def amplitude(self, s: float) -> float | None:
        """The positive root a of |quadratic| a + |cubic| a^2 = |linear| s.

        It is None if there is none, as for a linear F.
        """
        push = s * abs(self.linear)
        resistance = abs(self.quadratic) + np.sqrt(self.quadratic**2 + 4 * abs(self.cubic) * push)
        return float(2 * push / resistance) if resistance else None


class NormalForm:
    """The bifurcation equation along the slowest mode, at a state where J is factorized.

    Attributes:
        phi: that mode, of norm 1, from the start `mode` by so many steps of inverse iteration.
        decay: J phi = decay M phi. Away from the bifurcation it takes the place of linear s.
        quadratic, cubic, w: as the module's docstring defines them.
    """

    def __init__(
        self,
        system: NonlinearSystem,
        state: Array,
        mu: Array,
        mode: Array,
        iterations: int,
        cleaned: Callable[[Array], Array] = np.asarray,
    ) -> None:
        """Finds phi and psi by inverse iteration, and then w and the coefficients.

        `cleaned` may remove from phi what the iteration has left of other modes.

        The bordered system for w is solved with J alone. The part along M phi is removed from its
        right side, and the part along phi from its solution.
        """
        unknowns = system.unknowns
        solver = system.solver
        mass = partial(system.mass_action, mu)
        phi = mode
        psi = unknowns.random(_SEED)
        for _ in range(iterations):
            phi = solver.solve(mass(phi / unknowns.norm(phi)))
            psi = solver.solve(psi * unknowns.dynamic_weights, transpose=True) * unknowns.free
            psi /= unknowns.norm(psi)
        phi = cleaned(phi / unknowns.norm(phi))
        self.phi = phi
        self._comm = unknowns.comm
        self._psi = psi
        self._mass_phi = mass(phi)

        self.decay = self.psi_dot(solver.multiply(phi))
        half_b = 0.5 * system.second_derivative(state, mu, phi, phi)
        self.quadratic = self.psi_dot(half_b)
        self.w = -solver.solve(half_b - self.quadratic * self._mass_phi)
        self.w -= self.psi_dot(mass(self.w)) * phi
        sixth_c = system.third_derivative(state, mu, phi, phi, phi) / 6
        self.cubic = self.psi_dot(system.second_derivative(state, mu, phi, self.w) + sixth_c)

    def psi_dot(self, load: Array) -> float:
        """psi . load, with psi scaled so that psi . M phi = 1."""
        products = np.array([self._psi @ load, self._psi @ self._mass_phi])
        with_load, with_mass = allreduce(self._comm, products)
        return float(with_load / with_mass)


def branch_point(curve: Curve, point: Point, mode: Array) -> SpecialPoint:
    """Classifies a simple branch point, and finds the tangent of the other branch.

    J is factorized right beside the point, and `mode` is close to its null vector.
    """
    system = curve.system
    mu = curve.mu(point.lam)
    cleaned = partial(without_foreign_fields, curve, point)
    form = NormalForm(system, point.state, mu, mode, _INVERSE_ITERATIONS, cleaned)
    by_state = system.second_derivative(point.state, mu, form.phi, point.tangent[:-1])
    by_lam = system.mixed_derivative(point.state, mu, curve.dmu(point.lam), form.phi)
    linear = form.psi_dot(by_state + point.tangent[-1] * by_lam)
    equation = BifurcationEquation(
        form.phi, form.w, linear=linear, quadratic=form.quadratic, cubic=form.cubic
    )
    return fork_along(curve, point, equation)


def fork_along(
    curve: Curve, point: Point, equation: BifurcationEquation, sign: float | None = None
) -> SpecialPoint:
    """Classifies the branch point by its bifurcation equation, and returns it with its fork.

    Let a be the amplitude at s = _TYPICAL_STEP. The point is a pitchfork if |quadratic| a is below
    the option `symmetry_tolerance` times |linear| s, and is otherwise transcritical. On the new
    branch, the variation of each field is at least its norm in a phi and in a^2 w.

    The fork's unit tangent points along `sign` times phi. If no sign is given, one is chosen that
    is the same in any units and on any partition. The result also has the slope of each output
    along the fork as `changes`, and the signs of those as `sides`.
    """
    phi = equation.phi
    norms = curve.unknowns.norms
    amplitude = equation.amplitude(_TYPICAL_STEP)
    if amplitude is None:  # A linear problem has no size of its own.
        amplitude = 1 / (curve.metric.norm(phi) or 1.0)
    reached = np.maximum(amplitude * norms(phi), amplitude**2 * norms(equation.w))
    variations = np.maximum(curve.variations, reached)
    metric = Metric(curve.unknowns, np.maximum(curve.metric.scales, variations))

    # A mesh that is symmetric only to the digits of its file leaves a small quadratic term.
    negligible = curve.options.symmetry_tolerance * _TYPICAL_STEP * abs(equation.linear)
    pitchfork = abs(equation.quadratic) * amplitude < negligible
    tangent = np.append(phi, 0.0)
    if not pitchfork:
        tangent -= equation.quadratic / equation.linear * point.tangent
    length = np.hypot(metric.norm(tangent[:-1]), tangent[-1])
    tangent *= (sign or _orientation(curve, metric, phi)) / length

    fork = Point(point.x, tangent, sign=0, variations=variations)
    changes = _output_slopes(curve, metric, fork)
    return SpecialPoint(
        "pitchfork" if pitchfork else "transcritical",
        curve.node("critical", point),
        fork=curve.node("fork", fork),
        sides={name: int(np.sign(change)) for name, change in changes.items()},
        changes=changes,
    )


def without_foreign_fields(curve: Curve, point: Point, phi: Array) -> Array:
    """phi, with zero in each field that is no part of the mode and has no scale yet.

    Inverse iteration never quite removes such a field, and what it leaves must not pass for the
    field's size on the new branch. One more step shows which fields it does not amplify.
    """
    if not curve.unscaled.any():
        return phi
    unknowns = curve.unknowns
    image = curve.solver.solve(curve.system.mass_action(curve.mu(point.lam), phi))
    gain = unknowns.norm(image) / unknowns.norm(phi)
    faded = unknowns.norms(image) < FADED * gain * unknowns.norms(phi)
    return np.where((faded & curve.unscaled)[unknowns.field], 0.0, phi)


def _orientation(curve: Curve, metric: Metric, phi: Array) -> float:
    """The sign of the product of phi with a fixed random vector, in its first significant field."""
    unknowns = curve.unknowns
    shares = unknowns.norms(phi) * reciprocal(metric.scales)
    first = np.argmax(shares > _SIGNIFICANT * shares.max())
    products = unknowns.sums(phi * unknowns.generic(_SEED) * unknowns.weights**0.5)
    return float(np.copysign(1, products[first]))


def _output_slopes(curve: Curve, metric: Metric, fork: Point) -> dict[str, float]:
    """For each output g, (g(x + h) - g(x - h)) / |h_u|, for a short step h along the fork.

    That is twice its slope, per L2 norm of the state's change. It is 0 if the difference is
    negligible, as for an output that is even under the symmetry which breaks.
    """
    unknowns = curve.unknowns
    step = _DIFFERENCE * fork.tangent
    sizes = np.maximum(unknowns.norms(step[:-1]), _DIFFERENCE * metric.scales)
    levels = sizes / unknowns.norms(np.ones(len(unknowns.field)))
    uniform_shift = np.append(levels[unknowns.field], 0.0)

    def outputs(x: Array) -> dict[str, float]:
        return curve.system.outputs(x[:-1], curve.mu(x[-1]))

    ahead = outputs(fork.x + step)
    behind = outputs(fork.x - step)
    shifted = outputs(fork.x + uniform_shift)
    length = unknowns.norm(step[:-1]) or 1.0
    slopes = {}
    for name, value in outputs(fork.x).items():
        change = ahead[name] - behind[name]
        noise = _MOVED * abs(shifted[name] - value) + _OUTPUT_ROUND_OFF * abs(value)
        slopes[name] = change / length if abs(change) > noise else 0.0
    return slopes
