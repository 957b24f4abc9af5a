"""Branches of orbits on small systems whose orbits are known."""

import numpy as np
import pytest
from normal_forms import Memory, Ode
from scipy.integrate import solve_ivp


def landau(x, y, growth, turning):
    return [growth * x - turning * y, growth * y + turning * x]


def supercritical(x, y, m):
    s = x * x + y * y
    return landau(x, y, m - s, 2 - s / 2)


def subcritical(x, y, m):
    s = x * x + y * y
    return landau(x, y, m + s - s * s, 2 - s / 2)


def roessler(x, y, z, a):
    return [-y - z, x + a * y, 2 + z * (x - 4)]


def traced(f, size, span, tolerance=1e-6, **settings):
    memory = Memory(Ode(f, size, m=span), tolerance, **settings)
    return memory, memory.diagram(orbits=True)


def points(diagram):
    return [(b.kind, b.branch, b.parameters["m"]) for b in diagram.bifurcations]


def orbits(memory, segment):
    """For each node: m, the Fourier coefficients as rows, and the period."""
    lead = memory.context.system.domain.parameters[0]
    for node in segment.nodes:
        (table,) = memory.load(node.key, node.role)
        yield lead.from_scaled(node.lam), table.T[:-1], node.orbit.period


def test_a_supercritical_orbit_has_its_amplitude_period_and_exponent():
    memory, diagram = traced(supercritical, 2, (-0.5, 1), tolerance=1e-9)
    assert points(diagram) == [("hopf", "main", pytest.approx(0, abs=1e-9))] and not diagram.notes
    (segment,) = diagram.branches["orbit"]
    assert segment.stable_spans == [pytest.approx((1 / 3, 1))]
    for (m, rows, period), found in zip(orbits(memory, segment), segment.floquet, strict=True):
        assert (rows[1] @ rows[1], period) == pytest.approx((m, 2 * np.pi / (2 - m / 2)), abs=1e-8)
        assert found.exponents == [[pytest.approx(-2 * m, abs=1e-6), 0]]


def test_a_subcritical_branch_becomes_stable_at_its_fold():
    _, diagram = traced(subcritical, 2, (-0.5, 0.5))
    assert points(diagram)[1:] == [("fold", "orbit", pytest.approx(-0.25, abs=1e-8))]
    assert diagram.bifurcations[1].frequency == pytest.approx(1.75 / (2 * np.pi), rel=1e-6)
    (small,), (large,) = diagram.branches["orbit"], diagram.branches["orbit-2"]
    assert (small.extent, small.stable_spans) == (pytest.approx((0.25, 0.5)), [])
    assert large.stable_spans == [pytest.approx((0.25, 1))]


@pytest.mark.parametrize("length, time, offset", [(1e-5, 1e4, 0), (1e3, 1e-3, 1e5)])
def test_units_and_offsets_change_nothing(length, time, offset):
    def f(x, y, m):
        dx, dy = subcritical((x - offset) / length, y, m)
        return [length * dx / time, dy / time]

    def expected(diagram):
        return [(s.name, pytest.approx(s.extent, abs=1e-6), s.growing) for s in diagram.segments]

    system = Ode(f, 2, m=(-0.5, 0.5))
    system.rest = lambda mu: np.array([offset, 0.0])
    diagram = Memory(system).diagram(orbits=True)
    assert [(s.name, s.extent, s.growing) for s in diagram.segments] == expected(
        traced(subcritical, 2, (-0.5, 0.5))[1]
    )
    assert diagram.bifurcations[1].frequency * time == pytest.approx(1.75 / (2 * np.pi), rel=1e-5)


def test_a_fold_right_beside_the_hopf_point_is_found():
    def f(x, y, m):
        s = x * x + y * y
        return landau(x, y, m + 0.01 * s - s * s, 2)

    _, diagram = traced(f, 2, (-0.01, 0.01))
    assert points(diagram)[1:] == [("fold", "orbit", pytest.approx(-2.5e-5, rel=1e-3))]


