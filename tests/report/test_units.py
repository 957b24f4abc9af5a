"""Nothing depends on the unit or the offset of an output or a field."""

from dataclasses import replace

import numpy as np
import pytest

import hpcrom
from hpcrom.report.figures.curves import slice_of, snapshot_values, telling_quantity

EQUATIONS = """
import basix.ufl
from ufl import grad, inner

def spaces(cell, dimension, order):
    return {name: basix.ufl.element("Lagrange", cell, order) for name in ("c", "T")}

def terms(state, test, mesh):
    diffusion = sum(inner(grad(state[name]), grad(test[name])) for name in ("c", "T"))
    return [(1, diffusion * mesh.dx)]
"""
STUDY = """
mesh = { x = { edges = [0, 1], cells = 2 }, y = { edges = [0, 1], cells = 2 } }
parameters.a = [1, 2]
equations.file = "two.py"
boundary.left = { where = "x == 0", c = 0, T = 300 }
boundary.right = { where = "x == 1", c = "1e-3 * a**2", T = "300 + a" }
boundary.rest = { where = "1", natural = true }
stability.search = "near"
sampling.count = 5
clustering.count = 2
validation.count = 0
"""


def in_units(model, output, factor, offset):
    """The model with factor * output + offset in place of a probe."""
    data, i = model.data, model.outputs.index(output)
    outputs, clusters = data.snapshots.outputs.copy(), []
    outputs[:, i] = factor * outputs[:, i] + offset
    theta = data.domain.evaluate(data.coefficients, data.snapshots.points)
    for cluster in data.clusters:
        rows, row = cluster.operator.rows, cluster.operator.equations + cluster.spans[i + 1, 0]
        linear = rows.linear.copy()
        linear[:, row] *= factor
        linear[(theta == 1).all(axis=0).argmax(), row, 0] += offset
        operator = replace(cluster.operator, rows=replace(rows, linear=linear))
        clusters.append(replace(cluster, operator=operator))
    snapshots = replace(data.snapshots, outputs=outputs)
    return hpcrom.Model(replace(data, snapshots=snapshots, clusters=clusters))


def shown(model):
    return model.outputs[telling_quantity(slice_of(model))]


@pytest.mark.parametrize("change", [("uy", 1e-12, 0), ("uy", 1, 101325), ("ux", 1e9, 0)], ids=str)
def test_the_diagram_shows_the_same_output(jet, change):
    assert shown(in_units(hpcrom.load(jet), *change)) == "uy"


def test_round_off_is_not_shown_however_large_its_unit_makes_it(jet):
    data = hpcrom.load(jet).data
    outputs = data.snapshots.outputs.copy()
    outputs[:, 0] = np.random.default_rng(0).normal(size=len(outputs))
    snapshots = replace(data.snapshots, outputs=outputs)
    assert (
        shown(hpcrom.Model(replace(data, branches=data.branches[:1], snapshots=snapshots)))
        == "norm"
    )


@pytest.mark.parametrize(("factor", "offset"), [(1e-8, 0), (1, 300), (0.01, 101325)])
def test_a_target_is_hit_at_the_same_place(jet, factor, offset):
    model = hpcrom.load(jet)
    target = {"uy": factor * model.solve({"Re": 45}, "lower").outputs["uy"] + offset}
    result = hpcrom.optimize(in_units(model, "uy", factor, offset), {"Re": (20, 50)}, target=target)
    (hit,) = result.solutions
    assert (hit.branch, hit.parameters["Re"]) == ("lower", pytest.approx(45, abs=1e-4))
    assert result.warnings == []


def test_the_norm_of_the_state_has_each_field_in_its_own_unit(tmp_path):
    def exact(a):
        return np.sqrt(300**2 + 300 * a + a**2 / 3 + (1e-3 * a**2) ** 2 / 3)

    (tmp_path / "two.py").write_text(EQUATIONS)
    (tmp_path / "two.toml").write_text(STUDY)
    hpcrom.run(tmp_path / "two.toml", tmp_path / "out")
    model = hpcrom.load(tmp_path / "out")
    (curve,) = slice_of(model).curves
    assert curve.values[:, 0] == pytest.approx(exact(curve.along), rel=1e-10)
    points = model.data.snapshots.points
    assert snapshot_values(model) == pytest.approx(exact(points), rel=1e-10)
