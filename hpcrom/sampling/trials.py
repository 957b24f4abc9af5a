"""The points at which a run evaluates the error estimate, to tune its model and to check it.

A place is a point in a branch's chart: its first coordinate runs from 0 to 1 between the ends of
the branch, and the others are the scaled parameters. Nothing here is collective.
"""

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
_TRIALS_PER_PARAMETER = 200
_MOST_TRIALS = 1200
"""With several, the random ones on each branch. A reduced solve is cheap beside a snapshot."""
_MOST_CORNERS = 256
"""Of a box that has more corners, so many are drawn at random."""
_MARGIN = 1e-3
"""With several parameters, the least distance in lam from a bifurcation."""


def trial_points(
    study: Study,
    diagram: BifurcationDiagram,
    regions: dict[str, Region],
    *,
    snapshots: tuple[Indices, Array],
    seed: int,
    faces: bool,
) -> TrialPoints:
    """Returns trial points on each branch, no nearer to a bifurcation than a snapshot may lie.

    With one parameter they lie between the `snapshots`, which are given as the number of each
    one's region and its scaled coordinates. With several they are random, and each round has its
    own `seed`, or it would judge the model where the last one has mended it. With `faces`, some
    lie on the faces and edges of the box, where an abrupt change may hide.
    """
    dimension = len(study.domain)
    owners, solved = snapshots
    parts = []
    for number, (name, region) in enumerate(regions.items()):
        if dimension == 1:
            places = _in_gaps(region.chart(solved[owners == number]))
            gaps = np.arange(len(places)) // len(_SHARES_OF_A_GAP)
            margin = placement.closest(study, region.limits)
        else:
            places = _in_box(dimension, seed, faces=faces)
            gaps = np.arange(len(places))
            margin = _MARGIN
        scaled = region.unchart(places[:, 0], places[:, 1:])
        kept = region.contains(scaled) & (diagram.clearances(name, scaled)[:, 1] >= margin)
        branches = np.full(len(scaled), number)
        parts.append((branches[kept], scaled[kept], places[kept], gaps[kept]))
    branches, scaled, places, gaps = map(np.concatenate, zip(*parts, strict=True))
    return TrialPoints(branches, scaled, places, gaps, all_fields=study.tolerance is not None)


def _in_gaps(positions: Array) -> Array:
    """Returns the places, (count, 1), at _SHARES_OF_A_GAP of each gap between these positions."""
    knots = np.unique(positions)
    return np.reshape(knots[:-1, None] + np.diff(knots)[:, None] * _SHARES_OF_A_GAP, (-1, 1))


def _in_box(dimension: int, seed: int, *, faces: bool) -> Array:
    """Returns places inside the unit cube, then any on its faces, and then its corners."""
    count = min(_TRIALS_PER_PARAMETER * dimension, _MOST_TRIALS)
    inside = design("sobol", count, dimension, seed=7 + seed)
    parts = [inside]
    if faces:
        # Stretched and clipped, so that half of the coordinates lie at an end.
        stretched = (2 * inside[: count // 2] - 0.5).clip(0, 1)
        parts.append(stretched[~at_corner(stretched)])
    # The binary digits of a corner's number are its coordinates.
    numbers = np.random.default_rng(seed).permutation(2**dimension)[:_MOST_CORNERS]
    parts.append((numbers[:, None] >> np.arange(dimension)) & 1)
    return np.vstack(parts)


def at_corner(places: Array) -> Mask:
    """Returns which of these rows are corners of the unit cube."""
    return np.asarray((places % 1 == 0).all(axis=1))


def are_snapshots(trials: TrialPoints, branches: Indices, scaled: Array) -> Mask:
    """Returns which trial points are among these snapshots, as a corner may be."""
    solved = set(map(tuple, np.column_stack([branches, scaled.round(7)]).tolist()))
    rows = np.column_stack([trials.branches, trials.scaled.round(7)]).tolist()
    return np.array([tuple(row) in solved for row in rows], dtype=bool)
