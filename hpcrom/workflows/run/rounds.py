"""Trains on the run's own snapshots, and adds more in rounds until the tolerance is met."""

from collections import Counter
from dataclasses import replace
from functools import partial

from hpcrom._files import digest
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.formats.records import Result
from hpcrom.parallel.groups import kept_on_root, on_root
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
from hpcrom.workflows.keys import ROUNDS, SNAPSHOTS, sample_prefix
from hpcrom.workflows.run.checks import estimate_summary
from hpcrom.workflows.run.solved import SolvedSnapshots
from hpcrom.workflows.run.training import Trained, train
from hpcrom.workflows.summary import EstimateSummary


def train_in_rounds(
    context: RunContext, diagram: BifurcationDiagram, samples: list[Sample]
) -> tuple[Trained | None, list[Sample], list[Round]]:
    """Collective. As `train`, and tuned; with all its samples, and the rounds that added some.

    The steady states and each family of orbits are trained apart, and then joined. A model has
    one default criterion, so the orbits are tuned for the one that the steady states chose.
    """
    world, study = context.world, context.study
    steady, samples, rounds = _train_family(context, study, diagram, samples, None)
    criterion = world.bcast(steady and steady.data.defaults["criterion"])
    parts = [steady]
    for family in filter(None, diagram.families):
        periodic = for_orbits(study).changed("online", criterion=criterion)
        trained, samples, own = _train_family(context, periodic, diagram, samples, family)
        parts.append(trained)
        rounds += own
    whole = kept_on_root(world, lambda: _joined([part for part in parts if part]))
    return whole, samples, rounds


def _joined(parts: list[Trained]) -> Trained:
    steady, *orbits = parts
    estimate = EstimateSummary.joined(
        [part.summary.estimate for part in parts if part.summary.estimate]
    )
    rounds = sum(part.summary.rounds or 0 for part in parts)
    summary = replace(steady.summary, estimate=estimate, rounds=rounds)
    data = joined([part.data for part in parts])
    return Trained(steady.reduction, data, summary, tuple(part.reduction for part in orbits))


def _train_family(
    context: RunContext,
    study: Study,
    diagram: BifurcationDiagram,
    samples: list[Sample],
    family: str | None,
) -> tuple[Trained | None, list[Sample], list[Round]]:
    """Each round's points are stored first, so that a resumed run goes straight to them."""
    stage, world, rounds = context.stage, context.world, list[Round]()
    prefix = f"{ROUNDS}/{sample_prefix(context.study)}"
    if family is not None:
        prefix += f"-{digest(family)}"
    while True:
        key = f"{prefix}-{len(rounds)}"
        if key not in context.known:
            with stage("snapshot_matrix"):
                stored = context.groups, context.store, context.system, diagram, samples
                snapshots = collect(*stored, euclidean=study.basis.product != "l2", family=family)
            past = _alike(rounds, study)
            effort = effort_after(past)
            source = SolvedSnapshots(context, thorough=effort > 0)
            last = past[-1] if past else None
            trained = train(stage, source, snapshots, _with_effort(study, effort), last)
            with stage("tuning"):
                tuned = _tune(context, study, trained, snapshots, diagram, rounds)
            if not isinstance(tuned, Round):
                return tuned, samples, rounds
            record = replace(tuned, key=key).to_record()
            on_root(world, partial(context.store.write, record))
            context.known[key] = record.facts
        rounds.append(context.known.read(Round, key))
        with stage("snapshots"):
            samples = samples + _sample(context, diagram, rounds[-1])


def _alike(rounds: list[Round], study: Study) -> list[Round]:
    """Those that had this study's tolerance."""
    return [past for past in rounds if past.tolerance == (study.tolerance or DEFAULT_TOLERANCE)]


def _with_effort(study: Study, effort: int) -> Study:
    """Once its usual clusters and bases fall short, the default tolerance chooses them."""
    if effort and study.tolerance is None and not study.fixed_reduction:
        return study.model_copy(update={"tolerance": DEFAULT_TOLERANCE})
    return study


def _tune(
    context: RunContext,
    study: Study,
    trained: Trained | None,
    snapshots: SnapshotSet,
    diagram: BifurcationDiagram,
    rounds: list[Round],
) -> Trained | Round | None:
    """The best model of the reduction, on rank 0. If it falls short, the next round, on all."""
    world, own = context.world, trained and trained.reduction
    lifting, bases, common, keys = world.bcast(
        own and (own.lifting, own.bases, own.common, [p.key for p in own.projections])
    )
    solved = snapshots.branches, snapshots.scaled
    past = _alike(rounds, study)
    # A tight tolerance on a smooth problem would spend rounds on the faces, and gain little.
    faces = study.tolerance is None or (effort_after(past) > 0 and not study.fixed_reduction)
    trials = trial_points(study, diagram, snapshots.regions, solved, len(rounds), faces=faces)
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
        return next_round(
            reduction, data, trials=trials, estimates=estimates, study=study, past=past
        )

    if wanted := on_root(world, more):
        # Its projections are not the last, so the round keeps what they cost.
        spent = sum(
            (Counter(context.known.read(Result, key).factorizations) for key in set(keys)),
            Counter[str](),
        )
        return replace(wanted, factorizations=dict(spent))
    tolerance = _with_effort(study, effort_after(past)).tolerance
    if tolerance is not None and study.basis.size is None:
        sizes, estimates = tuning.smallest_sizes(estimates, goal_of(tolerance, len(study.domain)))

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
