"""What a task works with."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from hpcrom.continuation.nodes import Orbit
from hpcrom.formats.records import R, Result
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.orbits.harmonic_solver import Pool
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

Load = Callable[..., list[Array]]


class OrbitSystems:
    """Makes the equations of a steady system's orbits, and keeps the last. Collective.

    Attributes:
        tolerance: of the harmonics that are left out, relative to each field's variation.
    """

    def __init__(
        self, steady: NonlinearSystem, load: Load, tolerance: float, max_harmonics: int
    ) -> None:
        self.steady, self.load, self.pool = steady, load, Pool(steady)
        self.tolerance, self.max_harmonics = tolerance, max_harmonics
        self._last: tuple[Orbit, OrbitSystem] | None = None

    def of(self, orbit: Orbit, reference: Array | None = None) -> OrbitSystem:
        """`reference` is that of the phase condition, if it is not yet stored."""
        orbit = Orbit(orbit.phase, orbit.harmonics)
        if self._last is None or self._last[0] != orbit:
            if reference is None:
                reference = self.load(orbit.phase, "reference")[0].T[1:3]
            self._last = orbit, OrbitSystem(self.steady, orbit.harmonics, reference, self.pool)
        return self._last[1]


@dataclass(frozen=True)
class SolverContext:
    """One group's system, and its way to the stored vectors.

    Attributes:
        load: collective. `load(key, *names)` gives this rank's part of the vectors of a record.
        solver_digest: of the solver's settings; it is stored with each failure.
        key: in a task of continuation, that under which its result will be stored.
        orbits: if the study follows any.
        orbit: the phase condition and the harmonics, if `system` is that of orbits.
    """

    system: NonlinearSystem
    load: Load
    solver_digest: str = ""
    key: str = ""
    orbits: OrbitSystems | None = None
    orbit: Orbit | None = None

    def of(self, orbit: Orbit | None, reference: Array | None = None) -> "SolverContext":
        """Collective. The context for such orbits, or this one for None.

        It loads any stored orbit with its own number of harmonics.
        """
        if orbit is None:
            return self
        systems = self.orbits
        assert systems is not None
        system = systems.of(orbit, reference)

        def load(*names: str) -> list[Array]:
            return [system.from_table(table) for table in systems.load(*names)]

        return replace(self, system=system, load=load, orbit=orbit)

    @property
    def periodic(self) -> OrbitSystem:
        assert isinstance(self.system, OrbitSystem)
        return self.system

    def orbit_of(self, state: Array) -> Orbit | None:
        """Collective. None for a steady state."""
        if self.orbit is None:
            return None
        return replace(self.orbit, period=self.periodic.period(state))

    def storing(self, result: R) -> R:
        """The result, told how its vectors are stored."""
        return result if self.orbit is None else replace(result, table=self.periodic.table)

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
