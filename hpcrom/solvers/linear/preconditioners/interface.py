"""What `KrylovSolver` asks of a preconditioner."""

from collections.abc import Callable
from typing import Protocol

from hpcrom.solvers.linear.blocks import Blocks
from hpcrom.study.domain import Array


class Preconditioner(Protocol):
    """P^-1, for a P near to the free rows and columns of A. All methods are collective.

    Attributes:
        batch: how many vectors are worth taking together.
        patience: the iterations of one solve after which `strengthen` is tried.
        keeps_factors, quick_to_prepare: as of a `LinearSolver`.
    """

    batch: int
    patience: int
    keeps_factors: bool = False
    quick_to_prepare: bool = False

    @property
    def name(self) -> str:
        """For messages."""

    def prepare(self, blocks: Blocks, shift: float, serves: Callable[[int], bool]) -> None:
        """For a new A = J + shift M. `serves(n)` tells if n iterations solve a test problem."""

    def begin(self, transpose: bool) -> None:
        """A new Krylov space is about to be built."""
        return None

    def apply(self, rights: Array, transpose: bool) -> Array:
        """For each row of (count, owned). All are zero in the values that are not free."""

    def release(self) -> None:
        """As of a `LinearSolver`."""
        return None

    def forget(self) -> bool:
        """Drop what was learnt from other right-hand sides. False if there is nothing."""
        return False

    def strengthen(self) -> bool:
        """Become a better and dearer preconditioner for the same A. False if there is none."""
