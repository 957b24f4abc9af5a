"""Which field stands in which equation, and the roles that follow for the constraint fields.

All of it is read from the graphs of the integrands. Nothing is assembled.

An integrand is a sum of *fluxes* times *slots*, which are the values and derivatives of the test
function's components. The equation of a field is made of the fluxes of that field's slots, and
another field stands in it if such a flux depends on it. A separated integral has the fluxes as
functions of the parameters times polynomials in the state, plus a rest. A *constraint* field is one
without a time derivative, such as a pressure.
"""

import numpy as np

from hpcrom.fom.forms.lowering import Scalars
from hpcrom.fom.forms.separation import SeparatedIntegral
from hpcrom.fom.forms.slots import Fluxes, Slot
from hpcrom.fom.space import Space
from hpcrom.study.domain import Mask
from hpcrom.symbolic.expressions import Expression
from hpcrom.symbolic.graph import UNIT, ZERO


class Couplings:
    """The couplings of the integrals that were noted. Fields and equations have the space's order.

    Attributes:
        plain: (equations, fields); whether the field stands in a linear term of that equation
            whose coefficient is constant.
        other: (equations, fields); whether it stands there in any other way.
        sources: for each equation, whether it has a part that is no polynomial with a coefficient.
        gradients: for each equation, whether it holds a derivative of its test function.
    """

    def __init__(self, space: Space) -> None:
        count = len(space.fields)
        self.plain: Mask = np.zeros((count, count), bool)
        self.other: Mask = np.zeros((count, count), bool)
        self.sources: Mask = np.zeros(count, bool)
        self.gradients: Mask = np.zeros(count, bool)
        self._names = list(space.fields)
        self._fields = [self._names.index(field.name) for field, _ in space.scalars]
        self._constraints = np.array([field.constraint for field in space.fields.values()])

    def note(self, scalars: Scalars, coefficient: Expression, part: SeparatedIntegral) -> None:
        """Adds the couplings of this coefficient times an integral."""
        for polynomial in part.polynomials:
            constant = not coefficient.names and not scalars.graph.names[polynomial.theta]
            table = self.plain if constant and polynomial.degree == 1 else self.other
            self._mark(table, scalars, polynomial.fluxes)
        self._mark(self.other, scalars, part.rest)
        for slot in part.rest:
            self.sources[self._field(slot)] = True

    @property
    def coupled(self) -> Mask:
        """(equations, fields); whether the field stands in that equation at all."""
        return self.plain | self.other

    @property
    def saddles(self) -> tuple[str, ...]:
        """The constraint fields that are coupled to no constraint field, like a pressure."""
        either_way = self.coupled | self.coupled.T
        alone = ~either_way[:, self._constraints].any(axis=1)
        return self._named(self._constraints & alone)

    @property
    def multipliers(self) -> tuple[str, ...]:
        """The saddles that only linear terms with constant coefficients hold.

        A reduced basis meets their equations by construction, and so can do without them.
        """
        linear = self._named(~(self.other | self.other.T).any(axis=1) & ~self.sources)
        return tuple(name for name in self.saddles if name in linear)

    @property
    def constrained(self) -> dict[str, set[str]]:
        """For each constraint field that acts as a multiplier, the fields on which it acts.

        Those stand in its equation, and it stands in theirs. It acts so if it is a saddle, or if
        its equation has no gradient of the test function, as in a nearly incompressible solid. A
        constraint field with such a gradient, like an electric potential, does not.
        """
        mutual = self.coupled & self.coupled.T
        return {
            name: set(self._named(mutual[index]))
            for index, name in enumerate(self._names)
            if self._constraints[index] and (name in self.saddles or not self.gradients[index])
        }

    def _mark(self, table: Mask, scalars: Scalars, fluxes: Fluxes) -> None:
        """Marks the fields on which each flux has a derivative, in the row of its equation."""
        graph = scalars.graph
        for test, flux in fluxes.items():
            self.gradients[self._field(test)] |= bool(test.axes)
            for name in sorted(graph.names[flux] & scalars.states.keys()):
                if graph.derivatives([flux], {name: UNIT}) != [ZERO]:
                    table[self._field(test), self._field(scalars.states[name])] = True

    def _field(self, slot: Slot) -> int:
        return self._fields[slot.component]

    def _named(self, fields: Mask) -> tuple[str, ...]:
        return tuple(name for name, chosen in zip(self._names, fields, strict=True) if chosen)
