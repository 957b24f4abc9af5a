"""Names of many curves that overlap."""

import numpy as np
from matplotlib.text import Text

from hpcrom.report.figures import style
from hpcrom.report.figures.labels import CurveLabels


def test_a_dozen_curves_are_named_where_they_part_and_twins_share_a_name():
    x = np.linspace(0, 1, 200)
    traces = {f"branch{k}": np.column_stack([x, (k // 2 - 2.5) * (1 - x) ** 4]) for k in range(12)}
    figure = style.new_figure(8, 5)
    axes = figure.add_subplot()
    for points in traces.values():
        axes.plot(*points.T)
    figure.draw_without_rendering()
    CurveLabels(axes, np.vstack(list(traces.values()))).name_curves(traces)
    figure.draw_without_rendering()
    assert [text.get_text() for text in axes.texts] == [
        f"branch{k}\nbranch{k + 1}" for k in range(0, 12, 2)
    ]
    assert all(text.xy[0] < 0.4 and text.arrow_patch for text in axes.texts)
    boxes = [Text.get_window_extent(text) for text in axes.texts]
    assert not any(a.overlaps(b) for i, a in enumerate(boxes) for b in boxes[:i])
