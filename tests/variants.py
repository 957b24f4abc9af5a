"""Models with what the small studies lack: gaps, unknown stability, solves that fail."""

from dataclasses import replace

import numpy as np

import hpcrom


def pitchfork(model):
    return min(b["parameters"]["Re"] for b in model.bifurcations if b["kind"] == "pitchfork")


def _with_regions(model, names, **changes):
    branches = [
        replace(branch, region=replace(branch.region, **changes))
        if branch.name in names
        else branch
        for branch in model.data.branches
    ]
    return hpcrom.Model(replace(model.data, branches=branches))


def with_gap(model, branch, first, last):
    """`first` and `last` are opposite corners of the gap, with a value for each parameter."""
    corners = model.data.domain.to_scaled(np.array([first, last], dtype=float))
    return _with_regions(model, [branch], holes=corners[None])


def without_stability(model):
    return _with_regions(model, model.branches, knows_stability=False)


def with_broken_cluster(model, number):
    """The equations of this cluster have no solution."""
    clusters = list(model.data.clusters)
    system = clusters[number].operator
    linear, quadratic = system.rows.linear.copy(), system.rows.quadratic.copy()
    linear[:, 0] = quadratic[:, 0] = 0
    linear[:, 0, 0] = 1
    rows = replace(system.rows, linear=linear, quadratic=quadratic)
    clusters[number] = replace(clusters[number], operator=replace(system, rows=rows))
    return hpcrom.Model(replace(model.data, clusters=clusters))
