"""The paper's table for a finished run: other clusterings and methods, from its snapshots."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from pathlib import Path

import numpy as np

from hpcrom._json import Json, to_json
from hpcrom.errors import ConvergenceError, InputError, unknown
from hpcrom.formats.keys import CLUSTERS
from hpcrom.formats.run_folder import SCRATCH
from hpcrom.parallel.groups import Comm, everywhere, on_root
from hpcrom.parallel.stop import Stop
from hpcrom.parallel.store import Store, scratch_store
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.data import Method
from hpcrom.rom.model import Model, load
from hpcrom.sampling.collection import collect
from hpcrom.study.domain import Mask
from hpcrom.study.schema import Basis, Study
from hpcrom.workflows.compare import scoring
from hpcrom.workflows.compare.scoring import Answer, Row
from hpcrom.workflows.compare.selection import BranchSelection
from hpcrom.workflows.compare.variants import Variants, default_settings, paper_settings
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.folder import Outcome, RunFolder
from hpcrom.workflows.launch import launched
from hpcrom.workflows.resume import reopen
from hpcrom.workflows.run.solved import SolvedSnapshots
from hpcrom.workflows.stages import Progress, Stages
from hpcrom.workflows.validate.against_full_order import Query, planned_queries, stored_references
from hpcrom.workflows.validate.validate import Branches, Points, answers

_SETTINGS = ("paper", "default")
_BASES = ("local", "global-1", "global-2", "means")


@dataclass(frozen=True)
class TestPoint:
    branch: str
    parameters: dict[str, float]


@dataclass(frozen=True)
class Comparison:
    """Each row has a result for each of the `points`. `version` is that of this format."""

    version: int
    name: str
    snapshots: int
    points: list[TestPoint]
    rows: list[Row]


def compare(
    folder: str | PathLike[str],
    points: Points | None = None,
    branch: Branches = None,
    *,
    clusters: Sequence[int] | None = None,
    all_branches: bool = False,
    basis_tolerance: float | None = None,
    ranks_per_solve: int = 1,
    comm: Comm | None = None,
    _progress: Progress | None = None,
) -> Json:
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
    home = RunFolder(Path(folder))
    with launched(comm, ranks_per_solve) as groups:
        on_root(groups.world, lambda: bool(home.read_outcome()))  # Before the lock leaves a file.
        stage = Stages(groups.world, Stop(), _progress)
        store = _ScratchStore(home.path)
        with stage.holding(home.path), scratch_store(groups.world, home.path):
            with stage("setup"):
                outcome, model, context = reopen(home, store, groups, stage)
                selection, queries = _test_points(
                    outcome.study, model, points, branch, all_branches
                )
                _read_results(context, home, outcome)
            with stage("validation"):
                keys = _full_states(context, outcome, queries)
            with stage("snapshot_matrix"):
                stored = groups, store, context.system, outcome.diagram, outcome.samples
                snapshots = collect(*stored, euclidean=True)
            used = _snapshots_on(selection, snapshots, queries)
            counts = sorted({int(k) for k in clusters}) if clusters is not None else None
            counts = counts or [min(len(_sizes(model)), int(used.sum()))]
            variants = Variants(stage, SolvedSnapshots(context), snapshots, used, counts)
            table = _Table(context, selection, queries, keys, model)
            rows = [*table.of_variants(variants, tolerance), table.of_run()]
    tested = [TestPoint(name, outcome.study.domain.named(point)) for name, point in queries]
    return dict(to_json(Comparison(1, model.name, int(used.sum()), tested, rows)))


class _ScratchStore(Store):
    """The run's store, with the projections kept apart from the run's own."""

    def path(self, key: str) -> Path:
        return super().path(key.replace(f"{CLUSTERS}/", f"{SCRATCH}/"))


def _read_results(context: RunContext, folder: RunFolder, outcome: Outcome) -> None:
    """Collective. Tells the context of all that is stored, but for the run's own projections."""
    known, _ = folder.scan(context.world)
    for sample in outcome.samples:
        if sample.key not in known:
            path = folder.store.path(sample.key)
            raise InputError(f"{path} is missing or damaged; run the study again")
    context.known.update({key: known[key] for key in known if not key.startswith(CLUSTERS)})


def _test_points(
    study: Study, model: Model, points: Points | None, branch: Branches, all_branches: bool
) -> tuple[BranchSelection, list[Query]]:
    regions = {branch.name: branch.region for branch in model.data.branches if not branch.family}
    asked = [branch] if branch is None or isinstance(branch, str) else list(branch)
    if not isinstance(branch, str | None) and len(asked) != len(points or []):
        raise InputError("give one branch, or one for each point")
    for name in filter(None, asked):
        if name in model.orbits:
            raise InputError(
                f"{name} is a branch of orbits, and the paper's methods are for steady states"
            )
        if name not in regions:
            raise unknown("branch", name, regions)
    selection = BranchSelection(regions, set(regions if all_branches else filter(None, asked)))
    if points is None:
        planned = planned_queries(study, model, spread=not study.validation.points)
        queries = [query for query in planned if branch in (None, query[0])]
    else:
        found = answers(model, points, branch)
        queries = [(solution.branch, list(solution.parameters.values())) for solution in found]
    queries = [query for query in queries if query[0] in regions]
    scaled = [study.domain.to_scaled(np.array([point])) for _, point in queries]
    queries = [q for q, at in zip(queries, scaled, strict=True) if selection.follows(q[0], at)[0]]
    if not queries:
        where = f" on {branch}" if isinstance(branch, str) else ""
        raise InputError(f"there are no test points{where}; give some with --at or --points")
    return selection, queries


