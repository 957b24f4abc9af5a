"""The sorting of bifurcations on slices into surfaces."""

import numpy as np

from hpcrom.rom.stability.tracking import Crossing, track


def test_far_pairs_do_not_displace_an_exact_match():
    slices = np.array([[0.5], [0.9]])
    found = [(0, 0.2), (0, 0.5), (1, 0.5), (1, 0.8)]
    crossings = [Crossing(index, "pitchfork", "main", lam, 1, [0.0]) for index, lam in found]
    tracks = track(slices, crossings, lambda *_: False)
    lams = [[crossing.lam for crossing in own.crossings.values()] for own in tracks]
    assert lams == [[0.2], [0.5, 0.5], [0.8]]
