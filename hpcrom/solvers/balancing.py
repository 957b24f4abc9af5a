"""Coordinates in which an operator couples its fields evenly, whatever their units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.solvers.unknowns import SKETCH_BUCKETS, Unknowns
from hpcrom.study.domain import Array, Mask

_MAX_SWEEPS = 200
_ONE_WAY = 0.1
"""A coupling with none in return has no balance; it is scaled to this share of the diagonal."""
_ROUND_OFF = 1e-9
"""A coupling below this share of the diagonal, with each field on its own size, is none."""


@dataclass(frozen=True)
class Balancing:
    """The coordinates x = `factors` u[`inside`] of a state u.

    Their Euclidean norm is the L2 norm with each field on its scale: |x|^2 is the sum over the
    fields f of |u_f|^2 / `scales`_f^2. A field with no value inside has the scale 0.
    """

    unknowns: Unknowns
    inside: Mask
    factors: Array
    scales: Array

    @classmethod
    def of(
        cls,
        unknowns: Unknowns,
        inside: Mask,
        apply: Callable[[Array], Array],
        *,
        sizes: Array | None = None,
        probe: Array | None = None,
    ) -> Balancing:
        """Collective. Balances a linear map of states that depends on the values `inside` alone.

        It applies the map to each field of a random `probe`, and measures every other's response.
        `sizes` are those of the fields in the state, with 0 where that is round-off or not known.
        """
        norms = unknowns.norms
        present = np.flatnonzero(unknowns.sums(inside.astype(float)))
        scales = np.zeros(len(unknowns.counted))
        scales[present] = 1
        if len(present) > 1:
            probe = unknowns.generic(6) if probe is None else probe
            inputs = [probe * inside * (unknowns.field == f) for f in present]
            couplings = [norms(apply(v) * inside) / norms(v).max() for v in inputs]
            own = np.zeros(len(present)) if sizes is None else sizes[present]
            scales[present] = _balanced(np.transpose(couplings)[present], own)
        factors = np.sqrt(unknowns.weights[inside]) / scales[unknowns.field[inside]]
        return cls(unknowns, inside, factors, scales)

    def coordinates(self, state: np.ndarray) -> np.ndarray:
        return np.asarray(state[self.inside] * self.factors)

    def state(self, x: np.ndarray) -> np.ndarray:
        """Returns the state with these coordinates, and zeros in all other values."""
        state = np.zeros(len(self.inside), x.dtype)
        state[self.inside] = x / self.factors
        return state

    def random(self, seed: int) -> Array:
        """Returns coordinates that are uniform in [-1, 1), and the same on any partition."""
        return self._bits(seed) / 2.0**63 - 1

    def sketch(self, x: np.ndarray) -> np.ndarray:
        """Collective. Returns a unit vector of a few random sums of x, which keeps its angles."""
        buckets = (self._bits(1000) % np.uint64(SKETCH_BUCKETS)).astype(np.intp)
        sums = np.zeros(SKETCH_BUCKETS, complex)
        np.add.at(sums, buckets, np.sign(self.random(1001)) * x)
        sums = allreduce(self.unknowns.comm, sums)
        return np.asarray(sums / np.linalg.norm(sums))

    def _bits(self, seed: int) -> np.ndarray:
        return scrambled(self.unknowns.positions[self.inside], seed)


def _balanced(couplings: Array, sizes: Array) -> Array:
    """Returns the scales of `osborne`, without the couplings that are only round-off.

    Those would be scaled up like any other, and the norm would then all but ignore some field.
    """
    known = sizes > 0
    units = np.where(known, sizes, 1.0)
    relative = couplings * units / units[:, None]
    negligible = relative < _ROUND_OFF * couplings.diagonal().max()
    negligible &= np.outer(known, known) & ~np.eye(len(known), dtype=bool)
    return np.asarray(units * osborne(np.where(negligible, 0.0, relative)))


def osborne(couplings: Array) -> Array:
    """Returns scales s that balance the square matrix C of `couplings`, by Osborne's iteration.

    Row f and column f of C_fg s_g / s_f then have like sums, off the diagonal.
    LAPACK's balancing would leave a triangular matrix as it is, however large its corner.
    """
    wanted = _ONE_WAY * couplings.diagonal().max()
    off = couplings - np.diag(couplings.diagonal())
    scales = np.ones(len(off))
    for _ in range(_MAX_SWEEPS):
        before = scales.copy()
        for f in range(len(off)):
            row = off[f] @ scales / scales[f]
            column = off[:, f] @ (scales[f] / scales)
            if row and column:
                scales[f] *= np.sqrt(row / column)
            elif wanted and row:
                scales[f] *= row / wanted
            elif wanted and column:
                scales[f] *= wanted / column
        if np.allclose(scales, before, rtol=1e-3, atol=0):
            break
    return scales
