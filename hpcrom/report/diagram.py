"""The bifurcation diagram: reduced curves, coloured by cluster, and the snapshots as marks."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpcrom._files import replacing
from hpcrom.online.model import Model


def save_diagram(model: Model, path: Path) -> None:
    figure = Figure()
    axes, data = figure.add_subplot(), model._data
    for name in model.branches:
        for low, high in model.ranges(name) if len(model.parameters) == 1 else []:
            answers = model.solve_many(np.linspace(low, high, 200), name)
            if model.outputs:
                points = answers.parameters[data.domain.names[0]]
                axes.scatter(points, answers.outputs[model.outputs[-1]], 3, answers.cluster)
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png")
