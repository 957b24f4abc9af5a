"""Continuation on scalar normal forms, whose diagrams are known exactly. No mesh is made."""

import numpy as np
import pytest
from normal_forms import Memory, Ode

from hpcrom.continuation.bifurcations.switching import NormalForm
from hpcrom.continuation.starts.coverage import coverage_warnings
from hpcrom.continuation.stepping.corrector import BlockElimination
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.continuation.stepping.natural import homotopy_from_rest, natural_continuation
from hpcrom.errors import ConvergenceError

WITH_AND_WITHOUT_SIGNS = pytest.mark.parametrize("signs", [True, False])


def traced(system, **branches):
    memory = Memory(system)
    return memory, memory.diagram(**branches)


def points(diagram):
    """The kinds of the bifurcations, and their places, in rising order."""
    found = sorted((b.parameters["p"], b.kind) for b in diagram.bifurcations)
    return [kind for _, kind in found], [place for place, _ in found]


def stable(diagram, system, name, *values):
    scaled = system.domain.to_scaled(np.array(values)[:, None])
    assert diagram.regions[name].contains(scaled).all()
    return diagram.regions[name].stable(scaled).tolist()


def assert_on(memory, segment, exact, tolerance=1e-5):
    states, values = memory.states(segment)
    regular = [not node.singular for node in segment.nodes]
    assert states[regular, 0] == pytest.approx(exact(values[regular]), abs=tolerance)


@WITH_AND_WITHOUT_SIGNS
def test_fold(signs):
    system = Ode(lambda u, p: p - u**2, signs=signs, p=(-1, 4))
    memory, diagram = traced(system, top={"start": 4, "guess": {"u": [1.5]}})
    assert points(diagram) == (["fold"], [pytest.approx(0, abs=1e-7)])
    upper, lower = diagram.segments
    assert_on(memory, upper, np.sqrt)
    assert_on(memory, lower, lambda p: -np.sqrt(p))
    assert stable(diagram, system, "top", 0.01, 3) == [True, True]
    assert stable(diagram, system, "top-2", 0.01, 3) == [False, False]
    assert coverage_warnings(system.domain, diagram)[0].startswith("no state was found for p -1 to")


@WITH_AND_WITHOUT_SIGNS
@pytest.mark.parametrize("cubic", [-1, 1])
def test_pitchfork(cubic, signs):
    system = Ode(lambda u, p: (p - 0.3) * u + cubic * u**3, signs=signs, p=(-1, 1))
    arms = {name: {"from": "zero", "sign": {"u": sign}} for name, sign in (("up", 1), ("down", -1))}
    memory, diagram = traced(system, zero={}, **arms)
    assert points(diagram) == (["pitchfork"], [pytest.approx(0.3, abs=1e-8)])
    assert stable(diagram, system, "zero", 0.299, 0.301) == [True, False]
    for name, sign in (("up", 1), ("down", -1)):
        (segment,) = diagram.branches[name]
        assert_on(memory, segment, lambda p, sign=sign: sign * np.sqrt((0.3 - p) * cubic))
        assert stable(diagram, system, name, 0.3 - 0.5 * cubic) == [cubic < 0]


@WITH_AND_WITHOUT_SIGNS
def test_transcritical(signs):
    system = Ode(lambda u, p: (p - 0.3) * u - 2 * u**2, signs=signs, p=(-1, 1))
    memory, diagram = traced(system, discover=True, max_searches=0)
    assert points(diagram) == (["transcritical"], [pytest.approx(0.3, abs=1e-8)])
    zero, *crossing = diagram.segments
    assert_on(memory, zero, lambda p: 0 * p)
    for segment in crossing:
        assert_on(memory, segment, lambda p: (p - 0.3) / 2)
    assert {(*np.round(s.extent, 6), not s.growing) for s in crossing} == {
        (0, 0.65, False),
        (0.65, 1, True),
    }


@pytest.mark.parametrize("search", ["wide", "near"])
def test_hopf(search):
    def rotating(x, y, p):
        growth, frequency = p - 0.3 - x**2 - y**2, 5 + p
        return growth * x - frequency * y, growth * y + frequency * x

    system = Ode(rotating, 2, p=(-1, 1))
    _, diagram = traced(system, search=search)
    (hopf,) = diagram.bifurcations
    assert (hopf.kind, hopf.parameters["p"]) == ("hopf", pytest.approx(0.3, abs=1e-8))
    assert hopf.frequency == pytest.approx(5.3 / (2 * np.pi))
    assert stable(diagram, system, "main", 0.299, 0.301) == [True, False]


