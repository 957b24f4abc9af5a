"""From what a user gives to a study, its mesh and what it needs, before anything is assembled.

A study file states a problem, while a script's problem states its study. So a script is run first,
on each group. Every function here is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np

from hpcrom._files import digest
from hpcrom._json import Json
from hpcrom.equations.build import build_problem, build_scripted, equations_of
from hpcrom.equations.script import DEFAULT_FUNCTION, Builder, Script
from hpcrom.equations.user_file import files_used
from hpcrom.errors import InputError, blaming
from hpcrom.fom.discrete_problem import DiscreteProblem
from hpcrom.fom.problem import Problem
from hpcrom.fom.script.mesh import input_mesh
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.mesh.files.loading import counted_mesh, load_mesh
from hpcrom.parallel.groups import Groups, allreduce, everywhere, on_root
from hpcrom.parallel.noise import scrambled
from hpcrom.parallel.store import Store
from hpcrom.study.loader import load_study, study_with_overrides
from hpcrom.study.schema import Study
from hpcrom.workflows.memory_estimate import Needs, needs_of
from hpcrom.workflows.stored_mesh import read_stored_mesh

_SMALL_PARTS = ("cell", "degree", "facets", "materials", "motions", "cell_groups")
"""Those attributes of a mesh that are sent as Python objects."""
_scripts: dict[Path, Script] = {}
"""The script of each folder that this process has run. A notebook's function is in no file."""


@dataclass(frozen=True)
class Stated:
    """A study as the user gave it.

    Attributes:
        source: the file or the function that errors name.
        script, problem: if a script states the study, that script and this group's problem.
        files: those that the script has read.
    """

    study: Study
    source: Path
    script: Script | None = None
    problem: Problem | None = None
    files: set[Path] = field(default_factory=set)

    def needs(self, census: Census, groups: Groups, ranks_per_solve: int) -> Needs:
        """What a run of it needs, on a mesh of this size."""
        study = self.study
        if self.problem is not None:
            elements = self.problem.symbols.space.elements
        else:
            order = study.elements.order
            elements = everywhere(groups.world, lambda: equations_of(study).elements(census, order))
        return needs_of(study, census, elements, groups.world, ranks_per_solve)

    def census(self, groups: Groups) -> tuple[Census, MeshData | None]:
        """The size of its mesh; and on the first group that mesh, if it had to be built."""
        if self.study.mesh is not None and self.study.mesh.file is None:
            with blaming("mesh"):
                return Census.of_grid(self.study.mesh), None
        if self.problem is None:
            counted = groups.on_first(lambda: counted_mesh(self.study, groups.comm))
            size, built = counted or (None, None)
            return groups.world.bcast(size), built
        mesh = groups.on_first(lambda: self._mesh(groups))
        census = groups.on_first(lambda: mesh and Census.of(mesh))
        return groups.world.bcast(census), mesh

    def remember(self, folder: Path) -> None:
        """Note its script as that of a run folder, for later calls in this process."""
        _scripts.pop(folder.resolve(), None)
        if self.script is not None and self.script.builder is not None:
            _scripts[folder.resolve()] = self.script

    def _mesh(self, groups: Groups) -> MeshData:
        """This group's copy."""
        if self.problem is None:
            return load_mesh(self.study, groups.comm)
        return input_mesh(self.problem.symbols.space.mesh)[0]


@dataclass(frozen=True)
class Setup:
    """A study that fits the machine, with this group's copy of its mesh."""

    stated: Stated
    mesh: MeshData
    needs: Needs

    @classmethod
    def of(cls, stated: Stated, groups: Groups) -> "Setup":
        """For a new run. A mesh that cannot fit is never built."""
        census, mesh = stated.census(groups)
        needs = stated.needs(census, groups, groups.comm.size).checked()
        mesh = groups.on_first(lambda: mesh or load_mesh(stated.study, groups.comm))
        return cls(stated, _for_each_group(mesh, groups), needs)._with_one_mesh(groups)

    @classmethod
    def of_folder(cls, study: Study, store: Store, folder: Path, groups: Groups) -> "Setup":
        """For a study that a run folder holds, on the mesh that is stored there."""
        stated = Stated(study, folder)
        if study.script is not None:
            script = _scripts.get(folder.resolve()) or Script.in_study(study.script)
            problem, _ = groups.each(lambda: script.build(groups.comm))
            stated = Stated(study, folder, script, problem)
            if set(problem.symbols.parameters) != set(study.parameters):
                raise InputError(f"{script.source} has other parameters than the run in {folder}")
        mesh = groups.each(lambda: read_stored_mesh(store, groups.comm))
        needs = stated.needs(Census.of(mesh), groups, groups.comm.size).checked()
        return cls(stated, mesh, needs)._with_one_mesh(groups)

    def build(self, groups: Groups) -> tuple[DiscreteProblem, set[Path]]:
        """This group's assembled problem, and the user's files that it takes to build that."""
        study = self.stated.study
        scripted = self.stated.problem
        if scripted is not None:
            return groups.each(lambda: build_scripted(study, scripted)), self.stated.files
        with files_used() as files:
            return groups.each(lambda: build_problem(study, groups.comm, self.mesh)), files

    def _with_one_mesh(self, groups: Groups) -> "Setup":
        """Itself, once it is sure that each group's script has made the `mesh`."""
        if self.stated.problem is not None:
            differs = self.stated._mesh(groups).fingerprint != self.mesh.fingerprint
            if allreduce(groups.world, int(differs)):
                raise InputError(
                    f"{self.stated.source}: the script does not make the same mesh each time. If "
                    "it depends on the partition, as a refined mesh does, use the run's "
                    "--ranks-per-solve. If it depends on the script's arguments, which a later "
                    "command does not repeat, call hpcrom.run again first in the same program"
                )
        return self


