"""The reduced states from which a model of several parameters continues to any other point.

The solutions of r(x; mu) = 0 form surfaces over the box of parameters. A *sheet* is a part of them
that is single-valued, and so is a branch of the model. It ends where it folds back, or where it
meets the branch from which it forks. Where a surface winds around a cusp, it is cut into two
sheets, and those end at the *cut* with no bifurcation.

*Sites* are points all over the box, in coordinates that are scaled to [0, 1]. A *node* is the state
of one sheet at one site. Whether a sheet exists at some other point is decided by continuation from
the nearest nodes. The `Bounds` only spare a query that work where its outcome is not in doubt.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrom.study.domain import Array, Indices, Mask

_DISTANCES_AT_ONCE = 2**18
"""So many distances stay in a core's cache."""


@dataclass(frozen=True)
class Bounds:
    """Encloses a function around each of some sites, among the points that are nearest to it:

        |f(site + offset) - value - gradient . offset| <= slack.

    Attributes:
        table: (..., parameters + 2), the value, the gradient and the slack, which may be infinite.
    """

    table: Array

    @classmethod
    def unknown(cls, count: int, parameters: int) -> Bounds:
        """Return so many bounds that say nothing."""
        table = np.zeros((count, parameters + 2))
        table[:, -1] = np.inf
        return cls(table)

    def values(self, index: Indices | tuple[int, Indices], offsets: Array) -> tuple[Array, Array]:
        """Return the middle and the slack of the entries `index`, at `offsets` from their sites."""
        rows = self.table[index]
        return rows[:, 0] + np.einsum("pi,pi->p", rows[:, 1:-1], offsets), rows[:, -1]

    def signs(self, index: Indices | tuple[int, Indices], offsets: Array) -> Array:
        """Return the sign of f at those points, or 0 where it is in doubt."""
        middles, slacks = self.values(index, offsets)
        return np.asarray(np.sign(middles) * (np.abs(middles) > slacks))

    def value_at(self, index: int | tuple[int, int], offset: list[float]) -> tuple[float, float]:
        """Return what `values` does for one point, with Python floats."""
        middle, *gradient, slack = self.table[index].tolist()
        for slope, step in zip(gradient, offset, strict=True):
            middle += slope * step
        return middle, slack

    def sign_at(self, index: int | tuple[int, int], offset: list[float]) -> int:
        """Return what `signs` does for one point."""
        middle, slack = self.value_at(index, offset)
        if abs(middle) <= slack:
            return 0
        return 1 if middle > 0 else -1


