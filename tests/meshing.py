"""Writes small Gmsh files without Gmsh. Each generator returns the mesh that it wrote."""

from itertools import pairwise
from pathlib import Path

import basix
import numpy as np
from scipy.spatial import Delaunay, KDTree

from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.files.geometry import node_order
from hpcrom.mesh.files.gmsh import ELEMENTS, HIGHER_NODES
from hpcrom.mesh.grid import build_grid
from hpcrom.study.schema import MeshSection

_CODES = {element: code for code, element in ELEMENTS.items()}


def write_gmsh(path, mesh, subdomains=None):
    """Write format 2.2 as text. Facet groups are numbered from 1, in order.

    `subdomains` maps names to cell indices or masks; by default all cells are "fluid".
    """
    cells = mesh.cells[:, np.argsort(node_order(mesh.cell, mesh.degree, HIGHER_NODES))]
    groups = []
    for name, facets in mesh.facets.items():
        if not name.isdigit():
            shape = {2: "interval", 3: "triangle", 4: "quadrilateral"}[facets.shape[1]]
            groups.append((mesh.dimension - 1, name, shape, facets))
    for name, chosen in (subdomains or {"fluid": slice(None)}).items():
        groups.append((mesh.dimension, name, mesh.cell, cells[chosen]))
    names, elements = [], []
    for tag, (dimension, name, shape, rows) in enumerate(groups, 1):
        names.append(f'{dimension} {tag} "{name}"')
        start = f"{_CODES[shape, rows.shape[1]]} 2 {tag} {tag}"
        for row in (rows + 1).tolist():
            elements.append(f"{len(elements) + 1} {start} {' '.join(map(str, row))}")
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension))).tolist()
    nodes = [f"{i} {x!r} {y!r} {z!r}" for i, (x, y, z) in enumerate(points, 1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for section, body in (("PhysicalNames", names), ("Nodes", nodes), ("Elements", elements)):
        lines += [f"${section}", str(len(body)), *body, f"$End{section}"]
    Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return mesh


def box(cell, *axes):
    """A grid with (low, high, cells) along each axis."""
    given = {
        name: {"edges": [a, b], "cells": n} for name, (a, b, n) in zip("xyz", axes, strict=False)
    }
    return build_grid(MeshSection(cell=cell, **given))


def tag(mesh, **rules):
    """Add groups of the facets, inner or outer, whose centre (x, y, ...) obeys each rule."""
    facets = np.unique(mesh.cell_facets().reshape(-1, mesh.local_facets.shape[1]), axis=0)
    centres = mesh.points[facets].mean(axis=1).round(9)
    mesh.facets.update({name: facets[rule(*centres.T)] for name, rule in rules.items()})
    return mesh


def side_by_side(*meshes):
    """One mesh of these, with no node shared and no groups."""
    starts = np.cumsum([0, *(len(mesh.points) for mesh in meshes)])
    cells = [mesh.cells + start for mesh, start in zip(meshes, starts, strict=False)]
    return MeshData(np.vstack([mesh.points for mesh in meshes]), np.vstack(cells), meshes[0].cell)


def curved(mesh):
    """The same triangles or tetrahedra, with a node amid each edge."""
    sides = np.sort(mesh.cells[:, basix.topology(basix.CellType[mesh.cell])[1]], axis=-1)
    edges, place = np.unique(sides.reshape(-1, 2), axis=0, return_inverse=True)
    cells = np.hstack([mesh.cells, len(mesh.points) + place.reshape(len(mesh.cells), -1)])
    points = np.vstack([mesh.points, mesh.points[edges].mean(axis=1)])
    return MeshData(points, cells, mesh.cell, 2, mesh.facets)


def dfg_cylinder(path, refine=1.0, radius=0.05, height=0.2):
    """The channel of the DFG 2D-1 benchmark, in curved triangles."""
    centre = np.array([0.2, height])

    def gap(points):
        return np.linalg.norm(points - centre, axis=-1) - radius

    def size(points):
        far = 0.026 + 0.02 * np.clip(points[..., 0] - 0.5, 0, 1)
        return np.minimum(0.004 + 0.16 * np.abs(gap(points)), far) / refine

    quarter = max(3, round(20 * refine))
    angles = np.arange(4 * quarter) * np.pi / (2 * quarter)
    circle = centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    circle[[0, 2 * quarter]] = np.round([(0.2 + radius, height), (0.2 - radius, height)], 12)
    fixed = np.vstack([circle, _outline([(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)], size)])
    points, cells = _triangulate(fixed, size, seed=0, hole=gap)
    facets = _tagged(
        MeshData(points, cells, "triangle"),
        inlet=lambda p: p[:, 0] == 0,
        outlet=lambda p: p[:, 0] == 2.2,
        walls=lambda p: gap(p) > 0.01,
        cylinder=lambda p: gap(p) <= 0.01,
    ).facets
    sides = MeshData(points, cells, "triangle").cell_facets().reshape(-1, 2)
    edges, place = np.unique(sides, axis=0, return_inverse=True)
    middles = points[edges].mean(axis=1)
    curved = (edges < len(circle)).all(axis=1)
    outward = middles[curved] - centre
    middles[curved] = centre + radius * outward / np.linalg.norm(outward, axis=1, keepdims=True)
    cells = np.hstack([cells, len(points) + place.reshape(-1, 3)])
    return write_gmsh(path, MeshData(np.vstack([points, middles]), cells, "triangle", 2, facets))


def expansion(path, refine=1.0):
    """A 1:3 sudden expansion at x = 0, mirror-symmetric about y = 0."""
    x = {"edges": [-3, 0, 2, 16, 50], "cells": [10, 14, 24, 10], "grading": [0.025, 16, 2.2, 8]}
    y = {"edges": [-1.5, -0.5, 0, 0.5, 1.5], "cells": [9, 6, 6, 9]}
    y["grading"] = [0.1, 7, 1 / 7, 10]
    grid = build_grid(MeshSection(x=x, y=y, refine=float(refine)))
    centres = grid.points[grid.cells].mean(axis=1)
    kept = grid.cells[(centres[:, 0] > 0) | (np.abs(centres[:, 1]) < 0.5)]
    used, cells = np.unique(kept, return_inverse=True)
    mesh = _tagged(
        MeshData(grid.points[used], cells.reshape(-1, 3), "triangle"),
        inlet=lambda p: p[:, 0] == -3,
        outlet=lambda p: p[:, 0] == 50,
        walls=lambda p: np.ones(len(p), bool),
    )
    return write_gmsh(path, mesh)


def unstructured_jet(path, refine=1.0, seed=0):
    """The channel of the jet study, with no mirror symmetry."""

    def size(points):
        distance = np.hypot(points[..., 0], np.abs(points[..., 1] - 3) - 0.5)
        return np.minimum(0.07 + 0.16 * distance, 0.45 + 0.022 * distance) / refine

    fixed = _outline([(0, 0), (36, 0), (36, 6), (0, 6), (0, 3.5), (0, 2.5)], size)
    mesh = _tagged(
        MeshData(*_triangulate(fixed, size, seed), "triangle"),
        inlet=lambda p: (p[:, 0] == 0) & (np.abs(p[:, 1] - 3) < 0.5),
        outlet=lambda p: p[:, 0] == 36,
        walls=lambda p: np.ones(len(p), bool),
    )
    return write_gmsh(path, mesh)


def _tagged(mesh, **rules):
    """Each rule, in order, takes from the remaining outer edges those whose middle obeys it."""
    edges, counts = np.unique(mesh.cell_facets().reshape(-1, 2), axis=0, return_counts=True)
    left = edges[counts == 1]
    for name, rule in rules.items():
        chosen = rule(mesh.points[left].mean(axis=1))
        mesh.facets[name], left = left[chosen], left[~chosen]
    return mesh


def _outline(corners, size):
    """Points along a closed polygon, `size` apart."""
    points, fine = [], np.linspace(0, 1, 4001)
    for start, end in pairwise(np.array([*corners, corners[0]], dtype=float)):
        density = np.linalg.norm(end - start) / size(start + fine[:, None] * (end - start))
        passed = np.append(0, np.cumsum(density[1:] + density[:-1]) / 8000)
        steps = np.linspace(0, passed[-1], max(2, round(passed[-1])), endpoint=False)
        points.append(start + np.interp(steps, passed, fine)[:, None] * (end - start))
    return np.vstack(points)


def _triangulate(fixed, size, seed, hole=lambda points: np.full(len(points), np.inf)):
    """Fill the box of the fixed points, except where the distance `hole` is negative."""
    rng = np.random.default_rng(seed)
    low, high = fixed.min(axis=0), fixed.max(axis=0)
    # Random points with a density of 1 / size**2, made by splitting boxes.
    width, boxes, found = (high - low).max(), low[None], []
    while len(boxes):
        small = width < 0.45 * size(boxes + width / 2)
        found.append(boxes[small] + width * rng.random((small.sum(), 2)))
        width /= 2
        boxes = (boxes[~small, None] + width * np.array(list(np.ndindex(2, 2)))).reshape(-1, 2)
        boxes = boxes[(boxes < high).all(axis=1)]
    free = rng.permutation(np.vstack(found))
    margin = np.minimum(np.minimum(free - low, high - free).min(axis=1), hole(free))
    points = np.vstack([fixed, free[margin > 0.6 * size(free)]])
    keep = np.ones(len(points), bool)
    for i, near in enumerate(KDTree(points).query_ball_point(points, 0.72 * size(points))):
        if keep[i]:
            keep[[j for j in near if j > i and j >= len(fixed)]] = False
    points = points[keep]

    def connect():
        cells = Delaunay(points).simplices.astype(np.int64)
        areas = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
        centres = points[cells].mean(axis=1)
        inside = (hole(centres) > 0) & (areas > 1e-9 * size(centres) ** 2)
        return cells[inside], centres[inside], (areas / size(centres) ** 2)[inside]

    for _ in range(15):
        cells, centres, weights = connect()
        total = np.bincount(cells.ravel(), weights.repeat(3))
        for axis in range(2):
            moment = np.bincount(cells.ravel(), (weights * centres[:, axis]).repeat(3))
            points[len(fixed) :, axis] = (moment / total)[len(fixed) :]
    return points, connect()[0]
