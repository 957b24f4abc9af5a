"""Whole runs of a few generated problems, against their exact states, rates and critical points."""

import pytest
from generated.comparison import compare, run_and_compare
from generated.problems import generate

import hpcrom

FOLD_ON_A_LINE = 1
HOPF_ON_A_LINE = 21
STEADY_ISLAND = 99
OSCILLATORY_ISLAND = 10
CUSP = 47
BOGDANOV_TAKENS = 22
ROUND_OFF_IN_ONE_MODE = 97
WINDOW = 41
HOPF_WITH_A_FIELD_OF_ZERO = 126
ONE_WAY_COUPLING = 74


def slow(*seeds):
    return [pytest.param(seed, marks=pytest.mark.slow) for seed in seeds]


@pytest.mark.parametrize(
    "seed",
    [
        FOLD_ON_A_LINE,
        OSCILLATORY_ISLAND,
        *slow(HOPF_ON_A_LINE, BOGDANOV_TAKENS, WINDOW),
        *slow(HOPF_WITH_A_FIELD_OF_ZERO, ONE_WAY_COUPLING, ROUND_OFF_IN_ONE_MODE),
    ],
)
def test_no_answer_has_a_fault(seed, tmp_path):
    result = run_and_compare(generate(seed), tmp_path, points=100, lines=2)
    assert not result.faults, result.examples
    assert result.counts["answers"] > 0
    assert result.counts["critical points"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [CUSP, STEADY_ISLAND])
@pytest.mark.parametrize("order", [1, -1])
def test_the_order_of_the_parameters_changes_no_answer(seed, order, tmp_path):
    problem = generate(seed)
    study = problem.write(tmp_path)
    lines = study.read_text().splitlines()
    ranges = [line for line in lines if line.startswith("parameters.")]
    others = [line for line in lines if line not in ranges]
    study.write_text("\n".join(others + ranges[::order]))

    summary = hpcrom.run(study, tmp_path / "run")
    model = hpcrom.load(tmp_path / "run")
    assert list(model.parameters) == [own.name for own in problem.parameters][::order]
    result = compare(problem, model, points=100, lines=2)
    assert not result.faults, result.examples
    assert result.counts["critical points"] > 0
    assert not summary["warnings"]