@dataclass(frozen=True)
class Nodes:
    """Solutions of the reduced equations, with a row for each in every array.

    Attributes:
        scaled: (nodes, parameters).
        clusters: the cluster in whose basis each is given.
        states: (nodes, width), the reduced states x, padded with zeros to the largest basis.
        tangents: (nodes, parameters, width), dx by each scaled parameter.
    """

    scaled: Array
    clusters: Indices
    states: Array
    tangents: Array

    def __len__(self) -> int:
        return len(self.scaled)

    def __getitem__(self, rows: np.ndarray) -> Nodes:
        """Return a copy of the rows that an array of indices or a mask selects."""
        tangents = self.tangents[rows].astype(float, copy=False)
        return Nodes(self.scaled[rows], self.clusters[rows], self.states[rows], tangents)

    def __setitem__(self, rows: np.ndarray, other: Nodes) -> None:
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            own[rows] = new

    @classmethod
    def joined(cls, *parts: Nodes) -> Nodes:
        """Return the rows of all parts, one after the other."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays) for arrays in columns))

    def moved_to(self, scaled: Array) -> Nodes:
        """Return a copy of the nodes at these points, with the states that `predict` gives."""
        return Nodes(
            scaled.copy(), self.clusters.copy(), self.predict(scaled), self.tangents.copy()
        )

    def predict(self, scaled: Array) -> Array:
        """Return x + tangents . (p - p_node) of each node, at its own row p of `scaled`."""
        return np.asarray(
            self.states + np.einsum("pi,pin->pn", scaled - self.scaled, self.tangents)
        )


@dataclass(frozen=True)
class Atlas:
    """The sheets of the steady states, or those of one family of orbits.

    Attributes:
        branches: for each sheet, the number of its branch in the model.
        parents: for each sheet, the one that the study starts it from, or -1. It ends on that one.
        sites: (sites, parameters).
        node_at: (sheets, sites), the number of the node there, or -1 if there is none.
        scale: a length of reduced states that counts as much as the range of a parameter.
        presence: (sheets, sites), the distance to the sheet's edge, which is negative outside.
        irregular: (sheets, sites), where a straight way from a node may lead to another sheet, or
            leave this one and come back.
        curvatures: for each node, the error of its prediction, or of the nearest other
            sheet's, over the square of the offset.
        separation: for each node, the distance to the nearest state of another sheet.
        growth: (ranks, nodes), the real parts of the leading growth rates, in falling order. There
            is one more rank than modes grow at any node.
    """

    branches: Indices
    parents: Indices
    sites: Array
    node_at: Indices
    nodes: Nodes
    scale: float
    presence: Bounds
    irregular: Mask
    curvatures: Array
    separation: Bounds
    growth: Bounds

    def stored(self) -> dict[str, np.ndarray]:
        """Return its arrays by name. Single precision is enough for the tangents."""
        return {
            "branches": self.branches,
            "parents": self.parents,
            "sites": self.sites,
            "node_at": self.node_at,
            "clusters": self.nodes.clusters,
            "states": self.nodes.states,
            "tangents": self.nodes.tangents.astype(np.float32),
            "scale": np.array([self.scale]),
            "presence": self.presence.table,
            "irregular": self.irregular,
            "curvatures": self.curvatures,
            "separation": self.separation.table,
            "growth": self.growth.table,
        }

    @classmethod
    def of(cls, arrays: dict[str, np.ndarray]) -> Atlas:
        """Return the atlas for which `stored` gave these arrays."""
        node_at = arrays["node_at"]
        _, sites = np.nonzero(node_at >= 0)
        scaled = np.empty((len(arrays["clusters"]), arrays["sites"].shape[1]))
        scaled[node_at[node_at >= 0]] = arrays["sites"][sites]
        return cls(
            branches=arrays["branches"],
            parents=arrays["parents"],
            sites=arrays["sites"],
            node_at=node_at,
            nodes=Nodes(scaled, arrays["clusters"], arrays["states"], arrays["tangents"]),
            scale=arrays["scale"].item(),
            presence=Bounds(arrays["presence"]),
            irregular=arrays["irregular"],
            curvatures=arrays["curvatures"],
            separation=Bounds(arrays["separation"]),
            growth=Bounds(arrays["growth"]),
        )

    def nearest_sites(self, scaled: Array) -> Indices:
        """Return the number of the site that is nearest to each of these points."""
        nearest = np.empty(len(scaled), np.int64)
        step = max(_DISTANCES_AT_ONCE // len(self.sites), 1)
        for first in range(0, len(scaled), step):
            block = slice(first, first + step)
            nearest[block] = (self._half_squares - scaled[block] @ self._by_axis).argmin(axis=1)
        return nearest

    def nearest_site(self, scaled: list[float]) -> int:
        """Return what `nearest_sites` does for one point."""
        return int((self._half_squares - np.dot(scaled, self._by_axis)).argmin())

    def nearest_nodes(self, sheet: int, scaled: Array, count: int) -> Indices:
        """Return up to so many nodes of a sheet for each point, the nearest first."""
        sites = np.flatnonzero(self.node_at[sheet] >= 0)
        count = min(count, len(sites))
        squares = self._half_squares[sites] - scaled @ self._by_axis[:, sites]
        few = np.argpartition(squares, count - 1, axis=1)[:, :count]
        order = np.take_along_axis(squares, few, axis=1).argsort(axis=1)
        return np.asarray(self.node_at[sheet, sites[np.take_along_axis(few, order, axis=1)]])

    @cached_property
    def _half_squares(self) -> Array:
        """|site|^2 / 2. Less p . site, it differs from |p - site|^2 / 2 by a constant."""
        return np.asarray(0.5 * (self.sites**2).sum(axis=1))

    @cached_property
    def _by_axis(self) -> Array:
        return np.ascontiguousarray(self.sites.T)
