"""A state that is to be solved for, and the steps of the skeleton that give its first guess."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import Node, sketch_weights, sketched_arc
from hpcrom.rom.regions import features, fitting
from hpcrom.study.domain import Array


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
class Target:
    """The state at these scaled coordinates, to be stored under `key`."""

    key: str
    scaled: list[float]
    sources: list[Source]

    @classmethod
    def on(cls, diagram: BifurcationDiagram, key: str, branch: str, scaled: Array) -> Target:
        """Between slices, the guess mixes the nearest ones at the same position in the chart."""
        segments, region, degree = diagram.branches[branch], diagram.regions[branch], diagram.degree
        if (index := diagram.slice_at(branch, scaled)) >= 0:
            segment, lam = segments[index], float(scaled[0])
            apex = _nearest_singular(segment.nodes, lam)
            return cls(key, scaled.tolist(), [Source(*segment.around(lam), lam, apex)])
        distances = np.linalg.norm(region.slices - scaled[1:], axis=1).round(12)
        near = np.argsort(distances, kind="stable")[: 4 * len(scaled) - 3]
        (weights,) = features(scaled[None, 1:], degree) @ fitting(region.slices[near], degree)
        weights[0] += 1 - weights.sum()
        position = region.chart(scaled[None]).repeat(len(near))
        lams = region.unchart(position, region.slices[near])[:, 0].tolist()
        sources = []
        for i, lam, weight in zip(near, lams, weights.tolist(), strict=True):
            (a, b), apex = segments[i].around(lam), _nearest_singular([*segments[i].ends], lam)
            sources.append(Source(a, b, lam, apex, weight))
        return cls(key, scaled.tolist(), sources)

    @property
    def apex(self) -> Node | None:
        return self.sources[0].apex

    def distance(self, sketch: Array) -> float:
        """Of the state with this sketch from the first guess, in the metric of continuation."""
        guesses = [s.weight * sketched_arc(s.a, s.b).state_at(s.lam) for s in self.sources]
        offset = np.sum(guesses, axis=0) - sketch
        weights = sketch_weights(self.sources[0].a, self.sources[0].b)[:-1]
        # A field that is exactly zero along the branch has no scale, and must be zero here too.
        return np.inf if offset[weights == 0].any() else float(np.sqrt(weights @ offset**2))


def _nearest_singular(nodes: list[Node], lam: float) -> Node | None:
    singular = [node for node in nodes if node.singular]
    return min(singular, key=lambda node: abs(node.lam - lam), default=None)
