"""The linear solvers of the full-order model, what memory each takes, and which suits a problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from hpcrom.errors import KeyedError
from hpcrom.fom.model import FullModel
from hpcrom.mesh.census import Census
from hpcrom.mesh.grid import cells_per_box
from hpcrom.solvers.linear.interface import LinearSolver, Meter
from hpcrom.solvers.linear.krylov import MAX_ITERATIONS, RESTART, KrylovSolver
from hpcrom.solvers.linear.options import given_options, split_prefix
from hpcrom.solvers.linear.petsc import PetscSolver
from hpcrom.solvers.linear.preconditioners.factors import KeptFactors, single_precision
from hpcrom.solvers.linear.preconditioners.recycling import Recycling, directions_kept
from hpcrom.solvers.linear.preconditioners.triangular import BlockTriangular
from hpcrom.solvers.linear.wrappers import Expanding, Woodbury
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.schema import Solver

Method = Literal["lu", "single-lu", "lean-lu", "multigrid", "petsc"]
"""Those of docs/solvers.md. The lean one keeps one LU in single precision, and not two."""

_FILL = {1: 0.0, 2: 8.0, 3: 15.0}
"""By dimension, the constant in the fill of the factors. It is fitted to MUMPS with METIS."""
_DEAR = 1e8
"""With so many entries in its factors, a 3D factorization takes as long as some 40 solves."""
_SAVING = 0.8
"""A slower solver is worth it only below this share of a faster one's memory."""
_LIMITS = {"ksp_max_it": MAX_ITERATIONS, "ksp_gmres_restart": RESTART}
"""The PETSc options that our own GMRES takes, with their defaults."""

# Bytes for each nonzero of the Jacobian: in any run, and what each kind of solver adds.
_BYTES_OF_MODEL = 26.0
_BYTES_OF_LU = 28.0
_BYTES_OF_SINGLE_LU = 22.0
_BYTES_OF_MULTIGRID = 20.0
# Bytes for each entry of the factors, with MUMPS's workspace.
_BYTES_PER_DOUBLE_ENTRY = 11.0
_BYTES_PER_SINGLE_ENTRY = 5.5
# The most vectors that a task holds, that GMRES adds, and that some 300 orbits add.
_VECTORS = 350
_KRYLOV_VECTORS = 250
_ORBIT_VECTORS = 9000
# The solvers that orbits add: real ones for the monodromy, and complex ones for the harmonics.
_REAL_SOLVERS = 4
_COMPLEX_SOLVERS = 4
_COMPLEX_LU = 2.7
"""The LU of a complex matrix in its real form was measured to be so many times as large."""


@dataclass(frozen=True)
class Size:
    """How large a Jacobian and its factors are, as estimated before it is assembled.

    Attributes:
        coarse: the share of the unknowns that lie at vertices, and so on multigrid's coarse level.
        orbits: whether the memory is to be that of a run which follows orbits to 14 harmonics.
    """

    dimension: int
    unknowns: int
    nonzeros: int
    factor_entries: float
    coarse: float
    orbits: bool = False

    @classmethod
    def of(cls, census: Census, elements: Mapping[str, Any]) -> "Size":
        """Returns the size for these Basix elements, by field, on a mesh with this census.

        For each unknown, nested dissection fills in a number of entries that grows with the
        domain's thickness T in nodes: as T in 3D, and as log T in 2D.
        """
        d = census.dimension
        entities, inner_entities = census.entities()  # Counts, by dimension.

        def values_on_entity(table: str, k: int) -> int:
            """Counts those of all fields on one entity of dimension k, in this table of Basix."""
            return sum(
                element.block_size * len(getattr(element.basix_element, table)[k][0])
                for element in elements.values()
            )

        own = [values_on_entity("entity_dofs", k) for k in range(d + 1)]
        closure = [values_on_entity("entity_closure_dofs", k) for k in range(d + 1)]
        unknowns = sum(count * values for count, values in zip(entities, own, strict=True))
        # A cell couples all its values, and what cells share is taken off by inclusion-exclusion.
        nonzeros = sum((-1) ** (d - k) * inner_entities[k] * closure[k] ** 2 for k in range(d + 1))

        degree = max(element.degree for element in elements.values())
        nodes = census.cells / cells_per_box(census.cell) * degree**d
        thickness = census.thickness * degree
        growth = thickness if d == 3 else math.log2(1 + thickness)
        fill = _FILL[d] * (unknowns / nodes) * growth
        return cls(
            dimension=d,
            unknowns=unknowns,
            nonzeros=nonzeros,
            factor_entries=min(nonzeros + unknowns * fill, float(unknowns) ** 2),
            coarse=entities[0] * own[0] / unknowns,
        )

    def memory(self, method: Method) -> float:
        """Returns about the peak of a run in bytes, over the ranks of one solve, less libraries."""
        solver = self._solver_memory(method)
        if self.orbits:
            complex_size = _COMPLEX_LU if method == "lu" else 1
            solver *= 1 + _REAL_SOLVERS + _COMPLEX_SOLVERS * complex_size
            solver += self._vectors(_ORBIT_VECTORS)
        return _BYTES_OF_MODEL * self.nonzeros + self._vectors(_VECTORS) + solver

    def _solver_memory(self, method: Method) -> float:
        """Returns the bytes that one linear solver holds."""
        if method == "petsc":
            return 0.0  # The user's may even keep its factors on disk.
        if method == "lu":
            return _BYTES_PER_DOUBLE_ENTRY * self.factor_entries + _BYTES_OF_LU * self.nonzeros
        gmres = self._vectors(_KRYLOV_VECTORS)
        factors = _BYTES_PER_SINGLE_ENTRY * self.factor_entries
        if method == "multigrid":
            # The coarse matrix and its transpose are factorized. In 3D the fill grows as N^(4/3).
            coarse_factors = factors * self.coarse ** (4 / 3 if self.dimension == 3 else 1)
            recycled = self._vectors(2 * directions_kept(self.unknowns))
            return _BYTES_OF_MULTIGRID * self.nonzeros + 2 * coarse_factors + gmres + recycled
        sets = 2 if method == "single-lu" else 1
        return sets * (factors + _BYTES_OF_SINGLE_LU * self.nonzeros) + gmres

    def _vectors(self, count: int) -> float:
        return 8.0 * self.unknowns * count


