"""Holds what FFCx compiled against an evaluation of the same form with NumPy.

The form is F(u) = c + L u + Q(u, u). Each of the three is compared alone, so that no units let one
hide another, and only in the equations of a sample of cells. An equation may differ by a running
error bound, which each operation takes along with its value. The bound covers cancellation, and a
step that round-off may put on either side of a quadrature point.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import factorial
from typing import Any

import numpy as np
import ufl
from ufl import classes

from hpcrom.errors import InputError
from hpcrom.fom.forms.lowering import Scalars
from hpcrom.fom.forms.measures import has_default_rule, region_of
from hpcrom.fom.forms.slots import Component, Slot
from hpcrom.fom.forms.tabulation import Patch, is_known, patches, points_per_cell
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import Symbols
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.graph import NUMPY
from hpcrom.symbolic.integrands import Integrand, rate_of

_SAMPLE_POINTS = 512
"""For each integral. The neighbours of their cells are evaluated too, to complete the equations."""
_ROUND_OFF = 64 * np.finfo(float).eps
_TABLES = 1e-6
"""FFCx's `table_rtol`: it rounds a basis function's value to 1 if it is as near as this."""
_PARTS = ("constant", "linear", "quadratic")


def check_compiled(
    symbols: Symbols, form: ufl.Form, state: Array, compiled: Sequence[Array]
) -> None:
    """Collective. `compiled` are FFCx's c, L u and Q(u, u), for a `state` u of size 1."""
    # The form holds the weight 2 pi r already.
    space = symbols.space.in_plane()
    rows = _sampled_rows(space, form)
    near = _touching(space, space.ghosted(1.0 * rows) > 0)
    columns = space.columns(state[None])
    expected = [space.zeros() for _ in compiled]
    allowed = [space.zeros() for _ in compiled]
    for integral in form.integrals():
        region = region_of(space, integral)
        region = region & (near if region.ndim == 1 else near[:, None])
        reference = _Reference(symbols, integral)
        if not reference.exists:
            for bounds in allowed:
                _add_to_cells(space, bounds, _cells_of(region), np.inf)
            continue
        for patch in patches(space, integral.metadata()["quadrature_degree"], region):
            for degree, slot, flux, error in reference.parts(patch, columns):
                patch.add_vector(expected[degree], slot, flux)
                field, axis = space.scalars[slot.component]
                np.add.at(allowed[degree], field.dofs[patch.cells, :, axis], error[:, None])

    for name, found, values, bounds in zip(_PARTS, compiled, expected, allowed, strict=True):
        values = space.accumulate(values)
        bounds = space.accumulate(bounds)
        decided = rows & np.isfinite(values) & np.isfinite(bounds)
        agree = np.abs(found[decided] - values[decided]) <= bounds[decided]
        if allreduce(space.comm, np.count_nonzero(~agree)):
            raise InputError(
                f"the code that FFCx compiled for its {name} part does not compute what the form "
                "says; write its functions and conditionals in another way, and report the fault"
            )


@dataclass(frozen=True)
class _Bounded:
    """Values, and bounds on their absolute errors."""

    value: Any
    error: Any


def _bounded(operand: Any) -> _Bounded:
    return operand if isinstance(operand, _Bounded) else _Bounded(operand, 0.0)


def _with_bound(operator: str) -> Callable[..., _Bounded]:
    """The operation, with its largest change when each operand is off by its error."""
    function = NUMPY[operator]

    def operation(*given: Any) -> _Bounded:
        operands = [_bounded(operand) for operand in given]
        value = function(*(operand.value for operand in operands))
        first = operands[0]
        last = operands[-1]
        if operator in ("+", "-"):
            error = first.error + last.error
        elif operator == "*":
            error = (abs(first.value) + first.error) * last.error + abs(last.value) * first.error
        elif operator in ("<", "<=", ">", ">=", "==", "!="):
            spread = first.error + last.error
            return _Bounded(value, 1.0 * (abs(first.value - last.value) < spread))
        else:
            ends = [(x.value - x.error, x.value + x.error) for x in operands]
            error = 0.0
            for corner in itertools.product(*ends):
                error = np.fmax(error, abs(1.0 * function(*corner) - value))
        exact = operator in ("and", "or", "not")
        return _Bounded(value, error if exact else error + _ROUND_OFF * abs(value))

    return operation


_OPERATIONS = {operator: _with_bound(operator) for operator in NUMPY}


