"""The results of the tasks of continuation, each of which is stored as one record.

A *record* has a key, JSON data called its *facts*, and named vectors. In an annotation, `Key` gives
the name of an attribute among the facts, or None if it is not stored. `Dataset` gives the name of a
vector. Any `Result` may instead hold a `failure`, which is a message.

A *node* is a solved point (u, lam) of a branch, where lam is the scaled continuation parameter. Its
*role* is its name within its record. J is the Jacobian in u, and a *sketch* is a short random
projection of a vector. A disturbance grows as exp(rate t). The *wide* search finds growing modes of
any frequency, besides those whose rates are nearest to zero.
"""

from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, Self

from hpcrom._json import Key
from hpcrom.continuation.nodes import Node
from hpcrom.formats.records import Dataset, Record, Result
from hpcrom.solvers.eigen.growth_rates import Eigenmodes
from hpcrom.solvers.eigen.training import TrainingModes
from hpcrom.study.domain import Array

_ROLES = ("node", "jumped", "critical", "fork")
"""The names under which a record holds its nodes."""
_SHAPE_DIGITS = 3
"""The sketch of an eigenvector only tells modes apart, so it is stored to these few decimals."""

BifurcationType = Literal[
    "fold",
    "pitchfork",
    "transcritical",
    "hopf",
    "multiple",
    "period-doubling",
    "torus",
    "branch-point",
]
BRANCH_POINTS = ("pitchfork", "transcritical", "multiple")
"""The kinds of point at which steady branches meet."""


@dataclass(frozen=True)
class SpecialPoint:
    """A bifurcation on a branch.

    Attributes:
        node: the critical state. At a Hopf point, and at any point on orbits but a fold, J is
            regular. No state is stored for those, and the node has only a sketch.
        fork: where another branch leaves, the same state with the tangent of that branch.
        sides: for each output, the direction along the fork in which it rises, or 0 if it does not
            move.
        turning: it is a pitchfork that was reached along one of its arms, which turns back there.
        sign_before: the sign of det J just before the point.
        gap: about the distance along the branch to the next singular point, and 1 at most.
        frequency: at a Hopf point, the imaginary part of the critical rate over 2 pi. On orbits it
            is their own frequency.
        between: if no state is stored for it, the two nodes that bracket it.
        changes: for each output, its slope along the fork.
        forks: at a multiple point, how many forks it has. Each has a record of its own.
        modes: how many real rates cross zero there.
        slides: its patterns can slide along a periodic direction.
        one_sided: the other side of the fork is only a shifted copy of this one.
    """

    kind: BifurcationType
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
class FoundPoints(Result):
    """The points of a branch that a task found, if any. Each brings its vectors to the record.

    `jumped` is a point of another branch, on which a step landed before it was shortened.
    """

    node: Node | None = None
    special: SpecialPoint | None = None
    jumped: Node | None = None

    def to_record(self) -> Record:
        """Converts the result to a record, in which the special point's facts are not nested.

        Each node that still has its vectors adds them as "ROLE", "ROLE-tangent" and, if it has a
        third, "ROLE-anchor", the state at which J was factorized. The facts of such a node omit its
        key and role, which the record implies, and its direction, which is read back as 1.
        """
        record = super().to_record()
        facts = record.facts
        facts |= facts.pop("special", {})
        arrays = dict(record.arrays)
        nodes = [self.node, self.jumped]
        if self.special is not None:
            nodes += [self.special.node, self.special.fork]
        for node in nodes:
            if node is not None and node.vectors is not None:
                names = node.role, f"{node.role}-tangent", f"{node.role}-anchor"
                arrays.update(zip(names, node.vectors, strict=False))
                for implied in ("key", "role", "direction"):
                    del facts[node.role][implied]
        return Record(self.key, facts, arrays)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Reads back what `to_record` wrote. The nodes come without their vectors.

        The record has a special point if its facts have a "kind".
        """
        facts = dict(record.facts)
        for role in facts.keys() & _ROLES:
            facts[role] = facts[role] | {"key": record.key, "role": role}
        special = facts if "kind" in facts else None
        return super().from_record(replace(record, facts=facts | {"special": special}))


@dataclass(frozen=True, kw_only=True)
class Seed(FoundPoints):
    """The first `node` of a branch. A failure is `singular` if the Jacobian was.

    A seed that was sought beside a bifurcation also has the `changes` of the outputs from the known
    branch to it. Found or not, it tells whether that bifurcation is `symmetric`, as a pitchfork is.
    """

    singular: bool = False
    changes: dict[str, float] | None = None
    symmetric: bool = False


@dataclass(frozen=True, kw_only=True)
class HopfStart(FoundPoints):
    """The start of the periodic orbits that are born at a Hopf point.

    The fork of `special` is their first node. `reference` is the vector that defines their phase
    condition, which fixes the origin of time.
    """

    reference: Annotated[Array | None, Dataset("reference")] = None


@dataclass(frozen=True, kw_only=True)
class PredictedStep(FoundPoints):
    """A step as the predictor gives it. Its last `node` is not yet a full-order solution.

    Attributes:
        guide: the Chebyshev coefficients of the states on the way.
        length: how far it goes along the tangent at its start.
        growth: the factor by which the next step may be longer.
        regular: whether it has met no fold or branch point. It holds one at most.
    """

    guide: Annotated[list[Array], Dataset("guide-{}")] = field(default_factory=list)
    length: float = 0.0
    growth: float = 1.0
    regular: bool = False


@dataclass(frozen=True, kw_only=True)
class StepResult(FoundPoints):
    """The `node` after a step, the `special` point on the way, and the next step's `length`."""

    length: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Nonlinearity(Result):
    """How nonlinear the problem is at the state of rest, like a Reynolds number.

    It is the length of the second chord Newton step from rest over that of the first. It is None if
    the steps fail, as where J is singular.
    """

    nonlinearity: float | None = None


