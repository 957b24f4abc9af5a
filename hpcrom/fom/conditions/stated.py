"""The boundary conditions and the conserved integrals of a problem, before it is assembled."""

from collections.abc import Collection
from dataclasses import dataclass, field

from hpcrom.fom.conditions.dirichlet import Prescribed
from hpcrom.mesh.periodic import Pairing
from hpcrom.study.domain import Mask
from hpcrom.symbolic.expressions import Expression


@dataclass(frozen=True)
class ConservedIntegral:
    """The condition that the integral of a `formula` in the fields equals a `value`.

    If `mean` is true, the formula's mean over the mesh takes the place of its integral. The `value`
    is a function of the parameters. The `name` is that under which errors are reported.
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
        slip: (cells, facets per cell), the facets of this MPI rank's cells on which u . n = 0. It
            is None if the problem has no slip wall.
        periodic: the pairs of boundaries on which all fields repeat.
        cut: for each boundary, by its number, the fields that its condition names. If the boundary
            is a thin wall, that is, a cut inside the mesh, these fields may jump across it.
        conserved: the integrals whose values are prescribed.
        axes: the numbers of the coordinates that occur in the conditions' formulas, with 0 for x.
            The problem is not invariant under a shift along these.
    """

    prescribed: Prescribed
    slip: Mask | None = None
    periodic: list[Pairing] = field(default_factory=list)
    cut: list[Collection[str]] = field(default_factory=list)
    conserved: list[ConservedIntegral] = field(default_factory=list)
    axes: frozenset[int] = frozenset()
