"""Holds a cluster's reduced model against its own snapshots, whose full-order states are known.

That decides between two kinds of test function, and it shows what the error estimate cannot see:
round-off, and the error of the finest quadrature.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcrom.reduction.bases import LocalBasis
from hpcrom.rom.data import Cluster, ModelData
from hpcrom.rom.estimate import SOLVED, Estimator
from hpcrom.rom.guess import lengths
from hpcrom.rom.local import STIFF_STEP
from hpcrom.rom.quadrature import QuadratureOperator
from hpcrom.rom.solvers import solve_many
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array

_MOST_TRIED = 48
"""Of a cluster's snapshots. More would cost time, and say the same."""
_SCATTER = 3.0
"""An error of so many times its estimate is still what the estimate sees."""
_FAILED = 1e10
"""The error that a failed solve counts as."""


@dataclass(frozen=True)
class Trial:
    """At some members, as shares of their sizes. All are infinite where the reduced solve fails.

    Attributes:
        errors, estimates: of the model, beyond round-off.
        embedded: the errors of its smallest embedded model. A basis may hold its own snapshots
            exactly, and then only these tell good test functions from poor ones.
    """

    errors: Array
    estimates: Array
    embedded: Array

    @property
    def score(self) -> float:
        """The mean logarithm of both errors."""
        both = np.append(self.errors, self.embedded)
        return float(np.log10(both.clip(SOLVED, _FAILED)).mean())

    @property
    def unseen(self) -> float:
        """The mean part of the error that the estimate does not account for."""
        solved = np.isfinite(self.errors)
        excess = self.errors[solved] - _SCATTER * self.estimates[solved]
        return float(np.maximum(excess, 0).mean()) if solved.any() else 0.0


def at_snapshots(common: ModelData, basis: LocalBasis, cluster: Cluster, round_off: float) -> Trial:
    """Solves at the members, each from its own coordinates. `round_off` is that of those."""
    members = basis.members[:: -(-len(basis.members) // _MOST_TRIED)]
    operator = cluster.operator
    estimator = Estimator(replace(common, clusters=[cluster]), 0)
    known = cluster.coordinates[members, :-1]
    outside = cluster.coordinates[members, -1]
    sizes = np.maximum(lengths(known[:, 1:]), common.floors.state)
    theta = operator.coefficients(common.snapshots.points[members])
    x = known.copy()
    with np.errstate(all="ignore"):
        _, converged = solve_many(operator, theta, x, STIFF_STEP * sizes, sizes, "newton")
        jacobians = operator.linearize(theta, x)[1]
        errors = np.hypot(lengths(x - known), outside)
        readings = operator.readings(theta, x)
        residuals = lengths(readings[:, : cluster.spans[0, 1]])
        estimates = residuals * estimator.factors(theta, x, jacobians).reduced
        if estimator.corrections:
            estimates += lengths(estimator.quadrature_errors(readings, jacobians))
        embedded = errors
        if operator.equations:
            smaller = x - estimator.embedded_errors(x, jacobians)[:, 0]
            embedded = np.fmax(errors, np.hypot(lengths(smaller - known), outside))
        good = converged & np.isfinite(errors + estimates)

    def relative(values: Array) -> Array:
        return np.where(good, np.maximum(values - round_off, 0) / sizes, np.inf)

    return Trial(relative(errors), relative(estimates), relative(embedded))


def output_floors(common: ModelData, basis: LocalBasis, cluster: Cluster, noise: Array) -> Array:
    """For each output, without its scale: the error that it has even at the right state.

    It is the largest difference from the full-order output at a member, beyond what that member's
    distance from the basis explains. It is at least the output's `noise` at the reference, and
    for an integrand with a jump, the share of one quadrature point.
    """
    estimator = Estimator(replace(common, clusters=[cluster]), 0)
    operator = cluster.operator
    formulas = [output.scale for output in common.outputs]
    scales = np.abs(common.domain.evaluate(formulas, common.snapshots.points[basis.reference]))
    floors = np.nan_to_num(noise * reciprocal(scales), posinf=0)
    for member in np.array_split(basis.members, -(-len(basis.members) // _MOST_TRIED)):
        points = common.snapshots.points[member]
        theta = operator.coefficients(points)
        known = cluster.coordinates[member, :-1]
        outside = cluster.coordinates[member, -1]
        with np.errstate(all="ignore"):
            full = common.snapshots.outputs[member] / common.domain.evaluate(formulas, points)
            reduced = estimator.output_values(operator.readings(theta, known)).mean(axis=-1)
            explained = estimator.output_slopes(theta, known, outside) * outside[:, None]
            excess = np.abs(reduced - full) - explained
            floors = np.maximum(floors, np.where(np.isfinite(excess), excess, 0).max(axis=0))
            if isinstance(operator, QuadratureOperator):
                for part in operator.samples.integrals:
                    if part.sample.integrand.jumps:
                        step = operator.largest_summand(part, theta, known)
                        floors[part.output] = np.fmax(floors[part.output], step)
    return floors
