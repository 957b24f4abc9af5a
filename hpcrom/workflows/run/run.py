"""The offline stages in their order. Every function here is collective.

    trace and sample, or read another solver's array
        -> snapshot matrix -> clustering -> bases -> projection -> model -> validation

With equations, tuning follows the projection, and may send the run back for more samples.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from hpcrom._files import PARTIAL, write_json, writing
from hpcrom._json import Json
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.equations.script import Builder, stop_if_only_loading
from hpcrom.errors import (
    ConvergenceError,
    HpcromError,
    InputError,
    KeyedError,
    StoppedError,
    blaming,
)
from hpcrom.formats.model_file import mark_as_failed
from hpcrom.formats.records import Result
from hpcrom.formats.summary import Check, FailedSample, SolvedOrbit, Summary, ValidationSummary
from hpcrom.parallel.groups import Comm, Groups, everywhere, on_root
from hpcrom.parallel.stop import Stop
from hpcrom.reduction.hyper.full_quadrature import refuse_large_thresholds
from hpcrom.reduction.imported.arrays import find_array
from hpcrom.reduction.imported.scattered import read_scatter
from hpcrom.rom.model import Model, load_unchecked
from hpcrom.sampling.snapshots import count_by_strategy
from hpcrom.solvers.linear.interface import FALLBACK
from hpcrom.study.loader import locate_error
from hpcrom.study.schema import SnapshotsSection, Study
from hpcrom.workflows.coarse import Coarse, coarse_copy, finished_run
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.folder import Account, Outcome, RunFolder
from hpcrom.workflows.launch import launched
from hpcrom.workflows.resume import resume, sign_solutions
from hpcrom.workflows.run.both_meshes import compare_meshes
from hpcrom.workflows.run.checks import (
    contradiction_warnings,
    failed_check,
    fixed_keys,
    largest_error,
    model_warnings,
)
from hpcrom.workflows.run.held_out import leave_one_out
from hpcrom.workflows.run.imported import ImportedSnapshots
from hpcrom.workflows.run.rounds import Sampled, train_in_rounds
from hpcrom.workflows.run.snapshots import sample_branches, with_needed_accuracy
from hpcrom.workflows.run.solved import SolvedSnapshots
from hpcrom.workflows.run.training import train
from hpcrom.workflows.setup import Setup, Stated, source_of, state_study
from hpcrom.workflows.stages import Progress, Stages
from hpcrom.workflows.validate.against_full_order import check_model, early_solves

_UNCHECKED = f".model.h5.unchecked{PARTIAL}"
_ORBITS_UNFINISHED = (
    "the run has not finished its orbits, so this model has the steady states alone; "
    "if it has ended, run it again to go on"
)
_MAX_RETRACINGS = 2
"""The branches are examined again where the growth rates show a window that was stepped over."""


def run(
    study: str | PathLike[str] | Builder,
    folder: str | PathLike[str],
    *,
    overrides: Sequence[str] = (),
    ranks_per_solve: int = 1,
    time_limit: float | None = None,
    overwrite: bool = False,
    from_run: str | PathLike[str] | None = None,
    comm: Comm | None = None,
    _stop: Stop | None = None,
    _progress: Progress | None = None,
) -> Json:
    """Run or resume a study, and return its summary.

    The study is a file, a built-in name, or a function that takes a communicator and returns a
    `Problem`. Each group of ranks calls that function. A Python file stands for its `problem`.

    `overrides` are "KEY=VALUE" texts. After `time_limit` seconds it raises StoppedError.
    `from_run` is the folder of a finished run, whose branches lead in place of a coarse copy.
    """
    stop_if_only_loading(study)
    source = source_of(study)
    home = RunFolder(Path(folder))
    stop = _stop or Stop(math.inf if time_limit is None else time_limit)
    with launched(comm, ranks_per_solve) as groups:
        stage = Stages(groups.world, stop, _progress)
        with _stopped_if_signalled(stop):
            stated = state_study(source, overrides, groups)
            array = stated.study.snapshots
            try:
                if array is None:
                    leader = None if from_run is None else Path(from_run)
                    return _run_solved(stated, home, groups, stage, overwrite, leader)
                if from_run is not None:
                    raise InputError("this study solves nothing, so no run can lead it")
                return _run_imported(stated.study, array, home, stage, overwrite)
            except KeyedError as error:
                raise locate_error(stated.source, overrides, error) from None


@contextmanager
def _stopped_if_signalled(stop: Stop) -> Iterator[None]:
    """Take an error that follows a signal for a stop. A true fault shows again on resuming.

    A signal to the job also ends the compiler, whether hpcrom or the user's script has called it.
    """
    try:
        yield
    except HpcromError as error:
        if stop.signalled:
            raise StoppedError(stop.cause) from error
        raise


def _run_solved(
    stated: Stated,
    folder: RunFolder,
    groups: Groups,
    stage: Stages,
    overwrite: bool,
    leader: Path | None,
) -> Json:
    """Make the model of a problem with equations, unless the folder has it, and check it."""
    world = groups.world
    with stage("setup"):
        setup = Setup.of(stated, groups)
        context = RunContext(setup, groups, folder.store, stage)
        groups.each(lambda: refuse_large_thresholds(context.system.problem.outputs))
        coarse = None if leader is None else finished_run(context, leader)
    with stage.holding(folder.path), context.releasing():
        with stage("setup"):
            reused, making = resume(context, folder, setup.mesh, overwrite=overwrite)
            stated.remember(folder.path)
            context.study = with_needed_accuracy(context)
            outcome = on_root(world, lambda: folder.finished(context.study, making, reused))
        # A new model gets its name only once it is checked, so an unchecked one never answers.
        path = folder.model if outcome else folder.model.with_name(_UNCHECKED)
        if outcome is None:
            with stage("setup"):
                coarse = coarse or coarse_copy(context, setup.mesh)
                if coarse is not None:
                    coarse.serve(context)
            if _lacks_steady_model(context, folder):
                _write_steady_model(context, coarse, folder, making, reused)
            outcome = _make_model(context, coarse, folder, path, making)
        account = outcome.account
        assert account is not None
        model, summary = _checked(context, outcome, path, reused)
        on_root(world, lambda: _publish(path, folder.model, summary.failure))
        written = _write_summary(summary, model, folder, stage)
        on_root(world, lambda: folder.prune(account.projections))
    if summary.failure:
        for warning in summary.warnings:
            stage.progress.note(warning)
        raise ConvergenceError(
            f"the model fails its own checks, and gives no answers: {summary.failure}. "
            f"The snapshots, the model and summary.json are kept in {folder.path}"
        )
    return written


def _lacks_steady_model(context: RunContext, folder: RunFolder) -> bool:
    """Whether orbits are still to be traced, while the folder has no model to answer meanwhile."""

    def lacks() -> bool:
        is_traced = folder.read_sampled(context.study, context.known) is not None
        return not (is_traced or folder.model.exists())

    return context.study.branches.orbits and on_root(context.world, lacks)


def _write_steady_model(
    context: RunContext, coarse: Coarse | None, folder: RunFolder, making: str, reused: set[str]
) -> None:
    """Make and check the model without its orbits, which may take far longer.

    The whole model then finds the steady branches, their snapshots and their projections stored.
    """
    study = context.study
    path = folder.model.with_name(_UNCHECKED)
    context.study = study.changed("branches", orbits=False)
    outcome = _make_model(context, coarse, folder, path, making)
    model, summary = _checked(context, outcome, path, reused)
    if summary.failure is None:
        summary = replace(summary, warnings=[_ORBITS_UNFINISHED, *summary.warnings])
        on_root(context.world, lambda: _publish(path, folder.model, None))
        _write_summary(summary, model, folder, context.stage)
        context.stage.progress.detail(f"the steady states are ready in {folder.model}", True)
    context.study = study
    context.system.domain = study.domain


def _checked(
    context: RunContext, outcome: Outcome, path: Path, reused: set[str]
) -> tuple[Model, Summary]:
    """Load the model at `path` and validate it. The summary says whether it has failed."""
    with context.stage("validation"):
        model = everywhere(context.world, lambda: load_unchecked(path))
        checks = check_model(context, outcome.diagram, model)
    return model, _summary(context, outcome, model, checks, reused)


def _publish(unchecked: Path, path: Path, failure: str | None) -> None:
    """Give a checked model its name, and mark it if it has failed the checks."""
    if failure:
        mark_as_failed(unchecked, failure)
    with writing(path):
        unchecked.replace(path)


def _make_model(
    context: RunContext, coarse: Coarse | None, folder: RunFolder, path: Path, making: str
) -> Outcome:
    """Sample the branches, train the model and write it to `path`."""
    stage = context.stage
    world = context.world
    stops: list[float] = []
    for _ in range(1 + _MAX_RETRACINGS):
        found = sample_branches(context, coarse, stops)
        with stage("snapshots"):
            sign_solutions(context, found.samples)
        sampled = Sampled(found.diagram, found.samples)
        trained = train_in_rounds(context, sampled)
        stops = sorted({*found.stops, *sampled.missed})
        if stops == found.stops:
            break
    study = context.study  # It may now have a focus.
    samples = sampled.samples
    context.solving.release()
    with stage("model"):
        on_root(world, lambda: folder.summary.unlink(missing_ok=True))
        checks = early_solves(context, sampled.diagram, Model(trained.data))
        SolvedSnapshots(context).write(path, trained, meanwhile=checks)
        summary = replace(
            trained.summary,
            seconds=dict(stage.seconds, model=0.0),
            other_factorizations=dict(sampled.spent),
            warnings=trained.summary.warnings + contradiction_warnings(study, sampled.missed),
        )
        if found.coarse is not None:
            compared = compare_meshes(found.coarse, sampled.diagram, study.domain, context.known)
            summary = replace(summary, coarse=compared)
        keys = [*found.skeleton, *(s.key for s in samples), *sampled.keys, *trained.records]
        account = Account(summary, keys, trained.records, making)
        outcome = Outcome(study, sampled.diagram, samples, trained.data.identity, account)
        on_root(world, lambda: folder.write_outcome(outcome))
    return outcome


def _run_imported(
    study: Study, section: SnapshotsSection, folder: RunFolder, stage: Stages, overwrite: bool
) -> Json:
    """Make the model of another solver's snapshots. It stores nothing on the way."""
    world = stage.world
    unpacked = folder.path / ".unpacked.npy"
    with stage("setup"), blaming("snapshots", "table"):
        scatter = on_root(world, lambda: read_scatter(Path(section.table), study.domain))
    with stage.holding(folder.path):
        on_root(world, lambda: folder.open_for_imported(overwrite=overwrite))
        try:
            with stage("snapshot_matrix"), blaming("snapshots", "file"):
                array = on_root(world, lambda: find_array(section, len(scatter.points), unpacked))
                source = ImportedSnapshots(world, study, scatter, array)
        finally:
            if world.rank == 0:
                unpacked.unlink(missing_ok=True)
        trained = train(stage, source, source.snapshots, study)
        with stage("model"):
            source.write(folder.model, trained)
            source.matrix.destroy()
        with stage("validation"):
            validation = on_root(world, lambda: ValidationSummary.of(leave_one_out(trained.data)))
            model = Model(trained.data)
            summary = replace(trained.summary, validation=validation, error=validation.max_error)
        return _write_summary(summary, model, folder, stage)


