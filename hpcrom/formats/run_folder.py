"""The files of a run folder: its header, its copies of a user's code, and what may be deleted.

docs/formats.md lists what the folder holds. `workflows.folder` adds what needs the ranks, or the
types of the later stages.
"""

import json
import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from hpcrom._files import PARTIAL, replacing, write_json, writing
from hpcrom._json import Json
from hpcrom.errors import HpcromError, InputError
from hpcrom.formats import upgrade
from hpcrom.formats.keys import (
    CHECKS,
    CLUSTERS,
    OUTPUTS,
    RESULTS,
    ROUNDS,
    SKELETON,
    SNAPSHOTS,
    unplanned,
)
from hpcrom.formats.records import RecordReader
from hpcrom.formats.sealed import DamagedError

FORMAT = "hpcrom-run"

PROBLEM = "problem"
"""The subfolder that describes the problem, with the four records below."""
MESH = f"{PROBLEM}/mesh"
IDENTITY = f"{PROBLEM}/identity"
SAMPLED = f"{PROBLEM}/sampled"
OUTCOME = f"{PROBLEM}/outcome"

CLAIMS = ".claims"
SCRATCH = ".scratch"
"""The names of these two subfolders last only while a run is under way."""

_SINGLE_COPY = "equations.py"
_SEVERAL_COPIES = "files"


class RunFiles:
    """A run folder as one process sees it. Nothing here is collective."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.model = path / "model.h5"
        self.summary = path / "summary.json"
        self._header = path / "run.json"
        self._records = RecordReader(path)

    def stored_header(self) -> Json | None:
        """Return the header, or None for a new folder. Results of unknown origin are refused."""
        if self._header.exists():
            return self.read_header()
        for name in (*RESULTS, PROBLEM, self.model.name, self.summary.name):
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path} has no run.json, so its {name} is not known to be from this "
                    "problem; give another folder"
                )
        return None

    def read_header(self) -> Json:
        """Return the content of run.json or, if that is damaged, its copy in the mesh's record."""
        header = self._sound_header()
        if header is None:
            with suppress(HpcromError):
                header = self._records.read(MESH).facts.get("header")
        if header is None:
            raise InputError(f"{self.path} is not a run folder of hpcrom: it has no sound run.json")
        refusal = upgrade.refusal(self.path, header["version"])
        if refusal:
            raise InputError(refusal)
        upgrade.upgrade_header(header)
        return header

    def _sound_header(self) -> Json | None:
        """Return the content of run.json, or None if it is missing or damaged."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            header = json.loads(self._header.read_bytes())
            if header["format"] != FORMAT or not isinstance(header["version"], int):
                return None
            # A later version may have other keys.
            if header["version"] > upgrade.VERSION or isinstance(header["problem"], dict):
                return dict(header)
        return None

    def has_header(self) -> bool:
        return self._header.exists()

    def has_results(self) -> bool:
        return any(self._records.keys(folder) for folder in RESULTS) or self.model.exists()

    def damaged_parts(self) -> list[Path]:
        """Return those of the files about the problem that are damaged. A run writes them anew."""
        damaged = []
        if self._header.exists() and self._sound_header() is None:
            damaged.append(self._header)
        for key in self._records.keys(PROBLEM):
            try:
                self._records.read(key)
            except DamagedError:
                damaged.append(self._records.path(key))
        return damaged

    def open_for(self, digests: dict[str, str], code: Path | None, used: Collection[Path]) -> Json:
        """Make the folder ready for a problem to which all its results belong. Return its header.

        The `digests` name what gives stored vectors and points their meaning, such as the mesh.
        `code` is the user's equations file or script, if any, and `used` are the files that it has
        read. The folder keeps copies of those.
        """
        header = {"format": FORMAT, "version": upgrade.VERSION, "problem": digests}
        copies: dict[str, Path] = {}
        if code is not None:
            header["equations"], copies = _places_of_copies(code, used)
        with writing(self.path):
            write_json(self._header, header)
            for name in (*RESULTS, PROBLEM):
                (self.path / name).mkdir(exist_ok=True)
            self.remove_leftovers()
            self._replace_copies(copies)
        return header

    def copy_of_code(self) -> Path:
        """Return the path of the folder's copy of the user's equations file or script."""
        place = self.read_header().get("equations", _SINGLE_COPY)
        return Path(self.path, PROBLEM, place).absolute()

    def _replace_copies(self, copies: dict[str, Path]) -> None:
        """Copy each original to its place within "problem", and delete all other copies."""
        problem = self.path / PROBLEM
        for place, original in copies.items():
            (problem / place).parent.mkdir(parents=True, exist_ok=True)
            with replacing(problem / place) as scratch:
                shutil.copyfile(original, scratch)
        for path in [problem / _SINGLE_COPY, *(problem / _SEVERAL_COPIES).rglob("*")]:
            if path.is_file() and path.relative_to(problem).as_posix() not in copies:
                path.unlink()

    def remove_leftovers(self) -> None:
        """Remove what a killed run left half done."""
        for folder in ("", PROBLEM, *RESULTS):
            for path in (self.path / folder).glob(f".*{PARTIAL}"):
                path.unlink(missing_ok=True)
        for path in (*self.path.glob(f"{CLAIMS}-*"), self.path / SCRATCH):
            shutil.rmtree(path, ignore_errors=True)

    def clear(self) -> None:
        """Delete all results. They must go before the header changes, or they would pass as new."""
        self.forget_model()
        self._remove_folders(*RESULTS, PROBLEM)

    def forget_model(self) -> None:
        """Delete all that holds values of the outputs. The projected equations stay."""
        diagram = self.path / "diagram.png"
        with writing(self.path):
            for path in (self.summary, self.model, self._records.path(OUTCOME), diagram):
                path.unlink(missing_ok=True)
            for key in self._records.keys(CLUSTERS):
                if OUTPUTS in key:
                    self._records.path(key).unlink()

    def forget_projections(self) -> None:
        self._remove_folders(CLUSTERS)

    def forget_branches(self) -> None:
        """Delete all that holds names of branches.

        The snapshots get keys that no plan asks for. A run then inherits them, and finds out from
        their states which branch each lies on.
        """
        with writing(self.path):
            self._records.path(SAMPLED).unlink(missing_ok=True)
            for key in self._records.keys(SNAPSHOTS):
                self._records.path(key).rename(self._records.path(unplanned(key)))
        self._remove_folders(CHECKS, ROUNDS, SKELETON)

    def _remove_folders(self, *names: str) -> None:
        with writing(self.path):
            for path in (self.path / name for name in names):
                if path.is_symlink():  # It may lead to a scratch disk, so the link stays.
                    for file in path.glob("*.h5"):
                        file.unlink()
                elif path.exists():
                    shutil.rmtree(path)


def _places_of_copies(code: Path, used: Collection[Path]) -> tuple[str, dict[str, Path]]:
    """Return the place of the file `code` within "problem", and the original for each place.

    Several files keep their places relative to each other. One that shares only the root with
    `code` is read by its absolute path, so a copy would be of no use.
    """
    files = {code, *(path for path in used if path.parts[:2] == code.parts[:2])}
    if len(files) == 1:
        return _SINGLE_COPY, {_SINGLE_COPY: code}
    common = os.path.commonpath(list(files))
    places = {
        path: f"{_SEVERAL_COPIES}/{path.relative_to(common).as_posix()}" for path in sorted(files)
    }
    return places[code], {place: path for path, place in places.items()}
