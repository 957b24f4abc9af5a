"""When greedy sampling stops, or raises its effort, on made-up histories."""

import numpy as np
import pytest

from hpcrom.sampling.greedy import Standing, decades_above, needs_more_effort, worth_a_round

THRESHOLD = 6e-6
SEEDS = range(100)


def rounds_taken(history, max_rounds=50, scatters=True):
    """How many rounds are sampled before the rule stops them, or the history ends."""
    for rounds in range(len(history)):
        if not worth_a_round(history[: rounds + 1], max_rounds, scatters=scatters):
            return rounds
    return len(history)


def random_history(seed, *, median, gain, growth, models=8):
    """Each model is judged at 1,200 new trial points, whose errors are log-normal.

    From one model to the next the errors fall by `gain`, and the snapshots grow by `growth`.
    """
    rng = np.random.default_rng(seed)
    history = []
    for k in range(models):
        errors = median * gain**k * 10 ** rng.normal(0, 0.35, 1200)
        history.append(Standing(round(600 * growth**k), decades_above(errors, THRESHOLD)))
    return history


def test_the_shortfall_counts_decades_and_takes_a_failed_solve_for_an_error_of_one():
    assert decades_above(np.array([1e-9, 1e-4, 1e-3, np.inf]), 1e-4) == pytest.approx(5 / 4)


def test_small_rounds_that_gain_less_than_the_scatter_go_on():
    for seed in SEEDS:
        assert rounds_taken(random_history(seed, median=3e-6, gain=0.93, growth=1.06)) == 8


def test_one_lucky_model_does_not_end_small_rounds():
    shortfalls = [0.08, 0.04, 0.012, 0.02, 0.013, 0.008, 0.006]
    assert rounds_taken([Standing(600 + 30 * k, s) for k, s in enumerate(shortfalls)]) == 7


@pytest.mark.parametrize(("growth", "rounds"), [(1.5, 2), (1.15, 3), (1.02, 4), (1.0, 4)])
def test_rounds_that_gain_nothing_stop_the_sooner_the_larger_they_are(growth, rounds):
    for seed in SEEDS:
        assert rounds_taken(random_history(seed, median=1e-4, gain=1, growth=growth)) == rounds


def test_a_tolerance_far_out_of_reach_is_given_up_although_the_errors_fall():
    assert rounds_taken(random_history(0, median=0.05, gain=0.8, growth=1.5)) == 2


def test_errors_that_fall_fast_are_followed_up_to_the_limit_of_rounds():
    history = random_history(0, median=1e-2, gain=0.3, growth=1.5, models=7)
    assert rounds_taken(history) == 7
    assert rounds_taken(history, max_rounds=3) == 3
    assert rounds_taken(history, max_rounds=0) == 0


def test_without_scatter_two_idle_rounds_are_enough():
    history = [Standing(60 + 2 * rounds, 0.01) for rounds in range(8)]
    assert rounds_taken(history, scatters=False) == 2
    assert rounds_taken(history) == 4


@pytest.mark.parametrize(
    ("missing", "stalled", "at_own_samples", "expected"),
    [
        (range(30), True, False, False),  # A few misses in one cluster are scatter,
        (range(30), True, True, True),  # unless they outlast their own samples.
        (range(0, 900, 100), True, False, True),
        (range(0, 900, 100), False, True, False),
        (range(0), True, True, False),
    ],
)
def test_a_stall_raises_the_effort_only_if_samples_cannot_mend_it(
    missing, stalled, at_own_samples, expected
):
    ratios = np.full(900, 0.1)
    ratios[missing] = 20
    clusters = np.arange(900) // 100
    needed = needs_more_effort(
        ratios, clusters, stalled=stalled, misses_own_samples=lambda: at_own_samples
    )
    assert needed is expected


def test_many_misses_by_far_raise_the_effort_at_once():
    ratios = np.where(np.arange(900) < 100, 50, 0.1)
    assert needs_more_effort(ratios, np.arange(900) // 100, stalled=False, misses_own_samples=bool)
