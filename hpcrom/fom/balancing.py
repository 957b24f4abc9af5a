"""Coordinates in which an operator couples its fields evenly, whatever their units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import total
from hpcrom.parallel.ordering import scrambled
from hpcrom.study.domain import Array, Mask

_MAX_SWEEPS = 200
_ONE_WAY = 0.1
"""A coupling with none in return has no balance; it is scaled to this share of the diagonal."""
_SKETCH_BUCKETS = 48


@dataclass(frozen=True)
class Frame:
    """x = `factors` u[`inside`], so that |x|^2 = sum_f |u_f|^2 / `scales`_f^2."""

    model: FullModel
    inside: Mask
    factors: Array
    scales: Array

    @classmethod
    def balancing(cls, model: FullModel, inside: Mask, apply: Callable[[Array], Array]) -> Frame:
        """Collective. For a linear map of states that depends on the values `inside` alone."""
        norms = model.norms
        present = np.flatnonzero(norms.sums(1.0 * inside))
        scales = np.zeros(len(norms.counted))
        scales[present] = 1
        if len(present) > 1:
            probes = [model.signs(6) * inside * (norms.field == f) for f in present]
            couplings = [norms(apply(probe) * inside) / norms(probe).max() for probe in probes]
            scales[present] = osborne(np.transpose(couplings)[present])
        return cls(
            model, inside, np.sqrt(norms.weights[inside]) / scales[norms.field[inside]], scales
        )

    def coordinates(self, state: np.ndarray) -> np.ndarray:
        return np.asarray(state[self.inside] * self.factors)

    def state(self, x: np.ndarray) -> np.ndarray:
        state = np.zeros(len(self.inside), x.dtype)
        state[self.inside] = x / self.factors
        return state

    def random(self, seed: int) -> Array:
        """White noise, the same on any partition."""
        return self._bits(seed) / 2.0**63 - 1

    def sketch(self, x: np.ndarray) -> np.ndarray:
        """Collective. A short unit vector, which keeps the angles between modes."""
        buckets = (self._bits(1000) % np.uint64(_SKETCH_BUCKETS)).astype(np.intp)
        sums = np.zeros(_SKETCH_BUCKETS, complex)
        np.add.at(sums, buckets, np.sign(self.random(1001)) * x)
        sums = total(self.model.comm, sums)
        return np.asarray(sums / np.linalg.norm(sums))

    def _bits(self, seed: int) -> np.ndarray:
        return scrambled(self.model.space.ordering.owned[self.inside], seed)


def osborne(couplings: Array) -> Array:
    """Scales s with which row and column f of C_fg s_g / s_f have like sums, off the diagonal.

    LAPACK's balancing would leave a triangular matrix as it is, however large its corner.
    """
    wanted = _ONE_WAY * couplings.diagonal().max()
    off = couplings - np.diag(couplings.diagonal())
    scales = np.ones(len(off))
    for _ in range(_MAX_SWEEPS):
        before = scales.copy()
        for f in range(len(off)):
            row, column = off[f] @ scales / scales[f], off[:, f] @ (scales[f] / scales)
            if row and column:
                scales[f] *= np.sqrt(row / column)
            elif wanted and (row or column):
                scales[f] *= row / wanted if row else wanted / column
        if np.allclose(scales, before, rtol=1e-3, atol=0):
            break
    return scales
