"""Holds a model file against full-order solves, which start from the skeleton, not from it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from hpcrom._files import digest
from hpcrom.branches.atlas import Atlas, Target
from hpcrom.branches.curve import Bench
from hpcrom.branches.samples import submit_states
from hpcrom.branches.survey import skeleton_prefix
from hpcrom.offline.workshop import Workshop
from hpcrom.online.data import FieldFloor
from hpcrom.online.model import Model, load
from hpcrom.online.regions import Region
from hpcrom.parallel.groups import everywhere
from hpcrom.parallel.tasks import Plan
from hpcrom.study.designs import design
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver, Study

FOLDER = "checks"
_RESERVE = 256
Check = tuple[str, list[float]]
"""A branch and a point."""


def reference_solver(study: Study) -> Solver:
    """Newton's method to its default tolerance at least, however the snapshots were found."""
    return Solver(tolerance=min(study.solver.tolerance, Solver().tolerance))


def planned_checks(study: Study, regions: dict[str, Region], *, spread: bool = True) -> list[Check]:
    """The study's own points on each branch that holds them and, if `spread`, a few on each."""
    domain, count, checks = study.domain, study.validation.count * spread, []
    # An irrational offset keeps them off every grid of samples.
    places: Array = ((np.arange(count) + 2**-0.5 - 0.25) / max(count, 1))[:, None]
    if len(domain) > 1 and count:
        places = design("latin-hypercube", count, len(domain), study.sampling.seed + 1)
    # In reserve, for a branch that has holes or is narrow in places.
    places = np.vstack([places, design("sobol", _RESERVE, len(domain), study.sampling.seed + 1)])
    given = np.array(study.validation.points).reshape(-1, len(domain))
    for name, region in regions.items():
        spread_out = region.unchart(places[:, 0], places[:, 1:])
        spread_out = domain.from_unit(spread_out[region.contains(spread_out)][:count])
        points = np.vstack([given[region.contains(domain.to_unit(given))], spread_out])
        checks += [(name, point) for point in points.tolist()]
    return checks


def check_target(study: Study, atlas: Atlas, check: Check) -> Target:
    units = study.domain.to_unit(np.array(check[1]))
    key = f"{FOLDER}/{skeleton_prefix(study)}-{digest(check[0], [f'{u:.9f}' for u in units])}"
    return atlas.target(key, check[0], units)


def validate_stored(
    shop: Workshop, atlas: Atlas, path: Path, checks: list[Check]
) -> list[dict[str, Any]]:
    """Collective. The full-order states are kept in the run folder."""
    targets = [check_target(shop.study, atlas, check) for check in checks]

    async def program(plan: Plan) -> None:
        unique = list({target.key: target for target in targets}.values())
        solver = reference_solver(shop.study)
        submit_states(plan, shop.bench, unique, solver, shop.groups.count, "validation")

    shop.run(program)
    model = everywhere(shop.world, lambda: load(path))

    def work(i: int) -> dict[str, Any]:
        key = targets[i].key
        failure = shop.known[key].get("failure")
        check = checks[i][0], shop.known[key]["point"]
        state = failure or shop.bench.load(key, "state")[0]
        return measure_error(shop.bench, model, check, state)

    return shop.groups.share(range(len(checks)), work)


def measure_error(
    bench: Bench, model: Model, check: Check, state: Array | str, **options: Any
) -> dict[str, Any]:
    """Collective on the group. The reduced answer beside the full one, or why that failed."""
    full, space = bench.problem.model, bench.problem.model.space
    solution = model.solve(full.domain.named(check[1]), check[0], **options)
    result = solution.to_dict() | {"full_outputs": None, "error": None, "field_errors": None}
    result["full_failure"] = None
    if isinstance(state, str):
        return result | {"full_failure": state}
    result["full_outputs"] = bench.problem.measure(state, np.array(check[1]))
    if full.comm.bcast(solution.converged):
        whole, length, floors = None, 0.0, model._data.floors
        if full.comm.rank == 0:
            assert solution._state is not None
            fields, length = solution.fields(), float(np.linalg.norm(solution._state[2][1:]))
            whole = np.concatenate([fields[name].ravel() for name in space.fields])
        difference, length = space.ordering.scatter(whole) - state, full.comm.bcast(length)

        def error(mask: np.ndarray, floor: FieldFloor) -> float:
            size = max(full.l2_norm(state, mask), floor.least, floor.share * length)
            return full.l2_norm(difference, mask) / size

        plain = FieldFloor(floors.norm, 0.0)
        result["error"] = error(space.primal, plain)
        result["field_errors"] = {
            name: error(space.mask(name), floors.fields.get(name, plain)) for name in space.fields
        }
    return result