class _Reference(Scalars):
    """One integrand. Its numbers are inputs, or the graph would fold away their round-off.

    Attributes:
        exists: whether a `Patch` has its rule, its geometric quantities and its derivatives.
    """

    def __init__(self, symbols: Symbols, integral: ufl.Integral) -> None:
        super().__init__(symbols)
        self._numbers: dict[str, _Bounded] = {}
        fluxes = self.fluxes(integral.integrand())
        self._slots = list(fluxes)
        program = self.graph.program(list(fluxes.values()))
        self._integrand = Integrand(program, list(self.states), list(self.data))
        self.exists = (
            has_default_rule(integral)
            and all(is_known(terminal) for terminal, _ in self.data.values())
            and all(len(slot.axes) <= 2 for slot in (*fluxes, *self.states.values()))
        )

    def parts(self, patch: Patch, columns: Array) -> Iterator[tuple[int, Slot, Any, Array]]:
        """Each degree and test slot, its flux, and in each cell a bound for its integrals."""
        corners = patch.space.corners[patch.cells]
        # FFCx differences the nodes' coordinates, which loses digits far from the origin.
        shift = _ROUND_OFF * np.abs(corners).max(axis=(1, 2))[:, None]
        precision = _TABLES + shift * np.abs(patch.inverse).max(axis=(2, 3))
        inputs: dict[str, Any] = dict(self._numbers)
        for name, (terminal, component) in self.data.items():
            values = patch.datum(terminal, component)
            if isinstance(terminal, classes.SpatialCoordinate):
                inputs[name] = _Bounded(values, shift)
            elif isinstance(terminal, classes.FacetNormal):
                inputs[name] = _Bounded(values, precision)
            else:
                inputs[name] = _Bounded(values, precision * np.abs(values))
        for name, slot in self.states.items():
            direction = _Bounded(
                patch.values(slot, columns)[..., 0], precision * _size(patch, slot)
            )
            inputs |= {name: 0.0, rate_of(name, 0): direction, rate_of(name, 1): direction}

        # The parts are the terms of the Taylor series at u = 0.
        for degree in range(len(_PARTS)):
            fluxes = self._integrand.derivative(degree)(inputs, _OPERATIONS)
            for slot, flux in zip(self._slots, map(_bounded, fluxes), strict=True):
                with np.errstate(all="ignore"):
                    errors = (flux.error + precision * abs(flux.value)) * _size(patch, slot)
                    bounds = (errors * np.abs(patch.weights)).sum(axis=1)
                yield degree, slot, flux.value / factorial(degree), bounds

    def _new(self, part: Any, component: Component, indices: dict[int, int]) -> int:
        if isinstance(part, classes.Power):
            base, exponent = part.ufl_operands
            if isinstance(exponent, classes.ScalarValue):  # So that u**2 becomes a product.
                number = self.graph.number(float(exponent))
                return self.graph.apply("**", self._node(base, (), indices), number)
        if isinstance(part, classes.ScalarValue):
            name = f"number:{float(part)!r}"
            self._numbers[name] = _Bounded(np.float64(part), _ROUND_OFF * abs(float(part)))
            return self.graph.name(name)
        return super()._new(part, component, indices)


def _size(patch: Patch, slot: Slot) -> Array:
    """The scale of a slot for nodal values of size 1, even where its basis functions vanish."""
    field, _ = patch.space.scalars[slot.component]
    size = np.abs(patch.basis(field)).sum(axis=2)
    for axis in slot.axes:
        size = size * np.abs(patch.basis(field, (axis,))).sum(axis=2)
    return np.asarray(size)


def _sampled_rows(space: Space, form: ufl.Form) -> Mask:
    """Collective. The owned equations of some cells of each integral, on any partition alike."""
    lots = scrambled(space.cells, 0)
    hits = space.zeros()
    for integral in form.integrals():
        cells = _cells_of(region_of(space, integral))
        points = points_per_cell(space, integral.metadata()["quadrature_degree"])
        count = max(_SAMPLE_POINTS // points, 2)
        drawn = np.concatenate(space.comm.allgather(np.sort(lots[cells])[:count]))
        _add_to_cells(space, hits, np.isin(lots, np.sort(drawn)[:count]), 1.0)
    return space.accumulate(hits) > 0


def _cells_of(region: Mask) -> Mask:
    return region if region.ndim == 1 else np.asarray(region.any(axis=1))


def _add_to_cells(space: Space, values: Array, cells: Mask, number: float) -> None:
    for field in space.fields.values():
        values[field.dofs[cells]] += number


def _touching(space: Space, rows: Mask) -> Mask:
    """The local cells that add to these equations, which are given with their ghosts."""
    touched = [rows[field.dofs].any(axis=(1, 2)) for field in space.fields.values()]
    return np.asarray(np.any(touched, axis=0))
