"""Branch switching where several real rates cross zero together, as on a square.

Let the m rows of Phi and of Psi span the right and left null spaces of J, with Psi M Phi^T = I, and
let s be the distance along the known branch. Then u = u(s) + a Phi + w(a, a) is near a solution
where the vector a solves the algebraic bifurcation equations (Keller 1977)

    s L a + Q(a, a) + C(a, a, a) = 0.

With the second and third derivatives F_uu and F_uuu, and phi = a Phi,

    L a = Psi (dJ/ds) phi,
    Q(a, a) = Psi F_uu(phi, phi) / 2,
    J w(a, a) = -F_uu(phi, phi) / 2, apart from the null space,
    C(a, a, a) = Psi (F_uu(phi, w(a, a)) + F_uuu(phi, phi, phi) / 6).

A branch leaves along each a to which L^-1 Q(a, a) is parallel. Where Q vanishes on it,
L^-1 C(a, a, a) must be parallel too. Each such line is a *fork*. Of the patterns that differ only
by sliding along a periodic direction, the one in phase is taken. Everything here is collective.

The equations are M du/dt + F(u; lam) = 0, with J = dF/du and the scaled continuation parameter lam.
A growth *rate* solves J v = -rate M v. A `Node` is a stored point of a branch, and a *task* is a
piece of work whose result is stored. *Owned* is the number of unknowns on this rank. A field is
*dynamic* if it has a time derivative, and modes are orthonormal in the L2 product of those fields.
A pattern is *in phase* if its leading Fourier amplitudes along the periodic directions are real.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, permutations

import numpy as np
from scipy import linalg

from hpcrom.continuation.bifurcations.switching import (
    BifurcationEquation,
    fork_along,
    without_foreign_fields,
)
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node
from hpcrom.continuation.results import FoundPoints, SpecialPoint
from hpcrom.continuation.stepping.curve import MULTIPLE_DISTANCE, Curve, point_on
from hpcrom.continuation.stepping.slice_system import Point
from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce
from hpcrom.rom.newton import newton
from hpcrom.study.domain import Array

_BESIDE = 10 * MULTIPLE_DISTANCE
"""J is factorized this far along the branch, so that all the rates that cross are on one side."""
_INVERSE_ITERATIONS = 4
"""That near to the point, each step gains some four digits."""
_FIRST_SEED = 50
"""The first of the seeds of the random start vectors. Any will do."""
_DEPENDENT = 1e-30
"""No eigenvalue of a Gram matrix counts as less than this share of the largest."""
_STARTS = 60
"""Newton's method starts from so many random directions for each mode."""
_MAX_FORKS = 13
"""A cube's triple point has so many."""
_SMALL_AMPLITUDE = 1e-2
"""The directions are taken at this share of the amplitude at which Q or C matters."""
_FORBIDDEN = 1e-3
"""Where symmetry forbids Q, it is round-off, and below this share of the root of C."""
_SOLVED = 1e-10
"""A direction is accepted once the equations hold to this share of their terms."""
_SAME = np.cos(np.radians(2))
"""Two directions with a larger cosine are one fork."""


@dataclass(frozen=True)
class _Equations:
    """The algebraic bifurcation equations, for orthonormal modes.

    Attributes:
        quadratic: L^-1 Q, of shape (m, m, m), symmetric in all indices but the first.
        cubic: L^-1 C, of shape (m, m, m, m), likewise.
        w: of shape (m, m, owned).
    """

    quadratic: Array
    cubic: Array
    w: Array


def multiple_point(
    context: SolverContext, a: Node, b: Node, share: float, modes: int
) -> FoundPoints:
    """A task: the bifurcation at which `modes` real rates cross zero, between two close nodes.

    Its state is interpolated at this share of the arc from a to b. The result gives only the number
    of its forks, and `multiple_fork` gives each of them.
    """
    curve = Curve(context, a.fixed, a, b)
    point = point_on(curve.arc(*curve.ends(a, b)), share)
    forks, failure = _forks_or_failure(curve, point, modes)
    special = SpecialPoint(
        "multiple",
        curve.node("critical", point),
        forks=len(forks),
        modes=modes,
        slides=any(fork.slides for fork in forks),
    )
    return FoundPoints(special=special, failure=failure)


def multiple_fork(context: SolverContext, node: Node, modes: int, number: int) -> FoundPoints:
    """A task: the multiple point at this node with its fork of this number, if it has that many."""
    curve = Curve(context, node.fixed, node)
    forks, failure = _forks_or_failure(curve, curve.load(node), modes)
    return FoundPoints(special=forks[number] if number < len(forks) else None, failure=failure)


