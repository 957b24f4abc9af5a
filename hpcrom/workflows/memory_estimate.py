"""What a run will need, before it starts: its size, its linear solver and its memory."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpcrom.equations.build import equations_of
from hpcrom.errors import InputError
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.mesh.files.loading import load_mesh
from hpcrom.parallel.groups import Comm, Groups, everywhere
from hpcrom.parallel.memory import available_memory
from hpcrom.solvers.linear.choice import Method, Size, candidates
from hpcrom.study.checks import blaming
from hpcrom.study.schema import Study

_SURELY = 0.7
"""A run is refused only if even this share of the estimate does not fit."""
_MOST_INDICES = float(np.iinfo(PETSc.IntType).max)
_IMBALANCE = 1.2
"""A rank's part of a matrix may be this much more than an even share."""


@dataclass(frozen=True)
class Needs:
    """For `ranks` to a solve, each with so many bytes `available`.

    Attributes:
        methods: the linear solvers that the study allows, the fastest first.
        otherwise: those that it would allow with no [solver] section.
    """

    size: Size
    methods: list[Method]
    otherwise: list[Method]
    ranks: int
    available: float

    @property
    def method(self) -> Method:
        """The fastest that fits, or else the smallest."""
        fitting = (m for m in self.methods if self.fewest_ranks(m) <= self.ranks)
        return next(fitting, min(self.methods, key=self.size.memory))

    @property
    def per_rank(self) -> float:
        return self.size.memory(self.method) / self.ranks

    @property
    def spare(self) -> bool:
        """Whether there is room for LU factors beside what the method takes."""
        factors = self.size.memory("lu") - self.size.memory("petsc")
        return self.per_rank + factors / self.ranks <= self.available

    def fewest_ranks(self, method: Method) -> int:
        """To a solve, if each has as much memory as these."""
        by_indices = _IMBALANCE * self.size.nonzeros / _MOST_INDICES
        return max(math.ceil(max(self.size.memory(method) / self.available, by_indices)), 1)

    def fault(self) -> tuple[str, str] | None:
        """Why the run cannot fit, if it surely cannot, and what to do."""
        size = self.size
        if size.unknowns > _MOST_INDICES:
            cause = f"{size.unknowns:,} unknowns are more than this PETSc can number"
            return cause, "use one with 64-bit indices, or a coarser mesh"
        if _IMBALANCE * size.nonzeros > self.ranks * _MOST_INDICES:
            entries = f"{size.nonzeros:,} matrix entries are too many for their 32-bit indices"
            return f"{self.demand()}; also, {entries}", self._advice()
        return (self.demand(), self._advice()) if self._short(_SURELY) else None

    def doubt(self) -> tuple[str, str] | None:
        """The same, if it may not fit."""
        return (self.demand(), self._advice()) if self._short(1.0) else None

    def demand(self) -> str:
        return (
            f"{self.size.unknowns:,} unknowns need about {gigabytes(self.per_rank)} of memory on "
            f"each of {self.ranks} rank(s) per solve, and each has {gigabytes(self.available)}"
        )

    def _advice(self) -> str:
        fewest = min(map(self.fewest_ranks, self.methods))
        ways = [f"--ranks-per-solve {fewest} or more, on nodes that give each rank as much"]
        if "multigrid" in self.otherwise and (count := self.fewest_ranks("multigrid")) < fewest:
            ways.append(f'solver.linear = "iterative" on {count} rank(s)')
        return f"use {', or '.join(ways)}, or a coarser mesh"

    def _short(self, share: float) -> bool:
        return share * self.per_rank > self.available


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.{1 if count >= 1e9 else 2}f} GB"


def needs_of(study: Study, census: Census, world: Comm, ranks_per_solve: int) -> Needs:
    """Collective."""
    elements = everywhere(world, lambda: equations_of(study).elements(census, study.elements.order))
    size, plain = Size.of(census, elements), type(study.solver)(method=study.solver.method)
    size = replace(size, orbits=study.branches.orbits)
    methods = [candidates(settings, size) for settings in (study.solver, plain)]
    return Needs(size, methods[0], methods[1], ranks_per_solve, available_memory(world))


def census_of(study: Study, comm: Comm) -> tuple[Census, MeshData | None]:
    """Collective. With the mesh, if that had to be read."""
    assert study.mesh is not None
    if study.mesh.file is not None:
        return Census.of(mesh := load_mesh(study, comm)), mesh
    with blaming("mesh"):
        return Census.of_grid(study.mesh), None


def mesh_that_fits(study: Study, groups: Groups) -> tuple[MeshData, Needs]:
    """Collective. A copy of the mesh for each group. A grid that cannot fit is never built."""
    found = groups.on_first(lambda: census_of(study, groups.comm))
    census, mesh = found or (None, None)
    needs = checked_needs(study, groups.world.bcast(census), groups)
    mesh = groups.on_first(lambda: mesh or load_mesh(study, groups.comm))
    return _for_each_group(mesh, groups), needs


def checked_needs(study: Study, census: Census, groups: Groups) -> Needs:
    """Collective. Refuses a run that cannot fit."""
    needs = needs_of(study, census, groups.world, groups.comm.size)
    if fault := needs.fault():
        raise InputError("; ".join(fault))
    return needs


def _for_each_group(mesh: MeshData | None, groups: Groups) -> MeshData:
    """The first group's. Each of its ranks sends its own slices."""
    across = groups.across()
    shapes = mesh and [(rows.shape, rows.dtype) for rows in (mesh.points, mesh.cells)]
    rest: Any = mesh and (mesh.cell, mesh.degree, mesh.facets, mesh.materials, mesh.motions)
    shapes, rest = across.bcast(mesh and (shapes, rest))
    cell_groups = across.bcast(mesh and mesh.cell_groups)
    arrays = [mesh.points, mesh.cells] if mesh else [np.empty(*shape) for shape in shapes]
    points, cells = map(np.ascontiguousarray, arrays)
    across.Bcast(points)
    across.Bcast(cells)
    across.Free()
    cell, degree, facets, materials, motions = rest
    return MeshData(
        points, cells, cell, degree, facets, groups.comm, materials, motions, cell_groups
    )
