"""Starts without a Jacobian at rest, fields that die out, and ranges far wider than a branch."""

import numpy as np
import pytest

import hpcrom
from hpcrom.continuation.focus import needed_focus
from hpcrom.errors import InputError
from hpcrom.study.domain import Parameter
from hpcrom.study.loader import load_study
from tests.normal_forms import Memory, Ode

EQUATIONS = """
import basix.ufl
from ufl import exp, grad, inner

def spaces(cell, dimension, order):
    return {{"u": basix.ufl.element("Lagrange", cell, order)}}

def terms(state, test, mesh, p):
    u, v, a = state["u"], test["u"], p["a"]
    diffusion, square = inner(grad(u), grad(v)), inner(grad(u), grad(u))
    return [(1, {form})]
"""
STUDY = """
mesh.x = {{ edges = [0, 1], cells = 32 }}
parameters.a = {span}
equations.file = "equations.py"
boundary.ends = {{ where = "1", {condition} }}
outputs.u = {{ probe = "u", at = [{place}] }}
"""


def solved(folder, form, span, condition="u = 0", place=0.5):
    (folder / "equations.py").write_text(EQUATIONS.format(form=form))
    (folder / "study.toml").write_text(STUDY.format(span=span, condition=condition, place=place))
    summary = hpcrom.run(folder / "study.toml", folder / "out")
    return summary, hpcrom.load(folder / "out")


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        (lambda u, a: a - 1e-20 * u**4, lambda a: 1e5 * a**0.25),
        (lambda u, a: -a - u**3, lambda a: -np.cbrt(a)),
        (lambda u, a: a - np.log(1e9 * u), lambda a: 1e-9 * np.exp(a)),
        (lambda u, a: 1 / u - a, lambda a: 1 / a),
    ],
    ids=["radiation", "negative", "logarithm", "reciprocal"],
)
def test_a_branch_starts_without_a_jacobian_at_rest(rate, exact):
    memory = Memory(Ode(rate, a=(1, 3)))
    memory.context.system.load_sizes = lambda state, mu: np.abs(mu)
    with np.errstate(all="ignore"):
        diagram = memory.diagram()
    (segment,) = diagram.segments
    states, parameters = memory.states(segment)
    assert segment.stable_spans == [(0, 1)] and not diagram.notes
    assert states[:, 0] == pytest.approx(exact(parameters), rel=1e-7, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("p", [1.4, 4])
def test_the_p_laplacian_needs_no_guess(tmp_path, p):
    form = f"(square ** {p / 2 - 1} * diffusion - a * v) * mesh.dx"
    summary, model = solved(tmp_path, form, [1, 3], place=0.25)
    q = p / (p - 1)
    exact = 2 ** (q - 1) * (0.5**q - 0.25**q) / q
    assert summary["warnings"] == []
    assert model.solve({"a": 2}).outputs["u"] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("guess", [[0.6, 0.01], [2.0, 1.0], [1.0, 1.0]])
def test_a_field_of_the_guess_may_die_out(guess):
    memory = Memory(Ode(lambda u, v, k: [u * (k - u - v), v * (u - 1)], 2, k=(0.5, 2)))
    diagram = memory.diagram(main={"start": 0.5, "guess": {"u": guess}})
    (segment,) = diagram.branches["main"]
    states, parameters = memory.states(segment)
    assert not diagram.notes and not states[:, 1].any()
    assert states[:, 0] == pytest.approx(parameters)
    assert segment.stable_spans == [(0, pytest.approx(1 / 3))]


def test_a_focus_is_a_smooth_scale_with_exact_ends():
    parameter = Parameter("a", 0.0, 1e6, focus=(2.0, 2.0))
    scaled = np.linspace(0, 1, 11)
    values = parameter.from_scaled(scaled)
    assert (values[0], values[-1], parameter.middle) == (0, 1e6, 5e5)
    assert parameter.to_scaled(values) == pytest.approx(scaled, abs=1e-14)
    difference = parameter.from_scaled(0.3 + 1e-6) - parameter.from_scaled(0.3 - 1e-6)
    assert parameter.slope(0.3) == pytest.approx(difference / 2e-6, rel=1e-8)


@pytest.mark.parametrize(
    ("span", "crowded"), [((0, 1e6), True), ((-1e6, 3), True), ((0, 5), False), ((0.999, 5), False)]
)
def test_only_a_wide_range_gets_a_focus_at_its_pitchfork(span, crowded):
    system = Ode(lambda u, a: (a - 1) * u - u**3, a=span)
    focus = needed_focus(Memory(system).diagram(), system.domain.parameters[0])
    assert (focus is not None) == crowded
    if crowded:
        centre, width = focus
        assert abs(centre - 1) <= width <= 2


def test_slow_growth_without_bound_ends_a_branch_inside_the_range():
    diagram = Memory(Ode(lambda u, a: a * np.exp(u) - u, a=(-1, 1))).diagram()
    assert [found.kind for found in diagram.bifurcations] == ["fold"]
    (note,) = diagram.notes
    assert "grows without bound" in note


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_both_of_bratus_sheets_in_a_range_a_million_times_wider(tmp_path, sign):
    form = f"(diffusion - {sign} * a * exp(u) * v) * mesh.dx"
    summary, model = solved(tmp_path, form, sorted([0.5 * sign, 1e6 * sign]))
    (fold,) = summary["bifurcations"]
    assert fold["parameters"]["a"] == pytest.approx(sign * 3.5138307, rel=1e-6)
    for a in (1, 2, 3.5):
        answers = model.solve_all({"a": sign * a})
        assert [answer.stable for answer in answers] == [True, False]
        for answer in answers:
            # The solutions are u(1/2) = 2 ln cosh t, at a = 8 t^2 / cosh^2 t.
            cosh = np.exp(answer.outputs["u"] / 2)
            assert 8 * (np.arccosh(cosh) / cosh) ** 2 == pytest.approx(a, rel=1e-4)
    again = hpcrom.run(tmp_path / "study.toml", tmp_path / "out")
    assert again["reused_snapshots"] == len(model.data.snapshots.points)


@pytest.mark.parametrize(("name", "meant"), [("orbit", "orbits"), ("Discovr", "discover")])
def test_a_branch_named_like_a_misspelt_key_is_refused(name, meant):
    with pytest.raises(InputError, match=f"did you mean '{meant}'"):
        load_study("logistic", [f"branches.{name}.start=5"])


def test_a_branch_with_a_guess_may_have_any_name():
    study = load_study("logistic", ["branches.orbit={ start = 5, guess = { u = 1 } }"])
    assert study.branches.named["orbit"].start == 5
