"""The reduced eigenproblem of one cluster, which gives the growth rates of its steady states.

A small disturbance phi of a steady state u grows as exp(rate t), where J(u; mu) phi = -rate M phi.
The cluster has a basis Phi of such modes, and a basis Psi of the adjoint ones, each of m vectors.
The Petrov-Galerkin projection on them is

    A(x; mu) y = -rate B(mu) y,      A = Psi^T J Phi,      B = Psi^T M Phi,      phi = Phi y,

where x is the reduced state. The error of a rate is the product of those of its two modes, so small
bases give many digits. Such a projection also has false eigenvalues, which their residual exposes.

With T = (J0 + s M)^-1 at a reference state and a shift s, the errors of the two modes are about

    e = T (J + rate M) phi      and      e* = T^T (J + rate M)^T psi.

A and B have `SKETCH` more rows and columns, in front of the others, which sample these two vectors
at random. The error of the rate is then estimated as

    factor |s - rate| |e| |e*| / |psi . M phi|.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcrom._json import Json
from hpcrom.rom.newton import solve_each
from hpcrom.rom.operators.sampled_integrand import Parameters, SampledIntegrand, Samples
from hpcrom.study.domain import Array, Indices, Mask

SKETCH = 8
"""A norm from eight random products is within a factor of 3 in 99.9% of cases."""
_FALSE_MODE = 0.3
"""An eigenvalue is taken to be false if |e| exceeds this share of |phi|. A vector that is no mode
has a share of about 1."""
_ROUGH = 0.25
"""A rate is not resolved if its error exceeds this share of its size plus the leading rate's."""
_NUMBERS = ("shift", "count", "factor", "floor", "sensitivity")


@dataclass(frozen=True)
class ReducedMatrix:
    """A matrix that depends on the reduced state x and the parameters, as sum_f g_f matrices[f].

    The first factors g_f are products theta_q x_j, with the coefficients theta of the cluster's
    operator. They give the terms that are quadratic in the state. The others are derivatives of the
    integrands of all further terms, at a few points of the mesh.

    Attributes:
        products: (count, 2), the numbers q and j of each product. Since x_0 = 1, j = 0 is theta_q.
        samples: for each further term, its integrand at those points.
        entries: for each sample, which of its `slopes` are factors.
        matrices: (factors, rows, columns).
    """

    products: Indices
    samples: list[SampledIntegrand]
    entries: list[Indices]
    matrices: Array

    def __call__(self, theta: Array, x: Array, mu: Parameters) -> Array:
        """Return the matrix for each row of theta and of x, as (points, rows, columns)."""
        factors = theta.take(self.products[:, 0], axis=1) * x.take(self.products[:, 1], axis=1)
        for sample, entries in zip(self.samples, self.entries, strict=True):
            factors = np.hstack([factors, sample.slopes(x, mu)[:, entries]])
        return np.asarray(factors.dot(self._flat).reshape(len(x), *self.matrices.shape[1:]))

    def leading(self, size: int) -> ReducedMatrix:
        """Return the block of the first so many rows and columns."""
        return replace(self, matrices=self.matrices[:, :size, :size].copy())

    def changed(self, mixing: Array) -> ReducedMatrix:
        """Return the same matrix as a function of z, where x = mixing @ z and z_0 = x_0."""
        count = len(self.products)
        products = []
        matrices = []
        for q in np.unique(self.products[:, 0]).tolist():
            own = np.flatnonzero(self.products[:, 0] == q)
            weights = mixing[self.products[own, 1]]
            used = np.flatnonzero(weights.any(axis=0))
            products += [(q, j) for j in used.tolist()]
            matrices.append(np.tensordot(weights[:, used].T, self.matrices[own], 1))
        return ReducedMatrix(
            products=np.array(products, np.int64).reshape(-1, 2),
            samples=Samples(self.samples).changed(mixing).terms,
            entries=self.entries,
            matrices=np.concatenate([*matrices, self.matrices[count:]]),
        )

    def stored(self, name: str) -> tuple[Json, dict[str, np.ndarray]]:
        """Return a JSON description, and arrays whose names start with this one."""
        facts, tables = Samples(self.samples).stored()
        facts["products"] = self.products.tolist()
        facts["entries"] = [entries.tolist() for entries in self.entries]
        return facts, {f"{name}-{i}": table for i, table in enumerate([self.matrices, *tables])}

    @classmethod
    def of(cls, name: str, facts: Json, arrays: Mapping[str, np.ndarray]) -> ReducedMatrix:
        """Return the matrix for which `stored` gave these facts and arrays."""
        matrices, *tables = (arrays[f"{name}-{i}"] for i in range(1 + 2 * len(facts["entries"])))
        return cls(
            products=np.array(facts["products"], np.int64).reshape(-1, 2),
            samples=Samples.of(facts, tables).terms,
            entries=[np.array(entries, np.int64) for entries in facts["entries"]],
            matrices=matrices,
        )

    @cached_property
    def _flat(self) -> Array:
        count, rows, columns = self.matrices.shape
        return self.matrices.reshape(count, rows * columns)


