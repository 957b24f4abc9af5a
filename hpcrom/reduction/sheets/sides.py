"""Keeps a branch that leaves a transcritical point on its own side of the branch that it crosses.

A study may start a branch `from` a parent, on one side. At a transcritical point the states go on
smoothly to the other side, where they are another branch or none. A link passes through the parent
if the difference between the two sheets' states turns round along it. Nothing here is collective.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hpcrom.reduction.sheets.flood import LINKED, Flood
from hpcrom.reduction.sheets.labels import Labels, SheetSeed
from hpcrom.study.domain import Indices, Mask


def on_their_sides(
    flood: Flood, labels: Labels, seeds: list[SheetSeed], parents: Indices
) -> Labels:
    """Returns the labels with each side given to the child whose segments lie on it, if any.

    `parents` has for each sheet the number of the one that it starts from, or -1.
    """
    traced = np.full(len(flood.nodes), -1)
    for seed, sheet in zip(seeds, labels.of_seeds.tolist(), strict=True):
        if seed.slice_index is not None:
            traced[seed.nodes] = sheet

    of_nodes = labels.of_nodes.copy()
    for parent in np.unique(parents[parents >= 0]).tolist():
        children = np.isin(labels.of_nodes, np.flatnonzero(parents == parent))
        edges = np.flatnonzero(flood.status == LINKED)
        edges = edges[children[flood.sources[edges]] & children[flood.links[edges]]]
        passes = _pass_through(flood, edges, labels.of_nodes == parent)
        kept = edges[~passes]
        entries = np.ones(len(kept)), (flood.sources[kept], flood.links[kept])
        graph = sparse.csr_matrix(entries, shape=(len(of_nodes), len(of_nodes)))
        _, sides = connected_components(graph, directed=False)
        for side in np.unique(sides[flood.sources[edges[passes]]]).tolist():
            owners = traced[(sides == side) & (traced >= 0)]
            of_nodes[sides == side] = np.bincount(owners).argmax() if len(owners) else -1
    return replace(labels, of_nodes=of_nodes)


def _pass_through(flood: Flood, edges: Indices, parent: Mask) -> Mask:
    """Tells which of these links pass through the sheet whose nodes are marked as the `parent`."""
    at_sites = np.full((len(flood.sites), flood.values.shape[1]), np.nan)
    at_sites[flood.site_of[parent]] = flood.values[parent]
    offsets = flood.values - at_sites[flood.site_of]
    products = np.einsum("pn,pn->p", offsets[flood.sources[edges]], offsets[flood.links[edges]])
    return np.asarray(products < 0)
