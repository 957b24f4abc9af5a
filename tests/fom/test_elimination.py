"""The small eliminations behind multi-point constraints and the null search."""

import numpy as np
import pytest

from hpcrom.fom.conditions.elimination import Elimination
from hpcrom.fom.nullspaces.subspaces import echelon_form, null_space


def test_dependent_values_are_written_in_independent_ones_alone():
    elimination = Elimination(fixed=set(), least_pivot=0.2)
    elimination.add({2: 1.0, 1: -1.0})
    elimination.add({1: 1.0, 0: -0.5})
    assert elimination.dependent == {2: {0: 0.5}, 1: {0: 0.5}}


def test_a_constraint_that_follows_from_the_others_is_dropped():
    """As at the corner of a cell with two periods."""
    elimination = Elimination(fixed=set(), least_pivot=0.2)
    for first, second in ((0, 1), (2, 3), (0, 2), (1, 3)):
        elimination.add({first: 1.0, second: -1.0})
    assert elimination.dependent == {1: {0: 1.0}, 2: {0: 1.0}, 3: {0: 1.0}}


def test_a_prescribed_value_wins_over_a_constraint():
    elimination = Elimination(fixed={1}, least_pivot=0.2)
    elimination.add({0: 0.1, 1: 1.0})
    assert elimination.dependent == {}
    elimination.add({0: 0.5, 1: 1.0})
    assert elimination.dependent == {0: {1: -2.0}}


def test_the_echelon_form_of_a_null_space_does_not_depend_on_its_basis():
    basis = null_space(np.array([[1.0, 2.0, -1.0]]), tolerance=1e-10)
    mixed = np.array([[2.0, 1.0], [-1.0, 3.0]]) @ basis
    for rows in (basis, mixed):
        assert echelon_form(rows) == pytest.approx(np.array([[1, 0, 1], [0, 1, 2]]), abs=1e-14)
