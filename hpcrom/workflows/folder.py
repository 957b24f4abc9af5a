"""The run folder with the results of the stages: the traced branches, and a finished run's outcome.

`formats.run_folder` has the part that deals in files alone.
"""

import json
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from hpcrom._json import Json, Key, from_json, to_json
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.errors import HpcromError, InputError
from hpcrom.formats import upgrade
from hpcrom.formats.keys import CLUSTERS, RESULTS, first_stage_digest
from hpcrom.formats.model_file import check_model_file
from hpcrom.formats.records import Record, Results
from hpcrom.formats.run_folder import OUTCOME, SAMPLED, RunFiles
from hpcrom.formats.sealed import DamagedError
from hpcrom.formats.summary import Summary
from hpcrom.parallel.groups import Comm, share
from hpcrom.parallel.store import Store
from hpcrom.rom.data import Bifurcation
from hpcrom.rom.model import load_unchecked
from hpcrom.sampling.samples import Sample
from hpcrom.study.schema import Study

_SECTIONS_WITH_CODE = ("equations", "script")
"""A study has at most one of these. Its `file` is the user's Python file."""


@dataclass(frozen=True)
class CoarseFacts:
    """What is kept of the discretization that has led the first stage."""

    origin: str
    unknowns: int
    bifurcations: list[Bifurcation]


@dataclass(frozen=True)
class SampledDiagram:
    """The result of a run's first stage.

    Attributes:
        samples: the snapshots on its branches, before any greedy round adds more.
        skeleton: the keys of the results of continuation and stability.
        stops: the further values of lam at which the branches were examined.
    """

    diagram: BifurcationDiagram
    samples: list[Sample]
    skeleton: list[str]
    stops: list[float] = field(default_factory=list)
    coarse: CoarseFacts | None = None


@dataclass(frozen=True)
class Account:
    """How a model was made, so that a later run of the same study need not make it again.

    Attributes:
        summary: what the training had to say.
        keys: those of all results that it took.
        projections: the keys of its clusters' records.
        making: a digest of the version of hpcrom and of the settings of the linear solver.
    """

    summary: Summary
    keys: list[str]
    projections: list[str]
    making: str


@dataclass(frozen=True)
class Outcome:
    """What a finished run leaves for `validate` and `compare`. `identity` is that of its model."""

    study: Annotated[Study, Key(None)]
    diagram: Annotated[BifurcationDiagram, Key("atlas")]
    samples: list[Sample]
    identity: str
    account: Account | None = None


