"""The equations F(u; lam) = 0 on one slice, with the inner product that defines arclength.

A slice holds all parameters fixed but the first, and lam is that one, scaled to run from 0 to 1. A
point is x = (u, lam), an array (owned + 1,): this rank's part of the state, and then lam, which
every rank holds. Arclength is

    ds^2 = sum_f |du_f|^2 / scale_f^2 + dlam^2,

where the sum is over the fields f. The scale of a field is its variation along the branch, so no
length depends on units or offsets. Whatever touches a state is collective.

J is dF/du. The *variation* of a field is the largest |u - mean(u)| that it has shown, and its
*noise* is the norm of its round-off. A constraint field such as the pressure may be left out of the
sum: `unknowns.counted` marks the fields that are in it. A *guide* is the predictor's polynomial for
one continuation step.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcrom.solvers.scales import ATTAINABLE, RESOLUTION, Metric, beyond, reciprocal
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.continuation import ContinuationOptions
from hpcrom.study.domain import Array, Mask


@dataclass(frozen=True)
class Point:
    """A point of a branch with its vectors in memory.

    Attributes:
        x: (u, lam), of shape (owned + 1,).
        tangent: the unit tangent, of the same shape.
        sign: that of det J, or 0 if J is singular or the sign is not known.
        noise: for each field, the norm of its round-off, if it was estimated at this point.
        variations: for each field, its variation, if that differs from the slice system's.
        place: from 0 to 1, where it lies on the guide of its step, if there is one.
    """

    x: Array
    tangent: Array
    sign: int
    noise: Array | None = None
    variations: Array | None = None
    place: float | None = None

    @property
    def state(self) -> Array:
        return self.x[:-1]

    @property
    def lam(self) -> float:
        return float(self.x[-1])


class SliceSystem:
    """A nonlinear system as a function of x = (u, lam).

    Attributes:
        fixed: the scaled coordinates of the other parameters.
        noise: for each field, the norm of its round-off.
        variations: for each field, the largest |u - mean(u)| that the branch has shown.
        metric: the inner product of states. Its scales are the variations, but no less than the
            noise allows.
        factorized_at: the point of the last call of `factorize`.
    """

    def __init__(
        self,
        system: NonlinearSystem,
        fixed: Sequence[float],
        options: ContinuationOptions,
        *,
        noise: Array,
        variations: Array,
    ) -> None:
        self.system = system
        self.solver = system.solver
        self.unknowns = system.unknowns
        self.fixed = list(fixed)
        self.options = options
        self.noise = noise
        self.factorized_at: Array | None = None
        self.rescale(variations)

    def rescale(self, variations: Array) -> None:
        """Sets the variations, and with them the scales max(variation, RESOLUTION noise).

        The system is told of them too, so that it can tell a spatial pattern from round-off.
        """
        self.variations = variations
        self.system.expect(variations)
        self.metric = Metric(self.unknowns, np.maximum(variations, RESOLUTION * self.noise))

    @property
    def unscaled(self) -> Mask:
        """For each field, whether it counts in lengths but has shown only round-off so far."""
        return self.unknowns.counted & (beyond(self.noise, self.variations) == 0)

    def rescale_unscaled(self, sizes: Array) -> None:
        """Raises the variation of each `unscaled` field to its entry of `sizes`."""
        raised = np.maximum(self.variations, sizes)
        self.rescale(np.where(self.unscaled, raised, self.variations))

    def mu(self, lam: float) -> Array:
        """All parameters, in the user's units."""
        return self.system.domain.from_scaled(np.array([lam, *self.fixed]))

    def dmu(self, lam: float) -> Array:
        """The derivative of `mu` in lam."""
        return np.append(self.system.domain.parameters[0].slope(lam), np.zeros(len(self.fixed)))

    def residual(self, x: Array) -> Array:
        """F(u; lam)."""
        return self.system.residual(x[:-1], self.mu(x[-1]))

    def lam_derivative(self, x: Array) -> Array:
        """F_lam, the derivative of F in lam."""
        return self.system.parameter_derivative(x[:-1], self.mu(x[-1]), self.dmu(x[-1]))

    def factorize(self, x: Array) -> None:
        """Prepares the linear solver for J = dF/du at x."""
        self.solver.factorize(x[:-1], self.mu(x[-1]))
        self.factorized_at = x

    def solve(self, right: Array, tolerance: float, *, transpose: bool = False) -> Array:
        """J^-1 or J^-T times a vector or each of several rows, on the present factorization."""
        tolerance = self.linear_tolerance(tolerance)
        return self.solver.solve(right, transpose=transpose, tolerance=tolerance)

    def linear_tolerance(self, wanted: float) -> float:
        """The tolerance for a linear solve.

        It is zero while a field has no scale, since any error would pass for a motion of it.
        """
        return 0.0 if self.unscaled.any() else wanted

    def length_of(self, norms: Array) -> float:
        """sqrt(sum_f (norms_f / scale_f)^2), the length of a state with these field norms."""
        return float(np.linalg.norm(norms * reciprocal(self.metric.scales)))

    @property
    def attainable(self) -> float:
        """The shortest Newton step that round-off allows one to ask for."""
        return ATTAINABLE * self.length_of(self.noise)

    def dot(self, a: Array, b: Array) -> float:
        """The inner product of arclength, for two vectors (u, lam)."""
        return self.metric.dot(a[:-1], b[:-1]) + float(a[-1]) * float(b[-1])

    def norm(self, a: Array) -> float:
        return self.dot(a, a) ** 0.5

    def cosine(self, a: Array, b: Array) -> float:
        return self.dot(a, b) / (self.norm(a) * self.norm(b))

    def along_parameter(self, sign: float = 1.0) -> Array:
        """The vector (0, sign). As the normal of a plane, it holds lam fixed."""
        return np.append(np.zeros(len(self.unknowns.field)), sign)
