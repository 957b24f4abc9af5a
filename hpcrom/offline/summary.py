"""What `summary.json` says of a run."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from hpcrom._version import __version__
from hpcrom.branches.survey import Survey
from hpcrom.offline.building import Built
from hpcrom.offline.workshop import Stages, Workshop
from hpcrom.online.data import ModelData
from hpcrom.online.model import Model
from hpcrom.study.schema import Study

FORMAT_VERSION = 1
_MISLEADING, _HARMLESS = 100.0, 1e-6
"""The estimate is good to a factor of 10. It misleads if it is off by this, above this level."""
_FEW = 0.05
"""The share of the points between snapshots at which a solve may fail with a warning alone."""


def common_summary(
    data: ModelData | None, stage: Stages, checks: list[dict[str, Any]]
) -> dict[str, Any]:
    """Collective, but complete on rank 0 only. As for a run that solves nothing."""
    memory = stage.world.gather(stage.memory)
    if data is None or memory is None:
        return {}
    errors = [check["error"] for check in checks if check["error"] is not None]
    return {
        "version": FORMAT_VERSION,
        "written_by": __version__,
        **Model(data).describe(),
        "ranks": stage.world.size,
        "ranks_per_solve": 1,
        "reused_snapshots": 0,
        "factorizations": 0,
        "other_factorizations": {},
        "seconds": dict(stage.seconds),
        "peak_megabytes": {name: max(rank[name] for rank in memory) for name in memory[0]},
        "validation": {
            "mean_error": float(np.mean(errors)) if errors else None,
            "max_error": max(errors, default=None),
            "failures": len(checks) - len(errors),
            "points": checks,
        },
        "failed_samples": [],
        "warnings": [],
    }


def summarize(
    shop: Workshop, found: Survey, built: Built, checks: list[dict[str, Any]], reused: set[str]
) -> dict[str, Any]:
    """Collective, but complete on rank 0 only. `reused` are the keys that were there before."""
    busy = shop.world.gather(dict(shop.farm.busy))
    summary = common_summary(built.data, shop.stage, checks)
    if busy is None:
        return {}
    counts: Counter[str] = Counter()
    for key in (*found.skeleton, *(sample.key for sample in built.samples), *built.training.keys):
        counts.update(shop.known[key]["factorizations"])
    summary |= built.facts | {
        "ranks_per_solve": shop.groups.comm.size,
        "reused_snapshots": sum(s.key in reused and s.failure is None for s in built.samples),
        "factorizations": counts.pop("solve", 0),
        "other_factorizations": dict(counts),
        "group_seconds": busy[:: shop.groups.comm.size],
        "failed_samples": [
            {"branch": s.branch, "parameters": shop.study.domain.named(s.point), "cause": s.failure}
            for s in built.samples
            if s.failure is not None
        ],
    }
    return summary | {"warnings": shop.problem.warnings + found.atlas.notes + _warnings(summary)}


def _place(parameters: dict[str, float]) -> str:
    return ", ".join(f"{name}={value:.8g}" for name, value in parameters.items())


def _warnings(summary: dict[str, Any]) -> list[str]:
    warnings = [
        f"no snapshot on {s['branch']} at {_place(s['parameters'])} ({s['cause']}); "
        "the model does not claim the stretch around it"
        for s in summary["failed_samples"]
    ]
    tolerance = summary["estimate"]["tolerance"]
    for miss in summary["estimate"]["missed"]:
        where = f"on {miss['branch']}, between {_place(miss['from'])} and {_place(miss['to'])}"
        if miss["max_error_estimate"] is None:
            warnings.append(f"some reduced solves fail {where}")
        else:
            worst = f"the estimate reaches {miss['max_error_estimate']:.1e}"
            warnings.append(f"the tolerance {tolerance:g} is not met {where}: {worst}")
    for check in summary["validation"]["points"]:
        where = f"on {check['branch']} at {_place(check['parameters'])}"
        if check["error"] is None:
            warnings.append(
                f"validation failed {where}: {check['full_failure'] or check['status']}"
            )
        elif tolerance is not None:
            name, error = max(check["field_errors"].items(), key=lambda item: item[1])
            if error > 3 * tolerance:
                warnings.append(f"the error of {name} {where} is {error:.1e}, above the tolerance")
    return warnings


def failed_check(summary: dict[str, Any], study: Study) -> str | None:
    """Why the model is not to be trusted. A large error that its estimate shows is no reason."""
    if study.online.scope == "all":
        return None  # This asks for the paper's choice of cluster, with its known failures.
    checks, estimate = summary["validation"]["points"], summary["estimate"]
    for check in checks:
        where = f"on {check['branch']} at {_place(check['parameters'])}"
        if not check["converged"]:
            return f"it has no answer {where} ({check['status']})"
        claimed = max(check["error_estimate"], estimate["tolerance"] or 0, _HARMLESS)
        if (check["error"] or 0) > _MISLEADING * claimed:
            return (
                f"its error {where} is {check['error']:.1e}, "
                f"but its estimate is {check['error_estimate']:.1e}"
            )
    if checks and all(check["error"] is None for check in checks):
        return f"no full-order solve could confirm it ({checks[0]['full_failure']})"
    if estimate["failures"] > _FEW * estimate["points"]:
        return f"it has no answer at {estimate['failures']} of {estimate['points']} trial points"
    return None
