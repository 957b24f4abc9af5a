"""LU factors in single precision as a preconditioner, kept for as long as they serve.

They take half the memory and time of those in double precision, and gain four digits in each
iteration. Those of a nearby Jacobian gain one, which spares most factorizations.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import HpcromError
from hpcrom.solvers.linear.blocks import Blocks
from hpcrom.solvers.linear.interface import Meter
from hpcrom.solvers.linear.ksp import Ksp
from hpcrom.solvers.linear.options import SolverOptions
from hpcrom.solvers.linear.preconditioners.interface import Preconditioner
from hpcrom.study.domain import Array, Mask

_WORK_PER_ITERATION = 200
"""Old factors may take one iteration for so many flops, per entry, of making new ones. A solve
takes as long as 40 of those."""
_FEWEST_ITERATIONS = 3
_MOST_ITERATIONS = 16
_ITERATIONS_FOR_MANY = 4
"""New factors take two. Over fifty solves, more than two further ones cost as much as those."""


@cache
def single_precision() -> dict[str, str]:
    """Returns the PETSc option for factors in single precision, or none if this PETSc lacks it."""
    matrix = PETSc.Mat().createAIJ((1, 1), csr=([0, 1], [0], [2.0]), comm=PETSc.COMM_SELF)
    options = SolverOptions.inner(pc_precision="single")
    try:
        Ksp(matrix, options).set_up()
    except (HpcromError, PETSc.Error):
        return {}
    return {"pc_precision": "single"} if "pc_precision" in options.used else {}


class Lu:
    """The factors of the `chosen` rows and columns, each field on its scale. Collective."""

    def __init__(self, blocks: Blocks, chosen: Mask, *, single: bool) -> None:
        matrix, self._rows, self._columns = blocks.scaled(chosen)
        self.single = single
        self._chosen = chosen
        precision = single_precision() if single else {}
        self._ksp = Ksp(matrix, SolverOptions.inner(**precision))
        self._ksp.require_set_up()

    def solve(self, rights: Array, transpose: bool) -> Array:
        """Solves for each row of (count, owned). The result is zero outside the chosen values."""
        first, last = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        loads = rights[:, self._chosen] * first
        result = np.zeros(rights.shape)
        solutions = self._ksp.solve_in_range(loads if len(loads) > 1 else loads[0], transpose)
        result[:, self._chosen] = solutions * last
        return result

    def iterations_worth(self) -> int:
        """Returns how many iterations on these factors are cheaper than making new ones."""
        worth = self._ksp.flops_per_entry / _WORK_PER_ITERATION
        return int(np.clip(worth, _FEWEST_ITERATIONS, _MOST_ITERATIONS))

    def destroy(self) -> None:
        self._ksp.destroy()


class KeptFactors(Preconditioner):
    """Factorizes a matrix only if the factors of an earlier one no longer serve for it.

    With room for `two`, the factors of a shifted matrix are kept beside those of J.
    """

    name = "LU in single precision"
    batch = 16
    patience = 2 * _MOST_ITERATIONS

    def __init__(self, meter: Meter, *, two: bool) -> None:
        self.keeps_factors = two
        self._meter = meter
        # The key says whether they are the second set, of a shifted matrix.
        self._kept: dict[bool, Lu] = {}

    def prepare(self, blocks: Blocks, shift: float, serves: Callable[[int], bool]) -> None:
        self._blocks = blocks
        self._slot = self.keeps_factors and shift != 0
        self._fresh = False  # Whether the factors are those of this very matrix.
        if self._slot not in self._kept or not serves(self._kept[self._slot].iterations_worth()):
            self._factorize(single=True)

    def sharpen(self, serves: Callable[[int], bool]) -> None:
        if not (self._fresh or serves(_ITERATIONS_FOR_MANY)):
            self._factorize(single=True)

    def apply(self, rights: Array, transpose: bool) -> Array:
        return self._kept[self._slot].solve(rights, transpose)

    def strengthen(self) -> bool:
        """Takes the factors of this very matrix, and after those the ones in double precision."""
        if self._fresh and not self._kept[self._slot].single:
            return False
        self._factorize(single=not self._fresh)
        return True

    def release(self) -> None:
        while self._kept:
            self._kept.popitem()[1].destroy()

    def _factorize(self, *, single: bool) -> None:
        """Replaces the factors in use. Those in double precision take the room of both sets."""
        self._meter.count_factorization()
        self._meter.report("factorizing", True)
        if not single:
            self.release()
        elif self._slot in self._kept:
            self._kept.pop(self._slot).destroy()
        self._kept[self._slot] = Lu(self._blocks, self._blocks.unknowns.free, single=single)
        self._fresh = True
