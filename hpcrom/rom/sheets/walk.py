"""Natural continuation of the reduced model along straight lines, for many lines at once.

A *walk* goes from a node at p0 to a target p1 in the box of scaled parameters, through the points
p0 + t (p1 - p0). Each step is predicted by the tangent x' = dx/dt, and corrected by Newton's
method. A step of length h must not jump to another branch, so it is only accepted if Newton's
method contracts fast, and if the trapezoidal rule holds far better than Euler's:

    |x1 - x0 - h (x0' + x1') / 2|  <<  h |x1' - x0'|.

Neither test depends on the size of the state, or on a drift that all branches share.

A sheet ends at a fold, and where it meets the branch from which it forks. At a distance d from
either, the state goes as sqrt(d). So 1 / |x'|^2 falls linearly to zero, and the secant through two
of its values tells where the end lies, with no solve at the singular point itself.
"""

from dataclasses import dataclass

import numpy as np

from hpcrom.rom.query.guess import lengths
from hpcrom.rom.sheets.atlas import Nodes
from hpcrom.rom.sheets.solver import NodeSolver
from hpcrom.study.domain import Array, Indices, Mask

ARRIVED, ENDED, LOST = range(3)
"""A walk reaches its target, or meets the end of its sheet, or fails."""
BLUR = 1e-3
"""By default, an end is accepted once it is this near. The error of a basis unfolds a pitchfork,
so a walk that went much nearer might slip from its arm on to the branch that it forks from."""
AT_END = 1e-7
"""A target this near to an end is at that end, as a printed critical value is."""
EXACT = 10 * AT_END
"""With this precision a fold is located to round-off, and is told from a steep but smooth part."""
_MAX_STEPS = 80
_SHORTEST_STEP = 1e-10
_CONTRACTION = 0.25
"""The largest ratio of Newton's second step to its first: Deuflhard's bound for a unique root."""
_TRAPEZOID = 0.1
"""The largest ratio of the two sides of the module's inequality. Halfway to an end it is 0.09."""
_BEND = 0.6
"""A steep tangent may change by this share of itself. Beside an end it is so large that a jump to
another branch could meet the inequality by chance."""
_INFLECTION = 2e-3
_ROUND_OFF = 1e-6
"""Where x'' vanishes, the left side may be the first share of the step's length, plus the second,
in units of the scale of the states."""
_TOWARDS_END = 0.45
"""A step goes at most this share of the way to a predicted end."""
_STEEP = 0.3
"""Only a slope |x'| above this multiple of the scale can point to an end."""
_AGREEMENT = 0.5
_EXACT_AGREEMENT = 0.1
"""Two successive predictions of an end must agree to this share of the distance to it. The cube
root through a cusp, which has no end, gives 0.17. So does a pitchfork that a basis unfolds."""
_LAST_CHANGE = 2 * BLUR
"""This near to its end a walk keeps its cluster, so that its predictions of the end can agree."""
_BEYOND_END = 3.0
"""A target is surely past the end if it is so many times as far away as that."""


@dataclass(frozen=True)
class Walks:
    """How each walk has ended.

    Attributes:
        outcomes: ARRIVED, ENDED or LOST.
        nodes: the last solution of each, which is at the target if it has arrived.
        ends: (walks, parameters), the point at which the sheet ends, or NaN if no end was seen.
    """

    outcomes: Indices
    nodes: Nodes
    ends: Array

    @classmethod
    def joined(cls, first: "Walks", second: "Walks") -> "Walks":
        """Return the walks of both, one after the other."""
        return cls(
            np.append(first.outcomes, second.outcomes),
            Nodes.joined(first.nodes, second.nodes),
            np.vstack([first.ends, second.ends]),
        )

    def at_ends(self) -> Nodes:
        """Return the states at the ends, by the square-root law, with the last tangents."""
        nodes = self.nodes[np.arange(len(self.nodes))]
        nodes.states[:] = nodes.predict(2 * self.ends - nodes.scaled)
        nodes.scaled[:] = self.ends
        return nodes

    def normals(self) -> Array:
        """Return the unit normal of the sheet's edge at each end, pointing into the sheet.

        Beside an end, all tangents are multiples of the critical mode, in proportion to the
        normal's components. So the normal is their dominant singular vector.
        """
        tangents = self.nodes.tangents
        _, vectors = np.linalg.eigh(np.nan_to_num(tangents @ tangents.swapaxes(1, 2)))
        normals = vectors[:, :, -1]
        inward = np.einsum("pi,pi->p", normals, self.nodes.scaled - self.ends)
        return np.asarray(np.where(inward[:, None] < 0, -normals, normals))


@np.errstate(all="ignore")
def walk(
    solver: NodeSolver,
    starts: Nodes,
    targets: Array,
    *,
    precision: float = BLUR,
    max_steps: int = _MAX_STEPS,
) -> Walks:
    """Walk from each of the `starts` to its row of `targets`.

    An end is accepted once it is nearer than `precision`. The error of its place is far below that.
    A walk is LOST after `max_steps` steps, of which the rejected ones count too.
    """
    progress = _Progress(solver, starts, targets)
    for _ in range(max_steps):
        rows = np.flatnonzero(progress.active)
        if not len(rows):
            break
        progress.step(rows, precision)
    ends = starts.scaled + progress.directions * progress.confirmed_end[:, None]
    return Walks(progress.outcomes, progress.nodes, ends)


