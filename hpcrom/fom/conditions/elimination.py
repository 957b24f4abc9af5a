"""Sparse Gauss-Jordan elimination of linear constraints sum_i a_i u_i = 0.

The *values* u_i are the degrees of freedom of a finite element function, and the a_i are their
*factors*. The index i is the value's *position* in a global numbering that does not depend on the
partition of the mesh. Nothing here communicates between MPI ranks.
"""

from collections import defaultdict
from collections.abc import Iterable

Row = dict[int, float]
"""A linear combination of values: the factor a_i for each position i. As a constraint it is 0."""

_PIVOT_THRESHOLD = 0.55
"""The pivot is the last value whose factor is above this share of the largest. The largest itself
would be chosen by round-off. The share is no simple fraction, which a factor might equal."""
_ROUND_OFF = 1e-11
"""A factor of a sum is dropped below this share of the largest product that went into the sum."""


class Elimination:
    """Solves constraints one by one, each for one of its values, which then depends on the others.

    Attributes:
        dependent: for each such value, the combination of independent values that it equals.
    """

    def __init__(self, fixed: set[int], least_pivot: float) -> None:
        """Start with no constraints.

        The values at the positions in `fixed` are prescribed, and never become dependent. The
        caller may add a position later, before any constraint holds it. `least_pivot` is the
        relative size of a pivot at or below which `add` drops a constraint.
        """
        self.dependent: dict[int, Row] = {}
        self._fixed = fixed
        self._least_pivot = least_pivot
        # For each independent value, the dependent ones whose rows may hold it.
        self._dependents_of: defaultdict[int, set[int]] = defaultdict(set)

    def resolved(self, row: Row) -> Row:
        """Return the row with each dependent value replaced by the combination that it equals."""
        return combination(
            (factor, self.dependent.get(value, {value: 1.0})) for value, factor in row.items()
        )

    def add(self, constraint: Row) -> None:
        """Solve the constraint for one value, the pivot p, as u_p = -sum_(i != p) (a_i / a_p) u_i.

        The constraint is first written in independent values. Among those that are not fixed and
        whose |a_i| is above `_PIVOT_THRESHOLD` times their largest, the pivot has the highest
        position. It is then substituted into the rows of the earlier dependent values.

        The constraint is dropped if that largest |a_i| is at most `least_pivot` times the Euclidean
        norm of the given row. So one that nearly repeats the others has no effect, and prescribed
        values win in a conflict.
        """
        row = self.resolved(constraint)
        sizes = {value: abs(factor) for value, factor in row.items() if value not in self._fixed}
        largest = max(sizes.values(), default=0.0)
        if largest <= self._least_pivot * length(constraint):
            return
        pivot = max(value for value, size in sizes.items() if size > _PIVOT_THRESHOLD * largest)
        self.dependent[pivot] = {
            value: -factor / row[pivot] for value, factor in row.items() if value != pivot
        }
        for value in [pivot, *self._dependents_of.pop(pivot, ())]:
            self.dependent[value] = self.resolved(self.dependent[value])
            for independent in self.dependent[value]:
                self._dependents_of[independent].add(value)


def combination(weighted_rows: Iterable[tuple[float, Row]]) -> Row:
    """Return the sum of weight times row over these pairs, without factors below `_ROUND_OFF`."""
    total: defaultdict[int, float] = defaultdict(float)
    largest = 0.0
    for weight, row in weighted_rows:
        for value, factor in row.items():
            total[value] += weight * factor
            largest = max(largest, abs(weight * factor))
    return {value: factor for value, factor in total.items() if abs(factor) > _ROUND_OFF * largest}


def length(row: Row) -> float:
    """The Euclidean norm of the factors."""
    return float(sum(factor**2 for factor in row.values()) ** 0.5)


def cosine(first: Row, second: Row) -> float:
    """The cosine of the angle between two rows. It is 0 if either is empty."""
    product = sum(factor * second.get(value, 0.0) for value, factor in first.items())
    return product / (length(first) * length(second) or 1.0)
