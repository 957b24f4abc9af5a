"""The fields within a user's functions, whose spaces may be mixed, blocked or plain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np

from hpcrom.errors import InputError
from hpcrom.fom.space import cell_dofs
from hpcrom.study.domain import Indices

_UNNAMED = "f"
"""The name that DOLFINx gives a function by default."""


@dataclass(frozen=True)
class Scalar:
    """One scalar component of a user's function.

    Attributes:
        function: the place of that function in the list of them.
        element: the component's own scalar element, of basix.ufl.
        dofs: (cells, nodes), the places of its values in the function's array. The ghost cells
            follow the owned ones.
    """

    function: int
    element: Any
    dofs: Indices


Group = list[Scalar]
"""The components of one field. It is a vector if there are several."""


def as_functions(given: Any, role: str) -> list[dolfinx.fem.Function]:
    """The function, or the list of them, that a user gave in this role. They share one mesh."""
    functions = list(given) if isinstance(given, list | tuple) else [given]
    for function in functions or [given]:
        if not isinstance(function, dolfinx.fem.Function):
            raise InputError(
                f"{role} must be a dolfinx.fem.Function or a list of them, not a "
                f"{type(function).__name__}"
            )
        if function.function_space.mesh is not functions[0].function_space.mesh:
            raise InputError(f"the functions of {role} must all lie on one mesh")
        if function.function_space.component():
            raise InputError(f"{role} is a part of another function; give that whole function")
        if function.dtype != np.float64:
            raise InputError(f"{role} has values of the type {function.dtype}; use float64")
    return functions


def groups_of(functions: Sequence[dolfinx.fem.Function]) -> list[Group]:
    """The fields of the functions, with their components in the order in which UFL counts them.

    A blocked element is one vector if it has a component for each axis of the mesh. Otherwise each
    of its components is a field.
    """
    groups = []
    for number, function in enumerate(functions):
        space = function.function_space
        groups += _groups(number, space.ufl_element(), cell_dofs(space), space.mesh.geometry.dim)
    return groups


def named_fields(
    functions: Sequence[dolfinx.fem.Function], names: Sequence[str] | None
) -> dict[str, Group]:
    """The fields by name. With a name for each scalar component, none of them is a vector."""
    groups = groups_of(functions)
    if names is None:
        return dict(zip(_default_names(functions, groups), groups, strict=True))
    names = [names] if isinstance(names, str) else list(names)
    scalars = [[scalar] for group in groups for scalar in group]
    if len(names) not in (len(groups), len(scalars)):
        raise InputError(f"fields has {len(names)} name(s), but the state has {len(groups)} fields")
    if not _are_names(names):
        raise InputError(f"fields must be different words, such as 'velocity', and not {names}")
    return dict(zip(names, groups if len(names) == len(groups) else scalars, strict=True))


def element_of(group: Group) -> Any:
    """The element of basix.ufl for a field of these components."""
    if len(group) == 1:
        return group[0].element
    return basix.ufl.blocked_element(group[0].element, shape=(len(group),))


def _groups(function: int, element: Any, dofs: Indices, dimension: int) -> list[Group]:
    """The fields of one element, whose values have the places `dofs`: (cells, element.dim)."""
    if element.is_mixed:
        ends = np.cumsum([part.dim for part in element.sub_elements])
        pairs = zip(element.sub_elements, np.split(dofs, ends[:-1], axis=1), strict=True)
        return [group for pair in pairs for group in _groups(function, *pair, dimension)]
    scalar = element.sub_elements[0] if element.sub_elements else element
    lagrange = not scalar.is_quadrature and scalar.element_family == basix.ElementFamily.P
    if not lagrange or scalar.discontinuous or element.is_symmetric:
        raise InputError(
            f"the state has the element {_described(element, scalar)}, but its fields must be "
            "continuous Lagrange ones, such as Taylor-Hood's"
        )
    count = element.block_size
    scalars = [Scalar(function, scalar, dofs[:, k::count]) for k in range(count)]
    if element.reference_value_shape == (dimension,):
        return [scalars]
    return [[own] for own in scalars]


def _described(element: Any, scalar: Any) -> str:
    """An element in words, for a message. `scalar` is that of one of its components."""
    if scalar.is_quadrature or scalar.is_custom_element:
        return "quadrature" if scalar.is_quadrature else "of an enriched or custom kind"
    words = f"{scalar.family_name} of degree {scalar.degree}"
    if scalar.discontinuous:
        words = f"discontinuous {words}"
    return f"symmetric {words}" if element.is_symmetric else words


def _default_names(functions: Sequence[dolfinx.fem.Function], groups: list[Group]) -> list[str]:
    """The functions' own names; velocity and pressure for a Taylor-Hood pair; or u0, u1, ..."""
    own = [function.name for function in functions]
    if len(groups) == len(functions) and _UNNAMED not in own and _are_names(own):
        return own
    if len(groups) == 1:
        return ["u"]
    if len(groups) == 2:
        scalar, vector = sorted(groups, key=len)
        if len(scalar) == 1 < len(vector) and scalar[0].element.degree < vector[0].element.degree:
            return ["velocity" if group is vector else "pressure" for group in groups]
    return [f"u{number}" for number in range(len(groups))]


def _are_names(names: Sequence[Any]) -> bool:
    """Whether they are all different, and each could stand in a formula."""
    words = all(isinstance(name, str) and name.isidentifier() for name in names)
    return words and len(set(names)) == len(names)
