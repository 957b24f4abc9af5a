"""The checks behind `hpcrom doctor`. Each loads what it needs, since anything may be broken."""

import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

from hpcrom._files import write_bytes
from hpcrom._stack import (
    LIBRARIES,
    LIBRARY_CURE,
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
_ORDER = ("ok", "warning", "fault")
_FORM_TOOLS = ("basix", "ffcx", "ufl")
_LITTLE_SPACE = 1e9


@dataclass(frozen=True)
class Finding:
    """`cure` says what to do, unless the status is "ok"."""

    name: str
    status: Status
    detail: str
    cure: str | None = None


class _DoubtError(Exception):
    """Runs would work, but not well."""


def examine(folder: Path) -> list[Finding]:
    """Collective where MPI loads. Of each check, the worst that any rank found."""
    configure_mpi()
    install = stack_cure()
    versions = f"{__version__} on Python {platform.python_version()}, {platform.machine()}"
    findings = [Finding("hpcrom", "ok", versions), _check("mpi4py", _version, install, STACK[0])]
    world = import_module(STACK[0]).COMM_WORLD if findings[-1].status == "ok" else None

    def check(name: str, test: Callable[..., str], cure: str, *arguments: Any) -> bool:
        found = [_check(name, test, cure, *arguments)]
        found = found if world is None else world.allgather(found[0])
        worst = max(found, key=lambda finding: _ORDER.index(finding.status))
        if any(finding.status != worst.status for finding in found):
            worst = replace(worst, detail=f"on rank {found.index(worst)}: {worst.detail}")
        findings.append(worst)
        return worst.status != "fault"

    if world is not None:
        from hpcrom.parallel.launch import launch_advice

        check("MPI", _launch, launch_advice(), world)
        cure = "start at most one rank to a core, and unset OMP_NUM_THREADS or give it a count"
        check("threads", _threads, cure, world)
    check("libraries", _libraries, LIBRARY_CURE)
    # Not without MPI, and none after a fault: loading PETSc is collective.
    loaded = world is not None and all(
        check(name.partition(".")[0], _version, install, name)
        for name in (*STACK[1:], *_FORM_TOOLS)
    )
    if loaded:
        loaded = check("scalars", _scalars, SCALAR_CURE)
        check("MUMPS", _mumps, "load a PETSc built with MUMPS (in Spack: petsc+mumps)")
    cure = "install or load gcc and Python's headers on the compute nodes, or set CC"
    if check("compiler", _compiler, cure) and loaded:
        cure = "set HPCROM_CACHE to a folder that all nodes can write to and run code from"
        check("forms", _forms, cure)
    cure = "give -o a folder that all nodes can write to, on a disk with room"
    if check("output", _writable, cure, folder) and world is not None and world.size > 1:
        check("shared", _shared, "give -o a folder on a file system of all nodes", world, folder)
    return findings


def _check(name: str, test: Callable[..., str], cure: str, *arguments: Any) -> Finding:
    try:
        return Finding(name, "ok", test(*arguments))
    except Exception as error:  # A broken library may raise anything.
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        return Finding(name, "warning" if isinstance(error, _DoubtError) else "fault", cause, cure)


def _version(module: str) -> str:
    import_module(module)
    name = module.partition(".")[0]
    if name in SOLVERS and (faults := version_faults([name])):
        raise HpcromError(faults)
    return version_of(name)


def _libraries() -> str:
    if faults := version_faults(LIBRARIES):
        raise HpcromError(faults)
    for library in LIBRARIES.values():
        import_module(library.module)
    return ", ".join(f"{library.module} {version_of(name)}" for name, library in LIBRARIES.items())


def _launch(world: Any) -> str:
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
    from hpcrom.parallel import launch

    given, asked = os.environ.get("OMP_NUM_THREADS"), launch.asked_threads()
    cores, allowed = launch.core_share(world), launch.allowed_threads(world)
    launch.export_threads(world)
    detail = f"{allowed} thread(s) and {cores:.3g} core(s) to a rank"
    if asked != allowed:
        raise _DoubtError(f"{detail}; OMP_NUM_THREADS={given} is not followed")
    if cores < 1:
        raise _DoubtError(detail)
    return detail


def _scalars() -> str:
    import numpy as np
    from petsc4py import PETSc

    if fault := scalar_fault():
        raise HpcromError(fault)
    return f"real (float64), with {np.dtype(PETSc.IntType)} indices"


def _mumps() -> str:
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
    if abs(value - 0.5) > 1e-12:
        raise HpcromError(f"it solves 2 x = 1 with x = {value}")
    return "solves a test system"


def _compiler() -> str:
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if (path := shutil.which(command[0])) is None:
        raise HpcromError(f"there is no {command[0]}")
    headers = f"-I{sysconfig.get_paths()['include']}"
    command += [headers, "-fsyntax-only", "-xc", "-"]
    source = "#include <Python.h>\n"
    done = subprocess.run(command, input=source, capture_output=True, text=True, timeout=60)
    if done.returncode:
        raise HpcromError(f"{path} fails: {done.stderr.strip() or f'exit {done.returncode}'}")
    return path


def _forms() -> str:
    from mpi4py import MPI

    import dolfinx
    import ufl

    from hpcrom.fom.forms.jit import cache_folder, compile_form

    _writable(cache_folder(), 0)
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
    try:
        form = compile_form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx, MPI.COMM_SELF)
    except HpcromError as error:
        raise HpcromError(str(error).removesuffix("; try `hpcrom doctor`")) from None
    if abs((value := dolfinx.fem.assemble_scalar(form)) - 0.5) > 1e-12:
        raise HpcromError(f"x integrates to {value} over the unit interval")
    return f"compile and run; the cache is {cache_folder()}"


def _nearest(folder: Path) -> Path:
    """The folder, or that in which a run would make it."""
    return next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())


def _writable(folder: Path, needed: float = _LITTLE_SPACE) -> str:
    try:
        with tempfile.TemporaryDirectory(prefix=".doctor-", dir=_nearest(folder)) as scratch:
            write_bytes(Path(scratch, "test"), bytes(4096))
    except (OSError, HpcromError) as error:
        cause = getattr(error.__cause__ or error, "strerror", error)
        raise HpcromError(f"cannot write {folder}: {cause}") from None
    free = shutil.disk_usage(_nearest(folder)).free
    detail = f"{folder} can be written, with {free / 1e9:.1f} GB free"
    if free < needed:
        raise _DoubtError(detail)
    return detail


def _shared(world: Any, folder: Path) -> str:
    """Groups pass results on through the folder, so each must see at once what another wrote."""
    with tempfile.TemporaryDirectory(prefix=".doctor-", dir=_nearest(folder)) as scratch:
        seen = (_nearest(folder) / world.bcast(Path(scratch).name)).exists()
        world.barrier()
    if not seen:
        raise HpcromError(f"it does not see what rank 0 wrote to {folder}")
    return "all ranks see the same folder"
