"""A state that is to be solved for, and what gives its first guess: the skeleton, or a model.

Coordinates are scaled to the unit box. The first, lam, is that along which branches are traced.
The others are fixed on a slice. A branch's chart replaces lam by a position from 0 to 1 between
the ends of the branch. Nothing here is collective.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import Node, Orbit, sketch_weights, sketched_arc
from hpcrom.rom.stability.regions import Region
from hpcrom.sampling.kinds import SamplingKind, common_orbit, sampling_kind
from hpcrom.study.domain import Array, Indices

_SOURCES_PER_PARAMETER = 4
_MAX_SOURCES = 9
"""A guess mixes one slice, and so many more for each fixed parameter. Each is read from disk."""
_OTHER_PIECE = 9.0
"""More than any distance in the unit box. It is added for a slice across a gap in the branch."""
_LARGEST_WEIGHTS = 4.0
"""The most that the absolute weights of a guess may sum to."""
_CLEAR = 0.1
"""So far in lam from every critical surface, det J has the sign that it has on the slices."""
_DETOUR = 0.3
"""A route from slice to slice keeps this far, in the chart, from a bifurcation at an end."""
_LEGS_ACROSS = 3
_LEGS_ALONG = 5
"""The straight legs of a route across the fixed parameters, and then along the chart."""


@dataclass(frozen=True)
class Source:
    """The state at `lam` on the continuation step from a to b, and its weight in a first guess.

    `apex` is the nearest bifurcation. The state must be told apart from the branch crossing there.
    """

    a: Node
    b: Node
    lam: float
    apex: Node | None
    weight: float = 1.0


@dataclass(frozen=True)
class Prediction:
    """A reduced model's answer: these `amplitudes` of the stored `modes` of one cluster.

    No other branch lies within the `radius`, with each field divided by its entry of `scales`.
    """

    modes: str
    amplitudes: list[float]
    scales: list[float]
    radius: float


@dataclass(frozen=True)
class Target:
    """The state at these scaled coordinates, which is to be stored under `key`.

    Attributes:
        sources: the states on the skeleton that give its first guess, the nearest first.
        between: if it lies on no slice, its branch and its position in that branch's chart.
        route: points on the branch by which it can be reached from its first source.
        prediction: a better first guess than that of the sources.
        spare: for an orbit, how many more harmonics it is to have than its sources.
        sign: between slices, that of det J on its branch, or 0 if that is not certain.
    """

    key: str
    scaled: list[float]
    sources: list[Source]
    between: tuple[str, float] | None = None
    route: list[list[float]] = field(default_factory=list)
    prediction: Prediction | None = None
    spare: int = 0
    sign: int = 0

    @classmethod
    def on(cls, diagram: BifurcationDiagram, key: str, branch: str, scaled: Array) -> Target:
        """Returns the target at this point of a branch.

        Between slices, its guess mixes the nearest slices at the same position in the chart.
        """
        segments = diagram.branches[branch]
        index = diagram.slice_at(branch, scaled)
        if index >= 0:
            lam = float(scaled[0])
            a, b = segments[index].around(lam)
            apex = _nearest_singular(segments[index].nodes, lam)
            return cls(key, scaled.tolist(), [Source(a, b, lam, apex)])

        region = diagram.regions[branch]
        fixed = scaled[1:]
        position = float(region.chart(scaled[None])[0])
        near = _nearest_slices(region, fixed)
        weights = _interpolation_weights(region.slices[near] - fixed)
        near = near[: len(weights)]
        lams = region.unchart(np.full(len(near), position), region.slices[near])[:, 0].tolist()
        sources = []
        for i, lam, weight in zip(near, lams, weights.tolist(), strict=True):
            a, b = segments[i].around(lam)
            sources.append(Source(a, b, lam, _nearest_singular(segments[i].ends, lam), weight))
        route = _route(region, region.slices[near[0]], fixed, position).tolist()
        target = cls(key, scaled.tolist(), sources, between=(branch, position), route=route)

        signs = {node.sign for node in target.nodes}
        to_bifurcation = diagram.clearances(branch, scaled[None])[0, 1]
        if len(signs) == 1 and to_bifurcation > _CLEAR and target.kind.has_determinant:
            return replace(target, sign=signs.pop())
        return target

    @property
    def nodes(self) -> list[Node]:
        """The ends of the steps of all its sources."""
        return [node for source in self.sources for node in (source.a, source.b)]

    @property
    def orbit(self) -> Orbit | None:
        """Its phase condition and its number of harmonics, or None for a steady state."""
        return common_orbit(self.nodes, self.spare)

    @property
    def kind(self) -> SamplingKind:
        return sampling_kind(self.orbit)

    def distance(self, sketch: Array, phase: str | None) -> float:
        """Returns how far a state lies from the first guess, in the metric of continuation.

        The state is given by its sketch and, if it is an orbit, the `phase` of its `Orbit`. It is
        infinitely far from a guess of another kind or another family of orbits.
        """
        if phase != self.sources[0].a.phase:
            return np.inf
        parts = [s.weight * sketched_arc(s.a, s.b).state_at(s.lam) for s in self.sources]
        difference = np.sum(parts, axis=0) - sketch
        weights = sketch_weights(self.sources[0].a, self.sources[0].b)[:-1]
        # A field that is exactly zero along the branch has no scale, and must be zero here too.
        if difference[weights == 0].any():
            return np.inf
        return float(np.sqrt(weights @ difference**2))


def _nearest_slices(region: Region, fixed: Array) -> Indices:
    """Returns the numbers of the slices that may enter a guess at `fixed`, the nearest first.

    They lie in the same piece of the region, unless that piece has none.
    """
    distances = np.linalg.norm(region.slices - fixed, axis=1).round(12)
    same_piece = region.piece(region.slices) == region.piece(fixed[None])
    ranking = np.argsort(distances + np.where(same_piece, 0, _OTHER_PIECE), kind="stable")
    most = min(1 + _SOURCES_PER_PARAMETER * len(fixed), _MAX_SOURCES)
    return ranking[: np.clip(np.count_nonzero(same_piece), 1, most)]


def _interpolation_weights(offsets: Array) -> Array:
    """Returns weights that interpolate to the origin from the leading rows of `offsets`.

    The kernel exp(x . y / 4) gives nearly the polynomial of least degree through the points. The
    last points are dropped until the weights are so small that they do not magnify errors.
    """
    while len(offsets) > 1:
        scaled = offsets / np.linalg.norm(offsets, axis=1).max()
        kernel = np.exp(scaled @ scaled.T / 4) + 1e-12 * np.eye(len(scaled))
        weights = np.linalg.solve(kernel, np.ones(len(scaled)))
        weights /= weights.sum()
        if np.abs(weights).sum() <= _LARGEST_WEIGHTS:
            return np.asarray(weights)
        offsets = offsets[:-1]
    return np.ones(1)


def _route(region: Region, start: Array, end: Array, position: float) -> Array:
    """Returns points that lead from the slice `start` towards this position on the slice `end`.

    They cross the fixed parameters well away from any bifurcation at an end of the branch, and
    then go along the chart. The result is (points, parameters).
    """
    safe = float(np.clip(position, _DETOUR * region.singular[0], 1 - _DETOUR * region.singular[1]))
    positions = np.full(_LEGS_ACROSS + 1, safe)
    if safe != position:
        positions = np.append(positions, np.linspace(safe, position, _LEGS_ALONG + 1)[1:-1])
    shares = np.minimum(np.arange(len(positions)) / _LEGS_ACROSS, 1)[:, None]
    return region.unchart(positions, start + shares * (end - start))


def _nearest_singular(nodes: Iterable[Node], lam: float) -> Node | None:
    singular = [node for node in nodes if node.singular]
    return min(singular, key=lambda node: abs(node.lam - lam), default=None)
