"""Trains on the run's own snapshots, and adds more in rounds until the tolerance is met.

With several parameters the model also surveys its sheets in each round, and a round may then be
one of three kinds. It gives new sheets their first samples, or samples where the estimate is worst,
or follows the leads to states that the model lacks. The steady states get their growth rates once
their own tolerance is met.

Every function is collective. All ranks hold each model, and share its solves.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial

from hpcrom._files import digest
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.results import BRANCH_POINTS
from hpcrom.formats.keys import ROUNDS, SNAPSHOTS, sample_prefix
from hpcrom.formats.records import Result
from hpcrom.formats.summary import EstimateSummary
from hpcrom.parallel.plan import Plan
from hpcrom.reduction.assembly import assemble_model
from hpcrom.reduction.estimates import TrialPoints, goal_of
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
from hpcrom.study.orbits import for_orbits
from hpcrom.study.schema import DEFAULT_TOLERANCE, Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.run import sheets
from hpcrom.workflows.run.checks import estimate_summary
from hpcrom.workflows.run.decisions import store_decision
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


def train_in_rounds(context: RunContext, sampled: Sampled) -> Trained:
    """Returns the tuned model, and adds to `sampled` what the rounds have solved for.

    The steady states and each family of orbits are trained apart, and then joined. A model has
    one default criterion, so the orbits are tuned for the one that the steady states chose.
    """
    steady = _FamilyTraining(context, context.study, sampled, family=None).run()
    parts = [steady]
    criterion = steady.data.defaults["criterion"]
    for family in filter(None, sampled.diagram.families):
        study = for_orbits(context.study).changed("online", criterion=criterion)
        parts.append(_FamilyTraining(context, study, sampled, family=family).run())
    return _joined(parts, context.study, sampled)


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
        self._several = len(study.domain) > 1

    def run(self) -> Trained:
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
                store_decision(context, outcome.under(key))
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

    def _train(self) -> Trained | Round:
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
        # With several parameters, only the survey tells which spectra belong to a cluster.
        ahead = None
        if self.family is None and not self._several:
            ahead = partial(self._rates.submit_ahead, self.sampled.diagram)
        source = SolvedSnapshots(context, thorough=effort_after(past) > 0, ahead=ahead)
        last = past[-1] if past else None
        trained = train(context.stage, source, snapshots, self._study_for_reduction, after=last)
        surveyed = None
        if self._several:
            with context.stage("survey"):
                surveyed = self._survey(trained)
            trained = surveyed.trained

        with context.stage("tuning"):
            outcome = self._design_round(surveyed) or self._tune(trained, surveyed)
        if not isinstance(outcome, Round):
            with context.stage("stability"):
                outcome = self._finish(outcome, surveyed)
        if not isinstance(outcome, Round):
            return outcome
        # These projections will be replaced, so the round keeps what they cost.
        outcome = replace(outcome, factorizations=dict(self._cost(trained.records)))
        if surveyed is None:
            return outcome
        return replace(outcome, segments=self._segment_names(surveyed), names=surveyed.names)

    def _cost(self, keys: list[str]) -> Counter[str]:
        """Returns the factorizations that the results with these keys took."""
        spent: Counter[str] = Counter()
        for key in set(keys):
            spent.update(self.context.known.read(Result, key).factorizations)
        return spent

    def _survey(self, trained: Trained) -> sheets.Surveyed:
        """Each round has new sites, or it would judge where the last has mended."""
        coefficients = list(self.context.system.coefficients)
        return sheets.survey_sheets(
            self.context.world,
            self.study,
            trained,
            self.sampled.diagram,
            coefficients,
            seed=len(self.rounds),
        )

    def _segment_names(self, surveyed: sheets.Surveyed) -> dict[str, str]:
        """Returns the name that the survey gave to each segment of this family."""
        return {own.key: own.name for own in surveyed.diagram.segments if own.phase == self.family}

    def _design_round(self, surveyed: sheets.Surveyed | None) -> Round | None:
        """Returns the round that gives new sheets their first samples, if any."""
        if surveyed is None:
            return None
        designed = {name for past in self.rounds for name in past.designed}
        names, numbers, scaled = sheets.design_points(surveyed, self.study, designed)
        if not len(scaled):
            return None
        trained = surveyed.trained
        branches = [trained.data.branches[number].name for number in numbers]
        world = self.context.world
        return Round(
            points=list(zip(branches, scaled.tolist(), strict=True)),
            predictions=predictions_at(world, trained.reduction, trained.data, numbers, scaled),
            designed=names,
        )

    def _trials(self, trained: Trained, surveyed: sheets.Surveyed | None) -> TrialPoints:
        if surveyed is not None:
            return sheets.trials_of(surveyed, self.study)
        snapshots = trained.reduction.snapshots
        solved = snapshots.branches, snapshots.scaled
        return trial_points(self.study, self.sampled.diagram, snapshots.regions, snapshots=solved)

    def _tune(self, trained: Trained, surveyed: sheets.Surveyed | None) -> Trained | Round:
        """Estimates the error at trial points, and chooses the criterion and the bases' sizes.

        If the estimate calls for more samples, it returns that round in place of a model.
        """
        world = self.context.world
        study = self._study_for_sampling
        reduction = trained.reduction
        trials = self._trials(trained, surveyed)
        tuning = Tuning(world, reduction, trained.data, trials)
        by_criterion = tuning.by_criterion()
        scores = {name: score(estimates) for name, estimates in by_criterion.items()}
        criterion = study.online.criterion or best_criterion(scores, len(study.domain))
        estimates = by_criterion[criterion]

        whole = replace(trained.data, defaults=reduction.common.defaults | {"criterion": criterion})
        wanted = next_round(
            world,
            reduction,
            whole,
            trials=trials,
            estimates=estimates,
            study=study,
            past=self._past,
        )
        if wanted is not None:
            return wanted

        sizes = None
        tolerance = self._study_for_reduction.tolerance
        if tolerance is not None and study.basis.size is None:
            goal = goal_of(tolerance, len(study.domain))
            sizes, estimates = tuning.smallest_sizes(estimates, goal)
        data = assemble_model(reduction, criterion, sizes, world)
        if surveyed is not None:
            data = replace(data, atlases=[surveyed.survey.atlas_in(data)])
        summary = replace(
            trained.summary,
            criterion_errors=scores,
            rounds=sum(1 for past in self.rounds if past.tolerance),
            estimate=estimate_summary(data, trials, estimates, self.study.tolerance),
        )
        return Trained(reduction, data, summary, trials=trials)

    def _finish(self, trained: Trained, surveyed: sheets.Surveyed | None) -> Trained | Round:
        """Adds the growth rates. If they show leads, it returns that round instead."""
        diagram = self.sampled.diagram
        if surveyed is not None:
            diagram = diagram.renamed(self._segment_names(surveyed), self.study.domain)
        if self.family is None:
            trained = self._with_rates(trained, diagram)
        else:
            count = self.study.stability.eigenvalues
            trained = replace(trained, data=with_exponents(trained.data, diagram, count))
        if surveyed is None:
            return trained

        outcome = self._with_leads(trained, surveyed) if self.family is None else trained
        if isinstance(outcome, Round):
            return outcome
        self.sampled.rename(self._segment_names(surveyed), surveyed.names, self.study)
        return self._with_holes(outcome)

    def _with_rates(self, trained: Trained, diagram: BifurcationDiagram) -> Trained:
        assert trained.trials is not None
        trials = rate_trials(trained.data, trained.trials, self.context.system.coefficients)
        found = self._rates.run(diagram, trained.reduction, trained.data, trials)
        self.sampled.keys += found.keys
        self.sampled.missed = found.missed
        self.sampled.spent = self._rates.spent(without=found.projections)
        summary = replace(trained.summary, rates=found.summary, warnings=found.warnings)
        return replace(trained, data=found.data, summary=summary, eigenproblems=found.projections)

    def _with_leads(self, trained: Trained, surveyed: sheets.Surveyed) -> Trained | Round:
        """Returns the round of the model's leads or, if it has none, the whole model."""
        survey = surveyed.survey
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

    def _with_holes(self, trained: Trained) -> Trained:
        """Returns the model with holes at the failed samples that contradict it.

        Any other failure lay outside its branch, and only an early model had thought otherwise.
        """
        sampled = self.sampled
        failed = [sample for sample in sampled.samples if sample.failure is not None]
        data, contradicted = sheets.with_holes(trained.data, failed)
        own = sampled.diagram.families[self.family]
        sampled.samples = [
            sample
            for sample in sampled.samples
            if sample.failure is None or sample.key in contradicted or sample.branch not in own
        ]
        return replace(trained, data=data)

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