class Eigenpairs(NamedTuple):
    """The modes at some points, by falling real part. Those that a point lacks come last, as NaN.

    Attributes:
        rates: (points, modes), complex. Of a pair, the positive imaginary part comes first.
        errors: (points, modes), the estimate of each rate's absolute error.
        vectors: (points, modes, m), the coordinates y of each mode, if they are known.
    """

    rates: np.ndarray
    errors: Array
    vectors: np.ndarray | None = None

    def leading(self, count: int) -> Eigenpairs:
        """Return exactly so many modes at each point."""
        missing = count - self.rates.shape[1]
        if missing > 0:
            padding = (0, 0), (0, missing)
            rates = np.pad(self.rates, padding, constant_values=complex(np.nan, np.nan))
            return Eigenpairs(rates, np.pad(self.errors, padding, constant_values=np.nan), None)
        return Eigenpairs(self.rates[:, :count], self.errors[:, :count], None)

    def resolved(self) -> Eigenpairs:
        """Return the modes without those whose error is of the size of the rates themselves.

        The bases only roughly hold such a mode, and its error says nothing of its sign. It is the
        full model's searches that guard against it. The leading mode is always kept.
        """
        rough = self._rough()
        points = np.arange(len(rough))[:, None]
        order = rough.argsort(axis=1, kind="stable")
        rates = np.where(rough, complex(np.nan, np.nan), self.rates)
        errors = np.where(rough, np.nan, self.errors)
        return Eigenpairs(rates[points, order], errors[points, order])

    def _rough(self) -> Mask:
        sizes = np.abs(self.rates)
        rough = self.errors > _ROUGH * (sizes + sizes[:, :1])
        return np.asarray(rough & (self.rates.real < self.rates.real[:, :1]))

    def stability(self) -> tuple[Mask, Mask]:
        """Tell where all `resolved` modes surely decay, and where it is sure whether they do."""
        growth = self.rates.real
        grows = (growth > self.errors).any(axis=1)
        harmless = (growth < -self.errors) | self._rough() | np.isnan(growth)
        may_grow = ~harmless.all(axis=1) | np.isnan(growth[:, 0])
        return ~may_grow, grows | ~may_grow


