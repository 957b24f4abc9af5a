"""The paper's table for a finished run: other clusterings and methods, from its snapshots."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hpcrom._files import writing
from hpcrom.branches.atlas import Atlas
from hpcrom.errors import ConvergenceError, InputError, unknown
from hpcrom.offline import scoring, training, validation, variants
from hpcrom.offline.collection import Collection, collect
from hpcrom.offline.folder import Outcome, RunFolder
from hpcrom.offline.pipeline import launched, reopen
from hpcrom.offline.route import Route
from hpcrom.offline.validation import Check
from hpcrom.offline.workshop import Progress, Stages, Workshop
from hpcrom.online.model import Model, load
from hpcrom.parallel.groups import Comm, everywhere, on_root
from hpcrom.parallel.lock import holding
from hpcrom.parallel.records import Store
from hpcrom.parallel.stop import Stop
from hpcrom.study.domain import Mask
from hpcrom.study.schema import Basis, Study

FORMAT_VERSION = 1
_SCRATCH = ".compare"
_SETTINGS = ("paper", "default")
_BASES = ("local", "global-1", "global-2", "means")


def compare(
    folder: str | PathLike[str],
    points: Sequence[Mapping[str, float]] | None = None,
    branch: str | Sequence[str | None] | None = None,
    *,
    clusters: Sequence[int] | None = None,
    all_branches: bool = False,
    basis_tolerance: float | None = None,
    ranks_per_solve: int = 1,
    comm: Comm | None = None,
    _progress: Progress | None = None,
) -> dict[str, Any]:
    """Collective. The errors of local and global bases, in the paper's settings and the default.

    `clusters` are the values of K, by default the run's own. `points` default to the study's
    validation points; `branch` is one name, or one for each point. As in the paper, one branch
    counts at each point: the one named, or else the first stable one. `all_branches` lifts that.

    No snapshot is solved again. The folder gains only the full-order states at new test points.
    """
    tolerance = Basis().tolerance if basis_tolerance is None else basis_tolerance
    if not 0 < tolerance < 1:
        raise InputError(f"the basis tolerance must lie between 0 and 1, not {tolerance:g}")
    if clusters is not None and not (
        len(clusters) and all(isinstance(k, Integral) and k >= 1 for k in clusters)
    ):
        raise InputError("the numbers of clusters must be whole numbers, from 1 up")
    run = RunFolder(Path(folder))
    with launched(comm, ranks_per_solve) as groups:
        world = groups.world
        on_root(world, lambda: bool(run.read_outcome()))  # Before the lock leaves a file there.
        stage = Stages(world, Stop(np.inf), _progress)
        with (
            holding(world, run.path, stage.progress.note) as stage.guard,
            _scratch(world, run.path) as store,
        ):
            with stage("setup"):
                outcome, model, problem = reopen(run, groups)
                route, checks = _test_points(outcome.study, model, points, branch, all_branches)
                shop = Workshop(problem, groups, store, _stored(run, outcome, world), stage)
            with stage("validation"):
                keys = _full_states(shop, outcome.atlas, run.model, checks)
            with stage("snapshot_matrix"):
                collection = collect(shop, outcome.atlas, outcome.samples, euclidean=True)
            table = _Table(shop, route, checks, keys, model.describe()["defaults"])
            used = _snapshots_on(route, collection, checks)
            counts = sorted({int(k) for k in clusters}) if clusters is not None else None
            counts = counts or [min(len(model._data.clusters), int(used.sum()))]
            rows = table.of_variants(collection, used, counts, tolerance)
            rows += table.of_run(run.model, outcome.study)
    return {
        "version": FORMAT_VERSION,
        "name": model.name,
        "snapshots": int(np.count_nonzero(used)),
        "points": [{"branch": b, "parameters": outcome.study.domain.named(p)} for b, p in checks],
        "rows": rows,
    }


class _ScratchStore(Store):
    """The run's store, with the projections kept apart from the run's own."""

    def path(self, key: str) -> Path:
        return super().path(key.replace(f"{training.FOLDER}/", f"{_SCRATCH}/"))


@contextmanager
def _scratch(world: Comm, folder: Path) -> Iterator[Store]:
    """It lies in the run folder, since that is the one place known to be seen by every rank."""

    def make() -> None:
        shutil.rmtree(folder / _SCRATCH, ignore_errors=True)
        with writing(folder):
            (folder / _SCRATCH).mkdir()

    on_root(world, make)
    try:
        yield _ScratchStore(folder)
    finally:
        if world.rank == 0:
            shutil.rmtree(folder / _SCRATCH, ignore_errors=True)


def _stored(run: RunFolder, outcome: Outcome, world: Comm) -> dict[str, Any]:
    known, _ = run.scan(world)
    for sample in outcome.samples:
        if sample.key not in known:
            raise InputError(
                f"{run.store.path(sample.key)} is missing or damaged; run the study again"
            )
    return {key: facts for key, facts in known.items() if not key.startswith(training.FOLDER)}


def _test_points(
    study: Study,
    model: Model,
    points: Sequence[Mapping[str, float]] | None,
    branch: str | Sequence[str | None] | None,
    all_branches: bool,
) -> tuple[Route, list[Check]]:
    regions = {branch.name: branch.region for branch in model._data.branches}
    single = branch is None or isinstance(branch, str)
    asked: list[Any] = [branch] * len(points or [None]) if single else list(branch or [])
    if not single and len(asked) != len(points or []):
        raise InputError("give one branch, or one for each point")
    for name in filter(None, asked):
        if name not in regions:
            raise unknown("branch", name, regions)
    route = Route(regions, set(regions if all_branches else filter(None, asked)))
    if points is None:
        planned = validation.planned_checks(study, regions, spread=not study.validation.points)
        checks = [check for check in planned if branch in (None, check[0])]
    else:
        checks = [
            (found.branch, list(found.parameters.values()))
            for point, name in zip(points, asked, strict=False)
            for found in ([model.solve(point, name)] if name else model.solve_all(point))
        ]
    checks = [c for c in checks if route.follows(c[0], study.domain.to_unit(np.array([c[1]])))[0]]
    if not checks:
        where = f" on {branch}" if isinstance(branch, str) else ""
        raise InputError(f"there are no test points{where}; give some with --at or --points")
    return route, checks


def _full_states(shop: Workshop, atlas: Atlas, model: Path, checks: list[Check]) -> list[str]:
    """Collective. The keys of the full-order states at the test points, solved if they are new."""
    results = validation.validate_stored(shop, atlas, model, checks)
    for (branch, point), result in zip(checks, results, strict=True):
        if result.get("full_failure"):
            raise ConvergenceError(
                f"the full-order solve on {branch} at {shop.study.domain.describe(point)} "
                f"failed: {result['full_failure']}"
            )
    return [validation.check_target(shop.study, atlas, check).key for check in checks]


def _snapshots_on(route: Route, collection: Collection, checks: list[Check]) -> Mask:
    used = np.zeros(len(collection.samples), dtype=bool)
    for number, name in enumerate(collection.regions):
        mine = collection.branches == number
        followed = mine & route.follows(name, collection.units)
        # The route may touch a branch only between two of its snapshots.
        used |= followed if followed.any() or name not in dict(checks) else mine
    return used


@dataclass(frozen=True)
class _Table:
    """Makes the rows. `defaults` are the run's online settings. Methods are collective."""

    shop: Workshop
    route: Route
    checks: list[Check]
    keys: list[str]
    defaults: scoring.Options

    def of_variants(
        self, collection: Collection, used: Mask, counts: list[int], tolerance: float
    ) -> list[dict[str, Any]]:
        shop, path, rows = self.shop, self.shop.store.root / _SCRATCH / "model.h5", []
        paper = variants.paper_settings(shop.study, tolerance, collection, used)
        for settings, study, source in (
            ("paper", paper, variants.variants),
            ("paper", paper, variants.mean_variants),
            ("default", variants.default_settings(shop.study, tolerance), variants.variants),
        ):
            for variant in source(shop, collection, used, study, counts):
                variant.training.write(path, variant.data)
                head = {"clusters": variant.clusters, "settings": settings, "basis": variant.basis}
                head["basis_tolerance"] = study.basis.tolerance
                rows += self._rows(path, head, self._methods(settings, variant.basis, study))
        return sorted(
            rows,
            key=lambda r: (r["clusters"], _SETTINGS.index(r["settings"]), _BASES.index(r["basis"])),
        )

    def of_run(self, path: Path, study: Study) -> list[dict[str, Any]]:
        basis = "means" if study.basis.kind == "means" else "local"
        head = {"clusters": None, "settings": "run", "basis": basis, "basis_tolerance": None}
        (row,) = self._rows(path, head, [self.defaults])
        return [row | {"clusters": row["modes"][0] if basis == "means" else len(row["modes"])}]

    def _methods(self, settings: str, basis: str, study: Study) -> list[scoring.Options]:
        criteria: list[str | None] = ["midrange", "mean"] if basis == "local" else [None]
        solvers = ["oseen", "newton"] if settings == "paper" else ["newton", "oseen"]
        if (settings, basis) == ("default", "local"):
            criteria, solvers = (
                [*dict.fromkeys([self.defaults["criterion"], *criteria])],
                ["newton"],
            )
        return [
            {"criterion": criterion, "scope": criterion and study.online.scope, "solver": solver}
            for solver in solvers
            for criterion in criteria
        ]

    def _rows(
        self, path: Path, head: dict[str, Any], methods: list[scoring.Options]
    ) -> list[dict[str, Any]]:
        shop = self.shop
        model = everywhere(shop.world, lambda: load(path))

        def answers(i: int) -> list[dict[str, Any]]:
            (state,) = shop.bench.load(self.keys[i], "state")
            return [scoring.answer(shop.bench, model, self.checks[i], state, m) for m in methods]

        def row(options: scoring.Options, results: list[dict[str, Any]]) -> dict[str, Any]:
            errors = [result["error"] for result in results]
            return {
                **head,
                **options,
                "modes": [cluster.modes for cluster in model._data.clusters],
                "mean_error": None if None in errors else float(np.mean(errors)),
                "max_error": None if None in errors else max(errors),
                "failures": sum(result["status"] != "ok" for result in results),
                "online_seconds": scoring.online_seconds(model, self.checks, options),
                "switches": scoring.switches(model, self.route, options),
                "results": results,
            }

        found = shop.groups.share(range(len(self.checks)), answers)
        # On one rank while the others sleep, so that they do not disturb the timing.
        return on_root(
            shop.world, lambda: [row(m, [f[j] for f in found]) for j, m in enumerate(methods)]
        )
