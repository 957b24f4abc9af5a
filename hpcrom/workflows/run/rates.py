"""Gives the model of the steady states its growth rates. Every public method is collective.

Each cluster's eigenproblem is projected on the modes of the full-order spectra around it. It is
then solved at trial points. More spectra are taken where its estimate is too large, and where it
contradicts the stability that continuation has found, and those clusters are projected again.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hpcrom._files import digest
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.formats.keys import ROUNDS, skeleton_prefix
from hpcrom.formats.records import Result
from hpcrom.formats.summary import RateSummary
from hpcrom.parallel.groups import Comm, share
from hpcrom.parallel.plan import Future, Plan
from hpcrom.reduction.assembly import Reduction
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.reduction.stability.projection import EigenproblemTask, ProjectedEigenproblem
from hpcrom.reduction.stability.tuning import ReducedStates
from hpcrom.rom.data import ModelData
from hpcrom.rom.stability.eigenproblem import Eigenproblem
from hpcrom.sampling.predictions import prediction_of, predictions_at
from hpcrom.sampling.spectra import spectrum_key
from hpcrom.sampling.targets import Prediction
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import DEFAULT_TOLERANCE, Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.run.decisions import store_decision
from hpcrom.workflows.run.eigenproblems import EigenproblemTasks, WantedSpectrum, key_of
from hpcrom.workflows.run.projecting import KeyedBasis
from hpcrom.workflows.run.rate_trials import FAR_ABOVE, RateTrial

_MAX_ROUNDS = 4
_PROGRESS = 0.8
"""A round is followed by another only if it has cut the mean excess to this share."""
_FIRST_PER_CLUSTER = 2
"""A branch that has no spectrum, as in a folder of an earlier release, starts with so many."""


@dataclass(frozen=True, kw_only=True)
class RateRound(Result):
    """The spectra that a set of eigenproblems has called for.

    Attributes:
        renewed: the clusters that fell short. The others keep their eigenproblems.
        enlarged: those that have missed by far with as many modes as they were allowed. Each is
            listed once for every round so far in which it has.
        excess: the mean of the decades by which the estimates were above what is allowed.
        costs: the factorizations of each eigenproblem, by its key, since its record may be deleted.
    """

    wanted: list[WantedSpectrum]
    renewed: list[int]
    enlarged: list[int] = field(default_factory=list)
    excess: float = 0.0
    costs: dict[str, dict[str, int]] = field(default_factory=dict)


@dataclass(frozen=True)
class WithRates:
    """A model that holds rates, and what the run must know of their training.

    Attributes:
        projections: the keys of the clusters' eigenproblems.
        keys: those of all other results that it took.
        missed: with one parameter, the values of lam at which the stability that continuation has
            found is contradicted by a full-order spectrum.
    """

    data: ModelData
    summary: RateSummary
    projections: list[str]
    keys: list[str]
    missed: list[float]
    warnings: list[str] = field(default_factory=list)


class RateTraining:
    """The greedy loop for the rates. It is run once for each model that is to have them."""

    def __init__(self, context: RunContext, study: Study) -> None:
        self._context = context
        self._study = study
        self._costs: dict[str, dict[str, int]] = {}
        self._projected: set[str] = set()

    def submit_ahead(
        self,
        diagram: BifurcationDiagram,
        plan: Plan,
        snapshots: SnapshotSet,
        clusters: list[KeyedBasis],
        modes: dict[str, Future[Result]],
    ) -> None:
        """Submits the first eigenproblems of these clusters, each as soon as it has its `modes`.

        `run` finds them stored, unless the model calls for more snapshots first.
        """
        eigenproblems = EigenproblemTasks(self._context, self._study, diagram, snapshots)

        async def project(own: KeyedBasis) -> None:
            await modes[own.key]
            task = await eigenproblems.task_for(own.basis, own.key, 1 + own.basis.size, {})
            self._projected.add(key_of(task))
            eigenproblems.submit(plan, own.basis, task)

        if not _lacking(snapshots, eigenproblems).any():
            for cluster in clusters:
                plan.spawn(project(cluster))

    def run(
        self,
        diagram: BifurcationDiagram,
        reduction: Reduction,
        data: ModelData,
        trials: tuple[Indices, Array],
    ) -> WithRates:
        """Returns the model with its rates. `trials` are the trial points' branches and places.

        Each round is stored before it is solved. A resumed run so skips the eigenproblems that
        later ones have replaced.
        """
        context = self._context
        states = ReducedStates.solve(context.world, data, *trials)
        eigenproblems = EigenproblemTasks(context, self._study, diagram, reduction.snapshots)
        prefix = self._prefix(reduction, data, eigenproblems)
        first = _first_spectra(context.world, reduction, data, eigenproblems)
        rounds = [RateRound(wanted=first, renewed=list(range(len(data.clusters))))]
        tasks: dict[int, EigenproblemTask] = {}
        while True:
            key = f"{prefix}-{len(rounds)}"
            judged = key in context.known
            arguments = eigenproblems, reduction, data, rounds[-1], tasks
            context.run(partial(self._advance, *arguments, projecting=not judged))
            keys = [key_of(tasks[k]) for k in range(len(data.clusters))]
            if not judged:
                self._projected.update(keys)
                problems = self._read(reduction, data, keys)
                trial = RateTrial(context.world, data, states, eigenproblems.examined(), problems)
                full = [k for k, own in enumerate(problems) if own.size >= tasks[k].max_size]
                wanted = _next_round(
                    context.world, reduction, data, states, trial, past=rounds[1:], full=full
                )
                wanted = context.world.bcast(wanted)
                if wanted is None:
                    break
                costs = {own: context.known.read(Result, own).factorizations for own in keys}
                store_decision(context, replace(wanted, key=key, costs=costs))
            rounds.append(context.known.read(RateRound, key))
            self._costs |= rounds[-1].costs

        data, summary, missed, warnings = trial.finish(len(rounds) - 1)
        data = replace(data, identity=digest(data.identity, keys, summary.modes))
        used = [*eigenproblems.taken, *map(spectrum_key, eigenproblems.taken)]
        used += [state.spectrum.key for state in eigenproblems.examined()]
        used += [past.key for past in rounds[1:]]
        return WithRates(data, summary, keys, used, missed, warnings)

    def spent(self, without: list[str]) -> Counter[str]:
        """Returns the factorizations of all eigenproblems so far, but for those with these keys."""
        known = self._context.known
        costs = {key: known.read(Result, key).factorizations for key in sorted(self._projected)}
        spent: Counter[str] = Counter()
        for key, cost in (self._costs | costs).items():
            if key not in without:
                spent.update(cost)
        return spent

    def _prefix(
        self, reduction: Reduction, data: ModelData, eigenproblems: EigenproblemTasks
    ) -> str:
        """Returns the start of the rounds' keys. It names the model, but not its outputs."""
        name = digest(
            skeleton_prefix(self._study),
            [projection.key for projection in reduction.projections],
            [cluster.operator.size for cluster in data.clusters],
            [branch.name for branch in data.branches],
            data.defaults,
            [state.spectrum.key for state in eigenproblems.examined()],
        )
        return f"{ROUNDS}/rates-{name}"

    async def _advance(
        self,
        eigenproblems: EigenproblemTasks,
        reduction: Reduction,
        data: ModelData,
        round_: RateRound,
        tasks: dict[int, EigenproblemTask],
        plan: Plan,
        *,
        projecting: bool,
    ) -> None:
        """Takes a round's spectra, renews its clusters' `tasks`, and does these if `projecting`."""
        under_way = eigenproblems.take(plan, round_.wanted)

        async def cluster(k: int) -> None:
            basis = reduction.bases[k]
            if k in round_.renewed:
                key = reduction.projections[k].key
                size = data.clusters[k].operator.size
                enlarged = round_.enlarged.count(k)
                tasks[k] = await eigenproblems.task_for(
                    basis, key, size, under_way, enlarged=enlarged
                )
            if projecting:
                eigenproblems.submit(plan, basis, tasks[k])

        for k in sorted(range(len(data.clusters)), key=lambda k: -reduction.bases[k].size):
            plan.spawn(cluster(k))

    def _read(self, reduction: Reduction, data: ModelData, keys: list[str]) -> list[Eigenproblem]:
        """Returns the eigenproblems with these keys, as functions of the model's reduced states."""

        def read(k: int) -> Eigenproblem:
            mixing = data.clusters[k].mixing
            whole = 1 + reduction.bases[k].size
            problem = self._context.store.load(ProjectedEigenproblem, keys[k]).problem()
            return problem.changed(np.pad(mixing, ((0, whole - len(mixing)), (0, 0))))

        return share(self._context.world, range(len(keys)), read)


