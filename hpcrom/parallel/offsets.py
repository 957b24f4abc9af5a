"""The level from which a field varies, so that 300 K to 301 K counts as 0 to 1."""

from mpi4py import MPI

import numpy as np

from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.study.domain import Array, Indices


def nearest_to_zero(comm: Comm, values: Array, labels: Indices, count: int) -> Array:
    """Return for each label the number in [min, max] of its values that is nearest to zero.

    There are `count` labels, and one that has no values gets zero. Collective.
    """
    # One reduction gives both ends, since min(v) = -max(-v).
    greatest = np.full((2, count), -np.inf)
    np.maximum.at(greatest[0], labels, -values)
    np.maximum.at(greatest[1], labels, values)
    minus_low, high = allreduce(comm, greatest, MPI.MAX)
    return np.where(-minus_low <= high, np.clip(0, -minus_low, high), 0.0)
