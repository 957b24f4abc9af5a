"""The generated problems have the states that they claim, and the comparison sees each fault."""

import math
import tomllib
from dataclasses import replace
from random import Random
from types import SimpleNamespace

import numpy as np
import pytest
from generated import forms
from generated.comparison import compare, draw_point
from generated.exact import components, critical_points
from generated.problems import DIFFUSION, FAMILIES, Factor, Parameter, generate

SEEDS = range(200)


def problems_of(family):
    return [generate(seed) for seed in SEEDS[FAMILIES.index(family) :: len(FAMILIES)]]


def written_reaction(problem):
    """The f(values, point) of the equations file, on arrays of numbers."""
    names = {"exp": math.exp}
    exec(problem.reactions_text(), names)

    def reaction(values, point):
        state = dict(zip(problem.fields, values, strict=True))
        return np.array(list(names["reactions"](state, point).values()))

    return reaction


def some_states(problem):
    random = Random(0)
    points = [draw_point(problem, random, in_window=k > 2) for k in range(15)]
    return [(point, state) for point in points for state in problem.states(point)]


def along_mu(form, a, b="1"):
    """A scalar problem with mu = x0 in [0, 1]."""
    return replace(
        generate(0),
        parameters=(Parameter("mu", low=0.0, high=1.0, unit=1.0, wide=False),),
        factors=(Factor(form, a, b),),
        shifts=("0",),
        mixing=np.eye(1),
        field_units={"u": 1.0},
        rate_scale=1.0,
    )


def test_a_seed_gives_one_problem():
    first = [generate(seed).equations_text() + generate(seed).study_text() for seed in SEEDS]
    again = [generate(seed).equations_text() + generate(seed).study_text() for seed in SEEDS]
    assert first == again
    assert len({generate(seed).reactions_text() for seed in SEEDS}) == len(SEEDS)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_states_solve_the_written_reactions(family):
    for problem in problems_of(family):
        reaction = written_reaction(problem)
        scales = problem.rate_scale * np.array(list(problem.field_units.values()))
        for point, state in some_states(problem):
            assert reaction(state.fields.values(), point) / scales == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_rates_are_those_of_a_finite_difference_jacobian(family):
    for problem in problems_of(family):
        reaction = written_reaction(problem)
        steps = 1e-5 * np.diag(list(problem.field_units.values()))
        for point, state in some_states(problem):
            values = np.array(list(state.fields.values()))
            columns = [
                (reaction(values + step, point) - reaction(values - step, point)) / (2 * step.sum())
                for step in steps
            ]
            rates = np.sort_complex(np.linalg.eigvals(np.transpose(columns)))[::-1]
            assert rates == pytest.approx(state.rates, abs=1e-6 * problem.rate_scale)
            assert abs(rates).max() < DIFFUSION * problem.rate_scale


@pytest.mark.parametrize("family", FAMILIES)
def test_each_study_has_a_stable_state_and_a_start_in_its_range(family):
    for problem in problems_of(family):
        assert any(state.growing_modes == 0 for _, state in some_states(problem))
        study = tomllib.loads(problem.study_text())
        if "main" in study["branches"]:
            low, high = next(iter(study["parameters"].values()))
            assert low <= study["branches"]["main"]["start"] <= high
            assert problem.start()[1].growing_modes == 0


@pytest.mark.parametrize(
    ("form", "a", "expected"),
    [
        (forms.Fold(), "x0 - 0.3", [0.3]),
        (forms.Transcritical(), "x0 - 0.3", [0.3]),
        (forms.SubcriticalPitchfork(), "x0 - 0.6", [0.35, 0.6]),
        (forms.Cusp(), "x0 - 0.5", [0.5 - 2 / 27**0.5, 0.5 + 2 / 27**0.5]),
    ],
)
def test_critical_points(form, a, expected):
    problem = along_mu(form, a)
    found = critical_points(problem, problem.parameters[0], {})
    assert [critical.value for critical in found] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("form", "a", "count"),
    [
        (forms.Cusp(), "x0 - 0.5", 1),
        (forms.Cusp(), "x0 / 2 + 0.1", 2),
        (forms.Pitchfork(), "x0 - 0.3", 1),
        (forms.Pitchfork(), "x0 + 0.1", 3),
        (forms.SubcriticalPitchfork(), "x0 - 0.6", 1),
        (forms.SubcriticalPitchfork(), "x0 / 4 - 0.3", 3),
        (forms.Transcritical(), "x0 - 0.3", 1),
        (forms.Isola(), "0.1 - (x0 - 0.5)**2", 2),
        (forms.Fold(), "(x0 - 0.5)**2 - 0.01", 2),
    ],
)
def test_connected_components(form, a, count):
    problem = along_mu(form, a)
    states = [(point, state.sheets) for point, state in some_states(problem)]
    assert len(set(components(problem, states))) == count


def exact_model(problem, spoil=lambda answers: answers):
    """A stand-in for a model. It gives the exact answers, as changed by `spoil`."""

    def solve_all(point, rates=False):
        answers = [
            {
                "branch": state.sheets[0],
                "status": "ok",
                "converged": True,
                "outputs": state.fields,
                "stable": state.growing_modes == 0,
                "growth_rates": [[rate.real, rate.imag] for rate in state.rates],
            }
            for state in problem.states(point)
        ]
        return [SimpleNamespace(**answer) for answer in spoil(answers)]

    def critical(others):
        (free,) = [parameter for parameter in problem.parameters if parameter.name not in others]
        found = critical_points(problem, free, others)
        return [{"parameters": others | {free.name: point.value}} for point in found]

    return SimpleNamespace(solve_all=solve_all, critical=critical)


@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_the_exact_answers_have_no_fault(seed):
    problem = generate(seed)
    result = compare(problem, exact_model(problem), points=30, lines=1)
    assert result.counts["answers"] == result.counts["states"] > 0
    assert not result.faults


@pytest.mark.parametrize(
    ("change", "kinds"),
    [
        ({}, {"doubled state"}),
        ({"outputs": {"u": 9.0}}, {"wrong state", "missed state apart"}),
        ({"converged": False}, {"failed solve", "missed state apart"}),
        ({"stable": None}, {"unsettled", "doubled state"}),
        ({"stable": False}, {"wrong stability", "doubled state"}),
        ({"growth_rates": [[-1.002, 0]]}, {"wrong rate", "doubled state"}),
    ],
)
def test_an_answer_that_is_changed_and_given_twice(change, kinds):
    problem = along_mu(forms.Decay(), "0")
    model = exact_model(problem, lambda answers: [answers[0] | change] * 2)
    result = compare(problem, model, points=5)
    assert set(result.faults) == set(result.examples) == kinds


@pytest.mark.parametrize(("form", "suffix"), [(forms.Pitchfork(), ""), (forms.Isola(), " apart")])
def test_a_model_that_knows_only_the_zero_state(form, suffix):
    problem = along_mu(form, "0.1 - (x0 - 0.5)**2")
    model = exact_model(problem, lambda answers: answers[:1])
    model.critical = lambda others: [{"parameters": {"mu": 0.5}}]
    assert set(compare(problem, model, points=20).faults) == {
        f"missed state{suffix}",
        f"missed critical point{suffix}",
        "false critical point",
    }
