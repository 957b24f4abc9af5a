"""Time derivatives with a factor: tau du/dt + F = 0, where tau = theta(mu) s(x).

The field's equation is divided by theta, and by the largest s. So the mass matrix stays the same
for all parameters, and holds only how the factor varies in space.
"""

from dataclasses import dataclass, field
from typing import Any

import ufl

from hpcrom.errors import InputError
from hpcrom.fom.forms.builder import range_of
from hpcrom.fom.symbols import Symbols
from hpcrom.study.checks import blaming, probe_points
from hpcrom.study.schema import Study
from hpcrom.symbolic.algebra import separate
from hpcrom.symbolic.expressions import COORDINATES, Expression

_NO_PRODUCT = "it must be a function of the parameters times one of the place"


@dataclass
class TimeFactors:
    """By field, for those that have one.

    Attributes:
        reciprocals: what its equation is multiplied by.
        shapes: the UFL factor in its mass, if it varies. All lie between `least` and 1.
    """

    reciprocals: dict[str, Expression] = field(default_factory=dict)
    shapes: dict[str, Any] = field(default_factory=dict)
    least: float = 1.0


def time_factors(symbols: Symbols, study: Study) -> TimeFactors:
    """Collective."""
    factors, domain = TimeFactors(), study.domain
    for name, source in study.equations.time_factor.items() if study.equations else []:
        with blaming("equations", "time_factor", name):
            if symbols.space.field(name).constraint:
                raise InputError(f"{name} is a constraint, and so has no time derivative")
            parts = separate(Expression.parse(source), COORDINATES + study.properties)
            if parts == {}:
                raise InputError("a field with no time derivative belongs in `constraints`")
            if parts is None or len(parts) > 1:
                raise InputError(_NO_PRODUCT)
            ((theta, shape),) = parts.items()
            varying = ufl.as_ufl(symbols(shape))
            if (varying * ufl.dx(symbols.space.mesh)).constants():  # Those of a material's value.
                raise InputError(_NO_PRODUCT)
            moving = symbols.deformation
            shapes = [domain.middle, *([] if moving is None else moving.samples[:8])]
            ends = [end for mu in shapes for end in range_of(symbols, varying, mu)]
            low, high = min(ends), max(ends)
            values = domain.evaluate([theta], probe_points(domain))
            if not ((values * low > 0) & (values * high > 0)).all():
                raise InputError("it must be positive, everywhere and for all parameters")
            largest = max(low, high, key=abs)
            factors.reciprocals[name] = Expression(("/", ("number", 1 / largest), theta.tree))
            if low < high:
                factors.shapes[name] = varying / largest
                factors.least = min(factors.least, low / largest, high / largest)
    return factors
