"""The reduced model as its users see it: loading it, describing it, and solving with it.

A model is trained on snapshots, which are full-order solutions. They are sorted into clusters, each
with its own reduced basis. A query chooses a cluster for a point, which is one value of the
parameters, and solves the equations projected on that basis. This module checks the user's
arguments, and `Queries` does the numerical work.

A branch is a family of solutions that is single-valued in the parameters. It consists of steady
states or of orbits, which are periodic in time. An output is a scalar that the study defines, such
as a drag. A critical point is a bifurcation. All parameters here are in the user's units.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hpcrom._json import Json, to_json
from hpcrom.errors import InputError, ModelFileError, unknown
from hpcrom.formats.model_file import read_failure
from hpcrom.rom.answers import Solution, Solutions, with_orbit_names
from hpcrom.rom.data import Cluster, ModelData
from hpcrom.rom.file import read_model
from hpcrom.rom.operators.hyper_reduced import QuadratureOperator
from hpcrom.rom.query.sheet_queries import queries_of
from hpcrom.rom.stability import crossings
from hpcrom.study.domain import Array, Domain

_LARGE_BATCH = 20_000
"""From this number of points on, BLAS is limited to one thread. For fewer, setting the limit takes
longer than it saves."""


def load(path: str | PathLike[str]) -> Model:
    """Return the model in this file, or in the `model.h5` of this run folder.

    Raises ModelFileError for a model that has failed the checks of its run.
    """
    path = _model_file(path)
    cause = read_failure(path)
    if cause:
        raise ModelFileError(f"{path} gives no answers, since it failed its own checks: {cause}")
    return load_unchecked(path)


def load_unchecked(path: str | PathLike[str]) -> Model:
    """Return the model as `load` does, even if it has failed its checks, so it can be examined."""
    path = _model_file(path)
    return Model(read_model(path), path.absolute())


def _model_file(path: str | PathLike[str]) -> Path:
    """Return `path/model.h5` if the path is a folder, and otherwise the path itself."""
    return Path(path, "model.h5") if Path(path).is_dir() else Path(path)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keeps BLAS to one thread during many reduced solves.

    The matrices are small, and on a busy machine threads mostly wait for each other.
    """
    from threadpoolctl import threadpool_limits  # Not on the path of a single query.

    with threadpool_limits(1, user_api="blas"):
        yield