def _summary(
    context: RunContext, outcome: Outcome, model: Model, checks: list[Check], reused: set[str]
) -> Summary:
    """The training's summary, with the checks, the counts of work and the warnings.

    `reused` are the keys of the results that were there before this run.
    """
    study = context.study
    account = outcome.account
    assert account is not None
    summary = account.summary
    samples = outcome.samples
    counts = Counter(summary.other_factorizations)
    assert summary.estimate is not None
    for key in set(account.keys):
        counts.update(context.known.read(Result, key).factorizations)
    named = study.domain.named
    ranks = context.groups.comm.size
    failed = [FailedSample(s.branch, named(s.point), s.failure) for s in samples if s.failure]
    if counts[FALLBACK]:
        context.stage.progress.note(
            f"multigrid did not converge on {counts[FALLBACK]} of the matrices; "
            "LU factors took its place there, and they need more memory"
        )
    warnings = context.system.problem.warnings + _notes(outcome.diagram, model) + summary.warnings
    warnings += model_warnings(study, model.data, failed, summary.estimate, checks)
    failure = None
    # The scope "all" asks for the paper's choice of cluster, with its known failures.
    if study.online.scope != "all":
        failure = failed_check(study, model.data, summary.estimate, checks)
    return replace(
        summary,
        ranks_per_solve=ranks,
        linear_solver=context.needs.method,
        reused_snapshots=sum(s.key in reused and s.failure is None for s in samples),
        factorizations=counts.pop("solve", 0),
        other_factorizations=dict(sorted(counts.items())),
        validation=ValidationSummary.of(checks),
        failed_samples=failed,
        snapshot_strategies=count_by_strategy(context.known, (s.key for s in samples)),
        orbits=_orbits(context.study, outcome) if context.study.branches.orbits else None,
        warnings=warnings,
        error=largest_error(summary.estimate, checks),
        fixed=fixed_keys(study) or None,
        failure=failure,
        group_seconds=context.world.allgather(dict(context.scheduler.busy))[::ranks],
    )


