"""The conditions of a problem, as they are stated before its terms are assembled."""

from collections.abc import Collection
from dataclasses import dataclass, field

from hpcrom.fom.conditions.dirichlet import Prescribed
from hpcrom.mesh.periodic import Pairing
from hpcrom.study.domain import Mask
from hpcrom.symbolic.expressions import Expression


@dataclass(frozen=True)
class ConservedIntegral:
    """The integral of a formula in the fields, or its `mean`, is held at a value.

    The `value` is a function of the parameters. The `name` is that under which errors are reported.
    """

    name: str
    formula: str
    value: Expression
    mean: bool


@dataclass(frozen=True)
class Conditions:
    """All that a solution must meet beside its equations.

    Attributes:
        prescribed: the Dirichlet values.
        slip: the sides of this rank's cells on which a vector has no normal part. It is None if
            the problem has no slip wall.
        periodic: the pairs of boundaries on which all fields repeat.
        cut: for each boundary, by its number, the fields that its condition names. They may jump
            across it, where it is a thin wall inside the mesh.
        conserved: the integrals that are held.
        axes: the numbers of the coordinates that the conditions' formulas hold. No pattern can
            slide along these.
    """

    prescribed: Prescribed
    slip: Mask | None = None
    periodic: list[Pairing] = field(default_factory=list)
    cut: list[Collection[str]] = field(default_factory=list)
    conserved: list[ConservedIntegral] = field(default_factory=list)
    axes: frozenset[int] = frozenset()