class Model:
    """A localized reduced-order model. Get one from `hpcrom.load`.

    The methods that solve take three options, which default to the study's [online] section.
    `criterion` is the rule that chooses a cluster for a point: "midrange", "mean", "ball", "hull",
    "nearest" or "learned". `scope` says whether that rule considers the snapshots of the "branch"
    or of "all" branches. `solver` is "newton" or "oseen".

    `data`, `queries`, `steady_clusters` and `outputs_and_period` serve hpcrom's other
    packages, and are not public.
    """

    def __init__(self, data: ModelData, path: Path | None = None) -> None:
        self.data = data
        self.queries = queries_of(data, path)
        self._domain = data.domain

    def __repr__(self) -> str:
        return f"<hpcrom.Model {self.name!r}: {self.parameters}, branches {self.branches}>"

    @property
    def name(self) -> str:
        """The name of the study that the model was trained on."""
        return self.data.name

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The trained range of each parameter."""
        return {p.name: (p.low, p.high) for p in self._domain.parameters}

    @property
    def branches(self) -> list[str]:
        """The names of all branches."""
        return [branch.name for branch in self.data.branches]

    @property
    def orbits(self) -> list[str]:
        """The names of the branches whose states are periodic orbits."""
        return [branch.name for branch in self.data.branches if branch.family is not None]

    @property
    def outputs(self) -> list[str]:
        """The names of the outputs."""
        return [output.name for output in self.data.outputs]

    @property
    def quantities(self) -> list[str]:
        """The outputs and, if there are orbits, "period", each "minima.NAME" and "maxima.NAME"."""
        return with_orbit_names(self.outputs) if self.orbits else self.outputs

    @property
    def rate_count(self) -> int:
        """How many growth rates an answer for a steady state has, or 0 if the model holds none."""
        return self.queries.rates[0].count

    @property
    def steady_clusters(self) -> list[Cluster]:
        """The clusters of steady states. They come before all clusters of orbits in the model."""
        return [cluster for cluster in self.data.clusters if not cluster.harmonics]

    def outputs_and_period(self, branches: Iterable[str] | None = None) -> list[str]:
        """Return the output names, and "period" if a given branch (default: any) has orbits."""
        periodic = set(self.orbits).intersection(self.branches if branches is None else branches)
        return [*self.outputs, "period"] if periodic else self.outputs

    @property
    def interpolates(self) -> bool:
        """True for a model of another solver's snapshots: it has no equations and no estimate."""
        # This is the number of samples of the full-order residual that the first cluster takes.
        _, residual_readings = self.data.clusters[0].spans[0]
        return not residual_readings

    @property
    def bifurcations(self) -> list[Json]:
        """The bifurcations that training has located, each as a dictionary.

        The keys are `kind`, `branch`, `parameters` and, at a Hopf point or on orbits, `frequency`.
        """
        return [to_json(found) for found in self.data.bifurcations]

    def critical(self, at: Mapping[str, float] | None = None) -> list[Json]:
        """Return the critical points along the one parameter to which `at` gives no value.

        They have the form of `bifurcations`. With several parameters, the reduced model is
        continued along that line. Raises OutOfRangeError for a value outside the trained range, and
        ConvergenceError if the list might not be complete.
        """
        at = {} if at is None else by_name(self._domain, at)
        for name in at.keys() - set(self._domain.names):
            raise unknown("parameter", name, self._domain.names)
        free = crossings.left_out(self._domain.names, at)
        point = self._point({**at, free: self.parameters[free][0]})
        if not self._domain.contains(np.array(point)):
            raise self.queries.outside(point, None, without=free)
        if self.interpolates:
            raise InputError("a model of another solver's snapshots knows no critical points")
        axis = self._domain.names.index(free)
        return [to_json(found) for found in self.queries.critical(point, axis)]

    def describe(self) -> Json:
        """Return what `hpcrom info` shows: sizes, parameters, branches, bifurcations and clusters.

        The ranges of the branches are given with the other parameters at the middle of theirs.
        """
        data = self.data
        description = {
            "name": data.name,
            "unknowns": data.unknowns,
            "snapshots": len(data.snapshots.points),
            "parameters": self.parameters,
            "outputs": self.outputs,
            "growth_rates": self.rate_count,
            "defaults": data.defaults,
            "branches": [self._describe_branch(name) for name in self.branches],
            "bifurcations": data.bifurcations,
            "clusters": [self._describe_cluster(k) for k in range(len(data.clusters))],
        }
        return dict(to_json(description))

    def _describe_branch(self, name: str) -> Json:
        """Return a branch's name, its number of snapshots, its ranges and whether it is periodic.

        `ranges` are the intervals of the first parameter on which it exists, and `unsettled` those
        on which its stability is unknown. The other parameters are at the middle of their ranges.
        """
        middle = self._domain.middle.tolist()
        return {
            "name": name,
            "snapshots": int((self.data.snapshots.branches == self.data.number(name)).sum()),
            "ranges": self.queries.intervals(name, middle),
            "unsettled": self.queries.intervals(name, middle, unsettled=True),
            "periodic": name in self.orbits,
        }

    def _describe_cluster(self, k: int) -> Json:
        """Return the snapshot and mode counts of cluster k, and the branches of its snapshots.

        A cluster of orbits adds its number of harmonics. One with a reduced quadrature rule adds
        the number of the rule's points.
        """
        cluster = self.data.clusters[k]
        of_members = self.data.snapshots.branches[self.data.snapshots.clusters == k]
        description: Json = {
            "size": len(of_members),
            "modes": cluster.modes,
            "branches": [self.branches[number] for number in np.unique(of_members)],
        }
        if cluster.harmonics:
            description["harmonics"] = cluster.harmonics
        if isinstance(cluster.operator, QuadratureOperator):
            description["quadrature_points"] = cluster.operator.samples.points
        return description

    def nodes(self, field: str, parameters: Mapping[str, float] | None = None) -> Array:
        """Return the coordinates, (nodes, dimension), at which `Solution.fields` gives this field.

        If the mesh moves with the parameters, they are those at `parameters`. Only the parameters
        that change the shape need a value. With None, the coordinates are those of the undeformed
        mesh.
        """
        layout = self.queries.fields.layout(field)
        if parameters is not None:
            # These are the parameters that occur in the formulas for the shape of the mesh.
            shaping = {name for theta in layout.coefficients or [] for name in theta.names}
            middle = self._domain.named(self._domain.middle)
            irrelevant = {name: value for name, value in middle.items() if name not in shaping}
            point = self._point({**irrelevant, **by_name(self._domain, parameters)})
            if not self._domain.contains(np.array(point)):
                raise self.queries.outside(point, None)
            layout = layout.deformed(self._domain.named(point))
        return layout.points.copy()

    def ranges(
        self, branch: str, others: Mapping[str, float] | None = None
    ) -> list[tuple[float, float]]:
        """Return the intervals of the first parameter that the branch covers, at given `others`."""
        first = self._domain.parameters[0]
        point = self._point({**(others or {}), first.name: first.low})
        return self.queries.intervals(branch, point)

    def solve(
        self,
        parameters: Mapping[str, float],
        branch: str | None = None,
        *,
        criterion: str | None = None,
        scope: str | None = None,
        solver: str | None = None,
        derivatives: bool = False,
        rates: bool = False,
    ) -> Solution:
        """Return the answer at one point. `branch` may be left out where only one exists.

        With `derivatives`, the answer also has the derivative of each output by each parameter.
        With `rates`, it has its `growth_rates`. A solve that fails raises nothing, and shows in the
        answer's `status`. Raises OutOfRangeError where the model does not hold the branch.
        """
        point = self._point(parameters)
        if branch is None:
            present = self.queries.present(point)
            if len(present) > 1:
                raise InputError(
                    f"several branches exist at {self._domain.describe(point)}: "
                    f"{', '.join(present)}; name one, or call solve_all"
                )
            branch = present[0]
        choice = self.queries.choose(branch, criterion, scope, solver)
        if rates:
            self.queries.rates[choice.branch].require()
        # `one` is the fast path, which computes no derivatives. Both return None outside the
        # branch.
        if derivatives:
            solution = self.queries.one_of_many(point, choice, derivatives, rates)
        else:
            solution = self.queries.one(point, choice, rates)
        if solution is None:
            raise self.queries.outside(point, branch)
        return solution

    def solve_all(
        self, parameters: Mapping[str, float], *, stable: bool = False, **options: Any
    ) -> list[Solution]:
        """Return the answer on each branch that exists at the point.

        With `stable`, only the answers that are known to be stable are returned. The `options` are
        those of `solve`.
        """
        names = self.queries.present(self._point(parameters))
        solutions = [self.solve(parameters, name, **options) for name in names]
        if stable and not all(branch.region.knows_stability for branch in self.data.branches):
            raise InputError("this model does not know which states are stable")
        return [solution for solution in solutions if solution.stable or not stable]

    def solve_many(
        self,
        parameters: Mapping[str, Any] | Any,
        branch: str | None = None,
        *,
        criterion: str | None = None,
        scope: str | None = None,
        solver: str | None = None,
        derivatives: bool = False,
        rates: bool = False,
    ) -> Solutions:
        """Return the answers on one branch at many points.

        `parameters` maps names to arrays or numbers, or is an array (points, parameters). A point
        outside the branch raises nothing, and gets the status "outside". `branch` may be left out
        if the model has only one.
        """
        if branch is None:
            if len(self.branches) > 1:
                raise InputError(f"name one of the branches: {', '.join(self.branches)}")
            branch = self.branches[0]
        choice = self.queries.choose(branch, criterion, scope, solver)
        if rates:
            self.queries.rates[choice.branch].require()
        points = self._points(parameters)
        with one_thread() if len(points) >= _LARGE_BATCH else nullcontext():
            return self.queries.many(points, choice, derivatives, rates=rates)

    def _point(self, parameters: Mapping[str, float]) -> list[float]:
        """Return the user's values in the order of the parameters, or raise InputError."""
        try:
            point = [float(parameters[name]) for name in self._domain.names]
            if len(parameters) == len(point) and math.isfinite(sum(point)):
                return point
        except (KeyError, IndexError, TypeError, ValueError):
            pass  # The cause is sought below, so that a good query does not pay for it.
        # These calls raise if it is no mapping, or if a name is unknown or missing.
        self._domain.ordered(by_name(self._domain, parameters))
        raise InputError(f"each parameter needs one finite number, not {dict(parameters)!r:.200}")

    def _points(self, parameters: Any) -> Array:
        """Return the user's points as a new array, (points, parameters), or raise InputError."""
        named = isinstance(parameters, Mapping)
        columns = self._domain.ordered(parameters) if named else [parameters]
        try:
            arrays = np.broadcast_arrays(*(np.atleast_1d(np.asarray(c, float)) for c in columns))
        except (TypeError, ValueError):
            raise InputError("the parameters must be numbers, in arrays of one length") from None
        points = np.stack(arrays, axis=-1) if named or arrays[0].ndim == 1 else arrays[0].copy()
        if points.ndim != 2 or points.shape[1] != len(self._domain):
            raise InputError(f"give one row for each point, with {', '.join(self._domain.names)}")
        return points


def by_name(domain: Domain, values: Any) -> Mapping[str, Any]:
    """Return the user's parameter values unchanged, or raise InputError if they are no mapping."""
    if not isinstance(values, Mapping):
        raise InputError(f"give the parameters by name: {', '.join(domain.names)}")
    return values
