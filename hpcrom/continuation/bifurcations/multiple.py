"""Branch switching where several real rates cross together, as on a square. All is collective.

Let the rows of Phi and Psi span the right and left null spaces of J. Then u = u(s) + a Phi is near
a solution where the vector a solves the algebraic bifurcation equations (Keller 1977)

    s L a + Q(a, a) + C(a, a, a) = 0.

They are those of `switching`, with a matrix and tensors for its numbers. A branch leaves along each
a to which L^-1 Q(a, a) is parallel; where Q vanishes on it, L^-1 C(a, a, a) must be so too. Of the
patterns that differ only by sliding, the one in phase is taken.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, permutations

import numpy as np
from scipy import linalg

from hpcrom.continuation.bifurcations.switching import fork_along
from hpcrom.continuation.results import SpecialPoint
from hpcrom.continuation.stepping.curve import Curve, Point
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array

MOST_MODES = 6
"""The tensors take a solve for each pair of modes, and a derivative for each three."""
_BESIDE = 1e-5
"""How far along the branch J is factorized: the point is located to about a tenth of this."""
_STARTS, _MOST_FORKS = 60, 13
"""Newton's method starts so often for each mode. A cube's triple point has 13 directions."""
_SHORT = 1e-2
"""The share of a typical amplitude at which the directions are taken."""
_SAME = np.cos(np.radians(2))


@dataclass(frozen=True)
class _Equations:
    """L^-1 Q and L^-1 C as symmetric tensors, for orthonormal modes.

    w[i, j] is the w of `switching`, for a pair of modes.
    """

    quadratic: Array
    cubic: Array
    w: Array


def forks_at(curve: Curve, point: Point, count: int) -> list[SpecialPoint]:
    """One for each line through the point along which branches leave. `count` rates cross there."""
    curve.factorize(point.x + _BESIDE * point.tangent)
    modes, lefts = _null_spaces(curve, curve.mu(point.lam), count)
    equations = _equations(curve, point, modes, lefts)
    in_phase = _in_phase(curve, modes)
    slides, forks = len(in_phase) < count, []
    for a in _directions(equations, in_phase):
        phi = a @ modes
        curve.system.expect(_sizes(curve, phi))
        amplitudes = curve.system.fourier_amplitudes(phi, phi[None])
        quadratic, cubic = a @ (equations.quadratic @ a @ a), a @ (equations.cubic @ a @ a @ a)
        w = np.einsum("i,j,ijn->n", a, a, equations.w)
        sign = float(np.sign(amplitudes[0, 0].real)) if len(amplitudes) else None
        fork = fork_along(curve, point, phi, w, (1.0, float(quadratic), float(cubic)), sign)
        mirrored = slides and fork.kind == "pitchfork"
        forks.append(replace(fork, kind="multiple", slides=slides, one_sided=mirrored))
    curve.system.expect(curve.variations)
    return forks


def _null_spaces(curve: Curve, mu: Array, count: int) -> tuple[Array, Array]:
    """By inverse iteration, from starts that are the same on any partition."""
    unknowns, solver = curve.unknowns, curve.solver
    starts = np.array([unknowns.signs(50 + k) for k in range(count)]) * unknowns.free
    modes, lefts = starts, starts
    for _ in range(4):
        modes = _orthonormal(curve, solver.solve(curve.system.mass_action(mu, modes)))
        lefts = solver.solve(lefts * unknowns.dynamic_weights, transpose=True) * unknowns.free
        lefts = _orthonormal(curve, lefts)
    return modes, lefts


def _orthonormal(curve: Curve, vectors: Array) -> Array:
    """By the symmetric root of their Gram matrix, which turns them least."""
    unknowns = curve.unknowns
    for _ in range(2):
        gram = allreduce(unknowns.comm, (vectors * unknowns.dynamic_weights) @ vectors.T)
        values, axes = np.linalg.eigh(gram)
        vectors = (axes / np.sqrt(np.maximum(values, 1e-30 * values.max()))) @ axes.T @ vectors
    return vectors


def _equations(curve: Curve, point: Point, modes: Array, lefts: Array) -> _Equations:
    system, state, mu, m = curve.system, point.state, curve.mu(point.lam), len(modes)

    def tested(load: Array) -> Array:
        return np.asarray(allreduce(curve.unknowns.comm, lefts @ load))

    def second(v: Array, w: Array) -> Array:
        return system.second_derivative(state, mu, v, w)

    masses = system.mass_action(mu, modes)
    lefts = np.linalg.solve(tested(masses.T), lefts)
    by_lam = [system.mixed_derivative(state, mu, curve.dmu(point.lam), phi) for phi in modes]
    along = [second(phi, point.tangent[:-1]) for phi in modes]
    inverse = np.linalg.pinv(tested((np.array(along) + point.tangent[-1] * np.array(by_lam)).T))

    quadratic, cubic, w = np.zeros((m,) * 3), np.zeros((m,) * 4), np.zeros((m, m, len(state)))
    for i, j in combinations_with_replacement(range(m), 2):
        half_b = 0.5 * second(modes[i], modes[j])
        quadratic[:, i, j] = quadratic[:, j, i] = tested(half_b)
        response = -curve.solver.solve(half_b - quadratic[:, i, j] @ masses)
        w[i, j] = w[j, i] = response - tested(system.mass_action(mu, response)) @ modes
    for i, j, k in combinations_with_replacement(range(m), 3):
        load = system.third_derivative(state, mu, *modes[[i, j, k]]) / 6
        load += sum(second(modes[a], w[b, c]) for a, b, c in ((i, j, k), (j, k, i), (k, i, j))) / 3
        for a, b, c in set(permutations((i, j, k))):
            cubic[:, a, b, c] = tested(load)
    return _Equations(np.tensordot(inverse, quadratic, 1), np.tensordot(inverse, cubic, 1), w)


def _sizes(curve: Curve, phi: Array) -> Array:
    """For the phase of a mode: only its largest dynamic field counts, since others may be noise."""
    sizes = curve.unknowns.norms(phi * curve.unknowns.dynamic)
    return np.asarray(sizes * (sizes == sizes.max()))


def _in_phase(curve: Curve, modes: Array) -> Array:
    """Orthonormal rows that span the a whose patterns have real Fourier amplitudes."""
    mixed = np.sin(1.0 + np.arange(len(modes)) ** 2) @ modes
    curve.system.expect(_sizes(curve, mixed))
    conditions = curve.system.fourier_amplitudes(mixed, modes).imag
    return np.asarray(linalg.null_space(conditions).T) if len(conditions) else np.eye(len(modes))


def _directions(equations: _Equations, basis: Array) -> list[Array]:
    """Unit vectors a in the span of the basis, one of each pair a and -a."""
    quadratic, cubic = equations.quadratic, equations.cubic
    sizes = np.abs(quadratic).max(), np.abs(cubic).max() ** 0.5
    if len(basis) == 1 or not max(sizes):
        return list(basis)
    amplitude = _SHORT / max(sizes)
    # Where symmetry forbids Q, what is left of it is round-off.
    quadratic = quadratic * (sizes[0] > 1e-3 * sizes[1])

    found: list[Array] = []
    for b in np.random.default_rng(0).normal(size=(_STARTS * len(basis), len(basis))):
        b, s = b / np.linalg.norm(b), 0.0
        for _ in range(40):  # Newton's method on s b + Q(b, b) + amplitude C(b, b, b) = 0, |b| = 1.
            a = b @ basis
            parts = basis @ (quadratic @ a) @ basis.T, amplitude * basis @ (cubic @ a @ a) @ basis.T
            residual = s * b + (parts[0] + parts[1]) @ b
            jacobian = np.column_stack([s * np.eye(len(b)) + 2 * parts[0] + 3 * parts[1], b])
            tangents = linalg.block_diag(linalg.null_space(b[None]), 1.0)
            step = tangents @ np.linalg.lstsq(jacobian @ tangents, residual, rcond=None)[0]
            b, s = b - step[:-1], s - step[-1]
            b /= np.linalg.norm(b)
            if np.linalg.norm(residual) < 1e-10 * _SHORT * max(sizes):
                if all(abs(b @ basis @ other) < _SAME for other in found):
                    found.append(b @ basis)
                break
    return found[:_MOST_FORKS]
