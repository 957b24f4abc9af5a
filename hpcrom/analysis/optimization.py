"""The parameters at which an output is least, greatest, or takes a given value."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcrom._json import Json
from hpcrom.analysis.box import (
    asked_ranges,
    is_finite_number,
    narrowed,
    nothing_held,
    quantities_and_rate,
    regions_of,
    require_stability,
    unsettled_warnings,
)
from hpcrom.analysis.branch_slice import BranchSlice
from hpcrom.analysis.search import Goal, Search, SearchPoint, quantity
from hpcrom.errors import ConvergenceError, InputError, OutOfRangeError, unknown
from hpcrom.rom.answers import GROWTH_RATE, Solution, with_orbit_names
from hpcrom.rom.data import Method
from hpcrom.rom.model import Model, one_thread
from hpcrom.study.domain import Array, Domain

_LARGEST_JUMP = 1e-4
"""The true output is continuous, so it does take a value that the model jumps over between two
clusters. But a jump beyond this share of the output's range pins down no such point."""
_BESIDE_BIFURCATION = 1e-3
"""A share of the range. A reduced model bifurcates up to so far beside the full one, and its solves
may fail in between."""
_CONSTANT = 1e-11
"""An output that varies by less than this share of itself is a constant."""
_ADVICE = "; allow unstable states (--unstable, or unstable=True) to search them all"


@dataclass(frozen=True)
class Optimization:
    """What `optimize` found.

    Attributes:
        goal: "minimize", "maximize" or "target".
        solutions: the optimum, or the points that hit the target; empty if none does.
        nearest: the point that comes nearest to a target that was not reached, else None.
        failures: the solves that did not converge. The search is blind where they lie.
        warnings: what else a reader should know, in words.
    """

    goal: str
    output: str
    target: float | None
    solutions: list[Solution]
    nearest: Solution | None
    failures: int
    warnings: list[str]

    @property
    def reached(self) -> bool:
        return bool(self.solutions)

    def to_dict(self) -> Json:
        """As JSON values."""
        return vars(self) | {
            "solutions": [solution.to_dict() for solution in self.solutions],
            "nearest": None if self.nearest is None else self.nearest.to_dict(),
            "warnings": list(self.warnings),
            "reached": self.reached,
        }


@one_thread()
@np.errstate(all="ignore")
def optimize(
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    target: Mapping[str, float] | None = None,
    branch: str | None = None,
    unstable: bool = False,
    criterion: str | None = None,
    scope: str | None = None,
    solver: str | None = None,
) -> Optimization:
    """Search the stable states of every branch, or of one; with `unstable`, all states.

    Name one output to `minimize` or `maximize`, or give a `target` such as {"uy": -0.01}. That of
    an orbit is its mean; any other of the model's `quantities` may be named too, and so may
    "growth_rate", the real part of the leading rate.
    `over` gives a parameter a range (low, high) or one number; the default is its trained range.
    With one free parameter, every point that hits a target is returned; with more, one per branch.
    """
    domain = model.data.domain
    regions = regions_of(model, branch)
    kind, goal = _goal(model, minimize, maximize, target)
    of_period = goal.output == "period" and "period" not in model.outputs
    if of_period:
        regions = {name: region for name, region in regions.items() if name in model.orbits}
        if not regions:
            raise InputError(f"the states of {branch} are steady, and have no period")
    box = Domain(tuple(map(narrowed, domain.parameters, asked_ranges(domain, over))))
    stable = not unstable
    if stable:
        require_stability(regions, _ADVICE)
    method = Method(criterion=criterion, scope=scope, solver=solver)
    searches = [
        Search(
            model=model,
            branch=name,
            region=region,
            box=box,
            goal=goal,
            stable=stable,
            method=method,
        )
        for name, region in regions.items()
    ]
    for search in searches:
        search.run()

    notes: list[str] = []
    if stable:
        for search in searches:
            notes += unsettled_warnings(model, search.branch, box.parameters, search.unsettled)
    unsettled = bool(notes)
    solutions = [solution for search in searches for solution in _confirmed_hits(search, notes)]
    missed = goal.target is not None and not solutions
    for search in searches:
        if search.failed and (missed or search.blind > _BESIDE_BIFURCATION):
            notes.append(
                f"{search.failed} of {search.solves} solves on {search.branch} failed; "
                "the search is blind where they lie"
            )
    nearest = None
    if not solutions:
        best = _confirmed_best(searches, notes)
        if best is None:
            only_unstable = stable and any(_has_any_state(search) for search in searches)
            noun = "orbit" if of_period else "state"
            raise nothing_held(
                model, branch, stable=only_unstable, unsettled=unsettled, advice=_ADVICE, noun=noun
            )
        if missed:
            nearest = best
        else:
            solutions = [best]
    return Optimization(
        goal=kind,
        output=goal.output,
        target=goal.target,
        solutions=solutions,
        nearest=nearest,
        failures=sum(search.failed for search in searches),
        warnings=notes,
    )


