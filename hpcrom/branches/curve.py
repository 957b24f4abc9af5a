"""Points on the solution curve of one line, by pseudo-arclength correction. All is collective."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcrom._files import digest
from hpcrom.branches.nodes import Arc, Node
from hpcrom.errors import ConvergenceError
from hpcrom.fom.linear import PREFIX
from hpcrom.fom.newton import chord, noise_of
from hpcrom.fom.problem import Problem
from hpcrom.fom.scales import ATTAINABLE, MOVING, RESOLUTION, Metric, beyond, reciprocal
from hpcrom.parallel.records import Facts, Record
from hpcrom.study.domain import Array, Mask
from hpcrom.study.schema import Study

_FACTORIZATIONS_PER_POINT = 4


def solver_digest(study: Study) -> str:
    """A failure is stored with this, and stands only until the solver's settings change."""
    options = re.findall(rf"-{PREFIX}\S+ ?[^-\s]*", os.environ.get("PETSC_OPTIONS", ""))
    return digest(study.settings("solver"), [option.strip() for option in options])


@dataclass(frozen=True)
class Bench:
    """What a group works with. `load(key, *names)` gives this rank's part of stored vectors."""

    problem: Problem
    load: Callable[..., list[Array]]

    def counted(self, work: Callable[[], Iterable[Record]]) -> Callable[[], Iterator[Record]]:
        """The work, with the factorizations that each record cost among its facts."""

        def counting() -> Iterator[Record]:
            counts = self.problem.lu.counts
            before = Counter(counts)
            for record in work():
                record.facts["factorizations"] = dict(counts - before)
                if "failure" in record.facts:
                    record.facts["solver"] = solver_digest(self.problem.study)
                before = Counter(counts)
                yield record

        return counting


@dataclass(frozen=True)
class Point:
    """`x` and its `tangent` are states followed by the unit coordinate.

    `noise` and `variations` are as in `Node`, where they differ from those of the curve.
    """

    x: Array
    tangent: Array
    sign: int
    noise: Array | None = None
    variations: Array | None = None

    @property
    def state(self) -> Array:
        return self.x[:-1]

    @property
    def unit(self) -> float:
        return float(self.x[-1])


