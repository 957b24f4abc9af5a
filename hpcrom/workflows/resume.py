"""Takes up a run folder again: to go on with its run, or to use its finished model. Collective.

Stored results are used only if the problem still computes what it did. Two tests decide that: the
problem must have the folder's signature, and the stored snapshots must solve it.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcrom._files import digest
from hpcrom._json import Json
from hpcrom._version import __version__
from hpcrom.equations.build import build_problem
from hpcrom.errors import HpcromError, InputError
from hpcrom.fom.discrete_problem import DiscreteProblem
from hpcrom.fom.signature import is_defined_at, probe_near
from hpcrom.formats.records import Result, Results
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.parallel.groups import Groups, everywhere, on_root
from hpcrom.parallel.store import Store
from hpcrom.rom.model import Model, load_unchecked
from hpcrom.sampling.samples import Sample
from hpcrom.sampling.snapshots import Snapshot
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.folder import SIGNED, Outcome, RunFolder
from hpcrom.workflows.identity import (
    ChangedError,
    Signature,
    field_scales,
    origin,
    unsolved_part,
)
from hpcrom.workflows.keys import SNAPSHOTS
from hpcrom.workflows.memory_estimate import checked_needs
from hpcrom.workflows.stages import Stages
from hpcrom.workflows.stored_mesh import read_stored_mesh, write_mesh


def resume(
    context: RunContext, folder: RunFolder, mesh: MeshData, *, overwrite: bool
) -> tuple[set[str], str]:
    """Open the folder, and tell the context of its sound results.

    Returns their keys, and a digest of all but the study that decides the model.
    """
    world, groups, note = context.world, context.groups, context.stage.progress.note
    problem, solver = context.system.problem, context.solving.solver_digest
    space = problem.model.space
    parts = on_root(world, folder.damaged_parts)
    stored = on_root(world, folder.stored_header)
    signature = Signature(space.size)
    known, damaged = Results(), list[Path]()
    if stored is None or overwrite or not on_root(world, folder.has_results):
        on_root(world, folder.clear)
    else:
        known, damaged = folder.scan(world)
        try:
            _require_layout(context, mesh, stored)
            signature, outputs = _compare(context, folder, known)
        except ChangedError as error:
            raise InputError(_refusal(folder, stored, str(error))) from None
        if _forget(context, folder, signature, outputs, signed=stored["version"] >= SIGNED):
            known, _ = folder.scan(world)

    layout = _layout(context, replace(mesh, materials=None))
    header = on_root(world, lambda: folder.open_for(layout, context.study, context.user_files))
    groups.on_first(lambda: write_mesh(folder.store, mesh, header))
    groups.on_first(lambda: signature.with_seeded(problem).write(folder.store, space))
    for path in parts:
        note(f"{path} is damaged, and is written again")
    for path in damaged:
        note(f"{path} is damaged, and is solved again if it is needed")
    # What failed with other settings of the solver is tried again.
    standing = [key for key in known if known.read(Result, key).solver in (None, solver)]
    context.known.update({key: known[key] for key in standing})
    return set(context.known), digest(__version__, solver, list(space.fields))


def sign_solutions(context: RunContext, samples: list[Sample]) -> None:
    """Add probes near the smallest, the median and the largest snapshot to the signature."""
    problem, store, name = context.system.problem, context.store, origin("solved", context.study)
    space = problem.model.space
    snapshots = _steady_snapshots(context.known, [sample.key for sample in samples])
    snapshots.sort(key=lambda snapshot: float(np.linalg.norm(snapshot.sketch)))
    places = sorted({0, len(snapshots) // 2, len(snapshots) - 1}) if snapshots else []

    def sign() -> None:
        signature = Signature.read(store, space)
        if signature is None or name in signature.probes:
            return
        probes = []
        for snapshot in (snapshots[place] for place in places):
            (state,) = store.scatter(space.ordering, snapshot.key, "state")
            probes.append(probe_near(problem, state, np.array(snapshot.point)))
        replace(signature, probes=signature.probes | {name: probes}).write(store, space)

    context.groups.on_first(sign)


def reopen(
    folder: RunFolder, store: Store, groups: Groups, stage: Stages
) -> tuple[Outcome, Model, RunContext]:
    """A finished run, with its model and its full-order problem."""
    if not on_root(groups.world, folder.model.is_file):
        on_root(groups.world, folder.read_outcome)  # Its error says best why there is no model.
    model = everywhere(groups.world, lambda: load_unchecked(folder.model))
    if model.interpolates:
        raise InputError(f"{folder.path} has the snapshots of another solver, and no equations")
    outcome = on_root(groups.world, folder.read_outcome)
    if model.data.identity != outcome.identity:
        raise InputError(f"{folder.model} is not the model of the run in its folder; run it again")
    mesh = groups.each(lambda: read_stored_mesh(folder.store, groups.comm))
    needs = checked_needs(outcome.study, Census.of(mesh), groups)
    context = RunContext(outcome.study, mesh, needs, groups, store, stage)
    try:
        _require_same_problem(context, folder)
    except ChangedError as error:
        raise InputError(
            f"the problem that is rebuilt from {folder.path} differs in its {error} from the one "
            "that its results solve. Restore what its equations read, or run the study again "
            "with --overwrite"
        ) from None
    return outcome, model, context


def _require_same_problem(context: RunContext, folder: RunFolder) -> None:
    problem = context.system.problem
    signature = context.groups.each(lambda: Signature.read(folder.store, problem.model.space))
    if signature is None:
        _require_solved(context, folder.scan(context.world)[0])
        return
    _, outputs = context.groups.each(lambda: signature.compare(problem))
    if context.world.bcast(outputs):
        raise ChangedError("outputs")


def _layout(context: RunContext, mesh: MeshData) -> dict[str, str]:
    """Digests of what gives stored vectors and points their meaning."""
    fingerprint = context.world.bcast(context.groups.on_first(lambda: mesh.fingerprint))
    return {"mesh": fingerprint, "parameter names": digest(context.study.domain.names)}


def _require_layout(context: RunContext, mesh: MeshData, header: Json) -> None:
    # The probes see the materials. Before there were probes, they were a part of the mesh.
    if header["version"] >= SIGNED:
        mesh = replace(mesh, materials=None)
    layout = _layout(context, mesh)
    if changed := [part for part in layout if header["problem"].get(part) != layout[part]]:
        raise ChangedError(" and ".join(changed))


def _compare(
    context: RunContext, folder: RunFolder, known: Results
) -> tuple[Signature, set[str] | None]:
    """As `Signature.compare`, for the folder's signature and its snapshots."""
    groups, problem = context.groups, context.system.problem
    space = problem.model.space
    signature = groups.each(lambda: Signature.read(folder.store, space))
    if signature is None and (earlier := _earlier_problem(context, folder)):
        signature = groups.each(lambda: Signature.of_other(earlier, space))
    before = signature or Signature(space.size)
    signature, outputs = groups.each(lambda: before.compare(problem))
    _require_solved(context, known)
    return signature, context.world.bcast(outputs)


