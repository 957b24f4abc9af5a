"""The run folder: what it holds, for which problem, and what can be trusted in it."""

import json
import math
import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from hpcrom._files import PARTIAL, replacing, write_json, writing
from hpcrom._json import Json, Key, from_json, to_json
from hpcrom._version import __version__
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.equations.user_file import located
from hpcrom.errors import HpcromError, InputError
from hpcrom.formats.records import Record, Results
from hpcrom.formats.sealed import DamagedError
from hpcrom.parallel.groups import Comm, everywhere
from hpcrom.parallel.scheduler import CLAIMS
from hpcrom.parallel.store import SCRATCH, Store
from hpcrom.reduction.records import modes_key
from hpcrom.rom.file import check_model_file
from hpcrom.rom.model import load_unchecked
from hpcrom.rom.stability.tracking import Crossing
from hpcrom.sampling.samples import Sample
from hpcrom.study.schema import Study
from hpcrom.workflows.keys import CHECKS, CLUSTERS, RESULTS, ROUNDS, SKELETON, SNAPSHOTS, unplanned
from hpcrom.workflows.stored_mesh import MESH
from hpcrom.workflows.summary import Summary

FORMAT = "hpcrom-run"
VERSION = 7
SIGNED = 7
"""The first version that holds the signature of its problem."""
_OUTCOME = "problem/outcome"
_EQUATIONS, _FILES = "equations.py", "files"


@dataclass(frozen=True)
class Account:
    """Of the making of a model, so that a later run of the same study need not repeat it.

    Attributes:
        summary: what the training had to say.
        keys: of all results that it took; `projections` are those of its clusters.
        making: names the version of hpcrom and the settings of the linear solver.
    """

    summary: Summary
    keys: list[str]
    projections: list[str]
    making: str


@dataclass(frozen=True)
class Outcome:
    """What a finished run leaves for `validate` and `compare`. `identity` is its model's."""

    study: Annotated[Study, Key(None)]
    diagram: Annotated[BifurcationDiagram, Key("atlas")]
    samples: list[Sample]
    identity: str
    account: Account | None = None


