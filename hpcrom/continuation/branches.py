"""A branch while it is traced on one slice: its steps so far, and who is told of them."""

from dataclasses import dataclass, field
from itertools import count

from hpcrom._files import digest
from hpcrom.continuation.nodes import Node, Span, lies_between
from hpcrom.continuation.results import PredictedStep, SpecialPoint
from hpcrom.continuation.stability.along_branch import ExaminedNode, StepStability
from hpcrom.continuation.stability.rates import beside_near_misses
from hpcrom.parallel.plan import Feed, Future


@dataclass(frozen=True)
class Step:
    """The branch from node a to node b, over which lam does not turn.

    Attributes:
        end: the bifurcation at b, if there is one.
        stability: it is worked out while the branch is traced further.
    """

    a: Node
    b: Node
    end: SpecialPoint | None
    stability: Future[StepStability]

    @property
    def key(self) -> str:
        return digest(self.a.key, self.a.role, self.b.key, self.b.role)


@dataclass
class TracedBranch:
    """A branch as it is traced from its first node, the `seed`.

    Attributes:
        limits: how far it is followed, in lam.
        wanted: the part of the limits that is to be sampled.
        halves: the steps along the seed's tangent, and then those against it.
        wide_check: whether the wide search for growth rates found nothing to add to the near one.
        reexamined: the wide search has been asked for the stability of all its steps.
        descends: it was started at the high end, though the study means the low one.
        jumps: points of other branches on which its steps landed.
        notes: why it ended early, for the run's warnings.
        done: it is resolved once both halves have ended.
    """

    name: str
    seed: Node
    limits: Span
    wanted: Span
    halves: tuple[Feed[Step], Feed[Step]]
    wide_check: Future[bool] | None = None
    reexamined: bool = False
    descends: bool = False
    jumps: list[Node] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    done: Future[None] = field(default_factory=Future)

    @property
    def steps(self) -> list[Step]:
        return [*self.halves[0].items, *self.halves[1].items]

    @property
    def examined(self) -> list[ExaminedNode]:
        """All nodes with their growth rates, from one end to the other. All must be known."""

        def along(half: Feed[Step]) -> list[ExaminedNode]:
            return [point for step in half.items for point in step.stability.value.examined]

        return [*reversed(along(self.halves[1])), *along(self.halves[0])]

    @property
    def near_misses(self) -> list[Node]:
        """The regular nodes beside each place where a real rate nears zero and turns back."""
        distinct = list({point.node.name: point for point in self.examined}.values())
        chosen = beside_near_misses([point.rates for point in distinct])
        return [distinct[i].node for i in chosen if not distinct[i].node.singular]

    @property
    def reaches_low_end(self) -> bool:
        """Whether its last step ends on the lower limit."""
        return bool(self.steps) and self.steps[-1].b.lam == self.limits[0]

    def holds(self, node: Node) -> bool:
        """Whether the node is a point of this branch."""
        return any(lies_between(node, step.a, step.b) for step in self.steps)


class Listener:
    """Is told of each step while J is factorized at its ends, so that samples can share that."""

    def foresee(self, branch: TracedBranch, anchor: Node, ahead: PredictedStep) -> None:
        """A step from the node `anchor` has been predicted, and is yet to be confirmed."""

    def stream(self, branch: TracedBranch, step: Step) -> None:
        """The branch has a new step."""

    def pause(self, branch: TracedBranch, anchor: Node | None) -> None:
        """No step follows that samples should wait for. J is factorized at `anchor`, if given."""


def fresh_name(branches: list[TracedBranch]) -> str:
    """A name for one more branch, which the study does not name: branch2, branch3, and so on."""
    taken = {branch.name for branch in branches}
    names = (f"branch{number}" for number in count(len(taken) + 1))
    return next(name for name in names if name not in taken)
