import base64
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import escape, unescape

import numpy as np
import pytest
from commands import hpcrom, summary_of

from hpcrom import InputError, load
from hpcrom.formats.summary import Summary
from hpcrom.reduction.clustering import elbow
from hpcrom.report.figures import charts, profiles, states
from hpcrom.report.figures.curves import slice_of
from hpcrom.report.page import write_report

CHARTS = {"diagram", "clusters", "variance", "singular-values", "errors", "time"}
CHARTS |= {"spectrum", "mode-1"}
CHROMIUM = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)
# The report allows no script, so a page around it looks in.
OBSERVER = """<!DOCTYPE html><meta charset="utf-8"><pre id="seen"></pre><script>
function look(frame) {
  const page = frame.contentDocument, all = query => [...page.querySelectorAll(query)];
  document.getElementById("seen").textContent = JSON.stringify({
    title: page.title,
    texts: all("h1, td, li").map(node => node.textContent),
    images: all("img").map(image => image.naturalWidth),
    foreign: all("script, b, link, iframe").length,
    targets: all("nav a").map(link => !!page.querySelector(link.getAttribute("href"))),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
  frame.remove();
}
</script><iframe width="420" onload="look(this)" srcdoc="PAGE"></iframe>"""


def figures(page):
    return {path.stem for path in (page.parent / "figures").iterdir()}


