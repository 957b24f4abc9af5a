"""One row of a comparison: the errors, the switching points and the online time of a method."""

import timeit
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np

from hpcrom._json import Key
from hpcrom.fom.model import FullModel
from hpcrom.rom.data import Method
from hpcrom.rom.model import Model
from hpcrom.rom.query.queries import States
from hpcrom.study.domain import Array, Indices
from hpcrom.workflows.compare.selection import BranchSelection
from hpcrom.workflows.model_file import reduced_on
from hpcrom.workflows.validate.against_full_order import Query

_SCANNED = 2001
_HALVINGS = 30
"""A switch is sought on a grid, and then located by bisection to 1e-12 of the range."""
_REPEATS = 5


@dataclass(frozen=True)
class Answer:
    """One method at one test point. `error` is the relative L2 error of the dynamic fields.

    A solve that fails has the error of its last iterate, as in the paper, if that is finite.
    """

    error: float | None
    cluster: int
    status: str
    iterations: int


@dataclass(frozen=True)
class Switch:
    """Where the chosen cluster changes. It has no branch if the choice is over all snapshots."""

    branch: str | None
    parameters: dict[str, float]
    before: Annotated[int, Key("from")]
    after: Annotated[int, Key("to")]


@dataclass(frozen=True)
class Row:
    """One method on one model, over all test points.

    Attributes:
        clusters: K, which for a global basis is that of the local bases it is held against.
        settings: "paper", "default", or "run" for the run's own model.
        basis: "local", "global-1", "global-2" or "means".
        modes: the size of each basis.
        mean_error, max_error: None if some test point has no finite error.
        online_seconds: the time of one query.
    """

    clusters: int
    settings: str
    basis: str
    basis_tolerance: float | None
    criterion: str | None
    scope: str | None
    solver: str | None
    modes: list[int]
    mean_error: float | None
    max_error: float | None
    failures: int
    online_seconds: float
    switches: list[Switch]
    results: list[Answer]


def answer(full: FullModel, model: Model, query: Query, *, state: Array, method: Method) -> Answer:
    """Collective on the group. The reduced solve at a test point, whose full state is given.

    `Model.solve` withholds the state of a failed solve, so this goes to its queries.
    """
    branch, point = query
    mu = np.array(point)
    space = full.space
    outcome = None
    with np.errstate(all="ignore"):
        if full.comm.rank == 0:
            states = States()
            choice = model.queries.choose(branch, **method)
            solution = model.queries.many(mu[None], choice, states=states)[0]
            outcome = solution.cluster, solution.status, solution.iterations, states[-1:]
        cluster, status, iterations, last = full.comm.bcast(outcome)
        if not last or cluster < 0:  # Continuation has not reached the point.
            return Answer(None, cluster, status, iterations)
        ((_, (theta,), (x,)),) = last
        reduced = reduced_on(space, model.queries.fields, cluster, theta, x)
        difference = np.where(space.primal, reduced - state, 0)
        size = max(full.l2_norm(state, space.primal, mu), model.data.floors.norm)
        error = full.l2_norm(difference, space.primal, mu) / size
    return Answer(float(error) if np.isfinite(error) else None, cluster, status, iterations)


def online_seconds(model: Model, queries: list[Query], method: Method) -> float:
    """Of one query: the mean over the test points of the best of a few tries."""
    best = []
    for branch, point in queries:
        solve = partial(model.solve, model.data.domain.named(point), branch, **method)
        with np.errstate(all="ignore"):
            best.append(min(timeit.repeat(solve, number=1, repeat=_REPEATS)))
    return float(np.mean(best))


def switches(model: Model, selection: BranchSelection, method: Method) -> list[Switch]:
    """Where the cluster changes along the first parameter, with the others at their middle.

    A choice over all snapshots holds for every branch, and in the gaps between branches too.
    """
    domain = model.data.domain
    everywhere = method["scope"] == "all"

    def scaled(lams: Array) -> Array:
        """The points with these values of the first parameter, all in scaled coordinates."""
        return np.column_stack([lams, np.full((len(lams), len(domain) - 1), 0.5)])

    def chosen(branch: str, lams: Array) -> Indices:
        selector = model.queries.choose(branch, **method).selector
        places = scaled(lams)
        if selector.charted:
            places[:, 0] = selection.regions[branch].chart(places)
        return selector(places)

    found = []
    grid = np.linspace(0, 1, _SCANNED)
    for branch in model.branches[:1] if everywhere else selection.regions:
        counts = selection.follows(branch, scaled(grid)) | everywhere
        clusters = chosen(branch, grid)
        for i in np.flatnonzero(counts[1:] & counts[:-1] & (np.diff(clusters) != 0)):
            before, after = clusters[i : i + 2].tolist()
            low, high = grid[i : i + 2, None]
            for _ in range(_HALVINGS):
                middle = 0.5 * (low + high)
                if chosen(branch, middle) == before:
                    low = middle
                else:
                    high = middle
            point = domain.named(domain.from_scaled(scaled(high))[0])
            found.append(Switch(None if everywhere else branch, point, before, after))
    return found
