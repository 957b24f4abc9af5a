"""Where to sample a branch, in unit coordinates."""

from __future__ import annotations

from collections.abc import Collection
from itertools import pairwise

import numpy as np

from hpcrom.branches.atlas import Piece
from hpcrom.branches.nodes import Node
from hpcrom.online.regions import Region
from hpcrom.study.designs import design
from hpcrom.study.domain import Array
from hpcrom.study.schema import Study

_PACKING_RATIO = 2.5
_WIDEST_GAP = 1.6
"""Between samples along the branch, as a multiple of that of an even grid."""


def line_count(study: Study) -> int:
    """How many samples go on each line of a branch, before any are added."""
    sampling = study.sampling
    if len(study.domain) > 1:
        return 9
    return sampling.count or len(sampling.points or []) or (33 if study.tolerance is None else 17)


def along(study: Study, wanted: tuple[float, float]) -> list[float]:
    """The samples of a line that do not depend on where its bifurcations lie."""
    sampling, count = study.sampling, line_count(study)
    low, high = max(wanted[0], 0.0), min(wanted[1], 1.0)
    shares = np.linspace(0, 1, count)
    if len(study.domain) == 1:
        if sampling.points is not None:
            return sorted(set(study.domain.to_unit(np.array(sampling.points))[:, 0].tolist()))
        if sampling.method not in (None, "grid"):
            shares = np.sort(design(sampling.method or "", count, 1, sampling.seed)[:, 0])
        elif sampling.count is None:
            # Interpolation is worst next to the ends.
            shares = np.sort(np.append(shares, [shares[1] / 3, 1 - shares[1] / 3]))
    return list((low * (1 - shares) + high * shares).tolist())


def between(study: Study) -> Array:
    """The samples of several parameters that lie on no line."""
    sampling, dimension = study.sampling, len(study.domain)
    if dimension == 1 or (
        study.tolerance and not (sampling.points or sampling.count or sampling.method)
    ):
        return np.empty((0, dimension))
    if sampling.points is not None:
        return np.unique(study.domain.to_unit(np.array(sampling.points)), axis=0)
    count = sampling.count or 16 * dimension
    return design(sampling.method or "sobol", count, dimension, sampling.seed)


def spacing(study: Study, wanted: tuple[float, float]) -> float:
    return (min(wanted[1], 1.0) - max(wanted[0], 0.0)) / max(line_count(study) - 1, 1)


def packing(study: Study, wanted: tuple[float, float]) -> list[float]:
    """Falling distances from a bifurcation, at which to sample."""
    first = 1.5 * min(spacing(study, wanted), 1 / 24) / _PACKING_RATIO
    return [first / _PACKING_RATIO**k for k in range(study.sampling.pack)]


def closest(study: Study, wanted: tuple[float, float]) -> float:
    """No sample lies nearer than this to a bifurcation."""
    return 0.99 * min(packing(study, wanted), default=1e-4)


def extras(
    study: Study,
    piece: Piece,
    region: Region,
    taken: list[float],
    forks: Collection[float],
    *,
    stepped: bool,
) -> list[float]:
    """What a traced piece still needs: its ends, packing at bifurcations, and no wide gaps.

    `forks` are the units at which other branches of the model start. If `stepped`, the samples
    that are `taken` already follow the steps of a continuation.
    """
    (low, high), units, new = piece.extent, list(taken), []
    singular = [node.unit for node in piece.nodes if node.singular]
    nearest = closest(study, piece.wanted)

    def add(unit: float, room: float) -> None:
        clear = all(abs(unit - other) > room for other in units)
        if low <= unit <= high and clear and all(abs(unit - s) >= nearest for s in singular):
            units.append(unit)
            new.append(unit)

    def pack(node: Node, distances: list[float]) -> None:
        for distance in distances:
            for side in (-1, 1):
                add(node.unit + side * distance, 0.3 * distance)

    add(low, 1e-9)
    add(high, 1e-9)
    distances = packing(study, piece.wanted)
    for node in piece.nodes:
        if node.singular and node in piece.ends:
            pack(node, distances[:: -1 if len(study.domain) == 1 else -2])
        elif node.singular and node.unit in forks:
            pack(node, distances[:: -2 if len(study.domain) == 1 else -3])
    if study.sampling.points is not None and len(study.domain) == 1:
        return new
    # Continuation took short steps where the state changes fast.
    for a, b in [] if stepped else pairwise(piece.nodes):
        add(0.5 * (a.unit + b.unit), 0.501 * (b.unit - a.unit))  # Not 0.5: a tie if b is a sample.
    others = np.array([piece.nodes[0].others])
    widest = _WIDEST_GAP / max(line_count(study) - 1, 1)
    for _ in range(3):
        inside = np.array(
            [[unit, *others[0]] for unit in (low, high, *units) if low <= unit <= high]
        )
        positions = np.unique(region.chart(inside))
        middles = (0.5 * (positions[1:] + positions[:-1]))[np.diff(positions) > widest]
        for unit in (
            region.unchart(middles, others.repeat(len(middles), 0))[:, 0] if len(middles) else []
        ):
            add(float(unit), 1e-9)
    return new
