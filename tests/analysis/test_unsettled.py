"""A state whose stability is not known passes neither for stable nor for unstable."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from variants import without_stability

import hpcrom
from hpcrom.analysis.sweep import by_stability
from hpcrom.report import tables
from hpcrom.report.figures.curves import slice_of
from hpcrom.report.figures.diagram import diagram
from hpcrom.report.figures.histograms import histogram_figure
from hpcrom.report.figures.sweep import sweep_figure
from hpcrom.rom.file import read_eigenmodes, read_layouts, read_modes, write_model


def doubting(model, **boxes):
    """For each branch, opposite corners of a box in which its stability is unsettled."""

    def changed(branch):
        corners = model.data.domain.to_scaled(np.array(boxes[branch.name], dtype=float))
        return replace(branch, region=replace(branch.region, unsettled=corners[None]))

    branches = [changed(b) if b.name in boxes else b for b in model.data.branches]
    return hpcrom.Model(replace(model.data, branches=branches))


def saved(model, source, folder):
    data, source = model.data, source / "model.h5"
    layouts = read_layouts(source, data.identity)

    def modes(k):
        return *read_modes(source, data.identity, k), read_eigenmodes(source, data.identity, k)

    write_model(folder / "model.h5", data, layouts, modes)
    return folder


@pytest.fixture(scope="module")
def path(logistic, tmp_path_factory):
    """In truth `positive` is stable and `zero` is not, from lambda = 19.74 on."""
    model = doubting(hpcrom.load(logistic), positive=[[25], [30]], zero=[[28], [35]])
    return saved(model, logistic, tmp_path_factory.mktemp("unsettled"))


@pytest.fixture(scope="module")
def model(path):
    return hpcrom.load(path)


def test_queries(model):
    many = model.solve_many([10, 22, 27, 33], "positive")
    assert many.stable.tolist() == many.stability_known.tolist() == [False, True, False, True]
    assert [answer.stable for answer in many] == [None, True, None, True]
    assert [answer.stable for answer in model.solve_all({"lambda": 27})] == [False, None]
    assert model.solve_all({"lambda": 27}, stable=True) == []


def test_solve_stable_says_what_it_leaves_out(call, path, logistic, tmp_path):
    done = call("solve", path, "--at", "lambda=27", "--stable")
    assert done.out == "" and "not known: positive at lambda=27" in done.err
    assert "no stable state" not in done.err
    done = call("solve", path, "--at", "lambda=33", "--stable", "--json")
    assert [answer["branch"] for answer in json.loads(done.out)] == ["positive"]
    assert "not known: zero at lambda=33" in done.err
    assert call("solve", path, "--at", "lambda=22", "--stable").err == ""
    unsure = saved(without_stability(hpcrom.load(logistic)), logistic, tmp_path)
    assert "does not know" in call("solve", unsure, "--at", "lambda=9", "--stable", code=2).err


def test_solve_stable_says_when_there_is_none(call, logistic):
    flags = "solve", logistic, "--at", "lambda=27", "--branch", "zero", "--stable"
    done = call(*flags)
    assert done.out == "" and "no stable state on zero at lambda=27" in done.err
    assert json.loads(call(*flags, "--json").out) == []


def test_info_and_the_table_of_branches(call, path, model, logistic):
    text = call("info", path).out
    assert "stability not known" in text and "25 to 30" in text and "28 to 35" in text
    zero, _, negative = json.loads(call("info", path, "--json").out)["branches"]
    assert zero["unsettled"] == [pytest.approx([28, 35])] and negative["unsettled"] == []
    assert zero["ranges"] == [[5, 40]]
    assert "25 to 30" in tables.branches(model, {})
    settled = call("info", logistic).out + tables.branches(hpcrom.load(logistic), {})
    assert "not known" not in settled


def test_a_sweep_finds_the_edges(model):
    result = hpcrom.sweep(model, branch="zero")
    (curve,), (columns,) = result.curves, result.to_dict()["curves"]
    runs, values = by_stability(curve), curve.parameters["lambda"]
    assert [kind for _, _, kind in runs] == [True, False, None, False]
    first, end, _ = runs[2]
    assert values[[first - 1, first, end - 1, end]] == pytest.approx([28, 28, 35, 35], abs=1e-6)
    assert columns["stable"] == [answer.stable for answer in curve] and result.warnings == []
    lines = sweep_figure(model, result).axes[0].lines
    assert [line.get_linestyle() for line in lines] == ["-", "--", ":", "--"]
    assert lines[2].get_xdata()[[0, -1]].tolist() == values[[first - 1, end]].tolist()


def test_a_stable_sweep_breaks_at_a_stretch_narrower_than_its_grid(logistic):
    model = doubting(hpcrom.load(logistic), positive=[[25.001], [25.002]])
    result = hpcrom.sweep(model, {"lambda": [22, 25, 30]}, branch="positive", stable=True)
    assert [curve.parameters["lambda"].tolist() for curve in result.curves] == [[22, 25], [30]]
    assert "positive" in result.warnings[0]


def test_the_sweep_command(call, path, tmp_path):
    flags = "sweep", path, "--branch", "positive", "--csv", tmp_path / "s.csv", "--over"
    table = call(*flags, "lambda=22:32:3").out
    assert [row.split()[-2] for row in table.splitlines()[1:]] == ["yes", "-", "yes"]
    first, second, third = csv.DictReader((tmp_path / "s.csv").read_text().splitlines())
    assert second["stable"] == "" != first["stable"] == third["stable"]
    assert "stability is not known" in call(*flags, "lambda=22:32:3", "--stable").err
    assert "no state known to be stable" in call(*flags, "lambda=26:27", "--stable", code=2).err


def test_uq_gives_only_the_probabilities_that_are_known(model):
    def study(low, high, **options):
        return hpcrom.uq(model, {"lambda": stats.uniform(low, high - low)}, samples=256, **options)

    result = study(31, 39)
    zero, positive, _ = result.branches.values()
    assert (zero.stable, zero.unsettled) == (None, 128)
    assert (positive.stable.value, positive.unsettled) == (1, 0)
    assert result.any_stable.value == 1 and result.several_stable is None
    result = study(23, 27, stable=True)
    zero, positive, _ = result.branches.values()
    assert (zero.stable.value, positive.stable, positive.answered) == (0, None, 128)
    assert result.any_stable is None and result.several_stable.value == 0
    caption = histogram_figure(model, result).axes[2].get_ylabel()
    assert "128 of unknown stability" in caption and "P(stable)" not in caption


def test_the_uq_command(call, path):
    done = call("uq", path, "--over", "lambda=uniform(23,27)", "--samples", 256)
    assert "128 samples lie where the stability of positive is not known" in done.err
    assert "unsettled" in done.out and "several are stable" in done.out


def test_optimize_keeps_to_what_is_known_to_be_stable(model):
    result = hpcrom.optimize(model, {"lambda": (21, 27)}, maximize="centre")
    (best,) = result.solutions
    assert best.stable and best.parameters["lambda"] == pytest.approx(25)
    assert "left out" in result.warnings[0] and "no longer known" in result.warnings[1]
    result = hpcrom.optimize(model, {"lambda": (21, 27)}, maximize="centre", unstable=True)
    assert result.solutions[0].stable is None and result.warnings == []
    with pytest.raises(hpcrom.OutOfRangeError, match="no state known to be stable"):
        hpcrom.optimize(model, {"lambda": (26, 27)}, maximize="centre")


def test_the_diagram_dots_it(model):
    axes = diagram(slice_of(model)).axes[0]
    for branch, span in (("positive", [25, 30]), ("zero", [28, 35])):
        lines = [line for line in axes.lines if line.get_gid() == branch]
        dotted = np.concatenate([a.get_xdata() for a in lines if a.get_linestyle() == ":"])
        rest = np.concatenate([a.get_xdata() for a in lines if a.get_linestyle() != ":"])
        assert [dotted.min(), dotted.max()] == pytest.approx(span)
        assert not ((rest > dotted.min()) & (rest < dotted.max())).any()
    assert "stability not known" in [text.get_text() for text in axes.get_legend().texts]


def test_the_plane_names_it_and_draws_no_bifurcation_in_it(two_parameters):
    box = [[0.006, 1.1], [0.015, 1.3]]
    plane = diagram(slice_of(doubting(hpcrom.load(two_parameters), symmetric=box))).axes[1]
    key = [text.get_text() for text in plane.get_legend().texts]
    assert {"symmetric", "symmetric (stability not known)"} <= set(key)
    # The edges of the box are no bifurcations.
    assert [line.get_gid() for line in plane.lines if line.get_gid()] == ["pitchfork"]
