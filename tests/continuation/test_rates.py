"""What growth rates at a few points, and the coefficients, say of the way between."""

import numpy as np
import pytest

from hpcrom.continuation.stability.rates import Rates, beside_near_misses, roots, window
from hpcrom.continuation.stepping.coefficients import extrema, resolved
from hpcrom.study.domain import Domain, Parameter
from hpcrom.symbolic.expressions import Expression


def rates(*values, settled=True):
    """The n-th value is that of the n-th mode."""
    count = len(values)
    return Rates(np.array(values, complex), np.eye(count, 4), np.zeros(count, bool), settled)


def test_stability_needs_a_settled_search():
    assert [rates(-1).stable, rates(-1, settled=False).stable] == [True, None]
    assert rates(1 + 2j, -1, settled=False).stable is False and rates(1 + 2j).growing == 2


def test_roots_are_those_of_straight_lines():
    found = roots(rates(-1, -3 + 5j), rates(3, 1 + 5j))
    assert [share for share, _, _ in found] == pytest.approx([0.25, 0.75, 0.75])


@pytest.mark.parametrize(("peak", "expected"), [(0.01, pytest.approx(0.4, abs=0.1)), (-0.5, None)])
def test_a_window_is_foreseen_from_a_neighbour(peak, expected):
    a, b, c = (rates(peak - (s - 0.4) ** 2, -9) for s in (0, 1, 2))
    assert window(a, b, [(2, c)], 2) == expected


def test_modes_that_change_places_are_not_taken_for_each_other():
    assert window(rates(1, -1), rates(-1, 1), [], 2) == 0.5
    assert window(rates(-1, -2), rates(-2, -1), [(2, rates(-3, -0.1))], 2) is None


def test_a_rate_that_turns_back_marks_a_near_miss():
    assert beside_near_misses([rates(-x) for x in (9, 5, 3, 2, 1, 2, 7, 6)]) == [2, 1, 6]
    assert beside_near_misses([rates(x) for x in (-9, -3, 0.1, 3, 9)]) == []


def test_coefficients_that_turn_or_hide_a_bump():
    domain = Domain((Parameter("p", 0, 10), Parameter("q", 0, 1)))
    turning, bump = (Expression.parse(t) for t in ("(p - 3)**2 * q", "exp(-1e3 * (p - 6)**2)"))
    assert extrema(domain, [turning], [1.0]) == pytest.approx([0.3], abs=3e-4)
    assert extrema(domain, [turning], [1.0], axis=1) == []
    assert resolved(domain, [turning, bump], [1.0], 0.1, 0.5)
    assert not resolved(domain, [turning, bump], [1.0], 0.5, 0.8)


def test_round_off_in_a_constant_coefficient_is_no_bump():
    domain = Domain((Parameter("p", 1, 10),))
    assert resolved(domain, [Expression.parse("(1 / p) * p")], [], 0.1, 0.5)


def test_the_mode_of_a_fork_is_not_taken_for_one_that_grows():
    """On the arm of a second pitchfork, whose mode is much like the first one's."""
    shapes = np.array([[1.0, 0], [0.8, 0.6]])
    fork, arm = (Rates(np.array([1, x], complex), shapes, np.zeros(2, bool), True) for x in (0, -1))
    assert window(fork.beside(True, follow=False), arm, [], 2) is None
