"""The Jacobians of a small model at many states at once, as values on one sparsity pattern.

An orbit needs J at each of some hundred instants, and multiplies by each many times. On a small
mesh, PETSc's assembly and the matrix-free product both spend their time in calls. But each
nonlinear term has the Jacobian T^T diag(s(u)) B, with fixed sparse T and B. So the entries

    J_ij(u) = A_ij(mu) + sum_p T_pi B_pj s_p(u)

at all states are one product of a fixed sparse matrix with the table of the slopes s.

The symbols are those of `fom.model`. The model must lie on one rank.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from hpcrom.fom.forms.sparse_maps import PointwiseJacobian
from hpcrom.fom.model import FullModel
from hpcrom.study.domain import Array, Indices

_MOST_NONZEROS = 50_000
"""Beyond so many in the linear terms and the mass, the work of a product outweighs its calls."""
_MOST_PRODUCTS = 2_000_000
"""The most products T_pi B_pj. Elements of a high order have too many for this to pay."""


class SparseJacobians:
    """Gives the part of J that is not in `FullModel.low_rank`. That part has no springs.

    Its free rows are those of E^T R'(E u) E. The others are those of I, less E in a dependent row.

    Attributes:
        rows, columns: the places of the entries, sorted by rows.
    """

    @classmethod
    def of(cls, model: FullModel) -> "SparseJacobians | None":
        """Those of this model, or None if it is too large or is spread over several ranks."""
        terms = [term for _, term in model.quadratic] + model.general
        if model.comm.size > 1 or not all(term.is_small for term in terms):
            return None
        matrices = [model.mass, *(matrix for _, matrix in model.linear)]
        if max(matrix.getInfo()["nz_used"] for matrix in matrices) > _MOST_NONZEROS:
            return None
        parts = [(q, term.pointwise_jacobian()) for q, term in model.quadratic]
        parts += [(0, term.pointwise_jacobian()) for term in model.general]
        products = sum(_row_sizes(part.tests) @ _row_sizes(part.trials) for _, part in parts)
        return cls(model, parts) if products <= _MOST_PRODUCTS else None

    def __init__(self, model: FullModel, parts: Sequence[tuple[int, PointwiseJacobian]]) -> None:
        """The `parts` are those of the nonlinear terms, each with the number of its coefficient."""
        self.model = model
        self.size = model.space.owned
        identity = sparse.identity(self.size, format="csr")
        expanding = _csr(model.multipoint.matrix) if model.multipoint else identity
        testing = expanding @ sparse.diags(1.0 * model.free)
        held = sparse.diags(1.0 * ~model.free) - sparse.diags(1.0 * model.dependent) @ expanding
        linear = [(q, testing.T @ _csr(matrix) @ expanding) for q, matrix in model.linear]
        linear.append((0, held))
        products = [_products(part.tests @ testing, part.trials @ expanding) for _, part in parts]

        # An entry (i, j) has the key i size + j.
        linear_keys = [self._keys(matrix.tocoo()) for _, matrix in linear]
        product_keys = [matrix.row for matrix in products]
        keys = np.unique(np.concatenate([*linear_keys, *product_keys]))
        self.rows: Indices = keys // self.size
        self.columns: Indices = keys % self.size

        self._linear = np.zeros((len(model.coefficients), len(keys)))
        for (q, matrix), own in zip(linear, linear_keys, strict=True):
            np.add.at(self._linear[q], keys.searchsorted(own), matrix.tocoo().data)
        self._nonlinear = []
        for (q, part), matrix in zip(parts, products, strict=True):
            places = keys.searchsorted(matrix.row), matrix.col
            summing = sparse.csr_matrix((matrix.data, places), (len(keys), matrix.shape[1]))
            self._nonlinear.append((q, summing, part.slopes))
        self._inertia: tuple[PETSc.Mat, sparse.csr_matrix] | None = None

    @np.errstate(all="ignore")
    def values(self, states: Array, mu: Array) -> Array:
        """The entries of J at each row of the states, as (count, entries)."""
        theta = self.model.theta(mu)
        columns = np.ascontiguousarray(self.model.expanded(states).T)
        values = np.tile(theta @ self._linear, (len(states), 1))
        for q, summing, slopes in self._nonlinear:
            values += theta[q] * (summing @ slopes(columns, mu)).T
        return values

    def block_diagonal(self, values: Array) -> sparse.csr_matrix:
        """The matrix with one diagonal block for each row of the `values`."""
        count, entries = values.shape
        blocks = np.arange(count, dtype=np.int32)[:, None]
        columns = self.columns.astype(np.int32) + self.size * blocks
        starts = self.rows.searchsorted(np.arange(self.size)).astype(np.int32) + entries * blocks
        csr = values.ravel(), columns.ravel(), np.append(starts, np.int32(values.size))
        return sparse.csr_matrix(csr, shape=(count * self.size, count * self.size))

    def inertia(self, mu: Array) -> sparse.csr_matrix:
        """M(mu)."""
        matrix = self.model.inertia(mu)
        if self._inertia is None or self._inertia[0] is not matrix:
            self._inertia = matrix, _csr(matrix)
        return self._inertia[1]

    def shifted(self, state: Array, mu: Array, shift: complex) -> sparse.coo_matrix:
        """That part of J + shift M at one state. An entry may be the sum of two that are listed."""
        mass = self.inertia(mu)
        (values,) = self.values(state[None], mu)
        rows = np.append(self.rows, np.arange(self.size).repeat(_row_sizes(mass)))
        places = rows, np.append(self.columns, mass.indices)
        return sparse.coo_matrix((np.append(values, shift * mass.data), places), mass.shape)

    def low_rank(self, state: Array, mu: Array) -> tuple[Array, Array]:
        """The rows U and W, each (rank, size), of the rest U^T W of J."""
        model = self.model
        if not (model.conserved or model.sliding or model.levels):
            return np.empty((0, self.size)), np.empty((0, self.size))
        terms = model.low_rank(state, mu)
        return terms.pushes, terms.gradients

    def _keys(self, matrix: sparse.coo_matrix) -> Indices:
        return np.asarray(matrix.row.astype(np.int64) * self.size + matrix.col)


class SparseLinearization:
    """The whole Jacobians J_i at some states, as a `Linearization` of the solvers."""

    def __init__(self, jacobians: SparseJacobians, states: Array, mu: Array) -> None:
        self._jacobians = jacobians
        self._values = jacobians.values(states, mu)
        self._mass = jacobians.inertia(mu)
        self.nbytes = self._values.nbytes
        # By the number of a state, the rows U and W. Only a phase condition makes them differ.
        if jacobians.model.sliding:
            self._low_rank = [jacobians.low_rank(state, mu) for state in states]
        else:
            self._low_rank = [jacobians.low_rank(states[0], mu)] * len(states)

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, directions: Array) -> Array:
        """The rows J_i v_i, for the rows v_i of the directions."""
        loads: Array = (self._all @ directions.ravel()).reshape(directions.shape)
        for i, (pushes, gradients) in enumerate(self._low_rank):
            if len(pushes):
                loads[i] += (gradients @ directions[i]) @ pushes
        return loads

    def at(self, i: int, direction: Array, rate: Array) -> Array:
        """J_i v + M dv/dt, for one direction v and its rate."""
        self._one.data = self._values[i]
        load: Array = self._one @ direction + self._mass @ rate
        pushes, gradients = self._low_rank[i]
        if len(pushes):
            with np.errstate(over="ignore", invalid="ignore"):
                load += (gradients @ direction) @ pushes
        return load

    @cached_property
    def _all(self) -> sparse.csr_matrix:
        return self._jacobians.block_diagonal(self._values)

    @cached_property
    def _one(self) -> sparse.csr_matrix:
        """The pattern, for the values of any one state."""
        return self._jacobians.block_diagonal(self._values[:1])


def _csr(matrix: PETSc.Mat) -> sparse.csr_matrix:
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_matrix((values, columns, starts), shape=matrix.size)


def _row_sizes(matrix: sparse.csr_matrix) -> Indices:
    return np.diff(matrix.indptr).astype(np.int64)


def _products(tests: sparse.csr_matrix, trials: sparse.csr_matrix) -> sparse.coo_matrix:
    """The matrix with T_pi B_pj in the row i size + j and the column p (Khatri-Rao's product)."""
    points, size = tests.shape
    left = tests.tocoo()
    # Each entry T_pi gets a copy of the row p of B.
    right = trials.tocsr()[left.row].tocoo()
    rows = left.col[right.row].astype(np.int64) * size + right.col
    values = left.data[right.row] * right.data
    return sparse.coo_matrix((values, (rows, left.row[right.row])), (size**2, points))
