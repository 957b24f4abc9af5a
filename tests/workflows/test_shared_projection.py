"""How the projection is cut into tasks changes neither its records nor its model."""

import shutil

import pytest
from commands import summary_of
from watching import JET, assert_same_answers, stamps

import hpcrom
from hpcrom.parallel import sharing
from hpcrom.parallel.scheduler import Scheduler
from hpcrom.reduction.records import incomplete
from hpcrom.workflows.run import projecting
from hpcrom.workflows.run.projecting import piece_counts

ONE_CLUSTER = (*JET[1:], "clustering.count=1")


@pytest.fixture(scope="module")
def alone(finished, tmp_path_factory):
    """One large cluster, as one group projects it."""
    folder = shutil.copytree(finished(*JET), tmp_path_factory.mktemp("alone") / "run")
    hpcrom.run(JET[0], folder, overrides=ONE_CLUSTER)
    return folder


@pytest.fixture
def projected(monkeypatch):
    """The blocks of each projection."""
    calls = []
    plain = projecting.project
    monkeypatch.setattr(projecting, "project", lambda *a: calls.append(list(a[-1])) or plain(*a))
    return calls


def test_idle_groups_share_a_cluster(finished, alone, projected, tmp_path, monkeypatch):
    folder = shutil.copytree(finished(*JET), tmp_path / "run")
    monkeypatch.setattr(Scheduler, "workers", 31)
    monkeypatch.setattr(sharing, "part_count", lambda _: 5)
    hpcrom.run(JET[0], folder, overrides=ONE_CLUSTER)
    assert len(projected) == len(stamps(alone, "clusters/*rows*")) > 1
    for part in ("clusters", "rounds", "checks"):
        assert stamps(folder, f"{part}/*").keys() == stamps(alone, f"{part}/*").keys()
    assert summary_of(folder)["rates"]["modes"] == summary_of(alone)["rates"]["modes"]
    assert_same_answers(folder, alone)


def test_a_lost_block_alone_is_projected_again(alone, projected, tmp_path):
    folder = shutil.copytree(alone, tmp_path / "run")
    (lost,) = stamps(folder, "clusters/*rows-1.h5")
    (folder / lost).unlink()
    kept = stamps(folder, "clusters/*")
    hpcrom.run(JET[0], folder, overrides=ONE_CLUSTER)
    assert projected == [[1]]
    assert kept.items() < stamps(folder, "clusters/*").items()
    assert_same_answers(folder, alone)


@pytest.mark.parametrize(
    ("groups", "counts"), [(1, [1, 1, 1]), (3, [1, 1, 1]), (5, [3, 1, 1]), (99, [4, 2, 1])]
)
def test_only_idle_groups_have_a_job_cut_and_the_costliest_first(groups, counts):
    assert piece_counts([(10.0, 4), (4.0, 2), (9.0, 1)], groups) == counts


def test_all_that_was_projected_on_lost_modes_goes_with_them():
    suffixes = "", "-modes", "-rows-0", "-outputs-1", "-rates-2", "-rates-2-modes"
    keys = {f"clusters/a{suffix}" for suffix in suffixes}
    others = {"snapshots/a-1", "clusters/b", "clusters/b-modes"}

    def dropped(lost):
        return set(incomplete(others | keys - {f"clusters/a{lost}"}))

    assert dropped("-modes") == keys - {"clusters/a-modes"}
    assert dropped("") == keys - {"clusters/a"}
    assert dropped("-rates-2-modes") == {"clusters/a-rates-2"}
    assert dropped("-rows-0") == dropped("-outputs-1") == set()
