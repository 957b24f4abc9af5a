"""Greedy sampling: each round adds a batch of snapshots where the error estimate is worst."""

from dataclasses import dataclass, field

import numpy as np

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.parallel.records import Result
from hpcrom.reduction.assembly import Reduction
from hpcrom.reduction.estimates import TrialPoints, goal_of
from hpcrom.reduction.records import modes_key
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.data import ModelData
from hpcrom.rom.guess import lengths
from hpcrom.rom.queries import Queries, States
from hpcrom.sampling import placement
from hpcrom.sampling.targets import Prediction
from hpcrom.study.designs import design
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study

_SHARES_OF_A_GAP = (0.5, 0.2, 0.8)
"""With one parameter, the trial points between two snapshots. Only the first is ever sampled."""
_TRIALS_PER_PARAMETER, _MOST_TRIALS = 200, 1200
"""With several, on each branch. A reduced solve is cheap beside a snapshot."""
_APART = 0.12
"""Samples of one round are this far apart in the chart; nearer ones would mend the same error."""
_NEARLY = 0.4
"""With several parameters, a round samples where the estimate is above this share of the goal."""
_PATIENCE, _PROGRESS = 2, 0.9
"""Sampling stops once this many rounds have not brought the excess below this share."""
_NEAR_GUESS = 0.05
"""Of a reduced state: a snapshot further from it than this is solved again from the skeleton."""


@dataclass(frozen=True, kw_only=True)
class Round(Result):
    """The samples that a model wants for this `tolerance`: branches and scaled coordinates.

    Attributes:
        predictions: the model's answer at each, if it has one.
        excess: the mean, over the trial points, of the decades by which the estimate misses.
    """

    points: list[tuple[str, list[float]]]
    excess: float
    tolerance: float
    predictions: list[Prediction | None] = field(default_factory=list)


def trial_points(
    snapshots: SnapshotSet, diagram: BifurcationDiagram, study: Study, seed: int
) -> TrialPoints:
    """Between the snapshots, and no nearer to a bifurcation than a snapshot may lie.

    Each round has its own `seed`, or it would judge the model where the last one has mended it.
    """
    parts, dimension = [], len(study.domain)
    for number, (name, region) in enumerate(snapshots.regions.items()):
        if dimension == 1:
            knots = np.unique(snapshots.places[snapshots.branches == number])
            places = (knots[:-1, None] + np.diff(knots)[:, None] * _SHARES_OF_A_GAP).reshape(-1, 1)
            gaps = np.arange(len(places)) // len(_SHARES_OF_A_GAP)
            margin = placement.closest(study, region.limits)
        else:
            count = min(_TRIALS_PER_PARAMETER * dimension, _MOST_TRIALS)
            places = design("sobol", count, dimension, seed=7 + seed)
            gaps, margin = np.arange(len(places)), 1e-3
        scaled = region.unchart(places[:, 0], places[:, 1:])
        kept = region.contains(scaled) & (diagram.clearances(name, scaled)[:, 1] >= margin)
        parts.append((np.full(len(scaled), number)[kept], scaled[kept], places[kept], gaps[kept]))
    branches, scaled, places, gaps = map(np.concatenate, zip(*parts, strict=True))
    return TrialPoints(branches, scaled, places, gaps, all_fields=study.tolerance is not None)


def next_round(
    reduction: Reduction,
    data: ModelData,
    trials: TrialPoints,
    errors: Array,
    study: Study,
    past: list[Round],
) -> Round | None:
    """None if the estimated `errors` meet the study's tolerance, or no round is worth its cost."""
    if study.tolerance is None:
        return None
    goal = goal_of(study.tolerance, len(study.domain))
    names = list(reduction.snapshots.regions)
    known = len(data.snapshots.points)
    several, batch = len(study.domain) > 1, study.sampling.batch or max(known // 2, 8)
    # The next round has other trial points, so it pays to mend those too that come near the goal.
    worst = _worst(trials, errors, _NEARLY * goal if several else goal, batch)
    # Among many random points a few always pass the goal, so there the tolerance itself is enough.
    if not worst or (several and errors.max() <= study.tolerance):
        return None
    excess = float(np.log10(np.clip(errors, goal, 1) / goal).mean())
    excesses = [before.excess for before in past if before.tolerance == study.tolerance]
    if not worth_a_round([*excesses, excess], study.sampling.max_rounds):
        return None
    points = [(names[trials.branches[i]], trials.scaled[i].tolist()) for i in worst]
    # With one parameter, the skeleton's own reduced models have given as good a guess.
    chosen, steady = (trials.branches[worst], trials.scaled[worst]), not reduction.snapshots.orbit
    answers = _predictions(reduction, data, *chosen) if several and steady else []
    return Round(points=points, excess=excess, tolerance=study.tolerance, predictions=answers)


def worth_a_round(excesses: list[float], max_rounds: int) -> bool:
    """From the excess before each round so far, and the present one, which comes last."""
    if len(excesses) > max_rounds:
        return False
    before, recent = excesses[:-_PATIENCE], excesses[-_PATIENCE:]
    return not before or min(recent) < _PROGRESS * min(before)


def _worst(trials: TrialPoints, errors: Array, goal: float, count: int) -> list[int]:
    """Up to `count` of those above the goal, the worst first, and no two close together."""
    chosen: list[int] = []
    # Two digits, so that mirror images come in the same order on any number of ranks.
    ranking = -np.log10(np.maximum(errors, 1e-300)).round(2)
    for i in np.argsort(ranking, kind="stable")[: np.count_nonzero(errors > goal)].tolist():
        same_branch = trials.branches == trials.branches[i]
        rivals = np.array(chosen, np.int64)[same_branch[chosen]]
        if trials.scaled.shape[1] == 1:
            middle = int(np.argmax(same_branch & (trials.gaps == trials.gaps[i])))
            if middle not in rivals:
                chosen.append(middle)
        elif np.all(np.linalg.norm(trials.places[rivals] - trials.places[i], axis=1) > _APART):
            chosen.append(i)
        if len(chosen) == count:
            break
    return chosen


def _predictions(
    reduction: Reduction, data: ModelData, branches: Indices, scaled: Array
) -> list[Prediction | None]:
    """The model's answers at these points."""
    queries, coordinates = Queries(data), reduction.snapshots.coordinates
    scales = [size.scale / coordinates.reference for size in coordinates.sizes.values()]
    found: list[Prediction | None] = [None] * len(scaled)
    for number, branch in enumerate(data.branches):
        mine, states = np.flatnonzero(branches == number), States()
        choice = queries.choose(branch.name, None, "branch", "newton")
        answers = queries.many(data.domain.from_scaled(scaled[mine]), choice, states=states)
        for rows, _, x in states:
            k = int(answers.cluster[rows[0]])
            clearances = queries.local(number, k).distance_to_rivals(scaled[mine[rows]], x)
            radii = np.minimum(0.4 * clearances, _NEAR_GUESS * lengths(x[:, 1:]))
            key = modes_key(reduction.projections[k].key)
            for row, amplitudes, radius in zip(
                rows, x @ data.clusters[k].mixing.T, radii, strict=True
            ):
                if answers.converged[row]:
                    found[mine[row]] = Prediction(key, amplitudes.tolist(), scales, float(radius))
    return found
