"""From a user's DOLFINx objects to the parts of a problem. All is collective.

The mesh, the tags and all data stay the user's own. The state, the test function and the parameters
are replaced by hpcrom's `Symbols`, in one mixed space of the same elements. So the user's state and
constants are never written to, and the discrete equations are the ones that DOLFINx would solve.

The equations are M du/dt + F(u; mu) = 0, with the *residual* F and the *inertia* M. A *constraint*
is a field that has no time derivative. A *place* is an index into the user's list of functions.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl

from hpcrom.errors import InputError
from hpcrom.fom.conditions.dirichlet import Affine, Prescribed
from hpcrom.fom.forms.builder import couplings_of
from hpcrom.fom.forms.terms import WeakTerm
from hpcrom.fom.inertia import TimeFactors, factors_of_form
from hpcrom.fom.outputs import Functional, integrals_of
from hpcrom.fom.script.fields import as_functions, element_of, named_fields
from hpcrom.fom.script.forms import as_form, equations_of, prepared
from hpcrom.fom.script.jacobian_blocks import JacobianBlocks
from hpcrom.fom.script.mesh import input_mesh
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import Symbols
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.mesh.skin import skin_of
from hpcrom.parallel.groups import allreduce, largest
from hpcrom.study.domain import Array, Domain, Parameter
from hpcrom.symbolic.expressions import COORDINATES, ONE, Expression
from hpcrom.symbolic.parser import RESERVED

_PARAMETERS = '{"lam": (constant, low, high)}'

Equations = list[tuple[ufl.Form, int]]
"""Forms that each hold one test function, with the place of the function that this goes with."""


class Translation:
    """Making it sets up the `symbols`. Each public method then gives one part of the problem."""

    def __init__(
        self,
        residual: Any,
        state: Any,
        *,
        parameters: Any,
        inertia: Any,
        names: Sequence[str] | None,
    ) -> None:
        """The arguments are those of `Problem`, as the user gave them."""
        self._functions = as_functions(state, "the state")
        self._fields = named_fields(self._functions, names)
        self._constants, domain = _parameters(parameters)
        self._used: set[str] = set()
        # The mesh as plain arrays, and the user's own with the numbers of its cells in those.
        mesh, distributed = input_mesh(self._functions[0].function_space.mesh)
        self._residual = self._equations(residual, "residual")
        self._inertia = None if inertia is None else self._equations(inertia, "inertia")

        # A space needs the layer of cells at the boundary, and a mark on each side of those. The
        # user's tags stay in the forms, so the marks only tell the boundary, 0, from the interior.
        skin = skin_of(mesh)
        marks = np.where(skin.opposite < 0, 0, INTERIOR).reshape(len(skin.cells), -1)
        elements = {name: element_of(group) for name, group in self._fields.items()}
        space = Space(mesh, skin, marks, elements, (), distributed=distributed)
        self.symbols = Symbols(space, domain)

        # A space has its constraints last, but only the forms on a space tell which those are.
        self._stabilized: list[str] = []
        if self._inertia is None:
            constraints, self._stabilized = self._multipliers()
            constraints += self._stabilized
        else:
            constraints = self._left_out_of(self._inertia)
        if len(constraints) == len(elements):
            raise InputError(
                "each field looks like a multiplier or a pressure, so no field is left to have a "
                "time derivative; give the form of the time derivatives as `inertia`"
            )
        if constraints:
            self.symbols = Symbols(space.with_fields(elements, constraints), domain)

    def first_guess(self) -> tuple[Array | None, float]:
        """The state's values, or None if all are zero; and the first parameter's value."""
        state = self._given_state()
        size = largest(self.symbols.space.comm, state)
        if not math.isfinite(size):
            raise InputError("the state is the first guess, but not all of its values are finite")
        first = next(iter(self._constants.values()))
        return (state if size else None), float(first.value)

    def time_factors(self) -> tuple[TimeFactors, list[str]]:
        """How M differs from the L2 product, and warnings about what was assumed of it.

        The `TimeFactors` hold the weights in M, and the `reciprocals` by which each field's
        equation is multiplied to bring its time derivative into the form M du/dt.

        A steady script may write an equation with either sign. Without an inertia, the one is taken
        for which diffusion damps, since the other gives a problem that is not well posed.
        """
        if self._inertia is not None:
            with _blaming("inertia"):
                return factors_of_form(self.symbols, self._in_symbols(self._inertia)), []
        factors = TimeFactors()
        warnings = [
            f"{name} is taken for a stabilized pressure, which has no time derivative; an "
            "`inertia` states the time derivatives yourself"
            for name in self._stabilized
        ]
        blocks = self._jacobian_blocks()
        state = self._given_state()
        for name, field in self.symbols.space.fields.items():
            if field.constraint:
                continue
            with _blaming("residual"):
                diffusivity = blocks.diffusivity(name, state)
            if diffusivity < 0:
                factors.reciprocals[name] = Expression.parse(-1.0)
                warnings.append(
                    f"the residual has the sign for which d{name}/dt = +F diffuses, so stability "
                    "is that of this equation; an `inertia` states the time derivatives yourself"
                )
        return factors, warnings

    def weak_form(self) -> list[WeakTerm]:
        """The residual."""
        form = self._in_symbols(self._residual)
        if self.symbols.state not in form.coefficients():
            raise InputError("residual: it does not hold the Function that is given as the state")
        return [WeakTerm(ONE, form, partial(_blaming, "residual"))]

    def prescribed(self, bcs: Any) -> Prescribed:
        """The Dirichlet values. As in DOLFINx, a later condition overrules an earlier one.

        A condition whose value is a parameter's Constant gives that parameter a vector of ones.
        """
        bcs = [bcs] if isinstance(bcs, dolfinx.fem.DirichletBC) else list(bcs or [])
        names = list(self._constants)
        # For each value: which parameter gives it, the count of them if none does, or else -1.
        sources = [np.full(len(function.x.array), -1.0) for function in self._functions]
        numbers = [np.zeros(len(function.x.array)) for function in self._functions]
        for count, bc in enumerate(bcs):
            places = self._places_of(bc, f"bcs[{count}]")
            given = [bc.g is constant._cpp_object for constant in self._constants.values()]
            giver = given.index(True) if any(given) else len(names)
            for place in places:
                sources[place][bc.dof_indices()[0]] = giver
                bc.set(numbers[place])

        space = self.symbols.space
        comm = space.comm
        source = self._state_of(sources)
        plain = np.where(source == len(names), self._state_of(numbers), 0.0)
        if not math.isfinite(largest(comm, plain)):
            raise InputError("bcs: not all of their values are finite")
        values: Affine = [(ONE, plain)]
        for number, name in enumerate(names):
            if allreduce(comm, np.count_nonzero(source == number)):
                self._used.add(name)
                values.append((Expression.parse(name), 1.0 * (source == number)))
        fixed = source >= 0
        counts = {name: np.count_nonzero(fixed & space.mask(name)) for name in space.fields}
        fields = frozenset(name for name, count in counts.items() if allreduce(comm, count))
        return Prescribed(fixed, values, fields)

    def outputs(self, given: Any) -> dict[str, Functional]:
        """The functional of each scalar form."""
        if not isinstance(given, Mapping | None):
            raise InputError('outputs must be a dictionary of forms, such as {"heat": u * ufl.dx}')
        outputs = {}
        for name, own in (given or {}).items():
            with _blaming(f"outputs[{name!r}]"):
                form = as_form(own)
                if form.arguments():
                    raise InputError("it must be a scalar form, with no test or trial function")
                form = self._with_symbols(prepared(form, self._functions))
                if self.symbols.state not in form.coefficients():
                    raise InputError(
                        "it does not hold the state; take a field with ufl.split, not as a copy"
                    )
                outputs[name] = Functional(integrals=integrals_of(self.symbols, form))
        return outputs

    def require_all_parameters(self) -> None:
        """Refuse a parameter that none of the parts so far has held."""
        for name in self._constants:
            if name not in self._used:
                raise InputError(
                    f"parameters[{name!r}]: its Constant stands in no form and no DirichletBC. Use "
                    "the Constant itself there, and not its value or a Function made from that"
                )

    def _equations(self, given: Any, role: str) -> Equations:
        """Split the residual or the inertia into one form for each of the user's test functions.

        A trial function is replaced by the state, so the inertia becomes the form of M u. Each
        integral gets the tags and the quadrature rule that DOLFINx would give it.
        """
        with _blaming(role):
            parts = equations_of(given, self._functions)
            return [(prepared(form, self._functions), place) for form, place in parts]

    def _multipliers(self) -> tuple[list[str], list[str]]:
        """The fields that do not stand in their own equation, and the pressures that do.

        The latter are stabilized or penalized.
        """
        names = np.array(list(self._fields))
        own = couplings_of(self.symbols, self.weak_form()).coupled.diagonal()
        # Where no field stands in its own equation, as in u' = v and v' = -u, none is a multiplier.
        plain = names[~own].tolist() if own.any() else []
        blocks = self._jacobian_blocks()
        with _blaming("residual"):
            stabilized = [name for name in names[own].tolist() if blocks.is_pressure(name)]
        return plain, stabilized

    def _left_out_of(self, inertia: Equations) -> list[str]:
        """The fields that do not stand in the form of M u."""
        with _blaming("inertia"):
            term = WeakTerm(ONE, self._in_symbols(inertia))
            dynamic = couplings_of(self.symbols, [term]).coupled.any(axis=0)
            if not dynamic.any():
                raise InputError("it must hold a trial function")
        return [name for name, held in zip(self._fields, dynamic, strict=True) if not held]

    def _jacobian_blocks(self) -> JacobianBlocks:
        """That of the residual, in the present `symbols`."""
        return JacobianBlocks(self.symbols, partial(self._in_symbols, self._residual))

    def _in_symbols(self, equations: Equations, test: Any = None) -> ufl.Form:
        """The sum of the equations, in hpcrom's state, parameters, and test function or `test`."""
        test = self.symbols.test if test is None else test
        integrals = []
        for form, place in equations:
            tested = ufl.replace(form, dict.fromkeys(form.arguments(), self._shaped(test, place)))
            integrals += self._with_symbols(tested).integrals()
        return ufl.Form(integrals)

    def _with_symbols(self, form: ufl.Form) -> ufl.Form:
        """The form with hpcrom's state and parameters. This notes which parameters it holds."""
        replacements = {
            function: self._shaped(self.symbols.state, place)
            for place, function in enumerate(self._functions)
        }
        for name, constant in self._constants.items():
            if constant in form.constants():
                self._used.add(name)
                replacements[constant] = self.symbols.parameters[name]
        return ufl.replace(form, replacements)

    def _shaped(self, vector: Any, place: int) -> Any:
        """The part of a vector that goes with the user's function at this place, in its shape.

        The vector has an entry for each scalar component of hpcrom's space.
        """
        scalars = [(field.name, axis) for field, axis in self.symbols.space.scalars]
        own = [
            vector[scalars.index((name, axis))]
            for name, group in self._fields.items()
            for axis, scalar in enumerate(group)
            if scalar.function == place
        ]
        for length in reversed(self._functions[place].ufl_shape):
            own = [ufl.as_tensor(own[i : i + length]) for i in range(0, len(own), length)]
        return own[0]

    def _given_state(self) -> Array:
        """The state with the values that the user's functions have."""
        return self._state_of([function.x.array for function in self._functions])

    def _state_of(self, arrays: Sequence[Array]) -> Array:
        """The state with the values in these arrays, which are laid out as the functions' own."""
        space = self.symbols.space
        values = space.zeros()
        for name, group in self._fields.items():
            for axis, scalar in enumerate(group):
                field = space.fields[name]
                dofs = np.concatenate([field.dofs, field.ghost_dofs])
                values[dofs[:, :, axis]] = arrays[scalar.function][scalar.dofs]
        return values[: space.owned]

    def _places_of(self, bc: Any, role: str) -> list[int]:
        """The places of the functions that a Dirichlet condition holds.

        As in DOLFINx, those are all on its space.
        """
        if not isinstance(bc, dolfinx.fem.DirichletBC):
            raise InputError(f"{role} must be a dolfinx.fem.DirichletBC, not a {type(bc).__name__}")
        spaces = [function.function_space._cpp_object for function in self._functions]
        places = [place for place, own in enumerate(spaces) if own.contains(bc.function_space)]
        if not places:
            raise InputError(
                f"{role} is a condition on another space than the state's. On a part of a mixed "
                "space W, make it as dirichletbc(value, dofs, W.sub(i))"
            )
        return places


