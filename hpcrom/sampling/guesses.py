"""The first guess for a target, and how near to it a state on the branch must lie. Collective."""

from dataclasses import dataclass, replace

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.stepping.arcs import Arc
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.sampling.targets import Target
from hpcrom.solvers.scales import Metric
from hpcrom.study.domain import Array

AMPLIFIED = 1e3
"""By how much a solve may magnify round-off, as beside a bifurcation."""
_SHARE = 0.4
"""Of the distance to a bifurcation. The branch that crosses there is about as far away."""
_ARCS_KEPT = 12
"""Each holds some 14 vectors."""


@dataclass(frozen=True)
class Job:
    """A state on the branch lies within `radius` of the guess, in the `metric`.

    Attributes:
        sizes: for each field, that against which its accuracy is measured.
        outward: between slices, the way from a bifurcation to the guess. The guess may be off by
            more than its length, but not along it.
    """

    target: Target
    mu: Array
    guess: Array
    metric: Metric
    radius: float
    sizes: Array
    outward: Array | None = None

    def holds(self, state: Array) -> bool:
        move, metric = state - self.guess, self.metric
        if self.outward is not None:
            length = metric.norm(self.outward)
            if not abs(metric.dot(move, self.outward)) <= (_SHARE * length + 1e-8) * length:
                return False
        return metric.norm(move) <= self.radius


class Guesses:
    """It keeps the steps and the modes that the next target is likely to need too."""

    def __init__(self, context: SolverContext) -> None:
        self.context, self.system = context, context.system
        self._arcs: dict[tuple[str, str], Arc] = {}
        self._modes: tuple[str, Array] = "", np.empty(0)

    def job(self, target: Target) -> Job:
        return self.from_skeleton(target) if target.prediction is None else self._from_model(target)

    def from_skeleton(self, target: Target) -> Job:
        sources, system = target.sources, self.system
        curve = Curve(self.context, target.scaled[1:], *(n for s in sources for n in (s.a, s.b)))
        states, lengths, metric = [], [], curve.metric
        for source in sources:
            if (name := (source.a.name, source.b.name)) not in self._arcs:
                self._arcs = dict(list(self._arcs.items())[1 - _ARCS_KEPT :])
                self._arcs[name] = curve.arc(*curve.ends(source.a, source.b))
            states.append(self._arcs[name].state_at(source.lam))
            lengths.append(self._arcs[name].length)
        weights = np.array([source.weight for source in sources])
        guess, outward = weights @ np.array(states), None
        radius = 0.05 * min(lengths[0], 0.3)
        apexes = [self.context.load(s.apex.key, s.apex.role)[0] for s in sources if s.apex]
        if target.between is not None:
            # One slice says nothing of how the state changes across slices.
            radius += max(metric.norm(guess - state) for state in states) or 1.0
            if target.apex is not None:
                outward = (
                    guess - weights @ np.array(apexes)
                    if len(apexes) == len(states)
                    else states[0] - apexes[0]
                )
        elif apexes:
            radius = min(radius, _SHARE * metric.norm(guess - apexes[0]))
        radius += 1e-8 + AMPLIFIED * curve.relative(curve.noise)
        mu = system.domain.from_scaled(np.array(target.scaled))
        sizes = np.maximum(system.unknowns.variation(guess), 1e-6 * curve.variations)
        target = replace(target, prediction=None)
        return Job(target, mu, system.with_boundary(guess, mu), metric, radius, sizes, outward)

    def _from_model(self, target: Target) -> Job:
        system, prediction = self.system, target.prediction
        assert prediction is not None
        if self._modes[0] != prediction.modes:
            names = (f"mode-{j}" for j in range(len(prediction.amplitudes)))
            self._modes = prediction.modes, np.array(self.context.load(prediction.modes, *names))
        modes, scales = self._modes[1], np.array(prediction.scales)
        # The first chord step gives the multipliers.
        guess = np.where(system.unknowns.carried, prediction.amplitudes @ modes, modes[0])
        mu = system.domain.from_scaled(np.array(target.scaled))
        sizes = np.maximum(
            system.unknowns.variation(guess), 1e-6 * np.array(target.sources[0].a.variations)
        )
        metric = Metric(system.unknowns, scales)
        return Job(target, mu, system.with_boundary(guess, mu), metric, prediction.radius, sizes)