def test_isola():
    system = Ode(lambda u, p: 1 - (u - 3) ** 2 - p**2, p=(-2, 2))
    memory, diagram = traced(system, ring={"start": 0.2, "guess": {"u": [4.2]}})
    assert points(diagram) == (["fold", "fold"], pytest.approx([-1, 1], abs=1e-7))
    upper, lower = diagram.segments
    assert_on(memory, upper, lambda p: 3 + np.sqrt(1 - p**2))
    assert_on(memory, lower, lambda p: 3 - np.sqrt(1 - p**2))
    assert [(s.growing, s.jumps) for s in diagram.segments] == [(0, []), (1, [])]


@pytest.mark.parametrize("flaw", [1e-2, 1e-4])
def test_imperfect_pitchfork(flaw):
    """The branch from the left bends into the upper arm; the other two meet in a fold."""
    system = Ode(lambda u, p: flaw + p * u - u**3, p=(-1, 1))
    memory, diagram = traced(system, discover=True)
    assert points(diagram) == (["fold"], [pytest.approx(3 * (flaw / 2) ** (2 / 3), abs=1e-7)])
    ends = sorted(memory.states(segment)[0][-1, 0] for segment in diagram.segments)
    assert ends == pytest.approx(sorted(np.roots([-1, 0, 1, flaw])), abs=1e-5)
    (main,) = diagram.branches["main"]
    assert main.extent == (0, 1) and memory.states(main)[0].min() > 0


def test_the_parameter_may_stand_anywhere_in_the_equation():
    """u = p^2 exp(u) folds at u = 1. No sum of coefficients times terms gives exp(u + 2 log p)."""
    system = Ode(lambda u, p: np.exp(u + 2 * np.log(p)) - u, p=(0.2, 1))
    memory, diagram = traced(system)
    assert points(diagram) == (["fold"], [pytest.approx(np.exp(-0.5), abs=1e-7)])
    for segment in diagram.segments:
        states, values = memory.states(segment)
        assert values**2 * np.exp(states[:, 0]) == pytest.approx(states[:, 0], rel=1e-5)


def test_a_branch_point_off_zero_needs_the_derivative_in_the_parameter():
    """u = sin(p) and u = cos(p) cross at pi / 4."""
    system = Ode(lambda u, p: (np.sin(p) - u) * (np.cos(p) - u), p=(0.1, 1.4))
    start = {"start": 0.1, "guess": {"u": [0.2]}}
    memory, diagram = traced(system, sine=start, cosine={"from": "sine", "sign": {"u": -1}})
    assert points(diagram) == (["transcritical"], [pytest.approx(np.pi / 4, abs=1e-7)])
    assert_on(memory, diagram.branches["sine"][0], np.sin)
    assert_on(memory, diagram.branches["cosine"][0], np.cos)


def test_slices_place_a_pitchfork_in_two_parameters():
    system = Ode(lambda u, p, q: (p - q**2) * u - u**3, p=(-1, 1), q=(0, 0.8))
    _, diagram = traced(system, slices=3, zero={}, arm={"from": "zero", "sign": {"u": 1}})
    assert [b.parameters["p"] - b.parameters["q"] ** 2 for b in diagram.bifurcations] == (
        pytest.approx([0, 0, 0], abs=1e-8)
    )
    for zero, arm in zip(diagram.branches["zero"], diagram.branches["arm"], strict=True):
        (q,) = 0.8 * diagram.slices[arm.slice_index]
        lam = (1 + q**2) / 2
        assert arm.extent == pytest.approx((lam, 1), abs=1e-8)
        assert zero.stable_spans == [pytest.approx((0, lam), abs=1e-8)]


def unit_circle():
    curve = Curve(Memory(Ode(lambda u, p: 1 - u**2 - p**2, p=(0, 1))).context, [])
    curve.rescale(np.ones(1))
    return curve


def test_block_elimination_solves_the_bordered_system():
    """F = u^2 + p^2 - 1, so that (J, F_lam) is twice the point."""
    x = np.array([0.85, 0.2])
    normal = np.array([0.6, -0.8])
    exact = np.linalg.solve([2 * x, normal], [1 - x @ x, 0])
    assert BlockElimination(unit_circle(), normal, 1.0).newton_step(x) == pytest.approx(exact)


def test_the_corrector_stays_in_its_plane_and_within_reach():
    guess, normal = np.array([0.1, 1.1]), np.array([1.0, 0.0])
    point = unit_circle().corrector(normal, 0.2).correct(guess, 1e-10)
    assert point.x == pytest.approx([0.1, 0.99**0.5], abs=1e-12)
    assert point.tangent == pytest.approx([0.99**0.5, -0.1], abs=1e-9)
    with pytest.raises(ConvergenceError):
        unit_circle().corrector(normal, 0.05).correct(guess, 1e-10)


