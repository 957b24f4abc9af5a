from dataclasses import replace
from itertools import combinations
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

import hpcrom
from hpcrom.report.figures import style
from hpcrom.report.figures.curves import STATE_NORM, slice_of, snapshot_values, telling_quantity
from hpcrom.report.figures.diagram import diagram, write_diagram
from hpcrom.rom.model import Model


def lines_of(figure, branch):
    return [line for line in figure.axes[0].lines if line.get_gid() == branch]


def key_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def with_regions(model, **changes):
    branches = [replace(b, region=replace(b.region, **changes)) for b in model.data.branches]
    return Model(replace(model.data, branches=branches))


@pytest.fixture(scope="module")
def drawn(jet):
    model = hpcrom.load(jet)
    return model, diagram(slice_of(model))


def test_a_run_ends_with_a_diagram(jet):
    assert (jet / "diagram.png").read_bytes().startswith(b"\x89PNG")


def test_curves_are_the_answers_in_the_colour_of_their_cluster(drawn):
    model, figure = drawn
    assert figure.axes[0].get_ylabel() == "uy"
    for branch in model.branches:
        assert lines_of(figure, branch)
        for line in lines_of(figure, branch):
            x, y = line.get_xydata()[:-1].T
            answers = model.solve_many(x, branch)
            np.testing.assert_allclose(y, answers.outputs["uy"], atol=1e-7)
            assert {style.colour(k) for k in answers.cluster} == {line.get_color()}


def test_dashes_start_at_the_marked_pitchfork(drawn):
    model, figure = drawn
    critical = model.bifurcations[0]["parameters"]["Re"]
    lines = lines_of(figure, "symmetric")
    assert max(line.get_xdata()[-1] for line in lines if not line.is_dashed()) == critical
    assert min(line.get_xdata()[0] for line in lines if line.is_dashed()) == critical
    assert not any(line.is_dashed() for line in lines_of(figure, "lower"))
    texts = {text.get_text(): text for text in figure.axes[0].texts}
    assert texts.keys() >= {*model.branches, f"pitchfork {critical:.4g}"}
    assert texts[f"pitchfork {critical:.4g}"].xy == pytest.approx((critical, 0), abs=2e-4)
    assert len(figure.axes[0].collections[0].get_offsets()) == model.describe()["snapshots"]


def test_square_root_ends_have_no_long_steps(drawn):
    (curve,) = (c for c in slice_of(drawn[0]).curves if c.branch == "lower")
    values = curve.values[np.isfinite(curve.values[:, 1]), 1]
    assert np.abs(np.diff(values, prepend=0)).max() < 0.03 * np.ptp(values)


def test_gaps_are_not_bridged(jet):
    model = with_regions(hpcrom.load(jet), holes=np.array([[[0.6], [0.7]]]))
    lines = lines_of(diagram(slice_of(model)), "lower")
    spans = np.array([line.get_xdata()[[0, -1]] for line in lines])
    assert ((spans[:, 1] < 62.001) | (spans[:, 0] > 71.499)).all()
    assert spans.min() < 40 and spans.max() == 100


def test_without_outputs_or_stability_it_shows_the_norm_in_solid_lines(jet):
    whole = hpcrom.load(jet)
    data = with_regions(whole, knows_stability=False).data
    snapshots = replace(data.snapshots, outputs=data.snapshots.outputs[:, :0])
    clusters = [replace(cluster, spans=cluster.spans[:1]) for cluster in data.clusters]
    model = Model(replace(data, outputs=[], snapshots=snapshots, clusters=clusters))
    figure = diagram(slice_of(model))
    assert figure.axes[0].get_ylabel() == STATE_NORM
    assert "reduced model" in key_of(figure.axes[0]) and "stable" not in key_of(figure.axes[0])
    np.testing.assert_allclose(snapshot_values(model)[:, 0], data.snapshots.outputs[:, 2], 1e-4)
    assert not any(line.is_dashed() for line in lines_of(figure, "symmetric"))
    x, y = lines_of(figure, "upper")[-1].get_xydata().T
    np.testing.assert_allclose(y, whole.solve_many(x, "upper").outputs["norm"], 1e-6)


def test_round_off_is_not_taken_for_a_telling_output(jet):
    data = hpcrom.load(jet).data
    outputs = data.snapshots.outputs * (data.snapshots.branches == 0)[:, None]
    snapshots = replace(data.snapshots, outputs=outputs)
    view = slice_of(Model(replace(data, branches=data.branches[:1], snapshots=snapshots)))
    assert view.quantities[telling_quantity(view)] != "uy"
    assert view.quantities[telling_quantity(view, "uy")] == "uy"


def test_names_of_branches_that_coincide_do_not_overlap(jet):
    axes = diagram(slice_of(hpcrom.load(jet)), "norm").axes[0]
    axes.figure.draw_without_rendering()
    boxes = [matplotlib.text.Text.get_window_extent(text) for text in axes.texts]
    assert len(boxes) > 3 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_two_parameters_give_a_section_and_the_plane(two_parameters):
    model = hpcrom.load(two_parameters)
    above, plane = diagram(slice_of(model)).axes
    assert "speed = 1.025" in above.get_title("left") and above.get_xscale() == "log"
    on_line = np.isclose(model.data.snapshots.points[:, 1], 1.025).sum()
    assert len(above.collections[0].get_offsets()) == on_line
    assert {"symmetric", "symmetric (unstable), lower, upper"} <= set(key_of(plane))
    # The critical Reynolds number is one, so nu / speed is constant along the curve.
    first = model.bifurcations[0]["parameters"]
    nu, speed = plane.lines[0].get_xydata().T
    ratios = (nu / speed)[np.isfinite(nu)]
    assert len(ratios) and ratios == pytest.approx(first["nu"] / first["speed"], rel=5e-3)


def test_a_section_between_lines_ends_where_the_branch_does(two_parameters):
    model = hpcrom.load(two_parameters)
    (curve,) = (c for c in slice_of(model, {"speed": 0.9}).curves if c.branch == "upper")
    assert [tuple(curve.along[[0, -1]])] == model.ranges("upper", {"speed": 0.9})
    assert np.isfinite(curve.values[:, 0]).mean() > 0.9


@pytest.mark.parametrize(
    "name, options",
    [
        ("d.png", {"show": "lift"}),
        ("d.png", {"at": {"speed": 7}}),
        ("d.png", {"at": {"nu": 0.01}}),
        ("d.png", {"at": {"Re": 1}}),
        ("d.doc", {}),
    ],
)
def test_bad_input_writes_nothing(two_parameters, tmp_path, name, options):
    with pytest.raises(hpcrom.InputError):
        write_diagram(hpcrom.load(two_parameters), tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_names_stay_text_whatever_the_user_has_set(oddly_named, odd_names, tmp_path):
    with matplotlib.rc_context({"text.usetex": True}):
        write_diagram(hpcrom.load(oddly_named), tmp_path / "d.svg")
    assert ElementTree.parse(tmp_path / "d.svg").getroot().tag.endswith("svg")
    with style.styled(), matplotlib.rc_context({"svg.fonttype": "none"}):
        figure = diagram(slice_of(hpcrom.load(oddly_named)))
        style.legend(figure, [(figure.axes[0].lines[0], "_key $a$")])
        figure.savefig(tmp_path / "text.svg")
    texts = {element.text for element in ElementTree.parse(tmp_path / "text.svg").iter()}
    assert texts >= {"_key $a$", *(odd_names[n] for n in ("zero", "positive", "centre"))}


def test_every_cluster_has_its_own_colour():
    assert len({style.colour(k) for k in range(200)}) == 200
