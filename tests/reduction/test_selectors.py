import numpy as np
import pytest

from hpcrom.reduction.selectors import ball_centre, fit_selectors, hull_vertices


def test_mean_and_midrange_differ_for_a_wide_cluster():
    units = np.array([[0.0], [0.3], [0.6], [0.7], [0.72], [0.74]])
    selectors = fit_selectors(units, units, np.repeat([0, 1], 3), np.ones(6, bool))
    places = np.array([[0.5], [0.55], [0.64], [0.66]])
    assert selectors["branch/mean"](places).tolist() == [0, 1, 1, 1]
    for name in ("midrange", "ball", "hull", "nearest"):
        assert selectors[f"branch/{name}"](places).tolist() == [0, 0, 0, 1]
        assert [selectors[f"branch/{name}"].at(place) for place in places.tolist()] == [0, 0, 0, 1]


def test_scope():
    units, labels = np.array([[0.0], [0.2], [0.8], [1.0]]), np.array([0, 0, 1, 1])
    selectors = fit_selectors(units, units, labels, labels == 0)
    assert (selectors["branch/midrange"].at([0.9]), selectors["all/midrange"].at([0.9])) == (0, 1)


def test_three_centres_of_a_triangle():
    points = np.array([[0, 0], [1, 0], [0.5, 0.8], [0.5, 0.1], [0.4, 0.1]])
    assert hull_vertices(points).mean(axis=0) == pytest.approx([0.5, 0.8 / 3])
    assert ball_centre(points) == pytest.approx([0.5, 0.39 / 1.6], abs=1e-7)
    on_a_line = np.array([[0, 0], [0.1, 0.1], [1, 1]])
    assert ball_centre(on_a_line) == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("count", [2, 3])
def test_learned_selector_follows_curved_borders(count):
    def rings(points):
        return np.digitize(np.linalg.norm(points - 0.5, axis=1), [0.25, 0.42][: count - 1])

    known, new = np.random.default_rng(0).random((2, 400, 2))
    selectors = fit_selectors(known, known, rings(known), np.ones(400, bool))
    assert np.mean(selectors["branch/learned"](new) == rings(new)) > 0.93
    assert np.mean(selectors["branch/mean"](new) == rings(new)) < 0.7
