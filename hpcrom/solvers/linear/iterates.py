"""When an iterate solves A x = b well enough, field by field and in any units. All is collective.

The residual of a field's equation may be the `tolerance` of what drives that equation: b, and the
other fields. It need not be less than the round-off in A x. A multiplier's equation is held to the
error in the fields that it constrains. A field that nothing drives is exactly zero, as it is by LU.
"""

import numpy as np

from hpcrom.solvers.linear.blocks import Blocks
from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.solvers.scales import EPSILON, reciprocal
from hpcrom.study.domain import Array, Mask

_ROUND_OFF = 30 * EPSILON
"""Of the terms of A x: a residual that can still be computed."""
_MARGIN = 1.2
"""GMRES aims this far below the bounds, since they move with the solution."""


class Iterates:
    """The `solutions` so far for the rows of `rights`, with their true `residuals`.

    `apply` is A or, with `transpose`, A^T. Its `blocks` are those of A.
    """

    def __init__(
        self,
        blocks: Blocks,
        apply: LinearMap,
        rights: np.ndarray,
        transpose: bool,
        tolerance: float,
    ) -> None:
        self.apply, self.rights, self.transpose = apply, rights, transpose
        self.solutions, self.residuals = np.zeros_like(rights), rights
        self._unknowns, self._signs, self._tolerance = blocks.unknowns, blocks.signs, tolerance
        sizes, primal = blocks.sizes.T if transpose else blocks.sizes, blocks.unknowns.counted
        # From a residual in the equation of field g to one as harmful in that of multiplier f.
        self._ratios = (sizes * reciprocal(sizes.diagonal()))[~primal][:, primal]
        self._given = self._sizes = self._norms(rights)
        self._driven: Mask = self._given > 0
        for _ in primal:
            self._driven = self._driven | (self._driven @ (sizes.T > 0))
        self._wanted: Array = np.zeros(self._given.shape)
        self._floors: Array = self._wanted

    def is_solved(self, slack: float = 1.0) -> bool:
        """With `slack` times the round-off."""
        return bool((self._sizes <= np.maximum(self._wanted, slack * self._floors)).all())

    def weights(self, steps: np.ndarray) -> Array:
        """Under which a residual may have the length 1, if the solutions are to move about so."""
        bounds = np.maximum(*self._bounds(self.solutions + self._driven_part(steps)))
        return np.asarray(_MARGIN * reciprocal(bounds * self._driven)[:, self._unknowns.field])

    def advance(self, steps: np.ndarray, weights: Array) -> float:
        """Returns the factor by which the longest weighted residual fell."""
        before = np.linalg.norm(self._norms(weights * self.residuals), axis=1).max()
        self.solutions = self.solutions + self._driven_part(steps)
        self.residuals = self.rights - self.apply(self.solutions)
        self._sizes = self._norms(self.residuals)
        self._wanted, self._floors = self._bounds(self.solutions)
        after = np.linalg.norm(self._norms(weights * self.residuals), axis=1).max()
        return float(after / before) if before > 0 and np.isfinite(self._floors).all() else np.inf

    def _bounds(self, x: np.ndarray) -> tuple[Array, Array]:
        """For each row and field, the residual that the tolerance allows, and its round-off."""
        unknowns, given, primal = self._unknowns, self._given, self._unknowns.counted
        loads = given[:, primal] + given[:, ~primal] @ reciprocal(self._ratios)
        drives = loads.copy()
        for f in np.flatnonzero(primal) if self._tolerance and primal.sum() > 1 else []:
            images = self._norms(self.apply(x * (unknowns.field == f)))
            drives += (images * (np.arange(len(primal)) != f))[:, primal]
        wanted = np.zeros(given.shape)
        shares = (loads * reciprocal(drives)).max(axis=1, keepdims=True)
        wanted[:, primal] = self._tolerance * shares * drives
        floors = _ROUND_OFF * (self._norms(self.apply(x * self._signs)) + given)
        for bounds in (wanted, floors):
            alike = (self._ratios * bounds[:, None, primal]).max(axis=2)
            bounds[:, ~primal] = np.maximum(bounds[:, ~primal], alike)
        return np.nan_to_num(wanted, posinf=0), np.where(np.isfinite(floors), floors, np.nan)

    def _driven_part(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self._driven.all() else vectors * self._driven[:, self._unknowns.field]

    def _norms(self, vectors: np.ndarray) -> Array:
        return np.sqrt([self._unknowns.sums(np.abs(vector) ** 2) for vector in vectors])
