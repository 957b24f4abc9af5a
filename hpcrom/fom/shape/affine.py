"""Finds out whether a polynomial integrand, pulled back, is still affine in the parameters:

    c_e(X; mu) = sum_q theta_q(mu) c_qe(X),    to round-off, with a few q,

for the factor c_e of each of its monomials. It is so for convection and divergence under most maps,
and for every term under a piecewise affine one. Such a term keeps an exact projection.

The c_e are tabulated at a pool of points and at many mu. Gaussian elimination with complete
pivoting gives the rank of that table, and each theta_q is a formula that spans one of its rows. All
other points then check the sum, and those that fail join the pool.

A *monomial* is a product of values or derivatives: one of the test function, and up to two of the
state. Its factor is a node in a graph of scalar operations, whose inputs are the amplitudes of the
deformation and *data* that depend on the undeformed point X alone. The results are *tables*: for
each *patch* of cells or facets, the values of each monomial's c_qe at its quadrature points.
"""

import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from hpcrom.fom.forms.polynomials import Tables
from hpcrom.fom.forms.rules import Rule
from hpcrom.fom.forms.slots import Monomial
from hpcrom.fom.shape.pullback import PulledBack
from hpcrom.parallel.noise import scrambled
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.symbolic.expressions import Expression

_MOST_TERMS = {0: 16, 1: 16, 2: 6}
"""By the degree in the state. Each quadratic term costs a query a tensor of L^3 numbers."""
_MOST_NODES = 3000
"""In all formulas of one integrand: they then cost a query some 0.3 ms."""
_MOST_MULTIPLIED = 6
"""The products of a deformation's coefficients are tried as thetas if it has no more than these."""
_ROUND_OFF = 1e-11
"""A pivot below this share of its row's size is round-off."""
_DISTINCT = 1e-4
"""A pivot above this share is certain. Between the two, the rank is not clear."""
_SMALLEST_FACTOR = 1e-3
"""At no point does a factor count as smaller than this share of its largest value in the pool."""
_NOT_SMOOTH = ("<", "<=", ">", ">=", "==", "!=", "sign", "abs", "min", "max", "atan2")
"""A step or a corner in the deformed position may pass a point at a mu that no table has."""
_POINTS_PER_ROUND = 200
"""So many points join the pool at a time."""
_ROUNDS = 6
_CHECKS = 8
"""So many of the deformation's samples of mu stay out of the table, to check the sum."""
_SEED = 41


def affine_expansion(
    scalars: PulledBack, nodes: Mapping[Monomial, int], rule: Rule, region: Mask
) -> dict[Expression, Tables] | None:
    """Collective. For each theta_q, its c_qe at the points of a rule; None if no short sum exists.

    The `nodes` are the factors c_e of monomials of one degree. They depend on the parameters only
    through the shape of the mesh.
    """
    graph = scalars.graph
    for place in graph.needed(nodes.values()):
        if graph.nodes[place][0] in _NOT_SMOOTH and graph.names[place] & scalars.amplitudes.keys():
            return None
    degree = len(next(iter(nodes))) - 1
    factors = _Factors(scalars, nodes, rule, region)
    pool = factors.drawn([np.ones(patch.shape, bool) for patch, _ in factors.patches])
    if not len(pool):
        return {}
    for _ in range(_ROUNDS):
        interpolation = _interpolation(factors, pool, _MOST_TERMS[degree])
        if interpolation is None:
            return None
        tables, failures = interpolation.tabulated(factors)
        more = factors.drawn(failures)
        if not len(more):
            return tables
        pool = np.vstack([pool, more])
    return None


