"""The dense Newton iteration, alone and in batches."""

import numpy as np
import pytest

from hpcrom.rom.newton import newton, newton_many, solve_each


def square_root(x):
    """Of x[0], which is fixed, in x[1]."""
    return np.array([x[1] ** 2 - x[0]]), np.array([[2 * x[1]]])


def test_it_converges_quadratically_and_keeps_the_fixed_entries():
    x = np.array([2.0, 1.0])
    result = newton(square_root, x, 1e-8, fixed=1)
    assert result.converged and result.steps == 5
    assert x.tolist() == pytest.approx([2, 2**0.5], abs=1e-15)
    assert result.matrix[0, 0] == pytest.approx(2 * 2**0.5)


@pytest.mark.parametrize(
    ("start", "options", "steps"),
    [
        ([2.0, 0.0], {}, 1),  # A singular matrix.
        ([-1.0, 0.3], {"max_steps": 7}, 7),  # No root.
        ([100.0, 1.0], {"reach": 5.0}, 1),
        ([np.nan, 1.0], {}, 1),
    ],
)
def test_a_failure_is_reported_and_not_raised(start, options, steps):
    result = newton(square_root, np.array(start), 1e-8, fixed=1, **options)
    assert (result.converged, result.steps) == (False, steps)


def test_least_squares_steps_find_the_nearest_point_of_a_circle():
    x = np.array([3.0, 4.0])
    result = newton(lambda x: (np.array([x @ x - 1]), 2 * x[None]), x, 1e-10, least_squares=True)
    assert result.converged
    assert x.tolist() == pytest.approx([0.6, 0.8])


def test_a_batch_takes_the_steps_of_single_solves():
    def linearize(rows, x):
        return x[:, 1:] ** 2 - x[:, :1], 2 * x[:, 1:, None]

    starts = np.array([[2.0, 1.0], [2.0, 0.0], [1e4, 1.0], [-1.0, 0.3]])
    x = starts.copy()
    converged, steps = newton_many(linearize, x, np.full(4, 1e-8), fixed=1)
    alone = [newton(square_root, start, 1e-8, fixed=1) for start in starts]
    assert converged.tolist() == [result.converged for result in alone] == [True, False] * 2
    assert steps.tolist() == [result.steps for result in alone]
    assert np.array_equal(x[converged], starts[converged])


def test_a_singular_matrix_spoils_only_its_own_solution():
    matrices = np.array([[2 * np.eye(2), np.zeros((2, 2))]])
    (found,) = solve_each(matrices, np.ones((1, 1, 2, 1)))
    assert found[0].tolist() == [[0.5], [0.5]] and np.isnan(found[1]).all()
