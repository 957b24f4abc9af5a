"""The tables of the HTML page."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from hpcrom.online.model import Model
from hpcrom.report.markup import table
from hpcrom.report.style import kind_name


def overview(model: Model, summary: Mapping[str, Any]) -> str:
    facts, checked = model.describe(), summary.get("validation") or {}
    ranges = (f"{name} from {a:g} to {b:g}" for name, (a, b) in model.parameters.items())
    rows = [
        ("Parameters", ", ".join(ranges)),
        ("Full order", f"{facts['unknowns']:,} unknowns, {facts['snapshots']:,} snapshots"),
        ("Modes by cluster", ", ".join(str(cluster["modes"]) for cluster in facts["clusters"])),
    ]
    if checked.get("max_error") is not None:
        mean, largest = _error(checked["mean_error"]), _error(checked["max_error"])
        rows.append(("Validation error", f"mean {mean}, largest {largest}"))
    if seconds := summary.get("seconds"):
        rows.append(
            ("Time", f"{sum(seconds.values()):,.1f} s on {summary.get('ranks', 1)} rank(s)")
        )
    return table((), rows)


def branches(model: Model, others: Mapping[str, float]) -> str:
    lead, rows = next(iter(model.parameters)), []
    for branch in model.describe()["branches"]:
        name = branch["name"]
        held, doubted = model.ranges(name, others), model._stretches(name, others, doubted=True)
        rows.append((name, _stretches(held), branch["snapshots"], _stretches(doubted)))
    where = f"{lead} at {_place(others)}" if others else lead
    header = ("Branch", where, "Snapshots", "Stability not known")
    columns = len(header) - all(row[-1] == "-" for row in rows)
    return table(header[:columns], (row[:columns] for row in rows))


def bifurcations(model: Model) -> str:
    header = ["Bifurcation", "Branch", *model.parameters, "Frequency"]
    rows = [
        [
            kind_name(point["kind"]),
            point["branch"],
            *(f"{point['parameters'][name]:.6g}" for name in model.parameters),
            f"{point['frequency']:.6g}" if point.get("frequency") else "-",
        ]
        for point in model.bifurcations
    ]
    columns = len(header) - all(row[-1] == "-" for row in rows)
    return table(header[:columns], (row[:columns] for row in rows))


def clusters(model: Model) -> str:
    rows = (
        (k, cluster["size"], cluster["modes"], ", ".join(cluster["branches"]))
        for k, cluster in enumerate(model.describe()["clusters"])
    )
    return table(("Cluster", "Snapshots", "Modes", "Branches"), rows)


def validation(checks: list[dict[str, Any]], most: int = 20) -> str:
    """Failures first, then the largest errors."""
    worst = sorted(checks, key=lambda c: -math.inf if c.get("error") is None else -c["error"])
    rows = (
        (
            check["branch"],
            _place(check["parameters"]),
            "failed" if check.get("error") is None else _error(check["error"]),
            _error(check.get("error_estimate")),
        )
        for check in worst[:most]
    )
    label = "Point" if len(checks) <= most else f"Worst {most} of {len(checks)} points"
    return table(("Branch", label, "Error", "Estimate"), rows)


def _stretches(pairs: list[tuple[float, float]]) -> str:
    return " and ".join(f"{low:.6g} to {high:.6g}" for low, high in pairs) or "-"


def _place(parameters: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in parameters.items())


def _error(value: float | None) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.1e}"
