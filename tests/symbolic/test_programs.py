"""Integrands as data, against exact derivatives."""

import json
import weakref

import numpy as np
import pytest
from scipy import special

from hpcrom.rom.operators.sampled_integrand import SampledIntegrand, Samples
from hpcrom.symbolic.expressions import Expression
from hpcrom.symbolic.graph import Graph, Program
from hpcrom.symbolic.integrands import Integrand
from hpcrom.symbolic.operations import NUMPY
from hpcrom.symbolic.parser import parse


def program_of(*texts):
    graph = Graph()
    return graph.program([graph.from_tree(parse(text)) for text in texts])


@pytest.mark.parametrize(
    ("text", "third"),
    [
        ("exp(2 * u)", lambda u: 8 * np.exp(2 * u)),
        ("log(u)", lambda u: 2 / u**3),
        ("u**5", lambda u: 60 * u**2),
        ("u**-0.5", lambda u: -15 / 8 * u**-3.5),
        ("sin(u) * cos(u)", lambda u: -4 * np.cos(2 * u)),
        ("abs(-u)**3", lambda u: 6 + 0 * u),
    ],
)
def test_third_derivatives(text, third):
    u, program = np.linspace(0.3, 2, 5), Integrand(program_of(text), ["u"], []).derivative(3)
    (found,) = program({"u": u, "u'0": 1.0, "u'1": 2.0, "u'2": -0.5})
    assert found == pytest.approx(-third(u), rel=1e-12)


def test_a_bessel_function_has_its_derivative():
    graph, u = Graph(), np.linspace(0.3, 4, 5)
    value = graph.apply("kv", graph.number(1), graph.name("u"))
    (slope,) = graph.program(graph.derivatives([value], {"u": graph.number(1)}))({"u": u})
    assert slope == pytest.approx(special.kvp(1, u))


def test_outside_its_domain_a_function_is_not_finite_and_does_not_warn(recwarn):
    values = program_of("log(u)", "sqrt(u)", "exp(-1000 * u)")({"u": np.array([-1.0])})
    assert not np.isfinite(values).any() and not recwarn.list


def test_a_stored_sample_has_the_exact_jacobian_singly_and_in_batches():
    chance = np.random.default_rng(0)
    modes, data, x = (chance.normal(size=shape) for shape in ((4, 2, 3), (4, 1), (5, 3)))
    integrand = Integrand(program_of("c * exp(k * u)", "u * v"), ["u", "v"], ["c"])
    facts, arrays = Samples([SampledIntegrand(integrand, modes, data)]).stored()
    (sample,) = Samples.of(json.loads(json.dumps(facts)), arrays).terms

    u, v = (modes[:, t] @ x[2] for t in (0, 1))
    first = (0.5 * data[:, 0] * np.exp(0.5 * u))[:, None] * modes[:, 0]
    second = v[:, None] * modes[:, 0] + u[:, None] * modes[:, 1]
    exact = np.stack([first, second], axis=1).reshape(8, 3)
    assert sample.linearize(x[2], {"k": 0.5})[1] == pytest.approx(exact)
    assert sample.linearize(x, {"k": np.full((5, 1), 0.5)})[1][2] == pytest.approx(exact)


def test_a_run_frees_what_it_has_used_and_keeps_its_outputs():
    made = []

    def sine(values):
        assert sum(ref() is not None for ref in made) <= 2  # The first output, and the operand.
        result = np.sin(values)
        made.append(weakref.ref(result))
        return result

    u = np.linspace(0, 1, 3)
    program = program_of("sin(u)", "sin(sin(sin(sin(sin(u))))) + sin(u)")
    first, second = program({"u": u}, {**NUMPY, "sin": sine})
    assert len(made) == 5
    assert first == pytest.approx(np.sin(u))
    assert second == pytest.approx(np.sin(np.sin(np.sin(np.sin(first)))) + first)


def test_the_stored_forms_keep_their_meaning():
    tree = json.loads('["/", ["negative", ["name", "a"]], ["**", ["name", "b"], ["number", 2.0]]]')
    assert Expression.from_stored(tree).scalar({"a": 8, "b": 2}) == -2
    nodes = json.loads('[["name", "u"], ["number", 3.0], ["-", 1, 0], ["*", 2, 2]]')
    assert Program(nodes, [3, 2])({"u": 1.0}) == [4, 2]
