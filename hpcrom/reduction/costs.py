"""What the clusters cost, relative to each other. Work is dealt out to the ranks by that.

These measures only balance the load, and no result depends on them.
"""

from collections.abc import Iterable

import numpy as np

from hpcrom.reduction.bases import LocalBasis
from hpcrom.rom.data import ModelData
from hpcrom.rom.stability.eigenproblem import Eigenproblem
from hpcrom.study.domain import Array


def tensor_costs(bases: list[LocalBasis]) -> list[float]:
    """Returns the number of entries in each cluster's tensor."""
    return [(1.0 + basis.size) ** 3 for basis in bases]


def solve_costs(data: ModelData) -> Array:
    """Returns the number of values that a Newton step handles in each cluster."""
    return np.array([1.0 + cluster.operator.width for cluster in data.clusters])


def eigenvalue_costs(problems: Iterable[Eigenproblem | None]) -> Array:
    """Returns the number of entries in the matrices of each eigenproblem."""
    return np.array([1.0 + problem.size**2 if problem else 1.0 for problem in problems])