class RunFolder:
    """Methods are for one rank, unless they say that they are collective."""

    def __init__(self, path: Path) -> None:
        self.path, self.store = path, Store(path)
        self.model, self.summary = path / "model.h5", path / "summary.json"
        self._header = path / "run.json"

    def stored_header(self) -> Json | None:
        """None for a new folder. One that holds results of unknown origin is refused."""
        if self._header.exists():
            return self._read_header()
        for name in (*RESULTS, "problem", self.model.name, self.summary.name):
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path} has no run.json, so its {name} is not known to be from this "
                    "problem; give another folder"
                )
        return None

    def has_results(self) -> bool:
        return any(self.store.keys(folder) for folder in RESULTS) or self.model.exists()

    def open_for(self, layout: dict[str, str], study: Study, used: Collection[Path]) -> Json:
        """Make the folder ready for a problem that all its results belong to. Returns its header.

        `layout` has digests of the mesh and the parameter names. `used` are the files that the
        study's equations have read.
        """
        header = {"format": FORMAT, "version": VERSION, "problem": layout}
        copies: dict[str, Path] = {}
        if study.equations is not None:
            equations = located(Path(study.equations.file))
            header["equations"], copies = _places_of_copies(equations, used)
        with writing(self.path):
            write_json(self._header, header)
            for name in (*RESULTS, "problem"):
                (self.path / name).mkdir(exist_ok=True)
            self._sweep()
            self._keep(copies)
        return header

    def _keep(self, copies: dict[str, Path]) -> None:
        """Copy these files into the folder, in the place of any earlier copies."""
        problem = self.path / "problem"
        for name, original in copies.items():
            (problem / name).parent.mkdir(parents=True, exist_ok=True)
            with replacing(problem / name) as scratch:
                shutil.copyfile(original, scratch)
        for path in [problem / _EQUATIONS, *(problem / _FILES).rglob("*")]:
            if path.is_file() and path.relative_to(problem).as_posix() not in copies:
                path.unlink()

    def open_for_imported(self, *, overwrite: bool) -> None:
        """A model of another solver's snapshots may replace its like, but no run's solves."""
        if self._header.exists():
            raise InputError(f"{self.path} holds a run with solves of its own; give another folder")
        if self.model.exists() and not overwrite and not load_unchecked(self.model).interpolates:
            raise InputError(f"{self.model} exists; give another folder, or --overwrite")
        self._sweep()

    def clear(self) -> None:
        """All must go before the header changes, or old results would pass for new ones."""
        self.forget_model()
        self._remove(*RESULTS, "problem")

    def forget_model(self) -> None:
        """Delete all that holds values of the outputs."""
        outcome, diagram = self.store.path(_OUTCOME), self.path / "diagram.png"
        with writing(self.path):
            for path in (self.summary, self.model, outcome, diagram):
                path.unlink(missing_ok=True)
        self._remove(CLUSTERS)

    def forget_branches(self) -> None:
        """Delete all that holds names of branches.

        The snapshots get keys that no plan asks for. A run then inherits them, and finds out from
        their states which branch each lies on.
        """
        with writing(self.path):
            for key in self.store.keys(SNAPSHOTS):
                self.store.path(key).rename(self.store.path(unplanned(key)))
        self._remove(CHECKS, ROUNDS, SKELETON)

    def _remove(self, *folders: str) -> None:
        with writing(self.path):
            for path in (self.path / name for name in folders):
                if path.is_symlink():  # To a scratch disk, say: the link stays.
                    for file in path.glob("*.h5"):
                        file.unlink()
                elif path.exists():
                    shutil.rmtree(path)

    def damaged_parts(self) -> list[Path]:
        """Those of the files about the problem that are damaged. Each run writes them anew."""
        found = [self._header] if self._header.exists() and self._plain_header() is None else []
        for key in self.store.keys("problem"):
            try:
                self.store.read(key)
            except DamagedError:
                found.append(self.store.path(key))
        return found

    def _sweep(self) -> None:
        """Remove what a killed run left half done."""
        for folder in ("", "problem", *RESULTS):
            for path in (self.path / folder).glob(f".*{PARTIAL}"):
                path.unlink(missing_ok=True)
        for path in (*self.path.glob(f"{CLAIMS}-*"), self.path / SCRATCH):
            shutil.rmtree(path, ignore_errors=True)

    def scan(self, world: Comm) -> tuple[Results, list[Path]]:
        """Collective. The facts of every sound result, and the files that are damaged."""
        keys = world.bcast([key for folder in RESULTS for key in self.store.keys(folder)])

        def facts(key: str) -> Json | None:
            try:
                return self.store.read(key).facts
            except DamagedError:
                return None

        mine = everywhere(
            world, lambda: {key: facts(key) for key in keys[world.rank :: world.size]}
        )
        found = {key: value for part in world.allgather(mine) for key, value in part.items()}
        damaged = [self.store.path(key) for key in keys if found[key] is None]
        return Results({key: found[key] for key in keys if found[key] is not None}), damaged

    def prune(self, used: list[str]) -> None:
        """Remove the projections that the model does not use. They are cheap to make again."""
        kept = {*used, *map(modes_key, used)}
        for key in set(self.store.keys(CLUSTERS)) - kept:
            self.store.path(key).unlink(missing_ok=True)

    def write_outcome(self, outcome: Outcome) -> None:
        self.store.write(Record(_OUTCOME, to_json(outcome) | {"study": _stored(outcome.study)}))

    def finished(self, study: Study, making: str, known: Collection[str]) -> Outcome | None:
        """The outcome of this very study, if its model and all that went into that are sound."""
        with suppress(HpcromError):
            facts = self.store.read(_OUTCOME).facts
            # Read again, so that it has the keys that were added since.
            before = _stored(Study.model_validate(facts["study"]))
            if json.dumps(before) == json.dumps(_stored(study)) and "account" in facts:
                outcome = from_json(Outcome, facts, study=study)
                assert outcome.account is not None
                whole = all(key in known for key in outcome.account.keys)
                if whole and outcome.account.making == making:
                    check_model_file(self.model, outcome.identity)
                    return outcome
        return None

    def read_outcome(self) -> Outcome:
        self._read_header()
        if not self.store.path(_OUTCOME).exists():
            raise InputError(f"the run in {self.path} has not finished; run it again to go on")
        facts = self.store.read(_OUTCOME).facts
        if "equations" in facts["study"]:
            facts["study"]["equations"]["file"] = self._copy_of_equations()
        for node in (node for piece in facts["atlas"]["pieces"] for node in piece["nodes"]):
            if "scale" in node:  # Format 1 has one, for all fields together.
                node |= {"variations": [node["scale"]], "noise": [0.0]}
        if "crossings" not in facts["atlas"]:
            _upgrade_diagram(facts["atlas"], Study.model_validate(facts["study"]))
        return from_json(Outcome, facts, study=Study.model_validate(facts["study"]))

    def last_study(self, study: Study) -> Study:
        """That of the last finished run, or else this one; with the stored equations file."""
        with suppress(HpcromError):
            return self.read_outcome().study
        if study.equations is None:
            return study
        return study.changed("equations", file=self._copy_of_equations())

    def _copy_of_equations(self) -> str:
        place = self._read_header().get("equations", _EQUATIONS)
        return str((self.path / "problem" / place).absolute())

    def _plain_header(self) -> Json | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            header = json.loads(self._header.read_bytes())
            ours = header["format"] == FORMAT and isinstance(header["version"], int)
            if ours and (header["version"] > VERSION or isinstance(header["problem"], dict)):
                return dict(header)
        return None

    def _read_header(self) -> Json:
        """From run.json or, if that is damaged, from its copy in the mesh's record."""
        header = self._plain_header()
        if header is None:
            with suppress(HpcromError):
                header = self.store.read(MESH).facts.get("header")
        if header is None:
            raise InputError(f"{self.path} is not a run folder of hpcrom: it has no sound run.json")
        if (version := header["version"]) > VERSION:
            raise InputError(
                f"{self.path} has format {version}, and hpcrom {__version__} reads up to "
                f"{VERSION}; install a newer hpcrom"
            )
        return dict(header)


