"""Where an integral is taken: everywhere, on a named boundary, or on numbered cells or facets.

A region is a mask of the local cells, (cells,), or of their sides, (cells, facets). An interior
facet is two sides, and an integral over it is the mean of the integrals over both.

`space.marks` gives each side the number of the study's boundary on which it lies, or INTERIOR. The
*skin*, `space.data`, is the part of the input mesh at its boundary and at its tagged facets.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from hpcrom.errors import InputError, unknown
from hpcrom.fom.space import Space
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.mesh.cells import bounding_box
from hpcrom.mesh.facets import in_group
from hpcrom.mesh.files.cell_groups import NO_GROUP
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Mask

_EVERYWHERE = ("everywhere", "otherwise")
_SPANNING = 1 - 1e-6
"""A region spans the mesh along an axis if it covers this share of its extent."""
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
        """A subdomain, or a tuple of them, with its number in the place of each name."""
        if isinstance(subdomain, tuple):
            return tuple(self._numbered(part) for part in subdomain)
        if not isinstance(subdomain, str):
            return subdomain
        if subdomain not in self._numbers:
            raise unknown("boundary", subdomain, self._numbers)
        return self._numbers[subdomain]


def integrals_of(form: ufl.Form) -> Iterator[ufl.Integral]:
    """The integrals, each over one subdomain, with derivatives of terminals only.

    It raises an InputError for a kind of integral that cannot be assembled.
    """
    for integral in expand_derivatives(form).integrals():
        kind = integral.integral_type()
        if kind == "interior_facet":
            _check_continuous(integral)
        elif kind not in ("cell", "exterior_facet"):
            raise InputError(f"a form may hold integrals by dx, ds and dS, but none of type {kind}")
        subdomains = integral.subdomain_id()
        for subdomain in subdomains if isinstance(subdomains, tuple) else (subdomains,):
            yield integral.reconstruct(subdomain_id=subdomain)


def region_of(space: Space, integral: ufl.Integral, boundaries: Sequence[str] = ()) -> Mask:
    """Collective. The region of an integral. An error names the `boundaries` as an alternative."""
    kind = integral.integral_type()
    number = integral.subdomain_id()
    data = integral.subdomain_data()
    if kind == "cell":
        whole = np.ones(len(space.cells), bool)
    elif kind == "exterior_facet":
        whole = space.marks != INTERIOR
    else:
        whole = space.marks == INTERIOR
    if number in _EVERYWHERE:
        return whole
    if number >= _FIRST_NAMED:
        return np.asarray(space.marks == number - _FIRST_NAMED)
    if isinstance(data, dolfinx.mesh.MeshTags):
        region = whole & _tagged(space, data, number, of_cells=kind == "cell")
        if not allreduce(space.comm, np.count_nonzero(region)):
            raise InputError(f"the subdomain data of its measure give nothing the number {number}")
        return region
    if kind == "interior_facet":
        raise InputError(f"dS({number}) needs MeshTags as the subdomain data of its measure")
    if data is not None:
        return _from_list(dict(data).get(number, []), whole.shape)
    return _cell_group(space, number) if kind == "cell" else _facet_group(space, number, boundaries)


def check_measures(space: Space, form: ufl.Form, boundaries: Sequence[str]) -> None:
    """Collective. Raises an InputError, which names the boundaries, if a group does not exist."""
    for integral in integrals_of(form):
        region_of(space, integral, boundaries)


def axes_of_region(space: Space, integral: ufl.Integral, region: Mask) -> set[int]:
    """Collective. The axes along which a numbered region makes the equations vary.

    Those are the axes along which it does not span the mesh. Tagged cells may form any pattern,
    such as the grains of a composite, so they count for all axes.
    """
    number = integral.subdomain_id()
    data = integral.subdomain_data()
    if number in _EVERYWHERE or number >= _FIRST_NAMED or isinstance(data, list):
        return set()  # The conditions of the study's boundaries are judged with those boundaries.
    dimension = space.data.dimension
    if region.ndim == 2:
        cells, facets = np.nonzero(region)
        points = space.corners[cells[:, None], space.data.local_facets[facets]]
    elif data is None:
        points = space.corners[region]
    else:
        return set(range(dimension))
    low, high = bounding_box(space.comm, points.reshape(-1, dimension))
    short = high - low < _SPANNING * np.ptp(space.data.points, axis=0)
    return set(np.flatnonzero(short).tolist())


def _check_continuous(integral: ufl.Integral) -> None:
    """Raises an InputError if an integrand may differ between the two sides of a facet."""
    for node in unique_pre_traversal(integral.integrand()):
        if isinstance(node, classes.Grad):
            culprit = "a derivative"
        elif isinstance(node, classes.SpatialCoordinate | classes.FacetArea):
            continue
        elif isinstance(node, classes.GeometricQuantity):
            culprit = type(node).__name__
        elif isinstance(node, classes.Coefficient) and not _is_continuous(node.ufl_element()):
            culprit = "a discontinuous function"
        else:
            continue
        raise InputError(
            f"an integral over interior facets (dS) cannot hold {culprit}, which has two values "
            "there; it may hold the values of continuous functions"
        )


def _is_continuous(element: Any) -> bool:
    if element.is_mixed:
        return all(_is_continuous(part) for part in element.sub_elements)
    return bool(element.sobolev_space <= ufl.H1)


def _tagged(space: Space, tags: Any, number: int, *, of_cells: bool) -> Mask:
    """Collective. The local cells, or their sides, that have this tag on their owners' ranks."""
    topology = space.mesh.topology
    dimension = topology.dim if of_cells else topology.dim - 1
    if tags.dim != dimension:
        raise InputError(
            f"its measure needs tags of entities of dimension {dimension}, not {tags.dim}"
        )
    topology.create_connectivity(topology.dim, dimension)
    flags = dolfinx.la.vector(topology.index_map(dimension))
    flags.array[tags.find(number)] = 1
    flags.scatter_forward()
    cells = len(space.cells)  # The ghost cells come after these.
    if of_cells:
        return np.asarray(flags.array[:cells] > 0)
    facets = topology.connectivity(topology.dim, dimension).array
    return np.asarray(flags.array[facets.reshape(-1, space.marks.shape[1])[:cells]] > 0)


