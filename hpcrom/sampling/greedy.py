"""Greedy sampling: each round adds a batch of snapshots where the error estimate is worst.

The model's error is estimated at trial points. It should stay below the goal, which is a share of
the study's tolerance. A round samples the worst points above a threshold, which is the goal itself
for one parameter, and lies somewhat below it for several. `next_round` is collective.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcrom._files import digest
from hpcrom.formats.records import Result
from hpcrom.parallel.groups import Comm
from hpcrom.reduction.assembly import Reduction
from hpcrom.reduction.estimates import Estimates, TrialPoints, goal_of
from hpcrom.reduction.tuning import Tuning
from hpcrom.rom.data import ModelData
from hpcrom.rom.query.guess import lengths
from hpcrom.sampling.predictions import predictions_at
from hpcrom.sampling.targets import Prediction
from hpcrom.sampling.trials import are_snapshots
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import DEFAULT_TOLERANCE, Study

_SMALLEST_BATCH = 8
"""By default a round may add half as many snapshots as there are, and at least so many."""
_APART = 0.12
"""Samples of one round are this far apart. Nearer ones would mend the same error."""
_THRESHOLD = 0.4
"""With several parameters, a round samples where the estimate is above this share of the goal. The
next round has other trial points, so it pays to mend those too that only come near the goal."""
_ABOVE_FLOOR = 2.0
"""With one parameter, a gap is sampled only if its estimate is so many times that at its ends."""

# When sampling stops: see `worth_a_round`.
_PROGRESS = 0.9
_GROWTH = 1.5
_SHORTEST_WINDOW = 2
_LONGEST_WINDOW = 4

# When samples alone will not do: see `remedy_for`.
SAMPLES, LARGER_BASES, FEWER_BASES = range(3)
"""Each of these remedies includes those before it."""
_FAR_FACTOR = 30.0
_FAR_SHARE = 0.1
_STALLED_FACTOR = 2.0
_STALLED_SHARE = 0.5
"""A round has stalled if it has not cut the excess to this share."""
_MOST_OF_BOX = 0.5


class Standing(NamedTuple):
    """How far a model with so many `snapshots` is from needing no more, as `Round.shortfall`."""

    snapshots: int
    shortfall: float


@dataclass(frozen=True, kw_only=True)
class Lead:
    """A place at which a branch of the model leads on to states that the model does not hold.

    Attributes:
        name: it tells the lead's results from those of any other.
        kind, growing: as in an `Opening`.
        place: the scaled point of the bifurcation.
        points: scaled points beside it, with the `predictions` of the branch's states there.
    """

    name: str
    kind: str
    branch: str
    growing: int
    place: list[float]
    points: list[list[float]]
    predictions: list[Prediction]


@dataclass(frozen=True, kw_only=True)
class Round(Result):
    """The samples that a model wants for this `tolerance`, or with 0 for its sheets' own sake.

    Attributes:
        points: the branch and the scaled coordinates of each sample.
        predictions: the model's answer at each, if it has one.
        excess: the `decades_above` the goal of the model's error estimates.
        shortfall: the same above the threshold of sampling. It is the steadier of the two, since
            many more trial points contribute to it.
        snapshots: how many the model had.
        effort: by how many steps the next model is to favour accuracy over fast queries.
        merging: with an effort, whether accuracy is also to decide the number of clusters.
        criterion: if any, each basis of the next model also holds the snapshots at which this
            criterion picks its cluster.
        clusters: how many the model had. When merging, the next one has no more.
        designed: the branches that get their first samples between the slices in this round.
        leads: those that the full model is to follow.
        segments, names: the branches that the model's survey gave to the diagram's segments and to
            the snapshots, by their keys.
        tag: it enters the keys of its snapshots. So a round that is lost, and then decided
            otherwise, does not take the old ones for its own.
    """

    points: list[tuple[str, list[float]]]
    excess: float = 0.0
    tolerance: float = 0.0
    predictions: list[Prediction | None] = field(default_factory=list)
    shortfall: float = math.inf
    snapshots: int = 0
    effort: int = 0
    merging: bool = True
    criterion: str | None = None
    clusters: int = 0
    designed: list[str] = field(default_factory=list)
    leads: list[Lead] = field(default_factory=list)
    segments: dict[str, str] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    tag: str = ""

    def under(self, key: str) -> "Round":
        """Returns the round as it is stored under this key."""
        places = [(branch, [f"{x:.6f}" for x in scaled]) for branch, scaled in self.points]
        return replace(self, key=key, tag=digest(places))


def next_round(
    world: Comm,
    reduction: Reduction,
    data: ModelData,
    *,
    trials: TrialPoints,
    estimates: Estimates,
    study: Study,
    past: list[Round],
) -> Round | None:
    """Returns the round that should follow, or None if sampling is to end.

    It ends if the `estimates` at the `trials` meet the study's tolerance, or if no round is worth
    its cost. `past` are the rounds so far that had this tolerance.
    """
    # The scope "all" asks for the paper's choice of cluster, whose errors no sample mends.
    if study.tolerance is None and (study.fixed_samples or study.online.scope == "all"):
        return None
    snapshots = reduction.snapshots
    several = len(study.domain) > 1
    tolerance = study.tolerance or DEFAULT_TOLERANCE
    goal = goal_of(tolerance, len(study.domain))
    errors = estimates.errors
    if study.tolerance is None and study.fixed_reduction:
        # Nor does a sample mend the error of a basis that the study has cut short.
        errors = np.where(_truncation_errors(data)[estimates.clusters] > tolerance, 0, errors)
    # Among many random points a few always pass the goal, so there the tolerance itself is enough.
    enough = goal if study.tolerance and not several else tolerance
    if errors.max(initial=0) <= enough:
        return None

    threshold = _THRESHOLD * goal if several else goal
    standing = Standing(len(snapshots.points), decades_above(errors, threshold))
    history = [Standing(before.snapshots, before.shortfall) for before in past]
    if not worth_a_round([*history, standing], study.sampling.max_rounds, scatters=several):
        return None

    batch = study.sampling.batch or max(standing.snapshots // 2, _SMALLEST_BATCH)
    unsolved = np.where(are_snapshots(trials, snapshots.branches, snapshots.scaled), 0, errors)
    if not several:
        unsolved[errors <= _ABOVE_FLOOR * _floors(world, reduction, data, trials)] = 0
    worst = _worst_trials(trials, unsolved, threshold, batch)
    excess = decades_above(errors, goal)
    effort = effort_after(past)
    merging = effort > 0 and past[-1].merging
    excesses = [*(before.excess for before in past), excess]
    remedy = remedy_for(errors / tolerance, estimates.clusters, excesses) if worst else FEWER_BASES
    if several and remedy != SAMPLES:
        effort += 1
        merging = merging or remedy == FEWER_BASES
    elif not worst:
        return None

    # A query picks a cluster by its parameters, while k-means gives a sample to one by its state.
    # Unless the picked one gets the sample too, that may never reach the basis that misses.
    criterion = data.defaults["criterion"] if several and study.online.scope == "branch" else None
    predictions = []
    # With one parameter, the skeleton's own reduced models give as good a guess.
    if several:
        branches = trials.branches[worst]
        predictions = predictions_at(world, reduction, data, branches, trials.scaled[worst])
    names = list(snapshots.regions)
    return Round(
        points=[(names[trials.branches[i]], trials.scaled[i].tolist()) for i in worst],
        excess=excess,
        tolerance=tolerance,
        predictions=predictions,
        shortfall=standing.shortfall,
        snapshots=standing.snapshots,
        effort=effort,
        merging=merging,
        criterion=criterion,
        clusters=len(data.clusters),
    )


def effort_after(past: list[Round]) -> int:
    """Returns the effort with which the model after these rounds is to be trained."""
    return past[-1].effort if past else 0


def decades_above(errors: Array, level: float) -> float:
    """Returns the mean of max(log10(error / level), 0). An error counts as 1 at most."""
    return float(np.log10(np.clip(errors, level, 1) / level).mean())


def worth_a_round(history: list[Standing], max_rounds: int, *, scatters: bool) -> bool:
    """Whether more samples may still help, from the standing of each model so far.

    The present model comes last. Sampling stops once the latest rounds have failed to bring the
    shortfall below _PROGRESS times the least before them. They are the fewest rounds, from
    _SHORTEST_WINDOW to _LONGEST_WINDOW, over which the number of snapshots grew by the factor
    _GROWTH. Near the goal a round adds few snapshots, and its gain is less than the scatter
    between two sets of trial points, so such rounds are judged in larger numbers.

    That is only needed if the shortfall `scatters`, as it does with the random trial points of
    several parameters. Otherwise the window is always the shortest.
    """
    longest = _LONGEST_WINDOW if scatters else _SHORTEST_WINDOW
    rounds = len(history) - 1
    if rounds >= max_rounds:
        return False
    for window in range(_SHORTEST_WINDOW, min(rounds, longest) + 1):
        before = history[:-window]
        latest = history[-window:]
        if latest[-1].snapshots >= _GROWTH * before[-1].snapshots or window == longest:
            best_before = min(standing.shortfall for standing in before)
            return min(standing.shortfall for standing in latest) < _PROGRESS * best_before
    return True


def remedy_for(ratios: Array, clusters: Indices, excesses: list[float]) -> int:
    """Returns what a model needs that misses its tolerance: SAMPLES, or one of the others.

    `ratios` are the estimates over the tolerance at the trial points, which these `clusters` serve.
    `excesses` are those of all models so far, with this one last.

    Only a miss all over the box calls for FEWER_BASES, whose solves cost many times as much. That
    is so if many points miss by far, or if a round has stalled while most of the box lies in
    clusters that miss. A miss in a few clusters comes and goes with the trial points and the
    clustering. It calls for LARGER_BASES only once a second round has stalled.
    """
    if np.mean(ratios > _FAR_FACTOR) > _FAR_SHARE:
        return FEWER_BASES
    missing = clusters[ratios > _STALLED_FACTOR]
    stalled = [after > _STALLED_SHARE * before for before, after in pairwise(excesses[-3:])]
    if not (len(missing) and stalled and stalled[-1]):
        return SAMPLES
    if np.isin(clusters, missing).mean() > _MOST_OF_BOX:
        return FEWER_BASES
    return LARGER_BASES if stalled == [True, True] else SAMPLES


def _truncation_errors(data: ModelData) -> Array:
    """Returns, for each cluster, the largest share of one of its snapshots that its basis misses.

    A snapshot's coordinates are a 1, its amplitudes, and last the norm of what is left of it.
    """
    shares = []
    for k, cluster in enumerate(data.clusters):
        own = cluster.coordinates[np.flatnonzero(data.snapshots.clusters == k)]
        sizes = np.maximum(lengths(own[:, 1:]), data.floors.state)
        shares.append((own[:, -1] / sizes).max(initial=0))
    return np.array(shares)


def _floors(world: Comm, reduction: Reduction, data: ModelData, trials: TrialPoints) -> Array:
    """Collective. Returns the geometric mean of the estimates at the ends of each trial's gap.

    An error that the model has at its own snapshots is not one of sampling. It may be that of an
    orbit's last harmonic, which a nearly singular Jacobian magnifies.
    """
    snapshots = reduction.snapshots
    gaps = np.arange(len(snapshots.points))
    own = TrialPoints(
        snapshots.branches, snapshots.scaled, snapshots.places, gaps, trials.all_fields
    )
    estimates = Tuning(world, reduction, data, own).by_criterion()[data.defaults["criterion"]]
    errors = np.nan_to_num(estimates.errors, posinf=0)  # A nearer snapshot may mend a failure.
    floors = np.zeros(len(trials.scaled))
    for branch in np.unique(trials.branches).tolist():
        rows = np.flatnonzero(snapshots.branches == branch)
        rows = rows[np.argsort(snapshots.scaled[rows, 0])]
        here = trials.branches == branch
        after = np.searchsorted(snapshots.scaled[rows, 0], trials.scaled[here, 0])
        after = np.clip(after, 1, len(rows) - 1)
        floors[here] = np.sqrt(errors[rows[after - 1]] * errors[rows[after]])
    return floors


def _worst_trials(trials: TrialPoints, errors: Array, threshold: float, count: int) -> list[int]:
    """Returns the numbers of up to `count` trial points to sample, the worst first.

    With one parameter, a bad point stands for the middle of its gap between two snapshots. With
    several, no two of those chosen on one branch lie close together.
    """
    # Two digits, so that mirror images come in the same order on any number of ranks.
    decades = np.log10(np.maximum(errors, 1e-300)).round(2)
    ranking = np.argsort(-decades, kind="stable")[: np.count_nonzero(errors > threshold)]
    chosen: list[int] = []
    for i in ranking.tolist():
        same_branch = trials.branches == trials.branches[i]
        others = np.array(chosen, np.int64)[same_branch[chosen]]
        if trials.scaled.shape[1] == 1:
            middle = int(np.argmax(same_branch & (trials.gaps == trials.gaps[i])))
            if middle not in others:
                chosen.append(middle)
        elif np.all(np.linalg.norm(trials.places[others] - trials.places[i], axis=1) > _APART):
            chosen.append(i)
        if len(chosen) == count:
            break
    return chosen
