"""The offline stages in their order. Every function here is collective."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hpcrom._files import write_json
from hpcrom.branches.curve import Bench, solver_digest
from hpcrom.branches.states import solve_states
from hpcrom.branches.survey import survey
from hpcrom.errors import ConvergenceError, HpcromError, InputError, StoppedError
from hpcrom.fom.problem import Problem, build_problem, load_mesh
from hpcrom.offline import validation
from hpcrom.offline.building import build
from hpcrom.offline.external import run_external
from hpcrom.offline.folder import Outcome, RunFolder
from hpcrom.offline.summary import failed_check, summarize
from hpcrom.offline.workshop import Progress, Stages, Workshop
from hpcrom.online.model import Model, load
from hpcrom.parallel.failure import failing_together
from hpcrom.parallel.groups import Comm, Groups, everywhere, on_root
from hpcrom.parallel.launch import check_launch, limit_threads
from hpcrom.parallel.lock import holding
from hpcrom.parallel.stop import Stop
from hpcrom.study.checks import KeyedError
from hpcrom.study.loader import load_study, locate_error
from hpcrom.study.schema import Study


@contextmanager
def launched(comm: Comm | None, ranks_per_solve: int) -> Iterator[Groups]:
    """The groups of a checked launch, on which an error on any rank ends all."""
    world = MPI.COMM_WORLD if comm is None else comm
    with failing_together(world):
        check_launch(MPI.COMM_WORLD)
        limit_threads(world)
        yield Groups.split(world, ranks_per_solve)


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
) -> dict[str, Any]:
    """Run or resume a study, given as a file or a built-in name. Returns its summary.

    `overrides` are "KEY=VALUE" texts. After `time_limit` seconds it raises StoppedError.
    """
    source = Path(study)
    stop = _stop or Stop(math.inf if time_limit is None else time_limit)
    with launched(comm, ranks_per_solve) as groups:
        settings = on_root(groups.world, lambda: load_study(source, overrides))
        stages = Stages(groups.world, stop, _progress)
        try:
            if settings.snapshots is not None:
                return run_external(settings, RunFolder(Path(folder)), stages, overwrite)
            return _run(settings, RunFolder(Path(folder)), groups, stages, overwrite)
        except KeyedError as error:
            raise locate_error(source, overrides, error) from None
        except HpcromError as error:
            # A signal to the job also ends the compiler. A true fault shows again on resuming.
            if stop.signalled and not isinstance(error, InputError):
                raise StoppedError(stop.cause) from error
            raise


def _run(
    study: Study, folder: RunFolder, groups: Groups, stage: Stages, overwrite: bool
) -> dict[str, Any]:
    world = groups.world
    with stage("setup"):
        mesh = on_root(world, lambda: load_mesh(study))
        problem = groups.each(lambda: build_problem(study, groups.comm, mesh))
    with holding(world, folder.path, stage.progress.note) as stage.guard:
        with stage("setup"):
            parts = on_root(world, folder.damaged_parts)
            on_root(world, lambda: folder.open_for(study, mesh, overwrite=overwrite))
            known, damaged = folder.scan(world)
        for path in parts:
            stage.progress.note(f"{path} is damaged, and is written again")
        for path in damaged:
            stage.progress.note(f"{path} is damaged, and is solved again if it is needed")
        solver = solver_digest(study)
        known = {
            key: facts for key, facts in known.items() if facts.get("solver", solver) == solver
        }
        reused, shop = set(known), Workshop(problem, groups, folder.store, known, stage)
        with stage("snapshots"):
            found = shop.run(lambda plan: survey(plan, shop.bench, groups.count))
        built = build(shop, found.atlas, found.samples)
        with stage("model"):
            on_root(world, lambda: folder.summary.unlink(missing_ok=True))
            built.training.write(folder.model, built.data)
            outcome = Outcome(
                study, found.atlas, built.samples, built.data.identity if built.data else ""
            )
            on_root(world, lambda: folder.write_outcome(outcome))
        with stage("validation"):
            planned = validation.planned_checks(study, built.training.collection.regions)
            checks = validation.validate_stored(shop, found.atlas, folder.model, planned)
        summary = summarize(shop, found, built, checks, reused)

        def finish() -> dict[str, Any]:
            write_json(folder.summary, summary)
            folder.prune(built.training.keys)
            return summary

        summary = on_root(world, finish)
    if cause := failed_check(summary, study):
        for warning in summary["warnings"]:
            stage.progress.note(warning)
        raise ConvergenceError(
            f"the model fails its own checks: {cause}. More samples or larger bases may cure that; "
            f"the snapshots, the model and summary.json are kept in {folder.path}"
        )
    return summary


def reopen(folder: RunFolder, groups: Groups) -> tuple[Outcome, Model, Problem]:
    """Collective. A finished run, with its model and its full-order problem."""
    if on_root(groups.world, lambda: folder.model.is_file() and load(folder.model).interpolates):
        raise InputError(f"{folder.path} has the snapshots of another solver, and no equations")
    outcome, mesh = on_root(groups.world, folder.read_outcome)
    model = everywhere(groups.world, lambda: load(folder.model))
    if model._data.identity != outcome.identity:
        raise InputError(f"{folder.model} is not the model of the run in its folder; run it again")
    problem = groups.each(lambda: build_problem(outcome.study, groups.comm, mesh))
    return outcome, model, problem


def validate(
    folder: str | PathLike[str],
    points: Sequence[Mapping[str, float]],
    branch: str | Sequence[str | None] | None = None,
    *,
    ranks_per_solve: int = 1,
    comm: Comm | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """The run's model against new full-order solves. It writes nothing.

    `branch` is one name, one for each point, or None for all that exist. `options` go to `solve`.
    Each result is that of `Solution.to_dict`, with `full_outputs`, `error` and `field_errors`.
    """
    branches = [branch] * len(points) if branch is None or isinstance(branch, str) else branch
    with launched(comm, ranks_per_solve) as groups:
        run_folder = RunFolder(Path(folder))
        outcome, model, problem = reopen(run_folder, groups)
        checks = [
            (answer.branch, list(answer.parameters.values()))
            for point, name in zip(points, branches, strict=True)
            for answer in (
                [model.solve(point, name, **options)] if name else model.solve_all(point, **options)
            )
        ]
        ordering, study = problem.model.space.ordering, outcome.study
        bench = Bench(problem, lambda key, *names: run_folder.store.scatter(ordering, key, *names))

        def work(check: validation.Check) -> dict[str, Any]:
            target = validation.check_target(study, outcome.atlas, check)
            (record,) = solve_states(bench, [target], validation.reference_solver(study))
            state = record.facts.get("failure") or record.vectors["state"]
            return validation.measure_error(bench, model, check, state, **options)

        return groups.share(checks, work)
