"""Loads the libraries of the offline stages, or says which is missing or of a wrong version."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module, metadata
from importlib.util import find_spec

from hpcrom.errors import HpcromError

STACK = ("mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc", "dolfinx")
CURE = (
    "On Linux x86-64 with Python 3.12 or newer, install hpcrom with its extra, as in "
    "`pip install '.[wheels]'`; elsewhere load DOLFINx 0.11 with SLEPc from Spack or conda-forge"
)
LIBRARY_CURE = (
    "Install hpcrom again, with its dependencies, and keep older copies of them off PYTHONPATH"
)


@dataclass(frozen=True)
class Requirement:
    """`module` in version `oldest` or newer; with `series`, only in the patches of `oldest`."""

    module: str
    oldest: str
    series: bool = False

    def accepts(self, version: str) -> bool:
        found, oldest = _numbers(version), _numbers(self.oldest)
        return found[:2] == oldest[:2] if self.series else found >= oldest


SOLVERS = {
    "petsc4py": Requirement("petsc4py", "3.24"),  # SLEPc builds on the PETSc of its own series.
    "slepc4py": Requirement("slepc4py", "3.24.2"),
    # Each series of FEniCS changes the interface.
    "dolfinx": Requirement("dolfinx", "0.11", series=True),
    "basix": Requirement("basix", "0.11", series=True),
    "ffcx": Requirement("ffcx", "0.11", series=True),
    "ufl": Requirement("ufl", "2026.1"),
}
# The bounds of pyproject.toml. pip meets them, but a site's module may come first on the path.
LIBRARIES = {
    "numpy": Requirement("numpy", "1.26"),
    "scipy": Requirement("scipy", "1.11.1"),
    "h5py": Requirement("h5py", "3.9"),
    "pydantic": Requirement("pydantic", "2.7"),
    "rich": Requirement("rich", "13"),
    "scikit-learn": Requirement("sklearn", "1.4"),
    "matplotlib": Requirement("matplotlib", "3.8"),
    "threadpoolctl": Requirement("threadpoolctl", "3.2"),
}


def require_stack() -> None:
    """Loads all of the stack and checks its versions, since some faults would show only late."""
    load_stack(STACK)
    for names, cure in ((SOLVERS, CURE), (LIBRARIES, LIBRARY_CURE)):
        if faults := version_faults(names):
            raise HpcromError(f"{faults}. {cure}")


def load_stack(names: Sequence[str]) -> None:
    """Loads `names`, once all of the stack is known to be installed."""
    missing = [name for name in (full.partition(".")[0] for full in STACK) if not find_spec(name)]
    if missing:
        raise HpcromError(f"this needs {', '.join(missing)}, which is not installed. {CURE}")
    choose_network()
    for name in names:
        try:
            import_module(name)
        except (ImportError, OSError, RuntimeError, ValueError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise HpcromError(f"cannot load {name}: {cause}; try `hpcrom doctor`") from error


def choose_network() -> None:
    """Before MPI starts. Between nodes, the wheel's MPICH 5.0.2 hangs at random on UCX's TCP.

    On libfabric it does not. There it would prefer the provider `sockets` to the faster `tcp`.
    A site's MPICH may have no libfabric, and is left alone.
    """
    if "MPI_LOCALNRANKS" in os.environ:
        spans_nodes = os.environ["MPI_LOCALNRANKS"] != os.environ.get("PMI_SIZE")
    else:
        spans_nodes = os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"
    if spans_nodes and any(metadata.distributions(name="mpich")):
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
        os.environ.setdefault("FI_PROVIDER", "^sockets")


def version_faults(names: Iterable[str]) -> str:
    """One line on those of SOLVERS and LIBRARIES that do not suit; empty if all do."""
    faults = []
    for name in names:
        needed = (SOLVERS | LIBRARIES)[name]
        wanted = needed.oldest if needed.series else f"{needed.oldest} or newer"
        if not find_spec(needed.module):
            faults.append(f"{name} is not installed")
        elif not needed.accepts(found := version_of(name)):
            faults.append(f"{name} is {found}, and hpcrom needs {wanted}")
    return "; ".join(faults)


def version_of(name: str) -> str:
    """Of a library, from its metadata if it has any: some take a second to load."""
    if name not in LIBRARIES:
        return str(import_module(name).__version__)
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(name)
    return str(import_module(LIBRARIES[name].module).__version__)


def _numbers(version: str) -> list[int]:
    """[3, 24, 0] of "3.24", and of "3.24.0.dev1" too."""
    release = re.split(r"[^\d.]", version)[0]
    numbers = [int(part) for part in release.split(".") if part]
    return [*numbers, 0, 0, 0][:3]
