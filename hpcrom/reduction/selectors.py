"""Fits each way of picking a cluster to the snapshots' parameters and labels."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import ConvexHull
from sklearn.linear_model import LogisticRegression

from hpcrom.rom.selection import Selector, quadratics
from hpcrom.study.domain import Array, Indices

_MOST_HULL_DIMENSIONS = 4
"""In more dimensions, a convex hull has too many faces."""
_DIRECTIONS = 500
"""The outermost points in so many random directions then stand for its vertices."""
_FEATURE_SCALE = 30
"""Large features weaken the penalty of the regression, whose keyword differs between versions."""


def fit_selectors(
    scaled: Array, places: Array, labels: Indices, mine: np.ndarray, *, charted: bool = True
) -> dict[str, Selector]:
    """Returns the selectors of one branch, by "scope/criterion".

    The arrays have a row for each snapshot: its `scaled` parameters, its place in its branch's
    chart, its cluster, and whether it is one of this branch's, `mine`. `charted` says whether the
    places differ from the scaled parameters. Most criteria describe a cluster by a centre and a
    radius.
    """
    centres: dict[str, Callable[[Array], Array]] = {
        "mean": lambda points: points.mean(axis=0),
        "midrange": lambda points: 0.5 * (points.min(axis=0) + points.max(axis=0)),
        "ball": ball_centre,
        "hull": lambda points: hull_vertices(points).mean(axis=0),
    }
    selectors = {}
    for scope, chosen in (("branch", mine), ("all", np.ones(len(labels), dtype=bool))):
        clusters = np.unique(labels[chosen])
        for criterion, centre_of in centres.items():
            rows = []
            for k in clusters:
                points = scaled[chosen & (labels == k)]
                centre = centre_of(points)
                radius = 0.0
                if criterion != "mean":
                    radius = np.linalg.norm(points - centre, axis=1).max()
                # Rounded, so that mirror images tie exactly and the first wins.
                rows.append(np.append(centre, radius).round(8))
            selectors[f"{scope}/{criterion}"] = Selector(clusters, np.array(rows))
    # Each snapshot is a centre of its own, with no radius.
    nodes = np.column_stack([places[mine], np.zeros(np.count_nonzero(mine))])
    selectors["branch/nearest"] = Selector(labels[mine], nodes, charted)
    selectors["branch/learned"] = _learned(places[mine], labels[mine], charted)
    return selectors


def picked_clusters(scaled: Array, branches: Indices, labels: Indices, criterion: str) -> Indices:
    """Returns the cluster that a query with this criterion takes at each snapshot.

    The arrays have a row for each, with its several `scaled` parameters, branch and own cluster.
    """
    picked = labels.copy()
    for branch in np.unique(branches):
        mine = branches == branch
        selectors = fit_selectors(scaled, scaled, labels, mine, charted=False)
        picked[mine] = selectors[f"branch/{criterion}"](scaled[mine])
    return picked


def hull_vertices(points: Array) -> Array:
    """Returns the vertices of the convex hull of these rows, even if they lie in a subspace."""
    offsets = points - points.mean(axis=0)
    _, spread, axes = np.linalg.svd(offsets, full_matrices=False)
    # The coordinates of the points in the subspace that they span.
    flat = (offsets @ axes[spread > 1e-9].T).round(12)
    if flat.shape[1] < 2:
        return points[[flat.sum(axis=1).argmin(), flat.sum(axis=1).argmax()]]
    if flat.shape[1] > _MOST_HULL_DIMENSIONS:
        directions = np.random.default_rng(0).normal(size=(points.shape[1], _DIRECTIONS))
        return points[np.unique((offsets @ directions).round(9).argmax(axis=0))]
    return points[ConvexHull(flat, qhull_options="Qt C-1e-9").vertices]


def ball_centre(points: Array) -> Array:
    """Returns the centre of the smallest ball that holds these rows."""
    corners = hull_vertices(points)
    centre = corners.mean(axis=0)
    if len(corners) == 2:
        return np.asarray(centre)
    # The unknowns are the centre c and w = |c|^2 - radius^2. Then the condition that a corner p
    # lies inside is linear: 2 p . c - w >= |p|^2.
    matrix = np.column_stack([2 * corners, -np.ones(len(corners))])
    squares = (corners**2).sum(axis=1)
    inside = {"type": "ineq", "fun": lambda x: matrix @ x - squares, "jac": lambda _: matrix}
    start = np.append(centre, (2 * corners @ centre - squares).min())

    def squared_radius(x: Array) -> tuple[float, Array]:
        """Returns |c|^2 - w, and its gradient."""
        return x[:-1] @ x[:-1] - x[-1], np.append(2 * x[:-1], -1)

    found = minimize(squared_radius, start, jac=True, method="SLSQP", constraints=inside, tol=1e-13)
    return np.asarray(found.x[:-1])


def _learned(places: Array, labels: Indices, charted: bool) -> Selector:
    """Fits a logistic regression of the cluster on the quadratic monomials of the place."""
    clusters = np.unique(labels)
    terms = quadratics(places)
    weights = np.zeros((len(clusters), terms.shape[1]))
    if len(clusters) > 1:
        learner = LogisticRegression(fit_intercept=False, solver="newton-cg", max_iter=200)
        coefficients = learner.fit(_FEATURE_SCALE * terms, labels).coef_
        # For two clusters there is one row, that of the second against zeros for the first.
        weights[len(clusters) - len(coefficients) :] = coefficients
    return Selector(clusters, weights, charted, learned=True)
