"""Loads the libraries of the offline stages, or says which is missing."""

from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec

from hpcrom.errors import HpcromError

STACK = ("mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc", "dolfinx")
CURE = (
    "On Linux x86-64 with Python 3.12 or newer, install hpcrom with its extra, as in "
    "`pip install '.[wheels]'`; elsewhere load DOLFINx 0.11 with SLEPc from Spack or conda-forge"
)


def require_stack(names: Sequence[str] = STACK) -> None:
    """Loads `names`, once all of the stack is known to be installed."""
    missing = [name for name in (full.partition(".")[0] for full in STACK) if not find_spec(name)]
    if missing:
        raise HpcromError(f"this needs {', '.join(missing)}, which is not installed. {CURE}")
    for name in names:
        try:
            import_module(name)
        except (ImportError, OSError, RuntimeError, ValueError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise HpcromError(f"cannot load {name}: {cause}; try `hpcrom doctor`") from error
