"""Finds out whether a polynomial integrand, pulled back, is still affine in the parameters:

    c_e(X; mu) = sum_q theta_q(mu) c_qe(X),    to round-off, with a few q,

for the factor c_e of each of its monomials. It is so for convection and divergence under most maps,
and for every term under a piecewise affine one. Such a term keeps an exact projection.

Gaussian elimination with complete pivoting, on the table of some points' c_e over many mu, gives
the rank. Each theta_q is one row of that table, as a formula. All other points then check the sum.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from hpcrom.fom.forms.polynomials import Monomial, Tables, monomials
from hpcrom.fom.forms.slots import Slot
from hpcrom.fom.shape.pullback import PulledBack
from hpcrom.parallel.noise import scrambled
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.symbolic.algebra import product
from hpcrom.symbolic.expressions import Expression
from hpcrom.symbolic.graph import Program

_MOST_TERMS = {0: 16, 1: 16, 2: 6}
"""By degree. Each quadratic one costs a query a tensor of L^3 numbers."""
_MOST_NODES = 3000
"""In all formulas of one integrand: they then cost a query some 0.3 ms."""
_ZERO, _DISTINCT = 1e-11, 1e-4
"""Of a row's size. A pivot is round-off below the first; between the two the rank is not clear."""
_ROUGH = ("<", "<=", ">", ">=", "==", "!=", "sign", "abs", "min", "max", "atan2")
"""A step or a corner in the deformed position may pass a point at a mu that no table has."""
_POOL, _ROUNDS, _CHECKS = 200, 6, 8
"""Points that join the table at a time, how often, and the mu at which all points are checked."""


def affine_expansion(
    scalars: PulledBack, fluxes: Mapping[Slot, int], degree: int, rule: int, region: Mask | None
) -> dict[Expression, Tables] | None:
    """Collective. From each theta_q to its c_qe; None if there is no such short sum.

    The fluxes are homogeneous of this `degree` in the state, and hold no parameter but the shape.
    They are taken at the points of the `rule` of that degree, in the `region`.
    """
    graph = scalars.graph
    rough = (i for i in graph.needed(fluxes.values()) if graph.nodes[i][0] in _ROUGH)
    if any(graph.names[i] & scalars.amplitudes.keys() for i in rough):
        return None
    factors = _Factors(scalars, monomials(scalars, fluxes, degree), rule, region)
    pool, missed = np.empty((0, len(factors.data))), factors.everywhere()
    if not (factors.nodes and len(more := factors.drawn(missed))):
        return {}
    for _ in range(_ROUNDS):
        pool = np.vstack([pool, more])
        found = _interpolation(factors, pool, _MOST_TERMS[degree])
        if found is None:
            return None
        tables, missed = found.tabulated(factors)
        if not len(more := factors.drawn(missed)):
            return tables
    return None


class _Factors:
    """The c_e of one integrand, at this rank's points. Equal ones are one of the `nodes`."""

    def __init__(
        self, scalars: PulledBack, nodes: dict[Monomial, int], rule: int, region: Mask | None
    ) -> None:
        self.graph, self.deformation = scalars.graph, scalars.deformation
        distinct, fields = list(dict.fromkeys(nodes.values())), scalars.symbols.space.scalars
        self.places = {monomial: distinct.index(node) for monomial, node in nodes.items()}
        self.nodes = self.graph.substituted(distinct, scalars.amplitudes)
        self.program: Program = self.graph.program(self.nodes)
        self.data = [name for name in self.program.inputs if name in scalars.data]
        self.patches = scalars.tabulated(self.data, rule, region)
        # Factors of like slots have the same units, and F mixes them.
        kinds = {
            e: [(fields[slot.component][0].name, len(slot.axes)) for slot in monomial]
            for monomial, e in self.places.items()
        }
        self.alike = np.array([[kinds[e] == kinds[f] for f in kinds] for e in kinds])

    def __call__(self, data: Mapping[str, Array], shape: tuple[int, ...], mus: Array) -> Array:
        """(factors, *shape, mus), for data that broadcast to this shape."""
        inputs = {name: values[..., None] for name, values in data.items()}
        inputs |= dict(zip(self.deformation.domain.names, mus.T, strict=True))
        return np.array([np.broadcast_to(c, (*shape, len(mus))) for c in self.program(inputs)])

    def sizes(self, values: Array, least: Array | float = 0.0) -> Array:
        """For each factor and point, the largest of its kind there, or its `least`."""
        largest = np.abs(values).max(axis=-1, initial=0)
        sizes = np.array([largest[alike].max(axis=0) for alike in self.alike])
        return np.maximum(sizes.T, np.maximum(least, 1e-300)).T

    def everywhere(self) -> list[Mask]:
        return [np.ones(patch.weights.shape, bool) for patch, _ in self.patches]

    def drawn(self, chosen: list[Mask]) -> Array:
        """Collective. The data at some of these points, the same on any partition."""
        parts: list[Array] = [np.empty((0, 1 + len(self.data)))]
        for (patch, data), mask in zip(self.patches, chosen, strict=True):
            lots = 1.0 * scrambled(patch.numbers[mask], 41)
            columns = [np.broadcast_to(data[name], mask.shape)[mask] for name in self.data]
            parts.append(_first(np.column_stack([lots, *columns])))
        gathered = self.deformation.space.comm.allgather(_first(np.vstack(parts)))
        return _first(np.vstack(gathered))[:, 1:]

    def formula(self, factor: int, data: Array) -> int:
        """The node of one factor, at a point with these data."""
        numbers = dict(zip(self.data, map(self.graph.number, data), strict=True))
        return self.graph.substituted([self.nodes[factor]], numbers)[0]


