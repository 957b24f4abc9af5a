"""The parameters at which an output is least, greatest, or takes a given value."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcrom._json import Json
from hpcrom.analysis import lines
from hpcrom.analysis.search import Found, Goal, Search, quantity
from hpcrom.errors import ConvergenceError, InputError, unknown
from hpcrom.rom.answers import Solution, with_orbit_names
from hpcrom.rom.data import Method
from hpcrom.rom.model import Model, one_thread
from hpcrom.study.domain import Array, Domain

# The true output is continuous, so it does take a value that the model jumps over between two
# clusters. A jump beyond this share of the output's range pins down no such point.
_JUMP = 1e-4
# A reduced model bifurcates a little beside the full one, and its solves may fail in between.
_SLIVER = 1e-3
_CONSTANT = 1e-11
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
        nearest = None if self.nearest is None else self.nearest.to_dict()
        found = {"solutions": [one.to_dict() for one in self.solutions], "nearest": nearest}
        return vars(self) | found | {"reached": self.reached, "warnings": list(self.warnings)}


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
    an orbit is its mean; any other of the model's `quantities` may be named too.
    `over` gives a parameter a range (low, high) or one number; the default is its trained range.
    With one free parameter, every point that hits a target is returned; with more, one per branch.
    """
    domain, regions = model.data.domain, lines.regions_of(model, branch)
    kind, goal = _goal(model, minimize, maximize, target)
    if periodic := goal.output == "period" and goal.output not in model.outputs:
        regions = {name: region for name, region in regions.items() if name in model.orbits}
        if not regions:
            raise InputError(f"the states of {branch} are steady, and have no period")
    box = Domain(tuple(map(lines.narrowed, domain.parameters, lines.given(domain, over))))
    if not unstable:
        lines.require_stability(regions, _ADVICE)
    method = Method(criterion=criterion, scope=scope, solver=solver)
    searches = [
        Search(model, name, region, box, goal, not unstable, method)
        for name, region in regions.items()
    ]
    for search in searches:
        search.run()
    failed = sum(search.failed for search in searches)
    notes = [] if unstable else lines.left_out(lines.unsettled(model, branch, box.parameters))
    solutions = [solution for search in searches for solution in _hits(search, notes)]
    missed = goal.target is not None and not solutions
    notes += [
        f"{s.failed} of {s.solves} solves on {s.branch} failed; the search is blind where they lie"
        for s in searches
        if s.failed and (missed or s.blind > _SLIVER)
    ]
    if solutions:
        return Optimization(kind, goal.output, goal.target, solutions, None, failed, notes)
    candidates = [(search, found) for search in searches for found in search.bests + search.hits]
    for search, found in sorted(candidates, key=lambda pair: goal.cost(pair[1].value)):
        if (best := _solved(search, found)).converged:
            notes += _edges(search, found)
            solutions, nearest = ([best], None) if goal.target is None else ([], best)
            return Optimization(kind, goal.output, goal.target, solutions, nearest, failed, notes)
    if failed or candidates:
        raise ConvergenceError("no solve within these bounds converged")
    exists = not unstable and any(_any_state(search) for search in searches)
    noun = "orbit" if periodic else "state"
    raise lines.nothing_held(model, branch, box.parameters, exists, _ADVICE, noun)


def _goal(model: Model, minimize: Any, maximize: Any, target: Any) -> tuple[str, Goal]:
    wishes = {"minimize": minimize, "maximize": maximize, "target": target}
    asked = [(kind, wish) for kind, wish in wishes.items() if wish is not None]
    if len(asked) != 1:
        raise InputError("give exactly one of minimize, maximize and target")
    ((kind, output),), value = asked, None
    if kind == "target":
        if not isinstance(target, Mapping) or [*map(lines.finite, target.values())] != [True]:
            raise InputError(f"a target is one output and one finite number, not {target!r:.60}")
        ((output, value),) = ((name, float(number)) for name, number in target.items())
    if output not in model.quantities:
        if output in with_orbit_names(model.outputs):
            raise InputError(f"{output} belongs to periodic orbits, and this model has none")
        raise unknown("output", output, model.quantities)
    size = _size(_known_values(model, output))
    return kind, Goal(output, -1 if kind == "maximize" else 1, value, size)


def _known_values(model: Model, name: str) -> Array:
    """At the snapshots. Of an orbit's output the extremes count too, as its mean may be zero."""
    snapshots, output = model.data.snapshots, name
    if name not in model.outputs:
        output = name.partition(".")[2]
    parts = [snapshots.outputs[:, model.outputs.index(output)]] if output else []
    for branch in model.orbits:
        points = snapshots.points[snapshots.branches == model.data.number(branch)]
        found = model.solve_many(points, branch).quantities()
        parts += [found[f"minima.{output}"], found[f"maxima.{output}"]] if output else [found[name]]
    return np.concatenate(parts)


def _size(values: Array) -> float:
    """The range of an output, which no offset changes; of a constant one, its magnitude."""
    if not len(known := values[np.isfinite(values)]):
        return 0.0
    spread, largest = float(np.ptp(known)), float(abs(known).max())
    return spread if spread > _CONSTANT * largest else largest


def _solved(search: Search, found: Found) -> Solution:
    return search.model.solve(search.box.named(found.point), search.branch, **search.method)


def _hits(search: Search, notes: list[str]) -> list[Solution]:
    """The hits, each checked by the solve that a user would make. Adds to `notes`."""
    goal, free, solutions = search.goal, search.free, []
    hits = sorted(search.hits, key=lambda found: found.point.tolist())
    if len(free) > 1:
        spans = search.box.parameters
        hits.sort(key=lambda hit: sum((spans[i].to_scaled(hit.point[i]) - 0.5) ** 2 for i in free))
    for found in hits:
        solution = _solved(search, found)
        miss = goal.cost(quantity(solution, goal.output))
        kept = miss <= goal.tolerance or (found.crossing and miss <= _JUMP * goal.size)
        if found.crossing and not miss <= goal.tolerance:
            notes.append(
                f"on {search.branch}, the model's {goal.output} jumps over the target at "
                f"{search.box.describe(found.point)}, and misses it there by {miss:.1e}"
            )
        if kept:
            solutions.append(solution)
            if len(free) > 1:
                notes.append(
                    f"with several free parameters, the hit on {search.branch} is one of many"
                )
                break
    if solutions and search.flat:
        notes.append(f"{goal.output} is at the target all along a stretch of {search.branch}")
    return solutions


def _edges(search: Search, found: Found) -> list[str]:
    """A design on the brink of a bifurcation is seldom what its designer had in mind."""
    whole = [search.line(found.point, axis) for axis in search.free]
    brinks = [(whole, False, "ends")]
    if search.stable:
        brinks.append(
            ([line.settled() for line in whole], False, "is no longer known to be stable")
        )
        brinks.append((whole, True, "loses its stability"))
    for crossing, stable, what in brinks:
        for line in crossing:
            axis = line.axis
            trained = line.domain.parameters[axis]
            around = trained.to_scaled(found.point[axis]) + np.array([-_SLIVER, _SLIVER])
            values = trained.from_scaled(around).clip(line.span.low, line.span.high)
            if not line.holds(values, stable).all():
                return [f"this point lies at or next to where branch {search.branch} {what}"]
    return []


def _any_state(search: Search) -> bool:
    return any(line.stretches(stable=False) for line in search.grid())