def _lacking(snapshots: SnapshotSet, eigenproblems: EigenproblemTasks) -> Mask:
    """Tells which snapshots lie on a branch that has no spectrum."""
    return ~np.isin(snapshots.branches, [state.branch for state in eigenproblems.examined()])


def _first_spectra(
    world: Comm, reduction: Reduction, data: ModelData, eigenproblems: EigenproblemTasks
) -> list[WantedSpectrum]:
    """Returns some spectra in each cluster, for each branch that has none."""
    snapshots = reduction.snapshots
    lacking = _lacking(snapshots, eigenproblems)
    labels = data.snapshots.clusters
    rows = []
    for k, branch in np.unique(np.column_stack([labels, snapshots.branches])[lacking], axis=0):
        own = np.flatnonzero((labels == k) & (snapshots.branches == branch))
        shares = (np.arange(_FIRST_PER_CLUSTER) + 0.5) / _FIRST_PER_CLUSTER
        rows += np.unique(own[(shares * len(own)).astype(int)]).tolist()
    near = np.zeros(len(rows), bool)
    branches = snapshots.branches[rows]
    return _wanted(world, reduction, data, branches, snapshots.scaled[rows], wide=near)


def _next_round(
    world: Comm,
    reduction: Reduction,
    data: ModelData,
    states: ReducedStates,
    trial: RateTrial,
    *,
    past: list[RateRound],
    full: list[int],
) -> RateRound | None:
    """Returns the round that a trial at these states calls for after those `past`, if any.

    The clusters that are `full` have as many modes as their eigenproblems were allowed.
    """
    if len(past) >= _MAX_ROUNDS:
        return None
    ratios = trial.ratios
    excess = float(np.log10(np.clip(ratios, 1, 1e4)).mean()) if len(ratios) else 0.0
    short = trial.contradicted | (ratios > 1)
    enlarged = np.intersect1d(states.clusters[ratios > FAR_ABOVE], full).astype(int).tolist()
    if past and excess > _PROGRESS * past[-1].excess:
        # More spectra do not help. But a last few can confirm or overrule what would be warned of.
        short = trial.contradicted | np.isin(states.clusters, enlarged)
        to_check = (ratios > FAR_ABOVE) & bool(past[-1].renewed)
        ratios = np.where(to_check, ratios, 0)
    rows = trial.worst(np.where(trial.contradicted, np.inf, ratios))
    if not len(rows):
        return None
    scaled = data.domain.to_scaled(states.points[rows])
    wide = trial.contradicted[rows]
    wanted = _wanted(world, reduction, data, states.branches[rows], scaled, wide=wide)
    if not data.atlases:
        # One factorization at an accurate answer serves both the solve and the spectrum.
        for i in np.flatnonzero(~wide & (states.errors[rows] < DEFAULT_TOLERANCE)).tolist():
            k = int(states.clusters[rows[i]])
            prediction = prediction_of(reduction, data, k, states.states[rows[i]])
            wanted[i] = replace(wanted[i], prediction=prediction)
    renewed = np.unique(states.clusters[short]).tolist()
    if past:
        enlarged += past[-1].enlarged
    return RateRound(wanted=wanted, renewed=renewed, enlarged=enlarged, excess=excess)


def _wanted(
    world: Comm,
    reduction: Reduction,
    data: ModelData,
    branches: Indices,
    scaled: Array,
    *,
    wide: Mask,
) -> list[WantedSpectrum]:
    predictions: list[Prediction | None] = [None for _ in scaled]
    if data.atlases:
        predictions = predictions_at(world, reduction, data, branches, scaled)
    rows = zip(branches.tolist(), scaled.tolist(), predictions, wide.tolist(), strict=True)
    return [
        WantedSpectrum(data.branches[number].name, point, prediction, is_wide)
        for number, point, prediction, is_wide in rows
    ]
