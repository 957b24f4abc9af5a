"""A problem as it is stated: its weak form, conditions, parameters and outputs.

This is all that the full-order model is told. A user's script makes one from the objects of
DOLFINx, and `equations.build` makes one from a study file. `discrete_problem.discretize` assembles
either.
"""

from collections.abc import Mapping, Sequence

import ufl
from dolfinx.fem import Constant, DirichletBC, Function

from hpcrom.fom.conditions.stated import Conditions
from hpcrom.fom.forms.terms import WeakTerm
from hpcrom.fom.inertia import TimeFactors
from hpcrom.fom.outputs import Functional
from hpcrom.fom.script.translation import Translation
from hpcrom.fom.symbols import Symbols
from hpcrom.study.domain import Array


class Problem:
    """The equations M(mu) du/dt + F(u; mu) = 0, whose steady states a model is to give.

    Making one is collective on the mesh's communicator. It leaves the given objects as they are.

    Args:
        residual: the UFL form of F, as `NonlinearProblem` takes it.
        state: the `Function` u. Unless it is zero, it is also the first guess. For a blocked
            problem, the residual and the state are lists.
        bcs: the `DirichletBC`s.
        parameters: by name, a `Constant` of the forms or the conditions with the ends of its
            range, as in {"lam": (constant, 0, 4)}. Branches are followed along the first.
        outputs: by name, a scalar form of the state.
        inertia: the bilinear form of M. By default it is the L2 product of all fields but the
            multipliers, which are the fields that do not stand in their own equation.
        fields: a name for each field of the state.
    """

    symbols: Symbols
    """The space, the parameters' domain, and the UFL objects in which the forms are written."""
    weak_form: list[WeakTerm]
    """The terms of F, with each equation divided as the `time_factors` say."""
    conditions: Conditions
    outputs: dict[str, Functional]
    time_factors: TimeFactors
    warnings: list[str]
    """They say where the problem is not taken quite as it was stated."""
    initial: Array | None = None
    """The state from which a solve starts, if that is not the state of rest."""
    initial_value: float = 0.0
    """The value of the first parameter that goes with the `initial` state."""

    def __init__(
        self,
        residual: ufl.Form | Sequence[ufl.Form],
        state: Function | Sequence[Function],
        bcs: Sequence[DirichletBC] | None = None,
        *,
        parameters: Mapping[str, tuple[Constant, float, float]] | None = None,
        outputs: Mapping[str, ufl.Form] | None = None,
        inertia: ufl.Form | Sequence[ufl.Form] | None = None,
        fields: Sequence[str] | None = None,
    ) -> None:
        script = Translation(residual, state, parameters=parameters, inertia=inertia, names=fields)
        self.symbols = script.symbols
        self.initial, self.initial_value = script.first_guess()
        self.time_factors, self.warnings = script.time_factors()
        self.weak_form = self.time_factors.divided(self.symbols, script.weak_form())
        self.conditions = Conditions(script.prescribed(bcs))
        self.outputs = script.outputs(outputs)
        script.require_all_parameters()

    @classmethod
    def of(
        cls,
        symbols: Symbols,
        weak_form: list[WeakTerm],
        *,
        conditions: Conditions,
        outputs: dict[str, Functional],
        time_factors: TimeFactors,
        warnings: list[str],
    ) -> "Problem":
        """The problem of parts that are written in hpcrom's own `symbols` already.

        These can say more than the objects of DOLFINx can, such as slip or a mesh that moves.
        """
        problem = cls.__new__(cls)
        problem.symbols = symbols
        problem.weak_form = weak_form
        problem.conditions = conditions
        problem.outputs = outputs
        problem.time_factors = time_factors
        problem.warnings = warnings
        return problem
