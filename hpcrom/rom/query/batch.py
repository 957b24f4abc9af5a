"""Answers at many points of one branch that share a cluster, also at and beside bifurcations."""

import numpy as np

from hpcrom.rom.answers import NOT_CONVERGED, OK, WRONG_BRANCH, Solutions
from hpcrom.rom.query.estimate import Factors
from hpcrom.rom.query.guess import FAR_MOVE, SAFE, lengths
from hpcrom.rom.query.local import CLEARANCE, LEAST_STEP, LocalBranch
from hpcrom.rom.query.solvers import (
    determinant_signs,
    gains,
    sensitivities,
    solve_but_for_slowest,
    solve_many,
)
from hpcrom.rom.stability.critical import AT, BLUR, NEAR
from hpcrom.study.domain import Array, Indices, Mask

_POOR_GUESS = 1e-2
"""A guess whose error is a larger share of its cluster's states is no answer, even if singular."""
_ORBIT_DOUBT = 5.0
"""A basis moves a Hopf point a little, and so the amplitude by the root of that. Beside it, and
beside a fold, the guess is the better orbit unless the solve moves by so many times its error."""


class Batch:
    """Solves on construction. `nearest` is lam at each point's nearest singular point.

    Attributes:
        theta, x: the coefficients and the reduced state of each point.
        converged: where the iteration did.
        good: where x is an answer on this branch.
        guessed: where x is the first guess, for want of a regular Jacobian.
        sides: beside an end that is only fitted, the direction of lam into the branch; else 0.
    """

    def __init__(
        self, local: LocalBranch, points: Array, scaled: Array, nearest: Array, solver: str
    ) -> None:
        self.local, self.operator, self.solver = local, local.operator, solver
        self.points, self.scaled, self.nearest = points, scaled, nearest
        self.guess, self.intervals = local.guess(scaled)
        self.theta, self.x = self.operator.coefficients(points), _states(self.guess)
        self.sizes = np.maximum(lengths(self.x[:, 1:]), local.floors.state)
        safe = local.clearance[self.intervals]
        if scaled.shape[1] > 1:
            safe = SAFE * local.nearest_rivals(scaled, self.guess)
        limits = LEAST_STEP * self.sizes, local.step * self.sizes
        self.tolerances = np.clip(CLEARANCE * safe, *limits)
        self.iterations, self.converged = self._solve(slice(None), self.x)
        moved = lengths(self.x - self.guess[:, :-1])
        self.good = self.converged & (moved <= np.minimum(safe, local.guess.reach[self.intervals]))
        if (doubtful := self.converged & ~self.good).any():
            self.good[doubtful] = local.holds(scaled[doubtful], self.x[doubtful])
        if local.sign and (unsure := ~self.good | (moved > FAR_MOVE * self.sizes)).any():
            self._restart(np.flatnonzero(unsure))
        self.guessed, self.sides = self._beside_singular_points()
        if local.cycle is not None:
            near = self.good & (np.abs(scaled[:, 0] - nearest) <= NEAR)
            if len(rows := np.flatnonzero(near)):
                self._keep_to_guess(rows, _ORBIT_DOUBT)
        if self.guessed.any():
            self._take_guesses(self.guessed)

    def write(self, result: Solutions, rows: Indices) -> None:
        """Fill in these rows of the result."""
        readings = self.operator.readings(self.theta[self.good], self.x[self.good])
        # The last step may have left the domain of a function.
        defined = np.isfinite(readings).all(axis=1)
        lost, readings = np.flatnonzero(self.good)[~defined], readings[defined]
        self.good[lost] = self.converged[lost] = False

        result.iterations[rows], result.converged[rows] = self.iterations, self.good
        failures = np.where(self.converged, WRONG_BRANCH, NOT_CONVERGED)
        result._codes[rows] = np.where(self.good, OK, failures)
        if self.good.any():
            write = self._write_outputs if self.local.cycle is None else self._write_orbits
            write(result, rows[self.good], readings)
            if self.local.spans[0][1]:
                self._write_estimates(result, rows[self.good], readings)

    def _solve(self, rows: Indices | slice, x: Array) -> tuple[Indices, Mask]:
        limits = self.tolerances[rows], self.sizes[rows]
        return solve_many(self.operator, self.theta[rows], x, *limits, self.solver)

    def _restart(self, rows: Indices) -> None:
        """Solves again from the nearest snapshots, where a solve has failed or has moved far.

        At a high contrast a spline overshoots, and may lead to another branch. A snapshot lies on
        this one, so its answer counts first. Either must have the branch's sign of det J.
        """
        theta, scaled = self.theta[rows], self.scaled[rows]
        self.good[rows] &= determinant_signs(self.operator, theta, self.x[rows]) == self.local.sign
        start = self.local.nearest_snapshots(scaled)
        x = start.copy()
        steps, converged = self._solve(rows, x)
        good = converged & (lengths(x - start) < self.local.distance_to_rivals(scaled, x))
        good &= determinant_signs(self.operator, theta, x) == self.local.sign
        self.iterations[rows] += steps
        self.x[rows[good]] = x[good]
        self.good[rows[good]] = self.converged[rows[good]] = True

    def _beside_singular_points(self) -> tuple[Mask, Array]:
        """Solves again where that may help, and returns `guessed` and `sides`.

        At a singular point Newton's method magnifies the basis's error, or fails. The guess, which
        passes through the critical state, is then the answer.
        """
        distances = np.abs(self.scaled[:, 0] - self.nearest)
        guessed = (distances <= AT) | ((distances <= NEAR) & ~self.good)
        blurred = (distances <= NEAR) | ((distances <= BLUR) & ~self.good)
        if not blurred.any():
            return guessed, np.zeros(len(guessed))
        blurred &= self.local.singular.between_slices(self.scaled)
        sides = self.local.singular.inward(self.scaled, self.nearest) * blurred
        if len(rows := np.flatnonzero(sides)):
            x, kept = self._from_inside(rows, sides[rows])
            self.x[rows[kept]], self.good[rows[kept]] = x[kept], True
        if len(rows := np.flatnonzero(blurred & self.good & (sides == 0))):
            self._keep_to_guess(rows)
        return np.where(blurred, ~self.good & ((sides == 0) | (distances <= NEAR)), guessed), sides

    def _keep_to_guess(self, rows: Indices, doubt: float = 1.0) -> None:
        """Where a branch passes a fitted point, the basis's error pushes it along the singular
        direction. So a move that way is dropped if it is below `doubt` times the error estimate."""
        theta, x, held = self.theta[rows], self.x[rows], self._guessed_states(rows)
        readings = self.operator.readings(theta, x)[:, : self.local.spans[0][1]]
        # The gain is a mean over all directions, and here one of them has it all.
        errors = self.operator.equations**0.5 * gains(self.operator, theta, x) * lengths(readings)
        unfounded = lengths((x - held) @ self.local.cluster.norm.T) < doubt * errors
        self.x[rows[unfounded]] = held[unfounded]

    def _from_inside(self, rows: Indices, sides: Array) -> tuple[Array, Mask]:
        """States next to a fitted end, and which of them are good.

        The equations bifurcate a little beside the fit, so the solve starts well inside the
        branch. It must end on the way from there to the critical state.
        """
        guess, ends, fixed = self.local.guess, self.nearest[rows], self.scaled[rows, 1:]
        critical, _ = guess(np.column_stack([ends, fixed]))
        inside = np.column_stack([ends + 2 * BLUR * sides, fixed])
        start, intervals = guess(inside)
        x, way = _states(start), (start - critical)[:, :-1]
        _, good = self._solve(rows, x)
        moves = x - critical[:, :-1]
        shares = np.einsum("pi,pi->p", moves, way) / lengths(way) ** 2
        good &= lengths(moves - shares[:, None] * way) <= guess.reach[intervals]
        # The parent's state will do only short of the bifurcation, where its Jacobian has yet
        # to change sign.
        further = self.operator.coefficients(self.local.data.domain.from_scaled(inside))
        here, there = (determinant_signs(self.operator, t, x) for t in (self.theta[rows], further))
        good &= (here * there < 0) | self.local.holds(self.scaled[rows], x)
        return x, good & (np.abs(shares - 0.5) <= 0.6)

    def _guessed_states(self, rows: Indices | Mask) -> Array:
        """The guesses with their boundary values, left as they are along the singular direction."""
        x, theta = _states(self.guess[rows]), self.theta[rows]
        self.operator.prescribe(theta, x)
        if self.scaled.shape[1] > 1:  # Between slices the guess is rough.
            solve_but_for_slowest(self.operator, theta, x)
        return x

    def _take_guesses(self, rows: Mask) -> None:
        x, theta = self._guessed_states(rows), self.theta[rows]
        errors = lengths(self.operator.readings(theta, x)[:, : self.local.spans[0][1]])
        held = self.local.guess.reach[self.intervals[rows]] >= 0
        self.x[rows], self.good[rows] = x, held & (errors <= _POOR_GUESS * self.local.variation)

    def _write_estimates(self, result: Solutions, rows: Indices, readings: Array) -> None:
        """Of the state and of the outputs, at the good points. `estimate` has the formulas."""
        local, good, domain = self.local, np.flatnonzero(self.good), self.local.data.domain
        x, norm = self.x[good], local.cluster.norm.T
        residuals = local.estimator.residual_norms(readings)
        jacobians = None
        if local.estimator.corrections:
            jacobians = self.operator.linearize(self.theta[good], x)[1]
        factors = self._factors(good, jacobians)
        errors = factors.l2 * residuals
        distances = factors.reduced * residuals
        if jacobians is not None:
            of_quadrature = local.estimator.quadrature_errors(readings, jacobians)
            errors = np.hypot(errors, lengths(of_quadrature @ norm))
            distances = np.hypot(distances, lengths(of_quadrature))
        if (guessed := self.guessed[good]).any():
            # However singular the Jacobian, the guess is not off by more than it has moved.
            there = good[guessed]
            other = np.column_stack([self.nearest + BLUR * self.sides, self.scaled[:, 1:]])
            moves = (self.guess[there] - local.guess(other[there])[0])[:, :-1]
            magnified = gains(self.operator, self.theta[there], self.x[there]) * residuals[guessed]
            bound = np.hypot(residuals[guessed], lengths(moves @ norm))
            errors[guessed] = np.fmin(magnified, bound)
            distances[guessed] = errors[guessed] / local.estimator.mean_norm
        unseen, floors = local.unseen[0], local.unseen[1:]
        sizes = np.maximum(lengths(x @ norm), local.floors.norm)
        result.error_estimate[rows] = errors / sizes + unseen

        distances += unseen * lengths(x[:, 1:])
        scales = domain.evaluate([output.scale for output in local.data.outputs], self.points[good])
        table = factors.slopes * distances[:, None] + floors
        for column, own in zip(
            result.output_errors.values(), (np.abs(scales) * table).T, strict=True
        ):
            column[rows] = own

    def _factors(self, rows: Indices, jacobians: Array | None) -> Factors:
        """From the table where it holds, and else from these answers themselves."""
        intervals = self.intervals[rows]
        factors = Factors(*(column[intervals] for column in self.local.table))
        if (missing := ~self.local.tabulated[intervals]).any():
            known = None if jacobians is None else jacobians[missing]
            there = rows[missing]
            own = self.local.estimator.factors(self.theta[there], self.x[there], known)
            for column, values in zip(factors, own, strict=True):
                column[missing] = values
        return factors

    def _write_outputs(self, result: Solutions, rows: Indices, readings: Array) -> None:
        """An output is s(mu) y or s(mu) |y|, for its scale s and its readings y."""
        data, good, domain = self.local.data, self.good, self.local.data.domain
        points, scales = self.points[good], [output.scale for output in data.outputs]
        factors = domain.evaluate(scales, points)
        if result.derivatives is not None:
            slopes = sensitivities(self.operator, points, self.theta[good], self.x[good])
            by_axis = [domain.differentiate(scales, points, axis) for axis in range(len(domain))]
        for i, output in enumerate(data.outputs):
            a, b = self.local.spans[1 + i]
            values = lengths(readings[:, a:b]) if output.norm else readings[:, a]
            result.outputs[output.name][rows] = factors[:, i] * values
            if result.derivatives is not None:
                weights = np.ones((len(rows), 1))
                if output.norm:
                    weights = readings[:, a:b] / np.where(values > 0, values, 1)[:, None]
                change = np.einsum("pr,prd->pd", weights, slopes[:, a:b])
                change[self.guessed[good]] = np.nan
                for axis, column in enumerate(result.derivatives[output.name].values()):
                    column[rows] = factors[:, i] * change[:, axis] + by_axis[axis][:, i] * values

    def _write_orbits(self, result: Solutions, rows: Indices, readings: Array) -> None:
        """The same for the means and the extremes of each output's signal, and for the period."""
        local, good, domain = self.local, self.good, self.local.data.domain
        points, scales = self.points[good], [output.scale for output in local.data.outputs]
        signals, last = local.signals(readings, domain.evaluate(scales, points)), local.spans[-1][0]
        periods = 2 * np.pi / readings[:, last]
        means, *extremes = signals.summary()
        columns = [*means.T, periods, *np.hstack(extremes).T]
        for target, column in zip(result.quantities().values(), columns, strict=True):
            target[rows] = column
        if result.derivatives is None:
            return
        slopes = sensitivities(self.operator, points, self.theta[good], self.x[good])
        slopes[self.guessed[good]] = np.nan
        for axis, parameter in enumerate(domain.names):
            changes = np.empty_like(signals.values)
            pairs = zip(*map(local.by_instant, (readings, slopes[..., axis])), strict=True)
            for i, (y, dy) in enumerate(pairs):
                changes[:, i] = 2 * (y * dy).sum(axis=-1) if local.norms[i] else dy[..., 0]
            means, *extremes = signals.slopes(changes, domain.differentiate(scales, points, axis))
            lengthening = -periods * slopes[:, last, axis] / readings[:, last]
            columns = [*means.T, lengthening, *np.hstack(extremes).T]
            for name, column in zip(result.quantities(), columns, strict=True):
                result.derivatives[name][parameter][rows] = column


def _states(guesses: Array) -> Array:
    """The reduced states of these guesses, whose last entry is the distance from the basis."""
    x = guesses[:, :-1].copy()
    x[:, 0] = 1
    return x
