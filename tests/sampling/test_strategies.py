"""Which strategy finds a snapshot, and what is on record, for the arm of a pitchfork."""

import numpy as np
import pytest
from normal_forms import Memory, Ode

from hpcrom.continuation.nodes import FOLLOWED
from hpcrom.errors import ConvergenceError
from hpcrom.sampling import strategies
from hpcrom.sampling.acceptance import factorize_on_branch
from hpcrom.sampling.snapshots import Snapshot, count_by_strategy, solve_snapshots
from hpcrom.sampling.targets import Target
from hpcrom.study.schema import Branches, Solver, Stability, Study
from hpcrom.workflows.run.snapshots import trace_and_sample

ORDER = ["shared-jacobian", "newton", "plain-newton", "continuation"]
SOLVERS = ["solve_together", "chord_newton", "plain_newton", "natural_continuation"]


@pytest.fixture(scope="module")
def pitchfork():
    stated = {"parameters": {"p": (-1, 1)}, "snapshots": {"file": "", "table": ""}}
    sections = {
        "branches": Branches.model_validate(
            {"zero": {}, "arm": {"from": "zero", "sign": {"u": 1}}}
        ),
        "stability": Stability(search="near"),
    }
    study = Study.model_validate(stated | {"sampling": {"count": 6}}).model_copy(update=sections)
    memory = Memory(Ode(lambda u, p: p * u - u**3, p=(-1, 1)))
    return memory, memory.run(lambda plan: trace_and_sample(plan, memory.context, study))


def solve_with_faults(pitchfork, monkeypatch, count):
    """The snapshot at p = 0.64, if the solvers of the first `count` strategies fail."""
    memory, found = pitchfork
    for name in SOLVERS[:count]:

        def fail(*_, name=name):
            raise ConvergenceError("it stalls" if "newton" in name else f"{name} fails")

        monkeypatch.setattr(strategies, name, fail)
    target = Target.on(found.diagram, "snapshots/new", "arm", np.array([0.82]))
    (snapshot,) = solve_snapshots(memory.context, [target], Solver())
    return Snapshot.from_record(snapshot.to_record())


@pytest.mark.parametrize("count", range(4))
def test_the_first_strategy_that_works_is_on_record(pitchfork, monkeypatch, count):
    snapshot = solve_with_faults(pitchfork, monkeypatch, count)
    assert snapshot.state == pytest.approx([0.8], rel=1e-10)
    assert snapshot.failure is None
    assert snapshot.strategy == ORDER[count]
    assert list(snapshot.failed_strategies) == ORDER[:count]


def test_a_failure_says_why_each_strategy_failed(pitchfork, monkeypatch):
    snapshot = solve_with_faults(pitchfork, monkeypatch, 4)
    assert snapshot.state is None and snapshot.strategy is None
    assert snapshot.failure == (
        "shared-jacobian: solve_together fails; newton, plain-newton: it stalls; "
        "continuation: natural_continuation fails"
    )


def test_a_solution_on_the_other_arm_is_refused(pitchfork, monkeypatch):
    monkeypatch.setattr(strategies, "chord_newton", lambda *_: np.array([-0.8]))
    snapshot = solve_with_faults(pitchfork, monkeypatch, 1)
    assert snapshot.failed_strategies["newton"] == "the solve left its branch"
    assert snapshot.state == pytest.approx([0.8], rel=1e-10)


def test_only_a_sign_from_a_determinant_is_held_against_one():
    system = Ode(lambda u, p: p * u - u**3, p=(-1, 1))
    state, mu = np.array([0.8]), np.array([0.64])
    for sign in (1, 0, FOLLOWED, -FOLLOWED):
        factorize_on_branch(system, state, mu, sign)
    with pytest.raises(ConvergenceError, match="left its branch"):
        factorize_on_branch(system, state, mu, -1)


def test_snapshots_are_counted_by_strategy(pitchfork):
    memory, found = pitchfork
    known = type(memory.known)(memory.known)
    known["old"] = {"point": [0.5]}
    known["failed"] = {"point": [0.5], "failure": "it stalls"}
    keys = [sample.key for sample in found.samples]
    counts = count_by_strategy(known, [*keys, "old", "failed"])
    assert counts.pop("unrecorded") == 1
    assert sum(counts.values()) == len(keys)
    assert counts["shared-jacobian"] > len(keys) / 2
