"""SIGKILL at seeded random moments, in every stage."""

import os
import random
import signal
import time
from collections import Counter

import pytest
from commands import hpcrom, summary_of
from watching import JET, Running, arguments, assert_same_answers, stamps

pytestmark = pytest.mark.slow

LAUNCHES = [(1, 1), (2, 1), (3, 1), (2, 2)]
KILLS = 20
# A stage, and the share of an undisturbed run's files in a folder that must be there by the kill.
MOMENTS = [
    *[("setup", None, 0)] * 2,
    *[("snapshots", "skeleton", share) for share in (0.1, 0.25)],
    *[("snapshots", "snapshots", share) for share in (0.15, 0.35, 0.55, 0.75)],
    *[("snapshot matrix", None, 0)] * 2,
    ("clustering", None, 0),
    ("bases", None, 0),
    ("projection", None, 0),
    ("projection", "clusters", 0.25),
    *[("tuning", None, 0)] * 2,
    ("stability", None, 0),
    ("stability", "clusters", 0.75),
    *[("model", None, 0)] * 2,
    ("validation", None, 0),
    ("validation", "checks", 0.3),
]


def test_twenty_kills_change_nothing_and_no_snapshot_is_solved_twice(finished, tmp_path):
    reference, chance, folder = finished(*JET), random.Random(20), tmp_path / "out"
    seconds = summary_of(reference)["seconds"]
    launches = [launch for _ in range(KILLS) for launch in chance.sample(LAUNCHES, len(LAUNCHES))]
    moments, hit, finished_so_far = list(MOMENTS), Counter(), {}

    def count(root, part):
        return len(list(root.glob(f"{part}/[!.]*.h5")))

    def check_nothing_was_redone():
        now = {}
        for part in ("snapshots", "skeleton", "checks"):
            now |= stamps(folder, f"{part}/[!.]*.h5")
        assert finished_so_far.items() <= now.items()
        finished_so_far.update(now)

    haste = 1.0
    while moments:
        (stage, part, share), (ranks, per_solve) = moments[0], launches.pop()
        files = share * count(reference, part)
        delay = chance.random() * haste * min(0.6 * seconds[stage.replace(" ", "_")], 0.1)
        words = [*arguments(folder, study=JET), "--ranks-per-solve", per_solve]
        with Running(words, ranks) as run:
            run.until(lambda run=run: run.stages)
            pids = list(run.ranks().values())
            run.until(lambda run=run, stage=stage: stage in run.stages)
            run.until(lambda part=part, files=files: count(folder, part) >= files)
            time.sleep(0.2 * delay if part else delay)
            # One rank, as when memory runs out, or all of them, as when the job is ended.
            for pid in chance.sample(pids, chance.choice([1, ranks])):
                os.kill(pid, signal.SIGKILL)
            assert run.wait() != 0
            assert "damaged" not in run.log
            hit[run.stages[-1]] += 1
            # A kill that came a stage late is repeated sooner, if its stage has had none.
            haste = 1.0 if hit[stage] else haste / 4
        moments = moments[bool(hit[stage]) :]
        check_nothing_was_redone()

    assert hit.total() >= KILLS
    assert set(hit) == {stage.replace("_", " ") for stage in seconds}
    hpcrom(*arguments(folder, study=JET), ranks=2)
    check_nothing_was_redone()
    assert summary_of(folder)["reused_snapshots"] == summary_of(reference)["snapshots"]
    assert stamps(folder).keys() == stamps(reference).keys()
    assert_same_answers(folder, reference)
    assert not list(folder.rglob(".*"))
