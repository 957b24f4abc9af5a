"""What the tasks of continuation store."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, Self

from hpcrom._json import Key
from hpcrom.continuation.nodes import Node
from hpcrom.formats.records import Dataset, Record, Result
from hpcrom.solvers.eigen.growth_rates import Eigenmodes
from hpcrom.study.domain import Array

_ROLES = ("node", "jumped", "critical", "fork")
"""The names under which a record holds its nodes."""
Kind = Literal[
    "fold",
    "pitchfork",
    "transcritical",
    "hopf",
    "multiple",
    "period-doubling",
    "torus",
    "branch-point",
]


@dataclass(frozen=True)
class SpecialPoint:
    """A bifurcation on a branch.

    Attributes:
        node: the critical state. That of a Hopf point is regular, and only sketched; so is
            that of any point on orbits but a fold.
        fork: where another branch leaves, the same state with that branch's tangent.
        sides: for each output, the direction along the fork in which it rises, or 0 if it does not
            move; `changes` say how fast.
        turning: a pitchfork that was reached along one of its arms, which turns back there.
        sign_before: that of det J, just before the point.
        gap: about the distance along the branch to the next singular point, 1 at most.
        frequency: of a Hopf point, the imaginary part of its rate over 2 pi; on orbits, theirs.
        between: the probes on both sides of a Hopf point.
        forks, modes: of a multiple point: how many forks it has, each in a record of its own, and
            how many rates cross.
        slides: its patterns can slide. If `one_sided`, the fork's other side is a shifted copy.
    """

    kind: Kind
    node: Annotated[Node, Key("critical")]
    fork: Node | None = None
    sides: dict[str, int] | None = None
    turning: bool = False
    sign_before: int = 0
    gap: float = 1.0
    frequency: float | None = None
    between: Annotated[tuple[Node, Node] | None, Key(None)] = None
    changes: dict[str, float] | None = None
    forks: int = 0
    modes: int = 1
    slides: bool = False
    one_sided: bool = False


@dataclass(frozen=True, kw_only=True)
class Found(Result):
    """The points of a branch that a task found, if any. Each brings its vectors to the record.

    `jumped` is a point of another branch, on which a step landed before it was shortened.
    """

    node: Node | None = None
    special: SpecialPoint | None = None
    jumped: Node | None = None

    def to_record(self) -> Record:
        """On disk, the facts of the special point stand beside the others."""
        record, special = super().to_record(), self.special
        facts, arrays = record.facts, dict(record.arrays)
        facts |= facts.pop("special", {})
        for node in (self.node, self.jumped, *((special.node, special.fork) if special else ())):
            if node is not None and node.vectors is not None:
                names = node.role, f"{node.role}-tangent", f"{node.role}-anchor"
                arrays.update(zip(names, node.vectors, strict=False))
                for implied in ("key", "role", "direction"):
                    del facts[node.role][implied]
        return Record(self.key, facts, arrays)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        facts = dict(record.facts)
        for role in facts.keys() & _ROLES:
            facts[role] = facts[role] | {"key": record.key, "role": role}
        special = facts if "kind" in facts else None
        return super().from_record(replace(record, facts=facts | {"special": special}))


@dataclass(frozen=True, kw_only=True)
class Seed(Found):
    """The first `node` of a branch. A failure is `singular` if the Jacobian was."""

    singular: bool = False


@dataclass(frozen=True, kw_only=True)
class HopfStart(Found):
    """The `special` point with the fork of its orbits, and the `reference` of a phase condition."""

    reference: Annotated[Array | None, Dataset("reference")] = None


@dataclass(frozen=True, kw_only=True)
class Forecast(Found):
    """A step as a reduced model has it. Its last `node` is not yet a full-order solution.

    Attributes:
        guide: the Chebyshev coefficients of the states on the way.
        length: along the first tangent.
        growth: the factor by which the next step may be longer.
        regular: whether it has met no fold or branch point. It holds one at most.
    """

    guide: Annotated[list[Array], Dataset("guide-{}")] = field(default_factory=list)
    length: float = 0.0
    growth: float = 1.0
    regular: bool = False


@dataclass(frozen=True, kw_only=True)
class StepResult(Found):
    """The `node` after a step, the `special` point on the way, and the next step's `length`."""

    length: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Sensitivity(Result):
    """Of a critical point: the slopes of lam, and of log(frequency), in the fixed parameters."""

    slopes: list[float] | None = None
    frequency_slopes: list[float] | None = None


@dataclass(frozen=True, kw_only=True)
class NextSlices(Result):
    """Those still to be traced, and the largest `doubt` in the place of a surface without them."""

    slices: list[list[float]] = field(default_factory=list)
    doubt: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Nonlinearity(Result):
    """How hard the way from rest is, like a Reynolds number; None if J is singular there."""

    nonlinearity: float | None = None


@dataclass(frozen=True, kw_only=True)
class Spectrum(Result):
    """The leading growth rates at a node, as `Rates` describes them.

    Complex numbers are pairs of real ones. There are `directions` vectors in `pushes`, along which
    discovery may push the state. Of an orbit's rates, `exact` says which have the full accuracy.
    """

    rates: list[list[float]] = field(default_factory=list)
    shapes: list[list[float]] = field(default_factory=list)
    far: list[bool] = field(default_factory=list)
    settled: bool = False
    directions: int = 0
    pushes: Annotated[list[Array], Dataset("direction-{}")] = field(default_factory=list)
    exact: list[bool] | None = None

    @classmethod
    def of(cls, found: Eigenmodes) -> Self:
        rates = [[mode.rate.real, mode.rate.imag] for mode in found.modes]
        shapes = [mode.sketch.view(float).round(3).tolist() for mode in found.modes]
        far = [mode.far for mode in found.modes]
        return cls(rates=rates, shapes=shapes, far=far, settled=found.settled)
