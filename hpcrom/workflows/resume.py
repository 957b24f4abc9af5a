"""Takes up a run folder again: to go on with its run, or to use its finished model."""

from hpcrom._files import digest
from hpcrom._version import __version__
from hpcrom.errors import InputError
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.parallel.groups import Groups, everywhere, on_root
from hpcrom.parallel.records import Result
from hpcrom.parallel.store import Store
from hpcrom.rom.model import Model, load
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.folder import Outcome, RunFolder
from hpcrom.workflows.needs import checked_needs
from hpcrom.workflows.stages import Stages
from hpcrom.workflows.stored_mesh import read_stored_mesh, write_mesh


def resume(
    context: RunContext, folder: RunFolder, mesh: MeshData, *, overwrite: bool
) -> tuple[set[str], str]:
    """Opens the folder, and tells the context of its sound results.

    Returns their keys, and a digest of all but the study that decides the model.
    """
    world, note, solver = context.world, context.stage.progress.note, context.solving.solver_digest
    parts = on_root(world, folder.damaged_parts)
    fingerprint = context.groups.on_first(lambda: mesh.fingerprint) or ""
    problem = context.system.problem, fingerprint
    header = on_root(world, lambda: folder.open_for(*problem, overwrite=overwrite))
    context.groups.on_first(lambda: write_mesh(folder.store, mesh, header))
    known, damaged = folder.scan(world)
    for path in parts:
        note(f"{path} is damaged, and is written again")
    for path in damaged:
        note(f"{path} is damaged, and is solved again if it is needed")
    # What failed with other settings of the solver is tried again.
    standing = [key for key in known if known.read(Result, key).solver in (None, solver)]
    context.known.update({key: known[key] for key in standing})
    return set(context.known), digest(__version__, solver)


def reopen(
    folder: RunFolder, store: Store, groups: Groups, stage: Stages
) -> tuple[Outcome, Model, RunContext]:
    """Collective. A finished run, with its model and its full-order problem."""
    if not on_root(groups.world, folder.model.is_file):
        on_root(groups.world, folder.read_outcome)  # Its error says best why there is no model.
    model = everywhere(groups.world, lambda: load(folder.model))
    if model.interpolates:
        raise InputError(f"{folder.path} has the snapshots of another solver, and no equations")
    outcome = on_root(groups.world, folder.read_outcome)
    if model.data.identity != outcome.identity:
        raise InputError(f"{folder.model} is not the model of the run in its folder; run it again")
    mesh = groups.each(lambda: read_stored_mesh(folder.store, groups.comm))
    needs = checked_needs(outcome.study, Census.of(mesh), groups)
    return outcome, model, RunContext(outcome.study, mesh, needs, groups, store, stage)
