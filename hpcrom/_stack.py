"""Loads the libraries of the offline stages, or says which is missing or of a wrong version.

The *stack* is MPI, PETSc, SLEPc and DOLFINx, which a site or an extra of this package provides. The
*libraries* are the ordinary dependencies, which pip installs. Nothing is imported until it is asked
for, so that the commands that only read a model need none of the stack.
"""

import os
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path

from hpcrom.errors import HpcromError

STACK = ("mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc", "dolfinx")
CONDA_PACKAGES = "fenics-dolfinx=0.11 'petsc=*=real*' mpich pip"
SCALAR_CURE = "Load a PETSc and a DOLFINx built for real doubles (in conda: 'petsc=*=real*')"
LIBRARY_CURE = (
    "Install hpcrom again, with its dependencies, and keep older copies of them off PYTHONPATH"
)
REMESHER_CURE = "install hpcrom with its extra, as in `pip install '.[remesh]'`"
_RDMA_DEVICES = Path("/sys/class/infiniband")


@dataclass(frozen=True)
class Requirement:
    """The `module` must have the version `oldest` or a newer one.

    With `series`, it must have the same major and minor number as `oldest`.
    """

    module: str
    oldest: str
    series: bool = False

    def accepts(self, version: str) -> bool:
        found = _numbers(version)
        oldest = _numbers(self.oldest)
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
    "charset-normalizer": Requirement("charset_normalizer", "3.3"),
}
# That of the extra `remesh`. It needs newer versions of NumPy and SciPy than the rest does.
REMESHER = {"mmgpy": Requirement("mmgpy", "0.17.1")}


def require_stack() -> None:
    """Load all of the stack and check its versions, since some faults would show only late."""
    load_stack(STACK)
    for names, cure in ((SOLVERS, stack_cure()), (LIBRARIES, LIBRARY_CURE)):
        faults = version_faults(names)
        if faults:
            raise HpcromError(f"{faults}. {cure}")
    fault = scalar_fault()
    if fault:
        raise HpcromError(f"{fault}. {SCALAR_CURE}")


def stack_cure() -> str:
    """Say how to get the stack.

    Wheels are advised only where nothing of it is installed, and conda is not in use. They would
    overwrite conda's libraries, or mix with another MPI.
    """
    create = f"`conda create -n hpcrom-env -c conda-forge {CONDA_PACKAGES}`"
    in_conda = Path(sys.prefix, "conda-meta").is_dir()
    if in_conda or len(_missing()) < len(STACK):
        return (
            f"Make a new environment, with {create} and then `pip install .` in it, "
            "or load a site's DOLFINx 0.11 with SLEPc"
        )
    return (
        "On Linux x86-64 with Python 3.12 or newer, install hpcrom with its extra, as in "
        f"`pip install '.[wheels]'`; elsewhere install it in a new environment from {create}"
    )


def scalar_fault() -> str:
    """Say what is wrong with PETSc's scalars. The text is empty if they are real doubles."""
    scalar = import_module("petsc4py.PETSc").ScalarType.__name__
    if scalar == "float64":
        return ""
    return f"PETSc computes with {scalar}, and hpcrom needs float64"


def _missing() -> list[str]:
    """The packages of the stack that are not installed. None of them is loaded."""
    packages = (module.partition(".")[0] for module in STACK)
    return [package for package in packages if not find_spec(package)]


def load_stack(names: Sequence[str]) -> None:
    """Import these modules, once all of the stack is known to be installed."""
    missing = ", ".join(_missing())
    if missing:
        raise HpcromError(f"this needs {missing}, which is not installed. {stack_cure()}")
    configure_mpi()
    for name in names:
        try:
            import_module(name)
        except (ImportError, OSError, RuntimeError, ValueError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise HpcromError(f"cannot load {name}: {cause}; try `hpcrom doctor`") from error


def configure_mpi() -> None:
    """Set MPI's thread level and network, before it starts. The user's own settings win."""
    # Only one thread calls MPI. mpi4py's default, "multiple", costs locks, and Open MPI has
    # transports that do not offer it.
    with suppress(ImportError):  # Loading the stack reports that.
        vars(import_module("mpi4py.rc")).setdefault("thread_level", "funneled")
    choose_network()


def choose_network(devices: Path = _RDMA_DEVICES) -> None:
    """Make the wheel's MPICH use libfabric's TCP, if the job spans nodes that have nothing faster.

    MPICH 5.0.2 hangs at random on UCX's TCP, and does not on libfabric. There it would prefer the
    provider `sockets` to the faster `tcp`. With InfiniBand among the `devices`, UCX uses that and
    not TCP, and is left alone. So is a site's MPICH, which may have no libfabric.
    """
    if "MPI_LOCALNRANKS" in os.environ:
        spans_nodes = os.environ["MPI_LOCALNRANKS"] != os.environ.get("PMI_SIZE")
    else:
        spans_nodes = os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"
    if spans_nodes and any(metadata.distributions(name="mpich")) and not _has_infiniband(devices):
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
        os.environ.setdefault("FI_PROVIDER", "^sockets")


def _has_infiniband(devices: Path) -> bool:
    """Whether the folder lists a card for InfiniBand, or another RDMA network, that may be up."""
    for device in devices.glob("*"):
        states = []
        with suppress(OSError):
            states = [path.read_text() for path in device.glob("ports/*/state")]
        if not states or any("ACTIVE" in state for state in states):
            return True
    return False


def version_faults(names: Iterable[str]) -> str:
    """Say in one line which of these packages do not suit. It is empty if all do."""
    faults = []
    for name in names:
        needed = (SOLVERS | LIBRARIES | REMESHER)[name]
        wanted = needed.oldest if needed.series else f"{needed.oldest} or newer"
        if not find_spec(needed.module):
            faults.append(f"{name} is not installed")
            continue
        found = version_of(name)
        if not needed.accepts(found):
            faults.append(f"{name} is {found}, and hpcrom needs {wanted}")
    return "; ".join(faults)


def version_of(name: str) -> str:
    """The installed version. A library's is read from its metadata, as some are slow to load."""
    libraries = LIBRARIES | REMESHER
    if name not in libraries:
        return str(import_module(name).__version__)
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(name)
    return str(import_module(libraries[name].module).__version__)


def _numbers(version: str) -> list[int]:
    """The major, minor and patch number: [3, 24, 0] for "3.24", and for "3.24.0.dev1" too."""
    release = re.split(r"[^\d.]", version)[0]
    numbers = [int(part) for part in release.split(".") if part]
    return [*numbers, 0, 0, 0][:3]
