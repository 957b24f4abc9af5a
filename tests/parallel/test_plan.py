"""A plan decides from stored results alone, in whatever order they arrive."""

from dataclasses import dataclass
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from normal_forms import Memory, Ode

from hpcrom._json import to_json
from hpcrom.formats.records import Result, Results
from hpcrom.parallel.plan import Feed, Plan
from hpcrom.study.schema import Branches, Stability, Study
from hpcrom.workflows.run.snapshots import trace_and_sample


@dataclass(frozen=True, kw_only=True)
class Number(Result):
    value: int


def never():
    raise AssertionError("a stored result is not worked for")


def test_a_task_is_ready_until_all_its_results_are_known():
    plan = Plan(Results({"stored": {"value": 1}}))

    async def program():
        first = await plan.submit(Number, ["stored"], never, "test")
        return first.value + (await plan.submit(Number, ["a", "b"], never, "test")).value

    result = plan.spawn(program())
    for key, value in (("b", 20), ("a", 300)):
        plan.advance()
        assert (list(plan.ready), result.done) == (["a"], False)
        plan.learn(key, {"value": value})
    plan.advance()
    assert (plan.ready, result.value) == ({}, 301)


def test_a_feed_is_read_while_it_grows():
    plan, seen = Plan(Results()), []
    feed = Feed(plan)

    async def reader():
        async for item in feed:
            seen.append(item)

    done = plan.spawn(reader())
    for item in "ab":
        feed.append(item)
        plan.advance()
        assert (seen[-1], done.done) == (item, False)
    feed.close()
    plan.advance()
    assert (seen, done.done) == (["a", "b"], True)


PROBLEMS = {
    "discovery": (
        lambda u, p: 1e-3 + p * u + u**3 - u**5,
        {"p": (-0.5, 0.5)},
        {"discover": True, "max_searches": 8},
    ),
    "slices": (
        lambda u, p, q: (p - q**2) * u - u**3,
        {"p": (-1, 1), "q": (0, 0.8)},
        {"zero": {}, "arm": {"from": "zero", "sign": {"u": 1}}},
    ),
}


def planned(name, memory=None):
    """The memory of a whole first stage, and what came of it."""
    f, ranges, branches = PROBLEMS[name]
    stated = {"parameters": ranges, "snapshots": {"file": "", "table": ""}}
    study = Study.model_validate(stated | {"sampling": {"count": 6, "pack": 2, "lines": 4}})
    sections = {
        "branches": Branches.model_validate(branches),
        "stability": Stability(search="near"),
    }
    study, memory = study.model_copy(update=sections), memory or Memory(Ode(f, **ranges))
    found = memory.run(lambda plan: trace_and_sample(plan, memory.context, study))
    return memory, to_json(found)


@cache
def in_order(name):
    memory, found = planned(name)
    assert len(found["diagram"]["pieces"]) > 2 and len(found["samples"]) > 20
    return memory, found


@pytest.mark.parametrize("name", PROBLEMS)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.randoms(use_true_random=True))
def test_the_same_results_in_any_order_give_the_same_plan(name, random):
    memory, expected = in_order(name)
    plan = Plan(Results())

    class Replay(Memory):
        def run(self, program):
            result = plan.spawn(program(plan))
            while plan.advance() or plan.ready:
                waiting = [k for t in plan.ready.values() for k in t.keys if k not in plan.known]
                # Several may arrive before the plan looks again, and a task's one by one.
                for key in random.sample(waiting, random.randint(1, min(len(waiting), 3))):
                    plan.learn(key, memory.known[key])
            return result.value

    assert planned(name, Replay(memory.context.system))[1] == expected
    assert plan.known == memory.known


def test_a_resumed_plan_does_no_work():
    memory, expected = in_order("discovery")
    before = memory.context.system.solver.meter.counts.total()
    assert planned("discovery", memory)[1] == expected
    assert memory.context.system.solver.meter.counts.total() == before
