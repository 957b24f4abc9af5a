"""The growth rates of the states of one branch, whichever kind they are.

A steady state gets them from the reduced eigenproblem of its cluster, and an orbit from the Floquet
exponents of the orbits that were traced.
"""

import numpy as np

from hpcrom.errors import InputError
from hpcrom.rom.data import ModelData
from hpcrom.rom.newton import solve_each
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.stability.eigenproblem import Eigenpairs
from hpcrom.study.domain import Array, Indices, Mask

MORE_MODES = 8
"""So many rates beyond those of an answer are watched, since that many may grow."""
_POINTS_AT_ONCE = 256
_DIFFERENCE_STEP = 1e-5
"""A share of the range. It is near the cube root of the machine's epsilon."""


class BranchRates:
    """Computes the rates on branch number `branch` of a model.

    Attributes:
        count: how many an answer gives, or 0 if the model holds none for this branch.
    """

    def __init__(self, data: ModelData, branch: int) -> None:
        self._data = data
        self._branch = data.branches[branch]
        self.count = 0
        if self._branch.exponents is not None:
            self.count = self._branch.exponents.real.shape[1]
        elif self._branch.family is None and data.clusters[0].eigenproblem is not None:
            self.count = data.clusters[0].eigenproblem.count

    def require(self) -> None:
        """Raise an InputError if the model holds no rates for this branch."""
        if self.count:
            return
        if not self._branch.region.knows_stability:
            raise InputError("a model of another solver's snapshots holds no growth rates")
        raise InputError(
            "this model holds no growth rates, since an earlier release wrote it; "
            "run its study again in the same folder, which keeps the snapshots"
        )

    def in_cluster(
        self, k: int, points: Array, theta: Array, x: Array, errors: Array | None = None
    ) -> tuple[Eigenpairs, Mask, Mask]:
        """Return all modes at the states x of cluster k; where they decay; and where that is sure.

        `points`, theta and x have a row for each state. `errors` are the states' relative L2
        errors, which add to those of the rates.
        """
        data = self._data
        if self._branch.exponents is not None:
            pairs, agree = self._branch.exponents.at(data.domain.to_scaled(points))
            stable, known = pairs.stability()
            return pairs, stable | (agree & (pairs.rates[:, 0].real < 0)), known | agree
        cluster = data.clusters[k]
        problem = cluster.eigenproblem
        assert problem is not None
        mu = {name: points[:, i, None] for i, name in enumerate(data.domain.names)}
        pairs = problem.solve(theta, x, mu, self._branch.neutral)
        if errors is not None:
            norms = np.maximum(lengths(x @ cluster.norm.T), data.floors.norm)
            pairs.errors[:] += (problem.sensitivity * errors * norms)[:, None]
        # The modes after these are not trained, and their large errors say nothing.
        return pairs, *pairs.leading(self.count).stability()

    def slopes(self, k: int, points: Array, theta: Array, x: Array) -> Array:
        """Return the derivatives of the leading real part by the parameters, (points, parameters).

        They are central differences along the tangents of the states x of cluster k.
        """
        domain = self._data.domain
        operator = self._data.clusters[k].operator
        count = operator.equations
        by_mu, by_unknowns = operator.derivatives(points, theta, x)
        tangents = -solve_each(by_unknowns[:, :count], by_mu[:, :count])
        slopes = np.empty(points.shape)
        for axis, parameter in enumerate(domain.parameters):
            scaled = parameter.to_scaled(points[:, axis])
            places = []
            rates = []
            for step in (-_DIFFERENCE_STEP, _DIFFERENCE_STEP):
                beside = points.copy()
                beside[:, axis] = parameter.from_scaled((scaled + step).clip(0, 1))
                states = x.copy()
                moves = tangents[:, :, axis] * (beside - points)[:, axis, None]
                states[:, operator.size - count :] += moves
                coefficients = operator.coefficients(beside)
                operator.prescribe(coefficients, states)
                places.append(beside[:, axis])
                rates.append(self.in_cluster(k, beside, coefficients, states)[0].rates[:, 0].real)
            slopes[:, axis] = (rates[1] - rates[0]) / (places[1] - places[0])
        return slopes

    def at(
        self, scaled: Array, clusters: Indices, states: Array, count: int
    ) -> tuple[Eigenpairs, Mask, Mask]:
        """As `in_cluster`, with so many resolved modes, for padded states in any clusters."""
        rates = np.empty((len(scaled), count), complex)
        errors = np.empty((len(scaled), count))
        stable = np.empty(len(scaled), bool)
        known = np.empty(len(scaled), bool)
        for k in np.flatnonzero(np.bincount(clusters)).tolist():
            operator = self._data.clusters[k].operator
            members = np.flatnonzero(clusters == k)
            for first in range(0, len(members), _POINTS_AT_ONCE):
                rows = members[first : first + _POINTS_AT_ONCE]
                points = self._data.domain.from_scaled(scaled[rows])
                theta = operator.coefficients(points)
                pairs, stable[rows], known[rows] = self.in_cluster(
                    k, points, theta, states[rows, : operator.size]
                )
                rates[rows], errors[rows], _ = pairs.resolved().leading(count)
        return Eigenpairs(rates, errors), stable, known
