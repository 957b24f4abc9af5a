"""Greedy rounds with one parameter, on Bratu's problem with its two branches."""

import shutil
from pathlib import Path

import hpcrom
from hpcrom.sampling import greedy

BRATU = Path(__file__).parents[2] / "examples/bratu/interval.toml"
TIGHT = ["mesh.x.cells=16", "tolerance=1e-9", "validation={count=2}"]


def test_no_gap_is_sampled_for_an_error_that_the_snapshots_have_too(tmp_path):
    short_basis = ["sampling.count=40", "basis.size=2", "clustering.count=1"]
    summary = hpcrom.run(BRATU, tmp_path, overrides=[*TIGHT, *short_basis])
    assert summary["estimate"]["missed"]
    assert summary["rounds"] == 0


def test_a_lost_round_that_is_decided_otherwise_gets_snapshots_of_its_own(tmp_path, monkeypatch):
    overrides = [*TIGHT, "sampling={count=3, max_rounds=1}", "parameters.lambda=[0.01, 4]"]

    def snapshots(name, sampled_branch):
        def first_gap(trials, *_):
            return [trials.branches.tolist().index(sampled_branch)]

        monkeypatch.setattr(greedy, "_worst_trials", first_gap)
        assert hpcrom.run(BRATU, tmp_path / name, overrides=overrides)["rounds"] == 1
        own = hpcrom.load(tmp_path / name).data.snapshots
        return set(zip(own.branches.tolist(), own.points[:, 0].round(6).tolist(), strict=True))

    before = snapshots("lost", sampled_branch=0)
    shutil.rmtree(tmp_path / "lost/rounds")
    (tmp_path / "lost/model.h5").unlink()
    expected = snapshots("new", sampled_branch=1)
    assert expected <= snapshots("lost", sampled_branch=1) <= expected | before
