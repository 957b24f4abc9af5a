"""Turns solutions of a reduced model into first guesses for the full one."""

import math
from dataclasses import replace

import numpy as np

from hpcrom.parallel.groups import Comm
from hpcrom.parallel.sharing import share_rows
from hpcrom.reduction.assembly import Reduction
from hpcrom.reduction.records import modes_key
from hpcrom.rom.data import ModelData
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.sheets.atlas import Nodes
from hpcrom.rom.sheets.locator import Locator
from hpcrom.sampling.targets import Prediction
from hpcrom.study.domain import Array, Indices

_SHARE_OF_SCALE = 0.2
_SHARE_OF_CLEARANCE = 0.4
"""A snapshot may lie so far from its prediction: the first share of the scale of the states, and no
more than the second share of the distance to any other branch."""


@np.errstate(all="ignore")
def predictions_at(
    world: Comm, reduction: Reduction, data: ModelData, branches: Indices, scaled: Array
) -> list[Prediction | None]:
    """Collective. Returns the state of a model with an atlas at each point, or None for none."""
    locator = Locator(data, data.atlases[0])

    def work(some: Indices) -> list[np.ndarray]:
        predictions = np.full(len(some), None)
        for sheet in np.unique(branches[some]).tolist():
            rows = np.flatnonzero(branches[some] == sheet)
            found = locator.follow(scaled[some[rows]])[sheet]
            made = predictions_of(reduction, locator, found.nodes[found.exists])
            predictions[rows[found.exists]] = made
        return [predictions]

    (predictions,) = share_rows(world, branches, np.ones(len(data.branches)), work)
    return list(predictions)


@np.errstate(all="ignore")
def predictions_of(reduction: Reduction, locator: Locator, nodes: Nodes) -> list[Prediction]:
    """Returns each of these solutions as amplitudes of its cluster's stored modes."""
    if not len(nodes):
        return []
    solver = locator.solver
    radii = np.full(len(nodes), _SHARE_OF_SCALE * solver.scale)
    own = solver.shared(nodes.clusters, nodes.states)
    for found in locator.follow(nodes.scaled):
        other = found.exists & ~solver.same(found.nodes, nodes)
        apart = lengths(solver.shared(found.nodes.clusters, found.nodes.states) - own)
        radii[other] = np.minimum(radii, _SHARE_OF_CLEARANCE * apart)[other]

    coordinates = reduction.snapshots.coordinates
    scales = [size.scale / coordinates.reference for size in coordinates.sizes.values()]
    if reduction.snapshots.orbit is not None:
        # The equations of an orbit tell the mean of each field from its oscillation.
        scales = [*scales[:-1], *scales]
    rows = zip(nodes.clusters.tolist(), nodes.states, radii.tolist(), strict=True)
    return [
        replace(prediction_of(reduction, locator.data, k, x), scales=scales, radius=radius)
        for k, x, radius in rows
    ]


def prediction_of(reduction: Reduction, data: ModelData, k: int, x: Array) -> Prediction:
    """Returns a padded reduced state of cluster k as a first guess, with no bound on its error."""
    mixing = data.clusters[k].mixing
    amplitudes = mixing @ x[: mixing.shape[1]]
    key = modes_key(reduction.projections[k].key)
    return Prediction(key, amplitudes.tolist(), scales=[], radius=math.inf)