def browse(path, profile):
    """The DOM once the page has loaded."""
    if (browser := shutil.which("chromium")) is None:
        if os.environ.get("HPCROM_REQUIRE_BROWSER") == "1":
            pytest.fail("HPCROM_REQUIRE_BROWSER is set, and there is no chromium on the PATH")
        pytest.skip("no chromium on the PATH")
    profile.mkdir()
    flags = [*CHROMIUM, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = [browser, *flags, "--dump-dom", path.as_uri()]
    return subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()


@pytest.fixture(scope="module")
def odd_page(oddly_named):
    return write_report(oddly_named)


def test_the_command_writes_a_page_that_holds_its_figures(two_parameters, tmp_path):
    done = hpcrom("report", two_parameters, "-o", tmp_path / "new", "--at", "speed=1.25")
    page = tmp_path / "new" / "report.html"
    text = page.read_text()
    assert done.stdout.strip() == str(page) and not done.stderr
    assert figures(page) == CHARTS | {"state-symmetric", "state-lower", "state-upper"}
    held = {base64.b64decode(data) for data in re.findall(r'png;base64,([^"]+)', text)}
    assert held == {path.read_bytes() for path in (page.parent / "figures").iterdir()}
    assert not re.search(r'(src|href)="(?!data:|#)|url\(|@import', text)
    assert "speed = 1.25 (stable): |velocity| and streamlines" in text
    for point in summary_of(two_parameters)["bifurcations"]:
        assert f"<td>{point['parameters']['nu']:.6g}</td>" in text


def test_odd_names_give_distinct_files_inside_the_folder(odd_page):
    assert len({name.casefold() for name in figures(odd_page) - CHARTS}) == 3
    written = {path.name for path in odd_page.parent.iterdir()}
    assert written == {"model.h5", "summary.json", "report.html", "figures"}


def test_a_browser_shows_all_figures_and_names_as_text(odd_page, odd_names, tmp_path):
    alone = tmp_path / "observer.html"
    alone.write_text(OBSERVER.replace("PAGE", escape(odd_page.read_text("utf-8"))), "utf-8")
    dom = browse(alone, tmp_path / "profile")
    seen = json.loads(unescape(re.search(r'<pre id="seen">(.*?)</pre>', dom, re.S)[1]))
    assert seen["title"] == odd_names["logistic"]
    names = {odd_names[name] for name in ("logistic", "zero", "positive", "negative")}
    assert set(seen["texts"]) >= names | {f"no snapshot on {odd_names['positive']}"}
    assert len(seen["images"]) == len(figures(odd_page)) and min(seen["images"]) > 500
    assert seen["targets"] == [True] * 7 and seen["foreign"] == seen["overflow"] == 0


def test_figures_without_data_are_left_out_and_their_old_files_removed(logistic, altered, odd_page):
    def bare(data):
        clusters = [
            replace(c, spans=np.vstack([[0, 0], c.spans[1:]]), eigenproblem=None)
            for c in data.clusters
        ]
        branches = [
            replace(b, region=replace(b.region, knows_stability=False)) for b in data.branches
        ]
        return replace(data, clusters=clusters, branches=branches, bifurcations=[])

    folder = altered(logistic, bare, lambda part: replace(part, cells=part.cells[:0]))
    shutil.copy(odd_page, folder)
    shutil.copytree(odd_page.parent / "figures", folder / "figures")
    (folder / "figures" / "mine.png").touch()
    page = write_report(folder / "model.h5", image_format="svg")
    assert figures(page) == {"diagram", "clusters", "singular-values", "mine"}
    assert b"<svg" in (folder / "figures" / "diagram.svg").read_bytes()
    assert re.findall("<h2>(.*)</h2>", page.read_text()) == ["Branches", "Clusters"]


def test_a_summary_of_another_model_is_not_shown(jet, logistic, altered):
    folder = altered(logistic, layout=lambda part: replace(part, cells=part.cells[:0]))
    shutil.copy(jet / "summary.json", folder)
    page = write_report(folder)
    assert "of another model" in page.read_text() and "time" not in figures(page)


def test_the_elbow_follows_the_rule_of_the_run(jet):
    variances = {row["clusters"]: row["variance"] for row in summary_of(jet)["variances"]}
    for fraction in 0.05, 0.2, 0.9:
        assert charts.elbow(variances, fraction) == elbow(variances, fraction)
    assert charts.elbow({1: 2.0, 2: 1.0}, 0.05) is None


def test_errors_are_drawn_as_measured(jet):
    checks = Summary.from_json(summary_of(jet)).validation.points
    (axes,) = charts.error_figure(slice_of(load(jet)), checks, None).axes
    marks = [tuple(line.get_xydata()[0]) for line in axes.lines if line.get_marker() == "o"]
    assert marks == [(check.parameters["Re"], check.error) for check in checks]
    assert len(axes.lines) == len(marks) + 3


def test_states_are_shown_where_they_coexist(jet):
    found = {p.solution.branch: p for p in states.portraits(slice_of(load(jet)), "velocity")}
    assert len({p.solution.parameters["Re"] for p in found.values()}) == 1
    for branch, side in ("lower", -1), ("upper", 1):
        raster, shade = found[branch].raster, found[branch].shade
        core = raster.y[shade[:, np.searchsorted(raster.x, 8)].argmax()]
        assert side * (core - 3) > 0.5


def test_states_on_intervals_are_curves_that_stop_at_gaps(logistic, altered):
    def in_a_row(layout):
        x = np.arange(float(len(layout.points)))
        cells = np.delete(np.arange(0, len(x) - 1, 2)[:, None] + [2, 0, 1], 5, axis=0)
        reference = np.array([[0], [1], [0.5]])
        return replace(layout, cell="interval", points=x[:, None], cells=cells, reference=reference)

    folder = altered(logistic, layout=in_a_row)
    for profile in profiles.profiles(slice_of(load(folder)), "u"):
        (gap,) = np.flatnonzero(np.isnan(profile.x))
        assert profile.x[[gap - 1, gap + 1]] == pytest.approx([10, 12])
        vertices = np.flatnonzero(np.abs(profile.x - profile.x.round()) < 1e-9)
        nodal = profile.solution.fields()["u"][profile.x[vertices].round().astype(int)]
        assert profile.fields["u"][vertices] == pytest.approx(nodal)
    assert figures(write_report(folder)) >= {"state-zero", "state-positive", "state-negative"}


@pytest.mark.parametrize(
    "options", [{"show": "lift"}, {"field": "heat"}, {"image_format": "gif"}, {"at": {"a": 1}}]
)
def test_bad_options_write_nothing(logistic, tmp_path, options):
    with pytest.raises(InputError, match="unknown"):
        write_report(logistic, tmp_path / "new", **options)
    assert not list(tmp_path.iterdir())


def test_bad_folders_get_one_line(logistic, tmp_path):
    assert len(hpcrom("report", tmp_path, code=2).stderr.splitlines()) == 1
    shutil.copy(logistic / "model.h5", tmp_path)
    with pytest.raises(InputError, match="is a file"):
        write_report(tmp_path, tmp_path / "model.h5")
    for text in '{"snapshots": 3', "[]":
        (tmp_path / "summary.json").write_text(text)
        with pytest.raises(InputError, match="damaged"):
            write_report(tmp_path)
