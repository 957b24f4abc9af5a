"""The convection tensor on the mesh of `jet-paper`, against one assembled matrix for each mode."""

from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from common import Row, Setup, medians, ratio, require
from plain_newton import JIT

from hpcrom.equations.build import build_problem
from hpcrom.study.loader import load_study


def measure(setup: Setup) -> list[Row]:
    model = build_problem(load_study("jet-paper", setup.overrides), MPI.COMM_WORLD).model
    ((_, convection),) = model.quadratic
    velocities, places = model.space.functions.sub(0).collapse()
    wind = dolfinx.fem.Function(velocities)
    u, v = ufl.TrialFunction(velocities), ufl.TestFunction(velocities)
    form = dolfinx.fem.form(ufl.inner(ufl.grad(u) * wind, v) * ufl.dx, jit_options=JIT)
    matrix = dolfinx.fem.petsc.create_matrix(form)

    def peer(modes: np.ndarray) -> np.ndarray:
        tensor = np.empty((len(modes),) * 3)
        block = dolfinx.fem.petsc.PETSc.Mat().createDense(modes.T.shape, array=modes.T)
        for j, mode in enumerate(modes):
            wind.x.array[:] = mode
            matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(matrix, form)
            matrix.assemble()
            product = matrix.matMult(block)
            tensor[:, j] = modes @ product.getDenseArray()
            product.destroy()
        return tensor

    rng = np.random.default_rng(0)
    side = 300 if setup.quick else 2000
    square = rng.random((side, side))
    peak = 2 * side**3 / medians(setup.repeats, lambda: square @ square)[0][0]
    rows = []
    for size in (20, 40):
        modes = rng.normal(size=(size, model.space.owned)) * model.space.primal
        collapsed = np.ascontiguousarray(modes[:, np.ravel(places)])
        works = partial(convection.project, modes, modes), partial(peer, collapsed)
        seconds, (mine, theirs) = medians(setup.repeats, *works)
        difference = np.abs(mine - theirs).max() / np.abs(theirs).max()
        require(difference < 1e-11, f"the tensors differ by {difference:.1e}")
        flops = 2 * size**3 * model.space.primal_size  # Of the largest product alone.
        details = {"share_of_dgemm": flops / seconds[0] / peak, "dgemm_gflops": peak / 1e9}
        rows.append(ratio(f"tensor, L = {size}", *seconds, 5, difference=difference, **details))
    return rows
