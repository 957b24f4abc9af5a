"""Gives the model of the steady states its growth rates. Every public method is collective.

Each cluster's eigenproblem is projected on the modes of the full-order spectra around it. It is
then solved at trial points. More spectra are taken where its estimate is too large, and where it
contradicts the stability that continuation has found, and the clusters near them are projected
again. What only rank 0 needs, the model and the eigenproblems, is None on the other ranks.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hpcrom._files import digest
from hpcrom._json import to_json
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.results import Spectrum
from hpcrom.formats.keys import CLUSTERS, SKELETON, skeleton_prefix
from hpcrom.formats.records import Result
from hpcrom.formats.summary import RateSummary
from hpcrom.parallel.groups import kept_on_root, on_root
from hpcrom.parallel.plan import Plan
from hpcrom.reduction.assembly import Reduction
from hpcrom.reduction.records import modes_key
from hpcrom.reduction.stability.projection import (
    EigenproblemTask,
    ProjectedEigenproblem,
    project_eigenproblem,
)
from hpcrom.reduction.stability.spectra import ExaminedState, eigenproblem_task
from hpcrom.reduction.stability.tuning import (
    Calibration,
    ReducedStates,
    allowed_errors,
    shortest,
)
from hpcrom.rom.data import ModelData
from hpcrom.rom.stability.eigenproblem import Eigenpairs, Eigenproblem
from hpcrom.sampling.predictions import predictions_at
from hpcrom.sampling.snapshots import submit_snapshots
from hpcrom.sampling.spectra import Examination, spectrum_key
from hpcrom.sampling.targets import Prediction, Target
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.run.solved import drop_incomplete

_MAX_ROUNDS = 4
_PROGRESS = 0.8
"""A round is followed by another only if it has cut the mean excess to this share."""
_PER_CLUSTER = 2
"""A round takes at most so many spectra for each cluster."""
_APART = 0.04
"""Two spectra of one round and branch lie at least this far apart, for each parameter."""
_SAME_POINT = 1e-6
_FIRST_PER_CLUSTER = 2
"""A branch that has no spectrum, as in a folder of an earlier release, starts with so many."""
_FAR_ABOVE = 10.0
"""An estimate is warned of if it is so many times what is allowed."""


@dataclass(frozen=True)
class _Wanted:
    """A spectrum that is to be taken at a scaled point, by the `wide` search or the study's own."""

    branch: str
    point: list[float]
    prediction: Prediction | None = None
    wide: bool = False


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
        self._taken: dict[str, _Wanted] = {}
        self._spent: list[str] = []

    def run(
        self,
        diagram: BifurcationDiagram,
        reduction: Reduction,
        data: ModelData | None,
        trials: tuple[Indices, Array],
    ) -> WithRates | None:
        """Returns the model with its rates. `trials` are the trial points' branches and places."""
        world = self._context.world
        self._taken = {}
        tuner = kept_on_root(world, lambda: self._tuner(diagram, reduction, data, trials))
        self._take(diagram, on_root(world, lambda: tuner.first_spectra() if tuner else []))
        while True:
            tasks = on_root(world, lambda: tuner.tasks(self._taken) if tuner else [])
            keys = self._project(reduction, tasks)
            wanted = on_root(world, partial(self._tune, tuner, keys))
            if not wanted:
                break
            self._take(diagram, wanted)
        used = [*self._taken, *map(spectrum_key, self._taken)]
        return kept_on_root(world, lambda: tuner.finish(keys, used) if tuner else None)

    def _tuner(
        self,
        diagram: BifurcationDiagram,
        reduction: Reduction,
        data: ModelData | None,
        trials: tuple[Indices, Array],
    ) -> "_Tuner":
        assert data is not None
        return _Tuner(self._context, self._study, diagram, reduction, data, trials, self._taken)

    def _tune(self, tuner: "_Tuner | None", keys: list[str]) -> list[_Wanted]:
        assert tuner is not None
        return tuner.next_spectra(keys)

    def _take(self, diagram: BifurcationDiagram, wanted: list[_Wanted]) -> None:
        """Solves for these states and their spectra, which share a factorization."""
        context = self._context
        study = self._study
        targets = []
        for own in wanted:
            # The name of a sheet only holds for the model that has predicted its state.
            model = own.prediction.modes if own.prediction else None
            name = digest(own.branch, [f"{x:.6f}" for x in own.point], own.wide, model)
            key = f"{SKELETON}/{skeleton_prefix(study)}-examined-{name}"
            self._taken[key] = own
            target = Target.on(diagram, key, own.branch, np.array(own.point))
            wide = own.wide or study.stability.search == "wide"
            examination = Examination(study.stability.eigenvalues, wide)
            target = target.with_prediction(own.prediction, context.known)
            targets.append(replace(target, examination=examination))

        async def program(plan: Plan) -> None:
            for target in targets:
                submit_snapshots(plan, context.solving, [target], study.solver, stage="stability")

        if targets:
            context.run(program)

    def _project(self, reduction: Reduction, tasks: list[EigenproblemTask]) -> list[str]:
        """Has the groups project the eigenproblems that are not stored, and returns all keys."""
        context = self._context
        keys = [f"{CLUSTERS}/rates-{digest(to_json(task))}" for task in tasks]
        drop_incomplete(context, keys)

        async def program(plan: Plan) -> None:
            for key, task, basis in zip(keys, tasks, reduction.bases, strict=True):
                if key not in plan.ready:
                    arguments = context.solving, key, task, basis, reduction.snapshots
                    work = context.solving.metered(partial(project_eigenproblem, *arguments))
                    plan.submit(Result, [key, modes_key(key)], work, "projection")

        context.run(program)
        self._spent += keys
        return keys

    @property
    def spent(self) -> list[str]:
        """The keys of all eigenproblems that were projected, also for earlier rounds."""
        return list(dict.fromkeys(self._spent))


