"""What a run will need, before it starts: its size, its linear solver and its memory."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import InputError
from hpcrom.mesh.census import Census
from hpcrom.parallel.groups import Comm
from hpcrom.parallel.memory import available_memory
from hpcrom.solvers.linear.choice import Method, Size, candidates
from hpcrom.study.schema import Solver, Study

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
        """The bytes that each rank needs with that method."""
        return self.size.memory(self.method) / self.ranks

    @property
    def spare(self) -> bool:
        """Whether there is room for LU factors beside what the method takes."""
        factors = self.size.memory("lu") - self.size.memory("petsc")
        return self.per_rank + factors / self.ranks <= self.available

    def fewest_ranks(self, method: Method) -> int:
        """The fewest ranks for a solve by this method, if each has the `available` memory."""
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

    def checked(self) -> "Needs":
        """Itself, unless the run surely cannot fit. That is refused."""
        if fault := self.fault():
            raise InputError("; ".join(fault))
        return self

    def doubt(self) -> tuple[str, str] | None:
        """As `fault`, if it may not fit."""
        return (self.demand(), self._advice()) if self._short(1.0) else None

    def demand(self) -> str:
        """What it needs and what there is, in words."""
        return (
            f"{self.size.unknowns:,} unknowns need about {gigabytes(self.per_rank)} of memory on "
            f"each of {self.ranks} rank(s) per solve, and each has {gigabytes(self.available)}"
        )

    def _advice(self) -> str:
        """The ways to make it fit, in words."""
        fewest = min(map(self.fewest_ranks, self.methods))
        ways = [f"--ranks-per-solve {fewest} or more, on nodes that give each rank as much"]
        if "multigrid" in self.otherwise and (count := self.fewest_ranks("multigrid")) < fewest:
            ways.append(f'solver.linear = "iterative" on {count} rank(s)')
        return f"use {', or '.join(ways)}, or a coarser mesh"

    def _short(self, share: float) -> bool:
        """Whether even this share of the estimate exceeds the memory."""
        return share * self.per_rank > self.available


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.{1 if count >= 1e9 else 2}f} GB"


def needs_of(
    study: Study, census: Census, elements: Mapping[str, Any], world: Comm, ranks_per_solve: int
) -> Needs:
    """Collective. Those of a study with these elements, on a mesh of this size."""
    size = replace(Size.of(census, elements), orbits=study.branches.orbits)
    return Needs(
        size=size,
        methods=candidates(study.solver, size),
        otherwise=candidates(Solver(method=study.solver.method), size),
        ranks=ranks_per_solve,
        available=available_memory(world),
    )
