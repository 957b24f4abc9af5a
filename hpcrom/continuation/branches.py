"""A branch while it is being traced: its steps so far, and the listener that is told of them.

A branch is a curve of solutions of F(u, lam) = 0, where lam is the continuation parameter scaled to
[0, 1] and all other parameters are fixed. J is the Jacobian dF/du. A *node* is a solved point of
the branch, which is *singular* if J is singular there and *regular* otherwise. A *step* is the part
from one node to the next.

A disturbance grows as exp(rate t). The *near* search finds the growth rates nearest to zero, and
the costlier *wide* search finds growing modes of any frequency.
"""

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
        """A digest that identifies the step by the records and the names of its two nodes."""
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
        """The nodes at which growth rates were computed, with those rates, from end to end.

        The list starts at the far end of the second half. A node that two steps share occurs twice.
        The stability of all steps must be known already.
        """

        def along(half: Feed[Step]) -> list[ExaminedNode]:
            return [point for step in half.items for point in step.stability.value.examined]

        return [*reversed(along(self.halves[1])), *along(self.halves[0])]

    @property
    def near_misses(self) -> list[Node]:
        """The regular nodes beside each place where a real rate nears zero and turns back.

        Such a place suggests an imperfect bifurcation, so these nodes are good starts for a search
        for a second branch close by.
        """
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
    """Is told of each new step of a branch. This base class does nothing.

    A subclass can solve for snapshots on the step while J is still factorized at its ends.
    """

    def foresee(
        self, branch: TracedBranch, anchor: Node, ahead: PredictedStep, follows: str
    ) -> None:
        """A step from the node `anchor` has been predicted, and is yet to be confirmed.

        The task of the result with the key `follows` leaves J factorized at the anchor.
        """

    def stream(self, branch: TracedBranch, step: Step) -> None:
        """The branch has a new step."""

    def pause(self, branch: TracedBranch, anchor: Node | None, follows: str = "") -> None:
        """No prediction follows that the pending snapshots should wait for, as at a branch's end.

        J is factorized at the node `anchor`, if one is given, as in `foresee`.
        """


def fresh_name(branches: list[TracedBranch]) -> str:
    """A name for one more branch, which the study does not name: branch2, branch3, and so on."""
    taken = {branch.name for branch in branches}
    names = (f"branch{number}" for number in count(len(taken) + 1))
    return next(name for name in names if name not in taken)
