"""Trains on the run's own snapshots, and adds more in rounds until the tolerance is met.

With several parameters the model also surveys its sheets in each round, and a round may then be
one of three kinds. It gives new sheets their first samples, or samples where the estimate is worst,
or follows the leads to states that the model lacks. The steady states get their growth rates once
their own tolerance is met.

Every function is collective. A trained model lies on rank 0, and is None on the other ranks.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hpcrom._files import digest
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.results import BRANCH_POINTS
from hpcrom.formats.keys import ROUNDS, SNAPSHOTS, sample_prefix
from hpcrom.formats.records import Result
from hpcrom.formats.summary import EstimateSummary
from hpcrom.parallel.groups import Comm, kept_on_root, on_root
from hpcrom.parallel.plan import Plan
from hpcrom.reduction.assembly import Reduction, assemble_model
from hpcrom.reduction.estimates import TrialPoints, goal_of
from hpcrom.reduction.records import Projection
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.reduction.stability.exponents import with_exponents
from hpcrom.reduction.tuning import Tuning, best_criterion, score
from hpcrom.rom.joined import joined
from hpcrom.sampling.collection import collect
from hpcrom.sampling.greedy import Round, effort_after, next_round
from hpcrom.sampling.leads import Followed, follow_lead
from hpcrom.sampling.predictions import predictions_at
from hpcrom.sampling.sampler import Sampler
from hpcrom.sampling.samples import Sample, renamed
from hpcrom.sampling.trials import rate_trials, trial_points
from hpcrom.study.domain import Array, Indices
from hpcrom.study.orbits import for_orbits
from hpcrom.study.schema import DEFAULT_TOLERANCE, Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.run import sheets
from hpcrom.workflows.run.checks import estimate_summary
from hpcrom.workflows.run.rates import RateTraining
from hpcrom.workflows.run.solved import SolvedSnapshots
from hpcrom.workflows.run.training import Trained, train

_SITES_FOR_COVERAGE = 400


@dataclass
class Sampled:
    """All that the full model has done so far. Every rank has the same.

    Attributes:
        keys: those of the rounds, of the leads and of the rates, with all results that these took.
        spent: the factorizations of projections that later ones have replaced.
        missed: as in `WithRates`.
    """

    diagram: BifurcationDiagram
    samples: list[Sample]
    keys: list[str] = field(default_factory=list)
    spent: Counter[str] = field(default_factory=Counter)
    missed: list[float] = field(default_factory=list)

    def rename(self, segments: dict[str, str], snapshots: dict[str, str], study: Study) -> None:
        """Gives these segments of the diagram and these snapshots new names, each by its key."""
        before = self.diagram
        self.diagram = before.renamed(segments, study.domain)
        self.samples = renamed(self.samples, snapshots, before, self.diagram, study.domain)


def train_in_rounds(context: RunContext, sampled: Sampled) -> Trained | None:
    """Returns the tuned model, and adds to `sampled` what the rounds have solved for.

    The steady states and each family of orbits are trained apart, and then joined. A model has
    one default criterion, so the orbits are tuned for the one that the steady states chose.
    """
    world = context.world
    steady = _FamilyTraining(context, context.study, sampled, family=None).run()
    parts = [steady]
    criterion = world.bcast(steady and steady.data.defaults["criterion"])
    for family in filter(None, sampled.diagram.families):
        study = for_orbits(context.study).changed("online", criterion=criterion)
        parts.append(_FamilyTraining(context, study, sampled, family=family).run())
    return kept_on_root(
        world, lambda: _joined([part for part in parts if part], context.study, sampled)
    )


def _joined(parts: list[Trained], study: Study, sampled: Sampled) -> Trained:
    """Makes one model of that of the steady states, which comes first, and those of orbits."""
    steady, *orbits = parts
    estimates = [part.summary.estimate for part in parts if part.summary.estimate]
    rounds = sum(part.summary.rounds or 0 for part in parts)
    data = joined([part.data for part in parts])
    warnings = [warning for part in parts for warning in part.summary.warnings]
    if data.atlases:
        data = replace(data, bifurcations=sampled.diagram.bifurcations)
        sites = data.atlases[0].sites[:_SITES_FOR_COVERAGE]
        warnings += sheets.coverage_warnings(data, sites, orbits=study.branches.orbits)
    summary = replace(
        steady.summary, estimate=EstimateSummary.joined(estimates), rounds=rounds, warnings=warnings
    )
    return replace(steady, data=data, summary=summary, orbits=tuple(x.reduction for x in orbits))


class _FamilyTraining:
    """The greedy loop for one `family` of orbits or, if that is None, for the steady states.

    Attributes:
        study: the run's, with the settings that this family is trained for.
        rounds: those that have been sampled so far.
    """

    def __init__(
        self, context: RunContext, study: Study, sampled: Sampled, *, family: str | None
    ) -> None:
        self.context = context
        self.study = study
        self.sampled = sampled
        self.family = family
        self.rounds: list[Round] = []
        self._rates = RateTraining(context, study)
        self._surveyed: sheets.Surveyed | None = None
        self._several = len(study.domain) > 1

    def run(self) -> Trained | None:
        """Trains and samples in turn, and returns the last model.

        Each round's points are stored before they are solved, so a resumed run skips the training.
        """
        context = self.context
        prefix = f"{ROUNDS}/{sample_prefix(context.study)}"
        if self.family is not None:
            prefix += f"-{digest(self.family)}"
        while True:
            key = f"{prefix}-{len(self.rounds)}"
            if key not in context.known:
                outcome = self._train()
                if not isinstance(outcome, Round):
                    return outcome
                record = replace(outcome, key=key).to_record()
                on_root(context.world, partial(context.store.write, record))
                context.known[key] = record.facts
            self.rounds.append(context.known.read(Round, key))
            self.sampled.keys.append(key)
            with context.stage("snapshots"):
                self._sample(self.rounds[-1])

    @property
    def _study_for_sampling(self) -> Study:
        """With several parameters, a branch point calls for the default tolerance at least.

        The reduced model must then find that point itself. An error e of its states unfolds a
        pitchfork over a width of e^(2/3), within which its branches turn into each other.
        """
        study = self.study
        forks = any(point.kind in BRANCH_POINTS for point in self.sampled.diagram.bifurcations)
        loose = study.tolerance is not None and study.tolerance > DEFAULT_TOLERANCE
        if loose and forks and self._several and self.family is None:
            return study.model_copy(update={"tolerance": DEFAULT_TOLERANCE})
        return study

    @property
    def _past(self) -> list[Round]:
        """The greedy rounds that had the present tolerance. A resumed run may have changed it."""
        tolerance = self._study_for_sampling.tolerance or DEFAULT_TOLERANCE
        return [past for past in self.rounds if past.tolerance == tolerance]

    @property
    def _study_for_reduction(self) -> Study:
        """Once a study's usual clusters and bases fall short, the default tolerance sets them."""
        study = self._study_for_sampling
        if effort_after(self._past) and study.tolerance is None and not study.fixed_reduction:
            return study.model_copy(update={"tolerance": DEFAULT_TOLERANCE})
        return study

    def _train(self) -> Trained | Round | None:
        """Returns the best model of the samples so far or, if it falls short, the next round."""
        context = self.context
        with context.stage("snapshot_matrix"):
            snapshots = collect(
                context.groups,
                context.store,
                context.solving,
                self.sampled.diagram,
                self.sampled.samples,
                euclidean=self.study.basis.product != "l2",
                family=self.family,
            )
        past = self._past
        source = SolvedSnapshots(context, thorough=effort_after(past) > 0)
        last = past[-1] if past else None
        trained = train(context.stage, source, snapshots, self._study_for_reduction, after=last)
        if self._several:
            with context.stage("survey"):
                self._surveyed = kept_on_root(context.world, partial(self._survey, trained))
            trained = self._surveyed.trained if self._surveyed else None
        reduction, keys = _shared_reduction(context.world, trained, snapshots)

        with context.stage("tuning"):
            outcome = on_root(context.world, self._design_round) or self._tune(
                trained, reduction, keys
            )
        if not isinstance(outcome, Round):
            with context.stage("stability"):
                outcome = self._finish(outcome, reduction)
        if isinstance(outcome, Round):
            # These projections will be replaced, so the round keeps what they cost.
            outcome = replace(outcome, factorizations=dict(self._cost(keys)))
            return on_root(context.world, partial(self._with_names, outcome))
        return outcome

    def _cost(self, keys: list[str]) -> Counter[str]:
        """Returns the factorizations that the results with these keys took."""
        spent: Counter[str] = Counter()
        for key in set(keys):
            spent.update(self.context.known.read(Result, key).factorizations)
        return spent

    def _survey(self, trained: Trained | None) -> sheets.Surveyed:
        """On rank 0. Each round has new sites, or it would judge where the last has mended."""
        assert trained is not None
        coefficients = list(self.context.system.coefficients)
        diagram = self.sampled.diagram
        return sheets.survey_sheets(
            self.study, trained, diagram, coefficients, seed=len(self.rounds)
        )

    def _with_names(self, wanted: Round) -> Round:
        """On rank 0. Returns the round with the names from the survey, if there was one."""
        if self._surveyed is None:
            return wanted
        return replace(wanted, segments=self._segment_names(), names=self._surveyed.names)

    def _segment_names(self) -> dict[str, str]:
        """On rank 0. Returns the name that the survey gave to each segment of this family."""
        segments = self._own_survey().diagram.segments
        return {own.key: own.name for own in segments if own.phase == self.family}

    def _design_round(self) -> Round | None:
        """On rank 0. Returns the round that gives new sheets their first samples, if any."""
        if self._surveyed is None:
            return None
        designed = {name for past in self.rounds for name in past.designed}
        names, numbers, scaled = sheets.design_points(self._surveyed, self.study, designed)
        if not len(scaled):
            return None
        trained = self._surveyed.trained
        branches = [trained.data.branches[number].name for number in numbers]
        return Round(
            points=list(zip(branches, scaled.tolist(), strict=True)),
            predictions=predictions_at(trained.reduction, trained.data, numbers, scaled),
            designed=names,
        )

    def _trials(self, reduction: Reduction) -> TrialPoints:
        study = self.study
        if self._several:
            return on_root(self.context.world, lambda: sheets.trials_of(self._own_survey(), study))
        snapshots = reduction.snapshots
        solved = snapshots.branches, snapshots.scaled
        return trial_points(study, self.sampled.diagram, snapshots.regions, snapshots=solved)

    def _own_survey(self) -> sheets.Surveyed:
        assert self._surveyed is not None
        return self._surveyed

    def _tune(
        self, trained: Trained | None, reduction: Reduction, keys: list[str]
    ) -> Trained | Round | None:
        """Estimates the error at trial points, and chooses the criterion and the bases' sizes.

        If the estimate calls for more samples, every rank gets that round in place of a model.
        """
        context = self.context
        study = self._study_for_sampling
        trials = self._trials(reduction)

        def load(k: int) -> Projection:
            return reduction.projections[k] if trained else context.store.load(Projection, keys[k])

        tuning = Tuning(context.world, reduction, load, trials)
        by_criterion = tuning.by_criterion()
        scores = {name: score(estimates) for name, estimates in by_criterion.items()}
        criterion = study.online.criterion or best_criterion(scores, len(study.domain))
        estimates = by_criterion[criterion]

        def wanted_round() -> Round | None:
            """On rank 0. Returns the round that the model calls for with this criterion, if any."""
            assert trained is not None
            defaults = reduction.common.defaults | {"criterion": criterion}
            data = replace(trained.data, defaults=defaults)
            return next_round(
                reduction, data, trials=trials, estimates=estimates, study=study, past=self._past
            )

        wanted = on_root(context.world, wanted_round)
        if wanted is not None:
            return wanted

        sizes = None
        tolerance = self._study_for_reduction.tolerance
        if tolerance is not None and study.basis.size is None:
            goal = goal_of(tolerance, len(study.domain))
            sizes, estimates = tuning.smallest_sizes(estimates, goal)

        def final_model() -> Trained:
            """On rank 0. Assembles the model with these sizes, and the summary of its making."""
            assert trained is not None
            data = assemble_model(reduction, criterion, sizes)
            if self._surveyed is not None:
                data = replace(data, atlases=[self._surveyed.survey.atlas_in(data)])
            estimate = estimate_summary(data, trials, estimates, self.study.tolerance)
            rounds = sum(1 for past in self.rounds if past.tolerance)
            summary = replace(
                trained.summary, criterion_errors=scores, rounds=rounds, estimate=estimate
            )
            return Trained(reduction, data, summary, trials=trials)

        return kept_on_root(context.world, final_model)

    def _finish(self, trained: Trained | None, reduction: Reduction) -> Trained | Round | None:
        """Adds the growth rates. If they show leads, every rank gets that round instead."""
        world = self.context.world
        diagram = self.sampled.diagram
        segments = {}
        if self._several:
            segments = on_root(world, self._segment_names)
            diagram = diagram.renamed(segments, self.study.domain)
        if self.family is None:
            trained = self._with_rates(trained, reduction, diagram)
        elif trained is not None:
            count = self.study.stability.eigenvalues
            trained = replace(trained, data=with_exponents(trained.data, diagram, count))
        if not self._several:
            return trained

        outcome = kept_on_root(world, partial(self._with_leads, trained))
        wanted = world.bcast(outcome if isinstance(outcome, Round) else None)
        if wanted is not None:
            return wanted
        assert not isinstance(outcome, Round)
        names = on_root(world, lambda: self._own_survey().names)
        self.sampled.rename(segments, names, self.study)
        with_holes = kept_on_root(world, partial(self._with_holes, outcome))
        outcome, contradicted = with_holes or (None, [])
        # Any other failure lay outside its branch, and only an early model had thought otherwise.
        kept = set(world.bcast(contradicted))
        own = self.sampled.diagram.families[self.family]
        self.sampled.samples = [
            sample
            for sample in self.sampled.samples
            if sample.failure is None or sample.key in kept or sample.branch not in own
        ]
        return outcome

    def _with_rates(
        self, trained: Trained | None, reduction: Reduction, diagram: BifurcationDiagram
    ) -> Trained | None:
        context = self.context
        trials: tuple[Indices, Array] = np.empty(0, np.int64), np.empty((0, 0))
        if trained is not None:
            assert trained.trials is not None
            trials = rate_trials(trained.data, trained.trials, context.system.coefficients)
        found = self._rates.run(diagram, reduction, trained.data if trained else None, trials)
        keys, projections, self.sampled.missed = context.world.bcast(
            found and (found.keys, found.projections, found.missed)
        )
        self.sampled.keys += keys
        self.sampled.spent = self._cost(
            [key for key in self._rates.spent if key not in projections]
        )
        if trained is None or found is None:
            return None
        summary = replace(trained.summary, rates=found.summary, warnings=found.warnings)
        return replace(trained, data=found.data, summary=summary, eigenproblems=found.projections)

    def _with_leads(self, trained: Trained | None) -> Trained | Round:
        """On rank 0. Returns the round of the model's leads or, if it has none, the whole model."""
        assert trained is not None
        if self.family is not None:
            return trained
        survey = self._own_survey().survey
        data, pairs = sheets.with_growth_bounds(trained.data, survey)
        tried = [lead for past in self.rounds for lead in past.leads]
        leads, warnings = sheets.leads_of(self.study, trained.reduction, data, survey, pairs, tried)
        room = self.study.sampling.max_lines - self.sampled.diagram.added
        if leads and room > 0:
            return Round(points=[], leads=leads[:room])
        if leads:
            warnings.append("more slices would have been traced; sampling.max_lines allows more")
        summary = replace(trained.summary, warnings=trained.summary.warnings + warnings)
        return replace(trained, data=data, summary=summary)

    def _with_holes(self, trained: Trained | None) -> tuple[Trained, list[str]]:
        """On rank 0. Returns the model with holes at the samples that contradict it, and those."""
        assert trained is not None
        failed = [sample for sample in self.sampled.samples if sample.failure is not None]
        data, keys = sheets.with_holes(trained.data, failed)
        return replace(trained, data=data), keys

    def _sample(self, wanted: Round) -> None:
        """Solves for the snapshots of a round, and follows its leads."""
        context = self.context
        study = context.study
        sampled = self.sampled
        if wanted.segments:
            sampled.rename(wanted.segments, wanted.names, study)

        async def program(plan: Plan) -> tuple[list[Sample], list[Followed]]:
            leads = [lead for lead in wanted.leads if lead.branch in sampled.diagram.branches]
            futures = [
                plan.spawn(follow_lead(plan, context.solving, study, sampled.diagram, lead))
                for lead in leads
            ]
            sampler = Sampler(plan, context.solving, study, f"{SNAPSHOTS}/{sample_prefix(study)}")
            return await sampler.add(sampled.diagram, wanted), [await future for future in futures]

        samples, followed = context.run(program)
        sampled.samples = sampled.samples + samples
        for own in followed:
            sampled.keys += own.keys
            if own.diagram is not None:
                sampled.diagram = sampled.diagram.with_slice(own.diagram)
                sampled.samples = sampled.samples + own.samples
            if own.bifurcation is not None:
                listed = [*sampled.diagram.bifurcations, own.bifurcation]
                sampled.diagram = replace(sampled.diagram, bifurcations=listed)
        sampled.samples = renamed(
            sampled.samples, {}, sampled.diagram, sampled.diagram, study.domain
        )


def _shared_reduction(
    world: Comm, trained: Trained | None, snapshots: SnapshotSet
) -> tuple[Reduction, list[str]]:
    """Gives every rank the reduction of rank 0, and the keys of its projections.

    The projections themselves are large, so the other ranks read those they need from the store.
    A survey may have given the snapshots other branches.
    """
    if trained is None:
        lifting, bases, common, regions, keys = world.bcast(None)
        table = common.snapshots
        snapshots = replace(
            snapshots, regions=regions, branches=table.branches, slices=table.slices
        )
        return Reduction(snapshots, lifting, bases, [], common), keys
    reduction = trained.reduction
    keys = [projection.key for projection in reduction.projections]
    regions = reduction.snapshots.regions
    world.bcast((reduction.lifting, reduction.bases, reduction.common, regions, keys))
    return reduction, keys
