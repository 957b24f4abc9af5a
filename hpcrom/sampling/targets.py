"""A state that is to be solved for, and what gives its first guess: the skeleton, or a model.

Coordinates are scaled to the unit box. The first, lam, is that along which branches are traced.
The others are fixed on a slice. Nothing here is collective.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from hpcrom._json import Key
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import Node, Orbit, sketch_weights, sketched_arc
from hpcrom.continuation.segments import Segment
from hpcrom.sampling.kinds import SamplingKind, common_orbit, sampling_kind
from hpcrom.sampling.spectra import Examination
from hpcrom.study.domain import Array

_SOURCES_PER_PARAMETER = 4
_MAX_SOURCES = 9
"""A guess mixes one slice, and so many more for each fixed parameter. Each is read from disk."""
_LARGEST_WEIGHTS = 4.0
"""The most that the absolute weights of a guess may sum to."""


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

    No other branch lies within the `radius`, with each field divided by its entry of `scales`. If
    the answer comes from a model file, `read` gives its state instead, and is collective.
    """

    modes: str
    amplitudes: list[float]
    scales: list[float]
    radius: float
    read: Annotated[Callable[[SolverContext], Array] | None, Key(None)] = None


@dataclass(frozen=True)
class Target:
    """The state at these scaled coordinates, which is to be stored under `key`.

    Attributes:
        sources: the states on the skeleton that give its first guess, the nearest first.
        between: if it lies on no slice, the name of its branch.
        prediction: a better first guess than that of the sources.
        spare: for an orbit, how many more harmonics it is to have than its sources.
        sign: between slices, that of det J on its branch, or 0 if that is not certain.
        examination: if its spectrum is to be taken too, which one.
    """

    key: str
    scaled: list[float]
    sources: list[Source]
    between: str | None = None
    prediction: Prediction | None = None
    spare: int = 0
    sign: int = 0
    examination: Examination | None = None

    @classmethod
    def on(cls, diagram: BifurcationDiagram, key: str, branch: str, scaled: Array) -> Target:
        """Returns the target at this point of a branch.

        Between slices, its guess mixes the nearest slices if all have the branch at this lam.
        Otherwise it is the nearest state on a slice, and the target needs a prediction.
        """
        segments = diagram.branches[branch]
        lam = float(scaled[0])
        index = diagram.slice_at(branch, scaled)
        if index >= 0:
            return cls(key, scaled.tolist(), [_source(segments[index], lam)])

        offsets = diagram.regions[branch].slices - scaled[1:]
        along = [np.clip(lam, *segment.extent) - lam for segment in segments]
        near = np.argsort(np.hypot(np.linalg.norm(offsets, axis=1), along).round(12), kind="stable")
        if not diagram.on_every_slice(branch, scaled[:1])[0]:
            return cls(
                key, scaled.tolist(), [_source(segments[near[0]], lam + along[near[0]])], branch
            )

        near = near[: min(1 + _SOURCES_PER_PARAMETER * offsets.shape[1], _MAX_SOURCES)]
        weights = _interpolation_weights(offsets[near]).tolist()
        sources = [
            replace(_source(segments[i], lam), apex=None, weight=weight)
            for i, weight in zip(near, weights, strict=False)
        ]
        target = cls(key, scaled.tolist(), sources, between=branch)
        signs = {node.sign for segment in segments for node in segment.nodes if not node.singular}
        if len(signs) == 1 and target.kind.has_determinant:
            return replace(target, sign=signs.pop())
        return target

    def with_prediction(self, prediction: Prediction | None, stored: Container[str]) -> Target:
        """Returns the target with this first guess, if the modes of that are among those `stored`.

        A finished run keeps only the modes of its last model.
        """
        if prediction is None or not (prediction.read or prediction.modes in stored):
            return self
        return replace(self, prediction=prediction, sign=0)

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


def _source(segment: Segment, lam: float) -> Source:
    a, b = segment.around(lam)
    return Source(a, b, lam, _nearest_singular(segment.nodes, lam))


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


def _nearest_singular(nodes: Iterable[Node], lam: float) -> Node | None:
    singular = [node for node in nodes if node.singular]
    return min(singular, key=lambda node: abs(node.lam - lam), default=None)
