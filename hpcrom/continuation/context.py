"""What a task works with: its group's equations, their kind of state, and the stored vectors."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

from hpcrom.continuation.kinds import StateKind, Steady
from hpcrom.continuation.nodes import Orbit
from hpcrom.formats.records import Result
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.continuation import ContinuationOptions
from hpcrom.study.domain import Array

Load = Callable[..., list[Array]]


class OrbitContexts(Protocol):
    """Makes the contexts of orbits. The package `orbits` implements it."""

    def context_for(self, context: "SolverContext", orbit: Orbit) -> "SolverContext":
        """Collective. The context, with the equations, the kind and the loading of such orbits."""

    def release(self) -> None:
        """Collective. Gives back the memory of the factors that orbits have used."""


@dataclass(frozen=True)
class SolverContext:
    """One group's system, and its way to the stored vectors.

    Attributes:
        load: collective. `load(key, *names)` gives this rank's part of the vectors of a record.
        solver_digest: a digest of the solver's settings, which is stored with each failure.
        options: the settings of continuation.
        orbits: the source of the contexts of orbits, if the study follows any.
        kind: that of the states which solve `system`.
        key: in a task of continuation, the key under which its result will be stored.
    """

    system: NonlinearSystem
    load: Load
    solver_digest: str = ""
    options: ContinuationOptions = field(default_factory=ContinuationOptions)
    orbits: OrbitContexts | None = None
    kind: StateKind = field(default_factory=Steady)
    key: str = ""

    def of(self, orbit: Orbit | None) -> "SolverContext":
        """Collective. The context for a stored state with this `orbit`: this one, for None."""
        if orbit is None:
            return self
        assert self.orbits is not None
        return self.orbits.context_for(self, orbit)

    def release(self) -> None:
        """Collective. Gives back the memory of all factors, once nothing more is to be solved."""
        self.system.solver.release()
        if self.orbits is not None:
            self.orbits.release()

    def metered(self, work: Callable[[], Iterable[Result]]) -> Callable[[], Iterator[Result]]:
        """The same work, where each result records its factorizations, and a failure its solver."""

        def results() -> Iterator[Result]:
            counts = self.system.solver.meter.counts
            before = Counter(counts)
            for result in work():
                cost = dict(counts - before)
                before = Counter(counts)
                solver = None if result.failure is None else self.solver_digest
                yield replace(result, factorizations=cost, solver=solver)

        return results