def _goal(model: Model, minimize: Any, maximize: Any, target: Any) -> tuple[str, Goal]:
    """Checks the user's three arguments. Returns the name of the given one, and its goal."""
    arguments = {"minimize": minimize, "maximize": maximize, "target": target}
    given = [kind for kind, argument in arguments.items() if argument is not None]
    if len(given) != 1:
        raise InputError("give exactly one of minimize, maximize and target")
    kind = given[0]
    output = arguments[kind]
    value = None
    if kind == "target":
        is_one_pair = isinstance(target, Mapping) and len(target) == 1
        if not (is_one_pair and all(map(is_finite_number, target.values()))):
            raise InputError(f"a target is one output and one finite number, not {target!r:.60}")
        (output,) = target
        value = float(target[output])
    if output not in quantities_and_rate(model):
        if output in with_orbit_names(model.outputs):
            raise InputError(f"{output} belongs to periodic orbits, and this model has none")
        raise unknown("output", output, quantities_and_rate(model))
    sign = -1 if kind == "maximize" else 1
    rates = output not in model.quantities
    known = _known_rates(model) if rates else _known_values(model, output)
    return kind, Goal(output, sign, value, size=_size(known), rates=rates)


def _known_rates(model: Model) -> Array:
    """The leading rate at the steady snapshots. It raises InputError if the model holds none."""
    snapshots = model.data.snapshots
    parts = []
    for number, branch in enumerate(model.branches):
        if branch not in model.orbits:
            answers = model.solve_many(
                snapshots.points[snapshots.branches == number], branch, rates=True
            )
            parts.append(answers.quantities()[GROWTH_RATE])
    return np.concatenate(parts)


def _known_values(model: Model, name: str) -> Array:
    """The values of a quantity at the snapshots.

    For an output, or an extreme of one, the extremes of all orbits count, as a mean may be zero.
    """
    snapshots = model.data.snapshots
    output = name if name in model.outputs else name.partition(".")[2]  # The period has none.
    parts = [snapshots.outputs[:, model.outputs.index(output)]] if output else []
    names = [f"minima.{output}", f"maxima.{output}"] if output else [name]
    for branch in model.orbits:
        points = snapshots.points[snapshots.branches == model.data.number(branch)]
        quantities = model.solve_many(points, branch).quantities()
        parts += [quantities[own] for own in names]
    return np.concatenate(parts)


def _size(values: Array) -> float:
    """The range of an output, which no offset changes. For a constant one it is its magnitude."""
    known = values[np.isfinite(values)]
    if not len(known):
        return 0.0
    spread = float(np.ptp(known))
    largest = float(abs(known).max())
    return spread if spread > _CONSTANT * largest else largest


def _solved(search: Search, found: SearchPoint) -> Solution | None:
    """The single solve that a user would make at this point, if its answer counts for the search.

    Right at an edge of a sheet it may find no state, or one that is not surely stable.
    """
    point = search.box.named(found.point)
    try:
        solution = search.model.solve(
            point, search.branch, rates=search.goal.rates, **search.method
        )
    except OutOfRangeError:
        return None
    return None if search.stable and solution.converged and not solution.stable else solution


def _confirmed_hits(search: Search, notes: list[str]) -> list[Solution]:
    """The hits of a search that a single solve confirms. It adds its warnings to `notes`.

    With several free parameters it returns only the one nearest to the middle of the box.
    """
    goal = search.goal
    several = len(search.free) > 1
    hits = sorted(search.hits, key=lambda found: found.point.tolist())
    if several:
        spans = search.box.parameters
        hits.sort(
            key=lambda hit: sum((spans[i].to_scaled(hit.point[i]) - 0.5) ** 2 for i in search.free)
        )
    solutions = []
    for found in hits:
        solution = _solved(search, found)
        if solution is None:
            continue
        miss = goal.cost(quantity(solution, goal.output))
        if miss <= goal.tolerance:
            solutions.append(solution)
        elif found.crossing:
            notes.append(
                f"on {search.branch}, the model's {goal.output} jumps over the target at "
                f"{search.box.describe(found.point)}, and misses it there by {miss:.1e}"
            )
            if miss <= _LARGEST_JUMP * goal.size:
                solutions.append(solution)
        if several and solutions:
            notes.append(f"with several free parameters, the hit on {search.branch} is one of many")
            break
    if solutions and search.flat:
        notes.append(f"{goal.output} is at the target all along a stretch of {search.branch}")
    return solutions


def _confirmed_best(searches: list[Search], notes: list[str]) -> Solution | None:
    """The best point of all searches at which a single solve converges. It adds to `notes`.

    It is None if there was no state to solve for. If all solves failed, it raises ConvergenceError.
    """
    candidates = [(search, found) for search in searches for found in search.bests + search.hits]
    for search, found in sorted(candidates, key=lambda pair: pair[0].cost_of(pair[1])):
        solution = _solved(search, found)
        if solution is not None and solution.converged:
            notes += _edge_warnings(search, found)
            return solution
    if candidates or any(search.failed for search in searches):
        raise ConvergenceError("no solve within these bounds converged")
    return None


def _edge_warnings(search: Search, found: SearchPoint) -> list[str]:
    """One warning if the branch ends or loses its stability next to this point, or else none.

    A design on the brink of a bifurcation is seldom what its designer had in mind.
    """

    def ends_here(branch_slice: BranchSlice, stable: bool) -> bool:
        return branch_slice.ends_near(found.point[branch_slice.axis], _BESIDE_BIFURCATION, stable)

    slices = [search.slice_through(found.point, axis) for axis in search.free]
    if any(ends_here(own, stable=False) for own in slices):
        what = "ends"
    elif search.stable and any(ends_here(own.settled(), stable=False) for own in slices):
        what = "is no longer known to be stable"
    elif search.stable and any(ends_here(own, stable=True) for own in slices):
        what = "loses its stability"
    else:
        return []
    return [f"this point lies at or next to where branch {search.branch} {what}"]


def _has_any_state(search: Search) -> bool:
    """Whether the branch exists anywhere in the box, stable or not."""
    return any(branch_slice.intervals(stable=False) for branch_slice in search.grid())
