"""The first guess for a target, and how near to it a state on the branch must lie. Collective."""

from dataclasses import dataclass, replace

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.stepping.arcs import Arc
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.sampling.targets import Prediction, Source, Target
from hpcrom.solvers.scales import Metric
from hpcrom.study.domain import Array

AMPLIFIED = 1e3
"""By how much a solve may magnify round-off, as beside a bifurcation."""
_SHARE_OF_STEP = 0.05
_LONGEST_STEP = 0.3
"""A state may miss the interpolant of a step by this share of the step, up to such a length."""
_SHARE_OF_APEX = 0.4
"""It may miss by this share of its distance to a bifurcation. The branch that crosses there is
about as far away as the bifurcation."""
_LEAST_RADIUS = 1e-8
_LEAST_SIZE = 1e-6
"""A field's accuracy is measured against no less than this share of its variation on the branch."""
_ARCS_KEPT = 12
"""Each holds some 14 vectors."""


@dataclass(frozen=True, kw_only=True)
class FirstGuess:
    """A guess for a target. The solution on its branch lies within `radius` of it, in `metric`.

    Attributes:
        mu: the target's point, in the user's units.
        state: the guess itself, (owned,), with the boundary values.
        sizes: for each field, the size against which its accuracy is measured.
    """

    target: Target
    mu: Array
    state: Array
    metric: Metric
    radius: float
    sizes: Array

    def is_near(self, solution: Array) -> bool:
        """Whether a solution lies so near to the guess that it is on the target's branch."""
        return self.metric.norm(solution - self.state) <= self.radius


class Guesser:
    """Makes first guesses. It keeps the steps and modes that the next target is likely to need."""

    def __init__(self, context: SolverContext) -> None:
        self.context = context
        self.system = context.system
        self._arcs: dict[tuple[str, str], Arc] = {}
        self._modes_key = ""
        self._modes: Array = np.empty(0)

    def best(self, target: Target) -> FirstGuess:
        """Returns the model's prediction if the target has one, and else the skeleton's guess."""
        if target.prediction is None:
            return self.from_skeleton(target)
        return self._from_model(target, target.prediction)

    def from_skeleton(self, target: Target) -> FirstGuess:
        """Returns the weighted sum of the target's sources, each interpolated within its step."""
        system = self.system
        sources = target.sources
        curve = Curve(self.context, target.scaled[1:], *target.nodes)
        metric = curve.metric
        states = []
        lengths = []
        for source in sources:
            arc = self._arc(curve, source)
            states.append(arc.state_at(source.lam))
            lengths.append(arc.length)
        weights = np.array([source.weight for source in sources])
        guess = weights @ np.array(states)

        radius = _SHARE_OF_STEP * min(lengths[0], _LONGEST_STEP)
        apex = sources[0].apex
        if target.between is not None:
            # A single slice says nothing of how the state changes across slices.
            radius += max(metric.norm(guess - state) for state in states) or 1.0
        elif apex is not None:
            (critical,) = self.context.load(apex.key, apex.role)
            radius = min(radius, _SHARE_OF_APEX * metric.norm(guess - critical))
        radius += _LEAST_RADIUS + AMPLIFIED * curve.length_of(curve.noise)

        mu = system.domain.from_scaled(np.array(target.scaled))
        return FirstGuess(
            target=replace(target, prediction=None),
            mu=mu,
            state=system.with_boundary(guess, mu),
            metric=metric,
            radius=radius,
            sizes=np.maximum(system.unknowns.variation(guess), _LEAST_SIZE * curve.variations),
        )

    def _arc(self, curve: Curve, source: Source) -> Arc:
        """Returns the interpolant of the source's step. The oldest one makes room for it."""
        name = source.a.name, source.b.name
        if name not in self._arcs:
            if len(self._arcs) == _ARCS_KEPT:
                del self._arcs[next(iter(self._arcs))]
            self._arcs[name] = curve.arc(*curve.ends(source.a, source.b))
        return self._arcs[name]

    def _from_model(self, target: Target, prediction: Prediction) -> FirstGuess:
        """Returns the sum of the stored modes with the predicted amplitudes."""
        system = self.system
        if prediction.read is not None:
            guess = prediction.read(self.context)
        else:
            if self._modes_key != prediction.modes or len(self._modes) < len(prediction.amplitudes):
                names = (f"mode-{j}" for j in range(len(prediction.amplitudes)))
                self._modes = np.array(self.context.load(prediction.modes, *names))
                self._modes_key = prediction.modes
            # The multipliers start from their offset, mode 0. The first chord step finds them.
            carried = np.array(prediction.amplitudes) @ self._modes[: len(prediction.amplitudes)]
            guess = np.where(system.unknowns.carried, carried, self._modes[0])
        mu = system.domain.from_scaled(np.array(target.scaled))
        least_sizes = _LEAST_SIZE * np.array(target.sources[0].a.variations)
        return FirstGuess(
            target=target,
            mu=mu,
            state=system.with_boundary(guess, mu),
            metric=Metric(system.unknowns, np.array(prediction.scales or least_sizes)),
            radius=prediction.radius,
            sizes=np.maximum(system.unknowns.variation(guess), least_sizes),
        )