def source_of(given: str | PathLike[str] | Builder) -> Path | Script:
    """The script that `run` was given, or else the name of the study. Not collective."""
    if callable(given):
        return Script.of(given)
    if not isinstance(given, str | PathLike):
        raise InputError(
            "give a study file, or a function that takes a communicator and returns an "
            f"hpcrom.Problem; not a {type(given).__name__}"
        )
    path = Path(given)
    return Script(DEFAULT_FUNCTION, path.absolute()) if path.suffix == ".py" else path


def state_study(source: Path | Script, overrides: Sequence[str], groups: Groups) -> Stated:
    """Read a study file, or run a script, and apply the overrides."""
    if isinstance(source, Path):
        study = on_root(groups.world, lambda: load_study(source, overrides))
        if study.script is None:
            return Stated(study, source)
        script = Script.in_study(study.script)
        name = source
    else:
        script = source
        name = script.source
    problem, files = groups.each(lambda: script.build(groups.comm))
    if isinstance(source, Script):
        study = _study_of(script, problem, overrides, groups)
    if set(study.parameters) != set(problem.symbols.parameters):
        names = ", ".join(problem.symbols.parameters)
        raise InputError(f"{name}: the parameters must be those of the script's problem: {names}")
    facts = groups.world.bcast(_facts(problem))
    return Stated(study.changed("script", **facts), name, script, problem, files)


def _study_of(script: Script, problem: Problem, overrides: Sequence[str], groups: Groups) -> Study:
    """The study with a problem's ranges. Its first guess, if it has one, starts the branch main."""
    ranges = {own.name: [own.low, own.high] for own in problem.symbols.domain.parameters}
    section = {"function": script.function, "outputs": list(problem.outputs)}
    if script.file is not None:
        section["file"] = str(script.file)
    name = script.function if script.file is None else script.file.stem
    settings: Json = {"name": name, "script": section, "parameters": ranges}

    def read() -> Study:
        if problem.initial is not None:
            # The overrides may change the range that the start must lie in.
            wanted = [own for own in overrides if own.strip().lower().startswith("parameters")]
            domain = study_with_overrides(settings, wanted, source=script.source).domain
            first = domain.parameters[0]
            start = min(max(problem.initial_value, first.low), first.high)
            settings["branches"] = {"main": {"guess": {}, "start": start}}
        return study_with_overrides(settings, overrides, source=script.source)

    return on_root(groups.world, read)


def _facts(problem: Problem) -> Json:
    """The keys of the table [script] that follow from its problem."""
    facts: Json = {"outputs": list(problem.outputs), "initial_state": ""}
    if problem.initial is not None:
        space = problem.symbols.space
        weights = 1 + scrambled(space.ordering.positions, 0) / 2.0**64
        sums = np.array([weights @ np.maximum(sign * problem.initial, 0) for sign in (1, -1)])
        # Rounded, since the state may come from a solve whose last digits vary.
        sums = allreduce(space.comm, sums)
        facts["initial_state"] = digest(f"{sums.sum():.3e}", round(sums[0] / sums.sum(), 3))[:8]
    return facts


def _for_each_group(mesh: MeshData | None, groups: Groups) -> MeshData:
    """A copy of the first group's mesh, which the others give as None.

    Each rank of the first group sends its own slices to the ranks that have its place.
    """
    across = groups.across()
    small = None
    shapes = None
    if mesh is not None:
        small = {key: getattr(mesh, key) for key in _SMALL_PARTS}
        shapes = [(rows.shape, rows.dtype) for rows in (mesh.points, mesh.cells)]
    small, shapes = across.bcast((small, shapes))
    arrays = [mesh.points, mesh.cells] if mesh else [np.empty(*shape) for shape in shapes]
    points, cells = map(np.ascontiguousarray, arrays)
    across.Bcast(points)
    across.Bcast(cells)
    across.Free()
    return MeshData(points=points, cells=cells, comm=groups.comm, **small)
