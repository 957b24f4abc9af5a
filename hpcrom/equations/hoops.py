"""Refuses the forms that lack their hoop terms on a body of revolution.

UFL's own derivatives are those of the plane. That is right for grad(u) * u, and right if the file
adds u_r / r itself. To tell, each form is written out again in three dimensions, with a marker for
the 1 / r of each hoop term. Wherever that marker couples a slot of the test function to one of the
state, the file's own forms must couple the two through a 1 / r too.

A *slot* is a value or a derivative of one component of a field, and the *flux* f_s of a slot v_s of
the test function is what multiplies it in the integrand.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from hpcrom.errors import InputError
from hpcrom.fom.cylindrical import gradient, is_tensor
from hpcrom.fom.forms.lowering import Scalars
from hpcrom.fom.forms.rewriting import rebuilt
from hpcrom.fom.forms.slots import Slot
from hpcrom.fom.symbols import Symbols
from hpcrom.symbolic.graph import UNIT, ZERO, Graph

Coupling = tuple[str, Slot, Slot | None]
"""A type of integral, a slot of the test function, and one of the state or else None."""

_MISSING = (
    "on a body of revolution, UFL's grad and div of a vector or tensor lack the hoop terms, such "
    "as u[1] / r. Write mesh.grad(u), which is 3 x 3 and goes with Identity(3), and mesh.div(u); "
    "or add all hoop terms by hand. Where none are meant, derive single components, as in "
    "grad(u[0])"
)
_CURL = (
    "on a body of revolution, UFL's curl of a scalar f lacks the hoop term. If f is an azimuthal "
    "component, write as_vector([f.dx(1) + f / mesh.x[1], -f.dx(0)]), and else leave that term out"
)


class HoopTerms:
    """Compares the hoop terms that a form needs with those that a file's `forms` hold by hand.

    The forms must not hold the weight r yet.
    """

    def __init__(self, symbols: Symbols, forms: Sequence[ufl.Form]) -> None:
        self._scalars = Scalars(symbols)
        self._forms = forms
        self._marker = ufl.Constant(symbols.space.mesh)
        self._position = ufl.SpatialCoordinate(symbols.space.mesh)
        self._written: dict[Coupling, list[int]] | None = None

    def check(self, form: ufl.Form) -> None:
        """Raise an InputError if the form needs a hoop term that no form holds."""
        names = self._scalars.graph.names
        for integral in form.integrals():
            solid = map_expr_dag(self._in_three_dimensions, integral.integrand())
            if self._marker not in ufl.algorithms.analysis.extract_constants(solid):
                continue
            for coupling, factor in self._couplings(integral.integral_type(), solid):
                needs_hoop = names[factor] & self._inputs(self._marker, ())
                if needs_hoop and not self._is_by_hand(coupling):
                    raise InputError(_advice(integral.integrand()))

    def _is_by_hand(self, coupling: Coupling) -> bool:
        """Tell whether a form of the file couples these slots through a negative power of r."""
        if self._written is None:
            self._written = defaultdict(list)
            for integral in (part for form in self._forms for part in form.integrals()):
                for key, factor in self._couplings(integral.integral_type(), integral.integrand()):
                    self._written[key].append(factor)
        radii = self._inputs(self._position, (1,))
        graph = self._scalars.graph
        outermost = float(self._scalars.symbols.space.data.points[:, 1].max())
        return any(
            _power(graph, factor, radii, outermost) < 0 for factor in self._written[coupling]
        )

    def _couplings(self, kind: str, integrand: Any) -> Iterator[tuple[Coupling, int]]:
        """Yield the node of each derivative df_s / du_t, and of each flux f_s at u = 0."""
        scalars = self._scalars
        graph = scalars.graph
        for test, flux in scalars.fluxes(integrand).items():
            held = sorted(graph.names[flux] & scalars.states.keys())
            for name in held:
                (slope,) = graph.derivatives([flux], {name: UNIT})
                yield (kind, test, scalars.states[name]), slope
            (source,) = graph.substituted([flux], dict.fromkeys(held, ZERO))
            yield (kind, test, None), source

    def _inputs(self, terminal: Any, component: tuple[int, ...]) -> set[str]:
        """Return the names that one component of a UFL terminal has in the graph."""
        return {
            name for name, datum in self._scalars.data.items() if datum == (terminal, component)
        }

    def _in_three_dimensions(self, node: Any, *operands: Any) -> Any:
        """Rebuild a node on new operands, with an azimuthal component for each axis of length 2."""
        if isinstance(node, classes.CompoundDerivative):
            return self._derivative(node, *operands)
        if isinstance(node, classes.CoefficientDerivative):  # Its variables stay as they are.
            return rebuilt(node, [operands[0], *node.ufl_operands[1:]])
        if isinstance(node, classes.Identity):
            return ufl.Identity(*_solid(node.ufl_shape[:1]))
        if isinstance(node, classes.Zero):
            free = node.ufl_free_indices, _solid(node.ufl_index_dimensions)
            return classes.Zero(_solid(node.ufl_shape), *free)
        if isinstance(node, classes.ListTensor):
            return _padded(operands)
        if isinstance(node, classes.Perp):
            return _padded([-operands[0][1], operands[0][0]])
        if isinstance(node, classes.Determinant | classes.Inverse | classes.Cofactor):
            # A padded matrix would be singular, and hide the marker in a product with zero.
            return rebuilt(node, [operands[0] + ufl.Identity(operands[0].ufl_shape[0])])
        if isinstance(node, classes.GeometricQuantity | classes.FormArgument):
            return _padded_terminal(node)
        return rebuilt(node, operands)

    def _derivative(self, node: Any, operand: Any) -> Any:
        """Return UFL's grad, div, curl or nabla form of an operand in cylindrical coordinates."""
        rank = len(operand.ufl_shape)
        if isinstance(node, classes.Curl) and rank == 0:
            return _padded([operand.dx(1) + operand / self._marker, -operand.dx(0)])
        # In u[i].dx(j), the free index i is one of the tensor.
        own = ufl.indices(rank)
        free = tuple(classes.Index(count) for count in operand.ufl_free_indices)
        tensor = ufl.as_tensor(operand[own] if own else operand, own + free)
        along = ufl.Index()
        slopes = self._gradient(tensor)
        if isinstance(node, classes.Curl):
            return slopes[1, 0] - slopes[0, 1]
        if isinstance(node, classes.Div):
            return ufl.as_tensor(slopes[(*own, own[-1])], own[:-1])
        if isinstance(node, classes.NablaDiv):
            return ufl.as_tensor(slopes[(*own, own[0])], own[1:])
        order = (along, *own) if isinstance(node, classes.NablaGrad) else (*own, along)
        return ufl.as_tensor(slopes[(*own, *free, along)], order)

    def _gradient(self, tensor: Any) -> Any:
        """Return the gradient in three dimensions. Only a true vector or tensor has hoop terms."""
        if tensor.ufl_shape and is_tensor(tensor.ufl_shape):
            return gradient(tensor, self._marker)
        own = ufl.indices(len(tensor.ufl_shape))
        along = ufl.Index()
        entry = tensor[own] if own else tensor
        return ufl.as_tensor(_padded([entry.dx(0), entry.dx(1)])[along], (*own, along))