class Curve:
    """Measures lengths by the largest variations of the `nodes`, and by their least noise."""

    def __init__(self, bench: Bench, others: Sequence[float], *nodes: Node) -> None:
        self.bench, self.others = bench, list(others)
        self.model, self.lu = bench.problem.model, bench.problem.lu
        zeros = np.zeros(len(self.model.space.fields))
        self.noise: Array = zeros + (np.min([node.noise for node in nodes], axis=0) if nodes else 0)
        self.rescale(np.max([zeros, *(zeros + node.variations for node in nodes)], axis=0))

    def rescale(self, variations: Array) -> None:
        self.variations = variations
        self.metric = Metric(self.model.norms, np.maximum(variations, RESOLUTION * self.noise))

    @property
    def still(self) -> Mask:
        """Which fields have so far shown nothing but round-off."""
        return self.model.norms.counted & (self.variations <= MOVING * self.noise)

    def relative(self, sizes: Array) -> float:
        """The length of a state whose fields have these norms."""
        return float(np.linalg.norm(sizes * reciprocal(self.metric.scales)))

    def point(self, unit: float) -> Array:
        return self.model.domain.from_unit(np.array([unit, *self.others]))

    def theta(self, unit: float) -> Array:
        return self.model.theta(self.point(unit))

    def theta_slope(self, unit: float) -> Array:
        domain = self.model.domain
        slopes = domain.differentiate(self.model.coefficients, self.point(unit), 0)
        return slopes * domain.parameters[0].slope(unit)

    def dot(self, a: Array, b: Array) -> float:
        return self.metric.dot(a[:-1], b[:-1]) + float(a[-1] * b[-1])

    def norm(self, a: Array) -> float:
        return self.dot(a, a) ** 0.5

    def cosine(self, a: Array, b: Array) -> float:
        return self.dot(a, b) / (self.norm(a) * self.norm(b))

    def along_parameter(self, sign: float = 1.0) -> Array:
        return np.append(np.zeros(self.model.space.owned), sign)

    def load(self, node: Node) -> Point:
        state, tangent = self.bench.load(node.key, node.role, f"{node.role}-tangent")
        tangent = node.direction * np.append(tangent, node.slope)
        return Point(np.append(state, node.unit), tangent / self.norm(tangent), node.sign)

    def arc(self, a: Point, b: Point) -> Arc:
        return Arc((a.x, a.tangent), (b.x, b.tangent), self.dot)

    def record(self, key: str, facts: Facts, **points: Point) -> Record:
        """A record from which `Node.of(key, facts, role)` gives each of these points."""
        vectors: dict[str, Array] = {}
        variation = self.model.norms.variation
        for role, point in points.items():
            vectors |= {role: point.state, f"{role}-tangent": point.tangent[:-1]}
            before = self.variations if point.variations is None else point.variations
            noise = self.noise if point.noise is None else point.noise
            facts[role] = {
                "others": self.others,
                "unit": point.unit,
                "slope": float(point.tangent[-1]),
                "variations": np.maximum(before, beyond(noise, variation(point.state))).tolist(),
                "noise": noise.tolist(),
                "sign": point.sign,
                "sketch": self.model.sketch(point.state),
                "drift": self.model.sketch(point.tangent[:-1]),
            }
        return Record(key, facts, vectors)

    def correct(
        self,
        guess: Array,
        normal: Array,
        tolerance: float,
        reach: float,
        factorized: Point | None = None,
    ) -> Point:
        """The solution within `reach` of the guess, in the plane through it with this normal.

        It begins on the present factorization if that is at the point `factorized`, and leaves
        one within `tolerance` of the solution, from which a last Newton step was taken.
        """
        x, tangent = guess, None if factorized is None else factorized.tangent
        model, tolerance = self.model, max(tolerance, ATTAINABLE * self.relative(self.noise))
        weights = np.append(self.metric.weights, 1 / model.comm.size) / (0.3 * tolerance) ** 2
        for _ in range(_FACTORIZATIONS_PER_POINT):
            if tangent is not None:
                updates = partial(self._chord_step, tangent, normal)
                (x,), _ = chord(updates, x[None], model.comm, weights[None])
                if not self.norm(x - guess) <= 2 * reach:
                    x = guess
            state, theta = x[:-1], self.theta(x[-1])
            self.lu.at(state, theta)
            right = [model.residual(state, part) for part in (theta, self.theta_slope(x[-1]))]
            right.append(model.rounding(self.lu.matrix, state, theta))
            update, slope, jitter = -self.lu.solve(np.array(right))
            if self.still.any():
                # Where all of the state passes through zero, its round-off says nothing of the
                # states around it: that of a fluid at rest grows with the pressure.
                near = 0.1 * slope / max(self.relative(model.norms(slope) * ~self.still), 1.0)
                jitter += self.lu.solve(model.rounding(self.lu.matrix, near, 0 * theta))
            tangent = np.append(slope, 1.0)
            tangent /= np.copysign(self.norm(tangent), self.dot(tangent, normal))
            step = self._in_plane(update, tangent, normal)
            x = x + step
            # In the plane, as a fold magnifies round-off only along the tangent.
            noise = noise_of(model, state, self._in_plane(jitter, tangent, normal)[:-1])
            attainable = min(ATTAINABLE * self.relative(noise), 0.1 * reach)
            distance, converged = (
                self.norm(x - guess),
                self.norm(step) <= max(tolerance, attainable),
            )
            if converged and distance <= reach:
                return Point(x, tangent, self.lu.sign, noise)
            if converged:
                raise ConvergenceError("the branch bends too sharply, or has a corner")
            if not distance <= 2 * reach:
                break
        raise ConvergenceError("Newton's method does not converge")

    def _chord_step(self, tangent: Array, normal: Array, _: list[int], iterates: Array) -> Array:
        (x,) = iterates
        update = -self.lu.solve(self.model.residual(x[:-1], self.theta(x[-1])))
        return self._in_plane(update, tangent, normal)[None]

    def _in_plane(self, update: Array, tangent: Array, normal: Array) -> Array:
        step = np.append(update, 0.0)
        return step - self.dot(step, normal) / self.dot(tangent, normal) * tangent
