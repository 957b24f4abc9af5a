"""Greedy sampling: each round adds snapshots where the error estimate is worst."""

from dataclasses import dataclass

import numpy as np

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.parallel.records import Result
from hpcrom.reduction.estimates import SAFETY, TrialPoints
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.sampling import placement
from hpcrom.study.designs import design
from hpcrom.study.domain import Array
from hpcrom.study.schema import Study

_SHARES_OF_A_GAP = (0.5, 0.2, 0.8)
"""With one parameter, the trial points between two snapshots. Only the first is ever sampled."""
_TRIALS_PER_PARAMETER = 200
"""With several. A reduced solve is cheap, and this is some ten times the snapshots of a round."""
_APART = 0.12
"""Samples of one round are this far apart in the chart; nearer ones would mend the same error."""
_PATIENCE, _PROGRESS = 2, 0.9
"""Sampling stops once this many rounds have not brought the excess below this share."""


@dataclass(frozen=True, kw_only=True)
class Round(Result):
    """The samples that a model wants for this `tolerance`: branches and scaled coordinates.

    `excess` is the mean, over the trial points, of the decades by which the estimate misses.
    """

    points: list[tuple[str, list[float]]]
    excess: float
    tolerance: float


def trial_points(snapshots: SnapshotSet, diagram: BifurcationDiagram, study: Study) -> TrialPoints:
    """Between the snapshots, and no nearer to a bifurcation than a snapshot may lie."""
    parts, dimension = [], len(study.domain)
    for number, (name, region) in enumerate(snapshots.regions.items()):
        if dimension == 1:
            knots = np.unique(snapshots.places[snapshots.branches == number])
            places = (knots[:-1, None] + np.diff(knots)[:, None] * _SHARES_OF_A_GAP).reshape(-1, 1)
            gaps = np.arange(len(places)) // len(_SHARES_OF_A_GAP)
            margin = placement.closest(study, region.limits)
        else:
            places = design("sobol", _TRIALS_PER_PARAMETER * dimension, dimension, seed=7)
            gaps, margin = np.arange(len(places)), 1e-3
        scaled = region.unchart(places[:, 0], places[:, 1:])
        kept = region.contains(scaled)
        kept &= [diagram.clearance(name, point)[1] >= margin for point in scaled]
        parts.append((np.full(len(scaled), number)[kept], scaled[kept], places[kept], gaps[kept]))
    branches, scaled, places, gaps = map(np.concatenate, zip(*parts, strict=True))
    return TrialPoints(branches, scaled, places, gaps, all_fields=study.tolerance is not None)


def next_round(
    snapshots: SnapshotSet, trials: TrialPoints, errors: Array, study: Study, past: list[Round]
) -> Round | None:
    """None if the estimated `errors` meet the study's tolerance, or no round is worth its cost."""
    if study.tolerance is None:
        return None
    goal, names = SAFETY * study.tolerance, list(snapshots.regions)
    worst = _worst(trials, errors, goal)[: max(len(snapshots.points) // 2, 8)]
    if not worst:
        return None
    excess = float(np.log10(np.clip(errors, goal, 1) / goal).mean())
    excesses = [before.excess for before in past if before.tolerance == study.tolerance]
    if not worth_a_round([*excesses, excess], study.sampling.max_rounds):
        return None
    points = [(names[trials.branches[i]], trials.scaled[i].tolist()) for i in worst]
    return Round(points=points, excess=excess, tolerance=study.tolerance)


def worth_a_round(excesses: list[float], max_rounds: int) -> bool:
    """From the excess before each round so far, and the present one, which comes last."""
    if len(excesses) > max_rounds:
        return False
    before, recent = excesses[:-_PATIENCE], excesses[-_PATIENCE:]
    return not before or min(recent) < _PROGRESS * min(before)


def _worst(trials: TrialPoints, errors: Array, goal: float) -> list[int]:
    """Those above the goal, the worst first, and no two close together."""
    chosen: list[int] = []
    # Two digits, so that mirror images come in the same order on any number of ranks.
    ranking = -np.log10(np.maximum(errors, 1e-300)).round(2)
    for i in np.argsort(ranking, kind="stable")[: np.count_nonzero(errors > goal)].tolist():
        same_branch = trials.branches == trials.branches[i]
        rivals = [j for j in chosen if same_branch[j]]
        if trials.scaled.shape[1] == 1:
            middle = int(np.argmax(same_branch & (trials.gaps == trials.gaps[i])))
            if middle not in rivals:
                chosen.append(middle)
        elif np.all(np.linalg.norm(trials.places[rivals] - trials.places[i], axis=1) > _APART):
            chosen.append(i)
    return chosen
