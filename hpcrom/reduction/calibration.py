"""Holds a cluster's reduced model against its own snapshots, whose full-order states are known.

That decides between two kinds of test function, and it shows what the error estimate cannot see:
round-off, and the error of the finest quadrature.

Errors are taken in the reduced norm, which has each field on its scale. A snapshot's coordinates
are the reduced state nearest to it, and its distance from that. Nothing here is collective.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcrom.reduction.bases import LocalBasis
from hpcrom.rom.data import Cluster, ModelData
from hpcrom.rom.operators.hyper_reduced import QuadratureOperator
from hpcrom.rom.query.estimate import SOLVED, Estimator
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.query.local import STIFF_LAST_STEP
from hpcrom.rom.query.solvers import jacobians_at, solve_many
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array

_MOST_TRIED = 48
"""Of a cluster's snapshots. More would cost time, and say the same."""
_SCATTER = 3.0
"""An error of so many times its estimate is still what the estimate sees."""
_FAILED = 1e10
"""The error that a failed solve counts as."""
_TINY = 1e-9
"""A share of the state that changes all round-off, and whose square is less than round-off."""


@dataclass(frozen=True)
class Trial:
    """What a cluster has shown at some of its members.

    Attributes:
        score: the mean logarithm of the relative errors, and of those that the cluster would have
            without its last modes. A basis may hold its own snapshots exactly, and then only the
            latter tell good test functions from poor ones.
        unseen: the relative error that the estimate does not account for, on average.
        noise: the round-off of the estimate's readings.
    """

    score: float
    unseen: float
    noise: float


@np.errstate(all="ignore")
def at_snapshots(common: ModelData, basis: LocalBasis, cluster: Cluster, round_off: float) -> Trial:
    """Solves at some members of the basis, each from its own coordinates, and measures the errors.

    `common` is the model without its clusters, and `round_off` that of the coordinates.
    """
    members = basis.members[:: math.ceil(len(basis.members) / _MOST_TRIED)]
    operator = cluster.operator
    known = cluster.coordinates[members, :-1]
    outside = cluster.coordinates[members, -1]
    sizes = np.maximum(lengths(known[:, 1:]), common.floors.state)
    theta = operator.coefficients(common.snapshots.points[members])
    noise = _residual_noise(cluster, theta, known)
    estimator = Estimator(replace(common, clusters=[replace(cluster, noise=np.array([noise]))]), 0)

    x = known.copy()
    tolerances = STIFF_LAST_STEP * sizes
    converged, _ = solve_many(
        operator, theta, x, tolerances=tolerances, sizes=sizes, solver="newton"
    )
    jacobians = jacobians_at(operator, theta, x)
    errors = np.hypot(lengths(x - known), outside)
    readings = operator.readings(theta, x)
    factors = estimator.factors(x, jacobians, readings, estimator.readings_at(theta))
    estimates = factors.reduced * estimator.residual_norms(readings)
    if estimator.kind.correction_rows:
        estimates += lengths(estimator.quadrature_errors(readings, jacobians))
    embedded = errors
    if operator.equations:
        smaller = x - estimator.embedded_errors(x, jacobians)[:, 0]
        embedded = np.fmax(errors, np.hypot(lengths(smaller - known), outside))

    good = converged & np.isfinite(errors + estimates)
    relative = np.where(good, (np.array([errors, embedded]) - round_off) / sizes, _FAILED)
    score = np.log10(relative.clip(SOLVED, _FAILED)).mean()
    excess = np.maximum(errors - _SCATTER * estimates, 0)
    return Trial(float(score), float(excess[good].sum() / sizes.sum()), noise)


def _residual_noise(cluster: Cluster, theta: Array, x: Array) -> float:
    """The round-off in the estimate's readings: over a tiny step, all of their second difference.

    Three independent errors of size s give a second difference of size sqrt(6) s. The median over
    the states x is returned. That of stiff equations can be far above the error that it causes.
    """
    step = _TINY * x
    step[:, 0] = 0
    low, middle, high = (
        cluster.operator.readings(theta, x + side * step)[:, : cluster.spans[0, 1]]
        for side in (-1, 0, 1)
    )
    noise = lengths(low - 2 * middle + high) / 6**0.5
    return float(np.median(np.nan_to_num(noise, posinf=0)))


@np.errstate(all="ignore")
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
    for members in np.array_split(basis.members, math.ceil(len(basis.members) / _MOST_TRIED)):
        points = common.snapshots.points[members]
        theta = operator.coefficients(points)
        known = cluster.coordinates[members, :-1]
        outside = cluster.coordinates[members, -1]
        readings = operator.readings(theta, known)
        full = common.snapshots.outputs[members] / common.domain.evaluate(formulas, points)
        reduced = estimator.kind.output_values(readings).mean(axis=-1)
        slopes = estimator.output_slopes(known, readings, estimator.readings_at(theta), outside)
        excess = np.abs(reduced - full) - (slopes * outside).T
        floors = np.maximum(floors, np.where(np.isfinite(excess), excess, 0).max(axis=0))
        if isinstance(operator, QuadratureOperator):
            for integral in operator.samples.integrals:
                if integral.sample.integrand.jumps:
                    step = operator.largest_summand(integral, theta, known)
                    floors[integral.output] = np.fmax(floors[integral.output], step)
    return floors
