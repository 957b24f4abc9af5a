"""Writes a function of the position x and the parameters mu, as sin(U y), as a sum of products:

    g(x; mu) = sum_k g(x_k; mu) q_k(x),    to round-off at the nodes of the mesh.

Boundary values and maps of the mesh need that form. This is the empirical interpolation of
Barrault, Maday, Nguyen and Patera (2004). The x_k are some of the nodes, and the *cardinal
function* q_k is 1 at x_k and 0 at the other chosen nodes.

Let G be the table of g, with a row for each of many training points mu and a column for each node.
The QR factorization of G with column pivoting chooses the x_k, and gives their columns as Q R. The
cardinal functions at any x are then q(x) = R^-1 Q^T g(x; training points).

Throughout, `places` maps each name of a formula that is no parameter, such as "x", to its values at
some points of the mesh. `operations` is the table of arithmetic functions with which a formula is
evaluated. Nothing here communicates between MPI ranks.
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

_TRAINING_SIZES = (200, 1000, 5000)
"""The numbers of training points that are tried, until the sum is accurate at as many others."""
_MOST_TERMS = 150
"""A longer sum is refused. Each term costs a query of the reduced model some 2 microseconds."""
_NEGLIGIBLE_PIVOT = 1e-14
"""The sum ends where the diagonal of R falls below this share of its first entry."""
_TOLERANCE = 1e-11
"""The sum may miss g by this share of its largest value."""


def empirical_interpolation(
    domain: Domain, formula: Expression, places: Mapping[str, Array], where: str = "this boundary"
) -> dict[Expression, Profile]:
    """Return the terms of the sum for a formula g, as a map from each g(x_k; mu) to its q_k.

    The training points are drawn at random from `domain`, the box of the parameters. The sum is
    checked at as many other random points, and made again from more points if it is inaccurate.
    Each array of `places` is (nodes,), and `where` names those nodes in messages.

    The result is empty if there are no nodes, or if g is zero at all of them. An InputError is
    raised if g is not finite, or if no sum of at most `_MOST_TERMS` terms meets `_TOLERANCE`.
    """
    if not len(places["x"]):
        return {}
    operations = array_operations()
    for size in _TRAINING_SIZES:
        training = _Table(formula, domain, spread_points(domain, size))
        validation = _Table(formula, domain, spread_points(domain, size, seed=1))
        values = training(places, operations)
        expected = validation(places, operations)
        if not (np.isfinite(values).all() and np.isfinite(expected).all()):
            raise InputError(f"it is not finite on all of {where}, for all parameters")

        q, r, nodes = linalg.qr(values.T, mode="economic", pivoting=True)
        pivots = np.abs(r.diagonal())
        rank = int(np.count_nonzero(pivots > _NEGLIGIBLE_PIVOT * pivots[0]))
        if rank == 0:
            return {}
        if rank > _MOST_TERMS:
            break
        chosen = nodes[:rank]
        cardinals = _CardinalFunctions(training, q[:, :rank], r[:rank, :rank])
        errors = cardinals(places, operations) @ expected[chosen] - expected
        if np.abs(errors).max() <= _TOLERANCE * np.abs(expected).max():
            return {
                _at_node(formula, places, node): partial(cardinals.one, k)
                for k, node in enumerate(chosen)
            }
    raise InputError(
        f"no sum of {_MOST_TERMS} products gives it for all parameters; if it has a step or a "
        "corner that moves with them, smooth that"
    )


@dataclass(frozen=True)
class _Table:
    """Evaluates a formula at these `points` of the domain, (points, parameters), all at once."""

    formula: Expression
    domain: Domain
    points: Array

    def __call__(self, places: Mapping[str, Any], operations: Operations) -> Array:
        """Return g at each place and each parameter point, as (*shape of the places, points)."""
        columns = {name: np.asarray(values)[..., None] for name, values in places.items()}
        parameters = dict(zip(self.domain.names, self.points.T, strict=True))
        values = self.formula(columns | parameters, operations)
        return np.broadcast_to(values, (*np.shape(places["x"]), len(self.points)))


@dataclass(frozen=True)
class _CardinalFunctions:
    """The functions q(x) = R^-1 Q^T g(x; training points).

    `q` is (training points, terms) with orthonormal columns, and `r` is upper triangular.
    """

    training: _Table
    q: Array
    r: Array

    def __call__(self, places: Mapping[str, Any], operations: Operations) -> Array:
        """Return every q_k at each place, as (*shape of the places, terms)."""
        projected = self.training(places, operations) @ self.q
        if not projected.size:
            return projected
        columns = projected.reshape(-1, len(self.r)).T
        solved = linalg.solve_triangular(self.r, columns, check_finite=False)
        return np.asarray(solved.T.reshape(projected.shape))

    def one(self, k: int, places: Mapping[str, Any], operations: Operations) -> Array:
        """Return q_k alone, in the shape of the places."""
        return self(places, operations)[..., k]


def _at_node(formula: Expression, places: Mapping[str, Array], node: int) -> Expression:
    """The formula at one node, as a function of the parameters alone."""
    return formula.substituted({name: float(values[node]) for name, values in places.items()})