def _forks_or_failure(
    curve: Curve, point: Point, count: int
) -> tuple[list[SpecialPoint], str | None]:
    """The forks, and the cause if a solve has failed, so that another solver tries again.

    There are none then, or if there are too many modes. The run warns of that.

    The tensors take a solve for each pair of modes, and a derivative for each three.
    """
    if count > curve.options.max_multiplicity:
        return [], None
    try:
        with curve.solver.meter.counting("stability"):
            return _forks(curve, point, count), None
    except (ConvergenceError, np.linalg.LinAlgError) as error:
        return [], str(error)


def _forks(curve: Curve, point: Point, count: int) -> list[SpecialPoint]:
    """The point once for each line along which branches leave it. `count` rates cross there.

    Along a direction a, the equations reduce to those of a simple branch point with the mode
    phi = a Phi. From them `fork_along` finds the tangent of the new branch. A pattern that can
    slide is oriented so that its first Fourier amplitude is positive. The two arms of its pitchfork
    are shifted copies of each other, so that fork is `one_sided`.
    """
    curve.factorize(point.x + _BESIDE * point.tangent)
    modes, lefts = _null_spaces(curve, curve.mu(point.lam), count)
    modes = np.array([without_foreign_fields(curve, point, phi) for phi in modes])
    equations = _equations(curve, point, modes, lefts)
    in_phase = _in_phase(curve, modes)
    slides = len(in_phase) < count
    forks = []
    for a in _directions(equations, in_phase):
        phi = a @ modes
        along = BifurcationEquation(
            phi,
            w=np.einsum("i,j,ijn->n", a, a, equations.w),
            linear=1.0,
            quadratic=float(a @ (equations.quadratic @ a @ a)),
            cubic=float(a @ (equations.cubic @ a @ a @ a)),
        )
        amplitudes = _fourier_amplitudes(curve, phi, phi[None])
        sign = float(np.sign(amplitudes[0, 0].real)) if len(amplitudes) else None
        fork = fork_along(curve, point, along, sign)
        mirrored = slides and fork.kind == "pitchfork"
        forks.append(replace(fork, kind="multiple", slides=slides, one_sided=mirrored))
    curve.system.expect(curve.variations)
    return forks


def _null_spaces(curve: Curve, mu: Array, count: int) -> tuple[Array, Array]:
    """Orthonormal bases of the right and the left null space, each (count, owned).

    They come from inverse iteration, from starts that are the same on any partition.
    """
    unknowns = curve.unknowns
    solve = curve.solver.solve
    starts = np.array([unknowns.generic(_FIRST_SEED + k) for k in range(count)]) * unknowns.free
    modes = lefts = starts
    for _ in range(_INVERSE_ITERATIONS):
        modes = _orthonormal(curve, solve(curve.system.mass_action(mu, modes)))
        lefts = solve(lefts * unknowns.dynamic_weights, transpose=True) * unknowns.free
        lefts = _orthonormal(curve, lefts)
    return modes, lefts


def _orthonormal(curve: Curve, vectors: Array) -> Array:
    """The rows times the inverse symmetric root of their Gram matrix, which turns them least.

    It is done twice, since the first pass loses digits if they are nearly dependent.
    """
    unknowns = curve.unknowns
    for _ in range(2):
        gram = allreduce(unknowns.comm, (vectors * unknowns.dynamic_weights) @ vectors.T)
        values, axes = np.linalg.eigh(gram)
        values = np.maximum(values, _DEPENDENT * values.max())
        vectors = (axes / np.sqrt(values)) @ axes.T @ vectors
    return vectors


def _equations(curve: Curve, point: Point, modes: Array, lefts: Array) -> _Equations:
    """The tensors L^-1 Q and L^-1 C and the vectors w of the module's equations, at this point.

    `modes` is Phi, and `lefts` is any basis of the left null space, each (m, owned). J must be
    factorized right beside the point. The inverse of L is a pseudo-inverse.
    """
    system = curve.system
    comm = curve.unknowns.comm
    state = point.state
    mu = curve.mu(point.lam)
    m = len(modes)
    masses = system.mass_action(mu, modes)
    psi = np.linalg.solve(allreduce(comm, lefts @ masses.T), lefts)

    def tested(load: Array) -> Array:
        return np.asarray(allreduce(comm, psi @ load))

    def second(v: Array, w: Array) -> Array:
        return system.second_derivative(state, mu, v, w)

    by_lam = [system.mixed_derivative(state, mu, curve.dmu(point.lam), phi) for phi in modes]
    by_state = [second(phi, point.tangent[:-1]) for phi in modes]
    linear = tested((np.array(by_state) + point.tangent[-1] * np.array(by_lam)).T)

    quadratic = np.zeros((m, m, m))
    w = np.zeros((m, m, len(state)))
    for i, j in combinations_with_replacement(range(m), 2):
        load = 0.5 * second(modes[i], modes[j])
        quadratic[:, i, j] = quadratic[:, j, i] = tested(load)
        response = -curve.solver.solve(load - quadratic[:, i, j] @ masses)
        w[i, j] = w[j, i] = response - tested(system.mass_action(mu, response)) @ modes

    cubic = np.zeros((m, m, m, m))
    for i, j, k in combinations_with_replacement(range(m), 3):
        load = system.third_derivative(state, mu, *modes[[i, j, k]]) / 6
        load += sum(second(modes[a], w[b, c]) for a, b, c in ((i, j, k), (j, k, i), (k, i, j))) / 3
        entries = tested(load)
        for a, b, c in permutations((i, j, k)):
            cubic[:, a, b, c] = entries

    inverse = np.linalg.pinv(linear)
    return _Equations(np.tensordot(inverse, quadratic, 1), np.tensordot(inverse, cubic, 1), w)


