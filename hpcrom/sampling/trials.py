"""The points at which a run evaluates the error estimate, to tune its model and to check it."""

import numpy as np

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.reduction.estimates import TrialPoints
from hpcrom.rom.stability.regions import Region
from hpcrom.sampling import placement
from hpcrom.study.designs import design
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import Study

_SHARES_OF_A_GAP = (0.5, 0.2, 0.8)
"""With one parameter, the trial points between two snapshots. Only the first is ever sampled."""
_TRIALS_PER_PARAMETER, _MOST_TRIALS = 200, 1200
"""With several, on each branch. A reduced solve is cheap beside a snapshot."""
_MOST_CORNERS = 256
"""Of a box that has more, so many are drawn at random."""
_MARGIN = 1e-3
"""With several parameters, the least distance in lam from a bifurcation."""


def trial_points(
    study: Study,
    diagram: BifurcationDiagram,
    regions: dict[str, Region],
    snapshots: tuple[Indices, Array],
    seed: int,
    *,
    faces: bool,
) -> TrialPoints:
    """Between the snapshots and on the box, no nearer to a bifurcation than a snapshot may lie.

    `snapshots` are the number of each one's region, and its scaled coordinates. Each round has its
    own `seed`, or it would judge the model where the last one has mended it. With `faces`,
    some points lie on the faces and edges of the box, where an abrupt change may hide.
    """
    parts, dimension = [], len(study.domain)
    owners, solved = snapshots
    for number, (name, region) in enumerate(regions.items()):
        if dimension == 1:
            knots = np.unique(region.chart(solved[owners == number]))
            places = (knots[:-1, None] + np.diff(knots)[:, None] * _SHARES_OF_A_GAP).reshape(-1, 1)
            gaps = np.arange(len(places)) // len(_SHARES_OF_A_GAP)
            margin = placement.closest(study, region.limits)
        else:
            count = min(_TRIALS_PER_PARAMETER * dimension, _MOST_TRIALS)
            inside = design("sobol", count, dimension, seed=7 + seed)
            on_faces = _on_faces(inside[: count // 2 if faces else 0])
            places = np.vstack([inside, on_faces, _corners(dimension, seed)])
            gaps, margin = np.arange(len(places)), _MARGIN
        scaled = region.unchart(places[:, 0], places[:, 1:])
        kept = region.contains(scaled) & (diagram.clearances(name, scaled)[:, 1] >= margin)
        parts.append((np.full(len(scaled), number)[kept], scaled[kept], places[kept], gaps[kept]))
    branches, scaled, places, gaps = map(np.concatenate, zip(*parts, strict=True))
    return TrialPoints(branches, scaled, places, gaps, all_fields=study.tolerance is not None)


def _on_faces(places: Array) -> Array:
    """Stretched, so that half of the coordinates lie at an end. Those in corners are left out."""
    stretched = (2 * places - 0.5).clip(0, 1)
    return np.asarray(stretched[(stretched % 1 != 0).any(axis=1)])


def _corners(dimension: int, seed: int) -> Array:
    """Of the unit cube."""
    numbers = np.random.default_rng(seed).permutation(2**dimension)[:_MOST_CORNERS]
    return np.asarray(1.0 * (numbers[:, None] >> np.arange(dimension) & 1))


def are_snapshots(trials: TrialPoints, branches: Indices, scaled: Array) -> Mask:
    """Which trial points are among these snapshots, as a corner may be."""
    solved = set(map(tuple, np.column_stack([branches, scaled.round(7)]).tolist()))
    rows = np.column_stack([trials.branches, trials.scaled.round(7)]).tolist()
    return np.array([tuple(row) in solved for row in rows], dtype=bool)
