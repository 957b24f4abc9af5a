"""The options of continuation act, on normal forms whose diagrams are known exactly."""

import re
from pathlib import Path

import numpy as np
import pytest
from normal_forms import Memory, Ode

from hpcrom.continuation.stepping.curve import Curve
from hpcrom.errors import InputError
from hpcrom.study.continuation import ContinuationOptions
from hpcrom.study.loader import load_study

ARM = {"zero": {}, "arm": {"from": "zero", "sign": {"u": 1}}}
TOP = {"top": {"start": 4, "guess": {"u": [1.5]}}}


def parabola():
    return Ode(lambda u, p: p - u**2, p=(-1, 4))


def pitchfork(quadratic=0.0):
    return Ode(lambda u, p: (p - 0.3) * u + quadratic * u**2 - u**3, p=(-1, 1))


def oscillator():
    def rotating(x, y, p):
        growth = np.expm1(2 * (p - 0.3)) - x**2 - y**2
        frequency = 5 / (1 + 3 * (x**2 + y**2))
        return growth * x - frequency * y, growth * y + frequency * x

    return Ode(rotating, 2, p=(0, 0.6))


def flat_steps(**options):
    """The changes of lam along u = 0, which are the lengths of the steps too."""
    (segment,) = Memory(Ode(lambda u, p: -u, p=(0, 1)), **options).diagram().segments
    return np.diff([node.lam for node in segment.nodes])


def first_length(memory, segment):
    """How far its first step goes along the tangent at its start."""
    step = segment.steps[0]
    curve = Curve(memory.context.of(step.a.orbit), [], step.a)
    start = curve.load(step.a)
    return curve.dot(curve.load(step.b).x - start.x, start.tangent)


def test_the_steps_have_the_lengths_that_are_asked_for():
    steps = flat_steps(initial_step=0.02, max_step=0.2, max_step_growth=2)
    assert steps[:6] == pytest.approx([0.02, 0.04, 0.08, 0.16, 0.2, 0.2])


def test_no_step_moves_the_parameter_further_than_is_allowed():
    steps = flat_steps(initial_parameter_step=0.05, max_parameter_step=0.2)
    assert 0.025 < steps[0] <= 0.05 and 0.15 < steps[1:-1].max() <= 0.2


def test_nor_does_one_from_a_branch_point_or_to_the_end_of_the_range():
    system = Ode(lambda u, p: (p - 0.3) * u - u**2, p=(0, 1))
    diagram = Memory(system, max_parameter_step=0.01).diagram(**ARM)
    for segment in diagram.segments:
        assert max(abs(step.b.lam - step.a.lam) for step in segment.steps) <= 0.0131


def test_the_largest_step_bounds_the_first_one_too():
    assert flat_steps(max_step=0.08)[0] == pytest.approx(0.08)


def test_the_tangent_turns_by_no_more_than_is_allowed():
    def largest_turn(**options):
        memory = Memory(parabola(), max_restarts=0, **options)
        steps = [step for segment in memory.diagram(**TOP).segments for step in segment.steps]
        cosines = []
        for step in steps:
            curve = Curve(memory.context, [], step.a)
            cosines.append(curve.cosine(curve.load(step.a).tangent, curve.load(step.b).tangent))
        return np.degrees(np.arccos(np.abs(cosines).min()))

    assert largest_turn(max_turn_angle=10) <= 10 < largest_turn()


def test_a_predictor_of_low_order_takes_more_steps_to_meet_its_tolerance():
    system = Ode(lambda *x: [np.exp(k * x[-1]) - x[k - 1] for k in range(1, 5)], 4, p=(0, 0.5))

    def nodes(**options):
        (segment,) = Memory(system, **options).diagram(search="near").segments
        return len(segment.nodes)

    low_order = nodes(predictor_order=2, predictor_tolerance=1e-7)
    assert low_order > nodes(predictor_order=2, predictor_tolerance=0.1)
    assert low_order > nodes(predictor_tolerance=1e-7)


def test_stability_is_not_settled_once_the_points_of_a_step_are_used_up():
    options = {"crossing_tolerance": 1e-12, "max_stability_points": 3}
    diagram = Memory(oscillator(), **options).diagram()
    ((low, high),) = diagram.segments[0].unsettled
    assert not diagram.bifurcations and low < 0.5 < high


def test_without_restarts_the_range_past_a_fold_is_left_alone():
    system = Ode(lambda u, p: (p - u**2) * (u + 9), p=(-1, 4))
    assert "branch2" in Memory(system, max_restarts=1).diagram(**TOP).branches
    assert list(Memory(system, max_restarts=0).diagram(**TOP).branches) == ["top", "top-2"]


def test_a_branch_ends_where_its_steps_would_be_too_short():
    """A bracket that may not close counts as a jump, so the steps shrink towards the point."""
    options = {"max_location_iterations": 1, "min_step": 0.01, "max_restarts": 0}
    diagram = Memory(pitchfork(), **options).diagram()
    assert not diagram.bifurcations and 0.55 < diagram.segments[0].extent[1] < 0.65
    assert "could not be followed past" in diagram.notes[0]


