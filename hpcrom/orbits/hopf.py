"""Where a branch of orbits starts, as a task for a group. Everything here is collective.

At a Hopf point (J + i omega M) phi = 0, and the orbits leave along u + a Re(phi exp(i tau)). To
the equations of harmonic balance this is a pitchfork, since -a is the same orbit half a period on.
This module makes its fork: the steady state as an orbit, with the mode as its tangent. It also
chooses the phase condition, and the scales by which the fields are measured on the new branch.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from hpcrom.continuation.bifurcations.switching import FADED
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node, Orbit
from hpcrom.continuation.results import HopfStart, SpecialPoint
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.continuation.stepping.slice_system import Point
from hpcrom.errors import ConvergenceError
from hpcrom.orbits.critical_mode import critical_mode, on_parts, resolvent_at
from hpcrom.orbits.harmonic_balance import FEWEST_HARMONICS, FIRST_HARMONIC, OrbitSystem
from hpcrom.orbits.periodic import orbit_systems, periodic_kind
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.solvers.scales import RESOLUTION, Metric, beyond, noise_of
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_ALIKE = 0.6
"""The cosine above which the modes of two Hopf points can share a phase condition."""
_TIE_DIGITS = 3
"""Such cosines are rounded to so many decimals, so that round-off does not break a tie."""
_PHASE_SEED = 4
_PROBE_SEED = 6
"""The seeds of the vectors that fix the phase of the mode, and balance its fields. The orbits
in a run folder have this phase, and are only reused while it stays the same."""
_SOLVED = 1e-11
"""The steady state there is a critical state of the model, so it is solved as a snapshot is."""
_MAX_EXPONENT = 120
_EXPONENT_STEP = 4
_BISECTIONS = 5
"""The amplitude that sets the scale is 2^e. The search for e goes so far either way, in such steps,
and then bisects so often, which gives the amplitude to 10%."""
_SLAVING_STEPS = 2
"""The mean and the second harmonic follow the mode in one step, and act back on it in the next."""


def start_orbits(context: SolverContext, point: SpecialPoint, references: list[Node]) -> HopfStart:
    """A task: the fork of the orbits at this Hopf point.

    The `references` are such forks too. It takes the phase condition of the one with the likest
    mode, or brings its own if none is alike.
    """
    try:
        with context.system.solver.meter.counting("orbits"):
            return _start(context, point, references)
    except ConvergenceError as error:
        return HopfStart(failure=str(error))


def _start(context: SolverContext, point: SpecialPoint, references: list[Node]) -> HopfStart:
    """As `start_orbits`, but a failure raises."""
    assert point.between is not None and point.frequency is not None
    systems = orbit_systems(context)
    steady = context.system
    lam = point.node.lam
    parent = Curve(context, point.node.fixed, point.node)
    mu = parent.mu(lam)
    guess = parent.arc(*parent.ends(*point.between)).state_at(lam)
    state = newton(steady, guess, mu, _SOLVED, parent.variations)
    mode, loads, frequency = _hopf_mode(steady, state, mu, 2 * np.pi * point.frequency)
    _refuse_sliding_wave(parent, state, mode)

    system = OrbitSystem(steady, FEWEST_HARMONICS, loads, systems.pool)
    hopf = system.join(state[None], frequency)
    tangent = system.join(np.vstack([np.zeros_like(state), mode]))
    variations, noise = _scales(system, hopf, tangent, mu)
    means = slice(len(parent.variations))
    variations[means] = np.maximum(variations[means], parent.variations)
    metric = Metric(system.unknowns, np.maximum(variations, RESOLUTION * noise))
    tangent /= metric.norm(tangent)

    def likeness(fork: Node) -> float:
        """The cosine between the two modes, at the best shift in time."""
        (other,) = context.of(fork.orbit).load(fork.key, "fork-tangent")
        products = [metric.dot(other, v) for v in (tangent, system.velocity(tangent))]
        return round(float(np.linalg.norm(products)) / (metric.norm(other) or 1.0), _TIE_DIGITS)

    reference = metric.weights * tangent
    likest = max(references, key=likeness, default=None)
    if likest is not None and likeness(likest) > _ALIKE:
        periodic = context.of(likest.orbit)
        tangent = periodic_kind(periodic).system.aligned(tangent)
    else:
        own = Orbit(context.key, FEWEST_HARMONICS)
        first_harmonic = system.coefficients_of(reference)[FIRST_HARMONIC]
        periodic = systems.context_for(context, own, first_harmonic)

    curve = Curve(periodic, point.node.fixed)
    curve.noise = noise
    curve.rescale(variations)
    fork = curve.node("fork", Point(np.append(hopf, lam), np.append(tangent, 0.0), sign=0))
    special = SpecialPoint("hopf", replace(fork, role="critical"), fork, frequency=point.frequency)
    return periodic.kind.storing(HopfStart(special=special, reference=reference))


def _refuse_sliding_wave(parent: Curve, state: Array, mode: Array) -> None:
    """Raises if a uniform state has a mode that is a pattern in a periodic direction.

    Its orbits would be travelling or standing waves, which need a phase condition in space too.
    """
    steady = parent.system
    if len(steady.fourier_amplitudes(state, mode)):
        return
    steady.expect(steady.unknowns.norms(np.hypot(*mode)))
    if any(len(steady.fourier_amplitudes(part, mode)) for part in mode):
        raise ConvergenceError("its mode is a wave that can slide, and those are not followed")
    steady.expect(parent.variations)


def _hopf_mode(
    steady: NonlinearSystem, state: Array, mu: Array, omega: float
) -> tuple[Array, Array, float]:
    """The mode whose rate is nearest to i omega.

    It returns the coefficients a_1 and b_1 of Re(phi exp(i tau)), as an array (2, owned); the loads
    that take the product with those, in a way that does not depend on the fields' units; and the
    mode's own omega.
    """
    unknowns = steady.unknowns
    with resolvent_at(steady, state, mu, omega) as (inverse, shift):

        def apply(v: np.ndarray) -> np.ndarray:
            """(J + s M)^-1 M v, whose eigenvalues are 1 / (s - rate)."""
            return inverse(on_parts(partial(steady.mass_action, mu), v.astype(complex)))

        phi = critical_mode(steady, mu, inverse, complex_rate=True)
        image = apply(phi)
        moving = unknowns.free & unknowns.dynamic
        probe = unknowns.signs(_PROBE_SEED)
        balancing = Balancing.of(unknowns, moving, lambda v: abs(apply(v)), probe=probe)
    eigenvalue = allreduce(unknowns.comm, image @ (phi.conj() * unknowns.dynamic_weights))
    faded = unknowns.norms(abs(image)) < FADED * abs(eigenvalue) * unknowns.norms(abs(phi))
    phi[faded[unknowns.field]] = 0
    # An eigenvector's phase is arbitrary. This one is the same on any partition.
    phase = allreduce(unknowns.comm, balancing.coordinates(phi) @ balancing.random(_PHASE_SEED))
    phi *= abs(phase) / phase
    mode = np.array([phi.real, -phi.imag])
    loads = [balancing.state(balancing.coordinates(v) * balancing.factors**2) for v in mode]
    return mode, np.array(loads), float((shift - 1 / eigenvalue).imag)


def _scales(system: OrbitSystem, hopf: Array, tangent: Array, mu: Array) -> tuple[Array, Array]:
    """The variation and the noise of each field, on an orbit of a typical amplitude.

    A state at rest has no size of its own. So that amplitude is the one at which the nonlinear
    terms move the mode's rate by as much as the preconditioner's detuning, a twentieth of omega.
    """
    solver = system.solver
    solver.factorize(hopf, mu)

    def is_weak(exponent: float) -> bool:
        return _nonlinear_response(system, hopf, 2.0**exponent * tangent, mu)[0] < 1

    low = high = 0.0
    while is_weak(high) and high < _MAX_EXPONENT:
        low = high
        high += _EXPONENT_STEP
    while not is_weak(low) and low > -_MAX_EXPONENT:
        high = low
        low -= _EXPONENT_STEP
    if max(high, -low) >= _MAX_EXPONENT:
        raise ConvergenceError("no nonlinear term bounds the oscillation")
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        if is_weak(middle):
            low = middle
        else:
            high = middle
    _, state = _nonlinear_response(system, hopf, 2.0**low * tangent, mu)

    # A uniform field shows its size only in how far its mean moves, and may yet oscillate as far.
    moved = system.steady.unknowns.norms(system.coefficients_of(state - hopf)[0])
    variations = np.maximum(system.unknowns.variation(state), [*moved, *moved, 0])
    solver.scales = variations
    solver.factorize(state, mu)
    noise = noise_of(system, state, mu)
    return beyond(noise, variations), noise


def _nonlinear_response(
    system: OrbitSystem, hopf: Array, oscillation: Array, mu: Array
) -> tuple[float, Array]:
    """How strongly the nonlinear terms act on this oscillation about the Hopf point.

    The first harmonic is held, while the mean and the higher harmonics follow it by steps with the
    preconditioner. It returns the step that the first harmonic would then take, over its own size,
    or infinity if that overflows; and the state that was reached.
    """
    state = hopf + oscillation
    try:
        with np.errstate(all="ignore"):
            for _ in range(_SLAVING_STEPS):
                step = system.solver.blocks(system.residual(state, mu))
                response = np.hypot(system.amplitude(step), system.phase(step))
                system.coefficients_of(step)[FIRST_HARMONIC] = 0
                state = state - step
    except ConvergenceError:
        return np.inf, state
    return float(np.nan_to_num(response / system.amplitude(oscillation), nan=np.inf)), state
