"""A system's vectors as the projection needs them: at each instant. All is collective.

A steady state has one instant. For an orbit, w . R(X) is a sum over the instants of

    w(tau) . (omega M du/dtau + F(u(tau); mu)),

so its reduced equations are a sum of steady projections. With omega = sum_j a_j omega_j and
u = sum_k a_k V_k, the time derivative is one more quadratic term.
"""

from collections.abc import Iterable, Iterator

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

_INSTANTS_AT_ONCE = 8
"""One pass over the Fourier coefficients serves so many instants."""
_ORBITS_AT_ONCE = 6
"""So many loads are solved for together. A solve holds several copies of them."""


class Instants:
    """The one instant of steady states. Arrays of vectors have a row for each.

    Attributes:
        count: the number of instants.
        steady, model: the steady full-order system, and its discrete equations.
        system: the system whose vectors these are, which here is the steady one.
        masks: for each field that the snapshots' coordinates have, its entries in a vector.
    """

    count = 1

    def __init__(self, steady: FullOrderSystem) -> None:
        self.steady = steady
        self.model = steady.model
        self.system: NonlinearSystem = steady
        self.masks: list[Mask] = [self.model.space.mask(name) for name in self.model.space.fields]

    def offset_and_factors(self, coordinates: Coordinates) -> tuple[Array, Array]:
        """Two vectors, such that the coordinates are those of (u - offset) * factors.

        A field that varies by round-off alone has the factor 0.
        """
        sizes = coordinates.sizes.values()
        unknowns = self.steady.unknowns
        inverses = reciprocal(np.array([size.scale for size in sizes]))
        offset = unknowns.uniform([size.offset for size in sizes])
        return offset, coordinates.reference * inverses[unknowns.field]

    def expect(self, coordinates: Coordinates) -> None:
        """Tells the system how much each field varies, to tell a pattern from round-off."""
        self.system.expect(np.array([size.scale for size in coordinates.sizes.values()]))

    def mass(self, vectors: Array) -> Array:
        """M v for each vector v, with the matrix M of the L2 product."""
        return multiply(self.model.mass, vectors)

    def centred_load(self, load: Array) -> Array:
        """The load without the part that would read the arbitrary level of an enclosed pressure."""
        return self.model.centred_load(load)

    def adjoints(self, loads: Array) -> Array:
        """J^-T g for each load g, roughly, where J is the Jacobian that was factorized last.

        It may overwrite the loads.
        """
        return self.system.solver.solve(loads, transpose=True, tolerance=ESTIMATE)

    def responses(self, modes: Array) -> Array:
        """P^-1 J V for each mode V, where P is the matrix that `adjoints` inverts. Here P is J.

        With these in the place of the modes, the reduced Jacobian at that state is a Gram matrix.
        """
        return modes

    def values(self, vectors: Array) -> Iterator[Array]:
        """The steady system's vectors that these are, at each instant in turn."""
        yield vectors

    def tests(self, vectors: Array) -> Iterator[Array]:
        """What these test functions apply to the residual, at each instant in turn."""
        yield vectors

    def with_inertia(
        self, rows: Quadratics, weak: Iterable[Array], modes: Array, forces: int
    ) -> Quadratics:
        """The rows with the time derivative's term. `weak` yields each instant's test functions.

        The rows are sums over the instants, but for the last so many `forces`: see `over_instants`.
        """
        return rows

    def frequency_readings(self, modes: Array) -> list[Quadratics]:
        """The row that reads omega from the modes' amplitudes. A steady state has none."""
        return []

    def oscillation_norm(self, vectors: Array) -> Array | None:
        """The `gram_root` of the vectors less their means over time. A steady state has none."""
        return None

    def gram_root(self, vectors: Array) -> Array:
        """A square matrix R for which |R a| is the L2 norm of a @ vectors.

        The Gram matrix is scaled to a unit diagonal first, so the vectors' lengths may differ
        widely.
        """
        gram = allreduce(self.model.comm, vectors @ self.mass(vectors).T)
        lengths = np.sqrt(gram.diagonal())
        values, axes = np.linalg.eigh(gram * reciprocal(lengths) * reciprocal(lengths)[:, None])
        return np.asarray(np.sqrt(np.maximum(values, 0))[:, None] * axes.T * lengths)


