"""The paper's meshes, and the jet on spectral elements against the jet on triangles."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import summary_of

from hpcrom import compare, load
from hpcrom.mesh.grid import build_grid
from hpcrom.study.loader import load_study

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def spectral(finished):
    """The paper's 32 cells, at half its order."""
    return finished("jet-paper-sem", "elements.order=6")


def nodes_of(study, order):
    points = build_grid(study.mesh).points
    return np.prod([order * (len(np.unique(axis)) - 1) + 1 for axis in points.T])


@pytest.mark.parametrize(
    ("name", "cells", "nodes"), [("jet-paper-sem", 32, 4753), ("cavity-paper", 24, 6321)]
)
def test_spectral_studies_have_the_papers_sizes(name, cells, nodes):
    study = load_study(Path(name), [])
    assert len(build_grid(study.mesh).cells) == cells
    assert nodes_of(study, study.elements.order) == nodes


def test_the_finite_element_study_has_the_papers_size():
    study = load_study(Path("jet-paper"), [])
    assert 90_000 <= 2 * nodes_of(study, 2) + nodes_of(study, 1) <= 92_000


@pytest.mark.parametrize("name", ["jet-paper", "jet-paper-sem", "cavity", "cavity-paper"])
def test_meshes_are_mirror_symmetric(name):
    mesh = build_grid(load_study(Path(name), []).mesh)
    centres = mesh.points[mesh.cells].mean(axis=1)
    for axis in (0, 1) if name.startswith("cavity") else (1,):
        mirrored = centres.copy()
        mirrored[:, axis] = mesh.points[:, axis].max() - centres[:, axis]
        # An irrational slope gives each centre a number of its own to be sorted by.
        keys = [np.sort(points @ [1, np.pi]) for points in (centres, mirrored)]
        np.testing.assert_allclose(*keys, atol=1e-10)


def test_pitchfork_and_errors(spectral):
    summary = summary_of(spectral)
    first = summary["bifurcations"][0]
    assert (first["kind"], first["branch"]) == ("pitchfork", "symmetric")
    assert first["parameters"]["Re"] == pytest.approx(36.135, abs=0.05)
    assert summary["validation"]["failures"] == 0
    assert summary["validation"]["max_error"] < 1e-5


@pytest.mark.parametrize(
    ("branch", "reynolds", "ux", "norm"),
    [("symmetric", 26.666, 0.18679, 0.53747), ("lower", 68, 0.22119, 0.70497)],
)
def test_reference_values(spectral, branch, reynolds, ux, norm):
    outputs = load(spectral).solve({"Re": reynolds}, branch).outputs
    assert (outputs["ux"], outputs["norm"]) == pytest.approx((ux, norm), rel=5e-3)


def test_clusters_meet_where_they_do_on_triangles(spectral, jet, tmp_path):
    borders = []
    for folder in (spectral, jet):
        copy = shutil.copytree(folder, tmp_path / folder.name)
        rows = compare(copy, [{"Re": 6}], clusters=[3, 5, 7], basis_tolerance=1e-2)["rows"]
        local = [r for r in rows if (r["settings"], r["criterion"]) == ("default", "midrange")]
        borders.append([s["parameters"]["Re"] for row in local for s in row["switches"]])
    snapshots = load(spectral).data.snapshots
    gap = np.diff(np.unique(snapshots.points[snapshots.branches == 0])).max()
    assert len(borders[0]) >= 9
    assert borders[0] == pytest.approx(borders[1], abs=1.001 * gap)
