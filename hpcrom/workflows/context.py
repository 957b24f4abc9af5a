"""What the stages of a run with full-order solves share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from math import prod
from typing import TypeVar

from hpcrom.continuation.context import SolverContext
from hpcrom.errors import StoppedError
from hpcrom.formats.records import Results
from hpcrom.orbits.periodic import OrbitSystems
from hpcrom.parallel.groups import Groups
from hpcrom.parallel.plan import Program
from hpcrom.parallel.scheduler import Scheduler
from hpcrom.parallel.store import Store
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.linear.interface import Meter
from hpcrom.solvers.linear.options import solver_digest
from hpcrom.study.domain import Array
from hpcrom.study.orbits import ORBIT_TOLERANCE
from hpcrom.workflows.setup import Setup
from hpcrom.workflows.stages import Stages

T = TypeVar("T")
_KEPT_BYTES = 2e8
_KEPT_VECTORS = 4000
"""The most that a group keeps of what it has read. A step of a branch has 14 vectors."""
_KEPT_OF_ORBITS = 400
"""The vectors of the few orbits around a sample. Reading others costs little beside a solve."""


class RunContext:
    """Making it is collective. It finds every fault of the study, and does not touch the store.

    Attributes:
        system: this group's copy of the full-order model.
        solving: the same, as tasks see it.
        known: the stored results. It starts empty; a resumed run adds those of its folder.
        user_files: the modules and the data that an equations file or a script has read.
    """

    def __init__(self, setup: Setup, groups: Groups, store: Store, stage: Stages) -> None:
        study = setup.stated.study
        needs = setup.needs
        self.study = study
        self.needs = needs
        self.groups = groups
        self.world = groups.world
        self.store = store
        self.stage = stage
        self.known = Results()
        if doubt := needs.doubt():
            stage.progress.note("; ".join(doubt))
        problem, self.user_files = setup.build(groups)
        ordering = problem.model.space.ordering
        watch = stage.progress.tasks
        self.scheduler = Scheduler(groups, store, ordering, stage.stop, watch, stage.guard)
        meter = Meter(self.scheduler.check, report=stage.progress.detail)
        self.system = groups.each(
            lambda: FullOrderSystem(
                problem, meter, needs.method, settings=study.solver, spare=needs.spare
            )
        )
        room = _KEPT_BYTES / (8 * ordering.size)
        load = _remembering(partial(store.scatter, ordering), min(room, _KEPT_VECTORS))
        orbits = None
        if study.branches.orbits:
            tolerance = study.tolerance or ORBIT_TOLERANCE
            tables = _remembering(partial(store.scatter, ordering), min(room, _KEPT_OF_ORBITS))
            orbits = OrbitSystems(self.system, tables, tolerance, study.branches.max_harmonics)
        self.solving = SolverContext(
            self.system, load, solver_digest(study), options=study.continuation, orbits=orbits
        )

    @contextmanager
    def releasing(self) -> Iterator[None]:
        """Collective. Free all factors after a block that every rank leaves in the same way.

        Left to the garbage collector, one rank alone might free them, and wait for the others.
        """
        try:
            yield
        except StoppedError:
            self.solving.release()
            raise
        self.solving.release()

    def run(self, program: Program[T]) -> T:
        """Collective. Have the groups work through a plan."""
        return self.scheduler.run(program, self.known)


def _remembering(load: Callable[..., list[Array]], room: float) -> Callable[..., list[Array]]:
    """One task after another reads the same steps, so the last `room` vectors are kept.

    All ranks of a group miss together.
    """
    kept: dict[tuple[str, ...], list[Array]] = {}

    def count(vectors: list[Array]) -> int:
        return sum(prod(vector.shape[1:]) for vector in vectors)

    def remembered(*names: str) -> list[Array]:
        nonlocal room
        if names in kept:
            vectors = kept.pop(names)
        else:
            vectors = load(*names)
            room -= count(vectors)
        kept[names] = vectors
        while room < 0:
            room += count(kept.pop(next(iter(kept))))
        return [vector.copy() for vector in vectors]

    return remembered
