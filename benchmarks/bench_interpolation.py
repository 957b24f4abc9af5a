"""Error against full-order cost, beside POD with interpolation by EZyRB.

The error is the largest relative one in L2, at random points of the lower branch. Interpolation is
spared the pitchfork: all its solves go into a box that lies well inside that branch. They are
plain Newton steps from the nearest state so far. Our cost is that of the whole run, all branches
and their stability included. Both sides count factorizations.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import Row, Setup, factorizations, instrumented, peer, require

import hpcrom
from hpcrom.equations.build import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.study.designs import chebyshev, design
from hpcrom.workflows.folder import RunFolder
from hpcrom.workflows.stored_mesh import read_stored_mesh

ABOVE = 50
"""The box holds Re from here on. The pitchfork lies below 48.2."""
STUDIES = {
    "jet-paper": (
        ["mesh.refine=0.7", "validation.points=[]"],
        [1e-3, 1e-5, 1e-7],
        [3, 5, 8, 12, 20, 32],
    ),
    "jet-five": ([], [1e-3, 1e-4, 1e-5], [32, 64, 128, 256, 512]),
}
"""For each: its settings, our tolerances, and the numbers of solves for interpolation."""


class Solves:
    """The states of the lower branch in the box, by Newton's method."""

    def __init__(self, folder: Path) -> None:
        outcome = RunFolder(folder).read_outcome()
        mesh = read_stored_mesh(RunFolder(folder).store, MPI.COMM_SELF)
        self.system = FullOrderSystem(build_problem(outcome.study, MPI.COMM_SELF, mesh))
        self.model = hpcrom.load(folder)
        self.low, self.high = np.array(list(self.model.parameters.values())).T
        self.low[0] = ABOVE

    def answer(self, model: hpcrom.Model, unit: np.ndarray) -> np.ndarray:
        point = self.system.domain.named(self.low + unit * (self.high - self.low))
        space, fields = self.system.model.space, model.solve(point, "lower").fields()
        return space.ordering.from_slice(np.concatenate([fields[n].ravel() for n in space.fields]))

    def solve(self, unit: np.ndarray, state: np.ndarray) -> np.ndarray:
        system, mu = self.system, self.low + unit * (self.high - self.low)
        for _ in range(12):
            system.solver.factorize(state, mu)
            state = state - (step := system.solver.solve(system.residual(state, mu)))
            if system.unknowns.norm(step) < 1e-5 * system.unknowns.norm(state):
                return state
        raise SystemExit("error: Newton's method does not converge")

    def sweep(self, units: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """The states, and the factorizations up to each. The first guess is a gift."""
        counts, states, spent = self.system.solver.meter.counts, [], []
        counts.clear()
        weights = np.append(3, np.ones(units.shape[1] - 1))
        for i, unit in enumerate(units):
            nearest = np.linalg.norm((units[:i] - unit) * weights, axis=1)
            states.append(
                self.solve(unit, states[nearest.argmin()] if i else self.answer(self.model, unit))
            )
            spent.append(counts.total())
        return np.array(states), spent

    def error(self, states: np.ndarray, truths: np.ndarray) -> float:
        norm, primal = self.system.model.l2_norm, self.system.model.space.primal
        return max(
            norm(a - b, primal) / norm(b, primal) for a, b in zip(states, truths, strict=True)
        )


def compare(setup: Setup, study: str) -> Row:
    settings, tolerances, counts = STUDIES[study]
    if setup.quick:
        settings, tolerances, counts = [*settings, "mesh.refine=0.4"], tolerances[:1], counts[:2]
    folders = [setup.work / f"{study}-{tolerance:g}" for tolerance in tolerances]
    runs = [
        instrumented(f, 2, study, [*settings, f"tolerance={t}"])
        for f, t in zip(folders, tolerances, strict=True)
    ]
    solves, dimension = Solves(folders[-1]), len(runs[0]["parameters"])
    tests = np.random.default_rng(0).random((30, dimension))
    truths = np.array([solves.solve(unit, solves.answer(solves.model, unit)) for unit in tests])
    ours = []
    for folder, run in zip(folders, runs, strict=True):
        model = hpcrom.load(folder)
        error = solves.error(np.array([solves.answer(model, unit) for unit in tests]), truths)
        ours.append(
            {"factorizations": factorizations(run), "solves": run["snapshots"], "error": error}
        )
    theirs, sobol = [], design("sobol", counts[-1], dimension)
    nested = solves.sweep(sobol) if dimension > 1 else None
    for count in counts:
        units = sobol[:count] if nested else chebyshev(count)[::-1, None]
        states, spent = nested or solves.sweep(units)
        velocities = states[:count] * solves.system.model.space.primal
        predictions = peer(setup, "ezyrb", points=units, states=velocities, tests=tests)
        errors = {name: solves.error(found, truths) for name, found in predictions.items()}
        best = min(errors, key=errors.__getitem__)
        cost = {"factorizations": spent[count - 1], "solves": count}
        theirs.append(cost | {"error": errors[best], "method": best})
    require(theirs[-1]["error"] < 0.1, "the interpolation has left the branch")
    costs, errors = np.log([(row["factorizations"], row["error"]) for row in theirs]).T
    at_our_cost = float(np.exp(np.interp(np.log(ours[-1]["factorizations"]), costs, errors)))
    row = {"work": f"{study}, accuracy at equal cost", "ratio": at_our_cost / ours[-1]["error"]}
    return (
        row | {"hpcrom": ours, "interpolation": theirs} | ({"target": 100} if dimension > 1 else {})
    )


def measure(setup: Setup) -> list[Row]:
    return [compare(setup, study) for study in STUDIES]