def _from_list(entities: Any, shape: tuple[int, ...]) -> Mask:
    """The region of a list of cells, or of pairs of a cell and a facet, without its ghost cells."""
    listed = np.asarray(entities, np.int64).reshape(-1, len(shape))
    region = np.zeros(shape, bool)
    region[tuple(listed[listed[:, 0] < shape[0]].T)] = True
    return region


def _cell_group(space: Space, number: int) -> Mask:
    """Collective. The local cells in the mesh file's group with this number."""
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
    """The local sides in the mesh file's group with this number.

    As in DOLFINx, ds takes only those facets of a group that lie on the boundary.
    """
    skin = space.data

    def outer(name: str) -> Mask:
        return in_group(skin, name) & (skin.opposite < 0)

    if str(number) not in skin.facets or not outer(str(number)).any():
        known = [name for name in skin.facets if name.isdigit() and outer(name).any()]
        raise InputError(
            f"ds({number}) means the mesh file's group of boundary facets with that number, but "
            f'{_listed(known)}. For a boundary of the study, write mesh.ds("NAME")'
            + (f" with one of: {', '.join(boundaries)}" if boundaries else "")
        )
    return space.on_own_cells(outer(str(number)).reshape(len(skin.cells), -1))


def _listed(numbers: Sequence[int | str]) -> str:
    if not numbers:
        return "this mesh has no numbered groups of that kind"
    return f"this mesh has only {', '.join(map(str, numbers))}"