def _first(rows: Array) -> Array:
    return rows[np.argsort(rows[:, 0])[:_POOL]]


@dataclass(frozen=True)
class _Interpolation:
    """c(mu) = c(pivots) theta(pivots)^-1 theta(mu). `least` is a floor for each factor's size."""

    thetas: list[Expression]
    pivots: Array
    least: Array

    def tabulated(self, factors: _Factors) -> tuple[dict[Expression, Tables], list[Mask]]:
        """The c_qe, and the points at which their sum is wrong."""
        domain, count = factors.deformation.domain, len(self.thetas)
        mus = np.vstack([self.pivots, factors.deformation.samples[-_CHECKS:]])
        known, others = np.split(domain.evaluate(self.thetas, mus), [count])
        inverse, ranges = np.linalg.inv(known), np.abs(known).max(axis=0, initial=0)
        tables: dict[Expression, Tables] = {theta: [] for theta in self.thetas}
        missed = []
        for patch, data in factors.patches:
            values = factors(data, patch.weights.shape, mus)
            sizes = factors.sizes(values, self.least)[..., None]
            parts = values[..., :count] @ inverse.T
            errors = np.abs(parts @ others.T - values[..., count:]) / sizes
            missed.append(~(errors <= 10 * _ZERO).all(axis=(0, 3)))
            parts[np.abs(parts) * ranges <= 1e-2 * _ZERO * sizes] = 0
            for q, theta in enumerate(self.thetas):
                own = [part[..., q].copy() for part in parts]
                used = {m: own[e] for m, e in factors.places.items() if own[e].any()}
                tables[theta].append((patch, used))
        return tables, missed


def _interpolation(factors: _Factors, pool: Array, most: int) -> _Interpolation | None:
    """Of the factors at the points with these data."""
    graph, deformation = factors.graph, factors.deformation
    mus = np.vstack([deformation.samples[:-_CHECKS], deformation.design.telling])
    values = factors(dict(zip(factors.data, pool.T, strict=True)), (len(pool),), mus)
    if not np.isfinite(values).all():
        return None
    least = 1e-3 * factors.sizes(values).max(axis=1)
    table = (values / factors.sizes(values, least)[..., None]).reshape(-1, len(mus))
    if (pivots := _complete_pivots(table, most)) is None:
        return None
    rows, columns = pivots

    # Any basis of the rows will do, so short formulas that all terms share come first.
    nodes = [factors.formula(row // len(pool), pool[row % len(pool)]) for row in rows.tolist()]
    simple = [graph.from_tree(theta.tree) for theta in _simple(deformation.coefficients)]
    candidates = [*simple, *sorted(filter(graph.is_expression, nodes), key=graph.tree_size)]
    functions = graph.program(candidates)(dict(zip(deformation.domain.names, mus.T, strict=True)))
    chosen, span, rest = [], np.linalg.qr(table[rows].T)[0], np.eye(len(rows))
    for node, function in zip(candidates, functions, strict=True):
        row = np.broadcast_to(function, len(mus))
        row = row / (np.linalg.norm(row) or 1.0)
        inside, new = np.linalg.norm(row - row @ span @ span.T) <= _ZERO, row @ span @ rest
        if inside and np.linalg.norm(new) > 0.1 * _DISTINCT:
            chosen.append(node)
            rest -= np.outer(new, new) / (new @ new)
    if len(chosen) != len(rows) or sum(map(graph.tree_size, chosen)) > _MOST_NODES:
        return None
    return _Interpolation([Expression(graph.to_tree(n)) for n in chosen], mus[columns], least)


def _simple(coefficients: list[Expression]) -> Iterator[Expression]:
    """Those of the deformation, and if they are few their products, as in a determinant."""
    yield from coefficients
    for count in (2, 3) if len(coefficients) <= 6 else ():
        for first, *others in combinations_with_replacement(coefficients[1:], count):
            for other in others:
                first = product(first, other)
            yield first


def _complete_pivots(table: Array, most: int) -> tuple[Indices, Indices] | None:
    """Their rows and columns, if there are no more than `most`, and all are distinct."""
    rest, found = table.copy(), list[tuple[int, int]]()
    # Mirror images tie exactly. These factors decide for one, where round-off would vary.
    ties = 1 + 1e-2 * np.sin(np.arange(table.size) ** 2.0).reshape(table.shape)
    while np.abs(rest).max() > _ZERO:
        i, j = divmod(int(np.abs(rest * ties).argmax()), table.shape[1])
        if len(found) == most or abs(rest[i, j]) < _DISTINCT:
            return None
        found.append((i, j))
        rest -= np.outer(rest[:, j] / rest[i, j], rest[i])
    rows, columns = np.array(found, np.int64).reshape(-1, 2).T
    return rows, columns
