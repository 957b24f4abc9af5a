"""Units and offsets of fields, lengths, time and parameters do not change the diagram."""

import numpy as np
import pytest
from strips import critical_points, run_strip

import hpcrom

DISCOVER = ("branches.discover=true", "tolerance=1e-5")
CHANNEL = """
mesh.cell = "quadrilateral"
mesh.x = { edges = [0, 0.03], cells = 6 }
mesh.y = { edges = [0, 0.01], cells = 3 }
parameters.U = [1e-3, 2e-2]
fluid.viscosity = 1e-6
boundary.left.velocity = ["U * sin(pi * y / 0.01)**2", 0]
boundary.right.traction = [0, 0]
boundary.walls = { where = "1", velocity = [0, 0] }
outputs.u = { probe = "velocity.x", at = [0.02, 0.005] }
outputs.drop = { probe = "pressure", at = [0, 0.005], minus = [0.03, 0.005] }
sampling.count = 9
"""
TANK = """
mesh = { x = { edges = [0, 3], cells = 5 }, y = { edges = [0, 2], cells = 4 } }
parameters.g = [0, 9.81]
fluid = { viscosity = 1e-3, force = ["g / 3", "-g"] }
boundary.walls = { where = "1", velocity = [0, 0] }
outputs.speed = { norm = "velocity" }
outputs.head = { probe = "pressure", at = [3, 0], minus = [0, 2] }
sampling.count = 5
"""


def diagram(folder, sizes=(1, 1), zeros=(0, 0), length=1, origin=0, rate=1, slope=1, shift=0):
    """Of a_t = a'' + q a + 4 a^2 - a b and b_t = b'' + 30 (a^2 - b), for q from 2 to 15.

    The study has the fields size a + zero, the place origin + length x, the time t / rate and the
    parameter slope q + shift. The results are turned back.
    """
    a, b = (
        f"(({n} - {zero!r}) / {size!r})" for n, zero, size in zip("ab", zeros, sizes, strict=True)
    )
    ta, tb = (f"{size!r} * t{name}" for name, size in zip("ab", sizes, strict=True))
    terms = f"""
        ({rate * length**2!r}, stiffness(a, ta) + stiffness(b, tb)),
        ({rate!r}, ({a} * {b} - 4 * {a}**2) * {ta} + 30 * ({b} - {a}**2) * {tb}),
        ("-{rate!r} * (p - {shift!r}) / {slope!r}", {a} * {ta})"""
    ends, span = dict(zip("ab", zeros, strict=True)), sorted(slope * q + shift for q in (2, 15))
    summary, model = run_strip(folder, ends, terms, span, *DISCOVER, x=(origin, origin + length))
    kinds, values = critical_points(summary)
    states = [
        sorted(
            [*((s.outputs[n] - zeros[i]) / sizes[i] for i, n in enumerate("ab")), s.stable]
            for s in model.solve_all({"p": slope * q + shift})
        )
        for q in (3, 8, 9.5, 14)
    ]
    critical = dict(zip(kinds, (np.array(values) - shift) / slope, strict=True))
    assert len(critical) == len(kinds) and summary["warnings"] == []
    return critical, states


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return diagram(tmp_path_factory.mktemp("plain"))


def test_the_diagram_in_plain_units(plain):
    critical, states = plain
    assert set(critical) == {"fold", "transcritical"}
    assert critical["transcritical"] == pytest.approx(np.pi**2, rel=1e-5)
    stable = [[state[-1] for state in found] for found in states]
    assert stable == [[True], [True, False, True], [True, False, True], [True, False, True]]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_any_units_give_the_same_diagram(plain, tmp_path, seed):
    rng = np.random.default_rng(seed)

    def factor(decades):
        return float(10 ** rng.uniform(-decades, decades))

    def offset(size):
        return float(abs(size) * rng.choice([-1, 1]) * 300 ** rng.uniform())

    sizes, length, slope = (factor(9), factor(9)), factor(4), factor(8) * (-1) ** seed
    zeros, origin, shift = tuple(map(offset, sizes)), offset(length), offset(slope)
    critical, states = diagram(tmp_path, sizes, zeros, length, origin, factor(5), slope, shift)
    assert critical == pytest.approx(plain[0], rel=1e-6)
    for found, expected in zip(states, plain[1], strict=True):
        assert np.array(found) == pytest.approx(np.array(expected), rel=1e-4, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("stiffness", [1e3, 1e8])
def test_a_stiff_field_is_no_singularity(tmp_path, stiffness):
    """u_t = u'' + p u - u^3 has u = +-sqrt(4 (p - pi^2) / 3) sin(pi x) past its pitchfork."""
    terms = f'(1, stiffness(u, tu) + s * u * tu), ({stiffness}, (s - u**2) * ts), ("-p", u * tu)'
    summary, model = run_strip(tmp_path, {"u": 0, "s": None}, terms, (0, 12), *DISCOVER)
    assert summary["warnings"] == []
    assert critical_points(summary) == (["pitchfork"], [pytest.approx(np.pi**2, rel=1e-5)])
    found = sorted(a.outputs["u"] for a in model.solve_all({"p": 10}, stable=True))
    size = np.sqrt(4 * (10 - np.pi**2) / 3) * np.sin(3 * np.pi / 8)
    assert found == pytest.approx([-size, size], rel=2e-3)


def test_the_tolerance_holds_for_a_small_field_beside_a_large_one(tmp_path):
    """The layer of the small field needs many modes; the large field needs one."""
    terms = """(1, stiffness(big, tbig) + stiffness(small, tsmall) - 1e-7 * tsmall),
        ("p", small * tsmall - 1e3 * tbig)"""
    ends = {"big": 1e4, "small": 0}
    summary, model = run_strip(tmp_path, ends, terms, (1, 3000), "tolerance=1e-6", cells=24)
    assert summary["warnings"] == []
    checks = hpcrom.validate(tmp_path / "out", [{"p": p} for p in (3, 40, 170, 900, 2500)])
    assert max(check["field_errors"]["small"] for check in checks) < 1e-6
    exact = 1e-7 / 40 * (1 - np.cosh(40**0.5 / 8) / np.cosh(40**0.5 / 2))
    assert model.solve({"p": 40}).outputs["small"] == pytest.approx(exact, rel=1e-5)


def test_the_outlet_pressure_changes_only_the_pressure(tmp_path):
    (tmp_path / "channel.toml").write_text(CHANNEL)
    outputs = []
    for pressure in (0, 101.325):
        traction = f"boundary.right.traction=[{-pressure}, 0]"
        summary = hpcrom.run(
            tmp_path / "channel.toml", tmp_path / f"{pressure}", overrides=[traction]
        )
        assert summary["warnings"] == []
        outputs.append(hpcrom.load(tmp_path / f"{pressure}").solve({"U": 0.0123}).outputs)
    assert outputs[1] == pytest.approx(outputs[0], rel=1e-6)


@pytest.mark.parametrize("span", ["[0, 9.81]", "[-1, 9]", "[5, 10]"])
def test_a_fluid_at_rest_has_its_hydrostatic_pressure(tmp_path, span):
    (tmp_path / "tank.toml").write_text(TANK)
    summary = hpcrom.run(
        tmp_path / "tank.toml", tmp_path / "out", overrides=[f"parameters.g={span}"]
    )
    assert summary["warnings"] == []
    answer = hpcrom.load(tmp_path / "out").solve({"g": 7})
    assert answer.stable and answer.outputs == pytest.approx({"speed": 0, "head": 21}, abs=1e-9)
