"""Solves the reduced equations r(x; mu) = 0 for many nodes at once, each in its own cluster.

A node is a reduced state at a point p of the unit box of scaled parameters, with its tangents

    dx/dp = -R^-1 dr/dp,      where R = dr/dx.

Each cluster has a basis of its own. Its `frame` gives that basis in coordinates that all clusters
share, so a state can be carried from one cluster to another, and states can be compared.
"""

from collections.abc import Iterator

import numpy as np

from hpcrom.rom.data import ModelData
from hpcrom.rom.newton import solve_each
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.sheets.atlas import Nodes
from hpcrom.study.domain import Array, Indices, Mask

_LAST_STEP = 1e-6
"""Newton's method stops after a step below this share of the scale. It leaves about its square."""
_MAX_STEPS = 12
_NOISE = 1e-5
"""A first step below this share of the scale says nothing of the rate of convergence."""
_DIFFERENCE_STEP = 1e-7
"""That of the finite difference for dr/dp, near the root of the machine's epsilon."""
_LEADING_COORDINATES = 32
"""So many of the shared coordinates, in which the snapshots vary most, tell states apart."""
_SAME = 1e-5
"""Two solutions in one cluster are the same if they differ by less than this share of the scale."""
_MAYBE_SAME = 0.05
"""In two clusters they may differ by this share, while the bases are still poor."""
_VALUES_AT_ONCE = 2**20


