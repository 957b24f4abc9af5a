"""From a problem as it is stated to its full-order model. All is collective.

The steps are: assemble the terms, make the constraints of periodicity and slip, and then find and
hold all that would leave the Jacobian singular: the level of a pressure, a conserved integral, or
the phase of a pattern that can slide.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from hpcrom.errors import blaming
from hpcrom.fom.conditions.dirichlet import Formulas, interpolate
from hpcrom.fom.conditions.multipoint import multipoint_constraints
from hpcrom.fom.conditions.phase_condition import Sliding, sliding_periods
from hpcrom.fom.conditions.thin_walls import wall_ties
from hpcrom.fom.forms.builder import build_terms
from hpcrom.fom.model import FullModel
from hpcrom.fom.nullspaces.conservation import held_integrals
from hpcrom.fom.nullspaces.rate import typical_rate
from hpcrom.fom.nullspaces.search import NullSearch
from hpcrom.fom.outputs import Functional
from hpcrom.fom.problem import Problem
from hpcrom.study.domain import Array


@dataclass(frozen=True)
class StatedGuess:
    """Formulas for some fields, which are near a solution at this point of the parameters.

    Errors in them are reported under the `key`.
    """

    formulas: Formulas
    point: Array
    key: tuple[str, ...]


@dataclass(frozen=True)
class DiscreteProblem:
    """A problem with its terms assembled, ready to be solved.

    Attributes:
        warnings: they say where this is not quite the problem that was stated.
        initial: the state from which a solve starts, if that is not the state of rest.
    """

    model: FullModel
    outputs: dict[str, Functional]
    warnings: list[str]
    initial: Array | None

    @property
    def sampled(self) -> bool:
        """Whether a reduced model of it needs empirical quadrature."""
        integrals = any(output.integrals or output.powers for output in self.outputs.values())
        levels = any(not level.weights for level in self.model.levels)
        return bool(self.model.general) or integrals or levels

    def measure(self, state: Array, point: Array, rate: Array | None = None) -> dict[str, float]:
        """Every output. `rate` is du/dt, if the state is not steady."""
        return {
            name: output(self.model, state, point, rate) for name, output in self.outputs.items()
        }

    def interpolate(self, fields: Formulas, point: Array, rest: Array | float = 0.0) -> Array:
        """The state with these formulas, and the other fields as in `rest`."""
        return interpolate(self.model.space_at(point), fields, self.model.domain.named(point), rest)

    def guessed(self, fields: Formulas, point: Array) -> Array:
        """The state with these formulas. The other fields are the initial ones, or at rest."""
        rest = self.model.rest(point) if self.initial is None else self.initial
        return self.interpolate(fields, point, rest)


def discretize(problem: Problem, guesses: Sequence[StatedGuess] = ()) -> DiscreteProblem:
    """Assemble the problem. This solves nothing.

    Null modes are sought near the first of the guesses, or without one near the state of rest.
    """
    symbols = problem.symbols
    conditions = problem.conditions
    prescribed = conditions.prescribed
    terms = build_terms(symbols, problem.weak_form)
    # A reduced basis leaves a multiplier out, which would lose a value such as a pinned pressure.
    terms.multipliers = tuple(name for name in terms.multipliers if name not in prescribed.fields)
    ties = wall_ties(symbols.space, conditions.cut, terms.constrained)
    multipoint = multipoint_constraints(
        symbols.space,
        slip=conditions.slip,
        pairings=conditions.periodic,
        ties=ties,
        fixed=prescribed.fixed,
        shaped=symbols.deformation.space_at(symbols.domain.middle),
    )
    model = FullModel(symbols, terms, prescribed, problem.time_factors, multipoint)
    for output in problem.outputs.values():
        model.add_coefficients(theta for theta, _ in (*output.linear, *output.constant))
    discrete = DiscreteProblem(model, problem.outputs, list(problem.warnings), problem.initial)
    starts = _starts(discrete, guesses)

    model.hold_floating(NullSearch(model, conditions.slip, *starts[0]).floating())
    held = held_integrals(model, conditions, starts)
    discrete.warnings.extend(held.warnings)
    sliding = None
    periods = sliding_periods(symbols, conditions.periodic, terms.axes | conditions.axes)
    if len(periods):
        rate = typical_rate(model, *starts[0])
        sliding = Sliding(symbols, periods, rate, model.free, problem.time_factors.shapes)
    model.deflate(held.terms, sliding)
    return discrete


def _starts(problem: DiscreteProblem, guesses: Sequence[StatedGuess]) -> list[tuple[Array, Array]]:
    """The state and the point of each guess. Without any, the state of rest in the middle."""
    model = problem.model
    states = []
    for guess in guesses:
        with blaming(*guess.key):
            state = problem.guessed(guess.formulas, guess.point)
        states.append((model.expanded(state), guess.point))
    return states or [(model.rest(model.domain.middle), model.domain.middle)]
