"""Trains on the run's own snapshots, and adds more in rounds until the tolerance is met."""

from dataclasses import replace
from functools import partial

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.parallel.groups import kept_on_root, on_root
from hpcrom.reduction.assembly import assemble_model
from hpcrom.reduction.estimates import SAFETY, estimate_errors
from hpcrom.reduction.tuning import best_criterion, criterion_scores, smallest_sizes
from hpcrom.sampling.collection import collect
from hpcrom.sampling.greedy import Round, next_round, trial_points
from hpcrom.sampling.sampler import Sampler
from hpcrom.sampling.samples import Sample
from hpcrom.study.schema import Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.keys import ROUNDS, SNAPSHOTS, sample_prefix
from hpcrom.workflows.solved import SolvedSnapshots
from hpcrom.workflows.training import Trained, train
from hpcrom.workflows.verdict import estimate_summary


def train_in_rounds(
    context: RunContext, diagram: BifurcationDiagram, samples: list[Sample]
) -> tuple[Trained | None, list[Sample]]:
    """Collective. As `train`, and tuned; with all its samples.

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
                tuned = kept_on_root(world, partial(_tune, trained, diagram, study, rounds))
                wanted = world.bcast(tuned if isinstance(tuned, Round) else None)
            if wanted is None and not isinstance(tuned, Round):
                return tuned, samples
            record = replace(wanted, key=key).to_record()
            on_root(world, partial(context.store.write, record))
            context.known[key] = record.facts
        rounds.append(context.known.read(Round, key))
        with stage("snapshots"):
            samples = samples + _sample(context, diagram, rounds[-1])


def _tune(
    trained: Trained | None, diagram: BifurcationDiagram, study: Study, rounds: list[Round]
) -> Trained | Round:
    """On rank 0. The best model of the reduction or, if it falls short, the next round."""
    assert trained is not None
    reduction, trials = trained.reduction, trial_points(trained.reduction.snapshots, diagram, study)
    scores = criterion_scores(reduction, trained.data, trials)
    criterion = study.online.criterion or best_criterion(scores, len(study.domain))
    data = assemble_model(reduction, criterion)
    estimates = estimate_errors(reduction, data, trials)
    if wanted := next_round(reduction.snapshots, trials, estimates.errors, study, rounds):
        return wanted
    if study.tolerance is not None and study.basis.size is None:
        sizes = smallest_sizes(reduction, trials, criterion, estimates, SAFETY * study.tolerance)
        data = assemble_model(reduction, criterion, sizes)
        estimates = estimate_errors(reduction, data, trials)
    summary = replace(trained.summary, criterion_errors=scores, rounds=len(rounds))
    estimate = estimate_summary(data, trials, estimates, study.tolerance)
    return Trained(reduction, data, replace(summary, estimate=estimate))


def _sample(context: RunContext, diagram: BifurcationDiagram, wanted: Round) -> list[Sample]:
    arguments = context.solving, context.study, f"{SNAPSHOTS}/{sample_prefix(context.study)}"
    points = [(name, scaled) for name, scaled in wanted.points if name in diagram.branches]
    return context.run(lambda plan: Sampler(plan, *arguments).add(diagram, wanted.key, points))
