"""Solves the reduced equations r(x; mu) = 0 for many nodes at once, each in its own cluster.

A node is a reduced state at a point p of the unit box of scaled parameters, with its tangents

    dx/dp = -R^-1 dr/dp,      where R = dr/dx.

Each cluster has a basis of its own. Its `frame` gives that basis in coordinates that all clusters
share, so a state can be carried from one cluster to another, and states can be compared.
"""

from collections.abc import Iterator
from functools import cached_property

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
_WEIGHT_OF_PARAMETERS = 0.3
"""The clusters were made by the states, so these count more when a node's cluster is chosen."""
_CLEARLY_NEARER = 0.8
_CANDIDATES = 3
"""A node leaves its cluster for one of so many whose snapshots are nearer by the first factor."""
_MOST_LOSS = 0.1
"""A basis that loses this share of a node's tangents lacks a mode that the node needs."""
_CHANGE_OF_STATE = 0.02
_CHANGE_OF_TANGENTS = 0.4
"""In another basis, a state may move by the first share of the scale, and its tangents by the
second share of themselves. Any more, and it may be another state."""
_VALUES_AT_ONCE = 2**20


class NodeSolver:
    """Newton's method and the tangents, in the clusters of one family of states.

    Attributes:
        scale: as in `Atlas`.
        width: the length to which states are padded.
    """

    def __init__(self, data: ModelData, scale: float, width: int, branches: Indices) -> None:
        """`branches` are the numbers of the family's branches in the model."""
        self.data = data
        self._rows = np.flatnonzero(np.isin(data.snapshots.branches, branches))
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
            step = max(_VALUES_AT_ONCE // max(self.data.clusters[k].operator.width, 1), 1)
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
                loads, matrices = operator.differences(theta.reshape(*states.shape[:2], -1), states)
                moves = -solve_each(matrices, loads.swapaxes(1, 2))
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

    @cached_property
    def snapshots(self) -> Nodes:
        """The family's snapshots, each projected on the basis of its own cluster."""
        table = self.data.snapshots
        scaled = self.data.domain.to_scaled(table.points[self._rows])
        nodes = self.nodes(scaled, table.clusters[self._rows], np.ones((len(scaled), 1)))
        for k, rows in self.by_cluster(nodes.clusters):
            coordinates = self.data.clusters[k].coordinates[self._rows[rows], :-1]
            nodes.states[rows, : coordinates.shape[1]] = coordinates
        return nodes

    def _joint(self, nodes: Nodes) -> Array:
        """Return the coordinates in which the snapshots that are near to a node are sought."""
        states = self.shared(nodes.clusters, nodes.states) / self.scale
        return np.hstack([states, _WEIGHT_OF_PARAMETERS * nodes.scaled])

    @cached_property
    def _by_home(self) -> tuple[Array, Indices, Indices]:
        """The snapshots' `_joint` coordinates by cluster, those clusters, and their first rows."""
        ordered = self.snapshots[np.argsort(self.snapshots.clusters, kind="stable")]
        clusters, firsts = np.unique(ordered.clusters, return_index=True)
        return self._joint(ordered), clusters, firsts

    def homes(self, nodes: Nodes) -> Indices:
        """Return the cluster in which each node is best solved.

        That is the one with the nearest snapshot, among those whose bases hold its tangents.
        """
        table, clusters, firsts = self._by_home
        joint = self._joint(nodes)
        squares = lengths(table) ** 2 - 2 * joint @ table.T + lengths(joint)[:, None] ** 2
        squares = np.minimum.reduceat(squares, firsts, axis=1)
        points = np.arange(len(nodes))
        bounds = _CLEARLY_NEARER**2 * squares[points, np.searchsorted(clusters, nodes.clusters)]
        homes = nodes.clusters.copy()
        for column in np.argsort(squares, axis=1, kind="stable").T[:_CANDIDATES]:
            nearer = squares[points, column] < bounds
            rows = np.flatnonzero(nearer & (homes == nodes.clusters))
            if not len(rows):
                break
            kept = _size(self.carried(nodes[rows], clusters[column[rows]]).tangents)
            rows = rows[kept**2 >= (1 - _MOST_LOSS**2) * _size(nodes.tangents[rows]) ** 2]
            homes[rows] = clusters[column[rows]]
        return homes

    def move(self, nodes: Nodes, clusters: Indices) -> None:
        """Solve for the nodes in these clusters, in place, wherever that gives the same state."""
        away = np.flatnonzero(clusters != nodes.clusters)
        if not len(away):
            return
        moved = self.carried(nodes[away], clusters[away])
        before = moved.tangents.copy()
        good = self.settle(moved, _CHANGE_OF_STATE * self.scale)
        allowed = _CHANGE_OF_TANGENTS * _size(before) + _CHANGE_OF_STATE * self.scale
        good &= _size(moved.tangents - before) <= allowed
        nodes[away[good]] = moved[good]


def _size(tangents: Array) -> Array:
    """Return the Frobenius norm of each node's tangents."""
    return np.asarray(np.sqrt(np.einsum("pin,pin->p", tangents, tangents)))
