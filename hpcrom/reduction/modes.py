"""Sums a cluster's snapshots into its modes, and reads those back. All is collective on a group.

The state is u = sum_j a_j V_j, where V_0 is the fields' offset and a_0 = 1. The modes are not yet
lifted: `assembly` later changes from a to the reduced state x. The multipliers, such as the
pressure, have modes chi_j of their own, with amplitudes b_j. Vectors are rows, (count, owned).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcrom.continuation.context import Load, SolverContext
from hpcrom.parallel.groups import allreduce
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.instants import Instants, instants_of
from hpcrom.reduction.records import BasisModes, StoredBasis, modes_key
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.study.domain import Array, Mask

_SNAPSHOTS_AT_ONCE = 8
"""At least so many are read together, and else half as many as there are modes. That is enough for
a fast matrix product, and few beside the modes that are held."""


@dataclass(frozen=True)
class Modes:
    """The vectors of one basis. Row 0 of each array is the offset.

    Attributes:
        carried: V, which is zero in the multipliers' values.
        multipliers: chi, which is zero in all others.
    """

    carried: Array
    multipliers: Array

    def in_time(self, instants: Instants) -> Iterator["Modes"]:
        """Yields their values at each instant."""
        return map(Modes, instants.values(self.carried), instants.values(self.multipliers))

    def without_offset(self) -> "Modes":
        """Returns them with zeros in row 0, so that their sums are u - offset."""
        carried = self.carried.copy()
        multipliers = self.multipliers.copy()
        carried[0] = 0
        multipliers[0] = 0
        return Modes(carried, multipliers)

    def stored(self) -> list[Array]:
        """Returns the vectors V_j + chi_j, as `BasisModes` holds them."""
        count = max(len(self.carried), len(self.multipliers))
        vectors = np.zeros((count, self.carried.shape[1]))
        vectors[: len(self.carried)] += self.carried
        vectors[: len(self.multipliers)] += self.multipliers
        return list(vectors)


def make_modes(
    context: SolverContext, key: str, basis: LocalBasis, snapshots: SnapshotSet
) -> tuple[StoredBasis, BasisModes]:
    """Returns the two records of this basis, of which the first has this key."""
    context = context.of(snapshots.orbit)
    instants = instants_of(context.system)
    modes = _summed(instants, context.load, basis, snapshots)
    _, factors = instants.offset_and_factors(snapshots.coordinates)
    varying = modes.without_offset()
    stored = StoredBasis(
        key=key,
        coefficients=basis.coefficients,
        multiplier_coefficients=basis.multiplier_coefficients,
        norm=instants.gram_root(modes.carried * context.system.unknowns.dynamic),
        swing=instants.oscillation_norm(modes.carried * factors),
        variations=[norm_matrix(instants, mask, varying) for mask in instants.masks],
        multipliers=[is_multiplier(instants, mask) for mask in instants.masks],
    )
    return stored, context.kind.storing(BasisModes(key=modes_key(key), vectors=modes.stored()))


def read_modes(context: SolverContext, key: str, basis: LocalBasis) -> Modes:
    """Returns the modes of the basis with this key. The context is that of their kind of state."""
    count = 1 + basis.size
    of_multipliers = 1 + basis.multiplier_coefficients.shape[1]
    names = [f"mode-{j}" for j in range(max(count, of_multipliers))]
    vectors = np.array(context.load(modes_key(key), *names))
    carried = context.system.unknowns.carried
    return Modes(vectors[:count] * carried, vectors[:of_multipliers] * ~carried)


def is_multiplier(instants: Instants, mask: Mask) -> bool:
    """Whether these values of one field have the modes chi."""
    outside = mask & ~instants.system.unknowns.carried
    return bool(allreduce(instants.model.comm, np.count_nonzero(outside)))


def norm_matrix(instants: Instants, mask: Mask, modes: Modes) -> Array:
    """Returns R such that |R a|, or |R (1, b)|, is the L2 norm of the masked part of one field."""
    vectors = modes.multipliers if is_multiplier(instants, mask) else modes.carried
    return instants.gram_root(vectors * mask)


def _summed(instants: Instants, load: Load, basis: LocalBasis, snapshots: SnapshotSet) -> Modes:
    """Sums the basis's snapshots into its modes, a few at a time."""
    system = instants.system
    offset, factors = instants.offset_and_factors(snapshots.coordinates)
    coefficients = np.hstack([basis.coefficients, basis.multiplier_coefficients])
    sums = np.zeros((coefficients.shape[1], len(offset)))
    step = max(_SNAPSHOTS_AT_ONCE, basis.size // 2)
    for first in range(0, len(basis.members), step):
        system.solver.meter.checkpoint()
        batch = slice(first, first + step)
        states = np.array([load(snapshots.keys[i], "state")[0] for i in basis.members[batch]])
        sums += coefficients[batch].T @ (states - offset)
    sums *= factors > 0  # A field that varies by round-off alone keeps its offset.
    carried = np.vstack([offset, sums[: basis.size]]) * system.unknowns.carried
    multipliers = np.vstack([offset, sums[basis.size :]]) * ~system.unknowns.carried
    return Modes(carried, multipliers)
