import os

import pytest
from ranks import on_ranks

CORES = len(os.sched_getaffinity(0))


def threads_after_loading():
    from hpcrom.cli.ranks import prepare_ranks

    prepare_ranks()
    import scipy.linalg  # noqa: F401  It brings a BLAS of its own.
    from threadpoolctl import threadpool_info

    return {pool["num_threads"] for pool in threadpool_info()}


def test_a_site_wide_thread_count_does_not_oversubscribe():
    env = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), CORES)
    (threads,) = on_ranks(2, threads_after_loading, env=env)
    assert threads == max(CORES // 2, 1)


def threads_for(values):
    import numpy  # noqa: F401
    from threadpoolctl import threadpool_info

    from hpcrom.parallel.launch import limited_threads

    found = {}
    for value in values:
        os.environ["OMP_NUM_THREADS"] = value
        with limited_threads():
            (found[value],) = {pool["num_threads"] for pool in threadpool_info()}
    return found


@pytest.mark.parametrize("ranks", [1, 3])
def test_any_value_gives_a_sound_count(ranks):
    share = max(CORES // ranks, 1)
    expected = dict.fromkeys(["", "0", "-2", "many", "1.5", "²", "1"], 1)
    expected |= {"2,1": min(2, share), " 2 ": min(2, share), "100000": share}
    assert on_ranks(ranks, threads_for, list(expected)) == expected
