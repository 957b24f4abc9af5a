"""Puts names beside curves and marks, where they cover the least."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hpcrom.report.style import literal
from hpcrom.study.domain import Array

_DIRECTIONS = np.array([(0, 1), (0, -1), (-1, 1), (1, 1), (-1, -1), (1, -1), (1, 0), (-1, 0)])
_GAPS = np.array([5.0, 16.0, 30.0])


class Labels:
    """Make it once the axes have their limits and their size. It reckons in typographic points."""

    def __init__(self, axes: Axes, drawn: Array) -> None:
        """`drawn` are data points, (points, 2), that trace all that a name should keep off."""
        self._axes, self._scale = axes, 72 / axes.figure.dpi
        self._drawn = self._placed(drawn[np.isfinite(drawn).all(axis=1)])
        self._frame = axes.bbox.get_points() * self._scale
        self._taken: list[tuple[Array, Array]] = []

    def add(self, text: str, anchors: Array, size: float = 10, **style: Any) -> None:
        """Beside one of these data points, (points, 2); earlier ones are preferred."""
        text = literal(text, 32)
        half = np.array([0.31 * size * len(text), 0.6 * size])
        anchor, gap, direction = np.indices((len(anchors), len(_GAPS), 8)).reshape(3, -1)
        offsets = _DIRECTIONS[direction] * (half + _GAPS[gap, None])
        centres = self._placed(anchors)[anchor] + offsets
        costs = 0.1 * anchor + 4 * gap + 0.3 * (direction > 1)
        outside = (centres - half < self._frame[0]) | (centres + half > self._frame[1])
        costs += 1000 * outside.any(axis=1)
        across, up = (np.abs(centres[:, i, None] - self._drawn[:, i]) - half[i] for i in (0, 1))
        covered = ((across < 3) & (up < 3)).sum(axis=1)
        # Close to one curve is fine; between two, a name could belong to either.
        costs += 10 * (covered > 0) + covered + 0.01 * ((across < 14) & (up < 14)).sum(axis=1)
        for centre, extent in self._taken:
            costs += 200 * (np.abs(centres - centre) < half + extent + 1).all(axis=1)
        best = int(costs.argmin())
        self._taken.append((centres[best], half))
        pointer = {"arrowstyle": "-", "linewidth": 0.5, "color": "0.5", "shrinkA": 0}
        style |= {"fontsize": size, "ha": "center", "va": "center", "zorder": 6}
        style |= {"textcoords": "offset points", "arrowprops": pointer if gap[best] else None}
        place = tuple(anchors[anchor[best]])
        self._axes.annotate(text, place, tuple(offsets[best]), **style).set_in_layout(False)

    def _placed(self, points: Array) -> Array:
        return np.asarray(self._axes.transData.transform(points) * self._scale)
