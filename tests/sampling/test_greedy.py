"""When greedy sampling stops, or raises its effort, on made-up histories."""

import numpy as np
import pytest

from hpcrom.sampling.greedy import (
    FEWER_BASES,
    LARGER_BASES,
    SAMPLES,
    Standing,
    decades_above,
    remedy_for,
    worth_a_round,
)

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


IN_ONE_CLUSTER = range(30)
IN_EVERY_CLUSTER = range(0, 900, 100)


@pytest.mark.parametrize(
    ("missing", "excesses", "remedy"),
    [
        (IN_ONE_CLUSTER, [5e-3], SAMPLES),
        (IN_ONE_CLUSTER, [5e-3, 7e-4, 7e-3], SAMPLES),
        (IN_ONE_CLUSTER, [7e-4, 7e-3, 1e-3], SAMPLES),
        (IN_ONE_CLUSTER, [7e-4, 7e-3, 6e-3], LARGER_BASES),
        (IN_EVERY_CLUSTER, [7e-3, 1e-3], SAMPLES),
        (IN_EVERY_CLUSTER, [7e-3, 6e-3], FEWER_BASES),
        (range(0), [7e-3, 7e-3, 7e-3], SAMPLES),
    ],
)
def test_clusters_are_merged_only_for_a_stall_all_over_the_box(missing, excesses, remedy):
    ratios = np.full(900, 0.1)
    ratios[missing] = 20
    assert remedy_for(ratios, np.arange(900) // 100, excesses) == remedy


def test_many_misses_by_far_merge_clusters_at_once():
    ratios = np.where(np.arange(900) < 100, 50, 0.1)
    assert remedy_for(ratios, np.arange(900) // 100, [1.0]) == FEWER_BASES
