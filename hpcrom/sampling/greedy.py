"""Greedy sampling: each round adds a batch of snapshots where the error estimate is worst."""

from dataclasses import dataclass, field

import numpy as np

from hpcrom.formats.records import Result
from hpcrom.reduction.assembly import Reduction
from hpcrom.reduction.estimates import Estimates, TrialPoints, goal_of
from hpcrom.reduction.records import modes_key
from hpcrom.rom.data import ModelData
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.query.queries import Queries, States
from hpcrom.sampling.targets import Prediction
from hpcrom.sampling.trials import are_snapshots
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import DEFAULT_TOLERANCE, Study

_APART = 0.12
"""Samples of one round are this far apart in the chart; nearer ones would mend the same error."""
_NEARLY = 0.4
"""With several parameters, a round samples where the estimate is above this share of the goal."""
_PATIENCE, _PROGRESS = 2, 0.9
"""Sampling stops once this many rounds have not brought the excess below this share."""
_FAR, _MANY, _HALVED = 30.0, 0.1, 0.5
"""Samples alone will not do if the estimate is so many times the tolerance at this share of the
trial points, or if a round has left this share of the excess."""
_NEAR_GUESS = 0.05
"""Of a reduced state: a snapshot further from it than this is solved again from the skeleton."""


@dataclass(frozen=True, kw_only=True)
class Round(Result):
    """The samples that a model wants for this `tolerance`: branches and scaled coordinates.

    Attributes:
        predictions: the model's answer at each, if it has one.
        excess: the mean, over the trial points, of the decades by which the estimate misses.
        effort: by how many steps the next model is to favour accuracy over fast queries.
        clusters: how many the model had. With an effort, the next one has no more.
    """

    points: list[tuple[str, list[float]]]
    excess: float
    tolerance: float
    predictions: list[Prediction | None] = field(default_factory=list)
    effort: int = 0
    clusters: int = 0


def next_round(
    reduction: Reduction,
    data: ModelData,
    trials: TrialPoints,
    estimates: Estimates,
    study: Study,
    past: list[Round],
) -> Round | None:
    """None if the `estimates` meet the study's tolerance, or no round is worth its cost.

    `past` are the rounds so far that had this tolerance.
    """
    tolerance = study.tolerance or DEFAULT_TOLERANCE
    snapshots, several = reduction.snapshots, len(study.domain) > 1
    goal, errors = goal_of(tolerance, len(study.domain)), estimates.errors
    if study.tolerance is None:
        # The scope "all" asks for the paper's choice of cluster, whose errors no sample mends.
        if study.fixed_samples or study.online.scope == "all":
            return None
        if study.fixed_reduction:
            errors = np.where(_truncations(data)[estimates.clusters] > tolerance, 0, errors)
    # Among many random points a few always pass the goal, so there the tolerance itself is enough.
    if errors.max(initial=0) <= (goal if study.tolerance and not several else tolerance):
        return None
    excess = float(np.log10(np.clip(errors, goal, 1) / goal).mean())
    if not worth_a_round([*(before.excess for before in past), excess], study.sampling.max_rounds):
        return None

    batch = study.sampling.batch or max(len(snapshots.points) // 2, 8)
    unsolved = np.where(are_snapshots(trials, snapshots.branches, snapshots.scaled), 0, errors)
    # The next round has other trial points, so it pays to mend those too that come near the goal.
    worst = _worst(trials, unsolved, _NEARLY * goal if several else goal, batch)
    effort = effort_after(past)
    far = np.mean(errors > _FAR * tolerance) > _MANY
    stalled = bool(past) and excess > _HALVED * past[-1].excess and errors.max() > 2 * tolerance
    if several and (far or stalled or not worst):
        effort += 1
    elif not worst:
        return None
    names = list(snapshots.regions)
    points = [(names[trials.branches[i]], trials.scaled[i].tolist()) for i in worst]
    # With one parameter, the skeleton's own reduced models have given as good a guess.
    chosen = trials.branches[worst], trials.scaled[worst]
    answers = _predictions(reduction, data, *chosen) if several and not snapshots.orbit else []
    return Round(
        points=points,
        excess=excess,
        tolerance=tolerance,
        predictions=answers,
        effort=effort,
        clusters=len(data.clusters),
    )


def effort_after(past: list[Round]) -> int:
    return past[-1].effort if past else 0


def _truncations(data: ModelData) -> Array:
    """For each cluster, the largest share of one of its own snapshots that its basis misses."""
    shares = []
    for k, cluster in enumerate(data.clusters):
        own = cluster.coordinates[np.flatnonzero(data.snapshots.clusters == k)]
        sizes = np.maximum(lengths(own[:, 1:]), data.floors.state)
        shares.append((own[:, -1] / sizes).max(initial=0))
    return np.array(shares)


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
