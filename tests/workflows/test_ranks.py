"""The model does not depend on the ranks that built it."""

import shutil

import numpy as np
import pytest
from commands import run_study
from watching import JET, assert_same_answers, stamps
from watching import SMALL as TINY

import hpcrom
from hpcrom._files import digest
from hpcrom.parallel.dispatch import MOST_PEERS
from hpcrom.parallel.store import Store

pytestmark = pytest.mark.slow

SMALL = ("mesh.refine=0.35", "sampling.count=13", "validation.count=1")


@pytest.mark.parametrize(("ranks", "per_solve"), [(1, 1), (3, 1), (4, 2)])
def test_same_clusters_and_outputs(finished, tmp_path, ranks, per_solve):
    expected = hpcrom.load(finished("jet", *SMALL))
    flags = ["--ranks-per-solve", per_solve]
    summary = run_study("jet", tmp_path, *SMALL, ranks=ranks, flags=flags, timeout=600)
    assert (summary["ranks"], summary["ranks_per_solve"]) == (ranks, per_solve)
    model = hpcrom.load(tmp_path)
    assert model.describe()["clusters"] == expected.describe()["clusters"]
    assert (model.data.snapshots.clusters == expected.data.snapshots.clusters).all()
    critical = expected.bifurcations[0]["parameters"]["Re"]
    points = np.append(np.linspace(5, 100, 500), [critical - 0.01, critical + 0.01])
    for branch in expected.branches:
        found, wanted = (m.solve_many(points, branch) for m in (model, expected))
        assert (found.cluster == wanted.cluster).all()
        for name, values in wanted.outputs.items():
            np.testing.assert_allclose(found.outputs[name], values, rtol=0, atol=1e-8)


def test_same_survey_on_one_rank_as_on_two(two_parameters, tmp_path):
    folder = shutil.copytree(two_parameters, tmp_path / "run")
    (folder / "model.h5").unlink()
    overrides = ["mesh.refine=0.5", "sampling.lines=3", "sampling.count=8"]
    assert hpcrom.run("jet-two-parameters", folder, overrides=overrides)["seconds"]["survey"] > 0
    (ours,), (theirs,) = (hpcrom.load(own).data.atlases for own in (folder, two_parameters))
    assert (ours.node_at == theirs.node_at).all()
    assert (ours.nodes.clusters == theirs.nodes.clusters).all()
    np.testing.assert_allclose(ours.separation.table[:, 0], theirs.separation.table[:, 0], 1e-6)
    for part in ("clusters", "rounds", "checks"):
        assert stamps(folder, f"{part}/*").keys() == stamps(two_parameters, f"{part}/*").keys()


def test_more_groups_than_peers_work_through_a_hub(small, tmp_path):
    env = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": 1}  # So that ranks that wait leave the cores free.
    summary = run_study(TINY[0], tmp_path, *TINY[1:], ranks=MOST_PEERS + 1, env=env, timeout=600)
    assert summary["group_seconds"][0] == {} and sum(map(bool, summary["group_seconds"])) > 1
    assert_same_answers(tmp_path, small)


def test_same_files_on_another_partition(finished, tmp_path):
    """Some of these samples are placed by computed states, so they hold round-off."""
    run_study(JET[0], tmp_path, *JET[1:], ranks=2, flags=["--ranks-per-solve", 2])
    for part in ("snapshots", "clusters", "checks"):
        assert stamps(tmp_path, f"{part}/*").keys() == stamps(finished(*JET), f"{part}/*").keys()
    assert_same_answers(tmp_path, finished(*JET))


def test_round_off_does_not_have_both_arms_of_a_pitchfork_checked(finished):
    """Three branches reach the top of the range. The symmetric one is unstable there."""
    store = Store(finished(*JET))
    facts = {key: store.read(key).facts for key in store.keys("skeleton")}
    steps = [key for key, found in facts.items() if "length" in found and "growth" not in found]
    ends = [key for key in steps if facts[key]["node"]["unit"] == 1]
    wide = [digest("spectrum", key, "node", True) for key in ends]
    assert sorted(any(key.endswith(name) for key in facts) for name in wide) == [False, False, True]
