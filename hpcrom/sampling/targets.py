"""A state that is to be solved for, and what gives its first guess: the skeleton, or a model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import Node, Orbit, finest, sketch_weights, sketched_arc
from hpcrom.rom.stability.regions import Region
from hpcrom.study.domain import Array

_MAX_SOURCES = 9
"""Each is a step to be read from disk."""
_MAGNIFIED = 4.0
"""The most that the weights of a guess may sum to, without their signs."""
_CLEAR = 0.1
"""Of lam: so far from every critical surface, det J has the sign that it has on the slices."""
_DETOUR = 0.3
"""Of the chart: a way from slice to slice keeps this far from the bifurcation at an end."""


@dataclass(frozen=True)
class Source:
    """The state at `lam` on the step from a to b, and its weight in a first guess.

    `apex` is the bifurcation from which the state there must be told apart.
    """

    a: Node
    b: Node
    lam: float
    apex: Node | None
    weight: float = 1.0


@dataclass(frozen=True)
class Prediction:
    """A reduced model's answer: these `amplitudes` of the stored `modes` of one cluster.

    No other branch lies within the `radius`, with each field over its entry of `scales`.
    """

    modes: str
    amplitudes: list[float]
    scales: list[float]
    radius: float


@dataclass(frozen=True)
class Target:
    """The state at these scaled coordinates, to be stored under `key`.

    Attributes:
        between: if it lies on no slice, its branch and its position in that one's chart.
        route: points on the branch by which it can be reached from its first source.
        prediction: a better first guess than that of the sources.
        spare: for an orbit, how many more harmonics it is to have than its sources.
        sign: between slices, that of det J on its branch; 0 if that is not certain.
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
        """Between slices, the guess mixes the nearest ones at the same position in the chart."""
        segments, region = diagram.branches[branch], diagram.regions[branch]
        if (index := diagram.slice_at(branch, scaled)) >= 0:
            segment, lam = segments[index], float(scaled[0])
            apex = _nearest_singular(segment.nodes, lam)
            return cls(key, scaled.tolist(), [Source(*segment.around(lam), lam, apex)])
        distances = np.linalg.norm(region.slices - scaled[1:], axis=1).round(12)
        alike = region.piece(region.slices) == region.piece(scaled[None, 1:])
        near = np.argsort(distances + 9 * ~alike, kind="stable")
        near = near[: min(max(alike.sum(), 1), 4 * len(scaled) - 3, _MAX_SOURCES)]
        weights = _mixing(region.slices[near] - scaled[1:])
        near, position = near[: len(weights)], float(region.chart(scaled[None])[0])
        lams = region.unchart(np.full(len(near), position), region.slices[near])[:, 0].tolist()
        sources = []
        for i, lam, weight in zip(near, lams, weights.tolist(), strict=True):
            (a, b), apex = segments[i].around(lam), _nearest_singular([*segments[i].ends], lam)
            sources.append(Source(a, b, lam, apex, weight))
        route = _route(region, region.slices[near[0]], scaled[1:], position)
        signs = {node.sign for source in sources for node in (source.a, source.b)}
        clear = diagram.clearances(branch, scaled[None])[0, 1] > _CLEAR
        sign = signs.pop() if len(signs) == 1 and clear and segments[0].phase is None else 0
        return cls(key, scaled.tolist(), sources, (branch, position), route.tolist(), sign=sign)

    @property
    def apex(self) -> Node | None:
        return self.sources[0].apex

    @property
    def orbit(self) -> Orbit | None:
        found = finest(node for source in self.sources for node in (source.a, source.b))
        return found and replace(found, harmonics=found.harmonics + self.spare)

    def distance(self, sketch: Array, phase: str | None) -> float:
        """Of the state with this sketch from the first guess, in the metric of continuation.

        `phase` is that of its `Orbit`, if it is one.
        """
        if phase != (self.orbit and self.orbit.phase):
            return np.inf
        guesses = [s.weight * sketched_arc(s.a, s.b).state_at(s.lam) for s in self.sources]
        offset = np.sum(guesses, axis=0) - sketch
        weights = sketch_weights(self.sources[0].a, self.sources[0].b)[:-1]
        # A field that is exactly zero along the branch has no scale, and must be zero here too.
        return np.inf if offset[weights == 0].any() else float(np.sqrt(weights @ offset**2))


def _mixing(offsets: Array) -> Array:
    """Weights that interpolate to the origin from the first of these points, or from all.

    The kernel exp(x . y / 4) gives nearly the polynomial of least degree through them.
    """
    while len(offsets) > 1:
        scaled = offsets / np.linalg.norm(offsets, axis=1).max()
        kernel = np.exp(scaled @ scaled.T / 4) + 1e-12 * np.eye(len(scaled))
        weights = np.linalg.solve(kernel, np.ones(len(scaled)))
        if np.abs(weights := weights / weights.sum()).sum() <= _MAGNIFIED:
            return np.asarray(weights)
        offsets = offsets[:-1]
    return np.ones(1)


def _route(region: Region, start: Array, end: Array, position: float) -> Array:
    """Across the fixed parameters, away from any singular end, and then along the chart."""
    safe = float(np.clip(position, _DETOUR * region.singular[0], 1 - _DETOUR * region.singular[1]))
    positions = np.append(
        np.full(4, safe), np.linspace(safe, position, 6)[1:-1] if safe != position else []
    )
    shares = np.minimum(np.arange(len(positions)) / 3, 1)[:, None]
    return region.unchart(positions, start + shares * (end - start))


def _nearest_singular(nodes: list[Node], lam: float) -> Node | None:
    singular = [node for node in nodes if node.singular]
    return min(singular, key=lambda node: abs(node.lam - lam), default=None)
