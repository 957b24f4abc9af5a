"""How much memory each rank may still take, by all the limits that can be seen from here."""

import ctypes
import math
import os
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

_CGROUPS = Path("/sys/fs/cgroup")
_KILOBYTE = 1024
_LEAST_REQUEST = 100
"""In MB. SLURM states less where it does not manage memory."""


def available_memory(world: MPI.Intracomm) -> float:
    """Return the bytes that are left to the rank that has least. Collective.

    The ranks of a node share its memory evenly.
    """
    own = _table(Path("/proc/self/status"), _KILOBYTE)
    node = world.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = node.size
    resident = node.allreduce(own.get("VmRSS", 0.0))
    node.Free()
    free = _table(Path("/proc/meminfo"), _KILOBYTE).get("MemAvailable", math.inf)
    limits = [min(free, _cgroup_room(), _slurm_request() - resident) / ranks]
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            limits.append(limit - own.get(used, 0.0))
    return float(world.allreduce(max(min(limits), 1.0), MPI.MIN))


def _table(path: Path, unit: float = 1.0) -> dict[str, float]:
    """Read the lines of a file that are a name and a number. A missing file has none."""
    table = {}
    with suppress(OSError):
        for line in path.read_text(errors="replace").splitlines():
            words = line.split()
            if len(words) > 1 and words[1].isdigit():
                table[words[0].rstrip(":")] = unit * int(words[1])
    return table


def _cgroup_room() -> float:
    """Return the bytes that this process's control groups still allow. Cached files make way."""
    room = math.inf
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers:  # Version 2 of control groups names none.
                limit, used = "memory.max", "anon"
            elif "memory" in controllers.split(","):
                limit, used = "memory.limit_in_bytes", "total_rss"
            else:
                continue
            own = Path(name.lstrip("/"))
            for group in (own, *own.parents):
                folder = _CGROUPS / controllers / group
                with suppress(OSError, ValueError):
                    allowed = int((folder / limit).read_text())
                    room = min(room, allowed - _table(folder / "memory.stat").get(used, 0.0))
    return room


def _slurm_request() -> float:
    """Return the bytes that the job has asked of SLURM for this node, or infinity."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    megabytes = number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")
    return megabytes * _KILOBYTE**2 if megabytes >= _LEAST_REQUEST else math.inf


def return_freed_memory() -> None:
    """Have glibc give back the free blocks amid its heap, which large arrays cannot reuse."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(0)
