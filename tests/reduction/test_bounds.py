"""The bounds of an atlas on a growth rate."""

import numpy as np

from hpcrom.reduction.sheets.bounds import growth
from hpcrom.rom.sheets.atlas import Bounds


def bound_at_first(points, rates):
    links = np.array([[0, i] for i in range(1, len(points))])
    return Bounds(growth(points, links, rates, np.full(len(points), 1e-9)))


def test_a_plane_is_bounded_tightly():
    points = np.random.default_rng(0).uniform(-0.1, 0.1, (8, 2))
    bounds = bound_at_first(points - points[0], (points - points[0]) @ [1, 2] - 0.01)
    assert [bounds.sign_at(0, [0, y]) for y in (0.0049, 0.0051)] == [-1, 1]


def test_a_slope_that_one_neighbour_alone_gives_is_not_trusted():
    """The rate max(-0.01, y - 0.06) has a kink on the way to the only site off the line y = 0."""
    points = np.array([[0, 0], [-0.1, 0], [-0.05, 0], [0.05, 0], [0.1, 0], [0, 0.1]])
    bounds = bound_at_first(points, np.maximum(-0.01, points[:, 1] - 0.06))
    assert bounds.sign_at(0, [0, 0.04]) == 0
