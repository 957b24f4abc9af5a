"""The context that every task of continuation is given: equations, options and stored vectors.

A *group* is a set of MPI ranks that share one mesh and solve together. A *task* is one piece of
work for a group, and its result is stored on disk as a *record* under a *key*. A method is
*collective* if all ranks of the group must call it. The *kind* of a state is steady or periodic. A
periodic state, an *orbit*, solves other equations and so needs a context of its own.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

from hpcrom.continuation.kinds import StateKind, Steady
from hpcrom.continuation.nodes import Orbit
from hpcrom.formats.records import Result
from hpcrom.solvers.coarse_copy import CoarseCopy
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
        coarse: the copy of the steady equations that proposes eigenmodes, if the run has one.
        kind: that of the states which solve `system`.
        key: in a task of continuation, the key under which its result will be stored.
    """

    system: NonlinearSystem
    load: Load
    solver_digest: str = ""
    options: ContinuationOptions = field(default_factory=ContinuationOptions)
    orbits: OrbitContexts | None = None
    coarse: CoarseCopy | None = None
    kind: StateKind = field(default_factory=Steady)
    key: str = ""

    def of(self, orbit: Orbit | None) -> "SolverContext":
        """Collective. Returns the context in which a stored state is to be loaded and solved.

        For a steady state `orbit` is None, and the result is this context. Otherwise it is a
        context with the periodic equations for the harmonics and the phase condition of that orbit.
        """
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
        """Wraps `work` so that each result that it yields says what it has cost.

        A result gets the numbers of matrix factorizations, by purpose, since the previous result. A
        failed result also gets the digest of the solver's settings with which it failed.
        """

        def results() -> Iterator[Result]:
            counts = self.system.solver.meter.counts
            before = Counter(counts)
            for result in work():
                cost = dict(counts - before)
                before = Counter(counts)
                solver = None if result.failure is None else self.solver_digest
                yield replace(result, factorizations=cost, solver=solver)

        return results
