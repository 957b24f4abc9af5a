from mpi4py import MPI

import numpy as np
import pytest

from hpcrom.solvers.linear.recycling_gmres import RecyclingGmres

SIZE = 60


def solved(gmres, right, goal, steps=SIZE):
    return gmres.solve(right, goal, steps=steps, watch=lambda excess: None)


def test_each_solve_meets_its_goal_and_later_ones_are_shorter():
    random = np.random.default_rng(0)
    weights = 10.0 ** random.uniform(-8, 8, SIZE)
    balanced = np.eye(SIZE) + 0.05 * random.normal(size=(SIZE, SIZE))
    balanced[:5, :5] -= 0.95 * np.eye(5)  # A few slow modes, which are worth remembering.
    matrix = balanced * weights / weights[:, None]
    gmres = RecyclingGmres(MPI.COMM_SELF, matrix.dot, weights)
    sizes = [0]
    for right in random.normal(size=(4, SIZE)) / weights:
        solution, left = solved(gmres, right, 1e-8)
        assert left < 1e-8
        assert np.linalg.norm(weights * (right - matrix @ solution)) < 1.1e-8
        sizes.append(gmres.size)
    first, *later = np.diff(sizes)
    assert max(later) < first and sizes[-1] <= SIZE
    assert solved(gmres, right, 1e-7)[0] == pytest.approx(solution, rel=1e-5)
    assert gmres.size == sizes[-1]


def test_it_passes_a_stagnation():
    cyclic = np.roll(np.eye(SIZE), 1, axis=0)
    right = np.eye(SIZE)[0]
    solution, _ = solved(RecyclingGmres(MPI.COMM_SELF, cyclic.dot, np.ones(SIZE)), right, 1e-10)
    assert cyclic @ solution == pytest.approx(right)


@pytest.mark.parametrize("factor", [0.0, np.nan])
def test_a_breakdown_shows_in_the_residual(factor):
    gmres = RecyclingGmres(MPI.COMM_SELF, lambda v: factor * v, np.ones(SIZE))
    solution, left = solved(gmres, np.eye(SIZE)[0], 1e-3)
    assert left == 1 and not solution.any()
