"""Lets a term take one state, (owned,), or several as rows, (count, owned). All is collective.

A vector with its *ghosts* also holds the values that other ranks own in this rank's cells.
"""

from collections.abc import Callable

import numpy as np

from hpcrom.fom.space import Space
from hpcrom.study.domain import Array


def for_each_row(function: Callable[..., Array], *states: Array) -> Array:
    """Applies a function of single states, whose result is (owned,), to these or to their rows."""
    if states[0].ndim == 1:
        return function(*states)
    results = np.empty(states[0].shape)
    for result, *rows in zip(results, *states, strict=True):
        result[:] = function(*rows)
    return results


def with_ghosts(space: Space, states: Array) -> Array:
    """A state with its ghosts, or rows as columns with theirs, (owned + ghosts, count)."""
    if space.comm.size == 1:
        return np.ascontiguousarray(states.T)
    return space.ghosted(states) if states.ndim == 1 else space.columns(states)


def accumulated(space: Space, loads: Array) -> Array:
    """The transpose of `with_ghosts`: it adds the ghosts to their owners, and gives rows again."""
    if space.comm.size == 1:
        return loads.T
    if loads.ndim == 1:
        return space.accumulate(loads)
    rows = [space.accumulate(column) for column in loads.T]
    return np.reshape(rows, (len(rows), space.owned))
