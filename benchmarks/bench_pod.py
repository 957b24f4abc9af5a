"""POD of a 100,000 x 100 matrix in a mass product, against pyMOR."""

import itertools

from mpi4py import MPI

import numpy as np
from common import Row, Setup, medians, ratio, require
from petsc4py import PETSc
from pymor.algorithms.pod import pod as pymor_pod
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from scipy import linalg, sparse

from hpcrom.reduction.matrix import SnapshotMatrix
from hpcrom.reduction.pod import pod

ORTHONORMAL = SMALLEST = 1e-10


def problem(quick: bool) -> tuple[sparse.csr_matrix, np.ndarray, np.ndarray]:
    """The mass matrix of bilinear elements, and snapshots with known singular values."""
    sides, count = ((40, 25), 30) if quick else ((400, 250), 100)
    lines = (sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], shape=(n, n)) / (6 * n) for n in sides)
    mass, rng = sparse.kron(*lines, format="csr"), np.random.default_rng(0)
    left = rng.normal(size=(mass.shape[0], count))
    left = left @ np.linalg.inv(linalg.cholesky(left.T @ (mass @ left)))
    values = np.logspace(0, -12, count)
    return (
        mass,
        np.asfortranarray(left * values @ np.linalg.qr(rng.normal(size=(count, count)))[0]),
        values,
    )


def measure(setup: Setup) -> list[Row]:
    set_log_levels({"pymor": "ERROR"})
    mass, snapshots, exact = problem(setup.quick)
    product = PETSc.Mat().createAIJ(mass.shape, csr=(mass.indptr, mass.indices, mass.data))
    operator = NumpyMatrixOperator(mass)
    array = operator.source.from_numpy(snapshots)

    def ours() -> tuple[np.ndarray, np.ndarray]:
        matrix = SnapshotMatrix(MPI.COMM_WORLD, *snapshots.shape)
        matrix.set_rows(0, snapshots.T)
        found = pod(matrix.coordinates(product))
        count = np.count_nonzero(found.singular_values > SMALLEST * found.singular_values[0])
        modes = matrix.combine(found.modes[:, :count])
        matrix.destroy()
        return modes.T, found.singular_values[:count]

    def peer(method: str, rtol: float) -> tuple[np.ndarray, np.ndarray]:
        modes, values, *_ = pymor_pod(
            array, operator, rtol=rtol, method=method, orth_tol=ORTHONORMAL
        )
        return modes.to_numpy(), values

    def quality(modes: np.ndarray, values: np.ndarray) -> Row:
        """A mode is correct if its singular value, and each before it, is within 1%."""
        defect = np.abs(modes.T @ (mass @ modes) - np.eye(len(values))).max()
        correct = np.cumprod(np.abs(values / exact[: len(values)] - 1) < 0.01).sum()
        return {"orthonormal_to": float(defect), "correct_modes": int(correct)}

    # Its default cut-off, and ours. Its third method takes no product.
    settings = list(itertools.product(("method_of_snapshots", "qr_svd"), (1e-7, SMALLEST)))
    tried = []
    for setting in settings:
        (seconds,), (result,) = medians(1, lambda setting=setting: peer(*setting))
        tried.append({"setting": setting, "seconds": seconds} | quality(*result))
    best = min((t for t in tried if t["orthonormal_to"] <= ORTHONORMAL), key=lambda t: t["seconds"])
    seconds, results = medians(setup.repeats, ours, lambda: peer(*best["setting"]))
    mine = quality(*results[0])
    require(mine["orthonormal_to"] <= ORTHONORMAL, f"our modes are not orthonormal: {mine}")
    require(mine["correct_modes"] >= best["correct_modes"], f"we have fewer modes: {mine}")
    overlap = np.abs(np.einsum("nk,nk->k", results[0][0][:, :10], mass @ results[1][0][:, :10]))
    require(np.abs(overlap - 1).max() < 1e-8, "the leading modes differ")
    return [ratio("POD", *seconds, 8, **mine, baseline_setting=best, baselines_tried=tried)]