def test_a_longer_bracket_takes_fewer_solves_and_is_less_accurate():
    errors, costs = [], []
    for length in (2e-3, 0.1):
        system = Ode(lambda u, p: p - np.cosh(3 * u) + 1 + u**3, p=(-1, 4))
        (fold,) = Memory(system, bracket_length=length, max_restarts=0).diagram(**TOP).bifurcations
        errors.append(abs(fold.parameters["p"]))
        costs.append(system.solver.meter.counts["stability"])
    assert errors[0] < 1e-8 and errors[0] < errors[1] < 1e-2 and costs[1] < costs[0]


def test_the_tolerance_of_a_hopf_point():
    def error(tolerance):
        (hopf,) = Memory(oscillator(), crossing_tolerance=tolerance).diagram().bifurcations
        return abs(hopf.parameters["p"] - 0.3)

    assert error(1e-9) < 1e-9 < error(1e-2) < 1e-2


@pytest.mark.parametrize(("tolerance", "kind"), [(1e-3, "transcritical"), (0.1, "pitchfork")])
def test_a_small_quadratic_term_may_pass_for_symmetry(tolerance, kind):
    diagram = Memory(pitchfork(0.01), symmetry_tolerance=tolerance).diagram()
    assert [point.kind for point in diagram.bifurcations] == [kind]


@pytest.mark.parametrize(
    ("options", "length"),
    [
        ({}, 0.05),
        ({"switching_step": 0.004}, 0.004),
        ({"max_correction": 0.004}, 0.0125),
        ({"max_correction": 0.004, "step_reduction": 0.1}, 0.005),
        ({"switching_step": 0.2, "max_correction_angle": 3}, 0.1),
        ({"max_newton_iterations": 1, "newton_tolerance": 0.007}, 0.025),
    ],
)
def test_the_step_from_a_branch_point_is_shortened_until_the_corrector_accepts_it(options, length):
    """The arm is lam = s^2 / 5: the corrector moves the point by that, and turns it by 2 s / 5."""
    memory = Memory(pitchfork(), **options)
    (arm,) = memory.diagram(search="near", **ARM).branches["arm"]
    assert first_length(memory, arm) == pytest.approx(length)


def double_and_simple_point():
    """Two modes turn unstable at p = 0.2, and a third at 0.6. Each leaves the other fields at 0."""

    def rates(x, y, z, p):
        return (
            (p - 0.2 - x**2 - 2 * y**2) * x,
            (p - 0.2 - y**2 - 2 * x**2) * y,
            (p - 0.6 - z**2) * z,
        )

    system = Ode(rates, 3, p=(0, 1))
    system.outputs = lambda state, mu, rate=None: {"u": float(state.sum())}
    return system


def test_a_multiple_point_counts_like_any_other_branch_point():
    named = {f"at{n}": ARM["arm"] | {"bifurcation": n} for n in (1, 2)}
    diagram = Memory(double_and_simple_point()).diagram(zero={}, **named)
    starts = [diagram.branches[name][0].extent[0] for name in named]
    assert starts == pytest.approx([0.2, 0.6], abs=1e-6)


def test_no_branch_is_switched_at_a_point_of_too_many_modes():
    diagram = Memory(double_and_simple_point(), max_multiplicity=1).diagram(**ARM)
    assert list(diagram.branches) == ["zero"]
    assert "continuation.max_multiplicity" in diagram.notes[0]


@pytest.mark.parametrize(("narrowest", "found"), [(1e-3, 2), (0.5, 0)])
def test_a_window_of_instability_is_looked_for_down_to_a_width(narrowest, found):
    system = Ode(lambda u, p: (1e-4 - (p - 0.47) ** 2) * u - u**3, p=(0, 1))
    assert len(Memory(system, min_window=narrowest).diagram().bifurcations) == found


def test_the_first_step_of_orbits_and_their_longest_period():
    options = {"orbit_initial_step": 0.3, "max_period_ratio": 1.2}
    memory = Memory(oscillator(), tolerance=1e-3, **options)
    (orbits,) = memory.diagram(orbits=True).branches["orbit"]
    periods = np.array([node.orbit.period for node in orbits.nodes])
    assert first_length(memory, orbits) == pytest.approx(0.3)
    assert periods[-2] < 1.2 * periods[0] < periods[-1] and orbits.extent[1] < 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["max_turn_angle=90"], "continuation.max_turn_angle"),
        (["max_newton_iterations=2.5"], "continuation.max_newton_iterations"),
        (["min_step=0.1"], "min_step = 0.1 must be less than switching_step = 0.05"),
        (["newton_tolerance=0.01", "max_correction=0.005"], "less than max_correction"),
    ],
)
def test_bad_options_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        load_study("logistic", [f"continuation.{setting}" for setting in settings])


def test_the_manual_has_each_option_with_its_default():
    page = (Path(__file__).parents[2] / "docs" / "continuation.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| ([\d.e-]+) \|", page, re.MULTILINE)
    assert {key: float(default) for key, default in rows} == ContinuationOptions().model_dump()