@dataclass(frozen=True)
class Eigenproblem:
    """The pencil (A, B) of this module. Any leading part of its bases is a basis too.

    Attributes:
        jacobian, mass: A and B, with the rows and the columns of the sketches in front.
        shift: s, which is positive and of the size of the leading rates.
        norm: a matrix such that |norm @ y| is the norm of phi in which e is measured.
        count: how many rates an answer gives.
        factor: that of the estimate.
        floor: it covers the errors that full-order spectra have shown beyond the estimate.
        sensitivity: the typical change of the leading rate, for a unit L2 error of the state.
    """

    jacobian: ReducedMatrix
    mass: ReducedMatrix
    shift: float
    norm: Array
    count: int
    factor: float = 1.0
    floor: float = 0.0
    sensitivity: float = 0.0

    @property
    def size(self) -> int:
        """m, the number of vectors in each basis."""
        return int(self.norm.shape[1])

    def leading(self, size: int) -> Eigenproblem:
        """Return the eigenproblem on the first so many vectors of each basis."""
        return replace(
            self,
            jacobian=self.jacobian.leading(SKETCH + size),
            mass=self.mass.leading(SKETCH + size),
            norm=np.linalg.qr(self.norm[:, :size], "r"),
        )

    def changed(self, mixing: Array) -> Eigenproblem:
        """Return the same eigenproblem as a function of z, where x = mixing @ z."""
        return replace(self, jacobian=self.jacobian.changed(mixing), mass=self.mass.changed(mixing))

    def stored(self) -> tuple[Json, dict[str, np.ndarray]]:
        """Return a JSON description, and its arrays by name."""
        facts: Json = {name: getattr(self, name) for name in _NUMBERS}
        facts["jacobian"], of_jacobian = self.jacobian.stored("jacobian")
        facts["mass"], of_mass = self.mass.stored("mass")
        return facts, {"norm": self.norm, **of_jacobian, **of_mass}

    @classmethod
    def of(cls, facts: Json, arrays: Mapping[str, np.ndarray]) -> Eigenproblem:
        """Return the eigenproblem for which `stored` gave these facts and arrays."""
        return cls(
            jacobian=ReducedMatrix.of("jacobian", facts["jacobian"], arrays),
            mass=ReducedMatrix.of("mass", facts["mass"], arrays),
            norm=arrays["norm"],
            **{name: facts[name] for name in _NUMBERS},
        )

    def solve(self, theta: Array, x: Array, mu: Parameters, neutral: int = 0) -> Eigenpairs:
        """Return the true modes at the states x, (points, n), with a row of theta for each.

        B is singular if there are constraints, so the eigenvalues 1 / (s - rate) of
        (A + s B)^-1 B are computed. The `neutral` rates nearest to zero are left out. They belong
        to conserved integrals and to the shifts of a pattern. The errors do not include that of x.
        """
        a = self.jacobian(theta, x, mu)
        b = self.mass(theta, x, mu)
        identity = self._identity
        inverse = solve_each(a[:, SKETCH:, SKETCH:] + self.shift * b[:, SKETCH:, SKETCH:], identity)
        operator = inverse @ b[:, SKETCH:, SKETCH:]
        operator[~np.isfinite(operator)] = 0  # Such a point gets no rates.
        values, right = np.linalg.eig(operator)
        # These rows are the adjoint modes, scaled so that psi . M phi = 1 / (s - rate).
        left = solve_each(right, inverse)
        distances = 1 / values
        rates = self.shift - distances

        residuals = a[:, :SKETCH, SKETCH:] @ right + b[:, :SKETCH, SKETCH:] @ right * rates[:, None]
        adjoint = left @ a[:, SKETCH:, :SKETCH] + rates[..., None] * (left @ b[:, SKETCH:, :SKETCH])
        of_right = _norms(residuals, axis=1)
        errors = self.factor * np.abs(distances) ** 2 * of_right * _norms(adjoint, axis=2)
        true = of_right < _FALSE_MODE * _norms(self.norm @ right, axis=1)

        rates = np.where(true, rates, complex(np.nan, np.nan))
        points = np.arange(len(x))[:, None]
        if neutral:
            rates[points, np.abs(rates).argsort(axis=1)[:, :neutral]] = complex(np.nan, np.nan)
        # Complex numbers are sorted by their real parts first, and NaN goes last.
        order = (-rates).argsort(axis=1)
        rates = rates[points, order]
        errors = np.where(np.isnan(rates), np.nan, errors[points, order] + self.floor)
        return Eigenpairs(rates, errors, right[points, :, order])

    @cached_property
    def _identity(self) -> Array:
        return np.eye(self.size)[None]


def _norms(vectors: np.ndarray, axis: int) -> Array:
    """Return the 2-norms along an axis, with less overhead than NumPy's own function has."""
    return np.asarray(np.sqrt((np.abs(vectors) ** 2).sum(axis=axis)))