def _notes(diagram: BifurcationDiagram, model: Model) -> list[str]:
    """The diagram's warnings, less those of a missing branch that a lead has since found."""
    absences = tuple(f"branch {name} was not found" for name in model.branches)
    return [note for note in diagram.notes if not note.startswith(absences)]


def _orbits(study: Study, outcome: Outcome) -> list[SolvedOrbit]:
    listed = []
    for segment in outcome.diagram.segments:
        for found in segment.floquet or []:
            mu = study.domain.from_scaled(np.array([found.lam, *segment.nodes[0].fixed]))
            facts = found.orbit.period, found.orbit.harmonics, found.exponents
            listed.append(SolvedOrbit(segment.name, study.domain.named(mu), *facts))
    return listed


def _write_summary(summary: Summary, model: Model | None, folder: RunFolder, stage: Stages) -> Json:
    """Rank 0's summary of rank 0's model, with the ranks, times and memory of the run."""
    memory = stage.world.allgather(stage.memory)
    # A stage that was skipped has taken nothing.
    seconds = dict.fromkeys(summary.seconds, 0.0) | stage.seconds
    peaks = {name: max(rank.get(name, 0.0) for rank in memory) for name in seconds}
    summary = replace(summary, ranks=len(memory), seconds=seconds, peak_megabytes=peaks)
    stored = on_root(stage.world, lambda: summary.to_json(model.describe() if model else {}))
    on_root(stage.world, lambda: write_json(folder.summary, stored))
    return stored
