"""Trains on the run's own snapshots, and adds more in rounds until the tolerance is met.

Every function is collective. A trained model lies on rank 0, and is None on the other ranks.
"""

from collections import Counter
from dataclasses import replace
from functools import partial

from hpcrom._files import digest
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.formats.keys import ROUNDS, SNAPSHOTS, sample_prefix
from hpcrom.formats.records import Result
from hpcrom.formats.summary import EstimateSummary
from hpcrom.parallel.groups import Comm, kept_on_root, on_root
from hpcrom.reduction.assembly import Reduction, assemble_model
from hpcrom.reduction.estimates import goal_of
from hpcrom.reduction.records import Projection
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.reduction.tuning import Tuning, best_criterion, score
from hpcrom.rom.joined import joined
from hpcrom.sampling.collection import collect
from hpcrom.sampling.greedy import Round, effort_after, next_round
from hpcrom.sampling.sampler import Sampler
from hpcrom.sampling.samples import Sample
from hpcrom.sampling.trials import trial_points
from hpcrom.study.orbits import for_orbits
from hpcrom.study.schema import DEFAULT_TOLERANCE, Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.run.checks import estimate_summary
from hpcrom.workflows.run.solved import SolvedSnapshots
from hpcrom.workflows.run.training import Trained, train


def train_in_rounds(
    context: RunContext, diagram: BifurcationDiagram, samples: list[Sample]
) -> tuple[Trained | None, list[Sample], list[Round]]:
    """Returns the tuned model, all its samples, and the rounds that added some of them.

    The steady states and each family of orbits are trained apart, and then joined. A model has
    one default criterion, so the orbits are tuned for the one that the steady states chose.
    """
    world = context.world
    training = _FamilyTraining(context, context.study, diagram, family=None)
    steady, samples = training.run(samples)
    parts = [steady]
    rounds = list(training.rounds)

    criterion = world.bcast(steady and steady.data.defaults["criterion"])
    for family in filter(None, diagram.families):
        study = for_orbits(context.study).changed("online", criterion=criterion)
        training = _FamilyTraining(context, study, diagram, family=family)
        periodic, samples = training.run(samples)
        parts.append(periodic)
        rounds += training.rounds
    whole = kept_on_root(world, lambda: _joined([part for part in parts if part]))
    return whole, samples, rounds


def _joined(parts: list[Trained]) -> Trained:
    """Makes one model of that of the steady states, which comes first, and those of orbits."""
    steady, *orbits = parts
    estimates = [part.summary.estimate for part in parts if part.summary.estimate]
    rounds = sum(part.summary.rounds or 0 for part in parts)
    summary = replace(steady.summary, estimate=EstimateSummary.joined(estimates), rounds=rounds)
    data = joined([part.data for part in parts])
    return Trained(steady.reduction, data, summary, tuple(part.reduction for part in orbits))


