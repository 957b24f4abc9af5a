"""Compiles UFL forms and expressions with FFCx, through a cache that needs no locks.

FFCx marks a compilation under way with a file, which a kill leaves behind for later runs to wait
on. Here each form is compiled in a private folder that is renamed into place when complete.
The folder's name holds all of FFCx's own signature. Otherwise FFCx could miss its module in a
complete folder, and compile it there.
"""

import os
import platform
import shutil
import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import numpy as np
import ufl
from ffcx.codegeneration.jit import _compilation_signature
from ffcx.naming import compute_signature
from ufl.algorithms.check_arities import ArityMismatch

from hpcrom._files import digest, writing
from hpcrom.errors import HpcromError
from hpcrom.parallel.groups import Comm, everywhere, on_root
from hpcrom.study.domain import Array

_FLAGS = ["-O3", "-g0", *(["-march=native"] if platform.machine() == "x86_64" else [])]
_ABANDONED_SECONDS = 24 * 3600


def cache_folder() -> Path:
    """$HPCROM_CACHE, or else the folder hpcrom in the user's cache."""
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("HPCROM_CACHE") or Path(base) / "hpcrom").absolute()


def compile_form(form: ufl.Form, comm: Comm) -> Any:
    """Collective on the communicator of the form's mesh. The form as DOLFINx assembles it."""
    folder = _folder_of(form)
    on_root(comm, lambda: _ensure(form, folder))
    everywhere(comm, lambda: _ensure(form, folder))  # Nodes may differ in processor or disk.
    return dolfinx.fem.form(form, jit_options=_options(folder), jit_comm=MPI.COMM_SELF)


def compile_expression(expression: Any, points: Array) -> Any:
    """Not collective. A DOLFINx `Expression` that evaluates it at these reference points."""
    folder = _folder_of((expression, points))
    _ensure((expression, points), folder)
    return dolfinx.fem.Expression(
        expression, points, MPI.COMM_SELF, jit_options=_options(folder), dtype=np.float64
    )


def _folder_of(source: Any) -> Path:
    """The entry of the cache for a form, or for an expression with its points."""
    return cache_folder() / digest(compute_signature([source], ""), _toolchain())


@cache
def _toolchain() -> list[Any]:
    """All that compiled code depends on besides its source: versions, flags and the processor."""
    processor = ""
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith("flags"))
    # With Python's CFLAGS and ABI in it. The user's dolfinx_jit_options.json may set cffi_debug.
    compilation = _compilation_signature(_FLAGS, dolfinx.jit.get_options()["cffi_debug"])
    versions = [package.__version__ for package in (dolfinx, ufl, basix)]
    return [*versions, str(ffcx.get_options()), compilation, processor]


def _options(folder: Path) -> dict[str, Path | list[str]]:
    return {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}


def _complete(folder: Path) -> bool:
    """Whether FFCx would find all its files there, and so compile nothing."""
    return all(any(folder.glob(pattern)) for pattern in ("*.c", "*.c.cached", "*.so"))


def _sweep(cache: Path) -> None:
    """Removes what killed compilations have left in the cache."""
    for scratch in cache.glob("partial-*"):
        with suppress(OSError):
            if time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(scratch)


def _ensure(source: Any, folder: Path) -> None:
    """Compiles a form, or an expression with its points, unless the folder holds it already."""
    if _complete(folder):
        return
    with writing(folder.parent):
        folder.parent.mkdir(parents=True, exist_ok=True)
        _sweep(folder.parent)
        if folder.exists() and not _complete(folder):
            shutil.rmtree(folder, ignore_errors=True)  # A purge of old files took part of it.
        scratch = folder.with_name(f"partial-{uuid.uuid4().hex}")
        scratch.mkdir()  # Unlike mkdtemp, this leaves it readable to those who share the cache.
    try:
        dolfinx.jit.ffcx_jit(
            MPI.COMM_SELF,
            source,
            form_compiler_options={"scalar_type": np.float64},
            jit_options=_options(scratch),
        )
        with suppress(OSError):  # Another group was first, with the same code.
            scratch.rename(folder)
    except (Exception, ArityMismatch) as error:  # Only an HpcromError reaches the other ranks.
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise HpcromError(f"cannot compile a form: {cause}; try `hpcrom doctor`") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