def _full_states(context: RunContext, outcome: Outcome, queries: list[Query]) -> list[str]:
    """Collective. The keys of the full-order states at the test points, solved if they are new."""
    references = stored_references(context, outcome.diagram, queries)
    for (branch, point), reference in zip(queries, references, strict=True):
        if reference.failure is not None:
            where = f"on {branch} at {outcome.study.domain.describe(point)}"
            raise ConvergenceError(f"the full-order solve {where} failed: {reference.failure}")
    return [reference.key for reference in references]


def _sizes(model: Model) -> list[int]:
    """Of its steady bases."""
    return [cluster.modes for cluster in model.data.clusters if cluster.cycle is None]


def _snapshots_on(selection: BranchSelection, snapshots: SnapshotSet, queries: list[Query]) -> Mask:
    used = np.zeros(len(snapshots.points), dtype=bool)
    for number, name in enumerate(snapshots.regions):
        mine = snapshots.branches == number
        followed = mine & selection.follows(name, snapshots.scaled)
        # The selection may touch a branch only between two of its snapshots.
        used |= followed if followed.any() or name not in dict(queries) else mine
    return used


@dataclass(frozen=True)
class _Table:
    """Collective. `keys` are those of the full-order states, and `own` is the run's model."""

    context: RunContext
    selection: BranchSelection
    queries: list[Query]
    keys: list[str]
    own: Model

    def of_variants(self, variants: Variants, tolerance: float) -> list[Row]:
        context, path, rows = self.context, self.context.store.root / SCRATCH / "model.h5", []
        paper = paper_settings(context.study, tolerance, variants.snapshots, variants.used)
        for settings, study, make in (
            ("paper", paper, variants.local_and_global),
            ("paper", paper, variants.means),
            ("default", default_settings(context.study, tolerance), variants.local_and_global),
        ):
            for count, basis, trained in make(study):
                variants.source.write(path, trained)
                model = everywhere(context.world, lambda: load(path))
                head = count, settings, basis, study.basis.tolerance
                rows += self._rows(model, head, self._methods(settings, basis, study))
        rows.sort(key=lambda r: (r.clusters, _SETTINGS.index(r.settings), _BASES.index(r.basis)))
        return rows

    def of_run(self) -> Row:
        data, means = self.own.data, self.context.study.basis.kind == "means"
        count, basis = (
            (data.clusters[0].modes, "means") if means else (len(_sizes(self.own)), "local")
        )
        criterion, scope, solver = (data.defaults[key] for key in ("criterion", "scope", "solver"))
        method = Method(criterion=criterion, scope=scope, solver=solver)
        return self._rows(self.own, (count, "run", basis, None), [method])[0]

    def _methods(self, settings: str, basis: str, study: Study) -> list[Method]:
        criteria: list[str | None] = ["midrange", "mean"] if basis == "local" else [None]
        solvers = ["oseen", "newton"] if settings == "paper" else ["newton", "oseen"]
        if (settings, basis) == ("default", "local"):
            criteria = [*dict.fromkeys([self.own.data.defaults["criterion"], *criteria])]
            solvers = ["newton"]
        return [
            Method(criterion=criterion, scope=criterion and study.online.scope, solver=solver)
            for solver in solvers
            for criterion in criteria
        ]

    def _rows(
        self, model: Model, head: tuple[int, str, str, float | None], methods: list[Method]
    ) -> list[Row]:
        """`head` has the first four fields of each row."""
        context = self.context

        def results(i: int) -> list[Answer]:
            (state,), full = context.solving.load(self.keys[i], "state"), context.system.model
            return [scoring.answer(full, model, self.queries[i], state, m) for m in methods]

        def row(method: Method, found: list[Answer]) -> Row:
            errors = [answer.error for answer in found if answer.error is not None]
            complete = len(errors) == len(found)
            return Row(
                *head,
                **method,
                modes=_sizes(model),
                mean_error=float(np.mean(errors)) if complete else None,
                max_error=max(errors) if complete else None,
                failures=sum(answer.status != "ok" for answer in found),
                online_seconds=scoring.online_seconds(model, self.queries, method),
                switches=scoring.switches(model, self.selection, method),
                results=found,
            )

        by_method = zip(*context.groups.share(range(len(self.queries)), results), strict=True)
        # On one rank while the others sleep, so that they do not disturb the timing.
        return on_root(context.world, lambda: [*map(row, methods, map(list, by_method))])
