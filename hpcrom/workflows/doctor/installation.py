"""The checks of the installation and of the launch, behind `hpcrom doctor`.

A check is a function that returns a line on what it has found, or raises an error. Each imports
what it needs itself, since anything may be broken.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

from hpcrom._files import write_bytes
from hpcrom._stack import (
    LIBRARIES,
    LIBRARY_CURE,
    REMESHER,
    REMESHER_CURE,
    SCALAR_CURE,
    SOLVERS,
    STACK,
    configure_mpi,
    scalar_fault,
    stack_cure,
    version_faults,
    version_of,
)
from hpcrom._version import __version__
from hpcrom.errors import HpcromError

Status = Literal["ok", "warning", "fault"]
_BY_SEVERITY = ("ok", "warning", "fault")
_FORM_TOOLS = ("basix", "ffcx", "ufl")
_LITTLE_SPACE = 1e9
"""An output folder with fewer free bytes gets a warning."""
_ROUND_OFF = 1e-12
_COMPILER_SECONDS = 60

_THREADS_CURE = "start at most one rank to a core, and unset OMP_NUM_THREADS or give it a count"
_MUMPS_CURE = "load a PETSc built with MUMPS (in Spack: petsc+mumps)"
_COMPILER_CURE = "install or load gcc and Python's headers on the compute nodes, or set CC"
_CACHE_CURE = "set HPCROM_CACHE to a folder that all nodes can write to and run code from"
_OUTPUT_CURE = "give -o a folder that all nodes can write to, on a disk with room"
_SHARED_CURE = "give -o a folder on a file system of all nodes"


@dataclass(frozen=True)
class Finding:
    """The result of one check. `cure` says what to do, unless the status is "ok"."""

    name: str
    status: Status
    detail: str
    cure: str | None = None


class _WarningError(Exception):
    """A check raises this if runs would work, but not well."""


def examine(folder: Path) -> list[Finding]:
    """Run all checks that can be run, for a run that would write to this folder.

    It is collective if MPI loads. Each finding is then the worst that any rank has made.
    """
    configure_mpi()
    install_cure = stack_cure()
    versions = f"{__version__} on Python {platform.python_version()}, {platform.machine()}"
    mpi, *on_mpi = STACK
    of_mpi = _finding("mpi4py", partial(_version, mpi), install_cure)
    findings = [Finding("hpcrom", "ok", versions), of_mpi]
    world = import_module(mpi).COMM_WORLD if of_mpi.status == "ok" else None

    def passes(name: str, check: Callable[[], str], cure: str) -> bool:
        finding = _finding(name, check, cure)
        if world is not None:
            finding = _worst(world.allgather(finding))
        findings.append(finding)
        return finding.status != "fault"

    if world is not None:
        from hpcrom.parallel.launch import launch_advice

        passes("MPI", partial(_launch, world), launch_advice())
        passes("threads", partial(_threads, world), _THREADS_CURE)
    passes("libraries", _libraries, LIBRARY_CURE)
    passes("MMG", _remesher, REMESHER_CURE)

    # Loading PETSc is collective. So nothing is loaded without MPI, or after a fault on any rank.
    usable = world is not None
    for module in (*on_mpi, *_FORM_TOOLS):
        if usable:
            usable = passes(module.partition(".")[0], partial(_version, module), install_cure)
    if usable:
        usable = passes("scalars", _scalars, SCALAR_CURE)
        passes("MUMPS", _mumps, _MUMPS_CURE)
    has_compiler = passes("compiler", _compiler, _COMPILER_CURE)
    if usable and has_compiler:
        passes("forms", _forms, _CACHE_CURE)
    writable = passes("output", partial(_writable, folder), _OUTPUT_CURE)
    if writable and world is not None and world.size > 1:
        passes("shared", partial(_shared, world, folder), _SHARED_CURE)
    return findings


def _finding(name: str, check: Callable[[], str], cure: str) -> Finding:
    """Run a check on this rank. If it fails, the detail is the first line of its error."""
    try:
        return Finding(name, "ok", check())
    except Exception as error:  # A broken library may raise anything.
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        status: Status = "warning" if isinstance(error, _WarningError) else "fault"
        return Finding(name, status, cause, cure)


def _worst(by_rank: list[Finding]) -> Finding:
    """The most severe of all ranks' findings. It names its rank, unless all have that status."""
    worst = max(by_rank, key=lambda finding: _BY_SEVERITY.index(finding.status))
    if all(finding.status == worst.status for finding in by_rank):
        return worst
    return replace(worst, detail=f"on rank {by_rank.index(worst)}: {worst.detail}")


def _version(module: str) -> str:
    """Check that a module of the stack loads, and has a version that suits."""
    import_module(module)
    name = module.partition(".")[0]
    faults = version_faults([name]) if name in SOLVERS else ""
    if faults:
        raise HpcromError(faults)
    return version_of(name)


def _libraries() -> str:
    """Check the same for all the ordinary dependencies."""
    faults = version_faults(LIBRARIES)
    if faults:
        raise HpcromError(faults)
    for library in LIBRARIES.values():
        import_module(library.module)
    return ", ".join(f"{library.module} {version_of(name)}" for name, library in LIBRARIES.items())


