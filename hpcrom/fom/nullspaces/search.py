"""Finds the null modes z of the discrete equations M du/dt + F(u; mu) = 0, whose Jacobian is J.

They are sought among the *candidates*: constants and rigid rotations on each connected part of the
mesh. A *mode* is a row of weights, one for each candidate, and its *vector* is the state z with
those values. An array of modes, (modes, candidates), stands for the subspace that they span.

A null mode passes four tests, each of which leaves a subspace:

1. It is zero where values are prescribed, and periodic where the fields are.
2. At every one of some random *trial states*, J z = 0 or z . J = 0. In the second case z . F is
   constant, so that the equations conserve z . M u if their sources balance.
3. It runs along the slip walls, up to the error of their facets.
4. No term does work on it: z . J z = 0, however weak that term is beside the others.

The second and the fourth take z as it is, without the constraints of slip. They therefore hold to
round-off even on a polygon, and a small friction is not mistaken for an error of the mesh.
All methods are collective, and give the same modes on all ranks.

A state is an array (owned,) of the nodal values on this rank. A *constraint* field, such as a
pressure, has no time derivative. F is a sum of *terms*: constant, linear and quadratic ones in u,
and *general* ones, which are all others. Values that are `model.fixed` have Dirichlet data. Those
that are `model.dependent` follow from others by periodicity or slip, through a matrix E.
`model.expanded(u)` is E u, and `model.folded(r)` is E^T r. The mesh may move with mu, and its
*shape* is the mesh at one mu. `model.symbols.reach` is the box of all parameters that a run may
visit.

A trial state has parameters `mu`, a randomly perturbed `state`, a random `direction`, and the
`sizes` of those perturbations. `terms_at` gives the terms, (terms, owned), or their derivatives
along some directions. `net_and_gross` gives the sums of z . t and of |z| . |t| over terms t.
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
from hpcrom.fom.nullspaces.subspaces import condensed, echelon_form, null_space
from hpcrom.fom.nullspaces.trial_states import (
    TrialState,
    derivatives_by_field,
    first_trial_state,
    net_and_gross,
    solenoidal_values,
    terms_at,
    trial_states,
)
from hpcrom.fom.nullspaces.walls import Walls
from hpcrom.fom.space import Field
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import random_signs
from hpcrom.study.designs import spread_points
from hpcrom.study.domain import Array, Mask

ROUND_OFF_OF_SUM = 1e-11
"""A sum over the mesh counts as zero below this share of the sum of its terms' magnitudes."""
_ROUND_OFF_OF_WORK = 1e-13
"""z . J z counts as zero below this share of what it could be for a z with random signs."""
_ROUND_OFF_OF_ROW = 1e-9
"""The same for one row of J z. It leaves room for a mesh far from the origin."""
_QUADRATURE_ERROR = 1e-2
"""An inexact rule on curved cells may leave this share of the integral of a divergence."""
_MISFIT = 1e-5
"""A mode of size 1 may miss a condition by this much, since a mesh file rounds its coordinates."""
_CHANGE_AT_CORNER = 0.5
"""Imposing slip changes a mode by more than this share only where the wall has a corner."""
_ROUNDS = 3
"""A test ends when this many rounds of trial states in a row have ruled nothing out. Each round is
at another point of the parameters."""

Defects = Callable[[TrialState], Iterator[Array]]
"""For a trial state, gives rows D with a column for each of some modes. They are scaled by their
tolerances, so that the combination with the unit vector of weights w passes if |D w| < 1."""


@dataclass(frozen=True)
class NullMode:
    """A null mode of the fields that have a time derivative.

    Attributes:
        name: its description in messages.
        vector: (owned,), z on the mesh's shape at the point of the search.
        affine: z on every shape, as a sum of coefficients times vectors.
        support: which owned values lie in the parts of the mesh on which z is not zero.
        conserved: whether z . F is the same at all states. If not, J z = 0 holds instead, or z is
            a rotation of a body at finite strain.
        wall_error: the share of the integral of |z| that lies between the facets of the slip walls
            and the true walls.
    """

    name: str
    vector: Array
    affine: Affine
    support: Mask
    conserved: bool
    wall_error: float


