"""Pictures of results.json."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def draw(results: dict[str, Any], folder: Path) -> None:
    rows = [row for name, part in results.items() if name != "machine" for row in part]
    if ratios := [row for row in rows if "target" in row]:
        figure = Figure(figsize=(9, 1.5 + 0.4 * len(ratios)), layout="constrained")
        axes, shares = figure.add_subplot(), [row["ratio"] / row["target"] for row in ratios]
        colours = ["tab:blue" if share >= 1 else "tab:orange" for share in shares]
        bars = axes.barh([row["work"] for row in ratios], shares, color=colours)
        axes.bar_label(bars, [f" {row['ratio']:,.3g}x" for row in ratios])
        axes.axvline(1, color="black")
        axes.set(xlabel="ratio reached, over its target")
        axes.invert_yaxis()
        figure.savefig(folder / "ratios.png", dpi=120)
    if compared := results.get("interpolation"):
        figure = Figure(figsize=(10, 4.2), layout="constrained")
        for axes, row in zip(figure.subplots(1, len(compared)), compared, strict=True):
            for side in ("hpcrom", "interpolation"):
                points = [(point["factorizations"], point["error"]) for point in row[side]]
                axes.loglog(*zip(*points, strict=True), "o-", label=side)
            axes.set(title=row["work"].partition(",")[0], xlabel="factorizations")
            axes.set_ylabel("largest relative error")
            low, high = axes.get_xlim()
            ticks = [n * 10**k for k in range(1, 5) for n in (1, 2, 5) if low < n * 10**k < high]
            axes.set_xticks(ticks, map(str, ticks))
            axes.set_xticks([], minor=True)
            axes.legend()
        figure.savefig(folder / "interpolation.png", dpi=100)
    if projected := results.get("projection"):
        figure = Figure(layout="constrained")
        axes = figure.add_subplot(xscale="log", yscale="log", xlabel="groups", ylabel="speed-up")
        for row in projected:
            axes.plot(row["groups"], row["projected_speedup"], "o--", label=row["work"])
        axes.set_title("Projected from the times of tasks, not measured")
        axes.legend()
        figure.savefig(folder / "projection.png", dpi=120)