@pytest.mark.parametrize("bend, width", [(0.01, 1.5), (0.05, 1.2), (0.1, 3)])
def test_a_fold_right_before_the_hopf_point_at_which_a_branch_ends_is_found(bend, width):
    def f(x, y, m):
        s = x * x + y * y
        return landau(x, y, 1 - m * m + bend * s - s * s, 2 - s / 2)

    _, diagram = traced(f, 2, (-width, 1.1 * width))
    folds = sorted(m for kind, _, m in points(diagram) if kind == "fold")
    assert folds == pytest.approx(np.sqrt(1 + bend**2 / 4) * np.array([-1, 1]), abs=1e-7)


@pytest.mark.parametrize("bend, shear", [(0.005, 0.49), (-0.0086, 0.4)])
def test_a_flat_fold_is_no_branch_point_too(bend, shear):
    def f(x, y, m):
        s = x * x + y * y
        return landau(x, y, 1 - m * m + bend * m * s - s * s, 2 - shear * x * x)

    _, diagram = traced(f, 2, (-2.4, 2.2), tolerance=1e-3)
    assert [kind for kind, *_ in points(diagram)] == ["hopf", "hopf", "fold"]


def test_a_hopf_point_outside_the_range_starts_a_branch():
    diagram = Memory(Ode(supercritical, 2, m=(0.2, 1))).diagram(orbits=True, main={"start": -0.1})
    assert diagram.branches["orbit"][0].stable_spans == [(0, 1)] and not diagram.notes


def test_the_fold_of_orbits_is_found_on_each_slice():
    def f(x, y, m, k):
        s = x * x + y * y
        return landau(x, y, m + k * s - s * s, 2 - s / 2)

    diagram = Memory(Ode(f, 2, m=(-0.5, 0.5), k=(0.6, 1.2))).diagram(orbits=True)
    assert list(diagram.families.values()) == [["main"], ["orbit", "orbit-2"]]
    assert len(diagram.branches["orbit"]) == len(diagram.slices)
    for segment in diagram.branches["orbit"]:
        (k,) = 0.6 + 0.6 * diagram.slices[segment.slice_index]
        assert segment.extent == pytest.approx((0.5 - k**2 / 4, 0.5), abs=1e-5)


def test_a_branch_between_two_hopf_points_is_followed_once():
    _, diagram = traced(lambda x, y, m: supercritical(x, y, 1 - m * m), 2, (-1.5, 1.7))
    assert [kind for kind, *_ in points(diagram)] == ["hopf", "hopf"] and not diagram.notes
    assert list(diagram.branches) == ["main", "orbit"]
    assert diagram.regions["orbit"].singular == (True, True)
    assert diagram.branches["orbit"][0].extent == pytest.approx((0.5 / 3.2, 2.5 / 3.2), abs=1e-6)


def test_each_hopf_point_starts_a_branch():
    def f(x, y, p, q, m):
        return [*supercritical(x, y, m), *landau(p, q, m - 0.5 - p * p - q * q, 4.7)]

    _, diagram = traced(f, 4, (-0.5, 1))
    assert points(diagram)[2:] == [("torus", "orbit", pytest.approx(0.5, abs=1e-4))]
    (second,) = diagram.branches["orbit2"]
    assert (second.extent, second.growing) == (pytest.approx((2 / 3, 1)), 2)
    assert len(diagram.families) == 3


def test_a_multiplier_that_crosses_one_without_a_fold_is_a_branch_point():
    def f(x, y, p, m):
        return [*supercritical(x, y, m), (x * x + y * y - 0.4) * p - p**3]

    _, diagram = traced(f, 3, (-0.5, 1))
    assert points(diagram)[1:] == [("branch-point", "orbit", pytest.approx(0.4, abs=1e-5))]
    assert diagram.branches["orbit"][0].stable_spans == [pytest.approx((1 / 3, 0.6), abs=1e-5)]


