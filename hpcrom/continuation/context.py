"""What a task works with."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from hpcrom.parallel.records import Result
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

Load = Callable[..., list[Array]]


@dataclass(frozen=True)
class SolverContext:
    """One group's system, and its way to the stored vectors.

    Attributes:
        load: collective. `load(key, *names)` gives this rank's part of the vectors of a record.
        solver_digest: of the solver's settings; it is stored with each failure.
        key: in a task of continuation, that under which its result will be stored.
    """

    system: NonlinearSystem
    load: Load
    solver_digest: str = ""
    key: str = ""

    def metered(self, work: Callable[[], Iterable[Result]]) -> Callable[[], Iterator[Result]]:
        """The work, with what each of its results cost written into that result."""

        def results() -> Iterator[Result]:
            counts = self.system.solver.meter.counts
            before = Counter(counts)
            for result in work():
                cost, before = dict(counts - before), Counter(counts)
                solver = None if result.failure is None else self.solver_digest
                yield replace(result, factorizations=cost, solver=solver)

        return results
