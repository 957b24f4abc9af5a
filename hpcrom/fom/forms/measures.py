"""Where the integrals of an equations file are taken: mesh.ds("name"), ds(2) and dx(3)."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np
import ufl

from hpcrom.errors import InputError, unknown
from hpcrom.fom.space import Space
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.mesh.cells import bounding_box
from hpcrom.mesh.facets import in_group
from hpcrom.mesh.files.cell_groups import NO_GROUP
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Mask

_FIRST_NAMED = 2**40
"""UFL knows a subdomain only by a number. The study's boundaries get some that no file has."""


class BoundaryMeasure(ufl.Measure):
    """UFL's ds, which also takes the names of the study's boundaries."""

    def __init__(self, space: Space, names: Sequence[str]) -> None:
        super().__init__("ds", space.mesh)
        self._numbers = {name: _FIRST_NAMED + index for index, name in enumerate(names)}

    def __call__(self, subdomain_id: Any = None, *more: Any, **settings: Any) -> Any:
        return super().__call__(self._numbered(subdomain_id), *more, **settings)

    def _numbered(self, subdomain: Any) -> Any:
        if isinstance(subdomain, tuple):
            return tuple(self._numbered(part) for part in subdomain)
        if not isinstance(subdomain, str):
            return subdomain
        if subdomain not in self._numbers:
            raise unknown("boundary", subdomain, self._numbers)
        return self._numbers[subdomain]


def with_subdomains(space: Space, form: ufl.Form, boundaries: Sequence[str] = ()) -> ufl.Form:
    """Collective. Lists the cells or facets of each numbered integral as its subdomain data.

    DOLFINx reads the data of the first integral of each type only, and drops an integral that it
    finds no entities for. So all integrals of a type share one list.
    """
    lists: dict[str, list[tuple[int, np.ndarray]]] = {"cell": [], "exterior_facet": []}
    numbers: dict[tuple[Any, ...], int] = {}
    integrals = []
    for integral in form.integrals():
        kind = integral.integral_type()
        subdomain = integral.subdomain_id()
        if subdomain != "everywhere":
            key = kind, subdomain, id(integral.subdomain_data())
            if key not in numbers:
                numbers[key] = len(lists[kind])
                entities = _entities(space, integral, boundaries).astype(np.int32).ravel()
                lists[kind].append((numbers[key], entities))
            subdomain = numbers[key]
        integrals.append(integral.reconstruct(subdomain_id=subdomain, subdomain_data=lists[kind]))
    return ufl.Form(integrals)


def axes_of_groups(space: Space, form: ufl.Form, boundaries: Sequence[str] = ()) -> set[int]:
    """Collective. The axes along which a numbered group of the form does not span the mesh.

    The equations vary along such an axis, just as if they held its coordinate.
    """
    axes: set[int] = set()
    for integral in form.integrals():
        number = integral.subdomain_id()
        if number == "everywhere" or number >= _FIRST_NAMED or _is_listed(integral):
            continue
        entities = _entities(space, integral, boundaries).astype(np.int64)
        if integral.integral_type() == "cell":
            points = space.corners[entities]
        else:
            cells, facets = entities.reshape(-1, 2).T
            points = space.corners[cells[:, None], space.data.local_facets[facets]]
        low, high = bounding_box(space.comm, points.reshape(-1, space.data.dimension))
        short = high - low < (1 - 1e-6) * np.ptp(space.data.points, axis=0)
        axes |= set(np.flatnonzero(short).tolist())
    return axes


def region_of(space: Space, integral: ufl.Integral) -> Mask:
    """The local cells, (cells,), or their sides, (cells, facets), that it is taken over."""
    in_cells = integral.integral_type() == "cell"
    if integral.subdomain_id() == "everywhere":
        return np.ones(len(space.cells), bool) if in_cells else space.marks != INTERIOR
    entities = dict(integral.subdomain_data())[integral.subdomain_id()]
    if in_cells:
        return np.isin(np.arange(len(space.cells)), entities)
    sides = np.zeros(space.marks.shape, bool)
    sides[entities[0::2], entities[1::2]] = True
    return sides


def stated_degree(integral: ufl.Integral) -> int | None:
    """The quadrature degree of its measure. As in FFCx, a negative one leaves the choice open."""
    degree = integral.metadata().get("quadrature_degree", -1)
    if not isinstance(degree, Integral):
        raise InputError(f"a quadrature degree must be a whole number, not {degree!r}")
    return None if degree < 0 else int(degree)


def has_default_rule(integral: ufl.Integral) -> bool:
    return bool(integral.metadata().get("quadrature_rule", "default") == "default")


def _entities(space: Space, integral: ufl.Integral, boundaries: Sequence[str]) -> np.ndarray:
    """Collective. Local cells, or pairs of a cell and one of its facets."""
    number = int(integral.subdomain_id())
    if number >= _FIRST_NAMED:
        return np.argwhere(space.marks == number - _FIRST_NAMED)
    if integral.subdomain_data() is not None:
        return _of_own_tags(space, integral)
    if integral.integral_type() == "cell":
        return np.flatnonzero(_cell_group(space, number))
    return np.argwhere(_facet_group(space, number, boundaries))


def _is_listed(integral: ufl.Integral) -> bool:
    return isinstance(integral.subdomain_data(), list)


def _of_own_tags(space: Space, integral: ufl.Integral) -> np.ndarray:
    """For a measure that the file has given subdomain data of its own."""
    number = integral.subdomain_id()
    if _is_listed(integral):
        return np.asarray(dict(integral.subdomain_data())[number])
    kind = dolfinx.fem.IntegralType[integral.integral_type()]
    tagged = dolfinx.fem.forms.get_integration_domains(kind, integral.subdomain_data(), [number])
    entities = np.asarray(dict(tagged).get(number, []))
    if not allreduce(space.comm, entities.size):
        raise InputError(f"the subdomain data of its measure give nothing the number {number}")
    return entities


def _cell_group(space: Space, number: int) -> Mask:
    groups = space.cell_groups
    local = [] if groups is None else np.unique(groups).tolist()
    known = sorted(set().union(*space.comm.allgather(local)) - {NO_GROUP})
    if number not in known:
        raise InputError(
            f"dx({number}) means the mesh file's group of cells with that number, but "
            f"{_listed(known)}. For a region of your own, give the study a material, and "
            'multiply by mesh.inside("NAME")'
        )
    assert groups is not None
    return np.asarray((groups == number).any(axis=1))


def _facet_group(space: Space, number: int, boundaries: Sequence[str]) -> Mask:
    """As in DOLFINx, ds takes only those facets of a group that lie on the boundary."""
    skin = space.data

    def outer(name: str) -> Mask:
        return in_group(skin, name) & (skin.opposite < 0)

    if str(number) not in skin.facets or not (sides := outer(str(number))).any():
        known = [name for name in skin.facets if name.isdigit() and outer(name).any()]
        raise InputError(
            f"ds({number}) means the mesh file's group of boundary facets with that number, but "
            f'{_listed(known)}. For a boundary of the study, write mesh.ds("NAME")'
            + (f" with one of: {', '.join(boundaries)}" if boundaries else "")
        )
    return space.on_own_cells(sides.reshape(len(skin.cells), -1))


def _listed(numbers: Sequence[int | str]) -> str:
    if not numbers:
        return "this mesh has no numbered groups of that kind"
    return f"this mesh has only {', '.join(map(str, numbers))}"
