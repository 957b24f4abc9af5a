"""Trains on the run's own snapshots, and adds more in rounds until the tolerance is met."""

from collections import Counter
from dataclasses import replace
from functools import partial

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.parallel.groups import kept_on_root, on_root
from hpcrom.parallel.records import Result
from hpcrom.reduction.assembly import Reduction, assemble_model
from hpcrom.reduction.estimates import goal_of
from hpcrom.reduction.projection import Projection
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.reduction.tuning import Tuning, best_criterion, score
from hpcrom.sampling.collection import collect
from hpcrom.sampling.greedy import Round, next_round, trial_points
from hpcrom.sampling.sampler import Sampler
from hpcrom.sampling.samples import Sample
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.keys import ROUNDS, SNAPSHOTS, sample_prefix
from hpcrom.workflows.solved import SolvedSnapshots
from hpcrom.workflows.training import Trained, train
from hpcrom.workflows.verdict import estimate_summary


def train_in_rounds(
    context: RunContext, diagram: BifurcationDiagram, samples: list[Sample]
) -> tuple[Trained | None, list[Sample], list[Round]]:
    """Collective. As `train`, and tuned; with all its samples, and the rounds that added some.

    Each round's points are stored first, so that a resumed run goes straight to them.
    """
    study, stage, world, rounds = context.study, context.stage, context.world, list[Round]()
    while True:
        key = f"{ROUNDS}/{sample_prefix(study)}-{len(rounds)}"
        if key not in context.known:
            with stage("snapshot_matrix"):
                stored = context.groups, context.store, context.system, diagram, samples
                snapshots = collect(*stored, euclidean=study.basis.product != "l2")
            trained = train(stage, SolvedSnapshots(context), snapshots, study)
            with stage("tuning"):
                tuned = _tune(context, trained, snapshots, diagram, rounds)
            if not isinstance(tuned, Round):
                return tuned, samples, rounds
            record = replace(tuned, key=key).to_record()
            on_root(world, partial(context.store.write, record))
            context.known[key] = record.facts
        rounds.append(context.known.read(Round, key))
        with stage("snapshots"):
            samples = samples + _sample(context, diagram, rounds[-1])


def _tune(
    context: RunContext,
    trained: Trained | None,
    snapshots: SnapshotSet,
    diagram: BifurcationDiagram,
    rounds: list[Round],
) -> Trained | Round | None:
    """The best model of the reduction, on rank 0. If it falls short, the next round, on all."""
    study, world, own = context.study, context.world, trained and trained.reduction
    lifting, bases, common, keys = world.bcast(
        own and (own.lifting, own.bases, own.common, [p.key for p in own.projections])
    )
    trials = trial_points(snapshots, diagram, study, seed=len(rounds))
    reduction = own or Reduction(snapshots, lifting, bases, [], common)

    def load(k: int) -> Projection:
        return own.projections[k] if own else context.store.load(Projection, keys[k])

    tuning = Tuning(world, reduction, load, trials)
    by_criterion = tuning.by_criterion()
    scores = {name: score(estimates) for name, estimates in by_criterion.items()}
    criterion = study.online.criterion or best_criterion(scores, len(study.domain))
    estimates, sizes = by_criterion[criterion], None

    def more() -> Round | None:
        assert trained is not None
        data = replace(trained.data, defaults=common.defaults | {"criterion": criterion})
        return next_round(reduction, data, trials, estimates.errors, study, rounds)

    if wanted := on_root(world, more):
        # Its projections are not the last, so the round keeps what they cost.
        spent = sum(
            (Counter(context.known.read(Result, key).factorizations) for key in set(keys)),
            Counter[str](),
        )
        return replace(wanted, factorizations=dict(spent))
    if study.tolerance is not None and study.basis.size is None:
        sizes, estimates = tuning.smallest_sizes(
            estimates, goal_of(study.tolerance, len(study.domain))
        )

    def finish() -> Trained:
        assert trained is not None
        data = assemble_model(reduction, criterion, sizes)
        estimate = estimate_summary(data, trials, estimates, study.tolerance)
        summary = replace(
            trained.summary, criterion_errors=scores, rounds=len(rounds), estimate=estimate
        )
        return Trained(reduction, data, summary)

    return kept_on_root(world, finish)


def _sample(context: RunContext, diagram: BifurcationDiagram, wanted: Round) -> list[Sample]:
    arguments = context.solving, context.study, f"{SNAPSHOTS}/{sample_prefix(context.study)}"
    return context.run(lambda plan: Sampler(plan, *arguments).add(diagram, wanted))
