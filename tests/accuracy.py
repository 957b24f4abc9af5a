"""True errors of a run's model, from new full-order solves."""

import numpy as np

import hpcrom


def random_points(model, count, seed=0):
    """Uniform over the parameter box."""
    low, high = np.array(list(model.parameters.values())).T
    points = np.random.default_rng(seed).uniform(low, high, (count, len(low)))
    return [dict(zip(model.parameters, point, strict=True)) for point in points.tolist()]


def corners(model, count, seed=0):
    """So many different corners of the parameter box, or all."""
    size = len(model.parameters)
    numbers = np.random.default_rng(seed).permutation(2**size)[:count].tolist()
    ranges = model.parameters.items()
    return [{name: ends[n >> i & 1] for i, (name, ends) in enumerate(ranges)} for n in numbers]


def hard_points(model, branch, nearest):
    """Both sides of each border between clusters, and points from `nearest` to a bifurcation."""
    (name,), values = model.parameters, []
    for low, high in model.ranges(branch):
        grid = np.linspace(low, high, 4001)
        borders = np.flatnonzero(np.diff(model.solve_many(grid, branch).cluster))
        critical = [found["parameters"][name] for found in model.bifurcations[:1]]
        near = [c + side * nearest * f for c in critical for side in (-1, 1) for f in (1, 7, 50)]
        values += [*grid[borders], *grid[borders + 1], *(v for v in near if low < v < high)]
    return [{name: float(value)} for value in values]


def checked(folder, points, branch=None):
    """The results of `validate`, none of which may have failed."""
    checks = hpcrom.validate(folder, points, branch)
    assert checks and [check for check in checks if check["error"] is None] == []
    return checks


def worst(checks):
    return max(check["error"] for check in checks)


def share_estimated_well(checks):
    """Of the errors above 1e-9, how many the estimate meets within a factor of 10."""
    ratios = np.array([c["error_estimate"] / c["error"] for c in checks if c["error"] > 1e-9])
    return np.mean((ratios > 0.1) & (ratios < 10))


def derivative_errors(folder, point, branch):
    """Against full-order central differences, with each parameter over its range.

    The relative error of each derivative, and that of each output's gradient. What vanishes, as by
    symmetry, is left out.
    """
    model = hpcrom.load(folder)
    spans = {name: high - low for name, (low, high) in model.parameters.items()}
    moved = [point | {n: point[n] + side * 1e-4 * spans[n]} for n in spans for side in (1, -1)]
    full = np.array([[*c["full_outputs"].values()] for c in checked(folder, moved, branch)]).T
    exact = (full[:, ::2] - full[:, 1::2]) / 2e-4
    slopes = model.solve(point, branch, derivatives=True).derivatives.values()
    errors = np.array([[row[name] * spans[name] for name in spans] for row in slopes]) - exact
    kept = np.linalg.norm(exact, axis=1) > 1e-7 * np.abs(full).max()
    gradients = np.linalg.norm(errors[kept], axis=1) / np.linalg.norm(exact[kept], axis=1)
    return np.abs(errors[kept] / exact[kept]).ravel(), gradients