class OrbitInstants(Instants):
    """The instants of orbits.

    A vector holds the Fourier coefficients of all fields, and then omega. The L2 product is a mean
    over the period, and the frequency counts as a last field. The system itself tells 2 F + 1
    fields apart: the means of the F steady ones, their oscillations, and omega.
    """

    system: OrbitSystem

    def __init__(self, steady: FullOrderSystem, system: OrbitSystem) -> None:
        super().__init__(steady)
        self.system = system
        self.count = system.instants
        self._harmonics = system.harmonics
        fields = len(self.masks)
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
        system = self.system
        shares = fourier.shares(self._harmonics)[:, None]
        loads = vectors * system.unknowns.weights
        for load, vector in zip(loads, vectors, strict=True):
            load[:-1] = (shares * multiply(self.model.mass, system.coefficients_of(vector))).ravel()
        return loads

    def centred_load(self, load: Array) -> Array:
        rows = [*map(self.model.centred_load, self.system.coefficients_of(load))]
        return self.system.join(np.array(rows), load[-1])

    def adjoints(self, loads: Array) -> Array:
        """The preconditioner stands in for J, since a true solve costs some twenty times more."""
        for first in range(0, len(loads), _ORBITS_AT_ONCE):
            batch = slice(first, first + _ORBITS_AT_ONCE)
            loads[batch] = self.system.solver.precondition(loads[batch], transpose=True)
        return loads

    def responses(self, modes: Array) -> Array:
        solver = self.system.solver
        rows = np.empty_like(modes)
        for row, mode in zip(rows, modes, strict=True):
            row[:] = solver.precondition(solver.multiply(mode)) * self.system.unknowns.carried
        solver.drop_directions()
        return rows

    def values(self, vectors: Array) -> Iterator[Array]:
        return self._combined(vectors, fourier.synthesis(self._harmonics, self.count))

    def tests(self, vectors: Array) -> Iterator[Array]:
        return self._combined(vectors, fourier.analysis(self._harmonics, self.count).T)

    def with_inertia(
        self, rows: Quadratics, weak: Iterable[Array], modes: Array, forces: int
    ) -> Quadratics:
        """Adds sum_jk a_j a_k omega_j w . M dV_k/dtau to the row of each test function w."""
        model = self.model
        terms = fourier.synthesis(self._harmonics, self.count) @ fourier.derivative(self._harmonics)
        products = []  # By instant, part of M, test function and mode.
        for tests, slopes in zip(weak, self._combined(modes, terms), strict=True):
            slopes = model.expanded(slopes) * model.space.primal
            products.append([tests @ multiply(mass, slopes).T for _, mass in model.affine_inertia])
        table = allreduce(model.comm, np.array(products))
        frequencies = self._frequencies(modes)
        for part, (theta, _) in enumerate(model.affine_inertia):
            own = over_instants(table[:, part], forces)
            tensor = np.einsum("j,ik->ijk", frequencies, own)[None]
            rows += Quadratics(0 * rows.linear, tensor, np.array([model.coefficients.index(theta)]))
        return rows

    def frequency_readings(self, modes: Array) -> list[Quadratics]:
        return [Quadratics.constant(len(self.model.coefficients), self._frequencies(modes)[None])]

    def oscillation_norm(self, vectors: Array) -> Array:
        return self.gram_root(self._oscillations(vectors))

    def _frequencies(self, vectors: Array) -> Array:
        """The entry omega of each vector, which the first rank holds."""
        return np.asarray(self.model.comm.bcast(vectors[:, -1]))

    def _oscillations(self, vectors: Array) -> Array:
        """The vectors with zeros for their means and frequencies."""
        fields = len(self.masks) - 1
        field = self.system.unknowns.field
        return np.asarray(vectors * ((field >= fields) & (field < 2 * fields)))

    def _combined(self, vectors: Array, factors: Array) -> Iterator[Array]:
        """For each row of factors, the sum of each vector's Fourier coefficients times those."""
        shape = len(vectors), 2 * self._harmonics + 1, self.model.space.owned
        coefficients = vectors[:, :-1].reshape(shape)
        for first in range(0, len(factors), _INSTANTS_AT_ONCE):
            yield from (factors[first : first + _INSTANTS_AT_ONCE] @ coefficients).swapaxes(0, 1)


def over_instants(table: Array, forces: int) -> Array:
    """Sums a table, (instants, rows, ...), over its instants, but for the last rows, the `forces`.

    Those follow the sums, for one instant after the other.
    """
    summed, others = np.split(table, [table.shape[1] - forces], axis=1)
    return np.concatenate([summed.sum(axis=0), *others])


def instants_of(system: NonlinearSystem) -> Instants:
    """The instants of a full-order system: this is where the projection tells the kinds apart."""
    if isinstance(system, OrbitSystem):
        assert isinstance(system.steady, FullOrderSystem)
        return OrbitInstants(system.steady, system)
    assert isinstance(system, FullOrderSystem)
    return Instants(system)
