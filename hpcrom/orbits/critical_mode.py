"""The mode that is critical at a Hopf point, by inverse iteration. Everything here is collective.

It solves (J + i omega M) phi = 0. With a shift s right beside i omega, T = (J + s M)^-1 magnifies
phi far above all other modes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_OFF_AXIS = 1e-7
"""A complex shift lies this share of omega off the imaginary axis, so that J + s M is regular."""
_INVERSE_ITERATIONS = 3
"""With a shift so near to the rate, each step gains some five digits."""
_SEED = 5
"""The seed of their random start. Any will do."""


def on_parts(apply: LinearMap, v: np.ndarray) -> np.ndarray:
    """A real linear map of a vector that may be complex."""
    return apply(v.real) + 1j * apply(v.imag) if np.iscomplexobj(v) else apply(v)


def critical_mode(
    system: NonlinearSystem, mu: Array, inverse: LinearMap, *, complex_rate: bool
) -> np.ndarray:
    """phi, of norm 1, by inverse iteration with the `inverse` that `resolvent_at` gives."""
    unknowns = system.unknowns
    phi: np.ndarray = unknowns.generic(_SEED).astype(complex if complex_rate else float)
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
