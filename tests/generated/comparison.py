"""Holds hpcrom's model of a generated problem against the exact states and critical points.

A state or a critical point *lies apart* if its connected component of the solution set holds no
state that the model answered with. No continuation leads there, so only a search can find it.
"""

import time
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from random import Random

from generated.exact import components, critical_points

import hpcrom

STATE_TOLERANCE = 1e-3
"""Relative to a field's unit, or to its value if that is larger."""

RATE_TOLERANCE = 1e-3
"""Of the leading rate, relative to the rate scale."""

CRITICAL_TOLERANCE = 1e-3
"""Relative to a parameter's span."""

NEUTRAL = 2e-3
"""A point is left out if a state has a rate whose real part is below this, in rate scales."""


@dataclass
class Result:
    """`counts` says what was judged, `faults` what was wrong, and `examples` has one of each kind.

    The kinds of fault are:

    - of the run: "run raised", "run timed out";
    - of `solve_all`: "query raised", "missed state", "missed state apart";
    - of an answer: "failed solve", "wrong state", "doubled state", "unsettled", "wrong stability",
      "wrong rate";
    - of `critical`: "critical raised", "false critical point", "missed critical point",
      "missed critical point apart".
    """

    counts: Counter = field(default_factory=Counter)
    faults: Counter = field(default_factory=Counter)
    examples: dict = field(default_factory=dict)
    warnings: list = field(default_factory=list)
    run_seconds: float = 0.0

    def add_fault(self, kind, point=None, expected=None, got=None):
        self.faults[kind] += 1
        self.examples.setdefault(kind, {"point": point, "expected": expected, "got": got})


def run_and_compare(problem, folder, *, time_limit=None, **options):
    """Writes the study into the folder, runs it in `folder/run`, and compares the model.

    The `options` are those of `compare`.
    """
    study = problem.write(folder)
    run = Path(folder) / "run"
    start = time.perf_counter()
    try:
        summary = hpcrom.run(study, run, overwrite=True, time_limit=time_limit)
        model = hpcrom.load(run)
    except Exception as error:
        result = Result(run_seconds=time.perf_counter() - start)
        kind = "run timed out" if isinstance(error, hpcrom.StoppedError) else "run raised"
        result.add_fault(kind, got=repr(error))
        return result
    seconds = time.perf_counter() - start
    result = compare(problem, model, **options)
    result.run_seconds = seconds
    result.warnings = list(summary["warnings"])
    return result


def compare(problem, model, *, points=300, lines=4, rates=True):
    """Judges the answers at so many points, and `critical` on so many lines along each axis."""
    random = Random(f"comparison {problem.seed}")
    comparison = Comparison(problem, model, rates)
    for k in range(points):
        # Without rates, `stable` may come from a bound instead, so that is judged too.
        comparison.rates = rates and k % 2 == 0
        comparison.judge_point(draw_point(problem, random, in_window=k % 3 > 0))
    for parameter in problem.parameters:
        for k in range(lines if len(problem.parameters) > 1 else min(lines, 1)):
            # Every other line passes near the centre, so as to cross an island.
            others = draw_point(problem, random, in_window=True, border=0.35 if k % 2 else 0)
            del others[parameter.name]
            comparison.judge_line(parameter, others)
    comparison.count_misses()
    return comparison.result


def draw_point(problem, random, in_window, border=0):
    """Uniform in the parameters, or `in_window` in the unit box less a `border` on each side.

    Only a wide range tells the two apart: nine tenths of its coordinate lie in its window.
    """
    if not in_window:
        return {p.name: random.uniform(p.low, p.high) for p in problem.parameters}
    limits = [p.coordinate(p.high) for p in problem.parameters]
    return problem.point([random.uniform(border, limit - border) for limit in limits])


@dataclass(frozen=True)
class Miss:
    """Something exact that the model lacks, and the pairs (point, sheets) on which it lies."""

    kind: str
    involved: list
    example: dict


