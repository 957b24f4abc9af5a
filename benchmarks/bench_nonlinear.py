"""Queries of Bratu's problem on the square: at ten times the unknowns, and against pyMOR."""

import itertools

import numpy as np
from common import HERE, Row, Setup, medians, ratio, require
from peer_pymor import Bratu
from pymor.core.logger import set_log_levels

import hpcrom

STUDY = HERE.parent / "examples/bratu/square.toml"
LOW, HIGH = 2.0, 6.8
"""Of lambda. The fold is at 6.808."""


def built(setup: Setup, cells: int) -> hpcrom.Model:
    folder = setup.work / f"bratu-{cells}"
    if not (folder / "summary.json").exists():
        hpcrom.run(STUDY, folder, overrides=[f"mesh.{axis}.cells={cells}" for axis in "xy"])
    return hpcrom.load(folder)


def measure(setup: Setup) -> list[Row]:
    set_log_levels({"pymor": "ERROR"})
    cells = 8 if setup.quick else 32
    model, large = built(setup, cells), built(setup, round(cells * 3.2))
    lower = min(model.solve_all({"lambda": LOW}), key=lambda s: s.outputs["centre"]).branch
    lams = np.random.default_rng(0).uniform(LOW, HIGH, 20 if setup.quick else 1000).tolist()
    full, checks = Bratu(cells), lams[:50]
    exact = np.array([full.lower_sheet(lam) for lam in checks])

    def error(states: list[np.ndarray]) -> float:
        """The largest relative L2 error."""
        misses, sizes = (np.sum(u * (u @ full.mass), axis=1) for u in (states - exact, exact))
        return float(np.sqrt(misses / sizes).max())

    def queries(own: hpcrom.Model, branch: str) -> None:
        require(all(own.solve({"lambda": lam}, branch).converged for lam in lams), "a query failed")

    grid = np.rint(model.nodes("u") * 2 * cells).astype(int)
    inner = [i for i in np.lexsort(grid.T) if grid[i].min() > 0 and grid[i].max() < 2 * cells]
    ours = error([model.solve({"lambda": lam}, lower).fields()["u"][inner] for lam in checks])
    require(ours < 1e-5, f"our error is {ours:.1e}")

    # Its snapshots crowd towards the fold, as ours do. Take its cheapest setting as good as ours.
    training = HIGH - (HIGH - LOW) * np.linspace(1, 0, 40) ** 2
    snapshots = np.column_stack([full.lower_sheet(lam) for lam in training])
    for step, size in itertools.product(10.0 ** -np.arange(1, 9), range(2, 12)):
        query, modes = full.reduced(training, snapshots, size, step)
        if (theirs := error([modes @ query(lam) for lam in checks])) <= ours:
            break
    require(theirs <= ours, f"pyMOR does not reach {ours:.1e}")
    (own, peer), _ = medians(
        setup.repeats, lambda: queries(model, lower), lambda: [query(lam) for lam in lams]
    )
    details = {"error": ours, "baseline_error": theirs, "baseline_modes": size, "step": step}
    rows = [ratio("Bratu, one query", own / len(lams), peer / len(lams), 5, **details)]
    for branch in model.branches:
        works = [lambda m=m, branch=branch: queries(m, branch) for m in (model, large)]
        for m, seconds in zip((model, large), medians(setup.repeats, *works)[0], strict=True):
            sizes = {"unknowns": len(m.nodes("u")), "clusters": m.describe()["clusters"]}
            rows.append({"branch": branch, "seconds": seconds / len(lams), **sizes})
    return rows