def _fourier_amplitudes(curve: Curve, pattern: Array, vectors: Array) -> np.ndarray:
    """The amplitudes of the vectors in the Fourier modes that fix the phase of a pattern.

    The shape is (Fourier modes, vectors), with no rows if the pattern cannot slide. Only its
    largest dynamic field counts, since the others may be noise.

    The system learns which field that is through `expect`, so the caller must afterwards restore
    the sizes that it expects.
    """
    sizes = curve.unknowns.norms(pattern * curve.unknowns.dynamic)
    curve.system.expect(np.where(sizes == sizes.max(), sizes, 0.0))
    return curve.system.fourier_amplitudes(pattern, vectors)


def _in_phase(curve: Curve, modes: Array) -> Array:
    """Orthonormal rows that span the a whose patterns a Phi have real Fourier amplitudes."""
    generic = np.sin(1.0 + np.arange(len(modes)) ** 2) @ modes  # It has no symmetry of its own.
    conditions = _fourier_amplitudes(curve, generic, modes).imag
    return np.asarray(linalg.null_space(conditions).T) if len(conditions) else np.eye(len(modes))


def _directions(equations: _Equations, basis: Array) -> list[Array]:
    """The unit vectors a in the span of the basis along which branches leave, one of a and -a.

    With a small amplitude e, and a = b basis, Newton's method solves for b and s in

        s b + basis (Q(a, a) + e C(a, a, a)) = 0,    |b|^2 = 1,

    from many random starts. This is not collective, and gives the same on every rank.

    The rows of `basis` are orthonormal, and at most _MAX_FORKS directions are returned. If there is
    only one row, or if Q and C both vanish, the directions are the rows themselves.
    """
    quadratic_size = np.abs(equations.quadratic).max()
    cubic_size = np.abs(equations.cubic).max() ** 0.5
    size = max(quadratic_size, cubic_size)
    if len(basis) == 1 or not size:
        return list(basis)
    # The equations are divided by the size of their terms, so that s is of the order of b.
    has_quadratic = quadratic_size > _FORBIDDEN * cubic_size
    scale = max(quadratic_size, _SMALL_AMPLITUDE * cubic_size**2 / size)
    quadratic = equations.quadratic / scale if has_quadratic else 0 * equations.quadratic
    cubic = _SMALL_AMPLITUDE / size / scale * equations.cubic

    def linearize(unknowns: Array) -> tuple[Array, Array]:
        """The residual and the Jacobian at (b, s). The last row keeps a step on the sphere."""
        b, s = unknowns[:-1], unknowns[-1]
        b /= np.linalg.norm(b)  # Back onto the sphere, which widens the basins of the roots.
        a = b @ basis
        by_quadratic = basis @ (quadratic @ a) @ basis.T
        by_cubic = basis @ (cubic @ a @ a) @ basis.T
        residual = s * b + (by_quadratic + by_cubic) @ b
        jacobian = s * np.eye(len(b)) + 2 * by_quadratic + 3 * by_cubic
        return np.append(residual, 0.0), np.block([[jacobian, b[:, None]], [b, 0.0]])

    found: list[Array] = []
    for start in np.random.default_rng(0).normal(size=(_STARTS * len(basis), len(basis))):
        unknowns = np.append(start, 0.0)
        newton(linearize, unknowns, _SOLVED, least_squares=True)
        # On a continuous family of roots the steps need not shrink, so the residual decides.
        if np.linalg.norm(linearize(unknowns)[0]) < _SOLVED:
            a = unknowns[:-1] @ basis
            if all(abs(a @ other) < _SAME for other in found):
                found.append(a)
    return found[:_MAX_FORKS]
