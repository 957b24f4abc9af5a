"""The points at which a run evaluates the error estimate, to tune its model and to check it.

A place is a point in a branch's chart: its first coordinate runs from 0 to 1 between the ends of
the branch, and the others are the scaled parameters. Nothing here is collective.
"""

from collections.abc import Sequence

import numpy as np

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.reduction.estimates import TrialPoints
from hpcrom.rom.data import ModelData
from hpcrom.rom.operators.interface import ReducedOperator
from hpcrom.rom.stability.regions import Region
from hpcrom.sampling import placement
from hpcrom.study.designs import design
from hpcrom.study.domain import Array, Domain, Indices, Mask
from hpcrom.study.features import resolving_grid
from hpcrom.study.schema import Study
from hpcrom.symbolic.expressions import Expression

_SHARES_OF_A_GAP = (0.5, 0.2, 0.8)
"""With one parameter, the trial points between two snapshots. Only the first is ever sampled."""
_TRIALS_PER_PARAMETER = 200
_MOST_TRIALS = 1200
"""With several, the random ones on each branch. A reduced solve is cheap beside a snapshot."""
_MOST_CORNERS = 256
"""Of a box that has more corners, so many are drawn at random."""
MARGIN = 1e-3
"""With several parameters, the least distance in lam from a bifurcation."""
_NEAR_FACE = 0.8
"""A place is moved on to a face if it is within this share of the distance between the places, over
the number of parameters."""
_SURVEY_WORK = 4_000_000
_SITES_PER_PARAMETER = 900
"""A survey has the first number of sites over an operator's width, up to so many a parameter."""
_FAST_CHANGE = 4e-3
"""A coefficient changes fast if it takes a grid finer than this to resolve it."""
_RATE_TRIALS_PER_PARAMETER = 80
_RATE_SCAN = np.linspace(0, 1, 129)


def trial_points(
    study: Study,
    diagram: BifurcationDiagram,
    regions: dict[str, Region],
    *,
    snapshots: tuple[Indices, Array],
    seed: int = 0,
) -> TrialPoints:
    """Returns trial points on each branch, no nearer to a bifurcation than a snapshot may lie.

    With one parameter they lie between the `snapshots`, which are given as the number of each
    one's region and its scaled coordinates. With several they are random, from this `seed`.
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
            places = _in_box(dimension, _inner_trials(dimension), seed)
            gaps = np.arange(len(places))
            margin = MARGIN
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


def _inner_trials(dimension: int) -> int:
    return min(_TRIALS_PER_PARAMETER * dimension, _MOST_TRIALS)


def trials_per_branch(dimension: int) -> int:
    """Returns how many of a survey's sites are trial points on each branch, at most."""
    return _inner_trials(dimension) + min(2**dimension, _MOST_CORNERS)


def _in_box(dimension: int, count: int, seed: int) -> Array:
    """Returns the corners of the unit cube, and then so many places, some of them on its faces.

    Any leading part of these is spread over the whole cube.
    """
    # The binary digits of a corner's number are its coordinates.
    numbers = np.random.default_rng(seed).permutation(2**dimension)[:_MOST_CORNERS]
    corners = (numbers[:, None] >> np.arange(dimension)) & 1
    places = design("sobol", count, dimension, seed=7 + seed)
    near = _NEAR_FACE * count ** (-1 / dimension) / dimension
    return np.vstack([corners, _towards_faces(places, near)])


def _towards_faces(places: Array, near: float) -> Array:
    """Moves the places that are so near to a face on to it, since an abrupt change may hide there.

    Those up to twice as far spread over the layer that is left empty. Else nothing would test a
    cluster that serves this layer, and has all its snapshots on the face. So the distance t from
    the nearest face becomes min(t, 2 max(t - near, 0)).
    """
    rows = np.arange(len(places))
    axes = np.minimum(places, 1 - places).argmin(axis=1)
    faces = places[rows, axes].round()
    distances = np.abs(places[rows, axes] - faces)
    distances = np.minimum(distances, 2 * np.maximum(distances - near, 0))
    moved = places.copy()
    moved[rows, axes] = np.abs(faces - distances)
    return moved


def survey_design(
    domain: Domain, coefficients: Sequence[Expression], operators: list[ReducedOperator], seed: int
) -> Array:
    """Returns the sites at which a model with these operators surveys its sheets.

    A model that is cheap to solve gets more of them. After the sites that are spread evenly come
    some that are crowded wherever the equations' `coefficients` change fast.
    """
    dimension = len(domain)
    affordable = _SURVEY_WORK // max(operator.width for operator in operators)
    count = max(_inner_trials(dimension), min(affordable, _SITES_PER_PARAMETER * min(dimension, 3)))
    even = _in_box(dimension, count, seed)
    grids = [resolving_grid(domain, coefficients, axis) for axis in range(dimension)]
    if all(np.diff(grid).min() > _FAST_CHANGE for grid in grids):
        return even
    shares = design("sobol", count // 3, dimension, seed=57 + seed)
    crowded = [
        np.interp(own, np.linspace(0, 1, len(grid)), grid)
        for own, grid in zip(shares.T, grids, strict=True)
    ]
    return np.vstack([even, np.column_stack(crowded)])


def rate_trials(
    data: ModelData, trials: TrialPoints, coefficients: Sequence[Expression]
) -> tuple[Indices, Array]:
    """Returns the branches and the scaled points at which the growth rates are tried.

    With several parameters they are a part of the `trials`. With one they are all of them, and a
    grid that is to show any window of instability that continuation has stepped over.
    """
    branches = []
    points = []
    for number, branch in enumerate(data.branches):
        own = trials.scaled[trials.branches == number]
        if len(data.domain) > 1:
            own = own[: _RATE_TRIALS_PER_PARAMETER * len(data.domain)]
        else:
            grid = np.union1d(resolving_grid(data.domain, coefficients, 0, []), _RATE_SCAN)[:, None]
            marks = np.nan_to_num(branch.region.marks(grid[:1, 1:]), nan=np.inf)
            clear = (np.abs(grid - marks) >= MARGIN).all(axis=1)
            own = np.vstack(
                [own[:: len(_SHARES_OF_A_GAP)], grid[branch.region.contains(grid) & clear]]
            )
        branches.append(np.full(len(own), number))
        points.append(own)
    return np.concatenate(branches), np.vstack(points)


def at_corner(places: Array) -> Mask:
    """Returns which of these rows are corners of the unit cube."""
    return np.asarray((places % 1 == 0).all(axis=1))


def are_snapshots(trials: TrialPoints, branches: Indices, scaled: Array) -> Mask:
    """Returns which trial points are among these snapshots, as a corner may be."""
    solved = set(map(tuple, np.column_stack([branches, scaled.round(7)]).tolist()))
    rows = np.column_stack([trials.branches, trials.scaled.round(7)]).tolist()
    return np.array([tuple(row) in solved for row in rows], dtype=bool)
