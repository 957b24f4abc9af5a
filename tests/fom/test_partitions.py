"""Nothing that is stored or reported depends on the number of ranks."""

import gc
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc
from ranks import on_ranks

from hpcrom.equations.build import build_problem
from hpcrom.errors import InputError
from hpcrom.fom.outputs import probe
from hpcrom.mesh.files.loading import load_mesh
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import study_from

POINT = np.array([10.0])
CASES = [
    ("triangle", 2, (6, 4), False),
    ("triangle", 2, (4, 4), True),
    ("triangle", 2, (1, 1), False),  # Two cells, as in the next: a third rank has none.
    ("quadrilateral", 4, (2, 1), True),
    ("quadrilateral", 4, (3, 3), False),
]


def flow_study(cell, order, cells, enclosed):
    axes = {axis: {"edges": [0, 1], "cells": n} for axis, n in zip("xy", cells, strict=True)}
    settings = {
        "mesh": {"cell": cell, **axes},
        "elements": {"order": order},
        "parameters": {"Re": [1, 100]},
        "fluid": {"viscosity": "1 / Re"},
        "boundary": {
            "left": {"velocity": [0, 1] if enclosed else ["y * (1 - y)", 0]},
            "right": {"velocity": [0, 0]} if enclosed else {"traction": [-3, 0]},
            "walls": {"where": 1, "velocity": [0, 0]},
        },
        "outputs": {
            "u": {"probe": "velocity.x", "at": [0.5, 0.5]},
            "norm": {"norm": "pressure"},
            "flux": {"flux": "right"},
            "drag": {"force": "walls", "component": "x"},
        },
    }
    return study_from(settings, Path())


def flow(*case):
    return build_problem(flow_study(*case), MPI.COMM_WORLD)


def stored(space, vector):
    return np.concatenate(space.comm.allgather(space.ordering.to_slice(vector).values))


def describe(case):
    problem = flow(*case)
    model, space, system = problem.model, problem.model.space, FullOrderSystem(problem)
    state = newton(system, np.zeros(space.owned), POINT, 1e-13)
    pair = np.array([state, system.unknowns.random(0)])
    results = {
        "state": state,
        "noise": system.unknowns.random(3),
        "x": space.points[:, 0],
        "y": space.points[:, 1],
        "free": 1.0 * model.free,
        "block solve": system.solver.solve(pair)[1],
        "transposed solve": system.solver.solve(pair, transpose=True)[1],
    }
    return {name: stored(space, vector) for name, vector in results.items()} | {
        "sketch": system.unknowns.sketch(state),
        "outputs": list(problem.measure(state, POINT).values()),
        "tensor": model.quadratic[0][1].project(pair, pair).ravel(),
        "numbers": [system.solver.sign, system.unknowns.norm(state), space.primal_size],
    }


def probe_every_vertex():
    """Wherever the border between ranks runs, some vertices are on it."""
    problem = flow(*CASES[0])
    space = problem.model.space
    state = problem.interpolate({"velocity": [0, "1 + x * y"]}, POINT)
    for x, y in load_mesh(flow_study(*CASES[0])).points:
        vector = probe(space, space.field("velocity"), 1, [x, y])
        assert space.comm.allreduce(vector @ state) == pytest.approx(1 + x * y, abs=1e-13)
    with pytest.raises(InputError, match="outside the mesh"):
        probe(space, space.field("pressure"), 0, [1.01, 0.5])


def describe_all():
    probe_every_vertex()
    fewest = MPI.COMM_WORLD.allreduce(len(flow(*CASES[2]).model.space.cells), MPI.MIN)
    return fewest, [describe(case) for case in CASES]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_results_are_those_of_one_rank(ranks):
    fewest, results = on_ranks(ranks, describe_all)
    assert ranks == 2 or fewest == 0
    for case, result, expected in zip(CASES, results, describe_all()[1], strict=True):
        for name, values in expected.items():
            tolerance = 1e-10 * np.abs(values).max()
            assert result[name] == pytest.approx(values, abs=tolerance), (case, name)


def test_sketches_keep_distances():
    system = FullOrderSystem(flow(*CASES[0]))
    states = np.random.default_rng(0).normal(size=(200, system.model.space.owned))
    ratios = [
        np.linalg.norm(system.unknowns.sketch(state)) / system.unknowns.norm(state)
        for state in states
    ]
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)
    assert np.std(ratios) < 0.13


def drop_in_different_orders():
    gc.disable()
    comm, norms = MPI.COMM_WORLD, []
    for _ in range(2):
        systems = [FullOrderSystem(flow(*CASES[0])) for _ in range(3)]
        for system in systems:
            norms.append(
                system.unknowns.norm(newton(system, system.unknowns.random(0), POINT, 1e-12))
            )
        del system
        while systems:
            systems.pop(-comm.rank)
            if len(systems) % 2 == comm.rank:
                gc.collect()
            comm.Barrier()
        PETSc.garbage_cleanup(comm)
    return norms


@pytest.mark.slow
def test_objects_dropped_in_different_orders_do_not_hang():
    norms = on_ranks(2, drop_in_different_orders, timeout=90)
    assert norms == pytest.approx([norms[0]] * 6)