def test_a_point_on_an_arm_has_its_own_sign_and_not_that_of_a_factorization_close_by():
    """J = 3 u^2 - p. At u = 1e-3 it is 2e-6 on the arm, and -7e-6 at the guess."""
    curve = Curve(Memory(Ode(lambda u, p: p * u - u**3, p=(0, 1))).context, [])
    curve.rescale(np.ones(1))
    corrector = curve.corrector(np.array([1.0, 0.0]), reach=1e-3)
    rough = corrector.correct(np.array([1e-3, 1e-5]), 1e-4)
    point, _ = corrector.refine(rough, 1e-10)
    assert (rough.sign, point.sign) == (-1, 1)
    assert point.x == pytest.approx([1e-3, 1e-6], abs=1e-12)


@pytest.mark.parametrize("imperfection", [1e-5, 1e-4, 1e-3, 1e-2])
def test_an_unfolded_pitchfork_is_named_whether_or_not_a_step_jumps(imperfection):
    system = Ode(lambda u, p: imperfection + (p - 0.1) * u - u**3, p=(-1, 1))
    _, diagram = traced(system, bent={"start": -1}, arm={"from": "bent", "sign": {"u": 1}})
    assert list(diagram.branches) == ["bent"] and not diagram.bifurcations
    assert any("arm was not found" in note and "unfolded near" in note for note in diagram.notes)


def test_the_bifurcation_equation_of_two_coupled_modes():
    """With y = x^2 / 2 slaved, dx/dt = 1e-6 x + 0.3 x^2 - 1.5 x^3, and F has the other sign."""
    system = Ode(lambda x, y, p: (p * x + 0.3 * x**2 - 3 * x * y, x**2 - 2 * y), 2, p=(-1, 1))
    state, mu = np.zeros(2), np.array([1e-6])
    system.solver.factorize(state, mu)
    form = NormalForm(system, state, mu, np.array([1.0, 0.5]), 2)
    assert (*form.phi, *form.w) == pytest.approx((1, 0, 0, 0.5), abs=1e-7)
    assert (form.decay, form.quadratic, form.cubic) == pytest.approx((-1e-6, -0.3, 1.5), rel=1e-6)


def test_natural_continuation_stays_on_its_sheet_and_stops_at_a_fold():
    system = Ode(lambda u, p: p - u**2, p=(-1, 4))
    end = natural_continuation(system, np.array([-2.0]), np.ones(1), np.array([0.21]))
    assert end == pytest.approx([-(0.05**0.5)], abs=1e-7)
    with pytest.raises(ConvergenceError, match=r"turns back .* at 80%"):
        natural_continuation(system, np.array([-2.0]), np.ones(1), np.zeros(1))
    cubic = Ode(lambda u, p: p - u - u**3, p=(0, 20))
    assert homotopy_from_rest(cubic, np.array([10.0])) == pytest.approx([2], abs=1e-7)


@WITH_AND_WITHOUT_SIGNS
def test_a_run_may_be_resumed_with_a_solver_that_has_a_determinant_or_has_none(signs):
    """The determinant is negative at the start, which a solver without one cannot know."""
    system = Ode(lambda u, p: (0.6 - p) * u - 2 * u**2, signs=signs, p=(-1, 1))
    memory, first = traced(system, zero={"start": -1})
    seeds = [key for key, facts in memory.known.items() if "singular" in facts]
    for key in set(memory.known) - set(seeds):
        del memory.known[key]
    system.solver.signs = not signs
    for diagram in (first, memory.diagram(zero={"start": -1})):
        assert points(diagram) == (["transcritical"], [pytest.approx(0.6, abs=1e-8)])
        assert diagram.segments[0].extent == (0, 1)
    assert seeds


def test_a_species_that_is_absent_gets_no_scale_from_the_others():
    def competing(x, y, z, p):
        return x * (p - 0.2 - x - 0.1 * (y + z)), y * (p - 0.3 - y - x / 2), z * (p - 2 - z - x)

    system = Ode(competing, 3, p=(0, 1))
    system.outputs = lambda state, mu, rate=None: {"x": float(state[0]), "y": float(state[1])}
    one = {"from": "zero", "sign": {"x": 1}}
    diagram = Memory(system).diagram(zero={}, one=one, two={"from": "one", "sign": {"y": 1}})
    (two,) = diagram.branches["two"]
    assert two.extent == pytest.approx((0.4, 1))
    assert [node.scales[2] for node in two.nodes] == [0] * len(two.nodes)
