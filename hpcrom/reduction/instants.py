"""A system's vectors as the projection needs them: at each instant. All is collective.

A steady state has one instant. For an orbit, w . R(X) is a sum over the instants of

    w(tau) . (omega M du/dtau + F(u(tau); mu)),

so its reduced equations are a sum of steady projections. With omega = sum_j a_j omega_j and
u = sum_k a_k V_k, the time derivative is one more quadratic term.
"""

import numpy as np

from hpcrom.fom.forms.terms import multiply
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.parallel.groups import allreduce
from hpcrom.reduction.snapshot_set import Coordinates
from hpcrom.rom import fourier
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.linear.interface import ESTIMATE
from hpcrom.solvers.scales import reciprocal
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array, Mask


class Instants:
    """Of steady states. Vectors are those of `system`, as rows.

    Attributes:
        masks: one for each entry of the coordinates' `sizes`.
    """

    count = 1

    def __init__(self, steady: FullOrderSystem) -> None:
        self.steady, self.model = steady, steady.model
        self.system: NonlinearSystem = steady
        self.masks: list[Mask] = [self.model.space.mask(name) for name in self.model.space.fields]

    def offset_and_factors(self, coordinates: Coordinates) -> tuple[Array, Array]:
        """(u - offset) factors is what the coordinates stand for. A still field's factor is 0."""
        sizes, unknowns = coordinates.sizes.values(), self.steady.unknowns
        inverses = reciprocal(np.array([size.scale for size in sizes]))
        offset = unknowns.uniform([size.offset for size in sizes])
        return offset, coordinates.reference * inverses[unknowns.field]

    def expect(self, coordinates: Coordinates) -> None:
        self.system.expect(np.array([size.scale for size in coordinates.sizes.values()]))

    def mass(self, vectors: Array) -> Array:
        """The loads of the L2 product."""
        return multiply(self.model.mass, vectors)

    def centred_load(self, load: Array) -> Array:
        return self.model.centred_load(load)

    def adjoints(self, loads: Array) -> Array:
        """About J^-T g."""
        return self.system.solver.solve(loads, transpose=True, tolerance=ESTIMATE)

    def values(self, vectors: Array, instant: int) -> Array:
        return vectors

    def tests(self, vectors: Array, instant: int) -> Array:
        """What these test functions apply to the residual at an instant."""
        return vectors

    def with_inertia(self, rows: Quadratics, weak: Array, modes: Array, instant: int) -> Quadratics:
        """The rows of these test functions of the weak form, with the time derivative's term."""
        return rows

    def gram_root(self, vectors: Array) -> Array:
        """R with |R a| = the L2 norm of a @ vectors, however much their lengths differ."""
        gram = allreduce(self.model.comm, vectors @ self.mass(vectors).T)
        lengths = np.sqrt(gram.diagonal())
        values, axes = np.linalg.eigh(gram * reciprocal(lengths) * reciprocal(lengths)[:, None])
        return np.asarray(np.sqrt(np.maximum(values, 0))[:, None] * axes.T * lengths)


class OrbitInstants(Instants):
    """Of orbits. The L2 product is a mean over the period, and the frequency is a last field."""

    system: OrbitSystem

    def __init__(self, steady: FullOrderSystem, system: OrbitSystem) -> None:
        super().__init__(steady)
        self.system, self.count = system, system.instants
        self._harmonics, fields = system.harmonics, len(self.masks)
        self._fields = np.append(np.tile(np.arange(fields), 2), fields)[system.unknowns.field]
        self.masks = [self._fields == field for field in range(fields + 1)]

    def offset_and_factors(self, coordinates: Coordinates) -> tuple[Array, Array]:
        offset, _ = super().offset_and_factors(coordinates)
        inverses = reciprocal(np.array([size.scale for size in coordinates.sizes.values()]))
        return self.system.join(offset[None]), coordinates.reference * inverses[self._fields]

    def expect(self, coordinates: Coordinates) -> None:
        *scales, frequency = (size.scale for size in coordinates.sizes.values())
        self.system.expect(np.array([*scales, *scales, frequency]))

    def mass(self, vectors: Array) -> Array:
        system, shares = self.system, fourier.shares(self._harmonics)[:, None]
        loads = vectors * system.unknowns.weights
        for load, vector in zip(loads, vectors, strict=True):
            load[:-1] = (shares * multiply(self.model.mass, system.coefficients_of(vector))).ravel()
        return loads

    def centred_load(self, load: Array) -> Array:
        rows = [*map(self.model.centred_load, self.system.coefficients_of(load))]
        return self.system.join(np.array(rows), load[-1])

    def adjoints(self, loads: Array) -> Array:
        """The preconditioner stands in for J, since a true solve costs some twenty times more."""
        return self.system.solver.precondition(loads, transpose=True)

    def values(self, vectors: Array, instant: int) -> Array:
        return self._combined(vectors, fourier.synthesis(self._harmonics, self.count)[instant])

    def tests(self, vectors: Array, instant: int) -> Array:
        return self._combined(vectors, fourier.analysis(self._harmonics, self.count)[:, instant])

    def with_inertia(self, rows: Quadratics, weak: Array, modes: Array, instant: int) -> Quadratics:
        model, terms = self.model, fourier.synthesis(self._harmonics, self.count)[instant]
        slopes = self._combined(modes, terms @ fourier.derivative(self._harmonics))
        for theta, mass in model.affine_inertia:
            loads = multiply(mass, model.expanded(slopes) * model.space.primal)
            products = allreduce(model.comm, weak @ loads.T)
            tensor = np.einsum("j,ik->ijk", self.frequencies(modes), products)[None]
            rows += Quadratics(0 * rows.linear, tensor, np.array([model.coefficients.index(theta)]))
        return rows

    def frequencies(self, vectors: Array) -> Array:
        return np.asarray(self.model.comm.bcast(vectors[:, -1]))

    def oscillations(self, vectors: Array) -> Array:
        """Without their means and frequencies."""
        fields, field = len(self.masks) - 1, self.system.unknowns.field
        return np.asarray(vectors * ((field >= fields) & (field < 2 * fields)))

    def _combined(self, vectors: Array, factors: Array) -> Array:
        rows = [factors @ self.system.coefficients_of(vector) for vector in vectors]
        return np.reshape(rows, (len(vectors), self.model.space.owned))


def instants_of(system: NonlinearSystem) -> Instants:
    steady = system.steady if isinstance(system, OrbitSystem) else system
    assert isinstance(steady, FullOrderSystem)
    return OrbitInstants(steady, system) if isinstance(system, OrbitSystem) else Instants(steady)