class RunFolder(RunFiles):
    """Its methods are for one rank, unless they say that they are collective."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.store = Store(path)

    def open_for_imported(self, *, overwrite: bool) -> None:
        """Make the folder ready for a model of another solver's snapshots.

        That may replace its like, but never a run with solves of its own.
        """
        if self.has_header():
            raise InputError(f"{self.path} holds a run with solves of its own; give another folder")
        if self.model.exists() and not overwrite and not load_unchecked(self.model).interpolates:
            raise InputError(f"{self.model} exists; give another folder, or --overwrite")
        self.remove_leftovers()

    def scan(self, world: Comm) -> tuple[Results, list[Path]]:
        """Return the facts of every sound result, and the files that are damaged. Collective."""
        keys = world.bcast([key for folder in RESULTS for key in self.store.keys(folder)])
        known = Results()
        damaged = []
        for key, facts in zip(keys, share(world, keys, self._sound_facts), strict=True):
            if facts is None:
                damaged.append(self.store.path(key))
            else:
                known[key] = facts
        return known, damaged

    def _sound_facts(self, key: str) -> Json | None:
        """Return the facts of a record, or None if it is missing or damaged."""
        if not self.store.path(key).exists():
            return None
        try:
            return self.store.read(key).facts
        except DamagedError:
            return None

    def migrate(self, known: Results) -> None:
        """Do the part of an upgrade from an earlier version that is on disk. `known` is a `scan`.

        It adds one record, and deletes the projections, which are cheap to make again. Both may be
        repeated, and the header changes only afterwards, so a kill at any time does no harm. The
        model stays until a new one takes its place.
        """
        outcome = self._sound_facts(OUTCOME)
        if outcome is not None and self._sound_facts(SAMPLED) is None:
            sampled = upgrade.sampled_diagram(outcome, known)
            if sampled is not None:
                self.store.write(Record(SAMPLED, sampled))
        self.forget_projections()

    def prune(self, used: list[str]) -> None:
        """Remove the projections that the model does not use. They are cheap to make again."""
        for key in set(self.store.keys(CLUSTERS)) - set(used):
            self.store.path(key).unlink(missing_ok=True)

    def write_sampled(self, study: Study, sampled: SampledDiagram) -> None:
        self.store.write(Record(SAMPLED, to_json(sampled) | {"study": _to_stored(study)}))

    def read_sampled(self, study: Study, known: Collection[str]) -> SampledDiagram | None:
        """Return the stored result of the first stage, or None if it does not serve this study.

        It serves if it came from the same settings, and all its records are among those `known`.
        The settings are compared as they stand today, so the keys of those records do not matter.
        """
        facts = self._sound_facts(SAMPLED)
        if facts is None:
            return None
        if first_stage_digest(Study.model_validate(facts["study"])) != first_stage_digest(study):
            return None
        sampled = from_json(SampledDiagram, facts)
        needed = [*sampled.skeleton, *(sample.key for sample in sampled.samples)]
        return sampled if all(key in known for key in needed) else None

    def write_outcome(self, outcome: Outcome) -> None:
        self.store.write(Record(OUTCOME, to_json(outcome) | {"study": _to_stored(outcome.study)}))

    def finished(self, study: Study, making: str, known: Collection[str]) -> Outcome | None:
        """Return the outcome of this very study, if its model and all that went into it are sound.

        `making` is as in `Account`, and `known` are the keys of the sound results.
        """
        facts = self._sound_facts(OUTCOME)
        if facts is None or facts.get("account", {}).get("making") != making:
            return None
        # As text, since the order of the parameters and of the boundaries counts.
        if json.dumps(facts["study"]) != json.dumps(_to_stored(study)):
            return None
        if not all(key in known for key in facts["account"]["keys"]):
            return None
        try:
            check_model_file(self.model, facts["identity"])
        except HpcromError:
            return None
        return from_json(Outcome, facts, study=study)

    def read_outcome(self) -> Outcome:
        """Return the outcome of the finished run. Its study reads the folder's copy of its code."""
        self.read_header()  # It refuses what is no run folder, or one that is too new.
        if not self.store.path(OUTCOME).exists():
            raise InputError(f"the run in {self.path} has not finished; run it again to go on")
        facts = self.store.read(OUTCOME).facts
        study = self._with_copy_of_code(Study.model_validate(facts["study"]))
        return from_json(Outcome, facts, study=study)

    def last_study(self, study: Study) -> Study:
        """Return the study of the last finished run, or else this one, with the stored code."""
        # The upgrade of a stored study reads the summary, so without one that study may be wrong.
        if self.summary.is_file():
            with suppress(HpcromError):
                return self.read_outcome().study
        return self._with_copy_of_code(study)

    def _with_copy_of_code(self, study: Study) -> Study:
        section = _section_with_code(study)
        if section is None:
            return study
        return study.changed(section, file=str(self.copy_of_code()))


def code_of(study: Study) -> Path | None:
    """Return the path of the study's equations file or script, if it has one."""
    section = _section_with_code(study)
    return None if section is None else Path(getattr(study, section).file)


def _section_with_code(study: Study) -> str | None:
    for name in _SECTIONS_WITH_CODE:
        section = getattr(study, name)
        if section is not None and section.file is not None:
            return name
    return None


def _to_stored(study: Study) -> Json:
    """Return the study as JSON, with its files by name alone, since the folder may move."""
    stored = study.model_dump(mode="json", by_alias=True, exclude_none=True)
    for name in ("mesh", *_SECTIONS_WITH_CODE):
        section = stored.get(name, {})
        if "file" in section:
            section["file"] = Path(section["file"]).name
    return stored
