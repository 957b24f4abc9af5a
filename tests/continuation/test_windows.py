"""Windows of instability that take up a tiny share of the range, and the focus that they get."""

from dataclasses import replace

import numpy as np
import pytest

import hpcrom
from hpcrom.continuation.focus import coefficient_foci, needed_focus
from hpcrom.continuation.stepping.coefficients import extrema, narrowest_window, resolved
from hpcrom.study.continuation import ContinuationOptions
from hpcrom.study.domain import Domain, Parameter
from hpcrom.symbolic.expressions import Expression
from tests.normal_forms import Memory, Ode

WIDE = Domain((Parameter("a", 0, 1e6),))
BUMP = "2 / (1 + (a - 3000)**2) - 1"
EQUATIONS = """
import basix.ufl
from ufl import exp, grad, inner

def spaces(cell, dimension, order):
    return {"u": basix.ufl.element("Lagrange", cell, order)}

def terms(state, test, mesh, p):
    u, v = state["u"], test["u"]
    load = p["a"] + exp(-((p["b"] - 3000) ** 2))
    return [(1, (inner(grad(u), grad(v)) + (u - load) * v) * mesh.dx)]
"""
STUDY = """
mesh.x = { edges = [0, 1], cells = 2 }
parameters = { a = [1, 2], b = [0, 1e6] }
equations.file = "equations.py"
boundary.ends = { where = "1", natural = true }
outputs.u = { probe = "u", at = [0.5] }
"""


def parsed(text):
    return [Expression.parse(text)]


def pitchforks(text, span):
    (rate,) = parsed(text)
    system = Ode(lambda u, a: rate({"a": a}) * u - u**3, a=span)
    system.coefficients = [rate]
    return system


@pytest.mark.parametrize("centre", [0.5, 3000, 5e5, 999_999])
@pytest.mark.parametrize("shape", ["exp(-(a - {})**2) - 1", "1 - (a - {})**2"])
def test_an_extremum_is_located_however_wide_the_range(shape, centre):
    (found,) = extrema(WIDE, parsed(shape.format(centre)), [])
    assert 1e6 * found == pytest.approx(centre, abs=1e-4)


def test_no_step_passes_over_a_narrow_bump():
    assert not resolved(WIDE, parsed(BUMP), [], 0.0001, 0.3)
    assert resolved(WIDE, parsed(BUMP), [], 0.01, 0.3)


def test_the_narrowest_window_follows_the_scale_of_the_coefficients():
    def narrowest(text, lam):
        return narrowest_window(pitchforks(text, (0, 1e6)), ContinuationOptions(), [], lam, lam)

    assert narrowest(BUMP, 0.003) < 1e-6
    assert narrowest(BUMP, 0.5) == narrowest("a", 0.003) == narrowest("a > 3000", 0.003) == 1e-3


@pytest.mark.parametrize(("text", "centre"), [(BUMP, 3000), ("1 - (a - 3)**2", 3)])
def test_a_narrow_window_is_found_without_a_focus(text, centre):
    found = Memory(pitchforks(text, (0, 1e5))).diagram(zero={}).branches["zero"][0].jumps
    assert [change for _, change in found] == [1, -1]
    # On this scale the ends are placed only roughly, but well enough for a focus.
    assert [lam for lam, _ in found] == pytest.approx([centre / 1e5] * 2, abs=1e-4)


def test_a_window_far_from_zero_gets_a_focus_after_tracing():
    system = pitchforks("1 - (a - 4e4)**2", (0, 1e5))
    centre, width = needed_focus(Memory(system).diagram(zero={}), system.domain.parameters[0])
    assert abs(centre - 4e4) <= width <= 10


def test_any_parameter_gets_a_focus_on_a_crowded_feature():
    a, b, c = (Parameter(name, -1e6, 1e6) for name in "abc")
    spot = parsed("a * exp(-(b - 3000)**2 - (c + 7e5)**2)")
    foci = coefficient_foci(Domain((a, b, c)), spot)
    assert foci == coefficient_foci(Domain((c, a, b)), spot) and foci.keys() == {"b", "c"}
    assert foci["b"] == pytest.approx((3000, 1), abs=1)
    assert foci["c"] == pytest.approx((-7e5, 1), abs=1)
    assert coefficient_foci(Domain((a, replace(b, focus=(0, 5)), c)), spot).keys() == {"c"}


@pytest.mark.parametrize(
    ("text", "span"),
    [("1 / a", (1, 100)), ("a**2", (0, 1e9)), ("1 / a", (0, 1)), ("a > 0.3", (0, 1))],
)
def test_plain_coefficients_get_no_focus(text, span):
    assert coefficient_foci(Domain((Parameter("a", *span),)), parsed(text)) == {}


@pytest.mark.parametrize("log", [False, True])
def test_features_far_apart_get_a_centre_each(log):
    plain = Parameter("a", 1, 1e6, log=log)
    foci = coefficient_foci(Domain((plain,)), parsed("exp(-(a - 3000)**2) + exp(-(a - 7e5)**2)"))
    focused = replace(plain, focus=foci["a"])
    assert (np.diff(focused.to_scaled(np.array([[2999, 3001], [699_999, 700_001]]))) > 0.01).all()
    places = np.linspace(-0.02, 1.02, 999)
    assert focused.to_scaled(focused.from_scaled(places)) == pytest.approx(places, abs=1e-10)


@pytest.mark.slow
def test_a_run_with_a_focus_on_its_second_parameter_answers_and_resumes(tmp_path):
    (tmp_path / "equations.py").write_text(EQUATIONS)
    (tmp_path / "study.toml").write_text(STUDY)
    hpcrom.run(tmp_path / "study.toml", tmp_path / "out")
    model = hpcrom.load(tmp_path / "out")
    for b in (10, 2999.5, 3000, 9e5):
        exact = 1.5 + np.exp(-((b - 3000) ** 2))
        assert model.solve({"a": 1.5, "b": b}).outputs["u"] == pytest.approx(exact)

    def stamps():
        solved = (
            path for name in ("skeleton", "snapshots") for path in tmp_path.glob(f"*/{name}/*")
        )
        return {path: path.stat().st_mtime_ns for path in solved}

    before = stamps()
    hpcrom.run(tmp_path / "study.toml", tmp_path / "out")
    assert before and stamps() == before