def _remesher() -> str:
    """Warn if MMG is missing. A run needs it only to resize the simplices of a mesh file."""
    faults = version_faults(REMESHER)
    if faults:
        raise _WarningError(f"{faults}, so a mesh file can be refined only by whole factors")
    return f"mmgpy {version_of('mmgpy')}"


def _launch(world: Any) -> str:
    """Collective. Check that MPI has joined all tasks that the launcher has started."""
    from mpi4py import MPI

    from hpcrom.parallel.launch import check_launch

    try:
        check_launch(world)
    except HpcromError as error:
        raise HpcromError(str(error).partition(";")[0]) from None
    library = " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split())
    nodes = len(set(world.allgather(MPI.Get_processor_name())))
    return f"{library}; {world.size} rank(s) on {nodes} node(s)"


def _threads(world: Any) -> str:
    """Collective. Warn if a rank has less than a core, or cannot have the threads asked for."""
    from hpcrom.parallel import launch

    given = os.environ.get("OMP_NUM_THREADS")
    asked = launch.asked_threads()
    cores = launch.core_share(world)
    allowed = launch.allowed_threads(world)
    launch.export_threads(world)
    detail = f"{allowed} thread(s) and {cores:.3g} core(s) to a rank"
    if asked != allowed:
        raise _WarningError(f"{detail}; OMP_NUM_THREADS={given} is not followed")
    if cores < 1:
        raise _WarningError(detail)
    return detail


def _scalars() -> str:
    """Check that PETSc computes with real doubles."""
    import numpy as np
    from petsc4py import PETSc

    fault = scalar_fault()
    if fault:
        raise HpcromError(fault)
    return f"real (float64), with {np.dtype(PETSc.IntType)} indices"


def _mumps() -> str:
    """Check that PETSc has MUMPS, by solving 2 x = 1 with it."""
    from petsc4py import PETSc

    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise HpcromError("this PETSc has none")
    matrix = PETSc.Mat().createAIJ((1, 1), csr=([0, 1], [0], [2.0]), comm=PETSc.COMM_SELF)
    solver = PETSc.PC().create(PETSc.COMM_SELF)
    solver.setOptionsPrefix("hpcrom_doctor_")
    solver.setOperators(matrix)
    solver.setType("lu")
    solver.setFactorSolverType("mumps")
    right, left = matrix.createVecs()
    right.set(1.0)
    solver.apply(right, left)
    value = left.sum()
    for made in (solver, matrix, right, left):
        made.destroy()
    if abs(value - 0.5) > _ROUND_OFF:
        raise HpcromError(f"it solves 2 x = 1 with x = {value}")
    return "solves a test system"


def _compiler() -> str:
    """Check that there is a C compiler which finds Python's headers, as FFCx needs."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    path = shutil.which(command[0])
    if path is None:
        raise HpcromError(f"there is no {command[0]}")
    headers = f"-I{sysconfig.get_paths()['include']}"
    command += [headers, "-fsyntax-only", "-xc", "-"]
    source = "#include <Python.h>\n"
    done = subprocess.run(
        command, input=source, capture_output=True, text=True, timeout=_COMPILER_SECONDS
    )
    if done.returncode:
        raise HpcromError(f"{path} fails: {done.stderr.strip() or f'exit {done.returncode}'}")
    return path


def _forms() -> str:
    """Check that a form compiles into the cache and runs, by integrating x from 0 to 1."""
    from mpi4py import MPI

    import dolfinx
    import ufl

    from hpcrom.fom.forms.jit import cache_folder, compile_form

    _writable(cache_folder(), needed=0)
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
    try:
        form = compile_form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx, MPI.COMM_SELF)
    except HpcromError as error:
        raise HpcromError(str(error).removesuffix("; try `hpcrom doctor`")) from None
    value = dolfinx.fem.assemble_scalar(form)
    if abs(value - 0.5) > _ROUND_OFF:
        raise HpcromError(f"x integrates to {value} over the unit interval")
    return f"compile and run; the cache is {cache_folder()}"


def _nearest(folder: Path) -> Path:
    """The folder if it exists, and otherwise the nearest one above it that does."""
    return next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())


def _writable(folder: Path, needed: float = _LITTLE_SPACE) -> str:
    """Check that a file can be written there, and warn if fewer bytes are free than `needed`."""
    try:
        with tempfile.TemporaryDirectory(prefix=".doctor-", dir=_nearest(folder)) as scratch:
            write_bytes(Path(scratch, "test"), bytes(4096))
    except (OSError, HpcromError) as error:
        cause = getattr(error.__cause__ or error, "strerror", error)
        raise HpcromError(f"cannot write {folder}: {cause}") from None
    free = shutil.disk_usage(_nearest(folder)).free
    detail = f"{folder} can be written, with {free / 1e9:.1f} GB free"
    if free < needed:
        raise _WarningError(detail)
    return detail


def _shared(world: Any, folder: Path) -> str:
    """Collective. Check that this rank sees at once what rank 0 writes to the folder.

    Groups of ranks pass their results on through it.
    """
    with tempfile.TemporaryDirectory(prefix=".doctor-", dir=_nearest(folder)) as scratch:
        seen = (_nearest(folder) / world.bcast(Path(scratch).name)).exists()
        world.barrier()
    if not seen:
        raise HpcromError(f"it does not see what rank 0 wrote to {folder}")
    return "all ranks see the same folder"