def candidates(settings: Solver, size: Size) -> list[Method]:
    """Returns the methods that the settings allow, the fastest first.

    Each later one needs clearly less memory than the one before it.
    """
    given = given_options(settings.petsc)
    factorizes = given.get("pc_type", "lu") in ("lu", "cholesky")
    if settings.linear == "direct" and not factorizes:
        raise KeyedError(("solver", "linear"), f"it is direct, but pc_type is {given['pc_type']}")
    if settings.linear == "iterative" and "pc_type" not in given:
        return ["multigrid"]
    if given:
        return ["petsc"]
    if settings.method != "newton":
        return ["lu"]

    methods: list[Method] = ["lu"]
    if single_precision():
        if size.dimension == 3 and size.factor_entries >= _DEAR:
            methods = []
        methods += ["single-lu", "lean-lu"]
    if settings.linear is None:
        methods.append("multigrid")
    kept = methods[:1]
    for method in methods[1:]:
        if size.memory(method) < _SAVING * size.memory(kept[-1]):
            kept.append(method)
    return kept


def linear_solver(
    method: Method,
    model: FullModel,
    unknowns: Unknowns,
    settings: Solver,
    meter: Meter,
    spare: bool,
) -> LinearSolver:
    """Collective. Builds the solver, wrapped for whatever the model's sparse matrix leaves out.

    With `spare` memory, multigrid may fall back on a factorization.
    """
    # To a solver the multipliers are always a block of their own, even if a basis carries them.
    unknowns = replace(unknowns, counted=~unknowns.multipliers)
    solver: LinearSolver
    if method in ("lu", "petsc"):
        solver = PetscSolver(model, settings.petsc, meter)
    elif method == "multigrid":
        limits = _iterative_limits(model, settings)
        cycle = BlockTriangular(model, unknowns, settings.petsc, meter, spare=spare)
        solver = KrylovSolver(
            model,
            unknowns,
            Recycling(cycle),
            meter,
            max_iterations=limits["ksp_max_it"],
            restart=limits["ksp_gmres_restart"],
        )
    else:
        solver = KrylovSolver(model, unknowns, KeptFactors(meter, two=method == "single-lu"), meter)
    if model.multipoint is not None:
        solver = Expanding(solver, model)
    if model.conserved or model.sliding or model.levels:
        solver = Woodbury(solver, model)
    return solver


def _iterative_limits(model: FullModel, settings: Solver) -> dict[str, int]:
    """Returns the values of _LIMITS, and raises for a study's option that multigrid cannot take."""
    given = given_options(settings.petsc)
    limits = {}
    for key, default in _LIMITS.items():
        text = str(given.get(key, default))
        if not text.isdecimal() or not int(text):
            raise KeyedError(("solver", "petsc"), f"{key} must be a whole number, from 1 up")
        limits[key] = int(text)
    block = split_prefix([name for name in model.space.fields if name not in model.multipliers])
    for key in given_options(settings.petsc, shared=False):
        if key not in _LIMITS and not key.startswith(block):
            known = f"{', '.join(_LIMITS)} and those that start with {block}"
            cause = f"the iterative solver has no option {key}, only {known}; or give a pc_type"
            raise KeyedError(("solver", "petsc"), cause)
    return limits