def _solid(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the shape that a tensor of the plane has in three dimensions."""
    return tuple(3 if length == 2 else length for length in shape)


def _padded(rows: Sequence[Any]) -> Any:
    """Return the tensor of these rows, with a third row of zeros if there are two."""
    return ufl.as_tensor([*rows, 0 * rows[0]] if len(rows) == 2 else list(rows))


def _padded_terminal(tensor: Any) -> Any:
    """Return a tensor with zeros added along each of its axes of length 2."""
    if 2 not in tensor.ufl_shape:
        return tensor
    rows = (tensor[i, ...] for i in range(tensor.ufl_shape[0]))
    return _padded([_padded_terminal(row) for row in rows])


def _power(graph: Graph, factor: int, radii: set[str], outermost: float) -> float:
    """Return the lowest power of r in the node `factor`, whose inputs `radii` all stand for r.

    A function of a negative power counts as that power. `outermost` is the mesh's largest radius.
    """
    powers: dict[int, float] = {}
    for place in graph.needed([factor]):
        operator, *operands = graph.nodes[place]
        if graph.names[place].isdisjoint(radii):
            powers[place] = float("inf") if place == ZERO else 0.0
            continue
        if graph.names[place] <= radii:
            # A file may write r as abs(r), or as r + 1e-12 to keep off the axis.
            (values,) = graph.program([place])(dict.fromkeys(radii, outermost * np.array([0.5, 1])))
            if values.all() and np.isclose(values[1], 2 * values[0], rtol=1e-4, atol=0):
                powers[place] = 1.0
                continue
        first, *others = (powers[operand] for operand in operands)
        if operator in ("+", "-", "negative"):
            powers[place] = min([first, *others])
        elif operator == "where":
            powers[place] = min(others)
        elif operator == "*":
            powers[place] = first + others[0]
        elif operator == "/":
            powers[place] = first - abs(others[0])
        elif operator == "**" and first > 0 and not graph.names[operands[1]]:
            powers[place] = first * graph.nodes[operands[1]][1]
        else:
            powers[place] = min([0.0, first, *others])
    return powers[factor]


def _advice(integrand: Any) -> str:
    """Return the message that fits the operator which lacks its hoop term."""
    nodes = unique_pre_traversal(integrand)
    if any(isinstance(node, classes.Curl) and node.ufl_shape for node in nodes):
        return _CURL
    return _MISSING