def _earlier_problem(context: RunContext, folder: RunFolder) -> DiscreteProblem | None:
    """That of the last run, if the folder holds all that it takes to build it.

    It stands in for a missing signature, as snapshots say nothing of time factors or outputs.
    """
    groups = context.groups
    try:
        study = on_root(context.world, lambda: folder.last_study(context.study))
        mesh = groups.each(lambda: read_stored_mesh(folder.store, groups.comm))
        return groups.each(lambda: build_problem(study, groups.comm, mesh))
    except HpcromError:
        return None


def _steady_snapshots(known: Results, keys: list[str]) -> list[Snapshot]:
    snapshots = (known.read(Snapshot, key) for key in keys)
    return [s for s in snapshots if s.failure is None and s.orbit is None]


def _require_solved(context: RunContext, known: Results) -> None:
    """The groups share the snapshots."""
    system = context.system
    snapshots = _steady_snapshots(known, [key for key in known if key.startswith(SNAPSHOTS)])
    snapshots = [s for s in snapshots if is_defined_at(system.model, s.point)]
    scales = field_scales(system, known)
    parts = context.groups.share(
        snapshots, lambda snapshot: unsolved_part(system, context.store, snapshot, scales)
    )
    if part := next(filter(None, parts), None):
        raise ChangedError(part)


def _forget(
    context: RunContext,
    folder: RunFolder,
    signature: Signature,
    outputs: set[str] | None,
    *,
    signed: bool,
) -> bool:
    """Delete what depends on the `outputs` that have changed, or on all for None.

    Returns whether anything went. Without a signature, the model's outputs cannot be trusted.
    """
    if outputs == set() and signed:
        return False
    on_root(context.world, folder.forget_model)
    if signature.steering if outputs is None else signature.steering & outputs:
        on_root(context.world, folder.forget_branches)
    return True


def _refusal(folder: RunFolder, header: Json, part: str) -> str:
    cause = f"{folder.path} holds results for a problem that differs in its {part}"
    if header["version"] < SIGNED:
        cause += ", or that an earlier release computed wrongly"
    return f"{cause}; give another folder, or --overwrite to delete them"
