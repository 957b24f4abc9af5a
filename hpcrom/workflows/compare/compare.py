"""The paper's table for a finished run: other clusterings and methods, from its snapshots."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import NamedTuple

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
"""For each K, the rows are in the order of these settings, and then of these bases."""
_VERSION = 1


@dataclass(frozen=True)
class TestPoint:
    """A point at which all methods are held against the full-order state."""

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
                    outcome.study, model, points, branch, all_branches=all_branches
                )
                _read_results(context, home, outcome)
            with stage("validation"), context.releasing():
                keys = _full_states(context, outcome, model, queries)
            with stage("snapshot_matrix"):
                snapshots = collect(
                    groups, store, context.solving, outcome.diagram, outcome.samples, euclidean=True
                )
            used = _snapshots_on(selection, snapshots, queries)
            if clusters is None:
                clusters = [min(len(model.steady_clusters), int(used.sum()))]
            variants = Variants(
                stage=stage,
                source=SolvedSnapshots(context),
                snapshots=snapshots,
                used=used,
                counts=sorted({int(k) for k in clusters}),
            )
            table = _Table(
                context=context, selection=selection, queries=queries, keys=keys, own=model
            )
            rows = [*table.of_variants(variants, tolerance), table.of_run()]
    comparison = Comparison(
        version=_VERSION,
        name=model.name,
        snapshots=int(used.sum()),
        points=[TestPoint(name, outcome.study.domain.named(point)) for name, point in queries],
        rows=rows,
    )
    return dict(to_json(comparison))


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
    study: Study, model: Model, points: Points | None, branch: Branches, *, all_branches: bool
) -> tuple[BranchSelection, list[Query]]:
    """Which steady branch counts where, and the test points that lie on a branch that counts."""
    regions = {
        name: model.queries.region(name) for name in model.branches if name not in model.orbits
    }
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
        queries = [(name, point) for name, point in planned if branch in (None, name)]
    else:
        found = answers(model, points, branch)
        queries = [(solution.branch, list(solution.parameters.values())) for solution in found]
    queries = [
        (name, point)
        for name, point in queries
        if name in regions and selection.follows(name, study.domain.to_scaled(np.array([point])))[0]
    ]
    if not queries:
        where = f" on {branch}" if isinstance(branch, str) else ""
        raise InputError(f"there are no test points{where}; give some with --at or --points")
    return selection, queries


def _full_states(
    context: RunContext, outcome: Outcome, model: Model, queries: list[Query]
) -> list[str]:
    """Collective. The keys of the full-order states at the test points, solved if they are new."""
    references = stored_references(context, outcome.diagram, model, queries)
    for (branch, point), reference in zip(queries, references, strict=True):
        if reference.failure is not None:
            where = f"on {branch} at {outcome.study.domain.describe(point)}"
            raise ConvergenceError(f"the full-order solve {where} failed: {reference.failure}")
    return [reference.key for reference in references]


def _snapshots_on(selection: BranchSelection, snapshots: SnapshotSet, queries: list[Query]) -> Mask:
    """Which snapshots lie on a branch that counts at their point."""
    tested = {name for name, _ in queries}
    used = np.zeros(len(snapshots.points), dtype=bool)
    for number, name in enumerate(snapshots.regions):
        mine = snapshots.branches == number
        followed = mine & selection.follows(name, snapshots.scaled)
        if name in tested and not followed.any():
            followed = mine  # The branch counts only between two of its snapshots.
        used |= followed
    return used


class _Head(NamedTuple):
    """The first fields of a `Row`, which all methods on one model share."""

    clusters: int
    settings: str
    basis: str
    basis_tolerance: float | None


@dataclass(frozen=True)
class _Table:
    """Makes the rows of a comparison. Its methods are collective.

    Attributes:
        queries: the branch and the parameters of each test point.
        keys: those of the records of the full-order states there.
        own: the run's own model.
    """

    context: RunContext
    selection: BranchSelection
    queries: list[Query]
    keys: list[str]
    own: Model

    def of_variants(self, variants: Variants, tolerance: float) -> list[Row]:
        """Trains each variant in turn, and tries it with each of its methods."""
        context = self.context
        path = context.store.root / SCRATCH / "model.h5"
        rows = []
        paper = paper_settings(context.study, tolerance, variants.snapshots, variants.used)
        for settings, study, make in (
            ("paper", paper, variants.local_and_global),
            ("paper", paper, variants.means),
            ("default", default_settings(context.study, tolerance), variants.local_and_global),
        ):
            for count, basis, trained in make(study):
                variants.source.write(path, trained)
                model = everywhere(context.world, lambda: load(path))
                head = _Head(count, settings, basis, study.basis.tolerance)
                rows += self._rows(model, head, self._methods(settings, basis, study))
        rows.sort(key=lambda r: (r.clusters, _SETTINGS.index(r.settings), _BASES.index(r.basis)))
        return rows

    def of_run(self) -> Row:
        """The row of the run's own model, with its own method."""
        defaults = self.own.data.defaults
        method = Method(
            criterion=defaults["criterion"], scope=defaults["scope"], solver=defaults["solver"]
        )
        if self.context.study.basis.kind == "means":
            head = _Head(self.own.data.clusters[0].modes, "run", "means", None)
        else:
            head = _Head(len(self.own.steady_clusters), "run", "local", None)
        (row,) = self._rows(self.own, head, [method])
        return row

    def _methods(self, settings: str, basis: str, study: Study) -> list[Method]:
        """The criteria and solvers to try. A single basis needs no criterion, and no scope."""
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

    def _rows(self, model: Model, head: _Head, methods: list[Method]) -> list[Row]:
        """A row for each method on one model. The groups share out the test points."""
        context = self.context

        def at_point(i: int) -> list[Answer]:
            (state,) = context.solving.load(self.keys[i], "state")
            return [
                scoring.answer(
                    context.system.model, model, self.queries[i], state=state, method=method
                )
                for method in methods
            ]

        def row(method: Method, found: list[Answer]) -> Row:
            errors = [answer.error for answer in found if answer.error is not None]
            complete = len(errors) == len(found)
            return Row(
                *head,
                **method,
                modes=[cluster.modes for cluster in model.steady_clusters],
                mean_error=float(np.mean(errors)) if complete else None,
                max_error=max(errors) if complete else None,
                failures=sum(answer.status != "ok" for answer in found),
                online_seconds=scoring.online_seconds(model, self.queries, method),
                switches=scoring.switches(model, self.selection, method),
                results=found,
            )

        by_point = context.groups.share(range(len(self.queries)), at_point)
        by_method = [list(found) for found in zip(*by_point, strict=True)]
        # On one rank while the others sleep, so that they do not disturb the timing.
        return on_root(context.world, lambda: list(map(row, methods, by_method)))
