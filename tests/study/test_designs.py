import numpy as np
import pytest

from hpcrom.study.designs import chebyshev, design, product


@pytest.mark.parametrize(
    ("count", "dimension", "side"), [(7, 1, 7), (9, 2, 3), (10, 2, 4), (125, 3, 5), (2, 3, 2)]
)
def test_grid_rounds_up_to_equal_sides(count, dimension, side):
    points = design("grid", count, dimension)
    assert len(np.unique(points, axis=0)) == len(points) == side**dimension
    for column in points.T:
        np.testing.assert_allclose(np.unique(column), np.linspace(0, 1, side))


@pytest.mark.parametrize(("method", "count"), [("sobol", 16), ("latin-hypercube", 11)])
def test_each_slice_of_each_axis_holds_one_point(method, count):
    for column in design(method, count, 3).T:
        assert sorted((column * count).astype(int)) == list(range(count))


@pytest.mark.parametrize("method", ["sobol", "latin-hypercube"])
def test_seed_decides_the_points(method):
    np.testing.assert_array_equal(design(method, 5, 2, seed=1), design(method, 5, 2, seed=1))
    assert not np.allclose(design(method, 5, 2, seed=1), design(method, 5, 2, seed=2))


def test_more_sobol_points_extend_fewer():
    np.testing.assert_array_equal(design("sobol", 20, 2)[:5], design("sobol", 5, 2))


def test_product_runs_over_the_last_axis_fastest():
    assert product(np.array([0, 1]), 2).tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert product(np.array([0, 1]), 0).shape == (1, 0)


def test_chebyshev_nodes_are_nested():
    assert chebyshev(4) == pytest.approx([0, 0.25, 0.75, 1])
    assert chebyshev(5)[::2].tolist() == chebyshev(3).tolist() == [0, 0.5, 1]
