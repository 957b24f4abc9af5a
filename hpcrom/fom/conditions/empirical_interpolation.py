"""Makes a sum of products of a boundary value or a map that is none, such as sin(U y):

    g(x; mu) = sum_k g(x_k; mu) q_k(x),    to round-off at the nodes.

This is the empirical interpolation of Barrault, Maday, Nguyen and Patera (2004). A QR factorization
with pivoting chooses the nodes x_k, from the values at many mu.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from hpcrom.errors import InputError
from hpcrom.study.designs import spread_points
from hpcrom.study.domain import Array, Domain
from hpcrom.symbolic.expressions import Expression
from hpcrom.symbolic.operations import Operations, array_operations

Profile = Callable[[Mapping[str, Any], Operations], Any]
"""A function of the coordinates, called as an `Expression` is."""

_COUNTS, _MOST_TERMS = (200, 1000, 5000), 150
"""How many mu are tried in turn. Each term costs a query some 2 us."""
_NEGLIGIBLE, _ACCURATE = 1e-14, 1e-11
"""Of the largest value: a pivot that is dropped, and the error allowed at other mu."""


def empirical_interpolation(
    domain: Domain, formula: Expression, places: Mapping[str, Array], where: str = "this boundary"
) -> dict[Expression, Profile]:
    """From each g(x_k; mu) to its q_k. `places` has each name of the place, at all nodes."""
    operations, nodes = array_operations(), len(places["x"])
    for count in _COUNTS if nodes else ():
        training = _Table(formula, domain, spread_points(domain, count))
        values = training(places, operations)
        others = _Table(formula, domain, spread_points(domain, count, seed=1))(places, operations)
        if not (np.isfinite(values).all() and np.isfinite(others).all()):
            raise InputError(f"it is not finite on all of {where}, for all parameters")
        axes, triangle, order = linalg.qr(values.T, mode="economic", pivoting=True)
        pivots = np.abs(triangle.diagonal())
        rank = int(np.count_nonzero(pivots > _NEGLIGIBLE * pivots[0]))
        if rank > _MOST_TERMS or not rank:
            break
        cardinal = partial(_cardinal, training, axes[:, :rank], triangle[:rank, :rank])
        misses = cardinal(slice(None), places, operations) @ others[order[:rank]] - others
        if np.abs(misses).max() <= _ACCURATE * np.abs(others).max():
            return {
                _at(formula, places, i): partial(cardinal, k) for k, i in enumerate(order[:rank])
            }
    if not nodes or not rank:
        return {}
    raise InputError(
        f"no sum of {_MOST_TERMS} products gives it for all parameters; if it has a step or a "
        "corner that moves with them, smooth that"
    )


@dataclass(frozen=True)
class _Table:
    """The formula at some places, with a last axis for these `points` of the domain."""

    formula: Expression
    domain: Domain
    points: Array

    def __call__(self, places: Mapping[str, Any], operations: Operations) -> Array:
        columns = {name: np.asarray(values)[..., None] for name, values in places.items()}
        parameters = dict(zip(self.domain.names, self.points.T, strict=True))
        values = self.formula(columns | parameters, operations)
        return np.broadcast_to(values, (*np.shape(places["x"]), len(self.points)))


def _cardinal(
    table: _Table, axes: Array, triangle: Array, k: Any, places: Mapping[str, Any], ops: Operations
) -> Array:
    """q_k at these places, from g(x_k; mu) = R^T Q^T."""
    values = table(places, ops) @ axes
    rows = values.reshape(-1, len(triangle)).T
    solved = linalg.solve_triangular(triangle, rows, check_finite=False) if rows.size else rows
    return np.asarray(solved.T.reshape(values.shape)[..., k])


def _at(formula: Expression, places: Mapping[str, Array], node: int) -> Expression:
    return formula.substituted({name: float(values[node]) for name, values in places.items()})
