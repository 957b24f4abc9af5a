"""Where a branch of orbits starts, as a task for a group.

At a Hopf point (J + i omega M) phi = 0, and the orbits leave along u + a Re(phi exp(i tau)). To
the equations of harmonic balance this is a pitchfork, since -a is the same orbit half a period on.
"""

from dataclasses import replace

import numpy as np

from hpcrom.continuation.bifurcations.sensitivity import critical_mode, resolvent_at
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node, Orbit
from hpcrom.continuation.results import HopfStart, SpecialPoint
from hpcrom.continuation.stepping.curve import Curve, Point
from hpcrom.errors import ConvergenceError
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.solvers.scales import RESOLUTION, Metric, beyond, noise_of
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

FEWEST_HARMONICS = 3
"""It takes three to see how fast they fall, since a symmetry may cancel the even ones."""
_ALIKE = 0.6
"""The cosine above which the modes of two Hopf points can share a phase condition."""
_FADED = 1e-2
"""Of its growth in one more step of inverse iteration. All fields of the mode grow alike."""
_SOLVED = 1e-11
"""The steady state there is a critical state of the model, so it is solved as a snapshot is."""
_DOUBLINGS = 120
"""How far from 1, either way, the amplitude's scale is looked for."""


def start_orbits(context: SolverContext, point: SpecialPoint, references: list[Node]) -> HopfStart:
    """The fork of this Hopf point. It takes the phase condition of the likest of the `references`,
    which are such forks too, or else brings its own."""
    try:
        with context.system.solver.meter.counting("orbits"):
            return _start(context, point, references)
    except ConvergenceError as error:
        return HopfStart(failure=str(error))


def _start(context: SolverContext, point: SpecialPoint, references: list[Node]) -> HopfStart:
    assert point.between is not None and context.orbits is not None
    steady, lam, fixed = context.system, point.node.lam, point.node.fixed
    parent = Curve(context, fixed, point.node)
    mu, guess = parent.mu(lam), parent.arc(*parent.ends(*point.between)).state_at(lam)
    state = newton(steady, guess, mu, _SOLVED, parent.variations)
    mode, loads, frequency = _mode(steady, state, mu, 2 * np.pi * (point.frequency or 0))
    if not len(steady.fourier_amplitudes(state, mode)):
        steady.expect(steady.unknowns.norms(np.hypot(*mode)))
        if any(len(steady.fourier_amplitudes(part, mode)) for part in mode):
            raise ConvergenceError("its mode is a wave that can slide, and those are not followed")
        steady.expect(parent.variations)

    system = OrbitSystem(steady, FEWEST_HARMONICS, loads, context.orbits.pool)
    hopf, tangent = system.join(state[None], frequency), system.join(np.vstack([0 * state, mode]))
    variations, noise = _scales(system, hopf, tangent, mu)
    fields = len(parent.variations)
    variations[:fields] = np.maximum(variations[:fields], parent.variations)
    metric = Metric(system.unknowns, np.maximum(variations, RESOLUTION * noise))
    tangent /= metric.norm(tangent)

    def likeness(fork: Node) -> float:
        """The cosine between the two modes, at the best shift in time."""
        (other,) = context.of(fork.orbit).load(fork.key, "fork-tangent")
        products = [metric.dot(other, v) for v in (tangent, system.velocity(tangent))]
        return round(float(np.linalg.norm(products)) / (metric.norm(other) or 1.0), 3)

    likest, reference = max(references, key=likeness, default=None), metric.weights * tangent
    if likest is not None and likeness(likest) > _ALIKE:
        context = context.of(likest.orbit)
        tangent = context.periodic.aligned(tangent)
    else:
        own = Orbit(context.key, FEWEST_HARMONICS)
        context = context.of(own, system.coefficients_of(reference)[1:3])
    curve = Curve(context, fixed)
    curve.noise = noise
    curve.rescale(variations)
    fork = curve.node("fork", Point(np.append(hopf, lam), np.append(tangent, 0.0), 0))
    special = SpecialPoint("hopf", replace(fork, role="critical"), fork, frequency=point.frequency)
    return context.storing(HopfStart(special=special, reference=reference))