class _Factors:
    """The distinct c_e of one integrand, as functions of the data at a point and of mu.

    Attributes:
        places: for each monomial, the number of its factor.
        data: the names of the inputs that depend on the point.
        patches: this rank's patches, with those data.
    """

    def __init__(
        self, scalars: PulledBack, nodes: Mapping[Monomial, int], rule: Rule, region: Mask
    ) -> None:
        self.graph = scalars.graph
        self.deformation = scalars.deformation
        distinct = list(dict.fromkeys(nodes.values()))
        self.places = {monomial: distinct.index(node) for monomial, node in nodes.items()}
        self._nodes = self.graph.substituted(distinct, scalars.amplitudes)
        self._program = self.graph.program(self._nodes)
        self.data = [name for name in self._program.inputs if name in scalars.data]
        self.patches = scalars.tabulated(self.data, rule, region)
        # Monomials with the same fields and orders of derivatives have factors of the same units,
        # which the deformation gradient mixes.
        components = scalars.symbols.space.scalars
        kinds = {
            e: [(components[slot.component][0].name, len(slot.axes)) for slot in monomial]
            for monomial, e in self.places.items()
        }
        self._alike = np.array([[kinds[e] == kinds[f] for f in kinds] for e in kinds])

    def __call__(self, data: Mapping[str, Array], shape: tuple[int, ...], mus: Array) -> Array:
        """Their values, (factors, *shape, mus), for data that broadcast to this shape."""
        inputs = {name: values[..., None] for name, values in data.items()}
        inputs |= dict(zip(self.deformation.domain.names, mus.T, strict=True))
        return np.array([np.broadcast_to(c, (*shape, len(mus))) for c in self._program(inputs)])

    def sizes(self, values: Array, least: Array | float = 0.0) -> Array:
        """The scale of such values, (factors, *shape), which is at least `least` for each factor.

        It is the largest value at that point, over all mu and all factors of the same units.
        """
        largest = np.abs(values).max(axis=-1, initial=0)
        sizes = np.array([largest[alike].max(axis=0) for alike in self._alike])
        return np.maximum(sizes.T, np.maximum(least, 1e-300)).T

    def drawn(self, chosen: list[Mask]) -> Array:
        """Collective. The data, (points, data), at a random few of the chosen points of each patch.

        They are the same on any partition.
        """
        parts: list[Array] = [np.empty((0, 1 + len(self.data)))]
        for (patch, data), mask in zip(self.patches, chosen, strict=True):
            lots = 1.0 * scrambled(patch.numbers[mask], _SEED)
            columns = [np.broadcast_to(data[name], mask.shape)[mask] for name in self.data]
            parts.append(_lowest_lots(np.column_stack([lots, *columns])))
        gathered = self.deformation.space.comm.allgather(_lowest_lots(np.vstack(parts)))
        return _lowest_lots(np.vstack(gathered))[:, 1:]

    def formula(self, factor: int, data: Array) -> int:
        """The node of one factor as a function of mu alone, at a point with these data."""
        numbers = dict(zip(self.data, map(self.graph.number, data), strict=True))
        return self.graph.substituted([self._nodes[factor]], numbers)[0]


def _lowest_lots(rows: Array) -> Array:
    """A round's worth of the rows, those with the lowest numbers in their first column."""
    return rows[np.argsort(rows[:, 0])[:_POINTS_PER_ROUND]]


@dataclass(frozen=True)
class _Interpolation:
    """The expansion c(mu) = c(pivots) theta(pivots)^-1 theta(mu).

    Attributes:
        pivots: as many values of mu as there are thetas, as rows.
        least: for each factor, the least size against which its errors are measured.
    """

    thetas: list[Expression]
    pivots: Array
    least: Array

    def tabulated(self, factors: _Factors) -> tuple[dict[Expression, Tables], list[Mask]]:
        """The c_qe at this rank's points; and for each patch, the points where their sum fails."""
        deformation = factors.deformation
        count = len(self.thetas)
        mus = np.vstack([self.pivots, deformation.samples[-_CHECKS:]])
        at_pivots, at_checks = np.split(deformation.domain.evaluate(self.thetas, mus), [count])
        inverse = np.linalg.inv(at_pivots)
        theta_sizes = np.abs(at_pivots).max(axis=0, initial=0)
        tables: dict[Expression, Tables] = {theta: [] for theta in self.thetas}
        failures = []
        for patch, data in factors.patches:
            values = factors(data, patch.shape, mus)
            sizes = factors.sizes(values, self.least)[..., None]
            parts = values[..., :count] @ inverse.T
            errors = np.abs(parts @ at_checks.T - values[..., count:]) / sizes
            failures.append(~(errors <= 10 * _ROUND_OFF).all(axis=(0, 3)))
            parts[np.abs(parts) * theta_sizes <= 1e-2 * _ROUND_OFF * sizes] = 0
            for q, theta in enumerate(self.thetas):
                own = [part[..., q].copy(order="F") for part in parts]
                used = {monomial: own[e] for monomial, e in factors.places.items() if own[e].any()}
                tables[theta].append((patch, used))
        return tables, failures