def _places_of_copies(equations: Path, used: Collection[Path]) -> tuple[str, dict[str, Path]]:
    """Within `problem`: the place of the equations file, and the original for each place.

    Several files keep their places relative to each other. One that shares only the root with the
    equations file is read by its absolute path, so a copy would be of no use.
    """
    files = {equations, *(path for path in used if path.parts[:2] == equations.parts[:2])}
    if len(files) == 1:
        return _EQUATIONS, {_EQUATIONS: equations}
    common = os.path.commonpath(list(files))
    places = {path: f"{_FILES}/{path.relative_to(common).as_posix()}" for path in sorted(files)}
    return places[equations], {place: path for path, place in places.items()}


def _stored(study: Study) -> Json:
    """Without its paths: the folder holds its own mesh and equations, and may move."""
    stored = study.model_dump(mode="json", by_alias=True, exclude_none=True)
    for section in (stored["mesh"], stored.get("equations", {})):
        section.update({"file": Path(section["file"]).name} if "file" in section else {})
    return stored


def _upgrade_diagram(diagram: Json, study: Study) -> None:
    """Formats 1 and 2 have changes of stability, not counts of growing modes, and no slopes."""
    for piece in diagram["pieces"]:
        growing = piece["growing"] = int(not piece["starts_stable"])
        piece["jumps"] = [[lam, (-1) ** (k + growing)] for k, lam in enumerate(piece["changes"])]
    diagram["crossings"] = []
    for found in diagram["bifurcations"]:
        lam, *fixed = study.domain.scaled_list(study.domain.ordered(found["parameters"]))
        index = min(
            range(len(diagram["lines"])), key=lambda i: math.dist(diagram["lines"][i], fixed)
        )
        diagram["crossings"].append(
            to_json(Crossing(index, found["kind"], found["branch"], lam, 0))
        )