class _Tuner:
    """The work of rank 0: it chooses the spectra, and judges the eigenproblems at trial points."""

    def __init__(
        self,
        context: RunContext,
        study: Study,
        diagram: BifurcationDiagram,
        reduction: Reduction,
        data: ModelData,
        trials: tuple[Indices, Array],
        taken: dict[str, _Wanted],
    ) -> None:
        self._context = context
        self._study = study
        self._diagram = diagram
        self._reduction = reduction
        self._data = data
        self._trials = ReducedStates.solve(data, *trials)
        self._scaled = data.domain.to_scaled(self._trials.points)
        self._examined = self._spectra(taken)
        self._excesses: list[float] = []
        self._problems: dict[int, Eigenproblem] = {}

    def _spectra(self, taken: dict[str, _Wanted]) -> list[ExaminedState]:
        """Returns the spectra on the slices, those of snapshots, and those that were taken here."""
        data = self._data
        known = self._context.known
        found = []
        for number, branch in enumerate(data.branches):
            for segment in self._diagram.branches[branch.name]:
                fixed = self._diagram.slices[segment.slice_index]
                found += [
                    (x.key, number, np.append(x.lam, fixed), x.regular) for x in segment.spectra
                ]
        snapshots = self._reduction.snapshots
        rows = zip(snapshots.keys, snapshots.branches.tolist(), snapshots.scaled, strict=True)
        found += [(spectrum_key(key), number, scaled, True) for key, number, scaled in rows]
        names = [branch.name for branch in data.branches]
        for key, own in taken.items():
            if own.branch in names:
                found.append(
                    (spectrum_key(key), names.index(own.branch), np.array(own.point), True)
                )
        examined = [
            ExaminedState(known.read(Spectrum, key), number, scaled, regular)
            for key, number, scaled, regular in found
            if key in known
        ]
        return [state for state in examined if state.spectrum.owners]

    def first_spectra(self) -> list[_Wanted]:
        """Returns some spectra in each cluster, for each branch that has none."""
        snapshots = self._reduction.snapshots
        labels = self._data.snapshots.clusters
        lacking = ~np.isin(snapshots.branches, [state.branch for state in self._examined])
        rows = []
        for k, branch in np.unique(np.column_stack([labels, snapshots.branches])[lacking], axis=0):
            own = np.flatnonzero((labels == k) & (snapshots.branches == branch))
            shares = (np.arange(_FIRST_PER_CLUSTER) + 0.5) / _FIRST_PER_CLUSTER
            rows += np.unique(own[(shares * len(own)).astype(int)]).tolist()
        return self._wanted(
            snapshots.branches[rows], snapshots.scaled[rows], np.zeros(len(rows), bool)
        )

    def _wanted(self, branches: Indices, scaled: Array, wide: Mask) -> list[_Wanted]:
        data = self._data
        predictions: list[Prediction | None] = [None for _ in scaled]
        if data.atlases:
            predictions = predictions_at(self._reduction, data, branches, scaled)
        rows = zip(branches.tolist(), scaled.tolist(), predictions, wide.tolist(), strict=True)
        return [
            _Wanted(data.branches[number].name, point, prediction, is_wide)
            for number, point, prediction, is_wide in rows
        ]

    def tasks(self, taken: dict[str, _Wanted]) -> list[EigenproblemTask]:
        """Returns the task of each cluster, with all spectra so far."""
        data = self._data
        self._examined = self._spectra(taken)
        branches = []
        for number, branch in enumerate(data.branches):
            counts = [
                x.spectrum.neutral for x in self._examined if x.branch == number and x.regular
            ]
            branches.append(replace(branch, neutral=int(np.bincount(counts or [0]).argmax())))
        self._data = replace(data, branches=branches)
        count = self._study.stability.eigenvalues
        return [
            eigenproblem_task(data, k, projection.key, self._examined, count)
            for k, projection in enumerate(self._reduction.projections)
        ]

    def next_spectra(self, keys: list[str]) -> list[_Wanted]:
        """Judges the eigenproblems with these keys, and returns the spectra that they call for."""
        data = self._data
        problems = {}
        for k, key in enumerate(keys):
            mixing = data.clusters[k].mixing
            whole = 1 + self._reduction.bases[k].size
            problem = self._context.store.load(ProjectedEigenproblem, key).problem()
            problems[k] = problem.changed(np.pad(mixing, ((0, whole - len(mixing)), (0, 0))))
        self._calibration = Calibration(data, self._examined)
        self._problems = self._calibration.with_factor(problems)
        pairs, ratios = self._judged(self._problems)
        contradicted = self._contradicted(pairs)

        self._excesses.append(float(np.log10(np.clip(ratios, 1, 1e4)).mean()) if len(ratios) else 0)
        stalled = len(self._excesses) > 1 and self._excesses[-1] > _PROGRESS * self._excesses[-2]
        if len(self._excesses) > _MAX_ROUNDS:
            return []
        if stalled:
            ratios = np.zeros(len(ratios))
        rows = self._worst(np.where(contradicted, np.inf, ratios))
        return self._wanted(self._trials.branches[rows], self._scaled[rows], contradicted[rows])

    def _judged(self, problems: dict[int, Eigenproblem]) -> tuple[Eigenpairs, Array]:
        """Returns the rates at the trial points, and each leading estimate over what is allowed."""
        pairs = self._trials.rates(self._data, problems)
        shifts = np.array([problem.shift for problem in problems.values()])
        self._allowed = allowed_errors(self._trials, pairs, shifts)
        return pairs, np.nan_to_num(pairs.errors[:, 0] / self._allowed, nan=np.inf, posinf=np.inf)

    def _contradicted(self, pairs: Eigenpairs) -> Mask:
        """Tells where the rates surely deny the stability that continuation has found."""
        contradicted = np.zeros(len(self._scaled), bool)
        if self._data.atlases:
            return contradicted
        margins = np.maximum(pairs.errors, self._allowed[:, None])
        stable, known = Eigenpairs(pairs.rates, margins).stability()
        for number, branch in enumerate(self._data.branches):
            own = (self._trials.branches == number) & known
            region = branch.region
            scaled = self._scaled[own]
            contradicted[own] = region.settled(scaled) & (region.stable(scaled) != stable[own])
        return contradicted

    def _worst(self, ratios: Array) -> Indices:
        """Returns the trial points with the largest ratios above 1, a few in each cluster."""
        trials = self._trials
        chosen: list[int] = []
        # One digit, so that mirror images come in the same order on any number of ranks.
        decades = np.log10(np.clip(ratios, 1e-30, 1e30)).round(1)
        for i in np.argsort(-decades, kind="stable")[: np.count_nonzero(ratios > 1)].tolist():
            rivals = [j for j in chosen if trials.branches[j] == trials.branches[i]]
            distances = np.linalg.norm(self._scaled[rivals] - self._scaled[i], axis=1)
            crowded = (distances < _APART * self._scaled.shape[1]).any()
            full = np.count_nonzero(trials.clusters[chosen] == trials.clusters[i]) >= _PER_CLUSTER
            if not (crowded or full or self._spectrum_at(i)):
                chosen.append(i)
        return np.array(chosen, np.int64)

    def _spectrum_at(self, i: int) -> ExaminedState | None:
        """Returns the full-order spectrum at a trial point, if there is one."""
        for state in reversed(self._examined):
            near = np.abs(state.scaled - self._scaled[i]).max() < _SAME_POINT
            if near and state.branch == self._trials.branches[i]:
                return state
        return None

    def finish(self, keys: list[str], used: list[str]) -> WithRates:
        """Cuts the bases, and returns the model with its eigenproblems."""
        data = self._data
        trials = self._trials
        problems = {
            k: shortest(
                data, k, own, trials[trials.clusters == k], self._allowed[trials.clusters == k]
            )
            for k, own in self._problems.items()
        }
        problems = self._calibration.with_floors(problems, trials)
        pairs, ratios = self._judged(problems)
        missed = []
        for i in np.flatnonzero(self._contradicted(pairs)).tolist():
            state = self._spectrum_at(i)
            if state is not None and (state.rates[0].real > 0) == (pairs.rates[i, 0].real > 0):
                missed.append(float(self._scaled[i, 0]))

        warnings = self._warnings(pairs, ratios)
        estimates = pairs.errors[:, 0]
        summary = RateSummary(
            spectra=len({state.spectrum.key for state in self._examined}),
            rounds=len(self._excesses) - 1,
            modes=[problem.size for problem in problems.values()],
            max_error_estimate=None
            if np.isnan(estimates).any()
            else float(estimates.max(initial=0)),
        )
        clusters = [replace(own, eigenproblem=problems[k]) for k, own in enumerate(data.clusters)]
        identity = digest(data.identity, keys, summary.modes)
        used = used + [state.spectrum.key for state in self._examined]
        data = replace(data, clusters=clusters, identity=identity)
        return WithRates(data, summary, keys, used, missed, warnings)

    def _warnings(self, pairs: Eigenpairs, ratios: Array) -> list[str]:
        """Names the worst trial point of each branch whose leading rate is far too uncertain.

        An estimate is too high where two rates merge, so a full-order spectrum there overrules it.
        """
        trials = self._trials
        doubtful = ratios > _FAR_ABOVE
        for i in np.flatnonzero(doubtful).tolist():
            state = self._spectrum_at(i)
            if state is not None and len(state.rates):
                error = abs(pairs.rates[i, 0] - state.rates[0])
                doubtful[i] = not error <= _FAR_ABOVE * self._allowed[i]

        warnings = []
        for number, branch in enumerate(self._data.branches):
            own = np.flatnonzero((trials.branches == number) & doubtful)
            if len(own):
                i = own[ratios[own].argmax()]
                error = pairs.errors[i, 0]
                size = (
                    "is not known" if np.isnan(error) else f"has an estimated error of {error:.1e}"
                )
                where = self._data.domain.describe(trials.points[i])
                warnings.append(f"the leading growth rate on {branch.name} {size} at {where}")
        return warnings
