"""The figures of one row of a comparison: errors, switching points and online time."""

from __future__ import annotations

import timeit
from functools import partial
from typing import Any

import numpy as np

from hpcrom.branches.curve import Bench
from hpcrom.offline.route import Route
from hpcrom.offline.validation import Check
from hpcrom.online.model import Model
from hpcrom.online.queries import States
from hpcrom.study.domain import Array, Indices

Options = dict[str, Any]
"""The `criterion`, `scope` and `solver` of a query."""

_SCANNED = 2001
_HALVINGS = 30
_REPEATS = 5


def answer(
    bench: Bench, model: Model, check: Check, state: Array, options: Options
) -> dict[str, Any]:
    """Collective on the group. The reduced solve at a test point, whose full state is given.

    A solve that fails has the error of its last iterate, as in the paper, or None if that is not
    finite. `Model.solve` withholds such states, so this goes to its queries.
    """
    full, space = bench.problem.model, bench.problem.model.space
    result, whole = None, None
    if full.comm.rank == 0:
        states: States = []
        choice = model._choose(check[0], **options)
        solution = model._queries.many(np.array([check[1]]), *choice, states=states)[0]
        result = {key: getattr(solution, key) for key in ("cluster", "status", "iterations")}
        _, theta, x = states[-1]
        with np.errstate(all="ignore"):
            fields = model._fields.reconstruct(solution.cluster, theta[0], x[0])
        whole = np.concatenate([fields[name].ravel() for name in space.fields])
    with np.errstate(all="ignore"):
        difference = np.where(space.primal, space.ordering.scatter(whole) - state, 0)
        size = max(full.l2_norm(state, space.primal), model._data.floors.norm)
        error = full.l2_norm(difference, space.primal) / size
    return {"error": float(error) if np.isfinite(error) else None, **full.comm.bcast(result)}


def online_seconds(model: Model, checks: list[Check], options: Options) -> float:
    """Of one query: the mean over the test points of the best of a few tries."""
    best = []
    for branch, point in checks:
        query = partial(model.solve, model._data.domain.named(point), branch, **options)
        with np.errstate(all="ignore"):
            best.append(min(timeit.repeat(query, number=1, repeat=_REPEATS)))
    return float(np.mean(best))


def switches(model: Model, route: Route, options: Options) -> list[dict[str, Any]]:
    """Where the chosen cluster changes along the first parameter, the others at their middle.

    A choice over all snapshots holds for every branch, and in the gaps between branches too.
    """
    domain, found = model._data.domain, []
    everywhere = options["scope"] == "all"

    def units(leads: Array) -> Array:
        return np.column_stack([leads, np.full((len(leads), len(domain) - 1), 0.5)])

    def chosen(name: str, leads: Array) -> Indices:
        selector, places = model._choose(name, **options)[1], units(leads)
        if selector.charted:
            places[:, 0] = route.regions[name].chart(places)
        return selector(places)

    grid = np.linspace(0, 1, _SCANNED)
    for name in model.branches[: 1 if everywhere else None]:
        held, clusters = route.follows(name, units(grid)) | everywhere, chosen(name, grid)
        for i in np.flatnonzero(held[1:] & held[:-1] & (np.diff(clusters) != 0)):
            low, high = grid[i : i + 1], grid[i + 1 : i + 2]
            for _ in range(_HALVINGS):
                middle = 0.5 * (low + high)
                low, high = (middle, high) if chosen(name, middle) == clusters[i] else (low, middle)
            found.append(
                {
                    "branch": None if everywhere else name,
                    "parameters": domain.named(domain.from_unit(units(high))[0]),
                    "from": int(clusters[i]),
                    "to": int(clusters[i + 1]),
                }
            )
    return found
