"""The linear solvers of the full-order model, what memory each takes, and which suits a problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from hpcrom.fom.model import FullModel
from hpcrom.mesh.census import Census
from hpcrom.mesh.grid import cells_per_box
from hpcrom.solvers.linear.interface import LinearSolver, Meter
from hpcrom.solvers.linear.krylov import MAX_ITERATIONS, RESTART, KrylovSolver
from hpcrom.solvers.linear.options import given_options, split_prefix
from hpcrom.solvers.linear.petsc import PetscSolver
from hpcrom.solvers.linear.preconditioners.factors import KeptFactors, single_precision
from hpcrom.solvers.linear.preconditioners.recycling import Recycling, room
from hpcrom.solvers.linear.preconditioners.triangular import BlockTriangular
from hpcrom.solvers.linear.wrappers import Expanding, Woodbury
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.checks import KeyedError
from hpcrom.study.schema import Solver

Method = Literal["lu", "single-lu", "lean-lu", "multigrid", "petsc"]
"""Those of docs/solvers.md. The lean one keeps one LU in single precision, and not two."""
_FILL = {1: 0.0, 2: 8.0, 3: 15.0}
"""The constants of `Size.factor_entries`, fitted to MUMPS with METIS on flows in 2D and 3D."""
_DEAR = 1e8
"""With so many entries in its factors, a 3D factorization takes as long as some 40 solves."""
_SAVING = 0.8
"""A slower solver is worth it only below this share of a faster one's memory."""
_VECTORS, _KRYLOV_VECTORS = 350, 250
"""The most that a task holds, and that GMRES adds to those."""
_REAL_BLOCKS, _COMPLEX_BLOCKS, _DOUBLED, _ORBIT_VECTORS = 4, 7, 2.7, 9000
"""What orbits add: solvers for the monodromy and for the harmonics, how much larger a complex LU
was measured to be, and vectors, which are some 300 orbits."""


@dataclass(frozen=True)
class Size:
    """Of the Jacobian. `coarse` is the share of the unknowns that lie at vertices.

    With `orbits`, the memory is that of a run which follows them to 14 harmonics.
    """

    dimension: int
    unknowns: int
    nonzeros: int
    factor_entries: float
    coarse: float
    orbits: bool = False

    @classmethod
    def of(cls, census: Census, elements: Mapping[str, Any]) -> "Size":
        """Nested dissection fills in, for each unknown, a number of entries that grows as the
        domain's thickness T in nodes: as T in 3D, and as log T in 2D."""
        d, (every, inner) = census.dimension, census.entities()

        def values(table: str) -> list[int]:
            """On one entity of each dimension, or on its closure."""
            return [
                sum(
                    e.block_size * len(getattr(e.basix_element, table)[k][0])
                    for e in elements.values()
                )
                for k in range(d + 1)
            ]

        own, closure = values("entity_dofs"), values("entity_closure_dofs")
        unknowns = sum(n * m for n, m in zip(every, own, strict=True))
        # A cell couples all its values, and what cells share is taken off by inclusion-exclusion.
        nonzeros = sum((-1) ** (d - k) * inner[k] * closure[k] ** 2 for k in range(d + 1))
        degree = max(element.degree for element in elements.values())
        per_node = unknowns / (census.cells / cells_per_box(census.cell) * degree**d)
        nodes = census.thickness * degree
        fill = _FILL[d] * per_node * (nodes if d == 3 else math.log2(1 + nodes))
        entries = min(nonzeros + unknowns * fill, float(unknowns) ** 2)
        return cls(d, unknowns, nonzeros, entries, every[0] * own[0] / unknowns)

    def memory(self, method: Method) -> float:
        """About the peak of a run in bytes, over the ranks of one solve, beyond the libraries."""
        entries, vectors = self.factor_entries, 8.0 * self.unknowns
        # A nonzero takes 12 bytes in J, and as much again in the terms and the masses together.
        common, krylov = 26.0 * self.nonzeros + _VECTORS * vectors, _KRYLOV_VECTORS * vectors
        single = 5.5 * entries + 22.0 * self.nonzeros
        coarse = 5.5 * entries * self.coarse ** (4 / 3 if self.dimension == 3 else 1)
        solver = {
            "lu": 11.0 * entries + 28.0 * self.nonzeros,
            "single-lu": 2 * single + krylov,
            "lean-lu": single + krylov,
            "multigrid": 20.0 * self.nonzeros
            + 2 * coarse
            + krylov
            + 2 * room(self.unknowns) * vectors,
            "petsc": 0.0,  # The user's may even keep its factors on disk.
        }[method]
        if self.orbits:
            solver *= 1 + _REAL_BLOCKS + _COMPLEX_BLOCKS * (_DOUBLED if method == "lu" else 1)
            solver += _ORBIT_VECTORS * vectors
        return common + solver


def candidates(settings: Solver, size: Size) -> list[Method]:
    """Those that the settings allow, the fastest first."""
    given = given_options(settings.petsc)
    factorizes = given.get("pc_type", "lu") in ("lu", "cholesky")
    if settings.linear == "direct" and not factorizes:
        raise KeyedError(("solver", "linear"), f"it is direct, but pc_type is {given['pc_type']}")
    if settings.linear == "iterative" and "pc_type" not in given:
        return ["multigrid"]
    if given or settings.method != "newton":
        return ["petsc" if given else "lu"]
    single: list[Method] = ["single-lu", "lean-lu"] if single_precision() else []
    dear = size.dimension == 3 and size.factor_entries >= _DEAR
    direct: list[Method] = single if dear and single else ["lu", *single]
    kept = direct[:1]
    for method in direct[1:] + ([] if settings.linear else ["multigrid"]):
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
    """With `spare` memory, multigrid may fall back on a factorization."""
    unknowns = replace(unknowns, counted=~unknowns.multipliers)  # Those are a block of their own.
    solver = _sparse_solver(method, model, unknowns, settings, meter, spare)
    if model.multipoint is not None:
        solver = Expanding(solver, model)
    return Woodbury(solver, model) if model.conserved or model.sliding or model.levels else solver


def _sparse_solver(
    method: Method,
    model: FullModel,
    unknowns: Unknowns,
    settings: Solver,
    meter: Meter,
    spare: bool,
) -> LinearSolver:
    if method in ("lu", "petsc"):
        return PetscSolver(model, settings.petsc, meter)
    if method != "multigrid":
        return KrylovSolver(model, unknowns, KeptFactors(meter, two=method == "single-lu"), meter)
    options, limits = given_options(settings.petsc), []
    for key, default in (("ksp_max_it", MAX_ITERATIONS), ("ksp_gmres_restart", RESTART)):
        if not str(value := options.pop(key, default)).isdecimal() or not int(value):
            raise KeyedError(("solver", "petsc"), f"{key} must be a whole number, from 1 up")
        limits.append(int(value))
    block = split_prefix([name for name in model.space.fields if name not in model.multipliers])
    for key in (key for key in given_options(settings.petsc, shared=False) if key in options):
        if not key.startswith(block):
            known = f"ksp_max_it, ksp_gmres_restart and those that start with {block}"
            cause = f"the iterative solver has no option {key}, only {known}; or give a pc_type"
            raise KeyedError(("solver", "petsc"), cause)
    preconditioner = Recycling(BlockTriangular(model, unknowns, settings.petsc, meter, spare))
    return KrylovSolver(model, unknowns, preconditioner, meter, (limits[0], limits[1]))
