"""The model of a finished run against new full-order solves."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from hpcrom._json import Json, to_json
from hpcrom.errors import InputError
from hpcrom.mesh.census import Census
from hpcrom.parallel.groups import Comm, Groups, everywhere, on_root
from hpcrom.parallel.stop import Stop
from hpcrom.parallel.store import Store
from hpcrom.rom.answers import Solution
from hpcrom.rom.model import Model, load
from hpcrom.sampling.snapshots import solve_snapshots
from hpcrom.workflows.checks import measure_error, reference_solver, target_of
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.folder import Outcome, RunFolder
from hpcrom.workflows.launch import launched
from hpcrom.workflows.needs import checked_needs
from hpcrom.workflows.other_order import OtherOrder
from hpcrom.workflows.stages import Stages
from hpcrom.workflows.stored_mesh import read_stored_mesh

Points = Sequence[Mapping[str, float]]
Branches = str | Sequence[str | None] | None


def validate(
    folder: str | PathLike[str],
    points: Points,
    branch: Branches = None,
    *,
    order: int | None = None,
    ranks_per_solve: int = 1,
    comm: Comm | None = None,
    **options: Any,
) -> list[Json]:
    """Collective. The run's model against new full-order solves. It writes nothing.

    `branch` is one name, one for each point, or None for all that exist. `options` go to `solve`.
    Each result is that of `Solution.to_dict`, with `full_outputs`, `error` and `field_errors`.
    With an `order` it also solves with such elements, and adds the keys of an `OrderCheck`.
    """
    with launched(comm, ranks_per_solve) as groups:
        home = RunFolder(Path(folder))
        outcome, model, context = reopen(home, home.store, groups, Stages(groups.world, Stop()))
        asked, other = answers(model, points, branch, **options), None
        if order is not None:
            mesh = groups.each(lambda: read_stored_mesh(home.store, groups.comm))
            other = OtherOrder(context.system, model, mesh, groups, order)

        def work(solution: Solution) -> Json:
            query = solution.branch, list(solution.parameters.values())
            target = target_of(outcome.study, outcome.diagram, query)
            (full,) = solve_snapshots(context.solving, [target], reference_solver(outcome.study))
            result = dict(to_json(measure_error(context.solving, model, solution, full)))
            return result | (
                to_json(other.check(solution, context.solving.of(full.orbit).system, full.state))
                if other
                else {}
            )

        return groups.share(asked, work)


def answers(model: Model, points: Points, branch: Branches, **options: Any) -> list[Solution]:
    """At each point, on its branch or, if it has none, on all that exist."""
    names = [branch] * len(points) if branch is None or isinstance(branch, str) else branch
    found = []
    for point, name in zip(points, names, strict=True):
        found += (
            [model.solve(point, name, **options)] if name else model.solve_all(point, **options)
        )
    return found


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
