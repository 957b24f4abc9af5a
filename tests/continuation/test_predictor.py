"""The reduced model of a step, its Taylor series and its arcs, against exact curves."""

from itertools import islice

from mpi4py import MPI

import numpy as np
import pytest
from normal_forms import Memory, Ode
from strips import strip

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import sketched_arc
from hpcrom.continuation.stepping.arcs import NODES, Arc, chebyshev_terms
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.equations.build import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.projected import ProjectedByActions
from hpcrom.study.loader import load_study


def circle(angle):
    return np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])


def test_a_guide_makes_a_long_arc_exact_and_so_each_part_of_it():
    guide = np.linalg.solve(chebyshev_terms(NODES), circle(1 + NODES)[0].T)[1:]
    shares = np.linspace(0, 1, 21)
    for places in ((0.0, 1.0), (0.9, 0.2)):
        arc = Arc(*(circle(1 + place) for place in places), np.dot, guide, places)
        assert np.linalg.norm(arc.at(shares), axis=1) == pytest.approx(1, abs=1e-10)
        assert (arc.length, arc.bend()) == pytest.approx([np.ptp(places)] * 2)
        assert 1 + arc.place(arc.turn()) == pytest.approx(np.pi / 2)
    plain = Arc(circle(1), circle(2), np.dot)
    assert 1e-4 < np.abs(np.linalg.norm(plain.at(shares), axis=1) - 1).max() < 1e-2


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    """With the ends held at sqrt(1 + p), u^2 = 1 + p holds everywhere, whatever the diffusion."""
    terms = '("exp(p)", stiffness(u, tu)), ("1 / (1 + p)", u * u * tu), (-1, tu)'
    study = strip(tmp_path_factory.mktemp("series"), {"u": "sqrt(1 + p)"}, terms, (0, 1))
    return FullOrderSystem(build_problem(load_study(study["study"], []), MPI.COMM_SELF))


def test_the_series_sums_to_the_branch(system):
    curve, ones = Curve(SolverContext(system, list), []), np.ones(len(system.unknowns.field))
    curve.rescale(np.array([1e9]))  # So that the series is one in p.
    point, tangent = np.append(1.5**0.5 * ones, 0.5), np.append(0.5 / 1.5**0.5 * ones, 1.0)
    curve.factorize(point)
    terms = list(islice(system.series(curve.mu, (point, tangent), curve.dot), 3))
    for term, exact in zip(
        terms, (-1 / 8 / 1.5**1.5, 1 / 16 / 1.5**2.5, -5 / 128 / 1.5**3.5), strict=True
    ):
        assert term == pytest.approx(exact * ones, rel=1e-4)


def test_the_tensors_of_a_step_are_the_projected_equations(system):
    rng, size = np.random.default_rng(0), len(system.unknowns.field)
    tests, modes = rng.normal(size=(3, size)), rng.normal(size=(4, size))
    at = np.array([1, 0.3, -0.2, 0.5]), np.array([0.4]), np.array([2.0])
    exact = ProjectedByActions(system, tests, modes).linearize(*at)
    for found, expected in zip(system.project(tests, modes).linearize(*at), exact, strict=True):
        assert found == pytest.approx(expected)


def test_a_few_anchors_give_the_whole_branch():
    memory = Memory(Ode(lambda u, v, p: (np.exp(p) - u, u**2 - v**3), 2, p=(0, 2)))
    (segment,) = memory.diagram(search="near", main={"start": 0, "guess": {"u": [1, 1]}}).segments
    assert len(segment.nodes) <= 7
    for lam in np.linspace(0, 1, 30):
        curve = Curve(memory.context, [], *(ends := segment.around(lam)))
        state = curve.arc(*curve.ends(*ends)).state_at(lam)
        assert state == pytest.approx(np.exp([2 * lam, 4 * lam / 3]), rel=1e-6)
        assert sketched_arc(*ends).state_at(lam) == pytest.approx(
            curve.unknowns.sketch(state), abs=1e-5
        )
