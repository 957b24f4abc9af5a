"""The choice of the spectra that train an eigenproblem."""

import numpy as np

from hpcrom.reduction.stability.spectra import by_need


def test_a_mirror_image_at_the_same_point_is_needed_as_much_as_the_first():
    places = np.tile(np.linspace(0, 1, 5), 2)[:, None]
    branches = np.repeat([0, 1], 5)
    first = by_need(np.ones(10), branches, places)[:4]
    assert sorted(first) == [0, 4, 5, 9]