def _interpolation(factors: _Factors, pool: Array, most: int) -> _Interpolation | None:
    """The expansion that is exact at the points with the pool's data, if `most` terms give one."""
    graph = factors.graph
    deformation = factors.deformation
    mus = np.vstack([deformation.samples[:-_CHECKS], deformation.design.representative])
    values = factors(dict(zip(factors.data, pool.T, strict=True)), (len(pool),), mus)
    if not np.isfinite(values).all():
        return None
    least = _SMALLEST_FACTOR * factors.sizes(values).max(axis=1)
    table = (values / factors.sizes(values, least)[..., None]).reshape(-1, len(mus))
    pivots = _complete_pivots(table, most)
    if pivots is None:
        return None
    rows, columns = pivots

    # Any basis of the rows will do, so short formulas that all terms share come first.
    shared = [graph.from_tree(theta.tree) for theta in _short_formulas(deformation.coefficients)]
    own = [factors.formula(row // len(pool), pool[row % len(pool)]) for row in rows.tolist()]
    candidates = [*shared, *sorted(filter(graph.is_expression, own), key=graph.tree_size)]
    functions = graph.program(candidates)(dict(zip(deformation.domain.names, mus.T, strict=True)))
    sampled = [np.broadcast_to(function, len(mus)) for function in functions]
    chosen = [candidates[i] for i in _basis_among(sampled, table[rows])]
    if len(chosen) != len(rows) or sum(map(graph.tree_size, chosen)) > _MOST_NODES:
        return None
    return _Interpolation([Expression(graph.to_tree(n)) for n in chosen], mus[columns], least)


def _basis_among(candidates: list[Array], rows: Array) -> list[int]:
    """The numbers of the first candidates that lie in the span of the rows and are independent."""
    span, _ = np.linalg.qr(rows.T)
    complement = np.eye(len(rows))  # It projects on the part of the span that is not covered yet.
    chosen = []
    for number, candidate in enumerate(candidates):
        unit = candidate / (np.linalg.norm(candidate) or 1.0)
        inside = np.linalg.norm(unit - unit @ span @ span.T) <= _ROUND_OFF
        new = unit @ span @ complement
        if inside and np.linalg.norm(new) > 0.1 * _DISTINCT:
            chosen.append(number)
            complement -= np.outer(new, new) / (new @ new)
    return chosen


def _short_formulas(coefficients: list[Expression]) -> Iterator[Expression]:
    """A deformation's coefficients and, if they are few, their products as in a determinant."""
    yield from coefficients
    if len(coefficients) <= _MOST_MULTIPLIED:
        for count in (2, 3):
            for factors in combinations_with_replacement(coefficients[1:], count):
                yield reduce(operator.mul, factors)


def _complete_pivots(table: Array, most: int) -> tuple[Indices, Indices] | None:
    """The rows and the columns of the pivots of Gaussian elimination with complete pivoting.

    It is None if there are more than `most`, or if one is too small to be told from round-off.
    """
    rest = table.copy()
    found: list[tuple[int, int]] = []
    # Mirror images tie exactly. These factors decide for one, where round-off would vary.
    ties = 1 + 1e-2 * np.sin(np.arange(table.size) ** 2.0).reshape(table.shape)
    while np.abs(rest).max() > _ROUND_OFF:
        i, j = divmod(int(np.abs(rest * ties).argmax()), table.shape[1])
        if len(found) == most or abs(rest[i, j]) < _DISTINCT:
            return None
        found.append((i, j))
        rest -= np.outer(rest[:, j] / rest[i, j], rest[i])
    rows, columns = np.array(found, np.int64).reshape(-1, 2).T
    return rows, columns
