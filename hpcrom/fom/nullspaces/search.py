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
        """The null modes of the constraint fields, such as the level of an enclosed pressure."""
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
        """The null modes of the other fields: all of them, and those that are still to be held.

        The rows g of `held`, (integrals, owned), give the integrals g . u that the problem holds
        itself. The modes still to be held are the combinations z with g . z = 0 for each of them.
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
        """The modes of one field that vanish at its Dirichlet values, and are periodic as it is."""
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
        """The combinations z of the modes with z . J = 0, each with the leading weight 1.

        They may span fields in different units. So each mode is first divided by the size of the
        terms that it tests.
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
        """The combinations z with J z = 0, of these modes of one field."""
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
        """Orthonormal rows that span the weights w with |D w| < 1, at all trial states together.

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
        """J z for each of these vectors of one field, as (vectors, owned), and then F'' (z, w).

        w is the trial state's direction. Linear equations give only the first array. The rows of
        Dirichlet values are zero. Those of each field are divided by their largest response to a
        vector of random signs, in which nothing cancels.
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
        """(owned,): how large each row of the `_responses` may be, for a null mode of this field.

        A constant pressure acts on a vector field through the integral of div v. The mesh may get
        that wrong in curved cells and on slip walls, so those rows are judged leniently or not at
        all. An opening in the boundary still shows in the other rows.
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
        """Whether adding this vector to a solution gives a solution, to round-off in every row."""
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
        """The modes in which no field slips, and the others' combinations that are tangent."""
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
        """Whether z . J z is more than round-off at some trial state.

        The terms of J whose own work is round-off are left out first, so that the round-off of a
        strong term does not hide the work of a weak one.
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
        """A `NullMode` for each row of weights."""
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
        """The same on the shape at mu."""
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
