"""The tables of the HTML page."""

import math
from collections.abc import Mapping, Sequence

from hpcrom.formats.summary import Check, HeldOut, Summary
from hpcrom.report.figures.style import kind_name
from hpcrom.report.markup import table
from hpcrom.rom.model import Model

_SHOWN = 20
"""Of the checks, so many get a row."""


def overview(model: Model, summary: Summary) -> str:
    """The sizes, the errors and the time of the run."""
    data = model.data
    checked = summary.validation
    ranges = (f"{name} from {a:g} to {b:g}" for name, (a, b) in model.parameters.items())
    rows = [
        ("Parameters", ", ".join(ranges)),
        ("Full order", f"{data.unknowns:,} unknowns, {len(data.snapshots.points):,} snapshots"),
        ("Modes by cluster", ", ".join(str(cluster.modes) for cluster in data.clusters)),
    ]
    if checked.max_error is not None:
        mean = _error(checked.mean_error)
        largest = _error(checked.max_error)
        rows.append(("Validation error", f"mean {mean}, largest {largest}"))
    if summary.error is not None:
        rows.append(("Largest error, measured or estimated", _error(summary.error)))
    if summary.seconds:
        rows.append(("Time", f"{sum(summary.seconds.values()):,.1f} s on {summary.ranks} rank(s)"))
    return table((), rows)


def branches(model: Model, fixed: Mapping[str, float]) -> str:
    """Where each branch exists along the first parameter, with the others `fixed`."""
    point = [model.data.domain.parameters[0].low, *fixed.values()]
    rows = []
    for branch in model.describe()["branches"]:
        name = branch["name"]
        held = model.ranges(name, fixed)
        unsettled = model.queries.intervals(name, point, unsettled=True)
        rows.append((name, _intervals(held), branch["snapshots"], _intervals(unsettled)))
    first = next(iter(model.parameters))
    where = f"{first} at {_place(fixed)}" if fixed else first
    return _without_empty_last_column(("Branch", where, "Snapshots", "Stability not known"), rows)


def bifurcations(model: Model) -> str:
    """All that the run has located."""
    header = ["Bifurcation", "Branch", *model.parameters, "Frequency"]
    rows = []
    for point in model.data.bifurcations:
        values = [f"{point.parameters[name]:.6g}" for name in model.parameters]
        frequency = f"{point.frequency:.6g}" if point.frequency else "-"
        rows.append([kind_name(point.kind), point.branch, *values, frequency])
    return _without_empty_last_column(header, rows)


def clusters(model: Model) -> str:
    """The snapshots, the modes and the branches of each."""
    rows = (
        (k, cluster["size"], cluster["modes"], ", ".join(cluster["branches"]))
        for k, cluster in enumerate(model.describe()["clusters"])
    )
    return table(("Cluster", "Snapshots", "Modes", "Branches"), rows)


def validation(checks: Sequence[Check | HeldOut]) -> str:
    """The worst checks: failures first, and then the largest errors."""
    rows = []
    for check in sorted(checks, key=lambda c: -math.inf if c.error is None else -c.error)[:_SHOWN]:
        error = "failed" if check.error is None else _error(check.error)
        rows.append((check.branch, _place(check.parameters), error, _error(check.error_estimate)))
    label = "Point" if len(checks) <= _SHOWN else f"Worst {_SHOWN} of {len(checks)} points"
    return table(("Branch", label, "Error", "Estimate"), rows)


def _without_empty_last_column(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """The table, without its last column if that has only dashes."""
    columns = len(header) - 1 if all(row[-1] == "-" for row in rows) else len(header)
    return table(header[:columns], (row[:columns] for row in rows))


def _intervals(pairs: list[tuple[float, float]]) -> str:
    return " and ".join(f"{low:.6g} to {high:.6g}" for low, high in pairs) or "-"


def _place(parameters: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in parameters.items())


def _error(value: float | None) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.1e}"
