"""Makes the bounds of an atlas, by which most queries need no continuation and no eigenvalues.

Each bound holds around one site, among the points that are nearest to it. It is an affine function
with a slack, which is a multiple of what that function misses at the neighbouring sites. A bound
never decides where its slack reaches zero, and where the data contradict it the slack is infinite.
Nothing here is collective.
"""

import numpy as np
from scipy.spatial import KDTree

from hpcrom.reduction.sheets.flood import AT_AN_END, BEYOND_AN_END, LINKED, LOST, Flood
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.sheets.atlas import Bounds
from hpcrom.rom.sheets.walk import BLUR
from hpcrom.study.domain import Array, Indices, Mask

_MARGIN_OF_EDGES = 2.0
_MARGIN_OF_RATES = 3.0
"""A slack is so many times the largest miss at the neighbours, which lie further off than any
point that the bound serves."""
_RIDGE = 1e-6
_FLATTEST = 1e-2
"""The neighbours give no gradient if they spread by less than this share along some direction."""


def irregular_sites(flood: Flood, inside: Mask, thin: Indices) -> Mask:
    """Marks the sites around a sheet's cuts, its thin parts, and the walks that have failed.

    `inside` marks the sheet's nodes, and `thin` are those at which a sheet is narrower than the
    distance between sites.
    """
    has = _marked(flood, flood.site_of[inside])
    own = inside[flood.sources]
    cut = (flood.status == LINKED) & (own != inside[flood.links])
    gap = own & (flood.status == AT_AN_END) & has[flood.targets]
    irregular = _sites_of(flood, cut | gap | (own & (flood.status == LOST)))
    narrow = _marked(flood, flood.site_of[thin[inside[thin]]])
    return _with_neighbours(flood, irregular | _with_neighbours(flood, narrow))


def _marked(flood: Flood, sites: Indices) -> Mask:
    return np.asarray(np.bincount(sites, minlength=len(flood.sites)) > 0)


def _sites_of(flood: Flood, edges: Mask) -> Mask:
    """Marks the sites at both ends of these edges."""
    return _marked(flood, np.append(flood.targets[edges], flood.site_of[flood.sources[edges]]))


def _with_neighbours(flood: Flood, marked: Mask) -> Mask:
    sites, neighbours = flood.pairs.T
    return marked | _marked(flood, neighbours[marked[sites]])


def presence(flood: Flood, inside: Mask, irregular: Mask) -> Array:
    """Returns the table of `Bounds` on the distance to a sheet's edge, for each site.

    `inside` marks the sheet's nodes. Beside an edge, the distance is that to the tangent plane at
    the nearest end. Two rings of neighbours away from any edge, it is 1 or -1. At the `irregular`
    sites it is not known.
    """
    count, dimension = flood.sites.shape
    has = _marked(flood, flood.site_of[inside])
    # A site beyond the range that was asked for says nothing of the sheet's edge.
    low = flood.limits[inside, 0].min()
    high = flood.limits[inside, 1].max()
    asked = (flood.sites[:, 0] >= low) & (flood.sites[:, 0] <= high)
    ended = inside[flood.sources] & np.isin(flood.status, (AT_AN_END, BEYOND_AN_END))

    table = np.zeros((count, dimension + 2))
    table[:, 0] = np.where(has | ~asked, 1, -1)
    near = np.flatnonzero(_with_neighbours(flood, _sites_of(flood, ended)))
    ends = inside[flood.ends.nodes]
    if ends.any():
        table[near] = _planes(flood.sites[near], flood.ends.points[ends], flood.ends.normals[ends])
    else:
        table[near, -1] = np.inf

    # A plane must put its own site, and each neighbour, on the right side.
    sites, others = np.vstack([flood.pairs, np.column_stack([near, near])]).T
    signs = Bounds(table).signs(sites, flood.sites[others] - flood.sites[sites])
    wrong = (signs == np.where(has[others], -1, 1)) & asked[others] & asked[sites]
    table[sites[wrong], -1] = np.inf
    table[irregular, -1] = np.inf
    return table


