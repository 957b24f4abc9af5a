"""The model of a finished run against new full-order solves."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from hpcrom._json import Json, to_json
from hpcrom.continuation.results import Spectrum
from hpcrom.parallel.groups import Comm
from hpcrom.parallel.stop import Stop
from hpcrom.rom.answers import Solution
from hpcrom.rom.model import Model
from hpcrom.sampling.snapshots import Snapshot, solve_snapshots
from hpcrom.workflows.folder import RunFolder
from hpcrom.workflows.launch import launched
from hpcrom.workflows.resume import reopen
from hpcrom.workflows.stages import Stages
from hpcrom.workflows.stored_mesh import read_stored_mesh
from hpcrom.workflows.validate.against_full_order import (
    answer_with_rates,
    measure_error,
    reference_solver,
    target_of,
    with_examination,
    with_spectrum,
)
from hpcrom.workflows.validate.other_order import OtherOrder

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
    That of a steady state also has the `growth_rates` of both models, and `full_stable`.
    With an `order` it also solves with such elements, and adds the keys of an `OrderCheck`.
    """
    with launched(comm, ranks_per_solve) as groups:
        home = RunFolder(Path(folder))
        outcome, model, context = reopen(home, home.store, groups, Stages(groups.world, Stop()))
        asked = answers(model, points, branch, **options)
        other = None
        if order is not None:
            mesh = groups.each(lambda: read_stored_mesh(home.store, groups.comm))
            other = OtherOrder(context, model, mesh, order)

        def work(solution: Solution) -> Json:
            query = solution.branch, list(solution.parameters.values())
            study = outcome.study
            target = target_of(study, outcome.diagram, model, query)
            target = with_examination(study, model, query, target)
            full, *spectra = solve_snapshots(context.solving, [target], reference_solver(study))
            assert isinstance(full, Snapshot)
            solution = answer_with_rates(model, solution.parameters, solution.branch, **options)
            check = measure_error(context.solving, model, solution, full)
            for spectrum in spectra:
                assert isinstance(spectrum, Spectrum)
                check = with_spectrum(check, spectrum)
            result = dict(to_json(check))
            if other is not None:
                result |= to_json(other.check(solution, context.solving.of(full.orbit), full.state))
            return result

        with context.releasing():
            return groups.share(asked, work)


def answers(model: Model, points: Points, branch: Branches, **options: Any) -> list[Solution]:
    """The model's answers at each point: on its branch or, if it has none, on all that exist."""
    names = [branch] * len(points) if branch is None or isinstance(branch, str) else branch
    found = []
    for point, name in zip(points, names, strict=True):
        if name:
            found.append(model.solve(point, name, **options))
        else:
            found += model.solve_all(point, **options)
    return found
