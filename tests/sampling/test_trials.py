import numpy as np
import pytest

from hpcrom.sampling.trials import _in_box


@pytest.mark.parametrize("dimension", [2, 3, 6])
def test_trial_points_lie_on_the_faces_and_at_any_distance_from_them(dimension):
    places = _in_box(dimension, 4000, seed=0)
    assert places.min() == 0 and places.max() == 1
    distances = np.sort(np.minimum(places, 1 - places).min(axis=1))
    assert np.count_nonzero(distances == 0) > 2**dimension + 50
    assert np.diff(distances[distances < 0.1]).max() < 2e-3
