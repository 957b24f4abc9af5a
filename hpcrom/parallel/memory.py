"""How much memory each rank may still take, by all the limits that can be seen from here."""

import math
import os
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

_CGROUPS = Path("/sys/fs/cgroup")
_LEAST_REQUEST = 100
"""In MB. SLURM states less where it does not manage memory."""


def available_memory(world: MPI.Intracomm) -> float:
    """Collective. In bytes, for the rank that has least; the ranks of a node share evenly."""
    node, own = world.Split_type(MPI.COMM_TYPE_SHARED), _table(Path("/proc/self/status"), 1024)
    ranks, resident = node.size, node.allreduce(own.get("VmRSS", 0.0))
    node.Free()
    free = _table(Path("/proc/meminfo"), 1024).get("MemAvailable", math.inf)
    limits = [min(free, _cgroup_room(), _slurm_request() - resident) / ranks]
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(limit - own.get(used, 0.0))
    return float(world.allreduce(max(min(limits), 1.0), MPI.MIN))


def _table(path: Path, unit: float = 1.0) -> dict[str, float]:
    """Of the lines that are a name and a number. It is empty if there is no such file."""
    with suppress(OSError):
        rows = (line.split() for line in path.read_text(errors="replace").splitlines())
        return {r[0].rstrip(":"): unit * int(r[1]) for r in rows if r[1:2] and r[1].isdigit()}
    return {}


def _cgroup_room() -> float:
    """What the control groups of this process allow, of version 2 or 1. Cached files make way."""
    room = math.inf
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            limit, used = ("limit_in_bytes", "total_rss") if controllers else ("max", "anon")
            own = Path(name.lstrip("/"))
            for folder in (_CGROUPS / controllers / part for part in (own, *own.parents)):
                with suppress(OSError, ValueError):
                    allowed = int((folder / f"memory.{limit}").read_text())
                    room = min(room, allowed - _table(folder / "memory.stat").get(used, 0.0))
    return room


def _slurm_request() -> float:
    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    megabytes = number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")
    return megabytes * 2**20 if megabytes >= _LEAST_REQUEST else math.inf
