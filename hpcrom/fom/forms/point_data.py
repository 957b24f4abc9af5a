"""The data of an integrand: its inputs that depend on the place alone, at the points of a patch.

They are geometric quantities, and finite element functions other than the state. Those that
hpcrom's own equations hold are computed here, which spares their compilation, and also serves the
curved cells on which UFL refuses some. DOLFINx evaluates all others as an `Expression`.

A *patch* is a block of cells, or of their facets, with the points of a quadrature rule.
A *component* holds the indices of one entry of a quantity, with those of its gradients last.
"""

from typing import Any

import basix
import numpy as np
from ufl import classes

from hpcrom.errors import InputError
from hpcrom.fom.forms.jit import compile_expression
from hpcrom.fom.forms.rules import Rule
from hpcrom.fom.forms.slots import Component
from hpcrom.fom.forms.tabulation import Patch, ReferencePoints
from hpcrom.study.domain import Array

_CELL_EDGES = (classes.MinCellEdgeLength, classes.MaxCellEdgeLength)
_FACET_EDGES = (classes.MinFacetEdgeLength, classes.MaxFacetEdgeLength)


class PointData:
    """Evaluates data, and keeps the expressions that it had to compile. It is not collective."""

    def __init__(self) -> None:
        self._compiled: dict[tuple[Any, ReferencePoints], Any] = {}

    def __call__(self, patch: Patch, quantity: Any, component: Component) -> Array:
        """One component of a UFL terminal, or of its gradients. It broadcasts to (cells, points).

        The normal's component (i, j) stands for dn_i / dx_j along the facet.
        """
        if isinstance(quantity, classes.GeometricFacetQuantity):
            return _of_facets(patch, quantity, component)
        if isinstance(quantity, classes.SpatialCoordinate):
            return patch.positions[:, :, component[0]]
        if isinstance(quantity, classes.CellDiameter):
            return _diameters(patch)
        if isinstance(quantity, classes.CellVolume):
            return _measures(patch, facet=None)
        if isinstance(quantity, _CELL_EDGES):
            return _edge_length(patch, longest=isinstance(quantity, classes.MaxCellEdgeLength))
        straight_simplex = patch.space.data.simplex and patch.space.degree == 1
        if isinstance(quantity, classes.Circumradius) and not straight_simplex:
            raise InputError("only straight simplices have a Circumradius; use CellDiameter")
        function = without_gradients(quantity)
        if isinstance(function, classes.Coefficient) and _is_lagrange(function.ufl_element()):
            return _of_lagrange_function(patch, function, component)
        key = quantity, patch.reference
        if key not in self._compiled:
            self._compiled[key] = compile_expression(quantity, patch.reference.points)
        values = self._compiled[key].eval(patch.space.mesh, patch.cells)
        return np.asarray(values[:, :, *component])


def without_gradients(quantity: Any) -> Any:
    """The UFL expression f in grad(grad(... f))."""
    while isinstance(quantity, classes.Grad):
        (quantity,) = quantity.ufl_operands
    return quantity


def _is_lagrange(element: Any) -> bool:
    """Whether each component of the element is the same Lagrange element, continuous or not.

    Its reference basis must also serve every cell as it is. That holds if a cell's orientation only
    permutes the nodal values, since DOLFINx's dofmap has done that already.
    """
    if element.is_mixed or element.is_symmetric or element.is_quadrature:
        return False
    if element.element_family != basix.ElementFamily.P:
        return False
    return bool(element.basix_element.dof_transformations_are_permutations)


def _of_lagrange_function(patch: Patch, function: Any, component: Component) -> Array:
    """The component holds the indices of the function's value, and then the derivative's axes."""
    shape = function.ufl_shape
    dofmap = function.function_space.dofmap
    entry = int(np.ravel_multi_index(component[: len(shape)], shape)) if shape else 0
    axes = tuple(sorted(component[len(shape) :]))
    # A part of a mixed function has a dofmap without blocks, which lists every component.
    listed = function.ufl_element().block_size // dofmap.bs
    blocks = dofmap.list[patch.cells][:, entry // dofmap.bs :: listed]
    nodal = function.x.array[blocks.T * dofmap.bs + entry % dofmap.bs]
    element = function.ufl_element().basix_element
    if element.dim == 1 and not axes:  # It is constant in each cell, and stays one number there.
        return np.asarray(nodal.T)
    return patch.interpolate(element, nodal, [axes])[axes]


def _of_facets(patch: Patch, quantity: Any, component: Component) -> Array:
    """One component of a geometric quantity that only facets have."""
    name = type(quantity).__name__
    if patch.facet is None:
        raise InputError(f"{name} exists only on facets, so it needs ds, not dx")
    if isinstance(quantity, classes.FacetNormal):
        normals = patch.normals if len(component) == 1 else _normal_slopes(patch)
        return np.asarray(np.moveaxis(normals, (0, 1), (-2, -1))[component])
    if isinstance(quantity, classes.FacetArea):
        return _measures(patch, patch.facet)
    if isinstance(quantity, _FACET_EDGES):
        if patch.space.data.dimension == 1:
            raise InputError(f"the ends of an interval have no {name}; use CellDiameter")
        longest = isinstance(quantity, classes.MaxFacetEdgeLength)
        return _edge_length(patch, longest=longest, facet=patch.facet)
    raise InputError(
        f"a term cannot hold {name}; of a facet it may hold the normal, the area and the "
        "lengths of the edges"
    )


def _normal_slopes(patch: Patch) -> Array:
    """dn_i / dx_j along the facet, as (cells, points, i, j).

    It is minus the second fundamental form, n . d^2 x / dX_r dX_s, in the tangential directions.
    """
    normals = patch.normals
    dimension = normals.shape[2]
    projector = np.eye(dimension) - normals[..., :, None] * normals[..., None, :]
    tangential = patch.inverse @ projector
    form = np.empty((*patch.shape, dimension, dimension))
    for r, s in np.ndindex(dimension, dimension):
        form[:, :, r, s] = (patch.map_derivative((min(r, s), max(r, s))) * normals).sum(axis=2)
    return np.asarray(-tangential.swapaxes(2, 3) @ form @ tangential)


def _measures(patch: Patch, facet: int | None) -> Array:
    """The volumes of the cells or the areas of one facet of each, (cells, 1), without 2 pi r."""
    space = patch.space.in_plane()
    reference = ReferencePoints(space, Rule(3 * space.degree), facet)
    return np.asarray(Patch(space, reference, patch.cells).weights.sum(axis=1, keepdims=True))


def _diameters(patch: Patch) -> Array:
    """The greatest distance between two vertices of each cell, (cells, 1)."""
    count = patch.space.data.local_facets.max() + 1
    vertices = patch.space.corners[patch.cells, :count]
    distances = np.linalg.norm(vertices[:, None] - vertices[:, :, None], axis=3)
    return np.asarray(distances.max(axis=(1, 2))[:, None])


def _edge_length(patch: Patch, *, longest: bool, facet: int | None = None) -> Array:
    """The longest or the shortest edge of each cell or of one of its facets, (cells, 1).

    The length of an edge is the distance between its ends.
    """
    edges = np.array(basix.topology(basix.CellType[patch.space.data.cell])[1])
    if facet is not None:
        edges = edges[np.isin(edges, patch.space.data.local_facets[facet]).all(axis=1)]
    corners = patch.space.corners[patch.cells]
    lengths = np.linalg.norm(corners[:, edges[:, 1]] - corners[:, edges[:, 0]], axis=2)
    chosen = lengths.max(axis=1) if longest else lengths.min(axis=1)
    return np.asarray(chosen[:, None])
