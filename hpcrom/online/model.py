"""The reduced model, as its users see it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hpcrom.errors import InputError, OutOfRangeError, unknown
from hpcrom.online.answers import Solution, Solutions
from hpcrom.online.data import ModelData
from hpcrom.online.fields import Fields
from hpcrom.online.file import read_model
from hpcrom.online.queries import Queries
from hpcrom.online.selection import CRITERIA, SCOPES, Selector
from hpcrom.online.system import SOLVERS
from hpcrom.online.threads import one_thread
from hpcrom.study.domain import Array

_LARGE_BATCH = 20_000


def load(path: str | PathLike[str]) -> Model:
    """The model in this file, or in the `model.h5` of this run folder."""
    path = Path(path)
    path = path / "model.h5" if path.is_dir() else path
    return Model(read_model(path), path.absolute())


class Model:
    """A localized reduced-order model. Get one from `hpcrom.load`.

    The options `criterion`, `scope` and `solver` default to the study's [online] section.
    """

    def __init__(self, data: ModelData, path: Path | None = None) -> None:
        self._data, self._domain = data, data.domain
        self._fields = Fields(data, path)
        self._queries = Queries(data, self._fields)
        self._pairs = list(zip(data.branches, self._queries.singular, strict=True))
        self._numbers = {branch.name: i for i, branch in enumerate(data.branches)}
        self._choices: dict[tuple[Any, ...], tuple[int, Selector, str]] = {}

    def __repr__(self) -> str:
        return f"<hpcrom.Model {self.name!r}: {self.parameters}, branches {self.branches}>"

    @property
    def name(self) -> str:
        return self._data.name

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The trained range of each parameter."""
        return {p.name: (p.low, p.high) for p in self._domain.parameters}

    @property
    def branches(self) -> list[str]:
        return list(self._numbers)

    @property
    def outputs(self) -> list[str]:
        return [output.name for output in self._data.outputs]

    @property
    def interpolates(self) -> bool:
        """True for a model of another solver's snapshots: it has no equations and no estimate."""
        return not self._data.clusters[0].spans[0, 1]

    @property
    def bifurcations(self) -> list[dict[str, Any]]:
        """Each with `kind`, `branch` and `parameters`; a Hopf point also with `frequency`."""
        return [b | {"parameters": dict(b["parameters"])} for b in self._data.bifurcations]

    def describe(self) -> dict[str, Any]:
        """What `hpcrom info` shows. Branches' ranges hold at the middle of other parameters."""
        data, snapshots, names = self._data, self._data.snapshots, self.branches
        middle = self._domain.named(self._domain.from_unit(np.full(len(self._domain), 0.5)))
        counts = np.bincount(snapshots.branches).tolist()
        return {
            "name": data.name,
            "unknowns": data.unknowns,
            "snapshots": len(snapshots.points),
            "parameters": {name: list(span) for name, span in self.parameters.items()},
            "outputs": self.outputs,
            "defaults": dict(data.defaults),
            "branches": [
                {
                    "name": name,
                    "snapshots": count,
                    "ranges": [*map(list, self.ranges(name, middle))],
                    "unsettled": [*map(list, self._stretches(name, middle, doubted=True))],
                }
                for name, count in zip(names, counts, strict=True)
            ],
            "bifurcations": self.bifurcations,
            "clusters": [
                {
                    "size": len(members),
                    "modes": cluster.modes,
                    "branches": [names[number] for number in np.unique(members)],
                }
                for k, cluster in enumerate(data.clusters)
                for members in [snapshots.branches[snapshots.clusters == k]]
            ],
        }

    def nodes(self, field: str) -> Array:
        """The points, (nodes, dimension), at which `Solution.fields` gives this field."""
        if field not in self._fields.layouts:
            raise unknown("field", field, self._fields.layouts)
        return self._fields.layouts[field].points.copy()

    def ranges(
        self, branch: str, others: Mapping[str, float] | None = None
    ) -> list[tuple[float, float]]:
        """The stretches of the first parameter that the branch covers, at values of the others."""
        return self._stretches(branch, others)

    def _stretches(
        self, branch: str, others: Mapping[str, float] | None, *, doubted: bool = False
    ) -> list[tuple[float, float]]:
        """With `doubted`, only those on which stability is unsettled."""
        lead, region = self._domain.parameters[0], self._data.branches[self._number(branch)].region
        point = self._point({**(others or {}), lead.name: lead.low})
        with np.errstate(all="ignore"):
            rest = self._domain.to_unit(np.array([point]))[:, 1:]
        (low,), (high,) = region.extent(rest)
        cuts = np.array([low, high, *region.borders(0)])
        if region.faces is not None:
            faces = region.faces[np.abs(region.faces[:, 0]) > 1e-12]
            cuts = np.append(cuts, -(faces[:, 1:-1] @ rest[0] + faces[:, -1]) / faces[:, 0])
        cuts = np.unique(np.clip(cuts, low, high))
        middles = np.column_stack([cuts[1:] + cuts[:-1], 2 * rest.repeat(len(cuts) - 1, 0)]) / 2
        inside = region.contains(middles) & (region.doubted(middles) if doubted else True)
        held = np.diff(inside, prepend=0, append=0)
        edges = lead.from_unit(cuts[np.flatnonzero(held)]).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))

    def solve(
        self,
        parameters: Mapping[str, float],
        branch: str | None = None,
        *,
        criterion: str | None = None,
        scope: str | None = None,
        solver: str | None = None,
        derivatives: bool = False,
    ) -> Solution:
        """The answer at one point. `branch` may be left out where only one exists.

        Raises OutOfRangeError where the model does not hold the branch.
        """
        point = self._point(parameters)
        if branch is None:
            branch, *more = self._present(point)
            if more:
                raise InputError(
                    f"several branches exist at {self._domain.describe(point)}: "
                    f"{', '.join([branch, *more])}; name one, or call solve_all"
                )
        key = (branch, criterion, scope, solver)
        number, selector, method = self._choices.get(key) or self._choose(*key)
        if derivatives:
            solution = self._queries.one_of_many(point, number, selector, method, derivatives)
        else:
            solution = self._queries.one(point, number, selector, method)
        if solution is None:
            raise self._outside(point, branch)
        return solution

    def solve_all(
        self, parameters: Mapping[str, float], *, stable: bool = False, **options: Any
    ) -> list[Solution]:
        """The answer on each branch that exists at the point, or on each known to be stable."""
        names = self._present(self._point(parameters))
        solutions = [self.solve(parameters, name, **options) for name in names]
        if stable and not all(branch.region.starts_stable for branch in self._data.branches):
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
    ) -> Solutions:
        """The answers on one branch at many points. Those outside it are marked, not refused.

        `parameters` maps names to arrays or numbers, or is an array (points, parameters).
        """
        if branch is None:
            branch, *more = self.branches
            if more:
                raise InputError(f"name one of the branches: {', '.join(self.branches)}")
        choice = self._choose(branch, criterion, scope, solver)
        points = self._points(parameters)
        with one_thread() if len(points) >= _LARGE_BATCH else nullcontext():
            return self._queries.many(points, *choice, derivatives)

    def _point(self, parameters: Mapping[str, float]) -> list[float]:
        try:
            point = [float(parameters[name]) for name in self._domain.names]
            if len(parameters) == len(point) and math.isfinite(sum(point)):
                return point
        except (KeyError, IndexError, TypeError, ValueError):
            pass
        if not isinstance(parameters, Mapping):
            raise InputError(f"give the parameters by name: {', '.join(self._domain.names)}")
        self._domain.ordered(parameters)
        raise InputError(f"each parameter needs one finite number, not {dict(parameters)!r:.200}")

    def _points(self, parameters: Any) -> Array:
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

    def _number(self, branch: str) -> int:
        if branch not in self._numbers:
            raise unknown("branch", branch, self._numbers)
        return self._numbers[branch]

    def _choose(
        self, branch: str, criterion: str | None, scope: str | None, solver: str | None
    ) -> tuple[int, Selector, str]:
        given = {"criterion": criterion, "scope": scope, "solver": solver}
        chosen = {key: value or self._data.defaults[key] for key, value in given.items()}
        for (key, value), known in zip(chosen.items(), (CRITERIA, SCOPES, SOLVERS), strict=True):
            if value not in known:
                raise unknown(key, value, known)
        number = self._number(branch)
        selector = self._data.branches[number].selector(chosen["scope"], chosen["criterion"])
        choice = self._choices[branch, criterion, scope, solver] = (
            number,
            selector,
            chosen["solver"],
        )
        return choice

    def _present(self, point: list[float]) -> list[str]:
        units = self._domain.unit_list(point)
        names = [
            branch.name
            for branch, singular in self._pairs
            if branch.region.place(units)
            or (singular.lowest <= units[0] <= singular.highest and singular.is_at(point, units))
        ]
        if not names:
            raise self._outside(point, None)
        return names

    def _outside(self, point: list[float], branch: str | None) -> OutOfRangeError:
        domain = self._domain
        where = domain.describe(point)
        if not domain.contains(np.array(point)):
            box = ", ".join(f"{p.name} {p.low:g} to {p.high:g}" for p in domain.parameters)
            return OutOfRangeError(f"{where} lies outside the trained range, {box}")
        held = []
        for name in [branch] if branch else self.branches:
            stretches = [f"{a:.8g} to {b:.8g}" for a, b in self.ranges(name, domain.named(point))]
            cover = f"{domain.names[0]} {' and '.join(stretches)}" if stretches else "nothing here"
            held.append(f"{name} covers {cover}")
        subject = f"branch {branch}" if branch else "every branch"
        return OutOfRangeError(f"{where} lies outside {subject}: {'; '.join(held)}")