def _parameters(given: Any) -> tuple[dict[str, dolfinx.fem.Constant], Domain]:
    """The Constant of each parameter by name, and the box of their ranges."""
    if not (isinstance(given, Mapping) and given):
        raise InputError(f"a problem needs parameters, as in parameters={_PARAMETERS}")
    constants: dict[str, dolfinx.fem.Constant] = {}
    ranges = []
    for name, entry in given.items():
        with _blaming(f"parameters[{name!r}]"):
            if not (isinstance(name, str) and name.isidentifier()):
                raise InputError("its name must be a word")
            if name in {*RESERVED, *COORDINATES}:
                raise InputError("its name has a meaning of its own in formulas; choose another")
            if not (isinstance(entry, Sequence) and len(entry) == 3):
                raise InputError(f"write it as in {_PARAMETERS}")
            constant, low, high = entry
            if not isinstance(constant, dolfinx.fem.Constant) or constant.ufl_shape:
                raise InputError(
                    f"it must start with a scalar dolfinx.fem.Constant, as in {_PARAMETERS}"
                )
            if any(constant is other for other in constants.values()):
                raise InputError("its Constant is that of another parameter too")
            if not (isinstance(low, Real) and isinstance(high, Real)):
                raise InputError(f"the ends of its range must be numbers, not {low!r} and {high!r}")
            if not -math.inf < float(low) < float(high) < math.inf:
                raise InputError(f"its range must rise, and be finite, but is {low} to {high}")
        constants[name] = constant
        ranges.append(Parameter(name, float(low), float(high)))
    return constants, Domain(tuple(ranges))


@contextmanager
def _blaming(argument: str) -> Iterator[None]:
    """Name this argument of `Problem` in any error of input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{argument}: {error}") from None