def join_up(first: Nodes, second: Nodes, scale: float) -> Mask:
    """Tell which pairs of solutions, each in one basis, meet the module's inequality."""
    ways = second.scaled - first.scaled
    steps = lengths(ways)
    before = np.einsum("pi,pin->pn", ways, first.tangents)  # h x0'
    after = np.einsum("pi,pin->pn", ways, second.tangents)
    defects = lengths(second.states - first.states - 0.5 * (before + after))
    floors = scale * (_INFLECTION * steps + _ROUND_OFF)
    bends = lengths(after - before)
    gentle = bends <= _BEND * np.maximum(lengths(before), lengths(after)) + scale * steps
    return np.asarray(gentle & (defects <= _TRAPEZOID * bends + floors))


class _Progress:
    """The walks under way. Distances are Euclidean, in scaled parameters.

    Attributes:
        nodes: the last accepted solution of each.
        done: how far it has come.
        end: the distance from the start at which its sheet is predicted to end, or infinity.
        confirmed_end: the last such distance that agreed with the one before, or NaN.
    """

    def __init__(self, solver: NodeSolver, starts: Nodes, targets: Array) -> None:
        self._solver = solver
        self._starts = starts.scaled
        self._targets = targets
        self._totals = lengths(targets - starts.scaled)
        self._steps = self._totals.copy()
        self.directions = (targets - starts.scaled) / np.maximum(self._totals, 1e-300)[:, None]
        self.nodes = starts[np.arange(len(starts))]
        self.done = np.zeros(len(starts))
        self.end = np.full(len(starts), np.inf)
        self.confirmed_end = np.full(len(starts), np.nan)
        self.active = self._totals > 0
        self.outcomes = np.where(self.active, LOST, ARRIVED)

    def step(self, rows: Indices, precision: float) -> None:
        """Try one step of each of these walks."""
        left = self._totals[rows] - self.done[rows]
        steps = np.minimum(self._steps[rows], _TOWARDS_END * (self.end[rows] - self.done[rows]))
        last = steps >= left
        steps = np.minimum(steps, left)

        ahead = self._starts[rows] + self.directions[rows] * (self.done[rows] + steps)[:, None]
        ahead[last] = self._targets[rows[last]]
        self._change_clusters(rows, ahead)
        old = self.nodes[rows]
        new = old.moved_to(ahead)
        good = self._solver.correct(new, _CONTRACTION)
        self._solver.add_tangents(new, np.flatnonzero(good))
        good &= join_up(old, new, self._solver.scale)

        self._steps[rows] = np.where(good, 2 * steps, steps / 3)
        self.active[rows[~good & (steps < _SHORTEST_STEP)]] = False
        self.nodes[rows[good]] = new[good]
        self.done[rows[good]] += steps[good]
        self._finish(rows[good & last], ARRIVED)
        on = good & ~last
        if on.any():
            before = lengths(np.einsum("pi,pin->pn", self.directions[rows], old.tangents))
            after = lengths(np.einsum("pi,pin->pn", self.directions[rows], new.tangents))
            self._look_for_ends(rows[on], before[on], after[on], steps[on], precision)

    def _change_clusters(self, rows: Indices, ahead: Array) -> None:
        """Carry these walks into the clusters that serve the points `ahead`, unless an end is near.

        Far from its snapshots a basis has false states, and misplaces the ends.
        """
        far = self.end[rows] - self.done[rows] > _LAST_CHANGE
        if far.any():
            nodes = self.nodes[rows[far]]
            self._solver.move(nodes, self._solver.homes(nodes.moved_to(ahead[far])))
            self.nodes[rows[far]] = nodes

    def _look_for_ends(
        self, rows: Indices, before: Array, after: Array, steps: Array, precision: float
    ) -> None:
        """Predict the ends from |x'| before and after a step, and finish the walks that met one."""
        growth = (after / before) ** 2
        # A small slope may grow fast for any reason, as it does from zero.
        steep = (growth > 1) & (before > _STEEP * self._solver.scale)
        remaining = np.where(steep, steps / (growth - 1), np.inf)
        ends = self.done[rows] + remaining
        agreement = _EXACT_AGREEMENT if precision <= EXACT else _AGREEMENT
        confirmed = np.isfinite(ends) & (np.abs(ends - self.end[rows]) <= agreement * remaining)
        self.end[rows] = ends
        self.confirmed_end[rows[confirmed]] = ends[confirmed]
        left = self._totals[rows] - self.done[rows]
        ended = confirmed & (remaining <= precision) & (left > _BEYOND_END * remaining)
        self._finish(rows[ended], ENDED)
        at_end = rows[confirmed & (left <= AT_END)]
        self._finish(at_end, ARRIVED)

    def _finish(self, rows: Indices, outcome: int) -> None:
        self.outcomes[rows] = outcome
        self.active[rows] = False
