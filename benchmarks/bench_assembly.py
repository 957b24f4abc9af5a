"""hpcrom's assembler against DOLFINx with FFCx's kernels, on one rank, in CPU seconds.

Both assemble the same integrand with the same rule, on the same Taylor-Hood space and into the same
PETSc matrix. The kernels are compiled with -O3 -march=native before they are timed. The time of
that compilation, in an empty cache, is given apart.
"""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from common import Row, Setup, ratio, require
from plain_newton import JIT

from hpcrom.equations.build import build_problem
from hpcrom.fom.forms.builder import split_terms
from hpcrom.fom.forms.terms import WeakTerm, multiply
from hpcrom.fom.model import FullModel
from hpcrom.study.loader import study_from
from hpcrom.symbolic.expressions import ONE

MESHES = [
    ("triangle", 33, 2),
    ("triangle", 105, 2),
    ("tetrahedron", 12, 2),
    ("hexahedron", 8, 2),
    ("quadrilateral", 4, 16),
]
"""The cell, the number of cells along each axis, and the order of the velocity."""
MU = np.array([20.0])


def cpu_seconds() -> float:
    """Of this process and of the compilers that it has run."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def least_seconds(repeats: int, *works: Callable[[], Any]) -> list[float]:
    """The least CPU time of each work. The works take turns."""
    seconds = np.empty((repeats, len(works)))
    for repeat, i in np.ndindex(seconds.shape):
        start = time.process_time()
        works[i]()
        seconds[repeat, i] = time.process_time() - start
    return seconds.min(axis=0).tolist()


def flow(cell: str, cells: int, order: int) -> FullModel:
    axes = "xyz" if cell.endswith("hedron") else "xy"
    graded = {"edges": [0, 1], "cells": cells, "grading": 2}
    settings = {
        "mesh": {"cell": cell} | dict.fromkeys(axes, graded),
        "elements": {"order": order},
        "parameters": {"Re": [1, 100]},
        "fluid": {"viscosity": "1 / Re"},
        "boundary": {"left": {"velocity": list(axes)}, "rest": {"where": 1, "natural": True}},
    }
    return build_problem(study_from(settings, Path()), MPI.COMM_SELF).model


def forms_of(model: FullModel, order: int) -> dict[str, ufl.Form]:
    """Convection and the stress of a Carreau fluid, with the degrees that a study gives them."""
    u, _ = ufl.split(model.symbols.state)
    v, _ = ufl.split(model.symbols.test)
    strain = ufl.sym(ufl.grad(u))
    viscosity = (1 + 50 * ufl.inner(strain, strain)) ** -0.15
    degree = 3 * order - 1 if model.space.data.simplex else 3 * order
    return {
        "convection": ufl.inner(ufl.grad(u) * u, v) * ufl.dx(degree=degree),
        "Carreau": 2 * viscosity * ufl.inner(strain, ufl.grad(v)) * ufl.dx(degree=2 * order + 2),
    }


def compare(model: FullModel, name: str, form: ufl.Form, repeats: int) -> list[Row]:
    """The rows of the residual and of the Jacobian of one form."""
    space = model.space
    function = model.symbols.state
    state, direction = np.random.default_rng(0).normal(size=(2, space.owned))
    matrix = space.matrix(full=True)

    start = cpu_seconds()
    terms = split_terms(model.symbols, [WeakTerm(ONE, form)])
    prepared = cpu_seconds()
    with tempfile.TemporaryDirectory() as cache:
        vector_form, matrix_form = dolfinx.fem.form(
            [form, ufl.derivative(form, function)], jit_options=JIT | {"cache_dir": Path(cache)}
        )
    details = {
        "unknowns": space.size,
        "setup_seconds": prepared - start,
        "compile_seconds": cpu_seconds() - prepared,
    }

    def our_residual() -> np.ndarray:
        if terms.general:
            return terms.general[0](state, MU)
        return terms.quadratic[0][1](state, state)

    def their_residual() -> np.ndarray:
        function.x.array[:] = state
        residual = np.zeros(space.owned)
        dolfinx.fem.assemble_vector(residual, vector_form)
        return residual

    def our_jacobian() -> np.ndarray:
        matrix.zeroEntries()
        if terms.general:
            terms.general[0].add_jacobian(matrix, state, MU)
        else:
            terms.quadratic[0][1].add_jacobian(matrix, state)
        matrix.assemble()
        return multiply(matrix, direction)

    def their_jacobian() -> np.ndarray:
        function.x.array[:] = state
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, matrix_form)
        matrix.assemble()
        return multiply(matrix, direction)

    rows = []
    pairs = {"residual": (our_residual, their_residual), "Jacobian": (our_jacobian, their_jacobian)}
    for work, (ours, theirs) in pairs.items():
        expected = theirs()
        difference = np.abs(ours() - expected).max() / np.abs(expected).max()
        # FFCx rounds the entries of its tables that are near 0 or 1.
        require(difference < 1e-6, f"the {work}s of {name} differ by {difference:.1e}")
        seconds = least_seconds(repeats, ours, theirs)
        rows.append(ratio(f"{work} of {name}", *seconds, 1, difference=difference, **details))
    return rows


def measure(setup: Setup) -> list[Row]:
    rows = []
    for cell, cells, order in [("triangle", 4, 2)] if setup.quick else MESHES:
        model = flow(cell, cells, order)
        for name, form in forms_of(model, order).items():
            rows += compare(model, f"{name}, {cell}s of order {order}", form, setup.repeats)
    return rows
