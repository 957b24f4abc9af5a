"""Submits the tasks of continuation to a plan, and gives their results as futures.

A *task* is a function that one group of ranks runs, and a *plan* is the scheduler of tasks. Every
rank runs the code here alike, and solves nothing in it. A result is stored as a *record* whose
*key* is a digest of what defines the task, so a resumed run finds its results again.

A *node* is a solved point of a branch. It is *singular* if the Jacobian J is singular there. Its
`lam` is the scaled continuation parameter, and `fixed` has the other scaled parameters. A *fork* is
a branch point with the tangent of a branch that leaves it. A disturbance grows as exp(rate t), and
a `Root` is a rate whose real part changes its sign between two nodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, get_type_hints

from hpcrom._files import digest
from hpcrom.continuation.bifurcations.multiple import multiple_fork
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node, finest
from hpcrom.continuation.results import (
    BifurcationType,
    FoundPoints,
    SpecialPoint,
    Spectrum,
)
from hpcrom.continuation.stability.rates import Rates, Root
from hpcrom.formats.records import R
from hpcrom.parallel.plan import Future, Plan
from hpcrom.study.schema import Branches, Stability


class Planner(ABC):
    """The tasks for one kind of state. The abstract methods give that kind's notion of stability.

    Attributes:
        prefix: starts the key of each result.
        wide: whether each node gets the wide search, which finds growing modes of any frequency.
            The near search finds only the rates nearest to zero. If there is a coarse copy, a
            study's wide search is made on that, and this mesh only checks it.
        stops: further values of lam at which each branch is to be examined.
        tasks: all that were submitted, by key.
    """

    def __init__(
        self,
        plan: Plan,
        context: SolverContext,
        settings: Branches,
        stability: Stability,
        prefix: str,
    ) -> None:
        self.plan = plan
        self.context = context
        self.settings = settings
        self.stability = stability
        self.prefix = prefix
        self.options = context.options
        self.domain = context.system.domain
        self.wide = stability.search == "wide" and context.coarse is None
        self.stops: list[float] = []
        self.tasks: dict[str, Future[Any]] = {}

    @abstractmethod
    def spectrum(self, node: Node, *, wide: bool) -> Future[Spectrum]:
        """The leading growth rates at a node."""

    @abstractmethod
    def makes_singular(self, root: Root) -> bool:
        """Whether J is singular where this rate crosses zero, so that det J can locate it."""

    def locates_crossings(self, a: Rates, b: Rates) -> bool:
        """Whether the rates that cross zero between two points with these rates are sought."""
        return True

    @abstractmethod
    def classify(self, root: Root, a: Node, b: Node) -> tuple[BifurcationType, float, float]:
        """The type of a bifurcation at which J stays regular, and its frequency at a and at b.

        `root` is the rate that crosses the imaginary axis between those two nodes.
        """

    @abstractmethod
    def critical_mode_grows(self, critical: Rates, beside: Rates) -> bool | None:
        """Whether the mode whose rate is zero at a singular point grows at a point `beside` it.

        None leaves the answer to the sign of det J.
        """

    def key(self, *parts: object) -> str:
        """The key of the result that these parts define."""
        return f"{self.prefix}-{digest(*parts)}"

    def submit(
        self, stage: str, task: Callable[..., R], key: str, *args: object, follows: str = ""
    ) -> Future[R]:
        """Schedules task(context, *args) once for each `key`, and returns the future of its result.

        The task's return annotation gives the class as which its record is read back. If any nodes
        among the arguments are periodic orbits, the task gets the context of the one with the most
        harmonics. Its time is counted under `stage`. If it `follows` a key, it goes to the group
        that made that result, which still holds its factorization.
        """
        if key not in self.tasks:
            context = replace(self.context, key=key)

            def work() -> list[R]:
                own = context.of(finest(_node_of(argument) for argument in args))
                result = own.kind.storing(task(own, *args))
                return [replace(result, key=key)]

            result_type = get_type_hints(task)["return"]
            metered = context.metered(work)
            self.tasks[key] = self.plan.submit(result_type, [key], metered, stage, follows)
        return self.tasks[key]

    def where(self, node: Node) -> str:
        """The parameters of a node in the user's units, for a message."""
        pairs = zip(self.domain.parameters, [node.lam, *node.fixed], strict=True)
        return self.domain.describe(parameter.from_scaled(value) for parameter, value in pairs)

    def special_point(self, node: Node) -> SpecialPoint:
        """The bifurcation to which a singular node belongs, read from the node's record."""
        special = self.plan.known.read(FoundPoints, node.key).special
        assert special is not None
        return special

    def critical_node(self, node: Node) -> Node:
        """The node itself or, for a fork, the same state as a node of the branch that it leaves."""
        return self.special_point(node).node if node.role == "fork" else node

    async def forks(self, point: SpecialPoint) -> list[SpecialPoint]:
        """Returns a copy of the bifurcation for each of its forks, with that fork as its `fork`.

        A simple branch point has its one fork already. At a multiple point, where several real
        rates vanish together, a task computes each of the `point.forks` forks, and those that fail
        are left out. The list is empty if no branch is known to leave the point, as at a fold.
        """
        futures = []
        for number in range(point.forks):
            key = self.key("fork", point.node.name, number)
            arguments = point.node, point.modes, number
            futures.append(self.submit("stability", multiple_fork, key, *arguments))
        found = [(await future).special for future in futures] if futures else [point]
        return [special for special in found if special is not None and special.fork is not None]


def _node_of(argument: object) -> Node | None:
    """The node that an argument of a task is or has, if any."""
    if isinstance(argument, SpecialPoint):
        return argument.node
    return argument if isinstance(argument, Node) else None
