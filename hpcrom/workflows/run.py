"""The offline stages in their order. Every function here is collective.

    trace and sample, or read another solver's array
        -> snapshot matrix -> clustering -> bases -> projection -> model -> validation

With equations, tuning follows the projection, and may send the run back for more samples.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from hpcrom._files import write_json
from hpcrom._json import Json
from hpcrom.errors import ConvergenceError, HpcromError, InputError, StoppedError
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.files import load_mesh
from hpcrom.parallel.groups import Comm, Groups, everywhere, on_root
from hpcrom.parallel.records import Result
from hpcrom.parallel.stop import Stop
from hpcrom.reduction.arrays import find_array
from hpcrom.reduction.assembly import assemble_model
from hpcrom.reduction.scattered import read_scatter
from hpcrom.rom.model import Model, load
from hpcrom.study.checks import KeyedError, blaming
from hpcrom.study.loader import load_study, locate_error
from hpcrom.study.schema import SnapshotsSection, Study
from hpcrom.workflows.checks import check_model
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.folder import Outcome, RunFolder
from hpcrom.workflows.held_out import leave_one_out
from hpcrom.workflows.imported import ImportedSnapshots
from hpcrom.workflows.rounds import train_in_rounds
from hpcrom.workflows.snapshots import SampledDiagram, trace_and_sample
from hpcrom.workflows.solved import SolvedSnapshots
from hpcrom.workflows.stages import Progress, Stages, launched
from hpcrom.workflows.summary import Check, FailedSample, Summary, Validation
from hpcrom.workflows.training import Trained, train
from hpcrom.workflows.verdict import failed_check, model_warnings


def run(
    study: str | PathLike[str],
    folder: str | PathLike[str],
    *,
    overrides: Sequence[str] = (),
    ranks_per_solve: int = 1,
    time_limit: float | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
    _stop: Stop | None = None,
    _progress: Progress | None = None,
) -> Json:
    """Run or resume a study, given as a file or a built-in name. Returns its summary.

    `overrides` are "KEY=VALUE" texts. After `time_limit` seconds it raises StoppedError.
    """
    source, home = Path(study), RunFolder(Path(folder))
    stop = _stop or Stop(math.inf if time_limit is None else time_limit)
    with launched(comm, ranks_per_solve) as groups:
        settings = on_root(groups.world, lambda: load_study(source, overrides))
        stage = Stages(groups.world, stop, _progress)
        try:
            if settings.snapshots is not None:
                return _run_imported(settings, settings.snapshots, home, stage, overwrite)
            return _run_solved(settings, home, groups, stage, overwrite)
        except KeyedError as error:
            raise locate_error(source, overrides, error) from None
        except HpcromError as error:
            # A signal to the job also ends the compiler. A true fault shows again on resuming.
            if stop.signalled and not isinstance(error, InputError):
                raise StoppedError(stop.cause) from error
            raise


def _run_solved(
    study: Study, folder: RunFolder, groups: Groups, stage: Stages, overwrite: bool
) -> Json:
    world = groups.world
    with stage("setup"):
        mesh = on_root(world, lambda: load_mesh(study))
        context = RunContext(study, mesh, groups, folder.store, stage)
    with stage.holding(folder.path):
        with stage("setup"):
            reused = _resume(context, folder, mesh, overwrite)
        with stage("snapshots"):
            found = context.run(lambda p: trace_and_sample(p, context.solving, study, groups.count))
        trained, variances, samples, rounds = train_in_rounds(context, found.diagram, found.samples)
        with stage("model"):
            on_root(world, lambda: folder.summary.unlink(missing_ok=True))
            SolvedSnapshots(context).write(folder.model, trained)
            model = everywhere(world, lambda: load(folder.model))
            outcome = Outcome(study, found.diagram, samples, model.data.identity)
            on_root(world, lambda: folder.write_outcome(outcome))
        with stage("validation"):
            checks = check_model(context, found.diagram, model)
        busy = world.gather(dict(context.scheduler.busy)) or []
        found = replace(found, samples=samples)
        summary = on_root(world, lambda: _summary(context, found, trained, checks, reused))
        summary = replace(summary, variances=variances, rounds=rounds)
        summary = replace(summary, group_seconds=busy[:: groups.comm.size])
        written = _write_summary(summary, study, folder, stage, model)
        on_root(world, lambda: folder.prune(trained.reduction.projections) if trained else None)
    assert summary.estimate is not None
    # The scope "all" asks for the paper's choice of cluster, with its known failures.
    if study.online.scope != "all" and (cause := failed_check(summary.estimate, checks)):
        for warning in summary.warnings:
            stage.progress.note(warning)
        raise ConvergenceError(
            f"the model fails its own checks: {cause}. More samples or larger bases may cure that; "
            f"the snapshots, the model and summary.json are kept in {folder.path}"
        )
    return written


def _run_imported(
    study: Study, section: SnapshotsSection, folder: RunFolder, stage: Stages, overwrite: bool
) -> Json:
    """Nothing is stored on the way: there is no solve to lose."""
    world, unpacked = stage.world, folder.path / ".unpacked.npy"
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
        reduction, variances = train(stage, source, source.snapshots, study)
        with stage("model"):
            trained = (
                Trained(reduction, assemble_model(reduction, "nearest")) if reduction else None
            )
            source.write(folder.model, trained)
            source.matrix.destroy()
        with stage("validation"):
            checks = on_root(world, lambda: leave_one_out(trained.data) if trained else [])
        summary = Summary(validation=Validation.of(checks), variances=variances)
        return _write_summary(
            summary, study, folder, stage, Model(trained.data) if trained else None
        )


def _resume(context: RunContext, folder: RunFolder, mesh: MeshData, overwrite: bool) -> set[str]:
    """Opens the folder, and tells the context of its sound results. Returns their keys."""
    world, note, solver = context.world, context.stage.progress.note, context.solving.solver_digest
    parts = on_root(world, folder.damaged_parts)
    on_root(world, lambda: folder.open_for(context.study, mesh, overwrite=overwrite))
    known, damaged = folder.scan(world)
    for path in parts:
        note(f"{path} is damaged, and is written again")
    for path in damaged:
        note(f"{path} is damaged, and is solved again if it is needed")
    # What failed with other settings of the solver is tried again.
    context.known.update(
        {k: known[k] for k in known if known.read(Result, k).solver in (None, solver)}
    )
    return set(context.known)


def _summary(
    context: RunContext,
    found: SampledDiagram,
    trained: Trained | None,
    checks: list[Check],
    reused: set[str],
) -> Summary:
    """On rank 0. `reused` are the keys that were there before."""
    assert trained is not None and trained.estimate is not None
    counts, named = Counter[str](), context.study.domain.named
    projections = [projection.key for projection in trained.reduction.projections]
    for key in (*found.skeleton, *(sample.key for sample in found.samples), *projections):
        counts.update(context.known.read(Result, key).factorizations)
    failed = [FailedSample(s.branch, named(s.point), s.failure) for s in found.samples if s.failure]
    warnings = context.system.problem.warnings + found.diagram.notes
    return Summary(
        ranks_per_solve=context.groups.comm.size,
        reused_snapshots=sum(s.key in reused and s.failure is None for s in found.samples),
        factorizations=counts.pop("solve", 0),
        other_factorizations=dict(counts),
        validation=Validation.of(checks),
        failed_samples=failed,
        warnings=warnings + model_warnings(failed, trained.estimate, checks),
        criterion_errors=trained.criterion_errors,
        estimate=trained.estimate,
    )


def _write_summary(
    summary: Summary, study: Study, folder: RunFolder, stage: Stages, model: Model | None
) -> Json:
    """With the ranks, times and memory of the run. The summary and the model are rank 0's."""
    memory = stage.world.allgather(stage.memory)
    peaks = {name: max(rank[name] for rank in memory) for name in stage.memory}
    summary = replace(summary, ranks=stage.world.size, elbow_fraction=study.clustering.elbow)
    summary = replace(summary, seconds=dict(stage.seconds), peak_megabytes=peaks)

    def write() -> Json:
        assert model is not None
        write_json(folder.summary, stored := summary.to_json(model.describe()))
        return stored

    return on_root(stage.world, write)
