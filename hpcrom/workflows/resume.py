"""Takes up a run folder again: to go on with its run, or to use its finished model.

Stored results are used only if the problem still computes what it did. Two tests decide that: the
problem must have the folder's signature, and the stored snapshots must solve it. Every function
here is collective on all ranks.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcrom._files import digest
from hpcrom._json import Json
from hpcrom._version import __version__
from hpcrom.equations.build import build_problem
from hpcrom.equations.user_file import located
from hpcrom.errors import HpcromError, InputError
from hpcrom.fom.signature import is_defined_at, point_near
from hpcrom.formats.keys import SNAPSHOTS
from hpcrom.formats.records import Result, Results
from hpcrom.formats.upgrade import VERSION
from hpcrom.mesh.cells import MeshData
from hpcrom.parallel.groups import Groups, everywhere, on_root
from hpcrom.parallel.store import Store
from hpcrom.rom.model import Model, load_unchecked
from hpcrom.sampling.samples import Sample
from hpcrom.sampling.snapshots import Snapshot
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.folder import Outcome, RunFolder, code_of
from hpcrom.workflows.identity import (
    ChangedError,
    Signature,
    field_scales,
    origin,
    require_one_problem,
    unsolved_part,
)
from hpcrom.workflows.setup import Setup
from hpcrom.workflows.stages import Stages
from hpcrom.workflows.stored_mesh import read_stored_mesh, write_mesh


def resume(
    context: RunContext, folder: RunFolder, mesh: MeshData, *, overwrite: bool
) -> tuple[set[str], str]:
    """Open the folder for the context's problem, and tell the context of its sound results.

    Returns their keys, and a digest of all that decides the model besides the study. Raises
    InputError, and leaves the folder as it is, if the results belong to another problem.
    """
    world = context.world
    problem = context.system.problem
    space = problem.model.space
    if context.groups.count > 1 and code_of(context.study) is not None:
        require_one_problem(context.groups, problem)
    damaged_parts = on_root(world, folder.damaged_parts)
    header = on_root(world, folder.stored_header)
    if header is None or overwrite or not on_root(world, folder.has_results):
        on_root(world, folder.clear)
        signature = Signature(space.size)
        known = Results()
        damaged_results: list[Path] = []
    else:
        known, damaged_results = folder.scan(world)
        signature, known = _take_over(context, folder, mesh, header, known)
    _describe_problem(context, folder, mesh, signature)

    note = context.stage.progress.note
    for path in damaged_parts:
        note(f"{path} is damaged, and is written again")
    for path in damaged_results:
        note(f"{path} is damaged, and is solved again if it is needed")

    # What failed with other settings of the solver is left out, and so is tried again.
    solver = context.solving.solver_digest
    for key, facts in known.items():
        if known.read(Result, key).solver in (None, solver):
            context.known[key] = facts
    return set(context.known), digest(__version__, solver, list(space.fields))


def _take_over(
    context: RunContext, folder: RunFolder, mesh: MeshData, header: Json, known: Results
) -> tuple[Signature, Results]:
    """Check that the `known` results belong to the problem, and delete those that are stale.

    Returns the signature with the problem's present outputs, and the results that are left.
    """
    world = context.world
    outdated = header["version"] < VERSION
    try:
        _require_same_digests(context, mesh, header["problem"])
        signature, changed_outputs = _compare_signature(context, folder)
        _require_solved(context, known)
    except ChangedError as error:
        cause = f"{folder.path} holds results for a problem that differs in its {error}"
        if outdated:
            cause += ", or that an earlier release computed wrongly"
        raise InputError(f"{cause}; give another folder, or --overwrite to delete them") from None

    if outdated:
        on_root(world, lambda: folder.migrate(known))
    if changed_outputs is None:  # The signature cannot tell, so any term may have changed.
        on_root(world, folder.forget_model)
        on_root(world, folder.forget_projections)
        changed_outputs = set(signature.steering)
    elif changed_outputs:
        on_root(world, folder.forget_model)
    elif not outdated:
        return signature, known
    if changed_outputs & signature.steering:
        on_root(world, folder.forget_branches)
    left, _ = folder.scan(world)
    return signature, left


def _describe_problem(
    context: RunContext, folder: RunFolder, mesh: MeshData, signature: Signature
) -> None:
    """Write the folder's header, its copies of the mesh and the user's code, and the signature."""
    problem = context.system.problem
    digests = _digests(context, mesh)
    code = code_of(context.study)
    if code is not None:
        code = located(code)
    header = on_root(context.world, lambda: folder.open_for(digests, code, context.user_files))

    def write() -> None:
        write_mesh(folder.store, mesh, header)
        signature.with_seeded(problem, context.study).write(folder.store, problem.model.space)

    context.groups.on_first(write)


def sign_solutions(context: RunContext, samples: list[Sample]) -> None:
    """Add points near the smallest, the median and the largest snapshot to the signature."""
    problem = context.system.problem
    space = problem.model.space
    store = context.store
    name = origin("solved", context.study)
    snapshots = _steady_snapshots(context.known, [sample.key for sample in samples])
    snapshots.sort(key=lambda snapshot: float(np.linalg.norm(snapshot.sketch)))
    places = sorted({0, len(snapshots) // 2, len(snapshots) - 1}) if snapshots else []

    def sign() -> None:
        signature = Signature.read(store, space)
        if signature is None or name in signature.points:
            return
        points = []
        for snapshot in (snapshots[place] for place in places):
            (state,) = store.scatter(space.ordering, snapshot.key, "state")
            points.append(point_near(problem, state, np.array(snapshot.point)))
        replace(signature, points=signature.points | {name: points}).write(store, space)

    context.groups.on_first(sign)


def reopen(
    folder: RunFolder, store: Store, groups: Groups, stage: Stages
) -> tuple[Outcome, Model, RunContext]:
    """Return a finished run's outcome, its model, and a context with its problem built again.

    It writes nothing. The context keeps its results in the `store`.
    """
    if not on_root(groups.world, folder.model.is_file):
        on_root(groups.world, folder.read_outcome)  # Its error says best why there is no model.
    model = everywhere(groups.world, lambda: load_unchecked(folder.model))
    if model.interpolates:
        raise InputError(f"{folder.path} has the snapshots of another solver, and no equations")
    outcome = on_root(groups.world, folder.read_outcome)
    if model.data.identity != outcome.identity:
        raise InputError(f"{folder.model} is not the model of the run in its folder; run it again")
    setup = Setup.of_folder(outcome.study, folder.store, folder.path, groups)
    context = RunContext(setup, groups, store, stage)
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
    """Raise ChangedError unless the problem has the folder's signature, outputs included.

    If the folder has no signature, its snapshots must solve the problem instead.
    """
    problem = context.system.problem
    signature = context.groups.each(lambda: Signature.read(folder.store, problem.model.space))
    if signature is None:
        known, _ = folder.scan(context.world)
        _require_solved(context, known)
        return
    _, changed_outputs = context.groups.each(lambda: signature.compare(problem))
    if context.world.bcast(changed_outputs):
        raise ChangedError("outputs")


def _digests(context: RunContext, mesh: MeshData) -> dict[str, str]:
    """Return digests of what the signature takes for granted, by the names that an error gives.

    The materials are left out of that of the mesh, since the signature sees what they do.
    """
    return {
        "mesh": _fingerprint(context, replace(mesh, materials=None)),
        "parameter names": digest(context.study.domain.names),
    }


def _fingerprint(context: RunContext, mesh: MeshData) -> str:
    return str(context.world.bcast(context.groups.on_first(lambda: mesh.fingerprint)))


def _require_same_digests(context: RunContext, mesh: MeshData, stored: Json) -> None:
    """Raise ChangedError unless the problem has the digests that are `stored` in the header."""
    present = _digests(context, mesh)
    if "mesh and materials" in stored:  # A folder that has no signature to see them.
        del present["mesh"]
        present["mesh and materials"] = _fingerprint(context, mesh)
    changed = [part for part in present if stored.get(part) != present[part]]
    if changed:
        raise ChangedError(" and ".join(changed))


def _compare_signature(context: RunContext, folder: RunFolder) -> tuple[Signature, set[str] | None]:
    """Do `Signature.compare` for the folder's signature and the context's problem."""
    problem = context.system.problem
    space = problem.model.space
    stored = context.groups.each(lambda: Signature.read(folder.store, space))
    before = stored or _signature_of_last_run(context, folder)
    signature, changed_outputs = context.groups.each(lambda: before.compare(problem))
    return signature, context.world.bcast(changed_outputs)


def _signature_of_last_run(context: RunContext, folder: RunFolder) -> Signature:
    """Make up for a missing signature, by building the last run's problem from the folder.

    The snapshots alone would say nothing of time factors or outputs. The result has no points if
    the folder lacks something that this problem needs.
    """
    groups = context.groups
    space = context.system.problem.model.space
    try:
        study = on_root(context.world, lambda: folder.last_study(context.study))
        mesh = groups.each(lambda: read_stored_mesh(folder.store, groups.comm))
        earlier = groups.each(lambda: build_problem(study, groups.comm, mesh))
    except HpcromError:
        return Signature(space.size)
    return groups.each(lambda: Signature.of_other(earlier, study, space))


def _steady_snapshots(known: Results, keys: list[str]) -> list[Snapshot]:
    """Return those of these snapshots that were solved and are no orbits. Not collective."""
    snapshots = (known.read(Snapshot, key) for key in keys)
    return [found for found in snapshots if found.failure is None and found.orbit is None]


def _require_solved(context: RunContext, known: Results) -> None:
    """Raise ChangedError unless each steady snapshot solves the problem. The groups share them."""
    system = context.system
    steady = _steady_snapshots(known, [key for key in known if key.startswith(SNAPSHOTS)])
    snapshots = [snapshot for snapshot in steady if is_defined_at(system.model, snapshot.point)]
    scales = field_scales(system, known)
    parts = context.groups.share(
        snapshots, lambda snapshot: unsolved_part(system, context.store, snapshot, scales)
    )
    for part in parts:
        if part is not None:
            raise ChangedError(part)
