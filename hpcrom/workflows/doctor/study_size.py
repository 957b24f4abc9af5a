"""What `hpcrom doctor STUDY` says of a run that has not started."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hpcrom.errors import InputError, KeyedError
from hpcrom.solvers.linear.choice import Method
from hpcrom.study.loader import locate_error
from hpcrom.workflows.doctor.installation import Finding
from hpcrom.workflows.launch import launched
from hpcrom.workflows.memory_estimate import Needs, gigabytes
from hpcrom.workflows.setup import source_of, state_study

_NAMES = {
    "lu": "direct, by LU",
    "single-lu": "direct, by LU in single precision",
    "lean-lu": "direct, by one LU in single precision at a time",
    "multigrid": "iterative, by multigrid",
    "petsc": "that of solver.petsc, whose own memory is not counted",
}


@dataclass(frozen=True)
class StudySize:
    """docs/cluster.md explains each key."""

    unknowns: int
    cells: int
    nonzeros: int
    ranks_per_solve: int
    linear_solver: Method
    megabytes_per_rank: float
    available_megabytes: float
    advised_ranks_per_solve: int
    advised_linear_solver: Method
    megabytes_by_solver: dict[Method, float]


def study_size(
    source: Path, overrides: Sequence[str], ranks_per_solve: int
) -> tuple[StudySize, list[Finding]]:
    """Collective. The size of a study's run, and what there is to say of it.

    It is for so many ranks to a solve, each with the memory that one of this launch's has.
    """
    if ranks_per_solve < 1:
        raise InputError(f"--ranks-per-solve must be 1 or more, not {ranks_per_solve}")
    with launched(None, 1) as groups:
        world = groups.world
        stated = state_study(source_of(source), overrides, groups)
        if stated.study.snapshots is not None:
            raise InputError(f"{source} takes the snapshots of another solver, and solves nothing")
        try:
            census, _ = stated.census(groups)
            needs = stated.needs(census, groups, ranks_per_solve)
        except KeyedError as error:
            raise locate_error(source, overrides, error) from None
    advised = _advised(needs, world.size)
    size = needs.size
    facts = StudySize(
        unknowns=size.unknowns,
        cells=census.cells,
        nonzeros=size.nonzeros,
        ranks_per_solve=ranks_per_solve,
        linear_solver=needs.method,
        megabytes_per_rank=round(needs.per_rank / 1e6, 1),
        available_megabytes=round(needs.available / 1e6, 1),
        advised_ranks_per_solve=advised.ranks,
        advised_linear_solver=advised.method,
        megabytes_by_solver={own: round(size.memory(own) / 1e6, 1) for own in needs.methods},
    )
    counts = f"{size.unknowns:,} unknowns on {census.cells:,} cells"
    choice = f"--ranks-per-solve {advised.ranks}: {_NAMES[advised.method]}"
    return facts, [
        Finding("size", "ok", f"{counts}; the matrix has {size.nonzeros:,} entries"),
        Finding("solver", "ok", _NAMES[needs.method]),
        _memory(needs),
        Finding("advice", "ok", f"{choice}, with {gigabytes(advised.per_rank)} on each rank"),
    ]


def _advised(needs: Needs, launched_ranks: int) -> Needs:
    """The fewest ranks for the fastest solver that fits on this launch, or else for any solver."""
    divisors = [n for n in range(1, launched_ranks + 1) if launched_ranks % n == 0]
    fewest = [needs.fewest_ranks(method) for method in needs.methods]
    fitting = (n for least in fewest for n in divisors if n >= least)
    return replace(needs, ranks=next(fitting, min(fewest)))


def _memory(needs: Needs) -> Finding:
    """Whether the run fits."""
    if fault := needs.fault():
        return Finding("memory", "fault", *fault)
    if doubt := needs.doubt():
        return Finding("memory", "warning", *doubt)
    return Finding("memory", "ok", needs.demand())
