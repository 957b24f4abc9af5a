"""The solves of a survey, shared among the ranks. Every function is collective.

Each rank holds the whole model, and gets all results. So all ranks take the same decisions.
"""

from collections.abc import Callable

import numpy as np

from hpcrom.parallel.groups import Comm
from hpcrom.parallel.sharing import share_rows
from hpcrom.reduction.costs import solve_costs
from hpcrom.rom.sheets.atlas import Nodes
from hpcrom.rom.sheets.solver import NodeSolver
from hpcrom.rom.sheets.walk import Walks
from hpcrom.study.domain import Indices, Mask


def shared_walks(
    world: Comm, solver: NodeSolver, starts: Nodes, walk: Callable[[Indices], Walks]
) -> Walks:
    """Returns the walks from all the `starts`. `walk(rows)` takes those from some of them."""

    def work(rows: Indices) -> list[np.ndarray]:
        walks = walk(rows)
        return [walks.outcomes, walks.ends, *vars(walks.nodes).values()]

    outcomes, ends, *arrays = share_rows(world, starts.clusters, solve_costs(solver.data), work)
    return Walks(outcomes, Nodes(*arrays), ends)


def shared_solves(
    world: Comm, solver: NodeSolver, nodes: Nodes, solve: Callable[[Nodes], Mask]
) -> tuple[Nodes, Mask]:
    """Returns the nodes as `solve` leaves them, and where it has succeeded."""

    def work(rows: Indices) -> list[np.ndarray]:
        own = nodes[rows]
        good = solve(own)
        return [good, *vars(own).values()]

    good, *arrays = share_rows(world, nodes.clusters, solve_costs(solver.data), work)
    return Nodes(*arrays), good
