"""Critical surfaces of normal forms, against their formulas."""

import numpy as np
import pytest
from normal_forms import Memory, Ode

from hpcrom.rom.stability.regression import Fit

ARM = {"zero": {}, "arm": {"from": "zero", "sign": {"u": 1}}}


def traced(f, size=1, branches=None, **ranges):
    system = Ode(f, size, **ranges)
    return system.domain, Memory(system).diagram(search="near", **(branches or {}))


def places(domain, diagram, fixed):
    """The first parameter on each surface that exists at these values of the others."""
    scaled = domain.to_scaled(np.array([[0.0, *fixed]]))[:, 1:]
    (lams,), (known,) = diagram.surfaces(scaled)
    return sorted(domain.parameters[0].from_scaled(lams[known & (lams >= 0) & (lams <= 1)]))


def random_points(domain, count=4000):
    scaled = np.random.default_rng(0).random((count, len(domain)))
    return scaled, domain.from_scaled(scaled).T


def last(exists, inside, outside):
    for _ in range(30):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if exists(middle) else (inside, middle)
    return inside


def test_a_fit_uses_slopes_and_knows_its_own_error():
    def f(p):
        return np.exp(0.4 * p[:, 0] - 0.3 * p[:, 1]) / (2 + p[:, 2])

    rng = np.random.default_rng(0)
    fixed, others = rng.random((14, 3)), rng.random((200, 3))
    slopes = np.column_stack([f(fixed + 1e-20j * axis).imag / 1e-20 for axis in np.eye(3)])
    fit, plain = Fit.of(fixed, f(fixed), slopes), Fit.of(fixed, f(fixed))
    errors = np.abs(fit(others) - f(others))
    assert fit(fixed) == pytest.approx(f(fixed), abs=1e-12)
    assert errors.max() < 0.1 * np.abs(plain(others) - f(others)).max()
    assert (errors < 5 * fit.spread(others, fixed[:0])).all()


@pytest.mark.parametrize(
    ("kind", "f", "size"),
    [
        ("pitchfork", lambda u, p, c: (p - c) * u - u**3, 1),
        ("transcritical", lambda u, p, c: (p - c - (u - c * p)) * (u - c * p), 1),
        ("fold", lambda u, p, c: c - p - (u + 1.5) ** 2, 1),
        ("hopf", lambda u, v, p, c: ((p - c) * u - (2 + c) * v, (2 + c) * u + (p - c) * v), 2),
    ],
)
def test_each_kind_is_tracked_in_three_parameters(kind, f, size):
    def critical(q, r):
        return 0.3 * np.sin(q) + 0.2 * q * r

    def whole(*values):
        *state, p, q, r = values
        return f(*state, p, critical(q, r))

    start = {"main": {"start": -1, "guess": {"u": [0.1] * size}}}
    domain, diagram = traced(whole, size, start, p=(-1, 1), q=(0, 1), r=(-1, 1))
    assert diagram.surfaces.kinds == [kind]
    for q, r in np.random.default_rng(1).uniform([0, -1], [1, 1], (20, 2)):
        assert places(domain, diagram, (q, r)) == pytest.approx([critical(q, r)], abs=2e-3)
        if kind == "hopf":
            logarithm = diagram.surfaces.frequencies(np.array([[q, (r + 1) / 2]]))[0][0, 0]
            assert 2 * np.pi * np.exp(logarithm) == pytest.approx(2 + critical(q, r), rel=2e-3)


def test_a_cusp_is_found_and_the_sheets_end_in_it():
    """The folds of p + q u - u^3 lie at p = -+ 2 (q / 3)^(3/2); q and p are bent and moved here."""

    def bent(s):
        return np.exp(s) - np.exp(0.37)

    def f(u, p, s):
        return p - 0.2 * s + bent(s) * u - u**3

    domain, diagram = traced(f, p=(-1.2, 1.5), s=(-0.5, 1))
    cusp = last(lambda s: places(domain, diagram, [s]), 1, -0.5)
    assert cusp == pytest.approx(0.37, abs=1e-3)
    assert places(domain, diagram, [cusp]) == pytest.approx([0.2 * 0.37] * 2, abs=1e-3)
    scaled, (p, s) = random_points(domain)
    outside = np.abs(p - 0.2 * s) - 2 * (np.maximum(bent(s), 0) / 3) ** 1.5
    clear, regions = np.abs(outside) > 2e-3, diagram.regions.values()
    states, stable = (
        sum(1 * (r.contains(scaled) & (r.stable(scaled) | k)) for r in regions)
        for k in (True, False)
    )
    assert (states == np.where(outside < 0, 3, 1))[clear].all()
    assert (stable == np.where(outside < 0, 2, 1))[clear].all()
    assert diagram.notes == []