class Comparison:
    """Misses are counted last, since whether they lie apart depends on all the answers."""

    def __init__(self, problem, model, rates):
        self.problem = problem
        self.model = model
        self.rates = rates
        self.result = Result()
        self.answered = []
        self.misses = []

    def judge_point(self, point):
        states = self.problem.states(point)
        neutral = NEUTRAL * self.problem.rate_scale
        if any(abs(rate.real) < neutral for state in states for rate in state.rates):
            self.result.counts["points left out"] += 1
            return
        self.result.counts["points"] += 1
        self.result.counts["states"] += len(states)
        options = {"rates": True} if self.rates else {}
        try:
            answers = self.model.solve_all(point, **options)
        except hpcrom.OutOfRangeError:
            answers = []
        except Exception as error:
            self.result.add_fault("query raised", point, got=repr(error))
            return

        self.result.counts["answers"] += len(answers)
        matched = []
        for answer in answers:
            state = self.match(point, answer, states, matched)
            if state is not None:
                matched.append(state)
                self.answered.append((point, state.sheets))
                self.judge_stability(point, answer, state)
        for state in states:
            if state not in matched:
                got = [answer_record(answer) for answer in answers]
                example = {"point": point, "expected": state_record(state), "got": got}
                self.misses.append(Miss("missed state", [(point, state.sheets)], example))

    def match(self, point, answer, states, matched):
        """The state that the answer stands for. If there is none left, that is a fault."""
        near = [state for state in states if self.is_near(answer, state)]
        free = [state for state in near if state not in matched]
        if free:
            return min(free, key=lambda state: self.distance(answer, state))
        if not answer.converged:
            kind = "failed solve"
        elif near:
            kind = "doubled state"
        else:
            kind = "wrong state"
        expected = [state_record(state) for state in states]
        self.result.add_fault(kind, point, expected, answer_record(answer))
        return None

    def is_near(self, answer, state):
        return answer.converged and self.distance(answer, state) < STATE_TOLERANCE

    def distance(self, answer, state):
        units = self.problem.field_units
        return max(
            abs(answer.outputs[name] - value) / max(abs(value), units[name])
            for name, value in state.fields.items()
        )

    def judge_stability(self, point, answer, state):
        expected = state_record(state)
        got = answer_record(answer)
        if answer.stable is None:
            self.result.add_fault("unsettled", point, expected, got)
        elif answer.stable != (state.growing_modes == 0):
            self.result.add_fault("wrong stability", point, expected, got)
        if self.rates and not self.has_leading_rate(answer, state):
            got = got | {"rates": rate_pairs(answer)}
            self.result.add_fault("wrong rate", point, expected, got)

    def has_leading_rate(self, answer, state):
        """Either one of a complex pair may come first."""
        pairs = rate_pairs(answer)
        if not pairs:
            return False
        real, imaginary = pairs[0]
        error = abs(complex(real, abs(imaginary)) - state.rates[0])
        return error <= RATE_TOLERANCE * self.problem.rate_scale

    def judge_line(self, parameter, others):
        """A critical point within the tolerance of an end of the range may be listed, or not."""

        def agree(first, second):
            return abs(first - second) <= CRITICAL_TOLERANCE * parameter.span(first)

        self.result.counts["lines"] += 1
        try:
            listed = [entry["parameters"][parameter.name] for entry in self.model.critical(others)]
        except Exception as error:
            self.result.add_fault("critical raised", others, got=repr(error))
            return

        # Beside a cusp, two true folds may lie within one step of the exact scan.
        between = [(first + second) / 2 for first, second in pairwise(sorted(listed))]
        exact = critical_points(self.problem, parameter, others, CRITICAL_TOLERANCE, between)
        values = [critical.value for critical in exact]
        for value in listed:
            if not any(agree(true_value, value) for true_value in values):
                point = others | {parameter.name: value}
                expected = {parameter.name: values}
                self.result.add_fault("false critical point", point, expected, listed)
        for critical in exact:
            if agree(parameter.low, critical.value) or agree(parameter.high, critical.value):
                continue
            self.result.counts["critical points"] += 1
            if not any(agree(critical.value, value) for value in listed):
                expected = {parameter.name: critical.value}
                example = {"point": others, "expected": expected, "got": listed}
                self.misses.append(Miss("missed critical point", critical.involved, example))

    def count_misses(self):
        if not self.misses:
            return
        involved = [state for miss in self.misses for state in miss.involved]
        labels = iter(components(self.problem, self.answered + involved))
        reached = {next(labels) for _ in self.answered}
        for miss in self.misses:
            own = {next(labels) for _ in miss.involved}
            kind = miss.kind if own & reached else f"{miss.kind} apart"
            self.result.add_fault(kind, **miss.example)


def rate_pairs(answer):
    if answer.growth_rates is None:
        return []
    return [[float(real), float(imaginary)] for real, imaginary in answer.growth_rates]


def state_record(state):
    rates = [[rate.real, rate.imag] for rate in state.rates]
    return {"sheets": list(state.sheets), "outputs": state.fields, "rates": rates}


def answer_record(answer):
    return {
        "branch": answer.branch,
        "status": str(answer.status),
        "outputs": {name: float(value) for name, value in answer.outputs.items()},
        "stable": None if answer.stable is None else bool(answer.stable),
    }
