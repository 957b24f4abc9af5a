"""The reduced solvers, on the tensor of r = x^2 + g x - p with the lift g = 2 q."""

import numpy as np
import pytest

from hpcrom.rom.operators.interface import ReducedOperator
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.operators.tensor import TensorOperator
from hpcrom.rom.query.solvers import amplifications, jacobians_at, sensitivities, solve, solve_many
from hpcrom.study.domain import Domain, Parameter
from hpcrom.symbolic.expressions import Expression

POINTS = np.array([[1.0, 2.0], [2.0, 3.0], [0.5, 4.0]])
P, Q = POINTS.T
EXACT = np.sqrt(Q**2 + P) - Q


def from_tensor(tensor):
    """The rows sum_q theta_q sum_jk T[q, i, j, k] x_j x_k, stored without their zeros."""
    quadratic = tensor.copy()
    quadratic[:, :, 0] = 0  # These terms are linear, since x_0 = 1.
    used = quadratic.any(axis=(2, 3))
    coefficients = np.flatnonzero(used.any(axis=1))
    leading = np.flatnonzero(used.any(axis=0)).max() + 1
    return Quadratics(tensor[:, :, 0].copy(), quadratic[coefficients, :leading], coefficients)


@pytest.fixture
def operator():
    """The state is [1, g, x], and the one reading is q x."""
    tensor = np.zeros((3, 2, 3, 3))
    tensor[0, 0, 2, 2] = tensor[0, 0, 1, 2] = tensor[2, 1, 0, 2] = 1
    tensor[1, 0, 0, 0] = -1
    domain = Domain((Parameter("p", 0, 2), Parameter("q", 1, 4)))
    formulas = [Expression.parse(text) for text in ("1", "p", "q")]
    rows = from_tensor(tensor)
    return TensorOperator(domain, formulas, 1, rows, np.array([[0, 0, 2.0]]), rows[:0])


def solved(operator, solver="newton"):
    theta, x = operator.coefficients(POINTS), np.ones((len(POINTS), operator.size))
    converged, steps = solve_many(
        operator, theta, x, tolerances=np.full(3, 1e-9), sizes=np.ones(3), solver=solver
    )
    assert converged.all()
    return theta, x, steps


@pytest.mark.parametrize("solver", ["newton", "oseen"])
def test_batches_and_single_points_reach_the_root_in_the_same_steps(operator, solver):
    theta, x, steps = solved(operator, solver)
    assert x == pytest.approx(np.column_stack([np.ones(3), 2 * Q, EXACT]), abs=1e-10)
    assert operator.readings(theta, x)[:, 0] == pytest.approx(Q * EXACT)
    one = np.ones(3)
    at_point = operator.at({"p": P[1], "q": Q[1]}, one, solver == "oseen")
    assert solve(at_point, one, tolerance=1e-9, size=1.0, solver=solver)[:2] == (True, steps[1])
    assert at_point.readings(one) == pytest.approx([Q[1] * EXACT[1]])
    assert at_point.readings(x[None])[0, :, 0] == pytest.approx(Q[1] * EXACT)


def test_sensitivities_follow_the_lift_and_the_coefficients(operator):
    root = np.sqrt(Q**2 + P)
    exact = np.column_stack([Q / (2 * root), EXACT + Q * (Q / root - 1)])
    assert sensitivities(operator, POINTS, *solved(operator)[:2])[:, 0] == pytest.approx(exact)


def test_differences_follow_the_lift_and_the_coefficients(operator):
    _, x, _ = solved(operator)
    step = 1e-7
    points = POINTS[:, None] + step * np.eye(3, 2, -1)
    theta = operator.coefficients(points.reshape(-1, 2))
    states = x.repeat(3, axis=0)
    operator.prescribe(theta, states)
    changes, matrices = operator.differences(theta.reshape(3, 3, -1), states.reshape(3, 3, -1))
    by_p_and_q = np.column_stack([-np.ones(3), 2 * EXACT])
    assert changes[:, :, 0] / step == pytest.approx(by_p_and_q, rel=1e-6)
    assert matrices[:, 0, 0] == pytest.approx(2 * EXACT + 2 * Q)


def test_the_amplification_is_the_inverse_of_the_jacobian_and_at_least_one(operator):
    x = np.array([[1, 0.1, 0.0], [1, 4.0, 0.0], [1, 0.0, 0.0]])
    found = amplifications(jacobians_at(operator, operator.coefficients(POINTS), x))
    assert found[:2] == pytest.approx([10, 1]) and np.isnan(found[2])


def test_rows_without_their_zeros_act_as_the_whole_tensor():
    rng = np.random.default_rng(0)
    tensor = rng.normal(size=(4, 5, 3, 3))
    theta = rng.normal(size=(6, 4))
    x = rng.normal(size=(6, 3))
    tensor[[0, 3], :, 1:] = tensor[:, 3:, 1:] = 0
    x[:, 0] = 1
    rows, matrix = from_tensor(tensor), rng.normal(size=(2, 5))
    values = np.einsum("pq,qijk,pj,pk->pi", theta, tensor, x, x)
    assert rows.quadratic.shape == (2, 3, 3, 3)
    assert rows(theta, x) == pytest.approx(values)
    assert rows.linearize(theta, x)[0] == pytest.approx(values)
    assert rows.combined(matrix)(theta, x) == pytest.approx(values @ matrix.T)
    assert (rows[:2] + rows[3:])(theta, x) == pytest.approx(values[:, :2] + values[:, 3:])
    whole, spans = Quadratics.stack([rows[3:], rows[:3]])
    assert (spans.tolist(), whole.quadratic.shape[1]) == ([[3, 5], [0, 3]], 3)


def test_the_solvers_need_no_tensor():
    class Exponential(ReducedOperator):
        size, equations = 2, 1

        def coefficients(self, points):
            return points

        def prescribe(self, theta, x):
            """It has no lifts."""

        def linearize(self, theta, x, oseen=False):
            growth = np.exp(theta[:, 1:] * x[:, 1:])
            return growth - theta[:, :1], (theta[:, 1:] * growth)[:, None]

    assert solved(Exponential())[1][:, 1] == pytest.approx(np.log(P) / Q)
