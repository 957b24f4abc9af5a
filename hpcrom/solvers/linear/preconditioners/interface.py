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
        keeps_factors: it reuses those of J for the matrices near to it, even after a shifted one.
        quick_to_prepare: `prepare` costs about as much as a solve.
    """

    batch: int
    patience: int
    keeps_factors: bool = False
    quick_to_prepare: bool = False

    @property
    def name(self) -> str:
        """What messages call it."""

    def prepare(self, blocks: Blocks, shift: float, serves: Callable[[int], bool]) -> None:
        """Prepares for a new A = J + shift M.

        `serves(n)` tells whether n iterations with the present P solve a test problem with A.
        """

    def begin(self, transpose: bool) -> None:
        """Is told that a new Krylov space is about to be built."""
        return None

    def apply(self, rights: Array, transpose: bool) -> Array:
        """Returns P^-1 b or P^-T b for each row of (count, owned), in the free values alone."""

    def sharpen(self, serves: Callable[[int], bool]) -> None:
        """Spends more on the present matrix if many solves repay that. `serves` is as above."""
        return None

    def release(self) -> None:
        """Gives back the memory of large factors, if it has any."""
        return None

    def forget(self) -> bool:
        """Drops what was learnt from other right-hand sides. Returns whether there was any."""
        return False

    def strengthen(self) -> bool:
        """Becomes a better and dearer preconditioner for the same A. Returns whether it could."""