def _planes(sites: Array, ends: Array, normals: Array) -> Array:
    """Returns the bounds that the tangent plane at the nearest end gives to each site."""
    count = min(2 * sites.shape[1] + 2, len(ends))
    _, nearest = KDTree(ends).query(sites, list(range(1, count + 1)))
    origins = ends[nearest[:, 0]]
    gradients = normals[nearest[:, 0]]
    misses = np.abs(np.einsum("pki,pi->pk", ends[nearest] - origins[:, None], gradients))
    slacks = _MARGIN_OF_EDGES * (misses.max(axis=1) + BLUR)
    if count <= sites.shape[1]:
        slacks[:] = np.inf
    return np.column_stack([np.einsum("pi,pi->p", sites - origins, gradients), gradients, slacks])


def curvatures(flood: Flood) -> Array:
    """Returns for each node the largest error of a prediction over the square of the offset.

    That of its rival counts too, since the distance between the two is predicted as well.
    """
    linked = np.flatnonzero(flood.status == LINKED)
    squares = lengths(flood.offsets(linked)) ** 2
    # Over a very short link, the error is that of the bases.
    typical = np.median(squares) if len(squares) else 1.0
    result = np.zeros(len(flood.nodes))
    np.maximum.at(
        result, flood.sources[linked], flood.misses[linked] / np.maximum(squares, typical / 4)
    )
    rivals, gaps = flood.rivals(np.arange(len(flood.nodes)))
    return np.where(np.isfinite(gaps), np.maximum(result, result[rivals]), result)


def separation(flood: Flood) -> Bounds:
    """Returns for each node the distance to the nearest other state, to first order."""
    nodes = np.arange(len(flood.nodes))
    rivals, gaps = flood.rivals(nodes)
    table = np.zeros((len(nodes), flood.sites.shape[1] + 2))
    table[:, 0] = gaps
    some = np.isfinite(gaps)
    directions = (flood.values - flood.values[rivals])[some] / gaps[some, None]
    table[some, 1:-1] = np.einsum(
        "pin,pn->pi", (flood.slopes - flood.slopes[rivals])[some], directions
    )
    return Bounds(table)


def growth(scaled: Array, links: Indices, rates: Array, errors: Array) -> Array:
    """Returns the table of `Bounds` on a real part, from its `rates` and `errors` at the nodes.

    `links`, (links, 2), has the neighbours on one sheet. Each node's gradient is fitted to those by
    least squares. The miss at a neighbour is that of the fit without it, residual / (1 - leverage),
    since a fit passes right through a neighbour that alone determines some direction.
    """
    count, dimension = scaled.shape
    a, b = links.T
    offsets = scaled[b] - scaled[a]
    changes = rates[b] - rates[a]
    matrices = np.zeros((count, dimension, dimension))
    loads = np.zeros((count, dimension))
    np.add.at(matrices, a, offsets[:, :, None] * offsets[:, None])
    np.add.at(loads, a, offsets * np.nan_to_num(changes)[:, None])
    spreads = np.linalg.eigvalsh(matrices)
    ridges = (_RIDGE * spreads[:, -1] + np.finfo(float).tiny ** 0.5)[:, None, None] * np.eye(
        dimension
    )
    inverses = np.linalg.inv(matrices + ridges)
    gradients = np.einsum("pij,pj->pi", inverses, loads)

    residuals = changes - np.einsum("pi,pi->p", gradients[a], offsets)
    leverages = np.einsum("pi,pij,pj->p", offsets, inverses[a], offsets)
    misses = np.abs(residuals) / (1 - leverages) + errors[b]
    slacks = errors.copy()
    np.maximum.at(slacks, a, misses)
    enough = np.bincount(a, minlength=count) >= dimension + 2
    enough &= spreads[:, 0] > _FLATTEST * spreads[:, -1]
    slacks = np.where(enough & np.isfinite(slacks + rates), _MARGIN_OF_RATES * slacks, np.inf)
    return np.column_stack([np.nan_to_num(rates), gradients, slacks])