def _mode(
    steady: NonlinearSystem, state: Array, mu: Array, omega: float
) -> tuple[Array, Array, float]:
    """Near the rate i omega: a_1 and b_1 of the mode, their loads in a product that does not depend
    on the fields' units, and its own omega."""
    unknowns = steady.unknowns
    with resolvent_at(steady, state, mu, omega) as (inverse, shift):

        def apply(v: np.ndarray) -> np.ndarray:
            return inverse(steady.mass_action(mu, v.real) + 1j * steady.mass_action(mu, v.imag))

        image = apply(phi := critical_mode(steady, mu, inverse, complex_rate=True))
        balancing = Balancing.of(
            unknowns, unknowns.free & unknowns.dynamic, lambda v: abs(apply(v))
        )
    # The Rayleigh quotient of (J + s M)^-1 M is 1 / (s - rate).
    quotient = allreduce(unknowns.comm, image @ (phi.conj() * unknowns.dynamic_weights))
    # A field that the mode leaves alone only fades in the iteration.
    faded = unknowns.norms(abs(image)) < _FADED * abs(quotient) * unknowns.norms(abs(phi))
    phi[faded[unknowns.field]] = 0
    # An eigenvector's phase is arbitrary; this one is the same on any partition.
    phase = allreduce(unknowns.comm, balancing.coordinates(phi) @ balancing.random(4))
    phi *= abs(phase) / phase
    mode = np.array([phi.real, -phi.imag])
    loads = [balancing.state(balancing.coordinates(v) * balancing.factors**2) for v in mode]
    return mode, np.array(loads), float((shift - 1 / quotient).imag)


def _scales(system: OrbitSystem, hopf: Array, tangent: Array, mu: Array) -> tuple[Array, Array]:
    """For each field, its variation and its noise on an orbit of the amplitude that sets the scale.

    A state at rest has no size of its own. So that amplitude is the one at which the nonlinear
    terms move the mode's rate by as much as the preconditioner's detuning, a twentieth of omega.
    """
    solver, unit = system.solver, system.amplitude(tangent)
    solver.factorize(hopf, mu)

    def trial(exponent: float) -> tuple[float, Array]:
        """That ratio, after the mean and the higher harmonics have followed; and that state."""
        state = hopf + 2.0**exponent * tangent
        try:
            with np.errstate(all="ignore"):
                for _ in range(2):
                    step = solver.blocks(system.residual(state, mu))
                    ratio = np.hypot(system.amplitude(step), system.phase(step))
                    system.coefficients_of(step)[1:3] = 0
                    state = state - step
        except ConvergenceError:
            return np.inf, state
        return float(np.nan_to_num(ratio / (2.0**exponent * unit), nan=np.inf)), state

    low, high = 0.0, 0.0
    while trial(high)[0] < 1 and high < _DOUBLINGS:
        low, high = high, high + 4
    while not trial(low)[0] < 1 and low > -_DOUBLINGS:
        low, high = low - 4, low
    if max(high, -low) >= _DOUBLINGS:
        raise ConvergenceError("no nonlinear term bounds the oscillation")
    for _ in range(5):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if trial(middle)[0] < 1 else (low, middle)
    state = trial(low)[1]
    # A uniform field shows its size only in how far its mean moves, and may yet oscillate as far.
    moved = system.steady.unknowns.norms(system.coefficients_of(state - hopf)[0])
    solver.scales = variations = np.maximum(system.unknowns.variation(state), [*moved, *moved, 0])
    solver.factorize(state, mu)
    noise = noise_of(system, state, mu)
    return beyond(noise, variations), noise