class _FamilyTraining:
    """The greedy loop for one `family` of orbits or, if that is None, for the steady states.

    Attributes:
        study: the run's, with the settings that this family is trained for.
        rounds: those that have been sampled so far.
    """

    def __init__(
        self, context: RunContext, study: Study, diagram: BifurcationDiagram, *, family: str | None
    ) -> None:
        self.context = context
        self.study = study
        self.diagram = diagram
        self.family = family
        self.rounds: list[Round] = []

    def run(self, samples: list[Sample]) -> tuple[Trained | None, list[Sample]]:
        """Trains and samples in turn. Returns the last model, and the samples with the new ones.

        Each round's points are stored before they are solved, so a resumed run skips the training.
        """
        context = self.context
        prefix = f"{ROUNDS}/{sample_prefix(context.study)}"
        if self.family is not None:
            prefix += f"-{digest(self.family)}"
        while True:
            key = f"{prefix}-{len(self.rounds)}"
            if key not in context.known:
                outcome = self._train(samples)
                if not isinstance(outcome, Round):
                    return outcome, samples
                record = replace(outcome, key=key).to_record()
                on_root(context.world, partial(context.store.write, record))
                context.known[key] = record.facts
            self.rounds.append(context.known.read(Round, key))
            with context.stage("snapshots"):
                samples = samples + self._sample(self.rounds[-1])

    @property
    def _past(self) -> list[Round]:
        """The rounds that had the present tolerance. A resumed run may have changed it."""
        tolerance = self.study.tolerance or DEFAULT_TOLERANCE
        return [past for past in self.rounds if past.tolerance == tolerance]

    @property
    def _study_for_reduction(self) -> Study:
        """Once a study's usual clusters and bases fall short, the default tolerance sets them."""
        study = self.study
        if effort_after(self._past) and study.tolerance is None and not study.fixed_reduction:
            return study.model_copy(update={"tolerance": DEFAULT_TOLERANCE})
        return study

    def _train(self, samples: list[Sample]) -> Trained | Round | None:
        """Returns the best model of these samples or, if it falls short, the next round."""
        context = self.context
        with context.stage("snapshot_matrix"):
            snapshots = collect(
                context.groups,
                context.store,
                context.solving,
                self.diagram,
                samples,
                euclidean=self.study.basis.product != "l2",
                family=self.family,
            )
        past = self._past
        source = SolvedSnapshots(context, thorough=effort_after(past) > 0)
        last = past[-1] if past else None
        trained = train(context.stage, source, snapshots, self._study_for_reduction, after=last)
        with context.stage("tuning"):
            return self._tune(trained, snapshots)

    def _tune(self, trained: Trained | None, snapshots: SnapshotSet) -> Trained | Round | None:
        """Estimates the error at trial points, and chooses the criterion and the bases' sizes.

        If the estimate calls for more samples, every rank gets that round in place of a model.
        """
        context = self.context
        study = self.study
        past = self._past
        reduction, keys = _shared_reduction(context.world, trained, snapshots)
        # A tight tolerance on a smooth problem would spend rounds on the faces, and gain little.
        faces = study.tolerance is None or (effort_after(past) > 0 and not study.fixed_reduction)
        trials = trial_points(
            study,
            self.diagram,
            snapshots.regions,
            snapshots=(snapshots.branches, snapshots.scaled),
            seed=len(self.rounds),
            faces=faces,
        )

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
                reduction, data, trials=trials, estimates=estimates, study=study, past=past
            )

        wanted = on_root(context.world, wanted_round)
        if wanted is not None:
            # These projections will be replaced, so the round keeps what they cost.
            spent: Counter[str] = Counter()
            for key in set(keys):
                spent.update(context.known.read(Result, key).factorizations)
            return replace(wanted, factorizations=dict(spent))

        sizes = None
        tolerance = self._study_for_reduction.tolerance
        if tolerance is not None and study.basis.size is None:
            goal = goal_of(tolerance, len(study.domain))
            sizes, estimates = tuning.smallest_sizes(estimates, goal)

        def final_model() -> Trained:
            """On rank 0. Assembles the model with these sizes, and the summary of its making."""
            assert trained is not None
            data = assemble_model(reduction, criterion, sizes)
            estimate = estimate_summary(data, trials, estimates, study.tolerance)
            summary = replace(
                trained.summary, criterion_errors=scores, rounds=len(self.rounds), estimate=estimate
            )
            return Trained(reduction, data, summary)

        return kept_on_root(context.world, final_model)

    def _sample(self, wanted: Round) -> list[Sample]:
        """Solves for the snapshots of a round."""
        context = self.context
        prefix = f"{SNAPSHOTS}/{sample_prefix(context.study)}"
        return context.run(
            lambda plan: Sampler(plan, context.solving, context.study, prefix).add(
                self.diagram, wanted
            )
        )


def _shared_reduction(
    world: Comm, trained: Trained | None, snapshots: SnapshotSet
) -> tuple[Reduction, list[str]]:
    """Gives every rank the reduction of rank 0, and the keys of its projections.

    The projections themselves are large, so the other ranks read those they need from the store.
    """
    if trained is None:
        lifting, bases, common, keys = world.bcast(None)
        return Reduction(snapshots, lifting, bases, [], common), keys
    reduction = trained.reduction
    keys = [projection.key for projection in reduction.projections]
    world.bcast((reduction.lifting, reduction.bases, reduction.common, keys))
    return reduction, keys