class NullSearch:
    """The search for the null modes of one model.

    Attributes:
        candidates: the space that is searched.
        on_walls: which owned values lie on slip walls.
    """

    def __init__(self, model: FullModel, slip: Mask | None, state: Array, mu: Array) -> None:
        """The trial states will lie around this state, and the vectors on the shape at mu.

        `slip`, (cells, facets), chooses the sides of this rank's cells that are slip walls.
        """
        space = model.space
        self.model = model
        self.candidates = Candidates(model)
        self._state = state
        self._mu = mu
        self._points = self.candidates.points(mu)
        self._slip_sides = np.zeros(space.marks.shape, bool) if slip is None else slip
        self._slipping: dict[str, Field] = {}
        if allreduce(model.comm, np.count_nonzero(self._slip_sides)):
            self._slipping = {field.name: field for field in slipping_fields(space)}
        self.on_walls = self._values_on(self._slip_sides)

    def floating(self) -> list[Floating]:
        """Return the null modes of the constraint fields, such as an enclosed pressure's level.

        Each lies in one field, has J z = 0, and passes the other three tests.
        """
        found = []
        for field in self.model.space.fields.values():
            if not field.constraint:
                continue
            modes = self._unresisted(self._right_null(field, self._admissible(field)))
            for mode, vector in zip(modes, self._vectors(modes), strict=True):
                floating = Floating(
                    name=self.candidates.describe(mode),
                    field=field.name,
                    vector=vector,
                    cells=self.candidates.skin_cells(mode),
                    exact=self._is_exact(field, vector),
                )
                found.append(floating)
        return found

    def null_modes(self, held: Array) -> tuple[list[NullMode], list[NullMode]]:
        """Return all null modes of the fields with a time derivative, and those still to be held.

        Three kinds are sought in turn. The conserved modes have z . J = 0, and may span several
        fields. In each single field there follow the modes with J z = 0, and then the rotations of
        a body at finite strain.

        To *hold* a mode is to remove its freedom by prescribing an integral g . u. The rows of
        `held`, (integrals, owned), are the g that the problem prescribes itself. The modes still to
        be held are the combinations z with g . z = 0 for each of them. Conserved modes are combined
        only with each other, and so are the rest.
        """
        fields = [field for field in self.model.space.fields.values() if not field.constraint]
        admissible = [self._admissible(field) for field in fields]
        conserved = self._unresisted(self._left_null(np.vstack(admissible)))
        others = conserved[:0]
        for field, modes in zip(fields, admissible, strict=True):
            # Each kind is sought among the modes that are M-orthogonal to those found before.
            modes = self._orthogonal_to(modes, self._mass_times(conserved))
            right_null = self._unresisted(self._right_null(field, modes))
            modes = self._orthogonal_to(modes, self._mass_times(right_null))
            others = np.vstack([others, right_null, self._finite_rotations(field, modes)])

        every = self._described(conserved, conserved=True)
        every += self._described(others, conserved=False)
        if not len(held):
            return every, every
        conserved = echelon_form(self._orthogonal_to(conserved, held))
        others = echelon_form(self._orthogonal_to(others, held))
        remaining = self._described(conserved, conserved=True)
        remaining += self._described(others, conserved=False)
        return every, remaining

    # The first test.

    def _admissible(self, field: Field) -> Array:
        """The modes of one field that vanish at its Dirichlet values, and are periodic as it is.

        They span the combinations with z = 0 at the fixed values and z = E z at the dependent ones,
        in reduced row echelon form. Dependent values on slip walls are left to the third test.
        """
        model = self.model
        members = self.candidates.of_field(field)
        modes = np.eye(len(members))[members]
        vectors = self._vectors(modes)
        periodic = model.dependent
        if field.name in self._slipping:
            periodic = periodic & ~self.on_walls
        jumps = vectors - model.expanded(vectors)
        misfits = np.hstack([vectors[:, model.fixed], jumps[:, periodic]])
        return echelon_form(null_space(condensed(model.comm, misfits.T), _MISFIT) @ modes)

    # The second test.

    def _left_null(self, modes: Array) -> Array:
        """Return a basis of the combinations z of the modes with z . J = 0 at all trial states.

        z must be orthogonal, to round-off, to the first and the second derivative of F along a
        random direction in each field. The modes may span fields in different units, so each is
        first divided by its gross sum over those derivatives. The first nonzero weight of each
        result is 1.
        """
        if not len(modes):
            return modes
        model = self.model
        first = first_trial_state(model, self._state, self._mu)
        terms = np.vstack([part for _, part in derivatives_by_field(model, first, self.on_walls)])
        finite_terms = np.nan_to_num(terms, posinf=0, neginf=0)
        _, sizes = net_and_gross(model, self._vectors(modes), finite_terms)
        scaled = modes / np.where(sizes > 0, sizes, 1.0)[:, None]

        def defects(trial: TrialState) -> Iterator[Array]:
            vectors = self._vectors_at(scaled, trial.mu)
            for _, terms in derivatives_by_field(model, trial, self.on_walls):
                net, gross = net_and_gross(model, vectors, terms)
                yield net / (ROUND_OFF_OF_SUM * gross.sum() or 1.0)

        found = echelon_form(self._passing(len(modes), defects)) @ scaled
        leading = found[np.arange(len(found)), (found != 0).argmax(axis=1)]
        return np.asarray(found / leading[:, None])

    def _right_null(self, field: Field, modes: Array) -> Array:
        """The combinations z with J z = 0, of these modes of one field.

        At all trial states, the `_responses` to z must be within the `_row_tolerances`.
        """
        if not len(modes):
            return modes
        tolerances = self._row_tolerances(field)

        def defects(trial: TrialState) -> Iterator[Array]:
            for responses in self._responses(field, self._vectors_at(modes, trial.mu), trial):
                yield condensed(self.model.comm, (responses / tolerances).T)

        return echelon_form(self._passing(len(modes), defects) @ modes)

    def _finite_rotations(self, field: Field, modes: Array) -> Array:
        """The combinations that turn a body at finite strain, if the field is its displacement u.

        Such a rotation z is one of the displaced points x + u. The balance of angular momentum
        then gives z(x + u) . F(u) = 0 for all u. The result has passed the third test too.

        It is empty if the equations are linear, or if none of the modes holds a rotation.
        """
        model = self.model
        space = model.space
        nonlinear = model.general or model.quadratic
        if not (nonlinear and modes[:, self.candidates.rotations].any()):
            return modes[:0]
        nodes = field.dofs.reshape(-1, field.components)

        def defects(trial: TrialState) -> Iterator[Array]:
            # Each value of the field gets the whole displacement of its node.
            displacements = np.zeros((len(space.zeros()), field.components))
            displacements[nodes] = space.ghosted(trial.state)[nodes][:, None]
            points = self.candidates.points(trial.mu) + displacements[: space.owned]
            vectors = self.candidates.vectors(modes, points)
            net, gross = net_and_gross(model, vectors, terms_at(model, trial.state, trial.mu))
            for term in model.general:  # A small strain is the difference of terms of size 1.
                noise = np.finfo(float).eps * term.magnitudes(trial.state, trial.mu)
                _, gross_noise = net_and_gross(model, vectors, noise[None])
                gross += gross_noise / ROUND_OFF_OF_SUM
            yield net / (ROUND_OFF_OF_SUM * gross.sum() or 1.0)

        return self._along_walls(echelon_form(self._passing(len(modes), defects) @ modes))

    def _passing(self, mode_count: int, defects: Defects) -> Array:
        """Return orthonormal rows that span the weights w with |D w| < 1 at all trial states.

        D is the stack of the `defects` of all trial states so far, and the rows are its right
        singular vectors with singular values below 1. Each round adds the trial states at one
        random mu. The rounds end when nothing passes, or when three in a row have ruled nothing
        out.

        A trial state at which the equations are undefined is passed over. If they are undefined at
        all of them, nothing passes.
        """
        all_defects: Array = np.empty((0, mode_count))
        passing: Array = np.eye(mode_count)
        unchanged_rounds = 0
        seeds = count()
        while unchanged_rounds < _ROUNDS:
            seed = next(seeds)
            before = len(passing)
            (mu,) = spread_points(self.model.symbols.reach, 1, seed)
            for trial in trial_states(self.model, self._state, mu, seed):
                with np.errstate(all="ignore"):
                    rows = np.vstack(list(defects(trial)))
                if np.isfinite(rows).all():
                    all_defects = np.vstack([all_defects, rows])
                    passing = null_space(all_defects, tolerance=1.0)
                if not len(passing):
                    return passing
            unchanged_rounds = unchanged_rounds + 1 if len(passing) == before else 0
        return passing if len(all_defects) else passing[:0]

    def _responses(self, field: Field, vectors: Array, trial: TrialState) -> Iterator[Array]:
        """Yield E^T J z, and then E^T F'' (z, w), for these vectors z of one field.

        Each array is (vectors, owned), and w is the trial state's direction. A model with neither
        quadratic nor general terms gives only the first. The rows of Dirichlet values are zero.

        The rows of each field are divided by one scale, so that the results can be compared with
        round-off. To find it, z is replaced by a vector of random signs, in which nothing cancels.
        The scale is then the largest sum of the terms' magnitudes in any row of that field.
        """
        model = self.model
        space = model.space
        signs = random_signs(space.ordering.positions, 0)
        rough = model.expanded(signs * space.mask(field.name))
        further_directions: list[list[Array]] = [[]]
        if model.quadratic or model.general:
            further_directions.append([trial.direction])
        for further in further_directions:
            of_rough = terms_at(model, trial.state, trial.mu, [rough, *further])
            uncancelled = np.abs(of_rough).sum(axis=0)
            terms = np.array(
                [terms_at(model, trial.state, trial.mu, [z, *further]) for z in vectors]
            )
            responses = model.folded(terms.sum(axis=1)) * ~model.fixed
            for name in space.fields:
                rows = space.mask(name)
                largest = allreduce(model.comm, uncancelled[rows].max(initial=0), MPI.MAX)
                responses[:, rows] /= largest or 1.0
            yield responses

    def _row_tolerances(self, field: Field) -> Array:
        """Return how large each row of the `_responses` to a null mode may be, as (owned,).

        The tolerance is 1e-9, except for a mode of a scalar constraint field, such as a constant
        pressure. That acts on a vector field v through the integral of div v, which the mesh may
        get wrong. So on a mesh of curved cells, the rows of vector fields off the boundary get
        1e-2; an axis of revolution does not count as boundary. The rows of a slipping field on the
        slip walls are not judged at all. An opening in the boundary still shows in the other rows.
        """
        space = self.model.space
        tolerances = np.full(space.owned, _ROUND_OFF_OF_ROW)
        if field.vector or not field.constraint:
            return tolerances
        inside = ~self._values_on((space.marks != INTERIOR) & space.off_axis())
        for other in space.fields.values():
            rows = space.mask(other.name)
            if other.vector and space.degree > 1:
                tolerances[rows & inside] = _QUADRATURE_ERROR
            if other.name in self._slipping:
                tolerances[rows & self.on_walls] = np.inf
        return tolerances

    def _is_exact(self, field: Field, vector: Array) -> bool:
        """Whether adding this vector to a solution gives a solution, to round-off in every row.

        That is so if J z = 0 at the first trial state and z = E z, without any lenient tolerance.
        """
        model = self.model
        trial = first_trial_state(model, self._state, self._mu)
        with np.errstate(all="ignore"):
            (response,) = next(self._responses(field, vector[None], trial))
        defects = np.abs(response) + np.abs(vector - model.expanded(vector))
        return not allreduce(model.comm, np.count_nonzero(defects > _ROUND_OFF_OF_ROW))

    # The third and the fourth test.

    def _unresisted(self, modes: Array) -> Array:
        """The combinations that run along the slip walls, and on which no term does work."""
        modes = self._along_walls(modes)
        return modes[np.array([not self._takes_work(mode) for mode in modes], bool)]

    def _along_walls(self, modes: Array) -> Array:
        """Return a basis of the combinations of the modes that are tangent to the slip walls.

        Modes that are zero in all slipping fields are kept as they are. Of the others, the
        combinations are kept that have z . n = 0 within the error of the normals n, which are
        fitted to the walls' vertices. One is still dropped if E z differs from z by half the
        largest value of z, as it does at a corner.
        """
        model = self.model
        slipping = self._have_slipping_field(modes)
        if not slipping.any():
            return modes
        orthonormal = np.linalg.qr(modes[slipping].T)[0].T
        tangent = echelon_form(self._walls(orthonormal).tangent_combinations() @ orthonormal)

        def largest_in_rows(vectors: Array) -> Array:
            return np.asarray(
                allreduce(model.comm, np.abs(vectors).max(axis=1, initial=0), MPI.MAX)
            )

        # The walls' fits look at only some vertices, and may miss a corner.
        vectors = self._vectors(tangent)
        sizes = largest_in_rows(vectors)
        changes = largest_in_rows(vectors - model.expanded(vectors))
        return np.vstack([modes[~slipping], tangent[changes < _CHANGE_AT_CORNER * sizes]])

    def _takes_work(self, mode: Array) -> bool:
        """Tell whether z . J z is more than round-off at some trial state, for three random mu.

        In each trial state, the velocity of an enclosed flow is replaced by a multiple of z, which
        is free of divergence. The work of a term T is z . T' z. Its scale is
        |z| . (|T' z| + |T' (s z)|), with random signs s.

        The terms whose work is negligible on their own scale are left out, so that the round-off of
        a strong term does not hide the work of a weak one. The summed work of the remaining terms
        is compared with the sum of their scales.
        """
        model = self.model
        velocity = solenoidal_values(model)
        signs = random_signs(model.space.ordering.positions, 1)
        fields = {self.candidates.members[k].field.name for k in np.flatnonzero(mode)}
        # The weights of a sum of fields were computed, and so are less exact than a term.
        tolerance = _ROUND_OFF_OF_WORK if len(fields) == 1 else _MISFIT
        for seed, mu in enumerate(spread_points(model.symbols.reach, _ROUNDS)):
            (z,) = self._vectors_at(mode[None], mu)
            for trial in trial_states(model, self._state, mu, seed):
                state = np.where(velocity, trial.sizes * z, trial.state)
                smooth = terms_at(model, state, mu, [z])
                rough = terms_at(model, state, mu, [z * signs])
                with np.errstate(all="ignore"):
                    uncancelled = (np.abs(smooth) + np.abs(rough)) @ np.abs(z)
                    works, sizes = allreduce(model.comm, np.array([smooth @ z, uncancelled]))
                    working = np.abs(works) > tolerance * sizes
                    if abs(works[working].sum()) > tolerance * sizes[working].sum():
                        return True
        return False

    # Modes and their vectors.

    def _orthogonal_to(self, modes: Array, rows: Array) -> Array:
        """The combinations z of the modes with g . z = 0 for each of the rows g, (count, owned)."""
        if not (len(modes) and len(rows)):
            return modes
        comm = self.model.comm
        vectors = self._vectors(modes)
        products = allreduce(comm, rows @ vectors.T)
        sizes = allreduce(comm, np.abs(rows) @ np.abs(vectors).T).max(axis=1)
        relative = products / np.where(sizes > 0, sizes, 1.0)[:, None]
        return np.asarray(null_space(relative, _MISFIT) @ modes)

    def _described(self, modes: Array, *, conserved: bool) -> list[NullMode]:
        """A `NullMode` for each row of weights.

        Its `wall_error` is the integral of |z| over the gaps between the facets and the true slip
        walls, divided by that over the mesh. It is 0 if no mode has a slipping field.
        """
        model = self.model
        candidates = self.candidates
        vectors = self._vectors(modes)
        wall_errors = np.zeros(len(modes))
        if self._have_slipping_field(modes).any():
            integrals = np.abs(vectors) @ multiply(model.mass, np.ones(model.space.owned))
            wall_errors = self._walls(modes).gaps() / allreduce(model.comm, integrals)
        return [
            NullMode(
                name=candidates.describe(mode),
                vector=vector,
                affine=candidates.affine(mode),
                support=np.isin(candidates.parts.of_values, candidates.support(mode)),
                conserved=conserved,
                wall_error=float(wall_error),
            )
            for mode, vector, wall_error in zip(modes, vectors, wall_errors, strict=True)
        ]

    def _vectors(self, modes: Array) -> Array:
        """(modes, owned): their vectors z, on the shape at the point of the search."""
        return self.candidates.vectors(modes, self._points)

    def _vectors_at(self, modes: Array, mu: Array) -> Array:
        """(modes, owned): the vectors z of the modes, on the shape at mu."""
        return self.candidates.vectors(modes, self.candidates.points(mu))

    def _mass_times(self, modes: Array) -> Array:
        """(modes, owned): M z for each mode."""
        return multiply(self.model.weighted_mass(self._mu), self._vectors(modes))

    def _have_slipping_field(self, modes: Array) -> Mask:
        """Which of the modes are not zero in some field that slips along the walls."""
        slipping = [member.field.name in self._slipping for member in self.candidates.members]
        return np.asarray(modes[:, slipping].any(axis=1))

    def _walls(self, modes: Array) -> Walls:
        """The facets of the slip walls, with the values of these modes on them."""
        space = self.model.space_at(self._mu)
        fields = list(self._slipping.values())
        return Walls.of(space, self._slip_sides, fields, self._vectors(modes))

    def _values_on(self, sides: Mask) -> Mask:
        """Which owned values, of any field, lie on these sides of the cells."""
        space = self.model.space
        by_component = [space.on_facets(field, axis, sides) for field, axis in space.scalars]
        return np.asarray(np.any(by_component, axis=0))
