"""Turns a problem as it is stated into its full-order (finite element) model.

The model is M du/dt + F(u; mu) = 0. A *state* u is the array of this MPI rank's degrees of freedom,
and a *point* mu is an array of the parameters. In the *state of rest*, each component of each field
is the constant nearest to zero within the range of its Dirichlet values. An *output* is a scalar
function of u and mu. All functions that make or take states must be called by every rank.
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
        warnings: messages that say where this differs from the problem that was stated.
        initial: the state from which a solve starts, if that is not the state of rest.
    """

    model: FullModel
    outputs: dict[str, Functional]
    warnings: list[str]
    initial: Array | None

    @property
    def sampled(self) -> bool:
        """Whether a reduced model needs empirical quadrature, which samples integrands at points.

        It does if something cannot be projected once for all parameters. That is so for a general
        term of F, which is not at most quadratic in u and affine in functions of mu. It is also so
        for an output with such an integral, and for a mean-pressure equation (a *level*) whose
        weights are not affine in that sense.
        """
        integrals = any(output.integrals or output.powers for output in self.outputs.values())
        levels = any(not level.weights for level in self.model.levels)
        return bool(self.model.general) or integrals or levels

    def measure(self, state: Array, point: Array, rate: Array | None = None) -> dict[str, float]:
        """Return the value of each output, by name. `rate` is du/dt, if the state is not steady."""
        return {
            name: output(self.model, state, point, rate) for name, output in self.outputs.items()
        }

    def interpolate(self, fields: Formulas, point: Array, rest: Array | float = 0.0) -> Array:
        """Return the state that interpolates these formulas on the mesh as deformed at `point`.

        `fields` has a formula for each component of some fields. The other fields are as in `rest`,
        which is a state or a number.
        """
        return interpolate(self.model.space_at(point), fields, self.model.domain.named(point), rest)

    def guessed(self, fields: Formulas, point: Array) -> Array:
        """As `interpolate`, with the other fields from `initial`, or else the state of rest."""
        rest = self.model.rest(point) if self.initial is None else self.initial
        return self.interpolate(fields, point, rest)


def discretize(problem: Problem, guesses: Sequence[StatedGuess] = ()) -> DiscreteProblem:
    """Assemble the problem, and remove the singularities of its Jacobian. This solves nothing.

    The terms of the weak form are assembled first. Periodicity, slip and continuity across cuts in
    the mesh (thin walls) become linear constraints among the degrees of freedom. Three kinds of
    null vector of the Jacobian are then found and removed:

        1. A field without a time derivative may *float*, as an enclosed pressure does by a
           constant. It is given the mean zero.
        2. An integral may be conserved. A term of rank one holds it at the stated value, or else
           at its value in the first states.
        3. A pattern may slide along a periodic direction. A phase condition holds it in place.

    Null vectors are sought near the first of the guesses, or without one near the state of rest.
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
    model.add_output_coefficients(
        theta for own in problem.outputs.values() for theta, _ in (*own.linear, *own.constant)
    )
    return discrete


def _starts(problem: DiscreteProblem, guesses: Sequence[StatedGuess]) -> list[tuple[Array, Array]]:
    """Return the state and the point of each guess, with periodicity and slip imposed on it.

    Without guesses, the one pair is the state of rest and the middle of the parameters' box.
    """
    model = problem.model
    states = []
    for guess in guesses:
        with blaming(*guess.key):
            state = problem.guessed(guess.formulas, guess.point)
        states.append((model.expanded(state), guess.point))
    return states or [(model.rest(model.domain.middle), model.domain.middle)]
