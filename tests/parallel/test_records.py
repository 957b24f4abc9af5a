"""Stored results write themselves to records, and read themselves back."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hpcrom.continuation.results import FoundPoints, Spectrum, StepResult
from hpcrom.formats.records import Results
from hpcrom.formats.summary import Check, Summary
from hpcrom.parallel.store import Store
from hpcrom.sampling.snapshots import Snapshot

FORMATS = Path(__file__).parents[1] / "formats"


def test_arrays_stay_on_disk_and_facts_reach_the_plan(tmp_path):
    pushes = [np.arange(3.0) + i for i in range(12)]
    written = Spectrum(key="./s", rates=[[-1.0, 2.0]], far=[False], directions=12, pushes=pushes)
    Store(tmp_path).write(written.to_record())
    whole = Store(tmp_path).load(Spectrum, "./s")
    assert np.array_equal(whole.pushes, pushes)
    seen = Results({"./s": Store(tmp_path).read("./s").facts}).read(Spectrum, "./s")
    assert seen == replace(whole, pushes=[]) == replace(written, pushes=[])


def test_a_step_with_a_pitchfork_keeps_its_keys_on_disk():
    store = Store(FORMATS / "4" / "run")
    records = (store.read(key, whole=True) for key in store.keys("skeleton"))
    (old,) = [r for r in records if r.facts.get("kind") == "pitchfork" and "length" in r.facts]
    step = StepResult.from_record(old)
    assert (step.special.node.singular, step.special.fork.role) == (True, "fork")
    assert (step.node.key, step.node.lam) == (old.key, old.facts["node"]["unit"])

    def loaded(node):
        names = (node.role, f"{node.role}-tangent", f"{node.role}-anchor")
        return replace(node, vectors=tuple(old.arrays[n] for n in names if n in old.arrays))

    point = replace(step.special, node=loaded(step.special.node), fork=loaded(step.special.fork))
    new = replace(step, node=loaded(step.node), special=point).to_record()
    assert old.facts.items() <= new.facts.items()
    assert new.arrays.keys() == old.arrays.keys()
    assert FoundPoints.from_record(new).special == step.special


@pytest.mark.parametrize("version", ["1", "3", "4"])
def test_the_snapshots_and_the_summary_of_each_format_are_read(version):
    store = Store(FORMATS / version / "run")
    stored = json.loads((store.root / "summary.json").read_text())
    summary = Summary.from_json(stored)
    assert {type(check) for check in summary.validation.points} == {Check}
    assert summary.validation.points[0].error == stored["validation"]["points"][0]["error"]
    assert summary.estimate.max == stored["estimate"]["max"]
    snapshots = [store.load(Snapshot, key) for key in store.keys("snapshots")]
    assert [len(snapshot.state) for snapshot in snapshots] == [stored["unknowns"]] * len(snapshots)
    if version != "1":
        for check in stored["validation"]["points"]:  # The keys that came with orbits.
            check |= dict.fromkeys(("period", "minima", "maxima", "full_period"))
        assert summary.to_json(stored) == stored
