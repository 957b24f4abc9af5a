"""The table with which `hpcrom run` ends."""

from pathlib import Path

from hpcrom.cli.text import error_figure, print_table
from hpcrom.rom.data import ModelData
from hpcrom.study.domain import describe
from hpcrom.workflows.summary import Summary


def print_summary(data: ModelData, summary: Summary, folder: Path) -> None:
    checked, modes = summary.validation, ", ".join(str(cluster.modes) for cluster in data.clusters)
    errors = f"mean {error_figure(checked.mean_error)}, max {error_figure(checked.max_error)}"
    count = len(checked.points) - checked.failures
    rows = [
        ("unknowns", f"{data.unknowns:,}"),
        ("snapshots", f"{len(data.snapshots.points)} ({summary.reused_snapshots} reused)"),
        ("branches", ", ".join(branch.name for branch in data.branches)),
        *((b.kind, f"{describe(b.parameters)} on {b.branch}") for b in data.bifurcations),
        ("clusters", f"{len(data.clusters)}, with {modes} modes"),
        ("error", f"{errors} at {count} points that are no snapshots"),
        ("time", f"{sum(summary.seconds.values()):.1f} s on {summary.ranks} rank(s)"),
        ("written", f"{folder / 'model.h5'}, summary.json, diagram.png"),
    ]
    print_table(("study", data.name), rows)
