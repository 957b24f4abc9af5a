"""Submits the tasks of continuation to a plan, and gives their results as futures.

Every rank runs this code alike, and solves nothing in it. The key of a result is a digest of all
that the task depends on, so a resumed run finds its results again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, get_type_hints

from hpcrom._files import digest
from hpcrom.continuation.bifurcations.multiple import multiple_fork
from hpcrom.continuation.bifurcations.sensitivity import sensitivity
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node, finest
from hpcrom.continuation.results import (
    BifurcationType,
    FoundPoints,
    Sensitivity,
    SpecialPoint,
    Spectrum,
)
from hpcrom.continuation.stability.rates import Rates, Root
from hpcrom.formats.records import R
from hpcrom.parallel.plan import Future, Plan
from hpcrom.study.schema import Branches, Stability

_WITH_SLOPES = ("fold", "pitchfork", "transcritical", "hopf")
"""The bifurcations for which `sensitivity` has a formula."""


class Planner(ABC):
    """The tasks for one kind of state. The abstract methods give that kind's notion of stability.

    Attributes:
        prefix: starts the key of each result.
        wide: whether the study asks for the wide search, which finds growing modes of any
            frequency. The near search finds only the rates nearest to zero.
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
        self.wide = stability.search == "wide"
        self.tasks: dict[str, Future[Any]] = {}

    @abstractmethod
    def spectrum(self, node: Node, *, wide: bool) -> Future[Spectrum]:
        """The leading growth rates at a node."""

    @abstractmethod
    def makes_singular(self, root: Root) -> bool:
        """Whether det J shows this crossing of a rate, so that it can be located from J."""

    @abstractmethod
    def classify(self, root: Root, a: Node, b: Node) -> tuple[BifurcationType, float, float]:
        """For any other crossing between two nodes: its type, and its frequency at each node."""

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
        """Has task(context, *args) done once, however often it is asked for.

        The task's return annotation says as what its record is read back. It gets the context that
        suits the nodes among its arguments. Its time is counted under `stage`. If it `follows` a
        key, it goes to the group that made that result, which still holds its factorization.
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
        """The bifurcation to which a singular node belongs."""
        special = self.plan.known.read(FoundPoints, node.key).special
        assert special is not None
        return special

    def critical_node(self, node: Node) -> Node:
        """The node itself or, for a fork, the same state as a node of the branch that it leaves."""
        return self.special_point(node).node if node.role == "fork" else node

    async def forks(self, point: SpecialPoint) -> list[SpecialPoint]:
        """The point once for each of its forks, the lines along which other branches leave it."""
        futures = []
        for number in range(point.forks):
            key = self.key("fork", point.node.name, number)
            arguments = point.node, point.modes, number
            futures.append(self.submit("stability", multiple_fork, key, *arguments))
        found = [(await future).special for future in futures] if futures else [point]
        return [special for special in found if special is not None and special.fork is not None]

    def sensitivity(self, point: SpecialPoint) -> Future[Sensitivity] | None:
        """How a bifurcation moves with the fixed parameters.

        It is None if there are none, or if there is no formula for such a point.
        """
        if len(self.domain) == 1 or point.turning or point.kind not in _WITH_SLOPES:
            return None
        key = self.key("sensitivity", point.node.name, point.kind, f"{point.frequency or 0:.4g}")
        return self.submit("stability", sensitivity, key, point, follows=point.node.key)


def _node_of(argument: object) -> Node | None:
    """The node that an argument of a task is or has, if any."""
    if isinstance(argument, SpecialPoint):
        return argument.node
    return argument if isinstance(argument, Node) else None
