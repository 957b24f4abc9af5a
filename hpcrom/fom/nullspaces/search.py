"""Finds the combinations z of the `candidates` that are null modes of the discrete equations.

A mode passes four tests, each of which leaves a subspace:

1. It is zero where values are prescribed, and periodic where the fields are.
2. At every probe, J z = 0, or z . F is constant, so that the equations conserve z . M u.
3. It runs along the slip walls, up to the error of their facets: see `walls`.
4. No term does work on it, z . J z = 0, however weak that term is beside the others.

The second and the fourth take z as it is, without the constraints of slip. They therefore hold to
round-off even on a polygon, and a small friction is not mistaken for an error of the mesh.
All is collective.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

from mpi4py import MPI

import numpy as np

from hpcrom.fom.conditions.dirichlet import Affine
from hpcrom.fom.conditions.multipoint import slipping_fields
from hpcrom.fom.conditions.pressure_level import Floating
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.fom.nullspaces.candidates import Candidates
from hpcrom.fom.nullspaces.trial_states import (
    TrialState,
    probes,
    solenoidal_values,
    terms_at,
    tested,
    variations,
)
from hpcrom.fom.nullspaces.walls import Walls
from hpcrom.fom.space import Field
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import random_signs
from hpcrom.study.designs import spread_points
from hpcrom.study.domain import Array, Mask

CANCELLED = 1e-11
"""What round-off leaves of a sum over the mesh, as a share of its terms."""
_NO_WORK = 1e-13
"""The same for z . J z, beside the response of J to a rough z."""
_ROUND_OFF = 1e-9
"""What it leaves in one equation, with room for a mesh far from the origin."""
_QUADRATURE = 1e-2
"""What an inexact rule on curved cells may leave of the integral of a divergence."""
_MISFIT = 1e-5
"""Of a mode of size 1 at prescribed and periodic values, with room for rounded coordinates."""
_CORNER = 0.5
"""Slip changes a mode by more than this share of it only where the wall has a corner."""
_NEGLIGIBLE = 1e-8
"""A weight below this is round-off."""
_QUIET_ROUNDS = 3
"""The search ends when so many rounds of probes in a row have ruled nothing out."""


@dataclass(frozen=True)
class NullMode:
    """One in the fields that have a time derivative.

    Attributes:
        vector: z at the first state's point. `affine` gives it on every shape.
        support: the owned values in the parts of the mesh on which it lives.
        conserved: whether z . F is the same at all states. If not, only J z = 0 is known.
        wall_error: the share of it that lies between the facets of slip walls and the true walls.
    """

    name: str
    vector: Array
    affine: Affine
    support: Mask
    conserved: bool
    wall_error: float


class NullSearch:
    """Modes are rows of weights for the `candidates`. Probes lie around this state at mu."""

    def __init__(self, model: FullModel, slip: Mask | None, state: Array, mu: Array) -> None:
        space = model.space
        self.model, self.candidates = model, Candidates(model)
        self._reach, self._state, self._mu = model.symbols.reach, state, mu
        self._points = self.candidates.points(mu)
        self._sides = np.zeros(space.marks.shape, bool) if slip is None else slip
        has_slip = allreduce(model.comm, np.count_nonzero(self._sides))
        self._slipping = {f.name: f for f in slipping_fields(space) if has_slip}
        self.on_walls = self._values_on(self._sides)

    def floating(self) -> list[Floating]:
        """The null modes of the constraint fields, such as the levels of a pressure."""
        found = []
        for field in (field for field in self.model.space.fields.values() if field.constraint):
            modes = self._unresisted(self._unseen(field, self._admissible(field)))
            for mode, vector in zip(modes, self._vectors(modes), strict=True):
                cells = np.isin(self.candidates.parts.of_skin, self.candidates.support(mode))
                name, exact = self.candidates.describe(mode), self._is_exact(field, vector)
                found.append(Floating(name, field.name, vector, cells, exact))
        return found

    def null_modes(self, held: Array) -> tuple[list[NullMode], list[NullMode]]:
        """All those of the other fields, and those that leave each g . u as it is, for the rows g
        of `held`."""
        fields = [field for field in self.model.space.fields.values() if not field.constraint]
        admissible = [self._admissible(field) for field in fields]
        conserved = self._unresisted(self._conserved(np.vstack(admissible)))
        others = conserved[:0]
        for field, modes in zip(fields, admissible, strict=True):
            modes = self._keeping(modes, self._integrals(conserved))
            unseen = self._unresisted(self._unseen(field, modes))
            modes = self._keeping(modes, self._integrals(unseen))
            others = np.vstack([others, unseen, self._objective(field, modes)])
        every = self._described(conserved, True) + self._described(others, False)
        if not len(held):
            return every, every
        conserved, others = (_echelon(self._keeping(m, held)) for m in (conserved, others))
        return every, self._described(conserved, True) + self._described(others, False)

    def _admissible(self, field: Field) -> Array:
        """The first test, on the candidates of one field."""
        model, members = self.model, self.candidates.of_field(field)
        modes = np.eye(len(members))[members]
        vectors = self._vectors(modes)
        periodic = model.dependent & ~(self.on_walls & (field.name in self._slipping))
        misfits = [vectors[:, model.fixed], (vectors - model.expanded(vectors))[:, periodic]]
        return _echelon(_null_space(self._gathered(np.hstack(misfits).T), _MISFIT) @ modes)

    def _conserved(self, modes: Array) -> Array:
        """The combinations with z . J = 0. They may span fields in different units."""
        if not len(modes):
            return modes
        first = next(probes(self.model, self._state, self._mu, 0))
        terms = np.vstack([part for _, part in variations(self.model, first, self.on_walls)])
        sizes = tested(self.model, self._vectors(modes), np.nan_to_num(terms, posinf=0, neginf=0))[
            1
        ]
        scaled = modes / np.where(sizes > 0, sizes, 1.0)[:, None]

        def defects(probe: TrialState) -> Iterator[Array]:
            vectors = self.candidates.vectors(scaled, self.candidates.points(probe.mu))
            for _, terms in variations(self.model, probe, self.on_walls):
                nets, sizes = tested(self.model, vectors, terms)
                yield nets / (CANCELLED * sizes.sum() or 1.0)

        found = _echelon(self._surviving(len(modes), defects)) @ scaled
        leading = np.take_along_axis(found, (found != 0).argmax(axis=1)[:, None], axis=1)
        return np.asarray(found / leading)

    def _unseen(self, field: Field, modes: Array) -> Array:
        """The combinations with J z = 0, of these modes of one field."""
        if not len(modes):
            return modes
        tolerances = self._tolerances(field)

        def defects(probe: TrialState) -> Iterator[Array]:
            vectors = self.candidates.vectors(modes, self.candidates.points(probe.mu))
            for responses in self._responses(field, vectors, probe):
                yield self._gathered((responses / tolerances).T)

        return _echelon(self._surviving(len(modes), defects) @ modes)

    def _objective(self, field: Field, modes: Array) -> Array:
        """The rotations of a displacement u at finite strain, for which z(x + u) . F(u) = 0."""
        model, space = self.model, self.model.space
        if not (modes[:, self.candidates.rotations].any() and (model.general or model.quadratic)):
            return modes[:0]

        def defects(probe: TrialState) -> Iterator[Array]:
            nodes = field.dofs.reshape(-1, field.components)
            displacements = np.zeros((len(space.zeros()), field.components))
            displacements[nodes] = space.ghosted(probe.state)[nodes][:, None]
            points = self.candidates.points(probe.mu) + displacements[: space.owned]
            vectors = self.candidates.vectors(modes, points)
            nets, sizes = tested(model, vectors, terms_at(model, probe.state, probe.mu, []))
            for term in model.general:  # A small strain is the difference of terms of size 1.
                noise = np.finfo(float).eps * term.magnitudes(probe.state, probe.mu)
                sizes += tested(model, vectors, noise[None])[1] / CANCELLED
            yield nets / (CANCELLED * sizes.sum() or 1.0)

        return self._along_walls(_echelon(self._surviving(len(modes), defects) @ modes))

    def _surviving(self, size: int, defects: Callable[[TrialState], Iterator[Array]]) -> Array:
        """Orthonormal rows that span the weights w with |D w| < 1, for all defects D of all probes.

        Where the equations are undefined a probe tells nothing. If none tells, nothing survives.
        """
        table: Array = np.empty((0, size))
        survivors: Array = np.eye(size)
        quiet, told = 0, False
        for seed in count():
            before, (mu,) = len(survivors), spread_points(self._reach, 1, seed)
            for probe in probes(self.model, self._state, mu, seed):
                with np.errstate(all="ignore"):
                    rows = np.vstack(list(defects(probe)))
                if np.isfinite(rows).all():
                    table, told = np.vstack([table, rows]), True
                    survivors = _null_space(table, 1.0)
                if not len(survivors):
                    return survivors
            quiet = quiet + 1 if len(survivors) == before else 0
            if quiet == _QUIET_ROUNDS:
                break
        return survivors if told else survivors[:0]

    def _responses(self, field: Field, vectors: Array, probe: TrialState) -> Iterator[Array]:
        """(vectors, owned): J z and then its change with the state, in the free equations. Each
        field's rows are divided by their largest response to a rough z of the same size."""
        model, space = self.model, self.model.space
        rough = model.expanded(random_signs(space.ordering.positions, 0) * space.mask(field.name))
        for more in [[], [probe.change]] if model.quadratic or model.general else [[]]:
            loads = [terms_at(model, probe.state, probe.mu, [z, *more]) for z in (rough, *vectors)]
            possible = np.abs(loads[0]).sum(axis=0)
            responses = model.folded(np.array(loads[1:]).sum(axis=1)) * ~model.fixed
            for rows in map(space.mask, space.fields):
                largest = allreduce(model.comm, possible[rows].max(initial=0), MPI.MAX)
                responses[:, rows] /= largest or 1.0
            yield responses

    def _tolerances(self, field: Field) -> Array:
        """For J z in each row. A pressure acts on a vector through the integral of div v, which
        the mesh may get wrong on slip walls and in curved cells. An opening shows in other rows."""
        space = self.model.space
        tolerances = np.full(space.owned, _ROUND_OFF)
        if field.constraint and not field.vector:
            inside = ~self._values_on((space.marks != INTERIOR) & space.off_axis())
            for other in (other for other in space.fields.values() if other.vector):
                if space.degree > 1:
                    tolerances[space.mask(other.name) & inside] = _QUADRATURE
                if other.name in self._slipping:
                    tolerances[space.mask(other.name) & self.on_walls] = np.inf
        return tolerances

    def _is_exact(self, field: Field, vector: Array) -> bool:
        """Whether adding this mode to a solution gives a solution, to round-off."""
        probe = next(probes(self.model, self._state, self._mu, 0))
        with np.errstate(all="ignore"):
            response = next(self._responses(field, vector[None], probe))[0]
        defects = np.abs(response) + np.abs(vector - self.model.expanded(vector))
        return not allreduce(self.model.comm, np.count_nonzero(defects > _ROUND_OFF))

    def _unresisted(self, modes: Array) -> Array:
        """The third test, and then the fourth."""
        modes = self._along_walls(modes)
        return modes[np.array([not self._takes_work(mode) for mode in modes], bool)]

    def _along_walls(self, modes: Array) -> Array:
        model, moving = self.model, self._move_walls(modes)
        if not moving.any():
            return modes
        motions = np.linalg.qr(modes[moving].T)[0].T
        motions = _echelon(self._walls(motions).tangent_combinations() @ motions)
        vectors = self._vectors(motions)
        sizes, changes = (
            allreduce(model.comm, np.abs(part).max(axis=1, initial=0), MPI.MAX)
            for part in (vectors, vectors - model.expanded(vectors))
        )
        return np.vstack([modes[~moving], motions[changes < _CORNER * sizes]])

    def _takes_work(self, mode: Array) -> bool:
        """Whether z . J z is more than round-off, in the terms that do not cancel by themselves."""
        model, velocity = self.model, solenoidal_values(self.model)
        signs = random_signs(model.space.ordering.positions, 1)
        fields = {self.candidates.members[k].field.name for k in np.flatnonzero(mode)}
        # The weights of a sum of fields were computed, and so are less exact than a term.
        tolerance = _NO_WORK if len(fields) == 1 else _MISFIT
        for seed, mu in enumerate(spread_points(self._reach, _QUIET_ROUNDS)):
            (z,) = self.candidates.vectors(mode[None], self.candidates.points(mu))
            for probe in probes(model, self._state, mu, seed):
                state = np.where(velocity, probe.sizes * z, probe.state)
                smooth, rough = (terms_at(model, state, mu, [v]) for v in (z, z * signs))
                with np.errstate(all="ignore"):
                    sums = np.array([smooth @ z, (np.abs(smooth) + np.abs(rough)) @ np.abs(z)])
                    works, sizes = allreduce(model.comm, sums)
                    working = np.abs(works) > tolerance * sizes
                    if abs(works[working].sum()) > tolerance * sizes[working].sum():
                        return True
        return False

    def _keeping(self, modes: Array, integrals: Array) -> Array:
        """The combinations z of the modes with g . z = 0, for each row g of the integrals."""
        if not (len(modes) and len(integrals)):
            return modes
        vectors = self._vectors(modes)
        products = allreduce(self.model.comm, integrals @ vectors.T)
        sizes = allreduce(self.model.comm, np.abs(integrals) @ np.abs(vectors).T).max(axis=1)
        shares = products / np.where(sizes > 0, sizes, 1.0)[:, None]
        return np.asarray(_null_space(shares, _MISFIT) @ modes)

    def _described(self, modes: Array, conserved: bool) -> list[NullMode]:
        model, candidates = self.model, self.candidates
        vectors, errors = self._vectors(modes), np.zeros(len(modes))
        if self._move_walls(modes).any():
            volumes = np.abs(vectors) @ multiply(model.mass, np.ones(model.space.owned))
            errors = self._walls(modes).gaps() / allreduce(model.comm, volumes)
        return [
            NullMode(
                name=candidates.describe(mode),
                vector=vectors[k],
                affine=candidates.affine(mode),
                support=np.isin(candidates.parts.of_values, candidates.support(mode)),
                conserved=conserved,
                wall_error=float(errors[k]),
            )
            for k, mode in enumerate(modes)
        ]

    def _vectors(self, modes: Array) -> Array:
        return self.candidates.vectors(modes, self._points)

    def _integrals(self, modes: Array) -> Array:
        """M z."""
        return multiply(self.model.weighted_mass(self._mu), self._vectors(modes))

    def _move_walls(self, modes: Array) -> Mask:
        """Which of the modes have a part in a field that slips."""
        slipping = [member.field.name in self._slipping for member in self.candidates.members]
        return np.asarray(modes[:, slipping].any(axis=1))

    def _walls(self, modes: Array) -> Walls:
        space, fields = self.model.space_at(self._mu), list(self._slipping.values())
        return Walls.of(space, self._sides, fields, self._vectors(modes))

    def _values_on(self, sides: Mask) -> Mask:
        space = self.model.space
        return np.any(
            [space.on_facets(field, axis, sides) for field, axis in space.scalars], axis=0
        )

    def _gathered(self, rows: Array) -> Array:
        """A small matrix with the singular values and right vectors of all ranks' rows."""
        finite = np.isfinite(rows).all()
        own = np.linalg.qr(rows, mode="r") if finite else np.full((1, rows.shape[1]), np.nan)
        return np.vstack(self.model.comm.allgather(own))


def _null_space(matrix: Array, tolerance: float) -> Array:
    """The right singular vectors with values below the tolerance, as rows."""
    padded = np.vstack([matrix, np.zeros((matrix.shape[1],) * 2)])
    _, values, vectors = np.linalg.svd(padded, full_matrices=False)
    return np.asarray(vectors[values < tolerance])


def _echelon(rows: Array) -> Array:
    """The same span in reduced row echelon form, without round-off for zeros.

    A column with only small entries is passed over, as they may be errors of the mesh.
    """
    rows = rows.copy()
    for k in range(len(rows)):
        sizes = np.abs(rows[k:]).max(axis=0)
        column = int(np.argmax(sizes > 0.05 * sizes.max()))
        pivot = k + int(np.abs(rows[k:, column]).argmax())
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] /= rows[k, column]
        rows -= np.outer(rows[:, column] * (np.arange(len(rows)) != k), rows[k])
    return np.where(np.abs(rows) > _NEGLIGIBLE, rows, 0.0)