def test_a_surface_that_turns_back_closes_its_window():
    def rate(p, q):
        return 0.5 - (p - 0.1 * q) ** 2 - q - 0.2 * q**3

    domain, diagram = traced(lambda u, p, q: rate(p, q) * u - u**3, 1, ARM, p=(-1, 1), q=(0, 1))
    tip = last(lambda q: places(domain, diagram, [q]), 0, 1)
    assert rate(0.1 * tip, tip) == pytest.approx(0, abs=1e-3)
    scaled, points = random_points(domain)
    grows, clear = rate(*points) > 0, np.abs(rate(*points)) > 2e-3
    assert (diagram.regions["arm"].contains(scaled) == grows)[clear].all()
    assert (diagram.regions["zero"].stable(scaled) == ~grows)[clear].all()
    assert diagram.regions["zero"].settled(scaled).all()


def test_a_surface_that_cuts_one_corner_is_found():
    """No slice of the first design crosses it."""

    def rate(p, a, b, c, d):
        return p + a + b + c - d - 3.6

    ranges = dict.fromkeys("pabcd", (0, 1))
    domain, diagram = traced(lambda u, *mu: rate(*mu) * u - u**3, 1, ARM, **ranges)
    assert places(domain, diagram, [1, 0.95, 0.9, 0.05]) == pytest.approx([0.8], abs=1e-3)
    assert places(domain, diagram, [0.5] * 4) == []
    scaled = np.abs(0.3 * random_points(domain)[0] - [1, 1, 1, 1, 0])
    rates, zero = rate(*scaled.T), diagram.regions["zero"]
    clear = np.abs(rates) > 2e-3
    assert (diagram.regions["arm"].contains(scaled) == (rates > 0))[clear].all()
    assert (zero.stable(scaled) == (rates < 0))[clear].all()


def test_stability_follows_two_surfaces_that_cross():
    def f(u, v, w, p, q):
        return (p - q) * u - u**3, (p + q - 1) * v - 3 * w, 3 * v + (p + q - 1) * w

    domain, diagram = traced(f, 3, p=(-0.2, 1.2), q=(0, 1))
    scaled, (p, q) = random_points(domain)
    margin = np.minimum(q, 1 - q) - p
    assert sorted(diagram.surfaces.kinds) == ["hopf", "pitchfork"]
    assert (diagram.regions["main"].stable(scaled) == (margin > 0))[np.abs(margin) > 1e-4].all()


def test_a_change_that_no_slice_crosses_is_narrowed_down_and_not_claimed():
    domain, diagram = traced(lambda u, p, q: (q - 0.4) * (u - p), p=(0, 1), q=(0, 1))
    scaled, (_, q) = random_points(domain)
    region = diagram.regions["main"]
    settled = region.settled(scaled)
    assert (region.stable(scaled) == (q < 0.4))[settled].all()
    assert np.count_nonzero(~settled) > 0 and np.abs(q[~settled] - 0.4).max() < 5e-3
    assert any("appears or changes stability between two" in note for note in diagram.notes)


def test_a_pitchfork_that_another_parameter_unfolds_is_no_surface():
    domain, diagram = traced(lambda u, p, q: q + p * u - u**3, p=(-1, 1), q=(-0.1, 0.1))
    assert [
        found.parameters["q"] for found in diagram.bifurcations if found.kind == "pitchfork"
    ] == [0]
    assert places(domain, diagram, [0]) == pytest.approx([0], abs=1e-6)
    assert places(domain, diagram, [0.01]) == []