class NodeSolver:
    """Newton's method and the tangents, in the clusters of one family of states.

    Attributes:
        scale: as in `Atlas`.
        width: the length to which states are padded.
    """

    def __init__(self, data: ModelData, scale: float, width: int) -> None:
        self.data = data
        self.scale = scale
        self.width = width
        ranks = [len(own.frame) for own in data.clusters if own.frame is not None]
        self._coordinates = min(max(ranks), _LEADING_COORDINATES)
        self._transfers: dict[tuple[int, int], Array] = {}

    def nodes(self, scaled: Array, clusters: Indices, states: Array) -> Nodes:
        """Return nodes with these states, which may still lack their padding, and no tangents."""
        padded = np.zeros((len(states), self.width))
        padded[:, : states.shape[1]] = states
        return Nodes(scaled.copy(), clusters.copy(), padded, np.zeros((*scaled.shape, self.width)))

    def by_cluster(self, clusters: Indices) -> Iterator[tuple[int, Indices]]:
        """Yield each of these clusters with its rows, in parts that are not too large to hold."""
        for k in np.flatnonzero(np.bincount(clusters)).tolist():
            rows = np.flatnonzero(clusters == k)
            per_row = self.data.clusters[k].operator.width * (1 + len(self.data.domain))
            step = max(_VALUES_AT_ONCE // max(per_row, 1), 1)
            for first in range(0, len(rows), step):
                yield k, rows[first : first + step]

    def correct(self, nodes: Nodes, contraction: float = np.inf) -> Mask:
        """Solve for each node's state at its point, in place, and tell where that has converged.

        Newton's method starts from the node's state. It gives up if its second step is more than
        `contraction` times its first. A small ratio shows that no other solution is as near.
        """
        converged = np.ones(len(nodes), bool)
        for k, rows in self.by_cluster(nodes.clusters):
            n = self.data.clusters[k].operator.size
            x = nodes.states[rows, :n]
            converged[rows] = self._newton(k, nodes.scaled[rows], x, contraction)
            nodes.states[rows, :n] = x
        return converged

    def _newton(self, k: int, scaled: Array, x: Array, contraction: float) -> Mask:
        """Do the work of `correct` for the states x, (points, n), of cluster k."""
        operator = self.data.clusters[k].operator
        theta = operator.coefficients(self.data.domain.from_scaled(scaled))
        operator.prescribe(theta, x)
        if not operator.equations:
            return np.ones(len(x), bool)

        converged = np.zeros(len(x), bool)
        rows = np.arange(len(x))
        longest = np.full(len(x), np.inf)
        for count in range(_MAX_STEPS):
            residuals, matrices = operator.linearize(theta[rows], x[rows])
            steps = solve_each(matrices, residuals[:, :, None])[:, :, 0]
            x[rows, operator.size - operator.equations :] -= steps
            sizes = lengths(steps)
            converged[rows] = sizes <= _LAST_STEP * self.scale
            going = ~converged[rows] & (sizes < longest)
            rows = rows[going]
            if not len(rows):
                break
            longest = np.full(len(rows), np.inf)
            if count == 0:
                longest = contraction * np.maximum(sizes[going], _NOISE * self.scale)
        return converged

    def add_tangents(self, nodes: Nodes, rows: Indices) -> None:
        """Compute the tangents of these nodes, in place. They are NaN where R is singular."""
        domain = self.data.domain
        count = len(domain)
        for k, part in self.by_cluster(nodes.clusters[rows]):
            own = rows[part]
            operator = self.data.clusters[k].operator
            n = operator.size
            # Each difference is taken into the box, since a coefficient may not exist outside.
            steps = np.where(nodes.scaled[own] < 0.5, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
            shifted = nodes.scaled[own, None] + steps[:, None] * np.eye(1 + count, count, -1)
            theta = operator.coefficients(domain.from_scaled(shifted.reshape(-1, count)))
            x = nodes.states[own, :n].repeat(1 + count, axis=0)
            operator.prescribe(theta, x)
            states = x.reshape(len(own), 1 + count, n)
            changes = states[:, 1:] - states[:, :1]  # Those of the lifts.
            if operator.equations:
                residuals, matrices = operator.linearize(theta, x)
                residuals = residuals.reshape(len(own), 1 + count, -1)
                loads = (residuals[:, :1] - residuals[:, 1:]).swapaxes(1, 2)
                moves = solve_each(matrices[:: 1 + count], loads)
                changes[:, :, n - operator.equations :] = moves.swapaxes(1, 2)
            nodes.tangents[own] = 0
            nodes.tangents[own, :, :n] = changes / steps[:, :, None]

    def settle(self, nodes: Nodes, reach: Array | float) -> Mask:
        """Correct the nodes and give them tangents, in place.

        It tells which have moved by `reach` at most, to a regular solution.
        """
        before = nodes.states.copy()
        good = self.correct(nodes)
        good &= lengths(nodes.states - before) <= reach
        self.add_tangents(nodes, np.flatnonzero(good))
        return np.asarray(good & np.isfinite(nodes.tangents).all(axis=(1, 2)))

    def transfer(self, source: int, target: int) -> Array:
        """Return the matrix that projects a reduced state of one cluster on another's basis."""
        if (source, target) not in self._transfers:
            old = self.data.clusters[source].frame
            new = self.data.clusters[target].frame
            assert old is not None and new is not None
            matrix = new.T @ old
            matrix[0, 0] = 1  # All clusters have the same offset.
            self._transfers[source, target] = matrix
        return self._transfers[source, target]

    def carried(self, nodes: Nodes, clusters: Indices) -> Nodes:
        """Return the nodes projected on the bases of these clusters, one for each."""
        moved = nodes[np.arange(len(nodes))]
        pairs = nodes.clusters * len(self.data.clusters) + clusters
        for pair in np.unique(pairs[nodes.clusters != clusters]).tolist():
            rows = np.flatnonzero(pairs == pair)
            matrix = self.transfer(*divmod(pair, len(self.data.clusters)))
            new, old = matrix.shape
            moved.states[rows] = 0
            moved.states[rows, :new] = nodes.states[rows, :old] @ matrix.T
            moved.tangents[rows] = 0
            moved.tangents[rows, :, :new] = nodes.tangents[rows, :, :old] @ matrix.T
        moved.clusters[:] = clusters
        return moved

    def shared(self, clusters: Indices, vectors: Array) -> Array:
        """Return padded reduced vectors, (rows, ..., width), in the leading shared coordinates."""
        result = np.zeros((*vectors.shape[:-1], _LEADING_COORDINATES))
        for k in np.flatnonzero(np.bincount(clusters)).tolist():
            frame = self.data.clusters[k].frame
            assert frame is not None
            leading = frame[:_LEADING_COORDINATES]
            used, n = leading.shape
            result[clusters == k, ..., :used] = vectors[clusters == k, ..., :n] @ leading.T
        return result[..., : self._coordinates]

    def same(self, first: Nodes, second: Nodes) -> Mask:
        """Tell, row by row, whether two solutions at one point are the same state.

        Two bases give it with different errors. So the first is solved again in the second's.
        """
        apart = lengths(
            self.shared(first.clusters, first.states) - self.shared(second.clusters, second.states)
        )
        same = apart <= _SAME * self.scale
        unsure = ~same & (apart <= _MAYBE_SAME * self.scale) & (first.clusters != second.clusters)
        if unsure.any():
            again = self.carried(first[unsure], second.clusters[unsure])
            converged = self.correct(again)
            agree = lengths(again.states - second.states[unsure]) <= _SAME * self.scale
            same[unsure] = agree | ~converged
        return same