@dataclass(frozen=True, kw_only=True)
class Spectrum(Result):
    """The leading growth rates at a node. Complex numbers are stored as pairs of real ones.

    Attributes:
        rates: one of each complex pair. For an orbit they are its Floquet exponents.
        shapes: for each rate, a unit sketch of its eigenvector.
        far: for each rate, whether only the wide search found it.
        settled: whether the search has shown that no other mode grows.
        directions: the number of `pushes`, which a plan cannot count itself.
        pushes: the vectors along which discovery may push the state.
        exact: for each exponent of an orbit, whether it has the full accuracy.
        refined, errors, right, left, owners, neutral, scales: as in `TrainingModes`.
    """

    rates: list[list[float]] = field(default_factory=list)
    shapes: list[list[float]] = field(default_factory=list)
    far: list[bool] = field(default_factory=list)
    settled: bool = False
    directions: int = 0
    pushes: Annotated[list[Array], Dataset("direction-{}")] = field(default_factory=list)
    exact: list[bool] | None = None
    refined: list[list[float]] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    right: Annotated[list[Array], Dataset("right-{}")] = field(default_factory=list)
    left: Annotated[list[Array], Dataset("left-{}")] = field(default_factory=list)
    owners: list[int] = field(default_factory=list)
    neutral: int = 0
    scales: list[float] = field(default_factory=list)

    def with_modes(self, modes: TrainingModes) -> Self:
        """Returns the spectrum with the data on which reduced eigenproblems are trained."""
        return replace(
            self,
            refined=[[rate.real, rate.imag] for rate in modes.rates],
            errors=modes.errors,
            right=modes.right,
            left=modes.left,
            neutral=modes.neutral,
            owners=modes.owners,
            scales=modes.scales,
        )

    @classmethod
    def of(cls, found: Eigenmodes) -> Self:
        """Converts the modes that an eigenvalue search has found, with their sketches rounded."""
        rates = [[mode.rate.real, mode.rate.imag] for mode in found.modes]
        shapes = [mode.sketch.view(float).round(_SHAPE_DIGITS).tolist() for mode in found.modes]
        far = [mode.far for mode in found.modes]
        return cls(rates=rates, shapes=shapes, far=far, settled=found.settled)
