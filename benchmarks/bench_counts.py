"""What does not depend on the cores at hand, at 1 to 8 ranks: traffic, balance, matrix memory."""

import json
import resource
import subprocess
import sys

from mpi4py import MPI

import numpy as np
from common import BIN, HERE, Row, Setup, instrumented
from petsc4py import PETSc

from hpcrom.reduction.matrix import SnapshotMatrix


def matrix_megabytes(rows: int, columns: int) -> float:
    """Collective. By how much the snapshot matrix and its coordinates raise a rank's peak."""

    def work(size: int) -> float:
        matrix = SnapshotMatrix(MPI.COMM_WORLD, size, columns)
        mine, rng = matrix.rows.stop - matrix.rows.start, np.random.default_rng(matrix.rows.start)
        for column in range(columns):
            matrix.set_column(column, rng.random(mine))
        indices = np.arange(mine + 1, dtype=PETSc.IntType)
        csr = indices, indices[:-1] + matrix.rows.start, np.ones(mine)
        matrix.coordinates(PETSc.Mat().createAIJ(((mine, size), (mine, size)), csr=csr))
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    before = work(2 * columns)
    return float(MPI.COMM_WORLD.allreduce(work(rows) - before, MPI.MAX))


def measure(setup: Setup) -> list[Row]:
    library = setup.work / "counts.so"
    subprocess.run(
        [BIN / "mpicc", "-shared", "-fPIC", HERE / "counts.c", "-o", library], check=True
    )
    settings = ["mesh.refine=0.3", "sampling.count=5"] if setup.quick else ["mesh.refine=0.7"]
    rows = []
    for ranks in (1, 2) if setup.quick else (1, 2, 4, 8):
        run = instrumented(
            setup.work / "counts", ranks, "jet", settings, ["env", f"LD_PRELOAD={library}"]
        )
        tasks = run["instruments"]["tasks"].values()
        loads = [sum(task["cpu"] for task in tasks if task["group"] == g) for g in range(ranks)]
        shape = ["10000" if setup.quick else "500000", "100"]
        command = [BIN / "mpiexec", "-n", str(ranks), sys.executable, __file__, *shape]
        rows.append(
            {
                "ranks": ranks,
                "unknowns": run["unknowns"],
                "snapshots": run["snapshots"],
                "traffic": run["instruments"]["traffic"],
                "mean_over_largest_load": sum(loads) / ranks / max(loads),
                "matrix_megabytes": json.loads(subprocess.check_output(command)),
            }
        )
    return rows


if __name__ == "__main__":
    megabytes = matrix_megabytes(*map(int, sys.argv[1:]))
    if MPI.COMM_WORLD.rank == 0:
        print(megabytes)
