"""Compiles UFL forms through a cache that needs no locks.

FFCx marks a compilation under way with a file, which a kill leaves behind for later runs to wait
on. Here each form is compiled in a private folder that is renamed into place when complete.
The folder's name holds all of FFCx's own signature. Otherwise FFCx could miss its module in a
complete folder, and compile it there.
"""

import os
import platform
import shutil
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ffcx
import numpy as np
import ufl
from ffcx.codegeneration.jit import _compilation_signature
from ffcx.naming import compute_signature
from ufl import classes
from ufl.algorithms.check_arities import ArityMismatch
from ufl.corealg.traversal import unique_pre_traversal

from hpcrom._files import digest, writing
from hpcrom.errors import HpcromError
from hpcrom.fom.forms.rewriting import rebuilt, rewritten
from hpcrom.parallel.groups import Comm, everywhere, on_root

_FLAGS = ["-O3", "-g0", *(["-march=native"] if platform.machine() == "x86_64" else [])]
_ABANDONED_SECONDS = 24 * 3600
_OF_AFFINE_CELLS = (classes.CellVolume, classes.FacetArea, classes.Circumradius)
_OF_STRAIGHT_CELLS = (
    classes.CellDiameter,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("HPCROM_CACHE") or Path(base) / "hpcrom").absolute()


def compile_form(form: ufl.Form, comm: Comm) -> Any:
    """Collective on the communicator of the form's mesh."""
    form = rewritten(form, _with_floats)
    folder = cache_folder() / digest(compute_signature([form], ""), _toolchain())
    on_root(comm, lambda: _ensure(form, folder))
    everywhere(comm, lambda: _ensure(form, folder))  # Nodes may differ in processor or disk.
    return dolfinx.fem.form(form, jit_options=_options(folder), jit_comm=MPI.COMM_SELF)


def compiles(form: ufl.Form) -> bool:
    """Whether FFCx has all that the form holds. It cuts a Bessel function's order to an integer."""
    mesh = form.ufl_domain()
    lacking: tuple[type, ...] = (classes.BesselI, classes.BesselK)
    if not mesh.is_piecewise_linear_simplex_domain():
        lacking += _OF_AFFINE_CELLS
    if mesh.ufl_coordinate_element().embedded_subdegree > 1:
        lacking += _OF_STRAIGHT_CELLS
    for node in (n for part in form.integrals() for n in unique_pre_traversal(part.integrand())):
        if isinstance(node, lacking):
            return False
        if isinstance(node, classes.BesselFunction) and float(node.ufl_operands[0]) % 1:
            return False
    return True


def _with_floats(node: Any, *operands: Any) -> Any:
    """FFCx gives conditional(c, 2, 4) the type int, and then 1 over it is 0."""
    if isinstance(node, classes.IntValue):
        return classes.FloatValue(float(node))
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.IntValue):
        return rebuilt(node, [operands[0], node.ufl_operands[1]])  # UFL reads a degree from it.
    return rebuilt(node, operands)


@cache
def _toolchain() -> list[Any]:
    processor = ""
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith("flags"))
    # With Python's CFLAGS and ABI in it. The user's dolfinx_jit_options.json may set cffi_debug.
    compilation = _compilation_signature(_FLAGS, dolfinx.jit.get_options()["cffi_debug"])
    return [dolfinx.__version__, ufl.__version__, str(ffcx.get_options()), compilation, processor]


def _options(folder: Path) -> dict[str, Path | list[str]]:
    return {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}


def _complete(folder: Path) -> bool:
    return all(any(folder.glob(pattern)) for pattern in ("*.c", "*.c.cached", "*.so"))


def _sweep(cache: Path) -> None:
    """Remove what killed compilations left."""
    for scratch in cache.glob("partial-*"):
        with suppress(OSError):
            if time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(scratch)


def _ensure(form: ufl.Form, folder: Path) -> None:
    if _complete(folder):
        return
    with writing(folder.parent):
        folder.parent.mkdir(parents=True, exist_ok=True)
        _sweep(folder.parent)
        if folder.exists() and not _complete(folder):
            shutil.rmtree(folder, ignore_errors=True)  # A purge of old files took part of it.
        scratch = Path(tempfile.mkdtemp(prefix="partial-", dir=folder.parent))
    try:
        real, jit = {"scalar_type": np.float64}, _options(scratch)
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, form_compiler_options=real, jit_options=jit)
        with suppress(OSError):  # Another group was first, with the same code.
            scratch.rename(folder)
    except (Exception, ArityMismatch) as error:  # Only an HpcromError reaches the other ranks.
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise HpcromError(f"cannot compile a form: {cause}; try `hpcrom doctor`") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
