"""Runs the commands and the Python of the manual, page by page, on small meshes."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from commands import hpcrom as command
from commands import settings

import hpcrom
from hpcrom.cli.main import COMMANDS, main
from hpcrom.study.schema import Study
from hpcrom.study.section import Section

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
SMALLER = {
    "examples/expansion/expansion.toml": ["mesh.refine=0.6", "sampling.count=5"],
    "examples/ginzburg-landau/ginzburg-landau.toml": ["mesh.refine=0.25", "tolerance=1e-5"],
    "jet": ["mesh.refine=0.5"],
    "jet-shape": [
        "parameters={ Re = [35, 45], height = [4.9, 5.7], width = [0.98, 1.02] }",
        *("branches.symmetric.start=35", "sampling={ lines = 2, count = 12 }", "tolerance=1e-2"),
        *("clustering.count=2", "validation.count=1"),
    ],
    "jet-paper": ["mesh.refine=0.35", "sampling.count=13"],
    "cavity-paper": ["elements.order=6", "sampling.count=5", "stability.search=near"],
    "cavity-discover": ["mesh.refine=0.4", "tolerance=1e-3", "branches.max_searches=0"],
}
# These need a site, SLURM or an hour. `make test-install`, `make test-conda`, `make test-slurm`
# and tests/test_benchmarks.py run their likes.
ELSEWHERE = ("module ", "python -m venv", "source ", "pip ", "srun ", "RANKS_PER_SOLVE=")
ELSEWHERE += ("python benchmarks/", "make benchmarks", "conda ")


def follow(page, folder, monkeypatch):
    """Returns the names that its Python leaves."""
    monkeypatch.chdir(folder)
    shutil.copytree(ROOT / "examples", "examples")
    blocks, names = re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL), {}
    for language, text in blocks:
        if language == "python":
            exec(text, names)
            continue
        for line in text.replace("\\\n", " ").splitlines():
            if not line.startswith(ELSEWHERE):
                execute(shlex.split(line, comments=True))
    assert blocks
    return names


def execute(words):
    ranks, words = (int(words[2]), words[3:]) if words[0] == "mpiexec" else (None, words)
    assert words[0] == "hpcrom"
    if words[1] == "run":
        command(*words[1:], *settings(*SMALLER.get(words[2], [])), ranks=ranks)
    elif ranks:
        command(*words[1:], ranks=ranks)
    else:
        assert main(words[1:]) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        n
        for n, page in PAGES.items()
        if re.search("```(sh|python)", page.read_text()) and n not in ("walkthrough.md", "shape.md")
    ],
)
def test_page(name, jet, tmp_path, monkeypatch):
    shutil.copytree(jet, tmp_path / "out")
    follow(PAGES[name], tmp_path, monkeypatch)


@pytest.mark.slow
def test_walkthrough_reaches_the_published_benchmark(tmp_path, monkeypatch):
    page = PAGES["walkthrough.md"]
    assert (ROOT / "examples/cylinder/cylinder.toml").read_text() in page.read_text()
    follow(page, tmp_path, monkeypatch)
    outputs = hpcrom.load("cylinder").solve({"speed": 0.3}).outputs
    assert outputs["drag"] == pytest.approx(5.579535, rel=2e-3)
    assert outputs["lift"] == pytest.approx(0.010619, rel=2e-2)
    assert outputs["pressure_drop"] == pytest.approx(0.117520, rel=5e-3)


@pytest.mark.slow
def test_the_tallest_channel_is_confirmed_by_a_run_on_a_fixed_mesh(tmp_path, monkeypatch):
    page = PAGES["shape.md"]
    (excerpt,) = re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL)
    assert excerpt in (ROOT / "examples/cylinder/shape.toml").read_text()
    names = follow(page, tmp_path, monkeypatch)
    assert names["tallest"] == pytest.approx(5.360, abs=2e-3) and names["stable"] == [True, False]
    assert names["pitchfork"]["parameters"]["Re"] == pytest.approx(40, abs=0.01)
    assert list(names["model"].branches) == ["symmetric", "lower"]
    assert names["points"][:, 1].max() == pytest.approx(5.5)


def test_every_public_name_and_command_is_listed():
    text = PAGES["interface.md"].read_text()
    assert [n for n in (*hpcrom.__all__, *COMMANDS) if not re.search(rf"[`.]{n}\b", text)] == []
    assert all(getattr(hpcrom, name) for name in hpcrom.__all__)


def test_every_study_key_is_listed():
    text = PAGES["study-file.md"].read_text() + PAGES["continuation.md"].read_text()
    sections = [Study, *Section.__subclasses__()]
    keys = {field.alias or name for kind in sections for name, field in kind.model_fields.items()}
    assert [key for key in keys if not re.search(rf"[`. ]{key}(`|\.| =)", text)] == []


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", PAGES[name].read_text()):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