def test_crossings_are_located_only_while_few_multipliers_grow():
    def f(x, y, p, q, r, s, m):
        square = x * x + y * y
        crossing = [(square - start) * v for start, v in [(0.2, p), (0.4, q), (0.6, r), (0.8, s)]]
        return [*supercritical(x, y, m), *crossing]

    _, diagram = traced(f, 6, (-0.5, 1))
    found = [m for kind, _, m in points(diagram) if kind == "branch-point"]
    assert found == pytest.approx([0.2, 0.4, 0.6], abs=1e-5)
    assert diagram.branches["orbit"][0].stable_spans == [
        pytest.approx((1 / 3, 0.7 / 1.5), abs=1e-5)
    ]


def test_the_period_doubles_where_the_monodromy_has_the_multiplier_minus_one():
    memory, diagram = traced(roessler, 3, (0.05, 0.37), tolerance=1e-8)
    ((kind, _, doubling),) = points(diagram)[1:]
    (segment,), system = diagram.branches["orbit"], memory.context.system
    harmonics = [node.orbit.harmonics for node in segment.nodes]
    assert kind == "period-doubling" and harmonics[0] == 3 and harmonics[-1] > 12

    def flow(_, state, m):
        u, disturbances = state[:3], state[3:].reshape(3, 3)
        return np.append(
            roessler(*u, m), [-system.jacobian_action(u, [m], v) for v in disturbances]
        )

    for (m, rows, period), found in list(
        zip(orbits(memory, segment), segment.floquet, strict=True)
    )[-2:]:
        start = np.append(rows[0] + rows[1::2].sum(axis=0), np.eye(3))
        end = solve_ivp(flow, (0, period), start, "DOP853", args=(m,), rtol=1e-11, atol=1e-12).y[
            :, -1
        ]
        assert end[:3] == pytest.approx(start[:3], abs=1e-6)
        multiplier = np.linalg.eigvals(end[3:].reshape(3, 3)).real.min()
        assert np.exp(complex(*found.exponents[0]) * period) == pytest.approx(multiplier, abs=1e-5)
        assert (multiplier < -1) == (m > doubling)
    assert doubling == pytest.approx(0.335, abs=1e-3)


@pytest.mark.parametrize(
    "f, span, end",
    [
        (
            lambda x, y, m: landau(x, y, m - x * x - y * y, 2 - 3 * (x * x + y * y)),
            (-0.5, 1),
            2 / 3,
        ),
        (lambda x, y, m: [y, -x + m * y + x * x - x * y], (-0.1, 0.3), 0.13545),
    ],
    ids=["it stops turning", "homoclinic"],
)
def test_a_branch_ends_where_its_period_grows_without_bound(f, span, end):
    _, diagram = traced(f, 2, span)
    (note,), (segment,) = diagram.notes, diagram.branches["orbit"]
    assert "branch orbit" in note and "period grows without bound" in note
    assert len(diagram.bifurcations) == 1
    assert span[0] + segment.extent[1] * (span[1] - span[0]) == pytest.approx(end, rel=0.03)


def test_a_flat_fold_at_which_the_period_grows_is_no_homoclinic_orbit():
    def f(x, y, m):
        s = x * x + y * y
        return landau(x, y, m + s - s * s, 2 * np.exp(-3 * s))

    _, diagram = traced(f, 2, (-20, 0.1))
    assert points(diagram)[1:] == [("fold", "orbit", pytest.approx(-0.25, abs=1e-5))]


def test_a_branch_ends_where_its_harmonics_do_not_converge():
    _, diagram = traced(lambda x, y, m: [y, (m - x * x) * y - x], 2, (-0.5, 2), max_harmonics=15)
    (note,), (segment,) = diagram.notes, diagram.branches["orbit"]
    assert "harmonics do not converge within branches.max_harmonics = 15" in note
    assert "period" not in note and 13 <= segment.nodes[-1].orbit.harmonics <= 15


def test_a_linear_system_has_no_orbit_and_says_so():
    _, diagram = traced(lambda x, y, m: landau(x, y, m, 2), 2, (-0.5, 1))
    assert list(diagram.branches) == ["main"]
    assert "no nonlinear term bounds the oscillation" in diagram.notes[0]
