"""Holds a cluster's reduced model against its own snapshots, whose full-order states are known.

The test functions and the estimate both take J as it is at the reference. Where it is far from
that, as in a slender beam that has turned, J0^-1 J magnifies the basis's error a thousandfold.
"""

from dataclasses import dataclass

import numpy as np

from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.records import Projection
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.data import Cluster, ModelData
from hpcrom.rom.guess import lengths
from hpcrom.rom.local import STIFF_STEP
from hpcrom.rom.quadratics import Quadratics
from hpcrom.rom.solvers import gains, solve_many
from hpcrom.study.domain import Array

_SOLVED = 1e-11
"""Of a state: no less than this is known of a snapshot."""


@dataclass(frozen=True)
class Trial:
    """At each member, as shares of its size. Both are infinite where the reduced solve fails."""

    errors: Array
    estimates: Array

    @property
    def score(self) -> float:
        """The mean logarithm of the errors; a failed solve counts for much."""
        return float(np.log10(np.where(np.isfinite(self.errors), self.errors, 1e10)).mean())


def at_snapshots(
    common: ModelData,
    snapshots: SnapshotSet,
    basis: LocalBasis,
    projection: Projection,
    cluster: Cluster,
) -> Trial:
    """Solves at each member, from its own coordinates. What is round-off counts in both alike."""
    coordinates, operator = snapshots.coordinates, cluster.operator
    points = snapshots.points[basis.members]
    known, outside = cluster.coordinates[basis.members, :-1], cluster.coordinates[basis.members, -1]
    sizes, x = np.maximum(lengths(known[:, 1:]), common.floors.state), known.copy()
    largest = max(float(lengths(cluster.coordinates[:, 1:]).max()), common.floors.state)
    theta = operator.coefficients(points)
    floor = (coordinates.round_off() / largest + _SOLVED) * sizes
    with np.errstate(all="ignore"):
        _, converged = solve_many(operator, theta, x, STIFF_STEP * sizes, sizes, "newton")
        errors = np.hypot(lengths(x - known), outside)
        pairs = zip(projection.parts.estimates, coordinates.sizes.values(), strict=True)
        by_field = [
            row_norms(common, projection, cluster, rows, points, x)
            * coordinates.reference
            / size.scale
            for rows, size in pairs
            if size.scale and not size.multiplier
        ]
        estimates = gains(operator, theta, x) * np.linalg.norm([0 * errors, *by_field], axis=0)
        good = converged & np.isfinite(errors + estimates)
        return Trial(
            *(np.where(good, np.hypot(e, floor) / sizes, np.inf) for e in (errors, estimates))
        )


def row_norms(
    common: ModelData,
    projection: Projection,
    cluster: Cluster,
    rows: Quadratics,
    points: Array,
    x: Array,
) -> Array:
    """The 2-norm of these rows of the projection, at reduced states of the cluster."""
    amplitudes = np.zeros((len(x), projection.norm.shape[1]))
    amplitudes[:, : len(cluster.mixing)] = x @ cluster.mixing.T
    values = rows(common.domain.evaluate(common.coefficients, points), amplitudes)
    if rows.weights is not None:
        mu = {name: points[:, [i]] for i, name in enumerate(common.domain.names)}
        values += projection.samples.values(amplitudes, mu) @ rows.weights.T
    return lengths(values)
