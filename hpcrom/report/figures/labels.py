"""Puts names beside curves and marks, where they cover the least.

A label tries each of its anchors, at several gaps and in eight directions, and takes the cheapest
place. The costs are ranked, from leaving the frame down to a less favoured direction.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hpcrom.report.figures.style import literal
from hpcrom.study.domain import Array

_DIRECTIONS = np.array([(0, 1), (0, -1), (-1, 1), (1, 1), (-1, -1), (1, -1), (1, 0), (-1, 0)])
"""From an anchor to its label. The first two, above and below, are favoured."""
_GAPS = np.array([5.0, 13.0, 24.0, 40.0, 60.0])
"""Between an anchor and its label, in points. Beyond the first, a pointer joins them."""
_SHARES = np.array([16, 17, 15, 18, 14, 19, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1]) / 20
"""Of the way along a curve: where its name may stand, the best place first."""
_SAME = 1.5
"""Curves that stay within so many points look like one."""
_CLEAR = 10.0
"""So many points are room enough to tell curves apart."""
_COST_OUTSIDE = 1000
_COST_OVER_LABEL = 200
_COST_POINTER_OVER_LABEL = 60
_COST_AMBIGUOUS = 40
_COST_OVER_CURVE = 30
_COST_PER_GAP = 4
_FEW = 6
"""With more curves, names are smaller, and each has a line to its curve."""


class CurveLabels:
    """Make it once the axes have their limits and their size. It reckons in typographic points."""

    def __init__(self, axes: Axes, drawn: Array) -> None:
        """`drawn` are data points, (points, 2), that trace all that a name should keep off."""
        self._axes = axes
        self._scale = 72 / axes.figure.dpi
        self._drawn = self._placed(drawn[np.isfinite(drawn).all(axis=1)])
        self._frame = axes.bbox.get_points() * self._scale
        self._taken: list[tuple[Array, Array]] = []  # Each label's centre, and half its size.

    def name_curves(self, traces: Mapping[str, Array]) -> None:
        """Names each curve, (points, 2), where it is clear of the others. Twins share a label."""
        placed = {name: self._placed(points) for name, points in traces.items() if len(points)}
        groups: dict[str, list[str]] = {}
        for name, own in placed.items():
            twin = (other for other in groups if _coincide(own, placed[other]))
            groups.setdefault(next(twin, name), []).append(name)
        crowded = len(placed) > _FEW
        for name, names in groups.items():
            rows = (_SHARES * len(placed[name])).astype(int)
            rooms = [
                _distances(placed[name][rows], placed[other]) for other in groups if other != name
            ]
            room = np.min([np.full(len(rows), _CLEAR), *rooms], axis=0)
            costs = 0.1 * np.arange(len(rows)) + _COST_AMBIGUOUS * (1 - room / _CLEAR)
            text = "\n".join(literal(member, 32) for member in names)
            self._add(
                text,
                traces[name][rows],
                costs,
                size=8 if crowded else 10,
                pointed=crowded,
                fontweight="bold",
            )

    def add(self, text: str, anchor: Array, size: float) -> None:
        """Puts a text with this font size beside one data point."""
        self._add(literal(text, 32), anchor[None], np.zeros(1), size=size, pointed=False)

    def _add(
        self, text: str, anchors: Array, costs: Array, *, size: float, pointed: bool, **style: Any
    ) -> None:
        """Puts a text beside one of these data points, (anchors, 2), which have these costs.

        If it is `pointed`, it has a pointer however near it could stand.
        """
        lines = text.split("\n")
        half = size * np.array([0.33 * max(map(len, lines)), 0.62 * len(lines)])
        # The arrays below have a row for each place that is tried.
        first_gap = 1 if pointed else 0
        choices = len(anchors), len(_GAPS) - first_gap, len(_DIRECTIONS)
        anchor, gap, direction = np.indices(choices).reshape(3, -1)
        gap += first_gap
        offsets = _DIRECTIONS[direction] * (half + _GAPS[gap, None])
        starts = self._placed(anchors)[anchor]
        centres = starts + offsets
        costs = costs[anchor] + _COST_PER_GAP * gap + 0.3 * (direction > 1)
        outside = (centres - half < self._frame[0]) | (centres + half > self._frame[1])
        costs += _COST_OUTSIDE * outside.any(axis=1)
        across, up = (np.abs(centres[:, i, None] - self._drawn[:, i]) - half[i] for i in (0, 1))
        covered = ((across < 3) & (up < 3)).sum(axis=1)
        # Close to one curve is fine; between two, a name could belong to either.
        nearby = ((across < 14) & (up < 14)).sum(axis=1)
        costs += _COST_OVER_CURVE * (covered > 0) + covered + 0.01 * nearby
        pointers = starts[:, None] + np.linspace(0, 1, 12)[:, None] * offsets[:, None]
        for centre, extent in self._taken:
            overlaps = (np.abs(centres - centre) < half + extent + 1).all(axis=1)
            crosses = (np.abs(pointers - centre) < extent).all(axis=2).any(axis=1)
            costs += _COST_OVER_LABEL * overlaps
            costs += _COST_POINTER_OVER_LABEL * crosses
        best = int(costs.argmin())
        self._taken.append((centres[best], half))
        if gap[best]:
            self._drawn = np.vstack([self._drawn, pointers[best]])
        pointer = {"arrowstyle": "-", "linewidth": 0.6, "color": "0.35", "shrinkA": 0, "shrinkB": 0}
        style |= {"fontsize": size, "ha": "center", "va": "center", "zorder": 6}
        style |= {"textcoords": "offset points", "arrowprops": pointer if gap[best] else None}
        place = tuple(anchors[anchor[best]])
        self._axes.annotate(text, place, tuple(offsets[best]), **style).set_in_layout(False)

    def _placed(self, points: Array) -> Array:
        """From data points to typographic points in the figure."""
        return np.asarray(self._axes.transData.transform(points) * self._scale)


def _distances(points: Array, curve: Array) -> Array:
    """From each point to the polygon through the curve's."""
    edges = np.diff(curve, axis=0, append=curve[-1:])
    offsets = points[:, None] - curve
    shares = ((offsets * edges).sum(axis=2) / ((edges**2).sum(axis=1) + 1e-12)).clip(0, 1)
    return np.asarray(np.linalg.norm(offsets - shares[:, :, None] * edges, axis=2).min(axis=1))


def _coincide(first: Array, second: Array) -> bool:
    """Whether each of two curves stays so near the other that they look like one."""
    return all(_distances(a[::5], b).max() < _SAME for a, b in ((first, second), (second, first)))
